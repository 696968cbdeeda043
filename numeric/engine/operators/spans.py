"""The span of several terms, factored so that its cost follows the smaller ones.

The term with the most levels is absorbed, as its columns are orthogonal already. What the other
terms add is orthonormalized in cell space while that is cheap, and otherwise eliminated in the
space of the levels. A few covariates always come last, in cell space, where they keep every digit.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.operators.columns import (
    Block,
    Restricted,
    as_dense,
    check_size,
    simplify,
    width,
)
from numeric.engine.operators.dense import RANK_TOLERANCE, orthonormal, squared_norms, svd
from numeric.engine.operators.elimination import Elimination, recode
from numeric.engine.operators.subspaces import Combined, DenseSpace, GroupSpace, Subspace

SVD_WORK = 5_000_000
"""The largest rows x columns^2 for which blocks are handled densely."""

_FEW = 12
"""So many columns of covariates are handled densely on any number of cells."""


class ColumnSpace(Combined):
    """The span of ``diag(root) X``, for any blocks ``X``."""

    def __init__(self, blocks: Iterable[Block], root: Floats) -> None:
        rest = simplify(blocks)
        self.root = root
        self.groupings = [block for block in rest if isinstance(block, Grouping)]
        spaces: list[Subspace] = [GroupSpace(first, root) for first in self.groupings[:1]]
        if spaces and spaces[0].rank == len(root):
            rest = []
        elif costly(rest[len(spaces) :], root):
            wide = [b for b in rest if isinstance(b, Grouping | Restricted) or width(b) > _FEW]
            if len(wide) > len(spaces):
                spaces = [Elimination(wide, root)]
            rest = [block for block in rest if not any(block is other for other in wide)]
        else:
            rest = rest[len(spaces) :]
        if rest:
            added = Combined(spaces).reject(unit_blocks(rest, root))
            basis, sines, _ = svd(added)
            basis = basis[:, sines > RANK_TOLERANCE]
            if np.any((sines > RANK_TOLERANCE) & (sines < 1e-3)):
                basis = orthonormal(Combined(spaces).reject(basis), basis.shape[1])
            spaces.append(DenseSpace(basis))
        super().__init__(spaces)

    def _capture(self, grouping: Grouping, scale: Floats) -> float:
        if self.rank == len(scale):
            return float(scale @ scale)
        if any(own.refines(grouping) for own in self.groupings):
            multiple = scale / self.root
            if np.all(
                abs(multiple - multiple[grouping.members][grouping.codes]) <= 1e-14 * abs(multiple)
            ):
                return float(scale @ scale)
        return super()._capture(grouping, scale)


def costly(blocks: Sequence[Block], root: Floats) -> bool:
    return len(root) * sum(map(width, blocks)) ** 2 > SVD_WORK


def unit_blocks(blocks: Sequence[Block], root: Floats) -> Floats:
    """Columns with the blocks' whitened span. Each block's longest column has norm 1."""
    check_size(len(root), sum(map(width, blocks)))
    whitened = []
    for block in blocks:
        if isinstance(block, Grouping | Restricted | np.ndarray):
            array = root[:, None] * as_dense([block], len(root))
            whitened.append(array / (np.sqrt(squared_norms(array).max(initial=0)) or 1))
        else:
            whitened.append(recode(block, root).columns.toarray())
    return as_dense(whitened, len(root))


def split_off(space: Subspace, blocks: Sequence[Block], root: Floats) -> tuple[Floats, ...]:
    """Split the blocks' span by its angles with `space`.

    Returns orthonormal columns `inside` the space, the rest (`crossing`), an orthonormal basis
    `outside` of what they add to the space, and the `sines`: ``(I - P) crossing = outside sines``.
    """
    basis = orthonormal(unit_blocks(blocks, root))
    if space.rank == len(root):
        return basis, basis[:, :0], basis[:, :0], np.empty(0)
    outside, sines, rotation = svd(space.reject(basis))
    basis, added = basis @ rotation.T, sines > RANK_TOLERANCE
    return basis[:, ~added], basis[:, added], outside[:, added], sines[added]
