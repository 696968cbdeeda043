"""From a parsed formula to a model's terms: their order, their names, and notes on them."""

from collections.abc import Iterator
from itertools import combinations

from derive.errors import listing
from derive.model.expansion import Terms, Variable, Variables, WrittenTerm, distinct, lower_first
from derive.model.expressions import Covariates
from derive.model.formula import ERROR_CALLS, FACTOR_CALLS, Formula


def arranged(parsed: Formula, fixed: set[Variables]) -> tuple[Terms, list[str]]:
    """Return the terms in Type I order. With covariates that is R's: by degree, the random last.

    A random term that repeats a fixed one is left out, if nesting implied it or it is a main
    effect, and another random term remains. Any other such clash is for the caller to refuse.
    """
    meant = {
        term for written in parsed.random_terms if not written.implied for term in written.terms
    }
    random = [term for term in parsed.terms if term.random]
    repeats = [term for term in random if term.variables in fixed]
    dropped = [t for t in repeats if t not in meant or len(t.variables) == 1]
    dropped = dropped if len(dropped) < len(random) else []
    terms = [term for term in parsed.terms if term not in dropped]
    if any(variable.covariate for term in terms for variable in term.variables):
        terms = lower_first(t for t in terms if not t.random) + [t for t in terms if t.random]
    notes = [
        f"{name} is fixed, so the random term {name} is left out: it has no variance to estimate."
        for name in (term_name(parsed, term) for term in dropped)
    ]
    return terms, notes


def in_order(parsed: Formula, term: WrittenTerm) -> list[Variable]:
    """Return a term's variables as its name lists them: a random term's effects, then its group."""
    naming = list(dict.fromkeys([*parsed.naming, *parsed.variables]))
    ordered = [variable for variable in naming if variable in term.variables]
    written = next(
        (written for written in parsed.random_terms if term.random and term in written.terms),
        None,
    )
    return ordered if written is None else sorted(ordered, key=written.group.__contains__)


def term_name(parsed: Formula, term: WrittenTerm) -> str:
    return ":".join(spelling(parsed, variable, term.random) for variable in in_order(parsed, term))


def spelling(parsed: Formula, variable: Variable, random: bool = False) -> str:
    """A variable as written; but a group that is also a covariate becomes ``factor(x)``."""
    name = variable.name
    if variable.covariate:
        return name
    if name in parsed.expressions:
        return parsed.spellings.get(name, f"factor({name})")
    return name if random and name in parsed.grouping else parsed.spellings.get(name, name)


def covariates_of(parsed: Formula, terms: Terms) -> Covariates:
    """The covariates that these terms use, and the products that centring them brings in."""
    own = [[v for v in parsed.variables if v.covariate and v in term.variables] for term in terms]
    subsets = lower_first(
        distinct(
            WrittenTerm(frozenset(subset))
            for covariates in own
            for size in range(1, len(covariates) + 1)
            for subset in combinations(covariates, size)
        )
    )
    used = [v for v in parsed.variables if WrittenTerm(frozenset({v})) in subsets]
    return Covariates(
        tuple(parsed.expressions[variable.name] for variable in used),
        tuple(tuple(v.name for v in used if v in subset.variables) for subset in subsets),
    )


def is_through_origin(parsed: Formula, fixed: set[Variables]) -> bool:
    """Whether ``0 +`` takes the constant out. Any fixed term of factors alone would span it."""
    sloped = (any(variable.covariate for variable in term) for term in fixed if term)
    return not parsed.intercept and bool(fixed) and all(sloped)


def interpretation_notes(parsed: Formula, fixed: set[Variables]) -> Iterator[str]:
    """Yield a note wherever the formula may mean something other than its writer intends."""
    for head, parents in parsed.ambiguous:
        others = [term.variables for term in parsed.terms if Variable(head) not in term.variables]
        if head in ERROR_CALLS:
            yield (
                f"{head}({', '.join(parents)}) was read as the factor {head} nested in "
                f"{listing(parents)}. If it is to describe the errors, rename the column {head}."
            )
        elif lone := [name for name in parents if not any(Variable(name) in t for t in others)]:
            remedy = (
                f"If you meant that {lone[0]} is a factor, write factor({lone[0]})."
                if head in FACTOR_CALLS
                else f"If you meant the function, name {listing(parents)} as a covariate."
            )
            yield (
                f"{head}({', '.join(parents)}) was read as the factor {head} nested in "
                f"{listing(parents)}. {remedy}"
            )
    if not parsed.intercept:
        if is_through_origin(parsed, fixed):
            yield "There is no intercept: the mean is zero where the covariates are."
        elif fixed:
            yield (
                "'0 +' or '- 1' only changes how a factor is coded. The tests are still of "
                "differences between levels, and not of whether the means are zero."
            )
        else:
            yield (
                "The intercept is kept in spite of '0 +' or '- 1': a model needs a fixed term, "
                "so the mean is not forced to be zero."
            )
    for written in parsed.random_terms:
        factors = [v.name for effect in written.left for v in effect if not v.covariate]
        if written.independent and factors:
            yield (
                f"Left of ||, the levels of {factors[0]} get independent effects with one "
                "variance. lme4 lets them be correlated; for that, write a single |. For one "
                "variance a coefficient, write diag(...|...)."
            )
