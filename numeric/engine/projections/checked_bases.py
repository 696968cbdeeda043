"""Fast bases of dense columns, which give up where a rank would be in doubt."""

import numpy as np

from numeric.arrays import Floats
from numeric.engine.projections.cholesky import factor
from numeric.engine.projections.dense import RANK_TOLERANCE, squared_norms, svd
from numeric.engine.projections.products import times

_NOISE, CLEAR = 1e-11, 1e-4
"""A unit column must be so near to a span, or else so far from it."""


class Unsuited(Exception):
    """A rank is in doubt, or the layout is of another kind. Another route has to serve."""


def clear_basis(columns: Floats) -> Floats:
    """That of columns on a scale of 1."""
    basis, values, _ = svd(columns)
    if np.any((values > _NOISE) & (values < CLEAR)):
        raise Unsuited
    return basis[:, values > RANK_TOLERANCE]


def independent(columns: Floats) -> Floats:
    """As many of some columns, on a scale of 1, as they have rank."""
    found = factor(times(columns.T, columns))
    missed = squared_norms(columns @ found.null) / squared_norms(found.null)
    if np.any(missed > _NOISE**2) or np.any(found.inverse.diagonal() > 1 / CLEAR):
        raise Unsuited
    return columns[:, found.independent]


def orthonormalized(columns: Floats) -> Floats:
    """Independent columns, by the factor of their Gram matrix; twice, if once falls short."""
    for _ in range(2):
        gram = times(columns.T, columns)
        scales = gram.diagonal() ** -0.5
        found = factor(gram * np.outer(scales, scales), CLEAR**2)
        if len(found.independent) < len(gram):
            raise Unsuited
        inverse = np.empty_like(gram)
        inverse[found.independent] = scales[found.independent, None] * found.inverse
        columns = times(columns, inverse)
        if squared_norms(found.inverse).max(initial=0) < 1e3:
            break
    return columns
