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
from numeric.inputs.files import DataFile, read, table_of, wanted_names
from numeric.inputs.frames.lazy import LazyTable, few_groups
from numeric.inputs.reduction.levels import cross_factors
from numeric.inputs.reduction.observations import read_factors, usable_rows
from numeric.inputs.reduction.summaries import is_summary, statistic_column
from numeric.inputs.tables.columns import coded, taken
from numeric.inputs.tables.notation import PLAIN, find_notation
from numeric.inputs.tables.numbers import _Exact, _Long, _numbers
from numeric.inputs.tables.settings import Settings
from numeric.inputs.tables.table import Table
from numeric.inputs.wide import refuse_wide


def split_data(
    model: Model, data: Any, by: tuple[str, ...], notes: list[str]
) -> dict[tuple[str, ...], DataFile]:
    """Return the data of each combination of the `by` columns' levels, for this model.

    A file is opened and converted once. A lazy frame stays in its engine, which filters it.
    """
    file = data if isinstance(data, DataFile) else read(data)
    keyed = replace(model, factors=(*by, *model.factors))
    table = table_of(keyed, file)
    refuse_wide(keyed, table)
    notes += table.notes
    indices = table.find(by, notes)
    keys = replace(model, factors=by)
    parts: Iterator[Table | LazyTable]
    if isinstance(table, LazyTable):
        layout, parts = _lazy_parts(keys, table, indices, notes)
    else:
        table = replace(table, column=cache(table.column), notes=())
        table = replace(table, settings=_one_notation(model, table, notes))
        layout, members = _groups(keys, table, indices, notes, np.count_nonzero)
        parts = (table.subset(rows) for rows in members)
    return dict(zip(map(layout.cell, range(layout.size)), map(_as_file, parts), strict=True))


def _as_file(table: Table | LazyTable) -> DataFile:
    return DataFile(table.origin, lambda wanted: table)


def _groups(
    keys: Model, table: Table, indices: Sequence[int], notes: list[str], count: Callable[..., Any]
) -> tuple[Layout, list[Codes]]:
    """Return the groups, and the rows of each in their order."""
    factors = read_factors(keys, table, indices, notes)
    kept = usable_rows(table, factors, notes, rows=count)
    layout, groups = cross_factors(factors, kept, None, notes)
    rows = np.flatnonzero(kept)[np.argsort(groups.codes, kind="stable")]
    return layout, np.split(rows, layout.counts.cumsum()[:-1])


def _one_notation(model: Model, table: Table, notes: list[str]) -> Settings:
    """Return settings with the whole table's decimal marks, which one group may not show.

    Where the whole has no one notation, a value is at fault, and its own group will report it.
    """
    if is_summary(model, table):
        found = [statistic_column(model, table, name) for name in ("mean", "sd")]
        indices = [index for index in found if index is not None]
    else:
        indices = table.find(model.response_columns, [])
    covariates = table.find(model.measured_columns, [])
    for chosen in ([*indices, *covariates], indices):  # A covariate may hold dates.
        with suppress(DataError):
            columns = {index: _numbers(table, index, table.column(index)) for index in chosen}
            texts = {
                at: each.text for at, each in columns.items() if isinstance(each, _Exact | _Long)
            }
            if texts and (notation := find_notation(table, texts, notes)) != PLAIN:
                return replace(table.settings, **notation._asdict())
            break
    return table.settings


def _lazy_parts(
    keys: Model, table: LazyTable, indices: Sequence[int], notes: list[str]
) -> tuple[Layout, Iterator[LazyTable]]:
    """Return the groups and a filtered frame for each, matching keys by the engine's text."""
    import narwhals as nw

    spelled = {f"text{index}": nw.nth(index).cast(nw.String) for index in indices}
    with table.computing():
        frame = table.frame.select(*table.keys(indices), **spelled)
        names = [*(f"key{index}" for index in indices), *spelled]
        collected = few_groups(frame.group_by(names).agg(nw.len().alias("rows")))
    counts = collected["rows"].to_numpy()
    distinct = table.table(collected, indices)
    layout, members = _groups(keys, distinct, indices, notes, lambda at: counts[at].sum())
    texts = {name: coded(collected[name].to_list()) for name in spelled}

    def part(rows: Codes) -> LazyTable:
        tests = (
            column.is_in([texts[name].values[code] for code in texts[name].codes[rows]])
            for name, column in spelled.items()
        )
        with table.computing():
            return replace(table, frame=table.frame.filter(*tests), notes=())

    return layout, map(part, members)


def held_table(model: Model, file: DataFile) -> Table:
    """Return a copy of the factors, covariates and weights, from which `some_rows` can be read
    later. It can be pickled, and does not follow later edits of the data. Other columns are blank.
    """
    table = table_of(model, file)
    table = table.in_memory(wanted_names(model)) if isinstance(table, LazyTable) else table
    indices = table.find(list(dict.fromkeys([*model.factors, *model.measured_columns])), [])
    rows, blank = np.arange(table.size), np.full(table.size, np.nan)
    columns = [
        taken(table.column(at), rows) if at in indices else blank for at in range(len(table.names))
    ]
    table = replace(table, column=columns.__getitem__, notes=())
    unanswered = replace(model, response=None, transform=None)
    return replace(table, settings=_one_notation(unanswered, table, []))


def some_rows(table: Table, rows: Codes) -> DataFile:
    """Return these rows of a table as data of their own."""
    return _as_file(table.subset(rows))
