"""The result of `contrasts`, and its tables."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from derive.display.printout import Cell, Number, Printout, Table, degrees, number, p_value
from derive.display.result import SCHEMA, Result
from numeric.deferred import deferrable

_PLAIN = (
    *("name", "estimate", "se", "df", "lower", "upper"),
    *("t", "p", "p_unadjusted", "exact", "against"),
)
_ENDS = ("estimate", "lower", "upper")


@dataclass(frozen=True)
class Interval:
    estimate: float
    lower: float | None
    upper: float | None


@dataclass(frozen=True)
class Estimate:
    """A marginal mean or a contrast. A figure that cannot be estimated is None.

    `exact` says that the estimate over `se` has exactly Student's distribution on `df`, and
    `against` then names the mean square used. `p` and the limits of a contrast are adjusted for
    its family. A mean has an unadjusted interval, and no test.

    A line that is not exact has a `guaranteed` interval too, which covers at least its level and
    has an estimate of its own; it is worked out when first read. For a logged response, `ratio`
    undoes the logarithm. `within` is the level in which a simple effect lies.
    """

    name: str
    estimate: float | None
    se: float | None
    df: float | None
    lower: float | None
    upper: float | None
    t: float | None
    p: float | None
    p_unadjusted: float | None
    exact: bool
    against: str | None
    within: str | None = None
    ratio: Interval | None = None
    guaranteed: Interval | None = deferrable(None)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True, repr=False)
class Contrasts(Result):
    """The result of `contrasts`. `adjust` is "tukey", "tukey-kramer", "holm" or "none".

    `weights` holds each level's weight in a user's own contrasts. The `warnings` lead the `notes`.
    """

    formula: str
    term: str
    adjust: str
    restricted: bool
    level: float
    n: int
    dropped: int
    means: tuple[Estimate, ...]
    contrasts: tuple[Estimate, ...]
    notes: tuple[str, ...] = deferrable()
    within: str | None = None
    weights: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    _slopes: bool = field(default=False, compare=False)

    def _printout(self) -> Printout:
        intervals = f"{100 * self.level:.10g}% intervals"
        family = "" if self.adjust == "none" else f", {self.adjust.title()} adjustment"
        kind = "slopes" if self._slopes else "means"
        heading = self.term + (f" | {self.within}" if self.within else "")
        unlogged = "Ratios for each unit" if self._slopes else "Geometric means"
        lines = (*self.means, *self.contrasts)
        tables = (
            _table(f"Marginal {kind}, {intervals}", heading, self.means, tests=False),
            _weights(self.term, self.weights),
            _table(f"Contrasts, {intervals}{family}", "Contrast", self.contrasts, tests=True),
            _intervals(f"Guaranteed {intervals} for the approximate lines", lines, "guaranteed"),
            _intervals(f"{unlogged}, and contrasts as ratios, {intervals}", lines, "ratio"),
        )
        rows = [("mean", *_flat(line)) for line in self.means]
        rows += [("contrast", *_flat(line)) for line in self.contrasts]
        further = (f"{name}_{key}" for name in ("guaranteed", "ratio") for key in _ENDS)
        return Printout(
            f"{self.formula}: {self.n:,} rows",
            tuple(table for table in tables if table.rows),
            self.notes[len(self.warnings) :],
            Table("", ("kind", *_PLAIN, "within", *further), tuple(rows)),
            self.warnings,
        )

    def to_dict(self) -> dict[str, Any]:
        plain = "formula", "term", "adjust", "restricted", "level", "n", "dropped", "within"
        return {
            "schema": SCHEMA,
            **{key: getattr(self, key) for key in plain},
            "means": [line.to_dict() for line in self.means],
            "contrasts": [line.to_dict() for line in self.contrasts],
            "weights": {name: dict(contrast) for name, contrast in self.weights.items()},
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }


def summary_table(result: Contrasts) -> Table:
    title = f"Contrasts, {100 * result.level:.10g}% intervals"
    return _table(title, "Contrast", result.contrasts, tests=True, stacked=True)


def _kind(line: Estimate) -> str:
    if line.se is None:
        return "not estimable" if line.estimate is None else "no error term"
    return "exact" if line.exact else "approximate"


def _table(
    title: str, heading: str, lines: Sequence[Estimate], *, tests: bool, stacked: bool = False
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
            number(line.lower),
            number(line.upper),
            *(number(line.t, 3), p_value(line.p)) * tests,
            *[_kind(line).replace("approximate", "approx.")] * (not shared),
        )

    columns = (heading, "Estimate", "SE", "df", "Lower", "Upper", *("t", "p") * tests)
    if shared:
        return Table(f"{title}; {kinds.pop()} t", columns, tuple(map(row, lines)))
    return Table(title, (*columns, "Kind"), tuple(map(row, lines)))


def _intervals(title: str, lines: Sequence[Estimate], kind: str) -> Table:
    rows: tuple[tuple[Cell, ...], ...] = tuple(
        (line.name, *(number(getattr(found, key)) for key in _ENDS))
        for line in lines
        if (found := getattr(line, kind))
    )
    return Table(title, ("Line", "Estimate", "Lower", "Upper"), rows)


def _weights(term: str, weights: Mapping[str, Mapping[str, float]]) -> Table:
    levels = dict.fromkeys(level for contrast in weights.values() for level in contrast)
    rows: tuple[tuple[Cell, ...], ...] = tuple(
        (level, *(Number(w := c.get(level, 0.0), f"{w:.6g}") for c in weights.values()))
        for level in levels
    )
    return Table("Weights", (term, *weights), rows)


def _flat(line: Estimate) -> tuple[Cell, ...]:
    name, *figures, exact, against = (getattr(line, key) for key in _PLAIN)
    further = (
        number(getattr(interval, key, None))
        for interval in (line.guaranteed, line.ratio)
        for key in _ENDS
    )
    exactness = str(exact).lower(), against or ""
    return name, *map(number, figures), *exactness, line.within or "", *further
