"""A kernel's run on some responses, one in each column. A statistic that does not exist is NaN."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from derive.errors import DataError, LimitError
from derive.model.design import Design
from derive.model.terms import RESIDUAL
from derive.theory.expectation import MeanSquares
from derive.theory.plan import Plan
from numeric.arrays import Floats
from numeric.distributions.f_ratio import upper_tail
from numeric.engine.cells import Cells
from numeric.engine.equalizing.draw import DataDraw
from numeric.engine.projections import Form
from numeric.progress import track

if TYPE_CHECKING:
    from numeric.engine.kernel import Kernel
    from numeric.engine.likelihood.mixed_model import MixedModel

_ROUNDING = 1e-24
"""A sum of squares this small beside the spread of the cell means is zero."""


@dataclass(frozen=True, eq=False)
class Ratio:
    """An F test of each column. `tail` is its p, where the F law would not give that exactly."""

    F: Floats
    df1: Floats
    df2: Floats
    tail: Floats | None = None

    @cached_property
    def p(self) -> Floats:
        return upper_tail(self.F, self.df1, self.df2) if self.tail is None else self.tail


@dataclass(frozen=True, eq=False)
class Outcome:
    """Centred responses in a kernel. Each figure is worked out when it is asked for."""

    kernel: "Kernel"
    means: Floats
    floor: Floats
    within: Floats
    seed: int | None
    _ratios: dict[int, tuple[Plan, Ratio]] = field(default_factory=dict)

    @cached_property
    def sums(self) -> dict[str, Floats]:
        evaluate, forms = self.kernel.backend.evaluate, self.kernel.table.forms
        sums = {name: self._sum(evaluate(form)) for name, form in forms.items()}
        return sums | {RESIDUAL: sums[RESIDUAL] + self.within}

    @cached_property
    def _sum(self) -> Callable[[Form], Floats]:
        return sums_of(self.means, self.floor)

    @cached_property
    def draw(self) -> DataDraw:
        backend = self.kernel.backend
        error = backend.evaluate(backend.forms.error).value(self.means) + self.within
        return DataDraw(self.kernel.design, self.means, error, self.seed)

    @cached_property
    def classical(self) -> dict[str, Ratio]:
        """The test that the expected mean squares suggest, for each term that has one."""
        return {
            name: quasi_f(self.kernel.table, self.sums, {name: 1.0}, plan.denominator)
            for name, plan in self.kernel.plain.items()
            if plan.denominator is not None
        }

    @cached_property
    def fits(self) -> "list[MixedModel | None]":
        """Each column's REML fit, where there is one."""
        from numeric.engine.likelihood.mixed_model import MixedModel

        design, fits = self.kernel.design, list[MixedModel | None]()
        for means, within in track(list(zip(self.means.T, self.within, strict=True)), "REML fits"):
            try:
                fits.append(MixedModel(design, Cells(design.layout, means, within[None], 0.0)))
            except (DataError, LimitError):
                fits.append(None)
        return fits

    def ratio(self, plan: Plan) -> Ratio:
        """Any test that has an F."""
        if id(plan) not in self._ratios:
            self._ratios[id(plan)] = plan, self._ratio(plan)
        return self._ratios[id(plan)][1]

    def _ratio(self, plan: Plan) -> Ratio:
        if plan.method in (None, "ratio", "synthesized") and self.kernel.home(plan) is self.kernel:
            return self.classical[plan.term.name]
        if plan.method == "gls":
            tests = [fit and fit.test(plan.term) for fit in self.fits]
            return Ratio(*np.array([test[:3] if test else [np.nan] * 3 for test in tests]).T)
        if plan.method in ("hotelling", "wilks"):
            F, df1, df2, p = self.kernel.profiles(plan).test(self.means, self.floor)
            return Ratio(F, np.full(F.shape, df1), np.full(F.shape, df2), p)
        draw = self.draw if plan.randomized else None
        above, below = self.kernel.test(plan).sums(self.means, self.within, draw)
        below = np.where((below > self.floor) | ((below > 0) & (self.within > 0)), below, np.nan)
        F = (_cleared(above, self.floor) / plan.df1) / (below / plan.df2)
        return Ratio(F, np.full(F.shape, plan.df1), np.full(F.shape, plan.df2))

    def evidence(self, plan: Plan) -> Floats:
        """Each response's p; or for a calibrated test, whose p-values share work, a row of its mean
        squares."""
        if plan.method != "calibrated":
            return self.ratio(plan).p
        return self.kernel.calibration(plan).mean_squares(self._sum, self.within)


def quasi_f(
    table: MeanSquares,
    sums: Mapping[str, Floats],
    above: Mapping[str, float],
    below: Mapping[str, float],
) -> Ratio:
    """One weighted sum of mean squares over another. NaN unless the lower one is positive."""
    (top, df1), (bottom, df2) = _pool(table, sums, above), _pool(table, sums, below)
    return Ratio(top / np.where(bottom > 0, bottom, np.nan), df1, df2)


def _pool(
    table: MeanSquares, sums: Mapping[str, Floats], weights: Mapping[str, float]
) -> tuple[Floats, ...]:
    """A weighted sum of mean squares, and its df by Satterthwaite (1946)."""
    df = np.array([[table.lines[name].df] for name in weights], dtype=float)
    parts = np.array([weight * sums[name] for name, weight in weights.items()]) / df
    total = parts.sum(axis=0)
    if len(weights) == 1:
        return total, np.full(total.shape, df[0, 0])
    total[abs(total) <= 1e-12 * abs(parts).sum(axis=0)] = 0
    return total, 1 / (np.square(parts / np.where(total > 0, total, np.nan)) / df).sum(axis=0)


def centre(design: Design, means: Floats) -> tuple[Floats, Floats]:
    """The columns less their means, if the model has an intercept; and the size below which a
    sum of squares is rounding."""
    precisions = design.layout.precisions
    if design.model.intercept:
        means = means - means[0]
        means = means - precisions @ means / precisions.sum()
    return means, _ROUNDING * (precisions @ np.square(means))


def sums_of(means: Floats, floor: Floats) -> Callable[[Form], Floats]:
    """Any form's sum of squares for each column, worked out once. One below `floor` is zero."""
    return cache(lambda form: _cleared(form.value(means), floor))


def _cleared(sums: Floats, floor: Floats) -> Floats:
    return np.where(sums > floor, sums, 0.0)
