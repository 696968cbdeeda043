"""A chain of nested groupings, whose random effects are absorbed in time linear in the cells.

At each link, the items of a group are summarized by their regression on the few columns that the
effects of this group, and of those above it, have there. Without slopes that is one weighted mean.
The regression's coefficients are the items of the next link. The first link's items are the
errors' blocks.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from derive.model.layout import Codes, Grouping, occurrence
from numeric.arrays import Floats
from numeric.engine.covariance import stacks
from numeric.engine.covariance.errors import IndependentErrors
from numeric.engine.covariance.stacks import around, by_level, gram, scaled, times
from numeric.engine.covariance.strata import Stratum

_NEGLIGIBLE = 1e-13
"""A sum of squares this small beside its total is rounding error."""

ChainPlan: TypeAlias = list[tuple[Grouping, list[Stratum]]]
"""Nested groupings, the finest first, each with the strata that are absorbed in it."""


class Absorbed(NamedTuple):
    """A stratum whose groups lie within those of a link, each in a slot of its own.

    `columns` is groups x r x (slots k): its Z in the link's basis. Its group i has the index
    ``slots[i]`` among all the slots. Both are None where they would change nothing.
    """

    stratum: Stratum
    columns: Floats | None
    slots: Codes | None

    def covariance(self, phi: Any) -> Any:
        """Return what the stratum adds to the covariance of each group's coefficients."""
        own = self.stratum.covariances(phi)
        if self.columns is None:
            return own
        if self.slots is None:
            return around(self.columns, own)
        groups, rank, columns = self.columns.shape
        width = self.stratum.width
        filled = np.zeros((groups * columns // width, width, width), dtype=own.dtype)
        filled[self.slots] = own
        rows = self.columns.mT
        return self.columns @ scaled(filled, rows.reshape(-1, rank)).reshape(rows.shape)

    def blocks(self, stack: Any) -> Any:
        """Return ``Z_i' A Z_i`` for each group i, from the blocks of A in the link's basis."""
        if self.columns is None:
            return stack
        rows = self.columns.mT
        if self.slots is None:
            return around(rows, stack)
        shape = -1, self.stratum.width, stack.shape[1]
        return (rows @ stack).reshape(shape)[self.slots] @ rows.reshape(shape)[self.slots].mT


class Regression(NamedTuple):
    """The columns of the equations, regressed on a link's basis H with weights W.

    For each group: the `precision` ``H'W H``, its inverse `covariance`, and the `coefficients`.
    `residual` is the weighted Gram matrix of what they leave, over all groups.
    """

    precision: Any
    covariance: Any
    coefficients: Any
    residual: Any

    def rescaled(self, variance: Any) -> "Regression":
        """Return the same regression with the weights divided by `variance`."""
        precision, covariance, coefficients, residual = self
        return Regression(
            precision / variance, covariance * variance, coefficients, residual / variance
        )


@dataclass(frozen=True, eq=False)
class Link:
    """A step up the chain: item i of the step below lies in group ``items.codes[i]``.

    `basis` holds each item's rows of its group's r columns, and is None for a column of ones. A
    group of lower rank has zero columns, marked in `padding`. `varying` marks the columns of the
    equations that the basis does not span. A link with no `absorbed` stratum is a fixed term,
    whose effects have no bound on their variance.
    """

    items: Grouping
    basis: Floats | None
    padding: Floats | None
    absorbed: tuple[Absorbed, ...]
    varying: NDArray[np.bool_]

    @cached_property
    def spread(self) -> Any:
        """H, which gives the items from their groups' coefficients."""
        own = stacks.totals(self.items).T if self.basis is None else _spread(self.items, self.basis)
        return stacks.dense_if_tiny(own)

    @cached_property
    def total(self) -> Any:
        """``H'``."""
        return self.spread.T

    def covariance(self, phi: Any) -> Any:
        """Return the covariance that the absorbed strata give each group's coefficients."""
        first, *others = (each.covariance(phi) for each in self.absorbed)
        return sum(others, first)

    def group_blocks(self, stack: Any) -> Any:
        """Return the groups' blocks of ``H' stack H``."""
        if self.basis is None:
            return (self.total @ stack.ravel())[:, None, None]
        width = self.basis.shape[2]
        weighted = times(stack, self.basis).reshape(-1, width)
        return (self.total @ weighted).reshape(-1, width, width)

    def item_blocks(self, stack: Any) -> Any:
        """Return the items' blocks of ``H stack H'``."""
        own = stack[self.items.codes]
        return own if self.basis is None else around(self.basis, own)

    def regress(self, weights: Any, columns: Any) -> Regression:
        padding = 0 if self.padding is None else self.padding
        precision = stacks.by_items(self.group_blocks(weights) + padding)
        covariance = stacks.inverse(precision)
        totals = stacks.compact(self.total @ scaled(weights, columns))
        coefficients, residual = scaled(covariance, totals), 0
        if self.varying.any():
            if isinstance(columns, np.ndarray):
                residual = gram(columns - self.spread @ coefficients, weights)
            else:
                residual = gram(columns, weights) - gram(coefficients, precision)
            residual *= np.outer(self.varying, self.varying)
        return Regression(precision, covariance, coefficients, residual)


def slots(stratum: Stratum, grouping: Grouping) -> Codes:
    """Number the stratum's groups within each group of a coarser grouping."""
    return occurrence(grouping.codes[stratum.grouping.members])


def links_of(plan: ChainPlan, columns: Any, errors: IndependentErrors) -> tuple[Link, ...]:
    """Return the links of a planned chain, given the equations' `columns` in the errors' blocks."""
    if not plan:
        return ()
    slotted = [[_slotted(stratum, grouping) for stratum in strata] for grouping, strata in plan]
    blocks = [values for pairs in slotted for values, _ in pairs if values is not None]
    # Every random intercept and a fixed term share a first column of ones.
    ones = int(len(blocks) < sum(len(pairs) or 1 for pairs in slotted))
    below, links = errors.blocks, []
    sizes: Any = np.ones(below.size)
    remaining = errors.to_blocks(np.hstack([np.ones((len(below.codes), ones)), *blocks]))
    remaining = remaining.reshape(below.size, errors.block_size, -1)
    squares = _squares(columns, np.ones(columns.shape[0]))
    sums, varying = columns, np.zeros(columns.shape[1], dtype=bool)
    for (grouping, strata), pairs in zip(plan, slotted, strict=True):
        items = Grouping(grouping.codes[below.members], grouping.size)
        basis, padding, remaining = _basis(items, remaining, sizes)
        absorbed = []
        for stratum, (values, own) in zip(strata, pairs, strict=True):
            if values is None:
                first = None if basis is None else remaining[:, :, :1]
                absorbed.append(Absorbed(stratum, first, None))
            else:
                used = slice(ones, ones + values.shape[1])
                absorbed.append(Absorbed(stratum, stacks.by_items(remaining[:, :, used]), own))
                remaining = np.delete(remaining, used, axis=2)
        sizes = np.bincount(items.codes, sizes)
        link = Link(items, basis, padding, tuple(absorbed), varying)
        sums = link.total @ sums
        spanned = _squares(sums, np.repeat(1 / sizes, remaining.shape[1]))
        link.varying[...] |= np.abs(squares - spanned) > _NEGLIGIBLE * squares
        links.append(link)
        below, varying = grouping, varying.copy()
    return tuple(links)


def _spread(items: Grouping, basis: Floats) -> sparse.csr_array:
    owners = Grouping(np.repeat(items.codes, basis.shape[1]), items.size)
    return by_level([(owners, basis.reshape(len(owners.codes), -1))], len(owners.codes))


def _squares(columns: Any, weights: Floats) -> Floats:
    return np.asarray(weights @ (columns * columns))


def _slotted(stratum: Stratum, grouping: Grouping) -> tuple[Floats | None, Codes | None]:
    """Return the stratum's columns within a group of its link (None for ones), and its slots."""
    own = stratum.grouping
    if own.size == grouping.size and np.array_equal(own.codes, grouping.codes):
        return stratum.values, None
    numbers = slots(stratum, grouping)
    count = int(numbers.max()) + 1
    block = Grouping(numbers[own.codes], count), stratum.block[1]
    indices = count * grouping.codes[own.members] + numbers
    return by_level([block], len(own.codes)).toarray(), indices


def _basis(
    items: Grouping, columns: Floats, sizes: Floats
) -> tuple[Floats | None, Floats | None, Floats]:
    """Return a basis of the columns in each group, with unit mean squares over its cells; its
    padding; and the columns in that basis."""
    if columns.shape[1:] == (1, 1) and (columns == 1).all():
        return None, None, columns[: items.size]
    width = columns.shape[2]
    shares = sizes / np.bincount(items.codes, sizes)[items.codes]
    weighted = (columns * shares[:, None, None]).reshape(-1, width)
    spread = _spread(items, columns)
    values, vectors = stacks.eigh((spread.T @ weighted).reshape(-1, width, width))
    live = values > _NEGLIGIBLE * values[:, -1:]
    rank = int(live.sum(axis=1).max())
    live, vectors = live[:, -rank:], vectors[:, :, -rank:]
    roots = np.sqrt(np.where(live, values[:, -rank:], 1))[:, None, :]
    basis = spread @ (vectors * (live[:, None, :] / roots)).reshape(-1, rank)
    in_basis = (vectors * (live[:, None, :] * roots)).mT
    return basis.reshape(len(columns), -1, rank), ~live[:, None, :] * np.eye(rank), in_basis
