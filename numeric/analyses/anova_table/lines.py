"""The lines of one response's table, with the record of each of its tests."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from derive.display.printout import TIE
from derive.model.terms import RESIDUAL
from numeric.analyses.anova_table.explanations import classical_hypothesis, hypothesis
from numeric.analyses.anova_table.records import CalibratedTest, FTest, Line
from numeric.analyses.anova_table.tables import weighted_sum
from numeric.deferred import later
from numeric.engine.centring import lost_origins
from numeric.engine.kernel import Kernel
from numeric.engine.methods import Run, TermTest
from numeric.engine.methods.exact_f import ExactF
from numeric.engine.methods.satterthwaite import quasi_f
from numeric.engine.repeated import Sphericity
from numeric.engine.responses import Responses

_Record: TypeAlias = FTest | CalibratedTest | None


@dataclass(frozen=True, eq=False)
class Lines:
    """`responses` has one column. `alpha` is the size at which multipliers are shown and draws
    are counted."""

    kernel: Kernel
    responses: Responses
    alpha: float

    def line(self, name: str) -> Line:
        kernel = self.kernel
        expectation, ss = kernel.table.lines[name], self.responses.line(kernel.table, name).item()
        figures = (
            name,
            name in (*kernel.design.components, RESIDUAL),
            expectation.df,
            ss,
            ss / expectation.df if expectation.df else None,
            {component: float(value) for component, value in expectation.coefficients.items()},
            expectation.fixed,
        )
        if name in (RESIDUAL, *kernel.design.error_groups):
            return Line(*figures)
        # These share their work without the line itself, which would then be slow to be freed.
        record = cache(self._record)
        classical = cache(lambda: self._classical(name))
        both_sides = cache(lambda: None if classical() else self._both_sides(name))
        return Line(
            *figures,
            later(lambda: record(kernel.papers[name])),
            later(classical),
            later(both_sides),
            later(lambda: self._recommended(kernel.recommended[name], record, both_sides)),
            later(lambda: self._sphericity(name)),
            later(lambda: _eta_squared(kernel.recommended[name], record)),
        )

    def _record(self, test: TermTest) -> _Record:
        """Run a test, and return its figures and its description; or None if it gives no p."""
        plan, run = test.plan, test.run(self.responses)
        if not plan.method or np.isnan(p := float(test.p(run)[0])):
            return None
        fields = {
            "method": plan.name,
            "hypothesis": hypothesis(self.kernel, plan),
            "exact": test.exact,
            "randomized": plan.randomized,
            **_figures(run),
            "p": p,
            "against": _mean_squares(plan.denominator or {}) if plan.from_table else plan.against,
            "reason": test.reason,
            **test.details(self.responses, run, p, self.alpha),
        }
        if "multipliers" in fields:
            return CalibratedTest(**fields, draws=None, parts=later(lambda: self._parts(test)))
        return FTest(**fields)

    def _parts(self, whole: TermTest) -> dict[str, FTest | CalibratedTest]:
        parts = self.kernel.parts(whole.term.name) if whole.plan.stratum is None else ()
        return {str(part.plan.stratum): found for part in parts if (found := self._record(part))}

    def _recommended(
        self,
        test: TermTest,
        record: Callable[[TermTest], _Record],
        both_sides: Callable[[], FTest | None],
    ) -> _Record:
        """Return the record of the recommended test. Where a synthesized denominator is not
        positive, that is the test with sums of mean squares on both sides."""
        if (found := record(test)) or test.exact or not (test.plan.method and test.plan.from_table):
            return found
        return (other := both_sides()) and replace(other, reason=test.reason)

    def _sphericity(self, name: str) -> Sphericity | None:
        responses, plan = self.responses, self.kernel.recommended[name].plan
        if plan.term.random or not plan.exact or plan.df1 < 2:
            return None
        return self.kernel.repeated.sphericity(plan.term, responses.means, responses.floor.item())

    def _classical(self, name: str) -> FTest | None:
        test = self.kernel.classical.get(name)
        if test is None or lost_origins(self.kernel.design, test.term):
            return None
        if not isinstance(record := self._record(test), FTest):
            return None
        if test.exact:
            return record
        return replace(record, reason=f"It is approximate, as {test.plan.obstacles[0]}.")

    def _both_sides(self, name: str) -> FTest | None:
        """Return the test in which what the denominator subtracts is added to the numerator."""
        plan = self.kernel.plain[name]
        if plan.denominator is None or min(plan.denominator.values()) >= 0:
            return None
        above = {name: 1.0} | {other: -w for other, w in plan.denominator.items() if w < 0}
        below = {other: w for other, w in plan.denominator.items() if w > 0}
        run = quasi_f(self.kernel.table, self.responses, above, below)
        if lost_origins(self.kernel.design, plan.term) or np.isnan(p := run.tail().item()):
            return None
        return FTest(
            method="sums on both sides (Satterthwaite)",
            hypothesis=classical_hypothesis(self.kernel, plan),
            exact=False,
            randomized=False,
            **_figures(run),
            p=p,
            against=f"{_mean_squares(above)} over {_mean_squares(below)}",
            reason="The synthesized denominator is not positive.",
        )


def _eta_squared(test: TermTest, record: Callable[[TermTest], _Record]) -> float | None:
    """Return partial eta squared for a fixed term with an exact F test, and otherwise None.

    Only an exact F has one error sum of squares. The same formula on any other F would give a share
    of nothing, and could not be compared with published values.
    """
    if test.term.random or not isinstance(test, ExactF):
        return None
    if not isinstance(found := record(test), FTest):
        return None
    return found.df1 * found.F / (found.df1 * found.F + found.df2)


def _figures(run: Run) -> dict[str, Any]:
    """Return F and its df: None where there is none, and whole df as integers."""
    F, df1, df2 = (None if np.isnan(x[0]) else float(x[0]) for x in (run.F, run.df1, run.df2))
    df = {"df1": df1, "df2": df2}
    return {"F": F} | {key: int(x) if x and x.is_integer() else x for key, x in df.items()}


def _mean_squares(weights: Mapping[str, float]) -> str:
    text = weighted_sum(weights, "MS").replace(TIE, " ")
    return next((name for name in weights if text == f"MS({name})"), text)
