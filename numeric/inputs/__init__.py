"""Files and frames in, cell summaries out.

Every source becomes a `Table` of named columns, or a `LazyTable` that stays in its engine. The
model then picks its columns from that, so all sources share one reading of labels and numbers.

    files.py            opens the data, and tells a file's format by its content
    formats/, frames/   make a table of a file or of a data frame
    missing.py, wide.py blank the user's marks of missing values, and stack wide tables
    tables/             read the table's columns as factors and numbers
    checks/             warn of what looks wrong in them
    reduction/          reduce the rows to `Cells`
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from derive.errors import DataError, ModelError, listing, suggestion
from derive.model.error_checks import check_errors
from derive.model.layout import Layout, layout_from_mapping
from derive.model.terms import Model, Names, listed, parse_model
from derive.model.tokens import spelled
from derive.options import SSType
from numeric.engine.cells import Cells, Rows
from numeric.inputs.files import DataFile, open_data, read, table_of, wanted_names
from numeric.inputs.frames.in_memory import is_column, is_instance
from numeric.inputs.frames.lazy import LazyTable
from numeric.inputs.reduction.lazy_cells import lazy_cells, lazy_layout
from numeric.inputs.reduction.lazy_covariates import lazy_covariate_cells
from numeric.inputs.reduction.observations import observed_cells, observed_rows
from numeric.inputs.reduction.summaries import (
    count_column,
    counted_layout,
    has_response,
    is_summary,
    summary_cells,
)
from numeric.inputs.tables.measurements import holds_numbers
from numeric.inputs.tables.settings import Settings, option
from numeric.inputs.tables.table import Table, quoted
from numeric.inputs.wide import refuse_wide
from numeric.progress import working

__all__ = [
    "DataFile",
    "read",
    "read_any_model",
    "read_cells",
    "read_layout",
    "read_model",
    "read_model_layout",
    "read_model_rows",
    "read_rows",
    "settle_model",
]


@working("Reading the data")
def read_model(
    formula: str,
    data: Any,
    random: Names = (),
    restricted: bool = False,
    covariates: Names = (),
    ss: SSType = 3,
) -> tuple[Model, Cells]:
    """Return the model and its cell summaries.

    The data's columns decide what the formula leaves open. Unweighted sums of squares count each
    cell once, so for that `ss` no cells are stand-ins.

    >>> data = {"g": [1, 1, 2, 2], "x": [0, 1, 0, 3], "y": [5, 6, 4, 9]}
    >>> model, cells = read_model("y ~ x + (x|g)", data)
    >>> [(term.name, term.covariates) for term in model.terms], cells.layout.centres
    ([('x', ('x',)), ('g', ()), ('x:g', ('x',))], {'x': array([1.])})
    """
    model, table = _settled(formula, data, random, restricted, covariates)
    return model, _cells(model, table, compress=ss != "unweighted")


def read_any_model(
    model: Any, data: Any, random: Names, restricted: bool, covariates: Names, ss: SSType
) -> tuple[Model, Cells]:
    """Return what `read_model` does, for a formula or for a design of matrices."""
    if not isinstance(model, str):
        from numeric.inputs.reduction.own import OwnDesign, read_own

        if isinstance(model, OwnDesign):
            return read_own(model, data, random, restricted, covariates)
    return read_model(model, data, random, restricted, covariates, ss)


def read_model_rows(
    formula: str, data: Any, random: Names = (), restricted: bool = False, covariates: Names = ()
) -> tuple[Model, Layout, Rows, tuple[str, ...]]:
    """Return the model for these data, followed by what `read_rows` returns."""
    model, table = _settled(formula, data, random, restricted, covariates)
    return model, *_rows(model, table)


def read_model_layout(
    formula: str, layout: Any, random: Names = (), restricted: bool = False, covariates: Names = ()
) -> tuple[Model, Layout, tuple[str, ...]]:
    """Return the model for this layout, followed by what `read_layout` returns."""
    if isinstance(layout, Layout) or is_instance(layout, "pandas", "Series") or _is_cells(layout):
        model = parse_model(formula, random, restricted, covariates)
        return model, *read_layout(model, layout)
    model, table = _settled(formula, layout, random, restricted, covariates)
    return model, *_table_layout(model, table)


def settle_model(
    formula: str, data: Any, random: Names = (), restricted: bool = False, covariates: Names = ()
) -> Model:
    """Return the model, with what the formula leaves open decided by the data's columns."""
    return _settled(formula, data, random, restricted, covariates)[0]


