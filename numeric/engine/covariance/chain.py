"""Nested groupings whose random effects are absorbed, in time linear in the cells.

Going up the chain, the items of a group are summarized by their regression on the few columns
that the effects of this group, and of those above it, have there. Without slopes that is one
weighted mean. The regression's coefficients are the items of the next link.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from derive.model.layout import Codes, Grouping, occurrence
from numeric.arrays import Floats
from numeric.engine.covariance.stacks import (
    around,
    by_items,
    by_level,
    compact,
    eigh,
    gram,
    inverse,
    quick,
    scaled,
    times,
    totals,
)
from numeric.engine.covariance.weighted_rows import Pairs, Tiles, arranged

_NEGLIGIBLE = 1e-13

_FILLED = 1 / 12
"""The Gram matrix of rows so well filled is found faster if they are dense."""


@dataclass(frozen=True, eq=False)
class Stratum:
    """A grouping of the cells, each group with k effects whose columns are `values`.

    A unit of parameter ``places[a]`` gives group g the covariance ``loading[a, g] patterns[a]``.
    `values` is None for a plain random term, which has a column of ones.
    """

    grouping: Grouping
    values: Floats | None
    places: Codes
    loading: Floats
    patterns: Floats

    @property
    def width(self) -> int:
        return self.patterns.shape[1]

    @property
    def size(self) -> int:
        return self.grouping.size * self.width

    @property
    def block(self) -> tuple[Grouping, Floats]:
        cells = len(self.grouping.codes)
        return self.grouping, np.ones((cells, 1)) if self.values is None else self.values

    @cached_property
    def spread(self) -> Any:
        """Z."""
        return quick(by_level([self.block], len(self.grouping.codes)))

    @cached_property
    def total(self) -> Any:
        """``Z'``."""
        return self.spread.T

    def covariances(self, variances: Any) -> Any:
        """Each group's k x k covariance."""
        patterns = variances[self.places, None] * self.patterns.reshape(len(self.places), -1)
        return (patterns.T @ self.loading).T.reshape(-1, self.width, self.width)

    def traces(self, blocks: Any) -> Any:
        """For each parameter, the sum over groups of ``tr(covariance blocks)`` at a unit of it."""
        sums = self.loading @ blocks.reshape(len(blocks), -1)
        return (sums * self.patterns.reshape(sums.shape)).sum(axis=1)


