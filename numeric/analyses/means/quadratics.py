"""Quadratic forms of many contrasts at once, from their matrix on the means."""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from numeric.arrays import Floats
from numeric.engine.covariance.arrangement import Arrangement
from numeric.engine.quadratics import quadratic


def bound(rows: sparse.csr_array, diagonal: Floats) -> Floats:
    """The most that a quadratic with this diagonal can be: the scale of its rounding error."""
    return np.asarray(abs(rows) @ np.sqrt(np.abs(diagonal))) ** 2


def vanishes(rows: sparse.csr_array, gram: Floats, floor: Any) -> NDArray[np.bool_]:
    return np.abs(quadratic(rows, gram)) <= 1e-13 * bound(rows, gram.diagonal()) + floor


def variances(rows: sparse.csr_array, weights: Floats, gram: Floats) -> Floats:
    """Return ``a' V a`` for each ``a = weights @ row``, from ``gram = weights' V weights``.

    It is exactly 0 where it is only rounding error.
    """
    floor = 1e-16 * bound(rows, np.square(weights).sum(axis=0))
    return np.where(vanishes(rows, gram, floor), 0, quadratic(rows, gram))


def variance_coefficients(
    structure: Arrangement, weights: Floats, rows: sparse.csr_array
) -> Floats:
    """`variances` for each of the structure's parameters, the error's last."""
    columns = [
        variances(rows, weights, weights.T @ structure.model.component(component, weights))
        for component in range(structure.model.random.stop)
    ]
    error = quadratic(rows, weights.T @ (weights / structure.model.errors.precisions[:, None]))
    return np.column_stack([*columns, error])