def _settled(
    formula: str, data: Any, random: Names, restricted: bool, covariates: Names
) -> tuple[Model, Table | LazyTable]:
    """Return the model and its table.

    The formula is parsed once to find the table, and again with the table's columns, which decide
    whether C(x) is a call or nesting, and whether a random slope's variable is a covariate.
    """
    random, named = listed(random), listed(covariates)
    try:
        first = parse_model(formula, random, restricted, named)
    except ModelError:
        first = parse_model(formula, random, restricted, named, columns=())
    file = _file(data)
    table = table_of(first, file)
    model = parse_model(formula, random, restricted, named, columns=table.names)
    if table.settings.stack or not wanted_names(model).required <= wanted_names(first).required:
        table = table_of(model, file)
    slopes = [
        name
        for name in model.sloped
        if (indices := table.matches(name))
        and (
            table.schema.dtypes()[indices[0]].is_numeric()
            if isinstance(table, LazyTable)
            else holds_numbers(table, indices[0])
        )
    ]
    if not slopes:
        return model, table
    model = parse_model(formula, random, restricted, named + slopes, columns=table.names)
    if table.settings.stack:
        table = table_of(model, file)
    notes = [
        f"{name} holds numbers and is left of a bar, so it is a covariate throughout. For a "
        f"factor, write factor({spelled(name)})."
        for name in slopes
    ]
    return replace(model, notes=(*model.notes, *notes)), table


@working("Reading the data")
def read_cells(model: Model, data: Any) -> Cells:
    """Return the cell summaries of the model's response.

    >>> from derive.model.terms import parse_model
    >>> cells = read_cells(parse_model("y ~ A"), {"A": [2, 1, 2, 1], "y": [5, 1, 7, None]})
    >>> cells.layout.labels, cells.means + cells.offset, cells.within, cells.notes
    ((('1', '2'),), array([1., 6.]), array([0., 2.]), ('1 row dropped: y is missing.',))
    """
    return _cells(model, _open(model, data))


def _cells(model: Model, table: Table | LazyTable, compress: bool = True) -> Cells:
    cells = _reduced(model, table, compress)
    check_errors(model.errors, cells.layout)
    return cells if model.intercept else cells.without_offset()


def _reduced(model: Model, table: Table | LazyTable, compress: bool) -> Cells:
    refuse_wide(model, table)
    if is_summary(model, table):
        return summary_cells(model, _in_memory(model, table))
    if model.response is None:
        raise ModelError(
            "The model names no response. Write its column before a '~', as in "
            f"{quoted('y ~ ' + model.formula.strip().lstrip('~ '))}."
        )
    if isinstance(table, LazyTable):
        if not model.measured_columns and model.transform is None:
            return lazy_cells(model, table, model.response)
        if (compress or not model.covariates) and (cells := lazy_covariate_cells(model, table)):
            return cells
    return observed_cells(model, _in_memory(model, table), model.response, compress)


def read_rows(model: Model, data: Any) -> tuple[Layout, Rows, tuple[str, ...]]:
    """Return the layout, each row's cell, and the reader's notes. The response is not read."""
    return _rows(model, _open(model, data))


def _rows(model: Model, table: Table | LazyTable) -> tuple[Layout, Rows, tuple[str, ...]]:
    table = _in_memory(model, table)
    notes = list(table.notes)
    return *observed_rows(model, table, (), notes), tuple(notes)


