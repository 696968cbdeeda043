"""The tables in which the lines of an analysis of variance are shown."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

from derive.display.printout import TIE, Cell, Number, Table, degrees, number, p_value, percent
from derive.model.terms import is_error
from numeric.analyses.anova_table.records import CalibratedTest, FTest, Line, term_lines
from numeric.analyses.variance_components.moments import Component
from numeric.engine.repeated import Sphericity

Test: TypeAlias = FTest | CalibratedTest


def weighted_sum(weights: Mapping[str, float], name: str) -> str:
    """A sum such as ``1.5 MS(unit) - 0.5 MS(Residual)``."""
    pieces = []
    for term, weight in weights.items():
        size = f"{abs(weight):.0f}" if abs(weight) >= 1e5 else f"{abs(weight):.5g}"
        words = ["-" if weight < 0 else "+", *([] if size == "1" else [size]), f"{name}({term})"]
        pieces.append(TIE.join(words))
    return " ".join(pieces).removeprefix("+" + TIE)


def mean_squares_table(lines: Sequence[Line], whole: bool = True) -> Table:
    """Return the ANOVA table. Unless it is `whole`, a long list of fixed effects is cut short."""
    rows = tuple(
        (line.term, degrees(line.df), number(line.ss), number(line.ms), _expectation(line, whole))
        for line in lines
    )
    return Table("", ("Source", "df", "SS", "MS", "Expected mean square"), rows)


def _expectation(line: Line, whole: bool) -> str:
    """Return the line's expectation: the errors' variances, and then the terms' from the last."""
    errors = {name: weight for name, weight in line.ems.items() if is_error(name)}
    ems, groups = errors | dict(reversed(list(line.ems.items()))), _many_groups(line.ems)
    if groups and not whole:
        ems = {f"mean of {len(groups)} groups": sum(map(ems.pop, groups))} | ems
    variances = weighted_sum(ems, "var")
    fixed = ", ".join(line.fixed)
    if len(line.fixed) > 2 and not whole:
        fixed = TIE.join([line.fixed[0], "and", str(len(line.fixed) - 1), "more"])
    return f"{variances} +{TIE}Q({fixed})" if line.fixed else variances


def _many_groups(names: Iterable[str]) -> list[str]:
    """Return the names of groups' error variances, if they are too many to print in one cell."""
    groups = [name for name in names if is_error(name)]
    return groups if len(groups) > 3 else []


def tests_table(lines: Sequence[Line]) -> Table:
    """Return the table of tests, with the classical p and partial eta squared where they add to
    it."""
    classical = any(line.classical not in (None, line.recommended) for line in lines)
    sizes = any(line.eta_squared is not None for line in lines)
    rows = tuple(
        (
            line.term,
            *_summary(line.recommended, line.sphericity),
            *[_figures(line.classical)[3]] * classical,
            *[Number(eta := line.eta_squared, "" if eta is None else f"{eta:.3f}")] * sizes,
        )
        for line in term_lines(lines)
    )
    added = *["Classical p"] * classical, *["Partial eta^2"] * sizes
    return Table("Tests", ("Source", "Test", "Exact", "p", *added), rows)


def corrections_table(lines: Sequence[Line]) -> Table:
    """Return Kenward and Roger's p beside the calibrated one. Far in the tail that is a bound."""
    rows = tuple(
        (
            line.term,
            p_value(test.uncorrected_p),
            p_value(test.p),
            Number(error, p_value(error).text if error < test.p else "p is a bound"),
        )
        for line in lines
        if isinstance(test := line.recommended, CalibratedTest)
        and (error := test.p_error) is not None
    )
    columns = "Source", "Uncorrected p", "Exact p", "Integration error"
    return Table("Kenward and Roger's p, and its correction", columns, rows)


def strata_table(lines: Sequence[Line]) -> Table:
    rows = tuple(
        (line.term, stratum, *_summary(part))
        for line in lines
        if isinstance(line.recommended, CalibratedTest)
        for stratum, part in line.recommended.parts.items()
    )
    return Table("Each stratum's part of a test", ("Source", "Stratum", "Test", "Exact", "p"), rows)


def sphericity_table(lines: Sequence[Line], every: bool) -> Table:
    """The checks that fail, or `every` one."""
    rows = tuple(
        (
            line.term,
            check.unit,
            p_value(check.p),
            number(check.greenhouse_geisser, 4),
            p_value(check.greenhouse_geisser_p),
            number(check.huynh_feldt, 4),
            p_value(check.huynh_feldt_p),
        )
        for line in lines
        if (check := line.sphericity) and (every or check._fails)
    )
    columns = ("Source", "Within", "Mauchly's p", "GG epsilon", "GG p", "HF epsilon", "HF p")
    title = "Sphericity, with Greenhouse and Geisser's and Huynh and Feldt's approximate tests"
    return Table(title, columns, rows)


