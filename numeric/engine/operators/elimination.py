"""Sparse elimination in the space of the levels.

The cells are read once, for the Gram matrix ``X' X``. Blocks are then made orthogonal to those
before them, widest first. A block that stays in many separate parts with those, as B:S does with
A:S, keeps a sparse factor. The others wait, and share one dense factor at the end.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Codes, Grouping
from numeric.arrays import Floats
from numeric.engine.operators.cholesky import PIVOT_TOLERANCE, Factor, components, factor
from numeric.engine.operators.columns import (
    Block,
    Levels,
    Scaled,
    as_sparse,
    families,
    grouping_of,
    incidence,
    joined,
    scale_rows,
    width,
)
from numeric.engine.operators.dense import RANK_TOLERANCE
from numeric.engine.operators.products import (
    Matrix,
    column_norms,
    minus,
    side_by_side,
    times,
)
from numeric.engine.operators.subspaces import Basis, LevelSpace

Signed: TypeAlias = Sequence[tuple[int, Basis]]
"""A projection, as a signed sum of bases."""


@dataclass(frozen=True, eq=False)
class Recoded:
    """Unit `columns` with a block's whitened span: the block's own times `coding`.

    `null` holds the combinations of the block's own columns that were found to vanish.
    """

    columns: sparse.csr_array
    coding: sparse.sparray
    null: sparse.sparray
    orthonormal: bool


def _diagonal(values: Floats) -> sparse.csr_array:
    return incidence(Grouping.apart(len(values)), values)


def recode(block: Block, root: Floats) -> Recoded:
    """Scale a block's columns to length 1, and make those of one level orthogonal."""
    if isinstance(block, Scaled):
        return _recode_slopes(block, root)
    if isinstance(block, Grouping):
        scale = np.bincount(block.codes, root**2) ** -0.5
        columns = incidence(block, root * scale[block.codes])
        return Recoded(columns, _diagonal(scale), sparse.csr_array((block.size, 0)), True)
    columns = scale_rows(root, as_sparse(block))
    columns.eliminate_zeros()
    norms = column_norms(columns)
    # A dense block is the result of arithmetic, which leaves rounding for a zero column.
    kept = norms > (1e-12 * norms.max(initial=0) if isinstance(block, np.ndarray) else 0)
    coding = _diagonal(1 / np.where(kept, norms, 1))
    return Recoded(columns @ coding[:, kept], coding[:, kept], coding[:, ~kept], False)


def _recode_slopes(block: Scaled, root: Floats) -> Recoded:
    """Gram-Schmidt, applied twice, in all levels at once."""
    codes, levels, k = block.grouping.codes, block.grouping.size, block.values.shape[1]
    basis = np.array(block.values.T * root, order="C")
    coding, kept = np.zeros((k, k, levels)), np.zeros((k, levels), dtype=bool)
    for j, column in enumerate(basis):
        coding[j, j] = 1
        before = np.bincount(codes, column**2)
        for i in [*range(j)] * 2:
            overlap = np.bincount(codes, basis[i] * column)
            column -= basis[i] * overlap[codes]
            coding[j] -= coding[i] * overlap
        after = np.bincount(codes, column**2)
        kept[j] = after > RANK_TOLERANCE**2 * before
        scale = np.where(kept[j], after, 1) ** -0.5
        column *= (scale * kept[j])[codes]
        coding[j] *= scale
    new, old, level = np.nonzero(coding)
    places = old * levels + level, new * levels + level
    whole = sparse.csc_array((coding[new, old, level], places), (k * levels, k * levels))
    used = kept.ravel()
    columns = Scaled(block.grouping, basis.T).matrix()
    return Recoded(
        columns if used.all() else columns[:, used], whole[:, used], whole[:, ~used], True
    )


def selection(size: int, places: Codes) -> sparse.csc_array:
    """These columns of the identity."""
    entries = np.ones(len(places)), places, np.arange(len(places) + 1)
    return sparse.csc_array(entries, (size, len(places)))


