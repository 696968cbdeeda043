"""The adjusted means with their intervals: a point for each level, or an interaction plot."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from derive.errors import DataError, ExactfError, OptionError
from derive.model.terms import Term
from exactf.plots.canvas import GREY, INK, MARKERS, PALE, SERIES, WIDTH, dress, picture
from exactf.plots.differences import difference_lines, draw_differences, limits_of
from exactf.plots.labels import distinct, inches, literal, wrapped
from exactf.plots.sources import Analysis, data_of, overview_of, response_name
from exactf.plots.tiers import spaced
from numeric.analyses.means.level_order import other_order
from numeric.analyses.means.overview import Overview
from numeric.analyses.means.result import Contrasts
from numeric.inputs.tables.labels import label_values

_MOST_TERMS, _MOST_PANELS, _MOST_UNSORTED, _MOST_LETTERED = 6, 12, 8, 30
_ROW = 2.7
"""The height of a row of panels, in inches."""


def means(result: Analysis, term: str | None = None) -> Figure:
    """The adjusted (marginal) means, each with its interval.

    For `anova` or `fit` it shows the highest fixed terms, or the one named in `term`. For
    `contrasts` it shows that result's means, and below them its contrasts if they are few.

    >>> import numeric
    >>> result = numeric.anova("strength ~ supplier + (1|lot)", "examples/lots.csv")
    >>> means(result).get_suptitle()
    'Adjusted means of strength, with 95% intervals'
    """
    model = data_of(result)[0].model
    if isinstance(result, Contrasts):
        if term is not None:
            raise OptionError("A result of contrasts has its own term. Leave term out.")
        return draw_means([result], differences=True)
    overview = overview_of(result)
    if term is None:
        return draw_means(list(pictured(overview).values()))
    if (chosen := model.term(term)).random or not chosen.factors:
        raise OptionError(f"{chosen.name} has no adjusted means. Name a fixed term with a factor.")
    return draw_means([overview.means(chosen)])


def pictured(overview: Overview) -> dict[Term, Contrasts]:
    """Return the means of the first few outermost terms that have any."""
    found, failure = {}, DataError("No term is a fixed factor, so there are no adjusted means.")
    for term in overview.outermost[:_MOST_TERMS]:
        try:
            _panels(overview.means(term))
            found[term] = overview.means(term)
        except ExactfError as error:
            failure = DataError(str(error))
    if not found:
        raise failure
    return found


@dataclass(frozen=True)
class _Panel:
    """The `levels` of the factor `across`, and for each level of the factor `colour` the index of
    its mean at each of them. Levels that are `ranked` run from the highest mean."""

    comparison: Contrasts
    title: str
    across: str
    levels: list[str]
    colour: str | None
    series: dict[str, dict[str, int]]
    ranked: bool

    @property
    def is_narrow(self) -> bool:
        return len(self.levels) * len(self.series) <= (18 if self.title else 6)


def _panels(comparison: Contrasts) -> list[_Panel]:
    """Return the panels that show a comparison's means.

    The factor with the most levels runs across, unless one is time or a covariate. The compared
    factor has the colours, and any others have a panel for each combination.
    """
    if all(mean.estimate is None for mean in comparison.means):
        raise DataError(f"No mean of {comparison.term} can be estimated. The notes say why.")
    model, factors = data_of(comparison)[0].model, comparison.factors
    labels = dict(zip(factors, zip(*comparison.labels, strict=True), strict=True))
    levels = {factor: list(dict.fromkeys(own)) for factor, own in labels.items()}
    several = [factor for factor in factors if len(levels[factor]) > 1] or [factors[-1]]
    ordered = [f for f in several if f == model.errors.occasion or f not in model.factors]
    across = max(ordered or several, key=lambda factor: len(levels[factor]))
    colour = next((factor for factor in several[::-1] if factor != across), None)
    rest = [factor for factor in factors if factor not in (across, colour)]
    found: dict[str, dict[str, dict[str, int]]] = {}
    for index in range(len(comparison.means)):
        title = ", ".join(f"{factor} {labels[factor][index]}" for factor in rest)
        series = found.setdefault(title, {}).setdefault(labels[colour][index] if colour else "", {})
        series[labels[across][index]] = index
    if len(found) > _MOST_PANELS:
        raise DataError(
            f"The means of {':'.join(factors)} would need {len(found):,} panels. Name a term with "
            "fewer factors."
        )
    order = other_order(levels[across]) or levels[across]
    unordered = not (colour or ordered or comparison.weights or len(label_values(order)) > 1)
    if ranked := unordered and len(order) > _MOST_UNSORTED:
        values = dict(zip(labels[across], (m.estimate for m in comparison.means), strict=True))
        order = sorted(order, key=lambda level: (values[level] is None, -(values[level] or 0)))
    panels = []
    for title, own in found.items():
        present = [level for level in order if any(level in each for each in own.values())]
        panels.append(_Panel(comparison, title, across, present, colour, own, ranked))
    return panels


def _rows(comparisons: Sequence[Contrasts]) -> Iterator[list[_Panel]]:
    """Yield rows of panels. Up to three narrow ones stand abreast, if they can share a key."""
    row: list[_Panel] = []
    for panels in map(_panels, comparisons):
        for panel in panels:
            alike = row and (row[0].comparison is panel.comparison or not row[0].colour)
            fits = alike and row[0].colour == panel.colour and row[0].is_narrow and panel.is_narrow
            if row and not (fits and len(row) < (2 if len(panels) == 4 else 3)):
                yield row
                row = []
            row.append(panel)
    yield row


def draw_means(comparisons: Sequence[Contrasts], differences: bool = False) -> Figure:
    """Draw the means of each comparison, and if asked the `differences` of the first."""
    first, rows = comparisons[0], list(_rows(comparisons))
    logged = any(mean.ratio for mean in first.means)
    response = response_name(data_of(first)[0], logged)
    kind = "slopes" if first._slopes else "geometric means" if logged else "means"
    lines = difference_lines(first) if differences else []
    heights = [_ROW] * len(rows) + [0.95 + 0.21 * len(lines)] * bool(lines)
    title = f"Adjusted {kind} of {response}, with {100 * first.level:.10g}% intervals"
    figure = picture(title, sum(heights) + 0.35)
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    if first._slopes:
        response = f"{'ratio' if logged else 'change'} in {response} for each unit"
    previous: tuple[Contrasts, Axes] | None = None
    for part, row in zip(parts, rows, strict=False):
        every = part.subplots(1, len(row), sharey=True, squeeze=False)[0]
        if previous and previous[0] is row[0].comparison:
            every[0].sharey(previous[1])
        previous = row[0].comparison, every[0]
        key: dict[str, Any] = {}
        for axes, panel in zip(every, row, strict=True):
            dress(axes, panel.across, response if axes is every[0] else "")
            key |= _draw(axes, panel, (WIDTH - 0.9 - 1.1 * bool(panel.colour)) / len(row))
        if row[0].colour and key:
            _key(every[-1], row[0].colour, key)
    if lines:
        draw_differences(parts[-1].subplots(), first, lines)
    return figure


def _draw(axes: Axes, panel: _Panel, width: float) -> dict[str, Any]:
    """Draw one panel, so many inches wide, and return the marks of its series."""
    comparison, count, key = panel.comparison, len(panel.levels), {}
    values = list(label_values(panel.levels).values())
    scaled = count > 2 and len(values) == count and np.isfinite(values).all()
    positions = np.array(values if scaled and len(set(values)) == count else range(count), float)
    gap = np.diff(np.sort(positions)).min() if count > 1 else 1.0
    factor = comparison.factors.index(panel.colour) if panel.colour else None
    names = (
        [""] if factor is None else list(dict.fromkeys(own[factor] for own in comparison.labels))
    )
    names = other_order(names) or names
    many = len(names) > len(SERIES)
    for number, name in enumerate(names):
        members = panel.series.get(name, {})
        own = [comparison.means[members[v]] if v in members else None for v in panel.levels]
        y, lower, upper = np.transpose([limits_of(mean) for mean in own])
        colour, marker = (GREY, ".") if many else (SERIES[number], MARKERS[number])
        x = positions + (not many) * gap * min(0.09, 0.6 / len(names)) * (
            number - (len(names) - 1) / 2
        )
        joined = panel.colour or panel.across == data_of(comparison)[0].model.errors.occasion
        style: dict[str, Any] = {
            "color": colour,
            "marker": marker,
            "ms": 5 if count <= 60 else 2.5,
            "lw": 1.1,
        }
        (marks,) = axes.plot(
            x, y, ls="-" if joined or (comparison.weights and scaled) else "", **style
        )
        if not many:
            key[name] = marks
            axes.vlines(x, lower, upper, color=colour, linewidth=1.2 if count <= 60 else 0.4)
        if not panel.colour:
            _annotate(axes, panel, x, np.fmax(y, upper))
    _name_levels(axes, panel.levels, positions, gap, width)
    axes.grid(axis="y", color=PALE, linewidth=0.6)
    axes.set_axisbelow(True)
    notes = [panel.title] * bool(panel.title) + [f"a line for each {panel.colour}"] * many
    notes += ["from the highest mean"] * panel.ranked
    axes.set_title(
        wrapped("; ".join(notes), int(14 * width), 2), loc="left", **literal(8, color=INK)
    )
    return key


def _annotate(axes: Axes, panel: _Panel, x: np.ndarray, tops: np.ndarray) -> None:
    """Mark the control's mean with a line, or put the letters above the intervals."""
    comparison, (members,) = panel.comparison, panel.series.values()
    if len(members) <= 2:
        return
    if comparison.control in members:
        control = limits_of(comparison.means[members[comparison.control]])[0]
        axes.axhline(control, color=SERIES[1], linewidth=0.9, linestyle="--", zorder=1)
    letters = {v: comparison.letters.get(comparison.means[i].name, "") for v, i in members.items()}
    if len(members) <= _MOST_LETTERED and len(set(letters.values())) > 1:
        style = literal(7.5, color=INK, ha="center", va="bottom", textcoords="offset points")
        upright = len(members) * max(map(len, letters.values())) > 60
        for level, position, top in zip(panel.levels, x, tops, strict=True):
            if np.isfinite(top):
                axes.annotate(
                    letters[level], (position, top), (0, 2), rotation=90 * upright, **style
                )
        axes.margins(y=0.15)


