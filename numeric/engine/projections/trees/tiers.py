"""Sparse columns, sorted into the tiers of a tree by the cells that they cover.

A *block* is a matrix of columns on the cells. If each of its columns lies within one group of a
partition, and the partitions of several blocks are nested, the groups are the nodes of a tree.
A cell then meets only the few columns of its own ancestors. Blocks that fit no partition, such as
those of fixed effects, go to the root.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Codes, Grouping, occurrence
from numeric.arrays import Floats
from numeric.engine.projections.cholesky import components
from numeric.engine.projections.products import Matrix, dense
from numeric.engine.projections.tolerances import ROUNDING


@dataclass(frozen=True, eq=False)
class Tier:
    """The nodes at one height, and the numbers of the blocks whose columns they own."""

    nodes: Grouping
    blocks: list[int] = field(default_factory=list)


def is_diagonal(block: sparse.coo_array) -> bool:
    """Whether ``X X'`` is diagonal, as each column covers one cell."""
    return bool(np.bincount(block.col).max(initial=0) <= 1)


def tiers_of(blocks: Sequence[sparse.coo_array], cells: int) -> list[Tier]:
    """Return the tiers of these blocks: the finest first, and the root last."""
    tiers, root, nodes = list[Tier](), Tier(Grouping.whole(cells)), Grouping.apart(cells)
    for number in sorted(range(len(blocks)), key=lambda number: -_parts(blocks[number])):
        block = blocks[number]
        if _parts(block) < 4:
            root.blocks.append(number)
        elif (joined := _joined(nodes, block)).size == nodes.size:
            tiers[-1].blocks.append(number)
        elif 2 * width_in(joined, block) <= block.shape[1]:
            tiers.append(Tier(nodes := joined, [number]))
        else:
            root.blocks.append(number)
    return [*tiers, root]


def _parts(block: sparse.coo_array) -> float:
    """Return about how many separate sets of cells the columns cover."""
    return float(block.shape[1] / np.bincount(block.row).max(initial=1))


def _owners(nodes: Grouping, block: sparse.coo_array) -> Codes:
    """Return, for each column, a node that it meets."""
    owners = np.zeros(block.shape[1], dtype=np.int64)
    owners[block.col] = nodes.codes[block.row]
    return owners


def _joined(nodes: Grouping, block: sparse.coo_array) -> Grouping:
    """Return the finest groups of nodes that split no column."""
    ends = nodes.codes[block.row], _owners(nodes, block)[block.col]
    if not (split := ends[0] != ends[1]).any():
        return nodes
    links = np.ones(split.sum()), (ends[0][split], ends[1][split])
    labels = components(sparse.csr_array(links, (nodes.size, nodes.size)))
    return Grouping(labels[nodes.codes], int(labels.max()) + 1)


def width_in(nodes: Grouping, block: sparse.coo_array) -> int:
    """Return the most columns that one node owns."""
    if nodes.size == 1:
        return int(block.shape[1])
    return int(np.bincount(_owners(nodes, block)).max())


def folded(nodes: Grouping, block: Matrix) -> Floats:
    """Return a row for each of a node's own columns, which holds that column of every node."""
    if nodes.size == 1:
        return dense(block).T
    assert not isinstance(block, np.ndarray)
    indices = occurrence(_owners(nodes, block))
    rows = np.zeros((indices.max() + 1, block.shape[0]))
    rows[indices[block.col], block.row] = block.data
    return rows


def alike(features: Floats, within: Codes | None = None) -> Grouping:
    """Group the columns that differ only by rounding, and have the same code in `within`.

    Two that rounding puts on different sides of a step stay apart, which costs only time.
    """
    features = np.ascontiguousarray(features)
    sizes = abs(features).max(axis=1, initial=0, keepdims=True)
    steps = np.rint(features / np.where(sizes > 0, ROUNDING * sizes, 1)).astype(np.int64)
    if within is not None:
        steps = np.vstack([steps, within])
    # Products with random odd numbers wrap around, so unequal columns all but never meet.
    odd = 2 * np.random.default_rng(0).integers(2**62, size=(len(steps), 1)) + 1
    hashes = (odd * steps).sum(axis=0)
    if not np.ptp(hashes):
        return Grouping.whole(len(hashes))
    distinct, codes = np.unique(hashes, return_inverse=True)
    return Grouping(codes, len(distinct))
