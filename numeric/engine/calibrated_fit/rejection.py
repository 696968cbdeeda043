"""The probability of rejection under the null hypothesis, given the direction of the residuals.

The fit depends on that direction alone. Given it, ``z = B r + sqrt(Q) rho C^1/2 w`` at the true
parameters, where ``Q = r' V_rr^-1 r``, ``w`` is a random unit vector and ``rho^2 n / q`` is an
F(q, n). Rejection is a quadratic inequality in ``rho``, so its probability is two tails.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from numeric.arrays import Floats
from numeric.engine.calibrated_fit.curve import LEVELS
from numeric.engine.calibrated_fit.statistic import Fits


class Rejections:
    """For the `fits` of some draws on `n` error df. `normals` has a row for each draw's ``w``."""

    def __init__(self, fits: Fits, n: float, normals: Floats) -> None:
        self.fits, self.q = fits, normals.shape[1]
        lost = np.isnan(fits.df)  # These have no p, and so never reject.
        fits.slope[lost], fits.offset[lost], fits.df[lost] = np.eye(self.q), 0, 1
        directions = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self.pulled = np.einsum("nji,nj->ni", fits.slope, directions)
        self.log_slopes = np.log(abs(np.diagonal(fits.slope, axis1=1, axis2=2))).sum(axis=1)
        self.critical = _critical_values(self.q, fits.df)
        self.critical[:, lost] = 1e30
        self.tail = _SignedRoot(self.q, n)

    def given(self, draws: slice, means: Floats, C: Floats, Q: Floats) -> tuple[Floats, Floats]:
        """Return the probabilities, levels x draws, where `means` holds each ``B r``; and the
        weight of each ``w``. That is drawn as ``A' w`` made unit, for ``A = slope C^1/2``: so it
        favours the directions in which the fit understates the variance."""
        q, pulled = self.q, self.pulled[draws]
        direction = pulled @ C
        length = np.sqrt(np.einsum("ij,ij->i", direction, pulled))
        tilt = np.exp(self.log_slopes[draws] + np.linalg.slogdet(C)[1] / 2 - q * np.log(length))
        both = np.stack([means, direction / length[:, None]], axis=1)
        u, v = np.moveaxis(both @ self.fits.slope[draws].mT, 1, 0)
        u += self.fits.offset[draws]
        # The test rejects if |u + rho sqrt(Q) v|^2 passes the critical value.
        uu, uv, vv = (np.einsum("ij,ij->i", *pair) for pair in ((u, u), (u, v), (v, v)))
        least, centre, scale = np.array(
            [uu - uv**2 / vv, uv / vv / np.sqrt(Q), 1 / (vv * Q)], dtype=np.float32
        )
        half = np.sqrt(np.maximum(self.critical[:, draws] - least, 0)) * np.sqrt(scale)
        return self.tail(half - centre) + self.tail(half + centre), tilt if q > 1 else 0 * tilt + 1


def _critical_values(q: int, df: Floats) -> NDArray[np.float32]:
    """Return the F that has each level as its tail, levels x draws."""
    knots = np.geomspace(df.min() / 1.01, df.max() * 1.01, 200)
    share = special.betaincinv(knots / 2, q / 2, LEVELS[:, None])
    logs = np.log(knots / q * (1 / np.maximum(share, 1e-30) - 1))
    return np.exp([np.interp(-1 / df, -1 / knots, row) for row in logs], dtype=np.float32)


class _SignedRoot:
    """The upper tail of ``rho`` with a random sign, from a table in ``rho / (|rho| + unit)``."""

    _HALF = 2**16

    def __init__(self, q: int, n: float) -> None:
        self._unit = np.float32(np.sqrt((q + 30) / n))
        knots = np.sin(np.linspace(0, np.pi / 2, 2000, endpoint=False))
        squares = np.square(self._unit * knots / (1 - knots))
        logs = np.log(np.maximum(special.fdtrc(q, n, squares * n / q) / 2, 1e-37))
        tails = np.exp(np.interp((np.arange(self._HALF) + 0.5) / self._HALF, knots, logs))
        self._table: NDArray[Any] = np.concatenate([1 - tails[::-1], tails], dtype=np.float32)

    def __call__(self, values: Floats) -> Floats:
        indices = (values / (abs(values) + self._unit) + 1) * self._HALF
        return self._table.take(indices.astype(np.int32), mode="clip")


def controlled_mean(values: Floats, controls: Floats, densities: int, count: int) -> Floats:
    """Return each row's mean over `count` draws, by regression on the controls, and its jackknife
    standard error. The first few controls are `densities`, with mean 1; the rest have mean 0."""
    means = 1.0 * (np.arange(len(controls)) < densities)
    norms = np.linalg.norm(controls, axis=1) + 1e-300
    controls = controls / norms[:, None]
    solved = np.linalg.pinv(controls @ controls.T, 1e-10, hermitian=True) @ controls
    shares = 1 / count - (controls.sum(axis=1) / count - means / norms) @ solved
    leverages = np.minimum(np.einsum("ij,ij->j", controls, solved), 0.99)
    residuals = values @ solved.T @ controls
    residuals -= values
    residuals *= shares / (1 - leverages)
    return np.array([values @ shares, np.sqrt(np.einsum("ij,ij->i", residuals, residuals))])
