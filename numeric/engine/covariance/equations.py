"""Henderson's mixed-model equations on the cell means, at given variance components.

Write ``V = V0 + Z T Z'``, with ``V0`` the absorbed chain and ``T`` the covariance of the other
random effects. With ``F = [X Z]`` and ``M = F' V0^-1 F``, the equations' matrix is
``C = M + diag(0, T^-1)``. ``P = V^-1 - V^-1 X (X' V^-1 X)^- X' V^-1`` is never formed.

Everything here is analytic in the variances, which may be complex: `derivatives` relies on it.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from numeric.arrays import Floats
from numeric.engine.covariance import stacks
from numeric.engine.covariance.arrangement import Structure
from numeric.engine.covariance.chain import Link, Stratum, Summary
from numeric.engine.covariance.entries import by_groups
from numeric.engine.covariance.factorization import factored
from numeric.engine.covariance.stacks import around, as_array, gram, scaled, times
from numeric.engine.covariance.weighted_rows import Pairs, Tiles


class _Step(NamedTuple):
    """A link at given variances. Its items have `weights` (inverse covariances) and `columns`.

    With G the covariance of a group's own effects, `shrinkage` is ``(1 + G precision)^-1`` and
    `doubt` is that times G.
    """

    link: Link
    weights: Any
    columns: Any
    summary: Summary
    shrinkage: Any
    doubt: Any


class _Level(NamedTuple):
    """The groups of a `link`, or the cells, as items with `weights`.

    The error in predicting all effects on an item from above is ``L b`` in the equations' unknowns,
    plus an independent part of variance `doubt`. L is the item's `columns`, plus its share of the
    rows `shared` by its group in the link `above`.
    """

    link: Link | None
    weights: Any
    doubt: Any
    columns: Any
    above: Link | None
    shared: Any

    def rows(self, part: slice | None = None) -> Any:
        """L, or some of its rows."""
        own = self.columns if part is None else self.columns[part]
        if self.above is None:
            return own
        return own + (self.above.spread if part is None else self.above.spread[part]) @ self.shared


class Equations:
    """The factored equations. `log_determinant` is ``log|V| + log|X' V^-1 X|``."""

    def __init__(self, structure: Structure, variances: Any) -> None:
        self.structure = structure
        self.variances = variances
        spread = variances @ structure.cell_loading
        self._weights = weights = 1 / spread[:, None, None]
        self.log_determinant = stacks.log_product(spread)
        columns, scatter = structure.columns, 0
        self._steps: list[_Step] = []
        for link in structure.chain:
            if not self._steps and (first := structure.first_summary):
                error = variances[-1]
                summary = Summary(
                    first.precision / error, first.spread * error, first[2], first.scatter / error
                )
            else:
                summary = link.summarize(weights, columns)
            if link.hosted:
                own = link.covariance(variances)
                pivots = np.eye(own.shape[1]) + times(own, summary.precision)
                shrinkage = stacks.inverse(pivots)
                doubt = times(shrinkage, own)
            else:
                pivots, doubt = summary.precision, summary.spread
                shrinkage = np.zeros_like(pivots)
            self.log_determinant += stacks.log_determinant(pivots)
            scatter = scatter + summary.scatter if self._steps else summary.scatter
            self._steps.append(
                _Step(link, weights, columns, summary._replace(scatter=0), shrinkage, doubt)
            )
            weights, columns = times(summary.precision, shrinkage), summary.centres
        self._top = weights, columns
        arranged = structure.arranged(columns)
        matrix = arranged.gram(weights) if arranged else gram(columns, weights, columns)
        matrix += scatter
        self._fixed, self._width = len(structure.basis), len(matrix)
        self._factor = factored(matrix, self._fixed, structure.entries, variances)
        self.log_determinant += self._factor.log_determinant

    def _chain_solve(self, vectors: Floats) -> Floats:
        """``V0^-1 vectors``: regress up the chain, then hand the shrunken results back down."""
        deviations = []
        for step in self._steps:
            means = scaled(step.summary.spread, step.link.total @ scaled(step.weights, vectors))
            fitted = step.link.spread @ means
            deviations.append(np.subtract(vectors, fitted, out=fitted))
            vectors = means
        for step, deviation in zip(self._steps[::-1], deviations[::-1], strict=True):
            deviation += step.link.spread @ scaled(step.shrinkage, vectors)
            vectors = deviation
        return self._weights[:, 0] * vectors

    def _solution(self, vectors: Floats) -> Floats:
        return self._factor.solve(self.structure.transposed @ self._chain_solve(vectors))

    def coefficients(self, vectors: Floats) -> Floats:
        """The GLS estimates of the fixed effects, for each column of cell means."""
        return self._solution(vectors)[: self._fixed]

    def project(self, vectors: Floats) -> Floats:
        """``P vectors``."""
        return self._chain_solve(vectors - self.structure.columns @ self._solution(vectors))

    def products(self, vectors: Floats) -> Floats:
        """``vectors' P vectors``. One solve serves where nothing large can cancel: all random
        effects are absorbed, and the error has df of its own."""
        solved = self._chain_solve(vectors)
        totals = self.structure.transposed @ solved
        solution = self._factor.solve(totals)
        if self._fixed == self._width and self.structure.has_spare_df:
            return vectors.T @ solved - totals.T @ solution
        return vectors.T @ self._chain_solve(vectors - self.structure.columns @ solution)

    def _padded(self, functions: Floats) -> Floats:
        right = np.zeros((self._width, len(functions)), dtype=self._weights.dtype)
        right[: self._fixed] = functions.T
        return right

    def estimators(self, functions: Floats) -> Floats:
        """The weights on the cell means of the GLS estimate of each row of ``functions @ b``."""
        solution = self._factor.solve(self._padded(functions))
        return self._chain_solve(self.structure.columns @ solution)

    @cached_property
    def fixed_covariance(self) -> Any:
        """``(X' V^-1 X)^-1``."""
        block = self._factor.solve(self._padded(np.eye(self._fixed)))[: self._fixed]
        return (block + block.T) / 2

    @cached_property
    def traces(self) -> Any:
        """``tr(P V_k)`` for each component, the contrasts within cells included.

        ``tr(P V)`` is the number of error contrasts. That supplies the trace of a dominant divided
        term, whose parts cancel; or else the error's, which would take a pass over the cells.
        """
        structure, variances = self.structure, self.variances
        traces = structure.entries.loading @ self._factor.projected + 0 * variances
        implied: int | None = int(variances.real.argmax())
        if implied not in structure.divided:
            implied = len(traces) - 1 if structure.has_spare_df else None
        for level in self._levels(cells=implied != len(traces) - 1 or structure.loads_cells):
            traces += self._level_traces(level)
        traces[-1] += structure.within_df / variances[-1]
        if implied is not None:
            traces[implied] = 0
            traces[implied] = (structure.contrasts_df - traces @ variances) / variances[implied]
        return traces

    @property
    def steadied(self) -> "Equations":
        """These equations, unless the error is all but zero and has no df of its own.

        What takes P twice would then lose every digit, so the error is raised until it bears on a
        hundred-thousandth of the df. Results are then good to about five figures.
        """
        least = min(1e-5 * self.structure.contrasts_df, 0.5) / abs(self.traces[-1])
        if self.variances[-1] >= least:
            return self
        return Equations(self.structure, np.append(self.variances[:-1], least))

    def _levels(self, cells: bool) -> Iterator[_Level]:
        """From the top of the chain down, and to the `cells` if those are wanted."""
        weights, columns = self._top
        links = [None, *(step.link for step in self._steps)]
        level = _Level(links.pop(), weights, np.zeros_like(weights), columns, None, None)
        for step in self._steps[::-1]:
            if step.link.hosted:
                yield level
            if (link := links.pop()) is None and not cells:
                return
            shared = scaled(step.shrinkage, level.rows()) - step.summary.centres
            doubt = step.link.hand_down(around(step.shrinkage, level.doubt) + step.doubt)
            level = _Level(link, step.weights, doubt, step.columns, step.link, shared)
        if cells:
            yield level

    def _level_traces(self, level: _Level) -> Any:
        structure, link, weights = self.structure, level.link, level.weights
        dense = isinstance(level.columns, np.ndarray) or self._arranged(level)
        doubt = level.doubt + self._prediction_errors(level) if dense else level.doubt
        blocks = weights - around(weights, doubt)
        if link is None:
            traces = structure.cell_loading @ blocks.ravel()
            places = [*structure.strata[0].places, len(traces) - 1]
        else:
            traces, places = np.zeros_like(self.variances), []
            for hosted in link.hosted:
                traces[hosted.stratum.places] += hosted.stratum.traces(hosted.blocks(blocks))
                places += hosted.stratum.places.tolist()
        for place in () if dense else set(places):
            unit = np.eye(len(traces))[place]
            own = link.covariance(unit) if link else structure.cell_loading[place, :, None, None]
            traces[place] -= self._summed_errors(level, around(weights, own))
        return traces

    def _arranged(self, level: _Level) -> Pairs | Tiles | None:
        return self.structure.arranged(level.columns) if level.above is None else None

    def _prediction_errors(self, level: _Level) -> Any:
        """Each item's block of ``L C^-1 L'``."""
        if arranged := self._arranged(level):
            return arranged.forms(self._factor.inverse)
        items, rank, _ = level.weights.shape
        batch = max(1, 10 * stacks.DENSE_ENTRIES // (rank * self._width or 1))
        found = []
        for start in range(0, items, batch):
            rows = level.rows(
                slice(start * rank, (start + batch) * rank) if items > batch else None
            )
            shape = rows.shape[0] // rank, rank, self._width
            left, right = (half.reshape(shape) for half in self._factor.halves(rows))
            if rank == 1:
                found.append(np.einsum("ijk,ijk->i", left, right)[:, None, None])
            else:
                found.append(times(left, right.swapaxes(1, 2)))
        return np.concatenate(found)

    def _summed_errors(self, level: _Level, weights: Any) -> Any:
        """``tr(weights L C^-1 L')``, with no row of L made dense."""
        matrix = gram(level.columns, weights, level.columns)
        if level.above is not None:
            own = level.above.total @ scaled(2 * weights, level.columns)
            both = own + scaled(level.above.gather(weights), level.shared)
            matrix += as_array(both.T @ level.shared)
        return np.einsum("ij,ij->", matrix, self._factor.inverse)

    @cached_property
    def projected_blocks(self) -> dict[Stratum, Floats]:
        """``Z_g' P Z_g`` for each group of each stratum that is absorbed or has columns."""
        structure, found = self.structure, {}
        for level in self._levels(cells=structure.loads_cells):
            doubt = level.doubt + self._prediction_errors(level)
            blocks = level.weights - around(level.weights, doubt)
            if level.link is None:
                found[structure.strata[0]] = blocks
            else:
                found |= {hosted.stratum: hosted.blocks(blocks) for hosted in level.link.hosted}
        return found | by_groups(structure.carriers, structure.entries, self._factor.projected)


def error_only(structure: Structure) -> Equations:
    """The equations of ordinary least squares."""
    return Equations(structure.least_squares, np.ones(1))


def least_squares_residuals(structure: Structure, means: Floats) -> Floats:
    """The cell means less their fixed effects, which no estimate of a variance depends on.

    The second pass removes the rounding error that large fixed effects leave in the first.
    """
    equations = error_only(structure)
    residuals = means[:, None]
    for _ in range(2):
        residuals = equations.project(residuals) / structure.precisions[:, None]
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
