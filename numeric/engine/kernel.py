"""Everything about an analysis that does not depend on the responses.

A kernel is built once for a model and a layout, and then takes any number of responses at once,
one in each column.
"""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from derive.errors import DataError, LimitError, OptionError
from derive.model.design import Design, make_design
from derive.model.layout import Layout
from derive.model.terms import Model
from derive.options import SSType
from derive.theory.expectation import MeanSquares
from derive.theory.plan import Plan, plain_test, plan_test
from derive.theory.recommendation import basis_for, recommend
from numeric.arrays import Floats
from numeric.engine.centring import lost_origins
from numeric.engine.compiled import CompiledBackend
from numeric.engine.methods import TermTest, carry_out
from numeric.engine.repeated import RepeatedMeasures
from numeric.engine.responses import Responses, centre
from numeric.memo import remembered
from numeric.progress import track

_CACHED_CELLS = 5_000
"""A larger layout's kernel would hold too much memory to be kept for the next call."""


class Kernel:
    """Made by `kernel_of`. Its tests are keyed by term, and are chosen when first asked for."""

    def __init__(self, backend: CompiledBackend, ss: SSType) -> None:
        self.backend, self.design, self.ss = backend, backend.design, ss
        if self.design.model.correlated and ss not in (2, 3):
            raise OptionError(
                "Sequential sums of squares would hold the covariances of the correlated random "
                "effects. Use Type III (or II), or make the effects independent with ||."
            )
        if self.design.model.errors.has_parameters and self.design.model.random_terms:
            _refuse_redundant_errors(self.design)
        for form in track(backend.forms.sums_of_squares(ss).values(), "Sums of squares"):
            backend.evaluate(form)
        self.table = MeanSquares(backend, ss)

    @property
    @remembered
    def plain(self) -> Mapping[str, Plan]:
        """The first steps of the choice, which all three kinds of test share."""
        terms = track(self.design.model.terms, "Choosing tests")
        return {term.name: self._plain(term.name) for term in terms}

    @remembered
    def _plain(self, name: str) -> Plan:
        return plain_test(self.table, self.design.model.term(name))

    @property
    @remembered
    def classical(self) -> Mapping[str, TermTest]:
        """The tests that the expected mean squares suggest, for the terms that have one."""
        return {
            name: carry_out(self.table, plan if plan.is_classical else plan.approximated())
            for name, plan in self.plain.items()
            if plan.denominator is not None
        }

    @property
    @remembered
    def papers(self) -> Mapping[str, TermTest]:
        """The papers' tests. They do not cover covariates or correlated effects."""
        if self.design.model.extended:
            return self.recommended
        plans = (plan_test(self.table, plain.term, plain) for plain in self.plain.values())
        return {plan.term.name: carry_out(self.table, plan) for plan in plans}

    @property
    @remembered
    def recommended(self) -> Mapping[str, TermTest]:
        """The tests to report."""
        return {name: self.recommended_for(name) for name in self.plain}

    @remembered
    def recommended_for(self, name: str) -> TermTest:
        """Return the test that `derive` recommends for a term, unless rounding would spoil it."""
        plain = self._plain(name)
        design = basis_for(self.table, plain).backend.design
        if lost := lost_origins(design, design.model.term(plain.term.name)):
            refusal: str | None = (
                f"its effects are those at {lost[0]} = 0, which is too far from the data to "
                "compute. Its sum of squares has lost digits too. Write "
                + design.model.covariates.centred(lost[0])
            )
        else:
            test = carry_out(self.table, recommend(self.table, plain.term, plain))
            refusal = test.refusal
        if refusal is None:
            return test
        return carry_out(self.table, replace(plain, method=None, obstacles=(refusal,)))

    @remembered
    def parts(self, name: str) -> list[TermTest]:
        """Return the test of each stratum in which a term's df lie, if they lie in several."""
        test = self.recommended[name]
        return [carry_out(test.table, part) for part in test.plan.parts]

    @property
    @remembered
    def repeated(self) -> RepeatedMeasures:
        return RepeatedMeasures(self.backend)

    def responses(self, means: Floats, within: Floats, seed: int | None = None) -> Responses:
        """Return columns of cell means, and their within SS, ready to be tested.

        `within` is cells x responses; or with one error variance, each response's total will do.
        """
        return Responses(self.backend, *centre(self.design, means), np.atleast_2d(within), seed)

    def sums_of_squares(self, means: Floats, within: Floats) -> dict[str, Floats]:
        """Return each line's SS, from cells x responses means and their within SS."""
        if means.ndim == 1:
            sums = self.sums_of_squares(means[:, None], np.reshape(within, (-1, 1)))
            return {name: values[0] for name, values in sums.items()}
        responses = self.responses(means, within)
        return {name: responses.line(self.table, name) for name in self.table.lines}


def _refuse_redundant_errors(design: Design) -> None:
    """Refuse random terms that leave the errors' parameters inestimable, as REML does."""
    from numeric.engine.likelihood.mixed_design import MixedDesign

    with suppress(DataError, LimitError):
        MixedDesign(design)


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
    return kernels.get(ss) or kernels.setdefault(ss, Kernel(backend, ss))
