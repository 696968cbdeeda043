"""The size curve ``M`` of a canonical model: a Monte Carlo integral over the direction of the
residuals, on a fixed stream.

1. Given that direction, the probability of rejection is known (`rejection`).
2. The direction's density is the REML likelihood. So the draws come from a mixture of *sources*
   spread over the grid, each is fitted once, and all are reweighted for each true node.
3. Densities integrate to 1, and the mean of one node's ``Q`` over another's is a trace. These
   control variates take out most of the remaining noise.

``M`` is sought at the sources, and then by climbing. Two standard errors are added.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from numeric.arrays import Floats
from numeric.engine.calibrated_fit.curve import LEVELS, SizeCurve
from numeric.engine.calibrated_fit.grid import Grid
from numeric.engine.calibrated_fit.lines import Residuals
from numeric.engine.calibrated_fit.rejection import Rejections, controlled_mean
from numeric.engine.calibrated_fit.statistic import Fits, Nodes, Statistic

_LEAST_DRAWS, _FOCUSED_DRAWS = 5_000, 30_000
_MOST_BYTES = 300e6

_FEW_DRAWS = 100
"""With fewer effective draws at a node, their standard error cannot be trusted."""


_CONTENDING = (LEVELS <= 0.6) & (LEVELS >= 1e-4)
"""The levels whose worst nodes get more draws, where there are too many nodes for all to."""


def size_curve(statistic: Statistic) -> SizeCurve:
    """Return ``M``, from more draws if the first leave it imprecise and memory allows."""
    grid, q = statistic.grid(statistic.origin), statistic.model.q
    needed = _needed(grid)
    sources = _sources(statistic, needed)
    most = int(
        _MOST_BYTES
        / (4 * ndimage.binary_dilation(needed).sum() + 8 * (q * q + 4 * q + statistic.model.m + 60))
    )
    count, level = min(max(_LEAST_DRAWS, _FEW_DRAWS * len(sources)), most), 1e-4
    while True:
        found = _search(_Draws(statistic, needed, sources, count))
        if (curve := SizeCurve.greatest([*found.values()])).is_precise(level):
            return curve
        if needed.ndim == 3:
            return _focused(statistic, found)
        if 2 * count > most:
            return curve
        count, level = min(3 * count, most), 1e-3


def _focused(statistic: Statistic, found: dict[int, Floats]) -> SizeCurve:
    """Return ``M`` from fresh draws at the nodes where it seemed greatest."""
    needed = np.zeros(statistic.grid(statistic.origin).shape, bool)
    nodes, bounds = np.array([*found]), np.array([*found.values()]).sum(axis=1)[:, _CONTENDING]
    needed.flat[nodes[bounds.argsort(axis=0)[-2:]]] = True
    sources = np.sort(np.r_[_sources(statistic, needed), np.flatnonzero(needed).repeat(25)])
    draws = _Draws(statistic, needed, sources, _FOCUSED_DRAWS)
    last = np.flatnonzero(_CONTENDING)[-1]
    return SizeCurve.greatest([sizes[:, : last + 1] for sizes in _search(draws).values()])


def _search(draws: "_Draws") -> dict[int, Floats]:
    """Return the sizes at the sources, and at the nodes that a climb from the greatest visits."""
    found = {node: draws.size(node) for node in draws.starts}
    while True:
        known = {node: sizes for node, sizes in found.items() if sizes is not None}
        curve, nodes = SizeCurve.greatest([*known.values()]), [*known]
        estimates = np.array([*known.values()])[:, 0, : len(curve.levels) - 1]
        peaks = {nodes[i] for i in estimates.argmax(axis=0)}
        new = {k for node in peaks for k in draws.around(node) if draws.needed[k]} - found.keys()
        if not new:
            return known
        found |= {node: draws.size(node) for node in sorted(new)}


class _Draws:
    """Residuals drawn from the `sources`, their fits, and their log weights at the needed nodes
    and those next to them."""

    def __init__(
        self, statistic: Statistic, needed: NDArray[np.bool_], sources: Nodes, count: int
    ) -> None:
        self.model, self.grid = model, grid = statistic.model, statistic.grid(statistic.origin)
        self.needed, self.sources = needed.ravel(), sources
        kept = ndimage.binary_dilation(needed).ravel()
        self._rows = np.cumsum(kept) - 1
        self.starts = np.unique(self.sources[self.needed[self.sources]]).tolist()
        random = np.random.default_rng(0)
        each = -(-count // len(self.sources))
        drawn = (self._drawn(node, each, random) for node in self.sources.tolist())
        self.residuals = Residuals(*map(np.hstack, zip(*drawn, strict=True)))
        self.count = each * len(self.sources)
        self.log_weights = np.empty((kept.sum(), self.count), dtype=np.float32)
        self.log_mixture, fits = np.empty(self.count), []
        for batch in statistic.batches(self.count):
            own = self.residuals.select(batch)
            criteria = grid.criteria(own)
            fits.append(statistic.fits(own, criteria))
            mixture = special.logsumexp(np.log(criteria[self.sources]) * (-model.n / 2), axis=0)
            self.log_mixture[batch] = mixture = mixture - np.log(len(self.sources))
            self.log_weights[:, batch] = np.log(criteria[kept]) * (-model.n / 2) - mixture
        normals = random.standard_normal((self.count, model.q))
        self.rejections = Rejections(Fits.joined(fits), model.n, normals)

    def _drawn(self, node: int, count: int, random: np.random.Generator) -> Residuals:
        q, (V, variances) = self.model.q, self.model.covariance(self.grid.coordinates(node))
        r = np.linalg.cholesky(V[q:, q:]) @ random.standard_normal((self.model.m, count))
        squares = 2 * random.standard_gamma(self.model.errors.df / 2, (count, len(variances)))
        return Residuals(r, (squares * variances).T)

    def around(self, node: int, diagonals: bool = True) -> list[int]:
        """Return the nodes next to this one."""
        shape, steps = (
            self.grid.shape,
            np.array([*product((-1, 0, 1), repeat=len(self.grid.shape))]),
        )
        moves = abs(steps).sum(axis=1)
        indices = np.unravel_index(node, shape) + steps[(moves > 0) if diagonals else (moves == 1)]
        inside = ((indices >= 0) & (indices < shape)).all(axis=1)
        return np.ravel_multi_index(tuple(indices[inside].T), shape).tolist()

    def size(self, node: int) -> Floats | None:
        """Return the probability of rejection at each level, with this node as the truth, and its
        standard error. None if too few draws lie near."""
        grid, nodes = self.grid, [node, *self.around(node, diagonals=False)]
        first, last = np.flatnonzero(self.log_weights[self._rows[nodes]].max(axis=0) > -70)[[0, -1]]
        near = slice(first, last + 1)
        logs = self.log_weights[self._rows[nodes], near].astype(float)
        weights = np.exp(logs)
        covered = weights.sum(axis=1) ** 2 > _FEW_DRAWS * np.square(weights).sum(axis=1)
        if not covered[0] and node not in self.starts:
            return None
        densities = [weights[0], *weights[1:][covered[1:]]]
        deviances = -2 * (logs + self.log_mixture[near])
        Q = np.exp((deviances - grid.log_determinants[nodes, None]) / self.model.n)
        means = grid.traces[nodes[1:]] @ self.model.coefficients(grid.coordinates(node))
        controls = np.vstack(
            [*densities, weights[0] * (Q[1:] / Q[0] - means[:, None] / self.model.n)]
        )
        B, C = grid.regression(node)
        rejections, tilt = self.rejections.given(near, (B @ self.residuals.r[:, near]).T, C, Q[0])
        controls = np.vstack([controls, weights[0] * (tilt - 1)])
        return controlled_mean(weights[0] * tilt * rejections, controls, len(densities), self.count)


def _needed(grid: Grid) -> NDArray[np.bool_]:
    """Return which nodes may hold the greatest size. Where one coordinate leads the next by more
    than its range, the law is that of a node at which the lead is less."""
    model, step = grid.model, grid.axes[0][1] - grid.axes[0][0]
    points, split = np.stack(np.meshgrid(*grid.axes, indexing="ij"), -1), len(model.errors.ranges)
    low, high = np.array(model.bounds).T
    inside = ((points > low - step) & (points < high + step)).all(axis=-1)
    errors = model.errors.logs(points[..., :split])
    logs = np.concatenate([errors - errors.min(axis=-1, keepdims=True), points[..., split:]], -1)
    ranges = np.array([*[max(model.errors.ranges, default=0)] * (split + 1), *model.ranges[split:]])
    order = logs.argsort(kind="stable")
    leads = np.diff(np.take_along_axis(logs, order, axis=-1))
    return inside & (leads < ranges[order[..., 1:]] + step).all(axis=-1)


def _sources(statistic: Statistic, needed: NDArray[np.bool_]) -> Nodes:
    """Return the nodes to draw from. They reach beyond those needed, as the fits that reject most
    do. Only few df call for a long reach, and their likelihood is so broad that few nodes serve."""
    indices = np.indices(needed.shape).T + statistic.origin
    spacing, chosen = min(needed.ndim, 2), np.zeros_like(needed)
    for reach, stride in [(1.5, spacing), (statistic.spread, 2 * spacing)]:
        reached = ndimage.maximum_filter(needed, 2 * round(reach / statistic.step) + 1)
        chosen |= reached & (indices % stride == 0).all(axis=-1).T
    return np.flatnonzero(chosen)
