"""The choice of test for each term. It depends on the model and the layout, never the responses.

This is the papers' choice. The first that applies is taken: a ratio of mean squares, Wald's test,
the equalized test, and a synthesized denominator. Only the last is approximate. The test that is
recommended in place of the last two is planned in `derive.theory.recommendation`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from numbers import Integral
from typing import Any, NamedTuple

from sympy import MatrixExpr

from derive.errors import LimitError, listing
from derive.model.terms import Model, Term
from derive.options import SSType
from derive.theory.backend import Backend
from derive.theory.expectation import MeanSquares
from derive.theory.forms import UNIT, Beyond, Span, beside


class Method(NamedTuple):
    """`name` is how every result spells it; the classical test's depends on its denominator.
    A method `from_table` tests what the term's sum of squares does, and any other tests the
    marginal hypothesis."""

    name: str | None
    exact: bool = True
    from_table: bool = False


METHODS = {
    None: Method(None, exact=False, from_table=True),
    "ratio": Method(None, from_table=True),
    "wald": Method("Wald"),
    "adjusted": Method("ratio of mean squares"),  # of mean squares that are not both in the table
    "equalized": Method("equalized"),
    "calibrated": Method("calibrated"),
    "weighted": Method("calibrated"),  # with a numerator that weighs the random terms
    "calibrated kenward-roger": Method("calibrated Kenward-Roger"),
    "calibrated units": Method("calibrated Kenward-Roger"),  # with two correlated effects
    "hotelling": Method("Hotelling"),
    "wilks": Method("Wilks"),
    "kenward-roger": Method("Kenward-Roger", exact=False),
    "synthesized": Method(None, exact=False, from_table=True),
}

_SENSES: dict[SSType, str] = {
    1: "Type I: adjusted for earlier terms only, with cells weighted by their counts",
    2: "Type II: adjusted for all terms that do not contain it",
    3: "marginal, Type III",
    "unweighted": "unweighted cell means, adjusted for earlier terms only",
}
_FILLED = "Type III on the cells that have data, which is not the marginal hypothesis"
_LOPSIDED = "Type III with unequal weights, which is not the marginal hypothesis"


@dataclass(frozen=True)
class Stage:
    """One step of the equalized test, which needs ``padding_rank <= noise_df``."""

    term: Term
    padding_rank: Any
    noise_df: Any


@dataclass(frozen=True)
class Plan:
    """How one term is tested. `method` is a key of `METHODS`, and None where no test exists.

    `denominator` weighs the mean squares of the classical test, which is exact just when the
    method is "ratio". `df1`, `df2` and `against` describe an exact test. `obstacles` says, for
    each method tried before this one, why it does not apply. `lopsided` marks a fixed term whose
    Type III sum of squares does not test its marginal hypothesis: see `is_lopsided`. `estimable` is
    False for one whose marginal means are not, so that no test of them exists.

    An adjusted or calibrated test has its own `numerators`, and the forms of its denominators in
    `squares`; `components` are the variances that they hold. A term that lies in several strata
    has the test of each in `parts`, each naming its `stratum`. Where the forms are those of the
    model with its correlated effects written another way, `basis` is that model. A test that weighs
    its `components` has in `null` the means that meet the null, with the other random terms. A
    calibrated Kenward-Roger test keeps the exact test that it replaced as its `fallback`. An
    `efficient` test is known to use nearly all of the information, at any variances.
    """

    term: Term
    denominator: Mapping[str, Any] | None
    method: str | None = None
    df1: Any = None
    df2: Any = None
    against: str | None = None
    stages: tuple[Stage, ...] = ()
    obstacles: tuple[str, ...] = ()
    lopsided: bool = False
    estimable: bool = True
    numerators: tuple[MatrixExpr, ...] = ()
    squares: Mapping[str, MatrixExpr] = field(default_factory=dict)
    components: tuple[str, ...] = ()
    parts: tuple["Plan", ...] = ()
    stratum: str | None = None
    basis: Model | None = None
    null: Span | None = None
    fallback: "Plan | None" = None
    efficient: bool = False

    @property
    def exact(self) -> bool:
        return METHODS[self.method].exact

    @property
    def from_table(self) -> bool:
        return METHODS[self.method].from_table

    @property
    def is_classical(self) -> bool:
        """Whether this is the classical ratio of the table's mean squares, and exact."""
        return self.exact and self.from_table

    @property
    def randomized(self) -> bool:
        return any(stage.padding_rank != 0 for stage in self.stages)

    @property
    def name(self) -> str | None:
        """The chosen test's method, as every result spells it."""
        return METHODS[self.method].name or self.classical_name

    @property
    def classical_name(self) -> str | None:
        if self.denominator is None:
            return None
        alone = len(self.denominator) == 1
        return "ratio of mean squares" if alone else "synthesized (Satterthwaite)"

    def hypothesis(self, ss: SSType) -> str:
        """The null hypothesis of the chosen test, in words."""
        if self.basis or not self.from_table:
            return _null_hypothesis(self.term, _SENSES[3] if self.estimable else _FILLED)
        return self.classical_hypothesis(ss)

    def classical_hypothesis(self, ss: SSType) -> str:
        """What a test of the term's sum of squares tests."""
        if ss == 3 and not self.estimable:
            return _null_hypothesis(self.term, _FILLED)
        return _null_hypothesis(self.term, _LOPSIDED if self.lopsided else _SENSES[ss])

    def blocked(self, obstacle: str) -> "Plan":
        """Return the plan with this as its last obstacle. No obstacle is listed twice."""
        others = (other for other in self.obstacles if other != obstacle)
        return replace(self, obstacles=(*others, obstacle))

    def approximated(self) -> "Plan":
        """The classical test, where there is one."""
        return self if self.denominator is None else replace(self, method="synthesized")


