"""The result of `fit`, and its tables."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, asdict, dataclass, field, fields
from functools import cached_property
from typing import Any

from derive.display.frames import Columns, record_columns
from derive.display.printout import Cell, Printout, Table, degrees, number, p_value
from derive.display.result import SCHEMA, Result, Tables
from derive.errors import suggestion
from derive.model.terms import Model
from numeric.analyses.covariances import Covariance, covariance_table
from numeric.analyses.mixed_fit.by_row import ByRow
from numeric.analyses.mixed_fit.prediction import Predictions, predict
from numeric.arrays import Floats

METHODS = {"kenward-roger": "Kenward-Roger", "satterthwaite": "Satterthwaite"}
USUAL_INFORMATION = {"kenward-roger": "expected", "satterthwaite": "observed"}
_MOST_SHOWN = 30


@dataclass(frozen=True)
class WaldTest:
    """An approximate Type III test. `F`, `df2`, `p` and `method` are None if there is none."""

    term: str
    F: float | None
    df1: int
    df2: float | None
    p: float | None
    method: str | None
    exact: bool = False


@dataclass(frozen=True)
class Coefficient:
    """A coefficient in treatment coding, with an approximate t test and interval."""

    name: str
    estimate: float
    se: float | None = None
    df: float | None = None
    t: float | None = None
    p: float | None = None
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True)
class Prediction:
    """A BLUP, and the standard deviation of its error."""

    estimate: float
    se: float


class Tests(dict[str, WaldTest]):
    """By term, which may be spaced or ordered in any way."""

    model: Model

    def __missing__(self, name: str) -> WaldTest:
        try:
            if (found := self.model.term(name).name) in self:
                return self[found]
        except ValueError:
            pass
        raise KeyError(f"The model has no fixed term {name!r}. {suggestion(str(name), self)}")


@dataclass(frozen=True, repr=False)
class Fit(Result):
    """The result of `fit`. A figure that the layout does not determine is None.

    `variances` are by term, and correlated effects and groups of errors each have their own, as
    ``x:g``, ``A[b]:g`` or ``Residual[north]``. Those that have an estimate only together follow,
    as ``A + B``.
    `reml_criterion` is -2 times the restricted log likelihood, and `aic` and `bic` are SAS's.
    """

    formula: str
    df: str
    restricted: bool
    level: float
    n: int
    dropped: int
    converged: bool
    reml_criterion: float
    tests: Mapping[str, WaldTest]
    coefficients: Mapping[str, Coefficient]
    variances: Mapping[str, float | None]
    covariances: tuple[Covariance, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _rows: ByRow = field(compare=False)
    _: KW_ONLY
    information: str = "expected"
    aic: float = math.nan
    bic: float = math.nan

    @cached_property
    def blups(self) -> Mapping[str, Mapping[str, Prediction]]:
        """For each name in `variances`, the predicted effect of each level."""
        return {
            name: dict(zip(levels, map(Prediction, estimates, errors), strict=True))
            for name, levels, estimates, errors in self._rows.predictions()
        }

    @cached_property
    def fitted(self) -> Floats:
        """The fixed effects plus the BLUPs, for each row of the data; NaN for a dropped row."""
        return self._rows.fitted()

    @cached_property
    def residuals(self) -> Floats:
        """The response, as the formula transforms it, less `fitted`."""
        return self._rows.residuals()

    def predict(
        self, new: Any, *, interval: str | None = "confidence", level: float | None = None
    ) -> Predictions:
        """Predict each row of `new`, a table with the columns of the formula's right side.

        A "confidence" interval is for the row's mean, and a "prediction" interval for one more
        observation; None gives the estimates alone. A level of a random factor that the fit has
        not seen, or whose column is left out, has no BLUP. `level` is the fit's unless given.
        """
        level = self.level if level is None else level
        return predict(self._rows.model, self._rows.cells, new, interval, level, self.df)

    def _printout(self) -> Printout:
        state = "" if self.converged else ", not converged"
        criterion = f"{self.reml_criterion:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        title = f"{self.formula}: {self.n:,} rows, by REML (criterion {criterion}{state})"
        tables = [_tests_table(self)] * self.converged
        tables += [*self._variance_tables(), self._coefficient_table()]
        notes = list(self.notes)
        if (count := self._rows.predicted) > _MOST_SHOWN:
            notes.append(f"The {count:,} BLUPs are in .blups, and in the formats json and csv.")
        else:
            rows = tuple((*names, number(b), number(se)) for names, (b, se) in self._predictions())
            tables.append(Table("Predicted random effects", ("Term", "Level", "BLUP", "SE"), rows))
        shown = tuple(table for table in tables if table.rows)
        return Printout(title, shown, tuple(notes), self._flat, self.warnings)

    def _tables(self) -> Tables:
        def columns(records: Iterable[object], kind: type) -> Columns:
            return record_columns(records, (each.name for each in fields(kind)))

        def blups() -> Columns:
            rows = [(*names, *figures) for names, figures in self._predictions()]
            headings = enumerate(("term", "level", "estimate", "se"))
            return {name: [row[index] for row in rows] for index, name in headings}

        variances = self.variances
        return {
            "coefficients": lambda: columns(self.coefficients.values(), Coefficient),
            "tests": lambda: columns(self.tests.values(), WaldTest),
            "variances": lambda: {"term": list(variances), "variance": list(variances.values())},
            "covariances": lambda: columns(self.covariances, Covariance),
            "blups": blups,
        }

    def _predictions(self) -> Iterator[tuple[tuple[str, str], tuple[float, float]]]:
        for name, levels in self.blups.items():
            yield from (((name, level), (b.estimate, b.se)) for level, b in levels.items())

    def _variance_tables(self) -> tuple[Table, Table]:
        variances: tuple[tuple[Cell, ...], ...] = tuple(
            (name, "not estimable", "") if v is None else (name, number(v), number(math.sqrt(v)))
            for name, v in self.variances.items()
        )
        table = Table("Variances", ("Component", "Variance", "SD"), variances)
        return table, covariance_table(self.covariances)

    def _coefficient_table(self) -> Table:
        rows = []
        for line in self.coefficients.values():
            ratio = abs(line.estimate) / (line.se or math.inf)
            digits = min(15, 5 + int(math.log10(1 + ratio / 100)))
            estimate, *limits = (number(v, digits) for v in (line.estimate, line.lower, line.upper))
            test = number(line.se, 4), _df(line.df), number(line.t, 4), p_value(line.p)
            rows.append((line.name, estimate, *test, *limits))
        title = f"Coefficients, with approximate {100 * self.level:.10g}% intervals"
        columns = "Coefficient", "Estimate", "SE", "df", "t", "p", "Lower", "Upper"
        if not self.converged:
            return Table("Coefficients", columns[:2], tuple(row[:2] for row in rows))
        return Table(title, columns, tuple(rows))

    def _flat(self) -> Table:
        """Every figure: `kind` says which table a row is from."""
        figures = "estimate", "se", "F", "t", "df1", "df2", "p", "lower", "upper", "correlation"

        def row(kind: str, name: str, other: str = "", **values: Any) -> tuple[Cell, ...]:
            return kind, name, other, *(number(values.get(key)) for key in figures)

        rows = [
            row("test", t.term, F=t.F, df1=t.df1, df2=t.df2, p=t.p) for t in self.tests.values()
        ]
        rows += [row("variance", name, estimate=value) for name, value in self.variances.items()]
        rows += [row("covariance", c.first, c.second, **vars(c)) for c in self.covariances]
        rows += [row("coefficient", **vars(c), df2=c.df) for c in self.coefficients.values()]
        rows += [row("blup", *names, estimate=b, se=se) for names, (b, se) in self._predictions()]
        rows.append(row("criterion", "REML", estimate=self.reml_criterion))
        rows.append(row("aic", "REML", estimate=self.aic))
        rows.append(row("bic", "REML", estimate=self.bic))
        return Table("", ("kind", "term", "level", *figures), tuple(rows))

    def to_dict(self) -> dict[str, Any]:
        plain = "formula", "df", "restricted", "level", "n", "dropped", "converged"
        return {
            "schema": SCHEMA,
            **{key: getattr(self, key) for key in (*plain, "reml_criterion")},
            "tests": list(map(asdict, self.tests.values())),
            "coefficients": list(map(asdict, self.coefficients.values())),
            "variances": dict(self.variances),
            "covariances": list(map(asdict, self.covariances)),
            "blups": [
                {"term": term, "level": level, "estimate": estimate, "se": se}
                for (term, level), (estimate, se) in self._predictions()
            ],
            "notes": list(self.notes),
            "warnings": list(self.warnings),
            **{key: getattr(self, key) for key in ("information", "aic", "bic")},
        }


def summary_table(fit: Fit) -> Table:
    """A group's rows: its tests, or with no fixed term its mean."""
    return _tests_table(fit) if fit.tests else fit._coefficient_table()


def _tests_table(fit: Fit) -> Table:
    rows: tuple[tuple[Cell, ...], ...] = tuple(
        (
            t.term,
            "no test" if t.F is None else number(t.F),
            degrees(t.df1),
            _df(t.df2),
            p_value(t.p),
        )
        for t in fit.tests.values()
    )
    title = f"Approximate Type III tests, by the {METHODS[fit.df]} method"
    if fit.information != USUAL_INFORMATION[fit.df]:
        title += f" ({fit.information} information)"
    return Table(title, ("Term", "F", "df1", "df2", "p"), rows)


def _df(value: float | None) -> Cell:
    return degrees(None if value is None else round(value, 2))
