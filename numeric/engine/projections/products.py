"""Products of matrices in the space of the levels, each kept sparse or dense as suits it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TypeAlias

import numpy as np
import scipy.sparse as sparse

from numeric.arrays import Floats
from numeric.blas import product
from numeric.engine.projections.columns import MAX_ENTRIES, check_size
from numeric.engine.projections.dense import squared_norms

Matrix: TypeAlias = Floats | sparse.sparray

_BLAS_ADVANTAGE = 60
"""About how many dense multiplications cost as much as one between two sparse matrices."""


@dataclass(frozen=True, eq=False)
class Product:
    """``left @ right``, where that would be tall and dense, as a factor of further products."""

    left: Matrix
    right: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    @cached_property
    def T(self) -> "Product":
        return Product(self.right.T, self.left.T)

    def __matmul__(self, vectors: Matrix) -> Floats:
        if isinstance(vectors, np.ndarray):
            return self.left @ (self.right @ vectors)
        return dense(times(self.left, times(self.right, vectors)))

    def __rmatmul__(self, matrix: sparse.sparray) -> Floats:
        return dense(times(times(matrix, self.left), self.right))


def dense(matrix: Matrix) -> Floats:
    if isinstance(matrix, np.ndarray):
        return matrix
    check_size(*matrix.shape)
    return matrix.toarray()


def _is_full(matrix: Matrix) -> bool:
    """Whether a tenth of the entries are stored, so that BLAS is faster on a dense copy."""
    entries = matrix.shape[0] * matrix.shape[1]
    return entries <= MAX_ENTRIES / 4 and 10 * matrix.size >= entries


def _line_counts(matrix: Matrix, axis: int) -> Floats:
    """Return how many entries each row (axis 0) or column (axis 1) stores."""
    if isinstance(matrix, np.ndarray):
        return np.full(matrix.shape[axis], float(matrix.shape[1 - axis]))
    if matrix.format == ("csr", "csc")[axis]:
        return np.diff(matrix.indptr).astype(float)
    return np.bincount(matrix.indices, minlength=matrix.shape[axis]).astype(float)


def sparse_work(left: Matrix, right: Matrix) -> float:
    """Return the number of multiplications in a product that skips the zeros not stored."""
    return float(_line_counts(left, 1) @ _line_counts(right, 0))


def is_thin(left: Matrix, right: Matrix) -> bool:
    """Whether the product is sparse, with hardly more entries than its factors."""
    both = sparse.issparse(left) and sparse.issparse(right)
    return both and sparse_work(left, right) <= 8 * (left.size + right.size)


def _thinned(matrix: Matrix) -> Matrix:
    """Return the matrix, made sparse if it is nearly all zeros."""
    thin = isinstance(matrix, np.ndarray) and 50 * np.count_nonzero(matrix) < matrix.size
    return sparse.csr_array(matrix) if thin else matrix


def times(left: Matrix, right: Matrix) -> Matrix:
    """Return the product of two arrays, each dense or sparse, by whichever way is faster."""
    rows, shared, columns = left.shape[0], left.shape[1], right.shape[1]
    if columns == 1 and isinstance(right, np.ndarray):
        return left @ right
    mixed = isinstance(left, np.ndarray) != isinstance(right, np.ndarray)
    # An outer product of a few dense columns can be far too large, though they are nearly all zero.
    if 4 * shared < min(rows, columns) and (mixed or rows * columns > MAX_ENTRIES / 64):
        left, right = _thinned(left), _thinned(right)
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        check_size(rows, columns)
        if not isinstance(left, np.ndarray) and columns > 8 and _is_full(left):
            left = dense(left)
        if not isinstance(right, np.ndarray) and rows > 8 and _is_full(right):
            right = dense(right)
        return product(left, right)
    work = sparse_work(left, right)
    check_size(int(min(work, rows * columns)), 1)
    entries = shared * (rows + columns) + rows * columns
    if entries < min(2 * work, MAX_ENTRIES) and rows * shared * columns < _BLAS_ADVANTAGE * work:
        return product(dense(left), dense(right))
    return left @ right


def through(steps: Sequence[Matrix], matrix: Matrix) -> Matrix:
    """Return the matrix multiplied on the left by each step in turn."""
    for step in steps:
        matrix = times(step, matrix)
    return matrix


def against(factors: Sequence[Matrix], matrix: Matrix) -> Matrix:
    """Return ``B' M``, where ``B`` is the product of the factors."""
    return through([factor.T for factor in factors], matrix)


def plus(left: Matrix, right: Matrix) -> Matrix:
    if sparse.issparse(left) and sparse.issparse(right):
        return left + right
    return dense(left) + dense(right)


def signed(sign: int, matrix: Matrix) -> Matrix:
    return matrix if sign > 0 else -matrix


def sum_of_grams(parts: Iterable[tuple[int, Floats]]) -> Floats:
    """Return the sum of ``sign M' M`` over some signs and matrices."""
    return reduce(np.add, (signed(sign, times(own.T, own)) for sign, own in parts))


def inner(left: Matrix, right: Matrix) -> float:
    """Return ``tr(L' R)``."""
    if isinstance(left, np.ndarray):
        if isinstance(right, np.ndarray):
            return float(np.einsum("ij,ij->", left, right))
        entries = right.tocoo()
        return float(left[entries.coords] @ entries.data)
    if isinstance(right, np.ndarray):
        return inner(right, left)
    return float(left.data @ left.data if left is right else (left * right).data.sum())


def transposed(matrix: Matrix) -> Matrix:
    """Return the transpose. A sparse one is stored by rows, the fastest for a left factor."""
    return matrix.T if isinstance(matrix, np.ndarray) else matrix.T.tocsr()


def column_norms(matrix: Matrix) -> Floats:
    if isinstance(matrix, np.ndarray):
        return np.sqrt(squared_norms(matrix))
    rows = matrix.tocsr()
    return np.sqrt(np.bincount(rows.indices, rows.data**2, rows.shape[1]))


def scale_columns(matrix: Matrix, scale: Floats) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * scale
    scaled = matrix.tocsr(copy=True)
    scaled.data *= scale[scaled.indices]
    return scaled


def unit_columns(matrix: Matrix) -> Matrix:
    """Return the matrix with each column at length 1, unless it is zero."""
    norms = column_norms(matrix)
    return scale_columns(matrix, 1 / np.where(norms > 0, norms, 1))


def side_by_side(matrices: Sequence[Matrix]) -> sparse.csr_array:
    blocks = [sparse.csr_array(m) if isinstance(m, np.ndarray) else m.tocsr() for m in matrices]
    return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")