def _null_hypothesis(term: Term, sense: str) -> str:
    if term.random:
        return f"the variance of {term.name} is zero"
    return f"{term.name} has no effect ({sense})"


def is_lopsided(table: MeanSquares, term: Term) -> bool:
    """Whether fixed interactions alone can add to a fixed term's Type III sum of squares.

    Type III treats random terms as fixed. With unequal numbers of subjects in the cells of A:B,
    it weighs the levels of B unequally in the comparison of A, so A:B passes for an effect of A.
    It weighs the parents of unequal fixed nests unequally too.
    """
    forms = table.backend.forms
    if table.ss != 3 or term.random or not (table.model.random_terms or forms.averaging.uneven):
        return False
    if not any(table.model.term(name).contains(term) for name in table.lines[term.name].fixed):
        return False
    return not table.backend.ignores(table.forms[term.name], forms.marginal_null(term))


def is_estimable(backend: Backend, term: Term) -> bool:
    """Whether a term's hypothesis is about its marginal means alone.

    It is not if one of them averages over an empty cell; nor if finer effects that average to zero
    can pass for the term's own, through their confounding with other fixed terms.
    """
    forms, fixed = backend.forms, backend.forms.model.fixed_terms
    if term.random or term in forms.averaging.gappy:
        return term.random
    finer = [other for other in fixed if other.contains(term)]
    if term.covariates:
        return all(adds_to(backend, beside(t, fixed), t) == own_df(backend, t) for t in finer)
    if forms.averaging.complete:
        return True
    rest, own = beside(term, fixed), Span(forms.incidence[term])
    if not finer or len(forms.finest(fixed)) == 1:
        return True
    centred = (Beyond(Span(columns), own) for columns in forms.averaged_columns(term))
    left = added_rank(backend, Span(*forms.span(rest).args, *centred), [term])
    return bool(backend.difference(left, adds_to(backend, rest, term)) == 0)


def plain_test(table: MeanSquares, term: Term) -> Plan:
    """A ratio of the table's mean squares or Wald's test, if either is exact."""
    plan = Plan(
        term,
        table.denominator(term),
        lopsided=is_lopsided(table, term),
        estimable=is_estimable(table.backend, term),
    )
    if term == table.backend.forms.error_term:
        return plan.blocked("with one row in each of its levels it serves as the error")
    plan = _ratio(table, plan)
    if table.model.errors.correlation and not plan.exact:
        plan = replace(plan, denominator=None)  # The table's expectations are not the model's.
    return plan if plan.exact else _wald(table, plan)


