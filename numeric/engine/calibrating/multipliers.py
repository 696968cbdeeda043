"""The calibrated test's multipliers ``c_j(a)``, as a curve in the nominal level ``a``.

At each vertex of the simplex of variances, where one variance is not zero, they give the event
``MS > sum c_j MS_j`` the probability ``a``. They are solved for on a grid of levels, and
interpolated. A level is handled as its *transformed level*: its normal score, drawn together in the
far tail by an arcsinh, so that 35 evenly spaced nodes run from 0.9998 to 3e-303.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from numeric.arrays import Floats
from numeric.distributions.positive_sum import positive_score
from numeric.engine.calibrating.roots import increasing_roots
from numeric.engine.calibrating.spectral_law import ChiSquareLaw, Spectrum
from numeric.memo import remembered

_BEND, _STEP = 5.0, 0.5
_GRID = _BEND * np.arcsinh(37.2 / _BEND) - _STEP * np.arange(34.0, -1, -1)

_STENCIL = 6
"""The nodes of each interpolating polynomial."""

_BLOCKS = (slice(0, 18), slice(18, None))
"""The nodes that are solved together, when one is first needed. The first block reaches
p = 5e-6. They are fixed, so that not even the rounding depends on earlier calls."""


def normal_score(transformed: Floats) -> Floats:
    """Return the normal score ``z`` of each transformed level. The level is ``1 - Phi(z)``."""
    return _BEND * np.sinh(transformed / _BEND)


def lagrange_weights(positions: Floats, count: int) -> Floats:
    """Return, for each position, the weights that interpolate values at 0, 1, ... ``count - 1``."""
    nodes = np.arange(count)
    others = (nodes[:, None] + nodes[1:]) % count
    return ((positions[:, None, None] - others) / (nodes[:, None] - others)).prod(axis=2)


class MultiplierCurve:
    """The multipliers that `law` gives. The `grid` stops where an F ratio passes `widest_ratios`.

    With `banerjee_weights`, each multiplier is instead its weight times its own F quantile.
    """

    def __init__(
        self, law: ChiSquareLaw, widest_ratios: Floats, banerjee_weights: Floats | None
    ) -> None:
        self._law, self._banerjee_weights = law, banerjee_weights
        within = (self._f_quantiles(normal_score(_GRID)) <= widest_ratios).all(axis=1)
        self.grid = _GRID[within]
        self.breaks = [block.start - _STENCIL // 2 for block in _BLOCKS[1:]]
        """The nodes from which the interpolation needs one more block."""

    def at_level(self, level: float) -> Floats:
        """Return the multipliers at one nominal level, with no interpolation."""
        solved, scales = self._solve(np.array([-special.ndtri(level)]))
        return (np.sinh(solved) * scales)[0]

    def __call__(self, transformed: Floats) -> Floats:
        """Return a row of multipliers for each transformed level."""
        steps = (transformed - self.grid[0]) / _STEP
        first = np.floor(steps).astype(int) - _STENCIL // 2 + 1
        first = np.minimum(np.maximum(first, 0), len(self.grid) - _STENCIL)
        end = first.max(initial=0) + _STENCIL
        table = np.vstack([self._block(n) for n, own in enumerate(_BLOCKS) if own.start < end])
        nodes = table[first[:, None] + np.arange(_STENCIL)]
        found = np.einsum("ij,ijk->ik", lagrange_weights(steps - first, _STENCIL), nodes)
        lines = len(self._law.vertices)
        return np.sinh(found[:, :lines]) * np.exp(found[:, lines:])

    @remembered
    def _block(self, number: int) -> Floats:
        solved, scales = self._solve(normal_score(self.grid[_BLOCKS[number]]), rough=True)
        return np.hstack([solved, np.log(scales)])

    def _f_quantiles(self, scores: Floats) -> Floats:
        """Return the F quantile of the numerator against each denominator alone."""
        top, bottom = self._law.df[0] / 2, self._law.df[1:] / 2
        share = special.betaincinv(bottom, top, special.ndtr(-scores)[:, None])
        return bottom / top * (1 / np.maximum(share, 1e-300) - 1)

    def _solve(self, scores: Floats, rough: bool = False) -> tuple[Floats, Floats]:
        """Return ``asinh(c / scale)`` and the scales at each normal score, which may be `rough`.

        A scale is the size of a change in a multiplier that matters, so in these units the curve
        is smooth. Each vertex settles one multiplier, the coarsest first.
        """
        law, quantiles = self._law, self._f_quantiles(scores)
        top, below = np.split(law.expectations[:, law.vertices], [1])
        scales = 1 / np.cumsum(1 / quantiles, axis=1) / below.diagonal()
        if self._banerjee_weights is not None:
            return np.arcsinh(self._banerjee_weights * quantiles / scales), scales
        # Each starts at its weight in the synthesized denominator, times its own F quantile.
        starts = np.arcsinh(np.linalg.solve(np.triu(below).T, top[0]) * quantiles / scales)
        rises = (self._f_quantiles(scores + 1e-3) - quantiles) / 1e-3
        slopes, solved = scales * below.diagonal() * np.cosh(starts) / rises, np.zeros_like(scales)
        tolerance = 1e-7 if law.exact else 3e-5
        for line, vertex in enumerate(law.vertices):
            spectrum = law.at(np.eye(law.expectations.shape[1])[[vertex]])

            def miss(
                rows: NDArray[np.intp], trial: Floats, line: int = line, at: Spectrum = spectrum
            ) -> Floats:
                solved[rows, line] = trial
                weights, df = at(np.sinh(solved[rows]) * scales[rows])
                return positive_score(weights, df, rough) - scores[rows]

            solved[:, line] = increasing_roots(miss, starts[:, line], slopes[:, line], tolerance)
        return solved, scales
