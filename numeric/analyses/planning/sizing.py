"""The smallest experiment that reaches a wanted power, or the reason that none does."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from derive.display.frames import Columns, record_columns, table_columns
from derive.display.printout import Cell, Number, Printout, Table, number, p_value
from derive.display.result import SCHEMA, Result, Tables
from derive.errors import LimitError, ModelError, OptionError
from derive.model.terms import Model, factor_named, parse_model
from derive.options import SSType, probability, ss_type
from numeric.analyses.anova_table.explanations import layout_notes
from numeric.analyses.planning.growth import Growth
from numeric.analyses.planning.monte_carlo import MonteCarlo
from numeric.analyses.planning.planned_layout import (
    planned,
)
from numeric.analyses.planning.power_function import (
    Question,
    SimulatedPower,
)
from numeric.analyses.planning.size_search import least_size
from numeric.deferred import deferrable, later
from numeric.engine.kernel import kernel_of
from numeric.threads import one_pool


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
    _test: str = "papers"
    _recommended: "SampleSize | str | None" = deferrable(None)
    """The size for the test that `anova` reports, where that is another, or why it was not found.
    It is worked out only for the printout and the data frame, which both lead with it."""

    def to_dict(self) -> dict[str, Any]:
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {"schema": SCHEMA, **public, "notes": list(self.notes)}

    def _row(self) -> tuple[Cell, ...]:
        size = Number(None, "never") if self.size is None else number(self.size)
        figures = (number(self.n), p_value(self.power), p_value(self.limit))
        return self.vary, Number(self.target, f"{self.target:g}"), size, *figures

    def _flat(self) -> Table:
        _, target, _, *figures = self._row()
        return Table(
            "",
            ("term", "vary", "target", "size", "n", "power", "limit", "exact"),
            ((self.term, self.vary, target, number(self.size), *figures, str(self.exact).lower()),),
        )

    def _tables(self) -> Tables:
        def sizes() -> Columns:
            both = [each for each in (self._recommended, self) if isinstance(each, SampleSize)]
            columns = record_columns(both, self._flat().columns)
            return {"test": [each._test for each in both], **columns}

        return {"sizes": sizes, "csv": lambda: table_columns(self._flat())}

    def _printout(self) -> Printout:
        columns = ("Vary", "Wanted power", "Needed", "Rows", "Power", "Limit")
        table, notes = Table("", columns, (self._row(),)), self.notes
        if isinstance(first := self._recommended, str):
            notes = (notes[0], f"No size was found for the recommended test. {first}", *notes[1:])
        elif first:
            rows = (("recommended", *first._row()), ("papers", *self._row()))
            table = Table("", ("Test", *columns), rows)
            notes = (
                f"For the recommended test, which anova reports: {first.notes[0]}",
                f"For the papers' test, which the other notes describe: {notes[0]}",
                *notes[1:],
            )
        title = f"Sample size for {self.term} at alpha {self.alpha:g}: {self.model}"
        return Printout(title, (table,), notes, self._flat())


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
    return _sample_size(model, Growth(pattern, question, factor), target, reader_notes)


def _sample_size(
    model: str, growth: Growth, target: float, reader_notes: Sequence[str]
) -> SampleSize:
    question, factor, carlo = growth.question, growth.factor, growth.question.carlo
    function, limit = growth.limit()
    size = rows = reached = None
    if limit > target:
        size = least_size(growth, target)
        function, reached = growth.function(size), growth.power(size)
        rows = function.kernel.design.layout.rows
        verdict = f"Needed: {size:,} {growth.unit}."
        if size > growth.smallest and (short := growth.power(size - 1)):
            verdict += f" With {size - 1:,} the power is {p_value(short).text}."
            if (other := growth.methods[size - 1]) != function.method:
                verdict += f" The test changes there, from {other} to {function.method}."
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

    pattern, is_replaced = growth.pattern, function.is_replaced

    def recommended() -> SampleSize | str:
        try:
            other = Growth(pattern, replace(question, test="recommended"), factor)
            return _sample_size(model, other, target, ())
        except (LimitError, ModelError, OptionError) as error:
            return str(error)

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
        question.test,
        later(recommended) if is_replaced else None,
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
