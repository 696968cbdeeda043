"""``V(theta) = sum_k phi_k(theta) V_k`` on a layout, as `derive.theory.covariance` defines it."""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from derive.errors import LimitError, ModelError
from derive.model.design import Design
from derive.model.layout import Grouping
from derive.model.terms import RESIDUAL
from numeric.arrays import Floats
from numeric.engine.covariance.errors import MAX_PARAMETERS, IndependentErrors, errors_of
from numeric.engine.covariance.random_effects import Effects, Parameter, effects_of
from numeric.engine.covariance.stacks import scaled
from numeric.engine.covariance.strata import Strata, strata_of
from numeric.engine.projections.columns import Covariance, Scaled, gram


class CovarianceModel:
    """The covariance of a design's cell means. Its parts are built when first needed.

    ``theta`` holds the parameters of the random `effects`, then the `error_variances`, then the
    errors' `correlations`. ``phi`` is the same, but with the errors' covariances in place of the
    correlations. The rows within a cell add, for each error variance, that variance times a
    chi-square on ``errors.within_df``.
    """

    def __init__(self, design: Design) -> None:
        self.design = design

    @cached_property
    def effects(self) -> tuple[Effects, ...]:
        return effects_of(self.design)

    @cached_property
    def strata(self) -> Strata:
        return strata_of(self.design, self.effects)

    @cached_property
    def errors(self) -> IndependentErrors:
        errors = errors_of(self.design)
        if len(errors.names) > MAX_PARAMETERS:
            raise LimitError(
                f"The errors have {len(errors.names):,} variances and correlations, and "
                f"{MAX_PARAMETERS} can be estimated. Use fewer groups, or a structure such as ar1."
            )
        return errors

    @cached_property
    def components(self) -> dict[str, Covariance]:
        """``V_k`` by name, for each random term, the error and each of its groups, as the table's
        traces need it: a sum of Gram matrices, with slopes in the units of the formula."""
        design, found = self.design, {}
        for term in design.model.random_terms:
            if not term.covariates:
                found[term.name] = Covariance(design.covariance_parts(term))
            elif term.centred:
                raise ModelError(
                    f"The restricted model is not defined for the random slope {term.name}. Use "
                    "the unrestricted one."
                )
            else:
                found[term.name] = gram([Scaled(design.grouping(term), design.columns(term))])
        cells, precisions = Grouping.apart(design.layout.size), design.layout.precisions
        found[RESIDUAL] = Covariance([(cells, precisions)])
        for name, inside in design.error_groups.items():
            found[name] = Covariance([(Scaled(cells, inside[:, None].astype(float)), precisions)])
        return found

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The name of each parameter as written."""
        return [*(name for each in self.effects for name in each.parameters), *self.errors.names]

    @cached_property
    def as_written(self) -> Floats:
        """The matrix that gives the parameters as written from ``theta``, whose random slopes are
        scaled and whose correlated effects have orthogonal columns."""
        maps = (each.congruence(each.written) for each in self.effects)
        return block_diag(*maps, np.eye(len(self.errors.names)))

    @cached_property
    def random(self) -> slice:
        """The parameters of the random effects."""
        return slice(0, sum(len(each.indices) for each in self.effects))

    @cached_property
    def error(self) -> slice:
        """All the errors' parameters, or all their coefficients."""
        return slice(self.random.stop, None)

    @cached_property
    def error_variances(self) -> slice:
        return slice(self.random.stop, self.random.stop + self.errors.groups.size)

    @cached_property
    def correlations(self) -> slice:
        return slice(self.error_variances.stop, len(self.parameters))

    @cached_property
    def is_linear(self) -> bool:
        """Whether ``phi`` is ``theta``."""
        return self.design.model.errors.correlation is None

    @cached_property
    def has_plain_errors(self) -> bool:
        """Whether the errors have one parameter, their variance, which is then the last."""
        return self.is_linear and self.errors.groups.size == 1

    @cached_property
    def correlated_effects(self) -> list[Effects]:
        """The random effects with a covariance matrix, which must be positive semi-definite."""
        return [effects for effects in self.effects if effects.is_correlated]

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the greatest value of each parameter by itself. See also `is_definite`."""
        lower, upper = np.zeros(len(self.parameters)), np.full(len(self.parameters), np.inf)
        lower[self.correlations], upper[self.correlations] = self.errors.least_correlations, 1
        for effects in self.correlated_effects:
            lower[effects.indices[effects.width :]] = -np.inf
        return lower, upper

    def is_definite(self, theta: Floats) -> bool:
        """Whether the errors' covariance is positive definite in every unit."""
        return self.errors.is_definite(self.errors.phi(theta[self.error]))

    def scaled(self, theta: Floats, factor: float) -> Floats:
        """Return the parameters of ``factor V(theta)``."""
        return np.append(factor * theta[: self.correlations.start], theta[self.correlations])

    def error_covariances(self, theta: Floats) -> dict[Parameter, float]:
        """Return, for each correlation of the errors, the covariance of the two that name it."""
        covariances = self.errors.phi(theta[self.error])[self.errors.named_covariances]
        return dict(zip(self.parameters[self.correlations], covariances.tolist(), strict=True))

    def variance_ratio(self, theta: Floats) -> float:
        """Return the greatest variance over the least error variance, at the mean weight."""
        errors = theta[self.error_variances] / self.errors.mean_weight
        return float(theta[self.random].max(initial=errors.max()) / errors.min())

    def phi(self, theta: Floats) -> Floats:
        if self.is_linear:
            return theta
        return np.append(theta[self.random], self.errors.phi(theta[self.error]))

    def jacobian(self, theta: Floats) -> Floats:
        """Return the derivatives of ``phi``, with a column for each parameter."""
        if self.is_linear:
            return np.eye(len(theta))
        return block_diag(np.eye(self.random.stop), self.errors.jacobian(theta[self.error]))

    def curvature(self, theta: Floats, traces: Floats, projected: Floats) -> Floats:
        """Return what the second derivatives of ``phi`` add to the Hessian of the REML deviance,
        given each ``tr(P V_k)`` and ``P y``."""
        curvature, own = np.zeros((len(theta),) * 2), self.error
        curvature[own, own] = self.errors.curvature(theta[own], traces[own], projected)
        return curvature

    def times(self, phi: Floats, vectors: Floats) -> Floats:
        """Return ``sum_k phi_k V_k vectors``, for any coefficients and a block of columns."""
        product = self.errors.times(phi[self.error], vectors)
        for stratum in self.strata.all:
            if phi[stratum.indices].any():
                sums = scaled(stratum.covariances(phi), stratum.total @ vectors)
                product += stratum.spread @ sums
        return product

    def component(self, k: int, vectors: Floats) -> Floats:
        """Return ``V_k vectors``."""
        size = len(self.phi(np.ones(len(self.parameters))))
        return self.times(np.eye(1, size, k)[0], vectors)

    def derivatives(self, vector: Floats, jacobian: Floats | None = None) -> Floats:
        """Return ``dV/dtheta_k vector`` as columns. A linear model needs no `jacobian`."""
        products, own = np.zeros((len(self.parameters), len(vector))), self.error
        directions = np.eye(len(self.errors.names)) if jacobian is None else jacobian[own, own]
        products[own] = self.errors.products(vector, directions).T
        for stratum in self.strata.all:
            for index, product in zip(stratum.indices, stratum.products(vector), strict=True):
                products[index] += product
        return np.ascontiguousarray(products.T)
