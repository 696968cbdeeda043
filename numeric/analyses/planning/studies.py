"""How often the tests of `anova` reject, found by running them on simulated data.

The data are drawn as cell summaries, so the cost does not grow with the rows. The summaries go
through the kernel that `anova` uses, with its own data-made draws for the randomized tests.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from derive.display.printout import Cell, Number, Printout, Table, number, percent
from derive.display.result import SCHEMA, Result
from derive.errors import LimitError, ModelError, OptionError
from derive.model.terms import RESIDUAL, Model, Term, parse_model
from derive.options import SSType, probability, random_seed, ss_type
from derive.theory.plan import Plan
from numeric.analyses.planning.assumptions import (
    read_effects,
    read_variances,
    require_variances,
    variance_note,
    whole_number,
)
from numeric.analyses.planning.planned_layout import planned_kernel
from numeric.analyses.planning.population import Population
from numeric.engine.explanations import why
from numeric.engine.kernel import Kernel
from numeric.progress import track

_BATCH_ENTRIES = 100_000


@dataclass(frozen=True)
class Tally:
    """Shares of the data sets, by term. A test with no p-value is `undefined`, not rejecting."""

    chosen: Mapping[str, float]
    classical: Mapping[str, float]
    undefined: Mapping[str, float]


@dataclass(frozen=True)
class MonteCarlo:
    """The same seed gives the same normals to every population, which steadies comparisons."""

    simulations: int
    seed: int

    @classmethod
    def checked(cls, simulations: object, seed: object) -> "MonteCarlo":
        return cls(whole_number("simulations", simulations, 1, 10**9), random_seed(seed) or 0)

    def tally(self, kernel: Kernel, population: Population, alpha: float, label: str) -> Tally:
        rng = np.random.default_rng(self.seed)
        step = max(1, _BATCH_ENTRIES // kernel.design.layout.size)
        counts: tuple[Counter[str], ...] = Counter(), Counter(), Counter()
        chosen, classical, undefined = counts
        for start in track(range(0, self.simulations, step), label):
            means, within = population.summaries(rng, min(step, self.simulations - start))
            outcome = kernel.run(means, within.sum(axis=0))
            for name, test in (
                (k, outcome.ratio(v)) for k, v in outcome.kernel.plans.items() if v.method
            ):
                chosen[name] += int(np.sum(test.p <= alpha))
                undefined[name] += int(np.isnan(outcome.classical.get(name, test).F).sum())
            for name, test in outcome.classical.items():
                classical[name] += int(np.sum(test.p <= alpha))
        return Tally(*({k: n / self.simulations for k, n in count.items()} for count in counts))

    def error(self, rate: float) -> float:
        """The binomial standard error, kept off zero by adding one success and one failure."""
        shrunk = (rate * self.simulations + 1) / (self.simulations + 2)
        return math.sqrt(shrunk * (1 - shrunk) / self.simulations)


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
    """`test` is the one that `anova` chooses. `classical` is None where none exists."""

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
) -> Study:
    """Simulate the size and the power of the chosen and the classical test of one term, or of all.

    Power is the rejection rate at `variances` and `effects`. Size is the rate with the term's own
    variance, or all fixed effects, set to zero. The same call always gives the same rates.

    >>> layout = {(1, 1): 1, (1, 2): 1, (2, 1): 1, (2, 2): 1, (3, 1): 30, (3, 2): 30}
    >>> line = study("(1|A/B)", layout, "A", variances={"A": 2, "A:B": 0, "Residual": 1})["A"]
    >>> abs(line.test.size - 0.05) < 3 * line.test.size_error, line.classical.exact
    (True, False)
    """
    alpha, carlo = probability("alpha", alpha, 0.05), MonteCarlo.checked(simulations, seed)
    parsed = parse_model(model, random, restricted)
    kernel, notes = planned_kernel(parsed, layout, levels, replicates, ss_type(ss))
    design = kernel.design
    asked = design.model.terms if term is None else (design.model.term(term),)
    if not any(kernel.plans[each.name].method for each in asked):
        raise no_test(kernel, asked[0])
    given = read_variances(design.model, variances)
    require_variances(given, design.model.components, "A simulation")
    error = sum(given[name] for name in design.error_weights)
    if not error:
        raise OptionError(f"A study needs some error. Give {RESIDUAL} a variance above 0.")
    fixed = read_effects(design, effects, None if term is None else asked[0])
    stated = Population(design, given, fixed.cell_means(design.layout.size))
    check_resolution(max(np.ptp(stated.means) ** 2, *given.values()), error)
    power = carlo.tally(kernel, stated, alpha, "Power")
    no_effects = power
    if stated.means.any() and not all(each.random for each in asked):
        no_effects = carlo.tally(kernel, replace(stated, means=0 * stated.means), alpha, "Size")

    lines, remarks = [], []
    for each in asked:
        name, plan = each.name, kernel.plans[each.name]
        if plan.method is None:
            remarks.append(f"{name}: no test. {why(kernel, plan)}")
            continue
        size = power if each.random else no_effects
        if each.random and given[name]:
            null = replace(stated, variances=given | {name: 0})
            size = carlo.tally(kernel, null, alpha, f"Size for {name}")
        lines.append(_line(plan, carlo, size, power))
        if size.undefined[name]:
            remarks.append(undefined_note(name, size.undefined[name]))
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


def _line(plan: Plan, carlo: MonteCarlo, size: Tally, power: Tally) -> StudyLine:
    name = plan.term.name

    def rates(method: str | None, exact: bool, null: float, stated: float) -> Rates:
        return Rates(str(method), exact, null, carlo.error(null), stated, carlo.error(stated))

    chosen = rates(plan.name, plan.exact, size.chosen[name], power.chosen[name])
    if plan.denominator is None:
        return StudyLine(name, chosen, None)
    exact = plan.method == "ratio"
    classical = rates(plan.classical_name, exact, size.classical[name], power.classical[name])
    return StudyLine(name, chosen, classical)


def check_resolution(signal: float, noise: float) -> None:
    """Both are variances. Beyond this ratio the noise is lost when the data are rounded."""
    if signal > 1e20 * noise:
        raise LimitError(
            "An effect is over 1e10 times the noise, which is too extreme to simulate. Check that "
            "the effects and the variances are in the same units."
        )


def undefined_note(name: str, share: float) -> str:
    return (
        f"{name}: the synthesized denominator was not positive in {percent(share).text} of the "
        "data sets. They count as not rejecting."
    )


def no_test(kernel: Kernel, term: Term) -> ModelError:
    """The error for a term that `anova` would not test."""
    return ModelError(
        f"{term.name} has no test on this layout, so it has no power. "
        f"{why(kernel, kernel.plans[term.name])} Add levels or replicates, or change the model."
    )
