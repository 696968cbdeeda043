"""What the tests found, in plain sentences that claim no more than the tests do.

A verdict is taken at one less the result's confidence level. Each term falls in one group:
significant, not significant, or untested.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from derive.display.printout import figure, p_value
from derive.errors import listing
from derive.model.correlations import STRUCTURES
from derive.model.terms import RESIDUAL, Model
from exactf.plots.sources import Analysis, data_of
from exactf.report.contrast_sentences import cited_p
from numeric.analyses.anova_table.records import term_lines
from numeric.analyses.anova_table.result import Anova
from numeric.analyses.means.result import Contrasts
from numeric.analyses.mixed_fit.result import Fit
from numeric.analyses.robust.unequal_variances import unequal_variance_note
from numeric.engine.repeated import Sphericity

_MOST = 10


def findings(result: Analysis) -> list[str]:
    """Return a few short paragraphs."""
    if is_constant(result):
        return ["The response is constant, so nothing can be tested. Check the column."]
    if isinstance(result, Contrasts):
        return [" ".join(_contrast_cautions(result))]
    if isinstance(result, Fit) and not result.converged:
        return ["The fit did not converge, so it has no tests or intervals. Read the warnings."]
    tests = {name: test for name, test in tests_of(result).items() if test}
    variances = _variances(result) if isinstance(result, Anova) else _fitted_variances(result)
    paragraphs = [
        *_verdicts(result, tests),
        *map(" ".join, (_untested(result), variances, _cautions(result, tests))),
    ]
    return [paragraph for paragraph in paragraphs if paragraph]


def is_constant(result: Analysis) -> bool:
    cells = data_of(result)[1]
    return not cells.within.any() and np.ptp(cells.means) == 0


def tests_of(result: Anova | Fit) -> dict[str, Any]:
    """Return each term's test, which has a `p` and says if it is `exact`; or None."""
    if isinstance(result, Fit):
        return {name: None if test.p is None else test for name, test in result.tests.items()}
    return {line.term: line.recommended for line in term_lines(result.terms)}


def _not_spherical(result: Anova | Fit) -> dict[str, Sphericity]:
    lines = result.terms if isinstance(result, Anova) else ()
    return {line.term: check for line in lines if (check := line.sphericity) and check._fails}


def _untested(result: Anova | Fit) -> Iterator[str]:
    twin = result._design.error_term if isinstance(result, Anova) else None
    tests = {n: test for n, test in tests_of(result).items() if not (twin and twin.name == n)}
    if names := [name for name, test in tests.items() if not test]:
        who = "No term could" if len(names) == len(tests) else f"{listing(names, _MOST)} could not"
        yield f"{who} be tested, which is no evidence either way. The reasons are given below."
    if twin:
        yield f"{twin.name} has one row in each level, so it serves as the error and has no test."


def _verdicts(result: Anova | Fit, tests: Mapping[str, Any]) -> Iterator[str]:
    alpha, model = round(1 - result.level, 12), data_of(result)[0].model
    level, failed = f"the {100 * alpha:.10g}% level", _not_spherical(result)
    found = [name for name, test in tests.items() if test.p <= alpha]

    def mark(name: str) -> str:
        if name in failed:
            return ", but not spherical"
        return "" if tests[name].exact or isinstance(result, Fit) else ", approximate"

    def cited(names: Iterable[str]) -> str:
        return listing((f"{name} ({cited_p(tests[name].p)}{mark(name)})" for name in names), _MOST)

    sentences = []
    if fixed := [model.term(name) for name in found if name not in model.components]:
        sentences.append(
            f"At {level}, there is evidence that the mean of {model.response or 'the response'} "
            f"differs with {cited(term.name for term in fixed)}."
        )
        if crossing := [
            term.name for term in fixed if len(model.crossed(term)) + len(term.covariates) > 1
        ]:
            sentences.append(
                f"Given the interaction in {listing(crossing, 3)}, the effect of one variable "
                "depends on another, and a main effect is only an average."
            )
    if random := [name for name in found if name in model.components]:
        opening = "There is also" if fixed else f"At {level}, there is"
        sentences.append(f"{opening} evidence of random variation due to {cited(random)}.")
    yield " ".join(sentences)
    if unseen := [name for name in tests if name not in found]:
        who = (
            cited(unseen) if len(unseen) <= 5 else f"{len(unseen)} of the {len(tests)} tested terms"
        )
        yield (
            f"{who} {'is' if len(unseen) == 1 else 'are'} not significant at {level}. "
            "That does not show that there is no effect: the data may be too few to reveal one."
        )


