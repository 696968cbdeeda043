"""The figures that a user gives for each component: MINQUE's priors, and the weights of sums."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from derive.errors import OptionError, listing
from derive.model.terms import RESIDUAL, Model
from derive.options import non_negative
from numeric.analyses.variance_components.moments import Weights


def _by_component(model: Model, pairs: Iterable[tuple[Any, Any]], what: str) -> dict[str, float]:
    values: dict[str, float] = {}
    for written, value in pairs:
        name = RESIDUAL if written == RESIDUAL else model.term(written).name
        if name not in model.components:
            raise OptionError(
                f"{name} is fixed, so it has no variance. Choose from {listing(model.components)}."
            )
        if name in values:
            raise OptionError(f"{name} is named twice. Give it one {what}.")
        values[name] = non_negative(f"The {what} of {name}", value)
    return values


def read_priors(model: Model, priors: object) -> dict[str, float]:
    if priors is None or isinstance(priors, Real):
        priors = dict.fromkeys(model.components[:-1], priors or 0)
    if not isinstance(priors, Mapping):
        raise OptionError(f"priors maps terms to variances, as {{'A': 2}}; got {priors!r}.")
    values = dict.fromkeys(model.components, 0.0) | {RESIDUAL: 1.0}
    values |= _by_component(model, priors.items(), "prior")
    if values[RESIDUAL] <= 1e-12 * max(values.values()):
        raise OptionError(
            "The prior of Residual must be positive, and over 1e-12 times the others. Raise it."
        )
    return values


def read_sums(model: Model, sums: object) -> dict[str, Weights]:
    example = "as {'repeatability': ['A:B', 'Residual']}"
    if sums is None:
        return {}
    if not isinstance(sums, Mapping):
        raise OptionError(f"sums maps a name to the terms to add, {example}; got {sums!r}.")
    found: dict[str, Weights] = {}
    for name, terms in sums.items():
        if isinstance(terms, str) or not isinstance(terms, Iterable):
            terms = [terms]
        pairs = terms.items() if isinstance(terms, Mapping) else ((term, 1) for term in terms)
        found[str(name)] = _by_component(model, pairs, "weight")
        if not any(found[str(name)].values()):
            raise OptionError(f"The sum {name!r} is empty. Name the terms to add, {example}.")
    return found
