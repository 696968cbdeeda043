"""The result of `anova`."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

from derive.display.frames import Columns, record_columns
from derive.display.printout import Printout
from derive.display.result import SCHEMA, Result, Tables
from derive.model.design import Design
from derive.model.terms import RESIDUAL
from derive.options import SSType
from numeric.analyses.anova_table import tables
from numeric.analyses.anova_table.records import Line
from numeric.analyses.anova_table.remarks import Remarks
from numeric.analyses.variance_components.moments import Component, components_table
from numeric.deferred import deferrable
from numeric.engine.cells import Cells
from numeric.engine.repeated import Sphericity


@dataclass(frozen=True, repr=False)
class Anova(Result):
    """An analysis of variance. ``result["A:B"]`` is the `Line` of that term.

    `notes` holds all that there is to say: the `warnings` first, and those of `details` last.
    """

    model: str
    n: int
    dropped: int
    ss: SSType
    restricted: bool
    level: float
    terms: tuple[Line, ...]
    components: tuple[Component, ...]
    notes: tuple[str, ...] = deferrable()
    _design: Design = field(compare=False, kw_only=True)
    _cells: Cells = field(compare=False, kw_only=True)
    _remarks: Remarks = field(compare=False, kw_only=True)
    _detailed: bool = field(default=False, compare=False, kw_only=True)

    def __getitem__(self, term: str) -> Line:
        name = (
            term
            if term in (RESIDUAL, *self._design.error_groups)
            else self._design.model.term(term).name
        )
        return next(line for line in self.terms if line.term == name)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes that can change a conclusion."""
        return self._remarks.warnings

    def details(self) -> "Anova":
        """The same result, printed with the classical and equalized tests and the multipliers."""
        return replace(self, _detailed=True)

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
            "warnings": list(self.warnings),
        }

    def _tables(self) -> Tables:
        """Return the tables by name. The main one has the recommended tests, not the papers'."""

        def tests() -> Columns:
            own = (f"recommended.{key}" for key in ("F", "df1", "df2", "p", "method", "exact"))
            table = record_columns(self.terms, ("term", "df", "ss", "ms", *own, "eta_squared"))
            return {key.removeprefix("recommended_"): values for key, values in table.items()}

        def components() -> Columns:
            return record_columns(self.components, (each.name for each in fields(Component)))

        def sphericity() -> Columns:
            lines = [line for line in self.terms if line.sphericity]
            keys = (each.name for each in fields(Sphericity))
            checks = record_columns((line.sphericity for line in lines), keys)
            return record_columns(lines, ["term"]) | checks

        return {"tests": tests, "components": components, "sphericity": sphericity}

    def _printout(self) -> Printout:
        lines, remarks = self.terms, self._remarks
        shown = [
            tables.mean_squares_table(lines, self._detailed),
            tables.tests_table(lines),
            tables.corrections_table(lines),
            tables.strata_table(lines),
            tables.sphericity_table(lines, self._detailed),
        ]
        if len(self.components) > 1:
            shown.append(components_table(self.components, self.level, " by the ANOVA method"))
        if self._detailed:
            shown += tables.detail_tables(lines, round(1 - self.level, 12))
        return Printout(
            f"Analysis of variance: {self.model}  ({self.n:,} rows)",
            tuple(table for table in shown if table.rows),
            remarks.brief + (remarks.details if self._detailed else ()),
            lambda: tables.flat_table(lines, self.components),
            remarks.warnings,
        )
