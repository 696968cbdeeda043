"""REML for a model with random slopes, correlated effects, or errors that are not alike.

Each effect has a variance of its own, as ``x:g``, ``A[b]:g`` or ``Residual[north]``. Those are in
different units or hold at different places, so there is no total, and no mean square to give an
interval.
"""

import numpy as np

from derive.errors import OptionError, listing
from derive.model.terms import RESIDUAL, Model
from derive.options import SSType
from numeric.analyses.covariances import correlation_notes, covariances_of
from numeric.analyses.variance_components.estimators import RemlMethod, sloped_terms
from numeric.analyses.variance_components.moments import Weights
from numeric.arrays import Floats
from numeric.engine.cells import Cells

_MEAN = ""
"""The key of the mean's variance, which is not the name of any term."""


class SlopeMethod(RemlMethod):
    has_total = False
    moments = None

    def __init__(self, model: Model, cells: Cells, ss: SSType, level: float) -> None:
        super().__init__(model, cells, ss, level)
        written, covariance = self.known.written(), self._surface.model
        self._rows = {name: row for (name, partner), row in written.items() if partner is None}
        self.names = tuple(self._rows)
        values = self.known.values(written, self.variances)
        self.covariances = covariances_of(values, covariance.error_covariances(self.variances))
        if sloped := sloped_terms(model):
            self.notes += (
                f"With {listing(sloped)}, the variance of a measurement is not the same "
                "everywhere, so there is no total and no share. An intercept's variance is that "
                "where its term's covariates are zero and its factors at their first levels.",
            )
        self.notes += correlation_notes(model)
        self._includes_error = self.known.error_shift is not None
        if self._includes_error:
            self.notes += (
                "With one row for each of a unit's correlated effects, they cannot be told from "
                "the error. Their variances and covariances include its own.",
            )

    def vector(self, weights: Weights) -> Floats:
        if strange := [name for name in weights if name not in self._rows]:
            raise OptionError(f"{strange[0]} has several variances, so it cannot be in a sum.")
        return np.array(list(weights.values())) @ np.array([self._rows[name] for name in weights])

    def estimate(self, weights: Weights) -> float | None:
        """Return a weighted sum of the REML variances, or None if it is not estimable."""
        vector, linear = self.vector(weights), slice(self._surface.model.correlations.start)
        if not self.known.estimable(vector):
            return None
        return max(float(vector[linear] @ self.variances[linear]), 0.0)

    def missing(self) -> list[str]:
        return [
            name for name in super().missing() if not (self._includes_error and name == RESIDUAL)
        ]

    def mean(self) -> tuple[float, Weights]:
        weights = self._mean_weights()
        self._rows[_MEAN] = weights @ self._covariances(weights)
        return float(weights @ self.cells.means + self.cells.offset), {_MEAN: 1.0}
