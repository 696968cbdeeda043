"""The known weights of rows in memory, and the layout that they give."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from derive.errors import DataError
from derive.model.layout import MAX_COUNT, Codes, Grouping, Layout
from derive.model.terms import Model
from numeric.arrays import Floats
from numeric.inputs.tables.columns import Mask
from numeric.inputs.tables.numbers import Numbers
from numeric.inputs.tables.table import Table, quoted

_LARGEST = 1e50


def read_weights(
    model: Model, table: Table, numbers: Mapping[str, Numbers], kept: Mask
) -> Floats | None:
    """Return the weights of the kept rows, or None if the model has none."""
    if (name := model.errors.weights) is None:
        return None
    weights = numbers[name].floats
    faults = {"missing": np.isnan(weights), "zero": weights == 0, "negative": weights < 0}
    for fault, rows in faults.items():
        if (rows := rows & kept).any():
            where = f"{table.locations(np.flatnonzero(rows).tolist())} of {table.origin}"
            raise bad_weight(name, fault, where)
    weights = weights[kept]
    check_weight_range(name, float(weights.min()), float(weights.max()))
    return weights


def bad_weight(name: str, fault: str, where: str) -> DataError:
    """Return the error for a weight that is missing or not positive."""
    return DataError(
        f"The weight {quoted(name)} is {fault} in {where}. A row's variance is var(Residual) over "
        "its weight, so give it a positive one, or leave the row out."
    )


def check_weight_range(name: str, low: float, high: float) -> None:
    """Refuse weights that differ by more than counts may."""
    if high > MAX_COUNT * low or high > _LARGEST or low < 1 / _LARGEST:
        remedy = "Leave out the rows that weigh next to nothing" if high > MAX_COUNT * low else ""
        raise DataError(
            f"The weights {quoted(name)} run from {low:.3g} to {high:.3g}, which is too extreme "
            f"to compute with. {remedy or 'Divide them by their mean'}."
        )


def with_weights(
    layout: Layout, cells: Grouping, weights: Floats | None, counts: Codes | int = 1
) -> Layout:
    """Return the layout with each cell's mean weight, a row standing for `counts` observations."""
    if weights is None:
        return layout
    anchors = weights[cells.members]  # Equal weights then keep their value exactly.
    shifts = np.bincount(cells.codes, counts * (weights - anchors[cells.codes]))
    means = np.bincount(cells.codes, counts * weights) / layout.counts
    return replace(layout, weights=np.where(shifts == 0, anchors, means))
