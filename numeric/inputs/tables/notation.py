"""How a column spells its numbers: the decimal mark and the thousands separator.

A notation is accepted only if every value of the column fits it. Where two notations fit and
give different numbers, as with a lone ``1,234``, nothing is guessed.
"""

import re
from collections.abc import Mapping
from string import ascii_lowercase
from typing import NamedTuple, Protocol

import numpy as np

from derive.display.printout import WarningNote
from numeric.arrays import Floats
from numeric.inputs.tables.settings import list_option, option
from numeric.inputs.tables.table import Table, quoted

# In lower case: what R, SAS, Minitab, SPSS, Stata, pandas, databases and spreadsheets write.
MISSING = (
    *("", "na", "nan", ".", "#n/a", "*", "n/a", "n.a.", "null", "\\n", "<na>", "._"),
    *(f".{letter}" for letter in ascii_lowercase),
    *("#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#nv", "#wert!", "#n/d", "#n/b"),
)

_NUMERAL = re.compile(r"[-+\u2212]?[.,]?\d[\d\s.,'\u2019]*(?:[eE][-+]?\d+)?")
# Accountants' negatives, percentages, amounts of money, and digits of other scripts.
_DISGUISED = re.compile(
    r"\(\d[\d., ]*\)|\d[\d., ]*[-%$€£¥]|-?[$€£¥] ?-?\d[\d., ]*|[-\u2013]\d[\d., ]*%|\u2013\d[\d.,]*"
    r"|.?(?![0-9])\d+(?:.\d+)?"
)
_SEPARATORS = {"": "", ",": ",", ".": ".", " ": " \xa0\u2009\u202f", "'": "'\u2019"}
_NAMES = {",": "comma", ".": "point", " ": "space", "'": "apostrophe"}


class Notation(NamedTuple):
    decimal: str
    thousands: str

    @property
    def pattern(self) -> str:
        """A number in this notation, as a regular expression that Python and Polars both read."""
        whole, mark = "[0-9]+", f"[{self.decimal}]"
        if self.thousands:
            gap = f"[{_SEPARATORS[self.thousands]}]"
            whole += f"|[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{3}})+"
            whole += f"|[1-9][0-9]?(?:{gap}[0-9]{{2}})+{gap}[0-9]{{3}}"
        digits = f"(?:(?:{whole})(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]{{1,4}})?"
        return f"[-+\u2212]?(?:{digits}|[iI]nf(?:inity)?|INF)"

    @property
    def replacements(self) -> dict[str, str]:
        """The signs to replace, in order, to reach Python's spelling."""
        return dict.fromkeys(_SEPARATORS[self.thousands], "") | {self.decimal: ".", "\u2212": "-"}


PLAIN = Notation(".", "")


def is_numeral(text: str) -> bool:
    """Return whether text looks like a number, in whatever notation."""
    return bool(_NUMERAL.fullmatch(text))


class Text(Protocol):
    """The values of a column that are text, without padding and without the missing ones."""

    def misfit(self, pattern: str) -> tuple[int, str] | None:
        """Return the first row that does not match the pattern, and its text."""


class ShortText(NamedTuple):
    """Text in Python: each distinct value, by the first row that holds it."""

    by_row: Mapping[int, str]

    def misfit(self, pattern: str) -> tuple[int, str] | None:
        fits = re.compile(pattern).fullmatch
        return min(
            ((row, text) for row, text in self.by_row.items() if not fits(text)), default=None
        )


def find_notation(table: Table, texts: Mapping[int, Text], notes: list[str]) -> Notation:
    """Return the one notation of these columns, given by their indices in the table."""
    settings = table.settings
    allowed = [
        Notation(decimal, thousands)
        for decimal in ([settings.decimal] if settings.decimal else ".,")
        for thousands in (_SEPARATORS if settings.thousands is None else [settings.thousands])
        if decimal != thousands
    ]

    def misfit(pattern: str) -> tuple[int, int, str] | None:
        found = ((column, text.misfit(pattern)) for column, text in texts.items())
        return min(((hit[0], column, hit[1]) for column, hit in found if hit), default=None)

    fitting: dict[str, Notation] = {}
    failures = []
    for notation in allowed:
        if notation.decimal in fitting:
            continue
        if failure := misfit(notation.pattern):
            failures.append(failure)
        elif notation == PLAIN and table.delimiter != ";":
            return notation
        else:
            fitting[notation.decimal] = notation
    if not fitting:
        if stranger := misfit("|".join(notation.pattern for notation in allowed)):
            row, column, text = stranger
            if text == table.names[column]:
                raise table.complaint(column, row, "holds its own name. Delete repeated headers.")
            units = "" if row or not table.as_typed else " If the row holds units, delete it."
            raise table.complaint(column, row, _not_a_number(text) + units)
        row, column, text = max(failures)
        raise table.complaint(
            column,
            row,
            f"is {quoted(text)}, but the rows above use other decimal or thousands marks. "
            "Write all the numbers one way.",
        )
    if len(fitting) > 1 and (marked := misfit("[^.,]*")):
        raise table.complaint(marked[1], marked[0], _ambiguous(marked[2]))
    notation = next(iter(fitting.values()))
    if notation.decimal == "," and settings.decimal is None and settings.thousands != ".":
        notes.append(f"Commas were read as decimal marks. To override, give {option('decimal')}.")
    if notation.thousands and settings.thousands is None:
        notes.append(
            f"The {_NAMES[notation.thousands]} in a number was read as a thousands separator. "
            f"To override, give {option('thousands')}."
        )
    return notation


def thousands_warnings(table: Table, index: int, text: Text, floats: Floats) -> list[WarningNote]:
    """Return a warning where 1.012 stands beside 987: as thousands, they would be of one size."""
    sample = np.abs(floats[:: 1 + len(floats) // 2000])
    sample = sample[np.isfinite(sample) & (sample > 0)]
    whole = sample == np.rint(sample)
    if whole.all() or not whole.any() or sample[~whole].min() < 1:
        return []
    apart = np.median(sample[whole]) >= 1000**0.5 * np.median(sample[~whole])
    if not apart or text.misfit(r"-?[0-9]{1,3}(?:\.[0-9]{3})?"):
        return []
    return [
        WarningNote(
            f"{quoted(table.names[index])} has {sample[~whole][0]:.3f} beside "
            f"{sample[whole].max():.0f}, and its points were read as decimal marks. If they "
            f"separate thousands, give {option('thousands', '.')}; if not, "
            f"{option('decimal', '.')}."
        )
    ]


def _not_a_number(text: str) -> str:
    """Return what is wrong with this text. A number in disguise must not be dropped as missing."""
    if _DISGUISED.fullmatch(text):
        return (
            f"is {quoted(text)}. Write it as a plain number such as -0.5, with any minus sign "
            "first and no other signs."
        )
    if re.fullmatch("[-+]?[0-9][0-9., ']*", text):
        return (
            f"is {quoted(text)}, whose marks do not make a number. Correct it, or check "
            f"{option('decimal')} and {option('thousands')}."
        )
    return (
        f"is {quoted(text)}, which is not a number. Correct it, or if it means missing, give "
        f"{list_option('missing', [text[:40]])}."
    )


def _ambiguous(text: str) -> str:
    mark, other = ",." if "," in text else ".,"
    return (
        f"is {quoted(text)}, which is ambiguous: its {_NAMES[mark]} may be a decimal mark or a "
        f"thousands separator. Give {option('decimal', mark)} for the first, or "
        f"{option('decimal', other)} for the second."
    )
