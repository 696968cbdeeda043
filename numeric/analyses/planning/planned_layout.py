"""The layout of an experiment not yet run: given, built from balanced sizes, or resized."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from derive.errors import DataError, LimitError, OptionError
from derive.model.design import Design, make_design
from derive.model.layout import MAX_CELLS, Codes, Layout, renumber
from derive.model.terms import Model, levels_by_factor, parse_model
from derive.options import SSType
from numeric.analyses.planning.assumptions import whole_number
from numeric.engine.explanations import layout_notes
from numeric.engine.kernel import Kernel, kernel_of
from numeric.inputs import read_layout

MAX_REPLICATES = 10**9


def planned_layout(
    model: Model, layout: Any, levels: Any, replicates: Any
) -> tuple[Layout, tuple[str, ...]]:
    """Whichever of the two was given, and the reader's notes."""
    if layout is None:
        return _balanced(model, levels, replicates), ()
    if levels is not None or replicates is not None:
        raise OptionError(
            "A layout already fixes the levels and replicates. Give one or the other; with "
            "levels, name the term as term=."
        )
    cells, notes = read_layout(model, layout)
    if cells.symbolic:
        raise DataError("A count in the layout is a symbol. Planning needs a number for each.")
    return cells, notes


def planned_design(
    formula: str, layout: Any, levels: Any, replicates: Any, random: Iterable[str], restricted: bool
) -> tuple[Design, tuple[str, ...]]:
    """The model on that layout, and what a reader should know of both."""
    model = parse_model(formula, random, restricted)
    cells, notes = planned_layout(model, layout, levels, replicates)
    design = make_design(model, cells)
    return design, (*filter(None, [design.model.convention()]), *design.notes, *notes)


def planned_kernel(
    model: Model, layout: Any, levels: Any, replicates: Any, ss: SSType
) -> tuple[Kernel, tuple[str, ...]]:
    """The kernel that `anova` would use there, and the notes that it would give on the layout."""
    cells, notes = planned_layout(model, layout, levels, replicates)
    kernel = kernel_of(model, cells, ss)
    return kernel, (*layout_notes(kernel), *notes)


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
    strides = [math.prod(sizes[place + 1 :]) for place in range(len(sizes))]
    codes = (np.arange(cells) // stride % size for stride, size in zip(strides, sizes, strict=True))
    labels = (range(1, size + 1) for size in sizes)
    return Layout(model.factors, tuple(labels), tuple(codes), np.full(cells, count))


def sibling_places(design: Design, factor: str) -> Codes:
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
    places, siblings = sibling_places(design, factor), design.level_counts(factor)
    copies = (size - places + siblings - 1) // siblings
    source = np.repeat(np.arange(layout.size), copies)
    turn = np.arange(len(source)) - np.repeat(np.cumsum(copies) - copies, copies)
    labels, codes = [], []
    for name, own_labels, own_codes in zip(
        layout.factors, layout.labels, layout.codes, strict=True
    ):
        column = own_codes[source]
        if name == factor:
            family = layout.grouping(model.parents(factor)).codes
            column = (family * size + places)[source] + turn * siblings[source]
        elif factor in model.parents(name):
            column = column + turn * len(own_labels)
        column, count = renumber(column, int(column.max()) + 1)
        labels.append(range(1, count + 1))
        codes.append(column)
    return Layout(layout.factors, tuple(labels), tuple(codes), layout.counts[source]), source
