"""Columns as factors, and factors as a layout. A level exists only if a kept row has it."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from derive.display.printout import WarningNote
from derive.errors import LimitError, listing
from derive.model.layout import MAX_CELLS, Codes, Grouping, Layout
from numeric.inputs.columns import Coded, Mask, coded, in_order
from numeric.inputs.labels import covariate_warning, label, label_values, natural_order
from numeric.inputs.marks import COMMON_MARKS, mark_warnings
from numeric.inputs.settings import option
from numeric.inputs.slips import MOST_LEVELS, slip_warnings
from numeric.inputs.table import Table, counted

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


def read_factor(table: Table, name: str, place: int, notes: list[str]) -> Factor:
    """One column as a factor."""
    source = table.column(place)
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
    """A sheet's number without the rounding error of a formula: 0.3 for 0.30000000000000004."""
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


def complete_rows(
    table: Table, factors: Sequence[Factor], notes: list[str], rows: Callable[[Mask], Any]
) -> Mask:
    """The rows that have a level of every factor. `rows` counts the observations in a mask."""
    complete = np.ones(table.size, dtype=bool)
    for factor in factors:
        missing = factor.missing
        if missing is None:
            continue
        if count := rows(missing & complete):
            note = f"{counted(count, 'row')} dropped: {factor.name} is missing."
            if factor.lost:
                words = listing(map(repr, factor.lost))
                note += f" To keep {words} as a level, give {option('keep_na', True)}."
            elif table.as_typed and not missing[0] and 2 * count >= table.size:
                note = WarningNote(
                    f"{note} If a label is written only once for its group, repeat it in every row."
                )
            notes.append(note)
        complete &= ~missing
    return complete


def cross_factors(
    factors: Sequence[Factor], kept: Mask, observations: int | None, notes: list[str]
) -> tuple[Layout, Grouping]:
    """The layout of the kept rows, each counted once, and the cell of each."""
    everything = kept.all()
    labels, groupings = [], []
    for factor in factors:
        codes = factor.codes if everything else factor.codes[kept]
        levels, grouping = _levels(factor, codes, observations, notes)
        labels.append(levels)
        groupings.append(grouping)
    cells = groupings[0] if groupings else Grouping.whole(int(np.count_nonzero(kept)))
    for grouping in groupings[1:]:
        cells = cells.cross(grouping)
    if cells.size > MAX_CELLS:
        raise too_many_cells()
    layout = Layout(
        tuple(factor.name for factor in factors),
        tuple(labels),
        tuple(grouping.codes[cells.members] for grouping in groupings),
        np.bincount(cells.codes),
    )
    return layout, cells


def too_many_cells() -> LimitError:
    return LimitError(
        f"The data have over {MAX_CELLS:,} cells. Check that no factor is a row number or a "
        "measurement, or use fewer factors."
    )


def _levels(
    factor: Factor, codes: Codes, observations: int | None, notes: list[str]
) -> tuple[tuple[str, ...], Grouping]:
    """The labels that these codes use, in order, and the level of each row."""
    counts = np.bincount(codes, minlength=len(factor.labels))
    used = counts > 0
    seen = factor.labels if used.all() else list(compress(factor.labels, used.tolist()))
    if factor.whole:
        if not factor.vouched:
            ends = list(dict.fromkeys(seen[:4] + seen[-4:]))
            notes += mark_warnings(factor.name, ends, label_values(ends))
        return tuple(seen), Grouping(codes if used.all() else (used.cumsum() - 1)[codes], len(seen))
    levels = list(dict.fromkeys(seen))
    values = label_values(levels)
    if factor.may_be_covariate and observations is not None and len(values) == len(levels):
        notes += covariate_warning(factor.name, values, observations)
    if not factor.ordered:
        levels = natural_order(levels, values)
    rank = dict(zip(levels, range(len(levels)), strict=True))
    recode = np.zeros(len(counts), dtype=np.int64)
    recode[used] = list(map(rank.__getitem__, seen))
    if not factor.vouched:
        few = levels if len(levels) <= MOST_LEVELS else sorted(rank.keys() & COMMON_MARKS)
        notes += mark_warnings(factor.name, few, {t: values[t] for t in few if t in values})
    # Rarity tells of a slip only where each row is one observation.
    sizes = np.bincount(recode, counts).astype(np.int64) if observations == len(codes) else None
    notes += slip_warnings(factor.name, levels, sizes, values)
    return tuple(levels), Grouping(recode[codes], len(levels))
