"""The random effects' part of V, as a sum over *strata*.

A stratum is a grouping of the cells, with a small covariance matrix for each group. An ordinary
random term is one stratum. A term of the restricted model is several, one for each part of its
centring matrix, and some of those have negative variances.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from derive.model.design import Design
from derive.model.layout import Codes, Grouping
from numeric.arrays import Floats
from numeric.engine.covariance.random_effects import Effects
from numeric.engine.covariance.stacks import by_level, dense_if_tiny


@dataclass(frozen=True, eq=False)
class Stratum:
    """A grouping of the cells, each group with k effects whose columns are `values`.

    A unit of parameter ``indices[a]`` gives group g the covariance ``loading[a, g] patterns[a]``.
    `values` is None for a random intercept, which has a column of ones.
    """

    grouping: Grouping
    values: Floats | None
    indices: Codes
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
        return dense_if_tiny(by_level([self.block], len(self.grouping.codes)))

    @cached_property
    def total(self) -> Any:
        """``Z'``."""
        return self.spread.T

    def covariances(self, phi: Any) -> Any:
        """Return each group's k x k covariance."""
        patterns = phi[self.indices, None] * self.patterns.reshape(len(self.indices), -1)
        return (patterns.T @ self.loading).T.reshape(-1, self.width, self.width)

    def products(self, vector: Floats) -> Iterator[Floats]:
        """Return this stratum's part of ``V_k vector``, for each of its parameters."""
        sums = (self.total @ vector).reshape(-1, self.width)
        for pattern, loading in zip(self.patterns, self.loading, strict=True):
            yield self.spread @ (sums @ pattern * loading[:, None]).ravel()

    def traces(self, blocks: Any) -> Any:
        """Return its part of ``tr(A V_k)`` for each parameter, from the blocks ``Z_g' A Z_g``."""
        sums = self.loading @ blocks.reshape(len(blocks), -1)
        return (sums * self.patterns.reshape(sums.shape)).sum(axis=1)


class Strata(NamedTuple):
    """`all` the strata, the finest first. `cells` is the one, if any, with an intercept for each
    cell. `by_effects` lists those of each set of effects, its own grouping first."""

    all: list[Stratum]
    cells: Stratum | None
    by_effects: list[list[Stratum]]


def strata_of(design: Design, effects: Sequence[Effects]) -> Strata:
    """Return the strata of these effects. Intercepts that group the cells alike share one."""
    cells = design.layout.size
    groupings: list[tuple[Grouping, Effects | None]] = [(Grouping.apart(cells), None)]
    loadings: list[dict[int, Floats]] = [{}]
    numbers: list[list[int]] = []
    for each in effects:
        sloped = each if each.term is None or each.term.covariates else None
        whole = [(each.grouping(design), np.ones(cells, dtype=np.int64))]
        numbers.append([])
        for grouping, divisor in design.covariance_parts(each.term) if each.term else whole:
            same = (
                number
                for number, (other, owner) in enumerate(groupings)
                if owner is sloped and other.size == grouping.size and other.refines(grouping)
            )
            if (number := next(same, len(groupings))) == len(groupings):
                groupings.append((grouping, sloped))
                loadings.append({})
            share = 1 / divisor[groupings[number][0].members]
            for index in each.indices.tolist():
                loadings[number][index] = loadings[number].get(index, 0) + share
            if number not in numbers[-1]:
                numbers[-1].append(number)
    strata = {
        number: Stratum(
            grouping,
            owner.values(design) if owner else None,
            np.array(list(loading), dtype=np.int64),
            np.array(list(loading.values())),
            owner.patterns if owner else np.ones((len(loading), 1, 1)),
        )
        for number, ((grouping, owner), loading) in enumerate(zip(groupings, loadings, strict=True))
        if loading
    }
    return Strata(
        sorted(strata.values(), key=lambda stratum: -stratum.grouping.size),
        strata.get(0),
        [[strata[number] for number in own] for own in numbers],
    )
