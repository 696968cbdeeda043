"""A line of `components` in full, and the tables of such lines."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any

from derive.display.printout import Cell, Number, Table, degrees, figure, number, percent
from derive.model.terms import RESIDUAL
from numeric.analyses.variance_components.estimators import AnovaMethod, Estimator, RemlMethod
from numeric.analyses.variance_components.moments import (
    NO_INTERVAL,
    Component,
    Interval,
    Weights,
    components_table,
)
from numeric.analyses.variance_components.variation import percent_cv
from numeric.deferred import deferrable, later
from numeric.distributions.scaled_chi_square import satterthwaite_interval

INTERVALS = {
    "mls": "modified large-sample",
    "satterthwaite": "Satterthwaite",
    "likelihood": "profile-likelihood",
}


@dataclass(frozen=True)
class Variance(Component):
    """A component or a sum of them, with its precision.

    `sd` is the root of `truncated`, and `cv` is that as a percentage of the mean. `se` is the
    standard error of `estimate`, and `df` is Satterthwaite's. `sd_lower` and `sd_upper` are the
    roots of the printed limits, which for REML are by default the likelihood's.
    """

    lower: float | None = deferrable(None)
    upper: float | None = deferrable(None)
    exact: bool = deferrable(False)
    sd: float | None = None
    cv: float | None = None
    se: float | None = deferrable(None)
    df: float | None = deferrable(None)
    sd_lower: float | None = deferrable(None)
    sd_upper: float | None = deferrable(None)
    likelihood_lower: float | None = deferrable(None)
    likelihood_upper: float | None = deferrable(None)


def full_line(
    estimator: Estimator, name: str, weights: Weights, mean: float, stored: str, shown: str
) -> Variance:
    """Return a sum's line with its SD, CV and intervals.

    `stored` is the kind of interval in `lower` and `upper`, and `shown` the printed kind.
    """
    line = estimator.lines.line(name, weights)
    if line.truncated is None:
        return Variance(**vars(line))
    estimate, sd = line.truncated, math.sqrt(line.truncated)
    # With no random term, the one variance that there is says nothing of the total.
    whole = name == "Total" and not estimator.design.model.random_terms

    @cache
    def interval(kind: str) -> Interval:
        if kind == "mls":
            lower, upper, exact = estimator.mls_interval(weights)
            return lower, upper, exact and not whole
        if kind == "likelihood":
            if not isinstance(estimator, RemlMethod):
                return NO_INTERVAL
            return *estimator.likelihood_interval(weights), False
        if (df := estimator.df(weights)) is None:
            return NO_INTERVAL
        lower, upper = satterthwaite_interval(estimate, df, estimator.level)
        if not lower <= estimate <= upper < math.inf:
            return NO_INTERVAL
        exact = isinstance(estimator, AnovaMethod) and estimator.mls_interval(weights)[2]
        return lower, upper, exact and not whole

    def part(kind: str, index: int, then: Callable[[Any], Any] = lambda value: value) -> Any:
        return lambda: None if (value := interval(kind)[index]) is None else then(value)

    costly: dict[str, Any] = {
        "lower": part(stored, 0),
        "upper": part(stored, 1),
        "exact": part(stored, 2),
        "se": lambda: estimator.se(weights),
        "df": lambda: estimator.df(weights),
        "sd_lower": part(shown, 0, math.sqrt),
        "sd_upper": part(shown, 1, math.sqrt),
        "likelihood_lower": part("likelihood", 0),
        "likelihood_upper": part("likelihood", 1),
    }
    in_units = estimator.has_total or name.partition("[")[0] == RESIDUAL
    cv = percent_cv(estimator.model, estimate, mean) if in_units else None
    return Variance(**vars(line) | {key: later(f) for key, f in costly.items()}, sd=sd, cv=cv)


def as_shown(line: Variance, interval: str) -> Component:
    """The line with the printed kind of interval for its limits."""
    limits = (
        (line.likelihood_lower, line.likelihood_upper, False)
        if interval == "likelihood"
        else (line.lower, line.upper, line.exact)
    )
    return Component(line.term, line.estimate, line.truncated, line.share, *limits)


def variance_table(lines: Sequence[Variance], level: float, interval: str) -> Table:
    table = components_table([as_shown(line, interval) for line in lines], level)
    return replace(table, title=table.title.replace("%", f"% {INTERVALS[interval]}"))


def deviation_table(lines: Sequence[Variance]) -> Table:
    """The same limits on the scale of the response, with the precision of each variance."""
    rows: tuple[tuple[Cell, ...], ...] = tuple(
        (
            line.term,
            *(number(value) for value in (line.sd, line.sd_lower, line.sd_upper)),
            _cv(line),
            number(line.se, 4),
            _df(line),
        )
        for line in lines
        if line.estimate is not None
    )
    columns = "Component", "SD", "Lower", "Upper", "CV", "SE of variance", "df"
    return Table("Standard deviations, with the same intervals", columns, rows)


def summary_row(line: Variance) -> tuple[Cell, ...]:
    """The cells under `SUMMARY_COLUMNS`."""
    figures = (number(value) for value in (line.sd, line.sd_lower, line.sd_upper))
    return line.term, number(line.estimate), percent(line.share), *figures, _cv(line), _df(line)


SUMMARY_COLUMNS = "Component", "Variance", "Share", "SD", "Lower", "Upper", "CV", "df"


def flat_table(lines: Sequence[Variance], level: float, mean: float) -> Table:
    """Every field of every line."""
    table = components_table(lines, level, shares=True)
    added = [f.name for f in fields(Variance)][7:]
    rows = tuple(
        (*row, *(number(getattr(line, name)) for name in added), number(mean))
        for row, line in zip(table.rows, lines, strict=True)
    )
    return Table("", (*table.columns, *added, "mean"), rows)


def _df(line: Variance) -> Cell:
    return degrees(None if line.df is None else round(line.df, 2))


def _cv(line: Variance) -> Number:
    return Number(line.cv, "" if line.cv is None else f"{figure(line.cv, 3)}%")
