"""Sparse elimination in the space of the levels.

The cells are read once, for the Gram matrix ``X' X``. Blocks are then made orthogonal to those
before them, widest first. A block that stays in many separate parts with those, as B:S does with
A:S, keeps a sparse factor. The others wait, and share one dense factor at the end.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from derive.model.layout import Codes, Grouping
from numeric.arrays import Floats
from numeric.engine.projections.cholesky import components, factor
from numeric.engine.projections.columns import (
    Block,
    Scaled,
    as_sparse,
    diagonal,
    incidence,
    scale_rows,
)
from numeric.engine.projections.dense import orthonormal
from numeric.engine.projections.products import (
    Matrix,
    column_norms,
    dense,
    plus,
    side_by_side,
    signed,
    times,
    transposed,
)
from numeric.engine.projections.simplification import families, joined
from numeric.engine.projections.subspaces import NARROW, Basis, LevelSpace
from numeric.engine.projections.tolerances import PIVOT_TOLERANCE, RANK_TOLERANCE

_TOGETHER = 48
"""So few columns share a dense factor, whatever their structure."""

_DENSE_ENTRIES = 200_000
"""A narrow matrix with so few entries is faster dense, however many of them are zero."""

_Factored = TypeVar("_Factored")

Signed: TypeAlias = Sequence[tuple[int, Basis]]
"""A projection, as a signed sum of bases."""


@dataclass(frozen=True, eq=False)
class Recoded:
    """Unit `columns` with a block's whitened span: the block's own times `coding`.

    `null` holds the combinations of the block's own columns that were found to vanish.
    """

    columns: sparse.csr_array
    coding: sparse.sparray
    null: Matrix
    orthonormal: bool


def recode(block: Block, root: Floats) -> Recoded:
    """Scale a block's columns to length 1, and make those of one level orthogonal."""
    if isinstance(block, Scaled):
        return _recode_slopes(block, root)
    if isinstance(block, Grouping):
        scale = np.bincount(block.codes, root**2).astype(float) ** -0.5
        columns = incidence(block, root * scale[block.codes])
        return Recoded(columns, diagonal(scale), np.zeros((block.size, 0)), True)
    columns = scale_rows(root, as_sparse(block))
    columns.eliminate_zeros()
    norms = column_norms(columns)
    # A dense block is the result of arithmetic, which leaves rounding for a zero column.
    kept = norms > (1e-12 * norms.max(initial=0) if isinstance(block, np.ndarray) else 0)
    coding = diagonal(1 / np.where(kept, norms, 1))
    return Recoded(columns @ coding[:, kept], coding[:, kept], coding[:, ~kept], False)


def orthonormal_slopes(block: Scaled, root: Floats) -> tuple[Scaled, Floats, NDArray[np.bool_]]:
    """Return orthonormal columns for each level, their coding in the old ones, and which of them
    are not zero. Gram-Schmidt is applied twice, in all levels at once."""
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
    return Scaled(block.grouping, basis.T), coding, kept.ravel()


def _recode_slopes(block: Scaled, root: Floats) -> Recoded:
    basis, coding, used = orthonormal_slopes(block, root)
    (k, _, levels), columns = coding.shape, basis.matrix()
    new, level, old = np.nonzero(coding.transpose(0, 2, 1))
    indices = old * levels + level, new * levels + level
    ends = np.append(0, np.cumsum(np.bincount(indices[1], minlength=k * levels)))
    whole = sparse.csc_array((coding[new, old, level], indices[0], ends), (k * levels, k * levels))
    if used.all():
        return Recoded(columns, whole, sparse.csc_array((k * levels, 0)), True)
    return Recoded(columns[:, used], whole[:, used], whole[:, ~used], True)


def selection(size: int, indices: Codes) -> sparse.csc_array:
    """Return these columns of the identity."""
    entries = np.ones(len(indices)), indices, np.arange(len(indices) + 1)
    return sparse.csc_array(entries, (size, len(indices)))


