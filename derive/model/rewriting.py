"""A model written out again as a formula, for a message that offers a changed one."""

from collections.abc import Collection

from derive.model.formula import is_lone_random_term
from derive.model.terms import Model, Term
from derive.model.tokens import Scanner, spelled


def formula_with(model: Model, added: str) -> str:
    """Return the model's formula as it was written, with one more term.

    >>> from derive.model.terms import parse_model
    >>> formula_with(parse_model("y ~ 1|batch"), "Residual(batch)")
    'y ~ (1|batch) + Residual(batch)'
    """
    response, tilde, terms = model.formula.strip().rpartition("~")
    if is_lone_random_term(Scanner(terms).tokens):
        terms = f" ({terms.strip()})"
    return f"{response}{tilde}{terms} + {added}"


def formula_without(model: Model, dropped: Collection[Term], added: str) -> str | None:
    """Return the model's formula with the `dropped` random terms replaced by `added`; or None if
    it keeps a random slope or correlated effects, which its terms do not spell.

    >>> from derive.model.terms import parse_model
    >>> model = parse_model("log(y) ~ `my dose`*visit + Error(site/id)")
    >>> formula_without(model, model.terms[-1:], "us(visit|id)")
    'log(y) ~ my dose + visit + my dose:visit + (1|site) + us(visit|id)'
    """
    kept = [term for term in model.terms if term not in dropped]
    correlated = {name for block in model.correlated for name in block.terms}
    if any(term.random and (term.covariates or term.name in correlated) for term in kept):
        return None
    calls = {each.name for each in model.covariates.expressions if each.operator != "column"}

    def written(term: Term) -> str:
        declared = () if term.random else model.declared
        factors = (f"factor({spelled(f)})" if f in declared else spelled(f) for f in term.factors)
        covariates = (name if name in calls else spelled(name) for name in term.covariates)
        product = ":".join([*factors, *covariates])
        return f"(1|{product})" if term.random else product

    response = model.transform.name if model.transform else spelled(model.response or "y")
    terms = [*["0"] * (not model.intercept), *map(written, kept), added]
    return f"{response} ~ {' + '.join([*terms, *model.errors.written.values()])}"
