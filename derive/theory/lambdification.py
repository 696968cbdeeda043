"""Turn a form into a Python function, by `sympy.lambdify`, onto a backend's own operators."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby
from typing import Any, TypeAlias
from weakref import WeakMethod

import sympy
from sympy.printing.pycode import PythonCodePrinter

from derive.theory.forms import Span


class Values(dict[str, Any]):
    """The values of the symbols. Those that only some tests need are made on first use.

    `make` is a method of their owner. It is held weakly, so that the owner is freed at once.
    """

    def __init__(self, known: Mapping[str, Any], make: Callable[[str], Any]) -> None:
        super().__init__(known)
        self._make: Any = WeakMethod(make)

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._make()(name))


_ARGUMENTS = sympy.symbols("operators values")

_Names: TypeAlias = str | tuple[str, ...]
"""Those of one value: a symbol's, or those of several that stand side by side in a span."""


def _parts(expr: sympy.Basic) -> Iterator[sympy.Basic | tuple[str, ...]]:
    """The operands. A run of a span's symbols is one, so spans of any length share a function."""
    for plain, run in groupby(expr.args, lambda part: isinstance(part, sympy.MatrixSymbol)):
        if plain and isinstance(expr, Span):
            yield tuple(part.name for part in run)
        else:
            yield from run


class _OperatorPrinter(PythonCodePrinter):
    """Prints each operation as a method call on the backend's operators."""

    def __init__(self, indices: Mapping[_Names, int]) -> None:
        super().__init__()
        self._indices = indices

    def _call(self, name: str, expr: sympy.Basic) -> str:
        operands = (
            f"*values[{self._indices[part]}]" if isinstance(part, tuple) else self._print(part)
            for part in _parts(expr)
        )
        return f"operators.{name}({', '.join(operands)})"

    def _print_Span(self, expr: sympy.Basic) -> str:
        return self._call("span", expr)

    def _print_Beyond(self, expr: sympy.Basic) -> str:
        return self._call("beyond", expr)

    def _print_Reduction(self, expr: sympy.Basic) -> str:
        return self._call("reduction", expr)

    def _print_Marginal(self, expr: sympy.Basic) -> str:
        return self._call("marginal", expr)

    def _print_MatMul(self, expr: sympy.Basic) -> str:
        return self._call("restrict" if expr.args[0].is_Matrix else "scale", expr)

    def _print_Identity(self, expr: sympy.Basic) -> str:
        return "operators.identity()"

    def _print_MatrixSymbol(self, expr: sympy.MatrixSymbol) -> str:
        return f"values[{self._indices[expr.name]}]"

    def _print_Symbol(self, expr: sympy.Symbol) -> str:
        return expr.name if expr in _ARGUMENTS else f"values[{self._indices[expr.name]}]"


@dataclass(frozen=True)
class _Pattern:
    """Expressions that differ only in their symbols' names share one function."""

    tree: tuple[Any, ...]
    example: sympy.MatrixExpr = field(compare=False)
    indices: Mapping[_Names, int] = field(compare=False)


def _tree(expr: sympy.Basic | tuple[str, ...], indices: dict[_Names, int]) -> tuple[Any, ...]:
    if isinstance(expr, tuple):
        return tuple, indices.setdefault(expr, len(indices))
    if isinstance(expr, sympy.MatrixSymbol | sympy.Symbol):
        return type(expr), indices.setdefault(expr.name, len(indices))
    parts = () if isinstance(expr, sympy.Identity) else _parts(expr)
    return type(expr), *(_tree(part, indices) for part in parts)


@lru_cache(maxsize=8192)
def lambdified(pattern: _Pattern) -> Callable[[Any, Sequence[Any]], Any]:
    return sympy.lambdify(
        _ARGUMENTS,
        pattern.example,
        modules=[{}],
        printer=_OperatorPrinter(pattern.indices),
        use_imps=False,
        docstring_limit=0,
    )


def lambdify_form(expr: sympy.MatrixExpr) -> Callable[[Any, Mapping[str, Any]], Any]:
    """The expression as ``function(operators, values)``, with `values` keyed by symbol name.

    `operators` has the methods ``span(*blocks)``, ``beyond(finer, span)``,
    ``reduction(weights, larger, smaller)``, ``marginal(weights, tested, rest, finer)``,
    ``restrict(Z, G)``, ``scale(h, form)`` and ``identity()``.
    """
    indices: dict[_Names, int] = {}
    function = lambdified(_Pattern(_tree(expr, indices), expr, indices))

    def call(operators: Any, values: Mapping[str, Any]) -> Any:
        given = [values[n] if isinstance(n, str) else [values[m] for m in n] for n in indices]
        return function(operators, given)

    return call
