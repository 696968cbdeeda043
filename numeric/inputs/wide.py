"""Wide tables, with trials, raters or times in columns, stacked to one row for each observation."""

import difflib
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from derive.display.printout import WarningNote
from derive.errors import DataError, OptionError, listing
from derive.model.formula import _AMBIGUOUS
from derive.model.terms import Model
from numeric.inputs.checks.coincidences import summing_column
from numeric.inputs.checks.summary_rows import names_a_summary
from numeric.inputs.frames.lazy import LazyTable, lazy_numbers
from numeric.inputs.reduction.summaries import STATISTICS, statistic_column
from numeric.inputs.tables.columns import Coded, Column, Labelled, LongText, coded
from numeric.inputs.tables.labels import label, label_values
from numeric.inputs.tables.measurements import holds_numbers, is_blank_value
from numeric.inputs.tables.numbers import read_numbers
from numeric.inputs.tables.settings import list_option, option
from numeric.inputs.tables.table import Header, Table, folded, quoted

_FIGURE = re.compile(r"(?:(?<!\w)-)?\d+(?:[.,]\d+)?")
_MOST_COLUMNS, _FIRST_ROWS = 400, 50


def stacked(
    model: Model, table: Table | LazyTable, stack: Sequence[tuple[str, Any]]
) -> Table | LazyTable:
    """Return the long table, which has each row once for each column of `stack`.

    The new columns take those of the model's names that the table lacks.
    """
    notes = list(table.notes)
    indices = table.find([name for name, _ in stack], notes)
    others = [index for index in range(len(table.names)) if index not in indices]
    response, factor = _new_names(model, table, indices)
    columns = listing(quoted(table.names[index]) for index in indices)
    note = f"Columns {columns} were stacked" + (f" as {response}" if response else "")
    levels: list[Any] = [name if level is None else level for name, level in stack]
    if factor is None and any(level is not None for _, level in stack):
        raise OptionError(
            f"{option('stack')} gives each column a level, but the table has every factor of the "
            "model already. Add a name for these levels to the model, or list the columns alone."
        )
    if factor in model.covariates.columns:
        levels = _figures(str(factor), levels)
        note += f", with {factor} {listing(map(label, levels))}"
    elif factor is not None:
        levels = list(map(label, levels))
        note += f", and make the {len(set(levels))} levels of {factor}"
        notes += _level_warnings(factor, levels, [table.names[index] for index in others])
    notes.append(note + ("." if factor else ". The model does not tell them apart."))
    if summing := _summing(table, indices):
        finding = f"Column {quoted(table.names[summing[0]])} is the {summing[1]} of the others"
        remedy = f"Leave it out of {option('stack')}."
        notes.append(WarningNote(f"{finding} that are stacked, but is analysed as data. {remedy}"))
    names = [*(table.names[index] for index in others), response or "", factor or ""]
    long = replace(table, names=names, notes=tuple(notes))
    if isinstance(table, LazyTable):
        assert isinstance(long, LazyTable)
        frame = _lazy_frame(table, others, indices, levels, keep_empty=response is not None)
        with table.computing():
            return replace(long, frame=frame, schema=frame.collect_schema())
    assert isinstance(long, Table)
    rows = table.subset(np.repeat(np.arange(table.size), len(indices)))
    level = coded(levels)
    made = [
        _interleaved([table.column(index) for index in indices]),
        Coded(level.values, np.tile(level.codes, table.size), ordered=True),
    ]

    def column(index: int) -> Column:
        return rows.column(others[index]) if index < len(others) else made[index - len(others)]

    long = replace(long, size=rows.size, lines=rows.lines, column=column)
    if response is None and long.size:  # A layout: an empty cell is no observation.
        values = coded(made[0])
        empty = np.array(list(map(is_blank_value, values.values)))
        return long.subset(np.flatnonzero(~empty[values.codes]))
    return long


