"""The six charts of a gauge study."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from derive.errors import DataError
from derive.model.layout import Grouping
from exactf.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALE,
    dots,
    dress,
    picture,
    require,
    response_axis,
)
from exactf.plots.labels import distinct, literal, shortened
from numeric.analyses.measurement.control_limits import Chart, control_charts
from numeric.analyses.measurement.gauge_result import Gauge
from numeric.engine.cells import Cells

_MOST_TICKS = 12
_MOST_LINES = 8
_MOST_JOINED = 2_000
_COLOURS = BLUE, ORANGE, GREEN, INK, GREY, "#8e5ea2", "#b03a48", "#7fb0da"
_MARKERS = "os^Dv<>P"


@dataclass(frozen=True, eq=False)
class _Levels:
    """The parts, or the conditions under which they were measured."""

    name: str
    groups: Grouping
    labels: list[str]

    @classmethod
    def of(cls, cells: Cells, factors: list[str]) -> "_Levels":
        groups = cells.layout.grouping(factors)
        labels = [", ".join(cells.layout.cell(cell, factors)) for cell in groups.members]
        return cls(shortened(", ".join(factors), 24), groups, labels)

    def name_ticks(self, axes: Axes, positions: np.ndarray) -> None:
        shown = np.arange(0, len(positions), -(-len(positions) // _MOST_TICKS))
        names = distinct([self.labels[level] for level in shown], 12)
        upright = len(names) * (1 + max(map(len, names))) > 44
        axes.set_xticks(positions[shown], names, **literal(7.5, rotation=90 * upright))


def gauge(result: Gauge) -> Figure:
    """The sources of variation, two control charts, and the data by part, by operator and by both.

    "Operator" stands for all the factors but the parts', in their combinations.

    >>> import numeric
    >>> study = numeric.gauge("width ~ (1|part*operator)", "examples/gauge.csv", "part")
    >>> [axes.get_title("left") for axes in gauge(study).axes][:3]
    ['Sources of variation', 'width by part', 'Range chart by operator']
    """
    require(result, Gauge, "numeric.gauge")
    cells = result._cells
    shift, response = response_axis(result._design.model.response, cells)
    parts = _Levels.of(cells, list(result._parts))
    operators = _Levels.of(cells, list(result._conditions))
    figure = picture(f"Gauge study of {result._design.model.response or 'the response'}", 7.6)
    left, right = figure.subplots(3, 2).T
    _sources(left[0], result)
    try:
        spreads, means = control_charts(cells)
    except DataError:
        for axes in left[1:]:
            _blank(axes, "No control chart:\nno measurement was repeated.")
    else:
        _control(left[1], spreads, 0, parts, operators, spreads.statistic)
        _control(left[2], means, shift, parts, operators, response)
    _rows(right[0], cells, shift, parts, response)
    if operators.groups.size > 1:
        _rows(right[1], cells, shift, operators, response)
        _interaction(right[2], cells, shift, parts, operators, response)
    else:
        for axes in right[1:]:
            _blank(axes, "The study has no operators.")
    return figure


def _title(axes: Axes, text: str) -> None:
    axes.set_title(shortened(text, 44), loc="left", **literal(9, color=INK))


def _blank(axes: Axes, reason: str) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, reason, ha="center", va="center", **literal(9, color=GREY))


def _key(axes: Axes, handles: list[Any], names: list[str]) -> None:
    """A key in one or two rows, with room made for it above the data."""
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + (0.16 if len(names) <= 4 else 0.28) * (high - low))
    style: dict[str, Any] = {"frameon": False, "fontsize": 7, "columnspacing": 0.8}
    style |= {"handlelength": 1.0, "handletextpad": 0.4, "borderaxespad": 0}
    key = axes.legend(handles, ["-"] * len(names), loc="upper left", ncols=4, **style)
    for text, name in zip(key.get_texts(), names, strict=True):
        text.set(text=name, **literal(7, color=INK))


def _sources(axes: Axes, result: Gauge) -> None:
    sources = {
        "Gauge\nR&R": result.gauge,
        "Repeat-\nability": result.repeatability,
        "Reproduc-\nibility": result.reproducibility,
        "Part to\npart": result.part,
    }
    sources = {name: source for name, source in sources.items() if source.terms}
    kinds = {"contribution": "percent_contribution", "study variation": "percent_study_variation"}
    kinds |= {"tolerance": "percent_tolerance"} if result.tolerance else {}
    width, handles, tallest = 0.8 / len(kinds), [], 100.0
    for index, (name, colour) in enumerate(zip(kinds.values(), _COLOURS, strict=False)):
        figures = [getattr(source, name) for source in sources.values()]
        heights, lower, upper = np.array([[f.estimate, f.lower, f.upper] for f in figures], float).T
        x = np.arange(len(sources)) + width * (index + 0.5) - 0.4
        handles.append(axes.bar(x, heights, width, color=colour))
        tallest = np.nanmax([tallest, *heights])
        axes.vlines(x, lower, np.minimum(upper, tallest), color=INK, linewidth=0.8)
        axes.plot(x[upper > tallest], [tallest] * sum(upper > tallest), "^", color=INK, ms=3)
    dress(axes, y="percent")
    axes.set_xticks(np.arange(len(sources)), list(sources), **literal(7.5))
    _key(axes, handles, list(kinds))
    _title(axes, "Sources of variation")


def _control(
    axes: Axes, chart: Chart, shift: float, parts: _Levels, operators: _Levels, name: str
) -> None:
    """The cells by operator, and within each by part."""
    order = np.lexsort((parts.groups.codes, operators.groups.codes))
    x, points = np.arange(len(order)), chart.points[order] + shift
    edges = np.r_[0, np.bincount(operators.groups.codes).cumsum()]
    for line, colour in ((chart.centre, GREEN), (chart.lower, ORANGE), (chart.upper, ORANGE)):
        known = np.isfinite(line[order])
        axes.step(x[known], line[order][known] + shift, where="mid", color=colour, linewidth=0.9)
    if len(order) <= _MOST_JOINED:
        gapped = (np.insert(values, edges[1:-1], np.nan) for values in (1.0 * x, points))
        axes.plot(*gapped, color=BLUE, linewidth=0.7)
    flagged = chart.outside[order] & (chart.statistic != "mean")
    for chosen, colour in ((np.isfinite(points), BLUE), (flagged, ORANGE)):
        dots(axes, x[chosen], points[chosen], color=colour, markersize=3 + 2 * (colour == ORANGE))
    if operators.groups.size <= 3 * _MOST_TICKS:
        for edge in edges[1:-1]:
            axes.axvline(edge - 0.5, color=PALE, linewidth=0.8, zorder=0)
    axes.set_xlim(-1, len(order))
    dress(axes, x=operators.name, y=name)
    operators.name_ticks(axes, (edges[1:] + edges[:-1] - 1) / 2)
    title = f"{chart.statistic[0].upper()}{chart.statistic[1:]} chart"
    _title(axes, f"{title} by {operators.name}" if operators.name else title)


def _means(cells: Cells, groups: Grouping) -> np.ndarray:
    counts = cells.layout.counts
    return np.bincount(groups.codes, counts * cells.means) / np.bincount(groups.codes, counts)


def _rows(axes: Axes, cells: Cells, shift: float, levels: _Levels, response: str) -> None:
    """Each row above its level, or each cell's mean if the rows are not at hand; and the means."""
    codes, values = levels.groups.codes, cells.means
    if cells.rows is not None and cells.values is not None:
        codes, values = codes[cells.rows.cell], cells.values
    dots(axes, codes, values + shift, color=GREY, alpha=0.7, markersize=3.5)
    positions = np.arange(levels.groups.size)
    if len(positions) <= _MOST_JOINED:
        axes.plot(positions, _means(cells, levels.groups) + shift, "o-", color=BLUE, ms=3, lw=1)
    axes.set_xlim(-0.5, len(positions) - 0.5)
    dress(axes, x=levels.name, y=response)
    levels.name_ticks(axes, positions)
    _title(axes, f"{shortened(response, 18)} by {levels.name}")


def _interaction(
    axes: Axes, cells: Cells, shift: float, parts: _Levels, operators: _Levels, response: str
) -> None:
    """A line for each operator. Too many to tell apart are drawn as points, with no key."""
    x, y, handles = parts.groups.codes, cells.means + shift, []
    if operators.groups.size > _MOST_LINES or len(x) > _MOST_JOINED:
        dots(axes, x, y, color=BLUE, alpha=0.6, markersize=3)
    else:
        for level, colour in zip(range(operators.groups.size), _COLOURS, strict=False):
            own = np.flatnonzero(operators.groups.codes == level)
            own = own[np.argsort(x[own])]
            handles += axes.plot(x[own], y[own], marker=_MARKERS[level], color=colour, ms=3, lw=0.9)
        _key(axes, handles, distinct(operators.labels, 10))
    dress(axes, x=parts.name, y=f"mean {response}")
    parts.name_ticks(axes, np.arange(parts.groups.size))
    _title(axes, f"Means by {parts.name} and {operators.name}")
