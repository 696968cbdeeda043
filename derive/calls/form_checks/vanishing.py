"""Whether an entry is zero for all values of its symbols: yes, no, or undecided.

In symbols alone, a polynomial is zero only if all its coefficients are. With roots or functions
in it, SymPy may rewrite it to zero; or an interval that provably holds its value at some point
may exclude zero. Failing both, the answer is None: there is no general decision procedure.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import sympy
from flint import arb, fmpq, fmpq_mat
from sympy.core.assumptions import check_assumptions
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from derive.calls.form_checks.polynomials import PolyMatrix, Polynomial, Ring

_SIMPLIFIED_TERMS = 60
_UNDECIDED_ENTRIES = 3
_FUNCTIONS = {
    getattr(sympy, name): getattr(arb, name)
    for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "gamma")
} | {sympy.Abs: abs}


def is_free(unknown: sympy.Expr) -> bool:
    """Return whether this is a symbol, or as good as one, like ``x[1]`` or ``f(t)``."""
    if isinstance(unknown, sympy.Indexed):
        return all(index.is_Atom for index in unknown.indices)
    if isinstance(unknown, AppliedUndef):
        return all(argument.is_Atom for argument in unknown.args)
    return isinstance(unknown, sympy.Symbol | MatrixElement)


@dataclass(frozen=True)
class Finding:
    """Whether a matrix is zero; if not, or if undecided, the entry that stands in the way."""

    is_zero: bool | None
    place: tuple[int, int] = (0, 0)


class Judge:
    """Decides what vanishes in one ring."""

    def __init__(self, ring: Ring) -> None:
        self.ring = ring
        self.all_free = all(map(is_free, ring.unknowns))
        self._decided: dict[str, bool | None] = {}

    def inspect(self, matrix: PolyMatrix) -> Finding:
        undecided = []
        for i, j, polynomial in matrix.nonzero():
            verdict = self.is_zero(polynomial)
            if verdict is False:
                return Finding(False, (i, j))
            if verdict is None:
                undecided.append((i, j))
            if len(undecided) == _UNDECIDED_ENTRIES:
                break
        return Finding(None, undecided[0]) if undecided else Finding(True)

    def is_zero(self, polynomial: Polynomial) -> bool | None:
        if polynomial.is_zero() or self.all_free:
            return polynomial.is_zero()
        key = str(polynomial / polynomial.leading_coefficient())
        if key not in self._decided:
            self._decided[key] = self._decide(polynomial)
        return self._decided[key]

    def _decide(self, polynomial: Polynomial) -> bool | None:
        used = zip(self.ring.unknowns, polynomial.degrees(), strict=False)
        if all(is_free(unknown) for unknown, degree in used if degree):
            return False
        self.ring.budget.spend(20_000 * len(polynomial))
        for values in self._enclosures:
            value = sum((c * _power(values, m) for m, c in polynomial.terms()), arb(0))
            if value.is_finite() and not value.contains(0):
                return False
        expression = sympy.expand(self.ring.expanded(polynomial))
        if expression.is_Rational:
            return bool(expression == 0)
        if sympy.count_ops(expression) <= 8 * _SIMPLIFIED_TERMS:
            self.ring.budget.spend(1e6 * sympy.count_ops(expression))
            for rewritten in _rewritings(expression):
                if rewritten == 0:
                    return True
        return None

    def specimens(
        self, matrix: PolyMatrix, *more: dict[sympy.Expr, sympy.Rational]
    ) -> Iterator[Any]:
        """Yield the matrix in rationals at a few points. There are none if it has roots or
        functions."""
        if not self.all_free:
            return
        for point in (*self._points, *more):
            if set(self.ring.unknowns) <= set(point):
                values = [fmpq(point[x].p, point[x].q) for x in self.ring.unknowns]
                if below := matrix.bottom(*values, fmpq(0)):
                    terms = (part * _power(values, m) for m, part in matrix.parts.items())
                    yield sum(terms, fmpq_mat(*matrix.shape)) / below

    @cached_property
    def _points(self) -> list[dict[sympy.Expr, sympy.Rational]]:
        """Distinct values that the symbols' assumptions allow: mostly between 0 and 1."""
        free = {x for unknown in self.ring.unknowns for x in free_parts(unknown)}
        symbols = sorted(free, key=sympy.default_sort_key)
        points: list[dict[sympy.Expr, sympy.Rational]] = []
        for order in (symbols, symbols[::-1]):
            point = {}
            for index, symbol in enumerate(order, start=2 + len(points)):
                sizes = sympy.Rational(1, index), sympy.Integer(index), sympy.Integer(index + 1)
                options = [*sizes, *(-size for size in sizes)]
                if allowed := [x for x in options if check_assumptions(x, symbol)]:
                    point[symbol] = allowed[0]
            points.append(point)
        return points

    @cached_property
    def _enclosures(self) -> list[list[Any]]:
        return [[enclose(x.xreplace(at)) for x in self.ring.unknowns] for at in self._points]


def free_parts(expression: sympy.Basic) -> set[sympy.Expr]:
    if is_free(expression):
        return {expression}
    if getattr(expression, "bound_symbols", None) or isinstance(expression, sympy.Derivative):
        return set()
    return set().union(*map(free_parts, expression.args))


def _power(values: list[Any], monomial: tuple[int, ...]) -> Any:
    return prod(value ** int(k) for value, k in zip(values, monomial, strict=False) if k)


def _rewritings(expression: sympy.Expr) -> Iterator[sympy.Expr]:
    yield sympy.expand(sympy.together(expression).as_numer_denom()[0])
    yield sympy.expand(expression.rewrite(sympy.exp))
    if sympy.count_ops(expression) <= _SIMPLIFIED_TERMS:
        yield sympy.simplify(expression)


def enclose(number: sympy.Expr) -> Any:
    """Return an interval that holds the number: the whole line if it is of a kind not known
    here."""
    if number.is_Rational:
        return arb(fmpq(number.p, number.q))
    if number in (sympy.pi, sympy.E):
        return arb.pi() if number == sympy.pi else arb.const_e()
    if number.is_Add or number.is_Mul:
        return (sum if number.is_Add else prod)(map(enclose, number.args))
    if number.is_Pow:
        return enclose(number.base) ** enclose(number.exp)
    if number.func in _FUNCTIONS:
        return _FUNCTIONS[number.func](enclose(number.args[0]))
    return arb("nan")
