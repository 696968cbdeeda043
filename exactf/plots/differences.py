"""Contrasts with their intervals, one above another, against no difference and any margins."""

import math

import numpy as np
from matplotlib.axes import Axes

from derive.display.printout import with_limits
from exactf.plots.canvas import BLUE, GREY, INK, ORANGE, dress
from exactf.plots.labels import distinct, literal
from exactf.plots.sources import data_of, response_name
from numeric.analyses.means.result import Contrasts, Estimate
from numeric.analyses.means.weights import DEGREES

_MOST_LINES = 30


def limits_of(line: Estimate | None) -> tuple[float, float, float]:
    """Return a line's estimate and limits with any logarithm undone; NaN where there is none."""
    shown = line and (line.ratio or line)
    values = (shown.estimate, shown.lower, shown.upper) if shown else (None,) * 3
    estimate, lower, upper = (math.nan if value is None else value for value in values)
    return estimate, lower, upper


def difference_lines(result: Contrasts) -> list[Estimate]:
    """Return the contrasts to draw: none if they are many, or are trends, whose units differ."""
    lines = [line for line in result.contrasts if np.isfinite(limits_of(line)).all()]
    if len(lines) > _MOST_LINES or any(line.name.startswith(DEGREES[1]) for line in lines):
        return []
    if len(lines) > 8 and not result.within:
        lines.sort(key=lambda line: -limits_of(line)[0])
    return lines


def draw_differences(axes: Axes, result: Contrasts, lines: list[Estimate]) -> None:
    logged, rows = any(line.ratio for line in lines), np.arange(len(lines))
    estimates, lower, upper = np.transpose([limits_of(line) for line in lines])
    response = response_name(data_of(result)[0], logged)
    kind = "ratio of" if logged else "contrast in" if result.weights else "difference in"
    joint = "" if result.adjust == "none" else ", with joint intervals"
    dress(axes, f"{kind} {'the slope of ' * result._slopes}{response}{joint}")
    axes.axvline(float(logged), color=GREY, linewidth=0.8)
    for margin in filter(math.isfinite, result.margins or ()):
        axes.axvline(margin, color=ORANGE, linewidth=1.1, linestyle="--")
        style = literal(8, color=ORANGE, ha="center", va="bottom")
        axes.text(margin, 1, f"margin {margin:g}", transform=axes.get_xaxis_transform(), **style)
    axes.hlines(rows, lower, upper, color=BLUE, linewidth=1.4)
    axes.plot(estimates, rows, "o", color=BLUE, markersize=4.5)
    axes.set_ylim(len(lines) - 0.4, -0.6)
    sign = " / " if logged and not result.weights else " - "
    names = [
        line.name.replace(" - ", sign) if line.name.count(" - ") == 1 else line.name
        for line in lines
    ]
    axes.set_yticks(rows, distinct(names, 36), **literal(8))
    digits = 4 if result.margins else 3
    figures = ["{} ({} to {})".format(*with_limits(*limits_of(line), digits)) for line in lines]
    side = axes.secondary_yaxis("right")
    side.set_yticks(rows, figures, **literal(8, color=INK))
    for each, edge in ((axes, "left"), (side, "right")):
        each.tick_params(axis="y", length=0)
        each.spines[edge].set_visible(False)
