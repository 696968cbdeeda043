"""What `fit` and `components` both show: the covariances, and sums that have no split."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations

from derive.display.printout import Cell, Table, number
from derive.model.correlations import EARLIER, LAG, STRUCTURES
from derive.model.terms import Model
from numeric.engine.covariance.random_effects import Parameter


@dataclass(frozen=True)
class Covariance:
    """That of two effects, or two errors. There is no `correlation` if either has no variance."""

    first: str
    second: str
    estimate: float | None
    correlation: float | None


def covariances_of(
    parameters: Mapping[Parameter, float | None], of_errors: Mapping[Parameter, float]
) -> tuple[Covariance, ...]:
    """The random effects' covariances, and then the errors', whose parameters are correlations."""
    found = []
    for name, estimate in parameters.items():
        if name.partner is None:
            continue
        if name in of_errors:
            found.append(Covariance(name.term, name.partner, of_errors[name], estimate))
            continue
        one, other = (math.sqrt(parameters[Parameter(str(own))] or 0) for own in name)
        ratio = None if estimate is None or not (one and other) else estimate / one / other
        correlation = ratio and max(-1.0, min(1.0, ratio))
        found.append(Covariance(name.term, name.partner, estimate, correlation))
    return tuple(found)


def correlation_notes(model: Model) -> tuple[str, ...]:
    """Say how the errors' correlations that are not listed follow from those that are."""
    if model.errors.correlation is None:
        return ()
    structure = STRUCTURES[model.errors.correlation]
    if EARLIER in structure.indexed_by:
        return ()
    rule = "is that of any two occasions"
    if structure.correlation.has(LAG):
        rule = "is that of neighbouring occasions; for k steps apart, it is raised to the power k"
    elif LAG in structure.indexed_by:
        rule = "of each two is that of any two occasions as many steps apart"
    return (f"Under {model.errors.written['correlation']}, the errors' correlation {rule}.",)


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
