"""The greatest ``P(y'Cy > 0)``, for ``y ~ N(0, V)``, over a range of covariances.

A grid can miss a peak, so this is branch and bound. V is a polynomial on the unit box, given by its
Bernstein coefficients. On any smaller box it is a positive combination of that box's coefficients
``V_j``, and those at the vertices are its values there. A box is dropped only when one of two
bounds proves that it holds nothing greater than the best vertex so far.

1. The probability is ``det(V)^(-1/2)`` times the integral of ``exp(-y'V^-1 y / 2)`` over a cone.
   Replacing ``V^-1`` by its tangent at the box's centre raises the integral, and makes the
   logarithm of the whole convex in V. So that is greatest at some ``V_j``. Its excess falls as the
   square of the box's size, but it is infinite where V turns singular.
2. As V grows, each eigenvalue of ``C V`` moves away from zero (Ostrowski's theorem). So the
   positive weights of a larger covariance and the negative ones of a smaller give a greater tail.
"""

from dataclasses import dataclass
from itertools import product
from math import comb

import numpy as np
from scipy import special

from derive.errors import DataError
from numeric.arrays import Floats
from numeric.distributions.positive_sum import positive_score

TOLERANCE = 1e-3
"""The search ends once no covariance can give a probability greater by this share."""

_WORK = 2e7
"""The search also ends after this much work, counted in units of about a microsecond."""

_RIDGE = 1e-13
"""The least eigenvalue of a covariance whose trace is 1. It stands in for zero."""

_NEGATIVE = -1e-8
_ENTRIES = 2**21
_MOST_STEPS = 60


@dataclass(frozen=True)
class Greatest:
    """The greatest probability `p` that was found, at the `point` of the unit box where the
    covariance is `V`; and a `bound` that no point's probability exceeds."""

    p: float
    bound: float
    point: Floats
    V: Floats


