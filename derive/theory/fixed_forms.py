"""Exact tests on quadratic forms whose weights the layout alone fixes.

A ratio of mean squares or Wald's test is taken where one is exact. Otherwise the numerator is the
Type III form, if that tests the hypothesis; if not, it is what the term adds to the means that
meet the null, once every random term that takes none of its df is projected out. The numerator is
set against one mean square where that gives an exact F, and calibrated against several where not.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sympy import MatrixExpr

from derive.errors import LimitError, listing
from derive.model.terms import Term
from derive.theory.backend import Backend
from derive.theory.expectation import MeanSquares
from derive.theory.forms import COUNTS, Beyond, Reduction, Span, beside
from derive.theory.plan import (
    Plan,
    added_rank,
    adds_to,
    is_lopsided,
    own_df,
    whatever_covariances,
)

MAX_COMPONENTS = 32
"""The most variances over which a calibrated test's worst case is sought."""

_UNEVEN = 0.9
"""Units are weighed by their sizes if equal weights could keep less than this of the information.
Weights cost a large layout further factorizations, and gain little on units of like sizes."""


def fixed_form_test(table: MeanSquares, plan: Plan) -> Plan:
    """Return an exact test on forms that the layout alone fixes, or else the classical one."""
    backend, term = table.backend, plan.term
    if term == backend.forms.error_term:
        return plan
    if plan.exact:
        if term.random or has_all_df(backend, plan):
            return plan
        plan = plan.blocked(f"only {plan.df1} of its df lie in the stratum of {plan.against}")
    fallback = plan if plan.exact else plan.approximated()
    plan = replace(plan, method=None, df1=None, df2=None, against=None)
    try:
        plan = _marginal_test(table.type_three, plan)
    except LimitError:
        plan = plan.blocked("the layout is too large to calibrate a test")
    return plan if plan.exact else replace(fallback, obstacles=plan.obstacles)


def fixed_df(backend: Backend, term: Term) -> Any:
    """The df of a fixed term's hypothesis, which the random terms have no part in."""
    return adds_to(backend, beside(term, backend.forms.model.fixed_terms), term)


def has_all_df(backend: Backend, plan: Plan) -> bool:
    """Whether the plan tests at least all the df of a fixed term's hypothesis.

    A Type I sum of squares may have more. The margins alone give a bound, from small spans.
    """
    most = own_df(backend, plan.term, backend.forms.model.fixed_terms)
    if backend.difference(most, plan.df1) == 0:
        return True
    lacking = backend.difference(fixed_df(backend, plan.term), plan.df1)
    return lacking == 0 or bool(getattr(lacking, "is_number", True) and lacking < 0)


def coarsest_first(backend: Backend) -> list[Term]:
    """The random terms, but for one that serves as the error."""
    forms = backend.forms
    terms = (term for term in forms.model.random_terms if term != forms.error_term)
    return sorted(terms, key=lambda term: term.depth)


def _marginal_test(table: MeanSquares, plan: Plan) -> Plan:
    backend, forms, term = table.backend, table.backend.forms, plan.term
    line, fixed = table.lines[term.name], forms.model.fixed_terms
    if term.random:
        serves = line.df != 0 and not line.fixed and term.name in line.coefficients
    else:
        serves = backend.difference(line.df, fixed_df(backend, term)) == 0
        serves = serves and line.df != 0 and not is_lopsided(table, term)
    if serves:
        found = _set_against(table, plan, table.forms[term.name])
        # Type III gives each unit one vote, however little its data say.
        sloped = any(other.covariates for other in forms.model.random_terms)
        weighs = sloped or forms.model.correlated or _has_uneven_units(backend, found)
        if found.method == "adjusted" or not weighs:
            return found
    null = forms.span(fixed) if term.random else forms.marginal_null(term)
    if added_rank(backend, null, [term]) == 0:
        return plan
    strata = [] if term.random else list(_strata(backend, term, null))
    if len(strata) < 2 or any(added_rank(backend, own, [term]) != df for _, own, df in strata):
        return _beyond_null(table, plan, null)
    parts = tuple(
        replace(_beyond_null(table, plan, own), stratum=name, df1=df) for name, own, df in strata
    )
    if not all(part.exact for part in parts):
        return next(replace(part, df1=None, stratum=None) for part in parts if not part.exact)
    numerators = [form for part in parts for form in part.numerators]
    whole = _whatever_covariances(backend, calibrated_plan(table, plan, numerators))
    return replace(whole, parts=parts) if whole.exact else whole


