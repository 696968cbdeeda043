"""Exact scalars and matrices, and their spelling as tidy SymPy expressions.

`Rationals` and `Functions` have the same methods, so one algorithm serves integer counts and
symbolic ones. FLINT's matrices are used directly, because ``DomainMatrix`` does its row reduction
in Python.
"""

from collections.abc import Iterable, Mapping, Sequence
from operator import ne, sub
from random import Random
from typing import Any

import sympy
from flint import fmpq, fmpq_mat, fmpq_mpoly

from derive.algebra.rational_functions import Field, Quotient, QuotientMatrix
from derive.errors import LimitError

MAX_DIGITS = 4000
"""Python neither prints nor reads an integer of over 4,300 digits."""

MAX_MONOMIALS = 2500
"""Python cannot compile a much longer sum, so SymPy could not read it back."""

_WRITING_COST = 8000


def rational(value: Any) -> sympy.Rational:
    value = fmpq(value)
    if value.height_bits() > MAX_DIGITS * 3.32:
        raise LimitError(
            f"An exact fraction here has over {MAX_DIGITS:,} digits. Use a smaller layout, or "
            "numeric.anova, which works in floating point."
        )
    return sympy.Rational(int(value.p), int(value.q))


class Rationals:
    """The arithmetic of integer counts."""

    zero, one = fmpq(0), fmpq(1)

    def read(self, value: Any) -> Any:
        return fmpq(value.p, value.q) if isinstance(value, sympy.Rational) else fmpq(value)

    def write(self, value: Any) -> sympy.Expr:
        return rational(value)

    def write_sum(self, summands: Sequence[Any]) -> sympy.Expr:
        return self.write(sum(summands, self.zero))

    def length(self, value: Any) -> int:
        """Roughly how many monomials would take as much room to write."""
        return 1 + int(value.height_bits()) // 32

    def lift(self, matrix: Any) -> Any:
        """Return a matrix that is free of the counts, in this arithmetic."""
        return fmpq_mat(matrix)

    def matrix(self, rows: Sequence[Sequence[Any]]) -> Any:
        """Return a matrix of fractions or SymPy expressions, in this arithmetic."""
        return fmpq_mat([list(map(self.read, row)) for row in rows])

    def diagonal(self, entries: Sequence[Any]) -> Any:
        matrix = fmpq_mat(len(entries), len(entries))
        for index, entry in enumerate(entries):
            matrix[index, index] = entry
        return matrix


