"""Large dense products, by SciPy's BLAS, which keeps all its threads (see `threads`)."""

from typing import Any

import numpy as np

from numeric.arrays import Floats

_LARGE = 20_000_000
"""The multiplications that are worth several threads."""

_TILE = 128


def product(left: Any, right: Any) -> Any:
    """``left @ right``, for dense or sparse matrices."""
    dense = isinstance(left, np.ndarray) and isinstance(right, np.ndarray)
    if (
        not dense
        or left.size * right.shape[1] < _LARGE
        or np.result_type(left, right) != np.float64
    ):
        return left @ right
    from scipy.linalg import blas

    (a, turn_a), (b, turn_b) = _by_columns(right.T), _by_columns(left.T)
    if (a.ctypes.data, a.shape, turn_a) == (b.ctypes.data, b.shape, not turn_b):
        return mirrored(blas.dsyrk(1.0, a, trans=turn_a).T)
    return blas.dgemm(1.0, a, b, trans_a=turn_a, trans_b=turn_b).T


def _by_columns(matrix: Floats) -> tuple[Floats, bool]:
    """The matrix in Fortran's order, or else its transpose; and whether it is the transpose."""
    return (matrix, False) if matrix.flags.f_contiguous else (np.asfortranarray(matrix.T), True)


def mirrored(matrix: Floats) -> Floats:
    """Copy the lower triangle onto the upper, in place, by strips that fit in the cache.

    >>> mirrored(np.array([[1.0, 0.0], [2.0, 3.0]])).tolist()
    [[1.0, 2.0], [2.0, 3.0]]
    """
    upper = ~np.tri(_TILE, dtype=bool)
    for start in range(0, len(matrix), _TILE):
        own, later = slice(start, start + _TILE), slice(start + _TILE, None)
        matrix[own, later] = matrix[later, own].T
        corner = matrix[own, own]
        np.copyto(corner, corner.T.copy(), where=upper[: len(corner), : len(corner)])
    return matrix
