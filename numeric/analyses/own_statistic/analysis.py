"""The exact p, critical value and power of a ratio of quadratic forms in a normal vector."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np

from derive.display.printout import WarningNote, figure
from derive.errors import DataError, OptionError, listing
from numeric.analyses.own_statistic import arrays
from numeric.analyses.own_statistic.arrays import ROUNDING
from numeric.analyses.own_statistic.null_covariance import NullCovariance
from numeric.analyses.own_statistic.result import (
    LOOSE,
    SIGNS,
    FormTest,
    NullModel,
    refuse_zero_denominator,
)
from numeric.arrays import Floats


def form_test(
    A: Any,
    B: Any,
    V: Any,
    y: Any = None,
    *,
    alternative: Literal["greater", "less", "two-sided"] = "greater",
    mean: Any = None,
    ranges: Mapping[Any, tuple[float, float]] | None = None,
) -> FormTest:
    """Return the exact test of ``y'Ay / y'By``, for a normal y whose null covariance is V.

    The matrices are SymPy's or NumPy's. V is needed only up to a scale. If it holds symbols, p is
    the greatest over their `ranges`: by default, 0 or more for a variance, and for one other symbol
    wherever V is a covariance. `mean` is the mean under the null, as a vector or a matrix X; the
    forms must ignore it. A two-sided p is twice the lesser tail. Leave y out to plan a study.

    Durbin and Watson's test of six residuals from their mean:

    >>> steps, y = np.diff(np.eye(6), axis=0), [1, 2, 4, 5, 4, 7]
    >>> test = form_test(steps.T @ steps, np.eye(6) - 1 / 6, np.eye(6), y, alternative="less")
    >>> round(test.statistic, 4), round(test.p, 4)
    (0.7007, 0.0226)
    """
    if not isinstance(alternative, str) or alternative not in SIGNS:
        raise OptionError(f"alternative must be one of {listing(map(repr, SIGNS))}.")
    above = arrays.numbers_of("A", arrays.square("A", A))
    below = arrays.numbers_of("B", arrays.square("B", B, len(above)))
    above, below, entries = (
        (above + above.T) / 2,
        (below + below.T) / 2,
        arrays.square("V", V, len(above)),
    )
    basis = _joint_range(above, below)
    free = NullCovariance(entries, ranges) if entries.dtype == object else None
    if free is None and ranges:
        raise OptionError("V holds no symbol, so there is nothing to range over. Leave out ranges.")
    covariance = free.coefficients(basis) if free else basis.T @ entries @ basis
    null = NullModel(basis, basis.T @ above @ basis, basis.T @ below @ basis, covariance)
    if covariance.ndim == 2:
        arrays.covariance("V", covariance if free else entries)
    _refuse_no_ratio(null)
    notes = list(_mean_notes(above, below, mean))
    statistic = p = error = None
    worst: dict[str, float] = {}
    if y is not None:
        statistic = _statistic(null, arrays.vector("y", y, len(above)))
        tails = [null.tail(sign, sign * statistic) for sign in SIGNS[alternative]]
        least = min(tails, key=lambda tail: tail.p)
        p, bound = (min(1.0, len(tails) * value) for value in (least.p, least.bound))
        error, worst = bound - p, free.values(least.point) if free else {}
        notes += _search_notes(p, bound) if worst else ()
    exact = not any(isinstance(note, WarningNote) for note in notes)
    limits = free.ranges if free else {}
    return FormTest(statistic, p, error, exact, alternative, limits, worst, tuple(notes), null)


def _joint_range(A: Floats, B: Floats) -> Floats:
    """Return an orthonormal basis of all that the two forms see."""
    if not A.any() or not B.any():
        raise DataError(f"{'B' if A.any() else 'A'} is zero, so there is no ratio to test.")
    axes, sizes, _ = np.linalg.svd(np.hstack([M / np.abs(M).max() for M in (A, B)]), False)
    return axes[:, sizes > 1e-12 * sizes[0]]


def _refuse_no_ratio(null: NullModel) -> None:
    A, B, V = null.A, null.B, null.typical
    if np.linalg.eigvalsh(B)[0] < -ROUNDING * np.abs(B).max():
        raise DataError(
            "B can make the denominator negative. Give a positive semidefinite B: add to the "
            "numerator whatever it subtracts."
        )
    refuse_zero_denominator("V", B, V)
    varying = V @ (A - np.vdot(A, V) / np.vdot(B, V) * B) @ V
    if np.linalg.norm(varying) <= 1e-13 * np.linalg.norm(V @ A @ V):
        raise DataError(
            "The ratio has one value whatever y is, so it tests nothing. Check A and B."
        )


def _statistic(null: NullModel, y: Floats) -> float:
    seen = null.basis.T @ (y / (np.abs(y).max() or 1))
    below = float(seen @ null.B @ seen)
    if below <= np.trace(null.B) * (1e-28 * len(y) + 1e-16 * (seen @ seen) / len(seen)):
        raise DataError("y'By is zero for these data, so the ratio has no value. Check y.")
    return float(seen @ null.A @ seen) / below


def _mean_notes(A: Floats, B: Floats, mean: Any) -> Iterator[str]:
    columns = np.ones((len(A), 1)) if mean is None else arrays.mean_columns(mean, len(A))
    sizes = ROUNDING * np.linalg.norm(columns, axis=0)
    forms = {"A": A, "B": B}.items()
    moved = [
        k for k, M in forms if (np.linalg.norm(M @ columns, axis=0) > sizes * abs(M).max()).any()
    ]
    subject = f"{listing(moved)} {'does' if len(moved) == 1 else 'do'} not ignore"
    if moved and mean is None:
        yield WarningNote(
            f"{subject} a constant mean, so p is right only if y has a mean of zero under the "
            "null. If it has, give mean=0."
        )
    elif moved:
        yield WarningNote(
            f"{subject} the null mean, so p is right only if the part that they see is zero. "
            "Leave the tested effects out of mean, or subtract a known mean from y."
        )
    elif mean is None:
        yield (
            "The forms ignore a constant mean. They must ignore any other part of the null mean "
            "too: give mean to have that checked."
        )


def _search_notes(p: float, bound: float) -> list[str]:
    if bound > LOOSE * p + 1e-300:
        return [
            WarningNote(
                f"The search reached its limit of work. The greatest p lies between {figure(p, 3)} "
                f"and {figure(bound, 3)}, and only the second is sure to be valid. Narrow the "
                "ranges, or put numbers for some of the symbols."
            )
        ]
    return [
        f"p is the greatest over the free symbols. It is proved not to exceed {figure(bound, 4)}."
    ]
