"""Intervals that cover at least their level at any variances, by inverting the calibrated test.

The estimate's weights must owe nothing to the responses, so it is not the REML one. A contrast that
the recommended tests cover takes its weights from their numerators, so that a term with two levels
gets an interval that agrees with its test. Any other line is estimated by generalized least
squares, as if each variance were the error's over the median size of its term's levels.
"""

import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from derive.errors import LimitError
from derive.model.rebasing import has_no_origin
from derive.model.terms import Term
from derive.theory.recommendation import denominators, moving_components, square_df, unseen
from numeric.analyses.means.inference import Inference
from numeric.analyses.means.marginal_means import MarginalMeans
from numeric.analyses.means.multiplicity import critical_t
from numeric.analyses.means.quadratics import bound, vanishes, variance_coefficients
from numeric.analyses.means.result import Interval
from numeric.arrays import Floats
from numeric.engine.calibrating.calibration import Calibration
from numeric.engine.calibrating.rule import threshold
from numeric.engine.cells import Cells
from numeric.engine.covariance.arrangement import Arrangement
from numeric.engine.covariance.equations import Equations
from numeric.engine.kernel import Kernel, kernel_of
from numeric.engine.methods.base import Table
from numeric.engine.projections import Form
from numeric.engine.projections.subspaces import DenseSpace
from numeric.engine.responses import Responses
from numeric.engine.unit_sizes import level_sizes, typical

MAX_CALIBRATED = 300
"""The most lines of one table that are each given a calibration of their own."""

_Critical = tuple[Calibration, Floats] | None
_CRITICAL: WeakKeyDictionary[Kernel, dict[Hashable, _Critical]] = WeakKeyDictionary()
"""Calibrations depend on the layout alone, so they are kept as long as its kernel is."""


class _Estimators(NamedTuple):
    """Line i has the estimator ``weights @ rows[i]``, with the variance ``scales[i]`` per unit of
    the error's. It has `student`'s t if only the error moves it, and else needs a calibration."""

    weights: Floats
    rows: sparse.csr_array
    estimates: Floats
    scales: Floats
    student: NDArray[np.bool_]
    affordable: NDArray[np.bool_]


