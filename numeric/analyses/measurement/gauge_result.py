"""The result of `gauge`: its sources of variation, their JSON, and their tables."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

from derive.display.printout import Cell, Number, Printout, Table, number
from derive.display.result import SCHEMA, Result
from derive.model.design import Design
from numeric.analyses.measurement.shares import Figure
from numeric.engine.cells import Cells


@dataclass(frozen=True)
class Source:
    """A source of variation: the sum of the components in `terms`.

    `study_variation` is `sigmas` times the SD. The percentages are of the total variance, of the
    total SD and of the tolerance.
    """

    name: str
    terms: tuple[str, ...]
    variance: Figure
    sd: Figure
    study_variation: Figure
    percent_contribution: Figure
    percent_study_variation: Figure
    percent_tolerance: Figure

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"terms": list(self.terms)}


_FIGURES = tuple(each.name for each in fields(Source))[2:]


@dataclass(frozen=True, repr=False)
class Gauge(Result):
    """A gauge study. `gauge` is the sum of `repeatability` and `reproducibility`.

    `terms` has the separate terms of reproducibility, and `pooled` names the interactions that
    were dropped. `ndc` is the number of distinct categories; None stands for no bound.
    `notes` begins with the `warnings`.
    """

    formula: str
    method: str
    level: float
    n: int
    dropped: int
    converged: bool
    sigmas: float
    tolerance: float | None
    negative: str
    pool: float | None
    pooled: tuple[str, ...]
    mean: float
    gauge: Source
    repeatability: Source
    reproducibility: Source
    terms: tuple[Source, ...]
    part: Source
    total: Source
    ndc: int | None
    ndc_lower: int | None
    ndc_upper: int | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _design: Design = field(compare=False)
    _cells: Cells = field(compare=False)
    _parts: tuple[str, ...] = field(compare=False)
    """The factors whose levels, together, tell one part from another."""
    _conditions: tuple[str, ...] = field(compare=False)
    """The other factors, such as the operator; those that the parts are nested in too."""

    @property
    def percent_contribution(self) -> float | None:
        """The gauge's variance, as a percentage of the total."""
        return self.gauge.percent_contribution.estimate

    @property
    def percent_study_variation(self) -> float | None:
        """The gauge's SD, as a percentage of the total SD."""
        return self.gauge.percent_study_variation.estimate

    @property
    def percent_tolerance(self) -> float | None:
        """The gauge's study variation, as a percentage of the tolerance."""
        return self.gauge.percent_tolerance.estimate

    @property
    def _sources(self) -> tuple[Source, ...]:
        """The tables' rows. The terms of reproducibility are listed only if there are several."""
        between = [self.reproducibility] if self.terms else []
        terms = self.terms if len(self.terms) > 1 else ()
        return self.gauge, self.repeatability, *between, *terms, self.part, self.total

    def to_dict(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, tuple):
                return list(map(plain, value))
            return value.to_dict() if isinstance(value, Source) else value

        names = [each.name for each in fields(self) if not each.name.startswith("_")]
        names += ["percent_contribution", "percent_study_variation", "percent_tolerance"]
        return {"schema": SCHEMA, **{name: plain(getattr(self, name)) for name in names}}

    def _printout(self) -> Printout:
        def table(title: str, *columns: tuple[str, str]) -> Table:
            rows = tuple(
                (each.name, *(cell for _, name in columns for cell in _cells(each, name)))
                for each in self._sources
            )
            names = (name for heading, _ in columns for name in (heading, "Lower", "Upper"))
            return Table(title, ("Source", *names), rows)

        level = f"with {100 * self.level:.10g}% intervals"
        tables = [
            table(
                f"Standard deviations, {level}",
                ("SD", "sd"),
                ("% study variation", "percent_study_variation"),
            ),
            table(
                f"Study variation ({self.sigmas:g} SD)",
                ("Width", "study_variation"),
                *[("% tolerance", "percent_tolerance")] * (self.tolerance is not None),
            ),
            table(
                "Variances", ("Variance", "variance"), ("% contribution", "percent_contribution")
            ),
            Table("", ("Distinct categories", "Lower", "Upper"), (self._categories(),)),
        ]
        state = "" if self.converged else " (not converged)"
        title = f"Gauge study: {self.formula}  ({self.n:,} rows){state}"
        notes = self.notes[len(self.warnings) :]
        return Printout(title, tuple(tables), notes, self._flat, self.warnings)

    def _categories(self) -> tuple[Number, ...]:
        counts = self.ndc, self.ndc_lower, self.ndc_upper
        return tuple(Number(None, "no bound") if n is None else number(n) for n in counts)

    def _flat(self) -> Table:
        ends = {"estimate": "", "lower": "_lower", "upper": "_upper"}
        counts = self.ndc, self.ndc_lower, self.ndc_upper
        rows: tuple[tuple[Cell, ...], ...] = tuple(
            (
                each.name,
                *(number(getattr(getattr(each, name), end)) for name in _FIGURES for end in ends),
                *(number(count if each is self.gauge else None) for count in counts),
            )
            for each in self._sources
        )
        columns = (name + suffix for name in (*_FIGURES, "ndc") for suffix in ends.values())
        return Table("", ("source", *columns), rows)


def gauge_summary(result: Gauge) -> Table:
    """Return the study's row in a table of several studies."""
    shares = ["percent_study_variation", *["percent_tolerance"] * (result.tolerance is not None)]
    row = (
        number(result.gauge.sd.estimate),
        *(cell for name in shares for cell in _cells(result.gauge, name)),
        result._categories()[0],
    )
    headings = ("% study variation", "% tolerance")[: len(shares)]
    columns = (name for heading in headings for name in (heading, "Lower", "Upper"))
    title = f"Gauge R&R, with {100 * result.level:.10g}% intervals"
    return Table(title, ("SD", *columns, "Categories"), (row,))


def _cells(source: Source, name: str) -> tuple[Cell, ...]:
    figure = getattr(source, name)
    values = figure.estimate, figure.lower, figure.upper
    if not name.startswith("percent"):
        return tuple(number(value, 5 if index == 0 else 4) for index, value in enumerate(values))
    return tuple(Number(value, "" if value is None else f"{value:.2f}") for value in values)
