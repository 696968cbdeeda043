"""The greatest probability of an event over all values of the variances.

Only the variances' ratios matter, so they fill a simplex. The probability is smooth in their
logarithms and may have several peaks. It is taken at the vertices, along every edge and at points
spread through the inside; then Newton's method climbs from each point that is higher than its
neighbours (Torn and Viitanen's topographical search). The same points are used every time.

Where the exact law is slow, that search runs on the approximating distribution, and the exact law
is taken only where it could be highest. This *screened* search is six times faster on a small
trial. It aims to come within `_SCREENING_TOLERANCE` of the full one, but its bound on the
approximation's error is estimated, not proved. A *height* here is a log probability.
"""

from functools import cache, partial
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from numeric.arrays import Floats
from numeric.engine.calibrating.climbing import TOLERANCE, LogTail, climb, coordinates

_MOST_CLIMBS = 5
"""Only the highest peaks are climbed, as on a plateau every sample is one."""

_HOPELESS = 0.5
"""A peak whose sampled height is this far below the highest is not climbed."""

_SCREENING_TOLERANCE = 1e-4
"""A point is ruled out if it cannot beat the best by more than this share of p. Below p = 5e-5 the
share grows with the cube of log p, as the approximation's error does: it is 0.2% at 1e-12."""

_SAFETY = 4
"""Across the simplex, the approximation's error is taken to change by at most so many times the
widest change that has been seen."""


def greatest(
    log_tail: LogTail, components: int, ranges: Floats, approximation: LogTail | None = None
) -> Floats:
    """Return the greatest log probability of each event.

    An event's entry in `ranges` is the log of the ratio of variances beyond which its probability
    has all but stopped changing. An `approximation` must be far cheaper than `log_tail`.
    """
    spans = 2 * np.ceil(ranges / 2).astype(int)
    if components == 1:
        return log_tail(np.arange(len(spans)), np.ones((len(spans), 1)))
    if approximation is None:
        return _search(log_tail, components, spans)
    found = np.empty(len(spans))
    for event, span in enumerate(spans):
        exact, approximate = (partial(_of_one, own, event) for own in (log_tail, approximation))
        found[event] = _screened_search(exact, approximate, components, span)
    return found


def _of_one(log_tail: LogTail, event: int, _: object, variances: Floats) -> Floats:
    return log_tail(np.full(len(variances), event), variances)


def _search(log_tail: LogTail, components: int, spans: NDArray[np.intp]) -> Floats:
    """Return the greatest height of each event, from all its samples and a climb from each peak."""
    samples = [_samples(components, span) for span in spans]
    owners = np.repeat(np.arange(len(spans)), [len(points) for points, _ in samples])
    heights = log_tail(owners, np.vstack([points for points, _ in samples]))
    best, events, starts = np.empty(len(spans)), [], []
    for event, (points, neighbours) in enumerate(samples):
        best[event] = heights[owners == event].max()
        starts.append(_starts(points, heights[owners == event], neighbours))
        events += [event] * len(starts[-1])
    climb(log_tail, np.array(events, dtype=np.intp), np.vstack(starts), spans[events], best)
    return best


def _screened_search(exact: LogTail, approximate: LogTail, components: int, span: int) -> float:
    """Return the greatest `exact` height of one event, from few evaluations of it.

    The candidates are the samples and the tops of the `approximate` height. The exact one is taken
    at the vertices, the centre and the highest candidate, and then at each other candidate that
    `_error_bounds` cannot rule out.
    """

    def climbed(log_tail: LogTail, starts: Floats, best: Floats) -> Floats:
        events = np.arange(len(starts)) % len(best)
        return climb(log_tail, events, starts, np.full(len(starts), span), best)

    (samples, neighbours), event = _samples(components, span), np.zeros(1, dtype=np.intp)
    sampled = approximate(event, np.vstack([samples, np.ones(components)]))
    starts = _starts(samples, sampled[:-1], neighbours)
    summits = np.full(len(starts), -np.inf)
    points = np.vstack([samples, np.ones(components), climbed(approximate, starts, summits)])
    rough = np.append(sampled, summits)

    errors, is_vertex = np.full(len(points), np.nan), np.count_nonzero(points, axis=1) == 1
    chosen = np.append(np.flatnonzero(is_vertex[: len(samples)]), len(samples))
    if rough.max() > rough[chosen].max() + _SCREENING_TOLERANCE:
        chosen = np.append(chosen, rough.argmax())
    for count in 2 ** np.arange(len(points).bit_length() + 1):
        errors[chosen] = exact(event, points[chosen]) - rough[chosen]
        best = np.nanmax(rough + errors)
        allowed = _SCREENING_TOLERANCE * max(1, -best / 10) ** 3
        gains = np.where(np.isnan(errors), rough + _error_bounds(points, errors) - best, 0)
        if not len(chosen := np.argsort(-gains)[: min(count, np.sum(gains > allowed))]):
            break

    # Where the error is uneven, a peak of the exact height lies between the candidates.
    change, heights = np.nanmax(errors) - np.nanmin(errors), np.nan_to_num(rough + errors, nan=-1e9)
    peaks = np.append(_peaks(heights[: len(samples)], neighbours), heights.argmax())
    peaks = peaks[(heights[peaks] + change / _SAFETY > best + allowed) & ~is_vertex[peaks]]
    found = np.array([best])
    climbed(exact, points[np.unique(peaks)], found)
    return float(found[0])


