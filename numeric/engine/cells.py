"""The cell reduction: all that the analyses need of the data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from derive.display.printout import WarningNote
from derive.model.layout import Codes, Grouping, Layout
from derive.model.transforms import product_of
from numeric.arrays import Floats


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that were kept, for plots and for further responses on the same layout.

    `kept` marks them among all the rows read; `cell` gives the cell of each, and `weights` its
    weight if the model has any. With correlated errors, `units` counts those of all the rows read.
    """

    kept: NDArray[np.bool_]
    cell: Codes
    weights: Floats | None = None
    units: int | None = None

    @cached_property
    def grouping(self) -> Grouping:
        return Grouping(self.cell, int(self.cell.max()) + 1)


@dataclass(frozen=True, eq=False)
class Cells:
    """Each cell's count, mean and sum of squares about that mean.

    With known weights the mean and the sum are weighted, and `log_weights` is the sum of the logs
    of the rows' weights, a constant in the likelihood.

    `means` and `values` (the kept rows' responses) have `offset` taken off, so that a large
    mean costs no digits. `rows` and `values` are None for summaries and for lazy frames.
    `notes` report the rows dropped and whatever the reader guessed or warns of.

    With covariates, a cell's rows share their values too, unless the cells are `compressed`:
    stand-ins that give every linear model the same result, but that no row belongs to. `rows` is
    then None, and `true` holds the cells that they stand for, if those are few.

    Whenever the rows were in memory, `combinations` gives each one's group in
    ``layout.grouping(layout.factors)``, `covariates` their uncentred values (rows x k), and
    `columns` the data's columns that those were computed from.
    """

    layout: Layout
    means: Floats
    within: Floats
    offset: float
    dropped: int = 0
    notes: tuple[str, ...] = ()
    rows: Rows | None = None
    values: Floats | None = None
    compressed: bool = False
    combinations: Rows | None = None
    covariates: Mapping[str, Floats] = field(default_factory=dict)
    columns: Mapping[str, Floats] = field(default_factory=dict)
    true: "Cells | None" = None
    log_weights: float = 0.0

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes that could change a conclusion."""
        return tuple(note for note in self.notes if isinstance(note, WarningNote))

    @property
    def plain_notes(self) -> tuple[str, ...]:
        return tuple(note for note in self.notes if not isinstance(note, WarningNote))

    def without_offset(self) -> "Cells":
        """The same cells measured from zero, as a model without an intercept needs them."""
        return replace(
            self,
            means=self.means + self.offset,
            offset=0.0,
            values=None if self.values is None else self.values + self.offset,
            true=self.true and self.true.without_offset(),
        )

    def with_rows(self) -> "Cells":
        """Return cells that the rows belong to, if the rows are at hand: at worst, one for each."""
        if self.true:
            return self.true
        if self.rows is not None or self.combinations is None or self.values is None:
            return self
        layout, size = self.layout, len(self.values)
        parents = layout.grouping(layout.factors).members[self.combinations.cell]
        centred = {name: values - layout.centres[name] for name, values in self.covariates.items()}
        singles = replace(
            layout.split(parents, np.ones(size, dtype=np.int64), self.combinations.weights),
            centres=layout.centres,
            products={key: product_of([centred[name] for name in key]) for key in layout.products},
        )
        rows = replace(self.combinations, cell=np.arange(size))
        single = {"means": self.values, "within": np.zeros(size), "compressed": False}
        return replace(self, layout=singles, rows=rows, **single)  # type: ignore[arg-type]

    def by_factors(self) -> "Cells":
        """Return one cell for each combination of the factors, whatever the covariates."""
        if not self.layout.centres:
            return self
        groups = self.layout.grouping(self.layout.factors)
        means, within = pool(self.layout.precisions, self.means, self.within, groups)
        layout = self.layout.merged(groups)
        return Cells(layout, means, within, self.offset, rows=self.combinations, values=self.values)


def summarize(
    values: Floats, rows: Grouping, weights: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the cell means and within-cell sums of squares of each column of values.

    Each cell is measured from one of its own values, so equal values give exactly that mean and
    a sum of exactly 0. Two passes, the second of which also corrects the means, keep every digit
    that a cell's spread has, however far its mean lies from zero.
    """
    total = _totals(rows, values.ndim, weights)
    precisions = np.bincount(rows.codes, weights).reshape(-1, *[1] * (values.ndim - 1))
    anchors = np.asarray(values[rows.members], dtype=float)
    deviations = values - anchors[rows.codes]
    means = total(deviations) / precisions
    deviations -= means[rows.codes]
    correction = total(deviations) / precisions
    within = total(np.square(deviations, out=deviations)) - precisions * correction**2
    return anchors + (means + correction), np.maximum(within, 0)


def pool(
    precisions: NDArray[Any], means: Floats, within: Floats, parts: Grouping
) -> tuple[Floats, Floats]:
    """Return the means and within-cell sums of squares of cells that were summarized in parts.

    A cell's sum of squares is ``sum(within + precision (mean - cell mean)^2)`` over its parts.
    """
    pooled, between = summarize(means, parts, precisions.astype(float))
    return pooled, between + np.bincount(parts.codes, within)


def _totals(rows: Grouping, dimensions: int, weights: Floats | None) -> Callable[[Floats], Floats]:
    """Return the function that sums a vector, or a matrix's columns, over each cell's rows."""
    if dimensions == 1 and weights is None:
        return lambda values: np.bincount(rows.codes, values).astype(float, copy=False)
    from scipy.sparse import csc_array

    size = len(rows.codes)
    entries = np.ones(size) if weights is None else weights
    incidence = csc_array((entries, rows.codes, np.arange(size + 1)), (rows.size, size))
    return lambda values: incidence @ values
