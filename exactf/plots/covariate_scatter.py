"""The response against each covariate, as the data have them, with nothing adjusted."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from derive.errors import DataError
from derive.model.averaging import fixed_factors
from derive.model.layout import Codes
from exactf.plots.canvas import (
    GREY,
    SERIES,
    dots,
    dress,
    legend,
    picture,
    response_axis,
)
from exactf.plots.sources import Analysis, data_of
from numeric.arrays import Floats

_MOST_PANELS, _MOST_JOINED = 6, 200


def covariates(result: Analysis) -> Figure:
    """A panel for each covariate, coloured by the first fixed factor with few levels.

    Where a covariate has random slopes, a line joins each unit's rows.

    >>> import numeric
    >>> result = numeric.anova("height ~ feed*week + (week|plant)", "examples/growth.csv")
    >>> covariates(result).axes[0].get_xlabel()
    'week'
    """
    design, cells = data_of(result)
    model, cells = design.model, cells.with_rows()
    if not model.covariates or cells.rows is None or cells.values is None:
        raise DataError("This picture needs a model with a covariate, and its rows in memory.")
    layout, cell = cells.layout, cells.rows.cell
    shift, response = response_axis(model.response, cells)
    y, names = cells.values + shift, model.covariates.columns[:_MOST_PANELS]
    few = [f for f in fixed_factors(model) if layout.grouping([f]).size <= len(SERIES)][:1]
    levels = layout.grouping(few)
    across = min(len(names), 3)
    down = -(-len(names) // across)
    more = f" (the first {_MOST_PANELS})" * (len(model.covariates.columns) > _MOST_PANELS)
    figure = picture(f"{response} against each covariate{more}", 1 + 2.4 * down)
    key: list[tuple[Any, str]] = []
    first = None
    for index, name in enumerate(names, start=1):
        axes = figure.add_subplot(down, across, index, sharey=first)
        first, x = first or axes, cells.columns[name]
        sloped = [e.name for e in model.covariates.expressions if name in e.columns]
        units = [t for t in model.random_terms if set(t.covariates).intersection(sloped)]
        if units:
            finest = max((layout.grouping(t.factors) for t in units), key=lambda g: g.size)
            _join(axes, x, y, finest.codes[cell])
        key = []
        for level, member in enumerate(levels.members):
            own, size = levels.codes[cell] == level, 4 if len(y) <= 1000 else 2.2
            marks = dots(axes, x[own], y[own], color=SERIES[level], alpha=0.7, markersize=size)
            key += [(marks, f"{factor} {layout.cell(member, few)[0]}") for factor in few]
        axes.locator_params(axis="x", nbins=12 // across)
        dress(axes, name, response if (index - 1) % across == 0 else "")
    if key:
        legend(figure, key, len(key))
    return figure


def _join(axes: Axes, x: Floats, y: Floats, units: Codes) -> None:
    if units.max() < _MOST_JOINED and len(x) <= 20 * _MOST_JOINED:
        order = np.lexsort((x, units))
        paths = np.split(np.column_stack([x, y])[order], np.flatnonzero(np.diff(units[order])) + 1)
        axes.add_collection(LineCollection(paths, colors=GREY, linewidths=0.5, alpha=0.6, zorder=1))
