"""Blocks of columns in cell space, kept in their cheapest form.

A `Grouping` stands for its incidence matrix, a `Scaled` for that matrix times covariates, a
`Restricted` for ``Z G``, and a dense or sparse array for itself.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sparse

from derive.errors import LimitError
from derive.model.layout import Codes, Grouping
from numeric.arrays import Floats
from numeric.engine.projections.tolerances import NOISE, RANK_TOLERANCE, ROUNDING

MAX_ENTRIES = 64_000_000
"""Those of any one dense matrix: half a gigabyte."""

_Item = TypeVar("_Item")


def check_size(rows: int, columns: int) -> None:
    """Refuse a dense matrix before its memory is taken."""
    if rows * columns > MAX_ENTRIES:
        raise LimitError(
            f"The model needs a dense {rows:,} x {columns:,} matrix, because several terms with "
            "thousands of levels cross one another. Drop the largest interaction, or analyse "
            "the data in parts."
        )


def incidence(grouping: Grouping, scale: Floats | None = None) -> sparse.csr_array:
    """Return ``diag(scale) Z``."""
    size = len(grouping.codes)
    values = np.ones(size) if scale is None else scale
    return sparse.csr_array((values, grouping.codes, np.arange(size + 1)), (size, grouping.size))


def diagonal(values: Floats) -> sparse.csr_array:
    return incidence(Grouping.apart(len(values)), values)


@dataclass(frozen=True, eq=False)
class Scaled:
    """``diag(v) Z`` for each column ``v`` of the cells x k `values`, side by side."""

    grouping: Grouping
    values: Floats

    def matrix(self) -> sparse.csr_array:
        (cells, k), levels = self.values.shape, self.grouping.size
        indices = self.grouping.codes[:, None] + levels * np.arange(k)
        entries = self.values.flatten(), indices.ravel(), k * np.arange(cells + 1)
        return sparse.csr_array(entries, (cells, k * levels))

    @cached_property
    def deviations(self) -> Floats:
        """The values, less the means of their levels."""
        anchors = self.values.take(self.grouping.members, axis=0)
        values = self.values - anchors.take(self.grouping.codes, axis=0)
        return self.cleared(values - self._means(values))

    def cleared(self, values: Floats) -> Floats:
        """Return the values, with zeros for each level where they are mere rounding."""
        floors = ROUNDING * abs(self.values).max(axis=0)
        return (
            values if np.all(abs(values) > floors) else values * (self._means(abs(values)) > floors)
        )

    def _means(self, columns: Floats) -> Floats:
        codes = self.grouping.codes
        totals = np.column_stack([np.bincount(codes, column) for column in columns.T])
        return (totals / np.bincount(codes)[:, None]).take(codes, axis=0)


Levels: TypeAlias = Grouping | Scaled
"""The columns of a term: each lies within one of its levels."""


def grouping_of(block: Levels) -> Grouping:
    return block.grouping if isinstance(block, Scaled) else block


def lies_within(block: "Block", parts: Grouping) -> bool:
    """Whether each of the block's columns lies within one of these groups."""
    return isinstance(block, Grouping | Scaled) and grouping_of(block).refines(parts)


def holds(fine: "Block", coarse: "Block") -> bool:
    """Whether `coarse` is `fine` with some of its levels joined."""
    if isinstance(fine, Scaled) and isinstance(coarse, Scaled):
        return fine.grouping.refines(coarse.grouping) and np.array_equal(fine.values, coarse.values)
    return isinstance(fine, Grouping) and isinstance(coarse, Grouping) and fine.refines(coarse)


def without(blocks: Sequence[_Item], others: Sequence[object]) -> list[_Item]:
    """Return the blocks that are not among the `others`."""
    return [block for block in blocks if not any(block is other for other in others)]


def values_of(block: Levels) -> Floats:
    return block.values if isinstance(block, Scaled) else np.ones((len(block.codes), 1))


Totals: TypeAlias = list[tuple[int, sparse.csr_array | None]]
"""For each factor ``F`` of a covariance: its sign, and ``F'``, or None for the identity."""


def is_identity(block: Levels, divisor: Codes, weights: Floats) -> bool:
    """Whether a part of a covariance is the identity, once it is whitened by these weights."""
    alone = isinstance(block, Grouping) and block.size == len(weights)
    return alone and bool(abs(weights / np.sqrt(abs(divisor)) - 1).max() < NOISE)


