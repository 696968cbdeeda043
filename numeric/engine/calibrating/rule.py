"""The calibrated test's rule: its multipliers at each nominal level, and the p-value.

The data are rejected at the nominal level ``a`` when ``MS > max(S, S+ / 2)``, where
``S = sum c_j(a) MS_j`` and ``S+`` sums its positive terms. With ``a*`` the largest level that does
not reject, ``p`` is the greatest chance of ``MS > sum c_j(a*) MS_j`` over all the variances.

That p is valid for any multipliers that are continuous in ``a`` and owe nothing to the responses.
So they are found at a few levels and interpolated, from a cheap law where the layout is large.
Only the greatest chance must come from the exact law. The regions need not grow with ``a``, so
``a*`` is sought along the whole curve, and not by bisection.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from numeric.arrays import Floats
from numeric.distributions.positive_sum import positive_score
from numeric.engine.calibrating.spectral_law import ChiSquareLaw, Spectrum
from numeric.engine.calibrating.worst_case import greatest

_BEND = 5.0
_STEP = 0.5
_LATTICE = _BEND * np.arcsinh(37.2 / _BEND) - _STEP * np.arange(34.0, -1, -1)
"""Levels from 0.9998 to 3e-303, as places: normal scores, drawn together in the far tail."""

_STENCIL = 6
_SCAN = 8
"""Places looked at between two of the lattice's."""

_BATCH_TOLERANCE = 1e-5

_WIDEST = 80.0
"""The search for a multiplier ends here if no size of it gives the chance. Any is valid."""

_TINY = np.log(1e-12)
"""No search is spent on bringing a log chance below this."""


class Law(Protocol):
    """The joint law of a numerator and its denominators, with each variance in a handy unit."""

    exact: bool
    df: Floats
    """Of the numerator, then of each denominator."""
    expectations: Floats
    """Those mean squares x components."""
    corners: NDArray[np.intp]
    """The component that each denominator stands for."""
    log_range: float
    """The log of the ratio of variances beyond which a chain of terms has stopped changing."""
    widest_ratios: Floats
    """Past this F ratio against each denominator, the numerator would drown in its rounding."""

    def score(self, multipliers: Floats, variances: Floats) -> Floats:
        """The normal score of ``P(MS > sum c_j MS_j)``, for each row of both."""


def _score(places: Floats) -> Floats:
    return _BEND * np.sinh(places / _BEND)


def threshold(multipliers: Floats, squares: Floats) -> Floats:
    """The rule's right side. The last axis of each runs over the denominators."""
    terms = multipliers * squares
    return np.maximum(terms.sum(axis=-1), np.maximum(terms, 0).sum(axis=-1) / 2)


