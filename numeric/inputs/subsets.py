"""A table split into groups of rows, each of which can then be read as data of its own."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from derive.errors import DataError
from derive.model.layout import Codes, Layout
from derive.model.terms import Model
from numeric.inputs.files import DataFile, read, table_of
from numeric.inputs.frames.lazy import LazyTable, few_groups
from numeric.inputs.reduction.levels import cross_factors
from numeric.inputs.reduction.observations import read_factors, usable_rows
from numeric.inputs.reduction.summaries import is_summary, statistic_column
from numeric.inputs.tables.columns import coded
from numeric.inputs.tables.notation import PLAIN, find_notation
from numeric.inputs.tables.numbers import _Exact, _Long, _numbers
from numeric.inputs.tables.settings import Settings
from numeric.inputs.tables.table import Table
from numeric.inputs.wide import refuse_wide


def split_data(
    model: Model, data: Any, by: tuple[str, ...], notes: list[str]
) -> dict[tuple[str, ...], DataFile]:
    """The data of each combination of the `by` columns' levels, for this model.

    A file is opened and converted once. A lazy frame stays in its engine, which filters it.
    """
    file = data if isinstance(data, DataFile) else read(data)
    keyed = replace(model, factors=(*by, *model.factors))
    table = table_of(keyed, file)
    refuse_wide(keyed, table)
    notes += table.notes
    places = table.find(by, notes)
    keys = replace(model, factors=by)
    parts: Iterator[Table | LazyTable]
    if isinstance(table, LazyTable):
        layout, parts = _lazy_parts(keys, table, places, notes)
    else:
        table = replace(table, column=cache(table.column), notes=())
        table = replace(table, settings=_one_notation(model, table, notes))
        layout, members = _groups(keys, table, places, notes, np.count_nonzero)
        parts = (table.subset(rows) for rows in members)
    return dict(zip(map(layout.cell, range(layout.size)), map(_as_file, parts), strict=True))


def _as_file(table: Table | LazyTable) -> DataFile:
    return DataFile(table.origin, lambda wanted: table)


def _groups(
    keys: Model, table: Table, places: Sequence[int], notes: list[str], count: Callable[..., Any]
) -> tuple[Layout, list[Codes]]:
    """The groups, and the rows of each in their order."""
    factors = read_factors(keys, table, places, notes)
    kept = usable_rows(table, factors, notes, rows=count)
    layout, groups = cross_factors(factors, kept, None, notes)
    rows = np.flatnonzero(kept)[np.argsort(groups.codes, kind="stable")]
    return layout, np.split(rows, layout.counts.cumsum()[:-1])


def _one_notation(model: Model, table: Table, notes: list[str]) -> Settings:
    """The marks in numbers are settled on the whole table, as one group may not show them.

    Where the whole has no one notation, a value is at fault, and its own group will report it.
    """
    if is_summary(model, table):
        found = [statistic_column(model, table, name) for name in ("mean", "sd")]
        places = [place for place in found if place is not None]
    else:
        places = table.find(model.response_columns, [])
    covariates = table.find(model.measured_columns, [])
    for chosen in ([*places, *covariates], places):  # A covariate may hold dates.
        with suppress(DataError):
            columns = {place: _numbers(table, place, table.column(place)) for place in chosen}
            texts = {
                at: each.text for at, each in columns.items() if isinstance(each, _Exact | _Long)
            }
            if texts and (notation := find_notation(table, texts, notes)) != PLAIN:
                return replace(table.settings, **notation._asdict())
            break
    return table.settings


def _lazy_parts(
    keys: Model, table: LazyTable, places: Sequence[int], notes: list[str]
) -> tuple[Layout, Iterator[LazyTable]]:
    """The rows are matched by the engine's own spelling of each key, which suits any type."""
    import narwhals as nw

    spelled = {f"text{place}": nw.nth(place).cast(nw.String) for place in places}
    with table.computing():
        frame = table.frame.select(*table.keys(places), **spelled)
        names = [*(f"key{place}" for place in places), *spelled]
        collected = few_groups(frame.group_by(names).agg(nw.len().alias("rows")))
    counts = collected["rows"].to_numpy()
    distinct = table.table(collected, places)
    layout, members = _groups(keys, distinct, places, notes, lambda at: counts[at].sum())
    texts = {name: coded(collected[name].to_list()) for name in spelled}

    def part(rows: Codes) -> LazyTable:
        tests = (
            column.is_in([texts[name].values[code] for code in texts[name].codes[rows]])
            for name, column in spelled.items()
        )
        with table.computing():
            return replace(table, frame=table.frame.filter(*tests), notes=())

    return layout, map(part, members)
