"""Schuirmann's two one-sided tests, that a contrast lies between two margins."""

import math

import numpy as np
from scipy.special import stdtr

from derive.errors import OptionError
from numeric.analyses.means.result import Equivalence
from numeric.arrays import Floats


def margins_of_contrast(margins: tuple[float, float], base: float | None) -> tuple[float, float]:
    """Return the margins on the scale analysed. With a logarithm's `base`, they are ratios."""
    if base is None:
        return margins
    if margins[0] < 0 or margins == (0, math.inf):
        raise OptionError(
            "The response is logged, so the margins are ratios, such as (0.8, 1.25); "
            f"got {margins}."
        )
    return math.log(margins[0], base) if margins[0] else -math.inf, math.log(margins[1], base)


def one_sided_tests(
    estimates: Floats,
    se: Floats,
    df: Floats,
    margins: tuple[float, float],
    alpha: float,
    adjust: bool,
) -> list[Equivalence]:
    """Test one family, each side at ``alpha / 2``, and by Bonferroni's method if `adjust`.

    A contrast is then equivalent just when its ``1 - alpha`` interval lies within the margins.
    """
    sides = stdtr(df, np.array([margins[0] - estimates, estimates - margins[1]]) / se)
    p = np.minimum(sides.max(axis=0) * (len(estimates) if adjust else 1), 1)
    rows = np.vstack([sides, p]).T.tolist()
    return [Equivalence(lower, upper, both, both < alpha / 2) for lower, upper, both in rows]
