"""``M(a)``: the greatest probability, over the covariance parameters, that Kenward and Roger's p
is at most ``a`` under the null hypothesis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from numeric.arrays import Floats

LEVELS = np.array(
    [
        0.9,
        0.6,
        0.3,
        0.12,
        0.05,
        0.01,
        0.003,
        *(10.0 ** -np.array([3, 4, 5, 6, 8, 10, 13, 16, 20, 25])),
    ]
)

_SOUND = 0.33
"""A level whose error is a larger share of M, as at a standard error of 10%, is not used."""


@dataclass(frozen=True, eq=False)
class SizeCurve:
    """At each of the `levels`, ``M`` lies between `lower` and `upper`, which are two standard
    errors from its estimate. Below the last level, only the last value bounds it."""

    levels: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def greatest(cls, sizes: Sequence[Floats]) -> "SizeCurve":
        """Return the greatest of several curves, each as estimates and standard errors at the
        `LEVELS`, as far as it is sound."""
        estimates, errors = np.array(sizes).transpose(1, 0, 2)
        lower, upper = (estimates - 2 * errors).max(axis=0), (estimates + 2 * errors).max(axis=0)
        sound = np.logical_and.accumulate(lower > (1 - _SOUND) * upper)
        upper = np.minimum.accumulate(np.append(1, upper[sound]))
        return cls(np.append(1, LEVELS[: len(sound)][sound]), np.append(1, lower[sound]), upper)

    def is_precise(self, level: float) -> bool:
        """Return whether the standard error is under 1.8% at 0.05, and it gets to `level`."""
        usual = np.array(0.05)
        return bool(self.levels[-1] < 2 * level and self.error(usual) < 0.07 * self.p(usual))

    def p(self, uncorrected: Floats) -> Floats:
        """Return the exact p-values, from Kenward and Roger's."""
        return self._at(uncorrected, self.upper)

    def error(self, uncorrected: Floats) -> Floats:
        """Return how far each p may lie above ``M``."""
        lower = np.where(uncorrected < self.levels[-1], 0, self._at(uncorrected, self.lower))
        return self.p(uncorrected) - lower

    def level(self, alpha: float) -> float:
        """Return the uncorrected p whose exact one is `alpha`, which is not below the last."""
        return float(np.exp(np.interp(np.log(alpha), *np.log([self.upper, self.levels])[:, ::-1])))

    def _at(self, uncorrected: Floats, values: Floats) -> Floats:
        logs = np.log(np.maximum(uncorrected, self.levels[-1]))
        return np.exp(np.interp(logs, *np.log([self.levels, values])[:, ::-1]))