def greatest_tail(C: Floats, coefficients: Floats) -> Greatest:
    """Return the greatest tail probability on the unit box. `coefficients` has an axis for each of
    the box's sides, and then V's two."""
    sides, order = coefficients.shape[:-2], len(C)
    bits = np.array(list(product((0, 1), repeat=len(sides))))
    vertices = np.ravel_multi_index(tuple((bits * (np.array(sides) - 1)).T), sides)
    neighbours = vertices + 1 - 2 * bits[:, -1]
    cost = np.prod(sides) * (100 + 8 * order + order**3 / 250)
    chunk = max(1, _ENTRIES // coefficients.size)
    least = 1e-11 * np.trace(coefficients, axis1=-2, axis2=-1).max()
    boxes = np.array([[np.zeros(len(sides)), np.ones(len(sides))]])
    best, point, worst, spent, dropped = -1.0, boxes[0, 0], np.eye(order), 0.0, 0.0
    while True:
        bounds, axes = np.empty(len(boxes)), np.empty(len(boxes), dtype=int)
        for start in range(0, len(boxes), chunk):
            part = slice(start, start + chunk)
            hull = _Hull(C, np.array([_on(box, coefficients) for box in boxes[part]]), least)
            # Where V is zero at a vertex, the next coefficient along an edge is its limit.
            indices = np.where(hull.is_zero[:, vertices], neighbours, vertices)
            tails = hull.tails(indices)
            box, vertex = np.unravel_index(tails.argmax(), tails.shape)
            if tails[box, vertex] > best:
                best, worst = float(tails[box, vertex]), hull.matrices[box, indices[box, vertex]]
                point = np.where(bits[vertex], *boxes[part][box, ::-1])
            bounds[part] = hull.bounds(best * (1 + TOLERANCE))
            widths = boxes[part, 1] - boxes[part, 0]
            # Beside a singular covariance the change never shrinks, but the width does.
            axes[part] = (hull.changes(sides) * np.sqrt(widths)).argmax(axis=1)
        is_open = bounds > max(best * (1 + TOLERANCE), 1e-300)
        dropped = max(dropped, bounds[~is_open].max(initial=best))
        spent += cost * len(boxes)
        if not is_open.any() or spent + 2 * cost * is_open.sum() > _WORK:
            found = Greatest(best, float(max(dropped, bounds.max())), point, worst)
            return _refined(C, coefficients, found, least)
        boxes = _halved(boxes[is_open], axes[is_open])


def _refined(C: Floats, coefficients: Floats, found: Greatest, least: float) -> Greatest:
    """Return the peak beside the best vertex, by a compass search. It adds digits, and no proof."""
    step, directions = 0.25, np.vstack([np.eye(len(found.point)), -np.eye(len(found.point))])
    for _ in range(_MOST_STEPS):
        points = np.clip(found.point + step * directions, 0, 1)
        hull = _Hull(C, np.array([_at(point, coefficients) for point in points])[:, None], least)
        tails = hull.tails(np.zeros((len(points), 1), dtype=int))[:, 0]
        if tails[best := tails.argmax()] > found.p * (1 + 1e-7):
            p = float(tails[best])
            found = Greatest(p, max(p, found.bound), points[best], hull.matrices[best, 0])
        elif (step := step / 4) < 1e-4:
            break
    return found


def _at(point: Floats, coefficients: Floats) -> Floats:
    for value in point:
        coefficients = np.tensordot(_binomial(len(coefficients) - 1, value), coefficients, 1)
    return coefficients


def _halved(boxes: Floats, axes: np.ndarray) -> Floats:
    rows, lower, upper = np.arange(len(boxes)), boxes.copy(), boxes.copy()
    lower[rows, 1, axes] = upper[rows, 0, axes] = boxes[rows, :, axes].mean(axis=1)
    return np.concatenate([lower, upper])


def _on(box: Floats, coefficients: Floats) -> Floats:
    """Return the Bernstein coefficients on a smaller box, in one list."""
    for axis, (low, high) in enumerate(box.T):
        degree = coefficients.shape[axis] - 1
        rows = [
            np.convolve(_binomial(degree - j, low), _binomial(j, high)) for j in range(degree + 1)
        ]
        coefficients = np.moveaxis(np.tensordot(rows, coefficients, (1, axis)), 0, axis)
    return coefficients.reshape(-1, *coefficients.shape[-2:])


def _binomial(trials: int, p: float) -> list[float]:
    return [comb(trials, k) * p**k * (1 - p) ** (trials - k) for k in range(trials + 1)]


class _Hull:
    """The ``V_j`` of some boxes. Arrays have an axis for the box, and then one for j.

    The scale of V does not matter, so each ``V_j`` is brought to a trace of 1, and one that is zero
    is replaced by the box's mean. All are then written in the basis where their mean is I.
    """

    def __init__(self, C: Floats, matrices: Floats, least: float) -> None:
        sizes = np.abs(matrices).max(axis=(2, 3))
        self.is_zero = sizes <= least
        mean = matrices.mean(axis=1, keepdims=True)
        matrices = np.where(self.is_zero[..., None, None], mean, matrices)
        traces = np.abs(np.diagonal(matrices, axis1=2, axis2=3)).sum(axis=2)
        values, axes = np.linalg.eigh(matrices / np.maximum(traces, 1e-300)[..., None, None])
        self._is_covariance = (values[..., 0] > _NEGATIVE) | self.is_zero
        roots = axes * np.sqrt(np.maximum(values, _RIDGE))[..., None, :]
        self.matrices = roots @ roots.mT
        values, axes = np.linalg.eigh(self.matrices.mean(axis=1, keepdims=True))
        scales = np.sqrt(np.maximum(values, _RIDGE))[..., None, :]
        self._axes, singular, _ = np.linalg.svd((axes / scales).mT @ roots)
        self._values = np.square(singular)
        basis = (axes * scales) @ self._axes
        self._forms = basis.mT @ C @ basis

    def _weights(self, chosen: tuple, variances: Floats) -> Floats:
        """Return the chi-squares' weights, given the variances along the axes of some ``V_j``."""
        roots = np.sqrt(variances)
        return np.linalg.eigvalsh(self._forms[chosen] * roots[..., None] * roots[..., None, :])

    def tails(self, indices: np.ndarray) -> Floats:
        """Return the probability at some ``V_j`` of each box, or -1 where that is zero."""
        chosen = np.arange(len(indices))[:, None], indices
        if not self._is_covariance[chosen].all():
            raise DataError(
                "V is no covariance for some values of its symbols: it gives some combination of y "
                "a negative variance. Give narrower ranges."
            )
        tails = np.exp(_log_tails(self._weights(chosen, self._values[chosen])))
        return np.where(self.is_zero[chosen], -1, tails)

    def bounds(self, enough: float) -> Floats:
        """Return a bound for each box. The second is tried only if the first is above `enough`."""
        bounds, valid = np.ones(len(self._values)), self._is_covariance.all(axis=1)
        excess = -np.log(self._values * np.maximum(2 - self._values, 1e-300)).sum(axis=2) / 2
        if len(boxes := np.flatnonzero(valid & (self._values.max(axis=(1, 2)) < 2 - 1e-6))):
            logs = _log_tails(self._weights((boxes,), 1 / (2 - self._values[boxes])))
            bounds[boxes] = np.exp(np.minimum((logs + excess[boxes]).max(axis=1), 0))
        if len(boxes := np.flatnonzero(valid & (bounds > enough))):
            bounds[boxes] = np.minimum(bounds[boxes], self._monotone_bounds(boxes))
        return bounds

    def _monotone_bounds(self, boxes: np.ndarray) -> Floats:
        """Return an upper bound on the tail probability in each box, from multiples of the ``V_j``
        with the least and the greatest determinant."""
        values, axes, rows = self._values[boxes], self._axes[boxes], np.arange(len(boxes))
        roots, inverses = (axes * values[..., None, :] ** power for power in (0.5, -0.5))
        sizes = np.log(values).sum(axis=2)
        low, high = sizes.argmin(axis=1), sizes.argmax(axis=1)
        shrink = _greatest_ratio(inverses.mT @ roots[rows, low, None])
        stretch = _greatest_ratio(inverses[rows, high, None].mT @ roots)
        below, above = (self._weights((boxes, j), values[rows, j]) for j in (low, high))
        weights = np.hstack([np.minimum(below, 0) / shrink, np.maximum(above, 0) * stretch])
        return np.exp(_log_tails(weights))

    def changes(self, sides: tuple[int, ...]) -> Floats:
        """Return how much the covariance changes along each side of each box."""
        whitened = (self._axes * self._values[..., None, :]) @ self._axes.mT
        grid = whitened.reshape(len(whitened), *sides, -1)
        steps = (np.linalg.norm(np.diff(grid, axis=1 + k), axis=-1) for k in range(len(sides)))
        return np.column_stack(
            [s.sum(axis=1 + k).reshape(len(grid), -1).max(axis=1) for k, s in enumerate(steps)]
        )


def _greatest_ratio(roots: Floats) -> Floats:
    return np.linalg.eigvalsh(roots @ roots.mT).max(axis=(1, 2))[:, None]


def _log_tails(weights: Floats) -> Floats:
    rows = weights.reshape(-1, weights.shape[-1])
    rows = np.where(np.abs(rows) > 1e-15 * np.abs(rows).max(axis=1, keepdims=True), rows, 0)
    scores = positive_score(rows, np.ones(rows.shape[1]))
    return special.log_ndtr(-scores).reshape(weights.shape[:-1])
