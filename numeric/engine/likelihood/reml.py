"""REML with zero as a bound, by Newton-type steps that each solve a bounded quadratic problem.

The variances themselves are the unknowns, so that zero is an ordinary point and is reached
exactly. The curvature is the average information (Gilmour, Thompson and Cullis, 1995), rescaled
to act like Fisher scoring far from the maximum, which crosses orders of magnitude in a step. The
true Hessian takes over where that converges slowly. Every tolerance is in units of standard
errors, so none depends on the response's units or on the ratios of the variances.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from derive.errors import DataError, listing
from numeric.arrays import Floats
from numeric.engine.likelihood.identification import Identification
from numeric.engine.likelihood.mixed_equations import Equations, least_squares_residuals, quadratics
from numeric.engine.likelihood.mixed_structure import Structure
from numeric.progress import working

MAX_STEPS = 100
_CONVERGED = 1e-16
"""The fall in deviance that a further step promises: the squared distance in standard errors."""
_ROUNDING = 1e-6
"""Below this, a promise that has stopped shrinking is rounding error."""
_RIDGE = 1e-10
_WIDEST_RATIO = 1e13


@dataclass(frozen=True, eq=False)
class _Problem:
    """The data, scaled to unit variance. Only the `needed` components move."""

    structure: Structure
    means: Floats
    within: float
    needed: NDArray[np.bool_]


class _Point:
    """The deviance, -2 log likelihood less a constant, and its derivatives at given variances."""

    def __init__(self, problem: _Problem, variances: Floats) -> None:
        self.problem = problem
        self.variances = variances
        self.equations = Equations(problem.structure, variances)
        self._quadratics, projected, self._spread = quadratics(
            self.equations, problem.means, problem.within
        )
        self.deviance = (
            self.equations.log_determinant
            + problem.structure.within_df * np.log(variances[-1])
            + problem.means @ projected
            + problem.within / variances[-1]
        )

    @cached_property
    def gradient(self) -> Floats:
        """The parts of a dominant divided term's trace cancel, so ``tr(P V)`` supplies it."""
        structure, traces = self.problem.structure, self.equations.traces.copy()
        top = int(self.variances.argmax())
        if structure.is_divided(top):
            traces[top] += (structure.contrasts_df - traces @ self.variances) / self.variances[top]
        return traces - self._quadratics

    @cached_property
    def scoring(self) -> Floats:
        """``y' P V_k P V_l P y``, with each ``y' P V_k P y`` scaled to its expectation."""
        average = self._spread.T @ self.equations.project(self._spread)
        average[-1, -1] += self.problem.within / self.variances[-1] ** 3
        traces = np.abs(self.equations.traces)
        informed = (self._quadratics > 1e-12 * traces) & (average.diagonal() > 0)
        scale = np.sqrt(traces * informed / np.where(informed, self._quadratics, 1))
        matrix = (average + average.T) / 2 * np.outer(scale, scale)
        return matrix + np.diag(~informed * traces**2 / len(self._spread))

    @property
    def least_error(self) -> float:
        """An error variance that counts as zero: it would bear on a ten-millionth of one df.

        The equations need it positive. Zero is an estimate only where no residual df are left.
        """
        return float(max(1e-12, 1e-7 / abs(self.equations.traces[-1])))

    @property
    def free(self) -> NDArray[np.bool_]:
        """The components that are off their bound."""
        return np.append(self.variances[:-1] > 0, self.variances[-1] > 2 * self.least_error)

    def hessian(self, among: NDArray[np.bool_]) -> Floats:
        """Differences of the exact gradient, over a hundred-thousandth of a standard error."""
        rows = []
        for component in np.flatnonzero(among):
            step = 1e-5 / np.sqrt(self.scoring[component, component])
            nudged = self.variances + step * (np.arange(len(among)) == component)
            rows.append((_Point(self.problem, nudged).gradient - self.gradient)[among] / step)
        return (np.array(rows) + np.array(rows).T) / 2

    def target(self, among: NDArray[np.bool_], curvature: Floats) -> Floats:
        """The least point of the quadratic model within the bounds, its curvature made positive."""
        norms = np.sqrt(self.scoring.diagonal()[among])
        values, vectors = np.linalg.eigh(curvature / np.outer(norms, norms))
        root = np.linalg.qr(np.sqrt(np.abs(values) + _RIDGE)[:, None] * vectors.T, mode="r")
        lowest, error = np.zeros(len(among)), self.variances[-1]
        lowest[-1] = max(self.least_error, error / 1000) if self.free[-1] else error
        room = (self.variances - lowest)[among] * norms
        right = root @ room - solve_triangular(root, self.gradient[among] / norms, trans="T")
        target = self.variances.copy()
        target[among] = lowest[among] + nnls(root, right, maxiter=100 * len(room))[0] / norms
        return target