class Covariance:
    """``sum_k diag(1 / divisor_k) X_k X_k'``, applied without being formed.

    A divisor has one sign, and is constant within each level of its ``X``.
    """

    def __init__(self, parts: Iterable[tuple[Levels, Codes]]) -> None:
        self.parts = list(parts)

    @cached_property
    def factors(self) -> list[tuple[int, sparse.csr_array]]:
        """Signs and matrices ``F``, such that the covariance is the signed sum of ``F F'``."""
        return [
            (
                int(np.sign(divisor[0])),
                scale_rows(abs(divisor).astype(float) ** -0.5, as_sparse(block)),
            )
            for block, divisor in self.parts
        ]

    def whitened_totals(self, weights: Floats) -> Totals:
        """Return the `Totals` of ``diag(weights) V diag(weights)``."""
        return [
            (sign, None if is_identity(*part, weights) else scale_rows(weights, factor).T.tocsr())
            for part, (sign, factor) in zip(self.parts, self.factors, strict=True)
        ]

    def bound(self, weights: Floats) -> float:
        """Return an upper bound on the eigenvalues of ``diag(weights) V diag(weights)``."""

        def greatest(block: Levels, divisor: Codes) -> float:
            sizes = np.square(values_of(block)).sum(axis=1) * weights**2 / divisor
            return max(np.bincount(grouping_of(block).codes, sizes).max(), 0)

        return sum(greatest(*part) for part in self.parts)

    @cached_property
    def _sides(self) -> list[tuple[sparse.csr_array, sparse.csc_array]]:
        sides = ((as_sparse(block), divisor) for block, divisor in self.parts)
        return [(X, (X if np.all(by == 1) else scale_rows(1 / by, X)).T) for X, by in sides]

    def __call__(self, vectors: Floats) -> Floats:
        first, *rest = (spread @ (total @ vectors) for spread, total in self._sides)
        return sum(rest, first)


def gram(blocks: Iterable[Levels]) -> Covariance:
    """Return ``X X'``. For a `Scaled` block of one covariate that is ``diag(v) Z Z' diag(v)``."""
    return Covariance((b, np.ones(len(grouping_of(b).codes), dtype=np.int64)) for b in blocks)


def scale_rows(scale: Floats, matrix: sparse.csr_array) -> sparse.csr_array:
    """Return ``diag(scale) X``."""
    entries = matrix.data * np.repeat(scale, np.diff(matrix.indptr))
    return sparse.csr_array((entries, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


@dataclass(frozen=True, eq=False)
class Restricted:
    """``Z G`` for a restricted term, where ``Z G Z'`` is `covariance`."""

    grouping: Grouping
    covariance: Covariance

    def matrix(self) -> sparse.csr_array:
        members = self.grouping.members
        parts = [(grouping_of(block), divisor) for block, divisor in self.covariance.parts]
        coarsest = parts[-1][0]
        check_size(int(np.bincount(coarsest.codes) @ np.bincount(coarsest.codes[members])), 1)
        first, *rest = (incidence(g, 1 / divisor) @ incidence(g)[members].T for g, divisor in parts)
        total = sum(rest, first)
        total.data[abs(total.data) < NOISE] = 0
        return total


Block: TypeAlias = Grouping | Scaled | Restricted | Floats | sparse.sparray


def width(block: Block) -> int:
    if isinstance(block, Grouping):
        return block.size
    if isinstance(block, Scaled):
        return block.grouping.size * int(block.values.shape[1])
    return block.grouping.size if isinstance(block, Restricted) else int(block.shape[1])


def as_sparse(block: Block) -> sparse.csr_array:
    if isinstance(block, Scaled | Restricted):
        return block.matrix()
    return incidence(block) if isinstance(block, Grouping) else sparse.csr_array(block, dtype=float)


def _as_array(block: Block) -> Floats:
    if isinstance(block, Grouping | Scaled):
        grouping, values = grouping_of(block), values_of(block)
        array = np.zeros((*values.shape, grouping.size))
        array[np.arange(len(array)), :, grouping.codes] = values
        return array.reshape(len(array), -1)
    return block if isinstance(block, np.ndarray) else as_sparse(block).toarray()


def as_dense(blocks: Sequence[Block], rows: int) -> Floats:
    """Return the blocks side by side, as one dense matrix."""
    check_size(rows, sum(map(width, blocks)))
    arrays = list(map(_as_array, blocks))
    return arrays[0] if len(arrays) == 1 else np.hstack([np.empty((rows, 0)), *arrays])


def effect_columns(block: Block, rows: int) -> Floats:
    """Return columns ``F`` with ``F F' = Z G Z'``: their coefficients are independent effects."""
    columns = as_dense([block], rows)
    if not isinstance(block, Restricted):
        return columns
    values, vectors = np.linalg.eigh(columns[block.grouping.members])
    positive = values > RANK_TOLERANCE
    return (vectors[:, positive] * np.sqrt(values[positive]))[block.grouping.codes]
