"""Finding the header among the first rows of a text file or a sheet.

The model names the columns that it needs, so the header is the first row that has most of those
names and is as wide as the rows below it. That is far surer than any guess from shapes alone.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from derive.errors import DataError, suggestion
from numeric.inputs.tables.columns import PADDING
from numeric.inputs.tables.labels import label
from numeric.inputs.tables.settings import option
from numeric.inputs.tables.table import Wanted, counted, folded

HEADER_SEARCH = 100
LOOKAHEAD = 20


class Candidate(NamedTuple):
    """How well a row would serve as the header. A larger tuple is a better one."""

    plausible: bool
    names_found: int
    fits: bool


def is_blank(row: Sequence[Any]) -> bool:
    """Return whether every field is empty or white space."""
    return not any(value.strip(PADDING) if isinstance(value, str) else True for value in row)


def filled_width(row: Sequence[Any]) -> int:
    """Return the number of fields, less the empty ones at the end."""
    width = len(row)
    while width and is_blank(row[width - 1 : width]):
        width -= 1
    return width


def best_header(
    rows: Sequence[Sequence[Any]], wanted: Wanted, only_first: bool
) -> tuple[Candidate, int]:
    """Return the score of the row that would best serve as the header, and its index."""
    best = Candidate(False, -1, False), 0
    filled = [index for index, row in enumerate(rows) if not is_blank(row)]
    for position, index in enumerate(filled[: 1 if only_first else HEADER_SEARCH]):
        names = {folded(label(value)) for value in rows[index]} - {""}
        found = wanted.score(names)
        if found <= best[0].names_found and best[0].fits:
            continue
        below = Counter(len(rows[i]) for i in filled[position + 1 : position + 1 + LOOKAHEAD])
        usual = below.most_common(1)[0][0] if below else len(rows[index])
        fits = len(names) > 1 and filled_width(rows[index]) <= usual <= len(rows[index]) + 1
        candidate = Candidate(fits and found > 0, found, fits)
        if candidate > best[0]:
            best = candidate, index
    return best


class HeaderRows(NamedTuple):
    """The columns' names, the index of the header's last row, and notes on how it was found."""

    names: list[str]
    last: int
    notes: tuple[str, ...]


def header_of(rows: Sequence[Sequence[Any]], best: int, wanted: Wanted, unit: str) -> HeaderRows:
    """Return the header at row `best`, with up to two adjacent rows if they add wanted names.

    A name then stands above empty cells, as it does when they are merged.
    """
    names, first, last = list(map(label, rows[best])), best, best
    spans = [(top, end) for end in range(best, best + 3) for top in range(best, end - 3, -1)]
    for top, end in spans:
        if top < 0 or end >= len(rows) or any(map(is_blank, rows[top : end + 1])):
            continue
        columns = zip_longest(*(map(label, row) for row in rows[top : end + 1]), fillvalue="")
        lowest = [next(filter(None, reversed(column)), "") for column in columns]
        if {*map(folded, lowest)} & wanted.required > {*map(folded, names)} & wanted.required:
            names, first, last = lowest, top, end
    notes = []
    if skipped := sum(not is_blank(row) for row in rows[:first]):
        notes.append(
            f"The header was found in {unit} {first + 1}, and {counted(skipped, unit)} of text "
            f"above it skipped. To override, give {option('header_row')}."
        )
    if last > first:
        notes.append(f"The header takes {last - first + 1} {unit}s. Each column's lowest names it.")
    return HeaderRows(names, last, tuple(notes))


def chosen_sheet(sheet: str | int, names: Sequence[str], origin: str, noun: str) -> str:
    """Return the sheet of the name, or else of the number, that the user gave."""
    alike = [name for name in names if isinstance(sheet, str) and folded(name) == folded(sheet)]
    if alike:
        return sheet if isinstance(sheet, str) and sheet in alike else alike[0]
    numbered = {str(number): name for number, name in enumerate(names, start=1)}
    if str(sheet) not in numbered:
        raise DataError(
            f"There is no {noun} {sheet!r} in {origin}. {suggestion(str(sheet), names)} "
            f"A {noun} may also be given by its number, counted from 1."
        )
    return numbered[str(sheet)]


def no_header(origin: str, header_row: int | None) -> DataError:
    """Return the error for a file, or a given header row, that is empty."""
    if header_row is None:
        return DataError(f"There is nothing in {origin}. Give a header and a row for each value.")
    return DataError(f"Row {header_row} of {origin} is empty. Check {option('header_row')}.")
