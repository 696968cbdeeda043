"""The signed pieces ``B B'`` of a projection, put in the form that is cheapest to multiply by."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Grouping
from numeric.engine.projections.columns import MAX_ENTRIES
from numeric.engine.projections.products import Matrix, against, dense, sparse_work, times
from numeric.engine.projections.subspaces import Piece, Subspace

_ROUNDING = 4e-15
"""Unit columns that differ by no more than this are the same."""

_PARALLEL = 1e-13
"""A cosine this near 1 is that of one direction with itself."""

_NARROW = 64


def is_sparse(piece: Piece) -> bool:
    """Whether the piece is one sparse matrix."""
    return len(piece[1]) == 1 and sparse.issparse(piece[1][0])


def rank_of(piece: Piece) -> int:
    return int(piece[1][-1].shape[1])


def arranged(pieces: Sequence[Piece]) -> list[Piece]:
    """The same sum, less what cancels: two spans often hold the same term."""
    kept: list[Piece] = []
    for piece in map(_multiplied_out, pieces):
        twins = (number for number, other in enumerate(kept) if _cancel(piece, other))
        if (twin := next(twins, None)) is None:
            kept.append(piece)
        else:
            del kept[twin]
    narrow = [n for n, own in enumerate(kept) if not is_sparse(own) and rank_of(own) <= _NARROW]
    for first, second in combinations(narrow, 2):
        if kept[first][0] != kept[second][0] and rank_of(kept[first]) and rank_of(kept[second]):
            kept[first], kept[second] = _unshared(kept[first], kept[second])
    merged: dict[object, Piece] = {}
    for number, (sign, (columns, *steps)) in enumerate(filter(rank_of, kept)):
        alike = len(steps) == 1 and isinstance(steps[0], np.ndarray)
        if (key := (sign, id(columns)) if alike else number) in merged:
            steps = [np.hstack([merged[key][1][1], *steps])]
        merged[key] = sign, [columns, *steps]
    return list(merged.values())


def lasting_width(space: Subspace) -> int:
    """How many dense columns are sure to be left when its pieces are `arranged`."""
    return sum(width for width in space.dense_widths() if width > _NARROW)


def _unshared(first: Piece, second: Piece) -> tuple[Piece, Piece]:
    """Two dense pieces, without the directions that they have in common."""
    overlap = times(first[1][0].T, second[1][0])
    for own in (first, second):
        overlap = against(own[1][1:], overlap).T
    left, cosines, right = np.linalg.svd(dense(overlap))
    if not (shared := int(np.sum(cosines > 1 - _PARALLEL))):
        return first, second
    return _turned(first, left[:, shared:]), _turned(second, right.T[:, shared:])


def _turned(piece: Piece, axes: Matrix) -> Piece:
    return piece[0], [*piece[1][:-1], times(piece[1][-1], axes)]


def most_fill(rank: int) -> float:
    """By how many times a piece's entries may grow, for it to be kept as one sparse matrix."""
    return min(max(rank / 40, 3), 16)


def _multiplied_out(piece: Piece) -> Piece:
    """One sparse matrix, if that has few entries; or else one dense step, if that saves work."""
    sign, (columns, *steps) = piece
    if not steps:
        return piece
    if all(map(sparse.issparse, steps)):
        whole = reduce(times, steps)
        most = most_fill(rank_of(piece)) * columns.size
        if sparse.issparse(whole) and sparse_work(columns, whole) <= most:
            return sign, [sparse.csr_array(times(columns, whole))]
    apart = sum(step.size * (20 if sparse.issparse(step) else 1) for step in steps)
    if columns.shape[1] * rank_of(piece) < min(apart, MAX_ENTRIES / 8):
        steps = [dense(reduce(times, steps))]
    return sign, [columns, *steps]


def _cancel(first: Piece, second: Piece) -> bool:
    if first[0] == second[0] or not (is_sparse(first) and is_sparse(second)):
        return False
    left, right = first[1][0], second[1][0]
    return left.shape == right.shape and bool(abs(left - right).max() <= _ROUNDING)


def same_columns(columns: Matrix) -> Grouping:
    """The unit columns, grouped with their copies. Their products with random vectors tell."""
    marks = columns.T @ np.random.default_rng(0).standard_normal((columns.shape[0], 3))
    order = np.argsort(marks[:, 0])
    rises = abs(np.diff(marks[order], axis=0)).max(axis=1) > 10 * _ROUNDING
    codes = np.zeros(len(order), dtype=np.int64)
    codes[order[1:]] = np.cumsum(rises)
    return Grouping(codes, int(rises.sum()) + 1)
