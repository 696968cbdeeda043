"""The upper tail of the studentized range, or of any studentized maximum, for many df at once.

SciPy's takes ``1 - cdf``, so that a small p-value is rounding error, and it integrates afresh for
each value, which takes minutes on a large family with Satterthwaite's df. Here the tail of the
largest absolute value among some standard normal contrasts is tabulated once, and averaged over
the estimate of their scale.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.interpolate import CubicSpline
from scipy.optimize.elementwise import find_root
from scipy.special import log_ndtr, logsumexp, stdtrit

from numeric.arrays import Floats

_WIDEST = 56.0
"""A range whose tail is below the smallest double."""
_NODES = 32


@dataclass(frozen=True)
class LargestT:
    """The distribution of the largest of `count` absolute t statistics with one denominator.

    `log_normal_tail` gives ``log P(max |Z| > w)`` for their standard normal numerators.
    """

    log_normal_tail: Callable[[Floats], Floats]
    count: int

    def tail(self, t: Floats, df: Floats) -> Floats:
        """Return ``P(max |T| > t)``. A long list on one df is interpolated, to nine digits."""
        if len(t) > 4_000 and np.ptp(df) == 0 and 0 < t.max() < 15:
            grid = np.linspace(0, t.max(), 3_000)
            return np.minimum(np.exp(CubicSpline(grid, np.log(self.tail(grid, df)))(t)), 1)
        tails = np.empty(len(t))
        for start in range(0, len(t), 512):
            batch = slice(start, min(start + 512, len(t)))
            tails[batch] = self._averaged(t[batch, None], df[batch, None])
        return tails

    def _averaged(self, t: Floats, df: Floats) -> Floats:
        """Integrate over the logarithm of the scale's estimate, by the trapezoid rule."""
        # The nodes span the chi-square's density, moved to where the integrand peaks.
        span = (32 + np.log(2 * self.count)) / df
        lowest, highest = -span - np.sqrt(span), np.log1p(2 * np.sqrt(span) + 2 * span) / 2
        steps = int(np.max((highest - lowest) / np.minimum(0.05, 0.3 / np.sqrt(df))))
        nodes = lowest + (highest - lowest) * np.linspace(0, 1, steps)
        moved = nodes - np.log1p(t**2 / df) / 2

        def density(log_scale: Floats) -> Floats:
            return np.exp(df * (log_scale - np.expm1(2 * log_scale) / 2))

        exceeds = np.exp(self.log_normal_tail(t * np.exp(moved)))
        return np.minimum((density(moved) * exceeds).sum(axis=1) / density(nodes).sum(axis=1), 1)

    def quantile(self, alpha: float, df: Floats) -> Floats:
        """Return the t whose tail is `alpha`. Over many df it is interpolated."""

        def single(df: Floats, share: float = 1) -> Floats:
            return -stdtrit(df, alpha * share / 2)

        def excess(multiple: Floats, df: Floats) -> Floats:
            return np.log(np.maximum(self.tail(multiple * single(df), df), 1e-300) / alpha)

        def multiples(df: Floats) -> Floats:
            """Of Student's quantile. They lie between 1 and Bonferroni's."""
            bracket = 0.99, single(df, 0.5 / self.count) / single(df)
            return find_root(excess, bracket, args=(df,), tolerances={"xrtol": 1e-11}).x

        distinct, indices = np.unique(np.round(df, 8), return_inverse=True)
        if len(distinct) <= _NODES:
            return multiples(distinct)[indices] * single(df)
        domain = np.log(distinct[[0, -1]])
        curve = Chebyshev.interpolate(lambda logs: multiples(np.exp(logs)), _NODES - 1, domain)
        return curve(np.log(df)) * single(df)


@lru_cache(maxsize=8)
def all_pairs(means: int) -> LargestT:
    """Return the distribution for all differences of equally precise means: Tukey's, over root 2.

    The range exceeds w if the largest variable is at z, and some other is below ``z - w``.

    >>> all_pairs(3).tail(np.array([3.876775 / 2**0.5]), np.array([10.0])).round(6)
    array([0.05])
    """
    widths = np.r_[np.arange(0, 10, 0.01), np.arange(10, _WIDEST + 0.1, 0.1)]
    step = 0.125
    z = widths[:, None] / 2 + np.arange(-8, 9, step)
    largest = log_ndtr(z)
    below = np.clip(log_ndtr(z - widths[:, None]) - largest, -700, -1e-300)
    with np.errstate(divide="ignore"):
        some = np.log(-np.expm1((means - 1) * np.log1p(-np.exp(below))))
    density = np.log(means * step / np.sqrt(2 * np.pi)) - z**2 / 2 + (means - 1) * largest
    spline = CubicSpline(widths, logsumexp(density + some, axis=1))
    return LargestT(lambda w: spline(np.minimum(w * 2**0.5, _WIDEST)), means * (means - 1) // 2)
