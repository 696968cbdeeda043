"""The model that a user's matrices show, so that they get the tests that a formula would.

A matrix of indicators is a factor, or the interaction of coarser ones. So is any other coding of a
fixed factor, and a sum-to-zero coding of an interaction. Indicators times one column are a slope.
Any other matrix is a covariate of several columns, which contains the terms within its span.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from derive.algebra.exact import restriction_of
from derive.algebra.own.inputs import ROUNDING, OwnDesign, OwnTerm
from derive.errors import listing
from derive.model.design import make_design
from derive.model.expressions import Covariates, Expression
from derive.model.layout import Grouping, Layout
from derive.model.terms import Model, Term

Floats = NDArray[np.float64]

_MOST_CROSSED = 4
"""The most factors whose interaction is sought in a coded matrix."""


@dataclass(frozen=True, eq=False)
class Recognized:
    """`cells` groups the rows that are alike in every matrix, and `layout` has their factors.

    `covariates` holds each covariate's columns on the cells; for a term with a G, ``Z G^(1/2)``.
    """

    model: Model
    layout: Layout
    cells: Grouping
    covariates: Mapping[str, Floats]


def recognize(own: OwnDesign) -> Recognized:
    """Return the design's model. It is the restricted one if that gives just the same G's."""
    cells = _alike(np.hstack([term.columns.values for term in own.terms]))
    terms = own._select(cells.members).terms
    if any(term.G is not None and _is_indicator(term.columns.values) for term in terms):
        plain = [replace(t, G=None) if _is_indicator(t.columns.values) else t for t in terms]
        found = _recognize(str(own), plain, cells, restricted=True)
        if _has_these_covariances(found, terms):
            return found
    return _recognize(str(own), terms, cells, restricted=False)


def _has_these_covariances(found: Recognized, terms: Sequence[OwnTerm]) -> bool:
    design = make_design(found.model, found.layout)
    for own in (term for term in terms if term.random and _is_indicator(term.columns.values)):
        term = design.model.term(own.name)
        if bool(term.centred) != (own.G is not None):
            return False
        if own.G is not None:
            used = own.columns.values.argmax(axis=1)[design.grouping(term).members]
            centring = np.array(restriction_of(design, term).tolist(), dtype=float)
            if np.abs(own.G.values[np.ix_(used, used)] - centring).max() > ROUNDING:
                return False
    return True


def _recognize(
    formula: str, given: Sequence[OwnTerm], cells: Grouping, restricted: bool
) -> Recognized:
    columns = {term.name: _effects(term) for term in given}
    lone = {t.name: columns[t.name][:, 0] for t in given if columns[t.name].shape[1] == 1}
    factors: dict[str, Grouping] = {}
    labels: dict[str, Sequence[int]] = {}
    terms: dict[str, Term] = {}
    covariates: dict[str, Floats] = {}

    def add(own: OwnTerm, names: Sequence[str], covariate: str | None = None) -> None:
        ordered = tuple(term.name for term in given if term.name in names)
        slopes = () if covariate is None else (covariate,)
        terms[own.name] = Term(own.name, ordered, own.random, frozenset(ordered), (), slopes)

    def add_factor(own: OwnTerm, grouping: Grouping) -> None:
        values = columns[own.name][grouping.members]
        numbers = values.argmax(axis=1) if _is_indicator(values) else np.arange(grouping.size)
        factors[own.name], labels[own.name] = grouping, (numbers + 1).tolist()

    plain = [term for term in given if term.G is None]
    sloped = {name for name, x in lone.items() if any(_is_slope(columns[t.name], x) for t in plain)}
    levels = {term.name: _alike(columns[term.name]) for term in plain if term.name not in sloped}
    for own in sorted((t for t in plain if t.name in levels), key=lambda t: levels[t.name].size):
        if _is_indicator(columns[own.name]) or (
            not own.random and _codes_factor(columns[own.name])
        ):
            coarser = [name for name, other in factors.items() if levels[own.name].refines(other)]
            if len(coarser) < 2 or _crossing(factors, coarser).size < levels[own.name].size:
                coarser = [own.name]
                add_factor(own, levels[own.name])
            add(own, coarser)
    for own in (term for term in given if not term.random):
        fixed = [t.name for t in given[: given.index(own)] if t.name in factors]
        is_used = any(own.name in term.factors for term in terms.values() if term.name != own.name)
        if not is_used and (crossed := _interaction(columns[own.name], fixed, factors, terms)):
            factors.pop(own.name, None)
            add(own, crossed)
    for own in (term for term in given if term.name not in terms):
        values, x = columns[own.name], columns[own.name].sum(axis=1)
        shared = next((name for name in sloped if np.array_equal(lone[name], x)), None)
        units = None
        if own.G is None and _is_slope(values, x) and (own.random or shared):
            units = next(_units(values, factors, terms), None)
            if units is None and x.all():
                units = (own.name,)
                add_factor(own, _alike(values != 0))
        name = shared if units and shared else own.name
        covariates[name] = x[:, None] if units else values
        add(own, units or (), name)
    names = tuple(term.name for term in given if term.name in factors)
    codes = tuple(factors[name].codes for name in names)
    layout = Layout(names, tuple(labels[name] for name in names), codes, np.bincount(cells.codes))
    expressions = (Expression(name, width=x.shape[1]) for name, x in covariates.items())
    model = Model(
        *(formula, None, names, tuple(terms[term.name] for term in given), restricted, frozenset()),
        covariates=Covariates(tuple(expressions), tuple((name,) for name in covariates)),
        declared=frozenset(names),
    )
    model = replace(model, terms=_with_spans(make_design(model, layout).model.terms, columns))
    return Recognized(
        replace(model, notes=tuple(_notes(model, columns))), layout, cells, covariates
    )


def _effects(term: OwnTerm) -> Floats:
    """Return ``Z L``, where ``L L' = G``."""
    if term.G is None:
        return term.columns.values
    variances, axes = np.linalg.eigh(term.G.values)
    kept = variances > ROUNDING * variances[-1]
    return term.columns.values @ (axes[:, kept] * np.sqrt(variances[kept]))


