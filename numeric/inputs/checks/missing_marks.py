"""Warnings of labels and numbers, such as ? or -999, that often stand for a missing value."""

import re
from collections.abc import Sequence

import numpy as np

from derive.display.printout import WarningNote
from derive.errors import listing
from numeric.arrays import Floats
from numeric.inputs.tables.columns import Mask
from numeric.inputs.tables.labels import label
from numeric.inputs.tables.notation import MISSING
from numeric.inputs.tables.settings import list_option, option
from numeric.inputs.tables.table import quoted

_MARK = re.compile(
    r"\?+|-+|[\u2013\u2014]|#[\w/\u00a1\u00bf]{3,12}[!?]|NaT|<null>|\(?(?:[Mm]issing|MISSING|blank)\)?"
    r"|[Nn]\. ?[AaDdVv]\.?|[Nn]/[Dd]|k\. ?A\."
)
COMMON_MARKS = frozenset({*MISSING, *map(str.upper, MISSING), "NaN", "?", "-"})
_LABELS = frozenset({"Na", "Nan", "null", "Null"})  # Sodium, a name, and a genotype.
_CODES = frozenset(sign * (10.0**digits - 1) for digits in range(2, 8) for sign in (1, -1))


def mark_warnings(name: str, levels: Sequence[str], values: dict[str, float]) -> list[WarningNote]:
    """Return a warning of the labels that mean missing in other programs.

    `values` holds the value of each label that is a number.
    """
    marks = [
        text
        for text in levels
        if (text.lower() in MISSING and text not in _LABELS) or _MARK.fullmatch(text)
    ]
    if "+" in levels or "**" in levels:  # The signs of a factorial design, or a rating.
        marks = [text for text in marks if text.strip("-\u2013\u2014*")]
    if codes := [text for text, value in values.items() if value in _CODES or value == -9]:
        others = [value for text, value in values.items() if text not in codes]
        far = 3 * max(map(abs, others), default=np.inf)
        unsigned = len(others) > 1 and min(others) >= 0
        marks += [t for t in codes if abs(values[t]) > far or (unsigned and values[t] < 0)]
    if not marks:
        return []
    return [
        WarningNote(
            f"In {name}, the label {listing(map(quoted, marks))} is taken as a level. If it means "
            f"missing, give {list_option('missing', marks)}; if not, {option('keep_na', True)}."
        )
    ]


def code_warnings(
    name: str, extremes: Sequence[float], floats: Floats, kept: Mask
) -> list[WarningNote]:
    """Return warnings where an extreme of a measurement is an outlying code such as -999."""
    warnings = []
    for code in sorted(_CODES.intersection(round(float(end), 6) for end in extremes)):
        numbers = floats[kept]
        rest = numbers[numbers != code]
        if len(rest) < 3 or 2 * len(rest) < len(numbers):
            continue
        gap, span = np.abs(rest - code).min(), np.ptp(rest)
        if (code < 0 <= rest.min()) or gap > 3 * max(span, np.abs(rest).max() / 3):
            finding = f"{quoted(name)} has the value {code:.0f}, far from the others"
            remedy = f"If it means missing, give {list_option('missing', [label(code)])}."
            warnings.append(WarningNote(f"{finding}, and it is taken as a number. {remedy}"))
    return warnings
