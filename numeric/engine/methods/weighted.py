"""The calibrated test, with a numerator that weighs random terms instead of projecting them out.

Its contrasts are those of generalized least squares at fixed variances. For levels of ``n`` rows,
a variance of ``1 / (1 + sqrt(1 + n))`` times the error's is as efficient when the truth is 0 as
when it is 1, so its least efficiency between those is the greatest that fixed weights can have.
"""

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from derive.theory.forms import COUNTS, UNIT, Reduction, Span
from numeric.arrays import Floats
from numeric.engine.methods.calibrated import Calibrated
from numeric.engine.projections import Form
from numeric.engine.projections.subspaces import DenseSpace
from numeric.engine.unit_sizes import typical
from numeric.memo import remembered


class Weighted(Calibrated):
    @property
    @remembered
    def numerators(self) -> list[Form]:
        """One form for each group of contrasts whose variances lie within a factor of 2. The
        calibration weighs each form by its variance."""
        backend = self.backend
        beyond = backend.evaluate(Reduction(COUNTS, Span(UNIT), self.plan.null))
        root = beyond.weights[:, None]
        least_squares = backend.contrasts(self.plan.numerators[0]) / root

        def covariance(vectors: Floats) -> Floats:
            """In the whitened cells, with the null projected out."""
            columns = beyond.space.project(vectors.reshape(len(root), -1))
            added = sum(
                ratio * backend.covariance(k, root * columns) for k, ratio in ratios.items()
            )
            return (columns + beyond.root(added)).reshape(vectors.shape)

        ratios = self._ratios()
        operator = LinearOperator((least_squares.size,) * 2, covariance, dtype=float)
        # Any solution gives a valid test, so one that has not quite converged does no harm.
        solved = cg(operator, least_squares.ravel(), rtol=1e-10, maxiter=500)[0]
        contrasts = np.linalg.qr(beyond.space.project(solved.reshape(len(root), -1)))[0]
        variances, axes = linalg.eigh(contrasts.T @ covariance(contrasts))
        groups = np.floor(np.log2(variances / variances[0]) + 1e-6)
        spaces = (DenseSpace(contrasts @ axes[:, groups == group]) for group in np.unique(groups))
        return [Form(beyond.weights, space) for space in spaces]

    def _ratios(self) -> dict[str, float]:
        """Return each random term's variance over the error's, as the weights suppose it."""
        backend, ratios = self.backend, {}
        layout = backend.design.layout
        for term in self.table.model.random_terms:
            if term.name in self.plan.components and term != backend.forms.error_term:
                counts = np.bincount(backend.design.grouping(term).codes, layout.counts)
                rows = typical(counts.astype(float))
                ratios[term.name] = (np.sqrt(1 + rows) - 1) / typical(
                    backend.level_sizes(term.name)
                )
        return ratios
