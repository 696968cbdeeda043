"""``M(a)``: the greatest probability, over the covariance parameters, that Kenward and Roger's p
is at most ``a`` under the null hypothesis.

It is a Monte Carlo integral over the direction of the residuals, on a fixed stream.

1. The fit depends on that direction alone. Given it, ``z = B r + sqrt(Q) rho C^1/2 w`` at the true
   parameters, where ``Q = r' V_rr^-1 r``, ``w`` is a random unit vector and ``rho^2 n / q`` is an
   F(q, n). Rejection is a quadratic inequality in ``rho``, so its probability is two tails.
2. The direction's density is the REML likelihood. So the draws come from a mixture of *sources*
   spread over the grid, each is fitted once, and all are reweighted for each true node.
3. Densities integrate to 1, and the mean of one node's ``Q`` over another's is a trace. These
   control variates take out most of the remaining noise.

``M`` is sought at the sources, and then by climbing. Two standard errors are added.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from numeric.arrays import Floats
from numeric.engine.calibrated_fit.grid import Grid, Residuals
from numeric.engine.calibrated_fit.statistic import Fits, Nodes, Statistic

LEVELS = np.array(
    [0.9, 0.6, 0.3, 0.12, 0.05, 0.01, *(10.0 ** -np.array([3, 4, 5, 6, 8, 10, 13, 16, 20, 25]))]
)

_LEAST_DRAWS = 5_000
_MOST_BYTES = 300e6

_SOUND = 0.33
"""A level whose error is a larger share of M, as at a standard error of 10%, is not used."""

_FEW_DRAWS = 100
"""With fewer effective draws at a node, their standard error cannot be trusted."""


@dataclass(frozen=True, eq=False)
class SizeCurve:
    """At each of the `levels`, ``M`` lies between `lower` and `upper`, which are two standard
    errors from its estimate. Below the last level, only the last value bounds it."""

    levels: Floats
    lower: Floats
    upper: Floats

    @property
    def is_precise(self) -> bool:
        """Whether the standard error is under 1.8% at 0.05, and the curve reaches 1e-4."""
        usual = np.array(0.05)
        return bool(self.levels[-1] < 2e-4 and self.error(usual) < 0.07 * self.p(usual))

    def p(self, uncorrected: Floats) -> Floats:
        """Return the exact p-values, from Kenward and Roger's."""
        return self._at(uncorrected, self.upper)

    def error(self, uncorrected: Floats) -> Floats:
        """Return how far each p may lie above ``M``."""
        lower = np.where(uncorrected < self.levels[-1], 0, self._at(uncorrected, self.lower))
        return self.p(uncorrected) - lower

    def level(self, alpha: float) -> float:
        """Return the uncorrected p whose exact one is `alpha`, which is not below the last."""
        return float(np.exp(np.interp(np.log(alpha), *np.log([self.upper, self.levels])[:, ::-1])))

    def _at(self, uncorrected: Floats, values: Floats) -> Floats:
        logs = np.log(np.maximum(uncorrected, self.levels[-1]))
        return np.exp(np.interp(logs, *np.log([self.levels, values])[:, ::-1]))


def size_curve(statistic: Statistic) -> SizeCurve:
    """Return ``M``, from more draws if the first leave it imprecise and memory allows."""
    grid, q = statistic.grid(statistic.origin), statistic.model.q
    needed = _needed(grid)
    sources = _sources(statistic, needed)
    most = int(
        _MOST_BYTES
        / (4 * ndimage.binary_dilation(needed).sum() + 8 * (q * q + 4 * q + statistic.model.m + 60))
    )
    count = min(max(_LEAST_DRAWS, _FEW_DRAWS * len(sources)), most)
    while True:
        curve = _search(_Draws(statistic, needed, sources, count))
        if curve.is_precise or 2 * count > most:
            return curve
        count = min(3 * count, most)


