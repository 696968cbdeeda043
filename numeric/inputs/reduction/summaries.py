"""Tables with one row for each cell: counts alone, or n, mean and sd as papers print them.

Several rows may fall in one cell of the model, as when it leaves out a factor of the table.
They are pooled, which gives what the observations themselves would have given.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from derive.errors import DataError
from derive.model.layout import MAX_COUNT, Grouping, Layout, size_symbol
from derive.model.terms import Model
from numeric.engine.cells import Cells, pool
from numeric.inputs.checks.summary_rows import pooled_row_warnings, summary_row_warnings
from numeric.inputs.reduction.covariates import RowSource, measure
from numeric.inputs.reduction.levels import cross_factors
from numeric.inputs.reduction.observations import read_factors, usable_rows
from numeric.inputs.reduction.weights import read_weights, with_weights
from numeric.inputs.tables.columns import Coded, coded
from numeric.inputs.tables.factors import NOT_AVAILABLE
from numeric.inputs.tables.labels import label
from numeric.inputs.tables.measurements import missing_values, read_measurements
from numeric.inputs.tables.numbers import check_spread, read_numbers
from numeric.inputs.tables.settings import option
from numeric.inputs.tables.table import Header, Table, folded, quoted

STATISTICS = {"n": ("n", "count", "freq"), "mean": ("mean",), "sd": ("sd", "std")}


def statistic_column(model: Model, header: Header, statistic: str) -> int | None:
    """Return the index of the column of n, mean or sd, or None. The model's columns are skipped."""
    names = [*model.factors, *model.measured_columns]
    taken = {index for name in names for index in header.matches(name)}
    for name in STATISTICS[statistic]:
        if indices := header.matches(name, taken):
            return header.only(name, indices)
    return None


def count_column(model: Model, header: Header) -> int | None:
    """Return the index of a layout's column of counts, or None. The response is never that."""
    if header.settings.summary:
        return _required(model, header, "n")
    index = statistic_column(model, header, "n") if header.settings.summary is None else None
    return None if any(index in header.matches(name) for name in model.response_columns) else index


def has_response(model: Model, header: Header) -> bool:
    """Return whether the model's response is among the columns."""
    factors = {index for index, name in enumerate(header.names) if name in model.factors}
    names = model.response_columns
    return bool(names) and all(header.matches(name, factors) for name in names)


def is_summary(model: Model, header: Header) -> bool:
    """Return whether the rows are cell summaries, as the user says or the columns' names show."""
    if header.settings.summary is not None:
        return header.settings.summary
    if has_response(model, header) and folded(str(model.response)) != "mean":
        return False
    absent = [name for name in STATISTICS if statistic_column(model, header, name) is None]
    if len(absent) == 1 and not has_response(model, header):
        if absent == ["n"] and folded(model.errors.weights or "") in STATISTICS["n"]:
            raise DataError(
                f"{header.origin} holds cell summaries (n, mean, sd), which count for n rows each "
                f"already. Leave out {model.errors.written['weights']}."
            )
        raise _incomplete(header, absent[0])
    return not absent


def summary_cells(model: Model, table: Table) -> Cells:
    """Return the cells of a table of n, mean and sd."""
    if needy := [*model.covariates, *([model.transform.name] if model.transform else [])]:
        raise DataError(
            f"{needy[0]} needs the observations themselves, but {table.origin} holds cell "
            "summaries (n, mean, sd). Give one row for each observation, or keep to factors and "
            "a plain response."
        )
    notes = list(table.notes)
    if table.settings.summary is None:
        notes.append(
            "The rows were read as cell summaries (n, mean, sd), so the results are as precise as "
            f"those figures. For one observation a row, give {option('summary', False)}."
        )
    factors = read_factors(model, table, table.find(model.factors, notes), notes)
    n_index, mean_index, sd_index = (_required(model, table, name) for name in STATISTICS)
    counts = _counts(table, n_index, notes)
    mean, deviation = read_numbers(table, [mean_index, sd_index], notes)
    absent = (counts == 0) | np.isnan(mean.floats)
    kept = usable_rows(table, factors, notes, [("the mean", absent)], lambda at: counts[at].sum())
    sd = np.where((counts == 1) & np.isnan(deviation.floats), 0, deviation.floats)
    if (wrong := kept & ~(sd >= 0)).any():
        raise table.complaint(
            sd_index,
            int(wrong.argmax()),
            "is missing or negative. Give the standard deviation; it may be blank only if n is 1.",
        )
    with np.errstate(all="ignore"):  # A spread that overflows is refused below.
        notes += pooled_row_warnings(table, factors, kept, counts.astype(float), mean.floats, sd)
    weights = read_weights(model, table, read_measurements(model, table, (), notes), kept)
    dropped, counts, sd = int(counts[~kept].sum()), counts[kept], sd[kept]
    means, offset = mean.shifted(kept)
    check_spread(table.names[mean_index], max(float(means.max()) - float(means.min()), sd.max()))
    layout, parts = cross_factors(factors, kept, int(counts.sum()), notes)
    layout = with_weights(with_counts(layout, counts, parts), parts, weights, counts)
    each = np.ones(len(counts)) if weights is None else weights
    means, within = pool(counts * each, means, each * (counts - 1) * sd**2, parts)
    logs = float(counts @ np.log(each))
    return Cells(layout, means, within, offset, dropped, tuple(notes), log_weights=logs)


