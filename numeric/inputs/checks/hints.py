"""Signs that a formula does not say what its writer meant."""

from collections.abc import Sequence

import numpy as np

from derive.model.design import Design
from derive.model.layout import Codes
from derive.model.terms import Term
from derive.model.tokens import spelled
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.projections.columns import Block, Scaled, width
from numeric.engine.projections.spans import ColumnSpace
from numeric.inputs.tables.labels import covariate_option, label_values

_MANY_LEVELS = 6
_MOST_COLUMNS = 400
_HINT_LEVEL = 0.001


def numeric_factor_notes(
    design: Design, spared: Sequence[str] = ()
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return notes and warnings: one for each fixed factor whose labels are all numbers.

    The `spared` factors, which the user has asked to compare, get neither.
    """
    model, layout = design.model, design.layout
    fixed = {factor for term in model.fixed_terms for factor in term.factors} - {
        *model.declared,
        *spared,
    }
    notes, warnings = [], []
    for factor, labels, codes in zip(layout.factors, layout.labels, layout.codes, strict=True):
        if factor not in fixed or len(labels) < 2:
            continue
        values = label_values(list(map(str, labels)))
        if len(values) < len(labels):
            continue
        counts = np.bincount(codes, None if layout.symbolic else layout.counts)
        sign = _sign_of_measurement(np.sort(list(values.values())), counts)
        if factor in model.covariates.columns:
            sign = "it is also used as a number"
        line = f"{factor} is taken as a factor with {len(labels):,} levels"
        remedy = (
            f"For a slope, give {covariate_option(factor)}; to keep the factor, write "
            f"factor({spelled(factor)})."
        )
        if sign:
            warnings.append(f"{line}, but it looks like a measurement: {sign}. {remedy}")
        else:
            notes.append(f"{line}, though its labels are numbers. {remedy}")
    return tuple(notes), tuple(warnings)


def _sign_of_measurement(values: Floats, counts: Floats | Codes) -> str | None:
    """Return why these sorted labels look like a measurement, or None if they look like codes.

    Codes run in steps of 1, or nearly, as -1, 0, 1 do. With two levels a slope gives the same test.
    """
    if len(values) < 3 or not np.isfinite(values).all():
        return None
    if (values != np.rint(values)).any():
        return "its values are not whole numbers"
    gaps = np.diff(values)
    if len(values) > 3 and (gaps > 1).mean() > 0.25 and (gaps > 1).sum() > 1:
        return "its values are unevenly spaced" if np.ptp(gaps) else f"its steps are {gaps[0]:g}"
    # Codes from 1 may have uneven counts too, but neighbours' counts are then unrelated.
    smooth = np.var(np.diff(counts)) < np.var(counts) / 2
    uneven = len(values) >= _MANY_LEVELS and counts.max() >= 4 * counts.min()
    if uneven and (values[0] != 1 or smooth):
        return "it has many values, and some have few rows"
    return None


def reused_label_hints(design: Design, cells: Cells) -> tuple[str, ...]:
    """Return hints that a random factor's labels may be reused in each level of a fixed factor.

    The layout alone cannot tell that from randomized blocks. But such units show as a large
    interaction, so the hint needs that to be significant at 0.001, with all effects held fixed.
    """
    from scipy.special import fdtrc

    model, layout = design.model, design.layout
    single = [term for term in model.terms if len(term.factors) == 1 and not term.covariates]
    pairs = [
        (fixed.factors[0], unit.factors[0])
        for unit in single
        for fixed in single
        if unit.random
        and not fixed.random
        and not any(fixed.determines | unit.determines <= t.determines for t in model.terms)
        and layout.grouping([*fixed.factors, *unit.factors]).size < layout.rows
    ]
    blocks = [_block(design, term) for term in model.terms if pairs]
    room = _MOST_COLUMNS - sum(map(width, blocks))
    pairs = [pair for pair in pairs if layout.grouping(pair).size <= room]
    if not pairs:
        return ()
    hints, (rank, error) = [], _fit(blocks, cells)
    for fixed, unit in pairs:
        full_rank, rest = _fit([*blocks, layout.grouping((fixed, unit))], cells)
        df1, df2 = full_rank - rank, layout.rows - full_rank
        if min(df1, df2) < 1 or not 0 < rest < error:
            continue
        ratio = (error - rest) / df1 / (rest / df2)
        if fdtrc(df1, df2, ratio) < _HINT_LEVEL / len(pairs):
            hints.append(
                f"The same labels of {unit} occur in different levels of {fixed}, and {fixed}:"
                f"{unit} has a variance that the model omits (F = {ratio:.3g} on {df1} and "
                f"{df2:,} df). If each {fixed} has its own {unit}, write (1|{fixed}:{unit}) in "
                f"place of (1|{unit}); if they are the same ones, add it."
            )
    return tuple(hints)


def _block(design: Design, term: Term) -> Block:
    grouping = design.grouping(term)
    return Scaled(grouping, design.columns(term, True)) if term.covariates else grouping


def _fit(blocks: Sequence[Block], cells: Cells) -> tuple[int, float]:
    """Return the rank and the residual sum of squares of a least-squares fit on these terms."""
    space = ColumnSpace(blocks, root := np.sqrt(cells.layout.precisions))
    residuals = space.reject((root * cells.means)[:, None])
    return space.rank, float(np.square(residuals).sum() + cells.within.sum())
