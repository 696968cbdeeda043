"""Newton's method for the peaks of log probabilities over the simplex of variances.

All the climbs take each step together, in one call of the law, which SciPy's optimizers cannot do.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from numeric.arrays import Floats

LogTail: TypeAlias = Callable[[NDArray[np.intp], Floats], Floats]
"""The log probability of the events with the given numbers, each at its own row of variances."""

TOLERANCE = 1e-6
"""Of a log probability. A climb allows this for every ten units of it, as the laws lose digits."""

_DIFFERENCE_STEP = 0.1
"""In log variances. It is wide, so that the error of the law does not swamp a second difference."""


def coordinates(variances: Floats, floors: Floats | float) -> Floats:
    """Return coordinates that are logarithmic above the floor, with zero as an ordinary point."""
    return 2 * np.arcsinh(np.sqrt(variances / floors))


def _variances(located: Floats, floors: Floats) -> Floats:
    return floors * np.sinh(located / 2) ** 2


def climb(
    log_tail: LogTail,
    events: NDArray[np.intp],
    starts: Floats,
    spans: NDArray[np.intp],
    best: Floats,
) -> Floats:
    """Raise each event's entry in `best` to the top of its peaks; return where the climbs ended.

    Each climb has its event, its row of `starts`, and in `spans` the log of the widest ratio of
    variances that matters. The largest variance is held at 1.
    """
    components, floors = starts.shape[1], np.exp(-1.0 * spans)[:, None]
    offsets, derivatives = _stencil(components - 1)
    points = last = starts + floors / 4
    ends, climbs = starts.copy(), np.arange(len(starts))
    last_height, radius = np.full(len(starts), -np.inf), np.full(len(starts), 2.0)
    for _ in range(60):
        if not len(climbs):
            break
        points = points / points.max(axis=1, keepdims=True)
        free = np.eye(components)[np.argsort(-points, axis=1, kind="stable")[:, 1:]]
        located = coordinates(points, floors)
        around = _variances(located[:, None] + offsets @ free, floors[:, None])
        heights = log_tail(np.repeat(events, len(offsets)), around.reshape(-1, components))
        heights = heights.reshape(len(points), -1)
        np.maximum.at(best, events, heights.max(axis=1))
        position = np.einsum("ijk,ik->ij", free, located)
        step, longest, gain = _newton_step(heights @ derivatives.T, position, radius)

        height = heights[:, 0]
        rose, near, fall = height >= last_height, longest < 0.5, last_height - height
        ahead = _variances(located + np.einsum("ij,ijk->ik", step, free), floors)
        behind = _variances((3 * coordinates(last, floors) + located) / 4, floors)
        last, last_height = np.where(rose[:, None], points, last), np.maximum(last_height, height)
        points, radius = np.where(rose[:, None], ahead, behind), np.where(rose, radius, radius / 2)

        allowed = TOLERANCE * np.maximum(1, -height / 10)
        arrived = rose & (gain < np.where(near, 30, 1) * allowed)
        np.maximum.at(best, events[arrived], (height + gain)[arrived])
        beaten = rose & near & (height + 3 * gain < best[events])
        # A step across a peak can land just as high, so a level path is not yet a flat one.
        flat = ~rose & (fall < allowed) & (gain < 100 * allowed)
        ends[climbs] = np.where((rose & near)[:, None], ahead, last)
        going = ~(arrived | beaten | flat)
        events, points, floors, climbs = events[going], points[going], floors[going], climbs[going]
        last, last_height, radius = last[going], last_height[going], radius[going]
    return ends


def _newton_step(slopes: Floats, position: Floats, radius: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each step, its longest part and its predicted gain, from the gradient and Hessian.

    Along an axis that curves upward, the step is the whole `radius`. A variance that should fall
    moves as a standard deviation. Near a face of the simplex the height is quadratic in that, so
    one step gets there, where its logarithm would take one for each factor of e.
    """
    size, own = position.shape[1], np.arange(position.shape[1])
    gradient, hessian = slopes[:, :size], slopes[:, size:].reshape(-1, size, size)
    hessian[:, own, own] -= np.minimum(gradient, 0) * np.tanh(position / 2) / 2
    curvatures, axes = np.linalg.eigh(hessian)
    along = np.einsum("ij,ijk->ik", gradient, axes)
    newton = np.where(curvatures < 0, np.abs(along) / np.maximum(-curvatures, 1e-300), np.inf)
    lengths = np.where(along < 0, -1, 1) * np.minimum(newton, radius[:, None])
    gain = (along * lengths + curvatures * lengths**2 / 2).sum(axis=1)
    step = np.einsum("ijk,ik->ij", axes, lengths)
    deviations = np.sinh(position / 2) + np.cosh(position / 2) * step / 2
    step = np.where((gradient < 0) & (step < 0), 2 * np.arcsinh(deviations) - position, step)
    return step, np.abs(lengths).max(axis=1), gain


@cache
def _stencil(dimension: int) -> tuple[Floats, Floats]:
    """Return offsets, and the weights on the heights there that give the gradient and Hessian."""
    unit = np.eye(dimension)
    pairs = [first + second for first, second in combinations(unit, 2)]
    offsets = _DIFFERENCE_STEP * np.vstack([np.zeros(dimension), unit, -unit, *pairs])
    products = (offsets[:, :, None] * offsets[:, None, :]).reshape(len(offsets), -1)
    quadratic = np.hstack([np.ones((len(offsets), 1)), offsets, products / 2])
    return offsets, np.linalg.pinv(quadratic)[1:]
