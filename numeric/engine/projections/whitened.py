"""The spans on one layout under one set of weights, each factored once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.projections.columns import (
    Block,
    Levels,
    Scaled,
    as_sparse,
    grouping_of,
    holds,
    width,
    without,
)
from numeric.engine.projections.dense import orthonormal
from numeric.engine.projections.differences import difference_of
from numeric.engine.projections.elimination import Eliminations, factored_once
from numeric.engine.projections.products import side_by_side
from numeric.engine.projections.simplification import comparable, finest, standardized
from numeric.engine.projections.spans import ColumnSpace, unit_blocks
from numeric.engine.projections.subspaces import VERY_NARROW, DenseSpace, Subspace


@dataclass(frozen=True, eq=False)
class Beyond:
    """``X2 X2' (I - P(X))``. Its columns are worked out only if they are asked for.

    Covariates in X2 are taken at size 1, and centred where the groupings of X allow it. So the
    columns are meant to stand beside those groupings, as they do in a Type III null.
    """

    finer: tuple[Levels, ...]
    coarser: "tuple[Block | Beyond, ...]"

    @cached_property
    def columns(self) -> Floats:
        blocks = [*self.finer, *blocks_of(self.coarser)]
        groupings = [block for block in blocks if isinstance(block, Grouping)]
        if len(groupings) < len(blocks):
            return _beyond(self.finer, blocks[len(self.finer) :])
        # The span is free of weights, so one cell can stand for all that have the same levels.
        alike = reduce(Grouping.cross, groupings)
        fewer = [Grouping(own.codes[alike.members], own.size) for own in groupings]
        columns = _beyond(fewer[: len(self.finer)], fewer[len(self.finer) :])
        roots = np.sqrt(np.bincount(alike.codes))[:, None]
        return (np.linalg.qr(roots * columns)[0] / roots)[alike.codes]


def _beyond(finer: Sequence[Levels], coarser: Sequence[Block]) -> Floats:
    unit = np.ones(len(grouping_of(finer[0]).codes))
    finer = comparable(finer, coarser)
    added = orthonormal(ColumnSpace(coarser, unit).reject(unit_blocks(finer, unit)))
    columns = side_by_side(list(map(as_sparse, finer)))
    return np.linalg.qr(columns @ np.linalg.qr(columns.T @ added)[0])[0]


def blocks_of(columns: Sequence[Block | Beyond]) -> list[Block]:
    """Return the same blocks, with each `Beyond` worked out."""
    return [block.columns if isinstance(block, Beyond) else block for block in columns]


class Spans:
    """Call it with blocks ``X`` for the span of ``diag(root) X``."""

    def __init__(self, root: Floats) -> None:
        self.root, self.eliminations = root, Eliminations(root)
        self._known: dict[frozenset[object], ColumnSpace] = {}

    def __call__(self, blocks: Sequence[Block | Beyond]) -> ColumnSpace:
        others = [block for block in blocks if not isinstance(block, Grouping)]
        slopes = [block for block in blocks if isinstance(block, Scaled)]
        held = [b for b in slopes if any(width(a) > width(b) and holds(a, b) for a in slopes)]
        kept = [*finest(blocks), *without(others, held)]
        return factored_once(
            self._known, kept, lambda: ColumnSpace(blocks_of(kept), self.root, self.eliminations)
        )

    def difference(
        self, larger: Sequence[Block | Beyond], smaller: Sequence[Block | Beyond]
    ) -> Subspace:
        """Return what a span adds to one within it. A few columns are written out: none cancel."""
        whole, part, added = self(larger), self(smaller), blocks_of(without(larger, smaller))
        if whole.rank == part.rank or sum(map(width, added)) > VERY_NARROW:
            return difference_of(whole, part)
        basis = unit_blocks(standardized(added, blocks_of(smaller)), self.root)
        for _ in range(2):
            basis = orthonormal(part.reject(basis), whole.rank - part.rank)
        return DenseSpace(basis)
