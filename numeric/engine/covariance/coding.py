"""A model matrix of full rank for a list of terms, in R's treatment coding.

Each term first has a column for every level and covariate, level by level. Going through the
terms in order and each term's levels from the last, a column is kept if the earlier ones do not
span it. That drops the first level of a factor, and whatever empty cells or collinearity alias.

The *working* columns have their covariates scaled, and centred wherever the lower terms make that
the same model. All arithmetic uses those. The columns *as written* are known combinations of them,
so a covariate far from zero costs no digits.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations, product

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import cho_solve, solve_triangular

from derive.errors import DataError
from derive.model.design import Design
from derive.model.layout import Codes, Grouping, Layout
from derive.model.terms import Model, Term
from numeric.arrays import Floats
from numeric.engine.covariance.stacks import by_level, totals

INTERCEPT = Term("(Intercept)", (), False, frozenset())

_ALIASED = 1e-10
"""A unit column whose squared distance from the earlier ones is this small depends on them."""
FARTHEST = 3e4
"""The most standard deviations from zero at which a covariate can be used uncentred. Its Gram
matrix loses digits as the square of that distance."""
_PANEL = 64
"""The columns that are eliminated together, so that most of the work is one matrix product."""


class Coding:
    """`kept` indexes the independent columns among all. `indices` holds those of each term.

    With `top`, a grouping whose effects are absorbed elsewhere, they are independent of that too.
    """

    def __init__(self, design: Design, terms: Sequence[Term], top: Grouping | None = None) -> None:
        self.design = design
        self.terms = sorted(
            (t for t in terms if t.covariates or not (top and top.refines(design.grouping(t)))),
            key=lambda t: (len(t.covariates), len(t.determines), len(t.factors)),
        )
        self._centred = {term: _centrable(design, term, terms) for term in self.terms}
        self._scales: dict[Term, Floats] = {}
        self._all = self.every_column(design)
        sizes = [design.grouping(term).size * len(self._scales[term]) for term in self.terms]
        ends = np.cumsum(sizes, dtype=np.int64)
        self.indices = {
            term: np.arange(end - size, end)
            for term, size, end in zip(self.terms, sizes, ends, strict=True)
        }
        self.kept = self._select(top)
        self.columns = self._all[:, self.kept]

    def every_column(self, design: Design) -> sparse.csr_array:
        """Return all the working columns, on any layout that has these levels and centres."""
        blocks = []
        for term in self.terms:
            values = design.columns(term, self._centred[term])
            if term not in self._scales:
                self._scales[term] = power_of_two(np.sqrt(np.square(values).mean(axis=0)))
            blocks.append((design.grouping(term), values / self._scales[term]))
        return by_level(blocks, design.layout.size)

    def _select(self, top: Grouping | None) -> Codes:
        self._gram = (self._all.T @ self._all).toarray()
        gram, squares = self._gram, self._gram.diagonal()
        if top is not None:
            sums = totals(top) @ self._all
            gram = gram - (sums.T @ (sums / np.bincount(top.codes)[:, None])).toarray()
        backwards = [
            indices.reshape(-1, len(self._scales[term]))[::-1].ravel()
            for term, indices in self.indices.items()
        ]
        order = np.concatenate([np.arange(0), *backwards])
        # A rare level is a difference of common ones, and has their rounding error.
        floors = _ALIASED * squares + 1e-14 * self.design.layout.size
        return np.sort(order[_independent(gram[np.ix_(order, order)], floors[order])])

    @cached_property
    def written(self) -> Floats:
        """W, such that ``columns @ W`` is every column as written."""
        gram, layout = self._gram[np.ix_(self.kept, self.kept)], self.design.layout
        root, norms = np.linalg.cholesky(gram), np.sqrt(gram.diagonal())

        def coefficients(products: Floats) -> Floats:
            """Return least-squares coefficients, rounded where they are whole numbers but for
            rounding error, which a large centre would multiply."""
            found = cho_solve((root, True), products, check_finite=False)
            sizes = np.abs(found) * norms[:, None]
            found[sizes <= 1e-9 * sizes.max(axis=0)] = 0
            whole = np.rint(found)
            return np.where(np.abs(found - whole) <= 1e-9 * np.abs(whole), whole, found)

        written = np.zeros((len(self.kept), len(self._gram)))
        written[np.arange(len(self.kept)), self.kept] = 1
        aliased = np.setdiff1d(np.arange(len(self._gram)), self.kept)
        written[:, aliased] = coefficients(self._gram[np.ix_(self.kept, aliased)])
        for term, indices in self.indices.items():
            grouping, centred = self.design.grouping(term), self._centred[term]
            written[:, indices] *= np.tile(self._scales[term], grouping.size)
            sizes = np.abs(written[:, indices])
            for moved in _subsets(centred):
                rest = [name for name in term.covariates if name not in moved]
                lower = by_level([(grouping, layout.columns(rest, centred))], layout.size)
                part = coefficients((self.columns.T @ lower).toarray())
                shifts = np.ones((1, 1))
                for name in term.covariates:
                    centre = layout.centres[name]
                    shifts = np.kron(centre[None] if name in moved else np.eye(len(centre)), shifts)
                part = part.reshape(len(part), grouping.size, -1) @ shifts
                written[:, indices] += part.reshape(len(part), -1)
                sizes += np.abs(part).reshape(len(part), -1)
            # Where a level's covariate is zero throughout, the parts cancel.
            written[:, indices] *= np.abs(written[:, indices]) > 1e-12 * sizes
        return written

    @cached_property
    def coefficients(self) -> Floats:
        """Row i gives the coefficient of kept column i as written, from the working ones."""
        triangle = self.written[:, self.kept]
        return solve_triangular(triangle, np.eye(len(triangle)), check_finite=False)

    def confounded(self, term: Term, df: int) -> tuple[Term, ...]:
        """Return the terms that share an aliased column with one whose test has these df. Its
        margins, and the terms that contain it, do not count."""
        return tuple(
            other
            for other in self.terms
            if not (
                set(other.covariates) <= set(term.covariates)
                and other.determines <= term.determines
            )
            and not other.contains(term)
            and (
                (df < len(self.rows(term)) and self.spans_part_of(term, other))
                or self.spans_part_of(other, term)
            )
        )

    def spans_part_of(self, term: Term, other: Term) -> bool:
        """Whether some aliased column of `other` is made up with kept columns of `term`."""
        return bool(self._estimable[np.ix_(self.rows(term), self.indices[other])].any())

    @cached_property
    def _estimable(self) -> Floats:
        """Row i is what coefficient i estimates, among the effects of all columns as written."""
        if not any(term.covariates for term in self.terms):
            return self.written
        form = self.coefficients @ self.written
        form[np.abs(form) <= 1e-12 * (np.abs(self.coefficients) @ np.abs(self.written))] = 0
        return form

    def names(self, term: Term) -> list[str]:
        """Return a name for each of the term's columns, as ``dose[high]:poly(x, 2)[1]``."""
        layout, variables = self.design.layout, (*term.factors, *term.covariates)
        order = sorted(range(len(variables)), key=lambda i: _position(variables[i], term.name))
        numbered = [
            [f"{name}[{i + 1}]" for i in range(width)] if width > 1 else [name]
            for name in term.covariates
            for width in [len(layout.centres[name])]
        ]
        names = []
        for cell in self.design.grouping(term).members:
            labels = layout.cell(cell, term.factors)
            levels = [f"{f}[{label}]" for f, label in zip(term.factors, labels, strict=True)]
            for powers in product(*numbered[::-1]):
                parts = [*levels, *powers[::-1]]
                names.append(":".join(parts[i] for i in order) or term.name)
        return names

    @cached_property
    def kept_names(self) -> list[str]:
        names = [name for term in self.terms for name in self.names(term)]
        return [names[index] for index in self.kept]

    def rows(self, term: Term) -> Codes:
        """Return the indices of the term's columns among the kept ones."""
        indices = self.indices[term]
        return np.arange(*np.searchsorted(self.kept, [indices[0], indices[-1] + 1]))


