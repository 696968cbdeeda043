"""The REML deviance and Kenward and Roger's quantities, at the nodes of a grid of coordinates.

They are worked out a line of nodes at a time: see `lines`.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from derive.theory.canonical import CanonicalModel
from numeric.arrays import Floats
from numeric.engine.calibrated_fit.lines import Lengths, Line, Residuals, lines_of
from numeric.engine.likelihood.small_sample import matched_moments


class Grid:
    """`axes` holds the values of each coordinate. Nodes are numbered with the last one fastest.

    At each node, Kenward and Roger's F is ``|T (z, r)|^2 / s^2``, with ``s^2`` the REML scale.
    `whitening` holds those ``T``, and `inverse_df` the reciprocal of its df. `log_determinants` is
    the part of the deviance that is free of the data, and `traces` holds each ``tr(P V_k)``.
    """

    def __init__(self, model: CanonicalModel, axes: Sequence[Floats]) -> None:
        self.model, self.axes, self.shape = model, axes, tuple(map(len, axes))
        lines = lines_of(model, axes)
        self.whitening, self._C, self.inverse_df, self.log_determinants, self.traces = map(
            np.concatenate, zip(*(_tables(model, line) for line in lines), strict=True)
        )
        self._lines = len(lines)
        self._lengths = Lengths(model, axes, lines, np.exp(self.log_determinants / model.n))

    @property
    def entries(self) -> int:
        """The most that any array holds for one data set."""
        return max(len(self.log_determinants), self._lengths.entries, self.whitening[0].size)

    def coordinates(self, node: int) -> list[float]:
        return [x[i] for x, i in zip(self.axes, np.unravel_index(node, self.shape), strict=True)]

    def regression(self, node: int) -> tuple[Floats, Floats]:
        """Return the model's ``B`` and ``C`` at a node, with no large system to solve."""
        on_z, on_r = np.split(self.whitening[node], [self.model.q], axis=1)
        return -linalg.solve_triangular(on_z, on_r, lower=True), self._C[node]

    def criteria(self, residuals: Residuals) -> Floats:
        """Return ``|V_rr|^(1/n) r' V_rr^-1 r``, nodes x data sets, with the sums of squares counted
        in. ``n`` times its log is the deviance: -2 times the log density of r's direction."""
        return self._lengths(residuals)

    def best(self, criteria: Floats) -> NDArray[np.intp]:
        """Return each data set's best node. Its line is found first, which is faster."""
        by_line = criteria.reshape(self._lines, -1, criteria.shape[1])
        lines = by_line.min(axis=1).argmin(axis=0)
        return lines * by_line.shape[1] + by_line[lines, :, np.arange(len(lines))].argmin(axis=1)


def _tables(model: CanonicalModel, line: Line) -> tuple[Floats, ...]:
    """Return the grid's tables along a line."""
    q, df, start, phi, precisions = model.q, model.errors.df, line.start, line.phi, line.precisions
    turn = linalg.block_diag(np.eye(q), line.rotation)
    log_determinants = line.log_determinant - np.log(precisions).sum(axis=1)
    log_determinants -= np.log(line.sum_precisions) @ df

    # From here on, matrices are in the rotated coordinates, with one for each node.
    matrices, changes = turn.T @ model.matrices @ turn, model.changes(start)
    traces = precisions @ np.diagonal(matrices, axis1=1, axis2=2)[:, q:].T
    traces[:, : len(df)] += df * line.sum_precisions
    derivatives, top = np.tensordot(changes, matrices, 1), np.tensordot(phi, matrices[:, :q], 1)
    identity = np.broadcast_to(np.eye(q), (len(phi), q, q))
    estimator = np.concatenate([identity, -top[..., q:] * precisions[:, None]], axis=2)
    shares = changes[:, : len(df)] * line.sum_precisions[:, None]
    information = _information(derivatives[:, q:, q:], precisions) + shares * df @ shares.mT
    covariance = top @ estimator.mT
    root, inverse_df = _adjusted(estimator, covariance, derivatives, precisions, information)
    return root @ estimator @ turn.T, covariance, inverse_df, log_determinants, traces


def _information(derivatives: Floats, precisions: Floats) -> Floats:
    """Return ``tr(P V_k P V_l)`` at each node, where ``P`` is diagonal."""
    found = np.empty((len(precisions), len(derivatives), len(derivatives)))
    for k, first in enumerate(derivatives):
        for j, second in enumerate(derivatives[: k + 1]):
            found[:, k, j] = found[:, j, k] = (precisions @ (first * second) * precisions).sum(1)
    return found


def _adjusted(
    estimator: Floats,
    covariance: Floats,
    derivatives: Floats,
    precisions: Floats,
    information: Floats,
) -> tuple[Floats, Floats]:
    """Return `kenward_roger` at each node, where the estimates have this `covariance`."""
    q = estimator.shape[1]
    steps = standard_steps(information)
    moved = estimator.reshape(-1, estimator.shape[2]) @ derivatives
    moved = steps.mT @ moved.reshape(len(derivatives), len(steps), -1).swapaxes(0, 1)
    moved = moved.reshape(len(steps), -1, *estimator.shape[1:])
    beyond = moved[..., q:]
    adjusted = covariance + 2 * (beyond * precisions[:, None, None] @ beyond.mT).sum(axis=1)
    whiten = _inverse_root(covariance)[:, None]
    relative = whiten @ moved @ estimator.mT[:, None] @ whiten.mT
    return kenward_roger(adjusted, relative)


def standard_steps(information: Floats) -> Floats:
    """Return independent changes of the parameters, as columns, each one standard error long."""
    norms = np.sqrt(abs(np.diagonal(information, axis1=1, axis2=2)))[..., None] + 1e-150
    values, vectors = np.linalg.eigh(information / norms / norms.mT)
    return vectors / norms * np.sqrt(2 / np.maximum(values, 1e-12))[:, None]


def kenward_roger(adjusted: Floats, relative: Floats) -> tuple[Floats, Floats]:
    """Return the matrices that take the estimates to vectors of squared length F, and the
    reciprocals of F's df. `relative` holds the changes of the estimates' covariance, over itself,
    along independent directions that are each one standard error long."""
    q = adjusted.shape[1]
    A1 = np.square(np.trace(relative, axis1=2, axis2=3)).sum(axis=1)
    A2 = np.square(relative).sum(axis=(1, 2, 3))
    df, multiplier = matched_moments(A1, A2, q)
    # Where the moments do not exist any statistic will do, since it is calibrated afterwards.
    lacking = ~(df > 2)
    df[lacking], multiplier[lacking] = 2 * q / A2[lacking], 1
    return _inverse_root(adjusted) * np.sqrt(multiplier / q)[:, None, None], 1 / df


def _inverse_root(matrices: Floats) -> Floats:
    """Return the inverses of the Cholesky factors, which change smoothly from node to node."""
    return np.linalg.inv(np.linalg.cholesky(matrices))
