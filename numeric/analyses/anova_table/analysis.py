"""The main job: a model and data in, an ANOVA table with exact tests out."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from derive.display.printout import TIE, degrees, p_value
from derive.model.terms import RESIDUAL, parse_model
from derive.options import SSType, probability, random_seed, ss_type
from derive.theory.plan import Plan
from numeric.analyses.anova_table.result import Anova, Draws, FTest, Line, weighted_sum
from numeric.analyses.anova_table.summary import anova_summary
from numeric.analyses.groups import grouped
from numeric.analyses.robust.unequal_variances import unequal_variance_note
from numeric.analyses.variance_components.moments import moment_estimates
from numeric.distributions.f_ratio import upper_tail
from numeric.engine.cells import Cells
from numeric.engine.exact_tests import EqualizedTest
from numeric.engine.explanations import (
    choice_notes,
    classical_hypothesis,
    hypothesis,
    layout_notes,
    why,
)
from numeric.engine.kernel import Kernel, Outcome, Ratio, centre, kernel_of
from numeric.inputs import read_cells
from numeric.progress import working


@grouped(anova_summary)
@working("Analysing")
def anova(
    model: str,
    data: Any,
    ss: SSType = 3,
    level: float = 0.95,
    seed: int | None = None,
    *,
    random: Iterable[str] = (),
    restricted: bool = False,
    by: Sequence[str] | str | None = None,
) -> Anova:
    """Analyse the variance of `data`, with an exact F test of every term that has one.

    `data` is a path, a dict of columns or a data frame. `ss` is 1, 2, 3 or "unweighted". `level`
    is that of the intervals; one less it is the size at which draws are counted as rejecting.
    A randomized test's draw is fixed by the data, and `seed` is mixed into it.
    `by` names a column whose groups are analysed apart.

    >>> result = anova(
    ...     "tension ~ position*spool", "examples/filaments.csv", random=["spool"], restricted=True
    ... )
    >>> test = result["spool"].test
    >>> round(test.F, 2), test.df1, test.df2, test.exact
    (21.95, 11, 54, True)
    """
    parsed, ss = parse_model(model, random, restricted), ss_type(ss)
    level, seed = probability("level", level, 0.95), random_seed(seed)
    cells = read_cells(parsed, data)
    kernel = kernel_of(parsed, cells.layout, ss)
    outcome = kernel.run(cells.means[:, None], cells.within.sum(keepdims=True), seed)
    lines = tuple(_line(kernel, cells, outcome, name, level) for name in kernel.table.lines)
    sums = {line.term: line.ss for line in lines}
    components, component_notes = moment_estimates(kernel, sums, level)
    notes = (
        *layout_notes(kernel),
        *cells.notes,
        *choice_notes(kernel),
        *_response_notes(kernel, cells, lines),
        *(component_notes if parsed.random_terms else ()),
        *filter(None, [unequal_variance_note(kernel.design, cells)]),
    )
    return Anova(
        model,
        cells.layout.rows,
        cells.dropped,
        ss,
        parsed.restricted,
        level,
        lines,
        components,
        tuple(note.replace(TIE, " ") for note in notes),
        kernel.design,
        cells,
    )


def _line(kernel: Kernel, cells: Cells, outcome: Outcome, name: str, level: float) -> Line:
    expectation, ss = kernel.table.lines[name], float(outcome.sums[name][0])
    line = Line(
        name,
        name == RESIDUAL or kernel.plans[name].term.random,
        expectation.df,
        ss,
        ss / expectation.df if expectation.df else None,
        {component: float(value) for component, value in expectation.coefficients.items()},
        expectation.fixed,
    )
    if name not in outcome.tests:
        return line
    plan = kernel.plans[name]
    if plan.denominator is not None:
        line = replace(line, classical=_classical(kernel, plan, outcome.classical[name]))
        if line.classical is None and min(plan.denominator.values()) < 0:
            line = replace(line, both_sides=_both_sides(kernel, plan, plan.denominator, outcome))
    if plan.method in ("ratio", "synthesized"):
        return replace(line, test=line.classical)
    test = _f_test(
        outcome.tests[name],
        method=plan.name,
        hypothesis=hypothesis(kernel, plan),
        exact=True,
        randomized=plan.randomized,
        against=plan.against,
        reason=why(kernel, plan),
    )
    exact = kernel.tests[name]
    if test and outcome.draw and plan.randomized and isinstance(exact, EqualizedTest):
        means, _ = centre(cells.layout, cells.means[:, None])
        spread = exact.spread(means, cells.within.sum(keepdims=True), outcome.draw)
        p_values, alpha = upper_tail(spread.F, exact.df1, exact.df2), round(1 - level, 12)
        lower, upper = np.quantile(p_values, [0.05, 0.95]).tolist()
        rejecting = float(np.mean(p_values <= alpha))
        draws = Draws(len(p_values), lower, upper, alpha, rejecting, spread.padding, p_values)
        test = replace(test, draws=draws)
    return replace(line, test=test)


def _f_test(ratio: Ratio, **description: Any) -> FTest | None:
    F, df1, df2, p = (float(values[0]) for values in (ratio.F, ratio.df1, ratio.df2, ratio.p))
    if np.isnan(p):
        return None
    df1, df2 = (int(df) if df.is_integer() else df for df in (df1, df2))
    return FTest(F=F, df1=df1, df2=df2, p=p, **description)


def _mean_squares(weights: Mapping[str, float]) -> str:
    text = weighted_sum(weights, "MS").replace(TIE, " ")
    return next((name for name in weights if text == f"MS({name})"), text)


def _classical(kernel: Kernel, plan: Plan, ratio: Ratio) -> FTest | None:
    weights = plan.denominator or {}
    return _f_test(
        ratio,
        method=plan.classical_name,
        hypothesis=classical_hypothesis(kernel, plan),
        exact=plan.method == "ratio",
        randomized=False,
        against=_mean_squares(weights),
        reason=f"It is approximate, as {plan.obstacles[0]}."
        if plan.method in ("wald", "equalized")
        else why(kernel, plan),
    )


def _both_sides(
    kernel: Kernel, plan: Plan, weights: Mapping[str, float], outcome: Outcome
) -> FTest | None:
    """What the denominator subtracts is added to the numerator instead."""
    above = {plan.term.name: 1.0} | {name: -w for name, w in weights.items() if w < 0}
    below = {name: w for name, w in weights.items() if w > 0}
    return _f_test(
        kernel.quasi_f(outcome.sums, above, below),
        method="sums on both sides (Satterthwaite)",
        hypothesis=classical_hypothesis(kernel, plan),
        exact=False,
        randomized=False,
        against=f"{_mean_squares(above)} over {_mean_squares(below)}",
        reason="The synthesized denominator is not positive.",
    )


def _response_notes(kernel: Kernel, cells: Cells, lines: tuple[Line, ...]) -> Iterator[str]:
    if not cells.within.any() and np.ptp(cells.means) == 0:
        yield "The response is constant, so there is nothing to test. Check the column."
        return
    if lines[-1].df and lines[-1].ss == 0:
        yield (
            "The residual sum of squares is zero: the model fits every row exactly, so nothing "
            "can be tested against the error. Check for copied rows or coarse rounding."
        )
    if any(line.test and line.test.randomized for line in lines):
        yield (
            "A randomized test pads the data with noise made from the residuals. The draw is fixed "
            "by the data, whatever their order, labels or units; trying seeds voids the test."
        )
    for line in lines[:-1]:
        plan = kernel.plans[line.term]
        if line.both_sides:
            both = line.both_sides
            yield (
                f"{line.term}: the synthesized denominator is not positive, so the classical test "
                f"has no p-value. With sums on both sides, F = {both.F:.2f} on "
                f"{degrees(both.df1).text} and {degrees(both.df2).text} df, "
                f"p = {p_value(both.p).text} (approximate)."
            )
        elif (plan.method and not line.test) or (plan.denominator and not line.classical):
            which = "classical test" if line.test else "test"
            yield f"{line.term}: no {which}, because its denominator is zero on these data."
        draws = line.test and line.test.draws
        if draws and draws.padding >= 0.5:
            yield (
                f"{line.term}: {draws.padding:.0%} of the exact test's denominator is padding, so "
                "it has little power here, and a large p is weak evidence of no effect."
            )
        if draws and draws._disagree:
            yield (
                f"{line.term}: the draws disagree. {draws.rejecting:.0%} of them reject at "
                f"{draws.alpha:g} and the rest do not, so this verdict owes something to chance. "
                "Report the range of p with it."
            )
