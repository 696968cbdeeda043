"""The quadratic forms of many sparse rows in one matrix, such as the variances of all pairs."""

import numpy as np
import scipy.sparse as sparse

from numeric.arrays import Floats


def quadratic(rows: sparse.csr_array, matrix: Floats) -> Floats:
    """Return ``c' matrix c`` for each row c. A difference of two costs four entries."""
    lengths = np.diff(rows.indptr)
    if not rows.nnz or lengths.max() > 2:
        return np.asarray(rows.multiply(rows @ matrix).sum(axis=1))
    indices = np.minimum(rows.indptr[:-1] + np.c_[[0, 1]], rows.nnz - 1)
    (i, j), (a, b) = rows.indices[indices], rows.data[indices] * (lengths > np.c_[[0, 1]])
    return a * (a * matrix[i, i] + b * matrix[i, j]) + b * (a * matrix[j, i] + b * matrix[j, j])
