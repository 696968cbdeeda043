"""The principal angles between a space and the span of some blocks."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.projections.columns import Block, effect_columns, incidence
from numeric.engine.projections.dense import orthonormal, squared_norms, svd
from numeric.engine.projections.elimination import Elimination
from numeric.engine.projections.products import (
    Matrix,
    Product,
    against,
    dense,
    side_by_side,
    through,
    times,
)
from numeric.engine.projections.spans import too_wide_for_svd, unit_blocks
from numeric.engine.projections.subspaces import Subspace
from numeric.engine.projections.tolerances import RANK_TOLERANCE, ROUNDING


def split_off(space: Subspace, blocks: Sequence[Block], root: Floats) -> tuple[Matrix, ...]:
    """Split the blocks' span by its angles with `space`.

    Returns orthonormal columns `inside` the space, the rest (`crossing`), an orthonormal basis
    `outside` of what they add to the space, and the `sines`: ``(I - P) crossing = outside sines``.
    On a large layout the columns are each a `Product`.
    """
    if too_wide_for_svd(blocks, len(root)) and (own := Elimination(blocks, root)).rank:
        unit = np.hstack([dense(reduce(times, b.steps)) for b in own.bases])
        if found := _axes_by_levels(space, own.columns, unit):
            axes, sines, rotation = found
            rotated = np.split(unit @ rotation, [len(sines)], axis=1)
            crossing, inside = (Product(own.columns, part) for part in rotated)
            return inside, crossing, axes, sines
    basis = orthonormal(unit_blocks(blocks, root))
    if space.rank == len(root):
        return basis, basis[:, :0], basis[:, :0], np.empty(0)
    outside, sines, rotation = svd(space.reject(basis))
    basis, added = basis @ rotation.T, sines > RANK_TOLERANCE
    return basis[:, ~added], basis[:, added], outside[:, added], sines[added]


def principal_axes(space: Subspace, block: Block, root: Floats) -> tuple[Matrix, Floats]:
    """Return the left singular vectors and values of what a block's effects add to `space`.

    The values descend, and none is zero. On a large layout the vectors are a `Product`.
    """
    if isinstance(block, Grouping) and too_wide_for_svd([block], len(root)):
        size = np.sqrt(np.bincount(block.codes, root**2).max())
        if found := _axes_by_levels(space, incidence(block, root / size), None):
            return found[0], found[1] * size
    columns = root[:, None] * effect_columns(block, len(root))
    basis, values, _ = svd(space.reject(columns))
    kept = values > RANK_TOLERANCE * np.sqrt(squared_norms(columns).max())
    return space.reject(basis[:, kept]), values[kept]


def _axes_by_levels(
    space: Subspace, columns: sparse.csr_array, mix: Floats | None
) -> tuple[Product, Floats, Floats] | None:
    """Return the SVD of ``(I - P) X mix`` from its Gram matrix, or None if that loses digits.

    The left vectors and the values stop at the rank. The right vectors are all there, as columns.
    """
    gram, frames, fits = dense(times(columns.T, columns)), [columns], []
    for sign, (frame, *steps) in space.pieces():
        overlap = against([frame, *steps], columns)
        gram -= sign * dense(times(overlap.T, overlap))
        frames.append(frame)
        fits.append([*steps, -sign * overlap])
    squares, right = np.linalg.eigh(gram if mix is None else mix.T @ gram @ mix)
    squares, right = squares[::-1], np.ascontiguousarray(right[:, ::-1])
    if np.any((abs(squares) > ROUNDING) & (squares < 1e-5)):
        return None
    values = np.sqrt(squares[squares > ROUNDING])
    own = (right if mix is None else mix @ right)[:, : len(values)] / values
    parts = [through(fit[::-1], own) for fit in fits]
    return Product(side_by_side(frames), np.vstack([own, *parts])), values, right
