"""The power of the test that `anova` runs, as a function of how far its null hypothesis is off.

That distance is the term's variance if it is random, and a multiple of the stated effects if it
is fixed. All that depends on the layout alone is worked out once, so a curve costs little more
than a point.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np

from derive.errors import DataError, LimitError, ModelError, OptionError, listing
from derive.model.terms import RESIDUAL, Term
from derive.options import probability
from derive.theory.plan import Plan, absorbers, error_df
from numeric.analyses.anova_table.explanations import hypothesis
from numeric.analyses.planning.assumptions import (
    Effects,
    checked_variance,
    read_effects,
    read_variances,
    require_variances,
    variance_note,
)
from numeric.analyses.planning.error_parameters import (
    error_parameters,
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
from numeric.analyses.planning.population import Population
from numeric.analyses.ratios.single import random_term
from numeric.arrays import Floats
from numeric.distributions.power_formulas import Rejection
from numeric.engine.kernel import Kernel
from numeric.engine.methods import TermTest
from numeric.engine.methods.exact_f import ExactF, Wald
from numeric.engine.projections.columns import MAX_ENTRIES
from numeric.engine.responses import centre

_SPECTRUM_WORK = 30_000_000_000
"""The largest cells x levels^2 for which unequal eigenvalues are worked out."""

_LEAST_ALPHA = 1e-30


@dataclass(frozen=True, eq=False)
class Question:
    """What a planner asks, checked. `ratio` is the bound of a ratio test, or None."""

    term: Term
    variances: Mapping[str, float]
    effects: Effects
    alpha: float
    ratio: float | None
    carlo: MonteCarlo
    test: str

    @classmethod
    def checked(
        cls,
        kernel: Kernel,
        term: Any,
        variances: Any,
        effects: Any,
        alpha: Any,
        ratio: Any,
        carlo: MonteCarlo,
        test: str,
    ) -> "Question":
        design = kernel.design
        tested = design.model.term(term)
        checked_test(test)
        if probability("alpha", alpha, 0.05) < _LEAST_ALPHA:
            raise OptionError(f"alpha must be {_LEAST_ALPHA:g} or more; got {alpha!r}.")
        if ratio is not None:
            design.model.errors.refuse("A ratio to the one error variance", allow=("weights",))
            ratio = checked_variance("The ratio", ratio)
        given, fixed = (
            read_variances(design, variances),
            read_effects(design, effects, tested),
        )
        stated = any(other == tested or other.contains(tested) for other in fixed.by_term)
        if not (tested.random or stated or ratio is not None):
            what = "slope" if tested.covariates else "mean"
            raise OptionError(
                f"{tested.name} is fixed, so its power depends on its effects. Give its {what} at "
                f"each level, as effects={{{tested.name!r}: [0, 1, ...]}} or --effects 0,1,..."
            )
        return cls(tested, given, fixed, float(alpha), ratio, carlo, test)

    def chosen(self, kernel: Kernel) -> TermTest:
        return chosen_test(kernel, self.test, self.term)

    def stated(self) -> float:
        """The distance from the null hypothesis that the planner supposes."""
        if not self.term.random:
            return 1.0
        require_variances(self.variances, [self.term.name], "The power")
        return self.variances[self.term.name]


class PowerFunction(ABC):
    """Made by `power_function`. `nuisance` holds the other variances that the power depends on."""

    def __init__(self, kernel: Kernel, question: Question, test: TermTest) -> None:
        self.kernel, self.question, self.test, self.plan = kernel, question, test, test.plan
        held = {*test.nuisance}
        if kernel.design.model.errors.correlation:
            held.update(error_parameters(kernel.design))
        needed = [name for name in parameters(kernel.design) if name in held]
        require_variances(question.variances, needed, f"The power for {test.term.name}")
        self.nuisance = {name: question.variances[name] for name in needed}
        if not any(self.nuisance.values()):
            raise OptionError(
                f"With {listing(needed)} at 0 the test has nothing to divide by. Give "
                f"{RESIDUAL} a variance above 0."
            )

    @abstractmethod
    def at(self, distance: float) -> float:
        """The power."""

    def lower_bound(self, distance: float) -> float | None:
        """Lencina and Singer's (8) and (9), where they apply."""
        return None

    def null_holds(self) -> bool:
        """Whether what the planner supposes meets the null hypothesis."""
        question = self.question
        if question.term.random:
            return question.stated() <= (question.ratio or 0) * sum(self.nuisance.values())
        kernel, forms = self.kernel, self.kernel.backend.forms
        form = kernel.table.forms[question.term.name]
        if not self.plan.from_table:
            form = forms.hypothesis(question.term)
        means, floor = centre(kernel.design, self.means[:, None])
        return bool(kernel.backend.evaluate(form).value(means)[0] <= floor[0])

    @property
    def exact(self) -> bool:
        return self.test.exact

    @property
    def is_replaced(self) -> bool:
        """Whether `anova` recommends another test than this one, and an exact one."""
        best = self.kernel.recommended_for(self.plan.term.name).plan
        return self.question.ratio is None and best.exact and best.method != self.plan.method

    @property
    def method(self) -> str:
        ratio_test = self.question.ratio is not None
        return "variance ratio" if ratio_test else str(self.plan.name)

    @property
    def hypothesis(self) -> str:
        if self.question.ratio is None:
            return hypothesis(self.kernel, self.plan)
        name = self.plan.term.name
        return f"the variance of {name} is at most {self.question.ratio:g} times the error's"

    @cached_property
    def means(self) -> Floats:
        """The fixed part of the cell means."""
        return self.question.effects.cell_means(self.kernel.design.layout.size)

    def notes(self, whole_curve: bool = False) -> Iterator[str]:
        """What was tested, and what was supposed."""
        question, name = self.question, self.plan.term.name
        yield f"Null hypothesis: {self.hypothesis}."
        own = [name] if question.term.random and not whole_curve else []
        yield variance_note({key: question.variances[key] for key in (*own, *self.nuisance)})
        if unused := [key for key in question.variances if key not in (name, *self.nuisance)]:
            yield f"The power does not depend on the variance of {listing(unused)}."
        if not question.term.random:
            yield from question.effects.notes
            given = [term.name for term in question.effects.by_term]
            mixed_in = [key for key in self.kernel.table.lines[name].fixed if key != name]
            absent = [key for key in mixed_in if key not in given]
            if absent and self.kernel.ss != 3 and self.plan.from_table:
                yield f"The test also reacts to the effects of {listing(absent)}, taken as 0."
        if self.is_replaced:
            yield 'anova recommends another test: give test="recommended" (--test recommended).'
        if self.plan.randomized:
            yield "The test is randomized. Its power is over the data and the draw together."


