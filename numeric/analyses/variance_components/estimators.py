"""The three methods, with one interface: a sum of components' estimate and its precision."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from weakref import proxy

import numpy as np

from derive.errors import LimitError, ModelError, listing
from derive.model.design import Design, make_design
from derive.model.terms import Model
from derive.options import SSType
from numeric.analyses.covariances import Covariance
from numeric.analyses.variance_components.minque import MAX_CELLS, Minque
from numeric.analyses.variance_components.moments import (
    NO_INTERVAL,
    Estimates,
    Interval,
    Moments,
    Weights,
    missing_notes,
    unknown,
)
from numeric.analyses.variance_components.profile import profile_interval
from numeric.analyses.variance_components.square_covariance import square_covariance
from numeric.analyses.variance_components.surface import Surface
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.kernel import kernel_of
from numeric.engine.likelihood.identification import Identification


def sloped_terms(model: Model) -> list[str]:
    """The random slopes, and the terms of unstructured covariances."""
    unstructured = {name for joint in model.correlated for name in joint.terms}
    return [t.name for t in model.random_terms if t.covariates or t.name in unstructured]


def require_intercepts(model: Model) -> None:
    """Refuse a model in which measurements differ in variance, or whose errors are correlated."""
    remedy = "To estimate those parameters, use fit, or components by REML."
    model.errors.refuse("This method", allow=("weights",), remedy=remedy)
    if varying := sloped_terms(model):
        raise ModelError(
            f"With {listing(varying)}, the variance of a measurement is not the same everywhere, "
            "so it has no one total and no shares. Write every random term as (1|...). For these "
            "variances and their correlations, use fit, or components by REML."
        )


class Estimator(ABC):
    """A method on one data set. Whatever is costly is worked out when it is first asked for."""

    converged = True
    notes: tuple[str, ...] = ()
    has_total = True
    covariances: tuple[Covariance, ...] = ()

    def __init__(self, model: Model, cells: Cells, ss: SSType, level: float) -> None:
        if self.has_total:
            require_intercepts(model)
        self.model, self.cells, self.ss, self.level = model, cells, ss, level
        self.design: Design = make_design(model, cells.layout)
        self.names = self.design.model.components

    @abstractmethod
    def estimate(self, weights: Weights) -> float | None:
        """Return a sum's estimate, not truncated; or None if the layout does not determine it."""

    @abstractmethod
    def se(self, weights: Weights) -> float | None:
        """The standard error of an estimate that exists."""

    @abstractmethod
    def missing_notes(self) -> list[str]:
        """Why some components have no estimate."""

    def df(self, weights: Weights) -> float | None:
        """Satterthwaite's df: those of the scaled chi-square with this mean and variance."""
        estimate = self.estimate(weights)
        se = self.se(weights) if estimate and estimate > 0 else None
        return 2 * (estimate / se) ** 2 if estimate and se else None

    @abstractmethod
    def _covariances(self, vector: Floats) -> Floats:
        """``V_k x`` for each component, as columns."""

    def _mean_weights(self) -> Floats:
        """The weights of the cell means in the overall mean."""
        return self.cells.layout.precisions / self.cells.layout.precisions.sum()

    def mean(self) -> tuple[float, Weights]:
        """The overall mean, and its variance as a sum of components."""
        weights = self._mean_weights()
        shares = zip(self.names, (weights @ self._covariances(weights)).tolist(), strict=True)
        variance = {name: share for name, share in shares if abs(share) > 1e-14}
        return float(weights @ self.cells.means + self.cells.offset), variance

    @cached_property
    def lines(self) -> Estimates:
        """The estimates and their shares, without intervals."""
        weak = proxy(self)  # A cycle would keep the equations in memory after the result has gone.
        names = () if self.has_total else self.names
        return Estimates(self.design, lambda own: weak.estimate(own), lambda _: NO_INTERVAL, names)

    def truncated(self, weights: Weights) -> float | None:
        return self.lines.truncated(weights, self.estimate(weights))

    def _moments(self) -> Moments:
        kernel = kernel_of(self.model, self.cells.layout, self.ss)
        sums = kernel.sums_of_squares(self.cells.means, self.cells.within.sum())
        return Moments(kernel, {name: float(value) for name, value in sums.items()}, self.level)

    @cached_property
    def moments(self) -> Moments | None:
        """The mean squares; None if the layout is too large for them."""
        try:
            return self._moments()
        except LimitError:
            return None

    def mls_interval(self, weights: Weights) -> Interval:
        """The modified large-sample interval from the mean squares, whatever the method."""
        return self.moments.interval(weights) if self.moments else NO_INTERVAL

    def missing(self) -> list[str]:
        """The components with no estimate, but for an error variance that another's includes."""
        return unknown(self.design, self.lines.components)

    def vector(self, weights: Weights) -> Floats:
        return np.array([weights.get(name, 0.0) for name in self.names])


