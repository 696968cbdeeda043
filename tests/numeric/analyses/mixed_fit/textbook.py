"""A mixed model from its N x N matrices, by the papers' formulas. It shares no code with `fit`."""

from itertools import combinations

import numpy as np
from scipy import optimize


def incidence(*factors):
    codes = np.unique(np.column_stack(factors), axis=0, return_inverse=True)[1].ravel()
    return np.eye(codes.max() + 1)[codes]


class Textbook:
    """`bars` lists, for each set of correlated effects, each effect's name and its Z."""

    def __init__(self, y, X, bars):
        self.y, self.X, self.bars = y, X, bars
        self.parts = {}
        for bar in bars:
            self.parts |= {name: Z @ Z.T for name, Z in bar.items()}
            for one, other in combinations(bar, 2):
                self.parts[one, other] = bar[one] @ bar[other].T + bar[other] @ bar[one].T
        self.parts["Residual"] = np.eye(len(y))
        self.G = np.array(list(self.parts.values()))

    def at(self, values):
        """Take the variances and covariances, by name or in order."""
        self.theta = np.array(
            [values[k] for k in self.parts] if isinstance(values, dict) else values
        )
        return self.solve(np.tensordot(self.theta, self.G, 1))

    def solve(self, V):
        self.W = np.linalg.inv(V)
        self.Phi = np.linalg.inv(self.X.T @ self.W @ self.X)
        self.A = self.W @ self.X @ self.Phi
        self.P = self.W - self.A @ self.X.T @ self.W
        self.b, self.Py = self.A.T @ self.y, self.P @ self.y
        logs = np.linalg.slogdet(V)[1] - np.linalg.slogdet(self.Phi)[1]
        self.criterion = logs + self.y @ self.Py - np.diff(self.X.shape)[0] * np.log(2 * np.pi)
        self.gradient = np.einsum("ij,kij->k", self.P - np.outer(self.Py, self.Py), self.G)
        return self

    def from_roots(self, roots):
        """The parameters whose Cholesky factors have these entries."""
        values, roots = [], list(roots)
        for bar in self.bars:
            root = np.zeros((len(bar), len(bar)))
            root[np.tril_indices(len(bar))] = [
                roots.pop(0) for _ in zip(*np.tril_indices(len(bar)), strict=True)
            ]
            matrix = root @ root.T
            values += [*matrix.diagonal(), *matrix[np.triu_indices(len(bar), 1)]]
        return np.array([*values, roots[0] ** 2])

    def _in_roots(self, roots):
        # The parameters are quadratic in the roots, so a central difference of any size is exact.
        steps = np.eye(len(roots))
        slopes = [(self.from_roots(roots + h) - self.from_roots(roots - h)) / 2 for h in steps]
        return self.from_roots(roots), np.array(slopes)

    def least(self, constraint=None):
        """The least criterion that a general optimizer finds, with one parameter held if wanted."""

        def objective(roots):
            values, slopes = self._in_roots(roots)
            return self.at(values).criterion, slopes @ self.gradient

        held = []
        if constraint:
            place, value = list(self.parts).index(constraint[0]), constraint[1]
            held = [{"type": "eq", "fun": lambda roots: self.from_roots(roots)[place] - value}]
        options = {
            "constraints": held,
            "method": "SLSQP",
            "options": {"ftol": 1e-10, "maxiter": 500},
        }
        return optimize.minimize(objective, np.full(len(self.G), 0.7), jac=True, **options).fun

    def information(self):
        PG = self.P @ self.G
        return np.einsum("kij,lji->kl", PG, PG) / 2

    def satterthwaite(self, row):
        """The df of one function, by the observed information, for estimates off their bounds."""
        moved = self.G @ self.Py
        observed = moved @ self.P @ moved.T - self.information()
        slopes = self.G @ (self.A @ row) @ (self.A @ row)
        return 2 * (row @ self.Phi @ row) ** 2 / (slopes @ np.linalg.solve(observed, slopes))

    def adjusted(self, information=None):
        """Kenward and Roger's (1997) covariance, for a V that is linear in its parameters."""
        W = np.linalg.inv(self.information() if information is None else information)
        GA = self.G @ self.A
        return self.Phi + 2 * np.einsum("kl,kia,lib->ab", W, GA, self.P @ GA, optimize=True)

    def kenward_roger(self, L, information=None):
        """F and its denominator df, by their section 4."""
        q, W = len(L), np.linalg.inv(self.information() if information is None else information)
        parts = np.linalg.inv(L @ self.Phi @ L.T) @ L @ self.A.T @ self.G @ self.A @ L.T
        traces = np.einsum("kii->k", parts)
        A1, A2 = traces @ W @ traces, np.einsum("kl,kij,lji->", W, parts, parts)
        B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        mean, variance = 1 / (1 - A2 / q), 2 / q * (1 + c1 * B) / (1 - c2 * B) ** 2 / (1 - c3 * B)
        m = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
        return m / (mean * (m - 2)) * self.wald(L, self.adjusted(information)), m

    def wald(self, L, covariance):
        return L @ self.b @ np.linalg.solve(L @ covariance @ L.T, L @ self.b) / len(L)

    def blups(self):
        """Each effect's predictions, and the standard deviations of their errors."""
        values, found = dict(zip(self.parts, self.theta, strict=True)), {}
        for bar in self.bars:
            for name in bar:
                keys = {
                    o: name if o == name else (name, o) if (name, o) in values else (o, name)
                    for o in bar
                }
                with_y = sum(values[keys[other]] * Z for other, Z in bar.items()).T
                errors = values[name] - np.einsum("ij,ij->i", with_y @ self.P, with_y)
                found[name] = with_y @ self.Py, np.sqrt(np.maximum(errors, 0))
        return found
