"""From the arguments of `ems`, `verify` and `matrices` to a reading, within the limits of size."""

from collections.abc import Iterable
from os import PathLike
from typing import Any

import sympy

from derive.algebra.arithmetic import Rationals
from derive.algebra.balanced import BalancedReading
from derive.algebra.counts import CountsReading
from derive.algebra.exact import ExactReading
from derive.algebra.symbolic import SymbolicReading
from derive.errors import DataError, LimitError, OptionError, listing
from derive.model.design import make_design
from derive.model.layout import MAX_COUNT, Layout, layout_from_mapping, parse_size, size_symbol
from derive.model.terms import Model, levels_by_factor, parse_model
from derive.options import SSType

MAX_TERMS = 63
MAX_CELLS = 200
MAX_WORK = 32 * 100**3
"""The most that the number of terms times the cube of the number of cells may be."""

MAX_SYMBOLIC_CELLS = 48
MAX_SYMBOLS = 24
MAX_DEGREE = 4

_INSTEAD = "Use levels= and replicates= if it is balanced, or else numeric.anova on the data."


def symbolic_reading(
    formula: str,
    levels: Any,
    replicates: Any,
    layout: Any,
    ss: SSType,
    random: Iterable[str],
    restricted: bool,
) -> SymbolicReading:
    """The balanced reading if `levels` are given, and the exact one if a `layout` is."""
    model = parse_model(formula, random, restricted)
    if len(model.terms) > MAX_TERMS:
        raise LimitError(
            f"The model has {len(model.terms):,} terms, and the limit in symbols is {MAX_TERMS}. "
            "Drop high interactions, as (A+B+C+D)^2 does, or use numeric.anova on the data."
        )
    if layout is None:
        return _balanced(model, levels, replicates)
    if levels is not None or replicates is not None:
        raise OptionError("Give either a layout, or levels and replicates, but not both.")
    return exact_reading(model, _layout(model, layout), ss)


def exact_reading(model: Model, layout: Layout, ss: SSType) -> ExactReading:
    most = min(MAX_CELLS, round((MAX_WORK / len(model.terms)) ** (1 / 3)))
    if layout.size > most:
        raise LimitError(
            f"The layout has {layout.size:,} cells, and the limit in exact arithmetic is {most} "
            f"for this model. {_INSTEAD}"
        )
    if not layout.symbolic:
        return ExactReading(make_design(model, layout), Rationals())
    symbols = _symbols_of(layout.counts, DataError)
    if layout.size > MAX_SYMBOLIC_CELLS or len(symbols) > MAX_SYMBOLS:
        raise LimitError(
            f"The layout has {layout.size} cells and {len(symbols)} symbol(s), and the limits "
            f"with symbolic counts are {MAX_SYMBOLIC_CELLS} and {MAX_SYMBOLS}. Put numbers for "
            "the counts, or use levels= and replicates= if it is balanced."
        )
    return CountsReading(make_design(model, layout), ss)


def _layout(model: Model, layout: Any) -> Layout:
    if isinstance(layout, str | PathLike):
        raise DataError(
            "derive reads no files. Give the layout as a mapping such as {(1, 1): 2, (1, 2): 'n'}"
            ", or pass the file to the command, as in: exactf ems MODEL --layout FILE."
        )
    if not isinstance(layout, Layout):
        return layout_from_mapping(layout, model.factors)
    if set(layout.factors) != set(model.factors):
        raise DataError(
            f"The layout has the factors {listing(layout.factors)}, but the model has "
            f"{listing(model.factors)}. Read the layout with the same model."
        )
    return layout


def _balanced(model: Model, levels: Any, replicates: Any) -> BalancedReading:
    named = levels_by_factor(model, levels)
    sizes = {f: _size(f"The number of levels of {f}", size) for f, size in named.items()}
    if replicates is not None:
        count = _size("replicates", replicates)
        _symbols_of([*sizes.values(), count], OptionError)
        return BalancedReading(model, sizes, count)
    taken = {symbol.name for symbol in _symbols_of(sizes.values(), OptionError)}
    name = next(name for name in ("n", "r", "n" + "_".join(taken)) if name not in taken)
    reading = BalancedReading(model, sizes, size_symbol(name))
    reading.notes += (f"No replicates were given, so {name} stands for the rows in each cell.",)
    return reading


def _size(what: str, value: Any) -> sympy.Expr:
    if (size := parse_size(value)) is not None and size != 0:
        return sympy.S.One * size
    raise OptionError(
        f"{what} is {value!r}. Give a whole number from 1 to {MAX_COUNT:,}, or a symbol's name."
    )


def _symbols_of(sizes: Iterable[sympy.Expr], error: type[Exception]) -> set[sympy.Symbol]:
    """The symbols in the sizes, each of which must be a polynomial of low degree."""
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
    """A bound on the degree, found without expanding; infinite for anything but a polynomial."""
    if expr.is_Integer or isinstance(expr, sympy.Symbol):
        return int(expr.is_Symbol)
    if expr.is_Pow and expr.exp.is_Integer and 0 < expr.exp <= MAX_DEGREE:
        return _degree(expr.base) * int(expr.exp)
    if expr.is_Add or expr.is_Mul:
        return (max if expr.is_Add else sum)(map(_degree, expr.args))
    return float("inf")
