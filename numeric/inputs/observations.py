"""A table with one row for each observation, reduced to its cells."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from derive.errors import DataError
from derive.model.layout import Layout
from derive.model.terms import Model
from numeric.engine.cells import Cells, Rows, summarize
from numeric.inputs.columns import Mask
from numeric.inputs.factors import Factor, complete_rows, cross_factors, read_factor
from numeric.inputs.numbers import Numbers, check_spread, read_numbers
from numeric.inputs.table import Table, counted


def read_factors(
    model: Model, table: Table, places: Sequence[int], notes: list[str]
) -> list[Factor]:
    """The model's factors, which are in the first of these columns."""
    if not table.size:
        raise DataError(f"There are no rows in {table.origin}. Give at least one observation.")
    return [read_factor(table, *pair, notes) for pair in zip(model.factors, places, strict=False)]


def usable_rows(
    table: Table,
    factors: Sequence[Factor],
    notes: list[str],
    response: tuple[str, Mask] | None = None,
    rows: Callable[[Mask], Any] = np.count_nonzero,
) -> Mask:
    """The rows with every level and, given its name and where it is missing, the response."""
    dropped: list[str] = []
    kept = complete_rows(table, factors, dropped, rows)
    if response is not None:
        name, missing = response
        if count := rows(missing & kept):
            dropped.insert(0, f"{counted(count, 'row')} dropped: {name} is missing.")
        kept &= ~missing
    if not kept.any():
        raise DataError(
            " ".join([f"No rows of {table.origin} are left to analyse.", *dropped])
            + " Check those columns."
        )
    notes += dropped
    return kept


def observed_rows(
    model: Model, table: Table, response: str | None, notes: list[str]
) -> tuple[Layout, Rows, Numbers | None]:
    """The layout of the complete rows, and the response if one is named."""
    places = table.find([*model.factors, *filter(None, [response])], notes)
    factors = read_factors(model, table, places, notes)
    numbers, missing = None, None
    if response is not None:
        [numbers] = read_numbers(table, places[-1:], notes)
        missing = response, np.isnan(numbers.floats)
    kept = usable_rows(table, factors, notes, missing)
    layout, cells = cross_factors(factors, kept, int(np.count_nonzero(kept)), notes)
    return layout, Rows(kept, cells.codes), numbers


def observed_cells(model: Model, table: Table, response: str) -> Cells:
    """The cell summaries, with the rows that they came from."""
    notes = list(table.notes)
    layout, rows, numbers = observed_rows(model, table, response, notes)
    assert numbers is not None
    values, offset = numbers.shifted(rows.kept)
    check_spread(response, float(values.max()) - float(values.min()))
    means, within = summarize(values, rows.grouping)
    dropped = table.size - len(values)
    return Cells(layout, means, within, offset, dropped, tuple(notes), rows, values)
