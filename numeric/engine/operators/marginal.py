"""The Type III space, found from the side on which it is small or sparse.

``P(X0, X1, X2) - P(X0, Beyond(X2, (X0, X1)))`` subtracts two nearly full projections. With
``K = X2 X2'``, its range is just the contrasts ``l`` of the cell means that have

    X0' l = 0,    K l in span(X0, X1),    l in D span(X0, X1, X2).

The first two conditions are free of the counts, and the third is one projection. A term with few
levels gets a dense basis of these; a term with many gets one sparse column for each level, and a
low-rank correction for the terms that cross it. Where one of those has many levels too, the
contrasts are found within the blocks of cells that the two share.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from derive.model.layout import Grouping, occurrence
from numeric.arrays import Floats
from numeric.engine.operators.blockwise import blockwise_space, common_blocks, worthwhile
from numeric.engine.operators.columns import Block, Covariance, as_dense, width
from numeric.engine.operators.dense import orthonormal, squared_norms
from numeric.engine.operators.iterative import solve
from numeric.engine.operators.spans import ColumnSpace, costly, split_off, unit_blocks
from numeric.engine.operators.subspaces import Combined, DenseSpace, GroupSpace, Subspace

Spanner: TypeAlias = Callable[[Sequence[Block]], Subspace]


def gram(groupings: Sequence[Grouping]) -> Covariance:
    """``K = X2 X2'``."""
    return Covariance((g, np.ones(len(g.codes), dtype=np.int64)) for g in groupings)


def marginal_space(
    tested: Grouping,
    rest: Sequence[Grouping],
    finer: Sequence[Grouping],
    root: Floats,
    span: Spanner,
) -> Subspace:
    """The whitened Type III space of X1 = `tested`, with X0 = `rest` and X2 = `finer`."""
    df = span([*rest, tested]).rank - span(rest).rank
    if df == 0:
        return Combined([])
    crossing = [grouping for grouping in rest if not tested.refines(grouping)]
    narrower = min([tested], crossing, key=lambda terms: sum(map(width, terms)))
    if costly(narrower, root):
        blocks = common_blocks(tested, max(crossing, key=width))
        place = occurrence(blocks.codes[tested.members])
        if worthwhile(blocks, int(place.max()) + 1):
            places = Grouping(place[tested.codes], int(place.max()) + 1)
            return _by_block(blocks, places, rest, finer, root, span, df)
    if tested in narrower:
        contrasts = _count_free_contrasts(rest, finer, as_dense([tested], len(root)))
        whitened = span([*rest, *finer]).project(contrasts / root[:, None])
        return DenseSpace(orthonormal(whitened, df))
    coarser = [grouping for grouping in rest if grouping not in crossing]
    return _by_level(tested, coarser, crossing, gram(finer), span(finer), root, df)


def _count_free_contrasts(
    rest: Sequence[Grouping], finer: Sequence[Grouping], columns: Floats
) -> Floats:
    """Solve ``M K M l = M x`` for each ``x`` of a basis. ``M`` projects X0 out, unweighted."""
    unit, kernel = np.ones(len(columns)), gram(finer)
    reject = ColumnSpace(rest, unit).reject
    targets = orthonormal(reject(unit_blocks([columns], unit)))
    if [grouping.size for grouping in finer] == [len(unit)]:  # K = I
        return targets
    return reject(solve(lambda vectors: reject(kernel(reject(vectors))), targets))


def _by_block(
    blocks: Grouping,
    places: Grouping,
    rest: Sequence[Grouping],
    finer: Sequence[Grouping],
    root: Floats,
    span: Spanner,
    df: int,
) -> Subspace:
    """Solve within all blocks at once, then bring in the terms of X0 that cross the blocks.

    `places` numbers the tested term's levels afresh in each block.
    """
    weights, cells = root[:, None], len(root)
    local = [grouping for grouping in rest if grouping.refines(blocks)]
    whole = span([*local, *finer])

    def solutions(columns: Floats) -> Floats:
        whitened = whole.project(_count_free_contrasts(local, finer, columns) / weights)
        return whitened / np.sqrt(squared_norms(whitened))

    within_blocks = blockwise_space(blocks, solutions(as_dense([places], cells)) * blocks.size**0.5)
    inside, across, outside, _ = split_off(whole, [g for g in rest if g not in local], root)
    extra = np.hstack([solutions(inside / weights), outside])
    return _corrected(within_blocks, extra, np.hstack([inside, across]), df)


def _by_level(
    tested: Grouping,
    coarser: Sequence[Grouping],
    crossing: Sequence[Grouping],
    kernel: Covariance,
    finer: Subspace,
    root: Floats,
    df: int,
) -> Subspace:
    """Solve ``K l = x`` for each ``x`` in X1 and X0, then impose ``X0' l = 0``."""
    weights = root[:, None]
    inside, across, outside, _ = split_off(finer, crossing, root)
    # K is block diagonal by the tested term's levels, so one right-hand side serves them all.
    targets = np.hstack([np.ones_like(weights), inside / weights])
    solutions = finer.project(solve(kernel, targets) / weights)
    levels = GroupSpace(tested, solutions[:, 0])
    extra = np.hstack([solutions[:, 1:] / np.sqrt(squared_norms(solutions[:, 1:])), outside])

    # The coarser terms, as they look from within `levels`, are scaled incidences again.
    shadow = levels.project(weights)[:, 0]
    margins = ColumnSpace(coarser, shadow)
    totals = GroupSpace(tested, root)
    ratio = totals.norms / np.bincount(tested.codes, shadow**2)
    stand_in = shadow[:, None] * (ratio[:, None] * (totals.transpose @ extra))[tested.codes]
    extra -= margins.project(stand_in)
    return _corrected(Combined([levels], [margins]), extra, np.hstack([inside, across]), df)


def _corrected(sparse_part: Subspace, extra: Floats, crossing: Floats, df: int) -> Subspace:
    """What is orthogonal to the `crossing` columns, within the span of the other two."""
    candidates = Combined([sparse_part, DenseSpace(orthonormal(sparse_part.reject(extra)))])
    removed = orthonormal(candidates.project(crossing), candidates.rank - df)
    return Combined([candidates], [DenseSpace(removed)])
