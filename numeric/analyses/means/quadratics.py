"""Quadratic forms of many contrasts at once, from their matrix on the means."""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from numeric.arrays import Floats
from numeric.engine.quadratics import quadratic


def bound(rows: sparse.csr_array, diagonal: Floats) -> Floats:
    """Return the most that a quadratic with this diagonal can be: the scale of its rounding."""
    return np.asarray(abs(rows) @ np.sqrt(np.abs(diagonal))) ** 2


def vanishes(rows: sparse.csr_array, gram: Floats, floor: Any) -> NDArray[np.bool_]:
    """Return whether ``c' gram c`` is zero but for rounding, for each row c."""
    return np.abs(quadratic(rows, gram)) <= 1e-13 * bound(rows, gram.diagonal()) + floor


def variances(rows: sparse.csr_array, weights: Floats, gram: Floats) -> Floats:
    """Return ``a' V a`` for each ``a = weights @ row``, from ``gram = weights' V weights``.

    It is exactly 0 where it is only rounding error.
    """
    floor = 1e-16 * bound(rows, np.square(weights).sum(axis=0))
    return np.where(vanishes(rows, gram, floor), 0, quadratic(rows, gram))