@dataclass(frozen=True, eq=False)
class Fit:
    """Only the sums of `variances` that the layout identifies have a meaning."""

    variances: Floats
    converged: bool
    notes: tuple[str, ...]
    _at_zero: NDArray[np.bool_]
    _point: _Point

    @property
    def equations(self) -> Equations:
        """The equations at the estimates, up to a common factor."""
        return self._point.equations

    def boundary_notes(self, names: Sequence[str]) -> list[str]:
        """Name the components that are estimated at zero, if any are."""
        bound = [name for name, zero in zip(names, self._at_zero, strict=True) if zero]
        return [f"REML puts the variance of {listing(bound)} at its bound, zero."] if bound else []

    def satterthwaite(self, coefficients: Floats) -> Floats:
        """The df of each row's ``coefficients @ variances``, from the observed information.

        A component at zero is taken as known, as in lmerTest.
        """
        point, free = self._point, self._point.free
        norms = np.sqrt(point.scoring.diagonal()[free])
        values, vectors = np.linalg.eigh(point.hessian(free) / np.outer(norms, norms))
        slopes = coefficients[:, free] / norms @ vectors
        spread = np.square(slopes) @ (1 / np.maximum(values, 1e-6))
        return np.square(coefficients @ point.variances) / np.where(spread > 0, spread, np.nan)


@working("REML")
def reml(structure: Structure, known: Identification, means: Floats, within: float) -> Fit:
    """The highest maximum that any start reaches."""
    residuals = least_squares_residuals(structure, means)
    unit = (structure.counts @ residuals**2 + within) / structure.counts.sum()
    if unit == 0:
        raise _no_maximum()
    problem = _Problem(structure, residuals / np.sqrt(unit), within / unit, known.needed)
    maxima: list[tuple[_Point, bool]] = []
    for start in _starts(problem):
        if found := _climb(_Point(problem, start), [point for point, done in maxima if done]):
            maxima.append(found)
    best, converged = min(maxima, key=lambda found: found[0].deviance - 1e-4 * found[1])
    variances = best.variances * unit
    if not best.free[-1]:
        if best.gradient[-1] * best.variances[-1] > 0.25:
            raise _no_maximum()
        variances[-1] = 0
    notes = []
    if not converged:
        notes.append(
            "REML has not converged: the estimates are the best found, and may be far from the "
            "maximum. Compare them with those of the ANOVA method, or simplify the model."
        )
    if any(done and point.deviance > best.deviance + 1e-3 for point, done in maxima):
        notes.append("The REML likelihood has more than one maximum. The highest found is used.")
    if 0 < 1e10 * variances[-1] < variances.max():
        notes.append(
            "A variance is over 1e10 times the error's, so rounding may leave only the first "
            "three figures of the REML estimates right."
        )
    at_zero = (variances == 0) & known.estimable(np.eye(len(variances)))
    return Fit(variances, converged, tuple(notes), at_zero, best)


def _no_maximum() -> DataError:
    return DataError(
        "The model fits the data exactly, or to within a millionth of their spread, so the REML "
        "likelihood has no maximum. Check for repeated rows or a constant response. For variance "
        "components, method='anova' still applies."
    )


def _starts(problem: _Problem) -> Iterator[Floats]:
    """Equal shares, then each component dominant in turn. Large layouts get fewer."""
    needed = problem.needed
    yield needed / needed.sum()
    cells, width = problem.structure.columns.shape
    if width > 400 or cells > 20_000 or needed.sum() == 1:
        return
    alone = np.eye(len(needed))[needed][::-1]
    yield alone[0]
    if width <= 150:
        yield from alone[1:] + 0.01 * alone[0]
        yield needed - 0.99 * alone[0]


def _climb(point: _Point, maxima: list[_Point]) -> tuple[_Point, bool] | None:
    """A maximum, and whether it was reached; None if the path leads to one already found."""
    needed = point.problem.needed
    before, slow = np.inf, False
    for _ in range(MAX_STEPS):
        for other in maxima:
            gap = point.variances - other.variances
            if max(gap @ other.scoring @ gap, abs(point.deviance - other.deviance)) < 1e-3:
                return None
        target = point.target(needed, point.scoring[np.ix_(needed, needed)])
        promise = float(point.gradient @ (point.variances - target))
        if promise < _CONVERGED or (slow and before / 2 < promise < _ROUNDING):
            return point, True
        slow = promise < 1 and (slow or promise > before / 10)
        before = promise
        following = None
        if slow:
            moving = point.free | (target > point.variances)
            following = _search(point, point.target(moving, point.hessian(moving)))
        following = following or _search(point, target)
        if following is None:
            return point, promise < 100 * _ROUNDING
        point = following
    return point, False


def _search(point: _Point, target: Floats) -> _Point | None:
    """Shorten the step until the deviance falls, or until its slope shows that it does."""
    step = target - point.variances
    promise = -point.gradient @ step
    for share in 0.3 ** np.arange(16):
        variances = target if share == 1 else point.variances + share * step
        if variances.max() > _WIDEST_RATIO * variances[-1]:
            continue
        trial = _Point(point.problem, variances)
        fall = point.deviance - trial.deviance
        if fall > 0.1 * share * promise:
            return trial
        if promise < 1e-3 and fall > -1e-3 and trial.gradient @ step < 0.8 * promise:
            return trial
    return None
