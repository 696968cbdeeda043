"""Products of matrices in the space of the levels, each kept sparse or dense as suits it."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse as sparse

from numeric.arrays import Floats
from numeric.engine.operators.columns import MAX_ENTRIES, check_size

Matrix: TypeAlias = Floats | sparse.sparray

_BLAS_ADVANTAGE = 60
"""About how many dense multiplications cost as much as one between two sparse matrices."""


def dense(matrix: Matrix) -> Floats:
    if isinstance(matrix, np.ndarray):
        return matrix
    check_size(*matrix.shape)
    return matrix.toarray()


def _fills(matrix: Matrix, share: float) -> bool:
    entries = matrix.shape[0] * matrix.shape[1]
    return entries <= MAX_ENTRIES / 4 and matrix.size >= share * entries


def _line_counts(matrix: sparse.sparray, axis: int) -> Floats:
    """How many entries each row (axis 0) or column (axis 1) stores."""
    if matrix.format == ("csr", "csc")[axis]:
        return np.diff(matrix.indptr).astype(float)
    return np.bincount(matrix.indices, minlength=matrix.shape[axis]).astype(float)


def times(left: Matrix, right: Matrix) -> Matrix:
    """The product of two arrays, each dense or compressed by rows or columns."""
    rows, inner, columns = *left.shape, right.shape[1]
    if sparse.issparse(left) and sparse.issparse(right):
        work = _line_counts(left, 1) @ _line_counts(right, 0)
        small = _fills(left, 0) and _fills(right, 0) and rows * columns <= MAX_ENTRIES
        if small and 0 < rows * inner * columns < _BLAS_ADVANTAGE * work < np.inf:
            if inner * (rows + columns) < 4 * work:
                return dense(left) @ dense(right)
        check_size(int(min(work, rows * columns)), 1)
        return left @ right
    check_size(rows, columns)
    left, right = (dense(side) if _fills(side, 0.2) else side for side in (left, right))
    return left @ right


def minus(left: Matrix, right: Matrix) -> Matrix:
    if sparse.issparse(left) and sparse.issparse(right):
        return left - right
    return dense(left) - dense(right)


def inner(left: Matrix, right: Matrix) -> float:
    """``tr(L' R)``."""
    if left is right and not isinstance(left, np.ndarray):
        return float(left.data @ left.data)
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return float(np.einsum("ij,ij->", left, right))
    return float((left * right).sum())


def column_norms(matrix: Matrix) -> Floats:
    return np.sqrt((matrix * matrix).sum(axis=0))


def scale_columns(matrix: Matrix, scale: Floats) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * scale
    scaled = sparse.csr_array(matrix, copy=True)
    scaled.data *= scale[scaled.indices]
    return scaled


def unit_columns(matrix: Matrix) -> Matrix:
    """Each column at length 1, unless it is zero."""
    norms = column_norms(matrix)
    return scale_columns(matrix, 1 / np.where(norms > 0, norms, 1))


def side_by_side(matrices: Sequence[Matrix]) -> sparse.csr_array:
    blocks = list(map(sparse.csr_array, matrices))
    return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")
