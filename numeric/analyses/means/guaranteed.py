"""Intervals that cover at least their level at any variances, by inverting the recommended tests.

A contrast within the hypothesis of a calibrated Kenward-Roger test inverts that test, in which REML
chooses the weights. Any other line has weights that owe nothing to the responses, and inverts the
calibrated test. It takes them from the recommended tests' numerators, if those cover it, so that a
term with two levels gets an interval that agrees with its p. Otherwise it is estimated by
generalized least squares, as if each variance were the error's over its levels' median size.

Each line needs its own calibration. Where they are too many, the contrasts are estimated with the
random terms projected out, which gives Student's t and loses the information between blocks.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from derive.errors import LimitError
from derive.model.rebasing import has_no_origin
from derive.model.terms import Term
from derive.theory.fixed_forms import square_df
from numeric.analyses.means import calibrated_t
from numeric.analyses.means.inference import Inference
from numeric.analyses.means.marginal_means import MarginalMeans
from numeric.analyses.means.multiplicity import critical_t
from numeric.analyses.means.quadratics import bound, vanishes, variances
from numeric.analyses.means.result import Interval
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.covariance.arrangement import Arrangement
from numeric.engine.covariance.equations import Equations
from numeric.engine.kernel import Kernel, kernel_of
from numeric.engine.methods.base import TermTest
from numeric.engine.methods.calibrated_kenward_roger import CalibratedKenwardRoger
from numeric.engine.methods.weighted import Weighted
from numeric.engine.projections import Form
from numeric.engine.quadratics import quadratic
from numeric.engine.responses import Responses
from numeric.engine.unit_sizes import level_sizes, typical
from numeric.memo import remembered

MAX_CALIBRATED = 300
"""The most lines of one table that are each given a calibration of their own."""

MAX_REML_WEIGHTED = 45, 10
"""The most contrasts that each get a calibrated Kenward-Roger test, if it has one covariance
parameter beside the scale, or more. They take about 0.15 s each, or 1 to 5 s."""

_FEW_DF = 4
"""On fewer, Student's 95% point is over 3, and Bonferroni's far more."""


class _Estimators(NamedTuple):
    """Line i has the estimator ``weights @ rows[i]`` on the cell means.

    Where it has Student's t on the error's mean square, `student` holds its half width, and else
    NaN. The other lines are calibrated if they are `affordable`.
    """

    weights: Floats
    rows: sparse.csr_array
    estimates: Floats
    student: Floats
    affordable: NDArray[np.bool_]


class Guarantees:
    """The guaranteed intervals of the approximate lines. Each is worked out when asked for.

    `origin` holds the centred values of the covariates at which the `means` of `term` are taken.
    The intervals of a family hold together, by Bonferroni's method, if it is `adjusted`.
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
        self.adjusted = inference.method != "none"
        self._alphas = np.full(len(self.wanted), inference.alpha)
        self._alphas[inference.size :] /= inference.most if self.adjusted else 1

    def interval(self, line: int) -> Interval | None:
        """Return a line's interval, or None if it has none."""
        if self.inference.options.guaranteed is False or not self.wanted[line]:
            return None
        return self._reml_weighted(line) or self._fixed_weighted(line)

    @remembered
    def _reml_weighted(self, line: int) -> Interval | None:
        """Return the interval that inverts a calibrated Kenward-Roger test, if one covers it."""
        if line not in self._covered:
            return None
        test, mix = self._covered[line]
        return _interval(*test.interval(mix, self._responses, float(self._alphas[line])))

    def _fixed_weighted(self, line: int) -> Interval | None:
        if not self._fixed:
            return None
        weights, rows, estimates, student, affordable = self._fixed
        half_width = float(student[line])
        if affordable[line]:
            estimator, alpha = weights @ rows[[line]].toarray()[0], float(self._alphas[line])
            with suppress(LimitError):
                half_width = calibrated_t.half_width(
                    self._kernel, self.term, estimator, alpha, self._responses
                )
        return _interval(float(estimates[line]), half_width)

    @cached_property
    def _tests(self) -> list[TermTest]:
        """The recommended tests of the fixed terms that the contrasts may be made of."""
        with suppress(LimitError):
            return [
                test
                for test in self._kernel.recommended.values()
                if set(test.term.factors) <= set(self.term.factors) and not test.term.random
                if set(test.term.covariates) >= set(self.term.covariates)
            ]
        return []

    @cached_property
    def _covered(self) -> dict[int, tuple[CalibratedKenwardRoger, Floats]]:
        """For each contrast that lies in such a test's hypothesis, the test, and the mix of its
        least-squares contrasts that estimates the line. Empty if they are too many."""
        size, covered = self.inference.size, {}
        lines = size + np.flatnonzero(self.wanted[size:])
        for test in self._tests if len(lines) else ():
            if not isinstance(test, CalibratedKenwardRoger):
                continue
            parameters = len(test.plan.components) - 1 + bool(test.table.model.errors.correlation)
            if test.plan.df1 > 1 and len(lines) > MAX_REML_WEIGHTED[parameters > 1]:
                continue
            wanted = (self.inference.lines.rows[lines] @ self.functions).T
            mixes, unbiased = self._mixes(test.backend.contrasts(test.forms.z), wanted)
            for line, mix in zip(lines[unbiased].tolist(), mixes.T[unbiased], strict=True):
                covered[line] = test, mix
        return covered

    def _mixes(self, contrasts: Floats, wanted: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Return the mixes of these contrasts of the cell means that estimate the `wanted`
        columns of functions, and whether each does so without bias."""
        expected = self.structure.fixed.columns.T @ contrasts
        mixes = np.linalg.lstsq(expected, wanted, rcond=1e-10)[0]
        return mixes, np.abs(expected @ mixes - wanted).max(axis=0) <= 1e-9 * np.abs(wanted).max()

    def efficiencies(self) -> Floats:
        """Return the share of the information on each line that its guaranteed interval uses.

        It is the variance of the GLS estimate over that of the interval's, both at the REML fit.
        """
        shares = np.ones(len(self.wanted))
        lines = [
            line for line in np.flatnonzero(self.wanted).tolist() if not self._reml_weighted(line)
        ]
        if lines and self._fixed:
            fit, (weights, rows, *_) = self.inference.found.fit(), self._fixed
            model = fit.covariance
            own = quadratic(rows[lines], weights.T @ model.times(model.phi(fit.theta), weights))
            wanted = self.inference.lines.rows[lines]
            shares[lines] = fit.estimate_rows(wanted, self.functions, "satterthwaite")[1] / own
        return shares

    @cached_property
    def _fixed(self) -> _Estimators | None:
        """The estimators whose weights the layout fixes. None if it is too large for them, or if
        the errors are correlated, which the mean squares take no account of."""
        if self.structure.fixed.design.model.errors.correlation:
            return None
        try:
            weights, rows = self._estimators(self.inference.lines.rows)
            is_student, student = self._student(weights, rows)
        except LimitError:
            return None
        affordable, size = self.wanted & ~is_student, self.inference.size
        for table in (affordable[:size], affordable[size:]):
            table &= table.sum() <= MAX_CALIBRATED
        estimates = rows @ (self.cells.means @ weights) + self.inference.shift
        return _Estimators(weights, rows, estimates, student, affordable)

    def _student(self, weights: Floats, rows: sparse.csr_array) -> tuple[NDArray[np.bool_], Floats]:
        """Return which estimators have Student's t on the error's mean square, and their half
        widths. They hold no random effect, and are independent of that mean square."""
        model, backend, responses = self.structure.model, self._kernel.backend, self._responses
        error, scaled = (
            backend.evaluate(backend.forms.error),
            weights / model.errors.precisions[:, None],
        )
        gram, shared = weights.T @ scaled, error.root(scaled)
        chosen = vanishes(rows, shared.T @ shared, 1e-20 * bound(rows, gram.diagonal()))
        chosen &= model.has_plain_errors
        for k in range(model.random.stop):
            chosen &= variances(rows, weights, weights.T @ model.component(k, weights)) == 0
        df = square_df(backend, backend.forms.error_name, backend.forms.error)
        square = (error.value(responses.means) + responses.within)[0] / df if df else math.nan
        multiples = critical_t(self._alphas, np.array(df))
        return chosen, np.where(chosen, multiples * np.sqrt(square * quadratic(rows, gram)), np.nan)

    @cached_property
    def _kernel(self) -> Kernel:
        """The kernel whose tests are at the `origin`, where the model allows it to be moved."""
        model, layout = self.structure.fixed.design.model, self.cells.layout
        centres = {
            name: 0.0 - self.origin[name][0] if has_no_origin(model, name) else centre
            for name, centre in layout.centres.items()
        }
        return kernel_of(model, replace(layout, centres=centres) if centres else layout, 3)

    @cached_property
    def _responses(self) -> Responses:
        return self._kernel.responses(self.cells.means[:, None], self.cells.within[:, None])

    def _estimators(self, rows: sparse.csr_array) -> tuple[Floats, sparse.csr_array]:
        """Return weights on the cells, and the rows that mix their columns into each estimator."""
        design, model = self.structure.fixed.design, self.structure.model
        theta = np.zeros(len(model.parameters))
        for effects in model.effects:
            if effects.term and not (effects.term.covariates or effects.is_correlated):
                theta[effects.indices] = 1 / typical(level_sizes(design, effects.term))
        theta[model.error_variances] = 1
        general = Equations(self.structure, theta).estimators(self.functions)
        found = (self._from_forms(forms) for forms in self._numerators() if forms)
        if (tested := next((each for each in found if each is not None), None)) is None:
            return general, rows
        totals = rows @ np.eye(self.families.max() + 1)[self.families]
        inside = abs(totals).sum(axis=1) <= 1e-12 * abs(rows).sum(axis=1)
        parts = [rows.multiply(chosen[:, None]) for chosen in (~inside, inside)]
        return np.hstack([general, tested]), sparse.hstack(parts, format="csr")

    def _numerators(self) -> Iterator[list[Form]]:
        """Yield the sets of forms that the contrasts' weights may come from, the best first."""
        backend, count = self._kernel.backend, self.wanted[self.inference.size :].sum()
        by_reml = any(isinstance(test, CalibratedKenwardRoger) for test in self._tests)
        too_many = count > (MAX_REML_WEIGHTED[0] if by_reml else MAX_CALIBRATED)
        if too_many or any(map(_rests_on_few_df, self._tests)):
            yield [backend.evaluate(backend.forms.wald(test.term)) for test in self._tests]
        yield [form for test in self._tests for form in test.numerators]

    def _from_forms(self, forms: list[Form]) -> Floats | None:
        """Return weights for each mean less its family's average, if the forms hold them all."""
        backend, members = self._kernel.backend, np.eye(self.families.max() + 1)[self.families]
        if not (columns := [backend.contrasts(form) for form in forms if backend.rank(form)]):
            return None
        wanted = (self.functions - (members / members.sum(axis=0)) @ members.T @ self.functions).T
        mixes, unbiased = self._mixes(contrasts := np.hstack(columns), wanted)
        return contrasts @ mixes if unbiased.all() else None


def _rests_on_few_df(test: TermTest) -> bool:
    """Whether a test of several df weighs in a variance that has so few df that the intervals
    would be far wider than those within blocks."""
    squares = test.plan.squares.items() if isinstance(test, Weighted) and test.plan.df1 > 1 else ()
    return any(square_df(test.backend, name, form) < _FEW_DF for name, form in squares)


def _interval(estimate: float, half_width: float) -> Interval | None:
    is_finite = 0 < half_width < math.inf
    return Interval(estimate, estimate - half_width, estimate + half_width) if is_finite else None
