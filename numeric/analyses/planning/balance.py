"""What imbalance costs: Khuri's measure of it, and the power of a balanced design as large.

That design has the same rows and, for each factor, the same mean number of levels under a parent.
Those sizes need not be whole. The balanced backend holds for any size, so it gives the df and the
expected mean squares between the designs that can be run.
"""

import math
from dataclasses import replace

import numpy as np
import sympy

from derive.algebra.balanced import BalancedBackend
from derive.model.design import Design
from derive.model.layout import Layout
from derive.theory.expectation import MeanSquares
from derive.theory.plan import plan_test
from numeric.analyses.planning.power_function import PowerFunction
from numeric.distributions.power_formulas import Rejection
from numeric.engine.kernel import kernel_of


def _mean_levels(design: Design) -> dict[str, sympy.Rational] | None:
    """None if the labels tie factors together in a way that no crossing or nesting does."""
    model, layout = design.model, design.layout
    if any(
        term.determines != set(term.factors).union(*map(model.parents, term.factors))
        for term in model.terms
    ):
        return None
    return {
        factor: sympy.Rational(
            layout.grouping((*model.parents(factor), factor)).size,
            layout.grouping(model.parents(factor)).size,
        )
        for factor in model.factors
    }


def imbalance(design: Design) -> float:
    """``1 / (1 + chi2 / N)``, with chi2 for equal counts. An empty cell has the count 0."""
    layout = design.layout
    counts = np.bincount(layout.grouping(layout.factors).codes, layout.precisions)
    cells = max(len(counts), float(math.prod((_mean_levels(design) or {}).values())))
    return min(1.0, float(counts.sum() ** 2 / (cells * (counts @ counts))))


def balanced_power(function: PowerFunction, distance: float) -> float | None:
    """None where there is no such design, it has no exact test, or a variance is not given."""
    design, question = function.kernel.design, function.question
    levels = None if design.model.errors else _mean_levels(design)
    if design.model.extended or levels is None or design.layout.rows < sympy.Mul(*levels.values()):
        return None
    # A factor that only the labels nest brings its parents with it, as A/B would have it.
    terms = [
        replace(term, factors=tuple(f for f in design.model.factors if f in term.determines))
        for term in design.model.terms
    ]
    model = replace(design.model, terms=tuple(terms))
    backend = BalancedBackend(model, levels, design.layout.rows / sympy.Mul(*levels.values()))
    table, term = MeanSquares(backend, 3), model.term(question.term.name)
    plan = plan_test(table, term)
    if not plan.is_classical or min(plan.df1, plan.df2) <= 0:
        return None
    if question.ratio is not None and plan.against != backend.forms.error_name:
        return None
    coefficients = {name: float(c) for name, c in table.lines[term.name].coefficients.items()}
    own = coefficients.pop(term.name, 0)
    if not coefficients.keys() <= question.variances.keys():
        return None
    scale = sum(c * question.variances[name] for name, c in coefficients.items())
    if scale == 0:
        return None
    rejection = Rejection(float(plan.df1), float(plan.df2), question.alpha)
    if term.random:
        return rejection.scaled((1 + own * distance / scale) / (1 + own * (question.ratio or 0)))
    per_row = _mean_square_effect(function)
    if per_row is None:
        return None
    return rejection.noncentral(design.layout.rows * per_row * distance**2 / scale)


def _mean_square_effect(function: PowerFunction) -> float | None:
    """The fixed term's sum of squares for each row, when all its cells count alike."""
    model, layout = function.kernel.design.model, function.kernel.design.layout
    factors = tuple(f for f in model.factors if any(f in t.determines for t in model.fixed_terms))
    cells, indices = layout.grouping(factors), [layout.factors.index(f) for f in factors]
    margin = Layout(
        factors,
        tuple(layout.labels[index] for index in indices),
        tuple(layout.codes[index][cells.members] for index in indices),
        np.ones(cells.size, dtype=np.int64),
    )
    kernel = kernel_of(replace(model, factors=factors, terms=model.fixed_terms), margin)
    even = all(np.ptp(kernel.design.level_counts(factor)) == 0 for factor in factors)
    if not even or imbalance(kernel.design) < 1:
        return None
    sums = kernel.sums_of_squares(function.means[cells.members], np.zeros(1))
    return float(sums[function.question.term.name]) / cells.size
