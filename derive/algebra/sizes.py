"""The sizes that a user gives: whole numbers, symbols, or polynomials of low degree."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import sympy

from derive.errors import OptionError
from derive.model.layout import MAX_COUNT, parse_size
from derive.model.terms import Model, factor_named

MAX_DEGREE = 4
_MAX_RESIDUES = 1000


def read_levels(model: Model, levels: Mapping[str, Any]) -> dict[str, sympy.Expr]:
    """Return the size of each factor that `levels` names."""
    named = {factor_named(model.factors, name, "levels"): size for name, size in levels.items()}
    return {f: read_size(f"The number of levels of {f}", size) for f, size in named.items()}


def is_below(size: sympy.Expr, bound: Any) -> bool:
    """Return whether a size is less than the bound, whatever its symbols are."""
    gap = sympy.expand(size - bound)
    return bool(gap.is_Rational and gap < 0)


def is_at_least(size: sympy.Expr, bound: Any) -> bool:
    """Return whether a size is shown to reach the bound wherever its symbols are 2 or more."""
    gap = sympy.S.One * size - bound
    shifted = sympy.expand(gap.xreplace({symbol: symbol + 2 for symbol in gap.free_symbols}))
    return all(value >= 0 for value in shifted.as_coefficients_dict().values())


def is_fractional(ratio: sympy.Expr) -> bool:
    """Return whether a ratio is shown to be no whole number, whatever whole numbers its symbols
    are."""
    top, bottom = sympy.fraction(sympy.together(sympy.cancel(ratio)))
    symbols = list(top.free_symbols)
    if not bottom.is_Integer or bottom ** len(symbols) > _MAX_RESIDUES:
        return False
    points = product(*(map(sympy.Integer, range(bottom)) for _ in symbols))
    return all(top.xreplace(dict(zip(symbols, point, strict=True))) % bottom for point in points)


def read_size(what: str, value: Any) -> sympy.Expr:
    if (size := parse_size(value)) is not None and size != 0:
        return sympy.S.One * size
    raise OptionError(
        f"{what} is {value!r}. Give a whole number from 1 to {MAX_COUNT:,}, or a symbol's name."
    )


def symbols_of(sizes: Iterable[sympy.Expr], error: type[Exception]) -> set[sympy.Symbol]:
    """Return the symbols in the sizes, each of which must be a polynomial of low degree."""
    symbols: set[sympy.Symbol] = set()
    for size in sizes:
        if _degree(size) > MAX_DEGREE or (size.free_symbols and not _can_grow(size)):
            raise error(
                f"{size} cannot be a size. Give a number, a symbol, or a polynomial in symbols "
                f"with whole coefficients and a degree from 1 to {MAX_DEGREE}, such as 2*n."
            )
        symbols |= size.free_symbols
    names = [symbol.name for symbol in symbols]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise error(
            f"Two different symbols are named {twice[0]!r}. Use the same Symbol object in both "
            "places, or the name alone in both."
        )
    return symbols


def _can_grow(size: sympy.Expr) -> bool:
    terms = size.expand().as_coefficients_dict()
    return any(term.free_symbols and coefficient > 0 for term, coefficient in terms.items())


def _degree(expr: sympy.Expr) -> float:
    """Return a bound on the degree, found without expanding; infinite for anything but a
    polynomial."""
    if expr.is_Integer or isinstance(expr, sympy.Symbol):
        return int(expr.is_Symbol)
    if expr.is_Pow and expr.exp.is_Integer and 0 < expr.exp <= MAX_DEGREE:
        return _degree(expr.base) * int(expr.exp)
    if expr.is_Add or expr.is_Mul:
        return (max if expr.is_Add else sum)(map(_degree, expr.args))
    return float("inf")
