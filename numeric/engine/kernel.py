"""Everything about an analysis that does not depend on the responses, and its run on them.

A kernel is built once for a model and a layout, and then takes any number of responses at once,
one in each column. A statistic that does not exist for a response is NaN.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from derive.errors import DataError
from derive.model.design import make_design
from derive.model.layout import Layout
from derive.model.terms import RESIDUAL, Model
from derive.options import SSType
from derive.theory.expectation import MeanSquares
from derive.theory.plan import Plan, plan_test
from numeric.arrays import Floats
from numeric.distributions.f_ratio import upper_tail
from numeric.engine.compiled import CompiledReading
from numeric.engine.equalizing.draw import DataDraw
from numeric.engine.exact_tests import EqualizedTest, ExactTest, FormTest
from numeric.progress import track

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


@dataclass(frozen=True, eq=False)
class Outcome:
    """The sums of squares, and the chosen and classical tests of the terms that have them."""

    sums: dict[str, Floats]
    tests: dict[str, Ratio]
    classical: dict[str, Ratio]
    draw: DataDraw | None


class Kernel:
    """Made by `kernel_of`."""

    def __init__(self, reading: CompiledReading, ss: SSType) -> None:
        self.reading, self.design, self.ss = reading, reading.design, ss
        for form in track(reading.forms.sums_of_squares(ss).values(), "Sums of squares"):
            reading.evaluate(form)
        self.table = MeanSquares(reading, ss)

    @cached_property
    def plans(self) -> dict[str, Plan]:
        terms = track(self.design.model.terms, "Choosing tests")
        return {term.name: plan_test(self.table, term) for term in terms}

    @cached_property
    def tests(self) -> dict[str, ExactTest]:
        """The exact test of each term that has one."""
        return {
            name: EqualizedTest(self.reading, plan)
            if plan.method == "equalized"
            else FormTest(self.reading, self.table, plan)
            for name, plan in self.plans.items()
            if plan.exact
        }

    def sums_of_squares(self, means: Floats, within: Floats) -> dict[str, Floats]:
        """Each line's SS, from cells x responses means and each response's pooled within SS."""
        if means.ndim == 1:
            sums = self.sums_of_squares(means[:, None], np.atleast_1d(np.sum(within)))
            return {name: values[0] for name, values in sums.items()}
        return self._sums(*centre(self.design.layout, means), within)

    def _sums(self, means: Floats, floor: Floats, within: Floats) -> dict[str, Floats]:
        forms = self.table.forms.items()
        sums = {
            name: _cleared(self.reading.evaluate(form).value(means), floor) for name, form in forms
        }
        sums[RESIDUAL] = sums[RESIDUAL] + within
        return sums

    def run(self, means: Floats, within: Floats, seed: int | None = None) -> Outcome:
        """Test every term on each column of `means`."""
        means, floor = centre(self.design.layout, means)
        sums = self._sums(means, floor, within)
        draw = None
        if any(plan.randomized for plan in self.plans.values()):
            error = self.reading.evaluate(self.reading.forms.error).value(means) + within
            draw = DataDraw(self.design, means, error, seed)
        tests, classical = {}, {}
        for name, plan in self.plans.items():
            if plan.denominator is not None:
                tests[name] = classical[name] = self.quasi_f(sums, {name: 1.0}, plan.denominator)
            if plan.method in ("wald", "equalized"):
                above, below = self.tests[name].sums(means, within, draw)
                below = np.where((below > floor) | ((below > 0) & (within > 0)), below, np.nan)
                F = (_cleared(above, floor) / plan.df1) / (below / plan.df2)
                tests[name] = Ratio(F, np.full(F.shape, plan.df1), np.full(F.shape, plan.df2))
        return Outcome(sums, tests, classical, draw)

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
