"""The power of the test that `anova` would run on a layout, at one point or along a curve."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from derive.errors import OptionError
from derive.options import SSType
from numeric.analyses.planning.assumptions import checked_variance, whole_number
from numeric.analyses.planning.error_parameters import RHO
from numeric.analyses.planning.monte_carlo import MonteCarlo
from numeric.analyses.planning.planned_layout import planned
from numeric.analyses.planning.power_function import (
    FixedPower,
    PowerFunction,
    Question,
    RandomPower,
    SimulatedPower,
    power_function,
)
from numeric.analyses.planning.power_results import Power, PowerCurve
from numeric.progress import track
from numeric.threads import one_pool

__all__ = ["Power", "PowerCurve", "power", "power_curve"]

_CURVE_TOP = 0.95
_MOST_POINTS = 100_000


@one_pool()
def power(
    model: str,
    layout: Any = None,
    term: str | None = None,
    *,
    variances: Mapping[str, float],
    effects: Any = None,
    alpha: float = 0.05,
    ratio: float | None = None,
    ss: SSType = 3,
    hirotsu: bool = False,
    simulations: int = 10_000,
    seed: int | None = None,
    levels: Mapping[str, int] | None = None,
    replicates: int | None = None,
    random: Iterable[str] = (),
    restricted: bool = False,
    covariates: Iterable[str] = (),
    test: str = "papers",
) -> Power:
    """The power of a test of `term` that `anova` runs, or with `ratio` of `ratio_test`.

    `test` is "recommended" for a line's `recommended`, or "papers" for its `test`.
    Give a `layout`, or `levels` and `replicates` for a balanced one. `variances` needs only those
    that the power depends on. A fixed term needs its `effects`: its means, by level or as a list.
    The power of an exact F test is computed. That of any other is found from `simulations`
    data sets, always the same ones unless `seed` is changed.

    >>> layout = {(1, 1): 5, (1, 2): 4, (1, 3): 5, (2, 1): 1, (2, 2): 1, (2, 3): 2}
    >>> result = power(
    ...     "A*B", layout, "B", variances={"B": 4, "Residual": 1}, random=["B"], restricted=True
    ... )
    >>> round(result.power, 4), round(result.lower_bound, 3), round(result.balanced_power, 4)
    (0.7937, 0.763, 0.8578)
    """
    from numeric.analyses.planning.balance import balanced_power, imbalance

    carlo = MonteCarlo.checked(simulations, seed)
    kernel, layout_notes = planned(
        model,
        layout,
        levels,
        replicates,
        random=random,
        restricted=restricted,
        covariates=covariates,
    ).kernel(ss)
    question = Question.checked(kernel, term, variances, effects, alpha, ratio, carlo, test)
    function = power_function(kernel, question)
    distance = question.stated()
    value = function.at(distance)
    notes = list(function.notes())
    eigenvalues = approximation = None
    if isinstance(function, RandomPower):
        eigenvalues = tuple(function.eigenvalues.tolist())
        approximation = function.rejection.hirotsu(function.weights(distance)) if hirotsu else None
    elif hirotsu:
        notes.append("Hirotsu's approximation is only for the exact power for a random term.")
    if function.null_holds():
        notes.append(
            "The null hypothesis is true here, as stated above, so this is the test's size."
        )
    return Power(
        **_described(function, (*notes, *layout_notes)),
        power=value,
        standard_error=carlo.error(value) if isinstance(function, SimulatedPower) else None,
        lower_bound=function.lower_bound(distance),
        hirotsu=approximation,
        balanced_power=balanced_power(function, distance),
        imbalance=imbalance(kernel.design),
        noncentrality=function.noncentrality if isinstance(function, FixedPower) else None,
        eigenvalues=eigenvalues,
    )


@one_pool()
def power_curve(
    model: str,
    layout: Any = None,
    term: str | None = None,
    *,
    variances: Mapping[str, float],
    effects: Any = None,
    values: Iterable[float] | None = None,
    points: int = 21,
    alpha: float = 0.05,
    ratio: float | None = None,
    ss: SSType = 3,
    simulations: int = 10_000,
    seed: int | None = None,
    levels: Mapping[str, int] | None = None,
    replicates: int | None = None,
    random: Iterable[str] = (),
    restricted: bool = False,
    covariates: Iterable[str] = (),
    test: str = "papers",
) -> PowerCurve:
    """`power` at each of `values`: variances of a random term, or multiples of fixed `effects`.

    With no `values`, `points` of them run evenly from 0 to a round number with a power of 0.95 or
    more, or to where an approximate test stops gaining much. The term's own entry in `variances`
    is not used.

    >>> curve = power_curve(
    ...     "(1|A)", term="A", levels={"A": 6}, replicates=4,
    ...     variances={"Residual": 1}, values=[0, 1, 4],
    ... )
    >>> [round(value, 3) for value in curve.power]
    [0.05, 0.733, 0.973]
    """
    carlo = MonteCarlo.checked(simulations, seed)
    points = whole_number("points", points, 2, _MOST_POINTS)
    kernel, layout_notes = planned(
        model,
        layout,
        levels,
        replicates,
        random=random,
        restricted=restricted,
        covariates=covariates,
    ).kernel(ss)
    question = Question.checked(kernel, term, variances, effects, alpha, ratio, carlo, test)
    function = power_function(kernel, question)
    if values is None:
        distances = tuple((np.arange(points) * _far_end(function) / (points - 1)).tolist())
    else:
        distances = _checked_values(values)
    powers = tuple(function.at(distance) for distance in track(distances, "Power curve"))
    bounded, simulated = isinstance(function, RandomPower), isinstance(function, SimulatedPower)
    return PowerCurve(
        **_described(function, (*function.notes(whole_curve=True), *layout_notes)),
        axis="variance" if question.term.random else "multiple",
        values=distances,
        power=powers,
        lower_bound=tuple(function.lower_bound(d) or 0.0 for d in distances) if bounded else None,
        standard_error=tuple(map(carlo.error, powers)) if simulated else None,
    )


def _described(function: PowerFunction, notes: tuple[str, ...]) -> dict[str, Any]:
    design, question, plan = function.kernel.design, function.question, function.plan
    return {
        "model": design.model.formula,
        "term": question.term.name,
        "n": design.layout.rows,
        "alpha": question.alpha,
        "ratio": question.ratio,
        "method": function.method,
        "exact": function.exact,
        "df1": int(plan.df1 or function.kernel.table.lines[plan.term.name].df),
        "df2": plan.df2 and int(plan.df2),
        "simulations": question.carlo.simulations if isinstance(function, SimulatedPower) else None,
        "notes": notes,
    }


def _checked_values(values: Any) -> tuple[float, ...]:
    try:
        listed = list(values)
    except TypeError:
        listed = []
    if not 0 < len(listed) <= _MOST_POINTS:
        raise OptionError(
            f"values must be a list of 1 to {_MOST_POINTS:,} numbers, such as [0, 0.5, 1, 2]."
        )
    return tuple(checked_variance("Each of values", value) for value in listed)


def _far_end(function: PowerFunction) -> float:
    """The least of ..., 1, 2, 5, 10, ... at which the power reaches the top of the curve."""
    term = function.question.term
    if not term.random and function.null_holds():
        raise OptionError(
            f"These effects meet the null hypothesis that {function.hypothesis}, so every "
            "multiple of them has the same power. Give effects that differ."
        )

    def round_number(step: int) -> float:
        return float(f"{(1, 2, 5)[step % 3]}e{step // 3}")

    noise = sum(v for name, v in function.nuisance.items() if not name.startswith(RHO))
    typical = noise if term.random else math.sqrt(noise) / np.ptp(function.means)
    start = step = round(3 * math.log10(typical))
    top = max(_CURVE_TOP, (1 + function.question.alpha) / 2)
    reached = function.at(round_number(step)) >= top
    # An approximate test may never get there: its denominator can be negative at any distance.
    highest = start + (45 if function.plan.exact else 9 if term.random else 5)
    while start - 45 < step < highest:
        beside = step - 1 if reached else step + 1
        if (function.at(round_number(beside)) >= top) != reached:
            return round_number(max(step, beside))
        step = beside
    return round_number(step)