def _has_uneven_units(backend: Backend, plan: Plan) -> bool:
    """Return whether a fixed term is compared between one set of units, of unlike sizes."""
    design = backend.numeric_design
    units = _units([term for term in coarsest_first(backend) if term.name in plan.components])
    if design is None or plan.term.random or len(units) != 1:
        return False
    sizes = np.bincount(design.grouping(units[0]).codes, design.layout.precisions.astype(float))
    return bool(_UNEVEN * sizes.mean() * (1 / sizes).mean() > 1 + 1e-9)


def _units(nuisance: Sequence[Term]) -> list[Term]:
    """Return the coarsest of these terms."""
    return [term for term in nuisance if not any(term.contains(other) for other in nuisance)]


def _strata(backend: Backend, term: Term, null: Span) -> Iterator[tuple[str, Span, Any]]:
    """Split a fixed term's hypothesis by the first random term that takes up each part of it.

    Each part comes with the means that meet its own null, and its df. The parts are orthogonal
    with equal weights on the term's levels.
    """
    forms = backend.forms
    own = Span(forms.incidence[term])
    coarser: tuple[MatrixExpr, ...] = ()
    left, given = added_rank(backend, null, [term]), null
    for other in coarsest_first(backend):
        given = forms.widen(given, [other])
        remaining = added_rank(backend, given, [term])
        if (df := backend.difference(left, remaining)) != 0:
            finer = Beyond(own, given)
            yield other.name, Span(*null.args, *coarser, finer), df
            left, coarser = remaining, (Beyond(own, Span(*null.args, finer)),)
        if left == 0:
            return
    yield forms.error_name, Span(*null.args, *coarser), left


def _beyond_null(table: MeanSquares, plan: Plan, null: Span) -> Plan:
    """Test what the term adds to `null`, with the harmless random terms projected out."""
    backend, forms, term = table.backend, table.backend.forms, plan.term
    df, nuisance, projected = added_rank(backend, null, [term]), [], []
    for other in coarsest_first(backend):
        if other != term:
            wider = forms.widen(null, [other])
            if backend.difference(added_rank(backend, wider, [term]), df) == 0:
                null = wider
                projected.append(other)
            else:
                nuisance.append(other)
    larger = forms.widen(null, [term])
    found = _set_against(table, plan, Reduction(COUNTS, larger, null))
    if found.method != "calibrated" or not nuisance:
        return found
    weights = forms.unit_weights(units := _units(nuisance))
    weighted = replace(found, numerators=(Reduction(weights, larger, null),))
    if len(units) == 1 and not term.random and next(iter(found.squares)) == units[0].name:
        # With the numerator's weights, their mean square follows it even if small units vary more.
        given = forms.widen(forms.span(forms.model.fixed_terms), projected)
        between = Reduction(weights, forms.widen(given, units), given)
        weighted = replace(weighted, squares={**found.squares, units[0].name: between})
    return weighted if _whatever_covariances(backend, weighted).exact else found


def _whatever_covariances(backend: Backend, plan: Plan) -> Plan:
    return whatever_covariances(backend, plan, [*plan.numerators, *plan.squares.values()])


def _set_against(table: MeanSquares, plan: Plan, form: MatrixExpr) -> Plan:
    """Return the plan of an F test of the form if one mean square serves as its denominator, and
    otherwise that of the calibrated test."""
    backend = table.backend
    plan = calibrated_plan(table, plan, [form])
    for name, other in plan.squares.items():
        if _is_f_ratio(backend, form, name, other, plan.components):
            df2 = square_df(backend, name, other)
            plan = replace(plan, method="adjusted", df2=df2, against=name, squares={name: other})
            break
    return _whatever_covariances(backend, plan)


