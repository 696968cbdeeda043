"""Evaluate SymPy matrices on NumPy arrays.

Scalars go through `sympy.lambdify`, each distinct entry once and with the symbols renamed, so that
no name of a user's reaches generated code. Kronecker products are walked, not compiled, because
their sizes are only known at the call.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from derive.errors import LimitError, OptionError, listing

MAX_ENTRIES = 25_000_000

Values: TypeAlias = Mapping[str, np.ndarray]
Evaluator: TypeAlias = Callable[[Values], np.ndarray]


def evaluator(expr: Any) -> tuple[list[str], Evaluator]:
    """The names of the symbols in `expr`, and a function of their values."""
    if unknown := expr.atoms(AppliedUndef, sympy.Sum, sympy.Integral, sympy.Derivative):
        raise OptionError(
            f"{listing(sorted(map(str, unknown)), most=3)} cannot be evaluated. Substitute or "
            "call doit() first, or work from the mean and the forms of derive.matrices."
        )
    symbols = expr.atoms(sympy.Symbol, sympy.MatrixSymbol)
    return sorted({symbol.name for symbol in symbols}), _compiled(expr)


def _compiled(expr: Any) -> Evaluator:
    if isinstance(expr, sympy.MatrixBase):
        return _explicit(list(expr), expr.shape)
    if not expr.is_Matrix:
        return _explicit([expr], ())
    size = _explicit(list(map(sympy.sympify, expr.shape)), (2,))
    if isinstance(expr, sympy.MatrixSymbol):
        return lambda values: _reshaped(expr.name, values[expr.name], _shape(size(values)))
    if build := _ATOMS.get(type(expr)):
        return lambda values: build(_shape(size(values)))
    if isinstance(expr, sympy.BlockMatrix):
        rows = [list(map(_compiled, row)) for row in expr.blocks.tolist()]
        return lambda values: np.block([[block(values) for block in row] for row in rows])
    combine = _OPERATIONS.get(type(expr))
    if combine is None:
        raise OptionError(f"A {type(expr).__name__} cannot be evaluated. Call as_explicit() first.")
    parts = [_compiled(arg) if arg.is_Matrix else _scalar(arg) for arg in expr.args]

    def evaluate(values: Values) -> np.ndarray:
        _shape(size(values))
        return combine([part(values) for part in parts])

    return evaluate


def _explicit(entries: list[sympy.Expr], shape: tuple[int, ...]) -> Evaluator:
    places = {entry: place for place, entry in enumerate(dict.fromkeys(entries))}
    index = np.array([places[entry] for entry in entries], dtype=int).reshape(shape)
    symbols = list(set().union(*(entry.free_symbols for entry in places)))
    renamed = {symbol: sympy.Symbol(f"x{place}") for place, symbol in enumerate(symbols)}
    distinct = [entry.xreplace(renamed) for entry in places]
    function = sympy.lambdify(
        list(renamed.values()), distinct, "numpy", use_imps=False, docstring_limit=0
    )

    def evaluate(values: Values) -> np.ndarray:
        arguments = [values[symbol.name] for symbol in symbols]
        try:
            np.broadcast_shapes(*(argument.shape for argument in arguments))
        except ValueError:
            raise OptionError(
                "The arrays of values differ in shape. Give them one shape."
            ) from None
        results = np.broadcast_arrays(*(result / 1 for result in function(*arguments)))
        return np.stack(results, axis=-1)[..., index] if results else np.empty(shape)

    return evaluate


def _scalar(expr: sympy.Expr) -> Evaluator:
    return _explicit([expr], (1, 1))


def _shape(sizes: np.ndarray) -> tuple[int, int]:
    if sizes.ndim != 1 or not all(size.is_integer() and size > 0 for size in sizes.tolist()):
        raise OptionError("A symbol that sets a matrix's size takes one positive whole number.")
    if sizes.prod() > MAX_ENTRIES:
        raise LimitError(f"The matrix would have over {MAX_ENTRIES:,} entries. Use smaller sizes.")
    return int(sizes[0]), int(sizes[1])


def _reshaped(name: str, value: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    if value.size != shape[0] * shape[1]:
        raise OptionError(f"{name} needs {shape[0] * shape[1]} values; got {value.size}.")
    return value.reshape(shape)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left * right if (1, 1) in (left.shape[-2:], right.shape[-2:]) else left @ right


_ATOMS: dict[type, Callable[[tuple[int, int]], np.ndarray]] = {
    sympy.Identity: lambda shape: np.eye(shape[0]),
    sympy.OneMatrix: np.ones,
    sympy.ZeroMatrix: np.zeros,
}
_OPERATIONS: dict[type, Callable[[list[np.ndarray]], np.ndarray]] = {
    sympy.KroneckerProduct: lambda parts: reduce(np.kron, parts),
    sympy.MatAdd: lambda parts: reduce(np.add, parts),
    sympy.MatMul: lambda parts: reduce(_product, parts),
    sympy.Transpose: lambda parts: parts[0].swapaxes(-1, -2),
}
