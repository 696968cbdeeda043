"""Orthogonal projections that never form a cells x cells matrix.

Vectors here are whitened: multiplied by the square roots of the weights. Every projection is a
signed sum of pieces ``B B'``, where each ``B`` is a product of sparse or narrow matrices.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.projections.columns import Levels, grouping_of, incidence, values_of
from numeric.engine.projections.products import (
    Matrix,
    against,
    inner,
    is_thin,
    sparse_work,
    through,
    times,
    transposed,
)

Piece: TypeAlias = tuple[int, Sequence[Matrix]]
"""A sign, and matrices whose product has orthonormal columns."""

NARROW = 100
"""So few combinations of columns are cheaper dense than sparse."""


class Subspace(ABC):
    rank: int

    @abstractmethod
    def project(self, vectors: Floats) -> Floats:
        """``P x`` for each column."""

    @abstractmethod
    def pieces(self) -> list[Piece]:
        """``P`` as a signed sum of ``B B'``."""

    def _capture(self, grouping: Grouping, scale: Floats) -> float:
        columns, total = incidence(grouping, scale), 0.0
        for sign, factors in self.pieces():
            overlap = against(factors, columns)
            total += sign * inner(overlap, overlap)
        return total

    def capture(self, block: Levels, scale: Floats) -> float:
        """``tr(F' P F)`` for ``F = diag(scale) X``."""
        if isinstance(block, Grouping):
            return self._capture(block, scale)
        return sum(self._capture(grouping_of(block), scale * own) for own in values_of(block).T)

    def dense_widths(self) -> list[int]:
        """Those of the pieces that are dense on the cells."""
        steps = (factors[-1] for _, factors in self.pieces())
        return [step.shape[1] for step in steps if isinstance(step, np.ndarray)]

    def reject(self, vectors: Floats) -> Floats:
        """``(I - P) x`` for each column."""
        return vectors - self.project(vectors)


class Spanned(Subspace):
    """A span, whitened by `root`, that holds the columns of these `groupings` whole."""

    root: Floats
    groupings: Sequence[Grouping]

    def capture(self, block: Levels, scale: Floats) -> float:
        if self.rank == len(scale):
            return float(np.square(scale[:, None] * values_of(block)).sum())
        if isinstance(block, Grouping) and any(own.refines(block) for own in self.groupings):
            multiple = scale / self.root
            departure = abs(multiple - multiple[block.members][block.codes])
            if np.all(departure <= 1e-14 * abs(multiple)):
                return float(scale @ scale)
        return super().capture(block, scale)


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
        if self.grouping.size == 1:
            return np.multiply.outer(self.entries, self.entries @ vectors)
        return self.basis @ (self.transpose @ vectors)

    def pieces(self) -> list[Piece]:
        return [(1, [self.basis])]

    def _capture(self, grouping: Grouping, scale: Floats) -> float:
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
        coordinates = self.basis.T @ vectors
        return self.basis * coordinates if self.rank == 1 else self.basis @ coordinates

    def pieces(self) -> list[Piece]:
        return [(1, [self.basis])]

    def _capture(self, grouping: Grouping, scale: Floats) -> float:
        if self.rank > 2:
            return float(np.square(incidence(grouping, scale).T @ self.basis).sum())
        totals = (np.bincount(grouping.codes, scale * column) for column in self.basis.T)
        return float(sum(own @ own for own in totals))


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
        """``B' y``, from ``X' y``."""
        return through(self.transposes, totals)

    def coefficients(self, coordinates: Matrix) -> Matrix:
        """The ``b`` with ``X b = B c``."""
        return through(self.steps[::-1], coordinates)

    def capture(self, totals: Matrix) -> float:
        """The sum of the squares of ``B' Y``, from ``X' Y``. If ``Y`` is wide, or the last step is
        large and dense, the square of what that step is given is multiplied out first."""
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
    def error(self) -> float:
        """By what share the normal equations miss their own image of a random vector."""
        image = self._fit(np.random.default_rng(0).standard_normal((self.columns.shape[0], 1)))
        return float(np.linalg.norm(self._fit(image) - image) / (np.linalg.norm(image) or 1))

    @cached_property
    def _refinements(self) -> int:
        """How many rounds bring a projection to rounding level."""
        return next((rounds for rounds in range(5) if self.error ** (rounds + 1) < 3e-14), 5)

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
        """By the normal equations, refined to win back the digits that they lose."""
        if self.rank == len(vectors):
            return vectors
        fit = self._fit(vectors)
        for _ in range(self._refinements):
            fit += self._fit(vectors - fit)
        return fit

    def pieces(self) -> list[Piece]:
        return [(1, [self.columns, *basis.steps]) for basis in self.bases]

    def _capture(self, grouping: Grouping, scale: Floats) -> float:
        totals = (transposed(incidence(grouping, scale)) @ self.columns).T
        return sum(basis.capture(totals) for basis in self.bases)


class Deferred(Subspace):
    """A space of known rank, which is factored only if more is asked of it."""

    def __init__(self, rank: int, factored: Callable[[], Subspace]) -> None:
        self.rank, self._space = rank, cache(factored)

    def project(self, vectors: Floats) -> Floats:
        return self._space().project(vectors)

    def pieces(self) -> list[Piece]:
        return self._space().pieces()

    def _capture(self, grouping: Grouping, scale: Floats) -> float:
        return self._space().capture(grouping, scale)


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

    def _capture(self, grouping: Grouping, scale: Floats) -> float:
        gained = sum(space.capture(grouping, scale) for space in self.plus)
        return gained - sum(space.capture(grouping, scale) for space in self.minus)
