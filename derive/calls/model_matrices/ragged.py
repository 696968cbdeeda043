"""Evaluate the sums of an unbalanced nest, such as ``sum_i n[i.]^2``, on real counts.

The ranges of the sums are those of the counts themselves, so the counts are all that is needed.
The expression is walked, in exact fractions, and no code is generated.
"""

import math
from collections.abc import Callable, Mapping, Sized
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
import sympy

from derive.algebra.families.arrangements import MAX_CELLS
from derive.errors import OptionError, listing

_SHAPE = "nested lists, as [[2, 3], [1, 4, 2]], or a mapping from each cell to its count"


def nest_evaluator(expr: sympy.Expr) -> tuple[list[str], list[str], Callable[..., np.ndarray]]:
    """Return the names that need a value, those whose value follows from them, and the function."""
    totals = expr.atoms(sympy.Sum)
    counts = {part.base.name: len(part.indices) for part in expr.atoms(sympy.Indexed)}
    deepest = max(counts, key=counts.__getitem__)
    ranges = {_name(top + 1) for total in totals for _, _, top in total.limits} - {None}
    names = _free_names(expr)

    def evaluate(given: Mapping[str, Any]) -> np.ndarray:
        values = {name: _nested(name, value, counts.get(name, 0)) for name, value in given.items()}
        for name in ranges:
            shape = _lengths(values[deepest], counts.get(name, 0))
            if values.setdefault(name, shape) != shape:
                raise OptionError(f"{name} does not match the shape of {deepest}. Leave it out.")
        try:
            return np.asarray(float(_value(expr, values)))
        except ZeroDivisionError:
            raise OptionError("With these counts a line has no df, so there is no value.") from None
        except IndexError:
            raise OptionError(
                f"An index is past the end of {deepest}. They count from 0."
            ) from None

    implied = sorted(ranges - {deepest})
    return sorted(names.difference(implied)), implied, evaluate


def _free_names(expr: sympy.Basic) -> set[str]:
    """Return the names of the counts and of the symbols that no sum around them binds."""
    if isinstance(expr, sympy.Symbol):
        return {expr.name}
    bound = {index.name for index in expr.variables} if isinstance(expr, sympy.Sum) else set()
    return set().union(*map(_free_names, expr.args)) - bound


def nest_rows(name: str, counts: Any, depth: int, by_row: bool) -> np.ndarray:
    """Return each cell's indices and its count; or each row's, and its number within the cell."""
    cells: list[tuple[Any, ...]] = [(_nested(name, counts, depth),)]
    for _ in range(depth):
        cells = [(*at, index, part) for *at, parts in cells for index, part in enumerate(parts)]
    if not cells or (by_row and sum(cell[-1] for cell in cells) > MAX_CELLS):
        raise OptionError(f"{name} must hold from 1 to {MAX_CELLS:,} observations.")
    rows = [(*at, row) for *at, count in cells for row in range(int(count))] if by_row else cells
    return np.array(rows, dtype=np.int64)


def _name(size: sympy.Expr) -> Any:
    return size.base.name if isinstance(size, sympy.Indexed) else getattr(size, "name", None)


def _nested(name: str, value: Any, depth: int) -> Any:
    """Return lists of the given depth. A count of 0 is an empty cell, and is left out."""
    if depth == 0:
        if isinstance(value, Real) and math.isfinite(value):
            return Fraction(str(value))
        raise OptionError(f"{name} holds {value!r} where a number should be. Give {_SHAPE}.")
    if isinstance(value, Mapping):
        value = _grouped(value)
    if isinstance(value, str) or not isinstance(value, Sized) or getattr(value, "ndim", 1) == 0:
        raise OptionError(f"{name} has {depth} more index(es) than was given. Give {_SHAPE}.")
    parts = [_nested(name, part, depth - 1) for part in value]  # type: ignore[attr-defined]
    if depth == 1 and any(count < 0 or count.denominator != 1 for count in parts):
        raise OptionError(f"{name} must hold whole numbers, 0 or more; got {listing(parts)}.")
    return [part for part in parts if part]


def _grouped(cells: Mapping[Any, Any]) -> list[Any]:
    """Return one part for each first label."""
    groups: dict[Any, Any] = {}
    for key, count in cells.items():
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if rest:
            groups.setdefault((first,), {})[tuple(rest)] = count
        else:
            groups[first] = count
    return list(groups.values())


def _lengths(counts: list[Any], depth: int) -> Any:
    return [_lengths(part, depth - 1) for part in counts] if depth else len(counts)


def _value(expr: sympy.Expr, values: Mapping[str, Any]) -> Any:
    if expr.is_Number:
        return Fraction(str(expr))
    if isinstance(expr, sympy.Indexed):
        entry = values[expr.base.name]
        for index in expr.indices:
            entry = entry[int(_value(index, values))]
        return entry
    if expr.is_Symbol:
        return values[expr.name]
    if isinstance(expr, sympy.Sum):
        return _total(expr.function, expr.limits, values)
    if not (expr.is_Add or expr.is_Mul or expr.is_Pow):
        raise OptionError(f"{expr} cannot be evaluated. Substitute a value for it first.")
    parts = [_value(part, values) for part in expr.args]
    return parts[0] ** parts[1] if expr.is_Pow else (sum if expr.is_Add else math.prod)(parts)


def _total(summand: sympy.Expr, limits: Any, values: Mapping[str, Any]) -> Any:
    if not limits:
        return _value(summand, values)
    index, first, last = limits[-1]
    indices = range(int(_value(first, values)), int(_value(last, values)) + 1)
    return sum(_total(summand, limits[:-1], {**values, index.name: Fraction(i)}) for i in indices)
