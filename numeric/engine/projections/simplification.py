"""Fewer and simpler blocks with the same span, and covariates freed of their origin and units."""

from collections.abc import Iterable, Sequence

import numpy as np

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.projections.columns import (
    Block,
    Levels,
    Restricted,
    Scaled,
    grouping_of,
    values_of,
    width,
)


def unrestrict(block: Block, beside: Sequence[Block]) -> Block:
    """Return ``Z`` for ``Z G``, where the blocks beside it hold the margins that ``G`` removes."""
    if not isinstance(block, Restricted):
        return block
    groupings = [other for other in beside if isinstance(other, Grouping)]
    margins = (grouping_of(margin) for margin, _ in block.covariance.parts[1:])
    held = all(any(grouping.refines(margin) for grouping in groupings) for margin in margins)
    return block.grouping if held else block


def _centred(block: Scaled, beside: Sequence[Block]) -> Floats:
    """Return the covariates, centred within their levels if a grouping beside them holds those."""
    held = any(isinstance(other, Grouping) and other.refines(block.grouping) for other in beside)
    return block.deviations if held else block.cleared(block.values)


def comparable(blocks: Sequence[Levels], beside: Sequence[Block]) -> list[Levels]:
    """Return blocks that share their covariates, centred where groupings `beside` them allow it.

    They are brought to size 1, so that nothing depends on their units. Columns of like size share
    one scale: where a level cannot tell them apart, Type III depends on their ratio.
    """
    scaled = [block for block in blocks if isinstance(block, Scaled)]
    if not scaled:
        return list(blocks)
    values = [_centred(block, beside) for block in scaled]
    sizes = np.max([abs(own).max(axis=0) for own in values], axis=0)
    sizes[sizes > 1e-3 * sizes.max()] = sizes.max()
    sizes[sizes == 0] = 1
    return [Scaled(b.grouping, own / sizes) for b, own in zip(scaled, values, strict=True)]


def standardized(blocks: Sequence[Block], beside: Sequence[Block]) -> list[Block]:
    """Return the blocks, with the covariates of each made `comparable` on their own."""
    return [comparable([b], beside)[0] if isinstance(b, Scaled) else b for b in blocks]


def finest(blocks: Iterable[object]) -> list[Grouping]:
    """Return those of the blocks that are groupings which no other refines, the largest first."""
    kept: list[Grouping] = []
    for grouping in sorted((b for b in blocks if isinstance(b, Grouping)), key=lambda g: -g.size):
        if not any(finer.refines(grouping) for finer in kept):
            kept.append(grouping)
    return kept


def joined(family: Sequence[Levels]) -> Levels:
    """Return blocks with the same levels as one."""
    if len(family) == 1:
        return family[0]
    return Scaled(grouping_of(family[0]), np.hstack(list(map(values_of, family))))


def families(blocks: Iterable[Levels]) -> list[list[Levels]]:
    """Return the blocks, sorted into lists that have the same levels."""
    found: list[list[Levels]] = []
    for block in blocks:
        own = grouping_of(block)
        for family in found:
            first = grouping_of(family[0])
            if first.size == own.size and first.refines(own):
                family.append(block)
                break
        else:
            found.append([block])
    return found


def _simplify_scaled(blocks: Sequence[Scaled], beside: Sequence[Grouping]) -> list[Levels]:
    """Return one block for each set of levels, without the slopes that finer slopes hold."""
    kept: list[Scaled] = []
    for block in sorted(blocks, key=lambda block: -block.grouping.size):
        held = [
            v for other in kept if other.grouping.refines(block.grouping) for v in other.values.T
        ]
        new = [own for own in block.values.T if not any(np.array_equal(own, v) for v in held)]
        if new:
            kept.append(Scaled(block.grouping, np.column_stack(new)))
    return [comparable([joined(family)], beside)[0] for family in families(kept)]


def simplify(blocks: Iterable[Block]) -> list[Block]:
    """Return fewer and simpler blocks with the same span. The largest grouping comes first."""
    plain: list[Block] = []
    for block in sorted(blocks, key=lambda block: (isinstance(block, Restricted), width(block))):
        plain.append(unrestrict(block, plain))
    kept = finest(plain)
    restricted = [
        block
        for block in plain
        if isinstance(block, Restricted) and not any(own.refines(block.grouping) for own in kept)
    ]
    scaled = _simplify_scaled([b for b in plain if isinstance(b, Scaled)], kept)
    matrices = [b for b in plain if not isinstance(b, Grouping | Scaled | Restricted) and width(b)]
    return [*kept, *scaled, *restricted, *matrices]
