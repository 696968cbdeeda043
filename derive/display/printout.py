"""What a result shows: tables of cells, and notes. Plain strings are always treated as text."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import TypeAlias

TIE = "\N{NO-BREAK SPACE}"
"""Joins words that should stay on one line."""


@dataclass(frozen=True)
class Number:
    """A right-aligned figure. CSV gets the full `value`; the other formats get `text`."""

    value: float | None
    text: str


@dataclass(frozen=True)
class Math:
    """A formula, in plain text and in LaTeX. Whoever writes `latex` escapes the names in it."""

    text: str
    latex: str


class WarningNote(str):
    """A note that is a warning: wherever it stands among a printout's notes, it is shown as one."""


Cell: TypeAlias = str | Number | Math


@dataclass(frozen=True)
class Table:
    title: str
    columns: tuple[str, ...]
    rows: tuple[tuple[Cell, ...], ...]

    def numeric(self, column: int) -> bool:
        return any(isinstance(row[column], Number) for row in self.rows)


@dataclass(frozen=True)
class Passage:
    """A sentence with formulas in it; or a `displayed` equation, which may break between cells."""

    cells: tuple[Cell, ...]
    displayed: bool = False


@dataclass(frozen=True)
class Step:
    title: str
    passages: tuple[Passage, ...]


@dataclass(frozen=True)
class Printout:
    """`flat` is the single table that CSV holds; it defaults to the first of `tables`. One that
    is costly can be given as a function.

    `warnings` can change a conclusion, so they stand before the tables, as do the `steps` of a
    derivation.
    """

    title: str
    tables: tuple[Table, ...]
    notes: tuple[str, ...] = ()
    flat: Table | Callable[[], Table] | None = None
    warnings: tuple[str, ...] = ()
    steps: tuple[Step, ...] = ()

    def __post_init__(self) -> None:
        if warnings := [note for note in self.notes if isinstance(note, WarningNote)]:
            object.__setattr__(self, "warnings", tuple(dict.fromkeys([*warnings, *self.warnings])))
            object.__setattr__(self, "notes", tuple(n for n in self.notes if n not in warnings))

    def flat_table(self) -> Table:
        flat = self.flat or self.tables[0]
        return flat if isinstance(flat, Table) else flat()


def plain(cell: Cell) -> str:
    """Return a cell's text, with control characters spelled out so that they cannot act."""
    text = cell if isinstance(cell, str) else cell.text
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c == TIE else ascii(c)[1:-1] for c in text)


def figure(value: float, digits: int = 5) -> str:
    """Return a number to `digits` significant figures, with an exponent only if it is far from 1.

    >>> figure(245.38176), figure(0.25), figure(1238197.6), figure(3e-9), figure(11)
    ('245.38', '0.25000', '1238198', '3.0000e-09', '11')
    """
    if isinstance(value, Integral) or value == 0:
        return str(int(value))
    if not math.isfinite(value):
        return str(value)
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])
    if -5 < exponent < 9:
        return f"{value:.{max(0, digits - 1 - exponent)}f}"
    return f"{value:.{digits - 1}e}"


def with_limits(estimate: float, lower: float, upper: float, digits: int = 3) -> list[str]:
    """Return an estimate and its limits, to the places that show the smaller margin to these
    `digits`.

    >>> with_limits(1003.683, 1001.2, 1006.166), with_limits(0.0, -2.1e-9, 2.1e-9)
    (['1003.68', '1001.20', '1006.17'], ['0', '-2.10e-09', '2.10e-09'])
    """
    ends = estimate, lower, upper
    half = min(filter(None, (estimate - lower, upper - estimate)), default=0)
    if not 1e-4 <= half < 1e9:
        return [
            figure(end, digits + int(math.log10(max(1, abs(end) / (half or 1))))) for end in ends
        ]
    return [f"{end:z.{max(0, digits - 1 - math.floor(math.log10(half)))}f}" for end in ends]


def number(value: float | None, digits: int = 5) -> Number:
    """Return a figure; None is left blank."""
    return Number(value, "" if value is None else figure(value, digits))


def degrees(value: float | None) -> Number:
    """Degrees of freedom: whole, or Satterthwaite's to two places."""
    if value is None:
        return Number(None, "")
    return Number(value, str(int(value)) if float(value).is_integer() else f"{value:.2f}")


def p_value(value: float | None) -> Number:
    """Return a probability: four places, or two figures and an exponent when it is small."""
    if value is None:
        return Number(None, "")
    if value < 1e-300:
        return Number(value, "<1e-300")
    return Number(value, f"{value:.4f}" if value >= 1e-3 else f"{value:.1e}")


def percent(value: float | None) -> Number:
    """Return a share, shown as a percentage."""
    return Number(value, "" if value is None else f"{value:.1%}")
