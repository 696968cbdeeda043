"""What estimates of variances and their intervals need of the likelihood, and nothing more.

Variances are in the response's units. They are the working parameters of `random_effects`, which
without slopes are `Model.components`. The deviance is -2 log likelihood, less a constant.
"""

from functools import cached_property

import numpy as np

from derive.model.design import Design
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.covariance.arrangement import structure_of
from numeric.engine.covariance.random_effects import Effects
from numeric.engine.likelihood import cone
from numeric.engine.likelihood.identification import identify
from numeric.engine.likelihood.point import Point
from numeric.engine.likelihood.reml import reml


class Triangle:
    """A bar's matrix as ``C C'``, for a lower triangular C whose entries have no bounds.

    A `place` holds those entries, from the maximum, in about standard errors. The first alone
    makes up the variance of the effect that `weights` dwell on, which is zero where it is `least`.
    `scale` is about a standard error of the bar's share in the weighted sum.
    """

    def __init__(self, bar: Effects, top: Point, unit: float, weights: Floats) -> None:
        self.places, own = bar.places, np.ix_(bar.places, bar.places)
        back = top.frame.back[own]
        self.scale = unit * float(np.linalg.norm(weights[bar.places] @ back))
        axes = np.linalg.eigh(cone.as_matrix(weights[bar.places] @ back))[1][:, ::-1]
        self._back = unit * back @ cone.congruence(axes)
        matrix = cone.as_matrix(top.frame.into[own] @ top.variances[bar.places])
        values, vectors = np.linalg.eigh(axes.T @ matrix @ axes)
        upper = np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))).T).R
        self._top = upper.T * np.where(upper.diagonal() < 0, -1, 1)
        self._columns, self._rows, _ = cone.entries(bar.width)
        self._steps = 0.5 / np.sqrt(1 + self._top.diagonal() ** 2)[self._columns]
        self.least = float(1e-6 - self._top[0, 0] / self._steps[0])
        # Where a column of C is zero the deviance is level in it, so a search sets out beside that.
        self.start = 0.5 * (self._top[self._rows, self._columns] < self._steps)
        self.start[0] = self.start[bar.width :] = 0

    def variances(self, place: Floats) -> tuple[Floats, Floats]:
        """The bar's parameters, and their derivatives in the place."""
        root, (first, second, scale) = self._top.copy(), cone.entries(len(self._top))
        root[self._rows, self._columns] += self._steps * place
        moved = root[:, self._columns] * self._steps
        slopes = (first[:, None] == self._rows) * moved[second]
        slopes += (second[:, None] == self._rows) * moved[first]
        return self._back @ ((root @ root.T)[first, second] * scale), self._back * scale @ slopes


class Surface:
    """The restricted likelihood about its maximum. Only the `moving` components vary on it."""

    def __init__(self, design: Design, cells: Cells) -> None:
        self._structure = structure = structure_of(design)
        self.known = identify(structure)
        self.moving, self.written = self.known.needed, self.known.written(structure)
        self.has_carrier = self.known.error_shift(structure) is not None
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
        return self._unit * np.linalg.norm(self._top.frame.back, axis=1)[self.moving]

    def triangles(self, weights: Floats) -> list[Triangle]:
        """Coordinates for each bar that moves, in a search for the limits of a weighted sum."""
        bars = (bar for bar in self._structure.bars if self.moving[bar.places[0]])
        return [Triangle(bar, self._top, self._unit, weights) for bar in bars]

    def deviance(self, variances: Floats) -> tuple[float, Floats]:
        """The deviance above its least value, and its gradient."""
        with np.errstate(all="ignore"):  # A search may try a point that rounding makes singular.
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
