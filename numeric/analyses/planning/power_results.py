"""The results of `power` and `power_curve`: their fields, their JSON and their tables."""

from dataclasses import dataclass
from typing import Any

from derive.display.printout import Cell, Number, Printout, Table, degrees, number, p_value
from derive.display.result import SCHEMA, Result


@dataclass(frozen=True, repr=False)
class PlannedTest(Result):
    """The test whose power is asked for, on `n` rows. `ratio` is the bound of a ratio test.

    `exact` says that the test is exact. `simulations` is None unless its power was simulated.
    """

    model: str
    term: str
    n: int
    alpha: float
    ratio: float | None
    method: str
    exact: bool
    df1: int | None
    df2: int | None
    simulations: int | None
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        plain = {k: list(v) if isinstance(v, tuple) else v for k, v in vars(self).items()}
        notes = plain.pop("notes")
        return {"schema": SCHEMA, **plain, "notes": notes}

    def _title(self, what: str) -> str:
        return f"{what} for {self.term}: {self.model}  ({self.n:,} rows)"

    def _test(self) -> Table:
        row = (
            self.method,
            degrees(self.df1),
            degrees(self.df2),
            Number(self.alpha, f"{self.alpha:g}"),
            "yes" if self.exact else "no: approximate",
        )
        return Table("", ("Test", "df1", "df2", "Alpha", "Exact"), (row,))


@dataclass(frozen=True, repr=False)
class Power(PlannedTest):
    """The `power`, with its Monte Carlo `standard_error` if it was simulated.

    A random term has `eigenvalues`, ascending, and the `lower_bound` that the least of them gives.
    A fixed term has a `noncentrality`. `imbalance` is Khuri's, 1 for equal counts, and
    `balanced_power` is that of a balanced design with as many rows and levels. `hirotsu` is the
    approximation, if it was asked for. Whatever does not apply is None.
    """

    power: float
    standard_error: float | None
    lower_bound: float | None
    hirotsu: float | None
    balanced_power: float | None
    imbalance: float
    noncentrality: float | None
    eigenvalues: tuple[float, ...] | None

    def _printout(self) -> Printout:
        least, greatest = (
            self.eigenvalues[:1] + self.eigenvalues[-1:] if self.eigenvalues else (None, None)
        )
        figures = {
            "power": ("Power, simulated" if self.simulations else "Power", p_value(self.power)),
            "standard_error": ("Monte Carlo standard error", p_value(self.standard_error)),
            "lower_bound": ("Lower bound (Lencina and Singer)", p_value(self.lower_bound)),
            "hirotsu": ("Hirotsu's approximation", p_value(self.hirotsu)),
            "balanced_power": ("Balanced design of the same size", p_value(self.balanced_power)),
            "imbalance": ("Khuri's imbalance (1 if balanced)", number(self.imbalance, 4)),
            "noncentrality": ("Noncentrality", number(self.noncentrality)),
            "least_eigenvalue": ("Least eigenvalue", number(least)),
            "greatest_eigenvalue": ("Greatest eigenvalue", number(greatest)),
        }
        shown = tuple(row for row in figures.values() if row[1].value is not None)
        test = self._test()
        described = (self.term, *test.rows[0][:-1], str(self.exact).lower())
        flat = Table(
            "",
            ("term", "method", "df1", "df2", "alpha", "exact", *figures),
            ((*described, *(value for _, value in figures.values())),),
        )
        tables = (Table("", ("Quantity", "Value"), shown), test)
        return Printout(self._title("Power"), tables, self.notes, flat)


@dataclass(frozen=True, repr=False)
class PowerCurve(PlannedTest):
    """The `power` at each of `values`, which are what `axis` says: "variance" or "multiple".

    A multiple is of the fixed term's stated effects. The other columns are as in `Power`.
    """

    axis: str
    values: tuple[float, ...]
    power: tuple[float, ...]
    lower_bound: tuple[float, ...] | None
    standard_error: tuple[float, ...] | None

    def _printout(self) -> Printout:
        heading = f"var({self.term})" if self.axis == "variance" else "Multiple of the effects"
        columns: dict[tuple[str, str], list[Cell]] = {
            (self.axis, heading): [Number(value, f"{value:g}") for value in self.values]
        }
        headings = {"power": "Power", "lower_bound": "Lower bound", "standard_error": "SE"}
        for key, label in headings.items():
            if (column := getattr(self, key)) is not None:
                columns[key, label] = list(map(p_value, column))
        keys, labels = zip(*columns, strict=True)
        rows = tuple(zip(*columns.values(), strict=True))
        tables = (Table("", labels, rows), self._test())
        return Printout(self._title("Power curve"), tables, self.notes, Table("", keys, rows))
