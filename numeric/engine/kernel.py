"""Everything about an analysis that does not depend on the responses, and its run on them.

A kernel is built once for a model and a layout, and then takes any number of responses at once,
one in each column. A statistic that does not exist for a response is NaN.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from derive.errors import DataError
from derive.model.design import make_design
from derive.model.layout import Layout
from derive.model.terms import RESIDUAL, Model
from derive.options import SSType
from derive.theory.expectation import MeanSquares
from derive.theory.plan import Plan, plain_test, plan_test
from derive.theory.recommendation import recommend
from numeric.arrays import Floats
from numeric.distributions.f_ratio import upper_tail
from numeric.engine.calibrating.calibration import Calibration
from numeric.engine.compiled import CompiledReading
from numeric.engine.equalizing.draw import DataDraw
from numeric.engine.exact_tests import EqualizedTest, ExactTest, FormTest
from numeric.progress import track, working

_ROUNDING = 1e-24
"""A sum of squares this small beside the spread of the cell means is zero."""

_CACHED_CELLS = 5_000


@dataclass(frozen=True, eq=False)
class Ratio:
    """An F test of each column."""

    F: Floats
    df1: Floats
    df2: Floats

    @cached_property
    def p(self) -> Floats:
        return upper_tail(self.F, self.df1, self.df2)


class Kernel:
    """Made by `kernel_of`."""

    def __init__(self, reading: CompiledReading, ss: SSType) -> None:
        self.reading, self.design, self.ss = reading, reading.design, ss
        for form in track(reading.forms.sums_of_squares(ss).values(), "Sums of squares"):
            reading.evaluate(form)
        self.table = MeanSquares(reading, ss)
        self._tests: dict[int, tuple[Plan, Any]] = {}

    @cached_property
    def plain(self) -> dict[str, Plan]:
        """The steps that the papers' test and the recommended one share."""
        terms = track(self.design.model.terms, "Choosing tests")
        return {term.name: plain_test(self.table, term) for term in terms}

    @cached_property
    def plans(self) -> dict[str, Plan]:
        """The papers' test of each term."""
        return {name: plan_test(self.table, plan.term, plan) for name, plan in self.plain.items()}

    @cached_property
    def recommended(self) -> dict[str, Plan]:
        """The test to report for each term."""
        return {name: recommend(self.table, plan.term, plan) for name, plan in self.plain.items()}

    def test(self, plan: Plan) -> ExactTest:
        """What runs one of these plans, if it is of an exact F test."""
        if id(plan) not in self._tests:
            self._tests[id(plan)] = (
                plan,
                (
                    EqualizedTest(self.reading, plan)
                    if plan.method == "equalized"
                    else FormTest(self.reading, self.table, plan)
                ),
            )
        return self._tests[id(plan)][1]

    def calibration(self, plan: Plan) -> Calibration:
        """What runs one of these plans, if it is of a calibrated test."""
        if id(plan) not in self._tests:
            evaluate = self.reading.evaluate
            numerators = list(map(evaluate, plan.numerators))
            squares = {name: evaluate(form) for name, form in plan.squares.items()}
            made = Calibration(self.reading, numerators, squares, plan.components)
            self._tests[id(plan)] = plan, made
        return self._tests[id(plan)][1]

    def is_exact(self, plan: Plan) -> bool:
        """A calibrated test is not, where only its large-sample law is within reach."""
        return self.calibration(plan).law.exact if plan.method == "calibrated" else plan.exact

    def p(self, plan: Plan, outcomes: Sequence["Outcome"]) -> Floats:
        """The p-values of a test, for the responses of several runs."""
        if plan.method != "calibrated":
            return np.concatenate([outcome.ratio(plan).p for outcome in outcomes])
        squares = np.vstack([outcome.mean_squares(plan) for outcome in outcomes])
        with working("Calibrating"):
            return self.calibration(plan).rule.p(squares)

    def sums_of_squares(self, means: Floats, within: Floats) -> dict[str, Floats]:
        """Each line's SS, from cells x responses means and each response's pooled within SS."""
        if means.ndim == 1:
            sums = self.sums_of_squares(means[:, None], np.atleast_1d(np.sum(within)))
            return {name: values[0] for name, values in sums.items()}
        return self.run(means, within).sums

    def run(self, means: Floats, within: Floats, seed: int | None = None) -> "Outcome":
        """Take columns of cell means, and each one's pooled within SS, to be tested."""
        return Outcome(self, *centre(self.design.layout, means), within, seed)

    def quasi_f(
        self, sums: Mapping[str, Floats], above: Mapping[str, float], below: Mapping[str, float]
    ) -> Ratio:
        """One weighted sum of mean squares over another. NaN unless the lower one is positive."""
        (top, df1), (bottom, df2) = self._pool(sums, above), self._pool(sums, below)
        return Ratio(top / np.where(bottom > 0, bottom, np.nan), df1, df2)

    def _pool(self, sums: Mapping[str, Floats], weights: Mapping[str, float]) -> tuple[Floats, ...]:
        """A weighted sum of mean squares, and its df by Satterthwaite (1946)."""
        df = np.array([[self.table.lines[name].df] for name in weights], dtype=float)
        parts = np.array([weight * sums[name] for name, weight in weights.items()]) / df
        total = parts.sum(axis=0)
        if len(weights) == 1:
            return total, np.full(total.shape, df[0, 0])
        total[abs(total) <= 1e-12 * abs(parts).sum(axis=0)] = 0
        return total, 1 / (np.square(parts / np.where(total > 0, total, np.nan)) / df).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Outcome:
    """Centred responses in a kernel. Each figure is worked out when it is asked for."""

    kernel: Kernel
    means: Floats
    floor: Floats
    within: Floats
    seed: int | None

    @cached_property
    def sums(self) -> dict[str, Floats]:
        evaluate, forms = self.kernel.reading.evaluate, self.kernel.table.forms
        sums = {k: _cleared(evaluate(v).value(self.means), self.floor) for k, v in forms.items()}
        return sums | {RESIDUAL: sums[RESIDUAL] + self.within}

    @cached_property
    def draw(self) -> DataDraw:
        reading = self.kernel.reading
        error = reading.evaluate(reading.forms.error).value(self.means) + self.within
        return DataDraw(self.kernel.design, self.means, error, self.seed)

    @cached_property
    def classical(self) -> dict[str, Ratio]:
        """The test that the expected mean squares suggest, for each term that has one."""
        return {
            name: self.kernel.quasi_f(self.sums, {name: 1.0}, plan.denominator)
            for name, plan in self.kernel.plain.items()
            if plan.denominator is not None
        }

    @cached_property
    def tests(self) -> dict[str, Ratio]:
        """The papers' test, for each term that has one."""
        plans = self.kernel.plans.items()
        return {name: self.ratio(plan) for name, plan in plans if plan.method}

    def ratio(self, plan: Plan) -> Ratio:
        """Any test but a calibrated one."""
        if plan.method in (None, "ratio", "synthesized"):
            return self.classical[plan.term.name]
        draw = self.draw if plan.randomized else None
        above, below = self.kernel.test(plan).sums(self.means, self.within, draw)
        below = np.where((below > self.floor) | ((below > 0) & (self.within > 0)), below, np.nan)
        F = (_cleared(above, self.floor) / plan.df1) / (below / plan.df2)
        return Ratio(F, np.full(F.shape, plan.df1), np.full(F.shape, plan.df2))

    def mean_squares(self, plan: Plan) -> Floats:
        """Those of a calibrated test, in a row for each response."""
        return self.kernel.calibration(plan).mean_squares(self.means, self.within, self.floor)


