"""A column as a factor: its labels, and which of them each row has."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from derive.errors import LimitError
from derive.model.layout import MAX_CELLS, Codes
from numeric.inputs.tables.columns import Coded, Mask, coded, in_order
from numeric.inputs.tables.labels import label
from numeric.inputs.tables.table import Table

NOT_AVAILABLE = frozenset({"NA", "NaN", "nan", ".", "#N/A"})


_FLOAT_CODE = re.compile(r"(?:0|-?[1-9][0-9]*)\.0")


@dataclass(frozen=True, eq=False)
class Factor:
    """Row ``i`` has the label ``labels[codes[i]]``. Labels may repeat, and "" is missing.

    `ordered` says that the labels are in their final order, and `whole` that they are also
    distinct integers. `lost` holds the words, such as NA, that were read as missing.
    `may_be_covariate` is false where the user's own types say that the column holds labels.
    `vouched` says that no label means missing, by the user's word.
    """

    name: str
    labels: list[str]
    codes: Codes
    ordered: bool = False
    whole: bool = False
    lost: Sequence[str] = ()
    may_be_covariate: bool = False
    vouched: bool = False

    @property
    def missing(self) -> Mask | None:
        """The rows without a level, if there are any."""
        if self.whole or "" not in self.labels:
            return None
        return np.array([not text for text in self.labels])[self.codes]


def read_factor(table: Table, name: str, index: int, notes: list[str]) -> Factor:
    """Return one column as a factor."""
    source = table.column(index)
    column = coded(source)
    if len(column.values) > MAX_CELLS:
        raise too_many_cells()
    make = partial(Factor, name, vouched=table.settings.keep_na)
    kinds = set(map(type, column.values))
    if isinstance(source, np.ndarray) and kinds == {int}:
        return make([f"{value}" for value in column.values], column.codes, True, whole=True)
    if kinds - {type(None)} == {datetime.timedelta}:
        column = in_order(column)
    labels = list(map(label, column.values))
    if table.as_typed:
        lost = [] if table.settings.keep_na else sorted(NOT_AVAILABLE.intersection(labels))
        labels = ["" if text in lost else text for text in labels] if lost else labels
        if all(map(_FLOAT_CODE.fullmatch, filter(None, labels))):
            labels = [text.removesuffix(".0") for text in labels]
        if Decimal in kinds:
            labels = list(map(_as_shown, column.values, labels))
        return make(labels, column.codes, column.ordered, lost=lost, may_be_covariate=True)
    if _merges_text(column, labels):
        notes.append(f"Labels of {name} that differ only in stray spaces are taken as one level.")
    numeric = not any(issubclass(kind, str) for kind in kinds)
    return make(labels, column.codes, column.ordered, may_be_covariate=numeric)


def _as_shown(value: Any, text: str) -> str:
    """Return a sheet's number without a formula's rounding error: 0.3 for 0.30000000000000004."""
    if not isinstance(value, Decimal) or len(text) < 16 or value == int(value):
        return text
    short = float(f"{value:.9g}")
    return label(short) if abs(short - float(value)) <= 1e-13 * abs(short) else text


def _merges_text(column: Coded, labels: list[str]) -> bool:
    if len(set(labels)) == len(labels):
        return False
    pairs = zip(column.values, labels, strict=True)
    spellings = {value: text for value, text in pairs if text and isinstance(value, str)}
    return len(set(spellings.values())) < len(spellings)


def too_many_cells() -> LimitError:
    """Return the error for data with more cells than the limit."""
    return LimitError(
        f"The data have over {MAX_CELLS:,} cells. Check that no factor is a row number or a "
        "measurement, or use fewer factors."
    )
