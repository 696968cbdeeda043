"""REML within the parameters' bounds, by Newton-type steps that each solve a quadratic problem.

The variances and covariances themselves are the unknowns, so that a variance of zero or a singular
covariance matrix is an ordinary point and is reached exactly. The steps are those of scoring, and
the true Hessian takes over where that converges slowly. Every tolerance is in units of standard
errors, so none depends on the response's units or on the ratios of the variances.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from derive.display.printout import WarningNote
from derive.errors import DataError, listing
from numeric.arrays import Floats
from numeric.engine.covariance.arrangement import Arrangement
from numeric.engine.covariance.equations import least_squares_residuals
from numeric.engine.likelihood.identification import Identification
from numeric.engine.likelihood.point import NEAR_BOUND, Point, Problem
from numeric.progress import working

MAX_STEPS = 100
"""A regular fit takes about ten. One that needs more than this is reported as not converged."""

_CONVERGED = 1e-13
"""The Newton decrement at which to stop: the squared distance left, in standard errors."""

_CONVERGED_IF_TINY = 1e-16
"""Tiny equations take one more step, as it costs next to nothing."""

_ROUNDING = 1e-6
"""Below this, a Newton decrement that has stopped shrinking is rounding error."""

_SAME_MAXIMUM = 1e-3
"""A step that aims this near a known maximum, in squared standard errors, is bound for it."""

_WIDEST_RATIO = 1e13
"""Beyond this ratio of variances the equations have no digits left."""

_FEW_DF = 40
"""With so few, the likelihood is flat enough for maxima that no other start finds."""

_MANY_DF, _UNEVEN = 100, 16
"""With so many df, and levels within this ratio in size, one start is enough. Of 2,000 random
layouts with heavy-tailed effects, a later start won on two, both with ratios over 70."""

_REMOTE = 25
"""The squared distance, in standard deviations, from which a covariate's zero is far off."""


@dataclass(frozen=True, eq=False)
class Maximum:
    """The REML estimates `theta`. Only the sums of them that the layout identifies have a meaning.

    Their variances are `unit` times those of the `point`, where an error of zero is just above it.
    Any reason not to trust the fit as a whole is a `WarningNote` among the `notes`.
    """

    theta: Floats
    converged: bool
    point: Point
    unit: float
    notes: tuple[str, ...]


@working("REML")
def reml(arrangement: Arrangement, known: Identification, means: Floats, within: Floats) -> Maximum:
    """Return the highest maximum found, given each cell's mean and sum of squares."""
    model, errors = arrangement.model, arrangement.model.errors
    residuals, within = least_squares_residuals(arrangement, means), errors.pooled(within)
    unit = float((errors.precisions @ residuals**2 + within.sum()) / errors.rows.sum())
    if unit == 0:
        raise _no_maximum()
    problem = Problem(arrangement, known, residuals / np.sqrt(unit), within / unit)
    maxima: list[tuple[Point, bool]] = []
    for start in _starts(problem, maxima):
        if found := _climb(Point(problem, start), [point for point, done in maxima if done]):
            maxima.append(found)
    best, converged = min(maxima, key=lambda found: found[0].deviance - 1e-4 * found[1])
    if best.free[-1] and (centred := problem.centred(best.theta))[-1] < best.theta[-1]:
        best = Point(problem, centred)
    ratio = model.variance_ratio(best.theta)
    if not converged and (ratio > _WIDEST_RATIO / 10 or best.is_lost):
        raise _no_maximum()

    # Where the likelihood still rises at a bound of the errors, it rises without end.
    room = np.append(best.errors, (NEAR_BOUND - 1) * best.theta[model.correlations])
    if (unbounded := (best.gradient[model.error] * room > 0.25) & ~best.free[model.error]).any():
        name = errors.names[int(unbounded.argmax())]
        plain = model.has_plain_errors or name.partner
        raise _no_maximum("the data" if plain else f"the data behind {name.term}")
    theta = model.scaled(best.theta, unit)
    theta[model.error_variances] *= best.free[model.error_variances]
    notes: list[str] = [*map(WarningNote, _warnings(best, converged))]
    if any(done and point.deviance > best.deviance + 1e-3 for point, done in maxima):
        notes.append("The REML likelihood has more than one maximum. The highest found is used.")
    if ratio > 1e10 and theta[model.error_variances].all():
        notes.append(
            "A variance is over 1e10 times the error's, so rounding may leave only the first "
            "three figures of the REML estimates right."
        )
    notes += _boundary_notes(best, theta)
    return Maximum(theta, converged, best, unit, tuple(notes))


