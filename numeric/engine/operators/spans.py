"""The span of several terms, factored so that its cost follows the smaller ones.

The term with the most levels is absorbed, as its columns are orthogonal already. Large terms that
share a factor, as A:S and B:S do, are absorbed together, by one small SVD for each level of S.
What the other terms add is orthonormalized while that is cheap, and otherwise kept sparse behind
the pivoted Cholesky factor of its Schur complement.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Grouping, occurrence
from numeric.arrays import Floats
from numeric.engine.operators.blockwise import blockwise_space, common_blocks, worthwhile
from numeric.engine.operators.columns import (
    Block,
    Restricted,
    as_dense,
    as_sparse,
    check_size,
    simplify,
    width,
)
from numeric.engine.operators.dense import RANK_TOLERANCE, orthonormal, squared_norms, svd
from numeric.engine.operators.subspaces import (
    Combined,
    DenseSpace,
    GroupSpace,
    SchurSpace,
    SparseSpace,
    Subspace,
)

SVD_WORK = 50_000_000
"""The largest rows x columns^2 for which the remainder is handled densely."""


class ColumnSpace(Combined):
    """The span of ``diag(root) X``, for any blocks ``X``."""

    def __init__(self, blocks: Iterable[Block], root: Floats) -> None:
        rest = simplify(blocks)
        self.root = root
        self.groupings = [block for block in rest if isinstance(block, Grouping)]
        if not self.groupings:
            super().__init__([DenseSpace(orthonormal(unit_blocks(rest, root)))])
            return
        together = _absorb_together(rest, root) if costly(rest[1:], root) else None
        absorbed, rest = together or (GroupSpace(self.groupings[0], root), rest[1:])
        if not rest or absorbed.rank == len(root):
            super().__init__([absorbed])
        elif costly(rest, root):
            super().__init__([absorbed, SchurSpace(absorbed, _unit_columns(rest, root))])
        else:
            added = orthonormal(absorbed.reject(unit_blocks(rest, root)))
            super().__init__([absorbed, DenseSpace(added)])

    def capture(self, grouping: Grouping, scale: Floats) -> float:
        if any(own.refines(grouping) for own in self.groupings):
            multiple = scale / self.root
            if np.allclose(multiple, multiple[grouping.members][grouping.codes], 1e-14, 0):
                return float(scale @ scale)
        return super().capture(grouping, scale)


def costly(blocks: Sequence[Block], root: Floats) -> bool:
    return len(root) * sum(map(width, blocks)) ** 2 > SVD_WORK


def _unit_columns(blocks: Sequence[Block], root: Floats) -> sparse.csr_array:
    columns = sparse.diags_array(root) @ sparse.hstack(list(map(as_sparse, blocks)), format="csr")
    columns.eliminate_zeros()
    norms = np.sqrt(columns.power(2).sum(axis=0))
    return columns @ sparse.diags_array(np.where(norms > 1e-12, 1 / np.maximum(norms, 1e-12), 0))


def _support(block: Grouping | Restricted) -> Grouping:
    """The finest groups of cells that hold each of the block's columns whole."""
    return block if isinstance(block, Grouping) else block.covariance.parts[-1][0]


def _absorb_together(
    blocks: Sequence[Block], root: Floats
) -> tuple[SparseSpace, list[Block]] | None:
    """Absorb the blocks that fall apart with the largest two, if they do; and list the rest."""
    terms = sorted((b for b in blocks if not isinstance(b, np.ndarray)), key=width, reverse=True)
    if len(terms) < 2:
        return None
    parts = common_blocks(_support(terms[0]), _support(terms[1]))
    if parts.size == 1 and isinstance(terms[0], Restricted):
        parts = _support(terms[0])
    if parts.size == 1:
        return None
    local = [block for block in terms if _support(block).refines(parts)]
    columns = _unit_columns(local, root).tocoo()
    owner = np.full(columns.shape[1], -1)
    owner[columns.col] = parts.codes[columns.row]
    place = occurrence(owner)[columns.col]
    if not worthwhile(parts, int(place.max()) + 1):
        return None
    packed = sparse.coo_array((columns.data, (columns.row, place)), (len(root), place.max() + 1))
    rest = [block for block in blocks if not any(block is absorbed for absorbed in local)]
    return blockwise_space(parts, packed.toarray()), rest


def unit_blocks(blocks: Sequence[Block], root: Floats) -> Floats:
    """The blocks, whitened and side by side, each scaled so that its longest column has norm 1."""
    check_size(len(root), sum(map(width, blocks)))
    whitened = [root[:, None] * as_dense([block], len(root)) for block in blocks]
    for array in whitened:
        array /= np.sqrt(squared_norms(array).max(initial=0)) or 1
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
