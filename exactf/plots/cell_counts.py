"""The counts of the cells: a grid where factors cross, and bars where they are all nested."""

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from derive.model.design import Design
from derive.model.layout import Layout
from exactf.plots.canvas import BLUE, GREY, INK, dress
from exactf.plots.labels import distinct, inches, literal, wrapped
from exactf.plots.sources import Analysis, data_of
from exactf.plots.tiers import outermost_first, spaced, tiered_chart, tiers_of
from numeric.analyses.anova_table.diagnostics import factor_cells

_FAINT, _BAR = "#cfe2f3", "#6fa3d2"
_SHADES = LinearSegmentedColormap.from_list("counts", [_FAINT, BLUE]).with_extremes(bad="white")
_MOST_PIXELS = 400


def counts(result: Analysis) -> Figure:
    """How many rows each cell has. Where factors cross, an empty cell is white.

    >>> import numeric
    >>> result = numeric.anova("tension ~ position*spool", "examples/filaments.csv")
    >>> counts(result).get_suptitle()
    '78 rows in 24 cells, from 2 to 4 in each'
    """
    design = factor_cells(*data_of(result))[0]
    layout = design.layout
    least, most = layout.counts.min(), layout.counts.max()
    each = f"{most:,}" if least == most else f"from {least:,} to {most:,}"
    title = f"{layout.rows:,} rows in {layout.size:,} cells, {each} in each"
    down, across = _sides(design)
    return _grid(title, layout, down, across) if down else _bars(title, layout, across)


def _sides(design: Design) -> tuple[list[str], list[str]]:
    """Share the factors between two sides of about one length, keeping nested ones together."""
    layout = design.layout
    families: list[set[str]] = []
    for factor in layout.factors:
        family = {factor, *design.model.parents(factor)}
        kin = [other for other in families if other & family]
        families = [other for other in families if other not in kin] + [family.union(*kin)]

    def ordered(factors: set[str]) -> list[str]:
        return outermost_first(design, (f for f in layout.factors if f in factors))

    def length(factors: set[str]) -> int:
        return layout.grouping(ordered(factors)).size

    sides: list[set[str]] = [set(), set()]
    for family in sorted(families, key=length, reverse=True):
        min(sides, key=length).update(family)
    sides.sort(key=lambda side: (bool(side), length(side)))
    return ordered(sides[0]), ordered(sides[1])


def _bars(title: str, layout: Layout, factors: list[str]) -> Figure:
    tiers = tiers_of(layout, factors)
    figure, axes = tiered_chart(title, layout, tiers, 1.7)
    heights = layout.counts[tiers[-1].groups.members]
    if layout.size <= 150:
        axes.bar(np.arange(layout.size) + 0.5, heights, width=0.8, color=_BAR)
    else:
        edges = np.linspace(0, layout.size, min(layout.size, _MOST_PIXELS) + 1).round().astype(int)
        for extreme, colour, name in (
            (np.maximum, _FAINT, "largest"),
            (np.minimum, _BAR, "smallest"),
        ):
            tops = extreme.reduceat(heights, edges[:-1])
            axes.stairs(tops, edges, fill=True, color=colour, label=f"{name} of neighbouring cells")
        if layout.size > _MOST_PIXELS:
            figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=8)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    dress(axes, y="rows")
    return figure


def _grid(title: str, layout: Layout, down: list[str], across: list[str]) -> Figure:
    rows, columns = layout.grouping(down), layout.grouping(across)
    # A side with more levels than pixels is drawn in blocks of neighbours.
    shape = min(rows.size, _MOST_PIXELS // 2), min(columns.size, _MOST_PIXELS)
    row_block = np.arange(rows.size) * shape[0] // rows.size
    column_block = np.arange(columns.size) * shape[1] // columns.size
    totals = np.zeros(shape)
    np.add.at(totals, (row_block[rows.codes], column_block[columns.codes]), layout.counts)
    totals /= np.outer(np.bincount(row_block), np.bincount(column_block))
    darkest = totals.max() * (3 if np.ptp(totals) == 0 else 1)
    blocked = shape != (rows.size, columns.size)

    height = float(np.clip(0.3 * rows.size, 0.8, 4.5))
    shown = spaced(np.arange(rows.size) * height / rows.size, 0.13)
    cells = [layout.cell(rows.members[row], down) for row in shown]
    parts = [distinct(part, max(8, 26 // len(down))) for part in zip(*cells, strict=True)]
    names = [", ".join(name) for name in zip(*parts, strict=True)]
    margin = max(0.0, max(inches(name, 7.5) for name in names) - 0.6)
    digits = len(f"{layout.counts.max():,}")
    numbered = rows.size <= 30 and columns.size * (0.07 * digits + 0.06) <= 6.2 - margin
    margin += 0.9 * (not numbered)

    figure, axes = tiered_chart(title, layout, tiers_of(layout, across), height, margin)
    image = axes.imshow(
        np.ma.masked_equal(totals, 0),
        cmap=_SHADES,
        vmin=0,
        vmax=darkest,
        extent=(0, columns.size, rows.size, 0),
        origin="upper",
        aspect="auto",
        interpolation="nearest",
    )
    dress(axes)
    axes.set_ylabel(wrapped(", ".join(down), int(14 * height), 3), **literal(8, color=INK))
    axes.set_yticks(np.add(shown, 0.5), names, **literal(7.5))
    if numbered:
        axes.vlines(range(1, columns.size), 0, rows.size, color="white", linewidth=1)
        axes.hlines(range(1, rows.size), 0, columns.size, color="white", linewidth=1)
        for (row, column), count in np.ndenumerate(totals):
            colour = "white" if count > 0.7 * darkest else INK if count else GREY
            style = literal(7.5, ha="center", va="center", color=colour, in_layout=False)
            axes.text(column + 0.5, row + 0.5, f"{count:,.0f}", **style)
    else:
        ticks = MaxNLocator(4, integer=not blocked)
        bar = figure.colorbar(image, ax=axes, pad=0.015, aspect=8 * height, ticks=ticks)
        bar.set_label("mean rows\nper cell" if blocked else "rows", fontsize=8)
        bar.ax.tick_params(labelsize=8)
    return figure
