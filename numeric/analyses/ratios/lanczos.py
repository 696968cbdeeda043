"""Lanczos quadrature, which SciPy lacks, for an operator that is only ever applied to vectors."""

import numpy as np

from derive.errors import LimitError
from numeric.arrays import Floats
from numeric.engine.projections.columns import MAX_ENTRIES
from numeric.engine.projections.dense import squared_norms
from numeric.engine.projections.identities import Operator

_STALLED = (
    "The layout is too large and too loosely connected for this computation to reach full "
    "accuracy. Use fewer terms, or analyse the data in parts."
)


def spectrum(
    operator: Operator, project: Operator, vector: Floats, rank: int
) -> tuple[Floats, ...]:
    """Return nodes ``l`` and weights ``w`` with ``t' (I + r K)^-1 t = sum w / (1 + r l)``, r >= 0.

    ``K`` is positive definite on the space of dimension `rank` that holds the column ``t`` and
    that `project` projects on. Lanczos steps, fully reorthogonalized, go on until they exhaust
    that space or the slowest case, ``t' K^-1 t``, has converged to rounding level.
    """
    from scipy.linalg import eigh_tridiagonal

    total = float(squared_norms(vector)[0])
    if total == 0:
        return np.ones(1), np.zeros(1)
    basis = np.empty((min(rank, MAX_ENTRIES // len(vector)), len(vector)))
    basis[0] = vector[:, 0] / np.sqrt(total)
    diagonal: list[float] = []
    beside: list[float] = []
    pivot, residual = 1.0, 1.0
    for step, current in enumerate(basis):
        image = project(operator(current[:, None]))[:, 0]
        diagonal.append(float(current @ image))
        known = basis[: step + 1]
        image = project((image - (known @ image) @ known)[:, None])[:, 0]
        image = image - (known @ image) @ known
        length = float(np.linalg.norm(image))
        pivot = diagonal[-1] - (beside[-1] ** 2 / pivot if beside else 0)
        residual *= length / pivot
        if step + 1 == rank or abs(residual) < 1e-11:
            nodes, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside))
            return nodes, total * vectors[0] ** 2
        if step + 1 < len(basis):
            beside.append(length)
            basis[step + 1] = image / length
    raise LimitError(_STALLED)
