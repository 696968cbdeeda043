"""The result of `anova`: its lines and tests, their JSON, and their tables."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from derive.display.printout import (
    TIE,
    Cell,
    Number,
    Printout,
    Table,
    degrees,
    number,
    p_value,
    percent,
)
from derive.display.result import SCHEMA, Result
from derive.model.design import Design
from derive.model.terms import RESIDUAL
from derive.options import SSType
from numeric.analyses.variance_components.moments import Component, components_table
from numeric.arrays import Floats
from numeric.engine.cells import Cells


@dataclass(frozen=True)
class Draws:
    """How a randomized p-value varies over `count` other draws on the same data.

    `p_lower` to `p_upper` holds the central 90% of them, `rejecting` is the share with
    ``p <= alpha``, and `padding` the share of the denominator that is added noise.
    """

    count: int
    p_lower: float
    p_upper: float
    alpha: float
    rejecting: float
    padding: float
    p_values: Floats = field(repr=False, compare=False)

    @property
    def _disagree(self) -> bool:
        return 0.01 <= self.rejecting <= 0.99

    def to_dict(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.repr}


@dataclass(frozen=True)
class FTest:
    """One test. `against` is its denominator, and `reason` says why it is or is not exact."""

    method: str
    hypothesis: str
    exact: bool
    randomized: bool
    F: float
    df1: float
    df2: float
    p: float
    against: str
    reason: str
    draws: Draws | None = None

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"draws": self.draws and self.draws.to_dict()}


@dataclass(frozen=True)
class Line:
    """One line of the table.

    `ems` holds the coefficients of the variance components, and `fixed` the terms in the
    quadratic of fixed effects. `test` is the best test on offer and `classical` the one that the
    expected mean squares suggest. Where a synthesized denominator is not positive,
    `both_sides` has the approximate test that only adds mean squares.
    """

    term: str
    random: bool
    df: int
    ss: float
    ms: float | None
    ems: Mapping[str, float]
    fixed: tuple[str, ...]
    test: FTest | None = None
    classical: FTest | None = None
    both_sides: FTest | None = None

    def to_dict(self) -> dict[str, Any]:
        tests = {k: test.to_dict() for k, test in vars(self).items() if isinstance(test, FTest)}
        return vars(self) | {"ems": dict(self.ems), "fixed": list(self.fixed)} | tests


def weighted_sum(weights: Mapping[str, float], name: str) -> str:
    """A sum such as ``1.5 MS(unit) - 0.5 MS(Residual)``."""
    pieces = []
    for term, weight in weights.items():
        size = f"{abs(weight):.0f}" if abs(weight) >= 1e5 else f"{abs(weight):.5g}"
        words = ["-" if weight < 0 else "+", *([] if size == "1" else [size]), f"{name}({term})"]
        pieces.append(TIE.join(words))
    return " ".join(pieces).removeprefix("+" + TIE)


@dataclass(frozen=True, repr=False)
class Anova(Result):
    """An analysis of variance. ``result["A:B"]`` is the `Line` of that term."""

    model: str
    n: int
    dropped: int
    ss: SSType
    restricted: bool
    level: float
    terms: tuple[Line, ...]
    components: tuple[Component, ...]
    notes: tuple[str, ...]
    _design: Design = field(compare=False)
    _cells: Cells = field(compare=False)

    def __getitem__(self, term: str) -> Line:
        name = term if term == RESIDUAL else self._design.model.term(term).name
        return next(line for line in self.terms if line.term == name)

    def to_dict(self) -> dict[str, Any]:
        return {
            "schema": SCHEMA,
            "model": self.model,
            "n": self.n,
            "dropped": self.dropped,
            "ss": self.ss,
            "restricted": self.restricted,
            "level": self.level,
            "terms": [line.to_dict() for line in self.terms],
            "components": [component.to_dict() for component in self.components],
            "notes": list(self.notes),
        }

    def _printout(self) -> Printout:
        tables = [self._mean_squares(), self._tests(), self._classical(), self._draws()]
        if self._design.model.random_terms:
            tables.append(components_table(self.components, self.level, " by the ANOVA method"))
        title = f"Analysis of variance: {self.model}  ({self.n:,} rows)"
        return Printout(title, tuple(t for t in tables if t.rows), self.notes, self._flat())

    def _mean_squares(self) -> Table:
        rows = tuple(
            (line.term, degrees(line.df), number(line.ss), number(line.ms), _expectation(line))
            for line in self.terms
        )
        return Table("", ("Source", "df", "SS", "MS", "Expected mean square"), rows)

    def _tests(self) -> Table:
        rows = tuple(
            (line.term, *_figures(line.test), *_verdict(line.test))
            for line in self.terms
            if line.term != RESIDUAL
        )
        return Table("Tests", ("Source", "F", "df1", "df2", "p", "Against", "Exact"), rows)

    def _classical(self) -> Table:
        rows = tuple(
            (line.term, *_figures(test), _tied(test.against))
            for line in self.terms
            for test in (line.classical, line.both_sides)
            if test is not None and not test.exact
        )
        title = "Classical tests that are only approximate"
        return Table(title, ("Source", "F", "df1", "df2", "p", "Against"), rows)

    def _draws(self) -> Table:
        rows = tuple(
            (
                line.term,
                p_value(line.test.p),
                Number(None, f"{p_value(draws.p_lower).text} to {p_value(draws.p_upper).text}"),
                percent(draws.rejecting),
                percent(draws.padding),
                p_value(line.classical.p if line.classical else None),
            )
            for line in self.terms
            if line.test is not None and (draws := line.test.draws) is not None
        )
        rejecting = f"Reject at {1 - self.level:.3g}"
        columns = ("Source", "p", "90% of draws", rejecting, "Padding", "Classical p")
        return Table("Randomized tests: what other draws would give", columns, rows)

    def _flat(self) -> Table:
        def described(test: FTest | None) -> tuple[Cell, ...]:
            return (
                *_figures(test),
                *((test.method, str(test.exact).lower()) if test else ("", "")),
            )

        def drawn(test: FTest | None) -> tuple[Cell, ...]:
            draws = test.draws.to_dict() if test and test.draws else {}
            return (
                str(test.randomized).lower() if test else "",
                *(number(draws.get(k)) for k in spread),
            )

        spread = ("p_lower", "p_upper", "rejecting", "padding")
        estimates = {component.term: component.to_dict() for component in self.components}
        rows = tuple(
            (
                *shown,
                *described(line.test),
                *drawn(line.test),
                *described(line.classical),
                *(
                    number(estimates.get(line.term, {}).get(k))
                    for k in ("estimate", "lower", "upper")
                ),
            )
            for line, shown in zip(self.terms, self._mean_squares().rows, strict=True)
        )
        test = ("F", "df1", "df2", "p", "method", "exact")
        columns = (
            *("term", "df", "ss", "ms", "ems", *test, "randomized", *spread),
            *(f"classical_{name}" for name in test),
            *("component", "component_lower", "component_upper"),
        )
        return Table("", columns, rows)


def _expectation(line: Line) -> str:
    variances = weighted_sum(dict(reversed(list(line.ems.items()))), "var")
    return f"{variances} +{TIE}Q({', '.join(line.fixed)})" if line.fixed else variances


def _tied(against: str) -> str:
    """Keep each sign and weight on one line with its mean square."""
    return re.sub(r"(?<= [-+]) |(?<=\d) (?=MS\()", TIE, against)


def _figures(test: FTest | None) -> tuple[Cell, ...]:
    if test is None:
        return (number(None),) * 4
    F = Number(test.F, f"{test.F:.2f}") if test.F < 1e7 else number(test.F, 4)
    return F, degrees(test.df1), degrees(test.df2), p_value(test.p)


def _verdict(test: FTest | None) -> tuple[str, str]:
    if test is None:
        return "no test: see notes", ""
    if not test.exact:
        return (
            "a sum: see below" if "Satterthwaite" in test.method else test.against,
            "no: approximate",
        )
    against = test.against + {"Wald": ", by Wald", "equalized": ", equalized"}.get(test.method, "")
    if test.draws is None:
        return against, "yes"
    return against, "yes, randomized: draws disagree" if test.draws._disagree else "yes, randomized"
