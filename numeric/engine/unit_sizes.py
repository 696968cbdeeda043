"""How much the data say of each level of a random term."""

import numpy as np

from derive.model.design import Design
from derive.model.terms import Term
from numeric.arrays import Floats
from numeric.engine.centring import free_origins


def level_sizes(design: Design, term: Term) -> Floats:
    """Return the inverse variance of each level's estimate: its precision, or for a slope its sum
    of squares, less what the other random terms with the same levels take of that."""
    codes, weights = design.grouping(term).codes, design.layout.precisions.astype(float)[:, None]
    others = [t for t in design.model.random_terms if t.factors == term.factors and t != term]
    if not others and not term.covariates:
        return np.bincount(codes, weights[:, 0]).astype(float)

    def totals(columns: Floats) -> Floats:
        return np.column_stack([np.bincount(codes, column) for column in (weights * columns).T])

    columns = np.hstack([design.columns(t, free_origins(t, others)) for t in (*others, term)])
    whole = totals(columns**2)
    own = design.columns(term).shape[1]
    for index in range(columns.shape[1] - own):
        pivot = columns[:, [index]]
        length = totals(pivot**2)
        length[length <= 1e-20 * whole[:, [index]]] = np.inf
        columns = columns - pivot * (totals(pivot * columns) / length).take(codes, axis=0)
    left = totals(columns[:, -own:] ** 2)
    return np.where(left > 1e-20 * whole[:, -own:], left, 0).mean(axis=1)


def typical(sizes: np.ndarray) -> float:
    """The median size of the levels that have any."""
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
