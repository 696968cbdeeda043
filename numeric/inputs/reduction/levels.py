"""Factors crossed into a layout. A level exists only if a kept row has it."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import numpy as np

from derive.display.printout import WarningNote
from derive.errors import listing
from derive.model.layout import MAX_CELLS, Codes, Grouping, Layout
from numeric.inputs.checks.missing_marks import COMMON_MARKS, mark_warnings
from numeric.inputs.checks.slips import MOST_LEVELS, slip_warnings
from numeric.inputs.tables.columns import Mask
from numeric.inputs.tables.factors import Factor, too_many_cells
from numeric.inputs.tables.labels import covariate_warning, label_values, natural_order
from numeric.inputs.tables.settings import option
from numeric.inputs.tables.table import Table, counted


def complete_rows(
    table: Table, factors: Sequence[Factor], notes: list[str], rows: Callable[[Mask], Any]
) -> Mask:
    """Return the rows with a level of every factor. `rows` counts the observations in a mask."""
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
    """Return the layout of the kept rows, each counted once, and the cell of each."""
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


def _levels(
    factor: Factor, codes: Codes, observations: int | None, notes: list[str]
) -> tuple[tuple[str, ...], Grouping]:
    """Return the labels that these codes use, in order, and the level of each row."""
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
