"""Many rows with covariates, as a few stand-in cells for each combination of levels.

Where the covariates have rank r among a combination's n rows, r + 1 cells with the counts
n - r, 1, ..., 1 can have the same means and cross-products. That is an orthogonal change of the
rows which fixes the constant, so no linear model can tell the two apart. With weights the
means and cross-products are weighted, and each stand-in row has its combination's mean weight.

A *root* of a combination is any matrix F for which F'F is its centred cross-products. The last
column is the response's.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from derive.model.expressions import Covariates
from derive.model.layout import MAX_CELLS, Codes, Grouping, Layout
from numeric.arrays import Floats
from numeric.inputs.tables.factors import too_many_cells

_PIECE, _BATCH = 512, 2**15
_NARROW = 8
_NEGLIGIBLE = 1e-13


class StandIns(NamedTuple):
    """Each cell's combination, count, values (response last), sum of squares and mean weight."""

    parents: Codes
    counts: Codes
    values: Floats
    within: Floats
    weights: Floats


def stand_ins(counts: Codes, means: Floats, roots: Floats, weights: Floats) -> StandIns:
    """Return stand-in cells for combinations with these counts, means, roots and mean weights.

    The root is rotated so that only its first r rows hold covariates. A Householder reflection
    then spreads those rows over r + 1 cells, at right angles to the roots of the cells' counts.
    """
    width = means.shape[1]
    roots, ranks = _rotated(roots)
    ranks = np.minimum(ranks, counts - 1)
    spanned = np.arange(width) < ranks[:, None]
    within = np.zeros((len(counts), width))
    within[:, 0] = np.where(spanned, 0, roots[:, :, -1] ** 2).sum(axis=1) * (counts - ranks > 1)
    roots = roots * (spanned / np.sqrt(weights)[:, None])[:, :, None]
    total = np.einsum("ijk->ik", roots)[:, None]
    n, rest = counts[:, None, None].astype(float), (counts - ranks)[:, None, None].astype(float)
    first, others = -total / np.sqrt(n * rest), roots[:, :-1] - total / (n + np.sqrt(n * rest))
    values = means[:, None, :] + np.concatenate([first, others], axis=1)
    parents, positions = np.nonzero(np.arange(width) <= ranks[:, None])
    sizes = np.where(positions == 0, (counts - ranks)[parents], 1)
    return StandIns(
        parents, sizes, values[parents, positions], within[parents, positions], weights[parents]
    )


def _rotated(roots: Floats) -> tuple[Floats, Codes]:
    """Return the roots rotated so that the covariates fill only their first r rows, and each r.

    A triangle of unit columns has no singular value much below its determinant, so few need an SVD.
    """
    norms = np.linalg.norm(roots[:, :, :-1], axis=1, keepdims=True)
    units = roots[:, :, :-1] / np.where(norms > 0, norms, 1)
    singular = abs(units.diagonal(axis1=1, axis2=2)).prod(axis=1) < 10 * _NEGLIGIBLE
    ranks = np.full(len(roots), units.shape[2])
    if (needs_svd := singular | np.tril(units, -1).any(axis=(1, 2))).any():
        rotations, sizes, _ = np.linalg.svd(units[needs_svd])
        roots, ranks[needs_svd] = roots.copy(), (sizes > _NEGLIGIBLE).sum(axis=1)
        roots[needs_svd] = rotations.mT @ roots[needs_svd]
    return roots, ranks