class Functions(Rationals):
    """The arithmetic of symbolic sizes. Factors are written so that they are positive at the
    `typical` values, if there are any: ``v - k``, and not ``-(k - v)``."""

    def __init__(
        self, symbols: Iterable[sympy.Symbol], typical: Mapping[sympy.Symbol, Any] | None = None
    ) -> None:
        self.field = Field(symbols)
        self._typical = [fmpq(typical[symbol]) for symbol in self.field.symbols] if typical else []
        self.zero, self.one = self.field.zero, self.field.one
        self._spellings: dict[tuple[str, str], sympy.Expr] = {}

    def read(self, value: Any) -> Quotient:
        return self.field.read(value)

    def length(self, value: Quotient) -> int:
        return len(value) - 1 if value else 1

    def lift(self, matrix: Any) -> QuotientMatrix:
        constant, zero = self.field.constant, self.zero
        rows = [[constant(entry) if entry else zero for entry in row] for row in matrix.tolist()]
        return QuotientMatrix(self.field, rows, matrix.ncols())

    def matrix(self, rows: Sequence[Sequence[Any]]) -> QuotientMatrix:
        entries = [[self.read(x) if x != 0 else self.zero for x in row] for row in rows]
        return QuotientMatrix(self.field, entries, len(entries[0]))

    def diagonal(self, entries: Sequence[Quotient]) -> QuotientMatrix:
        size = len(entries)
        rows = [[entries[i] if i == j else self.zero for j in range(size)] for i in range(size)]
        return QuotientMatrix(self.field, rows, size)

    def write(self, value: Quotient) -> sympy.Expr:
        """Return the value in factors, unless `write_sum` has met a multiple of it and done
        better."""
        if not value:
            return sympy.S.Zero
        lead, key = _signature(value)
        if key not in self._spellings:
            self._spellings[key] = self._factored(value.top / lead, value.bottom)
        expr = sympy.Mul(rational(lead), self._spellings[key])
        if self._spellings[key].is_Add and lead != 1 and lead.p in (1, -1) and lead.q != 1:
            expr = sympy.Mul(rational(lead), self._spellings[key], evaluate=False)
        self.field.known[expr] = value
        return expr

    def write_sum(self, summands: Sequence[Quotient]) -> sympy.Expr:
        """Return a sum, left as one fraction for each denominator where that is shorter.

        This is what keeps ``N - sum(n_i^2) / N`` from being multiplied out.
        """
        groups: dict[str, Quotient] = {}
        for summand in filter(None, summands):
            key = str(summand.bottom)
            groups[key] = groups.get(key, self.zero) + summand
        total = sum(groups.values(), self.zero)
        together = _room(total)
        if len(groups) > 1 and together > 4 and sum(map(_room, groups.values())) <= together:
            lead, signature = _signature(total)
            parts = sympy.Add(*map(self.write, groups.values()))
            kept = sympy.Mul(1 / rational(lead), parts, evaluate=lead == 1)
            self._spellings.setdefault(signature, kept)
        return self.write(total)

    def expanded(self, polynomial: fmpq_mpoly, divisor: Sequence[int]) -> sympy.Expr:
        """Return the polynomial over the monomial with the exponents `divisor`, term by term."""
        self.field.charge(_WRITING_COST * len(polynomial))
        terms = (
            sympy.Mul(rational(coefficient), *self._powers(map(sub, exponents, divisor)))
            for exponents, coefficient in polynomial.terms()
        )
        return sympy.Add(*terms)

    def _powers(self, exponents: Iterable[Any]) -> list[sympy.Expr]:
        pairs = zip(self.field.symbols, exponents, strict=True)
        return [symbol ** int(exponent) for symbol, exponent in pairs if exponent]

    def _factored(self, top: fmpq_mpoly, bottom: fmpq_mpoly) -> sympy.Expr:
        """Return a product of powers of sums. They are in ``1/n`` if that makes the whole
        shorter."""
        if max(len(top), len(bottom)) > MAX_MONOMIALS:
            self.field.refuse()
        (above, factors), (below, divisors) = top.factor(), bottom.factor()
        factors += [(factor, -power) for factor, power in divisors]
        for index, (factor, power) in enumerate(factors if self._typical else ()):
            if factor(*self._typical) < 0:
                factors[index], above = (-factor, power), above * (-1) ** abs(power)
        size = len(self.field.symbols)
        spellings = []
        for shifts in ([[0] * size] * len(factors), [best_divisor(f) for f, _ in factors]):
            parts = [(f, int(k), shift) for (f, k), shift in zip(factors, shifts, strict=True)]
            left = [sum(k * shift[i] for _, k, shift in parts) for i in range(size)]
            letters = sum(_letters(f, shift) for f, _, shift in parts) + sum(map(bool, left))
            spellings.append((letters, parts, left))
        _, parts, left = min(spellings, key=lambda spelling: spelling[0])
        sums = (self.expanded(factor, shift) ** power for factor, power, shift in parts)
        return sympy.Mul(rational(above / below), *self._powers(left), *sums)


def in_general(value: Quotient) -> fmpq:
    """Return the value at one scattered point, where a matrix has the rank that it has in
    general."""
    generator = Random(0)
    point = [fmpq(generator.getrandbits(60)) for _ in value.field.symbols]
    return value.top(*point) / value.bottom(*point)


def _signature(value: Quotient) -> tuple[fmpq, tuple[str, str]]:
    """Return the leading coefficient, and a key that all constant multiples of the value share."""
    lead = value.top.leading_coefficient()
    return lead, (str(value.top / lead), str(value.bottom))


def _room(value: Quotient) -> int:
    """How many symbols it takes to write a value multiplied out."""
    plain = [0] * len(value.field.symbols)
    return _letters(value.top, plain) + _letters(value.bottom, plain)


def _letters(polynomial: fmpq_mpoly, divisor: Sequence[int]) -> int:
    """How many symbols it takes to write a polynomial over a monomial."""
    return sum(sum(map(ne, exponents, divisor)) for exponents in polynomial.monoms())


def best_divisor(polynomial: fmpq_mpoly) -> list[int]:
    """Return the exponents of 1, or of the monomial that turns ``ab + ac + bc`` to ``1/c + 1/b +
    1/a``."""
    degrees = [int(degree) for degree in polynomial.degrees()]
    return min([0] * len(degrees), degrees, key=lambda divisor: _letters(polynomial, divisor))
