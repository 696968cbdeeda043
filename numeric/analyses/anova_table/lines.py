"""One response's run through a kernel, as the lines of its table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from derive.display.printout import TIE
from derive.model.terms import RESIDUAL
from derive.theory.plan import Plan
from numeric.analyses.anova_table.records import CalibratedTest, Draws, FTest, Line
from numeric.analyses.anova_table.tables import weighted_sum
from numeric.deferred import later
from numeric.distributions.f_ratio import upper_tail
from numeric.engine.centring import lost_origins
from numeric.engine.exact_tests import EqualizedTest
from numeric.engine.explanations import classical_hypothesis, hypothesis, why
from numeric.engine.kernel import Kernel
from numeric.engine.outcome import Outcome, Ratio, quasi_f
from numeric.engine.repeated import Sphericity

_Test: TypeAlias = FTest | CalibratedTest | None
_Usual: TypeAlias = Callable[[], FTest | None]


@dataclass(frozen=True, eq=False)
class Lines:
    """`alpha` is the size at which multipliers are shown and draws are counted."""

    kernel: Kernel
    outcome: Outcome
    alpha: float

    def line(self, name: str) -> Line:
        expectation, ss = self.kernel.table.lines[name], float(self.outcome.sums[name][0])
        figures = (
            name,
            name in self.kernel.design.model.components,
            expectation.df,
            ss,
            ss / expectation.df if expectation.df else None,
            {component: float(value) for component, value in expectation.coefficients.items()},
            expectation.fixed,
        )
        if name == RESIDUAL:
            return Line(*figures)
        # These share their work without the line itself, which would then be slow to be freed.
        classical = cache(lambda: self._classical(name))
        both_sides = cache(lambda: None if classical() else self._both_sides(name))
        recommended = cache(lambda: self._recommended(name, classical, both_sides))
        return Line(
            *figures,
            later(lambda: self._papers_test(name, classical, recommended)),
            later(classical),
            later(both_sides),
            later(recommended),
            later(lambda: self._sphericity(name)),
        )

    def _papers_test(self, name: str, classical: _Usual, recommended: Callable[[], _Test]) -> _Test:
        kernel, plan = self.kernel, self.kernel.plans[name]
        if plan.method in (None, "ratio", "synthesized") and kernel.home(plan) is kernel:
            test = plan.method and classical()
            return test and replace(test, reason=why(kernel, plan))
        if kernel.design.model.extended:
            return recommended()
        test = self._exact_f(plan)
        if test and plan.randomized:
            return replace(test, draws=later(lambda: self._draws(plan)))
        return test

    def _recommended(self, name: str, classical: _Usual, both_sides: _Usual) -> _Test:
        kernel, plan = self.kernel, self.kernel.recommended[name]
        if plan.method in (None, "ratio") and kernel.home(plan) is kernel:
            return plan.method and classical()
        if plan.method == "synthesized":
            usual = classical() or both_sides()
            return usual and replace(usual, reason=why(kernel, plan))
        test = self._exact(plan)
        if plan.method == "gls" and isinstance(test, FTest) and (fit := self.outcome.fits[0]):
            made = fit.test(plan.term)
            if made and made.method == "satterthwaite":
                return replace(test, method="REML (Satterthwaite)")
        return test

    def _sphericity(self, name: str) -> Sphericity | None:
        outcome, plan = self.outcome, self.kernel.recommended[name]
        if plan.term.random or not plan.exact or plan.df1 < 2:
            return None
        return self.kernel.repeated.sphericity(plan.term, outcome.means, float(outcome.floor[0]))

    def _exact(self, plan: Plan) -> _Test:
        return self._calibrated(plan) if plan.method == "calibrated" else self._exact_f(plan)

    def _description(self, plan: Plan) -> dict[str, Any]:
        return {
            "method": plan.name,
            "hypothesis": hypothesis(self.kernel, plan),
            "exact": self.kernel.is_exact(plan),
            "randomized": plan.randomized,
            "against": plan.against,
            "reason": why(self.kernel, plan),
        }

    def _exact_f(self, plan: Plan) -> FTest | None:
        return f_test(self.outcome.ratio(plan), **self._description(plan))

    def _calibrated(self, plan: Plan) -> CalibratedTest | None:
        evidence = self.outcome.evidence(plan)
        p = float(self.kernel.p(plan, [evidence])[0])
        if np.isnan(p):
            return None
        numerator, *squares = evidence[0].tolist()

        def multipliers() -> dict[str, float]:
            values = self.kernel.calibration(plan).rule.multipliers(self.alpha)
            return dict(zip(plan.squares, values.tolist(), strict=True))

        def parts() -> dict[str, FTest | CalibratedTest]:
            return {str(part.stratum): test for part in plan.parts if (test := self._exact(part))}

        return CalibratedTest(
            **self._description(plan),
            F=None,
            df1=plan.df1,
            df2=None,
            p=p,
            draws=None,
            numerator=numerator,
            mean_squares=dict(zip(plan.squares, squares, strict=True)),
            multipliers=later(multipliers),
            parts=later(parts),
        )

    def _draws(self, plan: Plan) -> Draws:
        exact, outcome = self.kernel.test(plan), self.outcome
        assert isinstance(exact, EqualizedTest)
        spread = exact.spread(outcome.means, outcome.within, outcome.draw)
        p_values = upper_tail(spread.F, exact.df1, exact.df2)
        lower, upper = np.quantile(p_values, [0.05, 0.95]).tolist()
        rejecting = float(np.mean(p_values <= self.alpha))
        figures = len(p_values), lower, upper, self.alpha, rejecting, spread.padding, p_values
        return Draws(*figures, total_padding=spread.total_padding)

    def _classical(self, name: str) -> FTest | None:
        kernel, plan = self.kernel, self.kernel.plain[name]
        if plan.denominator is None or lost_origins(kernel.design, plan.term):
            return None
        exact = plan.method == "ratio"
        return f_test(
            self.outcome.classical[name],
            method=plan.classical_name,
            hypothesis=classical_hypothesis(kernel, plan),
            exact=exact,
            randomized=False,
            against=_mean_squares(plan.denominator),
            reason=why(kernel, plan) if exact else f"It is approximate, as {plan.obstacles[0]}.",
        )

    def _both_sides(self, name: str) -> FTest | None:
        """What the denominator subtracts is added to the numerator instead."""
        plan = self.kernel.plain[name]
        if plan.denominator is None or min(plan.denominator.values()) >= 0:
            return None
        if lost_origins(self.kernel.design, plan.term):
            return None
        above = {name: 1.0} | {other: -w for other, w in plan.denominator.items() if w < 0}
        below = {other: w for other, w in plan.denominator.items() if w > 0}
        return f_test(
            quasi_f(self.kernel.table, self.outcome.sums, above, below),
            method="sums on both sides (Satterthwaite)",
            hypothesis=classical_hypothesis(self.kernel, plan),
            exact=False,
            randomized=False,
            against=f"{_mean_squares(above)} over {_mean_squares(below)}",
            reason="The synthesized denominator is not positive.",
        )


def f_test(ratio: Ratio, **description: Any) -> FTest | None:
    F, df1, df2, p = (float(values[0]) for values in (ratio.F, ratio.df1, ratio.df2, ratio.p))
    if np.isnan(p):
        return None
    df1, df2 = (int(df) if df.is_integer() else df for df in (df1, df2))
    return FTest(F=F, df1=df1, df2=df2, p=p, **description)


def _mean_squares(weights: Mapping[str, float]) -> str:
    text = weighted_sum(weights, "MS").replace(TIE, " ")
    return next((name for name in weights if text == f"MS({name})"), text)
