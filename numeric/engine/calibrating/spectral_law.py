"""The law of ``MS - sum c_j MS_j`` from the eigenvalues of its contrasts' covariance.

With ``S = L L'`` that covariance and ``W`` the weights, the sum is one of independent chi-squares
with the eigenvalues of ``L' W L`` as their weights. That is exact when every sum of squares is
either written out or plain.

A sum that is too long to write out is regressed on the shorter ones, and what is left is taken as
a scaled chi-square with its exact mean and variance. So the mean and the variance of the whole are
exact, and the shape is exact in the sums with few df, where it is furthest from normal.
"""

import numpy as np

from numeric.arrays import Floats
from numeric.distributions.positive_sum import positive_score
from numeric.engine.calibrating.squares import Squares

_JITTER = 1e-12
_ENTRIES = 2**21


class SquaresLaw:
    """What the laws of one set of sums have in common."""

    def __init__(self, squares: Squares) -> None:
        self.squares = squares
        self.df, self.expectations = squares.df, squares.expectations
        self.corners, self.log_range = squares.corners, squares.log_range

    def weights(self, multipliers: Floats) -> Floats:
        """The weight of each sum of squares."""
        signed = np.hstack([np.ones((len(multipliers), 1)), -multipliers])
        parts = self.squares.parts
        return signed[:, [part.line for part in parts]] * [part.weight for part in parts]


class SpectralLaw(SquaresLaw):
    """The first `written` of the mixed sums are written out."""

    def __init__(self, squares: Squares, written: int) -> None:
        super().__init__(squares)
        self.written = written
        self.exact = written == len(squares.mixed)
        self._sizes = np.array([part.df for part in squares.parts])
        self._traces = np.array([part.traces for part in squares.parts])
        self._order = int(self._sizes[:written].sum())

    def score(self, multipliers: Floats, variances: Floats) -> Floats:
        weights, variances = self.weights(multipliers), variances * self.squares.units
        means = variances @ self._traces.T
        df = np.tile(self._sizes.astype(float), (len(means), 1))
        if not self.exact:
            self._regress(variances, weights, means, df)
        few, many = slice(self.written), slice(self.written, None)
        eigenvalues = self._eigenvalues(variances, weights[:, few], (means / df)[:, few])
        return positive_score(
            np.hstack([eigenvalues, (weights * means / df)[:, many]]),
            np.hstack([np.ones_like(eigenvalues), df[:, many]]),
        )

    def _eigenvalues(self, variances: Floats, weights: Floats, scales: Floats) -> Floats:
        order, sizes = self._order, self._sizes[: self.written]
        values = np.empty((len(variances), order))
        if not order:
            return values
        covariances = self.squares.covariances[:, :order, :order].reshape(-1, order * order)
        weights = np.repeat(weights * (scales > 0), sizes, axis=1)
        jitter = np.repeat(np.where(scales > 0, _JITTER * scales, 1), sizes, axis=1)
        step = max(1, _ENTRIES // order**2)
        for start in range(0, len(values), step):
            rows = slice(start, start + step)
            flat = variances[rows] @ covariances
            flat[:, :: order + 1] += jitter[rows]
            root = np.linalg.cholesky(flat.reshape(-1, order, order))
            values[rows] = np.linalg.eigvalsh(root.mT @ (weights[rows, :, None] * root))
        return values

    def _regress(self, variances: Floats, weights: Floats, means: Floats, df: Floats) -> None:
        """Put the remainder of each long sum in its place, the longest first."""
        products = self.squares.products
        covariance = np.einsum("ijkl,rk,rl->rij", products, variances, variances, optimize=True)
        for own in range(len(products) - 1, self.written - 1, -1):
            earlier, shared = covariance[:, :own, :own], covariance[:, :own, own]
            diagonal = np.diagonal(earlier, axis1=1, axis2=2)
            ridge = np.where(diagonal > 0, 1e-9 * diagonal, 1)[:, None, :] * np.eye(own)
            slopes = np.linalg.solve(earlier + ridge, shared[..., None])[..., 0]
            taken = (slopes * means[:, :own]).sum(axis=1)
            # The remainder must keep a positive mean.
            share = np.minimum(1, 0.9 * means[:, own] / np.maximum(taken, 1e-300))
            spread = covariance[:, own, own] - share**2 * (slopes * shared).sum(axis=1)
            weights[:, :own] += (weights[:, own] * share)[:, None] * slopes
            means[:, own] -= share * taken
            moved = (means[:, own] > 0) & (spread > 0)
            df[moved, own] = means[moved, own] ** 2 / spread[moved]
