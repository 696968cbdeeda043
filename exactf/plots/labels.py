"""Users' text in a picture: never read as mathtext or TeX, in a font that has it, cut to fit."""

import textwrap
from collections.abc import Sequence
from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.textpath import text_to_path

from derive.display.printout import plain

_ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"

_FONTS = (
    "DejaVu Sans",  # comes with matplotlib; the others lend it the scripts that it lacks
    "Noto Sans CJK JP",
    "Droid Sans Fallback",
    "Arial Unicode MS",
    "Microsoft YaHei",
    "Yu Gothic",
    "Malgun Gothic",
    "Nirmala UI",
    "Noto Sans Devanagari",
    "Noto Sans Thai",
)


@cache
def _families() -> list[str]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return [family for family in _FONTS if family in installed]


@cache
def _has_glyph(character: str) -> bool:
    paths = (
        font_manager.findfont(font_manager.FontProperties(family=[name])) for name in _families()
    )
    return any(font_manager.get_font(path).get_char_index(ord(character)) for path in paths)


def literal(size: float, **style: Any) -> dict[str, Any]:
    """The properties of a text that is drawn as it is written."""
    return {
        "fontsize": size,
        "fontfamily": _families(),
        "parse_math": False,
        "usetex": False,
    } | style


def drawable(text: object) -> str:
    """The text with control characters, and those that no font has, spelled out."""
    return "".join(c if c.isascii() or _has_glyph(c) else ascii(c)[1:-1] for c in plain(str(text)))


def inches(text: str, size: float) -> float:
    """The width of the longest line."""
    font = font_manager.FontProperties(family=_families(), size=size)
    measure = text_to_path.get_text_width_height_descent
    return max(measure(line, font, ismath=False)[0] for line in text.split("\n")) / 72


def shortened(text: object, most: int) -> str:
    """At most so many characters. The middle goes, since labels tend to differ at their ends."""
    text = drawable(text)
    if sum(1 if c < "\u2e80" else 2 for c in text) > 1.5 * len(text):
        most = max(3, most * 3 // 5)  # East Asian characters are wide
    if len(text) <= most:
        return text
    return text[: most // 2] + _ELLIPSIS + text[len(text) - (most - 1) // 2 :]


def wrapped(text: object, width: int, lines: int) -> str:
    """The text on a few lines, shortened if they cannot hold it."""
    most = width * lines
    while len(pieces := textwrap.wrap(shortened(text, most), width)) > lines:
        most -= 2
    return "\n".join(pieces)


def distinct(labels: Sequence[object], most: int) -> list[str]:
    """Short labels that still differ: what they share goes first, then they are numbered."""
    whole = [drawable(label) for label in labels]
    kinds = list(dict.fromkeys(whole))
    start = _shared(kinds)
    end = _shared([text[start:][::-1] for text in kinds])
    start, end = max(0, start - most // 3), max(0, end - most // 4)
    cores = [
        _ELLIPSIS * bool(start) + text[start : len(text) - end] + _ELLIPSIS * bool(end)
        for text in kinds
    ]
    for texts in (kinds, cores):
        short = [shortened(text, most) for text in texts]
        if len(set(short)) == len(kinds):
            break
    else:
        short = [f"{shortened(text, most - 4)} #{i}" for i, text in enumerate(kinds, start=1)]
    names = dict(zip(kinds, short, strict=True))
    return [names[text] for text in whole]


def _shared(texts: Sequence[str]) -> int:
    """How many characters all the texts begin with."""
    columns = enumerate(zip(*texts, strict=False))
    return next((index for index, column in columns if len(set(column)) > 1), min(map(len, texts)))


def term_label(name: str, width: int) -> str:
    """A term's name, broken after its colons where it is too wide."""
    lines: list[str] = []
    for factor in name.split(":"):
        short = wrapped(factor, width, 2)
        if lines and len(lines[-1]) + len(short) <= width:
            lines[-1] += f"{short}:"
        else:
            lines.append(f"{short}:")
    return "\n".join(lines).removesuffix(":")
