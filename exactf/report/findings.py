"""What was found, in plain sentences that claim no more than the tests do.

A verdict is taken at one less the result's confidence level. Each term falls in one group:
significant, not significant, or untested.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from derive.display.printout import TIE, figure, p_value
from derive.errors import listing
from derive.model.terms import RESIDUAL
from numeric.analyses.anova_table.records import term_lines
from numeric.analyses.anova_table.result import Anova
from numeric.analyses.anova_table.tables import Test
from numeric.analyses.robust.unequal_variances import unequal_variance_note

_MOST = 10


def findings(result: Anova) -> list[str]:
    """A few short paragraphs."""
    tests = {line.term: line.recommended for line in result.terms if line.recommended}
    if not result._cells.within.any() and np.ptp(result._cells.means) == 0:
        return ["The response is constant, so nothing can be tested. Check the column."]
    paragraphs = [
        *_verdicts(result, tests),
        *map(" ".join, (_untested(result), _variances(result), _cautions(result, tests))),
    ]
    return [paragraph for paragraph in paragraphs if paragraph]


def _untested(result: Anova) -> Iterator[str]:
    twin = result._design.error_term
    lines = [line for line in term_lines(result.terms) if not (twin and twin.name == line.term)]
    if names := [line.term for line in lines if not line.recommended]:
        who = "No term could" if len(names) == len(lines) else f"{listing(names, _MOST)} could not"
        yield f"{who} be tested, which is no evidence either way. The reasons are given below."
    if twin:
        yield f"{twin.name} has one row in each level, so it serves as the error and has no test."


def _p(test: Test) -> str:
    text = p_value(test.p).text
    return f"p{TIE}<{TIE}{text[1:]}" if text.startswith("<") else f"p{TIE}={TIE}{text}"


def _verdicts(result: Anova, tests: dict[str, Test]) -> Iterator[str]:
    alpha, model = round(1 - result.level, 12), result._design.model
    level = f"the {100 * alpha:.10g}% level"
    skewed = [t.term for t in result.terms if t.sphericity and t.sphericity._fails]
    found = [name for name, test in tests.items() if test.p <= alpha]

    def cited(names: Iterable[str]) -> str:
        marks = {True: "", False: ", approximate"}
        said = (
            f"{n} ({_p(tests[n])}{', but not spherical' if n in skewed else marks[tests[n].exact]})"
            for n in names
        )
        return listing(said, _MOST)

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


def _cautions(result: Anova, tests: dict[str, Test]) -> Iterator[str]:
    if not tests:
        return
    model = result._design.model
    assumed = "normal, independent errors of one variance"
    if model.random_terms:
        assumed += " and normal random effects"
    if skewed := {
        t.term: t.sphericity for t in result.terms if t.sphericity and t.sphericity._fails
    }:
        corrected = (f"{p_value(c.greenhouse_geisser_p).text} for {n}" for n, c in skewed.items())
        yield (
            f"Sphericity fails, so p may be much too small for {listing(skewed, _MOST)}. With "
            f"Greenhouse and Geisser's correction it is {listing(corrected, _MOST)}."
        )
    if rough := [name for name, test in tests.items() if not test.exact]:
        who = listing(rough) if len(rough) <= 5 else f"{len(rough)} terms"
        yield f"No exact test applies to {who}, so p is only approximate there."
    if exact := sum(test.exact for name, test in tests.items() if name not in skewed):
        which = "test is" if exact == 1 else "tests are"
        yield f"The {'other ' if rough or skewed else ''}{which} exact, given {assumed}."
    if unequal_variance_note(result._design, result._cells):
        yield "The cell variances are clearly unequal here, so treat every p-value with caution."
    elif result.warnings:
        yield "Read the warnings: they can change these conclusions."
    mixed = [
        line.term
        for line in result.terms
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
