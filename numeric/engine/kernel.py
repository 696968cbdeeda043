"""Everything about an analysis that does not depend on the responses.

A kernel is built once for a model and a layout, and then takes any number of responses at once,
one in each column.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from derive.errors import DataError, OptionError
from derive.model.design import Design, make_design
from derive.model.layout import Layout
from derive.model.rebasing import rebased, with_unit_means
from derive.model.terms import Model
from derive.options import SSType
from derive.theory.expectation import MeanSquares
from derive.theory.plan import Plan, plain_test, plan_test
from derive.theory.recommendation import fixed_df, recommend
from numeric.arrays import Floats
from numeric.engine.calibrating.calibration import Calibration
from numeric.engine.centring import far_slopes, lost_origins
from numeric.engine.compiled import CompiledBackend
from numeric.engine.exact_tests import EqualizedTest, ExactTest, FormTest
from numeric.engine.outcome import Outcome, centre
from numeric.engine.projections import Form
from numeric.engine.repeated import Profiles, RepeatedMeasures
from numeric.progress import track, working

_CACHED_CELLS = 5_000


class Kernel:
    """Made by `kernel_of`."""

    def __init__(self, backend: CompiledBackend, ss: SSType) -> None:
        self.backend, self.design, self.ss = backend, backend.design, ss
        if self.design.model.correlated and ss not in (2, 3):
            raise OptionError(
                "Sequential sums of squares would hold the covariances of the correlated random "
                "effects. Use Type III (or II), or make the effects independent with ||."
            )
        for form in track(backend.forms.sums_of_squares(ss).values(), "Sums of squares"):
            backend.evaluate(form)
        self.table = MeanSquares(backend, ss)
        self._tests: dict[int, tuple[Plan, Any]] = {}
        self._rebased: dict[Model, Kernel] = {}
        self._homes: dict[int, Kernel] = {}

    @cached_property
    def plain(self) -> dict[str, Plan]:
        """The steps that the papers' test and the recommended one share."""
        terms = track(self.design.model.terms, "Choosing tests")
        return {term.name: plain_test(self.table, term) for term in terms}

    @cached_property
    def plans(self) -> dict[str, Plan]:
        """The papers' test of each term. They do not cover covariates or correlated effects."""
        if self.design.model.extended:
            return self.recommended
        return {name: plan_test(self.table, plan.term, plan) for name, plan in self.plain.items()}

    @cached_property
    def recommended(self) -> dict[str, Plan]:
        """The test to report for each term."""
        return {name: self._recommend(plan) for name, plan in self.plain.items()}

    @cached_property
    def repeated(self) -> RepeatedMeasures:
        return RepeatedMeasures(self.backend)

    def _recommend(self, plain: Plan) -> Plan:
        model, term = self.design.model, plain.term
        home = self._basis_for(plain) if model.correlated else self
        if lost := lost_origins(home.design, home.design.model.term(term.name)):
            return replace(plain, method=None, obstacles=()).blocked(
                f"its effects are those at {lost[0]} = 0, which is too far from the data to "
                f"compute. Its sum of squares has lost digits too. Write "
                + model.covariates.centred(lost[0])
            )
        if home is self:
            plan = recommend(self.table, term, plain)
        else:
            plan = recommend(home.table, home.design.model.term(term.name))
            plan = replace(plan, obstacles=tuple(dict.fromkeys(plain.obstacles + plan.obstacles)))
            if plan.exact:
                self._homes.update((id(each), home) for each in (plan, *plan.parts))
            elif plain.exact:
                plan = recommend(self.table, term, plain)
            else:
                plan = replace(plain, obstacles=plan.obstacles).approximated()
        far = far_slopes(self.home(plan).design) if plan.method == "calibrated" else []
        if far and self.calibration(plan).loses_digits:
            return replace(plain, method=None, obstacles=()).blocked(
                f"its test needs the effects at {far[0]} = 0, which is too far from the data to "
                f"compute on a layout of this size. Write {model.covariates.centred(far[0])}"
            )
        if plan.exact or not model.extended:
            return plan
        if term.random or fixed_df(self.backend, term) == 0:
            return replace(plan, method=None) if model.correlated else plan
        plan = replace(plan, method="gls", df1=fixed_df(self.backend, term), against="REML")
        if model.correlated and (found := self.repeated.profiles(term)):
            p, q, df = found.sizes
            if df < p:
                return plan.blocked(f"{found.unit.name} has too few levels for Hotelling's test")
            plan = replace(plan, method="wilks" if q > 1 else "hotelling", against=found.unit.name)
            self._tests[id(plan)] = plan, found
        return plan

    def _basis_for(self, plain: Plan) -> "Kernel":
        """An exact test stays, unless it compares units at a zero that the model does not need."""
        design = self._with_unit_means
        model = rebased(design.model, design.model.term(plain.term.name))
        shifted = {name for term in model.random_terms for name in term.shifted}
        within = plain.against == self.backend.forms.error_name
        if plain.exact and (within or shifted.issubset(plain.term.covariates)):
            return self
        if model != self.design.model and model not in self._rebased:
            backend = CompiledBackend(replace(design, model=model), beside=self.backend)
            self._rebased[model] = Kernel(backend, 3)
        return self._rebased.get(model, self)

    @cached_property
    def _with_unit_means(self) -> Design:
        return with_unit_means(self.design)

    def home(self, plan: Plan) -> "Kernel":
        """The kernel whose forms a plan names: this, or one with its bars in another basis."""
        return self._homes.get(id(plan), self)

    def test(self, plan: Plan) -> ExactTest:
        """What runs one of these plans, if it is of an exact F test."""
        if id(plan) not in self._tests:
            home = self.home(plan)
            if plan.method == "equalized":
                self._tests[id(plan)] = plan, EqualizedTest(home.backend, plan)
            else:
                self._tests[id(plan)] = plan, FormTest(home.backend, home.table, plan)
        return self._tests[id(plan)][1]

    def calibration(self, plan: Plan) -> Calibration:
        """What runs one of these plans, if it is of a calibrated test."""
        if id(plan) not in self._tests:
            backend = self.home(plan).backend
            numerators = self.numerators(plan)
            squares = {name: backend.evaluate(form) for name, form in plan.squares.items()}
            self._tests[id(plan)] = plan, Calibration(backend, numerators, squares, plan.components)
        return self._tests[id(plan)][1]

    def numerators(self, plan: Plan) -> list[Form]:
        """The forms that a test with no draw adds up, or none if it is not of that kind."""
        home = self.home(plan)
        forms = plan.numerators
        if plan.method == "ratio":
            forms = (home.table.forms[plan.term.name],)
        elif plan.method == "wald":
            forms = (home.backend.forms.wald(plan.term),)
        return list(map(home.backend.evaluate, forms))

    def profiles(self, plan: Plan) -> Profiles:
        """What runs one of these plans, if it is of a multivariate test."""
        return self._tests[id(plan)][1]

    def is_exact(self, plan: Plan) -> bool:
        """A calibrated test is not, where only its large-sample law is within reach."""
        return self.calibration(plan).law.exact if plan.method == "calibrated" else plan.exact

    def p(self, plan: Plan, evidence: Sequence[Floats]) -> Floats:
        """The p-values of a test, from the `Outcome.evidence` of several runs."""
        if plan.method != "calibrated":
            return np.concatenate(evidence)
        with working("Calibrating"):
            return self.calibration(plan).rule.p(np.vstack(evidence))

    def sums_of_squares(self, means: Floats, within: Floats) -> dict[str, Floats]:
        """Each line's SS, from cells x responses means and each response's pooled within SS."""
        if means.ndim == 1:
            sums = self.sums_of_squares(means[:, None], np.atleast_1d(np.sum(within)))
            return {name: values[0] for name, values in sums.items()}
        return self.run(means, within).sums

    def run(self, means: Floats, within: Floats, seed: int | None = None) -> Outcome:
        """Take columns of cell means, and each one's pooled within SS, to be tested."""
        return Outcome(self, *centre(self.design, means), within, seed)


