"""The null law of Wilks's lambda for p responses, q df of a hypothesis and `df` of error.

Lambda is a product of independent Beta((df - i) / 2, q / 2) variables, for i from 0 to p - 1.
Each function takes ``-log(lambda)``.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from numeric.arrays import Floats
from numeric.distributions.f_ratio import upper_tail
from numeric.distributions.positive_sum import tail_score


def rao_f(statistic: Floats, p: int, q: int, df: int) -> tuple[Floats, int, float]:
    """Rao's (1951) F and its df. Its F law is exact if p or q is at most 2."""
    power = np.sqrt((p * p * q * q - 4) / (p * p + q * q - 5)) if p * p + q * q > 5 else 1.0
    df2 = float((df - (p - q + 1) / 2) * power - p * q / 2 + 1)
    return np.expm1(statistic / power) * df2 / (p * q), p * q, df2


def wilks_tail(statistic: Floats, p: int, q: int, df: int) -> Floats:
    """The exact probability of a larger statistic."""
    if min(p, q) <= 2:
        F, df1, df2 = rao_f(statistic, p, q, df)
        return upper_tail(F, np.full(F.shape, df1), np.full(F.shape, df2))
    tails, usable = np.where(np.isnan(statistic), np.nan, 1.0), statistic > 1e-6 / df
    tails[usable] = inverted_tail(statistic[usable], p, q, df)
    return tails


def inverted_tail(statistic: Floats, p: int, q: int, df: int) -> Floats:
    """The same probability, from the moment generating function of the sum of the logs."""
    a, b = (df - np.arange(p)) / 2, q / 2

    def log_mgf(rows: NDArray[np.intp], s: NDArray[Any]) -> NDArray[Any]:
        less = a - s[..., None]
        terms = special.loggamma(less) - special.loggamma(less + b)
        constant = (special.gammaln(a + b) - special.gammaln(a)).sum()
        return terms.sum(axis=-1) + constant - s * statistic[rows, None]

    low, high = np.zeros(len(statistic)), np.full(len(statistic), a[-1])
    for _ in range(50):
        s = (low + high) / 2
        less = a - s[:, None]
        rising = (special.digamma(less + b) - special.digamma(less)).sum(axis=1) > statistic + 1 / s
        low, high = np.where(rising, low, s), np.where(rising, s, high)
    curvature = (special.zeta(2, less) - special.zeta(2, less + b)).sum(axis=1) + s**-2
    half_width = np.minimum(np.minimum(s, a[-1] - s), 2 / np.sqrt(curvature))
    peak = log_mgf(np.arange(len(s)), (s + 1e-9j * half_width)[:, None])[:, 0].real - np.log(s)
    return special.ndtr(-tail_score(log_mgf, s, peak, half_width, np.ones(len(s))))
