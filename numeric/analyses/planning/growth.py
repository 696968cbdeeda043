"""A layout that grows in its replicates or in one factor's levels, and its power at each size.

More rows, or more levels of a factor, average away only the variation that lies below them. What
is left sets a limit on the power.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from derive.display.printout import p_value
from derive.errors import DataError, ModelError, OptionError, listing
from numeric.analyses.planning.error_parameters import RHO, error_parameters
from numeric.analyses.planning.planned_layout import MAX_REPLICATES, resized
from numeric.analyses.planning.power_function import (
    PowerFunction,
    Question,
    RandomPower,
    SimulatedPower,
    is_f_test,
    power_function,
)
from numeric.engine.kernel import Kernel, kernel_of
from numeric.engine.methods.calibrated_kenward_roger import CalibratedKenwardRoger
from numeric.engine.methods.kenward_roger import KenwardRoger
from numeric.memo import remembered

_MOST_CELLS = 200_000
_MOST_COSTLY_CELLS = 3_000
"""Where each size tried needs a simulation, or the eigenvalues of an uneven layout."""

_MANY_REPLICATES = 1000
_VANISHING = 1e-12
_VANISHING_FOR_REML = 1e-5
"""Beside the variances that last. REML loses its digits where they differ much more."""

_ENDLESS_DF = 1e13
_KEPT = 3


class Growth:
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
        self._functions: dict[int, PowerFunction] = {}
        self.methods: dict[int, str] = {}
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

    def function(self, size: int) -> PowerFunction:
        """Return the power function at this size. Only the last few are kept, as they are large."""
        kept = self._functions
        variances = self.question.variances
        kept[size] = kept.pop(size) if size in kept else self._function(size, variances)
        if len(kept) > _KEPT:
            del kept[next(iter(kept))]
        return kept[size]

    def _function(self, size: int, variances: Mapping[str, float]) -> PowerFunction:
        layout, source = resized(self.pattern.design, self.factor, size)
        kernel = kernel_of(self.pattern.design.model, layout, self.pattern.ss)
        question = self.question
        by_term = {term: means[source] for term, means in question.effects.by_term.items()}
        question = replace(
            question,
            term=kernel.design.model.term(question.term.name),
            effects=replace(question.effects, by_term=by_term),
            variances=variances,
        )
        return power_function(kernel, question)

    @remembered
    def power(self, size: int) -> float:
        """Return the power at this size."""
        try:
            function = self.function(size)
        except (ModelError, DataError):
            return 0.0  # too small to have a test
        self.methods[size] = function.method
        return function.at(self.question.stated())

    def degrees_of_freedom(self, size: int) -> tuple[float, float]:
        """Return the test's two df at a size whose power was just found. For a test with no F,
        the second is the least df of the variances that it is set against."""
        function = self.function(size)
        plan, lines = function.plan, function.test.table.lines
        tally = function.tally if isinstance(function, SimulatedPower) else None
        df2 = tally.df2 if tally and math.isfinite(tally.df2) else plan.df2
        df2 = df2 or min((lines[name].df for name in function.nuisance if name in lines), default=1)
        return float(plan.df1 or lines[plan.term.name].df), float(df2)

    @property
    def needs_reml(self) -> bool:
        """Whether the test rests on a REML fit, at the pattern's size."""
        return isinstance(self.function(self.present).test, KenwardRoger | CalibratedKenwardRoger)

    def averaged(self, component: str) -> bool:
        """Whether growth averages this component's effects away."""
        design = self.pattern.design
        is_error = component in error_parameters(design)
        return is_error or self.factor in design.model.term(component).determines

    def limit(self) -> tuple[PowerFunction, float]:
        """Return the power function at one size, and the power as the size grows without end."""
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
        return function, self._function(self.present, self._left(function)).at(distance)

    def _left(self, function: PowerFunction) -> dict[str, float]:
        """Return the variances, with those that growth averages away made all but zero."""
        variances, shrinking = self.question.variances, _VANISHING
        gone = [k for k in variances if self.averaged(k) and not k.startswith(RHO)]
        if self.needs_reml:
            held = {k: v for k, v in function.nuisance.items() if v and not k.startswith(RHO)}
            lasting = max(v for k, v in held.items() if k not in gone)
            passing = max((v for k, v in held.items() if k in gone), default=lasting)
            shrinking = min(1, _VANISHING_FOR_REML * lasting / passing)
        return {k: v * shrinking if k in gone else v for k, v in variances.items()}

    def never(self, function: PowerFunction, target: float, limit: float) -> str:
        """Return the note that says why no size reaches the target, and what to vary instead."""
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
