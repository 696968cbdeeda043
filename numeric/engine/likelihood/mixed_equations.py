"""Henderson's mixed-model equations on the cell means, at given variance components.

Write ``V = V0 + Z T Z'``, with ``V0`` the absorbed chain and ``T`` the covariance of the other
random effects. With ``F = [X Z]`` and ``M = F' V0^-1 F``, the equations' matrix is
``C = M + diag(0, T^-1)``. It is factored as ``C diag(1, T)``, which needs no ``T^-1``, so that a
variance may be zero. ``P = V^-1 - V^-1 X (X' V^-1 X)^- X' V^-1`` is never formed.

Everything here is analytic in the variances, which may be complex: `information` relies on it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import get_lapack_funcs

from numeric.arrays import Floats
from numeric.engine.likelihood.mixed_structure import DENSE_ENTRIES, Link, Structure, as_array


@dataclass(frozen=True)
class _Step:
    """A link at given variances: its items, each summarized by a mean, and its groups.

    The items have `weights` (inverse variances) and mean `columns`; a group has their sum
    `precision` and their weighted mean `centres`. With ``w`` the variance of a group's own
    effect, `shrinkage` is ``1 / (1 + w precision)`` and `doubt` is ``w`` times that.
    """

    link: Link
    weights: Any
    columns: Any
    precision: Any
    centres: Any
    shrinkage: Any
    doubt: Any


def _scaled(rows: Any, factors: Any) -> Any:
    if sparse.issparse(rows):
        return sparse.diags_array(factors, format="csr") @ rows
    return rows * factors[:, None]


def _gram(left: Any, weights: Any, right: Any) -> Any:
    """``left' diag(weights) right``, by dense products where the sparse ones are well filled."""
    if sparse.issparse(right) and 10 * right.nnz > right.shape[0] * right.shape[1] > 0:
        left, right = as_array(left), right.toarray()
    return as_array(left.T @ _scaled(right, weights))


