"""The interactions of a gauge study's parts with its operators: their tests, and dropping them."""

import math
from contextlib import suppress
from dataclasses import replace

from derive.display.printout import p_value
from derive.errors import LimitError
from derive.model.design import Design, make_design
from derive.model.terms import Model, Term
from derive.options import SSType
from numeric.engine.cells import Cells
from numeric.engine.kernel import kernel_of
from numeric.engine.outcome import quasi_f


def own_factors(design: Design, process: list[Term]) -> set[str]:
    """The parts' factors, less those that they are only nested in."""
    return {factor for term in process for factor in design.model.crossed(term)}


def pool_interactions(
    model: Model, cells: Cells, ss: SSType, process: list[Term], alpha: float | None
) -> tuple[Model, tuple[str, ...], list[str]]:
    """The model without its weak interactions with the parts, their names, and notes.

    The finest goes first, and one that a kept term subdivides stays.
    """
    design, pooled, notes = make_design(model, cells.layout), [], []
    own = own_factors(design, process)
    candidates = [
        term
        for term in design.model.random_terms
        if term not in (*process, design.error_term) and own & set(design.model.crossed(term))
    ]
    for term in sorted(candidates, key=lambda term: -len(term.determines)):
        if math.isnan(p := _p_alone(model, cells, ss, term)):
            notes.append(f"The model keeps {term.name}, which cannot be tested alone here.")
        elif alpha is None:
            notes.append(
                f"The model keeps {term.name}, whatever its p, which is {p_value(p).text} (--pool)."
            )
        elif p > alpha:
            model = replace(model, terms=tuple(t for t in model.terms if t.name != term.name))
            pooled.append(term.name)
            notes.append(
                f"{term.name} is dropped, as its p of {p_value(p).text} is above {alpha:g}. The "
                "intervals take its variance for zero."
            )
        else:
            notes.append(
                f"The model keeps {term.name}: its p of {p_value(p).text} is not above {alpha:g}."
            )
    return model, tuple(pooled), notes


def _p_alone(model: Model, cells: Cells, ss: SSType, term: Term) -> float:
    """The classical test of a term that no other subdivides; NaN if there is none."""
    with suppress(LimitError):
        kernel = kernel_of(model, cells.layout, ss)
        below = kernel.table.denominator(term)
        if below and not any(other.contains(term) for other in kernel.design.model.terms):
            sums = kernel.sums_of_squares(cells.means[:, None], cells.within.sum(keepdims=True))
            return float(quasi_f(kernel.table, sums, {term.name: 1.0}, below).p[0])
    return math.nan
