"""Kenward and Roger's statistic for any number of data sets at once.

The REML fit is the best node of a grid, refined on a polynomial through the nodes around it. The
statistic is interpolated there. That is one fixed function of the data, which is all that the
calibration needs. The grid moves along for data whose best node is at its edge, as far as rounding
allows.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from derive.theory.canonical import CanonicalModel
from numeric.arrays import Floats
from numeric.engine.calibrated_fit.grid import Grid
from numeric.engine.calibrated_fit.lines import Residuals
from numeric.memo import remembered

_STEPS = {1: 0.35, 2: 0.7, 3: 1.0}
"""The spacing of the nodes, by the number of coordinates."""

_SEARCHED, _INTERPOLATED = 7, 4
"""The nodes along each coordinate that locate the fit, and that give the statistic there. The size
is only known at the nodes, so F must not stray between them: it does so by about half a percent."""

_MARGIN = 4.5
"""How far the first grid goes beyond the draws' sources, so that few draws need another."""

_FARTHEST = 27.0
"""Past this log of a ratio of variances, rounding would leave the statistic under four digits."""

_FLAT = 1e-4
"""A deviance that falls by less over the last two steps has reached its limit at infinity."""

_ENTRIES = 3_000_000
"""The most that one batch of data sets holds in any array."""

Nodes = NDArray[np.intp]


class Fits(NamedTuple):
    """For each data set, ``F = |slope z + offset|^2`` on q and `df` df. All are NaN if the fit is
    beyond reach, as when the model leaves no error."""

    slope: Floats
    offset: Floats
    df: Floats

    @classmethod
    def missing(cls, count: int, q: int) -> "Fits":
        return cls(*(np.full((count, *shape), np.nan) for shape in [(q, q), (q,), ()]))

    @classmethod
    def joined(cls, parts: "list[Fits]") -> "Fits":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def F(self, z: Floats) -> Floats:
        """Return the statistics, given each data set's ``z`` as a column."""
        return np.square(np.einsum("nij,jn->ni", self.slope, z) + self.offset).sum(axis=1)


