"""Columns that fall apart into many small blocks of cells, as A:S and B:S do by the levels of S."""

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Grouping, occurrence
from numeric.arrays import Floats
from numeric.engine.operators.columns import MAX_ENTRIES, incidence
from numeric.engine.operators.dense import RANK_TOLERANCE
from numeric.engine.operators.subspaces import SparseSpace

MAX_WIDTH = 1_000
"""The most columns in one block."""


def common_blocks(first: Grouping, second: Grouping) -> Grouping:
    """The finest groups of cells that split no level of either grouping."""
    from scipy.sparse.csgraph import connected_components

    links = incidence(first).T @ incidence(second)
    count, labels = connected_components(sparse.block_array([[None, links], [links.T, None]]))
    return Grouping(labels[first.codes].astype(np.int64), count)


def worthwhile(blocks: Grouping, width: int) -> bool:
    """Whether blocks of up to `width` columns are small enough to be factored side by side."""
    entries = blocks.size * int(np.bincount(blocks.codes).max()) * width
    return blocks.size > 1 and width <= MAX_WIDTH and entries <= MAX_ENTRIES / 4


def blockwise_space(blocks: Grouping, columns: Floats) -> SparseSpace:
    """The span of the columns, each cut into one piece for each block, by one SVD for each block.

    The pieces must be on a scale of about 1.
    """
    place = occurrence(blocks.codes)
    stack = np.zeros((blocks.size, int(place.max()) + 1, columns.shape[1]))
    stack[blocks.codes, place] = columns
    bases, values, _ = np.linalg.svd(stack, full_matrices=False)
    kept = values > RANK_TOLERANCE
    number = np.cumsum(kept).reshape(kept.shape) - 1
    rows, ranks = np.nonzero(kept[blocks.codes])
    entries = bases[blocks.codes[rows], place[rows], ranks]
    indices = rows, number[blocks.codes[rows], ranks]
    return SparseSpace(sparse.csr_array((entries, indices), (len(place), int(kept.sum()))))
