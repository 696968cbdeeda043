"""When a test with fixed weights leaves much information unused, and what to take in its place.

A fixed term's information can lie within units and between them, and the best weights depend on
the variances. The *efficiency* of a numerator is the share of the rows with which generalized least
squares would do as well, if it knew the variances. Where that can fall below `EFFICIENT`:

- the calibrated Kenward-Roger test lets REML choose the weights, if it is within reach and enough
  df lie behind the variances;
- if not, and projecting out random terms loses over half of the information, the calibrated test
  weighs those terms instead.

``benchmarks/information.py`` measures the power on either side of the thresholds.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from sympy import MatrixExpr

from derive.errors import LimitError
from derive.model.terms import RESIDUAL, Term
from derive.theory.backend import Backend
from derive.theory.canonical import CanonicalModel, Floats, canonical_forms, canonical_model
from derive.theory.expectation import MeanSquares
from derive.theory.fixed_forms import calibrated_plan, coarsest_first, fixed_df
from derive.theory.forms import COUNTS, Reduction, Span
from derive.theory.plan import Plan, added_rank, whatever_covariances
from derive.theory.unit_model import HUGE, effect_columns, unit_model

EFFICIENT = 0.9 - 1e-6
"""A loss of a tenth costs at most 4.5 points of power. Some balanced designs have just 0.9."""

_HARMLESS = 0.97 - 1e-6
"""Random terms whose removal leaves this much are projected out, which spares their variances."""

_BLIND = 0.5 - 1e-6
"""Above this efficiency, fixed weights lose more at large variances than they gain at small."""

MOST_DF = 500
"""The efficiency of a larger hypothesis is not worked out."""

_REACH = {1: (120, 1500, 28), 2: (50, 500, 450), 3: (12, 120, 2500)}
"""By the number of coordinates: the greatest q, m and volume of the coordinates' box for which the
calibrated Kenward-Roger test takes some seconds and under 1 GB."""

_UNIT_REACH = {"fixed effects": 24, "units": 1500, "units x fixed effects": 12_000}
"""The same, where each unit has two correlated effects."""


class _Needs(NamedTuple):
    """The df that Kenward and Roger's test needs at small variances, and at large ones."""

    small: float
    large: float

    def met(self, at_small: Iterable[float], at_large: Iterable[float]) -> bool:
        return all(df > self.small - 1e-6 for df in at_small) and all(
            df > self.large - 1e-6 for df in at_large
        )


_DF = _Needs(6, 4)
"""With fewer at small variances, as when a few units hold most of the rows, it has far less power
there than fixed weights. With fewer at large ones its tail is too thin, and the correction is
crushing."""

_DF_FOR_BLOCKS = _Needs(3.5, 2)
"""Fewer will do where the other choice is to project out the one random term, as in a small
incomplete-block design: it then gains up to 25 points of power, and loses at most 4."""

_DF_FOR_TWO_EFFECTS = _Needs(5, 4)
"""One fewer will do where projecting out a unit's intercept or slope could lose half."""

_DF_ON_RIDGES = 6, 3
"""The df needed at a perfect correlation: where few units then hold the information, and elsewhere.
With fewer, as when units of very different ages are each followed briefly, Kenward and Roger's size
has narrow peaks of up to 16%, which a search can miss."""

_WASTEFUL = "weights that the layout fixes would leave over a tenth of the information unused"


def efficiency(own: Floats, best: Floats) -> float:
    """Return the efficiency of the squared norm of some contrasts with the covariance `own`, where
    the best estimates of the same means have the covariance `best`.

    It is a harmonic mean over the directions, so one direction that cannot be seen pulls it down.
    Contrasts of unequal variances lose too: the noisiest set the critical value for all.
    """
    signal = 1 / np.mean(1 / np.maximum(np.linalg.eigvalsh(best), 1e-300))
    return float(signal / np.sqrt(np.sum(own * own) / len(own)))


def more_informative(table: MeanSquares, plan: Plan) -> Plan | None:
    """Return a better exact test of a fixed term than the plan's, if one is called for; or the
    plan marked as `efficient`, if it is shown to be."""
    model, backend = table.model, table.backend
    if plan.term.random or not (model.random_terms or model.errors.has_parameters):
        return None
    if backend.numeric_design is None or not tests_marginal_means(table, plan):
        return None
    try:
        if 0 < (df := fixed_df(backend, plan.term)) <= MOST_DF:
            return _replacement(table.in_basis(plan.basis), plan, df)
    except LimitError:
        pass
    return None


def tests_marginal_means(table: MeanSquares, plan: Plan) -> bool:
    """Return False for an exact ratio of Type I or II that has a hypothesis of its own."""
    if table.ss == 3 or plan.basis or not plan.is_classical:
        return True
    backend, form = table.backend, table.forms[plan.term.name]
    return isinstance(form, Reduction) and Backend.ignores(
        backend, form, backend.forms.marginal_null(plan.term)
    )


