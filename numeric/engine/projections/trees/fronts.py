"""What the cells give to each tier's rows of the matrix ``H`` of `determinant`.

Cells are of one *kind* if they have the same diagonal entries whatever the coefficients. They then
share their factors in ``H``, so their products of columns are summed here, once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from derive.model.layout import Codes, Grouping
from numeric.arrays import Floats
from numeric.engine.projections.columns import incidence
from numeric.engine.projections.pieces import is_sparse
from numeric.engine.projections.products import Matrix, dense, through
from numeric.engine.projections.subspaces import GroupSpace
from numeric.engine.projections.tolerances import ROUNDING
from numeric.engine.projections.trees.tiers import alike, folded


@dataclass(frozen=True, eq=False)
class Summand:
    """``X X'`` times `sign` and coefficient number `which`. ``X`` is the product of the `factors`,
    with its rows times `scale`. It is a part of ``V`` if it is `random`, and otherwise of ``Q``.
    """

    sign: int
    factors: Sequence[Matrix]
    scale: Floats
    which: int
    random: bool

    @property
    def width(self) -> int:
        return int(self.factors[-1].shape[1])

    @property
    def is_sparse(self) -> bool:
        return is_sparse((self.sign, self.factors))

    @cached_property
    def columns(self) -> Any:
        """``X``, without its `scale`: an array, or a list of entries."""
        columns = through(self.factors[-2::-1], self.factors[-1])
        return sparse.coo_array(columns) if self.is_sparse else dense(columns)


@dataclass(frozen=True, eq=False)
class Rows:
    """The folded `columns` of one tier's `nodes`, with their `signs` on each coefficient."""

    nodes: Grouping
    columns: Floats
    signs: Floats
    random: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Front:
    """Each node that is kept has a cell in `members`, and stands for so many `copies`.

    `leaves` has a row for each own column, each column from that one on, and each node. It
    multiplies a factor for each kind of cell and each of the `forms`: ``u u'``, ``u z'``, ``z z'``.
    """

    width: int
    nodes: Grouping
    members: Codes
    copies: Floats
    leaves: Matrix
    forms: slice


@dataclass(frozen=True, eq=False)
class Tree:
    """`diagonals` holds ``q`` and then ``v``, by coefficient and by cell. A cell adds so many
    dimensions as its entry in `counts`."""

    tiers: Sequence[Rows]
    diagonals: Floats
    counts: Floats

    @cached_property
    def kinds(self) -> Grouping:
        return alike(self.diagonals.reshape(-1, len(self.counts)))


def flattened(tree: Tree) -> Tree:
    """Return the tree without its lowest tier, if each node there has one direction and one kind.

    So it is with the cells that covariates make of one level. The node's direction then becomes a
    new cell, and the old ones keep what lies across it. If ``Q`` sees nothing across it, the old
    cells are dropped, and the columns of ``V`` may point anywhere.
    """
    lowest, *higher = tree.tiers
    nodes = lowest.nodes
    if not higher or not len(lowest.columns) or not nodes.refines(tree.kinds):
        return tree
    direction = GroupSpace(nodes, lowest.columns[lowest.random.argmin()]).entries
    basis = incidence(nodes, direction)

    def lie_along(columns: Floats) -> bool:
        totals = (np.bincount(nodes.codes, direction * column) for column in columns)
        return all(
            abs(column - direction * along[nodes.codes]).max() <= ROUNDING * abs(along).max()
            for column, along in zip(columns, totals, strict=True)
        )

    blind = not tree.diagonals[0].any() and all(lie_along(t.columns[~t.random]) for t in tree.tiers)
    if not blind and not lie_along(lowest.columns):
        return tree
    old, squares = slice(0 if blind else None), np.square(basis.T @ lowest.columns.T)
    added = [lowest.signs.T * (lowest.random == side) @ squares.T for side in (False, True)]
    diagonals = tree.diagonals[:, :, old], tree.diagonals.take(nodes.members, axis=2) + added
    counts = tree.counts.copy()
    counts[nodes.members] -= 1
    tiers = []
    for tier in higher:
        along = basis.T @ tier.columns.T
        codes = np.append(tier.nodes.codes[old], tier.nodes.codes[nodes.members])
        columns = np.hstack([(tier.columns - (basis @ along).T)[:, old], along.T])
        tiers.append(replace(tier, nodes=Grouping(codes, tier.nodes.size), columns=columns))
    counts = np.append(counts[old], np.ones(nodes.size))
    return Tree(tiers, np.concatenate(diagonals, axis=2), counts)


