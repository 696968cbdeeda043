"""Rational functions of the sizes, on FLINT's polynomials, and matrices of them.

SymPy's own fraction fields take their greatest common divisors in Python, which is hopeless with
nine symbols. Here each value is kept in lowest terms, so a test for zero is a proof. Every
operation is charged to a budget before it runs, so that no calculation can hang.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add, mul
from typing import Any, NoReturn

import sympy
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from derive.errors import LimitError

BUDGET = 150_000_000
"""Products of two monomials: a few seconds' work."""

_OVERHEAD = 100
_GCD_COST = 60


class Field:
    """The rational functions of some symbols, which may be none."""

    def __init__(self, symbols: Iterable[sympy.Symbol]) -> None:
        self.symbols = tuple(sorted(symbols, key=lambda symbol: (len(symbol.name), symbol.name)))
        self.ring = fmpq_mpoly_ctx.get(("x", len(self.symbols)), "lex")
        self.spent = 0
        self.zero, self.one = self.constant(0), self.constant(1)
        self.known = dict(zip(self.symbols, map(self.polynomial, self.ring.gens()), strict=True))

    def charge(self, work: int) -> None:
        self.spent += work + _OVERHEAD
        if self.spent > BUDGET:
            self.refuse()

    def refuse(self) -> NoReturn:
        self.spent = BUDGET
        raise LimitError(
            f"The formulas in these {len(self.symbols)} symbols grow too long to work out. "
            "Put numbers for some of the symbols, or let several cells share one."
        )

    def polynomial(self, polynomial: fmpq_mpoly) -> "Quotient":
        return Quotient(self, polynomial, self.ring.constant(1))

    def constant(self, value: Any) -> "Quotient":
        return self.polynomial(self.ring.constant(value))

    def read(self, value: Any) -> "Quotient":
        """Return a SymPy expression in the symbols, or a rational number, as an element."""
        if isinstance(value, Quotient):
            return value
        if not isinstance(value, sympy.Expr):
            return self.constant(value)
        if value.is_Rational:
            return self.constant(fmpq(value.p, value.q))
        if value not in self.known:
            if value.is_Pow:
                power = reduce(mul, [self.read(value.base)] * abs(int(value.exp)))
                self.known[value] = power if value.exp > 0 else self.one / power
            else:
                self.known[value] = reduce(add if value.is_Add else mul, map(self.read, value.args))
        return self.known[value]

    def product(self, left: fmpq_mpoly, right: fmpq_mpoly) -> fmpq_mpoly:
        self.charge(len(left) * len(right))
        return left * right

    def cancel(self, left: fmpq_mpoly, right: fmpq_mpoly) -> tuple[fmpq_mpoly, fmpq_mpoly]:
        """Return both polynomials without their common factor."""
        if left.is_constant() or right.is_constant():
            return left, right
        self.charge(_GCD_COST * (len(left) + len(right)))
        common = left.gcd(right)
        return left / common, right / common


class Quotient:
    """``top / bottom`` in lowest terms, with the leading coefficient of `bottom` equal to 1."""

    __slots__ = ("bottom", "field", "top")

    def __init__(self, field: Field, top: fmpq_mpoly, bottom: fmpq_mpoly) -> None:
        self.field, self.top, self.bottom = field, top, bottom

    def __bool__(self) -> bool:
        return not self.top.is_zero()

    def __len__(self) -> int:
        return len(self.top) + len(self.bottom)

    def __neg__(self) -> "Quotient":
        return Quotient(self.field, -self.top, self.bottom)

    def __add__(self, other: "Quotient") -> "Quotient":
        if not self or not other:
            return self or other
        field = self.field
        if self.bottom == other.bottom:
            top, bottom = self.top + other.top, self.bottom
        else:
            mine, theirs = field.cancel(self.bottom, other.bottom)
            top = field.product(self.top, theirs) + field.product(other.top, mine)
            bottom = field.product(self.bottom, theirs)
        return field.zero if top.is_zero() else Quotient(field, *field.cancel(top, bottom))

    def __sub__(self, other: "Quotient") -> "Quotient":
        return self + -other

    def __mul__(self, other: "Quotient") -> "Quotient":
        field = self.field
        if not self or not other:
            return field.zero
        (a, d), (c, b) = field.cancel(self.top, other.bottom), field.cancel(other.top, self.bottom)
        return Quotient(field, field.product(a, c), field.product(b, d))

    def __truediv__(self, other: "Quotient") -> "Quotient":
        lead = other.top.leading_coefficient()
        return self * Quotient(self.field, other.bottom / lead, other.top / lead)


class QuotientMatrix:
    """A matrix of rational functions, with those methods of ``fmpq_mat`` that the forms need."""

    def __init__(self, field: Field, rows: Sequence[Sequence[Quotient]], columns: int) -> None:
        self.field, self.rows, self.columns = field, [list(row) for row in rows], columns

    def nrows(self) -> int:
        return len(self.rows)

    def ncols(self) -> int:
        return self.columns

    def tolist(self) -> list[list[Quotient]]:
        return self.rows

    def entries(self) -> list[Quotient]:
        return [entry for row in self.rows for entry in row]

    def __getitem__(self, index: tuple[int, int]) -> Quotient:
        return self.rows[index[0]][index[1]]

    def __bool__(self) -> bool:
        return any(self.entries())

    def transpose(self) -> "QuotientMatrix":
        columns = [[row[j] for row in self.rows] for j in range(self.columns)]
        return QuotientMatrix(self.field, columns, len(self.rows))

    def __sub__(self, other: "QuotientMatrix") -> "QuotientMatrix":
        pairs = zip(self.rows, other.rows, strict=True)
        rows = [[a - b for a, b in zip(*pair, strict=True)] for pair in pairs]
        return QuotientMatrix(self.field, rows, self.columns)

    def __mul__(self, other: "QuotientMatrix | Quotient") -> "QuotientMatrix":
        if isinstance(other, Quotient):
            rows = [[entry * other for entry in row] for row in self.rows]
            return QuotientMatrix(self.field, rows, self.columns)
        sparse = [[(j, entry) for j, entry in enumerate(row) if entry] for row in other.rows]
        rows = [[self.field.zero] * other.columns for _ in self.rows]
        for sums, row in zip(rows, self.rows, strict=True):
            for entry, partners in zip(row, sparse, strict=True):
                for j, partner in partners if entry else ():
                    sums[j] += entry * partner
        return QuotientMatrix(self.field, rows, other.columns)

    def inv(self) -> "QuotientMatrix":
        """Return the inverse of a positive definite matrix, by sweeping each pivot in turn."""
        rows = [list(row) for row in self.rows]
        for k, leading in enumerate(rows):
            pivot, leading[k] = leading[k], self.field.one
            leading[:] = [entry / pivot for entry in leading]
            for row in rows:
                if row is not leading and row[k]:
                    factor, row[k] = row[k], self.field.zero
                    row[:] = [a - factor * b for a, b in zip(row, leading, strict=True)]
        return QuotientMatrix(self.field, rows, self.columns)