@dataclass(frozen=True)
class _Known:
    """A layout that compares by its contents."""

    labels: tuple[tuple[object, ...], ...]
    digest: bytes
    layout: Layout = field(compare=False)


@lru_cache(maxsize=8)
def _kernels(model: Model, known: _Known) -> tuple[CompiledBackend, dict[SSType, Kernel]]:
    return CompiledBackend(make_design(model, known.layout)), {}


def _shared(model: Model, layout: Layout) -> tuple[CompiledBackend, dict[SSType, Kernel]]:
    if layout.symbolic:
        raise DataError(
            "The layout has a symbol for a count. Give numbers here, or use derive.ems for symbols."
        )
    if layout.size > _CACHED_CELLS:
        return CompiledBackend(make_design(model, layout)), {}
    digest = hashlib.blake2b(np.array([*layout.codes, layout.counts], dtype=np.int64).tobytes())
    covariates = *layout.centres.values(), *layout.products.values(), *layout.ranges.values()
    for values in (layout.precisions, *covariates):
        digest.update(values.tobytes())
    return _kernels(model, _Known(tuple(map(tuple, layout.labels)), digest.digest(), layout))


def compiled_backend(model: Model, layout: Layout) -> CompiledBackend:
    """The compiled backend of a model on a layout. The last few small ones are kept."""
    return _shared(model, layout)[0]


def kernel_of(model: Model, layout: Layout, ss: SSType = 3) -> Kernel:
    """The kernel of a model on a layout. The last few small ones are kept."""
    backend, kernels = _shared(model, layout)
    if ss not in kernels:
        kernels[ss] = Kernel(backend, ss)
    return kernels[ss]