class ExactPower(PowerFunction):
    test: ExactF

    def __init__(self, kernel: Kernel, question: Question, test: ExactF) -> None:
        super().__init__(kernel, question, test)
        self.scale = test.scale(self.nuisance)
        self.rejection = Rejection(test.plan.df1, test.plan.df2, question.alpha)


class FixedPower(ExactPower):
    @cached_property
    def noncentrality(self) -> float:
        """``m' A m / d`` at the stated effects."""
        means, floor = centre(self.kernel.design, self.means[:, None])
        sum_of_squares = float(np.square(self.test.contrasts(means)).sum())
        return sum_of_squares / self.scale if sum_of_squares > floor[0] else 0.0

    def null_holds(self) -> bool:
        return self.noncentrality == 0

    def at(self, distance: float) -> float:
        return self.rejection.noncentral(self.noncentrality * distance**2)


class RandomPower(ExactPower):
    def __init__(
        self, kernel: Kernel, question: Question, test: ExactF, eigenvalues: Floats
    ) -> None:
        super().__init__(kernel, question, test)
        self.eigenvalues = eigenvalues

    def weights(self, variance: float) -> Floats:
        """``(1 + l_i s / d) / (1 + l_i r)``, with ``r = 0`` unless a ratio is tested."""
        bound = self.question.ratio or 0
        return (1 + self.eigenvalues * (variance / self.scale)) / (1 + self.eigenvalues * bound)

    def at(self, distance: float) -> float:
        return self.rejection.weighted(self.weights(distance))

    def lower_bound(self, distance: float) -> float:
        return self.rejection.scaled(float(self.weights(distance).min()))