def _summing(table: Table | LazyTable, indices: Sequence[int]) -> tuple[int, str] | None:
    """Return the column that is the others' total or mean in the first rows, if one is."""
    if isinstance(table, LazyTable) or table.size < 3 or len(indices) > _MOST_COLUMNS:
        return None
    head = table.subset(np.arange(min(table.size, _FIRST_ROWS)))
    with suppress(DataError), np.errstate(all="ignore"):
        values = np.column_stack([column.floats for column in read_numbers(head, indices, [])])
        if found := summing_column(values):
            return indices[found[0]], found[1]
    return None


def _new_names(
    model: Model, table: Header, indices: Sequence[int]
) -> tuple[str | None, str | None]:
    """Return the names of the stacked values, and of the column that tells where each came from."""
    right = list(dict.fromkeys([*model.factors, *model.measured_columns]))
    if used := [name for name in right if {*table.matches(name)} & {*indices}]:
        raise OptionError(
            f"{option('stack')} takes {listing(used)}, which the model uses too. Stack only the "
            "columns that hold the response."
        )
    response = [name for name in model.response_columns if not table.matches(name, indices)]
    if model.response_columns and not response:
        raise OptionError(
            f"{option('stack')} makes the response, but {table.origin} has a column "
            f"{quoted(model.response_columns[0])} already. Give the response another name in the "
            "model."
        )
    # A first reading takes C(x) for nesting, until it sees that the table has no column C.
    calls = {name for name in _AMBIGUOUS if re.search(rf"\b{re.escape(name)} *\(", model.formula)}
    absent = [name for name in right if not table.matches(name) and name not in calls]
    if len(absent) > 1:
        kept = [quoted(name) for at, name in enumerate(table.names) if name and at not in indices]
        raise DataError(
            f"There are no columns {listing(map(quoted, absent))} in {table.origin}, and the "
            "stacked columns can be the levels of only one. The others each need a column; "
            + (f"it has {listing(kept)}." if kept else "add one that numbers the rows.")
        )
    return next(iter(response), None), next(iter(absent), None)


def _figures(name: str, levels: Sequence[Any]) -> list[float]:
    """Return a covariate's value for each column: its level, or the number in its name."""
    texts = list(map(label, levels))
    if len(values := label_values(texts)) == len(set(texts)):
        return [values[text] for text in texts]
    found = [_FIGURE.findall(text) for text in texts]
    varying = [each for each in zip(*found, strict=False) if len(set(each)) > 1]
    if len(varying) != 1 or len({_FIGURE.sub("#", folded(text)) for text in texts}) > 1:
        raise OptionError(
            f"{name} is a covariate, so each stacked column needs a number. Give them as "
            f'--stack "{texts[0]}=0,{texts[1]}=7" (a dict as stack= in numeric.read).'
        )
    return [float(text.replace(",", ".")) for text in varying[0]]


def _level_warnings(factor: str, levels: list[str], others: Sequence[str]) -> list[WarningNote]:
    """Return warnings that the stacked columns may not be the levels of this factor."""
    if near := difflib.get_close_matches(folded(factor), list(map(folded, others)), 1, 0.75):
        return [
            WarningNote(
                f"There is no column {factor!r}, so the stacked columns were taken for its levels. "
                f"If {near[0]!r} was meant, correct the model."
            )
        ]
    stems = [_FIGURE.sub("", level).strip(" _.-") for level in levels]
    if len(set(levels)) == len(levels) and 1 < len(set(stems)) <= len(stems) / 2:
        example = ",".join(f"{a}={b}" for a, b in zip(levels[:2], stems, strict=False))
        return [
            WarningNote(
                f"Each stacked column is its own level of {factor}. If they are repeats of "
                f'{listing(dict.fromkeys(stems))}, give their levels, as --stack "{example},..." '
                "(a dict as stack= in numeric.read)."
            )
        ]
    return []


