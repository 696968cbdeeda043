"""The size and the power of each test of a layout, by simulation."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from derive.display.printout import Cell, Number, Printout, Table, number
from derive.display.result import SCHEMA, Result
from derive.errors import ModelError, OptionError
from derive.model.terms import RESIDUAL, Model
from derive.options import SSType, probability
from numeric.analyses.planning.assumptions import (
    read_effects,
    read_variances,
    require_variances,
    variance_note,
)
from numeric.analyses.planning.error_parameters import (
    error_variances,
    parameters,
)
from numeric.analyses.planning.monte_carlo import (
    MonteCarlo,
    Tally,
    check_resolution,
    checked_test,
    chosen_test,
    no_test,
    undefined_notes,
)
from numeric.analyses.planning.planned_layout import planned
from numeric.analyses.planning.population import Population
from numeric.engine.kernel import Kernel
from numeric.engine.methods import TermTest
from numeric.threads import one_pool

Tallies = Mapping[TermTest, Tally]


@dataclass(frozen=True)
class Rates:
    """One test's rejection rates, each with its Monte Carlo standard error."""

    method: str
    exact: bool
    size: float
    size_error: float
    power: float
    power_error: float


@dataclass(frozen=True)
class StudyLine:
    """`test` is the one that was asked for. `classical` is None where none exists."""

    term: str
    test: Rates
    classical: Rates | None


@dataclass(frozen=True, repr=False)
class Study(Result):
    """Simulated sizes and powers. ``result["A"].test.size`` is one of them."""

    model: str
    n: int
    alpha: float
    simulations: int
    seed: int
    terms: tuple[StudyLine, ...]
    notes: tuple[str, ...]
    _model: Model = field(compare=False)

    def __getitem__(self, term: str) -> StudyLine:
        name = self._model.term(term).name
        for line in self.terms:
            if line.term == name:
                return line
        raise ModelError(f"The study has no test of {name}. Pick a term from its table.")

    def to_dict(self) -> dict[str, Any]:
        public = {key: value for key, value in vars(self).items() if key != "_model"}
        terms = [asdict(line) for line in self.terms]
        return {"schema": SCHEMA, **public, "terms": terms, "notes": list(self.notes)}

    def _printout(self) -> Printout:
        shown: list[tuple[Cell, ...]] = []
        flat: list[tuple[Cell, ...]] = []
        for line in self.terms:
            for role, rates in (("chosen", line.test), ("classical", line.classical)):
                if rates is None:
                    continue
                values = rates.size, rates.size_error, rates.power, rates.power_error
                exact = str(rates.exact).lower()
                flat.append((line.term, role, rates.method, exact, *map(number, values)))
                if role == "chosen" or rates != line.test:
                    method = rates.method if role == "chosen" else role
                    figures = (Number(value, f"{value:.4f}") for value in values)
                    shown.append((line.term, method, "yes" if rates.exact else "no", *figures))
        columns = ("Source", "Test", "Exact", "Size", "SE", "Power", "SE")
        keys = ("term", "test", "method", "exact", "size", "size_error", "power", "power_error")
        title = f"Size and power at alpha {self.alpha:g}: {self.model}  ({self.n:,} rows)"
        return Printout(
            title, (Table("", columns, tuple(shown)),), self.notes, Table("", keys, tuple(flat))
        )


