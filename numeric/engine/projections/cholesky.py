"""The rank-revealing factor of a Gram matrix, one connected component at a time.

SciPy's sparse factorizations reveal no rank. The Gram matrices here fall into many small
components, which are eliminated side by side, or a few full ones, which go to LAPACK.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from derive.model.layout import Codes, occurrence
from numeric.arrays import Floats
from numeric.engine.projections.columns import check_size
from numeric.engine.projections.products import Matrix, dense
from numeric.engine.projections.tolerances import PIVOT_TOLERANCE

_SIDE_BY_SIDE = 24
"""Components of up to this many columns are eliminated together, which beats a loop over LAPACK."""


@dataclass(frozen=True, eq=False)
class Factor:
    """``T' S T = I`` for ``T = inverse``, where ``S`` is cut down to its `independent` columns.

    The columns of `null` are a basis of the null space of all of ``S``.
    """

    independent: Codes
    inverse: Matrix
    null: Matrix


def components(graph: Matrix) -> Codes:
    """Return the connected component of each column of a symmetric matrix."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(graph, directed=False)[1].astype(np.int64)


def _full(gram: sparse.sparray) -> bool:
    """Whether to take a Gram matrix as dense without a search for its components."""
    return bool(gram.shape[0] <= _SIDE_BY_SIDE or 3 * gram.nnz > gram.shape[0] ** 2)


def factor(gram: Matrix, tolerance: float = PIVOT_TOLERANCE) -> Factor:
    """Factor the Gram matrix of columns whose lengths are 1 at most. It may be overwritten."""
    if isinstance(gram, np.ndarray):
        return _pivoted(gram, tolerance)
    size = gram.shape[0]
    if _full(gram) or np.bincount(labels := components(gram)).max() > 0.7 * size:
        return _pivoted(dense(gram), tolerance)
    kept = np.zeros(size, dtype=bool)
    entries = []
    for columns, stack in stacked(gram.tocoo(), labels):
        if stack.shape[1] <= min(_SIDE_BY_SIDE, 2 * len(stack)):
            stack, kept[columns] = _pivoted_together(stack, tolerance)
        else:
            for number, own in enumerate(columns):
                found = _pivoted(stack[number], tolerance)
                kept[own[found.independent]] = True
                stack[number] = 0
                stack[number][np.ix_(found.independent, found.independent)] = found.inverse
                stack[number][:, ~kept[own]] = found.null
        which, row, column = np.nonzero(stack)
        entries.append((stack[which, row, column], columns[which, row], columns[which, column]))
    values, rows, indices = map(np.concatenate, zip(*entries, strict=True))
    numbers, rank, own = occurrence(kept), int(kept.sum()), kept[indices]
    inverse = values[own], (numbers[rows[own]], numbers[indices[own]])
    null = values[~own], (rows[~own], numbers[indices[~own]])
    shapes = (rank, rank), (size, size - rank)
    return Factor(np.flatnonzero(kept), *map(sparse.csc_array, (inverse, null), shapes))


def stacked(gram: sparse.coo_array, labels: Codes) -> Iterator[tuple[Codes, Floats]]:
    """Yield, for each size of component, the columns of each and their dense Gram matrices."""
    sizes, index = np.bincount(labels), occurrence(labels)
    number, size_of = occurrence(sizes)[labels], sizes[labels]
    entry_size = size_of[gram.row]
    for size, count in zip(*np.unique(sizes, return_counts=True), strict=True):
        check_size(int(count * size), int(size))
        own, inside = np.flatnonzero(size_of == size), entry_size == size
        columns = np.empty((count, size), dtype=np.int64)
        columns[number[own], index[own]] = own
        row, column = gram.row[inside], gram.col[inside]
        stack = np.zeros((count, size, size))
        stack[number[row], index[row], index[column]] = gram.data[inside]
        yield columns, stack


def _pivoted(gram: Floats, tolerance: float) -> Factor:
    from scipy.linalg import lapack

    size = len(gram)
    # LAPACK takes the first pivot however small it is.
    if gram.diagonal().max(initial=0) <= tolerance:
        return Factor(np.arange(0), np.zeros((0, 0)), np.eye(size))
    ordered = gram if gram.flags.f_contiguous else gram.T
    lower, pivots, rank, _ = lapack.dpstrf(ordered, tol=tolerance, lower=True, overwrite_a=True)
    inverse = lapack.dtrtri(np.triu(lower[:rank, :rank].T).T, lower=True, overwrite_c=True)[0].T
    independent, dependent = np.split(pivots.astype(np.int64) - 1, [rank])
    null = np.zeros((size, size - rank))
    null[independent] = -inverse @ lower[rank:, :rank].T
    null[dependent, np.arange(size - rank)] = 1
    return Factor(independent, inverse, null)


def _pivoted_together(stack: Floats, tolerance: float) -> tuple[Floats, NDArray[np.bool_]]:
    """Gram-Schmidt on the longest column left, in each Gram matrix of a stack.

    Each column gets a combination: an orthonormal one if the column is kept, or else a null one.
    """
    count, size, _ = stack.shape
    each, kept = np.arange(count), np.zeros((count, size), dtype=bool)
    combinations = np.tile(np.eye(size), (count, 1, 1))
    for _ in range(size):
        left = np.where(kept, 0, stack.diagonal(axis1=1, axis2=2))
        pivot = left.argmax(axis=1)
        live = left[each, pivot] > tolerance
        if not live.any():
            break
        scale = (live / np.sqrt(np.where(live, left[each, pivot], 1)))[:, None]
        unit = combinations[each, :, pivot] * scale
        overlap = stack[each, :, pivot] * scale * ~kept
        stack -= overlap[:, :, None] * overlap[:, None, :]
        combinations -= unit[:, :, None] * overlap[:, None, :]
        combinations[each[live], :, pivot[live]] = unit[live]
        kept[each[live], pivot[live]] = True
    return combinations, kept
