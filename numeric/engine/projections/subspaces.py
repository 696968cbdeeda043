"""Orthogonal projections that never form a cells x cells matrix.

Vectors here are whitened: multiplied by the square roots of the weights. Every projection is a
signed sum of pieces ``B B'``, where each ``B`` is a product of sparse or narrow matrices.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.projections.columns import incidence
from numeric.engine.projections.products import (
    Matrix,
    inner,
    is_thin,
    sparse_work,
    through,
    times,
    transposed,
)
from numeric.engine.projections.tolerances import NOISE

Piece: TypeAlias = tuple[int, Sequence[Matrix]]
"""A sign, and matrices whose product is ``B``. The first is its *frame*, often shared."""

NARROW = 100
"""So few combinations of columns are cheaper dense than sparse."""

VERY_NARROW = 4
"""So few vectors are cheapest written out on the cells, however many those are."""


class Subspace(ABC):
    """An orthogonal projection ``P``, of this `rank`."""

    rank: int

    @abstractmethod
    def project(self, vectors: Floats) -> Floats:
        """Return ``P x`` for each column."""

    @abstractmethod
    def pieces(self) -> list[Piece]:
        """Return ``P`` as a signed sum of ``B B'``."""

    @abstractmethod
    def trace(self, grouping: Grouping, scale: Floats) -> float:
        """Return ``tr(F' P F)`` for ``F = diag(scale) Z``."""

    def reject(self, vectors: Floats) -> Floats:
        """Return ``(I - P) x`` for each column."""
        return vectors - self.project(vectors)


class GroupSpace(Subspace):
    """The span of ``diag(scale) Z``, whose columns do not overlap.

    A column no longer than its entry in `floors` is left out, and its entry in `norms` is infinite.
    """

    def __init__(self, grouping: Grouping, scale: Floats, floors: Floats | float = 0.0) -> None:
        norms = np.sqrt(np.bincount(grouping.codes, scale**2))
        self.grouping, self.used = grouping, norms > floors
        self.rank, self.norms = int(self.used.sum()), np.where(self.used, norms, np.inf)
        self.entries = scale / self.norms[grouping.codes]

    @cached_property
    def basis(self) -> sparse.csr_array:
        columns = incidence(self.grouping, self.entries)
        return columns if self.used.all() else columns[:, self.used]

    @cached_property
    def transpose(self) -> sparse.csc_array:
        return self.basis.T

    def project(self, vectors: Floats) -> Floats:
        if self.rank == len(vectors):
            return vectors
        return self.basis @ (self.transpose @ vectors)

    def pieces(self) -> list[Piece]:
        return [(1, [self.basis])]

    def trace(self, grouping: Grouping, scale: Floats) -> float:
        overlaps: NDArray[Any] = self.entries * scale
        if grouping.size < len(scale):
            both = grouping if grouping is self.grouping else self.grouping.cross(grouping)
            overlaps = np.bincount(both.codes, overlaps)
        return float(overlaps @ overlaps)


class DenseSpace(Subspace):
    """The span of orthonormal columns."""

    def __init__(self, basis: Floats) -> None:
        self.basis = basis
        self.rank = basis.shape[1]

    def project(self, vectors: Floats) -> Floats:
        return self.basis @ (self.basis.T @ vectors)

    def pieces(self) -> list[Piece]:
        return [(1, [self.basis])]

    def trace(self, grouping: Grouping, scale: Floats) -> float:
        return float(np.square(incidence(grouping, scale).T @ self.basis).sum())


