"""Studies with unequal or correlated errors, and their likelihood from N x N matrices.

It shares no code with `fit`. Derivatives are central differences of V itself.
"""

from itertools import combinations

import numpy as np

from tests.numeric.analyses.mixed_fit.textbook import Textbook, incidence

OCCASIONS = 4


def study(seed, units=24, kept=0.85):
    """Units in two arms and four sites, with dropouts, weights and rows in no order."""
    rng = np.random.default_rng(seed)
    unit, visit = np.nonzero(rng.random((units, OCCASIONS)) < kept)
    rows = len(unit)
    arm, site, rater = unit % 2, unit // 2 % 4, rng.integers(0, 5, rows)
    x, w = rng.normal(size=rows), rng.uniform(0.5, 2, rows)
    lags = np.abs(np.subtract.outer(np.arange(OCCASIONS), np.arange(OCCASIONS)))
    errors = (np.linalg.cholesky(0.5**lags) @ rng.normal(size=(OCCASIONS, units)))[visit, unit]
    y = arm + x + errors * (1 + visit / 4 + arm / 2) + rng.normal(size=units)[unit]
    y += rng.normal(0, 2, 4)[site] + rng.normal(0, 1.5, 5)[rater] + rng.normal(0, 0.5, rows)
    order = rng.permutation(rows)
    data = {"id": unit, "site": site, "rater": rater, "x": x, "w": w, "y": y}
    data |= {"arm": np.array(["a", "b"])[arm], "visit": np.char.add("v", visit.astype(str))}
    return {name: column[order] for name, column in data.items()}


class Rows(Textbook):
    """``y ~ arm + visit + x`` with these random intercepts and errors, at a fit's estimates."""

    def __init__(self, data, fit, random=(), structure=None, by=False, groups=False, weights=False):
        self.data, self.random, self.structure = data, random, structure
        self.by, self.groups, self.weights = by, groups, weights
        self.y, self.visit = data["y"], np.unique(data["visit"], return_inverse=True)[1]
        visits = np.eye(OCCASIONS)[self.visit, 1:]
        self.X = np.column_stack([np.ones(len(self.y)), data["arm"] == "b", visits, data["x"]])
        self.estimates = {**fit.variances}
        self.estimates |= {(c.first, c.second): c.correlation for c in fit.covariances}
        self.theta = np.array(list(self.estimates.values()))
        self.Z = {name: incidence(*(data[f] for f in name.split(":"))) for name in random}

        V, steps = self.V(self.theta), 1e-4 * np.diag(np.maximum(np.abs(self.theta), 0.1))
        self.G = np.array([self._difference(self.V, self.theta, step) for step in steps])
        self.steps = steps
        self.solve(V)

    @staticmethod
    def _difference(function, theta, step):
        return (function(theta + step) - function(theta - step)) / (2 * step.max())

    def V(self, theta):
        values = dict(zip(self.estimates, theta, strict=True))
        V = np.zeros((len(self.y),) * 2)
        for arm in "ab":
            own = np.flatnonzero(self.data["arm"] == arm)
            block = self._occasions(values, arm)[np.ix_(self.visit[own], self.visit[own])]
            V[np.ix_(own, own)] = block * np.equal.outer(self.data["id"][own], self.data["id"][own])
        if self.weights:
            V /= np.sqrt(np.outer(self.data["w"], self.data["w"]))
        return V + sum(values[name] * Z @ Z.T for name, Z in self.Z.items())

    def _occasions(self, values, arm):
        """The errors' covariance over all occasions, for a unit of one arm."""
        kind, prefix = self.structure or "", [arm] * (self.by or self.groups)

        def name(*parts):
            return f"Residual[{':'.join(parts)}]" if parts else "Residual"

        def rho(i, j):
            own = prefix if self.by else ["a"] * self.groups
            return values[name(*own, f"v{i}"), name(*own, f"v{j}")]

        timed = kind == "us" or kind.endswith("h")
        sd = np.sqrt([values[name(*prefix, *[f"v{i}"] * timed)] for i in range(OCCASIONS)])
        correlation = np.eye(OCCASIONS)
        for i, j in combinations(range(OCCASIONS), 2) if kind else ():
            pair = {"us": (i, j), "toep": (0, j - i)}.get(kind.removesuffix("h"), (0, 1))
            correlation[i, j] = rho(*pair) ** (j - i if kind.startswith("ar1") else 1)
            correlation[j, i] = correlation[i, j]
        return correlation * np.outer(sd, sd)

    def observed_information(self):
        """Half the Hessian of the criterion, the second derivatives of V included."""
        moved, residual = self.G @ self.Py, self.P - np.outer(self.Py, self.Py)

        def slope(theta, step):
            return self._difference(lambda own: (residual * self.V(own)).sum(), theta, step)

        second = [
            [self._difference(lambda own, k=k: slope(own, k), self.theta, j) for j in self.steps]
            for k in self.steps
        ]
        return moved @ self.P @ moved.T - Textbook.information(self) + np.array(second) / 2