def _no_maximum(data: str = "the data") -> DataError:
    return DataError(
        f"The model fits {data} exactly, or to within a millionth of their spread, so the REML "
        "likelihood has no maximum. Check for repeated rows, a constant response, or more "
        "variances than so few groups can support. For variance components, method='anova' still "
        "applies."
    )


def _warnings(point: Point, converged: bool) -> Iterator[str]:
    if not converged:
        yield (
            "REML has not converged, so there are no tests or intervals. The estimates are the "
            "best found, and may be far from a maximum. Give the covariance fewer parameters."
        )
    elif point.problem.known.error_shift is not None and not point.free[-1]:
        yield (
            "The estimated covariance of a unit's rows is singular: there are too few units for so "
            "many covariances. Do not trust the tests. Choose a simpler one, such as cs or ar1."
        )


def _boundary_notes(point: Point, theta: Floats) -> Iterator[str]:
    """Name the parameters that are estimated on a bound, and the matrices that have lost rank."""
    model, known = point.model, point.problem.known
    bound = ~point.free & known.estimable(np.eye(len(theta)))
    for effects in model.correlated_effects:
        bound[effects.indices] = False
    names = [name for name, own in zip(model.parameters, bound, strict=True) if own]
    if zeros := [name.term for name in names if name.partner is None]:
        yield f"REML puts the variance of {listing(zeros)} at its bound, zero."
    for first, second in (name for name in names if name.partner is not None):
        yield f"REML puts the correlation of {first} and {second} at its bound."
    for effects, rank in zip(model.correlated_effects, point.face().ranks, strict=True):
        if rank < effects.width and not known.absorbed[effects.indices].any():
            state = f"their covariance matrix has rank {rank}, not {effects.width}"
            if rank == 0:
                state = "their variances are all zero"
            elif effects.width == 2:
                covariance = model.as_written[effects.indices[-1]] @ theta
                state = f"their correlation is {'+' if covariance > 0 else '-'}1"
            yield f"REML puts {listing(effects.names)} at a bound: {state}."


def _starts(problem: Problem, maxima: list[tuple[Point, bool]]) -> Iterator[Floats]:
    """Yield starting values: equal shares, then the errors and each term dominant in turn.

    Large layouts get fewer, going by the `maxima` found so far. Where every variance has many df, a
    second maximum comes from a few outlying small groups, and lies near the errors alone.
    """
    arrangement, model, needed = problem.arrangement, problem.known.model, problem.known.needed
    errors = model.errors
    squares = errors.pooled(errors.precisions * problem.means**2) + problem.within
    alone = np.zeros((len(model.effects) + 1, len(needed)))
    alone[0, model.error_variances] = np.maximum(squares / errors.rows, 1e-3)
    alone[0, model.correlations] = 0.5
    for row, effects in zip(alone[:0:-1], model.effects, strict=True):
        variances = effects.indices[: effects.width]
        row[variances] = needed[variances] / len(variances) / errors.mean_weight
    alone = alone[alone.any(axis=1)]
    yield alone.mean(axis=0)
    stretch = np.ones(len(needed))
    for effects in model.effects:
        stretch[effects.indices] = effects.remoteness
    if stretch.max() > _REMOTE:
        # Slopes about a far zero have another maximum, where huge intercepts cancel them.
        yield alone.mean(axis=0) * stretch
    if arrangement.is_costly or len(alone) == 1 or _is_regular(arrangement):
        return
    yield alone[0]
    (cells, width), top = arrangement.columns.shape, maxima[0][0]
    terms = [each.indices[0] for each in model.effects if needed[each.indices[0]]]
    ample = (top.traces[terms] ** 2 > 20 * top.scoring.diagonal()[terms]).all()
    # A start for each term is affordable on few columns, and needless where each has over 20 df.
    if width <= 150 and not (ample and cells > 2_000):
        yield from alone[1:] + 0.01 * alone[0]
        yield from [alone.sum(axis=0) - 0.99 * alone[0]] * (len(alone) > 2)
    if arrangement.contrasts_df <= _FEW_DF:
        # A variance at zero may do better by taking most of what the errors have.
        best = min((point for point, _ in maxima), key=lambda point: point.deviance)
        if (dormant := alone.any(axis=0) & (best.theta == 0)).any():
            start = best.theta + 3 * dormant * best.errors.mean() / errors.mean_weight
            start[model.error_variances] *= 0.2
            yield start


