"""Henderson's mixed-model equations on the cell means, at given coefficients ``phi`` of V.

Write ``V = V0 + Z T Z'``, with ``V0`` the errors and the absorbed chain, and ``T`` the covariance
of the other random effects. With ``F = [X Z]`` and ``M = F' V0^-1 F``, the equations' matrix is
``C = M + diag(0, T^-1)``. ``P = V^-1 - V^-1 X (X' V^-1 X)^- X' V^-1`` is never formed.

Everything here is analytic in ``phi``, which may be complex: `derivatives` relies on it.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from numeric.arrays import Floats
from numeric.blas import product
from numeric.engine.covariance import stacks
from numeric.engine.covariance.arrangement import Arrangement
from numeric.engine.covariance.chain import Link, Regression
from numeric.engine.covariance.entries import by_groups
from numeric.engine.covariance.factorization import factored
from numeric.engine.covariance.stacks import around, gram, scaled, times
from numeric.engine.covariance.strata import Stratum

_MILD = 1e6
"""If no variance, times the rows, is more than so many times the error's, ten digits are kept."""


class _Step(NamedTuple):
    """A link at given ``phi``. Its items have `weights` (inverse covariances) and `columns`.

    With G the covariance of a group's own effects, `shrinkage` is ``(1 + G precision)^-1``. That
    times G is their `conditional_variance`, given the data and all other effects.
    """

    link: Link
    weights: Any
    columns: Any
    regression: Regression
    shrinkage: Any
    conditional_variance: Any


class _Level(NamedTuple):
    """The groups of a `link`, or the errors' blocks, as items with `weights`.

    The error in predicting all effects on an item from above is ``L b`` in the equations' unknowns,
    plus an independent part that has the `conditional_variance`. L is the item's `columns`, plus
    its share of the rows `shared` by its group in the link `above`.
    """

    link: Link | None
    weights: Any
    conditional_variance: Any
    columns: Any
    above: Link | None
    shared: Any

    def rows(self, part: slice | None = None) -> Any:
        """Return L, or some of its rows."""
        own = self.columns if part is None else self.columns[part]
        if self.above is None:
            return own
        return own + (self.above.spread if part is None else self.above.spread[part]) @ self.shared