def _alike(rows: NDArray) -> Grouping:
    """Group equal rows, in the order in which they first occur."""
    seen: dict[bytes, int] = {}
    codes = [seen.setdefault(row.tobytes(), len(seen)) for row in rows + 0.0]
    return Grouping(np.array(codes), len(seen))


def _rank(*blocks: Floats) -> int:
    """Return the rank that these columns add to the intercept, whatever their origins and units."""
    columns = np.hstack(blocks)
    columns = columns[:, np.ptp(columns, axis=0) > 1e-14 * np.abs(columns).max(axis=0)]
    columns = columns - columns.mean(axis=0)
    sizes = np.linalg.svd(columns / np.abs(columns).max(axis=0), compute_uv=False)
    return int(np.sum(sizes > ROUNDING * sizes.max(initial=0)))


def _is_indicator(values: Floats) -> bool:
    return bool(np.isin(values, (0, 1)).all() and (values.sum(axis=1) == 1).all())


def _codes_factor(values: Floats) -> bool:
    levels = _alike(values)
    return 0 < levels.size - 1 <= values.shape[1] and _rank(values) == levels.size - 1


def _is_slope(values: Floats, x: Floats) -> bool:
    """Return whether the columns are x times the indicators of two or more levels."""
    is_spread = values.shape[1] > 1 and (np.count_nonzero(values, axis=1) < 2).all()
    return bool(is_spread and np.ptp(x) > 0 and np.array_equal(values.sum(axis=1), x))


def _crossing(factors: Mapping[str, Grouping], names: Sequence[str]) -> Grouping:
    return reduce(Grouping.cross, (factors[name] for name in names))


def _interaction(
    values: Floats, fixed: Sequence[str], factors: Mapping[str, Grouping], terms: Mapping[str, Term]
) -> tuple[str, ...]:
    """Return the factors of which these columns are the interaction in a sum-to-zero coding."""
    own = _alike(values)
    for names in (c for size in range(2, _MOST_CROSSED + 1) for c in combinations(fixed, size)):
        if (levels := _crossing(factors, names)).refines(own):
            inside = (t.factors for t in terms.values() if set(t.factors) < set(names))
            codes = (_crossing(factors, part).codes[levels.members] for part in inside)
            margins = np.hstack([np.eye(part.max() + 1)[part] for part in codes])
            coded = values[levels.members]
            is_centred = np.abs(margins.T @ coded).max() <= ROUNDING * np.abs(coded).max()
            if is_centred and _rank(margins, coded) == levels.size - 1:
                return names
    return ()


def _units(
    values: Floats, factors: Mapping[str, Grouping], terms: Mapping[str, Term]
) -> Iterator[tuple[str, ...]]:
    """Yield the factors of each term whose levels are those of a slope's columns."""
    rows, columns = np.nonzero(values)
    for term in (term for term in terms.values() if term.factors):
        codes = _crossing(factors, term.factors).codes[rows]
        if len({*zip(codes, columns, strict=True)}) == len({*codes}) == len({*columns}):
            yield term.factors


def _with_spans(terms: Sequence[Term], columns: Mapping[str, Floats]) -> tuple[Term, ...]:
    """Return the terms, each with those that it contains, unless their factors show them all.

    As in a formula, a factor contains no fixed covariate. Columns that add up to a constant, as a
    diallel's parents do, are not taken for covariates.
    """

    def lies_within(inner: Term, outer: Term) -> bool:
        values, wider = columns[inner.name], columns[outer.name]
        if outer.covariates:
            may = outer.random and not outer.factors
        elif inner.factors or (inner.random and not outer.random):
            may = False
        else:
            may = inner.random or np.ptp(values.sum(axis=1)) <= ROUNDING * np.abs(values).max()
            may = may and _alike(wider).refines(_alike(values))
        return may and _rank(values) < _rank(wider) == _rank(wider, values)

    shown = {t.name: {other.name for other in terms if t.contains(other)} for t in terms}
    spans = {t.name: shown[t.name] | {u.name for u in terms if lies_within(u, t)} for t in terms}
    if spans == shown:
        return tuple(terms)
    for middle in spans:
        for inside in spans.values():
            inside |= spans[middle] if middle in inside else set()
    return tuple(replace(term, spans=frozenset(spans[term.name])) for term in terms)


def _notes(model: Model, columns: Mapping[str, Floats]) -> Iterator[str]:
    for term in model.terms:
        others = (u for u in model.terms if u.name in term.spans and u.covariates + term.covariates)
        if inside := [other.name for other in others]:
            yield f"{term.name} contains {listing(inside)}, as its columns span theirs."
    coded = [term for term in model.fixed_terms if not _is_indicator(columns[term.name])]
    if coded and len(model.fixed_terms) > 2:
        yield (
            "A fixed term's hypothesis is about its own columns. Beside an interaction that is "
            "coded against a reference level, a main effect is therefore the one at that level."
        )
