"""Tables as data frames: numbers as numbers, with every digit, and labels as text."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from numbers import Integral, Real
from typing import Any, TypeAlias

from derive.display.printout import TIE, Cell, Math, Number, Table

Columns: TypeAlias = dict[str, Sequence[Any]]
"""Plain values by column. One that does not exist is None."""

_RATIONAL = re.compile(r"-?\d{1,300}(/\d+|\.\d+)?")
_TRUTHS = {"true": True, "false": False, "": None}


def table_name(table: Table) -> str:
    """Return the start of a table's title in lower case, or else its first heading.

    >>> table_name(Table("Variance components, with 95% intervals", ("Component",), ()))
    'variance components'
    """
    title = table.title or next(filter(None, table.columns), "table")
    return re.split(r"[,;] | by | with ", title)[0].lower()


def table_columns(table: Table) -> Columns:
    """Return the values behind a table's cells. A repeated heading is numbered."""
    columns: Columns = {}
    for index, heading in enumerate(table.columns):
        columns[unused_name(heading or "name", columns)] = _values([r[index] for r in table.rows])
    return columns


def record_columns(records: Iterable[object], fields: Iterable[str]) -> Columns:
    """Return a column for each of these attributes. ``a.b`` is named ``a_b``."""

    def read(value: object, field: str) -> Any:
        for name in field.split("."):
            value = None if value is None else getattr(value, name)
        return value

    records = list(records)
    return {field.replace(".", "_"): [read(each, field) for each in records] for field in fields}


def unused_name(name: str, taken: Mapping[str, object]) -> str:
    """Return the name, with a number after it if it is taken."""
    numbered = (f"{name} {number}" for number in range(2, len(taken) + 2))
    return next(each for each in numbered if each not in taken) if name in taken else name


def _values(cells: Sequence[Cell]) -> list[Any]:
    """Return a printed column's values for a data frame.

    Among figures, a word such as "not estimable" is a missing value. Formulas are numbers only if
    the whole column is.
    """
    texts = [(cell if isinstance(cell, str) else cell.text).replace(TIE, " ") for cell in cells]
    if any(isinstance(cell, Number) and cell.value is not None for cell in cells):
        return [cell.value if isinstance(cell, Number) else None for cell in cells]
    filled = [(cell, text) for cell, text in zip(cells, texts, strict=True) if text]
    if all(isinstance(cell, Math) and _RATIONAL.fullmatch(text) for cell, text in filled):
        fractions = (Fraction(text) if text else None for text in texts)
        return [x if x is None else int(x) if x.denominator == 1 else float(x) for x in fractions]
    if _TRUTHS.keys() >= set(texts):
        return [_TRUTHS[text] for text in texts]
    return [text or None for text in texts]


def data_frame(columns: Columns) -> Any:
    """Return a pandas frame, or a Polars one if pandas is not installed."""
    columns = {name: _one_type(values) for name, values in columns.items()}
    try:
        import pandas  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        import polars

        return polars.DataFrame(columns).fill_nan(None)
    return pandas.DataFrame(columns)


def _one_type(values: Sequence[Any]) -> Sequence[Any]:
    """Make floats of a column of numbers, unless all are present and are 64-bit integers."""
    if not isinstance(values, list):
        return values
    kinds = set(map(type, values))
    if not all(issubclass(kind, Real | None) and kind is not bool for kind in kinds):
        return values
    if all(issubclass(kind, Integral) for kind in kinds) and all(abs(x) < 2**63 for x in values):
        return list(map(int, values))
    return [math.nan if value is None else float(value) for value in values]
