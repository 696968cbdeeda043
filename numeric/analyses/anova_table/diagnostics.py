"""What the pictures show of the data: group means, cell SDs and standardized residuals.

The residuals are those of the table's error line: every term is fitted as if it were fixed. On
unbalanced data their variances differ, which would bend a normal plot, so each is divided by its
own standard error. A row of weight ``w`` in a cell of precision ``n`` has the variance
``1 / w - (1 - q) / n`` times the error's, where ``q`` is that cell's diagonal entry in the
projection on the lack of fit. Where groups or occasions have their own variances, each is then
scaled to a mean square of 1.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from derive.errors import DataError
from derive.model.design import Design
from derive.model.layout import Grouping, Layout
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.compiled import CompiledBackend
from numeric.engine.covariance.errors import errors_of
from numeric.engine.projections.subspaces import Subspace
from numeric.engine.responses import centre

_EXACT_CELLS = 2_000
"""Beyond this many cells, those with the same count share their average leverage."""

_PROBES = 8


@dataclass(frozen=True, eq=False)
class Residuals:
    """The rows whose residual is free to vary, in ascending order of that residual.

    `fitted` has the cells' offset taken off, and `expected` holds the normal scores. `pinned`
    counts the rows left out because the model fits them exactly whatever their values.
    """

    fitted: Floats
    standardized: Floats
    expected: Floats
    pinned: int


def factor_cells(design: Design, cells: Cells) -> tuple[Design, Cells]:
    """The data by their factors alone."""
    if not design.model.factors:
        raise DataError("This picture goes by factors, and the model has none. Draw covariates.")
    cells = cells.by_factors()
    return replace(design, layout=cells.layout), cells


def group_means(cells: Cells, groups: Grouping) -> Floats:
    """The mean of the rows in each group of cells, less the offset."""
    weights = cells.layout.precisions
    return np.bincount(groups.codes, weights * cells.means) / np.bincount(groups.codes, weights)


def cell_deviations(cells: Cells) -> Floats:
    """Each cell's standard deviation; NaN for a cell with one row."""
    df = cells.layout.counts - 1.0
    return np.sqrt(cells.within / np.where(df > 0, df, np.nan))


def pooled_deviation(cells: Cells) -> float:
    """The standard deviation within cells, some of which must have two rows."""
    return float(np.sqrt(cells.within.sum() / (cells.layout.rows - cells.layout.size)))


def standardized_residuals(design: Design, cells: Cells) -> Residuals:
    """Each row's residual over its estimated standard error."""
    if cells.rows is None or cells.values is None:
        raise DataError("Residuals need the rows. Give the data themselves, in memory.")
    backend, layout, cell = CompiledBackend(design), cells.layout, cells.rows.cell
    weights = 1.0 if cells.rows.weights is None else cells.rows.weights
    lack_of_fit = backend.evaluate(backend.forms.error)
    df = lack_of_fit.space.rank + backend.within_df
    if df == 0:
        raise DataError(
            "There are no residuals, as the model leaves no df for them. Add replicates, or drop "
            "the finest term."
        )
    means, rounding = centre(design, cells.means[:, None])
    fitted = (cells.means - lack_of_fit.root(means)[:, 0] / lack_of_fit.weights)[cell]
    raw = np.sqrt(weights) * (cells.values - fitted)
    if not cells.within.any() and raw @ raw <= rounding[0]:
        raise DataError("Every residual is zero. Check for copied rows or coarse rounding.")
    leverages = (1 - _diagonal(lack_of_fit.space, _size_classes(layout))) / layout.precisions
    variances = 1 - weights * leverages[cell]
    free = variances > 1e-10
    standardized = raw[free] / np.sqrt(variances[free] * (raw @ raw / df))
    if design.model.errors.has_parameters:
        groups = errors_of(design).groups.codes[cell][free]
        squares = np.bincount(groups, standardized**2)[groups] / np.bincount(groups)[groups]
        standardized /= np.sqrt(np.where(squares > 0, squares, 1))
    order, size = np.argsort(standardized), len(standardized)
    expected = ndtri((np.arange(size) + 0.625) / (size + 0.25))
    return Residuals(fitted[free][order], standardized[order], expected, len(cell) - size)


def _size_classes(layout: Layout) -> Floats:
    """Return a positive number that cells of one count share, or with weights cells whose
    precisions are within a tenth of each other."""
    if layout.weights is None:
        return layout.counts
    return 1 + np.floor(10 * np.log(layout.precisions / layout.precisions.min()))


def _diagonal(space: Subspace, counts: Floats) -> Floats:
    """The diagonal of the projection on `space`."""
    size = len(counts)
    if space.rank == 0:
        return np.zeros(size)
    if size <= _EXACT_CELLS:
        return space.project(np.eye(size)).diagonal()
    probes = np.random.default_rng(0).standard_normal((size, _PROBES))
    rough = np.square(space.project(probes)).mean(axis=1)
    alike = np.unique(np.where(rough > 1e-16, counts, 0), return_inverse=True)[1]
    return np.minimum(np.bincount(alike, rough) / np.bincount(alike), 1)[alike]
