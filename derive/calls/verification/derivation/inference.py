"""The second half of a derivation: the chi-square, independence, and the test that follows."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import sympy

from derive.calls.verification.derivation.boards import StrataBoard
from derive.calls.verification.derivation.expectation import Passages, Working
from derive.calls.verification.tables import evidence, when, witness_notes
from derive.calls.verification.verdicts import Verdict
from derive.display.formulas import joined, mean_square, variance, weighted_sum
from derive.display.letters import lettered
from derive.display.notation import equation, grouped, math, over, say
from derive.display.printout import Math, Passage
from derive.errors import listing
from derive.model.terms import RESIDUAL, is_error
from derive.theory.multivariate import scores_of
from derive.theory.plan import Plan


def inference(work: Working, name: str) -> Iterator[tuple[str, Passages]]:
    """Yield the remaining steps, each with its title."""
    found = work.found
    yield "Is it a chi-square?", _chi_square(work, name)
    plan = found.recommended.get(name)
    if plan is None or not plan.denominator or not set(plan.denominator) <= set(found.lines):
        others = [k for k, line in found.lines.items() if k != name and line.df != 0]
        others = [k for k in others if (name, k) in found.pairs or (k, name) in found.pairs]
        partners = others if plan is None else [k for k in others if k == RESIDUAL]
    else:
        partners = list(plan.denominator)
        yield "The denominator", _denominator(work, name, plan.denominator)
    if partners:
        yield "Independence", _independence(work, name, partners)
    if plan is not None:
        yield "The test", _test(work, plan)


def _failures(work: Working, verdict: Verdict, is_pair: bool) -> Passages:
    for witness in verdict.witnesses:
        yield say("It fails for `V_k = V[{}]`: {}.", witness.component, evidence(witness, is_pair))
    if verdict.condition is not None:
        sense, equations = when(verdict.condition)
        yield say("It holds {} {}.", sense, equations) if equations else say("It never holds.")


def _chi_square(work: Working, name: str) -> Passages:
    line, write, c = work.found.lines[name], work.write, work.scale
    assert line.always is not None
    yield say(
        "`y'A y / {}` is a chi-square just when `A V A = {} A`. That holds for all values of the "
        "variances just when each part of `V` gives a multiple of `A`.",
        c,
        c,
    )
    offenders = line.always.offenders
    for k, coefficient in line.coefficients.items():
        if k not in offenders:
            multiple = math("{} A", grouped(write.value(coefficient)))
            yield equation(math("A V[{}] A", k), math("A") if coefficient == 1 else multiple)
    yield from _failures(work, line.always, False)
    yield from map(_plain, witness_notes(work.found, [(name, w) for w in line.always.witnesses]))
    if name in work.found.epsilon and RESIDUAL in offenders:
        yield say("Box's epsilon measures the departure, and is 1 where there is none:")
        ratio = over(math("tr(A S)^2"), math("df * tr(A S A S)"))
        yield equation(math("epsilon"), ratio, write.whole(work.found.epsilon[name]))
    if any(map(is_error, offenders)):
        yield say("So it is not a scaled chi-square in general, but a weighted sum of them.")
        return
    if offenders:
        zeros = joined([*map(variance, offenders), math("0")], " = ", " = ")
        yield say("So it is a weighted sum of chi-squares in general. If {}, then", zeros)
    else:
        yield say("Adding these, `A V A = {} A`, with", c)
    yield equation(c, write.expectation(line.scale(offenders)))
    shift = math(", mu'A mu / {}", c) if line.fixed_terms else math("")
    law = math("chi2({}{})", write.value(line.df), shift)
    yield equation(work.scaled(name, c), law, relation="~")
    if line.fixed_terms:
        yield say("The second argument is the non-centrality. Some texts use half of it.")


def _plain(text: str) -> Passage:
    return Passage((text,))


def _null(work: Working, name: str) -> Math:
    is_random = work.found.lines[name].random
    return math("{} = 0", variance(name)) if is_random else math("mu'A mu = 0")


def _denominator(work: Working, name: str, weights: Mapping[str, sympy.Expr]) -> Passages:
    lines, write = work.found.lines, work.write
    target = lines[name].scale([name])
    yield say("Under the null, {}:", _null(work, name))
    yield equation(math("E(MS[{}])", name), write.expectation(target))
    for other in weights:
        yield from work.derive(other)
    if len(weights) > 1 or set(weights.values()) != {1}:
        total = write.combination(weights, {k: v.coefficients for k, v in lines.items()}, target)
        yield say("No mean square matches that of {} under its null. What does is", name)
        yield equation(total)
        return
    (other,) = weights
    yield say("That matches the expectation of `MS[{}]` under its null.", name)
    verdict, B = lines[other].always, work.letter(other)
    assert verdict is not None
    if offenders := [k for k in verdict.offenders if k != name]:
        yield say(
            "With the part of {}, `{} V {}` is no multiple of `{}`: no chi-square.",
            *(listing(offenders), B, B, B),
        )
    else:
        yield say("`{} V {}` is `{}` times its expected mean square, so", B, B, B)
        law = math("chi2({})", write.value(lines[other].df))
        yield equation(work.scaled(other, work.mean(other)), law, relation="~")


def _independence(work: Working, name: str, others: Sequence[str]) -> Passages:
    found = work.found
    always, is_plain = found.lines[name].always, not (found.epsilon or found.model.errors)
    for other in others:
        yield from work.derive(other, with_expectation=False)
        pair = (name, other) if (name, other) in found.pairs else (other, name)
        with lettered(dict(zip("AB", map(work.letter, pair), strict=True))):
            steps = [say("`y'A y` and `y'B y` are independent just when `A V B = 0`.")]
            if not found.pairs[pair].holds:
                steps += _failures(work, found.pairs[pair], True)
            elif is_plain and isinstance(work.board, StrataBoard) and always and always.holds:
                steps += [
                    say("The two projectors share no stratum, and `V` commutes with both, so"),
                    equation(math("A V B"), math("{} A B", work.scale), math("0")),
                ]
            elif is_plain and RESIDUAL in pair and found.ss != "unweighted":
                steps += [
                    say("The residual's form is orthogonal to every `Z` and to the other form, so"),
                    equation(math("A V B"), math("{} A B", variance(RESIDUAL)), math("0")),
                ]
            else:
                steps += [say("That holds for each part of `V`.")]
        yield from steps
    if all((found.pairs.get((name, k)) or found.pairs[k, name]).holds for k in others):
        yield say(
            "So the sum of squares of {} is independent of {}.",
            name,
            "each" if others[1:] else f"that of {others[0]}",
        )


def _test(work: Working, plan: Plan) -> Passages:
    name, found = plan.term.name, work.found
    if plan.obstacles:
        yield say("The simplest tests do not apply: {}.", "; ".join(plan.obstacles))
    if (survival := found.survivals.get(name)) and survival.condition:
        sense, equations = when(survival.condition)
        if isinstance(equations, Math):
            yield say("The usual F against {} is exact {}", survival.against, sense)
            yield equation(equations)
        if (
            found.epsilon.get(name, 1) != 1
            and found.epsilon[name] == found.epsilon[survival.against]
        ):
            yield say("Otherwise Box's approximation multiplies both its df by `epsilon`.")
    if plan.basis and not plan.basis.correlated:
        yield say(
            "With a line for the units, which only widens the model, its F against {} is exact "
            "whatever the errors' parameters are.",
            str(plan.against),
        )
    elif plan.basis:
        yield say(
            "The units' effects may have any covariance, so their covariates may be measured from "
            "their means. The test is then the {} one, against {}.",
            *(str(plan.name), str(plan.against)),
        )
    elif plan.method in _STEPS:
        yield from _STEPS[plan.method](work, plan)
    elif not plan.from_table:
        yield say(
            "The test is the {} one{}.", str(plan.name), ", and approximate" * (not plan.exact)
        )
    elif plan.method is not None and not survival:
        yield say(
            "No exact test is known. The ratio of {} to its denominator is only roughly an F, on "
            "Satterthwaite's df.",
            mean_square(name),
        )
    elif plan.method is not None:
        yield say("For the other covariances, no exact test is known.")
    else:
        yield say("So there is no test of {}.", name)
    if plan.exact:
        yield say("The test is exact. Its null hypothesis is that {}.", plan.hypothesis(found.ss))


def _law(work: Working, plan: Plan, *shift: Math) -> Math:
    return math("F({})", joined([*map(work.write.value, (plan.df1, plan.df2)), *shift], ", ", ", "))


def _ratio(work: Working, plan: Plan) -> Passages:
    name, against, lines = plan.term.name, str(plan.against), work.found.lines
    ratio = over(math("MS[{}]", name), math("MS[{}]", against))
    (weight,) = (plan.denominator or {}).values()
    if weight != 1:
        ratio = over(
            math("MS[{}]", name), math("{} MS[{}]", grouped(work.write.value(weight)), against)
        )
    yield say(
        "Under the null, {}, the two are independent chi-squares of one scale, which cancels:",
        _null(work, name),
    )
    yield equation(math("F = {}", ratio), _law(work, plan), relation="~")
    always, pairs = lines[name].always, work.found.pairs
    if always and always.holds and (pairs.get((name, against)) or pairs[against, name]).holds:
        yield say("Whether or not the null holds:")
        if lines[name].random:
            null = work.write.expectation(lines[name].scale([name]))
            law = math("{} * {}", over(work.mean(name), null), _law(work, plan))
        else:
            law = _law(work, plan, math("mu'A mu / {}", work.scale))
        yield equation(math("F"), law, relation="~")


def _letter(work: Working, name: str, form: sympy.MatrixExpr) -> Math:
    return work.letter(name) if work.forms.get(name) == form else math("C[{}]", name)


def _denominator_form(work: Working, name: str, form: sympy.MatrixExpr) -> Passages:
    """Yield the steps for a form that measures a variance, which need not be the table's."""
    if work.forms.get(name) == form:
        yield from work.derive(name)
    else:
        yield say("For {}, take a form other than the table's:", name)
        yield from work.projections(_letter(work, name, form), form)


