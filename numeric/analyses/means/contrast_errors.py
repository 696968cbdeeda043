"""Estimates of linear functions of the marginal means, each with the right standard error.

The least-squares estimate ``a'm`` has an exact t under three conditions, checked on the layout:

1. Every ``V_k a`` lies in the span of the fixed effects. The estimate is then the BLUE at any
   variances (Zyskind, 1967), and independent of every mean square that is free of fixed effects.
2. Its variance ``sum_k s_k a'V_k a`` is a multiple of the expectation of one such mean square.
3. That mean square is a scaled chi-square at any variances.

Otherwise the estimate is by GLS at the REML components, with Satterthwaite's df (Giesbrecht and
Burns, 1985).
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from derive.errors import LimitError
from derive.model.terms import RESIDUAL
from numeric.analyses.means.marginal_means import MarginalMeans
from numeric.analyses.means.quadratics import bound, vanishes, variance_coefficients, variances
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.covariance.arrangement import Structure
from numeric.engine.covariance.equations import error_only
from numeric.engine.kernel import Kernel, kernel_of
from numeric.engine.likelihood.identification import identify
from numeric.engine.likelihood.reml import reml


@dataclass(frozen=True, eq=False)
class Estimated:
    """One entry for each function, NaN where there is none. Filled in by `estimate_functions`.

    `against` names the mean square of an exact t, and is empty for the others.
    """

    estimates: Floats
    variances: Floats
    df: Floats
    against: NDArray[np.object_]
    notes: list[str]


def estimate_functions(
    structure: Structure, cells: Cells, means: MarginalMeans, rows: sparse.csr_array
) -> Estimated:
    """Estimate each of ``rows @ marginal means``, without the cells' offset."""
    design, functions = structure.fixed.design, means.functions[:, structure.basis]
    weights = error_only(structure).estimators(functions)
    expected = (structure.fixed.every_column(design).T @ weights).T
    bias = (expected - means.functions) / np.abs(means.functions).max(initial=1e-300)
    bias = np.hstack([bias, means.gaps])
    bias[np.abs(bias) < 1e-9] = 0
    estimable = vanishes(rows, bias @ bias.T, floor=1e-16 * abs(rows).sum(axis=1) ** 2)
    count = rows.shape[0]
    found = Estimated(
        np.where(estimable, rows @ (cells.means @ weights), np.nan),
        np.full(count, np.nan),
        np.full(count, np.nan),
        np.full(count, "", dtype=object),
        [],
    )
    best = estimable & _is_blue(structure, weights, rows)
    if best.any():
        with suppress(LimitError):
            kernel = kernel_of(design.model, design.layout, 3)
            _fill_exact(found, kernel, cells, weights, rows, best)
    rest = np.flatnonzero(estimable & (found.against == ""))
    if len(rest) and not (known := identify(structure)).absorbed.all():
        fit = reml(structure, known, cells.means, float(cells.within.sum()))
        weights = fit.equations.estimators(functions)
        found.estimates[rest] = rows[rest] @ (cells.means @ weights)
        coefficients = variance_coefficients(structure, weights, rows[rest])
        identified = known.estimable(coefficients)
        found.variances[rest[identified]] = coefficients[identified] @ fit.variances
        found.df[rest[identified]] = fit.satterthwaite(coefficients[identified])
        found.notes.extend(fit.notes)
        found.notes.extend(fit.boundary_notes())
    return found


def _is_blue(structure: Structure, weights: Floats, rows: sparse.csr_array) -> NDArray[np.bool_]:
    equations, precisions = error_only(structure), structure.precisions
    best = np.ones(rows.shape[0], dtype=bool)
    for component in range(structure.components - 1):
        moved = structure.covariance(component, weights)
        outside = equations.project(moved) / np.sqrt(precisions)[:, None]
        floor = 1e-22 * bound(rows, precisions @ (np.square(moved) + np.square(weights)))
        best &= vanishes(rows, outside.T @ outside, floor)
    return best


def _fill_exact(
    found: Estimated,
    kernel: Kernel,
    cells: Cells,
    weights: Floats,
    rows: sparse.csr_array,
    best: NDArray[np.bool_],
) -> None:
    components = kernel.design.model.components
    moved = (kernel.backend.covariance(name, weights) for name in components)
    coefficients = np.column_stack([variances(rows, weights, each) for each in moved])
    sums = kernel.sums_of_squares(cells.means, cells.within.sum())
    for name, expectation in _error_lines(kernel):
        multiples = coefficients[:, -1] / expectation[-1]
        scaled = multiples[:, None] * expectation
        matches = best & np.isclose(coefficients, scaled, rtol=1e-9, atol=0).all(axis=1)
        if matches.any() and _is_chi_square(kernel, name):
            df = kernel.table.lines[name].df
            found.variances[matches] = multiples[matches] * sums[name] / df
            found.df[matches] = df
            found.against[matches] = name


def _error_lines(kernel: Kernel) -> Iterator[tuple[str, Floats]]:
    """The mean squares that are free of fixed effects, with their coefficients. One that
    correlated effects move would hold their covariances too."""
    components = kernel.design.model.components
    correlated = {name for bar in kernel.design.model.correlated for name in bar.terms}
    for name in components:
        line = kernel.table.lines[name]
        if line.df > 0 and not line.fixed and correlated.isdisjoint(line.coefficients):
            yield name, np.array([line.coefficients.get(k, 0.0) for k in components], dtype=float)


def _is_chi_square(kernel: Kernel, name: str) -> bool:
    table = kernel.table
    return name == RESIDUAL or all(
        kernel.backend.is_scaled_projector(table.forms[name], component)
        for component in table.lines[name].coefficients
    )
