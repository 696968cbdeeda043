"""The signed pieces ``B B'`` of a projection, put in the form that is cheapest to multiply by."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations

import numpy as np
import scipy.sparse as sparse

from numeric.engine.projections.columns import MAX_ENTRIES
from numeric.engine.projections.products import Matrix, against, dense, sparse_work, times
from numeric.engine.projections.subspaces import Piece, Subspace
from numeric.engine.projections.tolerances import NOISE, ROUNDING

_NARROW = 64
"""Dense pieces up to this rank are searched for shared directions, at the cost of an SVD."""


def is_sparse(piece: Piece) -> bool:
    """Whether the piece is one sparse matrix."""
    return len(piece[1]) == 1 and sparse.issparse(piece[1][0])


def rank_of(piece: Piece) -> int:
    return int(piece[1][-1].shape[1])


def frames_of(pieces: Sequence[Piece]) -> tuple[list[Matrix], list[int]]:
    """Return the distinct matrices that the pieces start with, and the index of each piece's."""
    frames: list[Matrix] = []
    indices = []
    for _, (frame, *_) in pieces:
        indices.append(next((n for n, own in enumerate(frames) if own is frame), len(frames)))
        frames += [frame] * (indices[-1] == len(frames))
    return frames, indices


def arranged(pieces: Sequence[Piece]) -> list[Piece]:
    """Return the same sum in fewer pieces. Two spans often hold one term, which then cancels."""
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
    merged, frames = dict[object, Piece](), frames_of(kept)[1]
    for number, (sign, (columns, *steps)) in enumerate(kept):
        alike = len(steps) == 1 and isinstance(steps[0], np.ndarray)
        if (key := (sign, frames[number]) if alike else number) in merged:
            steps = [np.hstack([merged[key][1][1], *steps])]
        merged[key] = sign, [columns, *steps]
    return list(filter(rank_of, merged.values()))


def dense_width(space: Subspace) -> int:
    """Return how many dense columns are sure to be left when a space's pieces are `arranged`."""
    steps = (factors[-1] for _, factors in space.pieces() if isinstance(factors[-1], np.ndarray))
    return sum(step.shape[1] for step in steps if step.shape[1] > _NARROW)


def _unshared(first: Piece, second: Piece) -> tuple[Piece, Piece]:
    """Return two dense pieces without the directions that they have in common."""
    overlap = times(first[1][0].T, second[1][0])
    for own in (first, second):
        overlap = against(own[1][1:], overlap).T
    left, cosines, right = np.linalg.svd(dense(overlap))
    if not (shared := int(np.sum(cosines > 1 - ROUNDING))):
        return first, second
    return _rotated(first, left[:, shared:]), _rotated(second, right.T[:, shared:])


def _rotated(piece: Piece, axes: Matrix) -> Piece:
    return piece[0], [*piece[1][:-1], times(piece[1][-1], axes)]


def _multiplied_out(piece: Piece) -> Piece:
    """Return the piece as one sparse matrix if that is small, or one dense step if cheaper."""
    sign, (columns, *steps) = piece
    if not steps:
        return piece
    if all(map(sparse.issparse, steps)):
        whole = reduce(times, steps)
        most = np.clip(rank_of(piece) / 40, 3, 16) * columns.size  # A wide one may fill more.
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
    return left.shape == right.shape and bool(abs(left - right).max() <= NOISE)
