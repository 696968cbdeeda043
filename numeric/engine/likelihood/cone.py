"""Quadratic problems over variances that are not negative and matrices that are semi-definite.

A matrix is held as its diagonal and then its upper triangle times the root of 2, so that lengths
are kept. The least point is found by Newton's method on the forward-backward envelope (Patrinos
and Bemporad, 2013), unless non-negative least squares will do. Its result is a projection, so a
rank that is lost is lost exactly.
"""

from collections.abc import Sequence
from functools import cache
from math import isqrt

import numpy as np
from scipy.optimize import nnls

from derive.model.layout import Codes
from numeric.arrays import Floats

_ZERO = 1e-9
"""An eigenvalue this small, in standard errors, is rounding error."""

_RIDGE = 1e-10
"""Added to the curvature, so that a flat direction still gives a finite step."""


@cache
def entries(width: int) -> tuple[Codes, Codes, Floats]:
    """Return the row, the column and the multiplier of each coordinate of a matrix."""
    own, (first, second) = np.arange(width), np.triu_indices(width, 1)
    return np.r_[own, first], np.r_[own, second], np.r_[np.ones(width), np.full(len(first), 2**0.5)]


def as_matrix(coordinates: Floats) -> Floats:
    width = isqrt(2 * len(coordinates))
    first, second, scale = entries(width)
    matrix = np.empty((width, width))
    matrix[first, second] = matrix[second, first] = coordinates / scale
    return matrix


def congruence(turn: Floats) -> Floats:
    """Return the map from the coordinates of a matrix to those of ``turn @ matrix @ turn.T``."""
    first, second, scale = entries(len(turn))
    one, other = turn[first], turn[second]
    both = one[:, first] * other[:, second] + one[:, second] * other[:, first]
    return both * np.outer(scale, scale) / 2


def project(
    point: Floats, matrices: Sequence[Codes], upper: Floats | float = np.inf
) -> tuple[Floats, Floats]:
    """Return the nearest point of the cone that is not above `upper`, and its derivative."""
    nearest, slope = point.clip(0, upper), np.diag((point > 0) & (point < upper)).astype(float)
    for indices in matrices:
        values, vectors = np.linalg.eigh(as_matrix(point[indices]))
        first, second, _ = entries(len(values))
        kept, turn = np.maximum(values, 0), congruence(vectors)
        shares = (kept[first] + kept[second]) / (abs(values[first]) + abs(values[second]) + 1e-300)
        nearest[indices] = turn[:, : len(values)] @ kept
        slope[np.ix_(indices, indices)] = (turn * shares) @ turn.T
    return nearest, slope


def least(
    start: Floats,
    gradient: Floats,
    curvature: Floats,
    flat: Floats,
    matrices: Sequence[Codes],
    upper: Floats,
) -> Floats:
    """Return the least point, in the cone and not above `upper`, of a quadratic about `start`.

    Its curvature is first made positive. The columns of `flat` are directions in which the function
    is known to be constant, and get a little more, to keep the problem well posed.
    """
    values, vectors = np.linalg.eigh(curvature)
    root = np.sqrt(np.abs(values) + _RIDGE)[:, None] * vectors.T
    if not matrices and np.isinf(upper).all():
        right = root @ start - vectors.T @ gradient / np.sqrt(np.abs(values) + _RIDGE)
        return nnls(root, right, maxiter=100 * len(start))[0]
    curvature = root.T @ root + 1e-4 * flat @ flat.T
    rate = 0.9 / np.linalg.eigvalsh(curvature)[-1]
    forward = np.eye(len(start)) - rate * curvature

    def envelope(step: Floats) -> tuple[float, Floats, Floats]:
        slope = gradient + curvature @ step
        nearest, derivative = project(start + step - rate * slope, matrices, upper)
        gap = nearest - start - step
        value = (gradient + slope) @ step / 2 + slope @ gap + gap @ gap / (2 * rate)
        return value, gap, derivative

    step = np.zeros(len(start))
    value, gap, derivative = envelope(step)
    enough = max(1e-7 * np.abs(gap).max(), 1e-15 * np.abs(start).max())
    for _ in range(50):
        if np.abs(gap).max() <= enough:
            break
        newton = np.linalg.solve(np.eye(len(start)) - derivative @ forward, gap)
        for share in (*0.3 ** np.arange(12), 0):
            trial = step + share * newton + (1 - share) * gap
            found = envelope(trial)
            closer = share == 1 and np.abs(found[1]).max() < 0.01 * np.abs(gap).max()
            if closer or found[0] < value:
                break
        else:
            break
        step, (value, gap, derivative) = trial, found
    return start + step + gap


def face(point: Floats, gradient: Floats) -> tuple[Floats, Floats, int]:
    """Return orthonormal directions in which one matrix keeps its rank; what the bending of that
    surface adds to the Hessian of a function with this gradient; and the rank."""
    values, vectors = np.linalg.eigh(as_matrix(point))
    first, second, _ = entries(len(values))
    full = values > _ZERO * max(1, values[-1])
    along = full[first] | full[second]
    # The eigenvalues ascend, so in a mixed pair the first is null and the second is not.
    first, second = first[along], second[along]
    slopes = vectors.T @ as_matrix(gradient) @ vectors * np.outer(~full, ~full)
    bend = slopes[np.ix_(first, first)] * (second[:, None] == second) / values[second]
    return congruence(vectors)[:, along], bend, int(full.sum())
