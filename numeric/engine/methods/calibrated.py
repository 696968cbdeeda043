"""The calibrated test: one mean square against several, at the least favourable variances."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from derive.errors import listing
from numeric.arrays import Floats
from numeric.deferred import later
from numeric.engine.calibrating.calibration import Calibration
from numeric.engine.calibrating.rule import threshold
from numeric.engine.centring import far_slopes
from numeric.engine.methods.base import Run, TermTest
from numeric.engine.projections import Form
from numeric.engine.responses import Responses
from numeric.memo import remembered
from numeric.progress import working

_LARGE_SAMPLE = (
    "The layout is too large for the exact law of its mean squares, so p comes from their exact "
    "means and covariances."
)


class Calibrated(TermTest):
    @property
    @remembered
    def calibration(self) -> Calibration:
        squares = {name: self.backend.evaluate(form) for name, form in self.plan.squares.items()}
        return Calibration(self.backend, self.numerators, squares, self.plan.components)

    @property
    def numerators(self) -> list[Form]:
        return list(map(self.backend.evaluate, self.plan.numerators))

    def estimator(self, covariance: Callable[[Floats], Floats]) -> Floats:
        parts = self.calibration.numerators.items()
        return np.hstack([weight**0.5 * self.backend.contrasts(form) for form, weight in parts])

    def run(self, responses: Responses) -> Run:
        squares = self.calibration.mean_squares(responses.sum_of_squares, responses.within_of)
        return Run.of(np.full(len(squares), np.nan), self.plan.df1, np.nan, squares)

    def p(self, run: Run) -> Floats:
        with working("Calibrating"):
            return self.calibration.rule.p(run.statistics)

    def rejects(self, run: Run, alpha: float) -> NDArray[np.bool_]:
        """One critical value serves all the responses, and costs far less than their p-values.
        The two can disagree on a response whose p is within 0.1% of `alpha`."""
        if (multipliers := self._critical(alpha)) is None:
            return super().rejects(run, alpha)
        numerator, squares = run.statistics[:, 0], run.statistics[:, 1:]
        return (numerator > threshold(multipliers, squares)) & squares.any(axis=1)

    @remembered
    def _critical(self, alpha: float) -> Floats | None:
        with working("Calibrating"):
            return self.calibration.rule.critical(alpha)

    @property
    def exact(self) -> bool:
        """False where only the large-sample law is within reach."""
        return self.calibration.law.exact

    @property
    def reason(self) -> str:
        return self._instead_of_a_ratio(
            "The calibrated test sets it against the mean squares of "
            f"{listing(self.plan.squares, 12)}, and p is the largest probability of such a result "
            "at any values of the variances."
        ) + f" {_LARGE_SAMPLE}" * (not self.exact)

    @property
    def note(self) -> str:
        if not self.exact:
            return "{}: calibrated, but not exact. " + _LARGE_SAMPLE
        return (
            "No ratio of mean squares is exact for {}. A calibrated test has no F: its p is the "
            "largest probability of such a result at any values of the variances."
        )

    def details(self, responses: Responses, run: Run, p: float, alpha: float) -> dict[str, Any]:
        def by_name(values: Floats) -> dict[str, float]:
            return dict(zip(self.plan.squares, values.tolist(), strict=True))

        return {
            "numerator": float(run.statistics[0, 0]),
            "mean_squares": by_name(run.statistics[0, 1:]),
            "multipliers": later(lambda: by_name(self.calibration.rule.multipliers(alpha))),
        }

    @property
    def nuisance(self) -> list[str]:
        if self.backend.forms.model.correlated:
            return super().nuisance
        return [*self.plan.components, *self.backend.design.error_weights]

    @property
    def refusal(self) -> str | None:
        far = far_slopes(self.backend.design)
        if not (far and self.calibration.loses_digits):
            return None
        return (
            f"its test needs the effects at {far[0]} = 0, which is too far from the data to "
            f"compute on a layout of this size. Write {self.table.model.covariates.centred(far[0])}"
        )
