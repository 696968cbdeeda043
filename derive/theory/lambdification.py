"""Turn a form into a Python function, by `sympy.lambdify`, onto a reading's own operators."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any
from weakref import WeakMethod

import sympy
from sympy.printing.pycode import PythonCodePrinter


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


class _OperatorPrinter(PythonCodePrinter):
    """Prints each operation as a method call on the reading's operators."""

    def __init__(self, places: Mapping[str, int]) -> None:
        super().__init__()
        self._places = places

    def _call(self, name: str, expr: sympy.Basic) -> str:
        return f"operators.{name}({', '.join(map(self._print, expr.args))})"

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
        return f"values[{self._places[expr.name]}]"

    def _print_Symbol(self, expr: sympy.Symbol) -> str:
        return expr.name if expr in _ARGUMENTS else f"values[{self._places[expr.name]}]"


@dataclass(frozen=True)
class _Pattern:
    """Expressions that differ only in their symbols' names share one function."""

    tree: tuple[Any, ...]
    example: sympy.MatrixExpr = field(compare=False)
    places: Mapping[str, int] = field(compare=False)


def _tree(expr: sympy.Basic, places: dict[str, int]) -> tuple[Any, ...]:
    if isinstance(expr, sympy.MatrixSymbol | sympy.Symbol):
        return type(expr), places.setdefault(expr.name, len(places))
    parts = () if isinstance(expr, sympy.Identity) else expr.args
    return type(expr), *(_tree(part, places) for part in parts)


@lru_cache(maxsize=8192)
def lambdified(pattern: _Pattern) -> Callable[[Any, Sequence[Any]], Any]:
    return sympy.lambdify(
        _ARGUMENTS,
        pattern.example,
        modules=[{}],
        printer=_OperatorPrinter(pattern.places),
        use_imps=False,
        docstring_limit=0,
    )


def lambdify_form(expr: sympy.MatrixExpr) -> Callable[[Any, Mapping[str, Any]], Any]:
    """The expression as ``function(operators, values)``, with `values` keyed by symbol name.

    `operators` has the methods ``span(*blocks)``, ``beyond(finer, span)``,
    ``reduction(weights, larger, smaller)``, ``marginal(weights, tested, rest, finer)``,
    ``restrict(Z, G)``, ``scale(h, form)`` and ``identity()``.
    """
    places: dict[str, int] = {}
    function = lambdified(_Pattern(_tree(expr, places), expr, places))
    return lambda operators, values: function(operators, [values[name] for name in places])
