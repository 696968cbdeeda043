"""The columns that must hold numbers: the response's and the covariates'. Dates become numbers."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from numbers import Number
from typing import Any

import numpy as np

from derive.errors import DataError
from derive.model.terms import Model
from numeric.inputs.tables.columns import (
    PADDING,
    Coded,
    Column,
    FineTime,
    Labelled,
    LongText,
    Mask,
    coded,
    is_missing,
)
from numeric.inputs.tables.dates import looks_like_date, parse_date
from numeric.inputs.tables.notation import MISSING, is_numeral
from numeric.inputs.tables.numbers import Numbers, read_numbers
from numeric.inputs.tables.table import Table, quoted

DAYS, SECONDS, DURATION = "days since 1970-01-01", "seconds since 1970-01-01 (UTC)", "seconds"

_SAMPLE = 200
_TIMES = (datetime.date, datetime.time, datetime.timedelta)


def read_measurements(
    model: Model, table: Table, response: Sequence[str], notes: list[str]
) -> dict[str, Numbers]:
    """Return the covariates', the weights' and the `response` columns as numbers, by name."""
    names = list(dict.fromkeys([*model.factors, *model.measured_columns, *response]))
    indices = dict(zip(names, table.find(names, []), strict=True))
    wanted = {name: indices[name] for name in (*model.measured_columns, *response)}
    ready = {
        indices[name]: _covariate_column(table, name, indices[name], notes)
        for name in model.covariates.columns
    }
    timed = replace(table, column=lambda at: ready[at] if at in ready else table.column(at))
    return dict(zip(wanted, read_numbers(timed, list(wanted.values()), notes), strict=True))


def missing_values(model: Model, numbers: Mapping[str, Numbers]) -> list[tuple[str, Mask]]:
    """Return each column's name and missing rows. A missing weight is refused, not dropped."""
    names = (name for name in numbers if name != model.errors.weights)
    return [(name, np.isnan(numbers[name].floats)) for name in names]


def holds_numbers(table: Table, index: int) -> bool:
    """Return whether a column is numeric: by its type or, in a file of text, by most values."""
    column = table.column(index)
    if isinstance(column, Labelled) and column.labels:
        return False
    sample = _sample(column)
    return 2 * sum(_is_number(value, table.as_typed) for value in sample) > len(sample)


def unit_note(name: str, unit: str) -> str:
    """Return the note that says in which unit a covariate of times is counted."""
    return f"The covariate {name} is counted in {unit}."


def is_blank_value(value: Any) -> bool:
    """Return whether a value is missing, or is text that means missing in a column of numbers."""
    return value.strip(PADDING).lower() in MISSING if isinstance(value, str) else is_missing(value)


def _is_number(value: Any, text_too: bool) -> bool:
    if isinstance(value, str):
        text = value.strip(PADDING)
        return text_too and is_numeral(text) and not looks_like_date(text)
    return isinstance(value, Number) and not isinstance(value, bool)


def _sample(column: Column) -> list[Any]:
    """Return the first values that are not missing."""
    values: Any = column
    if isinstance(column, LongText):
        values = column.series
    elif isinstance(column, Coded | Labelled):
        values = column.values
    return list(islice((value for value in values if not is_blank_value(value)), _SAMPLE))


def _covariate_column(table: Table, name: str, index: int, notes: list[str]) -> Column:
    column = table.column(index)
    column = column.values if isinstance(column, Labelled) else column
    sample = _sample(column)
    if sample and _as_time(sample[0]) is not None:
        return _elapsed(table, name, index, coded(column), notes)
    if sample and looks_like_date(str(sample[0]).strip(PADDING)):
        raise DataError(
            f"The covariate {name} holds dates such as {quoted(sample[0])}, which cannot be read "
            "without a guess. Write them as 2024-03-31, or give them a date type."
        )
    if sample and all(isinstance(v, str) and not _is_number(v, True) for v in sample):
        raise DataError(
            f"The covariate {name} must hold numbers, or dates such as 2024-03-31, but it has "
            f"{quoted(sample[0])}. If it is a factor, write its name alone and leave it out of "
            "the covariates."
        )
    return column


def _as_time(value: Any) -> Any:
    """Return the date, time or duration that a value is or plainly spells; otherwise None."""
    if isinstance(value, FineTime):
        return value.time
    if isinstance(value, str):
        return parse_date(value.strip(PADDING))
    return value if isinstance(value, _TIMES) else None


def _elapsed(table: Table, name: str, index: int, column: Coded, notes: list[str]) -> Column:
    """Return a column of times as numbers: days if all are whole dates, and otherwise seconds."""
    seconds, dated = np.full(len(column.values), np.nan), False
    for code, value in enumerate(column.values):
        if is_blank_value(value):
            continue
        if (time := _as_time(value)) is None:
            row = int((column.codes == code).argmax())
            raise table.complaint(index, row, f"is {quoted(value)}, not a date. Correct it.")
        dated |= isinstance(time, datetime.date)
        seconds[code] = _seconds(time)
    unit = DURATION if not dated else SECONDS if np.nansum(seconds % 86_400) else DAYS
    notes.append(unit_note(name, unit))
    return (seconds / 86_400 if unit == DAYS else seconds)[column.codes]


def _seconds(time: Any) -> float:
    if isinstance(time, datetime.timedelta):
        return time.total_seconds()
    if isinstance(time, datetime.time):
        time = datetime.datetime.combine(datetime.date(1970, 1, 1), time)
    elif not isinstance(time, datetime.datetime):
        time = datetime.datetime.combine(time, datetime.time())
    return float((time if time.tzinfo else time.replace(tzinfo=datetime.UTC)).timestamp())