def whatever_covariances(backend: Backend, plan: Plan, forms: Sequence[MatrixExpr]) -> Plan:
    """Return the plan of a test on these forms, unless its law would depend on the covariances
    of random effects or on the correlation of the errors."""

    def withdrawn(cause: str) -> Plan:
        bare = Plan(plan.term, plan.denominator, obstacles=plan.obstacles)
        bare = replace(bare, lopsided=plan.lopsided, estimable=plan.estimable)
        return bare.blocked(f"the F ratio's distribution depends on the {cause}")

    model = backend.forms.model
    for block in model.correlated:
        if plan.exact and not backend.sees_one_effect(forms, block, plan.term):
            return withdrawn(f"covariances of the effects within {':'.join(block.factors)}")
    is_ratio = plan.df2 is not None
    if plan.exact and model.errors.correlation and not (is_ratio and backend.survives(*forms)):
        return withdrawn(f"covariance of the errors within {':'.join(model.errors.unit)}")
    return plan


def plan_test(table: MeanSquares, term: Term, plain: Plan | None = None) -> Plan:
    """Choose the papers' test of one term. `plain` is its `plain_test`, if that is at hand."""
    plan = plain or plain_test(table, term)
    if plan.exact or term == table.backend.forms.error_term:
        return plan
    plan = _equalized(table, plan)
    return plan if plan.exact else plan.approximated()


def _ratio(table: MeanSquares, plan: Plan) -> Plan:
    """Return the plan of an exact ratio of the table's mean squares, or a plan that says why not.

    Equal expectations are not enough: both forms must be independent scaled chi-squares.
    """
    name, line = plan.term.name, table.lines[plan.term.name]
    if line.df == 0:
        return plan.blocked("its sum of squares has no df")
    if plan.lopsided:
        return plan.blocked(
            "its Type III sum of squares weighs the other fixed factors' levels unequally, so "
            "that a fixed interaction can pass for its effect"
        )
    if plan.term.random and line.fixed:
        return plan.blocked(f"its mean square holds the fixed effects of {listing(line.fixed)}")
    if plan.denominator is None or len(plan.denominator) != 1:
        return plan.blocked("no single mean square has the expectation that its test needs")
    (against,) = plan.denominator
    backend, form, other = table.backend, table.forms[name], table.forms[against]
    under_null = [component for component in line.coefficients if component != name]
    if table.mixes_variances(against):
        return plan.blocked("the residual mean square pools unequal variances")
    for source in (name, against):
        for component in under_null:
            if not backend.is_scaled_projector(table.forms[source], component):
                return plan.blocked(f"the mean square of {source} is not a scaled chi-square")
    if not all(backend.is_uncorrelated(form, other, component) for component in under_null):
        return plan.blocked(f"its mean square and that of {against} are not independent")
    plan = replace(plan, method="ratio", df1=line.df, df2=table.lines[against].df, against=against)
    return whatever_covariances(backend, plan, [form, other])


def error_df(backend: Backend) -> Any:
    """The df of the residual, or of the term that takes its place."""
    return backend.rank(backend.forms.error) + backend.within_df


def added_rank(backend: Backend, span: Span, terms: list[Term]) -> Any:
    """How much rank the effects of `terms` add to `span`."""
    return backend.difference(backend.rank(backend.forms.widen(span, terms)), backend.rank(span))


def adds_to(backend: Backend, given: Sequence[Term], term: Term) -> Any:
    """How much rank the columns of `term` add to the `given` terms and the intercept."""
    given = backend.forms.finest(given)
    larger, smaller = backend.forms.span([*given, term]), backend.forms.span(given)
    return backend.difference(backend.rank(larger), backend.rank(smaller))


def own_df(backend: Backend, term: Term, among: Sequence[Term] = ()) -> Any:
    """The df that a term has beside its margins alone: all, or those `among` some terms."""
    margins = [
        other
        for other in among or backend.forms.model.terms
        if term.contains(other)
        or (set(other.covariates) < set(term.covariates) and other.determines <= term.determines)
    ]
    return adds_to(backend, margins, term)


def absorbers(backend: Backend, term: Term) -> str:
    """Name the terms whose effects leave none of `term`'s own to be seen."""
    if adds_to(backend, [], term) == 0:
        return "the overall mean"
    others = [
        other
        for other in backend.forms.model.terms
        if other not in (term, backend.forms.error_term)
        and (term.random or other.random or not other.contains(term))
    ]
    alone = [other.name for other in others if other.contains(term)]
    alone = alone or [other.name for other in others if adds_to(backend, [other], term) == 0]
    return listing(alone, most=3) if alone else "the other terms together"


