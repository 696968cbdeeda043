"""A table with one row for each observation, reduced to its cells."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from derive.display.printout import WarningNote
from derive.errors import DataError, listing
from derive.model.error_checks import check_errors, natural_key
from derive.model.layout import Codes, Layout
from derive.model.terms import Model
from derive.model.transforms import evaluate
from numeric.engine.cells import Cells, Rows, summarize
from numeric.inputs.checks.dates import date_warnings
from numeric.inputs.checks.missing_marks import code_warnings
from numeric.inputs.checks.summary_rows import summary_row_warnings
from numeric.inputs.reduction.covariates import RowSource, is_worth_compressing, measure
from numeric.inputs.reduction.levels import complete_rows, cross_factors
from numeric.inputs.reduction.weights import read_weights, with_weights
from numeric.inputs.tables.columns import Mask
from numeric.inputs.tables.factors import Factor, read_factor
from numeric.inputs.tables.labels import label_values
from numeric.inputs.tables.measurements import missing_values, read_measurements
from numeric.inputs.tables.numbers import check_spread, nearest_zero
from numeric.inputs.tables.table import Table, counted


def read_factors(
    model: Model, table: Table, indices: Sequence[int], notes: list[str]
) -> list[Factor]:
    """Return the model's factors, read from the columns at the first of these indices."""
    if not table.size:
        raise DataError(f"There are no rows in {table.origin}. Give at least one observation.")
    factors = [
        read_factor(table, *pair, notes) for pair in zip(model.factors, indices, strict=False)
    ]
    declared = {*model.declared, *model.errors.factors}
    factors = [replace(f, may_be_covariate=False) if f.name in declared else f for f in factors]
    return [
        _as_occasions(model, f, notes) if f.name == model.errors.occasion else f for f in factors
    ]


def _as_occasions(model: Model, factor: Factor, notes: list[str]) -> Factor:
    """Put text in the order of its numbers, so that week2 comes before week10."""
    labels = list(filter(None, dict.fromkeys(factor.labels)))
    if factor.ordered or len(label_values(labels)) == len(labels):
        return factor
    order = sorted(range(len(factor.labels)), key=lambda at: natural_key(factor.labels[at]))
    labels.sort(key=natural_key)
    if (
        model.errors.needs_order
        and len({tuple(natural_key(text)[::2]) for text in labels}) > 1 < len(labels) - 1
    ):
        notes.append(
            WarningNote(
                f"{model.errors.written['correlation']} depends on the order of the occasions, and "
                f"their labels do not show it: they were sorted as {listing(labels)}. If that is "
                "not their order in time, number them."
            )
        )
    ordered = [factor.labels[at] for at in order]
    return replace(factor, labels=ordered, codes=np.argsort(order)[factor.codes], ordered=True)


def usable_rows(
    table: Table,
    factors: Sequence[Factor],
    notes: list[str],
    numbers: Sequence[tuple[str, Mask]] = (),
    rows: Callable[[Mask], Any] = np.count_nonzero,
) -> Mask:
    """Return the rows in which nothing is missing, and add a note on those that are dropped.

    `numbers` gives each numeric column's name, and the rows in which it is missing.
    """
    dropped: list[str] = []
    kept = complete_rows(table, factors, dropped, rows)
    for name, missing in numbers:
        if count := rows(missing & kept):
            dropped.insert(0, f"{counted(count, 'row')} dropped: {name} is missing.")
        kept &= ~missing
    if not kept.any():
        warnings: list[str] = [note for note in notes if isinstance(note, WarningNote)]
        causes = warnings or ["Check those columns."]
        raise DataError(
            " ".join([f"No rows of {table.origin} are left to analyse.", *dropped, *causes])
        )
    notes += dropped
    return kept


