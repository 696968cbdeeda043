"""Named columns from any source, and the look-up of the model's names among them."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from derive.errors import DataError, listing, suggestion
from derive.model.layout import Codes
from numeric.inputs.tables.columns import PADDING, Column, taken
from numeric.inputs.tables.settings import Settings, option


def folded(name: str) -> str:
    """Return a name without its letter case, its accents' encoding or its stray spaces."""
    return " ".join(unicodedata.normalize("NFC", name.strip(PADDING)).casefold().split())


def counted(count: int, noun: str) -> str:
    """Return a count with its noun.

    >>> counted(1, "row"), counted(1200, "row")
    ('1 row', '1,200 rows')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(value: object) -> str:
    """Return a user's value, cut short enough for a message."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


@dataclass(frozen=True, eq=False, kw_only=True)
class Header:
    """The names of a table's columns, and how the table was read.

    `as_typed` marks text files and spreadsheets, which can only spell a missing value as text.
    """

    names: Sequence[str]
    origin: str = "the data"
    notes: tuple[str, ...] = ()
    settings: Settings = field(default_factory=Settings)
    as_typed: bool = False

    def matches(self, name: str, taken: Iterable[int] = ()) -> list[int]:
        """Return the indices of the columns of this name, in another letter case if need be."""
        free = [(i, other) for i, other in enumerate(self.names) if i not in taken]
        return [i for i, other in free if other == name] or [
            i for i, other in free if folded(other) == folded(name)
        ]

    def find(self, names: Sequence[str], notes: list[str]) -> list[int]:
        """Return one column's index for each name. An exact match never serves another name."""
        found: list[int] = []
        for name in names:
            others = {i for i, other in enumerate(self.names) if other != name and other in names}
            index = self.only(name, self.matches(name, others.union(found)))
            if self.names[index].strip(PADDING) != name:
                notes.append(
                    f"Column {quoted(self.names[index])} was taken for {name!r}. "
                    "Spell it so in the model to say which column is meant."
                )
            found.append(index)
        return found

    def only(self, name: str, indices: list[int]) -> int:
        """Return the one index among `indices`, or refuse a name that has no column or several."""
        if len(indices) > 1:
            raise DataError(
                f"Columns {listing(index + 1 for index in indices)} of {self.origin} are all named "
                f"{name!r}. Rename or remove all but one."
            )
        if indices:
            return indices[0]
        named = [other[:60] for other in self.names if other]
        advice = suggestion(name, named) if named else "It has no named columns."
        if " " in name and set(name.split()) <= set(named):
            advice = f"Did you mean {' + '.join(name.split())}?"
        if self.as_typed and not advice.startswith("Did"):
            advice += f" If the names are in another row, give {option('header_row')}."
        if not name.isascii() or not "".join(named).isascii():
            advice = " ".join([advice, *(n for n in self.notes if option("encoding") in n)])
        raise DataError(f"There is no column {name!r} in {self.origin}. {advice}")


@dataclass(frozen=True, eq=False, kw_only=True)
class Table(Header):
    """Rows in memory. `column` converts a column only when the model asks for it.

    `lines` holds each row's number in the file, and `delimiter` is that of a text file.
    """

    size: int
    column: Callable[[int], Column]
    lines: Sequence[int] | None = None
    delimiter: str | None = None

    def subset(self, rows: Codes) -> "Table":
        """Return a table of these rows, whose errors still give their numbers in the whole."""
        lines: Any = rows + 1 if self.lines is None else np.asarray(self.lines)[rows]
        return replace(
            self, size=len(rows), column=lambda at: taken(self.column(at), rows), lines=lines
        )

    def location(self, row: int) -> str:
        """Return where a user will find this row, as in "line 5 of data.csv"."""
        if self.lines is None:
            return f"row {row + 1} of {self.origin} (counting from 1)"
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]} of {self.origin}"

    def locations(self, rows: Iterable[int]) -> str:
        """Return where a user will find these rows, as in "lines 5 and 9"."""
        numbers = dict.fromkeys(row + 1 if self.lines is None else self.lines[row] for row in rows)
        unit = "line" if self.delimiter else "row"
        start = " (counting from 1)" if self.lines is None else ""
        return f"{unit}{'s' * (len(numbers) > 1)} {listing(numbers, most=12)}{start}"

    def complaint(self, column: int, row: int, fault: str) -> DataError:
        """Return an error about one value."""
        return DataError(f"In {self.location(row)}, {quoted(self.names[column])} {fault}")


class Wanted(NamedTuple):
    """Folded column names: the model's right side, all of the model's, and those of summaries."""

    factors: frozenset[str]
    required: frozenset[str]
    optional: frozenset[str]

    def score(self, names: Set[str]) -> int:
        """Return a header's score: the required names that it has count most.

        The optional names count only where the response is absent.
        """
        optional = 0 if self.required - self.factors <= names else len(self.optional & names)
        return len(self.required & names) * (len(self.optional) + 1) + optional

    def includes(self, name: str) -> bool:
        return folded(name) in self.required or folded(name) in self.optional


def first_line(error: BaseException) -> str:
    """Return the first line of another library's error, cut short enough for a message."""
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200].rstrip(".")