class Rule:
    """`guide` sets the multipliers, and `law` gives the chances that make p.

    With a `cover`, each multiplier is instead its weight there times its own F quantile.
    """

    def __init__(self, law: Law, guide: ChiSquareLaw, cover: Floats | None = None) -> None:
        self._law, self._guide, self._cover = law, guide, cover
        self._chances: dict[float, float] = {}
        self._table = np.empty((0, 2 * len(guide.corners)))
        ratios = self._ratios(_score(_LATTICE))
        within = (ratios <= law.widest_ratios).all(axis=1)
        self._lattice, self._lattice_ratios = _LATTICE[within], ratios[within]

    def multipliers(self, level: float) -> Floats:
        """Without a cover, those that give the event the chance `level` at every corner."""
        scores = np.array([-special.ndtri(level)])
        ratios = self._ratios(scores)
        return (np.sinh(self._solve(scores, ratios)) * self._scales(ratios))[0]

    def excess(self, level: float) -> float:
        """How many times the nominal level the greatest chance of its event is."""
        return float(np.exp(self._greatest(self.multipliers(level)[None])[0]) / level)

    def critical(self, alpha: float) -> Floats | None:
        """The multipliers of a level whose greatest chance is `alpha`, or just below it, if any."""
        log, slope, before, safe = np.log(alpha), 1.0, None, None
        for _ in range(30):
            multipliers = self.multipliers(np.exp(log))
            excess = self._greatest(multipliers[None])[0] - np.log(alpha)
            if -1e-3 < excess < 1e-6:
                return multipliers
            if excess < 0 and (safe is None or log > safe[0]):
                safe = log, multipliers
            if before and log != before[0]:
                slope = np.clip((excess - before[1]) / (log - before[0]), 0.1, 10)
            before = log, excess
            log = np.clip(log - (excess + 1e-4) / slope, np.log(1e-9 * alpha), (log - 1e-3) / 2)
        return safe[1] if safe else None

    def p(self, mean_squares: Floats) -> Floats:
        """For each row, which holds the numerator and then the denominators."""
        numerator, squares = mean_squares[:, 0], mean_squares[:, 1:]
        places = self._turning_places(numerator, squares)
        p = np.ones(len(places))
        rejected = places > self._lattice[0]
        if rejected.any():
            p[rejected] = np.exp(self._least_log_chances(places[rejected]))
        return np.where(squares.any(axis=1), np.minimum(p, 1), np.nan)

    def _ratios(self, scores: Floats) -> Floats:
        """The F quantile of the numerator against each denominator alone."""
        top, bottom = self._guide.df[0] / 2, self._guide.df[1:] / 2
        share = special.betaincinv(bottom, top, special.ndtr(-scores)[:, None])
        return bottom / top * (1 / np.maximum(share, 1e-300) - 1)

    def _scales(self, ratios: Floats) -> Floats:
        """The size of a change in each multiplier that matters. In these units they are smooth."""
        expected, corners = self._guide.expectations, self._guide.corners
        own = expected[np.arange(1, len(expected)), corners]
        return 1 / np.cumsum(1 / ratios, axis=1) / own

    def _solve(self, scores: Floats, ratios: Floats) -> Floats:
        """``asinh(c / scale)`` at each score: one root for each corner, the coarsest first."""
        guide, scales = self._guide, self._scales(ratios)
        if self._cover is not None:
            return np.arcsinh(self._cover * ratios / scales)
        # Each starts at its weight in the synthesized denominator, times its own F quantile.
        top, below = np.split(guide.expectations[:, guide.corners], [1])
        starts = np.arcsinh(np.linalg.solve(np.triu(below).T, top[0]) * ratios / scales)
        rises = (self._ratios(scores + 1e-3) - ratios) / 1e-3
        slopes, solved = scales * below.diagonal() * np.cosh(starts) / rises, np.zeros_like(scales)
        tolerance = 1e-7 if guide.exact else 3e-5
        for line, corner in enumerate(guide.corners):
            spectrum = guide.at(np.eye(guide.expectations.shape[1])[[corner]])

            def miss(
                rows: NDArray[np.intp], trial: Floats, line: int = line, at: Spectrum = spectrum
            ) -> Floats:
                solved[rows, line] = trial
                return positive_score(*at(np.sinh(solved[rows]) * scales[rows])) - scores[rows]

            solved[:, line] = _roots(miss, starts[:, line], slopes[:, line], tolerance)
        return solved

    def _curve(self, places: Floats) -> Floats:
        """The multipliers at any places."""
        steps = (places - self._lattice[0]) / _STEP
        first = np.floor(steps).astype(int) - _STENCIL // 2 + 1
        first = np.minimum(np.maximum(first, 0), len(self._lattice) - _STENCIL)
        if (count := first.max(initial=0) + _STENCIL) > len(self._table):
            self._tabulate(count)
        nodes = self._table[first[:, None] + np.arange(_STENCIL)]
        found = np.einsum("ij,ijk->ik", _lagrange(steps - first, _STENCIL), nodes)
        lines = len(self._guide.corners)
        return np.sinh(found[:, :lines]) * np.exp(found[:, lines:])

    def _tabulate(self, count: int) -> None:
        """Solve at so many of the lattice's places. No row depends on which others are solved."""
        new = slice(len(self._table), count)
        scores, ratios = _score(self._lattice[new]), self._lattice_ratios[new]
        rows = np.hstack([self._solve(scores, ratios), np.log(self._scales(ratios))])
        self._table = np.vstack([self._table, rows])

    def _first_kept(self, scan: Floats, numerator: Floats, squares: Floats) -> NDArray[np.intp]:
        """The first place that does not reject each row. The curve is followed only that far."""
        first, pending = np.full(len(numerator), len(scan)), np.arange(len(numerator))
        rough = self._scales(self._lattice_ratios)[:, 0] * squares[:, :1] < numerator[:, None]
        start, end = 0, _SCAN * int(rough.sum(axis=1).max(initial=0) + 1)
        while len(pending) and start < len(scan):
            curve = self._curve(scan[start:end])
            for rows in np.array_split(pending, len(pending) // 500 + 1):
                kept = numerator[rows, None] <= threshold(curve, squares[rows, None])
                first[rows] = np.where(kept.any(axis=1), start + kept.argmax(axis=1), len(scan))
            pending, start, end = np.flatnonzero(first == len(scan)), end, end + 4 * _SCAN
        return first

    def _turning_places(self, numerator: Floats, squares: Floats) -> Floats:
        """The place of ``a*``, or the curve's last if every level rejects."""
        lattice = self._lattice
        scan = np.linspace(lattice[0], lattice[-1], _SCAN * (len(lattice) - 1) + 1)
        first = self._first_kept(scan, numerator, squares)
        places = scan[np.minimum(first, len(scan) - 1)]
        inside = np.flatnonzero((first > 0) & (first < len(scan)))
        if not len(inside):
            return places
        top, squares = numerator[inside], squares[inside]
        ends = np.array([scan[first[inside] - 1], scan[first[inside]]])
        gaps = np.array([threshold(self._curve(end), squares) - top for end in ends])
        for _ in range(6):
            places[inside] = ends[0] + (ends[1] - ends[0]) * gaps[0] / (gaps[0] - gaps[1])
            gap = threshold(self._curve(places[inside]), squares) - top
            if np.all(abs(gap) <= 1e-11 * top):
                break
            side = (gap >= 0).astype(int), np.arange(len(inside))
            ends[side], gaps[side] = places[inside], gap
        return places

    def _greatest(self, multipliers: Floats) -> Floats:
        def log_chance(law: Law, events: NDArray[np.intp], variances: Floats) -> Floats:
            return special.log_ndtr(-law.score(multipliers[events], variances))

        law = self._law
        components = law.expectations.shape[1]
        ranges = np.full(len(multipliers), law.log_range)
        if components > 2:  # Where terms cross, a small variance with a large multiplier counts.
            ranges += np.log(np.maximum(np.abs(multipliers).max(axis=1), 1))
        rough = partial(log_chance, self._guide) if law.exact and not self._guide.exact else None
        return greatest(partial(log_chance, law), components, ranges, rough)

    def _excesses(self, places: Floats) -> Floats:
        """The log of the greatest chance over the nominal level. Each is worked out once."""
        if new := [place for place in np.unique(places).tolist() if place not in self._chances]:
            found = self._greatest(self._curve(np.array(new)))
            nominal = special.log_ndtr(-_score(np.array(new)))
            self._chances.update(zip(new, found - nominal, strict=True))
        return np.array([self._chances[place] for place in places.tolist()])

    def _least_log_chances(self, places: Floats) -> Floats:
        """The chance may rise again far along the curve. Any level that rejects may stand for the
        place, so those of the lattice whose nominal chance is lower are tried too."""
        logs, nodes = self._log_chances(places), self._lattice.round(12)
        nominal = special.log_ndtr(-_score(nodes))
        rivals = (nodes < places[:, None] - 1e-9) & (np.maximum(nominal, _TINY) < logs[:, None])
        tried = rivals.any(axis=0)
        chances = np.where(rivals[:, tried], self._excesses(nodes[tried]) + nominal[tried], 0)
        return np.minimum(logs, np.maximum(chances.min(axis=1, initial=0), _TINY))

    def _log_chances(self, places: Floats) -> Floats:
        """A few are worked out one by one. Many are interpolated, in stretches of the curve that
        are halved until the fifth of five nodes confirms the other four."""
        excesses, pending = np.empty(len(places)), np.arange(len(places))
        origin, end, width = self._lattice[0], self._lattice[-1], 2 * _STEP
        while len(pending):
            steps = (places[pending] - origin) / width
            stretch = np.minimum(np.floor(steps), np.ceil((end - origin) / width - 1e-9) - 1)
            distinct, which, counts = np.unique(stretch, return_inverse=True, return_counts=True)
            crowded = (counts > 4) & (width > 1e-3) & (origin + width * (distinct + 1) < end + 1e-9)
            nodes = origin + width * (distinct[crowded, None] + np.arange(5) / 4)
            alone = pending[~crowded[which] & ((counts <= 4)[which] | (width <= 1e-3))]
            found = self._excesses(np.concatenate([places[alone], nodes.round(12).ravel()]))
            excesses[alone], values = found[: len(alone)], np.zeros((len(distinct), 5))
            values[crowded] = found[len(alone) :].reshape(-1, 5)
            smooth = crowded & (np.abs(np.diff(values, 4)[:, 0]) < 6 * _BATCH_TOLERANCE)
            fitted = (_lagrange(4 * (steps - stretch), 5) * values[which]).sum(axis=1)
            excesses[pending[smooth[which]]] = fitted[smooth[which]]
            pending, width = np.setdiff1d(pending[~smooth[which]], alone), width / 2
        return excesses + special.log_ndtr(-_score(places))


def _lagrange(positions: Floats, count: int) -> Floats:
    """The weights that interpolate values at 0, 1, ..., ``count - 1``."""
    others, gaps = _other_nodes(count)
    return ((positions[:, None, None] - others) / gaps).prod(axis=2)


@cache
def _other_nodes(count: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    nodes = np.arange(count)
    others = (nodes[:, None] + nodes[1:]) % count
    return others, nodes[:, None] - others


def _roots(
    miss: Callable[[NDArray[np.intp], Floats], Floats],
    start: Floats,
    slope: Floats,
    tolerance: float,
) -> Floats:
    """The zeros of increasing functions, by secants that are kept within a bracket.

    The first step goes by a guess at the `slope`. A secant's error is about the product of the
    two misses that it is drawn through.
    """
    roots, rows = start.copy(), np.arange(len(start))
    low, high = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
    now, before, missed, stride = start, start, np.zeros(len(rows)), np.full(len(rows), 0.5)
    for attempt in range(200):
        value = miss(rows, now)
        low, high = np.where(value < 0, now, low), np.where(value < 0, high, now)
        with np.errstate(all="ignore"):
            secant = now - value * (now - before) / (value - missed)
            if attempt == 0:
                secant = now - np.clip(value / slope, -0.3, 0.3)
            bracketed = np.isfinite(high - low)
            safe = np.where(bracketed, (low + high) / 2, now - np.sign(value) * stride)
            trusted = (low <= secant) & (secant <= high) & (np.abs(secant - now) <= stride)
        trusted &= (attempt < 3) | (np.abs(value) < np.abs(missed) / 2) | ~bracketed
        roots[rows] = following = np.clip(np.where(trusted, secant, safe), -_WIDEST, _WIDEST)
        error = np.abs(value) * np.maximum(np.abs(missed), np.abs(value)) if attempt else abs(value)
        close = trusted & (error < tolerance)
        going = ~(close | (high - low < 1e-11) | (abs(following) == _WIDEST))
        if not going.any():
            break
        stride = np.where(trusted, stride, np.minimum(2 * stride, 8))[going]
        rows, low, high = rows[going], low[going], high[going]
        now, before, missed = following[going], now[going], value[going]
    return roots
