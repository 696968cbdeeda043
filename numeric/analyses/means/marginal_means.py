"""The marginal means of a fixed term, as linear functions of the fixed effects.

A marginal mean averages the model's fixed part over the other fixed factors, each with equal
weights, and a nested factor within its parents (Searle, Speed and Milliken, 1980). Each covariate
is at its mean or at a chosen value. The weights are found term by term, so the grid of all
combinations is never built. For a term with a covariate, the function is the marginal mean's slope.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sparse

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

    `cells` holds one cell of each mean's level, and `points` the number of its covariate values.
    `gaps` holds the weight that each mean puts on combinations of levels with no data.
    """

    cells: Codes
    points: Codes
    functions: Floats
    gaps: Floats
    averaged: tuple[str, ...]


def check_size(design: Design, term: Term, size: int) -> None:
    most = min(MAX_LEVELS, MAX_ENTRIES // design.layout.size)
    if size > most:
        raise LimitError(
            f"{term.name} has {size:,} means; on this layout contrasts can take {most:,}. "
            "Compare fewer levels at a time, or make the term random."
        )


Products = Mapping[tuple[str, ...], Floats]


def marginal_means(
    coding: Coding, term: Term, targets: Codes, points: Sequence[Products]
) -> MarginalMeans:
    """Return a mean for the level of each cell in `targets`, at each of the `points`.

    The term need not be one of the model. A point comes from `reference_grid.products_at`.
    """
    design, term = coding.design, _with_slope_groups(coding.design, term)
    held, parts = lineage(design.model, term), []
    for products in points:
        columns = coding.every_column(_with(design, products))
        if term.covariates:
            columns -= coding.every_column(_with(design, dict.fromkeys(products, np.zeros(1))))
        parts.append(_averaged(coding, term, targets, columns))
    functions, gaps = map(np.vstack, zip(*parts, strict=True))
    gaps = gaps[:, np.abs(gaps).max(axis=0, initial=0) > 1e-9]
    averaged = tuple(factor for factor in fixed_factors(design.model) if factor not in held)
    numbers = np.repeat(np.arange(len(points)), len(targets))
    return MarginalMeans(np.tile(targets, len(points)), numbers, functions, gaps, averaged)


def _with_slope_groups(design: Design, term: Term) -> Term:
    """Add the factors that only group the term's levels by slope, as G does in ``A + x:G``.

    A level has the slope of its own group, and not the average of all groups'.
    """
    model, levels = design.model, design.grouping(term)
    plain = {f for other in model.fixed_terms if not other.covariates for f in other.factors}
    others = (f for f in fixed_factors(model) if f not in plain and f not in term.factors)
    groups = [f for f in others if levels.refines(design.layout.grouping([f]))]
    return replace(term, factors=(*term.factors, *groups))


def _averaged(
    coding: Coding, term: Term, targets: Codes, columns: sparse.csr_array
) -> tuple[Floats, Floats]:
    """Return the functions and the gaps of the means, from each cell's row of `columns`."""
    design = coding.design
    model, layout, held = design.model, design.layout, lineage(design.model, term)
    functions, gaps = np.zeros((len(targets), columns.shape[1])), []
    for other, indices in coding.indices.items():
        cells = design.grouping(other).members
        shared = layout.grouping([factor for factor in lineage(model, other) if factor in held])
        own = shared.codes[targets, None]
        shares = 1 / divisors(design, averaged_over(model, other, term))[cells]
        weights = (own == shared.codes[cells]) * shares
        functions[:, indices] = weights @ columns[cells][:, indices]
        enters = functions[:, indices].any() or not (other.covariates or term.covariates)
        gaps.append((own == np.arange(shared.size)) * (1 - weights.sum(axis=1))[:, None] * enters)
    return functions, np.hstack(gaps)


def _with(design: Design, products: Products) -> Design:
    """Return the design with the same products of covariates in every cell."""
    layout = design.layout
    same = {key: np.broadcast_to(products[key], old.shape) for key, old in layout.products.items()}
    return replace(design, layout=replace(layout, products=same))
