"""A layout from a data frame. Values are taken as they are, so that the arithmetic stays exact."""

from collections.abc import Mapping
from typing import Any

from derive.errors import DataError, suggestion
from derive.model.layout import parse_size
from derive.model.terms import Model

_COUNTS = ("n", "count", "freq")


def cells_of(model: Model, layout: Any) -> tuple[Any, tuple[str, ...]]:
    """Return a table as a mapping from each cell to its count, with notes on how it was read.

    A table has a row for each observation, or a row for each cell and a column `n` or `count`.
    Anything that is not a table is returned as it is.
    """
    columns = _columns(model, layout)
    if columns is None:
        return layout, ()
    names = [*model.factors, *model.measured_columns]
    if absent := [name for name in names if name not in columns]:
        raise DataError(f"The layout has no column {absent[0]!r}. {suggestion(absent[0], columns)}")
    # Beside the response, a column n is as likely to number the replicates as to count them.
    observed = [name for name in model.response_columns if name in columns]
    counted = [c for c in columns if c.casefold() in _COUNTS and c not in names and not observed]
    if len(counted) > 1:
        raise DataError(f"The counts could be {counted[0]!r} or {counted[1]!r}. Drop one column.")
    cells: dict[tuple[Any, ...], Any] = {}
    dropped = 0
    for row, cell in enumerate(zip(*(columns[name] for name in names), strict=True)):
        if None in cell or any(columns[name][row] is None for name in observed):
            dropped += 1
            continue
        count = parse_size(columns[counted[0]][row]) if counted else 1
        if count is None:
            raise DataError(
                f"The count in row {row + 1} is {columns[counted[0]][row]!r}. Give a whole number, "
                "or the name of a symbol."
            )
        cells[cell] = cells.get(cell, 0) + count
    note = f"The column {counted[0]} holds the counts." if counted else "A row is one observation."
    gaps = [f"{dropped:,} row(s) with a missing value were dropped."] if dropped else []
    return cells, (note, *gaps)


def _columns(model: Model, layout: Any) -> dict[str, list[Any]] | None:
    """Return the columns that may be needed, with None for a missing value; None for no table."""
    wanted = {*model.factors, *model.measured_columns, *model.response_columns}
    if isinstance(layout, Mapping):
        if not layout or not all(_is_column(values) for values in layout.values()):
            return None
        if len({len(values) for values in layout.values()}) > 1:
            raise DataError("The layout's columns differ in length. Give each a value in each row.")
        return {
            str(name): [_or_none(x) for x in (v.to_list() if hasattr(v, "to_list") else v)]
            for name, v in layout.items()
        }
    import narwhals

    frame = narwhals.from_native(layout, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        return None
    columns: dict[str, list[Any]] = {}
    for name in frame.columns:
        is_used = name in wanted or str(name).casefold() in _COUNTS
        pairs = zip(frame[name].to_list(), frame[name].is_null(), strict=True) if is_used else ()
        columns[str(name)] = [None if is_null else _or_none(value) for value, is_null in pairs]
    return columns


def _is_column(values: Any) -> bool:
    return isinstance(values, list | tuple | range) or len(getattr(values, "shape", ())) == 1


def _or_none(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and value != value else value
