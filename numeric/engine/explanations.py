"""The notes that follow from a model and a layout: what is confounded, and why each test."""

from derive.errors import listing
from derive.model.terms import RESIDUAL, Term
from derive.options import SS_NAMES
from derive.theory.forms import beside
from derive.theory.plan import Plan, absorbers, adds_to
from numeric.engine.kernel import Kernel


def layout_notes(kernel: Kernel) -> list[str]:
    """The type of sums of squares, the convention, and whatever is odd about the layout."""
    design, model = kernel.design, kernel.design.model
    random = listing((term.name for term in model.random_terms), most=12)
    notes = [
        f"{SS_NAMES[kernel.ss]} sums of squares. "
        + (f"Random terms: {random}." if random else "All terms are fixed."),
        model.convention(),
        *design.notes,
        *(_confounding(kernel, term) for term in model.terms),
    ]
    if design.error_term is not None:
        name = design.error_term.name
        notes.append(
            f"No residual df: {name} has one row in each level, so it serves as the error. Its "
            "variance and the error's cannot be told apart."
        )
    elif kernel.table.lines[RESIDUAL].df == 0:
        notes.append(
            "No residual df: the model fits every row, so nothing can be tested against the "
            "error. Add replicates, or drop the finest term to use it as the error."
        )
    return [note for note in notes if note]


def _own_df(kernel: Kernel, term: Term) -> int:
    """The df that a term has beside its margins alone."""
    margins = [other for other in kernel.design.model.terms if term.contains(other)]
    return int(adds_to(kernel.reading, margins, term))


def hypothesis(kernel: Kernel, plan: Plan) -> str:
    """The null hypothesis of the chosen test, and how much of it the layout can test."""
    if not plan.exact:
        return classical_hypothesis(kernel, plan)
    return plan.hypothesis(kernel.ss) + _scope(kernel, plan.term, plan.df1)


def classical_hypothesis(kernel: Kernel, plan: Plan) -> str:
    """The same for the test of the term's sum of squares."""
    df = kernel.table.lines[plan.term.name].df
    return plan.classical_hypothesis(kernel.ss) + _scope(kernel, plan.term, df)


def _scope(kernel: Kernel, term: Term, df: int) -> str:
    if term.random or df >= (own := _own_df(kernel, term)):
        return ""
    return f", in the {df:,} of its {own:,} df that this layout can test"


def _confounding(kernel: Kernel, term: Term) -> str | None:
    """Compare the df that a term has beside all the others with what its margins alone leave."""
    reading, terms = kernel.reading, kernel.design.model.terms
    if any(kernel.design.layout.grouping([factor]).size == 1 for factor in term.factors):
        return None
    rest = beside(term, terms)
    own, left = _own_df(kernel, term), adds_to(reading, rest, term)
    if left == 0:
        plan = kernel.plans[term.name]
        if plan.method == "equalized":
            return (
                f"{term.name} is confounded with {plan.against}, so it has no df within the "
                f"levels of {plan.against}. It is tested between them."
            )
        twins = [other.name for other in rest if adds_to(reading, [other], term) == 0]
        return (
            f"{term.name} is confounded with {listing(twins) or 'the other terms together'}: it "
            "has no df of its own, and the data cannot tell their effects apart. Drop one of them."
        )
    if left < own:
        return (
            f"The layout is disconnected for {term.name}: only {left:,} of its {own:,} df can be "
            "told apart from the other terms, and the rest are confounded with them."
        )
    return None


def why(kernel: Kernel, plan: Plan) -> str:
    """Why a term's test is exact, or why it is not, or why it has none."""
    obstacles = "; ".join(plan.obstacles)
    if plan.method == "ratio":
        return (
            f"Under the null hypothesis its mean square and that of {plan.against} are "
            "independent chi-squares on one scale."
        )
    if plan.method == "synthesized":
        return f"No exact test applies: {obstacles}."
    if plan.exact:
        return f"No ratio of mean squares is exact, as {plan.obstacles[0]}. {_instead(plan)}"
    term, reading = plan.term, kernel.reading
    is_effect = term.random and term != kernel.design.error_term
    if is_effect and adds_to(reading, kernel.design.model.fixed_terms, term) == 0:
        return f"Its effects are absorbed by {absorbers(reading, term)}."
    return f"{obstacles[0].upper()}{obstacles[1:]}."


def _instead(plan: Plan) -> str:
    """What Wald's test or the equalized test does."""
    if plan.method == "wald":
        return f"Wald's test uses the {plan.df1:,} df that the term adds to all the others."
    effects = f"the estimated effects of {listing(stage.term.name for stage in plan.stages)}"
    if plan.randomized:
        return f"The equalized test gives {effects} one common variance first."
    return f"The equalized test uses {effects}, which need no padding."


def choice_notes(kernel: Kernel) -> list[str]:
    """A note for each term whose test is not a plain ratio. Terms with one story share it."""
    stories: dict[tuple[str, str], list[str]] = {}
    for name, plan in kernel.plans.items():
        if plan.method == "ratio" or plan.term == kernel.design.error_term:
            continue
        verdict = {None: "no test", "synthesized": "approximate"}.get(plan.method, "exact")
        story = why(kernel, plan)
        if plan.exact and kernel.ss != 3 and not plan.term.random:
            story += " It tests the marginal (Type III) hypothesis."
        if plan.exact and plan.denominator is None:
            story += " There is no classical test: no mix of mean squares fits its expectation."
        stories.setdefault((verdict, story), []).append(name)
    return [
        f"{listing(names, 99)}: {verdict}. {story}" for (verdict, story), names in stories.items()
    ]
