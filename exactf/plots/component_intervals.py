"""The variance components with their intervals.

An upper limit on one or two df can be a thousand times its estimate. Such an interval runs off
the axis as an arrow, and every figure is also written at the side.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from derive.display.printout import figure as rounded
from derive.errors import DataError
from exactf.plots.canvas import BLUE, GREY, INK, ORANGE, dress, legend, picture, require
from exactf.plots.labels import literal, term_label
from numeric.analyses.anova_table.result import Anova
from numeric.analyses.variance_components.estimates import Components
from numeric.analyses.variance_components.lines import as_shown
from numeric.analyses.variance_components.moments import Component

_AXIS_MULTIPLE = 6
"""The axis ends at no more than this many times the largest estimate."""


def components(result: Anova | Components) -> Figure:
    """Each variance component's estimate, with its interval and its share of the total.

    >>> import numeric
    >>> result = numeric.anova("y ~ (1|A) + (1|B)", "examples/twoway_simulated.csv")
    >>> components(result).get_suptitle()
    'Variance components, with 95% intervals'
    """
    require(result, Anova | Components, "numeric.anova or numeric.components")
    lines: Sequence[Component] = result.components
    if isinstance(result, Components):
        lines = [as_shown(line, result.interval) for line in result.components]
    estimates = [line.estimate for line in lines if line.estimate is not None]
    if not estimates:
        raise DataError("No variance can be estimated on these data. The result's notes say why.")
    largest = max(map(abs, estimates)) or 1.0
    end = min(_AXIS_MULTIPLE * largest, max(largest, *(line.upper or 0 for line in lines)))

    names = [term_label(line.term, 26) for line in lines]
    heights = np.array([0.14 * name.count("\n") + 0.26 for name in names])
    rows = np.cumsum(heights) - heights / 2
    title = f"Variance components, with {100 * result.level:.10g}% intervals"
    figure = picture(title, heights.sum() + 1.3)
    axes = figure.subplots()
    dress(axes, x="variance")
    axes.axvline(0, color=GREY, linewidth=0.8)
    key: dict[str, Any] = {}
    for row, line in zip(rows, lines, strict=True):
        if line.estimate is not None:
            kind, face = ("estimate", INK) if line.estimate >= 0 else ("negative estimate", "white")
            (key[kind],) = axes.plot(line.estimate, row, "o", color=INK, mfc=face, ms=5, zorder=3)
        if line.lower is not None and line.upper is not None:
            kind, colour, dashes = (
                ("exact", BLUE, "-") if line.exact else ("approximate", ORANGE, (0, (3, 1)))
            )
            limits = min(line.lower, end), min(line.upper, end)
            (key[f"{kind} interval"],) = axes.plot(
                limits, (row, row), color=colour, ls=dashes, lw=2
            )
            if line.upper > end:
                axes.plot(end, row, ">", color=colour, markersize=6)
    start = min(0, *estimates)
    pad = 0.03 * (end - start)
    axes.set(xlim=(start - pad, end + pad), ylim=(heights.sum(), 0))
    axes.set_yticks(rows, names, **literal(8.5))
    axes.locator_params(axis="x", nbins=5)
    side = axes.secondary_yaxis("right")
    side.set_yticks(rows, [_figures(line) for line in lines], **literal(8, color=INK))
    for each, edge in ((axes, "left"), (side, "right")):
        each.tick_params(axis="y", length=0)
        each.spines[edge].set_visible(False)
    legend(figure, [(key[name], name) for name in sorted(key, key=lambda n: "interval" in n)])
    return figure


def _figures(line: Component) -> str:
    if line.estimate is None:
        return "no estimate of its own"
    text = rounded(line.estimate, 3)
    if line.lower is not None and line.upper is not None:
        text += f" ({rounded(line.lower, 3)} to {rounded(line.upper, 3)})"
    return text if line.share is None else f"{text}, {line.share:.0%}"
