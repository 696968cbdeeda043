"""The upper tail of the studentized range, for many statistics and df at once.

SciPy's takes ``1 - cdf``, so that a small p-value is rounding error, and it integrates afresh for
each value, which takes minutes on a large family with Satterthwaite's df. Here the tail of the
range of k normal variables is tabulated once, and averaged over the estimate of their scale.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import log_ndtr, logsumexp, stdtrit

from numeric.arrays import Floats

_WIDEST = 56.0
"""A range whose tail is below the smallest double."""
_NODES = 32


@lru_cache(maxsize=8)
def _log_range_tail(means: int) -> CubicSpline:
    """``log P(range > w)``: the largest variable is at z, and some other is below ``z - w``."""
    widths = np.r_[np.arange(0, 10, 0.01), np.arange(10, _WIDEST + 0.1, 0.1)]
    step = 0.125
    z = widths[:, None] / 2 + np.arange(-8, 9, step)
    largest = log_ndtr(z)
    below = np.clip(log_ndtr(z - widths[:, None]) - largest, -700, -1e-300)
    with np.errstate(divide="ignore"):
        some = np.log(-np.expm1((means - 1) * np.log1p(-np.exp(below))))
    density = np.log(means * step / np.sqrt(2 * np.pi)) - z**2 / 2 + (means - 1) * largest
    return CubicSpline(widths, logsumexp(density + some, axis=1))


def range_tail(q: Floats, means: int, df: Floats) -> Floats:
    """``P(Q > q)``, by the trapezoid rule in the logarithm of the scale's estimate.

    >>> range_tail(np.array([3.876775]), 3, np.array([10.0])).round(6)
    array([0.05])
    """
    tails = np.empty(len(q))
    for start in range(0, len(q), 512):
        batch = slice(start, start + 512)
        tails[batch] = _tail(q[batch, None], means, df[batch, None])
    return tails


def _tail(q: Floats, means: int, df: Floats) -> Floats:
    # The nodes span the chi-square's density, moved to where the integrand peaks.
    reach = (32 + 2 * np.log(means)) / df
    lowest, highest = -reach - np.sqrt(reach), np.log1p(2 * np.sqrt(reach) + 2 * reach) / 2
    step = np.minimum(0.05, 0.3 / np.sqrt(df))
    nodes = lowest + (highest - lowest) * np.linspace(0, 1, int(np.max((highest - lowest) / step)))
    moved = nodes - np.log1p(q**2 / (2 * df)) / 2

    def density(log_scale: Floats) -> Floats:
        return df * (log_scale - np.expm1(2 * log_scale) / 2)

    exceeds = _log_range_tail(means)(np.minimum(q * np.exp(moved), _WIDEST))
    log_tail = logsumexp(density(moved) + exceeds, axis=1) - logsumexp(density(nodes), axis=1)
    return np.exp(np.minimum(log_tail, 0))


def range_quantile(alpha: float, means: int, df: Floats) -> Floats:
    """The q whose tail is `alpha`. Over many df it is interpolated, as a multiple of t's."""

    def single(df: Floats, share: float = 1) -> Floats:
        return -np.sqrt(2) * stdtrit(df, alpha * share / 2)

    def multiples(dfs: Floats) -> Floats:
        def excess(multiple: float, df: Floats) -> float:
            return float(range_tail(multiple * single(df), means, df)[0]) - alpha

        bonferroni = single(dfs, 1 / means**2) / single(dfs)
        pairs = zip(bonferroni, dfs[:, None], strict=True)
        return np.array([brentq(excess, 0.99, most, args=(df,), xtol=1e-10) for most, df in pairs])

    distinct, places = np.unique(np.round(df, 8), return_inverse=True)
    if len(distinct) <= _NODES:
        return multiples(distinct)[places] * single(df)
    domain = np.log(distinct[[0, -1]])
    curve = Chebyshev.interpolate(lambda log_df: multiples(np.exp(log_df)), _NODES - 1, domain)
    return curve(np.log(df)) * single(df)