def _interleaved(columns: Sequence[Column]) -> Column:
    """Return one column with the first row of each, then the second of each, and so on."""
    parts: list[Any] = [c.values if isinstance(c, Labelled) else c for c in columns]
    if all(isinstance(part, np.ndarray) for part in parts) and len({p.dtype for p in parts}) == 1:
        return np.column_stack(parts).ravel()
    if all(isinstance(part, LongText) for part in parts):
        import polars as pl

        joined = pl.concat([part.series for part in parts])
        return LongText(joined.gather(np.arange(len(joined)).reshape(len(parts), -1).T.ravel()))
    return [value for row in zip(*map(_listed, parts), strict=True) for value in row]


def _listed(column: Any) -> list[Any]:
    if isinstance(column, Coded):
        return [column.values[code] for code in column.codes.tolist()]
    if isinstance(column, LongText):
        return list(column.series.to_list())
    return column if isinstance(column, list) else column.tolist()


def _lazy_frame(
    table: LazyTable, others: list[int], indices: list[int], levels: list[Any], keep_empty: bool
) -> Any:
    import narwhals as nw

    with table.computing():
        parts = [
            table.frame.select(*table.keys(others), lazy_numbers(table, index), level=nw.lit(level))
            for index, level in zip(indices, levels, strict=True)
        ]
        frame = nw.concat(parts, how="vertical")
        if isinstance(levels[0], str):
            with suppress(NotImplementedError):  # An engine without enums sorts the levels.
                order = nw.Enum(list(dict.fromkeys(levels)))
                frame = frame.with_columns(nw.col("level").cast(order))
        return frame if keep_empty else frame.filter(~nw.col("y").fill_nan(None).is_null())


def refuse_wide(model: Model, table: Table | LazyTable) -> None:
    """Offer `stack` where the response is absent, and the table looks like a wide one."""
    absent = [name for name in model.response_columns if not table.matches(name)]
    if len(absent) != 1 or table.settings.summary or table.settings.stack:
        return
    statistics = [statistic_column(model, table, name) for name in STATISTICS]
    if None not in statistics and table.settings.summary is None:
        return
    right = [*model.factors, *model.measured_columns]
    used = {index for name in (*right, *model.response_columns) for index in table.matches(name)}
    free = [(i, n) for i, n in enumerate(table.names) if n and i not in (*used, *statistics)]
    free = [(at, name) for at, name in free if not names_a_summary(name)] or free
    response = folded(absent[0])
    series: dict[str, list[tuple[int, str]]] = {}
    for at, name in free[:_MOST_COLUMNS]:
        series.setdefault(_stem(folded(name), response), []).append((at, name))
    groups = {stem: group for stem, group in series.items() if len(group) > 1}
    lone = [name for group in series.values() if len(group) == 1 for _, name in group]
    near = difflib.get_close_matches(response, list(map(folded, lone)), 1, 0.75)
    if not groups and not near and sum(not table.matches(name) for name in right) == 1:
        groups = {"": free[:_MOST_COLUMNS]}  # The absent factor's levels may have any names.
    numeric = {
        stem: names
        for stem, group in groups.items()
        if len(names := list(dict.fromkeys(n for at, n in group if _is_numeric(table, at)))) > 1
    }
    if not numeric or (near and response not in numeric):
        return
    alike = difflib.get_close_matches(response, numeric, 1)
    names = numeric[alike[0]] if alike else [name for each in numeric.values() for name in each]
    if summing := _summing(table, [list(table.names).index(name) for name in names]):
        names.remove(table.names[summing[0]])
    raise DataError(
        f"There is no column {absent[0]!r} in {table.origin}. If its values are spread over "
        f"{len(names)} columns, give {list_option('stack', names)}."
    )


def _stem(name: str, response: str) -> str:
    """Return the stem of a name in a series: width for width1 or width_a, rater for Rater B."""
    if re.search(rf"(?<![^\W_]){re.escape(response)}(?![^\W\d_])", name):
        return response
    return re.sub(r"[\d\W_]+|(?<=[\W_])[a-z]$", "", name)


def _is_numeric(table: Table | LazyTable, index: int) -> bool:
    if isinstance(table, LazyTable):
        return bool(table.schema.dtypes()[index].is_numeric())
    with suppress(DataError):
        return holds_numbers(table, index)
    return False
