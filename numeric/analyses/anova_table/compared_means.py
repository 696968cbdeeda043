"""Which cell means a fixed term's test compares, where empty cells leave it no marginal means."""

from fractions import Fraction

import numpy as np

from derive.errors import listing
from derive.model.averaging import lineage
from derive.model.terms import Term
from derive.theory.forms import UNIT, Reduction
from numeric.arrays import Floats
from numeric.engine.compiled import CompiledBackend

_MOST_WEIGHTS = 60
_MOST_NAMED = 6


def cell_contrasts(backend: CompiledBackend, term: Term) -> tuple[list[str], list[str], Floats]:
    """The factors, the labels of their cells, and the contrasts that the null sets to zero.

    Each contrast is a column, and gives a total weight of 1 to one level of the term.
    """
    forms, design, model = backend.forms, backend.design, backend.design.model
    finer = [other for other in model.fixed_terms if other.contains(term)]
    held = {factor for other in (term, *finer) for factor in lineage(model, other)}
    factors = [factor for factor in model.factors if factor in held]
    cells = design.layout.grouping(factors)
    form = Reduction(UNIT, forms.span(model.fixed_terms), forms.marginal_null(term))
    basis = backend.contrasts(backend.evaluate(form))
    weights = np.column_stack([np.bincount(cells.codes, column) for column in basis.T])
    levels = design.grouping(term).codes[cells.members]
    for index in range(weights.shape[1]):
        totals = np.column_stack([np.bincount(levels, column) for column in weights.T])
        level = np.flatnonzero(np.abs(totals[:, index:]).max(axis=1) > 1e-9)[0]
        pivot = index + np.abs(totals[level, index:]).argmax()
        column = weights[:, pivot] / totals[level, pivot]
        weights -= np.outer(column, totals[level])
        weights[:, pivot] = weights[:, index]
        weights[:, index] = column
    labels = [", ".join(map(str, design.layout.cell(cell, factors))) for cell in cells.members]
    return factors, labels, np.where(np.abs(weights) > 1e-9, weights, 0)


def compared_means(backend: CompiledBackend, term: Term) -> str:
    """The hypothesis as equations where they are short, and otherwise in words."""
    forms = backend.forms
    df = backend.rank(forms.span(forms.model.fixed_terms)) - backend.rank(forms.marginal_null(term))
    general = (
        f"The test compares the levels of {term.name} in the cells that have data, with unequal "
        "weights"
    )
    if df * backend.design.layout.size > 2_000_000:
        return general + "."
    factors, labels, weights = cell_contrasts(backend, term)
    if np.count_nonzero(weights) <= _MOST_WEIGHTS:
        equations = "; ".join(
            f"{_sum(labels, column)} = {_sum(labels, -column)}" for column in weights.T
        )
        return f"With m({', '.join(factors)}) the mean of a cell, the test is of {equations}."
    unused = [f"({label})" for label, row in zip(labels, weights, strict=True) if not row.any()]
    return general + (f", and leaves out {listing(unused, _MOST_NAMED)}." if unused else ".")


def _sum(labels: list[str], weights: Floats) -> str:
    def written(weight: float) -> str:
        fraction = Fraction(weight).limit_denominator(99)
        text = str(fraction) if abs(fraction - weight) < 1e-9 else f"{weight:.3g}"
        return "" if text == "1" else f"{text} "

    pairs = zip(labels, weights.tolist(), strict=True)
    return " + ".join(f"{written(weight)}m({label})" for label, weight in pairs if weight > 0)
