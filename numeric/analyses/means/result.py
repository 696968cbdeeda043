"""The result of `contrasts`."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, is_dataclass
from typing import Any

from derive.display.frames import Columns, record_columns, unused_name
from derive.display.printout import Printout
from derive.display.result import SCHEMA, Result, Tables
from derive.model.design import Design
from numeric.deferred import deferrable
from numeric.engine.cells import Cells


@dataclass(frozen=True)
class Interval:
    estimate: float
    lower: float | None
    upper: float | None


@dataclass(frozen=True)
class Equivalence:
    """The one-sided p-values against the lower and the upper margin, unadjusted.

    `p` is the greater, adjusted for the family. `equivalent` says that the line's interval lies
    within the margins.
    """

    p_lower: float
    p_upper: float
    p: float
    equivalent: bool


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
    equivalence: Equivalence | None = None

    def to_dict(self) -> dict[str, Any]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {key: dict(vars(v)) if is_dataclass(v) else v for key, v in values.items()}


@dataclass(frozen=True, repr=False)
class Contrasts(Result):
    """The result of `contrasts`. `adjust` is "tukey", "tukey-kramer", "dunnett", "holm" or "none".

    `exact` says that every contrast's t is exact, and their adjustment too. `adjust_error` bounds
    the relative error of Dunnett's p-values. `weights` holds each level's weight in a trend or a
    user's own contrast. The `warnings` lead the `notes`.

    Means that share one of their `letters` do not differ. `sed` and `lsd` are the average standard
    error of a difference and the average unadjusted least significant difference. `labels` holds
    each mean's level of each of the `factors`.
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
    _: KW_ONLY
    df_method: str = "satterthwaite"
    at: Mapping[str, tuple[float | str, ...]] = field(default_factory=dict)
    control: str | None = None
    margins: tuple[float, float] | None = None
    exact: bool = False
    adjust_error: float = 0.0
    letters: Mapping[str, str] = field(default_factory=dict)
    sed: float | None = None
    lsd: float | None = None
    factors: tuple[str, ...] = ()
    labels: tuple[tuple[str, ...], ...] = ()
    _guaranteed: bool | None = field(default=None, compare=False)
    _guarantee_notes: tuple[str, ...] = deferrable(())
    _pairs: bool = field(default=False, compare=False)
    _design: Design | None = field(default=None, compare=False)
    _cells: Cells | None = field(default=None, compare=False)

    def _printout(self) -> Printout:
        from numeric.analyses.means.tables import printout

        return printout(self)

    def _tables(self) -> Tables:
        def columns(lines: tuple[Estimate, ...], *tests: str) -> Columns:
            records = {"ratio": Interval, "equivalence": Equivalence}
            records |= {"guaranteed": Interval} if self._guaranteed else {}
            added = (
                f"{name}.{each.name}"
                for name, record in records.items()
                if any(getattr(line, name) for line in lines)
                for each in fields(record)
            )
            plain = (
                "name",
                *["within"] * bool(self.within),
                "estimate",
                "se",
                "df",
                "lower",
                "upper",
            )
            return record_columns(lines, (*plain, *tests, "exact", *added))

        def means() -> Columns:
            table = columns(self.means)
            if self.letters:
                table["letters"] = [self.letters[mean.name] for mean in self.means]
            for factor, levels in zip(self.factors, zip(*self.labels, strict=True), strict=True):
                table[unused_name(factor, table)] = list(levels)
            return table

        return {
            "contrasts": lambda: columns(self.contrasts, "t", "p", "p_unadjusted"),
            "means": means,
        }

    def to_dict(self) -> dict[str, Any]:
        plain = "formula", "term", "adjust", "restricted", "level", "n", "dropped", "within"
        added = "df_method", "control", "exact", "adjust_error", "sed", "lsd"
        return {
            "schema": SCHEMA,
            **{key: getattr(self, key) for key in plain},
            "means": [line.to_dict() for line in self.means],
            "contrasts": [line.to_dict() for line in self.contrasts],
            "weights": {name: dict(contrast) for name, contrast in self.weights.items()},
            "notes": [*self.notes, *self._guarantee_notes],
            "warnings": list(self.warnings),
            **{key: getattr(self, key) for key in added},
            "at": {name: list(values) for name, values in self.at.items()},
            "margins": self.margins and [x if math.isfinite(x) else None for x in self.margins],
            "letters": dict(self.letters),
        }
