"""Files and frames in, cell summaries out.

Every source becomes a `Table` of named columns, or a `LazyTable` that stays in its engine. The
model then picks its columns from that, so all sources share one reading of labels and numbers.
"""

from collections.abc import Mapping
from typing import Any

from derive.errors import DataError, ModelError, listing, suggestion
from derive.model.layout import Layout, layout_from_mapping
from derive.model.terms import Model
from numeric.engine.cells import Cells, Rows
from numeric.inputs.files import DataFile, open_data, read, table_of, wanted_names
from numeric.inputs.frames import is_column, is_instance
from numeric.inputs.lazy import LazyTable, lazy_cells, lazy_layout
from numeric.inputs.observations import observed_cells, observed_rows
from numeric.inputs.settings import Settings, option
from numeric.inputs.summaries import (
    count_column,
    counted_layout,
    has_response,
    is_summary,
    summary_cells,
    with_counts,
)
from numeric.inputs.table import Table, quoted
from numeric.progress import working

__all__ = ["DataFile", "read", "read_cells", "read_layout", "read_rows"]


@working("Reading the data")
def read_cells(model: Model, data: Any) -> Cells:
    """The cell summaries of the model's response.

    >>> from derive.model.terms import parse_model
    >>> cells = read_cells(parse_model("y ~ A"), {"A": [2, 1, 2, 1], "y": [5, 1, 7, None]})
    >>> cells.layout.labels, cells.means + cells.offset, cells.within, cells.notes
    ((('1', '2'),), array([1., 6.]), array([0., 2.]), ('1 row dropped: y is missing.',))
    """
    table = _open(model, data)
    if is_summary(model, table):
        return summary_cells(model, _in_memory(model, table))
    if model.response is None:
        raise ModelError(
            "The model names no response. Write its column before a '~', as in "
            f"{quoted('y ~ ' + model.formula.strip().lstrip('~ '))}."
        )
    if isinstance(table, LazyTable):
        return lazy_cells(model, table, model.response)
    return observed_cells(model, table, model.response)


def read_rows(model: Model, data: Any) -> tuple[Layout, Rows, tuple[str, ...]]:
    """The layout and each row's cell, from the factors alone; and the reader's notes."""
    table = _in_memory(model, _open(model, data))
    notes = list(table.notes)
    layout, rows, _ = observed_rows(model, table, None, notes)
    return layout, rows, tuple(notes)


def read_layout(model: Model, layout: Any) -> tuple[Layout, tuple[str, ...]]:
    """A layout from a mapping of cells to counts, or from a table; and the reader's notes.

    A table has one row for each observation, or one for each cell and a column `n` or `count`.
    """
    if isinstance(layout, Layout):
        return _margin(model, layout), ()
    if is_instance(layout, "pandas", "Series") and layout.index.is_unique:
        if set(model.factors) <= set(layout.index.names):
            return read_layout(model, layout.to_frame("count"))
        layout = layout.to_dict()
    if isinstance(layout, Mapping) and not any(map(is_column, layout.values())):
        return layout_from_mapping(layout, model.factors), ()
    table = _open(model, layout)
    notes = list(table.notes)
    if (place := count_column(model, table)) is not None:
        if counted := counted_layout(model, _in_memory(model, table), place):
            return counted
        notes.append(
            f"Each row was read as one observation. If column {quoted(table.names[place])} holds "
            f"counts, give {option('summary', True)}."
        )
    response = model.response if has_response(model, table) else None
    if isinstance(table, LazyTable):
        return lazy_layout(model, table, response, notes), tuple(notes)
    observed = observed_rows(model, table, response, notes)[0]
    spare = len(table.names) > len(model.factors)
    guessed = place is None and response is None and table.settings.summary is None
    if guessed and spare and observed.rows == observed.size:
        notes.append(
            "Each row was read as one observation, so every cell has one. If another column "
            "holds the cells' counts, name it n."
        )
    return observed, tuple(notes)


def _open(model: Model, data: Any) -> Table | LazyTable:
    return table_of(model, data if isinstance(data, DataFile) else open_data(data, Settings()))


def _in_memory(model: Model, table: Table | LazyTable) -> Table:
    return table.in_memory(wanted_names(model)) if isinstance(table, LazyTable) else table


def _margin(model: Model, layout: Layout) -> Layout:
    """A ready layout, with the model's factors in the model's order."""
    if layout.factors == model.factors:
        return layout
    if absent := [factor for factor in model.factors if factor not in layout.factors]:
        raise DataError(
            f"The layout has no factor {listing(absent)}. {suggestion(absent[0], layout.factors)}"
        )
    places = [layout.factors.index(factor) for factor in model.factors]
    cells = layout.grouping(model.factors)
    labels = tuple(layout.labels[place] for place in places)
    codes = tuple(layout.codes[place][cells.members] for place in places)
    return with_counts(Layout(model.factors, labels, codes, layout.counts), layout.counts, cells)
