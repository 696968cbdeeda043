"""The result of `form_test`, which works out critical values and powers when they are asked for."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from derive.display.printout import Cell, Printout, Table, WarningNote, number, p_value
from derive.display.result import SCHEMA, Result
from derive.errors import DataError, LimitError
from derive.options import probability
from numeric.analyses.own_statistic import arrays
from numeric.arrays import Floats
from numeric.distributions.form_ratio import FormRatio
from numeric.distributions.greatest_tail import Greatest, greatest_tail

SIGNS = {"greater": (1,), "less": (-1,), "two-sided": (1, -1)}
"""A lower tail is the upper tail of the ratio with -A in place of A."""

LOOSE = 1.01
"""A bound this many times the greatest probability that was found deserves a warning."""

_MOST_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class NullModel:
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
            if worst.bound <= LOOSE * alpha and worst.p <= alpha * (1 + 1e-6):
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
    _null: NullModel = field(compare=False)
    _critical: dict[float, list[float]] = field(compare=False, default_factory=dict)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes that can change a conclusion."""
        return tuple(note for note in self.notes if isinstance(note, WarningNote))

    def _limits(self, alpha: float) -> Iterator[tuple[int, float]]:
        """Yield each tail's sign, and the value beyond which that sign times the ratio rejects."""
        signs, alpha = SIGNS[self.alternative], probability("alpha", alpha, 0.05)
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
        refuse_zero_denominator("V1", null.B, V)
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


def refuse_zero_denominator(name: str, B: Floats, V: Floats) -> None:
    """Raise an error if the covariance called `name` makes the denominator zero."""
    if np.vdot(B, V) <= 1e-13 * np.trace(B) * np.trace(V):
        raise DataError(f"{name} gives y'By no variance, so there is no ratio. Check B and {name}.")
