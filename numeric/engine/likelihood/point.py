"""The REML deviance at given variances: its derivatives, and the step that they propose.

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
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from numeric.arrays import Floats
from numeric.engine.covariance.arrangement import Structure
from numeric.engine.covariance.derivatives import Derivatives, derivatives
from numeric.engine.covariance.equations import Equations, quadratics
from numeric.engine.likelihood import cone
from numeric.engine.likelihood.identification import Identification

_RIDGE = 1e-10


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, scaled to unit variance. Only the components that are `known.needed` move."""

    structure: Structure
    means: Floats
    within: float
    known: Identification

    @cached_property
    def _shift(self) -> Floats | None:
        return self.known.error_shift(self.structure)

    def evened(self, variances: Floats) -> Floats:
        """The same V, but where a bar and the error cannot be told apart, each has half of the
        variance that either could hold. So neither meets a bound that means nothing."""
        if (shift := self._shift) is None:
            return variances
        bar = next(bar for bar in self.structure.bars if shift[bar.places].any())
        values, vectors = np.linalg.eigh(bar.matrix(variances))
        whiten = vectors / np.sqrt(np.maximum(values, 1e-15 * variances.max()))
        spare = 1 / np.linalg.eigvalsh(whiten.T @ bar.matrix(shift) @ whiten)[-1]
        return variances + shift * (variances[-1] - spare) / 2


class _Frame(NamedTuple):
    """The maps `into` standard coordinates and `back`, and the `scoring` matrix in them."""

    into: Floats
    back: Floats
    scoring: Floats


class Face(NamedTuple):
    """Orthonormal standard `directions` that keep each zero and each bar's rank, which is in
    `ranks`; and what the bending of that surface adds to the Hessian along them."""

    directions: Floats
    bend: Floats
    ranks: list[int]


