"""What the pictures share: the figure, its colours, and a way to draw a million points.

Everything is set on the artists themselves, never through pyplot or `rcParams`.
"""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.text import Text

from derive.errors import OptionError
from exactf.plots.labels import literal, wrapped
from numeric.engine.cells import Cells

# Blue and orange stay apart in each common form of colour blindness, and in grey.
BLUE, ORANGE, GREEN = "#0b5fa5", "#d9730d", "#2a8a6e"
INK, GREY, PALE = "#1f2933", "#7b8794", "#dde2e7"
SERIES = BLUE, ORANGE, GREEN, INK, "#a8449c", "#6fb7e9", "#b3261e", "#8a6d1a"
MARKERS = "osD^vPX*"

WIDTH = 7.5
"""Inches: the text of a printed page, and a little more."""

_GRID = 500, 300
_FEW_POINTS = 5_000


class Picture(Figure):
    """A figure that a notebook shows without pyplot or a magic command."""

    def draw(self, renderer: RendererBase) -> None:
        """Draw without LaTeX, which the user's `text.usetex` would call for the ticks' labels."""
        for text in self.findobj(Text):
            text.set_usetex(False)
        for axis in self.findobj(Axis):
            if hasattr(formatter := axis.get_major_formatter(), "set_usetex"):  # From version 3.10.
                formatter.set_usetex(False)
        super().draw(renderer)

    def png(self, dpi: float) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
        return buffer.getvalue()

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return self.png(192), {"width": round(96 * self.get_figwidth())}


def picture(title: str, height: float, width: float = WIDTH) -> Picture:
    """An empty figure, of a size in inches."""
    figure = Picture(figsize=(width, height), layout="constrained", facecolor="white")
    heading = wrapped(title, int(11 * width), 2)
    figure.suptitle(heading, x=0.1 / width, ha="left", **literal(11, color=INK))
    return figure


def dress(axes: Axes, x: str = "", y: str = "") -> None:
    """Quiet axes, with these names."""
    axes.set_facecolor("white")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(labelsize=8, color=GREY, labelcolor=INK)
    axes.set_xlabel(wrapped(x, 50, 2), **literal(9, color=INK))
    axes.set_ylabel(wrapped(y, 36, 2), **literal(9, color=INK))


def legend(figure: Figure, entries: list[tuple[Any, str]], columns: int = 4) -> None:
    """A key below the picture."""
    handles = [handle for handle, _ in entries]
    style: dict[str, Any] = {"frameon": False, "fontsize": 8, "columnspacing": 1.5}
    blanks = ["-"] * len(entries)  # matplotlib would drop a name that starts with an underscore
    key = figure.legend(handles, blanks, loc="outside lower center", ncols=columns, **style)
    for text, (_, name) in zip(key.get_texts(), entries, strict=True):
        text.set(
            text=wrapped(name, int(14 * figure.get_figwidth() / columns), 2),
            **literal(8, color=INK),
        )


def dots(axes: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> Any:
    """Draw points. Of many that would hide each other one is kept, so no outlier is lost."""
    if crowded := len(x) > _FEW_POINTS:
        across, up = (
            ((values - values.min()) / (np.ptp(values) or 1) * steps).astype(np.int64)
            for values, steps in zip((x, y), _GRID, strict=True)
        )
        owner = np.full((_GRID[0] + 1, _GRID[1] + 1), -1)
        owner[across, up] = np.arange(len(x))
        x, y = x[owner[owner >= 0]], y[owner[owner >= 0]]
    return axes.plot(x, y, "o", markeredgewidth=0, rasterized=crowded, **style)[0]


def response_axis(name: str | None, cells: Cells) -> tuple[float, str]:
    """What to add to the stored responses, and their name. A huge mean goes in the name."""
    name = name or "response"
    spread = np.ptp(cells.means if cells.values is None else cells.values)
    if 0 < spread < 1e-9 * abs(cells.offset):
        return 0, f"{name} {'-' if cells.offset > 0 else '+'} {abs(cells.offset):.16g}"
    return cells.offset, name


def require(result: object, kind: Any, makers: str) -> None:
    """Refuse a result of the wrong kind."""
    if not isinstance(result, kind):
        raise OptionError(f"This needs the result of {makers}; got a {type(result).__name__}.")
