"""The interactions of a gauge study's parts with its operators: their tests, and dropping them."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from derive.display.printout import p_value
from derive.errors import LimitError
from derive.model.design import Design, make_design
from derive.model.terms import Model, Term
from derive.options import SSType
from numeric.engine.cells import Cells
from numeric.engine.kernel import kernel_of
from numeric.engine.methods.satterthwaite import quasi_f


@dataclass(frozen=True)
class Pooling:
    """`model` lacks the interactions in `dropped`. `selected` says that a test on these data
    decided whether to keep some term. No interval is then exact, whichever way it went."""

    model: Model
    dropped: tuple[str, ...]
    selected: bool
    notes: tuple[str, ...]


def own_factors(design: Design, process: list[Term]) -> set[str]:
    """Return the parts' factors, less those that the parts are only nested in."""
    return {factor for term in process for factor in design.model.crossed(term)}


def pool_interactions(
    model: Model, cells: Cells, ss: SSType, process: list[Term], alpha: float | None
) -> Pooling:
    """Drop each interaction with the parts whose p is above `alpha`, or none if that is None.

    The finest is tested first. One that a kept term subdivides is not tested, and stays.
    """
    design, pooled, notes = make_design(model, cells.layout), [], []
    own, selected = own_factors(design, process), False
    candidates = [
        term
        for term in design.model.random_terms
        if term not in (*process, design.error_term) and own & set(design.model.crossed(term))
    ]
    for term in sorted(candidates, key=lambda term: -len(term.determines)):
        p = _p_alone(model, cells, ss, term)
        selected |= alpha is not None and not math.isnan(p)
        if math.isnan(p):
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
    return Pooling(model, tuple(pooled), selected, tuple(notes))


def _p_alone(model: Model, cells: Cells, ss: SSType, term: Term) -> float:
    """Return the p of a term's classical test; NaN if it has none, or another subdivides it."""
    with suppress(LimitError):
        kernel = kernel_of(model, cells.layout, ss)
        below = kernel.table.denominator(term)
        if below and not any(other.contains(term) for other in kernel.design.model.terms):
            responses = kernel.responses(cells.means[:, None], cells.within.sum(keepdims=True))
            return float(quasi_f(kernel.table, responses, {term.name: 1.0}, below).tail()[0])
    return math.nan
