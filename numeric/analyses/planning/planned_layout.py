"""The layout of an experiment not yet run: given, built from balanced sizes, or resized."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from derive.errors import DataError, LimitError, OptionError, listing
from derive.model.design import Design, make_design
from derive.model.error_checks import check_errors, with_nested_units
from derive.model.layout import MAX_CELLS, Codes, Layout, renumber
from derive.model.terms import Model, levels_by_factor, parse_model
from derive.options import SSType, ss_type
from numeric.analyses.anova_table.explanations import layout_notes
from numeric.analyses.planning.assumptions import whole_number
from numeric.engine.kernel import Kernel, kernel_of
from numeric.inputs import read_model_layout

MAX_REPLICATES = 10**9


class Planned(NamedTuple):
    """A model on a layout, and the reader's notes."""

    model: Model
    layout: Layout
    notes: tuple[str, ...]

    def design(self) -> tuple[Design, tuple[str, ...]]:
        """With what a reader should know of it."""
        design = make_design(self.model, self.layout)
        notes = design.model.convention(), *design.notes, *self.notes
        return design, tuple(filter(None, notes))

    def kernel(self, ss: SSType) -> tuple[Kernel, tuple[str, ...]]:
        """The kernel that `anova` would use there, and the notes that it would give."""
        kernel = kernel_of(self.model, self.layout, ss_type(ss))
        return kernel, (*layout_notes(kernel), *self.notes)


def planned(formula: str, layout: Any, levels: Any, replicates: Any, **options: Any) -> Planned:
    """The model on whichever of the two was given. `options` go to `parse_model`."""
    if layout is None:
        model, notes = parse_model(formula, **options), tuple[str, ...]()
        if model.measured_columns:
            raise OptionError(
                f"levels cannot say what values {listing(model.measured_columns)} will have. Give "
                "a layout with a row for each observation, and a column for each of them."
            )
        model = with_nested_units(model)
        cells = _balanced(
            model, levels, 1 if model.errors.correlation and replicates is None else replicates
        )
    elif levels is not None or replicates is not None:
        raise OptionError(
            "A layout already fixes the levels and replicates. Give one or the other; with "
            "levels, name the term as term=."
        )
    else:
        model, cells, notes = read_model_layout(formula, layout, **options)
    if cells.symbolic or any(centre.dtype == object for centre in cells.centres.values()):
        what = "count" if cells.symbolic else "covariate"
        raise DataError(f"A {what} in the layout is a symbol. Planning needs a number for each.")
    check_errors(model.errors, cells)
    model = with_nested_units(model, cells)
    if model.correlated:
        notes += ("The effects left of a | are taken to be independent, with the given variances.",)
    return Planned(model, cells, notes)


def _balanced(model: Model, levels: Any, replicates: Any) -> Layout:
    """Levels are labelled from 1, and a nested factor's are counted within each parent."""
    named = levels_by_factor(model, levels)
    if replicates is None:
        raise OptionError("Give both levels and replicates, as replicates=2 (--replicates).")
    sizes = [whole_number(f"The levels of {f}", size, 1, MAX_CELLS) for f, size in named.items()]
    count = whole_number("replicates", replicates, 1, MAX_REPLICATES)
    cells = math.prod(sizes)
    if cells > MAX_CELLS:
        raise LimitError(f"Those levels make {cells:,} cells. Keep to {MAX_CELLS:,} or fewer.")
    strides = [math.prod(sizes[index + 1 :]) for index in range(len(sizes))]
    codes = (np.arange(cells) // stride % size for stride, size in zip(strides, sizes, strict=True))
    labels = (range(1, size + 1) for size in sizes)
    layout = Layout(model.factors, tuple(labels), tuple(codes), np.full(cells, count))
    if not model.errors.unit:
        return layout
    # Correlated errors go by the labels, so each of their units needs its own.
    unit = model.errors.unit[-1]
    units, index = layout.grouping([*model.parents(unit), unit]), model.factors.index(unit)
    return replace(
        layout,
        labels=(*layout.labels[:index], range(1, units.size + 1), *layout.labels[index + 1 :]),
        codes=(*layout.codes[:index], units.codes, *layout.codes[index + 1 :]),
    )


def sibling_indices(design: Design, factor: str) -> Codes:
    """For each cell, the number of its level among those with the same parents."""
    parents = design.model.parents(factor)
    above, own = design.layout.grouping(parents), design.layout.grouping((*parents, factor))
    return own.codes - np.searchsorted(above.codes[own.members], above.codes)


def resized(design: Design, factor: str | None, size: int) -> tuple[Layout, Codes]:
    """The layout with `size` levels of `factor` under each parent, or with `size` rows a cell.

    New levels repeat the present ones in turn, with all that is nested in them. The second value
    says which of the present cells each new cell repeats.
    """
    layout, model = design.layout, design.model
    if factor is None:
        return replace(layout, counts=np.full(layout.size, size)), np.arange(layout.size)
    indices, siblings = sibling_indices(design, factor), design.level_counts(factor)
    copies = (size - indices + siblings - 1) // siblings
    source = np.repeat(np.arange(layout.size), copies)
    turn = np.arange(len(source)) - np.repeat(np.cumsum(copies) - copies, copies)
    labels, codes = [], []
    for name, own_labels, own_codes in zip(
        layout.factors, layout.labels, layout.codes, strict=True
    ):
        column = own_codes[source]
        if name == factor:
            family = layout.grouping(model.parents(factor)).codes
            column = (family * size + indices)[source] + turn * siblings[source]
        elif factor in model.parents(name):
            column = column + turn * len(own_labels)
        column, count = renumber(column, int(column.max()) + 1)
        labels.append(own_labels if count == len(own_labels) else range(1, count + 1))
        codes.append(column)
    products = {key: values[source] for key, values in layout.products.items()}
    grown = replace(layout, labels=tuple(labels), codes=tuple(codes), counts=layout.counts[source])
    weights = None if layout.weights is None else layout.weights[source]
    return replace(grown, products=products, weights=weights), source