def square_df(backend: Backend, name: str, form: MatrixExpr) -> Any:
    """The df of a denominator. The residual's include those within the cells."""
    return backend.rank(form) + backend.within_df_of(name)


def _is_f_ratio(
    backend: Backend, form: MatrixExpr, name: str, other: MatrixExpr, components: Sequence[str]
) -> bool:
    traces = [(backend.trace(form, k), backend.trace(other, k)) for k in components]
    if name in backend.forms.error_variances:
        proportional = all(backend.trace(form, k) == 0 for k in components if k != name)
    else:
        first, second = traces[components.index(name)]
        proportional = all(backend.difference(a * second, b * first) == 0 for a, b in traces)
    return proportional and all(
        backend.is_scaled_projector(form, k)
        and backend.is_scaled_projector(other, k)
        and backend.is_uncorrelated(form, other, k)
        for k in components
    )


def calibrated_plan(table: MeanSquares, plan: Plan, numerators: Sequence[MatrixExpr]) -> Plan:
    backend = table.backend
    contributing = contributing_components(backend, numerators, plan.term)
    squares, components = denominators(table, contributing, plan.term)
    if lost := unestimated(backend, contributing, squares):
        return plan.blocked(
            f"no mean square is left to measure {listing(lost)}, which adds to its variance"
        )
    if len(components) > MAX_COMPONENTS:
        return plan.blocked(f"it has over {MAX_COMPONENTS} nuisance terms, too many to calibrate")
    return replace(
        plan,
        method="calibrated",
        df1=backend.difference(sum(backend.rank(form) for form in numerators), 0),
        against=", ".join(squares),
        numerators=tuple(numerators),
        squares=squares,
        components=components,
    )


def contributing_components(
    backend: Backend, forms: Iterable[Any], tested: Term | None
) -> list[str]:
    """Return the components that add variance to these forms under the null, the coarsest first."""
    names = [term.name for term in coarsest_first(backend) if term != tested]
    contributing = [
        name for name in names if any(backend.has_variance_from(form, name) for form in forms)
    ]
    return [*contributing, *_errors_in(backend, forms)]


def _errors_in(backend: Backend, forms: Iterable[Any]) -> list[str]:
    """Return the error variances that these forms hold."""
    groups = backend.forms.error_groups
    held = [name for name in groups if any(backend.has_variance_from(form, name) for form in forms)]
    return held if groups else [backend.forms.error_name]


def unestimated(
    backend: Backend, contributing: Sequence[str], squares: Mapping[str, MatrixExpr]
) -> list[str]:
    """Return the numerator's components that none of the denominators estimates."""
    return [
        name
        for name in contributing
        if name not in squares
        and not any(backend.has_variance_from(form, name) for form in squares.values())
    ]


def denominators(
    table: MeanSquares, contributing: Sequence[str], tested: Term | None = None
) -> tuple[dict[str, MatrixExpr], tuple[str, ...]]:
    """The forms to set against a numerator, and all the components that they and it hold.

    They are the Type III forms of those `contributing`. If one of those holds fixed effects or
    has no df, they are sequential instead, with all else projected out first. Either way each is
    free of the components before it.
    """
    backend, forms = table.backend, table.backend.forms
    order, held = coarsest_first(backend), set(contributing)
    for term in order:
        if term.name in held:
            held.update(table.lines[term.name].coefficients)
    terms = [term for term in order if term.name in held]
    lines = {term.name: table.lines[term.name] for term in terms}
    if tested not in terms and all(k in v.coefficients and not v.fixed for k, v in lines.items()):
        squares = {name: table.forms[name] for name in lines}
    else:
        terms = [term for term in order if term.name in contributing]
        given = forms.widen(
            forms.span(forms.model.fixed_terms), (term for term in order if term not in terms)
        )
        squares = {}
        for term in terms:
            squares[term.name] = Reduction(COUNTS, forms.widen(given, [term]), given)
            given = forms.widen(given, [term])
    errors = {*contributing, *_errors_in(backend, squares.values())}
    squares |= {name: form for name, form in forms.error_lines.items() if name in errors}
    kept = {name: form for name, form in squares.items() if square_df(backend, name, form) != 0}
    return kept, tuple(squares)
