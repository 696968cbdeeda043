"""The span of several terms, factored so that its cost follows the smaller ones.

The term with the most levels is absorbed, as its columns are orthogonal already. Several wide terms
are absorbed in turn if their levels nest, as a unit's intercepts and slopes do. What the other
terms add is orthonormalized in cell space while that is cheap, and otherwise eliminated in the
space of the levels. A few covariates always come last, in cell space, where they keep every digit.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.projections.columns import (
    Block,
    Levels,
    Restricted,
    Scaled,
    as_dense,
    check_size,
    grouping_of,
    values_of,
    width,
    without,
)
from numeric.engine.projections.dense import orthonormal, spanning, squared_norms
from numeric.engine.projections.elimination import Eliminations, orthonormal_slopes, recode
from numeric.engine.projections.simplification import simplify
from numeric.engine.projections.subspaces import Combined, DenseSpace, GroupSpace, Subspace
from numeric.engine.projections.tolerances import NOISE, RANK_TOLERANCE

SVD_WORK = 5_000_000
"""The most cells x columns^2 for an SVD. It then takes as long as setting up sparse matrices."""

_FEW = 12
"""So many columns of covariates cost little on any number of cells, and stay dense."""


class ColumnSpace(Combined):
    """The span of ``diag(root) X``, for any blocks ``X``."""

    def __init__(
        self, blocks: Iterable[Block], root: Floats, eliminations: Eliminations | None = None
    ) -> None:
        rest = simplify(blocks)
        self.root = root
        self.groupings = [block for block in rest if isinstance(block, Grouping)]
        nested = _nested([b for b in rest if width(b) > _FEW]) or self.groupings[:1]
        spaces: list[Subspace] = []
        for block in nested:
            for values in values_of(block).T:
                spaces.append(_added_by_level(Combined(spaces), grouping_of(block), root * values))
        rest = without(rest, nested) if sum(own.rank for own in spaces) < len(root) else []
        wide = [b for b in rest if isinstance(b, Grouping | Restricted) or width(b) > _FEW]
        if wide and too_wide_for_svd(rest, len(root)):
            spaces = [eliminated := (eliminations or Eliminations(root))([*nested, *wide])]
            rest = without(rest, wide)
            if eliminated.missed.size:
                rest.append(eliminated.missed / root[:, None])
        if rest:
            basis, sines = spanning(Combined(spaces).reject(unit_blocks(rest, root)))
            if np.any(sines < 1e-3):  # Rounding was magnified.
                basis = orthonormal(Combined(spaces).reject(basis), basis.shape[1])
            spaces.append(DenseSpace(basis))
        super().__init__(spaces)

    def project(self, vectors: Floats) -> Floats:
        return vectors if self.rank == len(vectors) else super().project(vectors)

    def trace(self, grouping: Grouping, scale: Floats) -> float:
        """Columns that lie in the span keep their whole length, which needs no product."""
        multiple = scale / self.root
        if self.rank == len(scale) or (
            any(own.refines(grouping) for own in self.groupings)
            and np.allclose(multiple[grouping.members][grouping.codes], multiple, NOISE, 0)
        ):
            return float(scale @ scale)
        return super().trace(grouping, scale)


def _nested(blocks: Sequence[Block]) -> Sequence[Levels]:
    """Return the blocks, the finest first, if their levels nest; and otherwise none."""
    terms = [block for block in blocks if isinstance(block, Grouping | Scaled)]
    terms.sort(key=lambda block: -grouping_of(block).size)
    levels = pairwise(map(grouping_of, terms))
    return terms if len(terms) == len(blocks) and all(a.refines(b) for a, b in levels) else []


def _added_by_level(space: Subspace, grouping: Grouping, scale: Floats) -> GroupSpace:
    """Return what ``diag(scale) Z`` adds to a space whose columns each lie within one level."""
    if not space.rank:
        return GroupSpace(grouping, scale)
    # A dense basis spreads the rounding of the longest columns over all the levels.
    lengths = np.sqrt(np.bincount(grouping.codes, scale**2))
    floors = np.maximum(RANK_TOLERANCE * lengths, NOISE * np.linalg.norm(lengths))
    return GroupSpace(grouping, space.reject(space.reject(scale[:, None]))[:, 0], floors)


def too_wide_for_svd(blocks: Sequence[Block], cells: int) -> bool:
    return cells * sum(map(width, blocks)) ** 2 > SVD_WORK


def unit_blocks(blocks: Sequence[Block], root: Floats) -> Floats:
    """Return dense columns with the blocks' whitened span. Each block's longest has norm 1."""
    check_size(len(root), sum(map(width, blocks)))
    whitened = []
    for block in blocks:
        if isinstance(block, Grouping | Restricted | np.ndarray) or width(block) == 1:
            array = root[:, None] * as_dense([block], len(root))
            whitened.append(array / (np.sqrt(squared_norms(array).max(initial=0)) or 1))
        elif isinstance(block, Scaled):
            basis, _, used = orthonormal_slopes(block, root)
            whitened.append(as_dense([basis], len(root))[:, used])
        else:
            whitened.append(recode(block, root).columns.toarray())
    return as_dense(whitened, len(root))
