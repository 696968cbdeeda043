"""The marks of a missing value that the user names, blanked in any table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np

from numeric.inputs.frames.lazy import LazyTable
from numeric.inputs.tables.columns import PADDING, Coded, Column, Labelled, LongText, coded
from numeric.inputs.tables.labels import label, label_values
from numeric.inputs.tables.table import Table

Source = TypeVar("Source", bound=Table | LazyTable)


def without_marks(table: Source, marks: Sequence[Any]) -> Source:
    """Return the table with these values missing. A number also matches its other spellings."""
    if not marks:
        return table
    texts = [label(mark) for mark in marks]
    numbers = list(label_values(texts).values())
    if isinstance(table, Table):
        column = cache(lambda index: _blanked(table.column(index), texts, numbers))
        return replace(table, column=column)
    import narwhals as nw

    lazy: Any = table
    changed = []
    for index, (name, dtype) in enumerate(lazy.schema.items()):
        if dtype.is_numeric() and numbers:
            marked = nw.nth(index).cast(nw.Float64).is_in(numbers)
        elif dtype in (nw.String, nw.Object, nw.Categorical, nw.Enum):
            marked = nw.nth(index).cast(nw.String).str.strip_chars(PADDING).is_in(texts)
        else:
            continue
        changed.append(nw.when(~marked).then(nw.nth(index)).alias(name))
    with lazy.computing():
        return replace(lazy, frame=lazy.frame.with_columns(*changed)) if changed else table


def _blanked(column: Column, texts: list[str], numbers: list[float]) -> Column:
    def marked(value: Any) -> bool:
        text = label(value)
        return text in texts or (bool(numbers) and label_values([text]).get(text) in numbers)

    if isinstance(column, LongText):
        series = column.series.str.strip_chars(PADDING)
        found = series.is_in(texts)
        if numbers:
            spelled = series.str.replace(",", ".", literal=True)
            found |= spelled.cast(float, strict=False).is_in(numbers)
        return LongText(column.series.set(found.fill_null(False), None))
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        return np.where(np.isin(column, np.array(numbers, column.dtype)), np.nan, column)
    if isinstance(column, Labelled):
        lost = {v for v in set(column.values) if marked(v) or marked(column.labels.get(v, v))}
        return Labelled([None if v in lost else v for v in column.values], column.labels)
    distinct = coded(column)
    kept = np.array([-1 if marked(v) else code for code, v in enumerate(distinct.values)], int)
    return Coded.of(distinct.values, kept[distinct.codes], distinct.ordered)
