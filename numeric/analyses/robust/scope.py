"""Where Gaugler and Akritas's tests apply: a random main effect of a full two-way layout."""

from itertools import islice

import numpy as np

from derive.errors import DataError, ExactfError, ModelError, listing
from derive.model.design import Design
from derive.model.layout import Layout
from derive.model.terms import Model, Term

_NAMED_CELLS = 6


def other_factor(design: Design, tested: Term) -> Term:
    """Return the main effect that `tested` crosses. Raise if `tested` has no robust test."""
    other = _crossed_main_effect(design.model, tested)
    layout = design.layout
    for factor, labels in zip(layout.factors, layout.labels, strict=True):
        if len(labels) < 2:
            raise DataError(f"{factor} has only one level. The robust test needs many of each.")
    if empty := len(layout.labels[0]) * len(layout.labels[1]) - layout.size:
        raise DataError(
            "There are no data in "
            f"{_cells(layout, _empty_cells(layout), empty)}. The robust test cannot use an empty "
            "cell: leave out the levels that have gaps, or use anova."
        )
    single = np.flatnonzero(layout.counts < 2)
    if len(single) and not other.random:
        named = [layout.cell(index) for index in single[:_NAMED_CELLS]]
        raise DataError(
            f"With {other.name} fixed, the robust test needs two or more rows in every cell, but "
            f"there is only one in {_cells(layout, named, len(single))}. "
            "Leave out those levels, or use anova."
        )
    return other


def robust_terms(design: Design) -> list[Term]:
    """Return the terms that have a robust test on this layout."""
    terms = []
    for term in design.model.random_terms:
        try:
            other_factor(design, term)
        except ExactfError:
            continue
        terms.append(term)
    return terms


def _crossed_main_effect(model: Model, tested: Term) -> Term:
    mains = [term for term in model.terms if len(term.factors) == 1]
    if model.extended:
        problem = "this model has covariates or correlated effects"
    elif len(model.factors) != 2:
        problem = f"this model has {len(model.factors)} factor(s)"
    elif model.nesting:
        problem = "here {} is nested in {}".format(*min(model.nesting))
    elif len(mains) != 2:
        problem = "this model lacks a main effect"
    elif tested not in mains:
        problem = f"{tested.name} is an interaction"
    elif not tested.random:
        problem = f"{tested.name} is fixed"
    elif any(term not in mains for term in model.fixed_terms):
        problem = "this model's interaction is fixed"
    else:
        return next(term for term in mains if term != tested)
    raise ModelError(
        "The robust test is for a random main effect of two crossed factors, as B in "
        f"'y ~ A + (1|B) + (1|A:B)', but {problem}. Use anova for other terms and models."
    )


def _empty_cells(layout: Layout) -> list[tuple[object, ...]]:
    """Return the first few empty cells, without building the whole grid."""
    (rows, columns), (row_labels, column_labels) = layout.codes, layout.labels
    gappy = np.flatnonzero(np.bincount(rows) < len(column_labels))
    empty = (
        (row_labels[row], column_labels[column])
        for row in gappy.tolist()
        for column in np.setdiff1d(np.arange(len(column_labels)), columns[rows == row]).tolist()
    )
    return list(islice(empty, _NAMED_CELLS))


def _cells(layout: Layout, first: list[tuple[object, ...]], count: int) -> str:
    names = [f"({', '.join(map(str, cell))})" for cell in first]
    if count > len(names):
        names.append(f"{count - len(names):,} more")
    return f"the ({', '.join(layout.factors)}) cell{'s' * (count > 1)} {listing(names)}"
