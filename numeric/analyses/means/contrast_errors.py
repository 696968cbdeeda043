"""Estimates of linear functions of the marginal means, each with the right standard error.

The least-squares estimate ``a'm`` has an exact t under three conditions, checked on the layout:

1. Every ``V_k a`` lies in the span of the fixed effects. The estimate is then the BLUE at any
   variances (Zyskind, 1967), and independent of every mean square that is free of fixed effects.
2. Its variance ``sum_k s_k a'V_k a`` is a multiple of the expectation of one such mean square.
3. That mean square is a scaled chi-square at any variances.

Each group of errors has its own ``V_k`` and mean square. No line is exact if errors are correlated.

Otherwise the estimate is by GLS at the REML components, with Satterthwaite's df (Giesbrecht and
Burns, 1985), or with Kenward and Roger's (1997) df and standard error.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from derive.errors import LimitError
from derive.model.design import Design
from derive.model.layout import Codes
from derive.model.terms import RESIDUAL
from numeric.analyses.means.marginal_means import MarginalMeans
from numeric.analyses.means.options import Options
from numeric.analyses.means.quadratics import bound, vanishes, variances
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.covariance.arrangement import Arrangement
from numeric.engine.covariance.equations import error_only
from numeric.engine.kernel import Kernel, kernel_of
from numeric.engine.likelihood.identification import identify
from numeric.engine.likelihood.mixed_model import Information, Method, MixedModel


class LineEstimator:
    """How the layout lets ``rows @ marginal means`` be estimated, whatever the response.

    `against` names the mean square of each exact t, and is empty for the other lines. Those of
    them that a REML fit can estimate are listed in `approximate`.
    """

    def __init__(
        self, structure: Arrangement, means: MarginalMeans, rows: sparse.csr_array
    ) -> None:
        self.design, self.rows = structure.fixed.design, rows
        self.functions = means.functions[:, structure.fixed.kept]
        self._weights = weights = error_only(structure).estimators(self.functions)
        self._estimable = estimable = _is_estimable(structure, weights, means, rows)
        self._multiples, self._df = np.full((2, rows.shape[0]), np.nan)
        self.against = np.full(rows.shape[0], "", dtype=object)
        independent = not self.design.model.errors.correlation
        if independent and (best := estimable & _is_blue(structure, weights, rows)).any():
            with suppress(LimitError):
                self._use_mean_squares(best)
        rest = np.flatnonzero(estimable & (self.against == ""))
        self.approximate = rest[:0] if len(rest) and identify(structure).absorbed.all() else rest

    def _use_mean_squares(self, best: NDArray[np.bool_]) -> None:
        """Give an exact t to each of the `best` lines that a mean square matches."""
        self._kernel = kernel = kernel_of(self.design.model, self.design.layout, 3)
        components, weights = kernel.design.components, self._weights
        self._grams = [weights.T @ kernel.backend.covariance(k, weights) for k in components]
        coefficients = np.column_stack([variances(self.rows, weights, g) for g in self._grams])
        for name, expectation in _error_lines(kernel):
            last = np.flatnonzero(expectation)[-1]
            multiples = coefficients[:, last] / expectation[last]
            scaled = multiples[:, None] * expectation
            matches = best & np.isclose(coefficients, scaled, rtol=1e-9, atol=0).all(axis=1)
            if matches.any() and _is_chi_square(kernel, name):
                self._multiples[matches] = multiples[matches]
                self._df[matches] = kernel.table.lines[name].df
                self.against[matches] = name

    def least_squares(self, means: Floats, within: Floats) -> Floats:
        """Return the estimates, and the exact lines' variances and df, each lines x responses.

        `means` and the sums of squares `within` the cells are both cells x responses.
        """
        found = np.full((3, self.rows.shape[0], means.shape[1]), np.nan)
        found[0, self._estimable] = (self.rows @ (self._weights.T @ means))[self._estimable]
        found[2] = self._df[:, None]
        if names := set(self.against) - {""}:
            sums = self._kernel.sums_of_squares(means, within)
            for name in names:
                own = self.against == name
                found[1, own] = np.outer(self._multiples[own], sums[name]) / found[2, own]
        return found

    def from_fit(self, fit: MixedModel, method: Method) -> tuple[Floats, Floats, Floats]:
        """Return the estimates, variances and df of the `approximate` lines."""
        return fit.estimate_rows(self.rows[self.approximate], self.functions, method)


def fit_on_demand(
    design: Design, cells: Cells, information: Information | None = None
) -> Callable[[], MixedModel]:
    """Return a function that gives the REML fit without the cells' offset, and fits only once."""
    return cache(lambda: MixedModel(design, replace(cells, offset=0.0), information))