def _own_ratio(work: Working, plan: Plan) -> Passages:
    """Yield the steps for a ratio whose numerator is not the table's."""
    forms, against = work.backend.forms, str(plan.against)
    top, bottom = forms.wald(plan.term), forms.error
    if plan.method == "adjusted":
        (top,), bottom = plan.numerators, plan.squares[against]
    yield say("Take a new numerator `y'C y`, and set it against {}.", against)
    yield from work.projections(math("C"), top)
    yield from _denominator_form(work, against, bottom)
    B, scale = _letter(work, against, bottom), math("{}'", work.scale)
    multiple = 1
    if against != forms.error_name:
        traces = [work.backend.trace(form, against) for form in (top, bottom)]
        multiple = work.backend.difference(traces[1] * plan.df1 / (traces[0] * plan.df2), 0)
    yield say(
        "Under the null, `C mu = 0`, `C V C = {} C`, `{} V {} = {} {}` and `C V {} = 0`, for one "
        "scale `{}`, as was checked for each part of `V`. So",
        *(scale, B, B, weighted_sum([(work.write.short(multiple), scale)]), B, B, scale),
    )
    value = work.write.value
    ratio = over(over(math("y'C y"), value(plan.df1)), over(math("y'{} y", B), value(plan.df2)))
    ratio = ratio if multiple == 1 else math("{} * {}", grouped(value(multiple)), ratio)
    yield equation(math("F = {}", ratio), _law(work, plan), relation="~")