def lift(fine: Levels, coarse: Levels) -> sparse.csr_array:
    """The ``E`` with ``X_fine E = X_coarse``, for blocks that have the same covariates."""
    levels, outer = grouping_of(fine), grouping_of(coarse)
    parents, k = outer.codes[levels.members], width(fine) // levels.size
    return incidence(
        Grouping((parents + outer.size * np.arange(k)[:, None]).ravel(), width(coarse))
    )


def holds(fine: Block, coarse: Block) -> bool:
    """Whether `coarse` is `fine` with some of its levels joined."""
    if isinstance(fine, Scaled) and isinstance(coarse, Scaled):
        return fine.grouping.refines(coarse.grouping) and np.array_equal(fine.values, coarse.values)
    return isinstance(fine, Grouping) and isinstance(coarse, Grouping) and fine.refines(coarse)


def take_out(gram: Matrix, given: Signed, source: Matrix) -> Matrix:
    """The coefficients of what the columns ``X source`` add to the `given` space."""
    totals, combinations = times(gram, source), source
    for sign, basis in given:
        combinations = minus(combinations, sign * basis.coefficients(basis.coordinates(totals)))
    return combinations


def orthogonalize(
    gram: Matrix, given: Signed, source: Matrix, tolerance: float = PIVOT_TOLERANCE
) -> tuple[Basis, Factor]:
    """A basis of what the unit columns ``X source`` add to the `given` space."""
    combinations = take_out(gram, given, source)
    found = factor(times(times(gram, source).T, combinations), tolerance)
    return Basis(source, combinations, found.inverse), found


def eliminate(
    gram: sparse.csr_array, given: Signed, done: Codes, blocks: Sequence[Codes]
) -> tuple[list[Basis], list[Matrix]]:
    """Bases of what blocks of columns add to a space, and the combinations that add nothing.

    The `given` space is made of the columns `done`.
    """
    bases: list[Basis] = []
    null: list[Matrix] = []

    def add(places: Codes) -> None:
        earlier = [*given, *((1, basis) for basis in bases if basis.rank)]
        basis, found = orthogonalize(gram, earlier, selection(gram.shape[0], places))
        bases.append(basis)
        null.append(times(basis.combinations, found.null))

    waiting: list[Codes] = []
    blocks = sorted(filter(len, blocks), key=len, reverse=True)
    for number, places in enumerate(blocks):
        together = np.concatenate([places, done])
        if len(places) > 3 and (waiting or number + 1 < len(blocks)):
            parts = components(gram[together][:, together])[: len(places)]
            if 4 * np.bincount(parts).max() <= len(places):
                add(places)
                done = together
                continue
        waiting.append(places)
    if waiting:
        add(np.concatenate(waiting))
    return bases, null


def ranges(widths: Sequence[int], start: int = 0) -> list[Codes]:
    """The places of the columns of blocks that stand side by side."""
    ends = start + np.cumsum(widths, dtype=np.int64)
    return [np.arange(end - size, end) for size, end in zip(widths, ends, strict=True)]


