"""How a marginal mean averages over the fixed factors: equally, and a nested one in its parent.

Only the fixed terms count here (Searle, Speed and Milliken, 1980).
"""

from dataclasses import dataclass

import numpy as np

from derive.model.design import Design
from derive.model.layout import Codes, Grouping
from derive.model.terms import Model, Term


@dataclass(frozen=True)
class Averaging:
    """What a layout does to the marginal means. The defaults are those of a balanced one.

    `uneven` holds the fixed factors with more levels under one parent than under another, and
    `gappy` the fixed terms that have a marginal mean over an empty cell. `complete` says that
    every combination of the fixed factors' levels occurs.
    """

    uneven: frozenset[str] = frozenset()
    gappy: frozenset[Term] = frozenset()
    complete: bool = True


def fixed_factors(model: Model) -> list[str]:
    return [f for f in model.factors if any(f in term.factors for term in model.fixed_terms)]


def lineage(model: Model, term: Term) -> list[str]:
    """The term's fixed factors, with those that they are nested in."""
    known = set(term.factors).union(*map(model.parents, term.factors))
    return [factor for factor in fixed_factors(model) if factor in known]


def averaged_over(model: Model, finer: Term, term: Term) -> list[str]:
    """The factors of `finer` that the marginal means of `term` average over."""
    held = lineage(model, term)
    return [factor for factor in lineage(model, finer) if factor not in held]


def divisors(design: Design, factors: list[str]) -> Codes:
    """For each cell, one over the weight of its levels in an average over these fixed factors."""
    fixed, product = fixed_factors(design.model), np.ones(design.layout.size, dtype=np.int64)
    for factor in factors:
        parents = [parent for parent in design.model.parents(factor) if parent in fixed]
        product *= design.level_counts(factor, parents)
    return product


def averaging_of(design: Design) -> Averaging:
    model, layout = design.model, design.layout
    factors, terms = fixed_factors(model), model.fixed_terms

    def is_whole(levels: Grouping, parts: Grouping, averaged: list[str]) -> bool:
        weights = 1 / divisors(design, averaged)[parts.members]
        return bool(np.all(np.bincount(levels.codes[parts.members], weights) > 1 - 1e-9))

    uneven = frozenset(f for f in factors if model.parents(f) and np.ptp(divisors(design, [f])))
    if is_whole(layout.grouping(()), layout.grouping(factors), factors):
        return Averaging(uneven)
    gappy = frozenset(
        term
        for term in terms
        for finer in terms
        if finer.contains(term)
        and not is_whole(
            design.grouping(term), design.grouping(finer), averaged_over(model, finer, term)
        )
    )
    return Averaging(uneven, gappy, complete=False)