def _replacement(table: MeanSquares, plan: Plan, df: int) -> Plan | None:
    backend, term = table.backend, plan.term
    whole = _Hypothesis(backend, term, backend.forms.marginal_null(term), coarsest_first(backend))
    if not plan.exact or plan.df1 != df:
        return _calibrated_units(whole, plan, []) or _calibrated_fit(whole, plan)
    numerators = _unweighted_numerators(table, plan)
    if better := _calibrated_units(whole, plan.blocked(_WASTEFUL), numerators):
        return better
    ignored = [
        other
        for other in whole.random
        if not any(backend.has_variance_from(form, other.name) for form in numerators)
    ]
    # At most one of a unit's correlated effects can stay, so the others go whatever they hold.
    correlated = {name for effects in table.model.correlated for name in effects.terms}
    whole = whole.without([other for other in ignored if other.name in correlated])
    left, present = whole.share(numerators), whole.without(ignored)
    model = present.canonical() if left >= EFFICIENT and plan.df2 is None else None
    if left * (_least_efficiency(model) if model else 1) >= EFFICIENT:
        is_known = model and not (correlated or table.model.errors.has_parameters)
        return replace(plan, efficient=True) if is_known else None
    plan = plan.blocked(_WASTEFUL)
    kept = 1 if table.model.errors.has_parameters else whole.share([present.form])
    if kept < _BLIND and (weighted := _weighted(table.type_three, whole.trimmed(EFFICIENT), plan)):
        return _calibrated_fit(whole, weighted) or weighted
    return _calibrated_fit(whole, plan, _DF_FOR_BLOCKS if kept < EFFICIENT else _DF)


def _unweighted_numerators(table: MeanSquares, plan: Plan) -> list[MatrixExpr]:
    """Return the plan's numerators, with the precisions in place of any other weights."""
    if plan.is_classical:
        return [table.forms[plan.term.name]]
    forms = plan.numerators or [table.backend.forms.wald(plan.term)]
    return [Reduction(COUNTS, *form.args[1:]) for form in forms]


@dataclass(frozen=True)
class _Hypothesis:
    """That `term` adds nothing to `null`, which holds all the random terms but the `random`."""

    backend: Backend
    term: Term
    null: Span
    random: Sequence[Term]

    @property
    def form(self) -> Reduction:
        return Reduction(COUNTS, self.backend.forms.widen(self.null, [self.term]), self.null)

    def without(self, terms: Sequence[Term]) -> "_Hypothesis":
        """Return the hypothesis with these random terms projected out."""
        gone = [term for term in self.random if term in terms]
        kept = [term for term in self.random if term not in terms]
        return replace(self, null=self.backend.forms.widen(self.null, gone), random=kept)

    def share(self, numerators: Sequence[MatrixExpr]) -> float:
        """Return the efficiency of the numerators when the random terms' variances are zero, which
        is when projecting them out costs most."""
        if list(numerators) == [self.form]:
            return 1.0
        joint, q = self.backend.joint_covariance([self.form, *numerators], RESIDUAL), self.df
        return efficiency(joint[q:, q:], joint[q:, :q] @ joint[:q, q:])

    @property
    def df(self) -> int:
        return int(added_rank(self.backend, self.null, [self.term]))

    def trimmed(self, least: float) -> "_Hypothesis":
        """Return it with as many random terms projected out as leave the `least` efficiency."""
        found = self
        for term in self.random:
            wider = found.without([term])
            if wider.df == self.df and self.share([wider.form]) >= least:
                found = wider
        return found

    def canonical(self) -> CanonicalModel | None:
        """Return its canonical model, if the calibrated Kenward-Roger test could take that on."""
        backend, model = self.backend, self.backend.forms.model
        errors = _error_coordinates(backend)
        if errors is None or (size := errors + len(self.random)) not in _REACH:
            return None
        most_q, most_m, most_volume = _REACH[size]
        if errors:  # Each node of an error's coordinate costs as much as a line of a random term's.
            most_m = _REACH.get(size + (not self.random), (0, 0))[1]
        z, r, _ = canonical_forms(backend.forms, self.term, self.null, self.random)
        if self.df > most_q or backend.rank(r) > most_m:
            return None
        if not all(backend.sees_one_effect([z, r], own, self.term) for own in model.correlated):
            return None
        found = canonical_model(backend, self.term, self.null, self.random)
        return found if found.is_within(most_volume) else None


def _error_coordinates(backend: Backend) -> int | None:
    """Return how many parameters the errors have beyond a scale; None for an unsuitable kind."""
    errors = backend.forms.model.errors
    if errors.correlation is None:
        return len(backend.forms.error_variances) - 1
    return 1 if errors.correlation in ("ar1", "cs") and not (errors.groups or errors.by) else None


def _settings(model: CanonicalModel) -> list[Floats]:
    """Return a middling, a small and a large value of each coordinate. A random term then adds 1,
    0 and 30 times the error's variance to a typical level; errors differ tenfold either way."""
    ratios = (np.log1p(np.array([1, 0, 30]) / np.median(own)) for own in model.eigenvalues)
    return [*[np.log([1, 0.1, 10])] * len(model.errors.ranges), *ratios]