class AnovaMethod(Estimator):
    moments: Moments

    def __init__(self, model: Model, cells: Cells, ss: SSType, level: float) -> None:
        super().__init__(model, cells, ss, level)
        self.moments = self._moments()
        self.table = self.moments.kernel.table
        self.square_df = np.array([self.table.lines[name].df for name in self.names], dtype=float)
        sums = np.array([self.moments.sums[name] for name in self.names])
        self._squares = sums / np.maximum(self.square_df, 1)

    def estimate(self, weights: Weights) -> float | None:
        return self.moments.estimate(weights)

    def parts(self, weights: Weights) -> Floats:
        """What each mean square, on its `square_df`, adds to the estimate."""
        return self._multipliers(weights) * self._squares

    def _covariances(self, vector: Floats) -> Floats:
        backend = self.moments.kernel.backend
        return np.hstack([backend.covariance(name, vector[:, None]) for name in self.names])

    def _multipliers(self, weights: Weights) -> Floats:
        return self.vector(self.table.combination(weights) or {}).astype(float)

    @cached_property
    def _expectations(self) -> Floats:
        rows = (self.vector(self.table.lines[name].coefficients) for name in self.names)
        return np.array(list(rows), dtype=float)

    @cached_property
    def _covariance(self) -> Floats:
        """At variances that explain the mean squares, in units of the largest of those."""
        usable = [self.table.lines[n].df > 0 and not self.table.lines[n].fixed for n in self.names]
        squares = self._squares[usable] / self._squares.max()
        variances = np.linalg.lstsq(self._expectations[usable], squares)[0]
        return square_covariance(self.moments.kernel, dict(zip(self.names, variances, strict=True)))

    def se(self, weights: Weights) -> float | None:
        if not self._squares.any():
            return 0.0
        multipliers = self._multipliers(weights)
        return _root(multipliers @ self._covariance @ multipliers, self._squares.max())

    def df(self, weights: Weights) -> float | None:
        """Satterthwaite's own formula, with each mean square as the truncated estimates have it."""
        lifts = {c.term: max(-(c.estimate or 0), 0) for c in self.lines.components}
        multipliers = self._multipliers(weights)
        parts = multipliers * (self._squares + self._expectations @ self.vector(lifts))
        if not self.truncated(weights):
            return None
        used = multipliers != 0
        if used.sum() == 1:
            return float(self.square_df[used][0])
        return float(1 / (np.square(parts[used] / parts.sum()) / self.square_df[used]).sum())

    def missing_notes(self) -> list[str]:
        return missing_notes(self.design, self.table, self.lines.components)


class _Solution(Estimator):
    """Variances for all the components, of which only the identified sums are ever shown."""

    known: Identification
    variances: Floats

    def estimate(self, weights: Weights) -> float | None:
        vector = self.vector(weights)
        return float(vector @ self.variances) if self.known.estimable(vector) else None

    def missing_notes(self) -> list[str]:
        missing = self.missing()
        seen = ~self.known.absorbed
        absorbed = [name for name in missing if not self.vector({name: 1.0})[seen].any()]
        notes = []
        if absorbed:
            notes.append(
                f"The variance of {listing(absorbed)} cannot be estimated: the mean and the fixed "
                "terms leave no variation to show it."
            )
        if confounded := [name for name in missing if name not in absorbed]:
            notes.append(
                f"The variances of {listing(confounded)} cannot be told apart on this layout: "
                "different splits among them fit equally well."
            )
        return notes