def centre(layout: Layout, means: Floats) -> tuple[Floats, Floats]:
    """The columns less their means, and the size below which a sum of squares is rounding."""
    shifted = means - means[0]
    centred = shifted - layout.counts @ shifted / layout.rows
    return centred, _ROUNDING * (layout.counts @ np.square(centred))


def _cleared(sums: Floats, floor: Floats) -> Floats:
    return np.where(sums > floor, sums, 0.0)


@dataclass(frozen=True)
class _Known:
    """A layout that compares by its contents."""

    labels: tuple[tuple[object, ...], ...]
    digest: bytes
    layout: Layout = field(compare=False)


@lru_cache(maxsize=8)
def _kernels(model: Model, known: _Known) -> tuple[CompiledReading, dict[SSType, Kernel]]:
    return CompiledReading(make_design(model, known.layout)), {}


def _shared(model: Model, layout: Layout) -> tuple[CompiledReading, dict[SSType, Kernel]]:
    if layout.symbolic:
        raise DataError(
            "The layout has a symbol for a count. Give numbers here, or use derive.ems for symbols."
        )
    if layout.size > _CACHED_CELLS:
        return CompiledReading(make_design(model, layout)), {}
    digest = hashlib.blake2b(np.array([*layout.codes, layout.counts], dtype=np.int64).tobytes())
    return _kernels(model, _Known(tuple(map(tuple, layout.labels)), digest.digest(), layout))


def compiled_reading(model: Model, layout: Layout) -> CompiledReading:
    """The compiled reading of a model on a layout. The last few small ones are kept."""
    return _shared(model, layout)[0]


def kernel_of(model: Model, layout: Layout, ss: SSType = 3) -> Kernel:
    """The kernel of a model on a layout. The last few small ones are kept."""
    reading, kernels = _shared(model, layout)
    if ss not in kernels:
        kernels[ss] = Kernel(reading, ss)
    return kernels[ss]
