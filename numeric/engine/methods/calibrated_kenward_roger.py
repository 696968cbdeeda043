"""The calibrated Kenward-Roger test: the greatest probability of a Kenward-Roger p as small.

Kenward and Roger's p ignores the scale and every mean that meets the null hypothesis, so its null
law depends on the covariance parameters alone. Let ``M(a)`` be the greatest probability, over
those, that it is at most ``a``. Then ``p = M(p_KR)`` is exact: if ``b`` is the largest level with
``M(b) <= alpha``, then ``p <= alpha`` implies ``p_KR <= b``, whose probability is at most
``alpha``.

Far in the tail ``M`` is not known, and p stops at a floor. There the p of the `fallback`, an exact
test with fixed weights, is taken if it is smaller. That is exact too: at a level above the floor
it changes no decision, and below the floor only the fallback can reject.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import special

from derive.theory.canonical import CanonicalForms, canonical_forms, canonical_model
from derive.theory.plan import Plan
from derive.theory.unit_model import unit_model
from numeric.arrays import Floats
from numeric.engine.calibrated_fit.curve import SizeCurve
from numeric.engine.calibrated_fit.lines import Residuals
from numeric.engine.calibrated_fit.size import size_curve
from numeric.engine.calibrated_fit.statistic import Fits, Statistic
from numeric.engine.calibrated_fit.unit_size import unit_size_curve
from numeric.engine.calibrated_fit.unit_statistic import UnitStatistic
from numeric.engine.methods.base import Run, Table, TermTest
from numeric.engine.projections.products import Product, times
from numeric.engine.responses import Responses
from numeric.memo import remembered
from numeric.progress import working

_Statistic = TypeVar("_Statistic", Statistic, UnitStatistic)


class CalibratedKenwardRoger(TermTest, Generic[_Statistic]):
    """A subclass says how the data sets are fitted, and how ``M`` is found."""

    undefined = "the model fits these data all but exactly, which leaves no error to test against"

    def __init__(self, table: Table, plan: Plan) -> None:
        super().__init__(table, plan)
        assert plan.null is not None
        random = {term.name: term for term in table.model.random_terms}
        kept = [name for name in plan.components if name not in self.backend.forms.error_lines]
        self._hypothesis = plan.term, plan.null, [random[name] for name in kept]

    @property
    @remembered
    def forms(self) -> CanonicalForms:
        return canonical_forms(self.backend.forms, *self._hypothesis)

    @property
    @abstractmethod
    def statistic(self) -> _Statistic: ...

    @abstractmethod
    def _fits(self, statistic: _Statistic, responses: Responses) -> Fits:
        """Return each response's fit, by this test's statistic or by that of one contrast."""

    @abstractmethod
    def _curve(self, statistic: _Statistic, mix: Floats | None = None) -> SizeCurve:
        """Return the statistic's size curve. With a `mix`, it tests the contrast ``mix @ z``."""

    @property
    @remembered
    def curve(self) -> SizeCurve:
        with working("Calibrating"):
            return self._curve(self.statistic)

    def _contrasts(self, expr: Any, responses: Responses) -> Floats:
        form = self.backend.evaluate(expr)
        if not form.space.rank:
            return responses.means[:0]
        columns = form.contrasts
        if isinstance(columns, Product):
            return times(columns.right.T, times(columns.left.T, responses.means))
        return columns.T @ responses.means

    def run(self, responses: Responses) -> Run:
        """The statistics are the fallback's run."""
        fits = self._fits(self.statistic, responses)
        run = Run.of(fits.F(self._contrasts(self.forms.z, responses)), self.plan.df1, fits.df)
        if self.fallback is None:
            return run
        F, df1, df2, statistics = vars(self.fallback.run(responses)).values()
        return replace(run, statistics=np.c_[F, df1, df2, statistics.reshape(len(F), -1)])

    def p(self, run: Run) -> Floats:
        p = self.curve.p(uncorrected := run.tail())
        beyond = uncorrected < self.curve.levels[-1]
        if beyond.any() and self.fallback and self.fallback.exact:
            own = run.statistics[beyond]
            p[beyond] = np.fmin(
                p[beyond], self.fallback.p(Run(own[:, 0], own[:, 1], own[:, 2], own[:, 3:]))
            )
        return p

    def rejects(self, run: Run, alpha: float) -> NDArray[np.bool_]:
        if alpha < self.curve.upper[-1]:
            return super().rejects(run, alpha)
        return self.curve.p(run.tail()) <= alpha

    def interval(self, mix: Floats, responses: Responses, alpha: float) -> tuple[float, float]:
        """Return one response's estimate of the mean of ``mix @ z``, and the half width of the
        interval that inverts this test of that one contrast, which is not finite if none does.

        ``z`` is ``backend.contrasts(forms.z).T @ cell means``.
        """
        length, z = float(np.linalg.norm(mix)), self._contrasts(self.forms.z, responses)
        if self.plan.df1 == 1:
            mix, length, statistic, curve = np.ones(1), float(mix[0]), self.statistic, self.curve
        else:
            mix = mix / length
            statistic = type(self.statistic)(self.statistic.model.along(mix))
            curve = self._curve(statistic, mix)
        slope, offset, df = (value.item() for value in self._fits(statistic, responses))
        critical = (
            -special.stdtrit(df, curve.level(alpha) / 2) if alpha >= curve.upper[-1] else np.inf
        )
        return length * ((mix @ z).item() + offset / slope), abs(length / slope) * float(critical)

    @property
    def reason(self) -> str:
        return (
            f"No simpler test serves, as {self.plan.obstacles[-1]}. p is the largest probability, "
            "over all the covariances that the model allows, of a Kenward-Roger p this small."
        )

    @property
    def note(self) -> str:
        return (
            "For {}, Kenward and Roger's p is made exact: it is corrected to the largest "
            "probability of one so small, over all the covariances that the model allows."
        )

    def details(self, responses: Responses, run: Run, p: float, alpha: float) -> dict[str, Any]:
        return {
            "numerator": None,
            "mean_squares": {},
            "multipliers": {},
            "uncorrected_p": run.tail().item(),
            "p_error": min(self.curve.error(run.tail()).item(), p),
        }

    @property
    def nuisance(self) -> list[str]:
        if self.table.model.correlated or self.table.model.errors.correlation:
            return super().nuisance
        return [*self.plan.components, *self.backend.design.error_weights]


