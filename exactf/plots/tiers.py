"""An axis of cells, with one tier of labels for each factor and the outermost factor lowest.

A tier's labels lie flat if they fit, and else stand upright. If even that is too tight, the
outermost tier names some of its levels, and an inner one says how many it has.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from derive.model.design import Design
from derive.model.layout import Codes, Grouping, Layout
from exactf.plots.canvas import GREY, INK, PALE, WIDTH, dress, picture
from exactf.plots.labels import distinct, inches, literal, shortened, wrapped

_SIZE, _LINE = 7.5, 0.125
"""The labels' size in points, and the inches that a line of them takes."""

_WIDEST = 11.0
_MOST_RULES = 130


@dataclass(frozen=True, eq=False)
class Tier:
    """Group ``g`` of the cells runs from ``edges[g]`` to ``edges[g + 1]`` along the axis."""

    factor: str
    groups: Grouping
    edges: Codes


@dataclass(frozen=True)
class _Lettering:
    positions: Sequence[float]
    texts: Sequence[str]
    upright: bool = False
    complete: bool = True

    @property
    def height(self) -> float:
        if self.upright:
            return max(inches(text, _SIZE) for text in self.texts) + 0.14
        return _LINE * max(text.count("\n") + 1 for text in self.texts) + 0.1


def outermost_first(design: Design, factors: Iterable[str]) -> list[str]:
    """Those with the fewest levels first, which puts a parent before what is nested in it."""

    def levels(factor: str) -> tuple[int, int]:
        parents = design.model.parents(factor)
        return design.layout.grouping((*parents, factor)).size, len(parents)

    return sorted(factors, key=levels)


def tiers_of(layout: Layout, factors: Sequence[str]) -> list[Tier]:
    """The combinations of these factors in lexical order, each one unit wide."""
    slots = layout.grouping(factors).members
    tiers = []
    for depth, factor in enumerate(factors, start=1):
        groups = layout.grouping(factors[:depth])
        edges = np.cumsum(np.bincount(groups.codes[slots]))
        tiers.append(Tier(factor, groups, np.concatenate([[0], edges])))
    return tiers


def tiered_chart(
    title: str, layout: Layout, tiers: Sequence[Tier], height: float, margin: float = 0
) -> tuple[Figure, Axes]:
    """A figure, and axes `height` inches tall above the tiers. `margin` is for wide tick labels."""
    slots = tiers[-1].groups.size
    margin += 0.7 + 0.06 * np.clip(max(len(tier.factor) for tier in tiers), 8, 16)
    needed = slots * _LINE * 1.05 + margin
    width = needed if WIDTH < needed <= _WIDEST else WIDTH
    unit = (width - margin) / slots
    letterings = [_letter(layout, tier, unit, tier is tiers[0]) for tier in tiers]
    factors = [wrapped(name, 16, 2) for name in distinct([tier.factor for tier in tiers], 30)]
    least = [_LINE * name.count("\n") + 0.2 for name in factors]
    floors = np.cumsum([0, *np.maximum(least, [lettering.height for lettering in letterings])])
    figure = picture(title, height + floors[-1] + 0.75, width)
    axes, strip = figure.subplots(
        2, sharex=True, height_ratios=[height, floors[-1]], gridspec_kw={"hspace": 0}
    )
    middles = (floors[:-1] + floors[1:]) / 2
    for tier, lettering, middle, floor in zip(tiers, letterings, middles, floors, strict=False):
        style = literal(_SIZE, ha="center", va="center", color=INK, in_layout=False)
        for position, text in zip(lettering.positions, lettering.texts, strict=True):
            strip.text(position, middle, text, rotation=90 * lettering.upright, **style)
        if lettering.complete:
            strip.vlines(tier.edges, floor, 2 * middle - floor, color=PALE, linewidth=0.8)
        elif len(lettering.texts) > 1:
            top = 2 * middle - floor
            strip.vlines(lettering.positions, top - 0.04, top, color=GREY, linewidth=0.8)
        if tier is not tiers[-1] and tier.groups.size <= _MOST_RULES // 3:
            for edge in tier.edges[1:-1]:
                axes.axvline(edge, color=PALE, linewidth=0.8, zorder=1)
    strip.hlines(floors, 0, slots, color=PALE, linewidth=0.8, clip_on=False)
    strip.set_yticks(middles, factors, **literal(8, color=INK))
    strip.set(xlim=(0, slots), ylim=(0, floors[-1]), xticks=[], frame_on=False)
    strip.tick_params(length=0, pad=7)
    dress(axes)
    return figure, axes


def _letter(layout: Layout, tier: Tier, unit: float, outermost: bool) -> _Lettering:
    """How to label a tier when each slot is `unit` inches wide."""
    centres, size = (tier.edges[:-1] + tier.edges[1:]) / 2, tier.groups.size
    length = unit * tier.edges[-1]

    def names(groups: Iterable[int], most: int) -> list[str]:
        return distinct(
            [layout.cell(tier.groups.members[g], [tier.factor])[0] for g in groups], most
        )

    if size <= _MOST_RULES:
        rooms = unit * np.diff(tier.edges)
        letters = int(rooms.min() / 0.068)
        flat = names(range(size), max(28, 3 * letters - 8))
        if letters >= 12:
            flat = [wrapped(text, letters, 3) for text in flat]
        if all(inches(text, _SIZE) + 0.03 <= room for text, room in zip(flat, rooms, strict=True)):
            return _Lettering(list(centres), flat)
        if rooms.min() >= _LINE * 0.8:
            return _Lettering(list(centres), names(range(size), 24), upright=True)
    if outermost:
        shown = spaced(centres * unit, 2.2 * _LINE)
        texts = names(shown, 24)
        upright = max(inches(text, _SIZE) for text in texts) > 1.9 * _LINE
        return _Lettering(list(centres[shown]), texts, upright, complete=False)
    labels = layout.labels[layout.factors.index(tier.factor)]
    ends = [shortened(label, int(length * 3)) for label in (labels[0], labels[-1])]
    summary = f"{size:,} groups, too narrow to name; labels run from {ends[0]} to {ends[1]}"
    return _Lettering([tier.edges[-1] / 2], [summary], complete=False)


def spaced(positions: np.ndarray, gap: float) -> list[int]:
    """Which of these ascending positions to label, so that no two are closer than `gap`."""
    chosen = [0]
    while (following := int(np.searchsorted(positions, positions[chosen[-1]] + gap))) < len(
        positions
    ):
        chosen.append(following)
    return chosen
