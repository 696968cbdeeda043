"""The matrix of the mixed-model equations, ``C = M + diag(0, T^-1)``, factored.

T is the covariance of the random effects that have columns. A variance may be zero, and in the
restricted model T need not be definite, so the general factorization is of ``C diag(1, T)``.
A diagonal T with no negative entry takes Cholesky's, which is twice as fast on a large C.
"""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import blas, lapack

from numeric.blas import mirrored
from numeric.engine.covariance import plan, stacks
from numeric.engine.covariance.entries import Entries
from numeric.engine.covariance.stacks import log_product


class General:
    """An LU factorization, for any T. `log_determinant` is ``log|C| + log|T|``."""

    def __init__(self, gram: Any, fixed: int, entries: Entries, values: Any) -> None:
        self._gram, self._fixed, self._entries = gram, fixed, entries
        random, indices = len(gram) - fixed, (entries.rows, entries.columns)
        if random <= plan.FEW_COLUMNS:
            self._covariance = np.zeros((random, random), dtype=gram.dtype)
            self._covariance[indices] = values
        else:
            self._covariance = sparse.csr_array((values, indices), (random, random))
        matrix = self._times_covariance(gram.copy()).T
        matrix[np.arange(fixed, len(gram)), np.arange(fixed, len(gram))] += 1
        self.log_determinant = 0.0
        if matrix.size:
            factor = lapack.zgetrf if matrix.dtype.kind == "c" else lapack.dgetrf
            self._factors = factor(matrix, overwrite_a=True)[:2]
            self.log_determinant = log_product(self._factors[0].diagonal())

    def _times_covariance(self, rows: Any) -> Any:
        """Return ``diag(1, T) rows``, in place."""
        rows[self._fixed :] = self._covariance @ rows[self._fixed :]
        return rows

    def _divide(self, right: Any) -> Any:
        """Return ``(C diag(1, T))^-1 right``."""
        substitute = lapack.zgetrs if self._gram.dtype.kind == "c" else lapack.dgetrs
        return substitute(*self._factors, right)[0] if right.size else right

    def solve(self, right: Any) -> Any:
        """Return ``C^-1 right``."""
        return self._times_covariance(self._divide(right))

    def halves(self, rows: Any) -> tuple[Any, Any]:
        """Return arrays A and B with ``A B' = rows C^-1 rows'``.

        Solving keeps more digits than the inverse does, but is too slow for many rows.
        """
        if isinstance(rows, np.ndarray) and rows.size <= stacks.DENSE_ENTRIES // 4:
            return rows, self.solve(rows.T).T
        return stacks.as_array(rows), rows @ self.inverse

    @cached_property
    def inverse(self) -> Any:
        inverse = self.solve(np.eye(len(self._gram), dtype=self._gram.dtype))
        return (inverse + inverse.T) / 2

    @cached_property
    def projected(self) -> Any:
        """``Z' P Z`` at the entries of T."""
        whole = self._divide(self._gram[:, self._fixed :])[self._fixed :]
        return whole[self._entries.rows, self._entries.columns]


class Definite:
    """A Cholesky factorization, for a diagonal T. It ignores the scale of a row and its column,
    so a variance of zero can stand as one far too small to change any digit."""

    def __init__(self, gram: Any, fixed: int, values: Any) -> None:
        self._gram, self._fixed = gram, fixed
        self._variances = np.maximum(values, 1e-30 / gram.diagonal().max())
        matrix, random = gram.copy(), np.arange(fixed, len(gram))
        matrix[random, random] += 1 / self._variances
        self._root, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError
        pivots = self._root.diagonal() ** 2
        pivots[fixed:] *= self._variances
        self.log_determinant = log_product(pivots)

    def solve(self, right: Any) -> Any:
        return lapack.dpotrs(self._root, right)[0]

    def halves(self, rows: Any) -> tuple[Any, Any]:
        if not isinstance(rows, np.ndarray):
            return stacks.as_array(rows), rows @ self.inverse
        half = blas.dtrmm(1.0, self._inverse_root, rows.T, trans_a=True).T
        return half, half

    @cached_property
    def _inverse_root(self) -> Any:
        return lapack.dtrtri(self._root)[0]

    @cached_property
    def inverse(self) -> Any:
        return mirrored(lapack.dlauum(self._inverse_root)[0].T)

    @cached_property
    def projected(self) -> Any:
        random = slice(self._fixed, None)
        return np.einsum("ij,ij->i", self.inverse[random], self._gram[random]) / self._variances


def factored(gram: Any, fixed: int, entries: Entries, phi: Any) -> General | Definite:
    """Factor C, given M, whose first columns are `fixed`, and the random effects' `phi`."""
    values = phi @ entries.loading
    if len(values) and entries.is_diagonal and np.isrealobj(gram) and (values >= 0).all():
        with suppress(np.linalg.LinAlgError):
            return Definite(gram, fixed, values)
    return General(gram, fixed, entries, values)
