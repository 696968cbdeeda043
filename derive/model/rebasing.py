"""Correlated random effects, written in the basis that suits the test of one term.

Any basis of a unit's effects gives the same model. A test is exact when it sees only one of them,
so it pays to choose a basis in which the others can be projected out at no loss: a unit's mean and
its contrasts between levels, and its slopes about the covariates' means.
"""

from dataclasses import replace
from itertools import combinations

from derive.model.design import Design, make_design
from derive.model.terms import Correlated, Model, Term


def within(block: Correlated, term: Term) -> tuple[str, ...]:
    """Return the factors of one of the block's terms that are written left of the ``|``."""
    return tuple(factor for factor in term.factors if factor not in block.factors)


def with_unit_means(design: Design) -> Design:
    """The design with a term for the units' means, where ``(0 + A|g)`` only implies one."""
    model = design.model
    for block in design.model.correlated:
        implied = any(effect.factors and not effect.covariates for effect in block.effects)
        if implied and not _has(model.terms, set(block.factors), set()):
            means = Term(":".join(block.factors), block.factors, True, frozenset(block.factors))
            wider = replace(block, terms=(means.name, *block.terms), intercept=True)
            blocks = tuple(wider if other == block else other for other in model.correlated)
            model = replace(model, terms=(*model.terms, means), correlated=blocks)
    return design if model is design.model else make_design(model, design.layout)


def with_error_units(model: Model, design: Design | None) -> Model:
    """Return the model with a random term for the units of its correlated errors, unless it has
    one. A balanced model has no `design`.

    That only widens the model, so a test that is exact in the new one is exact in the old.
    """
    unit = model.errors.unit
    if design is None:
        parents = {parent for factor in unit for parent in model.parents(factor)}
        unit = (*(f for f in model.factors if f in parents and f not in unit), *unit)
        known = _has(model.terms, set(unit), set())
    else:
        units = design.layout.grouping(unit)
        groupings = (design.grouping(term) for term in model.terms if not term.covariates)
        known = any(own.size == units.size and own.refines(units) for own in groupings)
    if known:
        return model
    added = Term(":".join(unit), unit, True, frozenset(unit), through_origin=not model.intercept)
    model = replace(model, terms=(*model.terms, added))
    return model if design is None else make_design(model, design.layout).model


def rebased(model: Model, tested: Term) -> Model:
    """Return the model with its correlated effects in the basis for the test of a term."""
    shifted = [name for name in _sloped(model) if _may_shift(model, name, tested)]
    terms = {term.name: term for term in model.terms}
    for block in model.correlated:
        for term in map(model.term, block.terms):
            inner, covariates = within(block, term), set(term.covariates)
            margins = (part for size in range(len(inner)) for part in combinations(inner, size))
            whole = all(_has(model.terms, {*block.factors, *part}, covariates) for part in margins)
            terms[term.name] = replace(
                term,
                centred=inner if whole and not covariates else (),
                shifted=tuple(name for name in term.covariates if name in shifted),
            )
    return replace(model, terms=tuple(terms.values()))


def _sloped(model: Model) -> set[str]:
    return {name for term in model.random_terms for name in term.covariates}


def _has(terms: tuple[Term, ...], factors: set[str], covariates: set[str]) -> bool:
    return any(set(t.factors) == factors and set(t.covariates) == covariates for t in terms)


def _may_shift(model: Model, covariate: str, tested: Term) -> bool:
    """Whether the covariate's origin matters neither to the model nor to the hypothesis."""
    at_zero = covariate not in tested.covariates and any(
        {covariate, *tested.covariates} <= set(term.covariates)
        and tested.determines <= term.determines
        for term in model.fixed_terms
    )
    return not (tested.random or at_zero) and has_no_origin(model, covariate)


def has_no_origin(model: Model, covariate: str) -> bool:
    """Whether the model stays the same when a constant is added to the covariate."""

    def has_margin(term: Term, among: tuple[Term, ...]) -> bool:
        rest = set(term.covariates) - {covariate}
        return (model.intercept and not (term.factors or rest)) or _has(
            among, set(term.factors), rest
        )

    blocks = [tuple(map(model.term, block.terms)) for block in model.correlated]
    return all(
        any(term in block and has_margin(term, block) for block in blocks)
        if term.random
        else has_margin(term, model.fixed_terms)
        for term in model.terms
        if covariate in term.covariates
    )
