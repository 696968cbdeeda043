"""Finding the header among the first rows of a text file or a sheet.

The model names the columns that it needs, so the header is the first row that has most of those
names and is as wide as the rows below it. That is far surer than any guess from shapes alone.
"""

from collections import Counter
from collections.abc import Sequence, Set
from typing import Any, NamedTuple

from derive.errors import DataError
from numeric.inputs.columns import PADDING
from numeric.inputs.labels import label
from numeric.inputs.settings import option
from numeric.inputs.table import counted, folded

HEADER_SEARCH = 100
LOOKAHEAD = 20


class Wanted(NamedTuple):
    """Folded column names: the model's factors, all of the model's, and those of summaries."""

    factors: frozenset[str]
    required: frozenset[str]
    optional: frozenset[str]

    def score(self, names: Set[str]) -> int:
        """How many are among these names, one required name outweighing all the optional."""
        return len(self.required & names) * (len(self.optional) + 1) + len(self.optional & names)


class Candidate(NamedTuple):
    """How well a row would serve as the header. A larger tuple is a better one."""

    plausible: bool
    names_found: int
    fits: bool


def is_blank(row: Sequence[Any]) -> bool:
    return not any(value.strip(PADDING) if isinstance(value, str) else True for value in row)


def filled_width(row: Sequence[Any]) -> int:
    """The number of fields, less the empty ones at the end."""
    width = len(row)
    while width and is_blank(row[width - 1 : width]):
        width -= 1
    return width


def best_header(
    rows: Sequence[Sequence[Any]], wanted: Wanted, only_first: bool
) -> tuple[Candidate, int]:
    """The best of these rows, and its index."""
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


def title_note(rows: Sequence[Sequence[Any]], header: int, unit: str) -> tuple[str, ...]:
    """A note on whatever stands above the header."""
    skipped = sum(not is_blank(row) for row in rows[:header])
    if not skipped:
        return ()
    return (
        f"The header was found in {unit} {header + 1}, and {counted(skipped, unit)} of text above "
        f"it skipped. To override, give {option('header_row')}.",
    )


def no_header(origin: str, header_row: int | None) -> DataError:
    if header_row is None:
        return DataError(f"There is nothing in {origin}. Give a header and a row for each value.")
    return DataError(f"Row {header_row} of {origin} is empty. Check {option('header_row')}.")
