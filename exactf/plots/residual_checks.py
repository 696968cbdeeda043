"""Checks of what an exact test assumes of the errors: one variance, and a normal law."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from derive.errors import DataError
from exactf.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    dots,
    dress,
    legend,
    picture,
    response_axis,
)
from exactf.plots.sources import Analysis, data_of
from numeric.analyses.anova_table.diagnostics import (
    cell_deviations,
    pooled_deviation,
    standardized_residuals,
)
from numeric.engine.cells import Cells


def residuals(result: Analysis) -> Figure:
    """The standardized residuals against the fitted values, and against normal scores.

    For summaries and lazy frames, whose rows are not at hand, it shows each cell's standard
    deviation against its mean.

    >>> import numeric
    >>> result = numeric.anova("tension ~ position*spool", "examples/filaments.csv")
    >>> [axes.get_xlabel() for axes in residuals(result).axes]
    ['fitted tension', 'normal score']
    """
    design, cells = data_of(result)
    cells = cells.with_rows()
    shift, response = response_axis(design.model.response, cells)
    if cells.rows is None and cells.layout.centres:
        raise DataError("With covariates, residuals need the rows. Give the data in memory.")
    if cells.rows is None:
        return _spread_by_level(cells, shift, response)
    found = standardized_residuals(replace(design, layout=cells.layout), cells)
    title = "Residuals"
    if found.pinned:
        title += (
            f", without the {found.pinned:,} of {result.n:,} rows that the model must fit exactly"
        )
    figure = picture(title, 3.2)
    spread, shape = figure.subplots(1, 2, sharey=True)
    style = {"color": BLUE, "alpha": 0.65, "markersize": 4 if result.n <= 1000 else 2.2}
    dots(spread, found.fitted + shift, found.standardized, **style)
    spread.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    spread.locator_params(axis="x", nbins=5)
    dress(spread, f"fitted {response}", "standardized residual")
    dots(shape, found.expected, found.standardized, **style)
    shape.axline((0, 0), slope=1, color=GREY, linewidth=0.8, zorder=1)
    dress(shape, "normal score")
    return figure


def _spread_by_level(cells: Cells, shift: float, response: str) -> Figure:
    deviations = cell_deviations(cells)
    known = ~np.isnan(deviations)
    if not known.any():
        raise DataError(
            "The rows are not at hand and no cell has two, so there is no spread to draw. Give "
            "the data themselves, in memory."
        )
    figure = picture("Spread within cells (the rows are not at hand for residuals)", 3.4)
    axes = figure.subplots()
    points = dots(axes, cells.means[known] + shift, deviations[known], color=BLUE, markersize=4)
    pooled = axes.axhline(pooled_deviation(cells), color=ORANGE, linewidth=1.2)
    axes.update_datalim([(cells.means[known][0] + shift, 0)])
    axes.autoscale_view()
    dress(axes, f"cell mean of {response}", "standard deviation")
    legend(figure, [(points, "cell"), (pooled, "pooled")], 2)
    return figure
