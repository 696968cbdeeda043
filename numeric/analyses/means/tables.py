"""The tables that a result of `contrasts` prints."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from derive.display.printout import (
    Cell,
    Number,
    Printout,
    Table,
    degrees,
    figure,
    number,
    p_value,
)
from numeric.analyses.means.letters import abbreviated
from numeric.analyses.means.result import Contrasts, Estimate
from numeric.engine.likelihood.mixed_model import LEAST_DF

MOST_UNSORTED = 5
"""A family with more means is sorted, from the highest."""
MOST_PAIRED = 10
"""A family with more means prints its letters in place of its pairs."""

_PLAIN = (
    *("name", "estimate", "se", "df", "lower", "upper"),
    *("t", "p", "p_unadjusted", "exact", "against"),
)
_ENDS = ("estimate", "lower", "upper")
_ONE_SIDED = ("p_lower", "p_upper", "p")


def printout(result: Contrasts) -> Printout:
    intervals = f"{100 * result.level:.10g}% intervals"
    family = "" if result.adjust == "none" else f", {result.adjust.title()} adjustment"
    kind = "slopes" if result._slopes else "means"
    heading = result.term + (f" | {result.within}" if result.within else "")
    unlogged = "Ratios for each unit" if result._slopes else "Geometric means"
    levels = max(Counter(line.within for line in result.means).values())
    letters = result.letters if levels > 2 and any(result.letters.values()) else {}
    means = _sorted(result.means) if result.letters and levels > MOST_UNSORTED else result.means
    brief = bool(letters) and levels > MOST_PAIRED
    brief = brief and not (result._pairs or result._guaranteed or result.margins)
    contrasts = () if brief else result.contrasts
    lines = (*means, *contrasts)
    notes = [*result.notes[len(result.warnings) :]]
    correlated = result._design and result._design.model.errors.correlation
    offered = result._guaranteed is None and not correlated
    if offered and any(line.se and not line.exact for line in lines):
        notes.append(
            "For intervals that hold their level at any variances, give guaranteed=True "
            "(--guaranteed)."
        )
    if letters:
        notes[:0] = _letter_notes(result, brief)
    ratios = f"{unlogged}{', and contrasts as ratios' * (not brief)}, {intervals}"
    tables = (
        _lines(f"Marginal {kind}, {intervals}", heading, means, letters=letters),
        *_differences(result) * (levels > 2),
        _weights(result.term, result.weights),
        _lines(f"Contrasts, {intervals}{family}", "Contrast", contrasts, tests=True),
        _intervals(
            f"Guaranteed {intervals} for the approximate lines",
            lines if result._guaranteed else (),
            "guaranteed",
        ),
        _intervals(ratios, lines, "ratio"),
        *_equivalence(result),
    )
    return Printout(
        f"{result.formula}: {result.n:,} rows",
        tuple(table for table in tables if table.rows),
        tuple(notes),
        lambda: _flat(result),
        result.warnings,
    )


def summary_table(result: Contrasts) -> Table:
    """Return one group's rows in the table of an analysis with `by`."""
    if tables := _equivalence(result):
        return tables[0]
    title = f"Contrasts, {100 * result.level:.10g}% intervals"
    return _lines(title, "Contrast", result.contrasts, tests=True, stacked=True)


def _sorted(means: Sequence[Estimate]) -> list[Estimate]:
    families = {name: i for i, name in enumerate(dict.fromkeys(line.within for line in means))}
    return sorted(
        means, key=lambda m: (families[m.within], math.inf if m.estimate is None else -m.estimate)
    )


def _letter_notes(result: Contrasts, brief: bool) -> Iterator[str]:
    scope = f" in one level of {result.within}" if result.within else ""
    yield (
        f"{'Slopes' if result._slopes else 'Means'} that share a letter{scope} do not differ at "
        f"the {100 * (1 - result.level):.10g}% level, which does not show that they are equal. "
        f"The comparisons are {'exact' if result.exact else 'approximate'}."
    ) + " A level with no letter could not be compared." * (not all(result.letters.values()))
    if brief:
        yield f"To print the {len(result.contrasts):,} pairs, give pairs=True (--pairs)."


def _kind(line: Estimate) -> str:
    if line.se is None:
        return "not estimable" if line.estimate is None else "no error term"
    return "exact" if line.exact else "approximate"