def _search(draws: "_Draws") -> SizeCurve:
    found = {node: draws.size(node) for node in draws.starts}
    while True:
        nodes = [node for node, sizes in found.items() if sizes is not None]
        estimates, errors = np.array([found[node] for node in nodes]).transpose(1, 0, 2)
        lower, upper = (estimates - 2 * errors).max(axis=0), (estimates + 2 * errors).max(axis=0)
        sound = np.logical_and.accumulate(lower > (1 - _SOUND) * upper)
        peaks = {nodes[i] for i in estimates.argmax(axis=0)[sound]}
        new = {k for node in peaks for k in draws.around(node) if draws.needed[k]} - found.keys()
        if not new:
            break
        found |= {node: draws.size(node) for node in sorted(new)}
    upper = np.minimum.accumulate(np.append(1, upper[sound]))
    return SizeCurve(np.append(1, LEVELS[sound]), np.append(1, lower[sound]), upper)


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
        self.starts = self.sources[self.needed[self.sources]].tolist()
        random = np.random.default_rng(0)
        each = -(-count // len(self.sources))
        drawn = (self._drawn(node, each, random) for node in self.sources.tolist())
        self.residuals = Residuals(*map(np.hstack, zip(*drawn, strict=True)))
        self.count = each * len(self.sources)
        self.log_weights = np.empty((kept.sum(), self.count), dtype=np.float32)
        self.log_mixture, fits = np.empty(self.count), []
        for batch in statistic.batches(self.count):
            own = self.residuals.select(batch)
            deviances = grid.deviances(own)
            fits.append(statistic.fits(own, deviances))
            mixture = special.logsumexp(deviances[self.sources] / -2, axis=0)
            self.log_mixture[batch] = mixture = mixture - np.log(len(self.sources))
            self.log_weights[:, batch] = deviances[kept] / -2 - mixture
        self.fits = Fits(*map(np.concatenate, zip(*fits, strict=True)))
        lost = np.isnan(self.fits.df)  # These have no p, and so never reject.
        self.fits.slope[lost], self.fits.offset[lost], self.fits.df[lost] = np.eye(model.q), 0, 1
        directions = random.standard_normal((self.count, model.q))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        self.pulled = np.einsum("nji,nj->ni", self.fits.slope, directions)
        self.log_slopes = np.log(abs(np.diagonal(self.fits.slope, axis1=1, axis2=2))).sum(axis=1)
        self.critical = _critical_values(model.q, self.fits.df)
        self.critical[:, lost] = 1e30
        self.tail = _SignedRoot(model.q, model.n)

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
        places = np.unravel_index(node, shape) + steps[(moves > 0) if diagonals else (moves == 1)]
        inside = ((places >= 0) & (places < shape)).all(axis=1)
        return np.ravel_multi_index(tuple(places[inside].T), shape).tolist()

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
        rejections, tilt = self._rejections(node, near, Q[0])
        controls = np.vstack([controls, weights[0] * (tilt - 1)])
        return _controlled_mean(
            weights[0] * tilt * rejections, controls, len(densities), self.count
        )

    def _rejections(self, node: int, near: slice, Q: Floats) -> tuple[Floats, Floats]:
        """Return each draw's conditional probability of rejection, levels x draws, and the weight
        of its ``w``. That is drawn as ``A' w`` made unit, for ``A = slope C^1/2``: so it favours
        the directions in which the fit understates the variance."""
        q, (B, C) = self.model.q, self.model.regression(self.grid.coordinates(node))
        pulled = self.pulled[near]
        direction = pulled @ C
        length = np.sqrt(np.einsum("ij,ij->i", direction, pulled))
        tilt = np.exp(self.log_slopes[near] + np.linalg.slogdet(C)[1] / 2 - q * np.log(length))
        both = np.stack([(B @ self.residuals.r[:, near]).T, direction / length[:, None]], axis=1)
        u, v = np.moveaxis(both @ self.fits.slope[near].mT, 1, 0)
        u += self.fits.offset[near]
        # The test rejects if |u + rho sqrt(Q) v|^2 passes the critical value.
        uu, uv, vv = (np.einsum("ij,ij->i", *pair) for pair in ((u, u), (u, v), (v, v)))
        least, centre, scale = np.float32([uu - uv**2 / vv, uv / vv / np.sqrt(Q), 1 / (vv * Q)])
        half = np.sqrt(np.maximum(self.critical[:, near] - least, 0)) * np.sqrt(scale)
        return self.tail(half - centre) + self.tail(half + centre), tilt if q > 1 else 0 * tilt + 1


def _needed(grid: Grid) -> NDArray[np.bool_]:
    """Return which nodes may hold the greatest size. Where one coordinate leads the next by more
    than its range, the law is that of a node at which the lead is less."""
    model, step = grid.model, grid.axes[0][1] - grid.axes[0][0]
    points = np.stack(np.meshgrid(*grid.axes, 0.0, indexing="ij"), axis=-1)[..., 0, :]
    low, high = np.array([*model.bounds, (0, 0)]).T
    ranges = np.array([*model.ranges, max(model.errors.ranges, default=0)])
    order = points.argsort()
    leads = np.diff(np.take_along_axis(points, order, axis=-1))
    inside = ((points > low - step) & (points < high + step)).all(axis=-1)
    return inside & (leads < ranges[order[..., 1:]] + step).all(axis=-1)


def _sources(statistic: Statistic, needed: NDArray[np.bool_]) -> Nodes:
    """Return the nodes to draw from. They reach beyond those needed, as the fits that reject most
    do. Only few df call for a long reach, and their likelihood is so broad that few nodes serve."""
    places = np.indices(needed.shape).T + statistic.origin
    spacing, chosen = min(needed.ndim, 2), np.zeros_like(needed)
    for reach, stride in [(1.5, spacing), (statistic.reach, 2 * spacing)]:
        reached = ndimage.maximum_filter(needed, 2 * round(reach / statistic.step) + 1)
        chosen |= reached & (places % stride == 0).all(axis=-1).T
    return np.flatnonzero(chosen)


def _critical_values(q: int, df: Floats) -> Floats:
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
        self._table = np.concatenate([1 - tails[::-1], tails], dtype=np.float32)

    def __call__(self, values: Floats) -> Floats:
        places = (values / (abs(values) + self._unit) + 1) * self._HALF
        return self._table.take(places.astype(np.int32), mode="clip")


def _controlled_mean(values: Floats, controls: Floats, densities: int, count: int) -> Floats:
    """Return each row's mean over `count` draws, by regression on the controls, and its jackknife
    standard error. The first few controls are `densities`, with mean 1; the rest have mean 0."""
    means = 1.0 * (np.arange(len(controls)) < densities)
    norms = np.linalg.norm(controls, axis=1) + 1e-300
    controls = controls / norms[:, None]
    solved = np.linalg.pinv(controls @ controls.T, 1e-10, hermitian=True) @ controls
    shares = 1 / count - (controls.sum(axis=1) / count - means / norms) @ solved
    leverages = np.minimum(np.einsum("ij,ij->j", controls, solved), 0.99)
    residuals = (values - values @ solved.T @ controls) * (shares / (1 - leverages))
    return np.array([values @ shares, np.linalg.norm(residuals, axis=1)])
