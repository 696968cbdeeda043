"""The probability that a signed sum of chi-squares is positive, for many sums at once.

It is the integral of ``M(s) / (2 pi i s)`` that `chi_square_sum` takes, with ``x = 0``. A search
over variances asks for thousands of these, so here the path is not found step by step: it is a
hyperbola through the saddlepoint, bent to the side where the integrand dies away. In the
hyperbola's own parameter the trapezoid rule converges geometrically, and leaving out every other
node shows whether it has.

A probability ``P`` is given as its normal score ``z``, with ``P = 1 - Phi(z)``, which keeps the
digits of both tails.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from derive.errors import LimitError
from numeric.arrays import Floats

LogMGF: TypeAlias = Callable[[NDArray[np.intp], NDArray[Any]], NDArray[Any]]
"""``log M(s)`` of the sums with the given numbers, each at its own row of complex ``s``."""

CERTAIN = 1e3
"""The score of a probability of 0, and less that of a probability of 1."""


class _Path(NamedTuple):
    """The trapezoid rule on half the nodes may differ by `halved`; the error of the whole is about
    its square. The path ends where the integrand is `negligible`."""

    bend: float
    step: float
    halved: float = 5e-5
    negligible: float = 1e-10


_PATHS = [*map(_Path, (0.6, 0.6, -0.3, 0.1, 0.0), (0.15, 0.08, 0.06, 0.02, 0.002))]
"""They are tried in turn. The first serves one df in its farthest tail."""
_ROUGH = _Path(0.6, 0.25, 1e-3, 1e-7)
"""It takes half the time. Of 150,000 random sums, the worst was off by 2e-5 of its probability."""
_STRETCH, _FARTHEST = 2.2, 80.0
"""A bell ends within the first of these lengths of path. A power takes two or three."""
_ENDLESS = 1e9
"""A search this many times past its guess is given up; or sooner, if the tail is negligible."""
_ENTRIES = 2**16
_INACCURATE = "A tail probability could not be found to full accuracy."


def positive_score(weights: Floats, df: Floats, rough: bool = False) -> Floats:
    """Return the upper normal quantile of ``P(sum w chi2(df) > 0)`` for each row of weights.

    If it may be `rough`, five figures will do.

    >>> score = positive_score(np.array([[1 / 2, -3 / 4]]), np.array([2, 4]))  # P(F(2, 4) > 3)
    >>> round(float(special.ndtr(-score[0])), 7)
    0.16
    """
    sums, scores = Sums(weights, df), np.full(len(weights), CERTAIN)
    if len(sums.rows):
        rates, orders, saddle = sums.rates, sums.orders, sums.saddle

        def log_mgf(rows: NDArray[np.intp], s: NDArray[Any]) -> NDArray[Any]:
            return chi_square_log_mgf(rates[rows], orders[rows], s)

        peak = -np.vecdot(orders, np.log1p(-saddle[:, None] * rates)) - np.log(saddle)
        scores[sums.rows] = tail_score(log_mgf, saddle, peak, sums.half_width, sums.side, rough)
    return sums.signs * scores


class Sums:
    """Sums of chi-squares, each times the one of its `signs` that makes its mean negative.

    The rest is of the `rows` that can then be positive. ``M(s)`` is the product of
    ``(1 - rate s) ^ -order``, with ``s`` in `units` that put the first singularity at 1.
    """

    def __init__(self, weights: Floats, df: Floats) -> None:
        orders = df / np.full(weights.shape, 2)
        self.signs = np.where(np.vecdot(orders, weights) > 0, -1.0, 1.0)
        weights = np.where(orders > 0, self.signs[:, None] * weights, 0)
        top = weights.max(axis=1)
        self.rows = rows = np.flatnonzero(top > 1e-100 * np.abs(weights).max(axis=1))
        self.units = 0.5 / top[rows]
        self.rates, self.orders = rates, orders = weights[rows] / top[rows, None], orders[rows]
        self.saddle, self.width = saddle, width = _saddlepoint(rates, orders)
        self.half_width = np.minimum(np.minimum(saddle, 1 - saddle), 2 * width)
        # The side of the sum with more df acts as exp(drift s), which falls away one way. Where
        # both have as many, the integrand is a bell, and the path is best straight.
        slopes = rates / (1 - saddle[:, None] * rates)
        above, below = (
            np.vecdot(orders, own) ** 2 / (np.vecdot(orders, own * own) + 1e-300)
            for own in (np.maximum(slopes, 0), np.minimum(slopes, 0))
        )
        self.side = (below - above) / (below + above + 8)


def _saddlepoint(rates: Floats, orders: Floats) -> tuple[Floats, Floats]:
    """The minimum of ``M(s) / s`` between 0 and 1, to a tenth of the width of its peak."""
    low, high = np.zeros(len(rates)), np.ones(len(rates))
    s = np.full(len(rates), 0.5)
    for _ in range(200):
        inverse = rates / (1 - s[:, None] * rates)
        slope = np.vecdot(orders, inverse) - 1 / s
        curvature = np.vecdot(orders, inverse * inverse) + s**-2
        far = slope * slope > 0.01 * curvature
        if not far.any():
            break
        low, high = np.where(slope > 0, low, s), np.where(slope > 0, s, high)
        # Times s (1 - s), the slope has no pole at either end.
        newton = s - slope / np.maximum(curvature + slope * (1 / s - 1 / (1 - s)), 1e-300)
        s = np.where(far, np.where((low < newton) & (newton < high), newton, (low + high) / 2), s)
    return s, curvature**-0.5


def true_saddlepoint(log_mgf: LogMGF, s: Floats, width: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the saddlepoint, ``log M`` there, and the half-width, from guesses `s` and `width`.

    Just above the real axis, the angle of ``M`` gives the slope of ``log M``. Past the first
    singularity that angle has turned, so the slope seems huge and the search comes back.

    A sum that all but cannot be positive has none within reach. It gets NaN for that, and ``M``
    bounds its probability.
    """
    s, width, peak, third = s.copy(), width.copy(), np.empty(len(s)), np.empty(len(s))
    rows, low, high = np.arange(len(s)), np.zeros(len(s)), np.full(len(s), np.inf)
    farthest = _ENDLESS * s
    for _ in range(100):
        now, lifts = s[rows], width[rows, None] * [1e-5, 0.25]
        values = log_mgf(rows, now[:, None] + 1j * lifts)
        if not np.isfinite(values).all():
            break
        peak[rows], slope = values[:, 0].real, values[:, 0].imag / lifts[:, 0] - 1 / now
        bend = 2 * np.maximum(values[:, 0].real - values[:, 1].real, 0) / lifts[:, 1] ** 2
        third[rows] = 6 * (slope + 1 / now - values[:, 1].imag / lifts[:, 1]) / lifts[:, 1] ** 2
        inside, found = values[:, 0].imag < 0.5, (bend + now**-2) ** -0.5
        far = (abs(slope) * found > 0.3) | (found < 0.7 * width[rows])
        width[rows] = np.where(inside, found, width[rows] / 2)
        endless = (slope < 0) & (now > farthest[rows] * np.where(peak[rows] < -25, 1e-6, 1))
        width[rows[endless]], far = np.nan, far & ~endless
        low, high = np.where(slope > 0, low, now), np.where(slope > 0, now, high)
        newton = now - slope * found**2
        trusted = inside & (low <= newton) & (newton <= high)
        rows, low, high = rows[far], low[far], high[far]
        if not len(rows):
            # A singularity at the distance d adds at least 1 / d^3 to the third derivative.
            clear = np.maximum(third, 1e-300) ** (-1 / 3)
            return s, peak, np.minimum(s, np.clip(clear, 0.7 * width, 2 * width))
        s[rows] = np.where(trusted[far], newton[far], (low + high) / 2)
    raise LimitError(_INACCURATE)


