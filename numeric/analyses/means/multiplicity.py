"""P-values and critical values for a family of t statistics."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

from derive.model.layout import Codes
from numeric.analyses.means.contrast_errors import LineEstimates
from numeric.arrays import Floats

_LEAST_DF = 0.1
"""With fewer, the quantile of the largest t overflows, and Bonferroni's bound stands in."""


def two_sided(t: Floats, df: Floats) -> Floats:
    return np.asarray(2 * stdtr(df, -np.abs(t)))


def critical_t(alpha: float | Floats, df: Floats) -> Floats:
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


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A family's p-values, and the multiples of its standard errors that give its intervals.

    `exact` says that the adjustment holds its level if each t is exact. `error` bounds the relative
    error of a p-value that was simulated.
    """

    p: Floats
    multiples: Floats
    exact: bool = True
    error: float = 0.0


def adjusted(found: LineEstimates, lines: Codes, t: Floats, method: str, alpha: float) -> Adjusted:
    """Adjust the `lines` of one family. Holm's method has no intervals, so it gets Bonferroni's."""
    df = found.df[lines]
    if method == "none" or len(t) < 2:
        return Adjusted(two_sided(t, df), critical_t(alpha, df))
    if method == "holm":
        return Adjusted(holm(two_sided(t, df)), critical_t(alpha / len(t), df))
    if method == "dunnett":
        from numeric.distributions.many_to_one import many_to_one

        correlations, exact = found.correlations(lines)
        largest, error = many_to_one(correlations)
    else:
        from numeric.distributions.studentized_range import all_pairs

        means = len(np.unique(found.rows[lines].indices))
        largest, exact, error = all_pairs(means), _is_studentized_range(found, lines, means), 0.0
    p, multiples = np.minimum(len(t) * two_sided(t, df), 1), critical_t(alpha / len(t), df)
    if (enough := df >= _LEAST_DF).any():
        p[enough] = largest.tail(np.abs(t[enough]), df[enough])
        multiples[enough] = largest.quantile(alpha, df[enough])
    return Adjusted(p, multiples, exact, error)


def _is_studentized_range(found: LineEstimates, lines: Codes, means: int) -> bool:
    """Whether the lines are all the pairs, with one variance and one mean square."""
    variances, squares = found.variances[lines], set(found.against[lines])
    exact = len(lines) == math.comb(means, 2) and len(squares) == 1 and "" not in squares
    return exact and bool(np.ptp(variances) <= 1e-9 * variances[0])