def _is_regular(arrangement: Arrangement) -> bool:
    """Whether the layout has many df, and no random term has levels of very different sizes."""
    model = arrangement.model
    sizes = (np.bincount(s.grouping.codes, model.errors.precisions) for s in model.strata.all)
    is_even = all(own.max() <= _UNEVEN * own.min() for own in sizes)
    return model.has_plain_errors and arrangement.contrasts_df >= _MANY_DF and is_even


def _climb(point: Point, maxima: list[Point]) -> tuple[Point, bool] | None:
    """Return a maximum, and whether it was reached; None if the path leads to one already found."""
    enough = _CONVERGED_IF_TINY if point.problem.arrangement.is_tiny else _CONVERGED
    before, slow = np.inf, False
    for _ in range(MAX_STEPS):
        target = point.target(point.frame.scoring)
        if any(point.deviance > top.deviance - 1e-3 and _is_near(target, top) for top in maxima):
            return None
        decrement = float(point.gradient @ (point.theta - target))
        if decrement < enough or (slow and before / 2 < decrement < _ROUNDING):
            return point, True
        slow = decrement < 1 and (slow or decrement > before / 10)
        before = decrement
        following = (_newton(point, target) if slow else None) or _line_search(point, target)
        if following is None:
            return point, decrement < 100 * _ROUNDING
        point = following
    return point, False


def _is_near(theta: Floats, top: Point) -> bool:
    gap = top.frame.into @ (top.problem.centred(theta) - top.problem.centred(top.theta))
    return bool(gap @ top.frame.scoring @ gap < _SAME_MAXIMUM)


def _newton(point: Point, target: Floats) -> Point | None:
    """Return the point after a Newton step in the parameters that `target` would change."""
    face = point.face(target)
    if not face.bend.any() or face.ranks != point.face().ranks:
        return _line_search(point, point.target(point.newton_curvature(face)))
    for theta, decrement in point.bent_path(face):
        if point.model.is_definite(theta):
            trial = Point(point.problem, theta)
            if point.deviance - trial.deviance > 0.1 * decrement - 1e-10:
                return trial
    return None


def _line_search(point: Point, target: Floats) -> Point | None:
    """Shorten the step until the deviance falls, or until its slope shows that it does."""
    step = target - point.theta
    decrement = -point.gradient @ step
    for share in 0.3 ** np.arange(16):
        theta = target if share == 1 else point.theta + share * step
        if not point.model.is_definite(theta) or point.model.variance_ratio(theta) > _WIDEST_RATIO:
            continue
        trial = Point(point.problem, theta)
        fall = point.deviance - trial.deviance
        if fall > min(0.1 * share * decrement, 1):
            return trial
        if decrement < 1e-3 and fall > -1e-3 and trial.gradient @ step < 0.8 * decrement:
            return trial
    return None
