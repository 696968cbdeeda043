"""The classical test with a synthesized denominator, on Satterthwaite's (1946) df. Approximate."""

from collections.abc import Mapping

import numpy as np

from numeric.arrays import Floats
from numeric.engine.methods.base import Run, Table, TermTest
from numeric.engine.responses import Responses


class Satterthwaite(TermTest):
    def run(self, responses: Responses) -> Run:
        return quasi_f(self.table, responses, {self.term.name: 1.0}, self.plan.denominator or {})

    @property
    def reason(self) -> str:
        return f"No exact test applies: {'; '.join(self.plan.obstacles)}."

    @property
    def nuisance(self) -> list[str]:
        if self.backend.forms.model.correlated:
            return super().nuisance
        names = self.term.name, *(self.plan.denominator or ())
        lines = (self.table.lines[name] for name in names)
        return [name for line in lines for name in line.coefficients if name != self.term.name]


def quasi_f(
    table: Table, responses: Responses, above: Mapping[str, float], below: Mapping[str, float]
) -> Run:
    """Return one weighted sum of mean squares over another: NaN unless the lower is positive."""
    (top, df1), (bottom, df2) = _pooled(table, responses, above), _pooled(table, responses, below)
    return Run(top / np.where(bottom > 0, bottom, np.nan), df1, df2)


def _pooled(
    table: Table, responses: Responses, weights: Mapping[str, float]
) -> tuple[Floats, Floats]:
    """Return a weighted sum of mean squares, and its df."""
    df = np.array([[table.lines[name].df] for name in weights], dtype=float)
    parts = (
        np.array([weight * responses.line(table, name) for name, weight in weights.items()]) / df
    )
    total = parts.sum(axis=0)
    if len(weights) == 1:
        return total, np.full(total.shape, df[0, 0])
    total[abs(total) <= 1e-12 * abs(parts).sum(axis=0)] = 0  # All that is left is rounding.
    return total, 1 / (np.square(parts / np.where(total > 0, total, np.nan)) / df).sum(axis=0)