def rows_of(nodes: Grouping, summands: Sequence[Summand], count: int) -> Rows:
    """Return one tier's rows. A column that several summands have is taken once."""
    parts = [folded(nodes, summand.columns) * summand.scale for summand in summands]
    columns = np.vstack([np.empty((0, len(nodes.codes))), *parts])
    owners = [summand for summand, part in zip(summands, parts, strict=True) for _ in part]
    random = np.array([owner.random for owner in owners], dtype=bool)
    marks = columns @ np.random.default_rng(0).uniform(-1, 1, (columns.shape[1], 2))
    signs = np.zeros((len(columns), count))
    for mark, owner in zip(marks, owners, strict=True):
        twins = abs(marks - mark).max(axis=1) <= ROUNDING * abs(mark).max()
        signs[np.argmax(twins & (random == owner.random)), owner.which] += owner.sign
    kept = signs.any(axis=1)
    return Rows(nodes, columns[kept], signs[kept], random[kept])


def fronts_of(tree: Tree) -> list[Front]:
    fronts = [_front(tree.tiers[height:], tree.kinds) for height in range(len(tree.tiers))]
    return fronts if len(fronts) == 1 else [_distinct(*fronts[:2]), *fronts[1:]]


def _front(tiers: Sequence[Rows], kinds: Grouping) -> Front:
    """Return the front of the first of these tiers."""
    nodes, own = tiers[0].nodes, tiers[0].columns
    met = np.ascontiguousarray(np.vstack([tier.columns for tier in tiers]).T)
    random = np.concatenate([tier.random for tier in tiers]).astype(int)
    pairs = nodes.cross(kinds)
    node, kind = nodes.codes[pairs.members], kinds.codes[pairs.members]
    first, second = np.triu_indices(len(own), m=len(random))
    entries = np.empty((len(first), pairs.size))
    if pairs.size < 10 * len(own):
        order, ends = np.argsort(pairs.codes, kind="stable"), np.cumsum(np.bincount(pairs.codes))
        for pair, cells in enumerate(np.split(order, ends[:-1])):
            entries[:, pair] = -(own[:, cells] @ met[cells])[first, second]
    else:
        for index, column in enumerate(own):
            entries[first == index] = -(incidence(pairs, column).T @ met)[:, index:].T
    forms = random[first] + random[second]
    used = slice(forms.min(initial=2), forms.max(initial=forms.min(initial=2)) + 1)
    ends = np.append(0, np.cumsum(np.tile(np.bincount(node), len(first))))
    indices = ((forms[:, None] - used.start) * kinds.size + kind).ravel()
    leaves = sparse.csr_array(
        (entries.ravel(), indices, ends), (len(ends) - 1, (used.stop - used.start) * kinds.size)
    )
    if 4 * leaves.nnz > len(ends) * leaves.shape[1]:
        leaves = leaves.toarray()
    return Front(len(own), nodes, nodes.members, np.ones(nodes.size), leaves, used)


def _distinct(front: Front, above: Front) -> Front:
    """Keep one of the lowest nodes that have the same parent and the same rows."""
    marks = front.leaves @ np.random.default_rng(0).uniform(1, 2, front.leaves.shape[1])
    same = alike(marks.reshape(-1, front.nodes.size), above.nodes.codes[front.members])
    if same.size > 0.9 * front.nodes.size:
        return front
    kept = (np.arange(0, len(marks), front.nodes.size)[:, None] + same.members).ravel()
    copies = np.bincount(same.codes).astype(float)
    members = front.members[same.members]
    return replace(front, members=members, copies=copies, leaves=front.leaves[kept])
