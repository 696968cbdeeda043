"""Exact F tests: each is a ratio of two independent chi-squares under its null hypothesis.

The numerator is the squared norm of `df1` contrasts of the cell means, each with the variance
``d`` under the null hypothesis; the denominator estimates ``d`` on `df2` degrees of freedom. So the
power of such a test can be computed, where that of any other is simulated.
"""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np
from sympy import MatrixExpr

from derive.theory.plan import Plan
from numeric.arrays import Floats
from numeric.engine.methods.base import Run, Table, TermTest
from numeric.engine.projections import Form
from numeric.engine.projections.columns import effect_columns
from numeric.engine.responses import Responses


class ExactF(TermTest):
    @property
    @abstractmethod
    def null_variance(self) -> Mapping[str, float]:
        """``d``, as a coefficient for each component that it depends on."""

    @abstractmethod
    def contrasts(self, means: Floats) -> Floats:
        """Return, for each column of cell means, a vector whose squared norm is the numerator."""

    @abstractmethod
    def sums(self, responses: Responses) -> tuple[Floats, Floats]:
        """Return the numerator's and the denominator's sums of squares, with rounding as zero."""

    def run(self, responses: Responses) -> Run:
        (above, below), df1, df2 = self.sums(responses), self.plan.df1, self.plan.df2
        return Run.of((above / df1) / (np.where(below > 0, below, np.nan) / df2), df1, df2)

    @property
    def nuisance(self) -> list[str]:
        return super().nuisance if self.plan.basis else list(self.null_variance)

    def scale(self, variances: Mapping[str, float]) -> float:
        """Return ``d`` at these variance components."""
        return sum(weight * variances[name] for name, weight in self.null_variance.items())

    def common_eigenvalue(self) -> float | None:
        """Return the one value of all the `eigenvalues`, if a trace shows that they are equal."""
        return None

    def eigenvalues(self) -> Floats:
        """Return the ``l_i`` of a random term, ascending: its contrasts have the variances
        ``d + l_i s``, where ``s`` is its own."""
        columns = effect_columns(self.backend.effects(self.term), self.backend.design.layout.size)
        contrasts, df = self.contrasts(columns), self.plan.df1
        values = np.maximum(np.linalg.eigvalsh(contrasts.T @ contrasts)[-df:], 0)
        return np.concatenate([np.zeros(df - len(values)), values])


class _FormRatio(ExactF):
    """The form `above`, over `weight` times the form `below`."""

    above: MatrixExpr
    below: MatrixExpr
    weight = 1.0

    @property
    def numerators(self) -> list[Form]:
        return [self.backend.evaluate(self.above)]

    def contrasts(self, means: Floats) -> Floats:
        return self.numerators[0].root(means)

    def sums(self, responses: Responses) -> tuple[Floats, Floats]:
        forms = map(self.backend.evaluate, (self.above, self.below))
        above, below = map(responses.sum_of_squares, forms)
        return above, self.weight * (below + responses.within_of(str(self.plan.against)))

    def common_eigenvalue(self) -> float | None:
        if not self.backend.is_scaled_projector(self.above, self.term.name):
            return None
        return self.backend.trace(self.above, self.term.name) / self.plan.df1


class TableRatio(_FormRatio):
    """The term's mean square over another one of the table."""

    def __init__(self, table: Table, plan: Plan) -> None:
        super().__init__(table, plan)
        ((against, self.weight),) = (plan.denominator or {}).items()
        self.above, self.below = table.forms[plan.term.name], table.forms[against]

    @property
    def null_variance(self) -> Mapping[str, float]:
        coefficients = self.table.lines[self.term.name].coefficients
        return {name: value for name, value in coefficients.items() if name != self.term.name}

    @property
    def reason(self) -> str:
        return (
            f"Under the null hypothesis its mean square and that of {self.plan.against} are "
            "independent chi-squares on one scale."
        )


class Wald(_FormRatio):
    """What the term adds to all the others, over the residual (Seely and El-Bassiouni, 1983)."""

    def __init__(self, table: Table, plan: Plan) -> None:
        super().__init__(table, plan)
        self.above, self.below = self.backend.forms.wald(plan.term), self.backend.forms.error

    @property
    def null_variance(self) -> Mapping[str, float]:
        return self.backend.design.error_weights

    @property
    def reason(self) -> str:
        return self._instead_of_a_ratio(
            f"Wald's test uses the {self.plan.df1:,} df that the term adds to all the others."
        )


class AdjustedRatio(_FormRatio):
    """A ratio of two mean squares that are not both in the table."""

    def __init__(self, table: Table, plan: Plan) -> None:
        super().__init__(table, plan)
        (self.above,), ((against, self.below),) = plan.numerators, plan.squares.items()
        is_error = against in self.backend.forms.error_variances
        own = 1 if is_error else self.backend.trace(self.below, against) / plan.df2
        self.weight = self.null_variance[against] / own

    @property
    def null_variance(self) -> Mapping[str, float]:
        backend, plan = self.backend, self.plan
        found = {name: backend.trace(self.above, name) / plan.df1 for name in plan.components}
        if backend.forms.error_term is None:
            return found
        return found | dict.fromkeys(backend.design.error_weights, found[backend.forms.error_name])

    @property
    def reason(self) -> str:
        return self._instead_of_a_ratio(
            "What the term adds to the means that meet the null hypothesis is a chi-square, "
            f"independent of the mean square of {self.plan.against} and on its scale."
        )