def compress_rows(
    columns: Sequence[Floats], combinations: Grouping, weights: Floats | None = None
) -> StandIns:
    """Return stand-in cells for these rows. A combination with few rows just keeps them."""
    codes, counts = combinations.codes, np.bincount(combinations.codes)
    narrow = codes.astype(np.uint16) if combinations.size <= 2**16 else codes
    order, many = np.argsort(narrow, kind="stable"), counts > len(columns)
    large = np.repeat(many, counts)
    few = order[~large]
    values = np.column_stack([column[few] for column in columns])
    own_weights = np.ones(len(few)) if weights is None else weights[few]
    kept = StandIns(
        codes[few], np.ones(len(few), np.int64), values, np.zeros(len(few)), own_weights
    )
    if not many.any():
        return kept
    order, counts = order[large] if len(few) else order, counts[many]
    # From one of its own rows, a combination's constant covariate is exactly 0.
    anchors = np.column_stack([column[order[np.cumsum(counts) - 1]] for column in columns])

    def fetch(positions: Codes, owners: Codes) -> Floats:
        rows, block = order[positions], np.ones((len(columns) + 1, *positions.shape))
        for column, anchor, out in zip(columns, anchors[owners].T, block[1:], strict=True):
            np.subtract(column.take(rows), anchor[:, None], out=out)
        return block if weights is None else block * np.sqrt(weights[rows])

    triangles = _triangles(fetch, counts, len(columns) + 1)
    means = anchors + triangles[:, 0, 1:] / triangles[:, 0, :1]
    mean_weights = np.ones(len(counts)) if weights is None else triangles[:, 0, 0] ** 2 / counts
    made = stand_ins(counts, means, triangles[:, 1:, 1:], mean_weights)
    made = made._replace(parents=np.flatnonzero(many)[made.parents])
    return StandIns(*(np.concatenate(pair) for pair in zip(kept, made, strict=True)))


def _triangles(fetch: Callable[[Codes, Codes], Floats], counts: Codes, width: int) -> Floats:
    """Return the R of a QR factorization of each run of `counts` rows, taken in pieces.

    Unlike cross-products, this keeps the digits of covariates that are nearly collinear.
    """
    piece = max(_PIECE, 4 * width)
    shares = -(-counts // piece)
    owners = np.repeat(np.arange(len(counts)), shares)
    done = piece * (np.arange(len(owners)) - (np.cumsum(shares) - shares)[owners])
    starts = (np.cumsum(counts) - counts)[owners] + done
    lengths = np.minimum(counts[owners] - done, piece)
    padded = np.maximum(2 ** np.ceil(np.log2(lengths)).astype(np.int64), width)
    found = np.empty((width, width, len(owners))).transpose(2, 0, 1)  # Small triangles are many.
    for length in np.unique(padded).tolist():
        alike, steps = np.flatnonzero(padded == length), np.arange(length)
        for batch in np.array_split(alike, min(len(alike), 1 + len(alike) * length // _BATCH)):
            real = steps < lengths[batch, None]
            block = fetch(starts[batch, None] + steps * real, owners[batch])
            found[batch] = _triangle(np.multiply(block, real, out=block))
    if len(owners) == len(counts):
        return found
    stacked = found.reshape(-1, width)
    return _triangles(lambda positions, _: stacked.T[:, positions], shares * width, width)


def _triangle(columns: Floats) -> Floats:
    """Return the R of each piece of a columns x pieces x rows array, which is overwritten.

    LAPACK takes a call for each. With few columns, modified Gram-Schmidt does all the pieces at
    once, and its R is as accurate (Bjorck and Paige, 1992).
    """
    width, pieces, _ = columns.shape
    if width > _NARROW:
        return np.asarray(np.linalg.qr(columns.transpose(1, 2, 0), mode="r"))
    found = np.zeros((width, width, pieces)).transpose(2, 0, 1)
    for position, column in enumerate(columns):
        products = np.einsum("jpr,pr->pj", columns[position:], column)
        squares = np.where(products[:, :1] > 0, products[:, :1], np.inf)
        found[:, position, position:] = products / np.sqrt(squares)
        for later, share in zip(columns[position + 1 :], (products / squares).T[1:], strict=True):
            later -= share[:, None] * column
    return found


def stand_in_layout(
    layout: Layout,
    covariates: Covariates,
    centres: Mapping[str, Floats],
    ranges: Mapping[str, Floats],
    cells: StandIns,
) -> tuple[Layout, Floats, Floats]:
    """Return the stand-in cells' layout, means and within sums of squares, by combination."""
    if len(cells.counts) > MAX_CELLS:
        raise too_many_cells()
    order = np.argsort(cells.parents, kind="stable")
    ends = np.cumsum([prod(len(centres[n]) for n in key) for key in covariates.products], dtype=int)
    *blocks, means = np.split(cells.values[order], ends, axis=1)
    products = dict(zip(covariates.products, map(np.ascontiguousarray, blocks), strict=True))
    weights = None if layout.weights is None else cells.weights[order]
    split = layout.split(cells.parents[order], cells.counts[order], weights)
    split = replace(split, centres=centres, products=products, ranges=ranges)
    return split, means.flatten(), cells.within[order]
