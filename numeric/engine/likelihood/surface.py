"""What estimates of variances and their intervals need of the likelihood, and nothing more.

Variances are in the response's units, in the order of `Model.components`. The deviance is
-2 log likelihood, less a constant.
"""

from functools import cached_property

import numpy as np

from derive.model.design import Design
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.likelihood.identification import identify
from numeric.engine.likelihood.mixed_structure import structure_of
from numeric.engine.likelihood.point import Point
from numeric.engine.likelihood.reml import reml


class Surface:
    """The restricted likelihood about its maximum. Only the `moving` components vary on it."""

    def __init__(self, design: Design, cells: Cells) -> None:
        self._structure = structure = structure_of(design)
        self.known = identify(structure)
        self.moving = self.known.needed
        self.costly = structure.is_costly
        self.estimates = np.zeros(structure.components)
        self.converged, self.notes = True, tuple[str, ...]()
        if self.moving.any():
            fit = reml(structure, self.known, cells.means, float(cells.within.sum()))
            self.estimates, self.converged = fit.variances, fit.converged
            self.notes = (*fit.notes, *fit.boundary_notes())
            self._top = fit.point
            self._unit = fit.unit

    @property
    def maximum(self) -> Floats:
        """The estimates, but with an error variance of zero just above it."""
        return self._top.variances * self._unit

    @property
    def scales(self) -> Floats:
        """For each moving component, the step that would raise the deviance by about 1/2."""
        return self._unit / np.sqrt(self._top.scoring.diagonal()[self.moving])

    def deviance(self, variances: Floats) -> tuple[float, Floats]:
        """The deviance above its least value, and its gradient."""
        point = Point(self._top.problem, variances / self._unit)
        return float(point.deviance - self._top.deviance), point.gradient / self._unit

    def scoring(self) -> tuple[Floats, Floats]:
        """The expected Hessian and the gradient at the maximum, in units of the `scales`.

        On a costly layout the average information, which the fit has left, serves for the first.
        """
        top, scales = self._top, self.scales / self._unit
        matrix = top.scoring if self.costly else top.changes.information
        matrix = matrix[np.ix_(self.moving, self.moving)] * np.outer(scales, scales)
        return (matrix + matrix.T) / 2, top.gradient[self.moving] * scales

    @cached_property
    def covariance_root(self) -> Floats:
        """L, with ``L L'`` the estimates' covariance from the observed information.

        A component at zero is taken as known. A costly layout uses the average information.
        """
        top = self._top
        return top.covariance_root(top.frame.scoring if self.costly else top.hessian) * self._unit

    def covariances(self, vector: Floats) -> Floats:
        """``V_k x`` for each component, as columns."""
        return self._structure.covariances(vector)

    def best_weights(self, weights: Floats) -> Floats:
        """``a - P V a``: the GLS estimate of what ``a' means`` estimates, as weights on them."""
        spread = self.covariances(weights) @ self._top.variances
        return weights - self._top.equations.project(spread[:, None])[:, 0]