@dataclass(frozen=True, eq=False)
class Basis:
    """The orthonormal columns ``X C T``, for sparse columns ``X`` that are known elsewhere.

    ``X C`` is `source` with an earlier space taken out, and ``T`` is its inverse Cholesky factor.
    """

    source: Matrix
    combinations: Matrix
    inverse: Matrix

    @property
    def rank(self) -> int:
        return int(self.inverse.shape[1])

    @cached_property
    def steps(self) -> list[Matrix]:
        """``C`` and ``T``; or their product, where that is no costlier to multiply by."""
        pair = self.combinations, self.inverse
        merged = is_thin(*pair) or (isinstance(pair[0], np.ndarray) and self.rank <= NARROW)
        return [times(*pair)] if merged else list(pair)

    @cached_property
    def transposes(self) -> list[Matrix]:
        return [step.T for step in self.steps]

    def coordinates(self, totals: Matrix) -> Matrix:
        """Return ``B' y``, from ``X' y``."""
        return through(self.transposes, totals)

    def coefficients(self, coordinates: Matrix) -> Matrix:
        """Return the ``b`` with ``X b = B c``."""
        return through(self.steps[::-1], coordinates)

    def squared_length(self, totals: Matrix) -> float:
        """Return the sum of the squares of ``B' Y``, from ``X' Y``.

        If the last step is large and dense, or ``Y`` is wide, the step meets a Gram matrix instead.
        """
        *early, last = self.transposes
        if early:
            totals = times(early[0], totals)
        mixed = sparse.issparse(totals) and isinstance(last, np.ndarray)
        if mixed and 2 * sparse_work(totals, totals.T) < last.size + self.rank * totals.shape[1]:
            return inner(last.T, times(times(totals, totals.T), last.T))
        coordinates = times(last, totals)
        return inner(coordinates, coordinates)


class LevelSpace(Subspace):
    """The span of orthogonal `bases`, each made of combinations of the same sparse `columns`."""

    def __init__(self, columns: sparse.csr_array, bases: Iterable[Basis]) -> None:
        self.columns, self._transpose = columns, columns.T
        self.bases = [basis for basis in bases if basis.rank]
        self.rank = sum(basis.rank for basis in self.bases)

    @cached_property
    def _refinements(self) -> int:
        """How many rounds bring a projection to rounding level, to judge by a random vector."""
        image = self._fit(np.random.default_rng(0).standard_normal((self.columns.shape[0], 1)))
        error = np.linalg.norm(self._fit(image) - image) / (np.linalg.norm(image) or 1)
        return next((rounds for rounds in range(5) if error ** (rounds + 1) < 3 * NOISE), 5)

    def _fit(self, vectors: Floats) -> Floats:
        totals = self._transpose @ vectors
        coefficients = np.zeros_like(totals)
        for basis in self.bases:
            fit = totals
            for step in (*basis.transposes, *basis.steps[::-1]):
                fit = step @ fit
            coefficients += fit
        return self.columns @ coefficients

    def project(self, vectors: Floats) -> Floats:
        """Return the fit by the normal equations, refined to win back the digits that they lose."""
        if self.rank == len(vectors):
            return vectors
        fit = self._fit(vectors)
        for _ in range(self._refinements):
            fit += self._fit(vectors - fit)
        return fit

    def pieces(self) -> list[Piece]:
        return [(1, [self.columns, *basis.steps]) for basis in self.bases]

    def trace(self, grouping: Grouping, scale: Floats) -> float:
        totals = (transposed(incidence(grouping, scale)) @ self.columns).T
        return sum(basis.squared_length(totals) for basis in self.bases)


class Combined(Subspace):
    """The sum of the spaces `plus`, less the spaces `minus`, where that is a projection again."""

    def __init__(self, plus: Iterable[Subspace], minus: Iterable[Subspace] = ()) -> None:
        self.plus = [space for space in plus if space.rank]
        self.minus = [space for space in minus if space.rank]
        self.rank = sum(s.rank for s in self.plus) - sum(s.rank for s in self.minus)

    def project(self, vectors: Floats) -> Floats:
        if self.rank == 0:
            return np.zeros_like(vectors)
        result = self.plus[0].project(vectors)
        for space in self.plus[1:]:
            result = result + space.project(vectors)
        for space in self.minus:
            result = result - space.project(vectors)
        return result

    def pieces(self) -> list[Piece]:
        if self.rank == 0:
            return []
        lost = [(-sign, factors) for space in self.minus for sign, factors in space.pieces()]
        return [piece for space in self.plus for piece in space.pieces()] + lost

    def trace(self, grouping: Grouping, scale: Floats) -> float:
        gained = sum(space.trace(grouping, scale) for space in self.plus)
        return gained - sum(space.trace(grouping, scale) for space in self.minus)