def fixed_part(model: Model) -> list[Term]:
    """Return the fixed terms, after the intercept if the model has one."""
    return [INTERCEPT] * model.intercept + list(model.fixed_terms)


def power_of_two(sizes: Floats) -> Floats:
    """Return a scale near each size that divides without rounding."""
    return np.exp2(np.rint(np.log2(np.where(sizes > 0, sizes, 1))))


def distance(layout: Layout, covariate: str) -> float:
    """Return how many standard deviations the covariate's mean lies from zero."""
    spread = layout.spread(covariate)
    return float(np.max(np.abs(layout.centres[covariate]) / np.where(spread > 0, spread, np.inf)))


def _position(variable: str, name: str) -> int:
    parts = name.split(":")
    return parts.index(variable) if variable in parts else len(parts)


def _subsets(names: Sequence[str]) -> Iterator[tuple[str, ...]]:
    for size in range(1, len(names) + 1):
        yield from combinations(names, size)


def _centrable(design: Design, term: Term, terms: Sequence[Term]) -> tuple[str, ...]:
    """Return the term's covariates whose centring leaves the model the same."""

    def is_spanned(moved: tuple[str, ...]) -> bool:
        rest = tuple(name for name in term.covariates if name not in moved)
        margins = (other for other in terms if other.covariates == rest)
        return any(design.grouping(own).refines(design.grouping(term)) for own in margins)

    centred: tuple[str, ...] = ()
    for name in term.covariates:
        if all(map(is_spanned, _subsets((*centred, name)))):
            centred += (name,)
        elif (term.factors or sum(name in other.covariates for other in terms) > 1) and (
            distance(design.layout, name) > FARTHEST
        ):
            raise DataError(
                f"{term.name} lacks its term without {name}, so its lines must meet at "
                f"{name} = 0. That is too far from the data to compute. Add that term, or "
                f"write {design.model.covariates.centred(name)}."
            )
    return centred


def _independent(gram: Floats, floors: Floats) -> Codes:
    """Return the columns whose Cholesky pivots, taken in order, are above their floors."""
    root, kept = np.zeros_like(gram), list[int]()
    for start in range(0, len(gram), _PANEL):
        done, stop = len(kept), min(start + _PANEL, len(gram))
        panel = gram[start:stop, start:] - root[:done, start:stop].T @ root[:done, start:]
        for index in range(start, stop):
            recent = root[done : len(kept), index:]
            row = panel[index - start, index - start :] - recent[:, 0] @ recent
            if row[0] > floors[index]:
                root[len(kept), index:] = row / row[0] ** 0.5
                kept.append(index)
    return np.array(kept, dtype=np.int64)
