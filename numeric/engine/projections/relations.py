"""The linear relations among the columns of blocks, and the estimates of their effects."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Codes, Grouping
from numeric.arrays import Floats
from numeric.engine.projections.columns import (
    Block,
    Levels,
    Scaled,
    as_sparse,
    grouping_of,
    holds,
    incidence,
    width,
    without,
)
from numeric.engine.projections.elimination import Eliminations, ranges, selection
from numeric.engine.projections.products import Matrix, column_norms, plus, times
from numeric.engine.projections.tolerances import RANK_TOLERANCE


def _parents(fine: Levels, coarse: Levels) -> Codes:
    """Return the column of `coarse` that each column of `fine` is a part of."""
    levels, outer = grouping_of(fine), grouping_of(coarse)
    parents, k = outer.codes[levels.members], width(fine) // levels.size
    return (parents + outer.size * np.arange(k)[:, None]).ravel()


def lift(fine: Levels, coarse: Levels) -> sparse.csr_array:
    """Return the ``E`` with ``X_fine E = X_coarse``, for blocks that have the same covariates."""
    return incidence(Grouping(_parents(fine, coarse), width(coarse)))


class Relations:
    """The effects of the blocks `own`, in a model that has `others` too.

    `space` is the span of them all. A block that another holds is left out of its elimination.
    """

    def __init__(
        self, own: Sequence[Levels], others: Sequence[Block], eliminations: Eliminations
    ) -> None:
        self._blocks = blocks = [*own, *without(others, own)]
        self._shared = [block for block in own if any(block is other for other in others)]
        self._ranges = ranges(list(map(width, blocks)))
        self._own = sum(map(width, own))
        self._held: list[tuple[Any, Any]] = []
        kept: list[Block] = []
        for block in sorted(blocks, key=width, reverse=True):
            if holders := [other for other in kept if holds(other, block)]:
                self._held.append((holders[-1], block))
            else:
                kept.append(block)
        self.space = eliminations(kept)

    def _columns(self, block: Block) -> Codes:
        return next(own for b, own in zip(self._blocks, self._ranges, strict=True) if b is block)

    def _family_columns(self, family: Sequence[Block]) -> Codes:
        """Return the columns of blocks that have the same levels, all in the first's order."""
        indices = [self._columns(block) for block in family]
        levels = [grouping_of(block) for block in family if isinstance(block, Grouping | Scaled)]
        for number, own in enumerate(levels[1:], start=1):
            order = own.codes[levels[0].members]
            indices[number] = indices[number].reshape(-1, own.size)[:, order].ravel()
        return np.concatenate(indices)

    def _own_rows(
        self, rows: Codes, columns: Codes, values: Floats, count: int
    ) -> sparse.csr_array:
        """Return a matrix with these entries, but for those in the rows of the other blocks."""
        kept = rows < self._own
        return sparse.csr_array((values[kept], (rows[kept], columns[kept])), (self._own, count))

    @cached_property
    def _coding(self) -> sparse.csr_array:
        """The effects that make up each of the space's columns."""
        entries, start = [], 0
        for family, part in self.space.parts:
            coding = part.coding.tocoo()
            entries.append(
                (self._family_columns(family)[coding.row], start + coding.col, coding.data)
            )
            start += coding.shape[1]
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return self._own_rows(rows, columns, values, start)

    def absorbed(self) -> list[Matrix]:
        """Return columns that span the ``b`` for which ``X b`` lies in the span of the others."""
        found = [selection(self._own, self._columns(block)) for block in self._shared]
        for family, part in self.space.parts:
            if part.null.size:
                lengths = np.concatenate([column_norms(as_sparse(b)) for b in self._blocks])
                null = selection(len(lengths), self._family_columns(family)) @ part.null
                found.append(_cleaned(null, np.where(lengths > 0, lengths, 1))[: self._own])
        for null in filter(np.size, self.space.null):
            null = _cleaned(null, np.ones(null.shape[0]))
            relation = self._coding @ null
            found.append(relation * (abs(relation) > 1e-11 * (abs(self._coding) @ abs(null))))
        for fine, coarse in self._held:
            if min(self._columns(fine)[0], self._columns(coarse)[0]) >= self._own:
                continue
            rows = np.concatenate([self._columns(coarse), self._columns(fine)])
            columns = np.concatenate([np.arange(width(coarse)), _parents(fine, coarse)])
            signs = np.repeat([1.0, -1.0], [width(coarse), width(fine)])
            found.append(self._own_rows(rows, columns, signs, width(coarse)))
        return [relation for relation in found if relation.nnz]

    def estimates(self, functions: Matrix) -> Matrix:
        """Return the combinations of the space's columns that estimate these functions."""
        totals = times(self._coding.T, functions)
        return reduce(plus, (b.coefficients(b.coordinates(totals)) for b in self.space.bases))


def _cleaned(relations: Matrix, lengths: Floats) -> sparse.csc_array:
    """Return the relations, without the columns that enter them only by rounding."""
    cleaned = sparse.csc_array(relations, copy=True)
    shares, counts = abs(cleaned.data) * lengths[cleaned.indices], np.diff(cleaned.indptr)
    largest = np.maximum.reduceat(shares, cleaned.indptr[:-1])
    cleaned.data[shares < RANK_TOLERANCE * np.repeat(largest, counts)] = 0
    cleaned.eliminate_zeros()
    return cleaned
