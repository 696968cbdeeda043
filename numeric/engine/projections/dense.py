"""Bases of dense columns."""

from collections.abc import Callable

import numpy as np

from numeric.arrays import Floats
from numeric.engine.projections.columns import check_size
from numeric.engine.projections.tolerances import RANK_TOLERANCE


def squared_norms(vectors: Floats) -> Floats:
    return np.einsum("ij,ij->j", vectors, vectors)


def svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the thin SVD. The left vectors of zero singular values mean nothing."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # LAPACK's fast routine can fail on repeated values.
        from scipy.linalg import svd as careful_svd

        return careful_svd(matrix, full_matrices=False, lapack_driver="gesvd")


def range_of(project: Callable[[Floats], Floats], size: int, rank: int) -> Floats:
    """Return orthonormal columns that span the range of a projection of this `rank`.

    Where it fills a third of the space, that is its own pivoted Cholesky factor: ``P = L L'`` and
    ``P P = P`` make ``L' L = I``. No pivot is below ``1 / size``, as what is left is a projection.
    """
    check_size(size, count := probe_count(rank))
    if size > 3 * count:
        probes = np.random.default_rng(0).uniform(-1, 1, (size, count))
        return _polished(orthonormal(project(probes), rank))
    from scipy.linalg import lapack

    lower, pivots, *_ = lapack.dpstrf(project(np.eye(size)).T, tol=0.5 / size, lower=True)
    basis = np.empty((size, rank))
    basis[pivots - 1] = np.tril(lower[:, :rank])
    return _polished(basis)


def probe_count(rank: int) -> int:
    """Return how many random vectors span a space of this rank, with digits to spare."""
    return rank + 8 + rank // 4


def _polished(basis: Floats) -> Floats:
    """Return nearly orthonormal columns, with their error squared by a step of Newton's."""
    return 1.5 * basis - basis @ (basis.T @ basis / 2)


def orthonormal(columns: Floats, rank: int | None = None) -> Floats:
    """Return a basis of the columns' span. Unless `rank` is given, their scale must be 1."""
    basis, values, _ = svd(columns)
    return basis[:, : int(np.sum(values > RANK_TOLERANCE)) if rank is None else rank]