class SimulatedPower(PowerFunction):
    """The variances that are left out do not affect the test, so zero stands in for them."""

    tally: Tally | None = None
    """That of the last power that was asked for."""

    def at(self, distance: float) -> float:
        term, question = self.plan.term, self.question
        own = {term.name: distance} if term.random else {}
        means = self.means * (0 if term.random else distance)
        check_resolution(
            own.get(term.name, np.ptp(means) ** 2), sum(map(abs, self.nuisance.values()))
        )
        population = Population(self.kernel.design, self.nuisance | own, means)
        self.tally = question.carlo.tally(
            self.kernel, [self.test], population, question.alpha, "Simulating", question.test
        )[self.test]
        return self.tally.rejected

    def notes(self, whole_curve: bool = False) -> Iterator[str]:
        carlo = self.question.carlo
        simulated = f"its power is simulated: {carlo.simulations:,} data sets, seed {carlo.seed}."
        if is_f_test(self.test):
            yield f"The test is exact, but with so many unequal levels {simulated}"
        elif self.exact:
            yield f"The {self.method} test is exact, and {simulated}"
        else:
            yield f"The test is approximate, so {simulated} {self.test.reason}"
            yield "An approximate test's size need not be alpha. A study measures it."
        if self.tally and not whole_curve:
            yield from undefined_notes(self.test, self.tally)
        yield from super().notes(whole_curve)


def is_f_test(test: TermTest) -> TypeGuard[ExactF]:
    """Return whether it is a ratio of two chi-squares, in the variances that the planner gives."""
    as_given = test.plan.basis is None and not test.table.model.errors.correlation
    return isinstance(test, ExactF) and as_given


def power_function(kernel: Kernel, question: Question) -> PowerFunction:
    """Return the power function: computed for an exact F test, and simulated otherwise."""
    term, is_ratio = question.term, question.ratio is not None
    test = Wald(kernel.table, _ratio_plan(kernel, term)) if is_ratio else question.chosen(kernel)
    if test.plan.method is None:
        raise no_test(test)
    if not is_f_test(test):
        return SimulatedPower(kernel, question, test)
    if not term.random:
        return FixedPower(kernel, question, test)
    if (eigenvalues := _eigenvalues(kernel, test)) is not None:
        return RandomPower(kernel, question, test, eigenvalues)
    if not is_ratio:
        return SimulatedPower(kernel, question, test)
    raise LimitError(
        f"{term.name} has too many unequal levels for the power of a ratio test. Use a balanced "
        "layout of the same size, or a part of this one."
    )


def _ratio_plan(kernel: Kernel, term: Term) -> Plan:
    """A ratio test weighs the contrasts of Wald's test, whichever test `anova` would pick."""
    backend = kernel.backend
    df1, df2 = backend.rank(backend.forms.wald(random_term(backend, term.name))), error_df(backend)
    if df1 == 0:
        raise ModelError(
            f"{term.name} has no ratio test, as it is absorbed by {absorbers(backend, term)}. "
            "Name the finest random term, or leave the ratio out."
        )
    if df2 == 0:
        raise DataError("A ratio test needs residual df, and there are none. Add replicates.")
    return Plan(term, None, method="wald", df1=df1, df2=df2, against=RESIDUAL)


def _eigenvalues(kernel: Kernel, test: ExactF) -> Floats | None:
    """Equal eigenvalues come from a trace, at any size. None if unequal ones are out of reach."""
    if (common := test.common_eigenvalue()) is not None:
        return np.full(test.plan.df1, common)
    cells, levels = kernel.design.layout.size, kernel.design.grouping(test.term).size
    levels *= kernel.design.columns(test.term).shape[1]
    if cells * levels > MAX_ENTRIES or cells * levels**2 > _SPECTRUM_WORK:
        return None
    return test.eigenvalues()