def _has_enough_df(model: CanonicalModel, needs: _Needs) -> bool:
    if model.errors.least_df < 2:  # REML would often put an error variance at zero.
        return False
    settings = _settings(model)
    small = [own[0] for own in settings], [0.0] * len(settings)
    ends = product(*(own[1:] for own in settings))
    needs = needs if len(settings) == 1 else _DF
    return needs.met(map(model.estimated_df, small), map(model.estimated_df, ends))


def _least_efficiency(model: CanonicalModel) -> float:
    """Return the least efficiency, at small and large variances, of the weights that suit middling
    ones."""
    q, (middle, *others) = model.q, product(*_settings(model))
    B, C = model.regression(middle)
    whiten = np.linalg.inv(np.linalg.cholesky(C))
    contrasts = whiten @ np.hstack([np.eye(q), -B])
    return min(
        efficiency(
            contrasts @ model.covariance(point)[0] @ contrasts.T,
            whiten @ model.regression(point)[1] @ whiten.T,
        )
        for point in others
    )


def _calibrated_fit(whole: _Hypothesis, plan: Plan, needs: _Needs = _DF) -> Plan | None:
    """Return the plan of the calibrated Kenward-Roger test, if it is within reach. It costs far
    less with two coordinates than with three, which is worth a further loss of a few percent."""
    tried = None
    for least in (_HARMLESS, EFFICIENT):
        hypothesis = whole.trimmed(least)
        if hypothesis != tried and (least == EFFICIENT or len(hypothesis.random) < 3):
            tried, model = hypothesis, hypothesis.canonical()
            if model and _has_enough_df(model, needs):
                return _refitting(plan, "calibrated kenward-roger", hypothesis)
    return None


def _calibrated_units(
    whole: _Hypothesis, plan: Plan, numerators: Sequence[MatrixExpr]
) -> Plan | None:
    """Return the plan of that test with both of a unit's correlated effects weighed, if it is
    within reach, and the `numerators` of a fixed test lose too much by projecting effects out."""
    backend, design = whole.backend, whole.backend.numeric_design
    if not design or len(design.model.correlated) != 1 or design.model.errors.has_parameters:
        return None
    (joint,), layout = design.model.correlated, design.layout
    units = layout.grouping(joint.factors).size
    if joint.diagonal or units > _UNIT_REACH["units"] or len(effect_columns(design, joint)) != 2:
        return None
    hypothesis = whole.without([term for term in whole.random if term.name not in joint.terms])
    p = backend.rank(hypothesis.null) + whole.df
    if p > _UNIT_REACH["fixed effects"] or units * p > _UNIT_REACH["units x fixed effects"]:
        return None
    if hypothesis.df < whole.df or whole.share([hypothesis.form]) < EFFICIENT:
        return None
    model = unit_model(backend, whole.term, hypothesis.null)
    # Each effect adds 0, 1 or 30 times the variance that the error gives a typical unit's.
    settings = np.array(
        [
            [[a, rho * np.sqrt(a * b)], [rho * np.sqrt(a * b), b]]
            for a, b, rho in product([0, 1, 30], [0, 1, 30], [0, -0.5, 0.5])
        ]
    )
    kept = 0.0
    if numerators:
        contrasts = np.hstack(list(map(backend.contrasts, numerators)))
        unseen = model.unseen(contrasts / np.sqrt(layout.precisions.astype(float))[:, None])
        # To project an effect out is to give it an endless variance.
        best, own = (model.covariance(settings + extra) for extra in (0, HUGE * unseen))
        kept = model.q / np.trace(np.linalg.solve(best, own), axis1=1, axis2=2).max()
    if kept >= EFFICIENT or model.within_df < 2:
        return None
    df = model.estimated_df(settings[::3])  # Uncorrelated; both are 0 in the first, 1 in the fifth.
    if not (_DF_FOR_TWO_EFFECTS if kept < _BLIND else _DF).met(df[[0, 4]], df):
        return None
    ridges = model.ridges
    if (model.estimated_df(ridges.G) < np.where(ridges.narrow, *_DF_ON_RIDGES)).any():
        return None
    return _refitting(plan, "calibrated units", hypothesis)


def _refitting(plan: Plan, method: str, hypothesis: _Hypothesis) -> Plan:
    """Return the plan of a calibrated Kenward-Roger test of this hypothesis."""
    forms = hypothesis.backend.forms
    components = (*(term.name for term in hypothesis.random), *forms.error_lines)
    return replace(
        plan,
        method=method,
        df1=hypothesis.df,
        df2=None,
        against=", ".join(components),
        numerators=(),
        squares={},
        components=components,
        null=hypothesis.null,
        fallback=plan if plan.exact else None,
    )


def _weighted(table: MeanSquares, hypothesis: _Hypothesis, plan: Plan) -> Plan | None:
    """Return the plan of a calibrated test that weighs the hypothesis's random terms, if any."""
    backend = table.backend
    found = calibrated_plan(table, replace(plan, method=None, df2=None), [hypothesis.form])
    reached = canonical_forms(backend.forms, plan.term, hypothesis.null, hypothesis.random).r
    found = whatever_covariances(
        backend, found, [hypothesis.form, reached, *found.squares.values()]
    )
    return replace(found, method="weighted", null=hypothesis.null) if found.exact else None
