"""The variability chart: the data by their factors, with the mean at each depth."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from derive.errors import listing
from exactf.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    dots,
    dress,
    legend,
    response_axis,
)
from exactf.plots.sources import Analysis, data_of
from exactf.plots.tiers import outermost_first, tiered_chart, tiers_of
from numeric.analyses.anova_table.diagnostics import cell_deviations, factor_cells, group_means

_MOST_BARS = 400
"""More cells or groups than this are too narrow for a bar each."""

_CROWDED_CELL = 40


def variability(result: Analysis) -> Figure:
    """Every row above its cell, with the means of the cells and of the groups that hold them.

    Factors with fewer levels stand outside those with more. Where the rows are not at hand, or
    are too many to tell apart, a bar shows each cell's standard deviation.

    >>> import numeric
    >>> result = numeric.anova("tension ~ position*spool", "examples/filaments.csv")
    >>> variability(result).get_suptitle()
    'tension by position and spool'
    """
    design, cells = factor_cells(*data_of(result))
    layout = cells.layout
    factors = outermost_first(design, layout.factors)
    tiers = tiers_of(layout, factors)
    shift, response = response_axis(design.model.response, cells)
    title = f"{design.model.response or 'The response'} by {listing(factors)}"
    figure, axes = tiered_chart(title, layout, tiers, 3.2)
    dress(axes, y=response)

    x, means = tiers[-1].groups.codes + 0.5, cells.means + shift
    few = layout.size <= _MOST_BARS
    size = 4.0 if layout.size <= 100 and layout.rows <= 1000 else 2.2
    replicated = layout.rows > layout.size
    key: list[tuple[Any, str]] = []
    if cells.rows is not None and cells.values is not None and replicated:
        # The golden ratio spreads the rows evenly across their cell, so that ties show.
        jitter = np.empty(layout.rows)
        jitter[np.argsort(cells.rows.cell)] = np.arange(layout.rows) * 0.618034 % 1 - 0.5
        positions = x[cells.rows.cell] + 0.4 * jitter
        colour = GREY if layout.rows <= 5000 else "#b8c1ca"
        rows = dots(axes, positions, cells.values + shift, color=colour, alpha=0.7, markersize=size)
        key.append((rows, "row"))
    if few and replicated and (cells.rows is None or layout.rows > _CROWDED_CELL * layout.size):
        deviations = cell_deviations(cells)
        bars = axes.vlines(x, means - deviations, means + deviations, color=BLUE, linewidth=0.9)
        key.append((bars, "one SD each way"))
    if layout.size <= 100 and replicated:
        marks = axes.hlines(means, x - 0.36, x + 0.36, color=BLUE, linewidth=1.8, zorder=3)
    else:
        colour = BLUE if layout.size <= 5000 else "#7fb0da"
        marks = dots(axes, x, means, color=colour, markersize=size + 0.6 * few, zorder=3)
    key.append((marks, "cell mean" if replicated else "row"))

    outer = [tier for tier in tiers if 1 < tier.groups.size <= min(_MOST_BARS, layout.size - 1)]
    for tier, colour in zip(outer, (ORANGE, GREEN), strict=False):
        heights = group_means(cells, tier.groups) + shift
        starts, ends = tier.edges[:-1], tier.edges[1:]
        if tier.groups.size <= 100:
            marks = axes.hlines(heights, starts, ends, color=colour, zorder=2.5 if few else 4)
        else:
            marks = dots(axes, (starts + ends) / 2, heights, color=colour, markersize=3, zorder=4)
        within = "" if tier is outer[0] else f" in {outer[0].factor}"
        key.append((marks, f"{tier.factor} mean{within}"))
    legend(figure, key, len(key))
    return figure
