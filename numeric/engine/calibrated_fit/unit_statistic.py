"""Kenward and Roger's statistic where units have two correlated effects, for many data sets.

A grid would not serve: the likelihood of a large ``G`` of rank one is a ridge as narrow as one
likes. So REML is maximized by Fisher scoring, with each step ending at the nearest covariance in
the information's metric. Converged or not, that is one fixed function of the data.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from derive.theory.unit_model import PATTERNS, UnitData, UnitModel
from numeric.arrays import Floats
from numeric.engine.calibrated_fit.grid import kenward_roger, standard_steps
from numeric.engine.calibrated_fit.statistic import Fits

_CONVERGED = 2e-3
"""The squared length of the last step. The fit is then within about 0.02 standard errors."""

_MOST_STEPS = 40

_FARTHEST = 1e11
"""Past this ratio of variances, rounding would leave the statistic under four digits."""

_ENTRIES = 150_000
"""Units times fixed effects times data sets, in a batch that stays in the processor's cache."""

_ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)


@dataclass(frozen=True, eq=False)
class UnitStatistic:
    model: UnitModel

    def all_fits(self, residuals: UnitData, usable: NDArray[np.bool_]) -> Fits:
        """Fit any number of data sets. One that is not `usable` gets NaN."""
        model, fits = self.model, Fits.missing(len(usable), self.model.q)
        spread = np.square(residuals.effects).mean(axis=(1, 2)) * model.within_df
        indices = np.flatnonzero(usable & (spread < _FARTHEST * residuals.sums))
        size = max(100, 2 * _ENTRIES // model.between.size)
        for start in range(0, len(indices), size):
            data = residuals.select(batch := indices[start : start + size])
            for values, new in zip(fits, self._statistics(self.reml(data), data), strict=True):
                values[batch] = new
        return fits

    def reml(self, data: UnitData) -> Floats:
        """Return each data set's estimate of ``G``. A step that does harm is halved."""
        model, count = self.model, len(data.sums)
        # At G = I the S_i are near I / 2, so this starts near the estimate plus I.
        scores = model.fitted(model.weighting(np.eye(2)[None]), data)[2]
        trial = 4 * scores @ scores.mT / scores.shape[2]
        trial *= (model.within_df / data.sums)[:, None, None]
        best, least, active = trial.copy(), np.full(count, np.inf), np.arange(count)
        for _ in range(_MOST_STEPS):
            deviances, targets, lengths = self._step(trial, data.select(active))
            better = deviances < least[active]
            best[active[better]], least[active[better]] = trial[better], deviances[better]
            done = lengths < _CONVERGED
            best[active[done]] = targets[done]
            trial = np.where(better[:, None, None], targets, (trial + best[active]) / 2)[~done]
            if not len(active := active[~done]):
                break
        return best

    def _step(self, G: Floats, data: UnitData) -> tuple[Floats, Floats, Floats]:
        """Return the deviances at ``G``, the next points, and the squared lengths of the steps."""
        model, at = self.model, self.model.weighting(G)
        (_, _, scores, Q), derivatives = model.fitted(at, data), model.derivatives(G, at)
        frame, traces, information = derivatives.frame, derivatives.traces, derivatives.information
        information = information + 1e-12 * information[:, :1, :1] * np.eye(3)
        squares = (frame.mT @ (scores @ scores.mT) @ frame).reshape(-1, 4)
        ascent = squares @ PATTERNS.reshape(3, 4).T * (model.n / Q)[:, None] - traces
        step = np.linalg.solve(information, ascent[..., None])[..., 0]
        # The error's variance moves too, and G is a ratio to it.
        step /= np.maximum(1 - (traces * step).sum(axis=1) / model.n, 0.1)[:, None]
        inverse = frame[:, ::-1, ::-1].mT * [[1, -1], [-1, 1]]
        inverse /= (frame[:, 0, 0] * frame[:, 1, 1])[:, None, None]
        here = (inverse @ G @ inverse.mT).reshape(-1, 4) @ PATTERNS.reshape(3, 4).T / 2
        there = _nearest_covariance(here + step, information)
        lengths = np.einsum("nk,nkl,nl->n", there - here, information, there - here)
        targets = frame @ np.tensordot(there, PATTERNS, 1) @ frame.mT
        return at.log_determinant + model.n * np.log(Q), targets, lengths

    def _statistics(self, G: Floats, data: UnitData) -> Fits:
        model, q, count = self.model, self.model.q, len(G)
        at = model.weighting(G)
        (estimates, _, _, Q), derivatives = model.fitted(at, data), model.derivatives(G, at)
        steps, Y = standard_steps(derivatives.information).mT, derivatives.Y[:, :, -q:]
        # The sum over the steps of A' V_k P V_k A, with A the weights of the whitened estimates.
        moves = np.tensordot(steps, PATTERNS, 1)
        middle = np.einsum("njac,njdb->nabcd", moves, moves).reshape(count, 4, 4)
        middle = (middle @ derivatives.S.reshape(count, 4, -1)).reshape(derivatives.S.shape)
        added = (np.einsum("nabu,nbpu->napu", middle, Y) @ Y.mT).sum(axis=1)
        changes = derivatives.changes[:, :, -q:]
        changes = (steps @ changes.reshape(count, 3, -1)).reshape(changes.shape)
        adjusted = np.eye(q) + 2 * (added - (changes @ changes.mT).sum(axis=1))
        relative = steps @ model.relative_changes(derivatives).reshape(count, 3, -1)
        scale = np.broadcast_to(np.sqrt(2 / model.n) * np.eye(q), (count, 1, q, q))
        relative = np.concatenate([relative.reshape(count, 3, q, q), scale], axis=1)
        root = at.root[:, -q:, -q:]
        slope, inverse_df = kenward_roger(root @ adjusted @ root.mT, relative)
        slope *= np.sqrt(model.n / Q)[:, None, None]
        offset = (slope @ estimates[:, -q:, None])[..., 0]
        return Fits(slope, offset, 1 / np.clip(inverse_df, 1e-12, 1))


def _nearest_covariance(points: Floats, metric: Floats) -> Floats:
    """Return the nearest point of the cone ``a[0] >= |a[1:]|`` to each. One outside it goes to a
    ray of its surface, which is sought among some angles and then between the best one's
    neighbours."""
    outside = np.flatnonzero(points[:, 0] < np.hypot(points[:, 1], points[:, 2]))
    metric, rows = metric[outside], np.arange(len(outside))
    pull = metric @ points[outside, :, None]

    def along(angles: Floats) -> tuple[Floats, Floats]:
        """Return rays of unit length, and how far along each the point lies."""
        rays = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=-2)
        rays = rays / np.sqrt((rays * (metric @ rays)).sum(axis=1, keepdims=True))
        return rays, (pull.mT @ rays)[:, 0]

    angles, width = _ANGLES[along(_ANGLES)[1].argmax(axis=1)], _ANGLES[1]
    for _ in range(2):
        low, middle, high = along(angles[:, None] + [-width, 0, width])[1].T
        shift = (high - low) / np.maximum(2 * (2 * middle - low - high), 1e-300)
        angles, width = angles + width * np.clip(shift, -1, 1), width / 5
    rays, lengths = along(angles[:, None])
    found = points.copy()
    found[outside] = rays[rows, :, 0] * np.maximum(lengths, 0)
    return found
