"""Values as labels: their spelling, their order, and what is suspicious about them.

Labels are strings, in an order that depends neither on the order of the rows nor on where the
data came from: numbers by value, and then text, sorted.
"""

import datetime
import json
import math
import re
import unicodedata
from decimal import Context, Decimal
from typing import Any

import numpy as np

from derive.display.printout import WarningNote
from derive.errors import DataError
from derive.model.tokens import spelled
from numeric.inputs.tables.columns import PADDING, is_missing
from numeric.inputs.tables.table import quoted

_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_WORD = re.compile(r"[\w.]+")
_WIDE = Context(prec=100, traps=[])

# Levels for each row, above which a column of fractions is queried, and above which refused.
_WARNING_SHARE, _COVARIATE_SHARE = 0.6, 0.8
_COVARIATE_ROWS = 6


def label(value: Any) -> str:
    """Return the label of a value, which is empty if the value is missing.

    >>> [label(value) for value in (" 01", 1.0, 2.5, None, "None")]
    ['01', '1', '2.5', '', 'None']
    """
    if isinstance(value, str):
        text = value.strip(PADDING)
        return text if text.isascii() else unicodedata.normalize("NFC", text)
    if isinstance(value, bytes):
        return label(value.decode(errors="backslashreplace"))
    if type(value) is int and value.bit_length() < 1024:
        return str(value)
    if is_missing(value):
        return ""
    if isinstance(value, float | np.floating | Decimal):
        if math.isfinite(value) and value == int(value):
            return str(int(value))
        text = str(value)
        return text if "e" in text.lower() else text.rstrip("0")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return f"{Decimal(value):e}" if type(value) is int else str(value)


def label_values(levels: list[str]) -> dict[str, float]:
    """Return the values of those labels that are numbers."""
    return {text: float(text.replace(",", ".")) for text in filter(_NUMBER.fullmatch, levels)}


def natural_order(levels: list[str], values: dict[str, float]) -> list[str]:
    """Return the labels in order: numbers by their `values`, and then text, sorted.

    >>> natural_order(["b", "10", "a", "9"], {"10": 10.0, "9": 9.0})
    ['9', '10', 'a', 'b']
    """
    numbers = sorted(sorted(values), key=values.__getitem__)
    if numbers and max(-values[numbers[0]], values[numbers[-1]]) >= 2**53:
        numbers.sort(key=lambda text: _WIDE.create_decimal(text.replace(",", ".")))
    return numbers + sorted(text for text in levels if text not in values)


def covariate_option(name: str) -> str:
    """Return the option that makes a column a covariate, ready to paste.

    >>> covariate_option("age")
    'covariates=["age"] (--covariate age)'
    """
    text = json.dumps(name, ensure_ascii=False)
    return f"covariates=[{text}] (--covariate {name if _WORD.fullmatch(name) else text})"


def covariate_warning(name: str, values: dict[str, float], observations: int) -> list[str]:
    """Refuse or query a factor with these numbers as labels, if it looks like a measurement."""
    if observations < _COVARIATE_ROWS or len(values) <= _WARNING_SHARE * observations:
        return []
    if 2 * sum(math.isfinite(x) and x % 1 != 0 for x in values.values()) < len(values):
        return []
    finding = (
        f"{quoted(name)} has {len(values):,} different values in {observations:,} rows, most of "
        "them fractional"
    )
    if len(values) <= _COVARIATE_SHARE * observations:
        remedy = f"For a slope, give {covariate_option(name)}."
        return [WarningNote(f"{finding}. Each is taken as a level. {remedy}")]
    raise DataError(
        f"{finding}, so it is probably a covariate. Give {covariate_option(name)}. If it really "
        f"is a factor, write factor({spelled(name)})."
    )
