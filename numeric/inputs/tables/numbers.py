"""A column as doubles, less a common offset.

Text such as ``1000000000000.4`` loses most of its information when it is rounded to a double,
so the offset is taken off in decimal first. The offset is the point of the data's range that is
nearest to zero: it does not depend on the order of the rows, and it makes no value larger.
"""

import decimal
import math
from collections.abc import Sequence
from decimal import Decimal
from numbers import Rational, Real
from typing import Any, TypeVar

import numpy as np

from derive.errors import DataError
from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.inputs.tables.columns import (
    PADDING,
    Coded,
    Column,
    Labelled,
    LongText,
    Mask,
    is_missing,
)
from numeric.inputs.tables.columns import coded as code
from numeric.inputs.tables.notation import (
    MISSING,
    PLAIN,
    Notation,
    ShortText,
    find_notation,
    thousands_warnings,
)
from numeric.inputs.tables.table import Table, quoted

# The square of a spread, summed over any number of rows, stays well inside a double's range.
LEAST_SPREAD, MOST_SPREAD = 1e-140, 1e140

_CONTEXT = decimal.Context(prec=40, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
_BINARY = (float, int, np.floating, np.integer, np.bool_, type(None))

Number = TypeVar("Number", float, Decimal)


def nearest_zero(low: Number, high: Number) -> Number:
    """Return the offset of data that run from `low` to `high`."""
    return low if low > 0 else high if high < 0 else type(low)(0)


def check_spread(name: str, spread: float) -> None:
    """Refuse a response whose sums of squares a double cannot hold."""
    if spread != 0 and not LEAST_SPREAD <= spread <= MOST_SPREAD:
        extent, fault = ("little", "underflow") if spread < 1 else ("much", "overflow")
        raise DataError(
            f"{quoted(name)} varies so {extent} (by {spread:.1g}) that its squares would {fault}. "
            "Rescale it to other units; the tests do not depend on them."
        )


class Numbers:
    """A column of numbers. `floats` has NaN where a value is missing."""

    floats: Floats

    def shifted(self, kept: Mask) -> tuple[Floats, float]:
        """Return the kept values less their offset, and that offset."""
        values = self.floats[kept]
        offset = nearest_zero(float(values.min()), float(values.max()))
        return values - offset, offset


class _Binary(Numbers):
    def __init__(self, floats: Floats) -> None:
        self.floats = floats


class _Exact(Numbers):
    """Text, decimals and very large integers, held as one `Decimal` for each distinct value."""

    def __init__(self, table: Table, index: int, column: Coded) -> None:
        self.codes = column.codes
        first = len(self.codes) - 1 - Grouping(self.codes[::-1], len(column.values)).members
        self.first_rows: list[int] = first.tolist()
        self.numbers: list[Decimal | None] = []
        texts = {}
        for row, value in zip(self.first_rows, column.values, strict=True):
            number = None
            if isinstance(value, str):
                if (text := value.strip(PADDING)).lower() not in MISSING:
                    texts[row] = text
            elif not is_missing(value) and (number := _decimal(value)) is None:
                raise table.complaint(
                    index,
                    row,
                    f"is {quoted(value)}, a {type(value).__name__} and not a number. Correct it.",
                )
            self.numbers.append(number)
        self.text = ShortText(texts)

    def parse(self, notation: Notation) -> None:
        signs = str.maketrans(notation.replacements)
        for index, row in enumerate(self.first_rows):
            if row in self.text.by_row:
                self.numbers[index] = Decimal(self.text.by_row[row].translate(signs))
        self.floats = self._less(Decimal(0))

    def shifted(self, kept: Mask) -> tuple[Floats, float]:
        numbers = [self.numbers[index] or Decimal(0) for index in set(self.codes[kept].tolist())]
        offset = nearest_zero(min(numbers), max(numbers))
        return self._less(offset)[kept], float(offset)

    def _less(self, offset: Decimal) -> Floats:
        less = _CONTEXT.subtract
        floats = [math.nan if x is None else float(less(x, offset)) for x in self.numbers]
        return np.array(floats)[self.codes]


class _Long(Numbers):
    """Text in Polars. Its 38-digit decimals are used where the offset would cost digits."""

    def __init__(self, column: LongText) -> None:
        series = column.series.str.strip_chars(PADDING)
        self.series = series.set(series.str.to_lowercase().is_in(MISSING).fill_null(False), None)
        self.text = self

    def misfit(self, pattern: str) -> tuple[int, str] | None:
        rows = (~self.series.str.contains(f"^(?:{pattern})$")).arg_true()
        return (rows[0], self.series[rows[0]]) if len(rows) else None

    def parse(self, notation: Notation) -> None:
        self.series = self.series.str.replace_many(notation.replacements)
        self.floats = self.series.cast(float).to_numpy()

    def shifted(self, kept: Mask) -> tuple[Floats, float]:
        import polars as pl

        values, offset = super().shifted(kept)
        if np.abs(values).max() >= abs(offset):
            return values, offset
        text = self.series.filter(kept)
        if 1e-15 < abs(offset) < 1e30:
            scale = 35 - max(0, int(math.log10(abs(offset))))
            exact = text.cast(pl.Decimal(38, scale), strict=False)
            if not exact.has_nulls():
                units = exact.to_physical()
                least = units.sort()[0 if offset > 0 else -1 :][:1]
                return (units - least).cast(float).to_numpy() / 10.0**scale, offset
        numbers = list(map(Decimal, text.to_list()))
        start = nearest_zero(min(numbers), max(numbers))
        return np.array([float(_CONTEXT.subtract(x, start)) for x in numbers]), offset


def read_numbers(table: Table, indices: Sequence[int], notes: list[str]) -> list[Numbers]:
    """Return columns of numbers that share one notation. Text and infinite values are refused."""
    columns = [_numbers(table, index, table.column(index)) for index in indices]
    written = {p: c for p, c in zip(indices, columns, strict=True) if isinstance(c, _Exact | _Long)}
    if written:
        notation = find_notation(table, {p: column.text for p, column in written.items()}, notes)
        for unparsed in written.values():
            unparsed.parse(notation)
        if notation == PLAIN and table.settings.decimal is None is table.settings.thousands:
            for index, each in written.items():
                notes += thousands_warnings(table, index, each.text, each.floats)
    for index, column in zip(indices, columns, strict=True):
        if (infinite := np.isinf(column.floats)).any():
            raise table.complaint(
                index,
                int(infinite.argmax()),
                "is infinite, or too large for a double. Correct it, or mark it as missing.",
            )
    return columns


def _numbers(table: Table, index: int, column: Column) -> Numbers:
    if isinstance(column, LongText):
        return _Long(column)
    if isinstance(column, Labelled):
        column = column.values
    floats = _doubles(column.values if isinstance(column, Coded) else column)
    if floats is None:
        return _Exact(table, index, code(column))
    return _Binary(floats[column.codes] if isinstance(column, Coded) else floats)


def _doubles(values: Any) -> Floats | None:
    """Return the values as doubles, if that loses nothing."""
    kinds = {values.dtype.type} if isinstance(values, np.ndarray) else set(map(type, values))
    if not all(issubclass(kind, _BINARY) and kind is not np.timedelta64 for kind in kinds):
        return None
    try:
        floats = np.asarray(values, dtype=float)
    except OverflowError:
        return None
    whole = any(issubclass(kind, int | np.integer) for kind in kinds)
    return None if whole and (np.abs(floats) >= 2**53).any() else floats


def _decimal(value: Any) -> Decimal | None:
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        value = value.item()
    if isinstance(value, Decimal | int | float):
        return Decimal(value)
    if isinstance(value, Rational) and not isinstance(value, np.timedelta64):
        return _CONTEXT.divide(int(value.numerator), int(value.denominator))
    return (
        Decimal(float(value)) if isinstance(value, Real) and not hasattr(value, "dtype") else None
    )
