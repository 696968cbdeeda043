"""The ANOVA method: equate the mean squares to their expectations.

The estimates are unbiased on any layout, and so may be negative. Their intervals are modified
large-sample ones, which take the mean squares as independent scaled chi-squares. That is true of
balanced data and an approximation otherwise; `benchmarks/coverage.py` measures it.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, TypeAlias

from derive.display.printout import Cell, Table, number, percent
from derive.errors import listing
from derive.model.design import Design
from derive.model.terms import RESIDUAL
from derive.theory.expectation import MeanSquares
from numeric.distributions.large_sample import Part, mls_interval
from numeric.engine.kernel import Kernel

Weights: TypeAlias = Mapping[str, float]
"""A weighted sum of components, by name."""
Interval: TypeAlias = tuple[float | None, float | None, bool]
"""The limits, and whether they are exact."""

NO_INTERVAL: Interval = None, None, False


@dataclass(frozen=True)
class Component:
    """A variance, or a sum of variances. A figure that cannot be estimated is None.

    `estimate` may be negative; `truncated` has zero in place of each negative component, and
    `share` is its part of the total. `exact` says whether the interval has exactly its level.
    """

    term: str
    estimate: float | None
    truncated: float | None
    share: float | None
    lower: float | None
    upper: float | None
    exact: bool

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Moments:
    """Estimates and intervals for any sum of components, from each line's sum of squares."""

    kernel: Kernel
    sums: Mapping[str, float]
    level: float
    _solved: dict[object, list[Part]] = field(default_factory=dict)

    def _parts(self, weights: Weights) -> list[Part]:
        """The weighted mean squares that estimate a sum; none if it has no estimate."""
        key, table = tuple(weights.items()), self.kernel.table
        if key not in self._solved:
            self._solved[key] = [
                (float(weight * self.sums[name] / table.lines[name].df), table.lines[name].df)
                for name, weight in (table.combination(weights) or {}).items()
            ]
        return self._solved[key]

    def estimate(self, weights: Weights) -> float | None:
        parts = self._parts(weights)
        if not parts:
            return None
        values = [value for value, _ in parts]
        estimate = math.fsum(values)
        return estimate if abs(estimate) > 1e-13 * max(map(abs, values)) else 0.0

    def interval(self, weights: Weights) -> Interval:
        parts = self._parts(weights)
        if not parts:
            return NO_INTERVAL
        lower, upper = mls_interval(parts, self.level)
        noise = self.kernel.design.error_weights
        exact = len(parts) == 1 and all(name in noise for name in weights if weights[name])
        # An error term with an unstructured covariance has a mean square that is no chi-square.
        correlated = any(
            name in joint.terms for joint in self.kernel.design.model.correlated for name in noise
        )
        return max(lower, 0.0), max(upper, 0.0), exact and not correlated


class Estimates:
    """The lines of a table of components, from any estimator of their sums and any intervals."""

    def __init__(
        self,
        design: Design,
        estimate: Callable[[Weights], float | None],
        interval: Callable[[Weights], Interval],
        names: Iterable[str] = (),
    ) -> None:
        self._estimate, self._interval = estimate, interval
        self.everything = dict.fromkeys(names or design.components, 1.0)
        self.weights = {name: {name: 1.0} for name in self.everything}
        if design.error_term is not None and design.error_term.name in self.weights:
            self.weights[design.error_term.name] = design.error_weights
        self._raw = {name: estimate(weights) for name, weights in self.weights.items()}
        # The variance of a slope is in other units, and groups differ: there is then no one total.
        sloped = (
            names
            or design.error_groups
            or any(term.covariates for term in design.model.random_terms)
        )
        self._total = None if sloped else self.truncated(self.everything, estimate(self.everything))
        self.components = tuple(self.line(name, weights) for name, weights in self.weights.items())

    def truncated(self, weights: Weights, estimate: float | None) -> float | None:
        """A sum's estimate, with zero in place of each negative component."""
        if estimate is None:
            return None
        known = {name: raw for name, raw in self._raw.items() if raw is not None}
        lifted = sum(weights.get(name, 0) * max(-raw, 0) for name, raw in known.items())
        return max(estimate + lifted, 0.0)

    def line(self, name: str, weights: Weights) -> Component:
        """The line of a weighted sum of components."""
        estimate = self._estimate(weights)
        truncated = self.truncated(weights, estimate)
        if truncated is None:
            return Component(name, None, None, None, *NO_INTERVAL)
        share = truncated / self._total if self._total else None
        return Component(name, estimate, truncated, share, *self._interval(weights))