def counted_layout(model: Model, table: Table, index: int) -> tuple[Layout, tuple[str, ...]] | None:
    """Return the layout of a table of counts; None if it is rather a table of observations.

    That is so where it has the response: `n` may then number replicates, or be nitrogen.
    """
    notes = list(table.notes)
    indices = table.find(model.factors, notes)
    factors = read_factors(model, table, indices, notes)
    responding = has_response(model, table)
    missing = np.zeros(table.size, dtype=bool)
    if responding:
        if not is_summary(model, table):
            return None
        response = table.find([*model.factors, *model.response_columns], [])[-1]
        missing = np.isnan(read_numbers(table, [response], notes)[0].floats)
    counts = _counts_or_symbols(table, index, notes)
    if not (occupied := counts != 0).any():
        raise DataError(f"Every count in {table.origin} is 0. Give at least one cell a count.")
    absent = str(model.response), missing | ~occupied
    numbers = read_measurements(model, table, (), notes)
    gaps = [absent, *missing_values(model, numbers)]
    kept = usable_rows(table, factors, notes, gaps, lambda at: np.count_nonzero(at & occupied))
    if counts.dtype != object:
        notes += summary_row_warnings(table, factors, kept, counts.astype(float))
    layout, parts = cross_factors(factors, kept, None, notes)
    if model.measured_columns and counts.dtype == object:
        raise DataError(
            "A table cannot hold both covariates or weights and counts that are symbols. Give the "
            "layout as a mapping, as {(level, value): 'n'}."
        )
    if model.covariates:
        measured = measure(model, RowSource(table, numbers, kept, counts[kept]))
        layout, parts = measured.cells(layout, parts)
    summed = parts.size < len(parts.codes)
    if table.settings.summary is None and (summed or len(table.names) > len(indices) + 1):
        notes.append(
            f"Column {quoted(table.names[index])} was read as counts"
            + (", and summed where a cell has several rows" if summed else "")
            + f". For one observation a row, give {option('summary', False)}."
        )
    layout, weights = (
        with_counts(layout, counts[kept], parts),
        read_weights(model, table, numbers, kept),
    )
    return with_weights(layout, parts, weights, counts[kept]), tuple(notes)


def with_counts(layout: Layout, counts: NDArray[Any], parts: Grouping) -> Layout:
    """Return the layout in which each cell's count is the sum of the `counts` of its `parts`."""
    if counts.dtype == object and all(count.is_Integer for count in counts):
        counts = counts.astype(np.int64)
    totals = np.zeros(parts.size, dtype=counts.dtype)
    np.add.at(totals, parts.codes, counts)
    return replace(layout, counts=totals)


def _required(model: Model, table: Header, statistic: str) -> int:
    index = statistic_column(model, table, statistic)
    if index is None:
        raise _incomplete(table, statistic)
    return index


def _incomplete(table: Header, statistic: str) -> DataError:
    hint = " A standard error times the root of n is the sd." if statistic == "sd" else ""
    return DataError(
        "The data need a column for the response, or the cell summaries n, mean and sd; but "
        f"{table.origin} has no {statistic}. Add it, or rename the column that holds it.{hint}"
    )


def _counts(table: Table, index: int, notes: list[str]) -> NDArray[np.int64]:
    counts = read_numbers(table, [index], notes)[0].floats
    if (wrong := ~((counts >= 0) & (counts <= MAX_COUNT) & (counts == np.rint(counts)))).any():
        raise table.complaint(
            index, int(wrong.argmax()), f"is no count. Give a whole number from 0 to {MAX_COUNT:,}."
        )
    return counts.astype(np.int64)


def _counts_or_symbols(table: Table, index: int, notes: list[str]) -> NDArray[Any]:
    column = coded(table.column(index))
    symbols = [_symbol(value) for value in column.values]
    numbers = [v if s is None else 0 for v, s in zip(column.values, symbols, strict=True)]
    for code, value in enumerate(numbers):
        if isinstance(value, str) and not re.fullmatch(r"[\d\s.,']+(?:[eE]\+?\d+)?", value):
            raise table.complaint(
                index,
                int((column.codes == code).argmax()),
                f"is {quoted(value)}. Give a whole number, or the name of a symbol.",
            )
    counts = _counts(replace(table, column=lambda _: Coded(numbers, column.codes)), index, notes)
    if all(symbol is None for symbol in symbols):
        return counts
    pairs = zip(column.codes.tolist(), counts.tolist(), strict=True)
    return np.array([sympy.Integer(n) + (symbols[code] or 0) for code, n in pairs], dtype=object)


def _symbol(value: Any) -> Any:
    if isinstance(value, sympy.Expr) and value.free_symbols and value.is_polynomial():
        return value
    if isinstance(value, str) and (name := label(value)).isidentifier():
        return None if name in NOT_AVAILABLE else size_symbol(name)
    return None