def _multivariate(work: Working, plan: Plan) -> Passages:
    scores = scores_of(work.backend, plan.term)
    assert scores is not None
    within, between, df = map(work.write.value, scores[1:])
    yield say(
        "The hypothesis is of {} contrasts of the occasions, with {} df between the levels of {}. "
        "Those levels are independent and alike, and they estimate the contrasts' covariance on {} "
        "df. So whatever that covariance is,",
        *(within, between, str(plan.against), df),
    )
    if plan.method == "hotelling":
        multiple = over(work.write.value(plan.df2), math("{} * {}", within, grouped(df)))
        yield equation(math("{} T^2", multiple), _law(work, plan), relation="~")
        yield say("where `T^2` is Hotelling's statistic.")
    else:
        law = math("Wilks({}, {}, {})", within, df, between)
        yield equation(over(math("det(W)"), math("det(W + H)")), law, relation="~")
        yield say("where `H` and `W` are the hypothesis's and the error's sums of products.")


def _calibrated(work: Working, plan: Plan) -> Passages:
    name = plan.term.name
    top = math("MS[{}]", name)
    if plan.numerators != (work.forms[name],):
        top = over(math("y'C y"), work.write.value(plan.df1))
        yield say("Let `C` be the form of what {} adds to the means that meet its null.", name)
        if len(plan.numerators) > 1:
            yield say("It is the sum of a part in each stratum:")
        for number, form in enumerate(plan.numerators, start=1):
            letter = math("C[{}]", str(number)) if len(plan.numerators) > 1 else math("C")
            yield from work.projections(letter, form)
    squares = {}
    for k, form in plan.squares.items():
        yield from _denominator_form(work, k, form)
        own = math("y'{} y", _letter(work, k, form))
        squares[k] = (
            math("MS[{}]", k) if work.forms.get(k) == form else over(own, math("df[{}]", k))
        )
    yield say("The calibrated test rejects if")
    parts = (math("{}[{}] {}", work.scale, k, square) for k, square in squares.items())
    yield equation(top, joined(parts, " + ", " + "), relation=">")
    yield say(
        "That event is a signed sum of chi-squares being positive, so its probability can be "
        "worked out. As a rule the multipliers give it the nominal level when any one of {} is the "
        "only variance that is not zero. Negative terms may take at most half of the sum. The "
        "p-value is the event's largest probability over all values of the variances.",
        listing(plan.components, most=99),
    )


def _calibrated_fit(work: Working, plan: Plan) -> Passages:
    yield say(
        "So let a REML fit choose the weights, and take Kenward and Roger's p-value. Under the "
        "null, its distribution depends only on the covariance's parameters, up to a scale. The "
        "calibrated p is the greatest probability, over those, of a value so small."
    )


_STEPS: dict[str | None, Callable[[Working, Plan], Passages]] = {
    "ratio": _ratio,
    "wald": _own_ratio,
    "adjusted": _own_ratio,
    "hotelling": _multivariate,
    "wilks": _multivariate,
    "calibrated": _calibrated,
    "calibrated kenward-roger": _calibrated_fit,
    "calibrated units": _calibrated_fit,
}
