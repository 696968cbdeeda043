"""The covariances among a bar's effects, as `fit` and `components` show them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from derive.display.printout import Cell, Table, number
from numeric.engine.likelihood.random_effects import Parameter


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
