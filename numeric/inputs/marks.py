"""Marks of a missing value that the user names, and the warnings that suggest them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from derive.display.printout import WarningNote
from derive.errors import listing
from numeric.arrays import Floats
from numeric.inputs.columns import PADDING, Coded, Column, Labelled, LongText, Mask, coded
from numeric.inputs.labels import label, label_values
from numeric.inputs.notation import MISSING
from numeric.inputs.settings import list_option, option
from numeric.inputs.table import Table, quoted

if TYPE_CHECKING:
    from numeric.inputs.lazy import LazyTable

Source = TypeVar("Source", bound="Table | LazyTable")

_MARK = re.compile(
    r"\?+|-+|[\u2013\u2014]|#[\w/\u00a1\u00bf]{3,12}[!?]|NaT|<null>|\(?(?:[Mm]issing|MISSING|blank)\)?"
    r"|[Nn]\. ?[AaDdVv]\.?|[Nn]/[Dd]|k\. ?A\."
)
COMMON_MARKS = frozenset({*MISSING, *map(str.upper, MISSING), "NaN", "?", "-"})
_LABELS = frozenset({"Na", "Nan", "null", "Null"})  # Sodium, a name, and a genotype.
_CODES = frozenset(sign * (10.0**digits - 1) for digits in range(2, 8) for sign in (1, -1))


def without_marks(table: Source, marks: Sequence[Any]) -> Source:
    """The table with these values missing. A number also matches its other spellings."""
    if not marks:
        return table
    texts = [label(mark) for mark in marks]
    numbers = list(label_values(texts).values())
    if isinstance(table, Table):
        column = cache(lambda place: _blanked(table.column(place), texts, numbers))
        return replace(table, column=column)
    import narwhals as nw

    lazy: Any = table
    changed = []
    for place, (name, dtype) in enumerate(lazy.schema.items()):
        if dtype.is_numeric() and numbers:
            marked = nw.nth(place).cast(nw.Float64).is_in(numbers)
        elif dtype in (nw.String, nw.Object, nw.Categorical, nw.Enum):
            marked = nw.nth(place).cast(nw.String).str.strip_chars(PADDING).is_in(texts)
        else:
            continue
        changed.append(nw.when(~marked).then(nw.nth(place)).alias(name))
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


def mark_warnings(name: str, levels: Sequence[str], values: dict[str, float]) -> list[WarningNote]:
    """A warning of the labels that mean missing in other programs. `values` has the numbers'."""
    marks = [
        text
        for text in levels
        if (text.lower() in MISSING and text not in _LABELS) or _MARK.fullmatch(text)
    ]
    if "+" in levels or "**" in levels:  # The signs of a factorial design, or a rating.
        marks = [text for text in marks if text.strip("-\u2013\u2014*")]
    if codes := [text for text, value in values.items() if value in _CODES or value == -9]:
        others = [value for text, value in values.items() if text not in codes]
        reach = 3 * max(map(abs, others), default=np.inf)
        unsigned = len(others) > 1 and min(others) >= 0
        marks += [t for t in codes if abs(values[t]) > reach or (unsigned and values[t] < 0)]
    if not marks:
        return []
    return [
        WarningNote(
            f"In {name}, the label {listing(map(quoted, marks))} is taken as a level. If it means "
            f"missing, give {list_option('missing', marks)}; if not, {option('keep_na', True)}."
        )
    ]


def code_warnings(
    name: str, ends: Sequence[float], floats: Floats, kept: Mask
) -> list[WarningNote]:
    """A warning where one of the `ends` of a measurement is a code such as -999, far from all."""
    doubts = []
    for code in sorted(_CODES.intersection(round(float(end), 6) for end in ends)):
        numbers = floats[kept]
        rest = numbers[numbers != code]
        if len(rest) < 3 or 2 * len(rest) < len(numbers):
            continue
        gap, span = np.abs(rest - code).min(), np.ptp(rest)
        if (code < 0 <= rest.min()) or gap > 3 * max(span, np.abs(rest).max() / 3):
            finding = f"{quoted(name)} has the value {code:.0f}, far from the others"
            remedy = f"If it means missing, give {list_option('missing', [label(code)])}."
            doubts.append(WarningNote(f"{finding}, and it is taken as a number. {remedy}"))
    return doubts
