"""The covariance of the mean squares, which on unbalanced data are not independent chi-squares.

Two forms have the covariance ``2 tr(A V B V)``. With ``A = R P R`` the trace is a sum over a basis
of P's space. Where that basis is too large, a fixed random subspace stands for it: this is
unbiased, and has no error at all on balanced data.
"""

from collections.abc import Mapping

import numpy as np

from derive.model.terms import RESIDUAL
from numeric.arrays import Floats
from numeric.engine.kernel import Kernel

_OPERATIONS = 1e8
_FEWEST_DIRECTIONS = 8


def square_covariance(kernel: Kernel, variances: Mapping[str, float]) -> Floats:
    """Return the covariance matrix of the components' mean squares, at these variances."""
    backend, names = kernel.backend, kernel.design.model.components
    forms = [backend.evaluate(kernel.table.forms[name]) for name in names]
    cells = kernel.design.layout.size
    most = max(_FEWEST_DIRECTIONS, int(np.sqrt(_OPERATIONS / cells)))
    order = sorted(range(len(names)), key=lambda line: forms[line].space.rank)
    traces, rng = np.zeros((len(names),) * 2), np.random.default_rng(0)
    for index, line in enumerate(order):
        form, rank = forms[line], forms[line].space.rank
        if not rank:
            continue
        basis = np.linalg.qr(form.space.project(rng.standard_normal((cells, min(rank, most)))))[0]
        vectors = form.weights[:, None] * basis
        moved = sum(s * backend.covariance(name, vectors) for name, s in variances.items())
        for other in order[index:]:
            traces[line, other] = traces[other, line] = rank * forms[other].value(moved).mean()
    traces[-1, -1] += backend.within_df * variances.get(RESIDUAL, 0) ** 2
    df = np.array([max(kernel.table.lines[name].df, 1) for name in names], dtype=float)
    return 2 * traces / np.outer(df, df)
