"""Rao's MINQUE: solve ``sum_l tr(P V_k P V_l) s_l = y' P V_k P y``, with P at prior values."""

import numpy as np

from derive.errors import OptionError
from numeric.arrays import Floats
from numeric.engine.likelihood.identification import Identification
from numeric.engine.likelihood.mixed_equations import (
    Equations,
    information,
    least_squares_residuals,
    quadratics,
)
from numeric.engine.likelihood.mixed_structure import Structure


def minque(
    structure: Structure, known: Identification, means: Floats, within: float, priors: Floats
) -> Floats:
    """One solution of the equations. Only the sums that are `known.estimable` have a meaning."""
    priors = priors / priors[-1]
    needed = np.flatnonzero(known.needed)
    residuals = least_squares_residuals(structure, means)
    right = quadratics(Equations(structure, priors), residuals, within)[0][needed]
    matrix = information(structure, priors)[np.ix_(needed, needed)]
    norms = np.sqrt(np.abs(matrix.diagonal()))
    matrix = matrix / np.outer(norms, norms)
    rank = structure.components - len(known.blind)
    left, values, vectors = np.linalg.svd(matrix)
    # The two triangles are computed apart, so their difference measures the rounding error.
    rounding = max(np.abs(matrix - matrix.T).max(), 1e-16)
    if matrix.diagonal().min() <= 0 or rounding > 1e-5 * values[rank - 1]:
        raise OptionError(
            "These priors are too far apart for MINQUE to be computed accurately on this layout. "
            "Bring them closer together, or use method='reml'."
        )
    estimates = np.zeros(structure.components)
    estimates[needed] = vectors[:rank].T @ (left[:, :rank].T @ (right / norms) / values[:rank])
    estimates[needed] /= norms
    return estimates