def _wald(table: MeanSquares, plan: Plan) -> Plan:
    backend, forms = table.backend, table.backend.forms
    if forms.error_groups:
        return plan.blocked("Wald's test needs errors of one variance")
    try:
        rank = added_rank(backend, forms.others(plan.term), [plan.term])
    except LimitError:
        return plan.blocked("the layout is too large to work out Wald's test")
    if rank == 0:
        return plan.blocked(
            f"Wald's test has no df, as it is absorbed by {absorbers(backend, plan.term)}"
        )
    if error_df(backend) == 0:
        return plan.blocked("Wald's test has no residual df")
    plan = replace(plan, method="wald", df1=rank, df2=error_df(backend), against=forms.error_name)
    if forms.error_term is None and not table.model.errors.correlation:
        return plan
    return whatever_covariances(backend, plan, [forms.wald(plan.term), forms.error])


def nuisance_terms(backend: Backend, term: Term) -> list[Term]:
    """The random terms, other than `term` and the error, in its Type III expectation.

    A fixed term that is confounded with blocks has none, as it has no df. It can still be tested
    between the blocks, so its nuisance terms are those that take up its df.
    """
    forms = backend.forms
    form = forms.sums_of_squares(3)[term.name]
    random = [other for other in forms.model.random_terms if other != forms.error_term]
    if term.random or backend.rank(form) != 0:
        return [u for u in random if u.contains(term) and backend.trace(form, u.name) != 0]
    means = forms.others(term, sparing=random)
    own = added_rank(backend, means, [term])
    return [u for u in random if added_rank(backend, forms.widen(means, [u]), [term]) != own]


def _equalized(table: MeanSquares, plan: Plan) -> Plan:
    if table.model.errors.has_parameters:
        return plan.blocked("the equalized test needs independent errors of one variance")
    if table.model.extended:
        return plan.blocked("the equalized test is for factors with independent effects")
    try:
        return _chain(table.backend, plan)
    except LimitError:
        return plan.blocked("the layout is too large to equalize")


def _chain(backend: Backend, plan: Plan) -> Plan:
    term, forms = plan.term, backend.forms
    nuisance = nuisance_terms(backend, term)
    if not nuisance:
        return plan
    others = forms.others(term, sparing=nuisance)

    def inside(inner: Term, outer: Term) -> bool:
        if outer.contains(inner) and not outer.centred:
            return True
        return bool(added_rank(backend, forms.widen(others, [outer]), [inner]) == 0)

    chain: list[Term] = []
    for link in sorted(nuisance, key=lambda link: link.depth):
        finer = [other for other in chain if not inside(other, link)]
        for other in finer:
            if not inside(link, other):
                return plan.blocked(
                    f"the nuisance terms form no chain, as {other.name} and {link.name} cross"
                )
        chain.insert(len(finer), link)
    if not inside(term, chain[-1]):
        return plan.blocked(f"the nuisance terms form no chain: it is not inside {chain[-1].name}")
    df1 = added_rank(backend, others, [term])
    df2 = added_rank(backend, forms.widen(others, [term]), [chain[-1]])
    if df1 == 0 or df2 == 0:
        return plan.blocked(f"it cannot be told apart from {chain[-1].name}")
    dimensions = [backend.rank(Span(UNIT)) + backend.within_df]
    dimensions += [backend.rank(forms.widen(others, [link])) for link in chain]
    noise = [backend.difference(outer, inner) for outer, inner in pairwise(dimensions)]
    stages = tuple(map(Stage, chain, backend.padding_ranks(term, others, chain), noise))
    for stage in stages:
        known = isinstance(stage.padding_rank, Integral) and isinstance(stage.noise_df, Integral)
        if known and stage.padding_rank > stage.noise_df:
            return plan.blocked(
                f"residual df run short: equalizing {stage.term.name} needs {stage.padding_rank} "
                f"and has {stage.noise_df}"
            )
    return replace(
        plan, method="equalized", df1=df1, df2=df2, against=chain[-1].name, stages=stages
    )
