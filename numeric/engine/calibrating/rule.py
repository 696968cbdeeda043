"""The calibrated test's rule, and its p-value.

The data are rejected at the nominal level ``a`` when ``MS > max(S, S+ / 2)``, where
``S = sum c_j(a) MS_j`` and ``S+`` sums its positive terms. With ``a*`` the largest level that does
not reject, ``p`` is the greatest probability of ``MS > sum c_j(a*) MS_j`` over all the variances.

That p is valid for any multipliers that are continuous in ``a`` and owe nothing to the responses.
So they may come from an approximating distribution where the layout is large. Only the greatest
probability must come from the exact law. The regions need not grow with ``a``, so ``a*`` is sought
along the whole curve, and not by bisection.
"""

from functools import cache, partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import special

from numeric.arrays import Floats
from numeric.engine.calibrating.multipliers import MultiplierCurve, lagrange_weights, normal_score
from numeric.engine.calibrating.roots import increasing_roots
from numeric.engine.calibrating.spectral_law import ChiSquareLaw, Law
from numeric.engine.calibrating.worst_case import greatest
from numeric.memo import remembered

_SCAN = 8
"""The levels that are tried for ``a*`` between two nodes of the grid."""

_INTERPOLATION_ERROR = 1e-5
"""The relative error allowed in the p-values of many responses, which share their searches."""

_LOG_TINY = np.log(1e-12)
"""No further search is spent on bringing a p-value below this."""


def threshold(multipliers: Floats, squares: Floats) -> Floats:
    """Return the rule's right side. The last axis of each argument runs over the denominators."""
    terms = multipliers * squares
    return np.maximum(terms.sum(axis=-1), np.maximum(terms, 0).sum(axis=-1) / 2)


def _log_level(transformed: Floats) -> Floats:
    return special.log_ndtr(-normal_score(transformed))


