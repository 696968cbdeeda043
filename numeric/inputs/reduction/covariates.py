"""Covariates of rows in memory: their values, and the cells that they make."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from derive.model.design import Design
from derive.model.expressions import Covariates
from derive.model.layout import MAX_CELLS, Codes, Grouping, Layout
from derive.model.terms import Model
from derive.model.transforms import Shifted, Source, constant_covariate, evaluate, product_of
from derive.model.units import grids_of
from numeric.arrays import Floats
from numeric.inputs.reduction.compression import compress_rows, stand_in_layout
from numeric.inputs.tables.columns import Mask
from numeric.inputs.tables.factors import too_many_cells
from numeric.inputs.tables.numbers import Numbers, check_spread
from numeric.inputs.tables.table import Table

MOST_PLAIN_CELLS = 20_000
FEW_CELLS = 200
"""So few cells are never worth replacing by stand-ins."""


class RowSource(Source):
    """The kept rows of a table. Each stands for one observation, or for its `counts`."""

    def __init__(
        self, table: Table, numbers: Mapping[str, Numbers], kept: Mask, counts: Codes | None = None
    ) -> None:
        self.table, self.numbers, self.kept, self.counts = table, numbers, kept, counts
        self.rows = int(np.count_nonzero(kept) if counts is None else counts.sum())

    def column(self, name: str) -> Shifted:
        return Shifted(*self.numbers[name].shifted(self.kept))

    def apply(self, function: str, values: Any) -> Any:
        return getattr(np, function)(values)

    def means(self, columns: Sequence[Any]) -> list[Any]:
        return [float(np.average(column, weights=self.counts)) for column in columns]

    def lowest(self, values: Any) -> tuple[float, str]:
        return float(values.min()), self._location(values.argmin())

    def flaw(self, values: Any) -> str | None:
        finite = np.isfinite(values)
        return None if finite.all() else self._location(finite.argmin())

    def _location(self, index: Any) -> str:
        return self.table.location(int(np.flatnonzero(self.kept)[index]))


def check_varies(name: str, low: float, high: float) -> None:
    """Refuse a covariate that differs between rows by rounding at most."""
    if high - low <= 4 * np.finfo(float).eps * max(-low, high):
        raise constant_covariate(name)
    check_spread(name, high - low)


@dataclass(frozen=True, eq=False)
class Measured:
    """Each covariate's mean, and its rows x k values, `centred` and `raw`; and their `columns`."""

    covariates: Covariates
    centres: dict[str, Floats]
    centred: dict[str, Floats]
    raw: dict[str, Floats]
    columns: dict[str, Floats]

    def cells(self, layout: Layout, combinations: Grouping) -> tuple[Layout, Grouping]:
        """Return the factors' layout split by the covariates' values, and the cell of each row."""
        if (cells := self._alike(combinations, slice(None), MAX_CELLS)) is None:
            raise too_many_cells()
        return self.on(layout, combinations, cells), cells

    def few_cells(self, layout: Layout, combinations: Grouping) -> tuple[Layout, Grouping] | None:
        """Return what `cells` does, or None if the cells are many, as a sample will mostly show."""
        step = len(combinations.codes) // (2 * MOST_PLAIN_CELLS + 1)
        if step > 1 and not self._alike(combinations, slice(None, None, step), MOST_PLAIN_CELLS):
            return None
        cells = self._alike(combinations, slice(None), MOST_PLAIN_CELLS)
        return None if cells is None else (self.on(layout, combinations, cells), cells)

    def _alike(self, combinations: Grouping, rows: slice, most: int) -> Grouping | None:
        cells = Grouping(combinations.codes[rows], combinations.size)
        for block in self.centred.values():
            if np.count_nonzero(np.diff(np.sort(block[rows, 0]))) >= most:
                return None
            values, codes = np.unique(block[rows, 0], return_inverse=True)
            cells = cells.cross(Grouping(codes, len(values)))
            if cells.size > most:
                return None
        return cells

    def on(self, layout: Layout, combinations: Grouping, cells: Grouping) -> Layout:
        """Return the layout of these cells, in each of which the covariates are constant."""
        split = layout.split(combinations.codes[cells.members], np.bincount(cells.codes))
        return replace(split, centres=self.centres, products=self._products(cells.members))

    def compressed(
        self, layout: Layout, combinations: Grouping, response: Floats, weights: Floats | None
    ) -> tuple[Layout, Floats, Floats]:
        """Return a layout of stand-in cells, with their means and within sums of squares."""
        columns = [column for block in self._products(slice(None)).values() for column in block.T]
        cells = compress_rows([*columns, response], combinations, weights)
        ranges = {name: np.array([v.min(axis=0), v.max(axis=0)]) for name, v in self.raw.items()}
        return stand_in_layout(layout, self.covariates, self.centres, ranges, cells)

    def _products(self, rows: Codes | slice) -> dict[tuple[str, ...], Floats]:
        blocks = {name: block[rows] for name, block in self.centred.items()}
        return {key: product_of([blocks[n] for n in key]) for key in self.covariates.products}


def is_worth_compressing(model: Model, combinations: Layout, cells: Layout) -> bool:
    """Return whether stand-ins would be far fewer than these cells.

    Units that are measured on the same occasions keep their cells, which the tests of repeated
    measures need.
    """
    each = 1 + sum(values.shape[1] for values in cells.products.values())
    stand_ins = np.minimum(combinations.counts, each).sum()
    return cells.size > max(FEW_CELLS, 1.5 * stand_ins) and not grids_of(Design(model, cells, ()))


def measure(model: Model, source: RowSource) -> Measured:
    """Return the model's covariates in the kept rows."""
    # Indexing by a mask copies, so that a result does not follow later edits of the caller's array.
    columns = {name: source.numbers[name].floats[source.kept] for name in model.covariates.columns}
    centres, centred, raw = {}, {}, {}
    for expression in model.covariates.expressions:
        name, parts = expression.name, evaluate(expression, source)
        check_varies(name, float(parts[0].values.min()), float(parts[0].values.max()))
        means = source.means([part.values for part in parts])
        centres[name] = np.array(means) + [part.offset for part in parts]
        block = np.empty((len(parts), len(parts[0].values)))
        for part, mean, out in zip(parts, means, block, strict=True):
            np.subtract(part.values, mean, out=out)
        centred[name] = block.T
        plain = expression.operator == "column"
        raw[name] = columns[name][:, None] if plain else np.column_stack([p.whole for p in parts])
    return Measured(model.covariates, centres, centred, raw, columns)
