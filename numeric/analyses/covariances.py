"""What `fit` and `components` both show: a bar's covariances, and sums that have no split."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations

from derive.display.printout import Cell, Table, number
from numeric.engine.covariance.random_effects import Parameter


@dataclass(frozen=True)
class Covariance:
    """That of two effects of one bar. There is no `correlation` if either has no variance."""

    first: str
    second: str
    estimate: float | None
    correlation: float | None


def covariances_of(parameters: Mapping[Parameter, float | None]) -> tuple[Covariance, ...]:
    found = []
    for (first, second), estimate in parameters.items():
        if second is not None:
            one, other = (math.sqrt(parameters[Parameter(name)] or 0) for name in (first, second))
            ratio = None if estimate is None or not (one and other) else estimate / one / other
            found.append(Covariance(first, second, estimate, ratio and max(-1.0, min(1.0, ratio))))
    return tuple(found)


def covariance_table(covariances: tuple[Covariance, ...]) -> Table:
    rows: tuple[tuple[Cell, ...], ...] = tuple(
        (
            line.first,
            line.second,
            "not estimable" if line.estimate is None else number(line.estimate),
            number(line.correlation, 3),
        )
        for line in covariances
    )
    return Table("Covariances", ("Effect", "With", "Covariance", "Correlation"), rows)


def pooled_sums(
    missing: list[str], estimate: Callable[[Mapping[str, float]], float | None]
) -> dict[str, Mapping[str, float]]:
    """The smallest groups, of up to four components with no estimate, whose sum has one."""
    groups: list[tuple[str, ...]] = []
    for size in range(2, 5):
        for group in combinations(missing, size):
            fresh = not any(set(group) & set(earlier) for earlier in groups)
            if fresh and estimate(dict.fromkeys(group, 1.0)) is not None:
                groups.append(group)
    return {" + ".join(group): dict.fromkeys(group, 1.0) for group in groups}
