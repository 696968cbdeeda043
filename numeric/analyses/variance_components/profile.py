"""The profile-likelihood interval of any sum of components.

Its limits are the least and the greatest values of the sum among the variances whose deviance is
within a chi-square point of the least. Each is one constrained search, on the scale
``log(variance + c)``: there the deviance is nearly convex, and zero is an ordinary bound.
"""

from functools import lru_cache

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtri

from numeric.arrays import Floats
from numeric.distributions.scaled_chi_square import likelihood_interval
from numeric.engine.likelihood.surface import Surface

AMPLE_DF = 400
"""On a costly layout, a sum with this many df takes the likelihood of a chi-square for its own."""


def profile_interval(
    surface: Surface, weights: Floats, level: float
) -> tuple[float | None, float | None]:
    """The limits of ``weights @ variances``. One that the search cannot settle is None."""
    estimate = float(weights @ surface.estimates)
    if surface.costly and estimate > 0:
        df = 2 / np.square(weights @ surface.covariance_root / estimate).sum()
        if df >= AMPLE_DF:
            return likelihood_interval(estimate, float(df), level)
    search = _Search(surface, weights[surface.moving], float(chdtri(1, 1 - level)))
    members = np.flatnonzero(search.weights)
    together = (search.weights > 0) / np.sqrt(len(members))
    lower = search.limit(-1, -together) if estimate > 0 else 0.0
    # A sum may be greatest with any one of its terms large, and each of those is a local maximum.
    starts = [together] if surface.costly else np.eye(len(together))[members]
    uppers = [limit for start in starts if (limit := search.limit(1, start)) is not None]
    return lower, max(uppers, default=None)


class _Search:
    """The coordinates are 0 at the maximum, and a unit of each is about a standard error."""

    def __init__(self, surface: Surface, weights: Floats, critical: float) -> None:
        self.surface, self.weights, self.critical = surface, weights, critical
        self.top, self.scales = surface.maximum[surface.moving], surface.scales
        self.reach = self.top + self.scales
        self.rate = np.sqrt(2) * self.scales / self.reach
        self.least = np.zeros(len(weights))
        self.least[-1] = self.top[-1] * (1e-4 if surface.estimates[-1] else 1)
        self._deviance = lru_cache(maxsize=1)(self._evaluate)

    def _place(self, variances: Floats) -> Floats:
        return np.log((variances + self.scales) / self.reach) / self.rate

    def _variances(self, place: Floats) -> tuple[Floats, Floats]:
        """The variances at a place, and their slopes."""
        shifted = self.reach * np.exp(self.rate * place)
        return np.maximum(shifted - self.scales, self.least), self.rate * shifted

    def _evaluate(self, place: tuple[float, ...]) -> tuple[float, Floats]:
        variances = np.zeros(len(self.surface.moving))
        variances[self.surface.moving], slopes = self._variances(np.array(place))
        deviance, gradient = self.surface.deviance(variances)
        return self.critical - deviance, -gradient[self.surface.moving] * slopes

    def limit(self, sign: int, direction: Floats) -> float | None:
        """The extreme of this sign that is reached by setting out in a direction."""
        shift = self.weights @ self.scales
        rate = np.linalg.norm(self.weights * self.rate * self.reach) / (self.weights @ self.reach)

        def objective(place: Floats) -> tuple[float, Floats]:
            variances, slopes = self._variances(place)
            total = self.weights @ variances + shift
            return -sign * np.log(total) / rate, -sign * self.weights * slopes / (total * rate)

        lowest, highest = self._place(self.least), self._place(1e10 * self.reach)
        found = minimize(
            objective,
            np.clip(np.sqrt(self.critical) * direction, lowest / 2, highest),
            method="SLSQP",
            jac=True,
            bounds=list(zip(lowest, highest, strict=True)),
            constraints={
                "type": "ineq",
                "fun": lambda place: self._deviance(tuple(place))[0],
                "jac": lambda place: self._deviance(tuple(place))[1],
            },
            options={"ftol": 1e-4 if self.surface.costly else 1e-8, "maxiter": 100},
        )
        slack = self._deviance(tuple(found.x))[0]
        variances = np.where(found.x > lowest + 1e-7, self._variances(found.x)[0], 0)
        limit = float(self.weights @ variances)
        return limit if abs(slack) < 1e-3 or (slack > 0 and limit == 0) else None