class Equations:
    """The factored equations. `log_determinant` is ``log|V| + log|X' V^-1 X|``."""

    def __init__(self, arrangement: Arrangement, phi: Any) -> None:
        self.arrangement, self.phi = arrangement, phi
        self.model = model = arrangement.model
        cells = model.strata.cells
        added = None if cells is None else phi[cells.indices] @ cells.loading
        self._weights, self.log_determinant = model.errors.inverse(phi[model.error], added)
        weights, columns, residual = self._weights, arrangement.columns, 0
        self._steps: list[_Step] = []
        for link in arrangement.chain:
            first = None if self._steps else arrangement.first_regression
            regression = first.rescaled(phi[-1]) if first else link.regress(weights, columns)
            if link.absorbed:
                own = link.covariance(phi)
                pivots = np.eye(own.shape[1]) + times(own, regression.precision)
                shrinkage = stacks.inverse(pivots)
                variance = times(shrinkage, own)
            else:
                pivots, variance = regression.precision, regression.covariance
                shrinkage = np.zeros_like(pivots)
            self.log_determinant += stacks.log_determinant(pivots)
            residual = residual + regression.residual if self._steps else regression.residual
            kept = regression._replace(residual=0)
            self._steps.append(_Step(link, weights, columns, kept, shrinkage, variance))
            weights, columns = times(regression.precision, shrinkage), regression.coefficients
        self._top = weights, columns
        matrix = gram(columns, weights)
        matrix += residual
        self._fixed, self._width = len(arrangement.fixed.kept), len(matrix)
        self._factor = factored(matrix, self._fixed, arrangement.entries, phi[model.random])
        self.log_determinant += self._factor.log_determinant

    def _chain_solve(self, rows: Floats) -> Floats:
        """Return ``V0^-1 rows``, by regressions up the chain and shrinkage on the way down."""
        deviations = []
        for step in self._steps:
            totals = step.link.total @ scaled(step.weights, rows)
            coefficients = scaled(step.regression.covariance, totals)
            fitted = step.link.spread @ coefficients
            deviations.append(np.subtract(rows, fitted, out=fitted))
            rows = coefficients
        for step, deviation in zip(self._steps[::-1], deviations[::-1], strict=True):
            deviation += step.link.spread @ scaled(step.shrinkage, rows)
            rows = deviation
        return scaled(self._weights, rows)

    def _solution(self, rows: Floats) -> Floats:
        return self._factor.solve(self.arrangement.transposed @ self._chain_solve(rows))

    def coefficients(self, vectors: Floats) -> Floats:
        """Return the GLS estimates of the fixed effects, for each column of cell means."""
        return self._solution(self.model.errors.to_blocks(vectors))[: self._fixed]

    def project(self, vectors: Floats) -> Floats:
        """Return ``P vectors``."""
        rows = self.model.errors.to_blocks(vectors)
        residuals = rows - self.arrangement.columns @ self._solution(rows)
        return self.model.errors.from_blocks(self._chain_solve(residuals))

    def products(self, vectors: Floats) -> Floats:
        """Return ``vectors' P vectors``.

        One solve serves where nothing large can cancel: the error has df of its own, and the
        effects with columns are none, or of a like variance. That saves up to a third of a fit.
        """
        arrangement, rows = self.arrangement, self.model.errors.to_blocks(vectors)
        solved = self._chain_solve(rows)
        totals = arrangement.transposed @ solved
        solution = self._factor.solve(totals)
        if (arrangement.has_spare_df or not self.model.effects) and (
            self._fixed == self._width
            or self.model.variance_ratio(self.phi) * self.model.design.layout.rows < _MILD
        ):
            return rows.T @ solved - totals.T @ solution
        return rows.T @ self._chain_solve(rows - arrangement.columns @ solution)

    def _padded(self, functions: Floats) -> Floats:
        right = np.zeros((self._width, len(functions)), dtype=self._weights.dtype)
        right[: self._fixed] = functions.T
        return right

    def estimators(self, functions: Floats) -> Floats:
        """Return the weights on the cell means of the GLS estimates of ``functions @ b``."""
        solution = self._factor.solve(self._padded(functions))
        return self.model.errors.from_blocks(self._chain_solve(self.arrangement.columns @ solution))

    @cached_property
    def fixed_covariance(self) -> Any:
        """``(X' V^-1 X)^-1``."""
        block = self._factor.solve(self._padded(np.eye(self._fixed)))[: self._fixed]
        return (block + block.T) / 2

    @cached_property
    def traces(self) -> Any:
        """``tr(P V_k)`` for each coefficient, the contrasts within cells included.

        ``tr(P V)`` is the number of error contrasts. That supplies the trace of a dominant divided
        term, whose parts cancel; or else the error's, which would take a pass over the cells.
        """
        arrangement, model, phi = self.arrangement, self.model, self.phi
        traces, last = np.zeros_like(phi), len(phi) - 1
        traces[model.random] = arrangement.entries.loading @ self._factor.projected
        implied: int | None = int(phi.real.argmax())
        if implied not in arrangement.divided:
            implied = last if arrangement.has_spare_df else None
        for level in self._levels(to_errors=implied != last or bool(model.strata.cells)):
            traces += self._level_traces(level)
        traces[model.error_variances] += model.errors.within_df / phi[model.error_variances]
        if implied is not None:
            traces[implied] = 0
            traces[implied] = (arrangement.contrasts_df - traces @ phi) / phi[implied]
        return traces

    def _levels(self, to_errors: bool) -> Iterator[_Level]:
        """Yield the levels from the top of the chain down, and last the errors' if wanted."""
        weights, columns = self._top
        links = [None, *(step.link for step in self._steps)]
        level = _Level(links.pop(), weights, np.zeros_like(weights), columns, None, None)
        for step in self._steps[::-1]:
            if step.link.absorbed:
                yield level
            if (link := links.pop()) is None and not to_errors:
                return
            shared = scaled(step.shrinkage, level.rows()) - step.regression.coefficients
            own = around(step.shrinkage, level.conditional_variance) + step.conditional_variance
            variance = step.link.item_blocks(own)
            level = _Level(link, step.weights, variance, step.columns, step.link, shared)
        if to_errors:
            yield level

    def _level_traces(self, level: _Level) -> Any:
        """Return what the strata of one level, or the errors, add to the traces.

        Sparse columns stay sparse, at the cost of a Gram matrix for each parameter, which saves a
        third of a large crossed fit. Errors with several parameters may have too many for that.
        """
        model, link, weights = self.model, level.link, level.weights
        dense = isinstance(level.columns, np.ndarray) or not (link or model.has_plain_errors)
        variance = level.conditional_variance + (self._prediction_errors(level) if dense else 0)
        blocks, traces = weights - around(weights, variance), np.zeros_like(self.phi)
        indices = set()
        if link is None:
            traces[model.error] = model.errors.traces(blocks)
            indices.add(len(traces) - 1)
        for stratum, own in self._strata_blocks(link, blocks).items():
            traces[stratum.indices] += stratum.traces(own)
            indices.update(stratum.indices.tolist())
        for index in () if dense else indices:
            unit = np.eye(len(traces))[index]
            own = link.covariance(unit) if link else self._cell_variances(unit)
            traces[index] -= self._summed_errors(level, around(weights, own))
        return traces

    def _cell_variances(self, phi: Floats) -> Floats:
        """Return the variance that plain errors and any cell intercepts give each cell."""
        variances, cells = phi[-1] / self.model.errors.precisions, self.model.strata.cells
        return variances[:, None, None] + (cells.covariances(phi) if cells else 0)

    def _strata_blocks(self, link: Link | None, blocks: Any) -> dict[Stratum, Any]:
        """Return ``Z_g' A Z_g`` for the groups of each stratum of a level, from its blocks of A."""
        if link is not None:
            return {each.stratum: each.blocks(blocks) for each in link.absorbed}
        cells = self.model.strata.cells
        return {cells: self.model.errors.diagonal(blocks)[:, None, None]} if cells else {}

    def _prediction_errors(self, level: _Level) -> Any:
        """Return each item's block of ``L C^-1 L'``."""
        items, rank, _ = level.weights.shape
        batch = max(1, 10 * stacks.DENSE_ENTRIES // (rank * self._width or 1))
        found = []
        for start in range(0, items, batch):
            part = slice(start * rank, (start + batch) * rank) if items > batch else None
            rows = level.rows(part)
            shape = rows.shape[0] // rank, rank, self._width
            left, right = (half.reshape(shape) for half in self._factor.halves(rows))
            found.append(times(left, right.mT))
        return np.concatenate(found)

    def _summed_errors(self, level: _Level, weights: Any) -> Any:
        """Return ``tr(weights L C^-1 L')``, with no row of L made dense."""
        matrix = gram(level.columns, weights)
        if level.above is not None:
            own = level.above.total @ scaled(2 * weights, level.columns)
            both = own + scaled(level.above.group_blocks(weights), level.shared)
            matrix += stacks.as_array(product(both.T, level.shared))
        return np.einsum("ij,ij->", matrix, self._factor.inverse)

    @cached_property
    def projected_blocks(self) -> dict[Stratum, Floats]:
        """``Z_g' P Z_g`` for each group of each stratum that is absorbed or has columns."""
        arrangement = self.arrangement
        found = by_groups(arrangement.sources, arrangement.entries, self._factor.projected)
        for level in self._levels(to_errors=bool(self.model.strata.cells)):
            variance = level.conditional_variance + self._prediction_errors(level)
            blocks = level.weights - around(level.weights, variance)
            found |= self._strata_blocks(level.link, blocks)
        return found


def error_only(arrangement: Arrangement) -> Equations:
    """Return the equations of least squares, with any known weights."""
    return Equations(arrangement.least_squares, np.ones(1))


def least_squares_residuals(arrangement: Arrangement, means: Floats) -> Floats:
    """Return the cell means less their fixed effects, which no estimate of a variance depends on.

    The second pass removes the rounding error that large fixed effects leave in the first.
    """
    equations = error_only(arrangement)
    residuals = means[:, None]
    for _ in range(2):
        residuals = equations.project(residuals) / arrangement.model.errors.precisions[:, None]
    if np.abs(residuals).max() <= 1e-14 * np.abs(means).max():
        return np.zeros_like(means)
    return residuals[:, 0]
