"""The chance that a signed sum of chi-squares is positive, for many sums at once.

It is the integral of ``M(s) / (2 pi i s)`` that `chi_square_sum` takes, with ``x = 0``. A search
over variances asks for thousands of these, so here the path is not found step by step: it is a
hyperbola through the saddlepoint, bent to the side where the integrand dies away. In the
hyperbola's own parameter the trapezoid rule converges geometrically, and leaving out every other
node shows whether it has.

A chance ``P`` is given as its normal score ``z``, with ``P = 1 - Phi(z)``, which keeps the digits
of both tails.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from derive.errors import LimitError
from numeric.arrays import Floats

LogMGF: TypeAlias = Callable[[NDArray[np.intp], NDArray[Any]], NDArray[Any]]
"""``log M(s)`` of the sums with the given numbers, each at its own row of complex ``s``."""

CERTAIN = 1e3
"""The score of a chance of 0, and less that of a chance of 1."""

_PATHS = ((0.4, 0.14), (-0.3, 0.06), (0.1, 0.02), (0.0, 0.002))
"""The bend and the step of each path to try."""
_HALVED = 5e-5
"""How far the rule on half the nodes may differ. The error of the whole is about its square."""
_NEGLIGIBLE = 1e-10
_FARTHEST = 80.0
_ENTRIES = 2**16


def positive_score(weights: Floats, df: Floats) -> Floats:
    """The score of ``P(sum w chi2(df) > 0)`` for each row of weights.

    >>> score = positive_score(np.array([[1 / 2, -3 / 4]]), np.array([2, 4]))  # P(F(2, 4) > 3)
    >>> round(float(special.ndtr(-score[0])), 7)
    0.16
    """
    orders = np.broadcast_to(df, weights.shape) / 2
    sign = np.where((weights * orders).sum(axis=1) > 0, -1.0, 1.0)
    weights = sign[:, None] * weights
    top = np.where(orders > 0, weights, 0).max(axis=1)
    possible = top > 1e-100 * np.abs(weights).max(axis=1)
    scores = np.full(len(weights), CERTAIN)
    if possible.any():
        # In these units the first singularity is at 1.
        orders = orders[possible]
        rates = np.where(orders > 0, weights[possible], 0) / top[possible, None]
        saddle, width = _saddlepoint(rates, orders)
        reach = np.minimum(np.minimum(saddle, 1 - saddle), 2 * width)
        # The terms with many df act together as exp(drift s), which falls away to one side.
        drift = (orders * (orders > 4) * rates / (1 - saddle[:, None] * rates)).sum(axis=1)
        side = np.where(drift > 0, -1.0, 1.0)
        scores[possible] = tail_score(_log_mgf(rates, orders), saddle, reach, side)
    return sign * scores


def _saddlepoint(rates: Floats, orders: Floats) -> tuple[Floats, Floats]:
    """The minimum of ``M(s) / s`` between 0 and 1, to a tenth of the width of its peak."""
    low, high = np.zeros(len(rates)), np.ones(len(rates))
    s = np.full(len(rates), 0.5)
    for _ in range(200):
        inverse = rates / (1 - s[:, None] * rates)
        weighted = orders * inverse
        slope = weighted.sum(axis=1) - 1 / s
        curvature = np.einsum("ij,ij->i", weighted, inverse) + s**-2
        far = slope * slope > 0.01 * curvature
        if not far.any():
            break
        low, high = np.where(slope > 0, low, s), np.where(slope > 0, s, high)
        newton = s - slope / curvature
        s = np.where(far, np.where((low < newton) & (newton < high), newton, (low + high) / 2), s)
    return s, curvature**-0.5


def _log_mgf(rates: Floats, orders: Floats) -> LogMGF:
    def log_mgf(rows: NDArray[np.intp], s: NDArray[Any]) -> NDArray[Any]:
        values = np.empty(s.shape, dtype=complex)
        step = max(1, _ENTRIES // (s.shape[1] * rates.shape[1]))
        for start in range(0, len(rows), step):
            block = slice(start, start + step)
            own, powers = rates[rows[block], None, :], orders[rows[block], :, None]
            real, imaginary = s.real[block, :, None] * own, s.imag[block, :, None] * own
            # NumPy's complex log1p loses the digits that a huge df multiplies.
            size = np.log1p(real * (real - 2) + imaginary * imaginary)
            values.real[block] = (size @ powers)[..., 0] / -2
            values.imag[block] = (np.arctan2(imaginary, 1 - real) @ powers)[..., 0]
        return values

    return log_mgf


def tail_score(log_mgf: LogMGF, saddle: Floats, reach: Floats, side: Floats) -> Floats:
    """The score of each sum's chance of being positive, from its moment generating function.

    `reach` is about the width of the peak at `saddle`, and no more than the way to a singularity.
    `side` is the way to bend the path first: 1 for right, -1 for left, or 0.
    """
    rows = np.arange(len(saddle))
    peak = log_mgf(rows, (saddle + 1e-9j * reach)[:, None])[:, 0].real - np.log(saddle)
    areas = np.empty(len(saddle))
    for bend, step in _PATHS:
        whole, halved = _trapezoid(log_mgf, rows, saddle, reach, bend * side, peak, step)
        areas[rows] = whole
        rows = rows[~(np.abs(whole - halved) <= _HALVED * whole) | (whole <= 0)]
        if not len(rows):
            log_chance = np.minimum(peak + np.log(areas * reach / np.pi), -1e-300)
            return np.minimum(-special.ndtri_exp(log_chance), CERTAIN)
    raise LimitError("A tail probability could not be found to full accuracy.")


def _trapezoid(
    log_mgf: LogMGF,
    rows: NDArray[np.intp],
    saddle: Floats,
    reach: Floats,
    bend: Floats,
    peak: Floats,
    step: float,
) -> tuple[Floats, Floats]:
    """The rule on all nodes, and on every other one, along ``bend (cosh u - 1) + i sinh u``."""
    whole, halved = np.full(len(rows), 0.5), np.full(len(rows), 0.5)
    going, done, count = np.arange(len(rows)), 0, 2 * round(1.1 / step)
    while len(going) and done * step < _FARTHEST:
        u, own = step * np.arange(done + 1, done + count + 1), rows[going]
        sinh, cosh, bent = np.sinh(u), np.cosh(u), bend[own, None]
        s = saddle[own, None] + reach[own, None] * (bent * (cosh - 1) + 1j * sinh)
        exponent = log_mgf(own, s) - peak[own, None]
        exponent.real = np.minimum(exponent.real, 100)
        terms = np.exp(exponent) * (bent * sinh + 1j * cosh) / s
        # The path may stop where the integrand is negligible, even if it would rise again.
        ended = np.logical_or.accumulate(np.abs(terms) < _NEGLIGIBLE, axis=1)
        values = np.where(ended, 0, terms.imag)
        whole[going] += values.sum(axis=1)
        halved[going] += values[:, 1::2].sum(axis=1)
        going, done = going[~ended[:, -1]], done + count
    whole[going] = np.nan
    return step * whole, 2 * step * halved
