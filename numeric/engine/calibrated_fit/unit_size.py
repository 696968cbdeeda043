"""The size curve ``M`` where units have two correlated effects.

Draws at one ``G`` say little of another, so each ``G`` gets its own, made from the same normals.
They come from a mixture of distributions that shrink what the units say of the tested estimates'
variance, which is when the test rejects, and are weighted by the REML likelihood.

Many ``G`` get a few draws each, and those with the greatest sizes get more, in rounds. Only the
last round's draws count, so the choice does not bias the curve.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from derive.theory.unit_model import PATTERNS, UnitData, UnitModel, Weighting, times
from numeric.arrays import Floats
from numeric.engine.calibrated_fit.curve import LEVELS, SizeCurve
from numeric.engine.calibrated_fit.rejection import Rejections, controlled_mean
from numeric.engine.calibrated_fit.unit_statistic import UnitStatistic

_TILTS, _TURNS = np.array(
    [(0, 0), (0, 0), (5, 0), (20, 0), (60, 0), (25, 0.55), (25, -0.55), (25, np.pi / 2)]
).T
"""A part of the mixture suits the levels at which the critical t has about the tilt as its square.
It shrinks the effect that matters most, turned by an angle: a chance correlation can reject too."""

_ROUNDS = (None, 160), (16, 640), (7, 1800), (4, 6000)
"""How many ``G`` take part, and the draws for each if the units are few. With more units, the
probability of rejection varies less from draw to draw, and fewer draws serve."""

_RANKED = (LEVELS >= 1e-5) & (LEVELS < 0.9)


def unit_size_curve(statistic: UnitStatistic) -> SizeCurve:
    """Return ``M``, on a fixed stream. The rounds end once it is precise."""
    random, truths = np.random.default_rng(0), np.array([*_candidates(statistic.model)])
    thinning = np.clip(np.sqrt(statistic.model.M.shape[2] / 20), 1, 4)
    for number, (kept, count) in enumerate(_ROUNDS):
        truths = truths[:kept]
        sizes = null_sizes(statistic, truths, int(count / thinning), random)
        curve = SizeCurve.greatest([*sizes])
        if number and curve.is_precise(1e-4 if number == 1 else 1e-3):
            break
        ranks = (-sizes.sum(axis=1)[:, _RANKED]).argsort(axis=0).argsort(axis=0)
        truths = truths[np.argsort(ranks.min(axis=1) + ranks.mean(axis=1))]
    return curve


def _candidates(model: UnitModel) -> Iterator[Floats]:
    """Yield values of ``G`` from zero to where it hides every unit's error. The more unequal its
    two variances, the more directions are tried, from the one that the estimates see least.
    The ridges with the fewest units are tried too, since a peak there is narrow.

    The size is mostly greatest where the lesser variance is a few times the error's part, so that
    REML often underestimates it and is not stopped by zero.
    """
    far = np.clip(30 / model.eigenvalues[model.eigenvalues > 0].min(), 1e3, 1e8)
    variances = [0, *(v for v in (3, 12, 60, 400, 4000, 1e5) if 15 * v < far), far]
    G = far * np.eye(2)[None]
    changes = model.derivatives(G, model.weighting(G)).changes[0, :, -model.q :, -model.q :]
    _, cosine, sine = np.trace(changes, axis1=1, axis2=2)
    yield from (variance * np.eye(2) for variance in [1, *variances])
    for index, small in enumerate(variances[:-1]):
        for large in sorted({*variances[index + 1 : index + 3], far}):
            count = 2 + 2 * (small > 0) + 4 * (large == far)
            for angle in np.arctan2(-sine, -cosine) + np.arange(count) * 2 * np.pi / count:
                ray = np.tensordot([1, np.cos(angle), np.sin(angle)], PATTERNS, 1) / 2
                yield small * np.eye(2) + (large - small) * ray
    ridges = model.ridges
    for index in np.flatnonzero(ridges.narrow)[:6]:
        yield from (ridges.G[index] + k / ridges.precision[index] * np.eye(2) for k in (5, 20, 80))


def null_sizes(
    statistic: UnitStatistic, truths: Floats, count: int, random: np.random.Generator
) -> Floats:
    """Return the probability of rejection and its standard error, truths x 2 x levels."""
    model, count = statistic.model, count - count % len(_TILTS)
    normals = random.standard_normal((2, count, *model.between.shape[1:]))
    values, vectors = model.eigenvalues, np.linalg.eigh(model.M.T)[1]
    roots = vectors * np.divide(1, np.sqrt(values), out=0 * values, where=values > 0)[:, None]
    errors = UnitData(
        times((roots @ vectors.mT).T[None], normals[0]),
        random.standard_normal((count, len(model.inside))),
        random.chisquare(model.within_df, count),
    )
    directions = np.tile(random.standard_normal((count, model.q)), (len(truths), 1))
    draws = []
    for G in truths:
        variances, axes = np.linalg.eigh(G)
        effects = axes * np.sqrt(abs(variances)) @ axes.T @ normals[1]
        draws.append(_tilted(model, G, errors._replace(effects=errors.effects + effects)))
    residuals = UnitData(*map(np.concatenate, zip(*(own[0] for own in draws), strict=True)))
    fits = statistic.all_fits(residuals, np.ones(len(directions), bool))
    rejections = Rejections(fits, model.n, directions)
    found = []
    for number, (C, (_, Q, densities, scores)) in enumerate(
        zip(model.covariance(truths), draws, strict=True)
    ):
        own = slice(number * count, (number + 1) * count)
        rejected, tilt = rejections.given(own, np.zeros((count, model.q)), C, Q)
        controls = np.vstack([densities, densities[0] * scores, densities[0] * (tilt - 1)])
        values = densities[0] * tilt * rejected
        found.append(controlled_mean(values, controls, len(densities), count))
    return np.array(found)


def _tilted(model: UnitModel, G: Floats, data: UnitData) -> tuple[UnitData, Floats, Floats, Floats]:
    """Turn data drawn at ``G`` into draws from the mixture. Return their GLS residuals, their
    ``Q``, each part's density over the mixture's, and REML's scores, whose mean at ``G`` is 0.

    To first order, the log of the estimated variance moves as ``sum_i (d' S_i b_i)^2`` for one
    vector ``d``. A part of the mixture adds a multiple of that sum to ``y' V^-1 y``.
    """
    at = model.weighting(G[None])
    derivatives = model.derivatives(G[None], at)
    gradient = np.trace(model.relative_changes(derivatives)[0], axis1=1, axis2=2) / model.q
    change = np.linalg.lstsq(derivatives.information[0], gradient)[0]
    values, vectors = np.linalg.eigh(np.tensordot(change, PATTERNS, 1))
    frame, units = derivatives.frame[0], at.S.shape[-1]
    tilts = np.sqrt(_TILTS) + (np.sqrt(model.q) - 1) * (_TILTS > 0)
    turned = np.c_[np.cos(_TURNS), np.sin(_TURNS)] @ vectors[:, ::-1].T
    lengths = tilts * np.sqrt(np.where(_TURNS == 0, max(values[-1], 1e-12), 1 / units))
    d = lengths[:, None] * turned @ frame.T
    Sd = np.tensordot(d, at.S[0], 1)
    variances = np.maximum((d[..., None] * Sd).sum(axis=1), 1e-300)
    part = np.arange(len(data.sums)) % len(d)
    shrinking = (1 - 1 / np.sqrt(1 + variances)) / variances
    shifts = shrinking[part] * (Sd[part] * data.effects).sum(axis=1)
    data = data._replace(effects=data.effects - d[part, :, None] * shifts[:, None])
    _, residuals, scores, Q = model.fitted(at, data)
    parts = model.weighted_by(at.S + Sd[:, None] * Sd[:, :, None], -np.log1p(variances).sum(axis=1))
    logs = np.array([_log_density(model, parts, k, residuals) for k in range(len(tilts))])
    densities = np.exp(logs - special.logsumexp(logs, axis=0)) * len(tilts)
    squares = np.tensordot(PATTERNS, frame.T @ scores @ scores.mT @ frame, ([1, 2], [1, 2]))
    return residuals, Q, densities[1:], squares / Q - derivatives.traces.T / model.n


def _log_density(model: UnitModel, parts: Weighting, number: int, data: UnitData) -> Floats:
    """Return the log density of each direction of the residuals, up to a constant."""
    part = Weighting(*(values[number : number + 1] for values in parts))
    return (part.log_determinant + model.n * np.log(model.fitted(part, data)[3])) / -2
