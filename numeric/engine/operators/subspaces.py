"""Orthogonal projections that never form a cells x cells matrix.

Vectors here are whitened: multiplied by the square roots of the weights.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.operators.columns import check_size, incidence


class Subspace(ABC):
    rank: int

    @abstractmethod
    def project(self, vectors: Floats) -> Floats:
        """``P x`` for each column."""

    @abstractmethod
    def capture(self, grouping: Grouping, scale: Floats) -> float:
        """``tr(F' P F)`` for ``F = diag(scale) Z``."""

    def reject(self, vectors: Floats) -> Floats:
        """``(I - P) x`` for each column."""
        return vectors - self.project(vectors)


class SparseSpace(Subspace):
    """The span of sparse orthonormal columns."""

    def __init__(self, basis: sparse.csr_array) -> None:
        self.basis, self.transpose = basis, basis.T
        self.rank = basis.shape[1]

    def project(self, vectors: Floats) -> Floats:
        if self.rank == len(vectors):
            return vectors
        return self.basis @ (self.transpose @ vectors)

    def capture(self, grouping: Grouping, scale: Floats) -> float:
        return float(np.square((self.transpose @ incidence(grouping, scale)).data).sum())


class GroupSpace(SparseSpace):
    """The span of ``diag(scale) Z``, whose columns do not overlap."""

    def __init__(self, grouping: Grouping, scale: Floats) -> None:
        self.grouping = grouping
        self.norms = np.sqrt(np.bincount(grouping.codes, scale**2))
        super().__init__(incidence(grouping, scale / self.norms[grouping.codes]))

    def capture(self, grouping: Grouping, scale: Floats) -> float:
        overlaps = np.bincount(self.grouping.cross(grouping).codes, self.basis.data * scale)
        return float(overlaps @ overlaps)


class DenseSpace(Subspace):
    """The span of orthonormal columns."""

    def __init__(self, basis: Floats) -> None:
        self.basis = basis
        self.rank = basis.shape[1]

    def project(self, vectors: Floats) -> Floats:
        return self.basis @ (self.basis.T @ vectors)

    def capture(self, grouping: Grouping, scale: Floats) -> float:
        return float(np.square(incidence(grouping, scale).T @ self.basis).sum())


class SchurSpace(Subspace):
    """The span of ``(I - P) R``, for sparse unit columns ``R`` and an absorbed term's ``P``."""

    def __init__(self, absorbed: SparseSpace, columns: sparse.csr_array) -> None:
        from scipy.linalg import lapack

        check_size(columns.shape[1], columns.shape[1])
        columns = columns.tocsc()
        overlap = absorbed.transpose @ columns
        schur = (columns.T @ columns).toarray() - (overlap.T @ overlap).toarray()
        # LAPACK takes the first pivot however small it is.
        empty = schur.diagonal().max() <= 1e-10
        factor, pivots, rank, _ = lapack.dpstrf(schur, tol=1e-10, lower=True, overwrite_a=True)
        self.rank = 0 if empty else int(rank)
        self.absorbed = absorbed
        self.columns = columns[:, pivots[: self.rank] - 1]
        self.factor = np.asfortranarray(factor[: self.rank, : self.rank])

    def _solve(self, right: Floats) -> Floats:
        from scipy.linalg import cho_solve

        return cho_solve((self.factor, True), right, check_finite=False)

    def project(self, vectors: Floats) -> Floats:
        """By the normal equations, refined once to win back the digits that they lose."""
        fit, reject = np.zeros_like(vectors), self.absorbed.reject
        for _ in range(2):
            fit += reject(self.columns @ self._solve(self.columns.T @ reject(vectors - fit)))
        return fit

    def capture(self, grouping: Grouping, scale: Floats) -> float:
        """The trace of ``S^-1 B B'``, where ``B = R' (I - P) F = direct - overlap @ inside``."""
        target = incidence(grouping, scale)
        direct, inside = self.columns.T @ target, self.absorbed.transpose @ target
        overlap = self.columns.T @ self.absorbed.basis
        if grouping.size <= 2 * self.rank:
            cross = (direct - overlap @ inside).toarray()
            return float(np.vdot(cross, self._solve(cross)))
        # B would be wide and full, so B B' is multiplied out.
        mixed = overlap @ (inside @ inside.T) - 2 * direct @ inside.T
        return float(np.trace(self._solve((direct @ direct.T + mixed @ overlap.T).toarray())))


class Combined(Subspace):
    """The sum of the orthogonal spaces `plus`, less the spaces `minus` that lie within it."""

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

    def capture(self, grouping: Grouping, scale: Floats) -> float:
        gained = sum(space.capture(grouping, scale) for space in self.plus)
        return gained - sum(space.capture(grouping, scale) for space in self.minus)
