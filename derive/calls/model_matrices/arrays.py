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

from derive.calls.model_matrices.family_matrices import (
    Arrangement,
    Counts,
    Incidence,
    Projection,
    groups_symbol,
)
from derive.calls.model_matrices.ragged import nest_rows
from derive.errors import LimitError, OptionError, listing

MAX_ENTRIES = 25_000_000

Values: TypeAlias = Mapping[str, np.ndarray]
Evaluator: TypeAlias = Callable[[Values], np.ndarray]


def evaluator(expr: Any) -> tuple[list[str], Evaluator]:
    """Return the names of the symbols in `expr`, and a function of their values by name."""
    if unknown := expr.atoms(AppliedUndef, sympy.Sum, sympy.Integral, sympy.Derivative):
        raise OptionError(
            f"{listing(sorted(map(str, unknown)), most=3)} cannot be evaluated. Substitute or "
            "call doit() first, or work from the mean and the forms of derive.matrices."
        )
    names = {symbol.name for symbol in expr.atoms(sympy.Symbol, sympy.MatrixSymbol)}
    nest = next((x for x in expr.atoms(Arrangement) if x.args[0].name == "nest"), None)
    counts, (depth, stages) = (nest.args[1][0].name, nest.args[2]) if nest else (None, (0, 0))
    groups = [groups_symbol(stage).name for stage in range(1, stages + 1)]
    compiled = _compiled(expr)

    def evaluate(given: Mapping[str, Any]) -> np.ndarray:
        values = {k: _numbers(k, given[k]) for k in names.difference(groups) if k != counts}
        if counts is not None:
            values[counts] = rows = nest_rows(counts, given[counts], int(depth), stages > depth)
            for stage, name in enumerate(groups, start=1):
                values[name] = np.array(float(len(np.unique(rows[:, :stage], axis=0))))
        return compiled(values)

    return sorted(names.difference(groups)), evaluate


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        if value is not None:
            return np.asarray(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise OptionError(f"{name} must be a number or an array of numbers; got {value!r}.")


def _compiled(expr: Any) -> Evaluator:
    if isinstance(expr, sympy.MatrixBase):
        return _explicit(list(expr), expr.shape)
    if not expr.is_Matrix:
        return _explicit([expr], ())
    size = _explicit(list(map(sympy.sympify, expr.shape)), (2,))
    if isinstance(expr, sympy.MatrixSymbol):
        return lambda values: _reshaped(expr.name, values[expr.name], _shape(size(values)))
    if isinstance(expr, Incidence):
        return _incidence(expr, size)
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
    indices = {entry: position for position, entry in enumerate(dict.fromkeys(entries))}
    index = np.array([indices[entry] for entry in entries], dtype=int).reshape(shape)
    symbols = list(set().union(*(entry.free_symbols for entry in indices)))
    renamed = {symbol: sympy.Symbol(f"x{position}") for position, symbol in enumerate(symbols)}
    distinct = [entry.xreplace(renamed) for entry in indices]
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


def _incidence(expr: Incidence, size: Evaluator) -> Evaluator:
    arrangement, indices = expr.args[1], list(map(int, expr.args[2]))
    kind, sizes, _ = arrangement.args
    numbers, is_nest = _explicit(list(sizes), (len(sizes),)), kind.name == "nest"

    def evaluate(values: Values) -> np.ndarray:
        _shape(size(values))
        rows = values[sizes[0].name] if is_nest else arrangement.rows(_whole(numbers(values)))
        if isinstance(expr, Counts):
            return np.diag(rows[:, -1].astype(float) ** indices[0])
        levels, codes = np.unique(rows[:, indices], axis=0, return_inverse=True)
        return np.eye(len(levels))[codes.ravel()]

    return evaluate


def _projection(parts: list[np.ndarray]) -> np.ndarray:
    roots = np.sqrt(np.diagonal(parts[0]))[:, None]
    axes, sizes, _ = np.linalg.svd(roots * np.hstack(parts[1:]), full_matrices=False)
    basis = roots * axes[:, sizes > 1e-10 * sizes[0]]
    return basis @ basis.T


def _scalar(expr: sympy.Expr) -> Evaluator:
    return _explicit([expr], (1, 1))


def _whole(sizes: np.ndarray) -> list[int]:
    if sizes.ndim != 1 or not all(size.is_integer() and size > 0 for size in sizes.tolist()):
        raise OptionError("A symbol that sets a matrix's size takes one positive whole number.")
    return list(map(int, sizes))


def _shape(sizes: np.ndarray) -> tuple[int, int]:
    rows, columns = _whole(sizes)
    if rows * columns > MAX_ENTRIES:
        raise LimitError(f"The matrix would have over {MAX_ENTRIES:,} entries. Use smaller sizes.")
    return rows, columns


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
    Projection: _projection,
    sympy.Transpose: lambda parts: parts[0].swapaxes(-1, -2),
}
