"""Intervals that cover at least their level at any variances, by inverting the calibrated test.

The estimate's weights must owe nothing to the responses, so it is not the REML one. A contrast that
the recommended tests cover takes its weights from their numerators, so that a term with two levels
gets an interval that agrees with its test. Any other line is estimated by generalized least
squares, as if each variance were the error's over the median size of its term's levels.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sparse

from derive.errors import LimitError
from derive.model.layout import Codes
from derive.model.rebasing import has_no_origin
from derive.model.terms import Term
from derive.theory.recommendation import denominators, moving_components, square_df, unseen
from numeric.analyses.means.multiplicity import critical_t
from numeric.analyses.means.quadratics import bound, vanishes, variance_coefficients
from numeric.arrays import Floats
from numeric.engine.calibrating.calibration import Calibration
from numeric.engine.calibrating.rule import threshold
from numeric.engine.cells import Cells
from numeric.engine.covariance.arrangement import Structure
from numeric.engine.covariance.equations import Equations
from numeric.engine.kernel import Kernel, kernel_of
from numeric.engine.outcome import centre, sums_of
from numeric.engine.projections import Form
from numeric.engine.projections.subspaces import DenseSpace
from numeric.engine.unit_sizes import level_sizes, typical
from numeric.progress import track

MAX_CALIBRATED = 300
"""The most lines of one table that are each given a calibration of their own."""

_Bar = tuple[Calibration, Floats] | None
_BARS: WeakKeyDictionary[Kernel, dict[tuple[bytes, float], _Bar]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Guarantees:
    """`functions` are the marginal means of `term`, on the kept columns of the structure's coding.
    `families` numbers the sets of them that are compared."""

    structure: Structure
    cells: Cells
    term: Term
    functions: Floats
    families: Codes

    def intervals(self, rows: sparse.csr_array, alpha: float) -> tuple[Floats, Floats]:
        """Each row's estimate, without the cells' offset, and its half width or NaN."""
        try:
            weights, rows = self._estimators(rows)
            return rows @ (self.cells.means @ weights), self._reaches(weights, rows, alpha)
        except LimitError:
            return np.full(rows.shape[0], np.nan), np.full(rows.shape[0], np.nan)

    @cached_property
    def _kernel(self) -> Kernel:
        """Its covariates are centred where the model allows, so that it tests at their means."""
        model, layout = self.structure.fixed.design.model, self.cells.layout
        centres = {x: at * (not has_no_origin(model, x)) for x, at in layout.centres.items()}
        return kernel_of(model, replace(layout, centres=centres) if centres else layout, 3)

    def _estimators(self, rows: sparse.csr_array) -> tuple[Floats, sparse.csr_array]:
        """Weights on the cells, and the rows that mix their columns into each estimator."""
        design, variances = self.structure.fixed.design, np.zeros(self.structure.components)
        for effects in self.structure.effects:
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
            for plan in self._kernel.recommended.values()
            if set(plan.term.factors) <= set(self.term.factors) and not plan.term.random
            if set(plan.term.covariates) >= set(self.term.covariates)
            for form in self._kernel.numerators(plan)
        ]
        if not columns:
            return None
        contrasts, members = np.hstack(columns), np.eye(self.families.max() + 1)[self.families]
        wanted = (self.functions - (members / members.sum(axis=0)) @ members.T @ self.functions).T
        expected = self.structure.fixed.columns.T @ contrasts
        mixes = np.linalg.lstsq(expected, wanted, rcond=1e-10)[0]
        unbiased = np.abs(expected @ mixes - wanted).max() <= 1e-9 * np.abs(wanted).max()
        return contrasts @ mixes if unbiased else None

    def _reaches(self, weights: Floats, rows: sparse.csr_array, alpha: float) -> Floats:
        backend, precisions = self._kernel.backend, self.structure.precisions
        means, floor = centre(self._kernel.design, self.cells.means[:, None])
        sums, within = sums_of(means, floor), self.cells.within.sum(keepdims=True)
        coefficients = variance_coefficients(self.structure, weights, rows)
        scales, reaches = coefficients[:, -1], np.full(rows.shape[0], np.nan)

        # Where only the error moves an estimate, the rule is Student's t.
        error = backend.evaluate(backend.forms.error)
        shared = error.root(weights / precisions[:, None])
        tiny = 1e-20 * bound(rows, (weights**2 / precisions[:, None]).sum(axis=0))
        plain = ~coefficients[:, :-1].any(axis=1) & vanishes(rows, shared.T @ shared, tiny)
        if df := square_df(backend, backend.forms.error_name, backend.forms.error):
            square = (error.value(means) + within)[0] / df
            reaches[plain] = critical_t(alpha, np.array(df)) * np.sqrt(scales[plain] * square)

        others = np.flatnonzero(~plain)
        for place in track(others if len(others) <= MAX_CALIBRATED else others[:0], "Intervals"):
            estimator = weights @ rows[[place]].toarray()[0]
            if bar := self._bar(estimator, alpha):
                calibration, multipliers = bar
                squares = calibration.mean_squares(sums, within)[0, 1:]
                reaches[place] = np.sqrt(scales[place] * threshold(multipliers, squares))
        return np.where(reaches > 0, reaches, np.nan)

    def _bar(self, estimator: Floats, alpha: float) -> _Bar:
        """The calibration of one estimator, and its multipliers. They go with the layout."""
        root = np.sqrt(self.structure.precisions)
        unit = estimator / root / np.linalg.norm(estimator / root)
        known, key = _BARS.setdefault(self._kernel, {}), (unit.tobytes(), alpha)
        if key not in known:
            homes = [self._kernel.home(plan) for plan in self._kernel.recommended.values()]
            form = Form(root, DenseSpace(unit[:, None]))
            found = (self._calibration(home, form) for home in dict.fromkeys(homes))
            calibration = next(filter(None, found), None)
            known[key] = None
            if calibration and (multipliers := calibration.rule.critical(alpha)) is not None:
                known[key] = calibration, multipliers
        return known[key]

    def _calibration(self, kernel: Kernel, form: Form) -> Calibration | None:
        backend = kernel.backend
        moving = moving_components(backend, [form], None)
        squares, components = denominators(kernel.table, moving)
        forms = [form, *squares.values()]
        bars = kernel.design.model.correlated
        if unseen(backend, moving, squares) or not all(
            backend.sees_one_effect(forms, bar, self.term) for bar in bars
        ):
            return None
        below = {name: backend.evaluate(square) for name, square in squares.items()}
        calibration = Calibration(backend, [form], below, components)
        return calibration if calibration.law.exact else None
