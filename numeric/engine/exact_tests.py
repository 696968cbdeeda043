"""The exact tests, ready to run: each is a ratio of two independent chi-squares under its null.

The numerator is the squared norm of `df1` contrasts of the cell means, each with the variance
``d`` under the null hypothesis; the denominator estimates ``d`` on `df2` degrees of freedom.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from derive.model.terms import RESIDUAL
from derive.theory.expectation import MeanSquares
from derive.theory.plan import Plan
from numeric.arrays import Floats
from numeric.engine.compiled import CompiledBackend
from numeric.engine.equalizing.draw import DataDraw, FurtherDraws
from numeric.engine.projections.columns import effect_columns
from numeric.engine.projections.dense import squared_norms


class ExactTest(ABC):
    def __init__(self, backend: CompiledBackend, plan: Plan) -> None:
        self.backend, self.term = backend, plan.term
        self.df1: int = plan.df1
        self.df2: int = plan.df2
        self.null_variance: dict[str, float] = {}
        """``d``, as a coefficient for each component that it depends on."""

    @abstractmethod
    def numerator(self, vectors: Floats) -> Floats:
        """For each column of cell means, a vector whose squared norm is the numerator's SS."""

    @abstractmethod
    def sums(self, means: Floats, within: Floats, draw: DataDraw | None) -> tuple[Floats, Floats]:
        """The numerator's and the denominator's sums of squares, for each column."""

    def scale(self, variances: Mapping[str, float]) -> float:
        """``d`` at these variance components."""
        return sum(weight * variances[name] for name, weight in self.null_variance.items())

    def eigenvalues(self) -> Floats:
        """The ``l_i`` of a random term, ascending: its contrasts have variances ``d + l_i s``."""
        columns = effect_columns(self.backend.effects(self.term), self.backend.design.layout.size)
        contrasts = self.numerator(columns)
        values = np.maximum(np.linalg.eigvalsh(contrasts.T @ contrasts)[-self.df1 :], 0)
        return np.concatenate([np.zeros(self.df1 - len(values)), values])


class FormTest(ExactTest):
    """A ratio of mean squares, or Wald's test: one form over another."""

    def __init__(self, backend: CompiledBackend, table: MeanSquares, plan: Plan) -> None:
        super().__init__(backend, plan)
        name = plan.term.name
        if plan.method == "wald":
            above, below = backend.forms.wald(plan.term), backend.forms.error
            self._weight, self._pools_within = 1.0, True
            self.null_variance = backend.design.error_weights
        elif plan.method == "adjusted":
            (above,), ((against, below),) = plan.numerators, plan.squares.items()
            self.null_variance = {k: backend.trace(above, k) / self.df1 for k in plan.components}
            own = 1 if against == RESIDUAL else backend.trace(below, against) / self.df2
            self._weight = self.null_variance[against] / own
            self._pools_within = against == RESIDUAL
            self.null_variance |= dict.fromkeys(
                backend.design.error_weights, self.null_variance[backend.forms.error_name]
            )
        else:
            ((against, self._weight),) = (plan.denominator or {}).items()
            above, below = table.forms[name], table.forms[against]
            self._pools_within = against == RESIDUAL
            coefficients = table.lines[name].coefficients
            self.null_variance = {k: value for k, value in coefficients.items() if k != name}
        self._above, self._below = backend.evaluate(above), backend.evaluate(below)

    def numerator(self, vectors: Floats) -> Floats:
        return self._above.root(vectors)

    def sums(self, means: Floats, within: Floats, draw: DataDraw | None) -> tuple[Floats, Floats]:
        below = self._below.value(means) + within * self._pools_within
        return self._above.value(means), self._weight * below


@dataclass(frozen=True, eq=False)
class Spread:
    """The F of many further draws. `padding` is the share of their denominator that is added
    noise, and `total_padding` that of the null variance of numerator and denominator together."""

    F: Floats
    padding: float
    total_padding: float


class EqualizedTest(ExactTest):
    def __init__(self, backend: CompiledBackend, plan: Plan) -> None:
        super().__init__(backend, plan)
        self.equalizer = backend.equalizer(plan.term)
        self.null_variance = backend.design.error_weights
        for link, stage in zip(plan.stages, self.equalizer.stages, strict=True):
            self.null_variance = {k: stage.lam * value for k, value in self.null_variance.items()}
            self.null_variance[link.term.name] = 1.0

    def numerator(self, vectors: Floats) -> Floats:
        return self.equalizer.split(self.equalizer.transform(vectors, np.zeros(1), None))[0]

    def sums(self, means: Floats, within: Floats, draw: DataDraw | None) -> tuple[Floats, Floats]:
        above, below = self.equalizer.split(self.equalizer.transform(means, within, draw))
        return squared_norms(above), squared_norms(below)

    def spread(self, means: Floats, within: Floats, draw: DataDraw) -> Spread:
        """Redraw for one response: 4,000 times, or fewer on a large layout."""
        equalizer, cells = self.equalizer, len(means)
        count = min(4_000, max(100 if cells <= 200_000 else 40, 500_000 // cells))
        batch = min(count, max(4, 250_000 // cells))
        further = FurtherDraws(draw, batch)
        unpadded = equalizer.split(equalizer.transform(means, within, None))
        ratios, added = [], []
        for _ in range(-(-count // batch)):
            parts = equalizer.split(equalizer.transform(means, within, further))
            ratios.append(squared_norms(parts[0]) / squared_norms(parts[1]))
            added.append([squared_norms(a - b) for a, b in zip(parts, unpadded, strict=True)])
        above, below = np.mean(added, axis=(0, 2)).tolist()
        natural = float(squared_norms(unpadded[1])[0])
        total = (above + below) / (above + below + natural * (1 + self.df1 / self.df2))
        ratio = np.concatenate(ratios) * self.df2 / self.df1
        return Spread(ratio, below / (below + natural), total)
