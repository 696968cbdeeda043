"""The marginal means of a fixed term, as linear functions of the fixed effects.

A marginal mean averages the model's fixed part over the other fixed factors, each with equal
weights, and a nested factor within its parents (Searle, Speed and Milliken, 1980). Each covariate
is at its mean. The weights are found term by term, so the grid of all combinations is never built.
For a term with a covariate, the function is the marginal mean's slope in that covariate.
"""

from dataclasses import dataclass, replace

import numpy as np

from derive.errors import LimitError
from derive.model.averaging import averaged_over, divisors, fixed_factors, lineage
from derive.model.design import Design
from derive.model.layout import Codes
from derive.model.terms import Term
from numeric.arrays import Floats
from numeric.engine.covariance.coding import Coding

MAX_LEVELS = 2_000
MAX_ENTRIES = 20_000_000


@dataclass(frozen=True, eq=False)
class MarginalMeans:
    """Row i of `functions` weighs all the working columns of a `Coding`, aliased or not.

    `cells` holds one cell of each level, and `gaps` the weight that each mean puts on combinations
    of levels with no data.
    """

    cells: Codes
    functions: Floats
    gaps: Floats
    averaged: tuple[str, ...]


def check_size(design: Design, term: Term) -> None:
    size, most = design.grouping(term).size, min(MAX_LEVELS, MAX_ENTRIES // design.layout.size)
    if size > most:
        raise LimitError(
            f"{term.name} has {size:,} levels; on this layout contrasts can take {most:,}. "
            "Compare fewer levels at a time, or make the term random."
        )


def marginal_means(coding: Coding, term: Term) -> MarginalMeans:
    """One mean for each level of the term that has data. It need not be a term of the model."""
    design = coding.design
    model, layout, targets = design.model, design.layout, design.grouping(term).members
    columns = coding.every_column(_at_means(design, ()))
    if term.covariates:
        columns = coding.every_column(_at_means(design, term.covariates)) - columns
    held = lineage(model, term)
    functions, gaps = np.zeros((len(targets), columns.shape[1])), []
    for other, places in coding.places.items():
        cells = design.grouping(other).members
        shared = layout.grouping([factor for factor in lineage(model, other) if factor in held])
        own = shared.codes[targets, None]
        shares = 1 / divisors(design, averaged_over(model, other, term))[cells]
        weights = (own == shared.codes[cells]) * shares
        functions[:, places] = weights @ columns[cells][:, places]
        if functions[:, places].any() or not (other.covariates or term.covariates):
            gaps.append((own == np.arange(shared.size)) * (1 - weights.sum(axis=1))[:, None])
    averaged = tuple(factor for factor in fixed_factors(model) if factor not in held)
    return MarginalMeans(targets, functions, np.hstack(gaps), averaged)


def _at_means(design: Design, raised: tuple[str, ...]) -> Design:
    """Every covariate at its mean, but with 1 added to the product of those that are `raised`."""
    products = {
        key: np.full(values.shape, float(key == raised))
        for key, values in design.layout.products.items()
    }
    return replace(design, layout=replace(design.layout, products=products))
