"""The profile-likelihood interval of any sum of components.

Its limits are the least and the greatest values of the sum among the variances whose deviance is
within a chi-square point of the least. Each is one constrained search, on the scale
``log(variance + c)``: there the deviance is nearly convex, and zero is an ordinary bound. The
covariance matrix of correlated effects is searched through its Cholesky factor, and a correlation
of the errors on Fisher's scale.
"""

from functools import lru_cache

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtri

from numeric.analyses.variance_components.surface import Surface
from numeric.arrays import Floats
from numeric.distributions.scaled_chi_square import likelihood_interval
from numeric.engine.likelihood.point import NEAR_BOUND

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
    search = _Search(surface, weights, float(chdtri(1, 1 - level)))
    members = np.flatnonzero(search.raising)
    together = search.raising / np.sqrt(len(members))
    lower = search.limit(-1, -together) if estimate > 0 else 0.0
    # A sum may be greatest with any one of its terms large, and each of those is a local maximum.
    starts = [together] if surface.costly else np.eye(len(together))[members]
    uppers = [limit for start in starts if (limit := search.limit(1, start)) is not None]
    return lower, max(uppers, default=None)


class _Search:
    """The coordinates are 0 at the maximum, and a unit of each is about a standard error.

    `raising` marks those that raise the sum. A sum that takes from a covariance matrix is a square
    in that matrix's coordinates, so its `power` of 1/2 is what the search works on.
    """

    def __init__(self, surface: Surface, weights: Floats, critical: float) -> None:
        self.surface, self.weights, self.critical = surface, weights[surface.free], critical
        self.top, self.scales = surface.maximum[surface.free], surface.scales
        free = np.flatnonzero(surface.free)
        self.matrices = [(np.searchsorted(free, t.indices), t) for t in surface.triangles(weights)]
        for own, _ in self.matrices:
            self.top[own] = 0
        model = surface.model
        self.rho = np.searchsorted(free, np.arange(len(weights))[model.correlations])
        self.fisher = np.arctanh(self.top[self.rho])
        self.fisher_rate = np.minimum(self.scales[self.rho] / (1 - self.top[self.rho] ** 2), 1)
        self.top[self.rho] = 0
        self.shifted = self.top + self.scales
        self.rate = np.sqrt(2) * self.scales / self.shifted
        self.least = np.zeros(len(free))
        errors = np.searchsorted(free, np.arange(len(weights))[model.error_variances])
        at_zero = surface.estimates[model.error_variances] == 0
        self.least[errors] = self.top[errors] * np.where(at_zero, 1, 1e-4)
        self.lowest, self.highest = (
            self._coordinates(self.least),
            self._coordinates(1e10 * self.shifted),
        )
        ends = np.arctanh(NEAR_BOUND * np.array(model.bounds)[:, model.correlations])
        self.lowest[self.rho], self.highest[self.rho] = (ends - self.fisher) / self.fisher_rate
        self.raising, self.start = self.weights > 1e-9 * self.weights.max(), np.zeros(len(free))
        shifts, self.power = self.weights * self.scales, 1.0
        for own, triangle in self.matrices:
            self.lowest[own], self.highest[own], self.start[own] = -1e5, 1e5, triangle.start
            shifts[own], self.raising[own] = triangle.scale / len(own), False
            if triangle.scale:
                self.lowest[own[0]], self.raising[own[0]], self.power = triangle.least, True, 0.5
        self.shift = shifts.sum()
        self._deviance = lru_cache(maxsize=1)(self._evaluate)

    def _coordinates(self, variances: Floats) -> Floats:
        return np.log((variances + self.scales) / self.shifted) / self.rate

    def _variances(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """The variances at these coordinates, and their derivatives."""
        shifted = self.shifted * np.exp(np.minimum(self.rate * coordinates, 50))
        variances = np.maximum(shifted - self.scales, self.least)
        slopes = np.diag(self.rate * shifted)
        variances[self.rho] = np.tanh(self.fisher + self.fisher_rate * coordinates[self.rho])
        slopes[self.rho, self.rho] = self.fisher_rate * (1 - variances[self.rho] ** 2)
        for own, triangle in self.matrices:
            variances[own], slopes[np.ix_(own, own)] = triangle.variances(coordinates[own])
        return variances, slopes

    def _evaluate(self, coordinates: tuple[float, ...]) -> tuple[float, Floats]:
        variances = np.zeros(len(self.surface.free))
        variances[self.surface.free], slopes = self._variances(np.array(coordinates))
        deviance, gradient = self.surface.deviance(variances)
        return self.critical - deviance, -gradient[self.surface.free] @ slopes

    def _size(self, coordinates: Floats) -> tuple[float, Floats]:
        """Return a rising, nearly linear function of the sum, and its gradient."""
        variances, slopes = self._variances(coordinates)
        total = max(self.weights @ variances, 1e-14 * self.shift)
        size = total**self.power + self.shift**self.power
        return np.log(size), self.power * total ** (self.power - 1) / size * self.weights @ slopes

    def limit(self, sign: int, direction: Floats) -> float | None:
        """The extreme of this sign that is reached by setting out in a direction."""
        rate = np.linalg.norm(self._size(np.maximum(self.start, self.lowest))[1])

        def objective(coordinates: Floats) -> tuple[float, Floats]:
            size, gradient = self._size(coordinates)
            return -sign * size / rate, -sign * gradient / rate

        start = self.start + np.sqrt(self.critical) * direction
        found = minimize(
            objective,
            np.clip(start, np.maximum(self.lowest, self.lowest / 2), self.highest),
            method="SLSQP",
            jac=True,
            bounds=list(zip(self.lowest, self.highest, strict=True)),
            constraints={
                "type": "ineq",
                "fun": lambda coordinates: self._deviance(tuple(coordinates))[0],
                "jac": lambda coordinates: self._deviance(tuple(coordinates))[1],
            },
            options={"ftol": 1e-4 if self.surface.costly else 1e-8, "maxiter": 100},
        )
        slack = self._deviance(tuple(found.x))[0]
        limit = float(self.weights @ self._variances(found.x)[0])
        if (found.x <= self.lowest + 1e-7)[self.raising].all() and limit < 1e-6 * self.shift:
            limit = 0.0
        return limit if abs(slack) < 1e-3 or (slack > 0 and limit == 0) else None
