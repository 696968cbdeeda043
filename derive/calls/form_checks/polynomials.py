"""Matrices of rational functions, held as polynomials whose coefficients are rational matrices.

A covariance has few monomials, as ``s I + t J`` has two, so a product is a few FLINT products
however large the matrices are. Whatever is not a sum, product or whole power, such as a square
root, becomes a further indeterminate. Every step is charged before it is taken, so a problem
that would swell is refused; the charge is a count, so it is the same on every machine.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import comb
from operator import add
from typing import Any, TypeAlias

import sympy
from flint import fmpq, fmpq_mat
from sympy.core.exprtools import decompose_power

from derive.algebra.arithmetic import rational
from derive.algebra.rational_functions import Field, Quotient
from derive.errors import LimitError

MAX_POWER = 1_000
MAX_UNKNOWNS = 500

_FACTORED_TERMS = 3_000
_POWER_TERMS = 20_000
_PRODUCT_BYTES = 3e7

Polynomial: TypeAlias = Any
Monomial: TypeAlias = tuple[int, ...]


class Budget:
    """The work that is left, in units of about a nanosecond."""

    def __init__(self, units: float) -> None:
        self.units = units

    def spend(self, units: float) -> None:
        if units > self.units:
            raise _too_large()
        self.units -= units


def _too_large() -> LimitError:
    return LimitError(
        "The expressions would grow too large to work out. Use fewer rows, or put in numbers "
        "for some of the symbols. For a design's own sums of squares, use derive.verify."
    )


class Ring(Field):
    """Rational functions of the `unknowns` of some expressions, and of one spare indeterminate."""

    def __init__(self, expressions: Iterable[sympy.Expr], budget: Budget) -> None:
        found = {unknown for expression in expressions for unknown in _unknowns(expression)}
        if len(found) > MAX_UNKNOWNS:
            raise _too_large()
        super().__init__(sympy.symbols(f"x:{len(found) + 1}"))
        self.budget = budget
        self._written: dict[str, sympy.Expr] = {}
        self.unknowns = sorted(found, key=sympy.default_sort_key)
        *generators, self.spare = self.ring.gens()
        self.known = dict(zip(self.unknowns, map(self.polynomial, generators), strict=True))

    def charge(self, work: int) -> None:
        if (16 + len(self.unknowns)) * work > _PRODUCT_BYTES:
            raise _too_large()
        self.budget.spend(2_000 + (100 + len(self.unknowns)) * work)

    def quotient(self, top: Polynomial, bottom: Polynomial) -> Quotient:
        return self.polynomial(top) / self.polynomial(bottom)

    def read(self, value: Any) -> Quotient:
        if isinstance(value, sympy.Expr) and value not in self.known:
            base, power = _as_power(value)
            if power != 1 and not value.is_Rational:
                root = self.read(base)
                terms = max(len(root.top), len(root.bottom))
                if comb(terms + abs(power) - 1, abs(power)) > _POWER_TERMS:
                    raise _too_large()
                self.known[value] = super().read(sympy.Pow(base, power, evaluate=False))
        return super().read(value)

    def factors(self, polynomial: Polynomial) -> tuple[Any, list[tuple[Polynomial, int]]]:
        """Return the constant and the factors: irreducible, unless the polynomial is large."""
        degrees = sum(polynomial.degrees())
        if len(polynomial) > _FACTORED_TERMS or degrees > 200:
            return fmpq(1), [(polynomial, 1)]
        return polynomial.factor()

    def expanded(self, polynomial: Polynomial) -> sympy.Expr:
        """Return the polynomial in SymPy, where ``sqrt(2)**2`` becomes 2 again."""
        self.budget.spend(100_000 * len(polynomial))
        terms = (
            sympy.Mul(
                rational(coefficient),
                *(x ** int(k) for x, k in zip(self.unknowns, monomial, strict=False) if k),
            )
            for monomial, coefficient in polynomial.terms()
        )
        return sympy.Add(*terms)

    def expression(self, value: Quotient) -> sympy.Expr:
        """Return the rational function in SymPy, factored, with ``1 - rho`` rather than ``rho -
        1``."""
        number, parts = fmpq(1), []
        for polynomial, side in ((value.top, 1), (value.bottom, -1)):
            constant, factors = self.factors(polynomial)
            number *= constant**side
            for factor, power in factors:
                sign = -1 if factor[(0,) * self.ring.nvars()] < 0 else 1
                number *= sign ** int(power)
                if (key := str(factor)) not in self._written:
                    self._written[key] = _shortest(self.expanded(sign * factor))
                parts.append(self._written[key] ** (side * int(power)))
        return sympy.Mul(rational(number), *parts)

    def matrix(self, rows: list[list[sympy.Expr]]) -> "PolyMatrix":
        values = {entry: self.read(entry) for row in rows for entry in row}
        below = self.one.top
        for value in values.values():
            below = self.product(below, value.bottom / below.gcd(value.bottom))
        expanded = {
            entry: list(self.product(value.top, below / value.bottom).terms())
            for entry, value in values.items()
        }
        shape = len(rows), len(rows[0])
        monomials = {monomial for terms in expanded.values() for monomial, _ in terms}
        self.budget.spend(_STORAGE * len(monomials) * shape[0] * shape[1])
        self.budget.spend(1_000 * sum(len(expanded[entry]) for row in rows for entry in row))
        parts = {monomial: fmpq_mat(*shape) for monomial in monomials}
        for i, row in enumerate(rows):
            for j, entry in enumerate(row):
                for monomial, coefficient in expanded[entry]:
                    parts[monomial][i, j] = coefficient
        coefficients = [c for terms in expanded.values() for _, c in terms]
        keyed = {tuple(map(int, monomial)): part for monomial, part in parts.items()}
        return PolyMatrix(self, shape, keyed, below, _height(coefficients))


_STORAGE = 200
"""The charge for forming or adding one rational entry."""


@dataclass(frozen=True, eq=False)
class PolyMatrix:
    """``sum(monomial * parts[monomial]) / bottom``. No part is zero; `bits` bounds their digits."""

    field: Ring
    shape: tuple[int, int]
    parts: dict[Monomial, Any]
    bottom: Polynomial
    bits: int

    def __matmul__(self, other: "PolyMatrix") -> "PolyMatrix":
        (rows, inner), columns = self.shape, other.shape[1]
        bits = self.bits + other.bits
        touched = rows * columns + (rows + columns) * inner / 8
        self._charge(len(other.parts), _STORAGE * touched + rows * inner * columns, bits)
        below = self.field.product(self.bottom, other.bottom)
        return self._collect(self._products(other.parts.items()), (rows, columns), below, bits)

    def __mul__(self, value: Quotient) -> "PolyMatrix":
        terms = [(tuple(map(int, monomial)), c) for monomial, c in value.top.terms()]
        bits = self.bits + _height(value.top.coeffs())
        self._charge(len(terms), _STORAGE * self.shape[0] * self.shape[1], bits)
        below = self.field.product(self.bottom, value.bottom)
        return self._collect(self._products(terms), self.shape, below, bits)

    def __sub__(self, other: "PolyMatrix") -> "PolyMatrix":
        common = self.bottom.gcd(other.bottom)
        up, down = other.bottom / common, self.bottom / common
        left, right = self._expanded_by(up, 1), other._expanded_by(down, -1)
        terms = [*left.parts.items(), *right.parts.items()]
        return self._collect(terms, self.shape, left.bottom, max(left.bits, right.bits))

    @property
    def T(self) -> "PolyMatrix":
        terms = ((monomial, part.transpose()) for monomial, part in self.parts.items())
        return self._collect(terms, self.shape[::-1], self.bottom, self.bits)

    def numerator(self, i: int, j: int) -> Polynomial:
        return self.field.ring.from_dict({m: part[i, j] for m, part in self.parts.items()})

    def entry(self, i: int = 0, j: int = 0) -> Quotient:
        return self.field.quotient(self.numerator(i, j), self.bottom)

    def trace(self) -> Quotient:
        traces = {
            m: sum(part[i, i] for i in range(self.shape[0])) for m, part in self.parts.items()
        }
        return self.field.quotient(self.field.ring.from_dict(traces), self.bottom)

    def nonzero(self) -> Iterator[tuple[int, int, Polynomial]]:
        """Yield the entries whose numerators are not the zero polynomial, row by row."""
        for i in range(self.shape[0] if self.parts else 0):
            for j in range(self.shape[1]):
                if any(part[i, j] for part in self.parts.values()):
                    self.field.budget.spend(2_000 * len(self.parts))
                    yield i, j, self.numerator(i, j)

    def largest(self) -> Any:
        """Return the largest coefficient in size."""
        return max((abs(x) for part in self.parts.values() for x in part.entries()), default=0)

    def _expanded_by(self, factor: Polynomial, sign: int) -> "PolyMatrix":
        """Return the matrix times `sign`, with `factor` put into both numerator and denominator."""
        return self * Quotient(self.field, sign * factor, factor)

    def _charge(self, terms: int, each: float, bits: int) -> None:
        overhead = 3_000 + 100 * len(self.field.unknowns)
        self.field.budget.spend(len(self.parts) * terms * (overhead + each * (1 + bits / 100)))

    def _products(self, terms: Iterable[tuple[Monomial, Any]]) -> Iterator[tuple[Monomial, Any]]:
        for other, factor in terms:
            for monomial, part in self.parts.items():
                yield tuple(map(add, monomial, other)), part * factor

    def _collect(
        self, terms: Iterable[Any], shape: tuple[int, int], below: Polynomial, bits: int
    ) -> "PolyMatrix":
        parts: dict[Monomial, Any] = {}
        for monomial, part in terms:
            parts[monomial] = parts[monomial] + part if monomial in parts else part
        zero = fmpq_mat(*shape)
        kept = {monomial: part for monomial, part in parts.items() if part != zero}
        return PolyMatrix(self.field, shape, kept, below, bits)


def _as_power(expression: sympy.Expr) -> tuple[sympy.Expr, int]:
    """Return a base and a whole power: ``exp(-2 t)`` is ``exp(t)`` to the -2."""
    base, power = decompose_power(expression)
    if abs(power) <= MAX_POWER:
        return base, power
    if expression.is_Pow and expression.exp.is_Integer:
        raise _too_large()
    return expression, 1


def _unknowns(expression: sympy.Expr) -> Iterator[sympy.Expr]:
    if expression.is_Add or expression.is_Mul:
        for part in expression.args:
            yield from _unknowns(part)
    elif not expression.is_Rational:
        base, power = _as_power(expression)
        yield from [expression] if power == 1 else _unknowns(base)


def _shortest(expression: sympy.Expr) -> sympy.Expr:
    """Return the shortest form of an expression, by identities among its roots or functions."""
    if len(expression.args) > 12 or expression.is_polynomial() or expression.count_ops() > 40:
        return expression
    return min(expression, expression.expand(), sympy.trigsimp(expression), key=sympy.count_ops)


def _height(numbers: list[Any]) -> int:
    """Return the bits of the largest of these rationals, once they are on a common denominator."""
    if not numbers:
        return 0
    numerators, denominator = fmpq_mat(1, len(numbers), numbers).numer_denom()
    return int(max(denominator, *map(abs, numerators.entries())).bit_length())
