"""Bases of dense columns."""

from collections.abc import Callable

import numpy as np

from numeric.arrays import Floats

RANK_TOLERANCE = 1e-9
"""A unit column that comes this close to the span of the others depends on them."""

_FILLED = 3


def squared_norms(vectors: Floats) -> Floats:
    return np.einsum("ij,ij->j", vectors, vectors)


def svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """The thin SVD. The left vectors of zero singular values mean nothing.

    A tall matrix goes through its Gram matrix, ten times faster, if that loses no accuracy: each
    singular value must be either near the largest or zero.
    """
    rows, columns = matrix.shape
    if columns == 1 and (length := np.sqrt(squared_norms(matrix)))[0] > 1e-100:
        return matrix / length, length, np.ones((1, 1))
    if rows > 4 * columns and (rows * columns**2 > 2_000_000 or rows > 5_000 * columns > 0):
        right = np.linalg.eigh(matrix.T @ matrix)[1][:, ::-1]
        left = matrix @ np.ascontiguousarray(right)
        values = np.sqrt(squared_norms(left))
        if np.all((values > 2e-2 * values[0]) | (values < 1e-12 * values[0])):
            left /= np.where(values > 0, values, 1)
            return left, values, right.T
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # LAPACK's fast routine can fail on repeated values.
        from scipy.linalg import svd as careful_svd

        return careful_svd(matrix, full_matrices=False, lapack_driver="gesvd")


def range_of(project: Callable[[Floats], Floats], size: int, rank: int) -> Floats:
    """Orthonormal columns that span the range of a projection of this `rank`.

    Where it fills much of the space, that is its own pivoted Cholesky factor: ``P = L L'`` and
    ``P P = P`` make ``L' L = I``. No pivot is below ``1 / size``, as what is left is a projection.
    """
    if size > _FILLED * probe_count(rank):
        probes = np.random.default_rng(0).uniform(-1, 1, (size, probe_count(rank)))
        return polished(orthonormal(project(probes), rank))
    from scipy.linalg import lapack

    lower, pivots, *_ = lapack.dpstrf(project(np.eye(size)).T, tol=0.5 / size, lower=True)
    basis = np.empty((size, rank))
    basis[pivots - 1] = np.tril(lower[:, :rank])
    return polished(basis)


def probe_count(rank: int) -> int:
    """So many random vectors reach all of a space of this rank, with digits to spare."""
    return rank + 8 + rank // 4


def polished(basis: Floats) -> Floats:
    """Columns that are all but orthonormal, with their error squared by a step of Newton's."""
    return 1.5 * basis - basis @ (basis.T @ basis / 2)


def orthonormal(columns: Floats, rank: int | None = None) -> Floats:
    """A basis of the columns' span. Unless `rank` is known, they must be on a scale of 1."""
    basis, values, _ = svd(columns)
    return basis[:, : int(np.sum(values > RANK_TOLERANCE)) if rank is None else rank]
