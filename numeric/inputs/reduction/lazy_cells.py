"""The cell reduction inside the user's engine (Polars, DuckDB, Dask), through Narwhals.

Only one row for each cell comes back. No engine's own variance is used, since Dask's cancels to
0 on data with a large mean. A first pass finds rough cell means; a second sums the deviations
from them and their squares, and the sum of the deviations corrects both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from derive.errors import DataError, listing
from derive.model.layout import Grouping, Layout
from derive.model.terms import Model
from numeric.arrays import Floats
from numeric.engine.cells import Cells, pool
from numeric.inputs.checks.summary_rows import lone_summary_warnings
from numeric.inputs.frames.lazy import (
    LazyTable,
    collected_floats,
    few_groups,
    lazy_numbers,
)
from numeric.inputs.reduction.levels import cross_factors
from numeric.inputs.reduction.observations import read_factors, usable_rows
from numeric.inputs.reduction.summaries import with_counts
from numeric.inputs.tables.columns import Mask
from numeric.inputs.tables.numbers import check_spread, nearest_zero
from numeric.inputs.tables.table import counted, quoted


@dataclass(frozen=True, eq=False)
class _Groups:
    """The engine's groups. Several make one cell where their labels differ only in padding."""

    layout: Layout
    parts: Grouping
    kept: Mask
    collected: Any
    dropped: int

    def __getitem__(self, name: str) -> Floats:
        return collected_floats(self.collected, name)[self.kept]


def lazy_layout(model: Model, table: LazyTable, response: str | None, notes: list[str]) -> Layout:
    """Return the layout of the complete rows, counted inside the engine."""
    return _groups(model, table, response, notes, spread=False).layout


def lazy_cells(model: Model, table: LazyTable, response: str) -> Cells:
    """Return the cell summaries, computed inside the engine."""
    notes = list(table.notes)
    groups = _groups(model, table, response, notes, spread=True)
    low, high, counts = groups["low"], groups["high"], groups["n"]
    if (infinite := np.isinf(low) | np.isinf(high)).any():
        cell = groups.layout.cell(int(groups.parts.codes[infinite.argmax()]))
        where = listing(
            f"{name} is {level}" for name, level in zip(model.factors, cell, strict=True)
        )
        raise DataError(
            f"{quoted(response)} is infinite in a row where {where}. Correct it, or filter it out."
        )
    check_spread(response, float(high.max()) - float(low.min()))
    offset = nearest_zero(float(low.min()), float(high.max()))
    with np.errstate(all="ignore"):
        correction = groups["deviation"] / counts
        means = np.where(low == high, low - offset, groups["centre"] - offset + correction)
        within = np.where(low == high, 0, np.maximum(groups["square"] - counts * correction**2, 0))
    means, within = pool(counts.astype(np.int64), means, within, groups.parts)
    notes += lone_summary_warnings(groups.layout)
    return Cells(groups.layout, means, within, offset, groups.dropped, tuple(notes))


def _groups(
    model: Model, table: LazyTable, response: str | None, notes: list[str], *, spread: bool
) -> _Groups:
    indices = table.find([*model.factors, *filter(None, [response])], notes)
    factor_indices = indices[: len(model.factors)]
    with table.computing():
        values = lazy_numbers(table, indices[-1]) if response else None
        collected = _aggregate(
            table.frame, table.keys(factor_indices), factor_indices, values, spread
        )
    groups = table.table(collected, factor_indices)
    factors = read_factors(model, groups, indices, notes)
    rows = collected_floats(collected, "rows").astype(np.int64)
    counts = collected_floats(collected, "n").astype(np.int64) if response else rows
    unlabelled: list[str] = []
    complete = usable_rows(groups, factors, unlabelled, rows=lambda at: rows[at].sum())
    if unanswered := int((rows - counts)[complete].sum()):
        notes.append(f"{counted(unanswered, 'row')} dropped: {response} is missing.")
    notes += unlabelled
    kept = complete & (counts > 0)
    if not kept.any():
        raise DataError(f"No rows of {table.origin} are left: {response} is missing in them all.")
    observations = int(counts[kept].sum())
    layout, parts = cross_factors(factors, kept, observations, notes)
    layout = with_counts(layout, counts[kept], parts)
    return _Groups(layout, parts, kept, collected, int(rows.sum()) - observations)


def _aggregate(frame: Any, keys: list[Any], indices: Sequence[int], y: Any, spread: bool) -> Any:
    import narwhals as nw

    names = [f"key{index}" for index in indices]
    totals = [nw.len().alias("rows")]
    frame = frame.select(*keys, *([] if y is None else [y]))
    if y is not None:
        y = nw.col("y")
        frame = frame.with_columns(y.fill_nan(None))
        totals.append(y.count().alias("n"))
    if spread:
        centres = frame.group_by(names).agg(y.mean().alias("centre"))
        if frame.implementation.is_polars():
            # Left as a branch of one query, the rows would be cached for both passes.
            centres = few_groups(centres).lazy()
        frame = frame.join(centres, on=names, how="left")
        frame = frame.with_columns(deviation=y - nw.col("centre"))
        frame = frame.with_columns(square=nw.col("deviation") * nw.col("deviation"))
        totals += [y.min().alias("low"), y.max().alias("high"), nw.col("centre").max()]
        totals += [nw.col("deviation").sum(), nw.col("square").sum()]
    return few_groups(frame.group_by(names).agg(*totals))
