"""The fixed effects as symbols, and a quadratic in them as a sum of squares."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, combinations, count
from typing import Any

import sympy

from derive.algebra.arithmetic import Rationals
from derive.algebra.covariates import Covariate, GivenColumns, columns_of
from derive.algebra.strata import Stratum, innermost
from derive.display.formulas import AVERAGED, MARGINAL_MEAN
from derive.model.design import Design
from derive.model.terms import Model, Term

MAX_LENGTH = 1500
"""The most monomials that a quadratic's coefficients may have between them."""


def index_letters(symbols: Iterable[sympy.Symbol]) -> Iterator[sympy.Symbol]:
    """i, j, k and so on, but none that has the name of one of the `symbols`."""
    taken = {symbol.name for symbol in symbols}
    names = chain("ijklpqrsuvw", (f"i{number}" for number in count(1)))
    return (sympy.Symbol(name) for name in names if name not in taken)


def fixed_indices(model: Model, symbols: Iterable[sympy.Symbol]) -> dict[str, sympy.Symbol]:
    """Return an index for each factor of the fixed terms."""
    fixed = {factor for term in model.fixed_terms for factor in term.factors}
    return dict(zip((f for f in model.factors if f in fixed), index_letters(symbols), strict=False))


def deviation(
    model: Model, index: Mapping[str, sympy.Symbol], stratum: Stratum, mean: Any = MARGINAL_MEAN
) -> sympy.Expr:
    """Return the contrast of marginal means that a stratum holds, such as ``mu[i.] - mu[..]``."""
    contrasted, parts = innermost(model, stratum), []
    for order in range(len(contrasted) + 1):
        for averaged in combinations(contrasted, order):
            kept = stratum.difference(averaged)
            letters = (letter if f in kept else AVERAGED for f, letter in index.items())
            parts.append((-1) ** order * mean(*letters))
    return sympy.Add(*parts)


def fixed_columns(design: Design, term: Term) -> dict[sympy.Symbol, Covariate]:
    """Return a fixed term's columns of X, each under the symbol of its effect.

    That is ``A:B[1,2]`` for an occupied level, and ``beta[x]`` for a lone slope. The columns of a
    polynomial have a last label that numbers them, and those of a user's matrix have that alone.
    """
    levels: list[tuple[Any, ...]] = [()]
    if isinstance(design, GivenColumns):
        columns = list(design.fixed[term.name])
    else:
        columns = columns_of(design, term)
        levels = [design.layout.cell(cell, term.factors) for cell in design.grouping(term).members]
    if (width := len(columns) // len(levels)) > 1:
        levels = [(*level, column) for column in range(1, width + 1) for level in levels]
    if levels == [()] and all(other.name != "beta" for other in design.model.terms):
        return {sympy.Symbol(f"beta[{term.name}]"): columns[0]}
    labels = [",".join(map(str, level)) for level in levels]
    if len(set(labels)) < len(labels):
        labels = [",".join(map(repr, level)) for level in levels]
    symbols = (sympy.Symbol(f"{term.name}[{label}]") for label in labels)
    return dict(zip(symbols, columns, strict=True))


def fixed_effects(design: Design, terms: Sequence[Term]) -> dict[sympy.Expr, Sequence[sympy.Expr]]:
    """Return the entries of these terms' columns, each under its effect times its unit."""
    columns = (pair for term in terms for pair in fixed_columns(design, term).items())
    return {column.unit * effect: column.entries for effect, column in columns}


def sum_of_squares(
    arithmetic: Rationals, matrix: list[list[Any]], effects: Sequence[sympy.Expr], rank: int
) -> sympy.Expr | None:
    """Return ``b' M b`` for a semidefinite M; None if that is too long.

    The levels of one factor give squared differences. Otherwise the square is completed on one
    effect after another, which gives no more squares than the form has df.
    """
    size, write = len(effects), arithmetic.write
    if sum(arithmetic.length(entry) for i in range(size) for entry in matrix[i][i:]) > MAX_LENGTH:
        return None
    if rank == size - 1 and not any(sum(row, arithmetic.zero) for row in matrix):
        pairs = combinations(range(size), 2)
        return sympy.Add(*(write(-matrix[i][j]) * (effects[i] - effects[j]) ** 2 for i, j in pairs))
    squares = []
    for k in range(size):
        if pivot := matrix[k][k]:
            slopes = [entry / pivot for entry in matrix[k]]
            contrast = sympy.Add(*(write(s) * e for s, e in zip(slopes, effects, strict=True)))
            squares.append(write(pivot) * contrast**2)
            matrix = [[a - row[k] * s for a, s in zip(row, slopes, strict=True)] for row in matrix]
    return sympy.Add(*squares)
