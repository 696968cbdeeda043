"""REML with zero as a bound, by Newton-type steps that each solve a bounded quadratic problem.

The variances and covariances themselves are the unknowns, so that a variance of zero or a
correlation of 1 is an ordinary point and is reached exactly. The steps are those of scoring, and
the true Hessian takes over where that converges slowly. Every tolerance is in units of standard
errors, so none depends on the response's units or on the ratios of the variances.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from derive.errors import DataError, listing
from numeric.arrays import Floats
from numeric.engine.covariance.arrangement import Structure
from numeric.engine.covariance.equations import Equations, least_squares_residuals
from numeric.engine.covariance.random_effects import parameters_of
from numeric.engine.likelihood.identification import Identification
from numeric.engine.likelihood.point import Point, Problem
from numeric.progress import working

MAX_STEPS = 100
_CONVERGED = 1e-16
"""The fall in deviance that a further step promises: the squared distance in standard errors."""
_CONVERGED_IF_COSTLY = 1e-13
_ROUNDING = 1e-6
"""Below this, a promise that has stopped shrinking is rounding error."""
_SAME_MAXIMUM = 1e-3
"""A step that aims this near a known maximum, in squared standard errors, is bound for it."""
_WIDEST_RATIO = 1e13
_FEW_DF = 40
_REMOTE = 25


@dataclass(frozen=True, eq=False)
class Fit:
    """Only the sums of `variances` that the layout identifies have a meaning.

    They are `unit` times those of the `point`, except that an error of zero is just above it there.
    """

    variances: Floats
    converged: bool
    notes: tuple[str, ...]
    _at_zero: NDArray[np.bool_]
    point: Point
    unit: float

    @property
    def equations(self) -> Equations:
        """The equations at the estimates, up to a common factor."""
        return self.point.equations

    def boundary_notes(self) -> list[str]:
        """Name the variances that are estimated at zero, and the bars that have lost rank."""
        structure = self.point.problem.structure
        names = parameters_of(structure.effects)[0]
        zeros = self._at_zero.copy()
        notes = []
        for bar, rank in zip(structure.bars, self.point.face().ranks, strict=True):
            zeros[bar.places] = False
            if rank < bar.width and not self.point.problem.known.absorbed[bar.places].any():
                sign = "+" if bar.turned(bar.written)[-1] @ self.variances[bar.places] > 0 else "-"
                state = f"their covariance matrix has rank {rank}, not {bar.width}"
                if rank == 0:
                    state = "their variances are all zero"
                elif bar.width == 2:
                    state = f"their correlation is {sign}1"
                notes.append(f"REML puts {listing(bar.names)} at a bound: {state}.")
        if bound := [name.term for name, zero in zip(names, zeros, strict=True) if zero]:
            notes.insert(0, f"REML puts the variance of {listing(bound)} at its bound, zero.")
        return notes

    def satterthwaite(self, coefficients: Floats) -> Floats:
        """The df of each row's ``coefficients @ variances``, from the observed information.

        A component at zero is taken as known, as in lmerTest.
        """
        point = self.point
        spread = np.square(coefficients @ point.covariance_root(point.hessian)).sum(axis=1)
        return 2 * np.square(coefficients @ point.variances) / np.where(spread > 0, spread, np.nan)


@working("REML")
def reml(structure: Structure, known: Identification, means: Floats, within: float) -> Fit:
    """The highest maximum that any start reaches."""
    residuals = least_squares_residuals(structure, means)
    unit = (structure.precisions @ residuals**2 + within) / structure.counts.sum()
    if unit == 0:
        raise _no_maximum()
    problem = Problem(structure, residuals / np.sqrt(unit), within / unit, known)
    maxima: list[tuple[Point, bool]] = []
    for start in _starts(problem, maxima):
        if found := _climb(Point(problem, start), [point for point, done in maxima if done]):
            maxima.append(found)
    best, converged = min(maxima, key=lambda found: found[0].deviance - 1e-4 * found[1])
    if best.free[-1] and (evened := problem.evened(best.variances))[-1] < best.variances[-1]:
        best = Point(problem, evened)
    variances = best.variances * unit
    if not converged and (variances.max() > 1e12 * variances[-1] or best.is_lost):
        raise _no_maximum()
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
    return Fit(variances, converged, tuple(notes), at_zero, best, float(unit))


def _no_maximum() -> DataError:
    return DataError(
        "The model fits the data exactly, or to within a millionth of their spread, so the REML "
        "likelihood has no maximum. Check for repeated rows, a constant response, or more "
        "variances than so few groups can support. For variance components, method='anova' still "
        "applies."
    )


def _starts(problem: Problem, maxima: list[tuple[Point, bool]]) -> Iterator[Floats]:
    """Equal shares, then the error and each term or bar dominant in turn.

    Large layouts get fewer, going by the `maxima` found so far. Where every variance has many df, a
    second maximum comes from a few outlying small groups, and lies near the error alone.
    """
    structure, needed = problem.structure, problem.known.needed
    alone = np.zeros((len(structure.effects) + 1, len(needed)))
    alone[0, -1] = 1
    for row, effects in zip(alone[:0:-1], structure.effects, strict=True):
        variances = effects.places[: effects.width]
        row[variances] = needed[variances] / len(variances)
    alone = alone[alone.any(axis=1)]
    yield alone.mean(axis=0)
    remote = [np.full(len(e.places), e.remoteness) for e in structure.effects]
    if (stretch := np.concatenate([*remote, [1]])).max() > _REMOTE:
        # Slopes about a far zero have another maximum, where huge intercepts cancel them.
        yield alone.mean(axis=0) * stretch
    if structure.is_costly or len(alone) == 1:
        return
    yield alone[0]
    (cells, width), top = structure.columns.shape, maxima[0][0]
    terms = [e.places[0] for e in structure.effects if needed[e.places[0]]]
    ample = (top.equations.traces[terms] ** 2 > 20 * top.scoring.diagonal()[terms]).all()
    if width <= 150 and not (ample and cells > 2_000):
        yield from alone[1:] + 0.01 * alone[0]
        yield from [alone.sum(axis=0) - 0.99 * alone[0]] * (len(alone) > 2)
    if structure.contrasts_df <= _FEW_DF:
        # A variance at zero may do better by taking most of what the error has.
        best = min((point for point, _ in maxima), key=lambda point: point.deviance).variances
        if (dormant := alone.any(axis=0) & (best == 0)).any():
            yield best + best[-1] * (3 * dormant - 0.8 * alone[0])


def _climb(point: Point, maxima: list[Point]) -> tuple[Point, bool] | None:
    """A maximum, and whether it was reached; None if the path leads to one already found."""
    enough = _CONVERGED_IF_COSTLY if point.problem.structure.is_costly else _CONVERGED
    before, slow = np.inf, False
    for _ in range(MAX_STEPS):
        target = point.target(point.frame.scoring)
        if any(point.deviance > top.deviance - 1e-3 and _is_near(target, top) for top in maxima):
            return None
        promise = float(point.gradient @ (point.variances - target))
        if promise < enough or (slow and before / 2 < promise < _ROUNDING):
            return point, True
        # A path that need only come near a known maximum can afford to converge more slowly.
        brisk = 2 if maxima and promise > _SAME_MAXIMUM / 100 else 10
        slow = promise < 1 and (slow or promise > before / brisk)
        before = promise
        following = (_newton(point, target) if slow else None) or _search(point, target)
        if following is None:
            return point, promise < 100 * _ROUNDING
        point = following
    return point, False


def _is_near(variances: Floats, top: Point) -> bool:
    gap = top.frame.into @ (top.problem.evened(variances) - top.problem.evened(top.variances))
    return bool(gap @ top.frame.scoring @ gap < _SAME_MAXIMUM)


def _newton(point: Point, target: Floats) -> Point | None:
    """A step by the true Hessian, among the components that scoring's `target` would move."""
    face = point.face(target)
    if not face.bend.any() or face.ranks != point.face().ranks:
        return _search(point, point.target(point.newton_curvature(face)))
    for variances, promise in point.bent_path(face):
        trial = Point(point.problem, variances)
        if point.deviance - trial.deviance > 0.1 * promise - 1e-10:
            return trial
    return None


def _search(point: Point, target: Floats) -> Point | None:
    """Shorten the step until the deviance falls, or until its slope shows that it does."""
    step = target - point.variances
    promise = -point.gradient @ step
    for share in 0.3 ** np.arange(16):
        variances = target if share == 1 else point.variances + share * step
        if variances.max() > _WIDEST_RATIO * variances[-1]:
            continue
        trial = Point(point.problem, variances)
        fall = point.deviance - trial.deviance
        if fall > min(0.1 * share * promise, 1):
            return trial
        if promise < 1e-3 and fall > -1e-3 and trial.gradient @ step < 0.8 * promise:
            return trial
    return None