class Guarantees:
    """The guaranteed intervals of the approximate lines. Each is worked out when asked for.

    `origin` holds the centred values of the covariates at which the `means` of `term` are taken.
    """

    def __init__(
        self,
        structure: Arrangement,
        cells: Cells,
        term: Term,
        means: MarginalMeans,
        origin: Mapping[str, Floats],
        inference: Inference,
    ) -> None:
        self.structure, self.cells, self.term, self.origin = structure, cells, term, origin
        self.functions, self.inference = means.functions[:, structure.fixed.kept], inference
        self.families = inference.lines.families[: inference.size]
        self.wanted = (inference.se > 0) & (inference.found.against == "")

    def interval(self, line: int) -> Interval | None:
        """Return a line's interval, or None. Those of a family hold together, by Bonferroni."""
        inference = self.inference
        if inference.options.guaranteed is False or not self.wanted[line] or not self._prepared:
            return None
        weights, rows, estimates, scales, student, affordable = self._prepared
        is_contrast = line >= inference.size
        alpha = inference.alpha / (inference.most if is_contrast and self.adjusted else 1)
        square = math.nan
        if student[line]:
            square = self._student_square(alpha)
        elif affordable[line]:
            with suppress(LimitError):
                square = self._calibrated_square(weights @ rows[[line]].toarray()[0], alpha)
        if not 0 < (half_width := math.sqrt(scales[line] * square)) < math.inf:
            return None
        estimate = float(estimates[line] + inference.shift[line])
        return Interval(estimate, estimate - half_width, estimate + half_width)

    @property
    def adjusted(self) -> bool:
        return self.inference.method != "none"

    @cached_property
    def _prepared(self) -> _Estimators | None:
        """What all lines share. None if the layout is too large, or the errors are not alike."""
        if self.structure.fixed.design.model.errors.has_parameters:
            return None
        try:
            weights, rows = self._estimators(self.inference.lines.rows)
            error = self._kernel.backend.evaluate(self._kernel.backend.forms.error)
        except LimitError:
            return None
        precisions, size = self.structure.model.errors.precisions, self.inference.size
        coefficients = variance_coefficients(self.structure, weights, rows)
        shared = error.root(weights / precisions[:, None])
        tiny = 1e-20 * bound(rows, (weights**2 / precisions[:, None]).sum(axis=0))
        student = ~coefficients[:, :-1].any(axis=1) & vanishes(rows, shared.T @ shared, tiny)
        affordable = self.wanted & ~student
        for table in (affordable[:size], affordable[size:]):
            table &= table.sum() <= MAX_CALIBRATED
        estimates = rows @ (self.cells.means @ weights)
        return _Estimators(weights, rows, estimates, coefficients[:, -1], student, affordable)

    @cached_property
    def _kernel(self) -> Kernel:
        """The kernel whose tests are at the `origin`, where the model allows it to be moved."""
        model, layout = self.structure.fixed.design.model, self.cells.layout
        centres = {
            name: 0.0 - self.origin[name][0] if has_no_origin(model, name) else centre
            for name, centre in layout.centres.items()
        }
        return kernel_of(model, replace(layout, centres=centres) if centres else layout, 3)

    def _estimators(self, rows: sparse.csr_array) -> tuple[Floats, sparse.csr_array]:
        """Weights on the cells, and the rows that mix their columns into each estimator."""
        design, variances = (
            self.structure.fixed.design,
            np.zeros(len(self.structure.model.parameters)),
        )
        for effects in self.structure.model.effects:
            if effects.term and not (effects.term.covariates or effects.is_correlated):
                variances[effects.places] = 1 / typical(level_sizes(design, effects.term))
        variances[-1] = 1
        general = Equations(self.structure, variances).estimators(self.functions)
        if (tested := self._from_tests()) is None:
            return general, rows
        totals = rows @ np.eye(self.families.max() + 1)[self.families]
        inside = abs(totals).sum(axis=1) <= 1e-12 * abs(rows).sum(axis=1)
        parts = [rows.multiply(chosen[:, None]) for chosen in (~inside, inside)]
        return np.hstack([general, tested]), sparse.hstack(parts, format="csr")

    def _from_tests(self) -> Floats | None:
        """Weights for each mean less its family's average, if the tests' numerators hold those."""
        columns = [
            self._kernel.backend.contrasts(form)
            for test in self._kernel.recommended.values()
            if set(test.term.factors) <= set(self.term.factors) and not test.term.random
            if set(test.term.covariates) >= set(self.term.covariates)
            for form in test.numerators
        ]
        if not columns:
            return None
        contrasts, members = np.hstack(columns), np.eye(self.families.max() + 1)[self.families]
        wanted = (self.functions - (members / members.sum(axis=0)) @ members.T @ self.functions).T
        expected = self.structure.fixed.columns.T @ contrasts
        mixes = np.linalg.lstsq(expected, wanted, rcond=1e-10)[0]
        unbiased = np.abs(expected @ mixes - wanted).max() <= 1e-9 * np.abs(wanted).max()
        return contrasts @ mixes if unbiased else None

    @cached_property
    def _responses(self) -> Responses:
        return self._kernel.responses(
            self.cells.means[:, None], self.cells.within.sum(keepdims=True)
        )

    @cached_property
    def _error(self) -> tuple[float, int]:
        """The error's mean square and its df."""
        backend, responses = self._kernel.backend, self._responses
        df = square_df(backend, backend.forms.error_name, backend.forms.error)
        total = (backend.evaluate(backend.forms.error).value(responses.means) + responses.within)[0]
        return (total / df if df else math.nan), df

    def _student_square(self, alpha: float) -> float:
        """Return the squared half width for an estimator of unit length with Student's t."""
        square, df = self._error
        return float(square * critical_t(alpha, np.array(df)) ** 2)

    def _calibrated_square(self, estimator: Floats, alpha: float) -> float:
        """Return the squared half width for this estimator, if it had unit length; or NaN."""
        root = np.sqrt(self.structure.model.errors.precisions)
        unit = estimator / root / np.linalg.norm(estimator / root)
        known, key = _CRITICAL.setdefault(self._kernel, {}), (unit.tobytes(), alpha)
        if key not in known:
            known[key] = self._critical(Form(root, DenseSpace(unit[:, None])), alpha)
        if (found := known[key]) is None:
            return math.nan
        calibration, multipliers = found
        responses = self._responses
        squares = calibration.mean_squares(responses.sum_of_squares, responses.within_of)[0, 1:]
        return float(threshold(multipliers, squares))

    def _critical(self, form: Form, alpha: float) -> _Critical:
        """Return the calibration of one estimator, with its multipliers at this level."""
        known = _CRITICAL[self._kernel]
        for table in dict.fromkeys(test.table for test in self._kernel.recommended.values()):
            if (calibration := self._calibration(table, form)) is None:
                continue
            if (key := (table, _distribution(calibration, form), alpha)) not in known:
                exact = calibration.law.exact
                multipliers = calibration.rule.critical(alpha) if exact else None
                known[key] = None if multipliers is None else (calibration, multipliers)
            if known[key]:
                return known[key]
        return None

    def _calibration(self, table: Table, form: Form) -> Calibration | None:
        backend = table.backend
        moving = moving_components(backend, [form], None)
        squares, components = denominators(table, moving)
        forms = [form, *squares.values()]
        bars = table.model.correlated
        if unseen(backend, moving, squares) or not all(
            backend.sees_one_effect(forms, bar, self.term) for bar in bars
        ):
            return None
        below = {name: backend.evaluate(square) for name, square in squares.items()}
        return Calibration(backend, [form], below, components)


def _distribution(calibration: Calibration, form: Form) -> Hashable:
    """Return a key that estimators share only if their tests have one null distribution.

    That of an estimator which is independent of the mean squares rests on its variance alone.
    """
    backend, names = calibration.backend, calibration.components
    squares = calibration.denominators.values()
    if not all(backend.is_uncorrelated(form, square, k) for square in squares for k in names):
        return form
    return tuple((k, f"{backend.trace(form, k):.9e}") for k in names)