class MinqueMethod(_Solution):
    def __init__(
        self, model: Model, cells: Cells, ss: SSType, level: float, priors: Weights
    ) -> None:
        super().__init__(model, cells, ss, level)
        self._minque = Minque(self.design, cells, self.vector(priors))
        self.known, self.variances = self._minque.known, self._minque.estimates
        shown = listing((f"{name} {priors[name]:g}" for name in self.names), most=len(self.names))
        self.notes = (f"Prior variances: {shown}.",) if self.known.needed.any() else ()
        if cells.layout.size > MAX_CELLS:
            self.notes += (f"MINQUE has no standard errors or df beyond {MAX_CELLS:,} cells.",)

    def _covariances(self, vector: Floats) -> Floats:
        return self._minque.model.derivatives(vector)

    def se(self, weights: Weights) -> float | None:
        if (covariance := self._minque.covariance) is None:
            return None
        vector = self.vector(weights)
        return _root(vector @ covariance @ vector, np.abs(self.variances).max())


class RemlMethod(_Solution):
    def __init__(self, model: Model, cells: Cells, ss: SSType, level: float) -> None:
        super().__init__(model, cells, ss, level)
        self._surface = surface = Surface(self.design, cells)
        self.known, self.variances = surface.known, surface.estimates
        self.converged, self.notes = surface.converged, surface.notes

    def se(self, weights: Weights) -> float | None:
        if not self.converged:
            return None
        return math.hypot(*self.vector(weights) @ self._surface.covariance_root) or None

    def _covariances(self, vector: Floats) -> Floats:
        return self._surface.derivatives(vector)

    def _mean_weights(self) -> Floats:
        plain = super()._mean_weights()
        return self._surface.best_weights(plain) if self.variances.any() else plain

    def likelihood_interval(self, weights: Weights) -> tuple[float | None, float | None]:
        if not self.converged:
            return None, None
        return profile_interval(self._surface, self.vector(weights), self.level)

    def parts(self, weights: Weights) -> Floats:
        """What each effective mean square, on its `square_df`, adds to a sum."""
        multipliers, squares, _ = self._strata
        return self.vector(weights)[self._surface.free] @ multipliers * squares

    @property
    def square_df(self) -> Floats:
        return self._strata[2]

    @cached_property
    def _strata(self) -> tuple[Floats, Floats, Floats]:
        """The mean squares of a balanced design that would have this score and information.

        Write the expected Hessian as ``R'R``, with R triangular from the coarsest term down. The
        entries of ``R s`` have independent estimates of variance 2, so each acts as a mean square
        on ``(R s)^2`` df. On balanced data they are the true ones.
        """
        surface, design = self._surface, self.design
        sizes = [design.grouping(term).size for term in design.model.random_terms]
        order = np.argsort(np.array([*sizes, np.inf])[surface.free], kind="stable")
        hessian, gradient = surface.scoring()
        jitter = 1e-14 - 2 * np.linalg.eigvalsh(hessian).min(initial=0)
        root = np.linalg.cholesky(hessian[np.ix_(order, order)] + jitter * np.eye(len(order))).T
        expected = root @ (surface.maximum[surface.free] / surface.scales)[order]
        squares = np.maximum(expected - np.linalg.solve(root.T, gradient[order]), 0)
        multipliers = np.empty_like(root)
        multipliers[order] = np.linalg.inv(root) * surface.scales[order, None]
        return multipliers, squares, np.maximum(expected**2, 1)


def _root(variance: Floats, unit: float) -> float | None:
    """Return the standard error, or None if a negative component makes the variance negative."""
    return float(unit * math.sqrt(variance)) if variance >= 0 else None