class Statistic:
    def __init__(self, model: CanonicalModel) -> None:
        self.model, self.step = model, _STEPS[len(model.bounds)]
        # An error variance on few df is underestimated a millionth of the time by about this much.
        self.spread = float(np.clip(28 / max(model.errors.least_df, 1), 1.5, 9))
        low, high = np.array(model.bounds).T
        is_signed, beyond = low < 0, self.spread + _MARGIN
        self._last = (_FARTHEST / np.where(is_signed & (len(low) > 1), 2, 1) / self.step).astype(
            int
        )
        self._first = -self._last * is_signed
        ends = np.array(
            [np.floor((low - beyond) / self.step), np.ceil((high + beyond) / self.step)]
        )
        first, last = np.clip(ends.astype(int), self._first, self._last)
        self.origin, self._sizes = tuple(first.tolist()), last + 1 - first

    @remembered
    def grid(self, origin: tuple[int, ...]) -> Grid:
        """Return the grid whose first node is so many steps from zero."""
        ends = zip(origin, self._sizes, strict=True)
        return Grid(self.model, [self.step * np.arange(i, i + size) for i, size in ends])

    def batches(self, count: int) -> list[slice]:
        """Return ranges of data sets that are few enough to fit together."""
        size = max(1, _ENTRIES // self.grid(self.origin).entries)
        return [slice(start, start + size) for start in range(0, count, size)]

    def all_fits(self, residuals: Residuals, usable: NDArray[np.bool_]) -> Fits:
        """Fit any number of data sets. One that is not `usable` gets NaN."""
        fits, indices = Fits.missing(len(usable), self.model.q), np.flatnonzero(usable)
        for batch in self.batches(len(indices)):
            for values, new in zip(fits, self.fits(residuals.select(indices[batch])), strict=True):
                values[indices[batch]] = new
        return fits

    def fits(
        self,
        residuals: Residuals,
        criteria: Floats | None = None,
        origin: tuple[int, ...] | None = None,
    ) -> Fits:
        """Fit one batch. The `criteria` on the first grid may be given, if they are at hand."""
        origin = self.origin if origin is None else origin
        grid = self.grid(origin)
        criteria = grid.criteria(residuals) if criteria is None else criteria
        best = np.column_stack(np.unravel_index(nodes := grid.best(criteria), grid.shape))
        fits = _interpolated(grid, residuals, criteria, _refined(grid, criteria, best))
        can_fall = (self._first < 0) | (np.array(origin) > 0)
        shifts = 1 * (best >= self._sizes - 2) - (best < 2) * can_fall
        inner = np.ravel_multi_index(tuple((best - 2 * shifts).T), grid.shape)
        outer, within = criteria[[nodes, inner], np.arange(len(best))]
        shifts[self.model.n * np.log(within / outer) < _FLAT] = 0
        for shift in np.unique(shifts[shifts.any(axis=1)], axis=0):
            own = np.flatnonzero((shifts == shift).all(axis=1))
            start = origin + shift * (self._sizes // 2)
            start = np.clip(start, self._first, self._last + 1 - self._sizes)
            again: tuple[Floats | float, ...] = (np.nan,) * 3
            if (start != origin)[shift != 0].all():
                again = self.fits(residuals.select(own), None, tuple(start.tolist()))
            for values, new in zip(fits, again, strict=True):
                values[own] = new
        return fits


def _stencil(grid: Grid, centres: Floats | Nodes, width: int) -> tuple[Nodes, Nodes]:
    """Return the first node of a block of nodes around each centre, and the nodes' numbers."""
    firsts = np.floor(centres + (1 - width / 2)).astype(np.intp)
    firsts = np.clip(firsts, 0, np.array(grid.shape) - width)
    block = np.indices([width] * len(grid.shape)).reshape(len(grid.shape), -1)
    numbers = np.ravel_multi_index(tuple(firsts.T), grid.shape)
    return firsts, numbers[:, None] + np.ravel_multi_index(tuple(block), grid.shape)


def _lagrange(positions: Floats, width: int, derivatives: int) -> Floats:
    """Return the weights on values at 0, 1, ... that give a polynomial through them at each
    position, and its first few derivatives: positions x (1 + derivatives) x width."""
    weights = np.vander(positions, width, increasing=True) @ _polynomials(width, derivatives)
    return weights.reshape(len(positions), -1, width)


@cache
def _polynomials(width: int, derivatives: int) -> Floats:
    """Return the coefficients of Lagrange's polynomials, and beside them their derivatives'."""
    polynomials = [np.linalg.inv(np.vander(np.arange(width), increasing=True))]
    for _ in range(derivatives):
        polynomials.append(np.diag(np.arange(1.0, width), 1) @ polynomials[-1])
    return np.hstack(polynomials)


def _refined(grid: Grid, criteria: Floats, best: Nodes) -> Floats:
    """Return the least point, in steps of the grid, of a polynomial in each coordinate."""
    (count, size), (firsts, nodes) = best.shape, _stencil(grid, best, _SEARCHED)
    values = grid.model.n * np.log(criteria[nodes, np.arange(count)[:, None]])
    values -= values.min(axis=1, keepdims=True)
    point = (best - firsts).astype(float)
    low, high = np.maximum(point - 1.5, 0), np.minimum(point + 1.5, _SEARCHED - 1)
    strides = 3 ** np.arange(size)[::-1]
    for _ in range(5):
        table = values
        for positions in point.T:  # Each pass differentiates the first axis, and moves it last.
            table = (_lagrange(positions, _SEARCHED, 2) @ table.reshape(count, _SEARCHED, -1)).mT
        table = table.reshape(count, -1)
        gradient, hessian = table[:, strides], table[:, strides[:, None] + strides]
        free = np.where(gradient > 0, point > low, point < high)
        sizes, axes = np.linalg.eigh(hessian * free[:, None] * free[..., None])
        step = np.einsum("nji,nj->ni", axes, gradient * free) / (abs(sizes) + 1e-6)
        step = np.einsum("nij,nj->ni", axes, np.clip(step, -0.6, 0.6))
        point = np.clip(point - step * free, low, high)
    return firsts + point


def _interpolated(grid: Grid, residuals: Residuals, criteria: Floats, points: Floats) -> Fits:
    """Return the fits at these points, by a cubic in each coordinate."""
    (count, _), q, n = points.shape, grid.model.q, grid.model.n
    firsts, nodes = _stencil(grid, points, _INTERPOLATED)
    weights = np.ones((count, 1))
    for positions in (points - firsts).T:
        weights = (weights[..., None] * _lagrange(positions, _INTERPOLATED, 0)).reshape(count, -1)
    inverse_df = (weights * grid.inverse_df[nodes]).sum(axis=1)
    own = criteria[nodes, np.arange(count)[:, None]]
    weights *= np.sqrt(n * np.exp(grid.log_determinants[nodes] / n) / own)
    starts = np.arange(count + 1) * nodes.shape[1]
    mixing = sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (count, len(criteria)))
    whitening = (mixing @ grid.whitening.reshape(len(criteria), -1)).reshape(count, q, -1)
    offset = np.einsum("nij,jn->ni", whitening[..., q:], residuals.r)
    return Fits(whitening[..., :q].copy(), offset, 1 / np.clip(inverse_df, 1e-12, 1))
