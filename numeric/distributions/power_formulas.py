"""The probability that an F ratio passes its critical value, when its numerator is not central.

The denominator is always a central chi-square on `df2`. For a random term the numerator is
``sum w_i chi2(1)``; for a fixed term it is a non-central chi-square.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from derive.errors import LimitError
from numeric.arrays import Floats
from numeric.distributions.chi_square_sum import chi_square_sum_tail
from numeric.distributions.f_ratio import upper_tail

_MOST_NONCENTRALITY = 1e9
"""SciPy's series converges up to here."""


@dataclass(frozen=True)
class Rejection:
    """The upper tail of size `alpha` of F on `df1` and `df2`, which need not be whole."""

    df1: float
    df2: float
    alpha: float

    @cached_property
    def critical(self) -> float:
        """From both sides of the beta distribution, as ``1 - alpha`` would lose a small alpha."""
        above = special.betainccinv(self.df1 / 2, self.df2 / 2, self.alpha)
        below = special.betaincinv(self.df2 / 2, self.df1 / 2, self.alpha)
        return float(above / below * self.df2 / self.df1)

    def scaled(self, weight: float) -> float:
        """The power when every weight is the same. At the least weight it is a lower bound."""
        return float(upper_tail(self.critical / weight, self.df1, self.df2))

    def weighted(self, weights: Floats) -> float:
        """The power for `df1` weights: ``P(sum w_i chi2(1) - critical df1/df2 chi2(df2) > 0)``."""
        if np.ptp(weights) <= 1e-12 * weights.max():
            return self.scaled(float(weights.mean()))
        signed = np.append(weights, -self.critical * self.df1 / self.df2)
        return chi_square_sum_tail(signed, 0, np.append(np.ones(len(weights)), self.df2)).p

    def noncentral(self, noncentrality: float) -> float:
        """The power for a fixed term."""
        if noncentrality < 1e-14:
            return self.alpha  # SciPy's ncf.sf is negative at 0
        from scipy.stats import ncf

        capped = min(noncentrality, _MOST_NONCENTRALITY)
        power = float(ncf.sf(self.critical, self.df1, self.df2, capped))
        if capped == noncentrality or power == 1:
            return power
        if self.df2 > 1000:
            raise LimitError("The effects are too large beside the variances. Check their units.")
        # The numerator is as good as constant beside a denominator on so few df.
        ratio = (noncentrality + self.df1) / (self.critical * self.df1)
        return float(special.chdtr(self.df2, self.df2 * ratio))

    def hirotsu(self, weights: Floats) -> float:
        """Hirotsu's approximation to `weighted`: Khuri (1986), (3.5) to (3.11).

        A scaled chi-square on ``f`` df has the numerator's mean and variance, and one Laguerre
        term corrects its skewness. Khuri prints a plus before the middle term of `bracket`,
        where the expansion has a minus.
        """
        first, second, third = (float(np.sum((weights / weights.max()) ** k)) for k in (1, 2, 3))
        f, f2 = first**2 / second, self.df2
        h = self.df1 * self.critical / float(weights.sum())
        skew = first * third / second**2 - 1
        odds = f * h / f2
        share = odds / (1 + odds)
        log_density = (
            f / 2 * math.log(odds) - (f + f2) / 2 * math.log1p(odds) - special.betaln(f / 2, f2 / 2)
        )
        bracket = (
            (f + 2) * (f + 4) - 2 * (f + f2) * (f + 4) * share + (f + f2 + 2) * (f + f2) * share**2
        )
        correction = skew / (3 * (f + 2) * (f + 4)) * math.exp(log_density) * bracket
        return float(np.clip(upper_tail(h, f, f2) + correction, 0, 1))