@one_pool()
def study(
    model: str,
    layout: Any = None,
    term: str | None = None,
    *,
    variances: Mapping[str, float],
    effects: Any = None,
    alpha: float = 0.05,
    ss: SSType = 3,
    simulations: int = 10_000,
    seed: int | None = None,
    levels: Mapping[str, int] | None = None,
    replicates: int | None = None,
    random: Iterable[str] = (),
    restricted: bool = False,
    covariates: Iterable[str] = (),
    test: str = "papers",
) -> Study:
    """Simulate the size and the power of the chosen and the classical test of one term, or of all.

    `test` chooses as in `power`. Power is the rejection rate at `variances` and `effects`.
    Size is the rate with the term's own variance, or all fixed effects, set to zero. The same call
    always gives the same rates.

    >>> layout = {(1, 1): 1, (1, 2): 1, (2, 1): 1, (2, 2): 1, (3, 1): 30, (3, 2): 30}
    >>> line = study("(1|A/B)", layout, "A", variances={"A": 2, "A:B": 0, "Residual": 1})["A"]
    >>> abs(line.test.size - 0.05) < 3 * line.test.size_error, line.classical.exact
    (True, False)
    """
    alpha, carlo = probability("alpha", alpha, 0.05), MonteCarlo.checked(simulations, seed)
    kernel, notes = planned(
        model,
        layout,
        levels,
        replicates,
        random=random,
        restricted=restricted,
        covariates=covariates,
    ).kernel(ss)
    design = kernel.design
    asked = design.model.terms if term is None else (design.model.term(term),)
    if not asked:
        raise ModelError("The model has no term to test. Add one, as in 'A + Residual(A)'.")
    tests = [chosen_test(kernel, checked_test(test), each) for each in asked]
    if not (run := [one for one in tests if one.plan.method]):
        raise no_test(tests[0])
    given = read_variances(design, variances)
    require_variances(given, parameters(design), "A simulation")
    twin = 0 if design.error_term is None else given[design.error_term.name]
    error = twin + error_variances(design, given).min()
    if not error:
        raise OptionError(f"A study needs some error. Give {RESIDUAL} a variance above 0.")
    fixed = read_effects(design, effects, None if term is None else asked[0])
    stated = Population(design, given, fixed.cell_means(design.layout.size))
    check_resolution(max(np.ptp(stated.means) ** 2, *given.values()), error)

    def tally(chosen: list[TermTest], population: Population, label: str) -> Tallies:
        classical = filter(None, (kernel.classical.get(one.term.name) for one in chosen))
        return carlo.tally(kernel, [*chosen, *classical], population, alpha, label, test)

    power = tally(run, stated, "Power")
    no_effects = power
    if stated.means.any() and not all(each.random for each in asked):
        fixed_tests = [one for one in run if not one.term.random]
        no_effects = tally(fixed_tests, replace(stated, means=0 * stated.means), "Size")

    lines, remarks = [], []
    for each, one in zip(asked, tests, strict=True):
        name = each.name
        if one.plan.method is None:
            remarks.append(f"{name}: no test. {one.reason}")
            continue
        size = power if each.random else no_effects
        if each.random and given[name]:
            null = replace(stated, variances=given | {name: 0})
            size = tally([one], null, f"Size for {name}")
        lines.append(_line(kernel, one, carlo, size, power))
        if (usual := kernel.classical.get(name)) is not None:
            remarks += undefined_notes(usual, size[usual])
        if not one.plan.from_table:
            remarks += undefined_notes(one, size[one])
    if not fixed.by_term and not all(each.random for each in asked):
        remarks.append("No effects were given, so the power of a fixed term is its size.")
    notes = (
        f"{carlo.simulations:,} data sets for each rate, seed {carlo.seed}. SE is the Monte Carlo "
        "standard error. Size is the rate with the term's variance, or the fixed effects, at zero.",
        variance_note(given),
        *fixed.notes,
        *remarks,
        *notes,
    )
    rows = design.layout.rows
    return Study(
        model, rows, alpha, carlo.simulations, carlo.seed, tuple(lines), notes, design.model
    )


def _line(
    kernel: Kernel, test: TermTest, carlo: MonteCarlo, size: Tallies, power: Tallies
) -> StudyLine:
    def rates(one: TermTest) -> Rates:
        null, stated = size[one].rejected, power[one].rejected
        return Rates(
            str(one.plan.name), one.exact, null, carlo.error(null), stated, carlo.error(stated)
        )

    usual = kernel.classical.get(test.term.name)
    return StudyLine(test.term.name, rates(test), rates(usual) if usual else None)
