"""Rao's MINQUE: solve ``sum_l tr(P V_k P V_l) s_l = y' P V_k P y``, with P at prior values."""

from functools import cached_property

import numpy as np

from derive.errors import OptionError
from derive.model.design import Design
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.covariance.arrangement import structure_of
from numeric.engine.covariance.derivatives import information
from numeric.engine.covariance.equations import (
    Equations,
    least_squares_residuals,
    quadratics,
)
from numeric.engine.likelihood.identification import identify

MAX_CELLS = 1_000
"""The standard errors take products of matrices with a row and a column for each cell."""


class Minque:
    """One solution of the equations. Only the sums that are `known.estimable` have a meaning."""

    def __init__(self, design: Design, cells: Cells, priors: Floats) -> None:
        self.structure = structure = structure_of(design)
        self.known, self._priors = identify(structure), priors / priors[-1]
        self._inverse = np.zeros((len(priors),) * 2)
        self.estimates = np.zeros(len(priors))
        if self.known.needed.any():
            self._equations = Equations(structure, self._priors)
            residuals = least_squares_residuals(structure, cells.means)
            right = quadratics(self._equations, residuals, float(cells.within.sum()))[0]
            self._invert()
            self.estimates = self._inverse @ right

    def _invert(self) -> None:
        needed = np.ix_(self.known.needed, self.known.needed)
        matrix = information(self.structure, self._priors)[needed]
        norms = np.sqrt(np.abs(matrix.diagonal()))
        matrix = matrix / np.outer(norms, norms)
        rank = len(self._priors) - len(self.known.blind)
        left, values, vectors = np.linalg.svd(matrix)
        # The two triangles are computed apart, so their difference measures the rounding error.
        rounding = max(np.abs(matrix - matrix.T).max(), 1e-16)
        if matrix.diagonal().min() <= 0 or rounding > 1e-5 * values[rank - 1]:
            raise OptionError(
                "These priors are too far apart for MINQUE to be computed accurately on this "
                "layout. Bring them closer together, or use method='reml'."
            )
        inverse = vectors[:rank].T @ (left[:, :rank] / values[:rank]).T
        self._inverse[needed] = inverse / np.outer(norms, norms)

    @cached_property
    def covariance(self) -> Floats | None:
        """That of the estimates, if V is as they say, in units of the largest of them.

        The right-hand sides have the covariance ``2 tr(P V_k P V P V_l P V)``.
        """
        structure, cells = self.structure, len(self.structure.precisions)
        if cells > MAX_CELLS or not self.estimates.any():
            return None
        variances = self.estimates / np.abs(self.estimates).max()
        V = sum(s * structure.covariance(k, np.eye(cells)) for k, s in enumerate(variances))
        P = self._equations.project(np.eye(cells))
        PV = P @ V
        products = np.array([P @ structure.covariance(k, PV) for k in range(len(variances))])
        right = 2 * np.einsum("kij,lji->kl", products, products)
        right[-1, -1] += 2 * structure.within_df * variances[-1] ** 2
        return self._inverse @ right @ self._inverse.T