def _error_bounds(points: Floats, errors: Floats) -> Floats:
    """Return a bound on the approximation's error at each point, from those that are not NaN.

    The error is taken to be Lipschitz in the Hellinger distance between the variances' shares,
    which sets a small variance well apart from zero.
    """
    known = ~np.isnan(errors)
    roots = np.sqrt(points / points.sum(axis=1, keepdims=True))
    distances = np.sqrt(np.maximum(1 - roots @ roots[known].T, 0))
    return np.min(errors[known] + _SAFETY * np.ptp(errors[known]) * distances, axis=1)


def _peaks(
    heights: Floats, neighbours: NDArray[np.intp], spared: NDArray[np.bool_] | bool = False
) -> NDArray[np.intp]:
    """Return the samples that are as high as their neighbours, the highest first."""
    is_peak = heights >= heights[neighbours].max(axis=1) - TOLERANCE / 100
    is_peak &= (heights > heights.max() - _HOPELESS) & np.logical_not(spared)
    return np.flatnonzero(is_peak)[np.argsort(-heights[is_peak], kind="stable")[:_MOST_CLIMBS]]


def _starts(points: Floats, heights: Floats, neighbours: NDArray[np.intp]) -> Floats:
    """Return the rows of variances to climb from.

    With two variances the samples lie in order, a factor of ``e^2`` apart. No climb is then needed
    where the height is flat, or falls from a vertex in proportion to the other variance. The other
    climbs start at the top of the parabola through a peak and its neighbours.
    """
    if points.shape[1] > 2:
        return points[_peaks(heights, neighbours)]
    settled = heights - heights[neighbours].min(axis=1) < TOLERANCE
    for vertex, near, far in ((0, 1, 2), (-1, -2, -3)):
        first, second = heights[vertex] - heights[[near, far]]
        settled[vertex] |= 6.5 * first < second < 8.5 * first
    tops = points[peaks := _peaks(heights, neighbours, settled)]
    for top, peak in zip(tops, peaks, strict=True):
        if 1 < peak < len(points) - 2:
            before, own, after = heights[peak - 1 : peak + 2]
            top[0] *= np.exp(np.clip((after - before) / (2 * own - before - after + 1e-300), -1, 1))
    return tops


@cache
def _samples(components: int, span: int) -> tuple[Floats, NDArray[np.intp]]:
    """Return rows of variances whose largest is 1, and the nearest neighbours of each row."""
    if components == 2:
        ratios = np.concatenate([[0], np.exp(np.arange(-span + 1.0, span, 2)), [1e300]])
        order = np.arange(len(ratios))
        points = np.column_stack([np.minimum(ratios, 1), 1 / np.maximum(ratios, 1)])
        points[-1, 1] = 0
        return points, np.clip(order[:, None] + [-1, 1], 0, order[-1])
    vertices = np.eye(components)
    edges = [
        first * np.exp(min(log, 0)) + second * np.exp(min(-log, 0))
        for first, second in combinations(vertices, 2)
        for log in (-0.6 * span, -2, 0, 2, 0.6 * span)
    ]
    # Multiples of the powers of the generalized golden ratio fill a cube evenly.
    golden = max(np.roots([1, *[0] * (components - 1), -1, -1]).real)
    cube = np.outer(np.arange(14 * components), golden ** -np.arange(1.0, components + 1)) % 1
    points = np.vstack([vertices, edges, np.exp(-span * cube**2)])
    points /= points.max(axis=1, keepdims=True)
    located = coordinates(points, np.exp(-0.6 * span))
    squares = np.square(located).sum(axis=1)
    distances = squares[:, None] + squares - 2 * located @ located.T
    return points, np.argsort(distances.round(6), kind="stable")[:, 1 : components + 2]
