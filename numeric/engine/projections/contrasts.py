"""Orthonormal bases of a form's space, and the covariance of the contrasts that they give.

On a large layout a basis is kept as ``X W``, for sparse columns ``X``, so that nothing has a row
for each cell and a column for each contrast.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np
import scipy.sparse as sparse

from numeric.arrays import Floats
from numeric.engine.projections.columns import MAX_ENTRIES, Covariance, check_size, scale_rows
from numeric.engine.projections.dense import probe_count, range_of
from numeric.engine.projections.elimination import ranges, selection
from numeric.engine.projections.pieces import arranged, frames_of, rank_of, same_columns
from numeric.engine.projections.products import (
    Matrix,
    Product,
    against,
    dense,
    side_by_side,
    through,
    times,
)
from numeric.engine.projections.subspaces import Piece, Subspace

Contrasts: TypeAlias = Floats | Product

FEW_ENTRIES = 500_000
"""A basis with so few entries is faster written out on the cells."""


def basis_of(space: Subspace, cells: int) -> Contrasts:
    """Return orthonormal columns that span the space."""
    pieces, rank = space.pieces(), space.rank
    if len(pieces) == 1 and isinstance(given := pieces[0][1][0], np.ndarray):
        return given
    count = probe_count(rank)
    if cells * rank > FEW_ENTRIES and (found := _by_levels(arranged(pieces), rank, count)):
        return found
    check_size(cells, count)
    return range_of(space.project, cells, rank)


def _by_levels(pieces: Sequence[Piece], rank: int, count: int) -> Product | None:
    """Return a basis ``X W``; or None, if ``X`` is dense or its Gram matrix loses digits."""
    frames, indices = frames_of(pieces)
    if sum(frame.size for frame in frames) > frames[0].shape[0] * max(rank / 4, 12):
        return None
    columns, random = side_by_side(frames), np.random.default_rng(0)
    copies, widths = same_columns(columns), [frame.shape[1] for frame in frames]
    columns = columns[:, copies.members]
    check_size(copies.size, count)
    positions, moved = ranges(widths), []
    for index, (sign, (_, *steps)) in zip(indices, pieces, strict=True):
        move = selection(copies.size, copies.codes[positions[index]])
        moved.append((sign, [times(move, steps[0]), *steps[1:]] if steps else [move]))

    def forward(steps: Sequence[Matrix], coordinates: Matrix) -> Matrix:
        return through(steps[::-1], coordinates)

    # The positive pieces add up to at least the projection, so their mixtures reach all of it.
    probes, images = np.zeros((2, copies.size, count))
    for sign, steps in moved:
        if sign > 0:
            probes += forward(steps, random.uniform(-1, 1, (rank_of((sign, steps)), count)))
    totals = times(times(columns.T, columns), probes)
    for sign, steps in moved:
        coordinates = against(steps, totals)
        images += forward(steps, sign * coordinates)
    values, vectors = np.linalg.eigh(totals.T @ images)
    if abs(values[:-rank]).max() > 1e-11 * values[-rank]:
        return None
    return Product(columns, images @ (vectors[:, -rank:] / np.sqrt(values[-rank:])))


def weighted(weights: Floats, basis: Contrasts) -> Contrasts:
    """Return ``diag(weights) Q``."""
    if isinstance(basis, Product):
        return Product(scale_rows(weights, sparse.csr_array(basis.left)), basis.right)
    return weights[:, None] * basis


def written_out(contrasts: Contrasts) -> Floats:
    if isinstance(contrasts, Product):
        return dense(times(contrasts.left, contrasts.right))
    return contrasts


def covariance_of(contrasts: Sequence[Contrasts], covariance: Covariance) -> Floats:
    """Return ``L' V L``, for the columns ``L`` of all these contrasts."""
    if not any(isinstance(own, Product) for own in contrasts):
        columns = np.hstack(list(map(written_out, contrasts)))
        return columns.T @ covariance(columns)
    positions = ranges([own.shape[1] for own in contrasts])
    size = sum(map(len, positions))
    joint = np.zeros((size, size))
    for sign, factor in covariance.factors:
        cells, levels = factor.shape
        parts = [
            (times(factor.T, own.left), own.right)
            if isinstance(own, Product)
            else (factor.T @ own, sparse.eye_array(own.shape[1], format="csr"))
            for own in contrasts
        ]
        if levels < cells and levels * size <= MAX_ENTRIES / 4:
            # The covariance may be singular, and in this order it stays positive semi-definite.
            totals = np.hstack([dense(times(*part)) for part in parts])
            joint += sign * (totals.T @ totals)
            continue
        for i, j in combinations_with_replacement(range(len(parts)), 2):
            middle = times(times(parts[i][0].T, parts[j][0]), parts[j][1])
            block = sign * dense(times(parts[i][1].T, middle))
            joint[np.ix_(positions[i], positions[j])] += block
            joint[np.ix_(positions[j], positions[i])] += block.T * (i != j)
    return joint
