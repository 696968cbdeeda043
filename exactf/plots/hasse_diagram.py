"""The Hasse diagram: each term hangs below the terms that it subdivides."""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

import numpy as np
import sympy
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from derive.calls.ems_table import EmsTable
from derive.display.formulas import in_text
from derive.errors import LimitError
from derive.model.terms import RESIDUAL, Model
from exactf.plots.canvas import BLUE, GREY, INK, ORANGE, legend, picture, require
from exactf.plots.labels import inches, literal, term_label, wrapped
from numeric.analyses.anova_table.result import Anova

_MOST_TERMS = 130
_TOP = ""
"""The overall mean, under a name that no term can have."""

_BOXES: dict[bool, dict[str, Any]] = {
    False: {"facecolor": "#e3eef8", "edgecolor": BLUE, "linestyle": "-"},
    True: {"facecolor": "#fdf0e1", "edgecolor": ORANGE, "linestyle": "--"},
}


def hasse(result: Anova | EmsTable) -> Figure:
    """The design's terms with their df. Random terms are dashed and in parentheses.

    >>> import numeric
    >>> result = numeric.anova("y ~ A + (1|B)", "examples/twoway_simulated.csv")
    >>> [text.get_text().split("\\n") for text in hasse(result).axes[0].texts]
    [['Mean', '1 df'], ['A', '3 df'], ['(B)', '4 df'], ['(Residual)', '45 df']]
    """
    require(result, Anova | EmsTable, "numeric.anova or derive.ems")
    if isinstance(result, Anova):
        model = result._design.model
        return _diagram(model, model.components, {t.term: f"{t.df:,}" for t in result.terms})
    df = {name: in_text(sympy.factor(value)) for name, value in result.df.items()}
    return _diagram(result._model, result._model.components, df)


def _covers(model: Model) -> dict[str, list[str]]:
    """For each line of the table, those directly above it."""
    above = {t: [other for other in model.terms if t.contains(other)] for t in model.terms}
    covers: dict[str, list[str]] = {_TOP: []}
    for term, coarser in sorted(above.items(), key=lambda item: len(item[1])):
        direct = [t.name for t in coarser if not any(other.contains(t) for other in coarser)]
        covers[term.name] = direct or [_TOP]
    covers[RESIDUAL] = [t.name for t in model.terms if not any(t in row for row in above.values())]
    return covers


def _positions(covers: Mapping[str, list[str]]) -> dict[str, tuple[float, int]]:
    """Each box's position across and its depth. Boxes lie in the order of their parents.

    A line that skips a depth keeps a position free there, so that it passes behind no box.
    """
    depths: dict[str, int] = {}
    for name, parents in covers.items():
        depths[name] = 1 + max((depths[parent] for parent in parents), default=-1)
    across = {_TOP: 0.0}
    for depth in range(1, depths[RESIDUAL] + 1):
        row = [(fmean(across[p] for p in covers[n]), n) for n in covers if depths[n] == depth]
        skipping = {
            parent
            for name, parents in covers.items()
            for parent in parents
            if depths[parent] < depth < depths[name]
        }
        row += [(across[parent], _TOP) for parent in skipping]
        for position, (_, name) in enumerate(sorted(row, key=lambda entry: entry[0])):
            across.setdefault(name, position - (len(row) - 1) / 2)
    return {name: (across[name], depths[name]) for name in covers}


def _diagram(model: Model, random: tuple[str, ...], df: Mapping[str, str]) -> Figure:
    if len(model.terms) > _MOST_TERMS:
        raise LimitError(
            f"A diagram of {len(model.terms)} terms could not be read; the most is {_MOST_TERMS}. "
            "Draw a model without the highest interactions."
        )
    covers = _covers(model)
    positions = _positions(covers)
    breadth = 2 * max(abs(x) for x, _ in positions.values()) + 1
    letters, size = (24, 9) if breadth <= 4 else (16, 8) if breadth <= 7 else (12, 7.5)
    texts = {_TOP: "Mean\n1 df"}
    for name, value in df.items():
        label, count = (
            term_label(name, letters),
            wrapped(f"df = {value}" if " " in value else f"{value} df", letters, 4),
        )
        texts[name] = f"{f'({label})' if name in random else label}\n{count}"
    step = max(inches(text, size) for text in texts.values()) + 0.24
    lines = np.zeros(positions[RESIDUAL][1] + 1)
    for name, (_, depth) in positions.items():
        lines[depth] = max(lines[depth], texts[name].count("\n") + 1)
    heights = lines * size / 58 + 0.14
    gap = 0.26 if breadth <= 4 else 0.5
    bottoms = np.cumsum(heights + gap) - gap

    def point(name: str, side: float = 0) -> tuple[float, float]:
        x, depth = positions[name]
        own = (texts[name].count("\n") + 1) * size / 58
        return x, bottoms[depth] - heights[depth] / 2 + side * own / 2

    figure = picture("The design", bottoms[-1] + 0.85, max(4.5, breadth * step + 0.3))
    axes = figure.subplots()
    edges = [(point(parent, 1), point(name, -1)) for name in covers for parent in covers[name]]
    axes.add_collection(LineCollection(edges, colors=GREY, linewidths=0.8))
    for name in covers:
        box = {"boxstyle": "round,pad=0.35", **_BOXES[name in random]}
        style = literal(size, ha="center", va="center", color=INK, bbox=box, in_layout=False)
        axes.text(*point(name), texts[name], **style)
    axes.set(xlim=(-breadth / 2, breadth / 2), ylim=(bottoms[-1], 0))
    axes.set_axis_off()
    legend(figure, [(Patch(**_BOXES[False]), "fixed"), (Patch(**_BOXES[True]), "(random)")], 2)
    return figure
