"""Intervals for a sum of components, and for the share that one sum is of a larger one.

A share is ``t`` just when ``part - t whole`` is zero, and that is a combination of mean squares.
So its interval holds the ``t`` at which the modified large-sample interval of that combination
holds zero, as in Fieller's theorem. Under REML the mean squares are the effective ones.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import fdtri

from derive.errors import ExactfError
from numeric.analyses.measurement.roles import Method
from numeric.analyses.ratios.single import Pivot
from numeric.analyses.variance_components.moments import Weights
from numeric.arrays import Floats
from numeric.distributions.large_sample import mls_interval
from numeric.engine.kernel import compiled_backend


@dataclass(frozen=True)
class Figure:
    """An estimate with its interval. What does not exist is None."""

    estimate: float | None = None
    lower: float | None = None
    upper: float | None = None
    exact: bool = False

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def transformed(figure: Figure, increasing: Callable[[float], float | None]) -> Figure:
    """Return an increasing function of the estimate and of its limits."""
    values = figure.estimate, figure.lower, figure.upper
    estimate, lower, upper = (None if value is None else increasing(value) for value in values)
    return Figure(estimate, lower, upper, figure.exact)


def make_figure(estimate: float, lower: float, upper: float, exact: bool) -> Figure:
    """Return an estimate with its interval.

    Counting a negative variance as zero can move the estimate outside an approximate interval,
    which is then widened to hold it, though not below zero.
    """
    if not exact:
        lower, upper = min(lower, max(estimate, 0.0)), max(upper, estimate)
    return Figure(estimate, lower, upper, exact)


def sum_interval(estimator: Method, weights: Weights) -> tuple[float, float, bool]:
    """Return the limits of a sum of variances, and whether they are exact."""
    if weights.keys() == estimator.design.error_weights.keys():
        lower, upper, exact = estimator.mls_interval(weights)
        if exact and lower is not None and upper is not None:
            return lower, upper, True
    lower, upper = _limits(estimator, estimator.parts(weights))
    return max(lower, 0.0), max(upper, 0.0), False


def share_interval(estimator: Method, part: Weights, whole: Weights) -> tuple[float, float, bool]:
    """Return the limits of a share, and whether they are exact or modified large-sample ones."""
    if part.keys() == whole.keys():
        return 1.0, 1.0, True
    if exact := exact_share(estimator, part, whole):
        return *exact, True
    above, below = estimator.parts(part), estimator.parts(whole)

    def root(side: int) -> float:
        def limit(share: float) -> float:
            return _limits(estimator, above - share * below)[side]

        if limit(0) <= 0 or limit(1) >= 0:
            return float(limit(0) > 0)
        return float(brentq(limit, 0, 1, xtol=1e-300, rtol=1e-12, maxiter=2000))

    return root(0), root(1), False


def exact_share(
    estimator: Method, part: Weights, whole: Weights, *, negative: bool = False
) -> tuple[float, float] | None:
    """Return Wald's exact interval, or None unless `whole` is the error and one other term, which
    must add rank to the rest."""
    error = estimator.design.error_weights.keys()
    others = whole.keys() - error
    if len(others) != 1 or not error <= whole.keys() or part.keys() not in (others, error):
        return None
    with suppress(ExactfError):
        backend = compiled_backend(estimator.model, estimator.cells.layout)
        pivot = Pivot(backend, estimator.cells, backend.design.model.term(*others))
        lower, upper = pivot.interval(estimator.level, negative=negative)
        if part.keys() == error:
            return 1 / (1 + upper), 1 / (1 + lower)
        return lower / (1 + lower), upper / (1 + upper)
    return None


def satterthwaite_share(
    estimator: Method, part: Weights, whole: Weights, share: float
) -> tuple[float, float] | None:
    """Return Shrout and Fleiss's (1979) interval, for any share that one mean square dominates.

    At the true share that mean square and the sum of the rest have the same expectation, so their
    ratio is taken for an F, with Satterthwaite's df at the estimate. Return None if another mean
    square adds over 1% to the part, or if the sum of the rest is not positive.
    """
    above, below, df = estimator.parts(part), estimator.parts(whole), estimator.square_df
    lead = np.arange(len(df)) == above.argmax()
    rest = np.where(lead, 0, share * below - above)
    if rest.sum() <= 0 or (above[~lead] > 0.01 * above.max()).any():
        return None
    used = rest != 0
    df1, df2 = df[lead][0], 1 / (np.square(rest[used] / rest.sum()) / df[used]).sum()
    tail, limits = (1 - estimator.level) / 2, []
    for factor in (fdtri(df2, df1, tail), 1 / fdtri(df1, df2, tail)):
        factors = np.where(lead, factor, 1)
        if not np.isfinite(factor) or factors @ below <= 0:
            return None
        limits.append(float(factors @ above / (factors @ below)))
    return limits[0], min(limits[1], 1.0)


def _limits(estimator: Method, parts: Floats) -> tuple[float, float]:
    used = np.abs(parts) > 1e-13 * np.abs(parts).max()
    pairs = zip(parts[used].tolist(), estimator.square_df[used].tolist(), strict=True)
    return mls_interval(list(pairs), estimator.level) if used.any() else (0.0, 0.0)
