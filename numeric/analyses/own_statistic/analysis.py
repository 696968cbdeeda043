"""The exact p, critical value and power of a ratio of quadratic forms in a normal vector."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from derive.display.printout import Cell, Printout, Table, WarningNote, figure, number, p_value
from derive.display.result import SCHEMA, Result
from derive.errors import DataError, LimitError, OptionError, listing
from derive.options import probability
from numeric.analyses.own_statistic import arrays
from numeric.analyses.own_statistic.arrays import ROUNDING
from numeric.analyses.own_statistic.null_covariance import NullCovariance
from numeric.arrays import Floats
from numeric.distributions.form_ratio import FormRatio
from numeric.distributions.greatest_tail import Greatest, greatest_tail

_SIGNS = {"greater": (1,), "less": (-1,), "two-sided": (1, -1)}
"""A lower tail is the upper tail of the ratio with -A in place of A."""

_LOOSE = 1.01
"""A bound this many times the greatest probability that was found deserves a warning."""

_MOST_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class _Null:
    """The forms and the null covariance of ``basis' y``, which is all that the forms see of y.

    `V` is one matrix, or the Bernstein coefficients of a range of them.
    """

    basis: Floats
    A: Floats
    B: Floats
    V: Floats

    @property
    def typical(self) -> Floats:
        """The mean of the coefficients, which stands for the range."""
        return self.V.reshape(-1, *self.A.shape).mean(axis=0)

    def tail(self, sign: int, r: float) -> Greatest:
        """Return the greatest probability that ``sign R > r``."""
        if self.V.ndim > 2:
            return greatest_tail(sign * self.A - r * self.B, self.V)
        tail = FormRatio(sign * self.A, self.B, self.V).tail(r)
        return Greatest(tail.p, tail.p + tail.error, np.empty(0), self.V)

    def critical_value(self, sign: int, alpha: float) -> float:
        """Return the least r that ``sign R`` exceeds with probability alpha at most.

        Each round takes the critical value of the covariance that was worst in the round before.
        """
        r = FormRatio(sign * self.A, self.B, self.typical).critical_value(alpha)
        if self.V.ndim == 2:
            return r
        worst = self.tail(sign, r)
        for _ in range(_MOST_ROUNDS):
            if np.vdot(self.B, worst.V) <= 1e-11 * np.trace(self.B):
                return math.inf
            r = FormRatio(sign * self.A, self.B, worst.V).critical_value(alpha)
            worst = self.tail(sign, r + 1e-7 * abs(r))
            if worst.bound <= _LOOSE * alpha and worst.p <= alpha * (1 + 1e-6):
                return r
            if worst.p <= alpha:
                break
        raise LimitError(
            "The search could not prove a critical value for every V. Give narrower ranges, or "
            "put numbers for some of the symbols."
        )


@dataclass(frozen=True, repr=False)
class FormTest(Result):
    """The test of ``statistic = y'Ay / y'By``. The first three fields are None without a y.

    `error` bounds the error of `p`. If V holds symbols, `p` is the greatest over their `ranges`,
    and is reached at the values in `worst`. `exact` is False if one of the `warnings` voids `p`.
    """

    statistic: float | None
    p: float | None
    error: float | None
    exact: bool
    alternative: str
    ranges: Mapping[str, tuple[float, float]]
    worst: Mapping[str, float]
    notes: tuple[str, ...]
    _null: _Null = field(compare=False)
    _critical: dict[float, list[float]] = field(compare=False, default_factory=dict)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes that can change a conclusion."""
        return tuple(note for note in self.notes if isinstance(note, WarningNote))

    def _limits(self, alpha: float) -> Iterator[tuple[int, float]]:
        """Yield each tail's sign, and the value beyond which that sign times the ratio rejects."""
        signs, alpha = _SIGNS[self.alternative], probability("alpha", alpha, 0.05)
        if alpha not in self._critical:
            self._critical[alpha] = [
                self._null.critical_value(s, alpha / len(signs)) for s in signs
            ]
        yield from zip(signs, self._critical[alpha], strict=True)

    def critical_value(self, alpha: float = 0.05) -> float | tuple[float, float]:
        """Return the statistic at which p is `alpha`; for a two-sided test, the lower and upper."""
        values = [sign * limit for sign, limit in self._limits(alpha)]
        return values[0] if len(values) == 1 else (values[1], values[0])

    def power(self, V1: Any, mean: Any = None, alpha: float = 0.05) -> float:
        """Return the probability of ``p <= alpha`` when y has the covariance `V1` and this `mean`.

        Both hold numbers, in the units of y. The mean is a vector, or one value for every y.
        """
        null, order = self._null, len(self._null.basis)
        V = null.basis.T @ arrays.covariance("V1", arrays.square("V1", V1, order)) @ null.basis
        _refuse_zero_denominator("V1", null.B, V)
        if mean is not None:
            mean = [mean] * order if np.shape(mean) == () else mean
            mean = null.basis.T @ arrays.vector("mean", mean, order)
        tails = (
            FormRatio(sign * null.A, null.B, V, mean).tail(limit).p
            for sign, limit in self._limits(alpha)
            if math.isfinite(limit)
        )
        return min(1.0, sum(tails, 0.0))

    def to_dict(self) -> dict[str, Any]:
        def finite(value: float | None) -> float | None:
            return value if value is not None and math.isfinite(value) else None

        symbols = [
            {
                "symbol": k,
                "lower": finite(a),
                "upper": finite(b),
                "worst": finite(self.worst.get(k)),
            }
            for k, (a, b) in self.ranges.items()
        ]
        figures = {name: getattr(self, name) for name in ("statistic", "p", "error", "exact")}
        words = {"notes": list(self.notes), "warnings": list(self.warnings)}
        return {
            "schema": SCHEMA,
            **figures,
            "alternative": self.alternative,
            "symbols": symbols,
        } | words

    def _printout(self) -> Printout:
        row: tuple[Cell, ...] = number(self.statistic), self.alternative
        row += "yes" if self.exact else "no", p_value(self.p)
        tables = [Table("", ("y'Ay / y'By", "Alternative", "Exact", "p"), (row,))]
        if symbols := tuple(
            (name, number(low), number(high), number(self.worst.get(name)))
            for name, (low, high) in self.ranges.items()
        ):
            tables.append(Table("Free symbols", ("Symbol", "From", "To", "Greatest p at"), symbols))
        return Printout("A test by a ratio of quadratic forms", tuple(tables), self.notes)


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
    if not isinstance(alternative, str) or alternative not in _SIGNS:
        raise OptionError(f"alternative must be one of {listing(map(repr, _SIGNS))}.")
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
    null = _Null(basis, basis.T @ above @ basis, basis.T @ below @ basis, covariance)
    if covariance.ndim == 2:
        arrays.covariance("V", covariance if free else entries)
    _refuse_no_ratio(null)
    notes = list(_mean_notes(above, below, mean))
    statistic = p = error = None
    worst: dict[str, float] = {}
    if y is not None:
        statistic = _statistic(null, arrays.vector("y", y, len(above)))
        tails = [null.tail(sign, sign * statistic) for sign in _SIGNS[alternative]]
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


def _refuse_zero_denominator(name: str, B: Floats, V: Floats) -> None:
    if np.vdot(B, V) <= 1e-13 * np.trace(B) * np.trace(V):
        raise DataError(f"{name} gives y'By no variance, so there is no ratio. Check B and {name}.")


def _refuse_no_ratio(null: _Null) -> None:
    A, B, V = null.A, null.B, null.typical
    if np.linalg.eigvalsh(B)[0] < -ROUNDING * np.abs(B).max():
        raise DataError(
            "B can make the denominator negative. Give a positive semidefinite B: add to the "
            "numerator whatever it subtracts."
        )
    _refuse_zero_denominator("V", B, V)
    varying = V @ (A - np.vdot(A, V) / np.vdot(B, V) * B) @ V
    if np.linalg.norm(varying) <= 1e-13 * np.linalg.norm(V @ A @ V):
        raise DataError(
            "The ratio has one value whatever y is, so it tests nothing. Check A and B."
        )


def _statistic(null: _Null, y: Floats) -> float:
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
    if bound > _LOOSE * p + 1e-300:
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
