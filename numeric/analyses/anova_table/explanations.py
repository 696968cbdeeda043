"""The notes that follow from a model and a layout: what is confounded, and why each test."""

from collections.abc import Iterable, Iterator

import numpy as np

from derive.errors import listing
from derive.model.terms import RESIDUAL, Term
from derive.options import SS_NAMES, SSType
from derive.theory.backend import Backend
from derive.theory.forms import beside
from derive.theory.plan import Plan, adds_to, own_df
from numeric.analyses.anova_table.compared_means import compared_means
from numeric.engine.kernel import Kernel
from numeric.engine.methods import TermTest


def layout_notes(kernel: Kernel) -> list[str]:
    """Return notes on the type of sums of squares, the convention, and what the labels show."""
    design, model = kernel.design, kernel.design.model
    random = listing((term.name for term in model.random_terms), most=12)
    notes = [
        f"{SS_NAMES[kernel.ss]} sums of squares. "
        + (f"Random terms: {random}." if random else "All terms are fixed."),
        model.convention(),
        *design.notes,
        *(_between(kernel, term) for term in model.fixed_terms),
        *_origins(kernel, outside=False),
    ]
    if names := listing(":".join(block.factors) for block in model.correlated):
        notes.append(
            f"The effects within {names} may be correlated. The expected mean squares and the "
            "components take them as independent; the tests do not. fit estimates the covariances."
        )
    if model.errors.correlation:
        notes.append(
            "The expected mean squares take the errors as independent and alike; the tests do not. "
            "fit estimates their covariance."
        )
    elif design.error_groups:
        notes.append(
            f"Each level of {':'.join(model.errors.groups)} has its own error variance. Its line "
            "is the part of the residual that involves no other level."
        )
    if design.error_term is not None:
        name = design.error_term.name
        notes.append(
            f"No residual df: {name} has one row in each level, so it serves as the error. Its "
            "variance and the error's cannot be told apart."
        )
    return [note for note in notes if note]


def layout_warnings(kernel: Kernel) -> list[str]:
    """Return warnings where the layout cannot answer the question that the model asks."""
    terms = kernel.design.model.terms
    warnings = [*(_confounding(kernel, term) for term in terms), *_changed_hypotheses(kernel)]
    warnings += _origins(kernel, outside=True)
    if kernel.design.error_term is None and kernel.table.lines[RESIDUAL].df == 0:
        warnings.append(
            "No residual df: the model fits every row, so nothing can be tested against the "
            "error. Add replicates, or drop the finest term to use it as the error."
        )
    return [warning for warning in warnings if warning]


def _changed_hypotheses(kernel: Kernel) -> Iterator[str]:
    for plan in (test.plan for test in kernel.recommended.values()):
        marginal = kernel.ss == 3 or not plan.from_table
        if not plan.method or not marginal or plan.estimable:
            continue
        if plan.term.covariates:
            yield (
                f"The hypothesis of {plan.term.name} has changed: some of the slopes that it "
                "averages cannot be estimated, so the test weighs the others unequally."
            )
        else:
            yield (
                f"The hypothesis of {plan.term.name} has changed: with empty cells, its marginal "
                f"means cannot be estimated. {compared_means(kernel.backend, plan.term)}"
            )


def hypothesis(kernel: Kernel, plan: Plan) -> str:
    """Return the chosen test's null hypothesis in words, with how much the layout can test."""
    if plan.from_table and not plan.basis:
        return classical_hypothesis(kernel, plan)
    ss = _type_of(kernel, plan)
    if plan.stratum is not None:
        return f"{plan.hypothesis(ss)}, in its {plan.df1:,} df that lie in {plan.stratum}"
    return plan.hypothesis(ss) + _scope(kernel, plan.term, plan.df1, ss)


def classical_hypothesis(kernel: Kernel, plan: Plan) -> str:
    """Return the null hypothesis of the test of the term's sum of squares, in words."""
    df = kernel.table.lines[plan.term.name].df
    return plan.classical_hypothesis(kernel.ss) + _scope(kernel, plan.term, df, kernel.ss)


def _type_of(kernel: Kernel, plan: Plan) -> SSType:
    """Return the type of a test's hypothesis. Only the table's own mean squares follow `ss`."""
    return kernel.ss if plan.from_table and not plan.basis else 3


def _scope(kernel: Kernel, term: Term, df: int, ss: SSType) -> str:
    origin = listing(f"{name} = 0" for name in _at_zero(kernel, term, ss))
    origin = origin and f", at {origin}"
    fitted = {name for other in _adjusted_for(kernel, term, ss) for name in other.covariates}
    if ignored := listing(name for name in _at_zero(kernel, term, 3) if name not in fitted):
        origin += f", ignoring {ignored}"
    for block in kernel.design.model.correlated:
        inner = dict.fromkeys(f for effect in block.effects for f in effect.factors)
        if inner and block.intercept and term.name == block.terms[0]:
            origin += f", for its means over the levels of {listing(inner)}"
    if term.random or df >= (own := own_df(kernel.backend, term)):
        return origin
    return f"{origin}, in the {df:,} of its {own:,} df that this layout can test"


def _adjusted_for(kernel: Kernel, term: Term, ss: SSType) -> tuple[Term, ...]:
    """Return the terms that a sum of squares of this type can be adjusted for."""
    terms = kernel.design.model.terms
    return terms if ss in (2, 3) else terms[: terms.index(term)]


def _at_zero(kernel: Kernel, term: Term, ss: SSType) -> list[str]:
    """Return the covariates with which a term's effects change, and so are taken at zero."""
    others = _adjusted_for(kernel, term, ss)
    kin = [t for t in others if t.random == term.random and term.determines <= t.determines]
    if term.random:
        kin = [t for t in kin if t.factors == term.factors]
    names = (c for t in kin if set(term.covariates) < set(t.covariates) for c in t.covariates)
    return [name for name in dict.fromkeys(names) if name not in term.covariates]