def _summary(test: Test | None, check: Sphericity | None = None) -> tuple[Cell, ...]:
    if test is None:
        return "none: see the notes", "", p_value(None)
    yes = "no: not spherical" if check and check._fails else "yes"
    if isinstance(test, CalibratedTest) and test.F is None:
        exact = yes if test.exact else "no: large-sample"
        against = test.against
        if groups := _many_groups(test.mean_squares):
            others = [name for name in test.mean_squares if name not in groups]
            against = ", ".join([*others, f"the residuals of {len(groups)} groups"])
        return f"calibrated, {test.df1}{TIE}df, against {against}", exact, p_value(test.p)
    F, df1, df2 = (cell.text for cell in _figures(test)[:3])
    statistic = f"F({df1},{TIE}{df2}){TIE}={TIE}{F}"
    if "Satterthwaite" in test.method:
        statistic = f"Satterthwaite {statistic}"
    elif test.method == "ratio of mean squares":
        statistic = f"{statistic}, against {test.against}"
    else:
        statistic = f"{test.method} {statistic}"
    return statistic, yes if test.exact else "no: approximate", p_value(test.p)


def _figures(test: Test | None) -> tuple[Number, ...]:
    if test is None:
        return (number(None),) * 4
    F = number(test.F, 4) if test.F is None or test.F >= 1e7 else Number(test.F, f"{test.F:.2f}")
    return F, degrees(test.df1), degrees(test.df2), p_value(test.p)


def detail_tables(lines: Sequence[Line], alpha: float) -> list[Table]:
    return [_multipliers(lines, alpha), _classical(lines), _equalized(lines, alpha)]


def _multipliers(lines: Sequence[Line], alpha: float) -> Table:
    rows = tuple(
        (line.term, number(test.numerator), weighted_sum(test.multipliers, "MS"))
        for line in lines
        if isinstance(test := line.recommended, CalibratedTest) and test.multipliers
    )
    return Table(
        "Calibrated tests", ("Source", "Numerator", f"Critical value at a nominal {alpha:g}"), rows
    )


def _classical(lines: Sequence[Line]) -> Table:
    rows: tuple[tuple[Cell, ...], ...] = tuple(
        (line.term, *_figures(test), _tied(test.against))
        for line in lines
        for test in (line.classical, line.both_sides)
        if test is not None and not test.exact
    )
    title = "Classical tests that are only approximate"
    return Table(title, ("Source", "F", "df1", "df2", "p", "Against"), rows)


def _tied(against: str) -> str:
    """Keep each sign and weight on one line with its mean square."""
    return re.sub(r"(?<= [-+]) |(?<=\d) (?=MS\()", TIE, against)


def _equalized(lines: Sequence[Line], alpha: float) -> Table:
    def spread(test: FTest) -> tuple[Cell, ...]:
        if (draws := test.draws) is None:
            return Number(None, "not randomized"), percent(None), percent(0)
        limits = f"{p_value(draws.p_lower).text} to {p_value(draws.p_upper).text}"
        return Number(None, limits), percent(draws.rejecting), percent(draws.total_padding)

    rows = tuple(
        (line.term, *_figures(test), *spread(test))
        for line in lines
        if isinstance(test := line.test, FTest) and test.method == "equalized"
    )
    columns = ("Source", "F", "df1", "df2", "p", "90% of draws", f"Reject at {alpha:g}", "Padding")
    return Table("Khuri's equalized tests, and what other draws would give", columns, rows)


def flat_table(lines: Sequence[Line], components: Sequence[Component]) -> Table:
    def described(test: Test | None) -> tuple[Cell, ...]:
        return *_figures(test), *((test.method, str(test.exact).lower()) if test else ("", ""))

    def drawn(test: Test | None) -> tuple[Cell, ...]:
        draws = test.draws.to_dict() if test and test.draws else {}
        return str(test.randomized).lower() if test else "", *(number(draws.get(k)) for k in spread)

    spread = ("p_lower", "p_upper", "rejecting", "padding")
    estimates = {component.term: component.to_dict() for component in components}
    rows = tuple(
        (
            *shown,
            *described(line.test),
            *drawn(line.test),
            *described(line.classical),
            *(number(estimates.get(line.term, {}).get(k)) for k in ("estimate", "lower", "upper")),
            *described(line.recommended),
            number(line.eta_squared),
        )
        for line, shown in zip(lines, mean_squares_table(lines).rows, strict=True)
    )
    test = ("F", "df1", "df2", "p", "method", "exact")
    columns = (
        *("term", "df", "ss", "ms", "ems", *test, "randomized", *spread),
        *(f"classical_{name}" for name in test),
        *("component", "component_lower", "component_upper"),
        *(f"recommended_{name}" for name in test),
        "eta_squared",
    )
    return Table("", columns, rows)
