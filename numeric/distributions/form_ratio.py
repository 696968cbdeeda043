"""The distribution of ``R = y'Ay / y'By`` for a normal y, where B is positive semidefinite.

``R > r`` just when ``y'(A - r B)y > 0``. With ``V = L L'``, that form is a sum of independent
chi-squares whose weights are the eigenvalues of ``L'(A - r B)L`` (Imhof, 1961).
"""

import numpy as np

from derive.errors import DataError
from numeric.arrays import Floats
from numeric.distributions.chi_square_sum import Tail, chi_square_sum_tail

_EPSILON = float(np.finfo(float).eps)


class FormRatio:
    """The ratio for one covariance `V`, which may be singular, and one `mean`."""

    def __init__(self, A: Floats, B: Floats, V: Floats, mean: Floats | None = None) -> None:
        variances, axes = np.linalg.eigh(V)
        kept = variances > len(V) * _EPSILON * variances[-1]
        root = axes[:, kept] * np.sqrt(variances[kept])
        self._above, self._below = root.T @ A @ root, root.T @ B @ root
        mean = np.zeros(len(V)) if mean is None else mean
        self._mean = root.T @ mean / variances[kept]
        if np.linalg.norm(mean - root @ self._mean) > 1e-6 * np.linalg.norm(mean):
            raise DataError(
                "The mean moves the forms in a direction that has no variance. Give a covariance "
                "that is not singular."
            )

    def tail(self, r: float) -> Tail:
        """Return ``P(R > r)``."""
        weights, axes = np.linalg.eigh(self._above - r * self._below)
        weights[np.abs(weights) < _EPSILON * np.abs(weights).max()] = 0
        return chi_square_sum_tail(weights, 0, noncentrality=np.square(self._mean @ axes))

    def critical_value(self, alpha: float) -> float:
        """Return the r for which ``P(R > r) = alpha``."""
        from scipy.optimize import brentq

        total = float(np.trace(self._below))
        centre = float(np.trace(self._above)) / total
        step = float(np.linalg.norm(self._above - centre * self._below)) / total
        if step <= 1e-12 * abs(centre):
            return centre
        low, high = centre - step, centre + step
        while self.tail(high).p > alpha:
            low, high = high, centre + 4 * (high - centre)
        while self.tail(low).p < alpha:
            low, high = centre + 4 * (low - centre), low
        return float(brentq(lambda r: self.tail(r).p - alpha, low, high, xtol=1e-13 * step))
