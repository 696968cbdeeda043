"""Finite populations of levels (Cornfield and Tukey, 1956).

A factor's b levels are drawn from N, over which every effect of it sums to zero. With the divisor
``N - 1`` in the variance, the effects that are drawn have ``G = I - J/N``. That is the restricted
model's fixed factor at ``N = b``, and the random factor as N grows. The balanced backend does the
rest.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy

from derive.algebra.sizes import is_below, read_size
from derive.display.formulas import in_text
from derive.errors import OptionError, listing
from derive.model.terms import Model, factor_named


def read_population(model: Model, population: Any) -> dict[str, sympy.Expr]:
    """Return the size of each population that is finite."""
    if population is None:
        return {}
    if not isinstance(population, Mapping):
        raise OptionError(
            "population maps a random factor to the number of levels that its own are drawn "
            f"from, as {{{model.factors[-1]!r}: 'N'}}; got {population!r}."
        )
    sizes = {}
    for name, size in population.items():
        factor = factor_named(model.factors, name, "population")
        is_endless = any(size == endless for endless in ("inf", "oo", math.inf, sympy.oo))
        if is_endless and _is_fixed(model, factor):
            raise _not_drawn(factor)
        if not is_endless:
            sizes[factor] = read_size(f"The population of {factor}", size)
    return sizes


def _is_fixed(model: Model, factor: str) -> bool:
    return any(factor in model.crossed(term) for term in model.fixed_terms)


def _not_drawn(factor: str) -> OptionError:
    return OptionError(
        f"{factor} is fixed, so its levels are its whole population. Name it in random too, or "
        "leave it out of population."
    )


def exhausting(
    model: Model, levels: Mapping[str, sympy.Expr], population: Mapping[str, sympy.Expr]
) -> Model:
    """Return the model with its effects centred over each factor whose whole population is
    taken."""
    for factor, size in population.items():
        if is_below(size, levels[factor]):
            raise OptionError(
                f"{factor} has {levels[factor]} levels, which cannot be drawn from a population "
                f"of {size}. Make the population at least as large."
            )
    whole = {f for f, size in population.items() if sympy.expand(size - levels[f]) == 0}
    if fixed := [f for f in population if f not in whole and _is_fixed(model, f)]:
        raise _not_drawn(fixed[0])
    terms = (
        replace(t, centred=tuple(f for f in model.crossed(t) if f in whole or f in t.centred))
        if t.random
        else t
        for t in model.terms
    )
    return replace(model, terms=tuple(terms))


def population_notes(population: Mapping[str, sympy.Expr]) -> tuple[str, ...]:
    if not population:
        return ()
    drawn = listing(f"{factor} from {in_text(size)}" for factor, size in population.items())
    return (
        f"Cornfield and Tukey's model: levels are drawn without replacement, those of {drawn}. "
        "Effects sum to zero over each population, a fixed factor's included, and a variance has "
        "the population's df as its divisor.",
        "The expectations hold for any population. The chi-squares and tests also take the "
        "effects to be normal, which those of a finite population are only roughly. That does not "
        "matter to a test against the residual.",
    )