def chi_square_log_mgf(rates: Floats, orders: Floats, s: NDArray[Any]) -> NDArray[Any]:
    """``-sum order log(1 - rate s)`` for each row of those, at its own row of complex ``s``."""
    values = np.empty(s.shape, dtype=complex)
    step = max(1, _ENTRIES // (s.shape[1] * rates.shape[1] or 1))
    for start in range(0, len(s), step):
        block = slice(start, start + step)
        own, powers = rates[block, None, :], orders[block, :, None]
        real, imaginary = s.real[block, :, None] * own, s.imag[block, :, None] * own
        # NumPy's complex log1p loses the digits that a huge df multiplies.
        size = np.log1p(real * (real - 2) + imaginary * imaginary)
        values.real[block] = (size @ powers)[..., 0] / -2
        values.imag[block] = (np.arctan2(imaginary, 1 - real) @ powers)[..., 0]
    return values


def tail_score(
    log_mgf: LogMGF,
    saddle: Floats,
    peak: Floats,
    half_width: Floats,
    side: Floats,
    rough: bool = False,
) -> Floats:
    """The score of each sum's probability of being positive, from its moment generating function.

    `peak` is ``log(M(s) / s)`` at `saddle`. `half_width` is about that of the peak, and at most the
    distance to a singularity. `side` bends the first path: from -1 for left to 1 for right.
    """
    rows, areas = np.arange(len(saddle)), np.empty(len(saddle))
    length = 2 * _STRETCH if rough else _STRETCH
    for path in [_ROUGH] * rough + _PATHS:
        whole, halved, length = _trapezoid(
            log_mgf, rows, saddle, half_width, side, peak, path, min(length, 3 * _STRETCH)
        )
        areas[rows] = whole
        # On a path that climbs far above the peak, the two rules can agree by chance.
        settled = (np.abs(whole - halved) <= path.halved * whole) & (whole > 0) & (whole < 1e4)
        rows = rows[~settled]
        if not len(rows):
            log_tail = np.minimum(peak + np.log(areas * half_width / np.pi), -1e-300)
            return np.minimum(-special.ndtri_exp(log_tail), CERTAIN)
    raise LimitError(_INACCURATE)


def _trapezoid(
    log_mgf: LogMGF,
    rows: NDArray[np.intp],
    saddle: Floats,
    half_width: Floats,
    side: Floats,
    peak: Floats,
    path: _Path,
    length: float,
) -> tuple[Floats, Floats, float]:
    """Return the trapezoid rule on all nodes and on every other one, and the last ``u`` used. The
    path is ``bend (cosh u - 1) + i sinh u``, and its first stretch has this `length`."""
    bend, step = path.bend * side, path.step
    whole, halved = np.full(len(rows), 0.5), np.full(len(rows), 0.5)
    going, done, count = np.arange(len(rows)), 0, 2 * round(length / 2 / step)
    while len(going) and done * step < _FARTHEST:
        u, own = step * np.arange(done + 1, done + count + 1), rows[going]
        sinh, cosh, bent = np.sinh(u), np.cosh(u), bend[own, None]
        s = saddle[own, None] + half_width[own, None] * (bent * (cosh - 1) + 1j * sinh)
        exponent = log_mgf(own, s) - peak[own, None]
        exponent.real = np.minimum(exponent.real, 100)
        terms = np.exp(exponent) * (bent * sinh + 1j * cosh) / s
        # The path may stop where the integrand is negligible, even if it would rise again.
        ended = np.logical_or.accumulate((sizes := np.abs(terms)) < path.negligible, axis=1)
        values = np.where(ended, 0, terms.imag)
        whole[going] += values.sum(axis=1)
        halved[going] += values[:, 1::2].sum(axis=1)
        # Between nodes that are a whole turn apart, both rules miss the turn alike.
        turned = (abs(np.diff(exponent.imag)) > 5) & (sizes[:, 1:] > 1e-6) & ~ended[:, 1:]
        halved[going[turned.any(axis=1)]] = np.nan
        going, done = going[~ended[:, -1]], done + count
        count = 2 * round(_STRETCH / step)
    whole[going] = np.nan
    return step * whole, 2 * step * halved, step * done
