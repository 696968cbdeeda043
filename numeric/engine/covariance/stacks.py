"""Block-diagonal matrices, held as stacks of small square ones, and products with them.

A stack of shape items x r x r acts on rows that run item by item. Stacks with r = 1, which is
every model without slopes, take plain elementwise arithmetic. Those with r = 2, for one random
slope, take explicit formulas, as LAPACK's calls on each block would slow the fit by half.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Codes, Grouping
from numeric.arrays import Floats
from numeric.blas import product

DENSE_ENTRIES = 200_000
"""Up to this size, dense arrays are faster than sparse ones."""


def by_level(blocks: Sequence[tuple[Grouping, Floats]], items: int) -> sparse.csr_array:
    """Return a sparse model matrix, with k columns for each group of each block in turn.

    A block is a grouping of the items, and their items x k values.
    """
    indices, start = [np.zeros((items, 0), dtype=np.int64)], 0
    for grouping, values in blocks:
        width = values.shape[1]
        indices.append(start + width * grouping.codes[:, None] + np.arange(width))
        start += width * grouping.size
    entries = np.hstack([np.zeros((items, 0)), *(values for _, values in blocks)])
    ends = entries.shape[1] * np.arange(items + 1)
    return sparse.csr_array((entries.ravel(), np.hstack(indices).ravel(), ends), (items, start))


def totals(grouping: Grouping) -> sparse.csc_array:
    """Return ``Z'``, which sums the items of each group."""
    size = len(grouping.codes)
    entries = np.ones(size), grouping.codes, np.arange(size + 1)
    return sparse.csc_array(entries, (grouping.size, size))


def as_array(matrix: Any) -> Any:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray("C")


def compact(matrix: Any) -> Any:
    """Return the matrix as an array if it is small or a sixth full, and else sparse by rows."""
    if isinstance(matrix, np.ndarray):
        return matrix
    most = max(DENSE_ENTRIES, 6 * matrix.nnz)
    return matrix.toarray("C") if matrix.shape[0] * matrix.shape[1] <= most else matrix.tocsr()


def dense_if_tiny(matrix: Any) -> Any:
    """Return a sparse operator, as an array if it is so small that the call is the cost."""
    return matrix.toarray() if 20 * matrix.shape[0] * matrix.shape[1] <= DENSE_ENTRIES else matrix


def times(left: Any, right: Any) -> Any:
    """Return the product of two stacks, or of a stack and a stack of rectangles."""
    (_, rows, inner), (items, _, columns) = left.shape, right.shape
    if inner == 1:
        return left * right
    if min(len(left), items) < 500 or not 0 < rows * inner * columns <= 200:
        return left @ right
    # NumPy would make a call for each tiny matrix, which slows a fit of many slopes by a quarter.
    if max(rows, inner, columns) == 2:
        first, second = (by_items(own).transpose(1, 2, 0) for own in (left, right))
        return np.einsum("jki,kli->jli", first, second).transpose(2, 0, 1)
    indices = np.arange(items + 1, dtype=np.int32)
    blocks = sparse.bsr_array((left, indices[:-1], indices), (items * rows, items * inner))
    return (blocks @ right.reshape(items * inner, columns)).reshape(items, rows, columns)


def by_items(stack: Any) -> Any:
    """Return the stack, with tiny blocks laid out in memory as `times` needs them."""
    if stack.shape[1] * stack.shape[2] > 4:
        return np.ascontiguousarray(stack)
    return np.ascontiguousarray(stack.transpose(1, 2, 0)).transpose(2, 0, 1)


def around(outer: Any, inner: Any) -> Any:
    """Return ``outer inner outer'``."""
    return times(times(outer, inner), outer.mT)


def inverse(stack: Any) -> Any:
    if stack.shape[1] == 2:
        (a, b), (c, d) = stack.transpose(1, 2, 0)
        return (np.array([[d, -b], [-c, a]]) / determinants(stack)).transpose(2, 0, 1)
    return 1 / stack if stack.shape[1] == 1 else np.linalg.inv(stack)


def determinants(stack: Any) -> Any:
    if stack.shape[1] == 2:
        return stack[:, 0, 0] * stack[:, 1, 1] - stack[:, 0, 1] * stack[:, 1, 0]
    return stack[:, 0, 0]


def eigh(stack: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues and eigenvectors of each block. A 2 x 2 takes one rotation."""
    if stack.shape[1] != 2:
        return np.linalg.eigh(stack)
    (a, b), (_, d) = stack.transpose(1, 2, 0)
    middle, half, angle = (a + d) / 2, np.hypot((a - d) / 2, b), np.arctan2(2 * b, a - d) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    vectors = np.array([[-sin, cos], [cos, sin]]).transpose(2, 0, 1)
    return np.array([middle - half, middle + half]).T, vectors


def log_determinant(stack: Any) -> float:
    if stack.shape[1] > 2:
        return float(np.linalg.slogdet(stack)[1].sum())
    return log_product(determinants(stack))


def log_product(pivots: Any) -> float:
    """Return ``sum log|pivots|``, or +inf if one is zero, so that a singular point never wins."""
    sizes = np.abs(pivots)
    return float(np.log(sizes).sum()) if sizes.all() else np.inf


def scaled(stack: Any, rows: Any) -> Any:
    """Return the block-diagonal matrix times dense or sparse rows."""
    items, width, _ = stack.shape
    if isinstance(rows, np.ndarray):
        return times(stack, rows.reshape(items, width, rows.shape[1])).reshape(rows.shape)
    rows = rows.tocsr()
    if width == 1:
        entries = rows.data * np.repeat(stack.ravel(), np.diff(rows.indptr))
        return sparse.csr_array((entries, rows.indices, rows.indptr), rows.shape)
    owners = Grouping(np.repeat(np.arange(items), width), items)
    return by_level([(owners, stack.reshape(-1, width))], items * width) @ rows


def gram(rows: Any, stack: Any) -> Any:
    """Return ``rows' stack rows``, as an array."""
    return as_array(product(rows.T, scaled(stack, rows)))


def sums_by(codes: Codes, values: Any, size: int) -> Any:
    """Return the sum of the values, real or complex, that have each code."""
    if np.iscomplexobj(values):
        return sums_by(codes, values.real, size) + 1j * sums_by(codes, values.imag, size)
    return np.bincount(codes, values, size)