def _variances(result: Anova) -> Iterator[str]:
    known = [line for line in result.components if line.estimate is not None]
    if len(known) < 2:
        return
    largest = max(known, key=lambda line: line.share or 0)
    if largest.share and largest.estimate:
        name = "the residual error" if largest.term == RESIDUAL else largest.term
        if (twin := result._design.error_term) and twin.name == name:
            name += " together with the error"
        interval = ""
        if largest.lower is not None and largest.upper is not None:
            kind = "" if largest.exact else "approximate "
            limits = f"{figure(largest.lower, 3)} to {figure(largest.upper, 3)}"
            interval = f" ({kind}{100 * result.level:.10g}% interval {limits})"
        yield (
            f"The largest estimated variance is that of {name}: {figure(largest.estimate, 3)}"
            f"{interval}, or {largest.share:.0%} of the random variation."
        )
    if negative := [line.term for line in known if (line.estimate or 0) < 0]:
        yield (
            f"The variance estimate is negative for {listing(negative, 4)}, as can happen by "
            "chance when a variance is small."
        )


def _fitted_variances(result: Fit) -> Iterator[str]:
    known = {name: value for name, value in result.variances.items() if value is not None}
    if len(known) > 1:
        each = (f"{figure(value**0.5, 3)} for {name}" for name, value in known.items())
        yield f"The estimated standard deviations are {listing(each, 6)}."


def assumptions(model: Model) -> str:
    """Return what the model assumes of its errors and random effects."""
    errors, parts = model.errors, []
    if errors.weights:
        parts.append(f"the weights {errors.weights}")
    if errors.groups:
        parts.append(f"a variance for each {':'.join(errors.groups)}")
    if errors.correlation:
        kind = STRUCTURES[errors.correlation].description
        parts.append(f"{kind} covariance within each {errors.unit[-1]}")
    assumed = "normal errors" if errors.correlation else "normal, independent errors"
    assumed += f" with {listing(parts)}" if parts else " of one variance"
    return "normal random effects and " * bool(model.random_terms) + assumed


def _data_cautions(result: Analysis) -> Iterator[str]:
    if unequal_variance_note(*data_of(result)):
        yield (
            "The cell variances are clearly unequal here, so treat every p-value and interval "
            "with caution."
        )
    elif result.warnings:
        yield "Read the warnings: they can change these conclusions."


def _contrast_cautions(result: Contrasts) -> Iterator[str]:
    assumed = assumptions(data_of(result)[0].model)
    if result.exact:
        yield f"These intervals and p-values are exact, given {assumed}."
    else:
        kind = "not all exact" if any(line.exact for line in result.contrasts) else "approximate"
        yield f"These intervals and p-values are {kind}, and assume {assumed}."
    p = [line.p for line in result.contrasts if line.p is not None and not result.margins]
    if max(p, default=0) > 1 - result.level:
        yield (
            "A difference that is not significant is not shown to be absent: any value in its "
            "interval agrees with the data."
        )
    yield from _data_cautions(result)


def _cautions(result: Anova | Fit, tests: Mapping[str, Any]) -> Iterator[str]:
    if not tests:
        return
    model, failed = data_of(result)[0].model, _not_spherical(result)
    if failed:
        corrected = (f"{p_value(c.greenhouse_geisser_p).text} for {n}" for n, c in failed.items())
        yield (
            f"Sphericity fails, so p may be much too small for {listing(failed, _MOST)}, and the "
            "intervals there may be too narrow or too wide. With Greenhouse and Geisser's "
            f"correction p is {listing(corrected, _MOST)}."
        )
    if isinstance(result, Fit):
        kind = "approximate" if model.random_terms or model.errors.has_parameters else "exact"
        yield f"The p-values are {kind}, and assume {assumptions(model)}."
    elif rough := [name for name, test in tests.items() if not test.exact]:
        who = listing(rough) if len(rough) <= 5 else f"{len(rough)} terms"
        yield f"No exact test applies to {who}, so p is only approximate there."
    if exact := sum(test.exact for name, test in tests.items() if name not in failed):
        which = "other " * (exact < len(tests)) + ("test is" if exact == 1 else "tests are")
        yield f"The {which} exact, given {assumptions(model)}."
    yield from _data_cautions(result)
    mixed = [
        line.term
        for line in (result.terms if isinstance(result, Anova) else ())
        if line.classical and line.recommended == line.classical
        if any(
            n != line.term and not model.term(n).contains(model.term(line.term)) for n in line.fixed
        )
    ]
    if mixed:
        yield (
            f"With these sums of squares, the test of {listing(mixed, _MOST)} also picks up the "
            "effects of other fixed terms."
        )
    if len(tests) > 1:
        yield f"The p-values are not adjusted for making {len(tests)} tests."
