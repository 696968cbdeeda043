"""The smallest experiment that reaches a wanted power, or the reason that none does.

More rows, or more levels of a factor, average away only the variation that lies below them. What
is left sets a limit on the power. That limit is found first, and a search is made only below it.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from derive.display.printout import Cell, Number, Printout, Table, number, p_value
from derive.display.result import SCHEMA, Result
from derive.errors import DataError, LimitError, ModelError, OptionError, listing
from derive.model.terms import Model, factor_named, parse_model
from derive.options import SSType, probability, ss_type
from numeric.analyses.planning.error_parameters import (
    error_parameters,
)
from numeric.analyses.planning.monte_carlo import MonteCarlo
from numeric.analyses.planning.planned_layout import (
    MAX_REPLICATES,
    planned,
    resized,
)
from numeric.analyses.planning.power_function import (
    PowerFunction,
    Question,
    RandomPower,
    SimulatedPower,
    is_f_test,
    power_function,
)
from numeric.deferred import deferrable, later
from numeric.engine.explanations import layout_notes
from numeric.engine.kernel import Kernel, kernel_of
from numeric.threads import one_pool

_MOST_CELLS = 200_000
_MOST_COSTLY_CELLS = 3_000
"""Where each size tried needs a simulation, or the eigenvalues of an uneven layout."""

_MANY_REPLICATES = 1000
_VANISHING = 1e-12
_ENDLESS_DF = 1e13


@dataclass(frozen=True, repr=False)
class SampleSize(Result):
    """The least `size` of what `vary` names whose `power` reaches `target`; it takes `n` rows.

    `limit` is the power that a growing size tends to. If that falls short of the target, `size`,
    `n` and `power` are None. `simulations` is None unless the power was simulated.
    """

    model: str
    term: str
    vary: str
    target: float
    alpha: float
    size: int | None
    n: int | None
    power: float | None
    limit: float
    exact: bool
    simulations: int | None
    notes: tuple[str, ...]
    _recommended: "SampleSize | None" = deferrable(None)
    """The size for the test that `anova` reports, where that is another. It is printed first."""

    def to_dict(self) -> dict[str, Any]:
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {"schema": SCHEMA, **public, "notes": list(self.notes)}

    def _row(self) -> tuple[Cell, ...]:
        size = Number(None, "never") if self.size is None else number(self.size)
        figures = (number(self.n), p_value(self.power), p_value(self.limit))
        return self.vary, Number(self.target, f"{self.target:g}"), size, *figures

    def _printout(self) -> Printout:
        _, target, _, *figures = self._row()
        columns = ("Vary", "Wanted power", "Needed", "Rows", "Power", "Limit")
        table, notes = Table("", columns, (self._row(),)), self.notes
        if first := self._recommended:
            rows = (("recommended", *first._row()), ("papers", *self._row()))
            table = Table("", ("Test", *columns), rows)
            notes = (
                f"For the recommended test, which anova reports: {first.notes[0]}",
                f"For the papers' test, which the other notes describe: {notes[0]}",
                *notes[1:],
            )
        flat = Table(
            "",
            ("term", "vary", "target", "size", "n", "power", "limit", "exact"),
            ((self.term, self.vary, target, number(self.size), *figures, str(self.exact).lower()),),
        )
        title = f"Sample size for {self.term} at alpha {self.alpha:g}: {self.model}"
        return Printout(title, (table,), notes, flat)


@one_pool()
def sample_size(
    model: str,
    layout: Any = None,
    term: str | None = None,
    *,
    variances: Mapping[str, float],
    effects: Any = None,
    power: float = 0.8,
    vary: str | None = None,
    alpha: float = 0.05,
    ratio: float | None = None,
    ss: SSType = 3,
    simulations: int = 10_000,
    seed: int | None = None,
    levels: Mapping[str, int] | None = None,
    replicates: int | None = None,
    random: Iterable[str] = (),
    restricted: bool = False,
    covariates: Iterable[str] = (),
    test: str = "papers",
) -> SampleSize:
    """The fewest rows in each cell, or levels of the factor `vary`, that reach `power`.

    The size that is varied may be left out of `levels` and `replicates`. A `layout` serves as a
    pattern: new levels repeat its levels in turn. The other arguments are those of `power`.

    >>> plan = dict(term="dose", effects=[0, 1], variances={"dose:litter": 1, "Residual": 1})
    >>> sample_size("dose/litter", levels={"dose": 2}, replicates=4, vary="litter",
    ...             random=["litter"], **plan).size
    21
    >>> few = sample_size("dose/litter", levels={"dose": 2, "litter": 8}, random=["litter"], **plan)
    >>> few.size, round(few.limit, 3)
    (None, 0.461)
    """
    carlo = MonteCarlo.checked(simulations, seed)
    target = probability("power", power, 0.8)
    if layout is None:
        factor = _varied(parse_model(model, random, restricted, covariates), vary)
        if factor is None:
            replicates = 2 if replicates is None else replicates
        elif isinstance(levels := {} if levels is None else levels, Mapping):
            levels = {factor: 3, **levels}
    parsed, cells, reader_notes = planned(
        model,
        layout,
        levels,
        replicates,
        random=random,
        restricted=restricted,
        covariates=covariates,
    )
    factor = _varied(parsed, vary)
    pattern = kernel_of(parsed, cells, ss_type(ss))
    question = Question.checked(pattern, term, variances, effects, alpha, ratio, carlo, test)
    if target <= question.alpha:
        raise OptionError(f"Chance alone gives a power of alpha. Ask for more than {alpha:g}.")
    return _least_size(model, _Growth(pattern, question, factor), target, reader_notes)


def _least_size(
    model: str, growth: "_Growth", target: float, reader_notes: Sequence[str]
) -> SampleSize:
    question, factor, carlo = growth.question, growth.factor, growth.question.carlo
    function, limit = growth.limit()
    size = rows = reached = None
    if limit > target:
        size = _least(growth, target)
        function, reached = growth.function(size), growth.power(size)
        rows = function.kernel.design.layout.rows
        verdict = f"Needed: {size:,} {growth.unit}."
        if size > growth.smallest and (short := growth.power(size - 1)):
            verdict += f" With {size - 1:,} the power is {p_value(short).text}."
        if factor and not growth.even:
            verdict += " The counts are unequal, so more levels can give less power"
            own = growth.power(growth.present) if growth.present > size else 1
            verdict += f": {growth.present:,} give {p_value(own).text}." if own < target else "."
    else:
        verdict = growth.never(function, target, limit)
    simulated = isinstance(function, SimulatedPower)
    notes = (
        verdict,
        *growth.pattern_notes(),
        *function.notes(),
        *([f"A Monte Carlo error of {carlo.error(target):.4f} can move the size."] * simulated),
        *layout_notes(function.kernel),
        *reader_notes,
    )

    def recommended() -> SampleSize | None:
        if function.is_replaced:
            with suppress(LimitError):
                other = _Growth(growth.pattern, replace(question, test="recommended"), factor)
                return _least_size(model, other, target, ())
        return None

    return SampleSize(
        model,
        question.term.name,
        factor or "replicates",
        target,
        question.alpha,
        size,
        rows,
        reached,
        limit,
        function.exact,
        carlo.simulations if simulated else None,
        notes,
        later(recommended),
    )


def _varied(model: Model, vary: object) -> str | None:
    errors = model.errors
    if vary is None or (vary == "replicates" and vary not in model.factors):
        if errors.correlation:
            raise OptionError(
                f"{errors.written['correlation']} has one row for each occasion, so the replicates "
                f"cannot vary. Vary the units, as vary={errors.unit[-1]!r}."
            )
        return None
    factor = factor_named(model.factors, vary, "vary")
    if factor in (*errors.groups, *errors.by, errors.occasion):
        raise OptionError(
            f"The errors' parameters fix the levels of {factor}, so their number cannot vary. Vary "
            "another factor."
        )
    return factor


class _Growth:
    """A pattern that grows in the levels of `factor`, or in its replicates if that is None."""

    def __init__(self, pattern: Kernel, question: Question, factor: str | None) -> None:
        self.pattern, self.question, self.factor = pattern, question, factor
        design = pattern.design
        if not question.term.random and any(
            factor in t.determines for t in question.effects.by_term
        ):
            raise OptionError(
                f"The effects fix the levels of {factor}, so their number cannot vary. Vary the "
                "replicates or a random factor."
            )
        self.power: Callable[[int], float] = cache(self._power)
        self.even = np.ptp(design.layout.precisions) == 0 and all(
            np.ptp(np.bincount(design.grouping(term).codes)) == 0 for term in design.model.terms
        )
        self.unit = "copies of each row" if design.model.covariates else "rows in each cell"
        self.smallest, self.largest, self.present = 1, MAX_REPLICATES, _MANY_REPLICATES
        if factor is not None:
            siblings, parents = design.level_counts(factor), design.model.parents(factor)
            self.unit = f"levels of {factor}" + f" in each {':'.join(parents)}" * bool(parents)
            self.smallest, self.present = 2, max(3, int(siblings.max()))
            simulated = question.ratio is None and not is_f_test(question.chosen(pattern))
            costly = simulated or (question.term.random and not self.even)
            cells = _MOST_COSTLY_CELLS if costly else _MOST_CELLS
            self.largest = max(self.present, int(cells / np.sum(1 / siblings)))

    def function(self, size: int, variances: Mapping[str, float] | None = None) -> PowerFunction:
        layout, source = resized(self.pattern.design, self.factor, size)
        kernel, question = (
            kernel_of(self.pattern.design.model, layout, self.pattern.ss),
            self.question,
        )
        by_term = {term: means[source] for term, means in question.effects.by_term.items()}
        question = replace(
            question,
            term=kernel.design.model.term(question.term.name),
            effects=replace(question.effects, by_term=by_term),
            variances=variances or question.variances,
        )
        return power_function(kernel, question)

    def _power(self, size: int) -> float:
        try:
            function = self.function(size)
        except (ModelError, DataError):
            return 0.0  # too small to have a test
        return function.at(self.question.stated())

    def averaged(self, component: str) -> bool:
        """Whether growth averages this component's effects away."""
        design = self.pattern.design
        is_error = component in error_parameters(design)
        return is_error or self.factor in design.model.term(component).determines

    def limit(self) -> tuple[PowerFunction, float]:
        """The power function at one size, and the power as the size grows without end."""
        question, function = self.question, self.function(self.present)
        distance, name = question.stated(), question.term.name
        if function.null_holds():
            raise OptionError(
                f"What is supposed meets the null hypothesis that {function.hypothesis}, so no "
                "size gives any power. State the effects or the variance worth detecting."
            )
        if self.averaged(name):
            return function, 1.0
        if question.ratio and isinstance(function, RandomPower):
            known_error = replace(function.rejection, df2=_ENDLESS_DF)
            return function, known_error.scaled(distance / function.scale / question.ratio)
        # Replicates add no df to a synthesized denominator, which can stay negative by chance.
        settles = function.plan.exact or self.factor is not None
        if settles and all(self.averaged(k) or not v for k, v in function.nuisance.items()):
            return function, 1.0
        left = {k: v * _VANISHING if self.averaged(k) else v for k, v in question.variances.items()}
        return function, self.function(self.present, left).at(distance)

    def never(self, function: PowerFunction, target: float, limit: float) -> str:
        model, term = self.pattern.design.model, self.question.term
        left = [k for k, value in function.nuisance.items() if value and not self.averaged(k)]
        sources = [model.term(name).determines for name in left] or [term.determines]
        fixed = {factor for other in model.fixed_terms for factor in other.factors}
        helpful = frozenset.intersection(*sources) - fixed
        remedy = (
            " or ".join(factor for factor in model.factors if factor in helpful)
            or f"the random factors in {listing(left or [term.name])}"
        )
        more = "replicates" if self.factor is None else f"levels of {self.factor}"
        cause = f"do not average out {listing(left)}" if left else f"add no df to {term.name}"
        return (
            f"More {more} can never reach a power of {target:g}: it tends to "
            f"{p_value(limit).text}. They {cause}. "
            f"Add levels of {remedy} instead."
        )

    def pattern_notes(self) -> list[str]:
        if self.factor is None and np.ptp(self.pattern.design.layout.counts):
            return ["The layout's cells were kept, and its unequal counts replaced by equal ones."]
        if self.factor is not None and not self.even:
            return [f"The levels of {self.factor} repeat the layout's own, in turn."]
        return []


def _least(growth: _Growth, target: float) -> int:
    """Double, then close in. An uneven pattern's own levels can lower the power, so try each."""
    uneven = 0 if growth.even or growth.factor is None else min(growth.present, 50)
    short, enough = growth.smallest - 1, growth.smallest
    while growth.power(enough) < target:
        if enough == growth.largest:
            raise LimitError(
                f"{enough:,} {growth.unit}, the most that can be tried, give a power of only "
                f"{growth.power(enough):.4f}. Ask for less power, or suppose a larger effect."
                + ("" if growth.even else " A balanced layout can be grown further.")
            )
        short, enough = enough, min(enough + 1 if enough < uneven else 2 * enough, growth.largest)
    tries = 0
    while enough - short > 1:
        # Power is nearly a straight line in the root of the size, on the probit scale.
        ends = special.ndtri([growth.power(short), growth.power(enough)])
        middle, tries = (short + enough) // 2, tries + 1
        if tries <= 8 and np.isfinite(ends).all():
            root = np.interp(special.ndtri(target), ends, np.sqrt([short, enough]))
            middle = min(max(math.ceil(root**2), short + 1), enough - 1)
        short, enough = (short, middle) if growth.power(middle) >= target else (middle, enough)
    return enough