class Point:
    """The deviance, -2 log likelihood less a constant, and its derivatives at given variances."""

    def __init__(self, problem: Problem, variances: Floats) -> None:
        self.problem = problem
        if (evened := problem.evened(variances))[-1] > variances[-1]:
            variances = evened
        self.variances = variances
        self.equations = Equations(problem.structure, variances)
        self._quadratics, self.projected, self._spread = quadratics(
            self.equations, problem.means, problem.within
        )
        self.deviance = (
            self.equations.log_determinant
            + problem.structure.within_df * np.log(variances[-1])
            + problem.means @ self.projected
            + problem.within / variances[-1]
        )

    @property
    def is_lost(self) -> bool:
        """Whether rounding has made ``y'P y`` negative."""
        return bool(self.problem.means @ self.projected < 0)

    @cached_property
    def gradient(self) -> Floats:
        return self.equations.traces - self._quadratics

    @cached_property
    def average(self) -> Floats:
        """``y' P V_k P V_l P y``."""
        average = self.equations.products(self._spread)
        average[-1, -1] += self.problem.within / self.variances[-1] ** 3
        return (average + average.T) / 2

    @cached_property
    def frame(self) -> _Frame:
        """The average information has each ``y' P V_k P y`` scaled to its expectation.

        A bar's matrix is first turned so that those expectations are the identity, and the observed
        values diagonal.
        """
        bars, traces = self.problem.structure.bars, self.equations.traces
        expected, observed = np.abs(traces), self._quadratics.copy()
        into, back = np.eye(len(traces)), np.eye(len(traces))
        for bar in bars:
            sizes, axes = np.linalg.eigh(bar.slopes(traces))
            roots = np.sqrt(np.where(sizes > 1e-12 * sizes[-1], sizes, abs(sizes[-1]) or 1))
            seen, turn = np.linalg.eigh((axes / roots).T @ bar.slopes(observed) @ (axes / roots))
            first, second, scale = cone.entries(bar.width)
            own = np.ix_(bar.places, bar.places)
            into[own] = cone.congruence(((axes * roots) @ turn).T) * scale
            back[own] = cone.congruence((axes / roots) @ turn) / scale[:, None]
            expected[bar.places], observed[bar.places] = 1, (seen[first] + seen[second]) / 2
        average = back.T @ self.average @ back
        informed = (observed > 1e-12 * expected) & (average.diagonal() > 0)
        scale = np.sqrt(expected * informed / np.where(informed, observed, 1))
        matrix = average * np.outer(scale, scale)
        matrix += np.diag(~informed * expected**2 / len(self._spread))
        norms = np.sqrt(matrix.diagonal())
        for bar in bars:
            norms[bar.places] = norms[bar.places].mean()
        norms[norms == 0] = 1
        return _Frame(into * norms[:, None], back / norms, matrix / np.outer(norms, norms))

    @property
    def scoring(self) -> Floats:
        """The rescaled average information on the components."""
        return self.frame.into.T @ self.frame.scoring @ self.frame.into

    @cached_property
    def changes(self) -> Derivatives:
        return derivatives(self.equations.steadied, fixed=self.problem.structure.top is None)

    @property
    def hessian(self) -> Floats:
        """The observed one, in standard coordinates."""
        information, back = self.changes.information, self.frame.back
        return back.T @ (2 * self.average - (information + information.T) / 2) @ back

    @property
    def least_error(self) -> float:
        """An error variance that counts as zero: a lesser one would cost more digits than it won.

        The equations need it positive. Zero is an estimate only where no residual df are left.
        """
        typical = self.problem.structure.contrasts_df / abs(self.equations.traces[-1])
        return float(max(1e-12, 1e-7 * np.sqrt(typical)))

    @property
    def free(self) -> NDArray[np.bool_]:
        """The components that are off their bound, if they are not a bar's."""
        return np.append(self.variances[:-1] > 0, self.variances[-1] > 2 * self.least_error)

    def face(self, target: Floats | None = None) -> Face:
        """That of this point, or the wider one that leads from it to a `target`."""
        free, frame = self.free & self.problem.known.needed, self.frame
        if target is not None:
            free |= target > self.variances
        place, gradient = frame.into @ self.variances, frame.back.T @ self.gradient
        directions, bend, ranks = np.eye(len(free)), np.zeros((len(free),) * 2), []
        for bar in self.problem.structure.bars:
            along, bent, rank = cone.face(place[bar.places], gradient[bar.places])
            if target is not None:
                onward = cone.face((frame.into @ target)[bar.places], gradient[bar.places])
                along, bent, rank = onward if onward[2] > rank else (along, bent, rank)
            used = bar.places[: along.shape[1]]
            directions[np.ix_(bar.places, used)], bend[np.ix_(used, used)] = along, bent
            free[bar.places] = np.isin(bar.places, used) & self.problem.known.needed[bar.places]
            ranks.append(rank)
        return Face(directions[:, free], bend[np.ix_(free, free)], ranks)

    def newton_curvature(self, face: Face) -> Floats:
        """The Hessian along a face, and the scoring matrix across it."""
        along = face.directions @ face.directions.T
        across = np.eye(len(along)) - along
        return along @ self.hessian @ along + across @ self.frame.scoring @ across

    def bent_path(self, face: Face) -> Iterator[tuple[Floats, float]]:
        """Newton's step along a face that bends, then ever shorter ones, each with its promise.

        The Hessian there may be positive only with the bend, which a convex model cannot follow.
        """
        frame, (directions, bend, _) = self.frame, face
        values, vectors = np.linalg.eigh(directions.T @ self.hessian @ directions + bend)
        slopes = self.gradient @ frame.back @ directions @ vectors
        step = -slopes / (np.abs(values) + 1e-6)
        step /= max(1, np.linalg.norm(step))
        matrices = [bar.places for bar in self.problem.structure.bars]
        for share in 0.3 ** np.arange(4):
            place = frame.into @ self.variances + share * directions @ vectors @ step
            variances = frame.back @ cone.project(place, matrices)[0]
            variances[-1] = max(variances[-1], self.variances[-1] / 10)
            yield variances, float(-share * slopes @ step)

    def target(self, curvature: Floats) -> Floats:
        """The least point of the quadratic model within the bounds, its curvature made positive."""
        known, bars = self.problem.known, self.problem.structure.bars
        among = np.flatnonzero(known.needed)
        into, back, curvature = (m[among][:, among] for m in (*self.frame[:2], curvature))
        values, vectors = np.linalg.eigh(curvature)
        root = np.sqrt(np.abs(values) + _RIDGE)[:, None] * vectors.T
        lowest, error = np.zeros(len(among)), self.variances[-1]
        lowest[-1] = max(self.least_error, error / 1000) if self.free[-1] else error
        room, gradient = into @ (self.variances[among] - lowest), self.gradient[among] @ back
        if matrices := [np.searchsorted(among, b.places) for b in bars if b.places[0] in among]:
            # A little curvature where the likelihood is flat keeps the problem well posed.
            flat = np.linalg.qr(into @ known.blind_within(known.needed).T)[0]
            least = cone.least(room, gradient, root.T @ root + 1e-4 * flat @ flat.T, matrices)
        else:
            root = np.linalg.qr(root, mode="r")
            right = root @ room - solve_triangular(root, gradient, trans="T", check_finite=False)
            least = nnls(root, right, maxiter=100 * len(room))[0]
        target = self.variances.copy()
        target[among] = lowest + back @ least
        return target

    def covariance_root(self, hessian: Floats) -> Floats:
        """L, with ``L L'`` the estimates' covariance by this Hessian in standard coordinates.

        A zero, or a bar's loss of rank, is taken as known, as in lmerTest.
        """
        directions, bend, _ = self.face()
        values, vectors = np.linalg.eigh(directions.T @ hessian @ directions + bend)
        return self.frame.back @ directions @ vectors * np.sqrt(2 / np.maximum(values, 1e-6))