def _origins(kernel: Kernel, outside: bool) -> Iterator[str]:
    """Yield a note for each covariate at whose zero terms are tested, if `outside` the data or
    not."""
    layout, terms = kernel.design.layout, kernel.design.model.fixed_terms
    for name, centre in layout.centres.items():
        types = {term: _type_of(kernel, kernel.recommended[term.name].plan) for term in terms}
        compared = [term.name for term, ss in types.items() if name in _at_zero(kernel, term, ss)]
        low, high = layout.extremes(name)
        if not compared or np.all(abs(centre) <= 1e-9 * (high - low)):
            continue
        if outside == bool(np.any((low > 0) | (high < 0))):
            yield (
                f"{listing(compared, 6)} {'is' if len(compared) == 1 else 'are'} tested at "
                f"{name} = 0{', which lies outside the data' * outside}, as the effect changes "
                f"with {name}. To test at its mean, write "
                f"{kernel.design.model.covariates.centred(name)} in its place."
            )


def _between(kernel: Kernel, term: Term) -> str | None:
    """Return a note if random terms absorb df of a fixed term that its test has all the same."""
    within = kernel.table.type_three.lines[term.name].df
    if within >= own_df(kernel.backend, term):  # which spares planning the choice of its test
        return None
    plan = kernel.recommended_for(term.name).plan
    if plan.from_table or within >= plan.df1:
        return None
    if plan.parts:
        strata = listing(f"{part.df1:,} in {part.stratum}" for part in plan.parts)
        return f"The df of {term.name} lie in several strata: {strata}. Its test covers them all."
    if not plan.squares:
        return (
            f"{term.name} has {within:,} df in the Type III table, which takes the random terms as "
            f"fixed, so that they absorb it. Its test takes them as random, and has {plan.df1:,}."
        )
    unit = next(iter(plan.squares), plan.against)
    return (
        f"{term.name} is confounded with {unit}, so it has no df within the levels of {unit}. "
        "It is tested between them."
    )


def _confounding(kernel: Kernel, term: Term) -> str | None:
    """Return a warning if other terms take some of the df that a term has beside its margins."""
    backend, model, plan = kernel.backend, kernel.design.model, kernel.recommended[term.name].plan
    if any(kernel.design.layout.grouping([factor]).size == 1 for factor in term.factors):
        return None
    reaches = plan.exact or not plan.from_table
    rest = beside(term, model.fixed_terms if reaches and not term.random else model.terms)
    own, left = own_df(kernel.backend, term), adds_to(backend, rest, term)
    if left == 0 and not (term.random and plan.exact):
        if term.covariates and not term.random:
            return _collinear(backend, term, rest)
        twins = [other.name for other in rest if adds_to(backend, [other], term) == 0]
        return (
            f"{term.name} is confounded with {listing(twins) or 'the other terms together'}: it "
            "has no df of its own, and the data cannot tell their effects apart. Drop one of them."
        )
    if left < own and not term.random:
        return (
            f"The layout is disconnected for {term.name}: only {left:,} of its {own:,} df can be "
            "told apart from the other terms, and the rest are confounded with them."
        )
    return None


def _collinear(backend: Backend, term: Term, rest: list[Term]) -> str:
    for other in list(rest):
        if adds_to(backend, fewer := [kept for kept in rest if kept != other], term) == 0:
            rest = fewer
    return (
        f"{term.name} is collinear with {listing(other.name for other in rest) or 'the mean'}: it "
        "has no df of its own, and the data cannot tell their effects apart. Drop one of them."
    )


def recommendation_notes(kernel: Kernel) -> list[str]:
    """Return what a reader must know of the recommended tests."""
    tests = kernel.recommended.values()
    notes = _reasons(kernel, [test for test in tests if not test.plan.exact])
    for note in dict.fromkeys(filter(None, (test.note for test in tests))):
        notes.append(note.format(_names(test for test in tests if test.note == note)))
    fixed = (test for test in tests if test.plan.exact and not test.term.random)
    marginal = [test for test in fixed if _type_of(kernel, test.plan) == 3]
    if marginal and kernel.ss != 3:
        notes.append(f"For {_names(marginal)} the test is of the marginal (Type III) hypothesis.")
    return notes


def _names(tests: Iterable[TermTest]) -> str:
    return listing((test.term.name for test in tests), 12)


def choice_notes(kernel: Kernel) -> list[str]:
    """Return a note for each term whose test, of those in the papers, is not a plain ratio."""
    return [] if kernel.design.model.extended else _reasons(kernel, kernel.papers.values())


def _reasons(kernel: Kernel, tests: Iterable[TermTest]) -> list[str]:
    """Return why each test is the one chosen. Terms with one reason share a note."""
    reasons: dict[tuple[str, str], list[str]] = {}
    for test in tests:
        plan, reason = test.plan, test.reason
        if plan.is_classical or plan.term == kernel.design.error_term:
            continue
        verdict = "exact" if plan.exact else "approximate" if plan.method else "no test"
        if plan.exact and kernel.ss != 3 and not plan.term.random:
            reason += " It tests the marginal (Type III) hypothesis."
        if plan.exact and plan.denominator is None:
            reason += " There is no classical test: no mix of mean squares fits its expectation."
        reasons.setdefault((verdict, reason), []).append(plan.term.name)
    return [
        f"{listing(names, 99)}: {verdict}. {reason}" for (verdict, reason), names in reasons.items()
    ]
