"""The REML deviance at given parameters: its derivatives, and the step that they propose.

The curvature is the average information (Gilmour, Thompson and Cullis, 1995), rescaled to act like
Fisher scoring far from the maximum, which crosses orders of magnitude in a step. Steps are worked
out in *standard* coordinates, in which a unit is about a standard error. A covariance matrix gets
those by a congruence, so that they still say plainly whether it is semi-definite.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from numeric.arrays import Floats
from numeric.engine.covariance.arrangement import Arrangement
from numeric.engine.covariance.derivatives import Derivatives, derivatives
from numeric.engine.covariance.equations import Equations
from numeric.engine.likelihood import cone
from numeric.engine.likelihood.identification import Identification

NEAR_BOUND = 1 - 1e-6
"""The errors' correlations stop at this share of their bounds, to keep the covariance definite."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The cell `means`, and the sum of squares `within` cells for each error variance.

    REML scales them to unit variance. Only the parameters that are `known.needed` move.
    """

    arrangement: Arrangement
    known: Identification
    means: Floats
    within: Floats

    def centred(self, theta: Floats) -> Floats:
        """Return parameters of the same V that split evenly any variance that correlated effects
        and the error could both hold, so that neither meets a bound that the data cannot see."""
        if (shift := self.known.error_shift) is None:
            return theta
        effects = next(e for e in self.known.model.correlated_effects if shift[e.indices].any())
        values, vectors = np.linalg.eigh(effects.matrix(theta))
        whiten = vectors / np.sqrt(np.maximum(values, 1e-15 * theta.max()))
        spare = 1 / np.linalg.eigvalsh(whiten.T @ effects.matrix(shift) @ whiten)[-1]
        return theta + shift * (theta[-1] - spare) / 2


class Frame(NamedTuple):
    """The maps `into` standard coordinates and `back`, and the `scoring` matrix in them."""

    into: Floats
    back: Floats
    scoring: Floats


class Face(NamedTuple):
    """Orthonormal standard `directions` that keep each parameter on its bound, and each covariance
    matrix at its rank in `ranks`; and what the bending of that surface adds to the Hessian."""

    directions: Floats
    bend: Floats
    ranks: list[int]


class Point:
    """The deviance, -2 log likelihood less a constant, and its derivatives at `theta`.

    Here ``V_k`` is the derivative of V in parameter k.
    """

    def __init__(self, problem: Problem, theta: Floats) -> None:
        self.problem, self.model = problem, problem.arrangement.model
        if (centred := problem.centred(theta))[-1] > theta[-1]:
            theta = centred
        self.theta, self.errors = theta, theta[self.model.error_variances]
        self.equations = Equations(problem.arrangement, self.model.phi(theta))
        self.projected = self.equations.project(problem.means[:, None])[:, 0]
        self.deviance = (
            self.equations.log_determinant
            + self.model.errors.within_df @ np.log(self.errors)
            + problem.means @ self.projected
            + problem.within @ (1 / self.errors)
        )

    @property
    def is_lost(self) -> bool:
        """Whether rounding has made ``y'P y`` negative."""
        return bool(self.problem.means @ self.projected < 0)

    @cached_property
    def _jacobian(self) -> Floats:
        return self.model.jacobian(self.theta)

    @cached_property
    def _products(self) -> Floats:
        """``V_k P y`` as columns."""
        return self.model.derivatives(self.projected, self._jacobian)

    @cached_property
    def traces(self) -> Floats:
        """``tr(P V_k)``."""
        return self.equations.traces @ self._jacobian

    @cached_property
    def quadratics(self) -> Floats:
        """``y'P V_k P y``, whose expectations are the `traces`."""
        values = self.projected @ self._products
        values[self.model.error_variances] += self.problem.within / self.errors**2
        return values

    @cached_property
    def gradient(self) -> Floats:
        return self.traces - self.quadratics

    @cached_property
    def average_information(self) -> Floats:
        """``y'P V_k P V_l P y``."""
        average, own = self.equations.products(self._products), self.model.error_variances
        average[own, own] += np.diag(self.problem.within / self.errors**3)
        return (average + average.T) / 2

    @cached_property
    def frame(self) -> Frame:
        """Standard coordinates, from the average information with each of the `quadratics` scaled
        to its expectation.

        A covariance matrix is first rotated so that those expectations are the identity, and the
        observed values diagonal. Correlated errors are all scaled alike, by their total.
        """
        model, traces, size = self.model, self.traces, len(self.theta)
        expected, observed = np.abs(traces), self.quadratics.copy()
        if not model.is_linear:
            for values in (expected, observed):
                values[model.error] = values[model.error_variances] @ self.errors
        into, back = np.eye(size), np.eye(size)
        for effects in model.correlated_effects:
            sizes, axes = np.linalg.eigh(effects.gradient_matrix(traces))
            roots = np.sqrt(np.where(sizes > 1e-12 * sizes[-1], sizes, abs(sizes[-1]) or 1))
            whiten = axes / roots
            seen, turn = np.linalg.eigh(whiten.T @ effects.gradient_matrix(observed) @ whiten)
            first, second, scale = cone.entries(effects.width)
            own = np.ix_(effects.indices, effects.indices)
            into[own] = cone.congruence(((axes * roots) @ turn).T) * scale
            back[own] = cone.congruence(whiten @ turn) / scale[:, None]
            expected[effects.indices], observed[effects.indices] = (
                1,
                (seen[first] + seen[second]) / 2,
            )
        average = back.T @ self.average_information @ back
        informed = (observed > 1e-12 * expected) & (average.diagonal() > 0)
        scale = np.sqrt(expected * informed / np.where(informed, observed, 1))
        matrix = average * np.outer(scale, scale)
        # Where the data leave nothing to average, Fisher's information is about trace^2 / df.
        df = np.full(size, len(self.projected))
        df[model.error_variances] = model.errors.rows
        matrix += np.diag(~informed * expected**2 / df)
        norms = np.sqrt(matrix.diagonal())
        for effects in model.correlated_effects:
            norms[effects.indices] = norms[effects.indices].mean()
        norms[norms == 0] = 1
        return Frame(into * norms[:, None], back / norms, matrix / np.outer(norms, norms))

    @property
    def scoring(self) -> Floats:
        """The rescaled average information on the parameters themselves."""
        return self.frame.into.T @ self.frame.scoring @ self.frame.into

    @cached_property
    def _typical_variances(self) -> Floats:
        """For each error variance, about the variance of a contrast among its rows."""
        df = self.problem.arrangement.contrasts_df * self.model.errors.rows
        return df / self.model.errors.rows.sum() / np.abs(self.traces[self.model.error_variances])

    @property
    def stabilized(self) -> "Point":
        """This point, unless an error variance is all but zero and has no df of its own.

        Whatever takes P twice would then lose every digit, so that variance is raised until it
        bears on a hundred-thousandth of its df. Results are then good to about five figures.
        """
        return self._raised or self

    @cached_property
    def _raised(self) -> "Point | None":
        """None in place of this point, which a reference to itself would keep in memory."""
        least = self._typical_variances * min(1e-5, 0.5 / self.problem.arrangement.contrasts_df)
        theta = self.theta.copy()
        theta[self.model.error_variances] = np.maximum(self.errors, least)
        return Point(self.problem, theta) if (self.errors < least).any() else None

    @cached_property
    def derivatives(self) -> Derivatives:
        return derivatives(self.stabilized.equations, self.stabilized.theta)

    @property
    def hessian(self) -> Floats:
        """The observed one, in standard coordinates."""
        information = self.derivatives.information
        hessian = 2 * self.average_information - (information + information.T) / 2
        hessian += self.model.curvature(self.theta, self.equations.traces, self.projected)
        return self.frame.back.T @ hessian @ self.frame.back

    @cached_property
    def _least_errors(self) -> Floats:
        """Error variances that count as zero: lesser ones would cost more digits than they won.

        The equations need them positive. Zero is an estimate only where no residual df are left.
        """
        return np.maximum(
            1e-12, 1e-7 * np.sqrt(self._typical_variances * self.model.errors.mean_weight)
        )

    @cached_property
    def free(self) -> NDArray[np.bool_]:
        """Which parameters are off their bounds. `face` answers for a covariance matrix."""
        model, free = self.model, self.theta > 0
        free[model.error_variances] = self.errors > 2 * self._least_errors
        rho = self.theta[model.correlations] / NEAR_BOUND**2
        free[model.correlations] = (model.errors.least_correlations < rho) & (rho < 1)
        return free

    def face(self, target: Floats | None = None) -> Face:
        """Return the face of the cone that holds this point, or it and a `target`."""
        needed, frame = self.problem.known.needed, self.frame
        free = self.free & needed
        if target is not None:
            free |= np.abs(target - self.theta) > 1e-12 * np.abs(self.theta)
        standard, gradient = frame.into @ self.theta, frame.back.T @ self.gradient
        directions, bend, ranks = np.eye(len(free)), np.zeros((len(free),) * 2), []
        for own in (effects.indices for effects in self.model.correlated_effects):
            along, bent, rank = cone.face(standard[own], gradient[own])
            if target is not None:
                onward = cone.face((frame.into @ target)[own], gradient[own])
                along, bent, rank = onward if onward[2] > rank else (along, bent, rank)
            used = own[: along.shape[1]]
            directions[np.ix_(own, used)], bend[np.ix_(used, used)] = along, bent
            free[own] = np.isin(own, used) & needed[own]
            ranks.append(rank)
        return Face(directions[:, free], bend[np.ix_(free, free)], ranks)

    def newton_curvature(self, face: Face) -> Floats:
        """Return the Hessian along a face, and the scoring matrix across it."""
        along = face.directions @ face.directions.T
        across = np.eye(len(along)) - along
        return along @ self.hessian @ along + across @ self.frame.scoring @ across

    def _step_bounds(self) -> tuple[Floats, Floats]:
        """Return the bounds of one step. The errors' parameters approach theirs by stages."""
        model = self.model
        lowest, highest = np.zeros(len(self.theta)), np.full(len(self.theta), np.inf)
        shrunk = np.maximum(self._least_errors, self.errors / 1000)
        lowest[model.error_variances] = np.where(
            self.free[model.error_variances], shrunk, self.errors
        )
        if not model.is_linear:
            rho, least = self.theta[model.correlations], model.errors.least_correlations
            lowest[model.correlations] = np.maximum(0.1 * rho + 0.9 * least, NEAR_BOUND * least)
            highest[model.correlations] = np.minimum(0.1 * rho + 0.9, NEAR_BOUND)
        return lowest, highest

    def bent_path(self, face: Face) -> Iterator[tuple[Floats, float]]:
        """Yield Newton's step along a curved face, then shorter ones, each with its decrement.

        The Hessian may be positive only with that curvature, which a convex model cannot follow.
        """
        model, frame, (directions, bend, _) = self.model, self.frame, face
        values, vectors = np.linalg.eigh(directions.T @ self.hessian @ directions + bend)
        slopes = self.gradient @ frame.back @ directions @ vectors
        step = -slopes / (np.abs(values) + 1e-6)
        step /= max(1, np.linalg.norm(step))
        matrices = [effects.indices for effects in model.correlated_effects]
        lowest, highest = self._step_bounds()
        lowest[model.error_variances] = self.errors / 10
        for share in 0.3 ** np.arange(4):
            standard = frame.into @ (self.theta - lowest) + share * directions @ vectors @ step
            theta = lowest + frame.back @ cone.project(standard, matrices)[0]
            yield np.minimum(theta, highest), float(-share * slopes @ step)

    def target(self, curvature: Floats) -> Floats:
        """Return the minimum of the quadratic model within the bounds, made convex if needed."""
        known, (lowest, highest) = self.problem.known, self._step_bounds()
        among = np.flatnonzero(known.needed)
        into, back, curvature = (m[among][:, among] for m in (*self.frame[:2], curvature))
        matrices = [
            np.searchsorted(among, effects.indices)
            for effects in self.model.correlated_effects
            if known.needed[effects.indices[0]]
        ]
        flat = np.zeros((len(among), 0))
        if matrices:
            flat = np.linalg.qr(into @ known.null_space_of(known.needed).T)[0]
        start = into @ (self.theta - lowest)[among]
        upper = np.abs(into.diagonal()).clip(1e-300) * (highest - lowest)[among]
        least = cone.least(start, self.gradient[among] @ back, curvature, flat, matrices, upper)
        target = self.theta.copy()
        target[among] = lowest[among] + back @ least
        return target

    def covariance_root(self, hessian: Floats) -> Floats:
        """Return L, where ``L L'`` is the estimates' covariance by this standardized Hessian.

        A parameter on its bound, or a matrix's loss of rank, is taken as known, as in lmerTest.
        """
        directions, bend, _ = self.face()
        values, vectors = np.linalg.eigh(directions.T @ hessian @ directions + bend)
        return self.frame.back @ directions @ vectors * np.sqrt(2 / np.maximum(values, 1e-6))