def moment_estimates(
    kernel: Kernel, sums: Mapping[str, float], level: float
) -> tuple[tuple[Component, ...], tuple[str, ...]]:
    """Each component by the ANOVA method, the error's last; and notes on them. Correlated
    errors bias every mean square, so they leave none."""
    if kernel.design.model.errors.correlation:
        return (), ()
    moments = Moments(kernel, sums, level)
    components = Estimates(kernel.design, moments.estimate, moments.interval).components
    notes = component_notes(kernel.design, components)
    return components, (*notes, *missing_notes(kernel.design, kernel.table, components))


def component_notes(design: Design, components: Iterable[Component]) -> list[str]:
    """What a reader should know of the figures, whatever the method."""
    known = {c.term: c for c in components if c.estimate is not None}
    notes = []
    if design.error_term is not None and design.error_term.name in known:
        notes.append(
            f"Each level of {design.error_term.name} has one row, so its variance and the error's "
            "cannot be told apart: its estimate is their sum."
        )
    if negative := [name for name, c in known.items() if (c.estimate or 0) < 0]:
        notes.append(
            f"Negative variance estimate for {listing(negative)}. An unbiased estimate can fall "
            "below zero; the truncated estimates and the shares count it as zero."
        )
    return [*notes, *empty_notes(name for name, c in known.items() if c.upper == 0)]


def empty_notes(terms: Iterable[str]) -> list[str]:
    """A warning that these terms' intervals end at zero, if there are any."""
    if not (empty := list(terms)):
        return []
    return [
        f"The interval for {listing(empty)} holds no positive value. Do not read that as "
        "certainty: the levels vary less than the model allows, so check the model."
    ]


def unknown(design: Design, components: Iterable[Component]) -> list[str]:
    """The components with no estimate, but for an error variance that another's includes."""
    missing = [component.term for component in components if component.estimate is None]
    if design.error_term is not None and design.error_term.name not in missing:
        missing.remove(RESIDUAL)
    return missing


def missing_notes(design: Design, table: MeanSquares, components: Iterable[Component]) -> list[str]:
    """Why the ANOVA method has no estimate of some components."""
    reasons: dict[str, list[str]] = {}
    for name in unknown(design, components):
        line = table.lines[name]
        if line.df == 0:
            reason = "no df are left once the other terms are fitted"
        elif line.fixed:
            reason = f"the mean square holds the fixed effects of {listing(line.fixed)}"
        else:
            reason = "no combination of mean squares sets it apart from the other components"
        reasons.setdefault(reason, []).append(name)
    return [
        f"The ANOVA method cannot estimate the variance of {listing(names)}: {reason}."
        for reason, names in reasons.items()
    ]


def components_table(
    components: Iterable[Component], level: float, method: str = "", *, shares: bool = False
) -> Table:
    """Return the estimates, with the truncated ones beside them if any differs. The column of
    shares is left out if it would be empty, unless `shares` asks for it."""
    lines = tuple(components)
    shares = shares or any(line.share is not None for line in lines)
    truncated = any(line.estimate != line.truncated for line in lines)

    def row(line: Component) -> tuple[Cell, ...]:
        kind = "" if line.lower is None else "exact" if line.exact else "approximate"
        return (
            line.term,
            number(line.estimate),
            *[number(line.truncated)] * truncated,
            *[percent(line.share)] * shares,
            number(line.lower),
            number(line.upper),
            "not estimable" if line.estimate is None else kind,
        )

    columns = ("Component", "Estimate", *["Truncated"] * truncated, *["Share"] * shares)
    title = f"Variance components{method}, with {100 * level:.10g}% intervals"
    return Table(title, (*columns, "Lower", "Upper", "Interval"), tuple(map(row, lines)))