class Equations:
    """The factored equations. `log_determinant` is ``log|V| + log|X' V^-1 X|``."""

    def __init__(self, structure: Structure, variances: Any) -> None:
        self.structure = structure
        self.variances = variances
        self._weights = weights = 1 / (variances @ structure.cell_loading)
        columns = structure.columns
        self._steps: list[_Step] = []
        pivots = [1 / weights]
        gram = np.zeros((columns.shape[1],) * 2, dtype=weights.dtype)
        for link in structure.chain:
            precision = link.total @ weights
            centres = _scaled(link.total @ _scaled(columns, weights), 1 / precision)
            if link.loading is None:
                pivots.append(precision)
                shrinkage, doubt = np.zeros_like(precision), 1 / precision
            else:
                variance = variances @ link.loading
                pivots.append(1 + variance * precision)
                shrinkage, doubt = 1 / pivots[-1], variance / pivots[-1]
            if link.varying.any():
                scatter = _gram(columns, weights, columns) - _gram(centres, precision, centres)
                gram += scatter * np.outer(link.varying, link.varying)
            self._steps.append(_Step(link, weights, columns, precision, centres, shrinkage, doubt))
            weights, columns = precision * shrinkage, centres
        self._top = weights, columns
        self._gram = gram + _gram(columns, weights, columns)
        self._fixed = len(structure.basis)
        random = len(gram) - self._fixed
        self._covariance = (variances @ structure.column_loading).reshape(random, random)
        if sparse.issparse(structure.column_loading):
            self._covariance = sparse.csr_array(self._covariance)
        matrix = self._times_covariance(self._gram.copy()).T
        matrix[self._fixed :, self._fixed :] += np.eye(random)
        if matrix.size:
            factor, self._substitute = get_lapack_funcs(("getrf", "getrs"), (matrix,))
            self._factors = factor(matrix, overwrite_a=True)[:2]
            pivots.append(self._factors[0].diagonal())
        sizes = np.abs(np.concatenate(pivots))
        self.log_determinant = float(np.log(sizes).sum()) if sizes.all() else np.inf

    def _times_covariance(self, rows: Any) -> Any:
        """``diag(1, T) rows``, in place."""
        rows[self._fixed :] = self._covariance @ rows[self._fixed :]
        return rows

    def _divide(self, right: Any) -> Any:
        """``(C diag(1, T))^-1 right``."""
        return self._substitute(*self._factors, right)[0] if right.size else right

    def _solve(self, right: Any) -> Any:
        """``C^-1 right``."""
        return self._times_covariance(self._divide(right))

    def _chain_solve(self, vectors: Floats) -> Floats:
        """``V0^-1 vectors``: average up the chain, then hand the shrunken means back down."""
        deviations = []
        for step in self._steps:
            means = step.link.total @ (step.weights[:, None] * vectors) / step.precision[:, None]
            deviations.append(vectors - means[step.link.codes])
            vectors = means
        for step, deviation in zip(self._steps[::-1], deviations[::-1], strict=True):
            vectors = deviation + (step.shrinkage[:, None] * vectors)[step.link.codes]
        return self._weights[:, None] * vectors

    def project(self, vectors: Floats) -> Floats:
        """``P vectors``."""
        columns = self.structure.columns
        effects = self._solve(columns.T @ self._chain_solve(vectors))
        return self._chain_solve(vectors - columns @ effects)

    def estimators(self, functions: Floats) -> Floats:
        """The weights on the cell means of the GLS estimate of each row of ``functions @ b``."""
        right = np.zeros((len(self._gram), len(functions)))
        right[: self._fixed] = functions.T
        return self._chain_solve(self.structure.columns @ self._solve(right))

    @cached_property
    def traces(self) -> Any:
        """``tr(P V_k)`` for each component, the contrasts within cells included.

        For an item of the chain with weight ``W``, the diagonal of ``Z' P Z`` is ``W - W^2 v``,
        where ``v`` is the prediction error variance of all effects on it from above. Those effects
        are ``L b`` in the equations' unknowns, plus an independent part of variance `doubt`.
        """
        structure = self.structure
        traces = np.zeros(structure.components, dtype=self._weights.dtype)
        traces[-1] = structure.within_df / self.variances[-1]
        projected = self._divide(self._gram[:, self._fixed :])[self._fixed :]
        traces += structure.column_loading @ projected.ravel()
        loadings = [structure.cell_loading, *(link.loading for link in structure.chain)]
        weights, columns = self._top
        doubt = np.zeros(len(weights))
        above = None
        for step, loading in zip([*self._steps[::-1], None], loadings[::-1], strict=True):
            if loading is not None:
                traces += loading @ (weights - weights**2 * doubt)
                traces -= self._prediction_errors(loading * weights**2, columns, above)
            if step is not None:
                effects = columns if above is None else columns + above[1][above[0].codes]
                above = step.link, _scaled(effects, step.shrinkage) - step.centres
                doubt = (step.shrinkage**2 * doubt + step.doubt)[step.link.codes]
                weights, columns = step.weights, step.columns
        return traces

    def _prediction_errors(self, weights: Any, columns: Any, above: tuple[Link, Any] | None) -> Any:
        """``weights @ diag(L C^-1 L')``. A row of L is the item's `columns` plus its group's."""
        if columns.shape[0] * columns.shape[1] <= DENSE_ENTRIES:
            rows = as_array(columns if above is None else columns + above[1][above[0].codes]).T
            return weights @ (rows * self._solve(rows)).sum(axis=0)
        sums = np.zeros(len(weights), dtype=weights.dtype)
        for component in np.flatnonzero(weights.any(axis=1)):
            gram = _gram(columns, weights[component], columns)
            if above is not None:
                link, shared = above
                own = link.total @ _scaled(columns, 2 * weights[component])
                both = own + _scaled(shared, link.total @ weights[component])
                gram = gram + _gram(both, np.ones(both.shape[0]), shared)
            sums[component] = np.sum(gram * self._inverse)
        return sums

    @cached_property
    def _inverse(self) -> Any:
        inverse = self._solve(np.eye(len(self._gram)))
        return (inverse + inverse.T) / 2


def information(structure: Structure, variances: Floats) -> Floats:
    """``tr(P V_k P V_l)``, which is minus the derivative of ``tr(P V_k)`` in component l.

    A complex step gives that derivative to full precision, as it takes no difference.
    """
    step = 1e-30 * variances[-1]
    nudged = variances + 1j * step * np.eye(len(variances))
    return np.array([-Equations(structure, point).traces.imag / step for point in nudged])


def error_only(structure: Structure) -> Equations:
    """The equations of ordinary least squares."""
    return Equations(structure, np.eye(structure.components)[-1])


def least_squares_residuals(structure: Structure, means: Floats) -> Floats:
    """The cell means less their fixed effects, which no estimate of a variance depends on.

    The second pass removes the rounding error that large fixed effects leave in the first.
    """
    equations = error_only(structure)
    residuals = means[:, None]
    for _ in range(2):
        residuals = equations.project(residuals) / structure.counts[:, None]
    if np.abs(residuals).max() <= 1e-14 * np.abs(means).max():
        return np.zeros_like(means)
    return residuals[:, 0]


def quadratics(equations: Equations, means: Floats, within: float) -> tuple[Floats, Floats, Floats]:
    """``y' P V_k P y`` for each component; and, in cell space, ``P y`` and each ``V_k P y``."""
    projected = equations.project(means[:, None])[:, 0]
    spread = equations.structure.covariances(projected)
    values = projected @ spread
    values[-1] += within / equations.variances[-1] ** 2
    return values, projected, spread
