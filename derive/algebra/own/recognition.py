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
        found = _Recognizer(plain).result(str(own), cells, restricted=True)
        if _has_these_covariances(found, terms):
            return found
    return _Recognizer(terms).result(str(own), cells, restricted=False)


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


class _Recognizer:
    """Sorts the `given` terms, which have a row for each cell, into a formula's kinds of term."""

    def __init__(self, given: Sequence[OwnTerm]) -> None:
        self.given, self.columns = given, {term.name: _effects(term) for term in given}
        self.factors: dict[str, Grouping] = {}
        self.terms: dict[str, Term] = {}
        self.covariates: dict[str, Floats] = {}
        independent = [term for term in given if term.G is None]
        self.sloped = [
            name
            for name, x in self.columns.items()
            if x.shape[1] == 1 and any(_is_slope(t.columns.values, x[:, 0]) for t in independent)
        ]
        """The lone columns that some other term has slopes on. They stay covariates."""
        classifying = (term for term in independent if term.name not in self.sloped)
        for term in sorted(classifying, key=lambda term: _alike(term.columns.values).size):
            self._try_factor(term)
        for term in (term for term in given if not term.random):
            self._try_coded_interaction(term)
        for term in (term for term in given if term.name not in self.terms):
            self._add_covariate(term)

    def _add(self, own: OwnTerm, factors: Sequence[str], covariates: tuple[str, ...] = ()) -> None:
        ordered = tuple(term.name for term in self.given if term.name in factors)
        self.terms[own.name] = Term(
            own.name, ordered, own.random, frozenset(ordered), (), covariates
        )

    def _crossing(self, factors: Sequence[str]) -> Grouping:
        return reduce(Grouping.cross, (self.factors[name] for name in factors))

    def _try_factor(self, own: OwnTerm) -> None:
        """Add a term as the interaction of coarser factors if it is one, or else as a factor."""
        values = own.columns.values
        if _is_indicator(values) or (not own.random and _codes_factor(values)):
            levels = _alike(values)
            factors = [name for name, other in self.factors.items() if levels.refines(other)]
            if len(factors) < 2 or self._crossing(factors).size < levels.size:
                self.factors[own.name], factors = levels, [own.name]
            self._add(own, factors)

    def _try_coded_interaction(self, own: OwnTerm) -> None:
        """Add a term whose columns sum to zero over earlier factors, and complete their cells."""
        if any(own.name in term.factors and term.name != own.name for term in self.terms.values()):
            return
        earlier = [t.name for t in self.given[: self.given.index(own)] if t.name in self.factors]
        values, sizes = own.columns.values, range(2, _MOST_CROSSED + 1)
        for factors in (chosen for size in sizes for chosen in combinations(earlier, size)):
            if (levels := self._crossing(factors)).refines(_alike(values)):
                parts = (t.factors for t in self.terms.values() if set(t.factors) < set(factors))
                groups = (self._crossing(part) for part in parts)
                margins = np.hstack([np.eye(g.size)[g.codes[levels.members]] for g in groups])
                coded = values[levels.members]
                is_centred = np.abs(margins.T @ coded).max() <= ROUNDING * np.abs(coded).max()
                if is_centred and _rank(margins, coded) == levels.size - 1:
                    self.factors.pop(own.name, None)
                    self._add(own, factors)
                    return

    def _add_covariate(self, own: OwnTerm) -> None:
        """Add a term as a slope for each level of some factors, or else with all its columns."""
        values = self.columns[own.name]
        x, factors = values.sum(axis=1), None
        shared = [name for name in self.sloped if np.array_equal(self.columns[name][:, 0], x)]
        if own.G is None and _is_slope(values, x) and (own.random or shared):
            factors = next(self._with_the_levels_of(values), None)
            if factors is None and x.all():
                self.factors[own.name], factors = _alike(values != 0), (own.name,)
        name = shared[0] if factors and shared else own.name
        self.covariates[name] = x[:, None] if factors else values
        self._add(own, factors or (), (name,))

    def _with_the_levels_of(self, slopes: Floats) -> Iterator[tuple[str, ...]]:
        """Yield the factors of each term that has one level for each of these columns."""
        rows, columns = np.nonzero(slopes)
        for term in (term for term in self.terms.values() if term.factors):
            codes = self._crossing(term.factors).codes[rows]
            if len({*zip(codes, columns, strict=True)}) == len({*codes}) == len({*columns}):
                yield term.factors

    def _labels(self, factor: str) -> list[int]:
        """Return the number of each level's column, or for a coded factor the level's own."""
        values = self.columns[factor][self.factors[factor].members]
        numbers = values.argmax(axis=1) if _is_indicator(values) else np.arange(len(values))
        return (numbers + 1).tolist()

    def result(self, formula: str, cells: Grouping, restricted: bool) -> Recognized:
        """Return the model and its layout."""
        names = tuple(term.name for term in self.given if term.name in self.factors)
        codes = tuple(self.factors[name].codes for name in names)
        layout = Layout(names, tuple(map(self._labels, names)), codes, np.bincount(cells.codes))
        expressions = (Expression(name, width=x.shape[1]) for name, x in self.covariates.items())
        covariates = Covariates(tuple(expressions), tuple((name,) for name in self.covariates))
        terms = tuple(self.terms[term.name] for term in self.given)
        model = Model(formula, None, names, terms, restricted, frozenset(), covariates)
        terms = _with_spans(make_design(model, layout).model.terms, self.columns)
        model = replace(model, terms=terms, declared=frozenset(names))
        model = replace(model, notes=tuple(_notes(model, self.columns)))
        return Recognized(model, layout, cells, self.covariates)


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
