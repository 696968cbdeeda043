"""Normal responses from a mixed model, drawn as rows or straight as cell summaries.

A restricted term's effects are drawn for every level of its fixed factors, empty cells included,
and then centred. That gives them the covariance ``G`` that the expected mean squares assume.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from derive.errors import LimitError
from derive.model.design import Design
from derive.model.layout import Codes
from derive.model.terms import Term
from numeric.analyses.planning.error_parameters import (
    correlate,
    error_variances,
)
from numeric.analyses.planning.planned_layout import sibling_indices
from numeric.arrays import Floats

MAX_VALUES = 200_000_000


@dataclass(frozen=True, eq=False)
class Population:
    """`means` is the fixed part of each cell's mean. A variance that is absent is zero."""

    design: Design
    variances: Mapping[str, float]
    means: Floats

    @cached_property
    def row_cells(self) -> Codes:
        """The cell of each row."""
        layout = self.design.layout
        _refuse_size(layout.rows)
        return np.repeat(np.arange(layout.size), layout.counts)

    def rows(self, rng: np.random.Generator, size: int) -> Floats:
        """Independent data sets, as rows x `size`."""
        _refuse_size(self.design.layout.rows * size)
        errors = self._correlated(rng.standard_normal((len(self.row_cells), size)))
        errors *= np.sqrt(self._error_variances)[self.row_cells]
        return errors + self._true_means(rng, size)[self.row_cells]

    def summaries(self, rng: np.random.Generator, size: int) -> tuple[Floats, Floats]:
        """The cell means and within-cell sums of squares of such data, as cells x `size`."""
        counts = self.design.layout.counts[:, None]
        error, shape = self._error_variances, (len(counts), size)
        means = self._true_means(rng, size)
        errors = self._correlated(rng.standard_normal(shape))
        means += np.multiply(errors, np.sqrt(error / counts), out=errors)
        if counts.max() == 1:
            return means, np.zeros(shape)
        scale = 2 * error_variances(self.design, self.variances)[:, None]
        return means, scale * rng.standard_gamma((counts - 1) / 2, shape)

    @cached_property
    def _error_variances(self) -> Floats:
        """The error variance of a row of each cell, as a column."""
        layout = self.design.layout
        own = error_variances(self.design, self.variances)
        return (own * (layout.counts / layout.precisions))[:, None]

    def _correlated(self, normals: Floats) -> Floats:
        """Correlated errors have one row in each cell, so these may be by row or by cell."""
        return correlate(self.design, self.variances, normals)

    def _true_means(self, rng: np.random.Generator, size: int) -> Floats:
        means = np.repeat(self.means[:, None], size, axis=1)
        for term in self.design.model.random_terms:
            means += np.sqrt(self.variances.get(term.name, 0)) * self._effects(term, rng, size)
        return means

    def _effects(self, term: Term, rng: np.random.Generator, size: int) -> Floats:
        """Each cell's effect of one term, at unit variance."""
        layout, model = self.design.layout, self.design.model
        if term.covariates:
            levels, columns = self.design.grouping(term), self.design.columns(term)
            _refuse_size(columns.size * size)
            slopes = rng.standard_normal((levels.size, columns.shape[1], size))
            return np.einsum("ck,cks->cs", columns, slopes[levels.codes])
        kept = [factor for factor in term.factors if factor not in term.centred]
        kept += [parent for factor in term.centred for parent in model.parents(factor)]
        families = layout.grouping(kept)
        indices = [sibling_indices(self.design, factor) for factor in term.centred]
        shape = (families.size, *(int(index.max()) + 1 for index in indices), size)
        _refuse_size(np.prod(shape, dtype=float))
        effects = rng.standard_normal(shape)
        for axis, factor in enumerate(term.centred, start=1):
            along = np.moveaxis(effects, (0, axis), (-2, -1))
            siblings = self.design.level_counts(factor)[families.members, None]
            along *= np.arange(shape[axis]) < siblings
            along -= along.sum(axis=-1, keepdims=True) / siblings
        return effects[(families.codes, *indices)]


def _refuse_size(values: float) -> None:
    if values > MAX_VALUES:
        raise LimitError(
            f"That would draw {values:,.0f} values at once, and the limit is {MAX_VALUES:,}. "
            "Use a smaller layout, or fewer responses at a time."
        )