class Elimination(LevelSpace):
    """The whitened span of blocks, with the linear relations among their columns."""

    def __init__(self, blocks: Sequence[Block], root: Floats) -> None:
        self._own = dict(zip(map(id, blocks), ranges(list(map(width, blocks))), strict=True))
        self._blocks, self._size = blocks, sum(map(width, blocks))
        self._held: list[tuple[Levels, Levels]] = []
        terms: list[Levels] = []
        plain = (block for block in blocks if isinstance(block, Grouping | Scaled))
        for block in sorted(plain, key=lambda block: -width(block)):
            if (fine := next((other for other in terms if holds(other, block)), None)) is None:
                terms.append(block)
            else:
                self._held.append((fine, block))
        terms.sort(key=lambda block: isinstance(block, Scaled))
        self._parts: list[tuple[Sequence[Block], Recoded]] = [
            *((family, recode(joined(family), root)) for family in families(terms)),
            *(([b], recode(b, root)) for b in blocks if not isinstance(b, Grouping | Scaled)),
        ]
        self._parts.sort(key=lambda part: -part[1].columns.shape[1])

        columns = side_by_side([part.columns for _, part in self._parts])
        size = columns.shape[1]
        places = ranges([part.columns.shape[1] for _, part in self._parts])
        first = places.pop(0) if self._parts[0][1].orthonormal else np.arange(0)
        source = selection(size, first)
        absorbed = Basis(source, source, _diagonal(np.ones(len(first))))
        self.gram = sparse.csr_array(columns.T.tocsr() @ columns) if places else absorbed.inverse
        bases, self._null = eliminate(self.gram, [(1, absorbed)], first, places)
        super().__init__(columns, [absorbed, *bases])

    def _places(self, blocks: Sequence[Block]) -> sparse.csc_array:
        return selection(self._size, np.concatenate([self._own[id(block)] for block in blocks]))

    def _family_places(self, family: Sequence[Block]) -> sparse.csc_array:
        """As `_places`, with the levels of all the blocks in the order of the first."""
        places = [self._own[id(block)] for block in family]
        levels = [grouping_of(block) for block in family if isinstance(block, Grouping | Scaled)]
        for number, own in enumerate(levels[1:], start=1):
            order = own.codes[levels[0].members]
            places[number] = places[number].reshape(-1, own.size)[:, order].ravel()
        return selection(self._size, np.concatenate(places))

    @cached_property
    def _coding(self) -> sparse.csr_array:
        return side_by_side(
            [self._family_places(group) @ part.coding for group, part in self._parts]
        )

    def relations(self, blocks: Sequence[Block]) -> list[Matrix]:
        """Columns that span the ``b`` for which ``X_blocks b`` lies in the other blocks' span."""
        found = [
            self._family_places(group) @ part.null for group, part in self._parts if part.null.size
        ]
        found += [
            self._places([coarse]) - self._places([fine]) @ lift(fine, coarse)
            for fine, coarse in self._held
        ]
        found = [_cleaned(relation, self._lengths) for relation in found]
        for null in filter(np.size, self._null):
            null = _cleaned(null, np.ones(null.shape[0]))
            relation = self._coding @ null
            found.append(relation * (abs(relation) > 1e-11 * (abs(self._coding) @ abs(null))))
        rows = self._places(blocks).T
        return [part for relation in found if (part := rows @ relation).nnz]

    @cached_property
    def _lengths(self) -> Floats:
        """The length of each column of the blocks; or 1 for a column of zeros."""
        lengths = np.concatenate([column_norms(as_sparse(block)) for block in self._blocks])
        return np.where(lengths > 0, lengths, 1)

    def representers(self, blocks: Sequence[Block], functions: Matrix) -> Matrix:
        """Coefficients of the vectors that estimate these functions of the blocks' effects."""
        totals = times(self._coding.T @ self._places(blocks), functions)
        coefficients = sparse.csr_array(totals.shape)
        for basis in self.bases:
            coefficients = minus(coefficients, -basis.coefficients(basis.coordinates(totals)))
        return coefficients


def _cleaned(relations: Matrix, lengths: Floats) -> sparse.csc_array:
    """The relations, without the columns of these `lengths` that enter them only by rounding."""
    cleaned = sparse.csc_array(relations)
    shares, counts = abs(cleaned.data) * lengths[cleaned.indices], np.diff(cleaned.indptr)
    largest = np.maximum.reduceat(shares, cleaned.indptr[:-1])
    cleaned.data[shares < RANK_TOLERANCE * np.repeat(largest, counts)] = 0
    cleaned.eliminate_zeros()
    return cleaned