def _lines(
    title: str,
    heading: str,
    lines: Sequence[Estimate],
    *,
    tests: bool = False,
    stacked: bool = False,
    letters: Mapping[str, str] | None = None,
) -> Table:
    """The kind of inference goes in the title if all lines share it, and else in a column."""
    kinds = {_kind(line) for line in lines}
    shared = not stacked and kinds in ({"exact"}, {"approximate"})

    def row(line: Estimate) -> tuple[Cell, ...]:
        return (
            line.name,
            number(line.estimate),
            number(line.se, 4),
            degrees(line.df),
            *map(number, (line.lower, line.upper) if (line.df or 0) >= LEAST_DF else (None, None)),
            *(number(line.t, 3), p_value(line.p)) * tests,
            *([abbreviated(letters[line.name])] if letters else []),
            *[_kind(line).replace("approximate", "approx.")] * (not shared),
        )

    columns = (heading, "Estimate", "SE", "df", "Lower", "Upper", *("t", "p") * tests)
    columns += ("Letters",) * bool(letters)
    if shared:
        return Table(f"{title}; {kinds.pop()} t", columns, tuple(map(row, lines)))
    return Table(title, (*columns, "Kind"), tuple(map(row, lines)))


def _differences(result: Contrasts) -> tuple[Table, ...]:
    """Return the table of the average SED and LSD, if the contrasts are differences."""
    if result.sed is None:
        return ()
    errors = [line.se for line in result.contrasts if line.se]
    rows: list[tuple[Cell, ...]] = [
        ("Standard error (SED)", number(result.sed, 4)),
        (f"LSD at {100 * (1 - result.level):.10g}%, unadjusted", number(result.lsd, 4)),
    ]
    if max(errors) > 1.001 * min(errors):
        label = f"Standard error (SED), from {figure(min(errors), 4)} to {figure(max(errors), 4)}"
        rows[0] = label, rows[0][1]
    widths = [(c.upper - c.lower) / 2 for c in result.contrasts if c.upper and c.lower]
    if widths and result.lsd and result.adjust != "none":
        method = "Bonferroni" if result.adjust == "holm" else result.adjust.title()
        rows.append((f"{method} critical difference", number(sum(widths) / len(widths), 4)))
    return (Table("Precision of a difference", ("", "Average"), tuple(rows)),)


def _intervals(title: str, lines: Sequence[Estimate], kind: str) -> Table:
    rows: tuple[tuple[Cell, ...], ...] = tuple(
        (line.name, *(number(getattr(found, key)) for key in _ENDS))
        for line in lines
        if (found := getattr(line, kind))
    )
    return Table(title, ("Line", "Estimate", "Lower", "Upper"), rows)


def _equivalence(result: Contrasts) -> tuple[Table, ...]:
    """Return the table of one-sided tests, on the scale of the margins, if there are any."""
    if result.margins is None:
        return ()
    rows: tuple[tuple[Cell, ...], ...] = tuple(
        (
            line.name,
            *(number(getattr(line.ratio or line, key)) for key in _ENDS),
            p_value(tests.p),
            "yes" if tests.equivalent else "not shown",
            _kind(line).replace("approximate", "approx."),
        )
        for line in result.contrasts
        if (tests := line.equivalence)
    )
    scale = "Ratio" if any(line.ratio for line in result.contrasts) else "Estimate"
    title = "Equivalence within {:.10g} to {:.10g}, by two one-sided tests".format(*result.margins)
    return (Table(title, ("Contrast", scale, "Lower", "Upper", "p", "Within", "Kind"), rows),)


def _weights(term: str, weights: Mapping[str, Mapping[str, float]]) -> Table:
    levels = dict.fromkeys(level for contrast in weights.values() for level in contrast)
    rows: tuple[tuple[Cell, ...], ...] = tuple(
        (level, *(Number(w := c.get(level, 0.0), f"{w:.6g}") for c in weights.values()))
        for level in levels
    )
    return Table("Weights", (term, *weights), rows)


def _flat(result: Contrasts) -> Table:
    """Return the one table of CSV, which has every mean and contrast."""

    def row(kind: str, line: Estimate) -> tuple[Cell, ...]:
        name, *figures, exact, against = (getattr(line, key) for key in _PLAIN)
        intervals, tests = (line.guaranteed, line.ratio), line.equivalence
        return (
            *(kind, name, *map(number, figures)),
            *(str(exact).lower(), against or "", line.within or ""),
            *(number(getattr(interval, key, None)) for interval in intervals for key in _ENDS),
            result.letters.get(name, "") if kind == "mean" else "",
            *(number(getattr(tests, key, None)) for key in _ONE_SIDED),
            str(tests.equivalent).lower() if tests else "",
        )

    columns = (
        *("kind", *_PLAIN, "within"),
        *(f"{name}_{key}" for name in ("guaranteed", "ratio") for key in _ENDS),
        *("letters", *(f"equivalence_{key}" for key in _ONE_SIDED), "equivalent"),
    )
    rows = [row("mean", line) for line in result.means]
    return Table("", columns, (*rows, *(row("contrast", line) for line in result.contrasts)))