def read_table(model: Model, data: Any) -> Table:
    """Return the data's rows in memory, with no column read yet."""
    return _in_memory(model, _open(model, data))


def read_layout(model: Model, layout: Any) -> tuple[Layout, tuple[str, ...]]:
    """Return a layout and the reader's notes, from a mapping of cells to counts or from a table.

    A table has one row for each observation, or one for each cell and a column `n` or `count`.
    """
    if isinstance(layout, Layout):
        return _margin(model, layout), ()
    if is_instance(layout, "pandas", "Series") and layout.index.is_unique:
        if {*model.factors, *model.measured_columns} <= set(layout.index.names):
            return read_layout(model, layout.to_frame("count"))
        layout = layout.to_dict()
    if _is_cells(layout):
        return _in_floats(
            layout_from_mapping(layout, model.factors, model.covariates, model.errors.weights)
        ), ()
    return _table_layout(model, _open(model, layout))


def _is_cells(layout: Any) -> bool:
    return isinstance(layout, Mapping) and not any(map(is_column, layout.values()))


def _in_floats(layout: Layout) -> Layout:
    """Return the layout with float weights, and float covariates unless they hold symbols."""
    if layout.weights is not None and not layout.symbolic:
        layout = replace(layout, weights=layout.weights.astype(float))
    if not all(value.is_number for block in layout.products.values() for value in block.flat):
        return layout
    return replace(
        layout,
        centres={name: centre.astype(float) for name, centre in layout.centres.items()},
        products={key: block.astype(float) for key, block in layout.products.items()},
    )


def _table_layout(model: Model, table: Table | LazyTable) -> tuple[Layout, tuple[str, ...]]:
    notes = list(table.notes)
    if (index := count_column(model, table)) is not None:
        if counted := counted_layout(model, _in_memory(model, table), index):
            return counted
        notes.append(
            f"Each row was read as one observation. If column {quoted(table.names[index])} holds "
            f"counts, give {option('summary', True)}."
        )
    response = model.response if has_response(model, table) else None
    if isinstance(table, LazyTable) and not model.measured_columns and model.transform is None:
        return lazy_layout(model, table, response, notes), tuple(notes)
    columns = model.response_columns if response else ()
    observed = observed_rows(model, _in_memory(model, table), columns, notes)[0]
    spare = len(table.names) > len({*model.factors, *model.measured_columns})
    guessed = index is None and response is None and table.settings.summary is None
    if guessed and spare and observed.rows == observed.size:
        notes.append(
            "Each row was read as one observation, so every cell has one. If another column "
            "holds the cells' counts, name it n."
        )
    return observed, tuple(notes)


def _open(model: Model, data: Any) -> Table | LazyTable:
    return table_of(model, _file(data))


def _file(data: Any) -> DataFile:
    return data if isinstance(data, DataFile) else open_data(data, Settings())


def _in_memory(model: Model, table: Table | LazyTable) -> Table:
    return table.in_memory(wanted_names(model)) if isinstance(table, LazyTable) else table


def _margin(model: Model, layout: Layout) -> Layout:
    """Return a ready layout, with the model's factors in the model's order."""
    if absent_keys := [key for key in model.covariates.products if key not in layout.products]:
        raise DataError(f"The layout has no {':'.join(absent_keys[0])}. Make it for this model.")
    if (layout.weights is None) != (model.errors.weights is None):
        raise DataError("The layout and the model must both have weights, or neither.")
    if layout.factors == model.factors and (model.covariates or not layout.products):
        return layout
    if absent := [factor for factor in model.factors if factor not in layout.factors]:
        raise DataError(
            f"The layout has no factor {listing(absent)}. {suggestion(absent[0], layout.factors)}"
        )
    indices = [layout.factors.index(factor) for factor in model.factors]
    labels = tuple(layout.labels[index] for index in indices)
    codes = tuple(layout.codes[index] for index in indices)
    layout = replace(layout, factors=model.factors, labels=labels, codes=codes)
    return layout if model.covariates else layout.merged(layout.grouping(model.factors))