class Frame:
    """Sparse unit columns ``X``, in whose combinations spaces are built up."""

    def __init__(self, columns: sparse.csr_array) -> None:
        self.columns = columns

    @cached_property
    def gram(self) -> sparse.csr_array:
        return transposed(self.columns) @ self.columns

    def take_out(self, given: Signed, source: Matrix) -> tuple[Matrix, Matrix]:
        """Return ``X source`` less its fit in a space, as combinations; and ``X' X source``."""
        totals, combinations = times(self.gram, source), source
        entries, width = source.shape[0] * source.shape[1], source.shape[1]
        filled = width <= NARROW / 4 or (width <= NARROW and 25 * totals.size > entries)
        if filled and entries <= _DENSE_ENTRIES:
            totals, combinations = dense(totals), dense(source)
        for sign, basis in given:
            fit = basis.coefficients(basis.coordinates(totals))
            combinations = plus(combinations, signed(-sign, fit))
        return combinations, totals

    def orthogonalize(
        self, given: Signed, source: Matrix, tolerance: float = PIVOT_TOLERANCE
    ) -> tuple[Basis, Matrix]:
        """Return a basis of what the unit columns ``X source`` add to a space, and what vanishes.

        Rounding in the Gram matrix can pass for a small pivot, so those are checked on the cells.
        """
        combinations, totals = self.take_out(given, source)
        while True:
            found = factor(times(totals.T, combinations), tolerance)
            whole = np.array_equal(found.independent, np.arange(source.shape[1]))
            kept = [own if whole else own[:, found.independent] for own in (source, combinations)]
            basis, pivots = Basis(kept[0], kept[1], found.inverse), found.inverse.diagonal() ** -2
            if (small := np.flatnonzero(pivots < 1e-6)).size:
                vectors = times(self.columns, times(basis.combinations, basis.inverse[:, small]))
                small = small[column_norms(vectors) < 0.5]
            if not small.size:
                return basis, times(combinations, found.null)
            tolerance = 1.01 * pivots[small].max()

    def eliminate(
        self, given: Signed, done: Codes, blocks: Sequence[Codes]
    ) -> tuple[list[Basis], list[Matrix]]:
        """Return bases of what blocks of columns add to a space, and the combinations that vanish.

        The `given` space is made of the columns `done`.
        """
        stages: list[Codes] = []
        waiting: list[Codes] = []
        blocks = sorted(filter(len, blocks), key=len, reverse=True)
        for number, indices in enumerate(blocks):
            if len(indices) > _TOGETHER and (waiting or number + 1 < len(blocks)):
                together = np.concatenate([indices, done])
                parts = components(self.gram[together][:, together])[: len(indices)]
                if 4 * np.bincount(parts).max() <= len(indices):
                    stages.append(indices)
                    done = together
                    continue
            waiting.append(indices)
        bases: list[Basis] = []
        null: list[Matrix] = []
        for indices in [*stages, np.concatenate(waiting)] if waiting else stages:
            earlier = [*given, *((1, basis) for basis in bases if basis.rank)]
            basis, vanishing = self.orthogonalize(
                earlier, selection(self.columns.shape[1], indices)
            )
            bases.append(basis)
            null.append(vanishing)
        return bases, null


def ranges(widths: Sequence[int], start: int = 0) -> list[Codes]:
    """Return the indices of the columns of blocks that stand side by side."""
    ends = start + np.cumsum(widths, dtype=np.int64)
    return [np.arange(end - size, end) for size, end in zip(widths, ends, strict=True)]


class Elimination(LevelSpace):
    """The whitened span of blocks. `null` holds combinations of its `columns` that vanish."""

    def __init__(self, blocks: Sequence[Block], root: Floats) -> None:
        terms = [block for block in blocks if isinstance(block, Grouping | Scaled)]
        terms.sort(key=lambda block: isinstance(block, Scaled))
        self.parts: list[tuple[Sequence[Block], Recoded]] = [
            *((family, recode(joined(family), root)) for family in families(terms)),
            *(([b], recode(b, root)) for b in blocks if not isinstance(b, Grouping | Scaled)),
        ]
        self.parts.sort(key=lambda part: -part[1].columns.shape[1])
        columns = side_by_side([part.columns for _, part in self.parts])
        size = columns.shape[1]
        indices = ranges([part.columns.shape[1] for _, part in self.parts])
        first = indices.pop(0) if self.parts[0][1].orthonormal else np.arange(0)
        source = selection(size, first)
        absorbed = Basis(source, source, diagonal(np.ones(len(first))))
        self.frame = Frame(columns)
        bases, self.null = self.frame.eliminate([(1, absorbed)], first, indices)
        super().__init__(columns, [absorbed, *bases])

    @cached_property
    def missed(self) -> Floats:
        """A basis of what lay too near the span for a Gram matrix to tell it apart."""
        missed, random = [np.zeros((self.columns.shape[0], 0))], np.random.default_rng(0)
        least = RANK_TOLERANCE / 10
        for null in filter(np.size, self.null):
            probe = self.columns @ (null @ random.standard_normal((null.shape[1], 1)))
            if np.linalg.norm(probe) > least and np.linalg.norm(self.reject(probe)) > least:
                residuals = times(self.columns, null)
                residuals = dense(residuals[:, np.flatnonzero(column_norms(residuals) > least)])
                missed.append(self.reject(residuals))
        return orthonormal(np.hstack(missed)) if len(missed) > 1 else missed[0]


def factored_once(
    known: dict[frozenset[object], _Factored],
    blocks: Sequence[object],
    make: Callable[[], _Factored],
) -> _Factored:
    """Return what is `known` of these blocks, made if it is new. Bare arrays cannot be keys."""
    if not all(isinstance(block, Hashable) for block in blocks):
        return make()
    key = frozenset(blocks)
    return known[key] if key in known else known.setdefault(key, make())


class Eliminations:
    """Call it with blocks for their `Elimination` under one set of weights, each made once."""

    def __init__(self, root: Floats) -> None:
        self._root = root
        self._known: dict[frozenset[object], Elimination] = {}

    def __call__(self, blocks: Sequence[Block]) -> Elimination:
        return factored_once(self._known, blocks, lambda: Elimination(blocks, self._root))
