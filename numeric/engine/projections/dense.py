"""Bases of dense columns."""

from collections.abc import Callable

import numpy as np

from numeric.arrays import Floats
from numeric.blas import product
from numeric.engine.projections.columns import check_size
from numeric.engine.projections.tolerances import RANK_TOLERANCE, ROUNDING

_QUICK_SVD = 100_000
"""Up to so many rows x columns^2, an SVD takes no longer than any other call."""

_CLEAR = 1e-4
"""A squared singular value with this share of the greatest keeps twelve digits in a Gram matrix."""


def squared_norms(vectors: Floats) -> Floats:
    return np.einsum("ij,ij->j", vectors, vectors)


def svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the thin SVD. The left vectors of zero singular values mean nothing."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # LAPACK's fast routine can fail on repeated values.
        from scipy.linalg import svd as careful_svd

        return careful_svd(matrix, full_matrices=False, lapack_driver="gesvd")


def range_of(
    project: Callable[[Floats], Floats],
    size: int,
    rank: int,
    whole: Callable[[], Floats] | None = None,
) -> Floats:
    """Return orthonormal columns that span the range of a projection ``P`` of this `rank`.

    They come from the pivoted Cholesky factor of a Gram matrix: that of some random vectors in the
    range, or where it fills half of the space, ``P`` itself. `whole` may give its upper triangle.
    ``P = L L'`` and ``P P = P`` make ``L' L = I``, and no pivot is below ``1 / size``.
    """
    from scipy.linalg import blas, lapack

    check_size(size, count := probe_count(rank))
    if size > 2 * count:
        images = project(np.random.default_rng(0).uniform(-1, 1, (size, count)))
        upper, pivots, *_ = lapack.dpstrf(product(images.T, images).T, overwrite_a=True)
        chosen = images.take(pivots[:rank] - 1, axis=1).T
        return _polished(blas.dtrsm(1.0, upper[:rank, :rank], chosen, trans_a=True).T)
    matrix = whole() if whole else project(np.eye(size))
    lower, pivots, *_ = lapack.dpstrf(matrix.T, tol=0.5 / size, lower=True, overwrite_a=True)
    lower[:rank, :rank] *= np.tri(rank, dtype=bool)
    return _polished(lower[np.argsort(pivots), :rank])


def probe_count(rank: int) -> int:
    """Return how many random vectors span a space of this rank, with digits to spare."""
    return rank + 8 + rank // 4


def _polished(basis: Floats) -> Floats:
    """Return nearly orthonormal columns, with any error that a random vector shows squared by a
    step of Newton's."""
    probe = np.random.default_rng(0).standard_normal(int(basis.shape[1]))
    if np.linalg.norm(basis.T @ (basis @ probe) - probe) <= ROUNDING * np.linalg.norm(probe):
        return basis
    return product(basis, (3 * np.eye(len(probe)) - product(basis.T, basis)) / 2)


def orthonormal(columns: Floats, rank: int | None = None) -> Floats:
    """Return a basis of the columns' span. Unless `rank` is given, their scale must be 1."""
    return spanning(columns, rank)[0]


def spanning(columns: Floats, rank: int | None = None) -> tuple[Floats, Floats]:
    """Return that basis, and the singular value that goes with each of its columns.

    Where none lies near the rank's edge, the Gram matrix gives them in a fifth of an SVD's time.
    """
    if len(columns) >= 2 * columns.shape[1] and columns.size * columns.shape[1] > _QUICK_SVD:
        squares, axes = (own[..., ::-1] for own in np.linalg.eigh(product(columns.T, columns)))
        scale = 1 if rank is None else squares[0]
        count = int(np.sum(squares > _CLEAR * max(squares[0], scale)))
        lost = np.linalg.norm(product(columns, axes[:, count:].copy()))
        if rank in (None, count) and lost <= RANK_TOLERANCE / 10 * scale**0.5:
            values = np.sqrt(squares[:count])
            return _polished(product(columns, axes[:, :count] / values)), values
    basis, values, _ = svd(columns)
    count = int(np.sum(values > RANK_TOLERANCE)) if rank is None else rank
    return basis[:, :count], values[:count]