class LineEstimates(LineEstimator):
    """One response's `estimates` without the cells' offset, their `variances` and `df`; NaN where
    there is none. `fit` comes from `fit_on_demand`."""

    def __init__(
        self,
        structure: Arrangement,
        cells: Cells,
        means: MarginalMeans,
        rows: sparse.csr_array,
        options: Options,
        fit: Callable[[], MixedModel] | None = None,
    ) -> None:
        super().__init__(structure, means, rows)
        self._method, self.converged = options.df_method, True
        self.fit = fit or fit_on_demand(self.design, cells, options.information)
        found = self.least_squares(cells.means[:, None], cells.within[:, None])[..., 0]
        self.notes: tuple[str, ...] = ()
        if len(self.approximate):
            found[:, self.approximate] = self.from_fit(self.fit(), self._method)
            self.notes, self.converged = self.fit().notes, self.fit().converged
        self.estimates, self.variances, self.df = found

    def correlations(self, lines: Codes) -> tuple[Floats, bool]:
        """Return these lines' correlations, and whether their t's are exactly multivariate t.

        They are if all are exact against one mean square. Each estimate is then the BLUE, so its
        covariances are checked under every component; otherwise they are those at the REML fit.
        """
        rows, squares = self.rows[lines].toarray(), set(self.against[lines])
        if "" not in squares:
            others = [rows @ gram @ rows.T for gram in self._grams]
            error = np.sum(others[-max(len(self.design.error_groups), 1) :], axis=0)
            scales = np.sqrt(np.outer(error.diagonal(), error.diagonal()))
            if len(squares) == 1 and all(
                np.allclose(each / scales, error / scales * each[0, 0] / error[0, 0], atol=1e-9)
                for each in others
            ):
                return error / scales, True
        covariance = self.fit().estimate(rows @ self.functions, self._method).covariance
        return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal())), False


def _is_estimable(
    structure: Arrangement, weights: Floats, means: MarginalMeans, rows: sparse.csr_array
) -> NDArray[np.bool_]:
    """Whether each line's least-squares estimate is unbiased, and needs no empty cell."""
    expected = (structure.fixed.every_column(structure.fixed.design).T @ weights).T
    bias = (expected - means.functions) / np.abs(means.functions).max(initial=1e-300)
    bias = np.hstack([bias, means.gaps])
    bias[np.abs(bias) < 1e-9] = 0
    return vanishes(rows, bias @ bias.T, floor=1e-16 * abs(rows).sum(axis=1) ** 2)


def _is_blue(structure: Arrangement, weights: Floats, rows: sparse.csr_array) -> NDArray[np.bool_]:
    equations, precisions = error_only(structure), structure.model.errors.precisions
    best = np.ones(rows.shape[0], dtype=bool)
    for component in range(len(structure.model.parameters) - structure.model.has_plain_errors):
        moved = structure.model.component(component, weights)
        outside = equations.project(moved) / np.sqrt(precisions)[:, None]
        floor = 1e-22 * bound(rows, precisions @ (np.square(moved) + np.square(weights)))
        best &= vanishes(rows, outside.T @ outside, floor)
    return best


def _error_lines(kernel: Kernel) -> Iterator[tuple[str, Floats]]:
    """Yield the mean squares that hold no fixed effects and no correlated random effects, with
    the coefficients of their expectations."""
    components = kernel.design.components
    correlated = {name for block in kernel.design.model.correlated for name in block.terms}
    for name in components:
        line = kernel.table.lines[name]
        if line.df > 0 and not line.fixed and correlated.isdisjoint(line.coefficients):
            yield name, np.array([line.coefficients.get(k, 0.0) for k in components], dtype=float)


def _is_chi_square(kernel: Kernel, name: str) -> bool:
    table = kernel.table
    return (
        name == RESIDUAL
        or name in kernel.design.error_groups
        or all(
            kernel.backend.is_scaled_projector(table.forms[name], component)
            for component in table.lines[name].coefficients
        )
    )
