"""What the groupings of one layout are to one another, free of any weights.

Where no cell is missing from a crossing, the terms' projections commute, and the product of two is
the projection of their join. The rank of a span is then a matter of counting.
"""

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from derive.model.layout import Grouping, renumber


class Lattice:
    """Each pair of groupings is compared once."""

    def __init__(self) -> None:
        self._refines, self._join = cache(Grouping.refines), cache(self._orthogonal_join)
        self._joins: dict[bytes, Grouping] = {}
        self._ranks: dict[frozenset[Grouping], int] = {}

    def finest(self, groupings: Iterable[Grouping]) -> list[Grouping]:
        """Those that no other refines, the largest first."""
        kept: list[Grouping] = []
        for grouping in sorted(groupings, key=lambda g: -g.size):
            if not any(self._refines(finer, grouping) for finer in kept):
                kept.append(grouping)
        return kept

    def rank(self, groupings: Sequence[Grouping]) -> int | None:
        """The rank of their span; None unless they are orthogonal.

        Each adds its size, less the rank of its joins with those before it.
        """
        total = 0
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

    def _orthogonal_join(self, first: Grouping, second: Grouping) -> Grouping | None:
        """The finest grouping that both refine, if they cross in proportion within its groups."""
        cells = len(first.codes)
        labels = np.arange(cells)
        for grouping in (first, second):
            least = np.full(grouping.size, cells)
            np.minimum.at(least, grouping.codes, labels)
            labels = least[grouping.codes]
        join = Grouping(*renumber(labels, cells))
        if not first.refines(join):
            return None
        both, whole, own, other = (
            np.bincount(g.codes)[g.codes] for g in (first.cross(second), join, first, second)
        )
        if not np.array_equal(both * whole, own * other):
            return None
        return self._joins.setdefault(join.codes.tobytes(), join)
