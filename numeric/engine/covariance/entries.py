"""The covariance ``T`` of the random effects that have columns in the mixed-model equations.

A stratum may be *carried* by a finer one, whose columns add up to its own. It then adds no columns,
only to the covariances between the carrier's effects.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Codes
from numeric.arrays import Floats
from numeric.engine.covariance.chain import Stratum, slots
from numeric.engine.covariance.random_effects import Effects
from numeric.engine.projections.cholesky import components, stacked

WORTH_CARRYING = 64
"""A plain term with no more levels keeps its own columns."""

WIDEST_BLOCK = 12

Parts: TypeAlias = list[list[Stratum]]
"""For each set of effects, the strata that it loads, its own grouping first."""

Carriers: TypeAlias = Mapping[Stratum, Stratum]


@dataclass(frozen=True, eq=False)
class Entries:
    """The entries of a sparse square matrix. A unit of parameter k gives them `loading[k]`."""

    rows: Codes
    columns: Codes
    loading: Floats

    @cached_property
    def is_diagonal(self) -> bool:
        return np.array_equal(self.rows, self.columns)

    @cached_property
    def blocks(self) -> list[tuple[Codes, Codes]]:
        """For each size of block along the diagonal: the columns of each such block, and the
        numbers of its entries, counted from 1, with 0 for one that is always zero."""
        numbers = sparse.coo_array((1.0 + np.arange(len(self.rows)), (self.rows, self.columns)))
        found = stacked(numbers, components(numbers))
        return [(columns, stack.astype(np.int64)) for columns, stack in found]


def carriers_of(rest: Sequence[Stratum], parts: Parts) -> Carriers:
    """The carrier of each stratum that needs columns. Most are their own.

    `rest` holds those that are not absorbed, the finest first.
    """
    owners = {_owner(stratum, loaded, rest) for loaded in parts for stratum in loaded}
    centred = {stratum for loaded in parts if len(loaded) > 1 for stratum in loaded}
    carriers, coarsest = {}, dict[Stratum, Stratum]()
    for stratum in (stratum for stratum in rest if stratum in owners):
        own, plain = stratum.grouping, stratum.values is None and stratum not in centred
        finer = (
            carrier
            for carrier, last in (coarsest.items() if plain and own.size > WORTH_CARRYING else ())
            if last.grouping.refines(own) and slots(carrier, own).max() < WIDEST_BLOCK
        )
        carriers[stratum] = next(finer, stratum)
        if plain:
            coarsest[carriers[stratum]] = stratum
    return carriers


def outside_of(carriers: Carriers) -> list[Stratum]:
    """The strata that have columns, in their order."""
    return [stratum for stratum, carrier in carriers.items() if carrier is stratum]


def starts_of(carriers: Carriers) -> dict[Stratum, int]:
    """The first of each one's columns."""
    outside = outside_of(carriers)
    return {own: sum(s.size for s in outside[:number]) for number, own in enumerate(outside)}


def _owner(stratum: Stratum, loaded: list[Stratum], rest: Sequence[Stratum] | Carriers) -> Stratum:
    """A restricted term that has columns carries all its own parts.

    Its effects then have the covariance G itself, and nothing large is left to cancel.
    """
    return loaded[0] if loaded[0] in rest else stratum


def entries_of(carriers: Carriers, parts: Parts, effects: Sequence[Effects]) -> Entries:
    starts, size = starts_of(carriers), sum(stratum.size for stratum in outside_of(carriers))
    found = [(np.arange(0), np.arange(0), np.zeros(0))]
    for each, loaded in zip(effects, parts, strict=True):
        for stratum in loaded:
            if (carrier := carriers.get(_owner(stratum, loaded, carriers))) is None:
                continue
            codes = stratum.grouping.codes[carrier.grouping.members]
            first = second = np.arange(len(codes))
            if carrier is not stratum:
                first, second = np.nonzero(codes[:, None] == codes)
            start = starts[carrier]
            for place, pattern in zip(each.places, each.patterns, strict=True):
                shares = stratum.loading[stratum.places.tolist().index(place), codes[first]]
                for i, j in zip(*np.nonzero(pattern), strict=True):
                    row, column = start + each.width * first + i, start + each.width * second + j
                    found.append((row * size + column, np.full(len(row), place), shares))
    flat, places, shares = map(np.concatenate, zip(*found, strict=True))
    distinct, numbers = np.unique(flat, return_inverse=True)
    loading = np.zeros((1 + sum(len(each.places) for each in effects), len(distinct)))
    np.add.at(loading, (places, numbers), shares)
    return Entries(*np.divmod(distinct, max(size, 1)), loading)


def by_groups(carriers: Carriers, entries: Entries, values: Floats) -> dict[Stratum, Floats]:
    """``Z_g' P Z_g`` for each group of each stratum, from the `values` of that on the columns."""
    found, starts = {}, starts_of(carriers)
    for stratum, carrier in carriers.items():
        rows, columns = entries.rows - starts[carrier], entries.columns - starts[carrier]
        inside, width = (rows >= 0) & (rows < carrier.size), stratum.width
        (first, row), (second, column) = (np.divmod(own[inside], width) for own in (rows, columns))
        codes = stratum.grouping.codes[carrier.grouping.members]
        own = codes[first] == codes[second]
        found[stratum] = np.zeros((stratum.grouping.size, width, width))
        np.add.at(found[stratum], (codes[first][own], row[own], column[own]), values[inside][own])
    return found
