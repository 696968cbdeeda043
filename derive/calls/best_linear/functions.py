"""The linear functions of the fixed effects that a user asks for, and what is found of each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import sympy

from derive.algebra.entries import EntryReader
from derive.errors import DataError, LimitError, OptionError, listing
from derive.model.terms import Model, Term

MAX_FUNCTIONS = 200

Levels: TypeAlias = tuple[Any, ...]
"""A level of each of some factors. None stands for all the levels of its factor."""

Means: TypeAlias = dict[Levels, sympy.Rational]
"""A weighted sum of the means of the fixed factors' cells."""

Function: TypeAlias = Means | list[sympy.Rational]
"""Those, or a coefficient for each column of X."""

_EXAMPLE = "functions={'1 - 2': {1: 1, 2: -1}}"


@dataclass(frozen=True)
class Estimator:
    """The BLUE of one function. Its weights and variance are None if they are out of reach."""

    is_ols: bool
    ols_variance: sympy.Expr
    variance: sympy.Expr | None
    weights: dict[Levels, sympy.Expr] | None
    row_weights: dict[Levels, sympy.Expr] | None


def fixed_factors(model: Model) -> tuple[str, ...]:
    return tuple(f for f in model.factors if any(f in term.factors for term in model.fixed_terms))


def finest_fixed(model: Model) -> list[Term]:
    terms = [term for term in model.fixed_terms if not term.covariates]
    return [term for term in terms if not any(other.contains(term) for other in terms)]


def level_means(model: Model, levels: Sequence[Mapping[str, Any]]) -> dict[str, Function]:
    """Return the mean at each of these levels, named as ``A=1, B=2``; or the overall mean."""
    factors = fixed_factors(model)
    functions: dict[str, Function] = {}
    for chosen in levels or [{}]:
        name = ", ".join(f"{factor}={level}" for factor, level in chosen.items()) or "mean"
        while name in functions:
            name += "'"
        functions[name] = {tuple(map(chosen.get, factors)): sympy.S.One}
    return within_limit(functions)


def read_functions(model: Model, given: Any) -> tuple[dict[str, Function], tuple[str, ...]]:
    """Return functions given by name or as a matrix's rows, and notes on their floats."""
    if isinstance(given, sympy.MatrixBase | np.ndarray):
        given = given.tolist()
    if isinstance(given, list | tuple):
        given = {f"L{number}": row for number, row in enumerate(given, start=1)}
    if not isinstance(given, Mapping) or not given:
        raise OptionError(f"Give each function a name and its coefficients, as in {_EXAMPLE}.")
    reader = EntryReader()

    def coefficient(name: object, value: Any) -> sympy.Rational:
        try:
            if (number := reader.read("functions", value)).is_Rational:
                return number
        except DataError:
            pass
        raise OptionError(f"The function {name!r} has the coefficient {value!r}. Give a number.")

    functions: dict[str, Function] = {}
    for name, parts in within_limit(dict(given)).items():
        if str(name) in functions:
            raise OptionError(f"Two functions are named {str(name)!r}. Rename one.")
        if isinstance(parts, Mapping):
            means: Means = {}
            for key, value in parts.items():
                levels = _levels(model, name, key)
                means[levels] = means.get(levels, 0) + coefficient(name, value)
            functions[str(name)] = means
        elif isinstance(parts, list | tuple | sympy.MatrixBase) or np.ndim(parts) == 1:
            functions[str(name)] = [coefficient(name, value) for value in parts]
        else:
            raise OptionError(
                f"The function {name!r} is {parts!r}. Map levels of the fixed factors to "
                f"coefficients, as in {_EXAMPLE}, or list one for each column of X."
            )
    return functions, reader.notes()


def _levels(model: Model, name: object, key: Any) -> Levels:
    levels, factors = key if isinstance(key, tuple) else (key,), fixed_factors(model)
    if len(levels) != len(factors):
        remedy = (
            f"Give a level, or None to average, for each of {listing(factors)}, in that order."
            if factors
            else "The model has no fixed factor, so its one mean has the key ()."
        )
        raise OptionError(f"In the function {name!r}, {key!r} has {len(levels)} level(s). {remedy}")
    return levels


def within_limit(functions: dict[Any, Any]) -> dict[Any, Any]:
    """Return the functions, unless there are too many."""
    if len(functions) > MAX_FUNCTIONS:
        raise LimitError(
            f"There are {len(functions):,} functions, and the limit is {MAX_FUNCTIONS}. Name the "
            f"ones that you need, as in {_EXAMPLE}."
        )
    return functions


def numbered_level(name: str, factor: str, level: Any, size: sympy.Expr) -> int:
    """Return a level of a design whose levels are numbered from 1."""
    if not isinstance(level, Integral) or int(level) < 1 or (size.is_Integer and level > size):
        raise OptionError(
            f"The function {name!r} has the level {level!r} of {factor}. With levels=, "
            f"they are numbered from 1 to {size}."
        )
    return int(level)


def means_only(name: str, function: Function) -> Means:
    """Return a function of a design that has no X to list coefficients for."""
    if not isinstance(function, dict):
        raise OptionError(
            f"With levels=, map levels to coefficients in the function {name!r}, as in "
            "{1: 1, 2: -1}. A list of coefficients needs a layout."
        )
    return function
