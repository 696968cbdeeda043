"""The exact law where terms cross, but there are only two variances and one long sum of squares.

One rotation of the contrasts makes both covariances diagonal. The long sum is then the identity
less a few columns, and each short sum is a few columns. That is a tree with nothing but a root, so
no eigenvalues have to be found afresh at each ratio of the variances.
"""

import numpy as np
import scipy.sparse as sparse

from numeric.engine.calibrating.nested_law import NestedLaw
from numeric.engine.calibrating.spectral_law import SHORT, ChiSquareLaw
from numeric.engine.projections.trees.determinant import determinant
from numeric.engine.projections.trees.fronts import Summand

_ROUNDING = 1e-12


def diagonal_law(approximation: ChiSquareLaw) -> NestedLaw | None:
    """For sums whose contrasts can be written out. None, unless they are of that kind."""
    squares = approximation.squares
    few, last = squares.order - squares.general[-1].df, len(squares.general) - 1
    if len(squares.components) != 2 or few > SHORT:
        return None
    other, error = squares.covariances
    if abs(error[few:, few:] - np.eye(squares.order - few)).max() > 100 * _ROUNDING:
        return None
    # To the error, a short contrast is a mix of the long ones, plus what it has of its own.
    mixes = error[:few, few:]
    sizes, axes = np.linalg.eigh(error[:few, :few] - mixes @ mixes.T)
    kept = sizes > _ROUNDING * error[:few, :few].max(initial=0)
    roots, axes = np.sqrt(sizes[kept]), axes[:, kept]
    own = (axes / roots).T @ np.hstack([np.eye(few), -mixes])
    rows = own @ other
    whitened = np.block([[rows @ own.T, rows[:, few:]], [rows[:, few:].T, other[few:, few:]]])
    values, vectors = np.linalg.eigh(whitened)
    values[values < _ROUNDING * values[-1]] = 0
    short, ones = (np.hstack([axes * roots, mixes]) @ vectors).T, np.ones(len(values))
    identity = sparse.eye_array(len(values), format="csr")
    summands = [
        *(Summand(1, [short[:, squares.owners[:few] == k]], ones, k, False) for k in range(last)),
        Summand(1, [identity], ones, last, False),
        Summand(-1, [vectors[: len(own)].T], ones, last, False),
        Summand(1, [identity], np.sqrt(values), last + 1, True),
        Summand(1, [identity], ones, last + 2, True),
    ]
    found = determinant(summands, last + 3, lambda lower, upper: True)
    return NestedLaw(approximation, found) if found else None