class Hosted(NamedTuple):
    """A stratum whose groups lie within a link's, each in a slot of its own.

    `reach` is groups x r x (slots k): its columns in the link's coordinates. Its group i has the
    place ``seats[i]`` among all the slots. Both are None where they would change nothing.
    """

    stratum: Stratum
    reach: Floats | None
    seats: Codes | None

    def covariance(self, variances: Any) -> Any:
        """What it adds to the covariance of the link's coefficients."""
        own = self.stratum.covariances(variances)
        if self.reach is None:
            return own
        if self.seats is None:
            return around(self.reach, own)
        groups, rank, columns = self.reach.shape
        width = self.stratum.width
        seated = np.zeros((groups * columns // width, width, width), dtype=own.dtype)
        seated[self.seats] = own
        turned = self.reach.swapaxes(1, 2)
        return self.reach @ scaled(seated, turned.reshape(-1, rank)).reshape(turned.shape)

    def blocks(self, stack: Any) -> Any:
        """``Z_i' A Z_i`` for each of its groups, from that of the link's columns."""
        if self.reach is None:
            return stack
        turned = self.reach.swapaxes(1, 2)
        if self.seats is None:
            return around(turned, stack)
        shape = -1, self.stratum.width, stack.shape[1]
        left, right = (turned @ stack).reshape(shape), turned.reshape(shape)
        return left[self.seats] @ right[self.seats].swapaxes(1, 2)


class Summary(NamedTuple):
    """Each group's `precision`, its inverse, the columns' coefficients, and what those leave.

    Coefficients that serve at any variances may be `arranged` for that.
    """

    precision: Any
    spread: Any
    centres: Any
    scatter: Any
    arranged: Pairs | Tiles | None = None


@dataclass(frozen=True, eq=False)
class Link:
    """A step up the chain: item i of the step below lies in group ``items.codes[i]``.

    `basis` holds each item's rows of its group's r columns, and is None for a column of ones. A
    group of lower rank has zero columns, marked in `padding`. `varying` marks the columns of the
    equations that the basis does not span. A link that hosts nothing is a fixed term, whose
    effects have no bound on their variance.
    """

    items: Grouping
    basis: Floats | None
    padding: Floats | None
    hosted: tuple[Hosted, ...]
    varying: NDArray[np.bool_]

    @cached_property
    def spread(self) -> Any:
        """H, which gives the items from their groups' coefficients."""
        return quick(
            totals(self.items).T if self.basis is None else _spread(self.items, self.basis)
        )

    @cached_property
    def total(self) -> Any:
        """``H'``."""
        return self.spread.T

    def covariance(self, variances: Any) -> Any:
        first, *others = (hosted.covariance(variances) for hosted in self.hosted)
        return sum(others, first)

    def gather(self, stack: Any) -> Any:
        """The blocks of ``H' stack H``."""
        if self.basis is None:
            return (self.total @ stack.ravel())[:, None, None]
        width = self.basis.shape[2]
        weighted = times(stack, self.basis).reshape(-1, width)
        return (self.total @ weighted).reshape(-1, width, width)

    def hand_down(self, stack: Any) -> Any:
        """The items' blocks of ``H stack H'``."""
        own = stack[self.items.codes]
        return own if self.basis is None else around(self.basis, own)

    def summarize(self, weights: Any, columns: Any, lasting: bool = False) -> Summary:
        precision = by_items(self.gather(weights) + (0 if self.padding is None else self.padding))
        spread = inverse(precision)
        centres = scaled(spread, compact(self.total @ scaled(weights, columns), _FILLED))
        scatter, rows = 0, arranged(centres, precision.shape[1]) if lasting else None
        if self.varying.any():
            if isinstance(columns, np.ndarray):
                deviations = columns - self.spread @ centres
                scatter = gram(deviations, weights, deviations)
            else:
                scatter = gram(columns, weights, columns)
                scatter -= rows.gram(precision) if rows else gram(centres, precision, centres)
            scatter *= np.outer(self.varying, self.varying)
        return Summary(precision, spread, centres, scatter, rows)


def _spread(items: Grouping, basis: Floats) -> sparse.csr_array:
    owners = Grouping(np.repeat(items.codes, basis.shape[1]), items.size)
    return by_level([(owners, basis.reshape(len(owners.codes), -1))], len(owners.codes))


def slots(stratum: Stratum, grouping: Grouping) -> Codes:
    """Number the stratum's groups within each group of a coarser grouping."""
    return occurrence(grouping.codes[stratum.grouping.members])


def links_of(plan: Sequence[tuple[Grouping, Sequence[Stratum]]], columns: Any) -> tuple[Link, ...]:
    """The chain of these groupings, the finest first, each with the strata that it hosts."""
    cells = columns.shape[0]
    seated = [[_seated(stratum, grouping) for stratum in strata] for grouping, strata in plan]
    blocks = [values for pairs in seated for values, _ in pairs if values is not None]
    # Every plain term and a fixed one share a first column of ones.
    ones = int(len(blocks) < sum(len(pairs) or 1 for pairs in seated))
    left = np.hstack([np.ones((cells, ones)), *blocks])[:, None, :]
    below, sizes, links = Grouping.apart(cells), np.ones(cells), []
    squares = _squares(columns, sizes)
    sums, varying = columns, np.zeros(columns.shape[1], dtype=bool)
    for (grouping, strata), pairs in zip(plan, seated, strict=True):
        items = Grouping(grouping.codes[below.members], grouping.size)
        basis, padding, left = _basis(items, left, sizes)
        hosted = []
        for stratum, (values, seats) in zip(strata, pairs, strict=True):
            if values is None:
                hosted.append(Hosted(stratum, None if basis is None else left[:, :, :1], None))
            else:
                end = ones + values.shape[1]
                hosted.append(Hosted(stratum, by_items(left[:, :, ones:end]), seats))
                left = np.delete(left, slice(ones, end), axis=2)
        sizes = np.bincount(items.codes, sizes)
        link = Link(items, basis, padding, tuple(hosted), varying)
        sums = link.total @ sums
        spanned = _squares(sums, np.repeat(1 / sizes, left.shape[1]))
        link.varying[...] |= np.abs(squares - spanned) > _NEGLIGIBLE * squares
        links.append(link)
        below, varying = grouping, varying.copy()
    return tuple(links)


def _squares(columns: Any, weights: Floats) -> Floats:
    return np.asarray(weights @ (columns * columns))


def _seated(stratum: Stratum, grouping: Grouping) -> tuple[Floats | None, Codes | None]:
    """The stratum's columns within a group of its link, unless they are ones; and its seats."""
    own = stratum.grouping
    if own.size == grouping.size and np.array_equal(own.codes, grouping.codes):
        return stratum.values, None
    numbers = slots(stratum, grouping)
    count = int(numbers.max()) + 1
    block = Grouping(numbers[own.codes], count), stratum.block[1]
    seats = count * grouping.codes[own.members] + numbers
    return by_level([block], len(own.codes)).toarray(), seats


def _basis(
    items: Grouping, columns: Floats, sizes: Floats
) -> tuple[Floats | None, Floats | None, Floats]:
    """A basis of the columns in each group, with unit mean squares over its cells; its padding;
    and the columns in that basis."""
    if columns.shape[1:] == (1, 1) and (columns == 1).all():
        return None, None, columns[: items.size]
    width = columns.shape[2]
    shares = sizes / np.bincount(items.codes, sizes)[items.codes]
    weighted = (columns * shares[:, None, None]).reshape(-1, width)
    spread = _spread(items, columns)
    squares = (spread.T @ weighted).reshape(-1, width, width)
    values, vectors = eigh(squares)
    live = values > _NEGLIGIBLE * values[:, -1:]
    rank = int(live.sum(axis=1).max())
    live, vectors = live[:, -rank:], vectors[:, :, -rank:]
    roots = np.sqrt(np.where(live, values[:, -rank:], 1))[:, None, :]
    basis = spread @ (vectors * (live[:, None, :] / roots)).reshape(-1, rank)
    reach = (vectors * (live[:, None, :] * roots)).swapaxes(1, 2)
    return basis.reshape(len(columns), -1, rank), ~live[:, None, :] * np.eye(rank), reach