def _observed(
    model: Model, table: Table, response: Sequence[str], notes: list[str]
) -> tuple[Layout, Rows, RowSource]:
    """Return the factors' layout, each complete row's cell, and those rows' numeric columns."""
    names = dict.fromkeys([*model.factors, *model.measured_columns, *response])
    factors = read_factors(model, table, table.find(list(names), notes), notes)
    numbers = read_measurements(model, table, response, notes)
    kept = usable_rows(table, factors, notes, missing_values(model, numbers))
    weights = read_weights(model, table, numbers, kept)
    values = numbers[response[0]].floats if response else np.zeros(table.size)
    with np.errstate(all="ignore"):  # A spread that overflows is refused later.
        notes += summary_row_warnings(table, factors, kept, values)
    for name in model.covariates.columns:
        column = numbers[name].floats[kept]
        sample = [column.min(), column.max(), *column[:: 1 + len(column) // 200]]
        notes += date_warnings(name, map(float, sample))
    layout, cells = cross_factors(factors, kept, int(np.count_nonzero(kept)), notes)

    def rows_in(faulty: Codes) -> str:
        rows = np.flatnonzero(kept)[np.isin(cells.codes, faulty)]
        return f"{table.locations(rows.tolist())} of {table.origin}"

    check_errors(model.errors, layout, rows_in)
    rows = Rows(kept, cells.codes, weights, _units(model, table, factors))
    return with_weights(layout, cells, weights), rows, RowSource(table, numbers, kept)


def _units(model: Model, table: Table, factors: Sequence[Factor]) -> int | None:
    """How many units of correlated errors the table names, in rows that are dropped too."""
    if not (own := [factor for factor in factors if factor.name in model.errors.unit]):
        return None
    named = complete_rows(table, own, [], np.count_nonzero)
    return cross_factors(own, named, int(np.count_nonzero(named)), [])[0].size


def observed_rows(
    model: Model, table: Table, response: Sequence[str], notes: list[str]
) -> tuple[Layout, Rows]:
    """Return the layout and each row's cell, leaving out rows that lack a `response` column."""
    layout, rows, source = _observed(model, table, response, notes)
    if not model.covariates:
        return layout, rows
    layout, cells = measure(model, source).cells(layout, rows.grouping)
    return with_weights(layout, cells, rows.weights), replace(rows, cell=cells.codes)


def observed_cells(model: Model, table: Table, response: str, compress: bool) -> Cells:
    """Return the cell summaries, with the rows that they came from."""
    notes = list(table.notes)
    layout, combinations, source = _observed(model, table, model.response_columns, notes)
    if model.transform is None:
        values, offset = source.column(response)
    else:
        [(values, offset)] = evaluate(model.transform, source)
        nearest = nearest_zero(float(values.min()), float(values.max()))
        values, offset = values - nearest, offset + nearest
    low, high = float(values.min()), float(values.max())
    check_spread(response, high - low)
    for name, column in source.numbers.items():
        plain = name == response and model.transform is None
        floats = column.floats
        ends = (low + offset, high + offset) if plain else (np.nanmin(floats), np.nanmax(floats))
        notes += code_warnings(name, ends, floats, source.kept)
    about: dict[str, Any] = {"offset": offset, "dropped": table.size - len(values)}
    about |= {"notes": tuple(notes), "values": values, "combinations": combinations}
    if (weights := combinations.weights) is not None:
        about["log_weights"] = float(np.log(weights).sum())
    if not model.covariates:
        summary = summarize(values, combinations.grouping, weights)
        return Cells(layout, *summary, rows=combinations, **about)
    measured, true = measure(model, source), None
    about |= {"covariates": measured.raw, "columns": measured.columns}
    if found := (measured.few_cells if compress else measured.cells)(layout, combinations.grouping):
        rows = replace(combinations, cell=found[1].codes)
        true = Cells(
            with_weights(*found, weights),
            *summarize(values, rows.grouping, weights),
            rows=rows,
            **about,
        )
        if not (compress and is_worth_compressing(model, layout, true.layout)):
            return true
    stand_ins = measured.compressed(layout, combinations.grouping, values, weights)
    return Cells(*stand_ins, compressed=True, true=true, **about)
