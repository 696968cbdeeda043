"""Rows to predict, read from any table and set after the cells of the fitted layout."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from derive.display.printout import WarningNote
from derive.errors import DataError, suggestion
from derive.model.averaging import fixed_factors
from derive.model.design import Design
from derive.model.error_structure import ErrorStructure
from derive.model.layout import Codes, Layout
from derive.model.terms import Model
from derive.model.transforms import product_of
from numeric.analyses.covariate_values import covariate_at
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.inputs import read_table
from numeric.inputs.frames.in_memory import is_column
from numeric.inputs.reduction.weights import read_weights
from numeric.inputs.tables.factors import read_factor
from numeric.inputs.tables.measurements import DAYS, SECONDS, read_measurements, unit_note
from numeric.inputs.tables.table import Table, quoted


@dataclass(frozen=True, eq=False)
class NewRows:
    """Each row's `codes` of the factors, whose `labels` go on after the fitted ones.

    `columns` holds the covariates' columns. A row is not `complete` if it lacks a value that the
    prediction needs. `shown` has the given columns as text.
    """

    labels: tuple[tuple[Any, ...], ...]
    codes: tuple[Codes, ...]
    columns: Mapping[str, Floats]
    weights: Floats
    complete: NDArray[np.bool_]
    shown: Mapping[str, list[str]]
    notes: tuple[str, ...]

    def after(self, design: Design, cells: Cells, rows: Codes) -> Design:
        """Return the design with one more cell for each of these rows."""
        layout, model = design.layout, design.model
        labels, codes = [], []
        for names, old, new in zip(self.labels, layout.codes, self.codes, strict=True):
            used, own = np.unique(np.r_[old, new[rows]], return_inverse=True)
            labels.append(tuple(names[code] for code in used))
            codes.append(own)
        columns = {name: values[rows] for name, values in self.columns.items()}
        centred = {e.name: covariate_at(e, cells, columns) for e in model.covariates.expressions}
        products = {
            key: np.vstack([old, product_of([centred[name] for name in key])])
            for key, old in layout.products.items()
        }
        counts = np.r_[layout.counts, np.ones(len(rows), dtype=np.int64)]
        joint = Layout(
            layout.factors, tuple(labels), tuple(codes), counts, layout.centres, products
        )
        return replace(design, layout=joint)


def read_new_rows(design: Design, cells: Cells, new: Any, with_errors: bool) -> NewRows:
    """Read the rows. `with_errors` also reads what their errors' variances depend on."""
    model, layout = design.model, design.layout
    if isinstance(new, Mapping) and not all(map(is_column, new.values())):
        size = max((len(column) for column in new.values() if is_column(column)), default=1)
        new = {name: each if is_column(each) else [each] * size for name, each in new.items()}
    table = read_table(model, new)
    if not table.size:
        raise DataError(f"There are no rows in {table.origin}. Give at least one to predict.")
    needed, complete = _needed_factors(model, with_errors), np.ones(table.size, dtype=bool)
    labels, codes, shown = [], [], {}
    for name, known in zip(layout.factors, layout.labels, strict=True):
        index = {str(label): code for code, label in enumerate(known)}
        texts = [""] * table.size
        if name in needed or table.matches(name):
            factor = read_factor(table, name, table.find([name], [])[0], [])
            shown[name] = texts = [factor.labels[code] for code in factor.codes.tolist()]
        if name in needed:
            complete &= np.array(texts) != ""
            _refuse_unknown(table, name, texts, index)
        codes.append(np.array([index.setdefault(text, len(index)) for text in texts]))
        labels.append(tuple(index))
    errors = ErrorStructure(model.errors.weights if with_errors else None)
    measured, notes = replace(model, factors=(), errors=errors), list[str]()
    numbers = read_measurements(measured, table, (), notes)
    columns = {name: numbers[name].floats * unit for name, unit in _units(model, cells, notes)}
    for name, values in columns.items():
        complete &= ~np.isnan(values)
        shown[name] = ["" if np.isnan(value) else f"{value:.10g}" for value in values.tolist()]
    weights = np.ones(table.size)
    if errors.weights and complete.any():
        weights[complete] = read_weights(measured, table, numbers, complete)
    notes = [note for note in (*table.notes, *notes) if isinstance(note, WarningNote)]
    return NewRows(tuple(labels), tuple(codes), columns, weights, complete, shown, tuple(notes))


def _needed_factors(model: Model, with_errors: bool) -> set[str]:
    """Return the factors whose levels have parameters of their own, so that none can be new."""
    errors = model.errors
    needed = {f for block in model.correlated for term in block.effects for f in term.factors}
    needed.update(fixed_factors(model), *(term.centred for term in model.random_terms))
    if with_errors:
        needed.update(errors.groups, errors.by, filter(None, [errors.occasion]))
    return needed


def _refuse_unknown(table: Table, name: str, texts: list[str], known: Mapping[str, int]) -> None:
    for row, text in enumerate(texts):
        if text and text not in known:
            raise DataError(
                f"{name} is {quoted(text)} in {table.location(row)}, and the fit has no estimate "
                f"for that level. {suggestion(text, known)}"
            )


def _units(model: Model, cells: Cells, notes: list[str]) -> Iterator[tuple[str, float]]:
    """Yield each covariate's column, with the factor that puts new dates in the fitted unit."""
    for name in model.covariates.columns:
        days, seconds = unit_note(name, DAYS), unit_note(name, SECONDS)
        if days in notes and seconds in cells.notes:
            yield name, 86_400
        else:
            yield name, 1 / 86_400 if seconds in notes and days in cells.notes else 1
