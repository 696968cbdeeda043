"""P-values and critical values for a family of t statistics."""

import numpy as np
from scipy.special import stdtr, stdtrit

from numeric.arrays import Floats

_LEAST_DF = 0.1
"""With fewer, the studentized range's quantile overflows, and Bonferroni's bound stands in."""


def two_sided(t: Floats, df: Floats) -> Floats:
    return np.asarray(2 * stdtr(df, -np.abs(t)))


def critical_t(alpha: float, df: Floats) -> Floats:
    return np.asarray(-stdtrit(df, alpha / 2))


def holm(p: Floats) -> Floats:
    """Holm's step-down p-values, which hold the family's error rate under any dependence.

    >>> holm(np.array([0.04, 0.01, 0.03])).tolist()
    [0.06, 0.03, 0.06]
    """
    order = np.argsort(p)
    adjusted = np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def adjusted(t: Floats, df: Floats, method: str, alpha: float, means: int) -> tuple[Floats, Floats]:
    """The family's p-values, and the multiples of the standard errors that give its intervals.

    Holm's method has no intervals of its own, so it gets Bonferroni's.
    """
    if method == "none" or len(t) < 2:
        return two_sided(t, df), critical_t(alpha, df)
    if method == "holm":
        return holm(two_sided(t, df)), critical_t(alpha / len(t), df)
    from numeric.distributions.studentized_range import range_quantile, range_tail

    root, some, (p, reach) = np.sqrt(2), df >= _LEAST_DF, np.empty((2, len(t)))
    p[~some] = np.minimum(len(t) * two_sided(t[~some], df[~some]), 1)
    reach[~some] = critical_t(alpha / len(t), df[~some])
    p[some] = range_tail(root * np.abs(t[some]), means, df[some])
    reach[some] = range_quantile(alpha, means, df[some]) / root
    return p, reach
