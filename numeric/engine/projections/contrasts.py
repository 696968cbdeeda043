"""The contrasts of a form, and their covariance.

On a large layout they are kept as ``X W``, for sparse columns ``X``, so that nothing has a row
for each cell and a column for each contrast.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np
import scipy.sparse as sparse

from numeric.arrays import Floats
from numeric.engine.projections.columns import MAX_ENTRIES, Covariance, scale_rows
from numeric.engine.projections.elimination import ranges
from numeric.engine.projections.products import Product, dense, sum_of_grams, times

Contrasts: TypeAlias = Floats | Product


def weighted(weights: Floats, basis: Contrasts) -> Contrasts:
    """Return ``diag(weights) Q``."""
    if isinstance(basis, Product):
        return Product(scale_rows(weights, sparse.csr_array(basis.left)), basis.right)
    return weights[:, None] * basis


def written_out(contrasts: Contrasts) -> Floats:
    if isinstance(contrasts, Product):
        return dense(times(contrasts.left, contrasts.right))
    return contrasts


def covariance_of(contrasts: Sequence[Contrasts], covariance: Covariance) -> Floats:
    """Return ``L' V L``, for the columns ``L`` of all these contrasts."""
    if not any(isinstance(own, Product) for own in contrasts):
        columns = np.hstack(list(map(written_out, contrasts)))
        return sum_of_grams((sign, factor.T @ columns) for sign, factor in covariance.factors)
    positions = ranges([own.shape[1] for own in contrasts])
    size = sum(map(len, positions))
    joint = np.zeros((size, size))
    for sign, factor in covariance.factors:
        cells, levels = factor.shape
        parts = [
            (times(factor.T, own.left), own.right)
            if isinstance(own, Product)
            else (factor.T @ own, sparse.eye_array(own.shape[1], format="csr"))
            for own in contrasts
        ]
        if levels < cells and levels * size <= MAX_ENTRIES / 4:
            # The covariance may be singular, and in this order it stays positive semi-definite.
            totals = np.hstack([dense(times(*part)) for part in parts])
            joint += sign * (totals.T @ totals)
            continue
        for i, j in combinations_with_replacement(range(len(parts)), 2):
            middle = times(times(parts[i][0].T, parts[j][0]), parts[j][1])
            block = sign * dense(times(parts[i][1].T, middle))
            joint[np.ix_(positions[i], positions[j])] += block
            joint[np.ix_(positions[j], positions[i])] += block.T * (i != j)
    return joint
