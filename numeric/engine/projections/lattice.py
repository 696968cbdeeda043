"""What the groupings of one layout are to one another, free of any weights.

Where no cell is missing from a crossing, the terms' projections commute, and the product of two is
the projection of their join. The rank of a span is then a matter of counting.
"""

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from derive.model.layout import Codes, Grouping, renumber


class Lattice:
    """Each pair of groupings is compared once."""

    def __init__(self) -> None:
        distinct = _Distinct()
        self._same, self._join = cache(distinct.first_like), cache(distinct.orthogonal_join)
        self._ranks: dict[frozenset[Grouping], int] = {}

    def finest(self, groupings: Iterable[Grouping]) -> list[Grouping]:
        """Those that no other refines, the largest first."""
        kept: list[Grouping] = []
        for grouping in sorted(groupings, key=lambda g: -g.size):
            if not any(finer.refines(grouping) for finer in kept):
                kept.append(grouping)
        return kept

    def rank(self, groupings: Sequence[Grouping]) -> int | None:
        """The rank of their span; None unless they are orthogonal.

        Each adds its size, less the rank of its joins with those before it.
        """
        total, groupings = 0, list(map(self._same, groupings))
        for count, grouping in enumerate(groupings):
            if (key := frozenset(groupings[: count + 1])) not in self._ranks:
                joins = []
                for earlier in groupings[:count]:
                    if (join := self._join(earlier, grouping)) is None:
                        return None
                    joins.append(join)
                if (shared := self.rank(self.finest(joins))) is None:
                    return None
                self._ranks[key] = total + grouping.size - shared
            total = self._ranks[key]
        return total


class _Distinct:
    """One grouping for each way to group the cells."""

    def __init__(self) -> None:
        self._sizes = cache(lambda grouping: np.bincount(grouping.codes)[grouping.codes])
        self._firsts = cache(lambda grouping: _least(grouping, np.arange(len(grouping.codes))))
        self._known: dict[bytes, Grouping] = {}

    def first_like(self, grouping: Grouping) -> Grouping:
        """The first that was seen with the same groups."""
        return self._known.setdefault(self._firsts(grouping).tobytes(), grouping)

    def orthogonal_join(self, first: Grouping, second: Grouping) -> Grouping | None:
        """The finest grouping that both refine, if they cross in proportion within its groups."""
        labels = _least(second, self._firsts(first))
        if not np.array_equal(labels[self._firsts(first)], labels):
            return None
        if (key := labels.tobytes()) not in self._known:
            self._known[key] = Grouping(*renumber(labels, len(labels)))
        join = self._known[key]
        pairs = first.codes * second.size + second.codes
        if first.size * second.size > 8 * len(pairs) + 100_000:
            pairs = np.unique(pairs, return_inverse=True)[1]
        both = np.bincount(pairs)[pairs] * self._sizes(join)
        return join if np.array_equal(both, self._sizes(first) * self._sizes(second)) else None


def _least(grouping: Grouping, labels: Codes) -> Codes:
    """For each cell, the least label in its group."""
    least = np.full(grouping.size, len(labels))
    np.minimum.at(least, grouping.codes, labels)
    return least[grouping.codes]
