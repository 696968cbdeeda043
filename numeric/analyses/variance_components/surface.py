"""What estimates of variances and their intervals need of the likelihood, and nothing more.

The parameters are those of `CovarianceModel`, in the response's units. Without slopes and with
plain errors they are `Model.components`. The deviance is -2 log likelihood, less a constant.
"""

from functools import cached_property

import numpy as np

from derive.model.design import Design
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.covariance.arrangement import arrangement_of
from numeric.engine.covariance.random_effects import Effects
from numeric.engine.likelihood import cone
from numeric.engine.likelihood.identification import identify
from numeric.engine.likelihood.point import Point
from numeric.engine.likelihood.reml import reml


class Triangle:
    """A covariance matrix as ``C C'``, for a lower triangular C whose entries have no bounds.

    Coordinates measure those entries from the maximum, in about standard errors. The first alone
    makes up the variance of the effect that `weights` dwell on, which is zero where it is `least`.
    `scale` is about a standard error of the matrix's share in the weighted sum.
    """

    def __init__(self, effects: Effects, top: Point, unit: float, weights: Floats) -> None:
        self.indices, own = effects.indices, np.ix_(effects.indices, effects.indices)
        back = top.frame.back[own]
        self.scale = unit * float(np.linalg.norm(weights[effects.indices] @ back))
        axes = np.linalg.eigh(cone.as_matrix(weights[effects.indices] @ back))[1][:, ::-1]
        self._back = unit * back @ cone.congruence(axes)
        matrix = cone.as_matrix(top.frame.into[own] @ top.theta[effects.indices])
        values, vectors = np.linalg.eigh(axes.T @ matrix @ axes)
        upper = np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))).T).R
        self._top = upper.T * np.where(upper.diagonal() < 0, -1, 1)
        self._columns, self._rows, _ = cone.entries(effects.width)
        self._steps = 0.5 / np.sqrt(1 + self._top.diagonal() ** 2)[self._columns]
        self.least = float(1e-6 - self._top[0, 0] / self._steps[0])
        # Where a column of C is zero the deviance is level in it, so a search sets out beside that.
        self.start = 0.5 * (self._top[self._rows, self._columns] < self._steps)
        self.start[0] = self.start[effects.width :] = 0

    def variances(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """The matrix's parameters, and their derivatives in the coordinates."""
        root, (first, second, scale) = self._top.copy(), cone.entries(len(self._top))
        root[self._rows, self._columns] += self._steps * coordinates
        moved = root[:, self._columns] * self._steps
        slopes = (first[:, None] == self._rows) * moved[second]
        slopes += (second[:, None] == self._rows) * moved[first]
        return self._back @ ((root @ root.T)[first, second] * scale), self._back * scale @ slopes


class Surface:
    """The restricted likelihood about its maximum. Only the `free` parameters vary on it."""

    def __init__(self, design: Design, cells: Cells) -> None:
        arrangement = arrangement_of(design)
        self.model, self.known = arrangement.model, identify(arrangement)
        self.free, self.costly = self.known.needed, arrangement.is_costly
        self.estimates = np.zeros(len(self.free))
        self.converged, self.notes = True, tuple[str, ...]()
        if self.free.any():
            fit = reml(arrangement, self.known, cells.means, cells.within)
            self.estimates, self.converged, self.notes = fit.theta, fit.converged, fit.notes
            self._top, self._unit = fit.point, fit.unit
            self._units = self.model.scaled(np.ones(len(self.free)), fit.unit)

    @property
    def maximum(self) -> Floats:
        """The estimates, but with an error variance of zero just above it."""
        return self._top.theta * self._units

    @property
    def scales(self) -> Floats:
        """For each free parameter, the step that would raise the deviance by about 1/2."""
        return (self._units * np.linalg.norm(self._top.frame.back, axis=1))[self.free]

    def triangles(self, weights: Floats) -> list[Triangle]:
        """Coordinates for each free matrix, in a search for the limits of a weighted sum."""
        free = (each for each in self.model.correlated_effects if self.free[each.indices[0]])
        return [Triangle(effects, self._top, self._unit, weights) for effects in free]

    def deviance(self, theta: Floats) -> tuple[float, Floats]:
        """The deviance above its least value, and its gradient. It is huge where V is not valid."""
        if not self.model.is_definite(theta / self._units):
            return 1e10, np.zeros(len(theta))
        with np.errstate(all="ignore"):  # A search may try a point that rounding makes singular.
            point = Point(self._top.problem, theta / self._units)
            return float(point.deviance - self._top.deviance), point.gradient / self._units

    def scoring(self) -> tuple[Floats, Floats]:
        """The expected Hessian and the gradient at the maximum, in units of the `scales`.

        On a costly layout the average information, which the fit has left, serves for the first.
        """
        top, scales = self._top, self.scales / self._units[self.free]
        matrix = top.scoring if self.costly else top.derivatives.information
        matrix = matrix[np.ix_(self.free, self.free)] * np.outer(scales, scales)
        return (matrix + matrix.T) / 2, top.gradient[self.free] * scales

    @cached_property
    def covariance_root(self) -> Floats:
        """L, with ``L L'`` the estimates' covariance from the observed information.

        A parameter on its bound is taken as known. A costly layout uses the average information.
        """
        top = self._top
        root = top.covariance_root(top.frame.scoring if self.costly else top.hessian)
        return self._units[:, None] * root

    def derivatives(self, vector: Floats) -> Floats:
        """``dV/dtheta_k vector`` at the maximum, as columns."""
        jacobian = None if self.model.is_linear else self.model.jacobian(self.maximum)
        return self.model.derivatives(vector, jacobian)

    def best_weights(self, weights: Floats) -> Floats:
        """``a - P V a``: the GLS estimate of what ``a' means`` estimates, as weights on them."""
        equations = self._top.equations
        return weights - equations.project(self.model.times(equations.phi, weights[:, None]))[:, 0]