def _name_levels(
    axes: Axes, levels: list[str], positions: np.ndarray, gap: float, width: float
) -> None:
    """Label the levels: flat if they fit, else upright, and only some if they are too many."""
    axes.set_xlim(positions.min() - 0.6 * gap, positions.max() + 0.6 * gap)
    unit, order = width / np.ptp(axes.get_xlim()), np.argsort(positions)
    shown = order[spaced(positions[order] * unit, 0.11)]
    room = unit * np.diff(positions[shown]).min(initial=np.ptp(axes.get_xlim())) - 0.05
    names = distinct([levels[index] for index in shown], 30)
    flat = [wrapped(name, max(int(room / 0.068), 10), 3) for name in names]
    upright = max(inches(text, 8) for text in flat) > room
    texts = distinct(names, 16) if upright else flat
    axes.set_xticks(positions[shown], texts, rotation=90 * upright, **literal(8))


def _key(axes: Axes, factor: str, marks: dict[str, Any]) -> None:
    blanks = ["-"] * len(marks)  # matplotlib would drop a name that starts with an underscore
    style: dict[str, Any] = {"frameon": False, "alignment": "left", "bbox_to_anchor": (1, 1)}
    key = axes.legend(marks.values(), blanks, loc="upper left", title="-", **style)
    names = factor, *distinct(list(marks), 30)
    for text, name in zip([key.get_title(), *key.get_texts()], names, strict=True):
        text.set(text=wrapped(name, 16, 2), **literal(8, color=INK))