class CalibratedCanonical(CalibratedKenwardRoger[Statistic]):
    """With up to three ratios of variances, or a correlation of the errors for one of them."""

    @property
    @remembered
    def statistic(self) -> Statistic:
        return Statistic(canonical_model(self.backend, *self._hypothesis))

    def _fits(self, statistic: Statistic, responses: Responses) -> Fits:
        r = self._contrasts(self.forms.r, responses)
        rest = responses.sum_of_squares(self.backend.evaluate(self.forms.rest))
        sums = [rest + responses.within_of(name) for name in self.backend.forms.error_variances]
        residuals = Residuals(r, np.array(sums)[: len(self.statistic.model.errors.df)])
        spread = responses.cleared(np.square(r).sum(axis=0)) + residuals.sums.sum(axis=0)
        return statistic.all_fits(residuals, spread > 0)

    def _curve(self, statistic: Statistic, mix: Floats | None = None) -> SizeCurve:
        """A contrast's curve is kept for others with its distribution.

        With one variance ratio, all contrasts have the same ``V_rr`` up to a scale. The eigenvalues
        of the joint ``V`` and that scale then fix the rest, up to a rotation of ``r``.
        """
        if mix is None:
            return size_curve(statistic)
        model, key = statistic.model, mix
        if len(model.random) == 1 and not model.errors.ranges:
            key = np.append(np.linalg.eigvalsh(model.random[0]), model.random[0][0, 0])
        known, name = self._curves(), (key.round(10) + 0.0).tobytes()
        return known.get(name) or known.setdefault(name, size_curve(statistic))

    @remembered
    def _curves(self) -> dict[bytes, SizeCurve]:
        return {}

    def estimator(self, covariance: Callable[[Floats], Floats]) -> Floats:
        q, used = self.plan.df1, filter(self.backend.rank, self.forms[:2])
        columns = np.hstack(list(map(self.backend.contrasts, used)))
        V = columns.T @ covariance(columns)
        columns = columns[:, :q] - columns[:, q:] @ np.linalg.solve(V[q:, q:], V[q:, :q])
        return columns @ np.linalg.inv(np.linalg.cholesky(columns.T @ covariance(columns))).T


class CalibratedUnits(CalibratedKenwardRoger[UnitStatistic]):
    """With two correlated effects in each unit, as in ``(x|g)``."""

    @property
    @remembered
    def statistic(self) -> UnitStatistic:
        return UnitStatistic(unit_model(self.backend, *self._hypothesis[:2]))

    def _fits(self, statistic: UnitStatistic, responses: Responses) -> Fits:
        whitened = np.sqrt(self.backend.design.layout.precisions)[:, None] * responses.means
        residuals = self.statistic.model.reduced(whitened, responses.within)
        return statistic.all_fits(residuals, residuals.sums > responses.floor)

    def _curve(self, statistic: UnitStatistic, mix: Floats | None = None) -> SizeCurve:
        return unit_size_curve(statistic)