class Rule:
    """`approximation` sets the multipliers, and `law` gives the probabilities that make p.

    No answer depends on the calls that came before, so threads may share a rule.
    """

    def __init__(
        self, law: Law, approximation: ChiSquareLaw, banerjee_weights: Floats | None = None
    ) -> None:
        self._law, self._approximation = law, approximation
        self._curve = MultiplierCurve(approximation, law.widest_ratios, banerjee_weights)

    def multipliers(self, level: float) -> Floats:
        """Return the multiplier of each denominator at a nominal level."""
        return self._curve.at_level(level)

    def excess(self, level: float) -> float:
        """Return the greatest probability of a nominal level's event, divided by that level."""
        return float(np.exp(self._log_worst_cases(self.multipliers(level)[None])[0]) / level)

    def critical(self, alpha: float) -> Floats | None:
        """Return multipliers whose event has the greatest probability `alpha`, or up to 0.1% less.

        Failing that, they are those of the highest safe level that was tried; or None, if none was.
        """
        safe: dict[float, Floats] = {}

        @cache
        def miss(log_level: float) -> float:
            multipliers = self.multipliers(np.exp(log_level))
            over = float(self._log_worst_cases(multipliers[None])[0] - np.log(alpha))
            if over < 1e-6:
                safe[log_level] = multipliers
            return 0.0 if -1e-3 < over < 1e-6 else over + 1e-4

        # The probability is nearly proportional to the level, so the first step most often hits.
        now = float(np.log(alpha))
        for stride in 2 ** np.arange(8):
            before, now = now, now - stride * miss(now)
            now = float(np.clip(now, np.log(1e-9 * alpha), (before - 1e-3) / 2))
            if miss(now) == 0:
                break
            if miss(now) * miss(before) < 0:
                from scipy.optimize import brentq

                brentq(miss, before, now, xtol=1e-5)
                break
        return safe[max(safe)] if safe else None

    def p(self, mean_squares: Floats) -> Floats:
        """Return the p-value of each row, which holds the numerator and then the denominators."""
        numerator, squares = mean_squares[:, 0], mean_squares[:, 1:]
        turning = self._turning_levels(numerator, squares)
        p = np.ones(len(turning))
        rejected = turning > self._curve.grid[0]
        if rejected.any():
            p[rejected] = np.exp(self._log_p(turning[rejected]))
        return np.where(squares.any(axis=1), np.minimum(p, 1), np.nan)

    def _turning_levels(self, numerator: Floats, squares: Floats) -> Floats:
        """Return each row's ``a*`` as a transformed level; the last, if every level rejects."""
        grid = self._curve.grid
        scan = np.linspace(grid[0], grid[-1], _SCAN * (len(grid) - 1) + 1)
        first = self._first_accepted(scan, numerator, squares)
        turning = scan[np.minimum(first, len(scan) - 1)]
        if not len(inside := np.flatnonzero((first > 0) & (first < len(scan)))):
            return turning
        shares = squares[inside] / numerator[inside, None]

        def gap(rows: NDArray[np.intp] | slice, transformed: Floats) -> Floats:
            return threshold(self._curve(transformed), shares[rows]) - 1

        low, high = scan[first[inside] - 1], scan[first[inside]]
        below, above = gap(slice(None), low), gap(slice(None), high)
        slope = (above - below) / (high - low)
        turning[inside] = increasing_roots(gap, low - below / slope, slope, 1e-13, (low, high))
        return turning

    def _first_accepted(self, scan: Floats, numerator: Floats, squares: Floats) -> NDArray[np.intp]:
        """Return the index of the first level that does not reject each row, or ``len(scan)``.

        The multipliers are solved for only as far along the curve as some row needs.
        """
        first, pending = np.full(len(numerator), len(scan)), np.arange(len(numerator))
        for start, end in pairwise([0, *(_SCAN * node for node in self._curve.breaks), len(scan)]):
            if not len(pending) or start >= len(scan):
                break
            multipliers = self._curve(scan[start:end])
            for rows in np.array_split(pending, len(pending) // 500 + 1):
                kept = numerator[rows, None] <= threshold(multipliers, squares[rows, None])
                first[rows] = np.where(kept.any(axis=1), start + kept.argmax(axis=1), len(scan))
            pending = np.flatnonzero(first == len(scan))
        return first

    def _log_p(self, turning: Floats) -> Floats:
        """Return the log p-value at each transformed ``a*``.

        The greatest probability may rise again far along the curve. Any level that rejects may
        stand for ``a*``, so the nodes of the grid whose nominal level is below p are tried too.
        """
        grid, logs = self._curve.grid, _log_level(turning)
        edges = np.append(grid[:-1:2], grid[-1])
        intervals = np.searchsorted(edges[1:-1], turning, side="right")
        for number in np.unique(intervals):
            own = intervals == number
            logs[own] += self._shared_log_excess(turning[own], *edges[number : number + 2])
        nominal = _log_level(grid)
        rivals = (grid < turning[:, None] - 1e-9) & (np.maximum(nominal, _LOG_TINY) < logs[:, None])
        for node in np.flatnonzero(rivals.any(axis=0)):
            rival = max(nominal[node] + self._log_excess_at_nodes(grid[node])[0], _LOG_TINY)
            logs[rivals[:, node]] = np.minimum(logs[rivals[:, node]], rival)
        return logs

    def _shared_log_excess(
        self, transformed: Floats, start: float, end: float, known: Floats | None = None
    ) -> Floats:
        """Return `_log_excess` at levels between `start` and `end`, by interpolation if many.

        The interval is halved until the fifth of five nodes confirms the other four. `known` holds
        the values at the first, third and fifth nodes, which a half has from the whole.
        """
        if len(transformed) <= 4 or end - start <= 1e-3:
            distinct, which = np.unique(transformed, return_inverse=True)
            return self._log_excess(distinct)[which]
        nodes = np.linspace(start, end, 5)
        if known is None:
            values = self._log_excess_at_nodes(*nodes)
        else:
            values = np.insert(known, [1, 2], self._log_excess_at_nodes(*nodes[1::2]))
        if abs(np.diff(values, 4)[0]) < 6 * _INTERPOLATION_ERROR:
            return lagrange_weights(4 * (transformed - start) / (end - start), 5) @ values
        found, lower = np.empty(len(transformed)), transformed < nodes[2]
        for own, half in ((lower, slice(0, 3)), (~lower, slice(2, 5))):
            if own.any():
                first, _, last = nodes[half]
                found[own] = self._shared_log_excess(transformed[own], first, last, values[half])
        return found

    @remembered
    def _log_excess_at_nodes(self, *nodes: float) -> Floats:
        return self._log_excess(np.array(nodes))

    def _log_excess(self, transformed: Floats) -> Floats:
        """Return the log of the greatest probability over the nominal one, at each level."""
        return self._log_worst_cases(self._curve(transformed)) - _log_level(transformed)

    def _log_worst_cases(self, multipliers: Floats) -> Floats:
        """Return the log of the greatest probability of the event, for each row of multipliers."""

        def log_tail(law: Law, events: NDArray[np.intp], variances: Floats) -> Floats:
            return special.log_ndtr(-law.score(multipliers[events], variances, rough=True))

        law, approximation = self._law, self._approximation
        components = law.expectations.shape[1]
        ranges = np.full(len(multipliers), law.log_range)
        if components > 2:  # Where terms cross, a small variance with a large multiplier counts.
            ranges += np.log(np.maximum(np.abs(multipliers).max(axis=1), 1))
        screened = law.exact and not approximation.exact and law.is_slow
        cheaper = partial(log_tail, approximation) if screened else None
        return greatest(partial(log_tail, law), components, ranges, cheaper)
