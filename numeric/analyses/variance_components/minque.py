"""Rao's MINQUE: solve ``sum_l tr(P V_k P V_l) s_l = y' P V_k P y``, with P at prior values."""

from functools import cached_property

import numpy as np

from derive.errors import OptionError
from derive.model.design import Design
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.covariance.arrangement import arrangement_of
from numeric.engine.covariance.derivatives import by_complex_steps
from numeric.engine.covariance.equations import least_squares_residuals
from numeric.engine.likelihood.identification import identify
from numeric.engine.likelihood.point import Point, Problem

MAX_CELLS = 1_000
"""The standard errors take products of matrices with a row and a column for each cell."""


class Minque:
    """One solution of the equations. Only the sums that are `known.estimable` have a meaning."""

    def __init__(self, design: Design, cells: Cells, priors: Floats) -> None:
        self._arrangement = arrangement = arrangement_of(design)
        self.model = arrangement.model
        self.known, self._priors = identify(arrangement), priors / priors[-1]
        self._inverse = np.zeros((len(priors),) * 2)
        self.estimates = np.zeros(len(priors))
        if self.known.needed.any():
            residuals = least_squares_residuals(arrangement, cells.means)
            within = self.model.errors.pooled(cells.within)
            self._point = Point(Problem(arrangement, self.known, residuals, within), self._priors)
            self._invert()
            self.estimates = self._inverse @ self._point.quadratics

    def _invert(self) -> None:
        needed = np.ix_(self.known.needed, self.known.needed)
        matrix = by_complex_steps(self._arrangement, self._priors).information[needed]
        norms = np.sqrt(np.abs(matrix.diagonal()))
        matrix = matrix / np.outer(norms, norms)
        rank = len(self._priors) - len(self.known.null_space)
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
        model, cells = self.model, self.model.design.layout.size
        if cells > MAX_CELLS or not self.estimates.any():
            return None
        variances = self.estimates / np.abs(self.estimates).max()
        V = model.times(variances, np.eye(cells))
        P = self._point.equations.project(np.eye(cells))
        PV = P @ V
        products = np.array([P @ model.component(k, PV) for k in range(len(variances))])
        right = 2 * np.einsum("kij,lji->kl", products, products)
        right[-1, -1] += 2 * model.errors.within_df[0] * variances[-1] ** 2
        return self._inverse @ right @ self._inverse.T
