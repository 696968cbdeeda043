"""The greatest chance of an event over all values of the variances.

Only the variances' ratios matter, so they fill a simplex. The chance is smooth in their
logarithms and may have several peaks. It is taken at the corners, along every edge and at points
spread through the inside; then Newton's method climbs from each point that is higher than its
neighbours (Torn and Viitanen's topographical search). The same points are used every time.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import combinations
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from numeric.arrays import Floats

LogChance: TypeAlias = Callable[[NDArray[np.intp], Floats], Floats]
"""The log chance of the events with the given numbers, each at its own row of variances."""

_TOLERANCE = 1e-6
"""Of a log chance. A climb allows this for every ten units of it, as the laws lose digits too."""
_STENCIL = 0.1
_MOST_CLIMBS = 5
_HOPELESS = 0.5
"""A peak whose sampled log chance is this far below the highest is not climbed."""
_ALIKE = 3e-4
"""A rough law's search stands if that law's error changes by no more than this over the simplex."""
_MISLEADING = 0.1
"""With more change than this, a rough law is set aside."""
_DOUBT = 4
"""Anywhere, its error is taken to lie within so many times the change of its greatest."""


def greatest(
    log_chance: LogChance, components: int, ranges: Floats, rough: LogChance | None = None
) -> Floats:
    """The greatest log chance of each event. Its entry in `ranges` is the log of the widest ratio
    of variances beyond which the chance has all but stopped changing.

    A `rough` chance is far cheaper. It is set beside the true one at the corners, the middles of
    the edges, the centre and its own highest sample. If its error is all but the same at these,
    the search is made on it, and the greatest of those errors is added. Otherwise it only rules out
    the places that are far too low.
    """
    if rough is None or components <= 2:
        return _search(log_chance, components, ranges)
    corners, found = np.eye(components), np.empty(len(ranges))
    checks = np.vstack([corners, *map(sum, combinations(corners, 2)), np.ones(components)])
    for event, reach in enumerate(_reaches(ranges)):
        true, near = (partial(_of_one, chance, event) for chance in (log_chance, rough))
        samples = _samples(components, reach)[0]
        sampled = near(None, samples)
        points = np.vstack([checks, samples[sampled.argmax()]])
        heights = true(None, points)
        errors = heights - near(None, points)
        if (change := np.ptp(errors)) <= _ALIKE:
            found[event] = _search(near, components, ranges[[event]])[0] + errors.max()
        elif change <= _MISLEADING:
            found[event] = _screened(true, near, components, reach, sampled, heights.max(), errors)
        else:
            found[event] = _search(true, components, ranges[[event]])[0]
    return found


def _screened(
    true: LogChance,
    near: LogChance,
    components: int,
    reach: int,
    sampled: Floats,
    known: float,
    errors: Floats,
) -> float:
    """The true chance is taken at each sample that might beat the `known` one, to judge by the
    `near` chance `sampled` there. It is climbed from its own peaks among those, and from the tops
    of the near chance that might."""
    (points, neighbours), floor = _samples(components, reach), np.exp(-float(reach))
    least = known - errors.max() - _DOUBT * np.ptp(errors)
    peaks = _peaks(sampled, neighbours)
    summits, floors = sampled[peaks], np.full((len(peaks), 1), floor)
    tops = _climb(near, np.arange(len(peaks)), points[peaks] + floor / 4, floors, summits)
    tops = (tops / tops.max(axis=1, keepdims=True))[summits >= least]
    tops = tops[np.unique(np.rint(2 * _place(tops, floor)), axis=0, return_index=True)[1]]

    doubtful = np.flatnonzero(sampled >= least)
    heights = sampled + errors.min()
    heights[doubtful] = true(np.zeros_like(doubtful), points[doubtful])
    own = np.setdiff1d(np.intersect1d(_peaks(heights, neighbours), doubtful), peaks)
    starts, best = np.vstack([tops, points[own] + floor / 4]), np.array([max(known, heights.max())])
    floors = np.full((len(starts), 1), floor)
    _climb(true, np.zeros(len(starts), dtype=np.intp), starts, floors, best)
    return float(best[0])


def _of_one(log_chance: LogChance, event: int, _: object, variances: Floats) -> Floats:
    return log_chance(np.full(len(variances), event), variances)


def _reaches(ranges: Floats) -> NDArray[np.intp]:
    return 2 * np.ceil(ranges / 2).astype(int)


def _search(log_chance: LogChance, components: int, ranges: Floats) -> Floats:
    events = np.arange(len(ranges))
    if components == 1:
        return log_chance(events, np.ones((len(events), 1)))
    reaches = _reaches(ranges)
    samples = [_samples(components, reach) for reach in reaches]
    owners = np.repeat(events, [len(points) for points, _ in samples])
    heights = log_chance(owners, np.vstack([points for points, _ in samples]))
    best, climbers, starts = np.empty(len(events)), [], []
    for event, (points, neighbours) in enumerate(samples):
        own = heights[owners == event]
        best[event] = own.max()
        peaks = _peaks(own, neighbours, _settled(own, neighbours) if components == 2 else False)
        climbers += [event] * len(peaks)
        starts.append(_vertices(points, own, peaks) if components == 2 else points[peaks])
    if not climbers:
        return best
    floors = np.exp(-reaches[climbers, None].astype(float))
    _climb(log_chance, np.array(climbers), np.vstack(starts) + floors / 4, floors, best)
    return best


def _peaks(
    heights: Floats, neighbours: NDArray[np.intp], spared: NDArray[np.bool_] | bool = False
) -> NDArray[np.intp]:
    """The samples to climb from, the highest first."""
    is_peak = heights >= heights[neighbours].max(axis=1) - _TOLERANCE / 100
    is_peak &= (heights > heights.max() - _HOPELESS) & np.logical_not(spared)
    return np.flatnonzero(is_peak)[np.argsort(-heights[is_peak], kind="stable")[:_MOST_CLIMBS]]


def _vertices(points: Floats, heights: Floats, peaks: NDArray[np.intp]) -> Floats:
    """On an edge, the top of the parabola through each peak and its neighbours."""
    tops = points[peaks]
    for top, peak in zip(tops, peaks, strict=True):
        if 1 < peak < len(points) - 2:
            before, own, after = heights[peak - 1 : peak + 2]
            top[0] *= np.exp(np.clip((after - before) / (2 * own - before - after + 1e-300), -1, 1))
    return tops


def _settled(heights: Floats, neighbours: NDArray[np.intp]) -> NDArray[np.bool_]:
    """The points of an edge that no climb would better: where it is flat, and a corner from which
    the height falls in proportion to the other variance, which grows by ``e^2`` a point."""
    settled = heights - heights[neighbours].min(axis=1) < _TOLERANCE
    for corner, near, far in ((0, 1, 2), (-1, -2, -3)):
        first, second = heights[corner] - heights[[near, far]]
        settled[corner] |= 6.5 * first < second < 8.5 * first
    return np.asarray(settled)


def _place(variances: Floats, floors: Floats | float) -> Floats:
    """Coordinates that are logarithmic above the floor, and in which zero is an ordinary point."""
    return 2 * np.arcsinh(np.sqrt(variances / floors))


def _variances(places: Floats, floors: Floats) -> Floats:
    return floors * np.sinh(places / 2) ** 2


@cache
def _samples(components: int, reach: int) -> tuple[Floats, NDArray[np.intp]]:
    """Rows of variances whose largest is 1, and the nearest neighbours of each."""
    logs = np.arange(-reach + 1.0, reach, 2)
    if components == 2:
        ratios = np.concatenate([[0], np.exp(logs), [1e300]])
        order = np.arange(len(ratios))
        points = np.column_stack([np.minimum(ratios, 1), 1 / np.maximum(ratios, 1)])
        points[-1, 1] = 0
        return points, np.clip(order[:, None] + [-1, 1], 0, order[-1])
    corners, logs = np.eye(components), np.array([-0.6 * reach, -2, 0, 2, 0.6 * reach])
    edges = [
        first * np.exp(min(log, 0)) + second * np.exp(min(-log, 0))
        for first, second in combinations(corners, 2)
        for log in logs
    ]
    # Multiples of the powers of the generalized golden ratio fill a cube evenly.
    golden = max(np.roots([1, *[0] * (components - 1), -1, -1]).real)
    cube = np.outer(np.arange(14 * components), golden ** -np.arange(1.0, components + 1)) % 1
    points = np.vstack([corners, edges, np.exp(-reach * cube**2)])
    points /= points.max(axis=1, keepdims=True)
    places = _place(points, np.exp(-0.6 * reach))
    squares = np.square(places).sum(axis=1)
    distances = squares[:, None] + squares - 2 * places @ places.T
    return points, np.argsort(distances.round(6), kind="stable")[:, 1 : components + 2]


def _climb(
    log_chance: LogChance, events: NDArray[np.intp], points: Floats, floors: Floats, best: Floats
) -> Floats:
    """Raise `best` to the top of each start's peak, holding the largest variance at 1, and give
    the point at which each climb ended."""
    components, ends, climbs = points.shape[1], points.copy(), np.arange(len(points))
    offsets, derivatives = _stencil(components - 1)
    last, last_height = points, np.full(len(points), -np.inf)
    radius = np.full(len(points), 2.0)
    for _ in range(60):
        points = points / points.max(axis=1, keepdims=True)
        free = np.argsort(-points, axis=1, kind="stable")[:, 1:]
        moves = np.eye(components)[free]
        places = _place(points, floors)
        around = _variances(places[:, None] + offsets @ moves, floors[:, None])
        heights = log_chance(np.repeat(events, len(offsets)), around.reshape(-1, components))
        heights = heights.reshape(len(points), -1)
        np.maximum.at(best, events, heights.max(axis=1))

        slopes = heights @ derivatives.T
        gradient = slopes[:, : components - 1]
        hessian = slopes[:, components - 1 :].reshape(len(points), components - 1, -1)
        curvatures, axes = np.linalg.eigh(hessian)
        along = np.einsum("ij,ijk->ik", gradient, axes)
        newton = np.abs(along) / np.maximum(-curvatures, 1e-300)
        step = np.where(along < 0, -1, 1) * np.where(curvatures < 0, newton, np.inf)
        step = np.clip(step, -radius[:, None], radius[:, None])
        gain = (along * step + curvatures * step**2 / 2).sum(axis=1)

        rose = heights[:, 0] >= last_height
        ahead = _variances(places + np.einsum("ijk,ik,ijl->il", axes, step, moves), floors)
        behind = _variances((3 * _place(last, floors) + places) / 4, floors)
        fall = last_height - heights[:, 0]
        last = np.where(rose[:, None], points, last)
        last_height = np.maximum(last_height, heights[:, 0])
        points, radius = np.where(rose[:, None], ahead, behind), np.where(rose, radius, radius / 2)
        near = np.abs(step).max(axis=1) < 0.5
        allowed = _TOLERANCE * np.maximum(1, -heights[:, 0] / 10)
        arrived = rose & (gain < np.where(near, 30, 1) * allowed)
        np.maximum.at(best, events[arrived], (heights[:, 0] + gain)[arrived])
        beaten = rose & near & (heights[:, 0] + 3 * gain < best[events])
        # A step across a peak can land just as high, so a level path is not yet a flat one.
        flat = ~rose & (fall < allowed) & (gain < 100 * allowed)
        going = ~(arrived | beaten | flat)
        ends[climbs] = np.where((rose & near)[:, None], ahead, last)
        if not going.any():
            break
        events, points, floors, climbs = events[going], points[going], floors[going], climbs[going]
        last, last_height, radius = last[going], last_height[going], radius[going]
    return ends


@cache
def _stencil(dimension: int) -> tuple[Floats, Floats]:
    """Offsets, and the weights on the heights there that give the gradient and the Hessian."""
    unit = np.eye(dimension)
    pairs = [first + second for first, second in combinations(unit, 2)]
    offsets = _STENCIL * np.vstack([np.zeros(dimension), unit, -unit, *pairs])
    products = (offsets[:, :, None] * offsets[:, None, :]).reshape(len(offsets), -1)
    return offsets, np.linalg.pinv(np.hstack([np.ones((len(offsets), 1)), offsets, products / 2]))[
        1:
    ]
