"""Intervals for a variance whose estimate is taken as a scaled chi-square, on any df."""

import math

from scipy.special import chdtri, lambertw


def satterthwaite_interval(estimate: float, df: float, level: float) -> tuple[float, float]:
    """Return the equal-tailed interval. Its upper limit is infinite if the df are too few.

    >>> [round(limit, 3) for limit in satterthwaite_interval(4.0, 10, 0.95)]
    [1.953, 12.319]
    """
    points = (float(chdtri(df, tail)) for tail in ((1 - level) / 2, (1 + level) / 2))
    lower, upper = (estimate * (df / point) if point > 0 else math.inf for point in points)
    return lower, upper


def likelihood_interval(estimate: float, df: float, level: float) -> tuple[float, float]:
    """The two ``t`` at which the deviance ``df (r - 1 - log r)``, r = estimate / t, is critical.

    >>> [round(limit, 3) for limit in likelihood_interval(4.0, 10, 0.95)]
    [1.861, 11.154]
    """
    point = -math.exp(-1 - float(chdtri(1, 1 - level)) / df)
    lower, upper = (-estimate / float(lambertw(point, branch).real) for branch in (-1, 0))
    return lower, upper
