"""The covariance ``T`` of the random effects that have columns in the mixed-model equations.

A stratum may be reparameterized onto the columns of a finer one, which add up to its own. It then
adds no columns, only to the covariances between that one's effects.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from derive.model.layout import Codes
from numeric.arrays import Floats
from numeric.engine.covariance.model import CovarianceModel
from numeric.engine.covariance.strata import Stratum

Sources: TypeAlias = Mapping[Stratum, Stratum]
"""For each stratum that is not absorbed, the one whose columns it uses. Most use their own."""


@dataclass(frozen=True, eq=False)
class Entries:
    """The entries of a sparse square matrix. A unit of parameter k gives them `loading[k]`."""

    rows: Codes
    columns: Codes
    loading: Floats

    @cached_property
    def is_diagonal(self) -> bool:
        return np.array_equal(self.rows, self.columns)


def with_columns(sources: Sources) -> list[Stratum]:
    """Return the strata that have columns of their own, in their order."""
    return [stratum for stratum, source in sources.items() if source is stratum]


def _first_columns(sources: Sources) -> dict[Stratum, int]:
    strata = with_columns(sources)
    return {own: sum(s.size for s in strata[:number]) for number, own in enumerate(strata)}


def owner(stratum: Stratum, parts: list[Stratum], left: Sequence[Stratum] | Sources) -> Stratum:
    """Return the stratum whose columns carry this part of a term, if `left` are not absorbed.

    A restricted term that has columns puts all its parts on them. Its effects then have the
    covariance G itself, and nothing large is left to cancel.
    """
    return parts[0] if parts[0] in left else stratum


def entries_of(model: CovarianceModel, sources: Sources) -> Entries:
    starts, size = _first_columns(sources), sum(own.size for own in with_columns(sources))
    found = [(np.arange(0), np.arange(0), np.zeros(0))]
    for each, parts in zip(model.effects, model.strata.by_effects, strict=True):
        for stratum in parts:
            if (source := sources.get(owner(stratum, parts, sources))) is None:
                continue
            codes = stratum.grouping.codes[source.grouping.members]
            first = second = np.arange(len(codes))
            if source is not stratum:
                first, second = np.nonzero(codes[:, None] == codes)
            start = starts[source]
            for index, pattern in zip(each.indices, each.patterns, strict=True):
                shares = stratum.loading[stratum.indices.tolist().index(index), codes[first]]
                for i, j in zip(*np.nonzero(pattern), strict=True):
                    row, column = start + each.width * first + i, start + each.width * second + j
                    found.append((row * size + column, np.full(len(row), index), shares))
    flat, indices, shares = map(np.concatenate, zip(*found, strict=True))
    distinct, numbers = np.unique(flat, return_inverse=True)
    loading = np.zeros((model.random.stop, len(distinct)))
    np.add.at(loading, (indices, numbers), shares)
    return Entries(*np.divmod(distinct, max(size, 1)), loading)


def by_groups(sources: Sources, entries: Entries, values: Floats) -> dict[Stratum, Floats]:
    """Return ``Z_g' P Z_g`` for each group of each stratum, from ``Z'P Z`` at the entries."""
    found, starts = {}, _first_columns(sources)
    for stratum, source in sources.items():
        rows, columns = entries.rows - starts[source], entries.columns - starts[source]
        inside, width = (rows >= 0) & (rows < source.size), stratum.width
        (first, row), (second, column) = (np.divmod(own[inside], width) for own in (rows, columns))
        codes = stratum.grouping.codes[source.grouping.members]
        own = codes[first] == codes[second]
        found[stratum] = np.zeros((stratum.grouping.size, width, width))
        np.add.at(found[stratum], (codes[first][own], row[own], column[own]), values[inside][own])
    return found
