"""The few forms that a column takes, whatever file or frame it came from.

Work on labels and on text is done once for each distinct value, so a column is coded first.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, count
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from derive.model.layout import Codes, Grouping, renumber

if TYPE_CHECKING:
    import polars as pl

Mask: TypeAlias = NDArray[np.bool_]

# White space, and the invisible marks that pasted text carries.
PADDING = " \t\n\r\v\f\xa0\u2002\u2003\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"


@dataclass(frozen=True, eq=False)
class Coded:
    """Row ``i`` holds ``values[codes[i]]``. `ordered` says that the order was declared."""

    values: Sequence[Any]
    codes: Codes
    ordered: bool = False

    @classmethod
    def of(cls, values: Sequence[Any], codes: NDArray[Any], ordered: bool = False) -> "Coded":
        """Return the column for codes in which -1 is missing, dropping any unused values."""
        codes = np.where(codes < 0, len(values), codes.astype(np.int64, copy=False))
        used = np.bincount(codes, minlength=len(values) + 1) > 0
        if used[:-1].all():
            return cls([*values, None] if used[-1] else values, codes, ordered)
        return cls(
            list(compress([*values, None], used.tolist())), (np.cumsum(used) - 1)[codes], ordered
        )


@dataclass(frozen=True, eq=False)
class LongText:
    """Text that is left in Polars, because a pass over it in Python would be slow."""

    series: "pl.Series"


@dataclass(frozen=True, eq=False)
class Labelled:
    """Numbers, text or dates, some of which stand for labels, as in SPSS and Stata files."""

    values: list[Any]
    labels: dict[Any, str]


@dataclass(frozen=True, order=True)
class FineTime:
    """A date, time or duration with the `nanoseconds` beyond the microseconds that Python keeps."""

    time: Any
    nanoseconds: int

    def __str__(self) -> str:
        return re.sub(
            r"(:\d\d:\d\d)(\.\d{6})?",
            lambda found: f"{found[1]}{found[2] or '.000000'}{self.nanoseconds:03}",
            str(self.time),
            count=1,
        )


Column: TypeAlias = list[Any] | NDArray[Any] | Coded | LongText | Labelled


def is_missing(value: Any) -> bool:
    """Return whether a value is None, or any library's NaN, NA or NaT."""
    if value is None or type(value).__name__ in ("NAType", "MaskedConstant"):
        return True
    return bool(value.is_nan() if hasattr(value, "is_nan") else value != value)


def coded(column: Column) -> Coded:
    """Return the distinct values of a column, and which of them each row has."""
    if isinstance(column, Coded):
        return column
    if isinstance(column, list):
        first_rows: dict[Any, int] = {}
        rows = np.fromiter(map(first_rows.setdefault, column, count()), np.int64, len(column))
        return Coded(list(first_rows), renumber(rows, len(column))[0])
    if isinstance(column, LongText):
        import polars as pl

        distinct = column.series.drop_nulls().unique()
        codes = column.series.cast(pl.Enum(distinct)).to_physical().cast(pl.Int64).fill_null(-1)
        return Coded.of(distinct.to_list(), codes.to_numpy())
    if isinstance(column, Labelled):
        found = in_order(coded(column.values))
        names = [column.labels.get(value, value) for value in found.values]
        return Coded(names, found.codes, True) if len(set(names)) == len(names) else found
    return _coded_strings(column) if column.dtype.kind == "U" else _coded_numbers(column)


def in_order(column: Coded) -> Coded:
    """Return the column with its values sorted, and with None for any that are missing."""
    values = column.values
    order = sorted((c for c, v in enumerate(values) if not is_missing(v)), key=values.__getitem__)
    ranks = np.full(len(values), -1)
    ranks[order] = np.arange(len(order))
    return Coded.of([values[code] for code in order], ranks[column.codes], True)


def taken(column: Column, rows: Codes) -> Column:
    """Return these rows of a column."""
    if isinstance(column, Coded):
        return Coded.of(column.values, column.codes[rows], column.ordered)
    if isinstance(column, LongText):
        return LongText(column.series.gather(rows))
    if isinstance(column, Labelled):
        return Labelled([column.values[row] for row in rows.tolist()], column.labels)
    return [column[row] for row in rows.tolist()] if isinstance(column, list) else column[rows]


def _coded_strings(array: NDArray[np.str_]) -> Coded:
    """Code fixed-width text by a hash of its characters, and check the result."""
    characters = np.ascontiguousarray(array).view(np.uint32).reshape(len(array), -1)
    hashes = np.zeros(len(array), dtype=np.uint64)
    for character in characters.T:
        hashes *= np.uint64(1_000_003)
        hashes += character
    distinct, codes = np.unique(hashes, return_inverse=True)
    values = array[Grouping(codes, len(distinct)).members]
    exact = np.array_equal(values[codes], array)
    return Coded(values.tolist(), codes) if exact else coded(array.tolist())


def _coded_numbers(array: NDArray[Any]) -> Coded:
    """Code whole numbers by counting, in linear time, and other numbers by sorting."""
    low, high = array.min().item(), array.max().item()
    small = max(-low, high) < 2**53 and array.dtype.kind != "b"
    if small and (array.dtype.kind != "f" or np.array_equal(array, np.rint(array))):
        whole = array.astype(np.int64, copy=False)
        codes, size = renumber(whole - int(low), int(high) - int(low) + 1)
        values = np.empty(size, dtype=np.int64)
        values[codes] = whole
        return Coded(values.tolist(), codes)
    values, codes = np.unique(array, return_inverse=True)
    narrow = array.dtype.kind == "f" and array.dtype != np.float64
    return Coded(list(values) if narrow else values.tolist(), codes)
