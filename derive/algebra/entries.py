"""The entries of a user's matrices, as exact SymPy expressions. No text is evaluated."""

from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Rational
from typing import Any

import numpy as np
import sympy
from sympy.concrete.expr_with_limits import ExprWithLimits

from derive.errors import DataError

_MAX_DEGREE = 20

_ROUNDING = Fraction(1, 1000)
"""A computed matrix loses far more than its last digit: the hat matrix of a quadratic in the years
1991 to 1998 is idempotent to four places."""


class EntryReader:
    """Turns values into exact SymPy expressions, and remembers what it did to floats."""

    def __init__(self) -> None:
        self.slack = Fraction(0)
        self._floats: dict[str, str] = {}
        self._seen: dict[tuple[type, Any], sympy.Expr] = {}

    def read(self, name: str, value: Any) -> sympy.Expr:
        if not isinstance(value, sympy.Expr | Rational | float | np.floating | np.bool_ | Decimal):
            raise DataError(
                f"{'mean' if name == 'm' else name} holds a {type(value).__name__}, "
                f"{repr(value)[:40]}. Entries must be real numbers or SymPy expressions: text is "
                "never evaluated, so make a symbol with sympy.Symbol."
            )
        key = type(value), value
        if key not in self._seen:
            entry = self._exact(value)
            if not is_usable(entry):
                raise DataError(
                    f"{'mean' if name == 'm' else name} holds {value}. Every entry must be a "
                    "finite real scalar."
                )
            self._seen[key] = entry
        return self._seen[key]

    def _exact(self, value: Any) -> sympy.Expr:
        if isinstance(value, sympy.Expr):
            value = value.replace(_binds_index, _without_index)
            floats = {number: self._from_sympy(number) for number in value.atoms(sympy.Float)}
            real = {term: term.args[0] for term in value.atoms(sympy.conjugate)}
            zero = {symbol: sympy.S.Zero for symbol in value.atoms(sympy.Symbol) if symbol.is_zero}
            return value.xreplace(real).xreplace(floats | zero)
        if isinstance(value, Integral | np.bool_):
            return sympy.Integer(int(value))
        if isinstance(value, Rational):
            return sympy.Rational(value.numerator, value.denominator)
        return self._spelled(str(value), np.finfo(value if isinstance(value, np.floating) else 1.0))

    def _from_sympy(self, number: sympy.Float) -> sympy.Expr:
        is_double = sympy.Float(float(number)) == number
        return self._spelled(str(float(number) if is_double else number), np.finfo(float))

    def _spelled(self, text: str, precision: np.finfo) -> sympy.Expr:
        """Return the decimal as written; or, if it fills its digits, a simple fraction that it
        rounds."""
        decimal = Decimal(text)
        if not decimal.is_finite() or abs(decimal.adjusted()) > 400:
            return sympy.nan
        value, kind = Fraction(decimal), "short"
        if len(decimal.normalize().as_tuple().digits) > precision.precision - 3:
            eps = Fraction(float(precision.eps))
            near = value.limit_denominator(10_000)
            is_simple = abs(near.numerator) * near.denominator * eps < Fraction(1, 10_000)
            if near != value and is_simple and abs(near - value) <= 4 * eps * abs(value):
                value, kind = near, "fraction"
            elif value.denominator > 10_000:
                self.slack = max(self.slack, _ROUNDING * (10 if precision.bits < 64 else 1))
                kind = "rounded"
        if value.denominator > 1:
            self._floats.setdefault(kind, text if kind == "rounded" else f"{text} as {value}")
        return sympy.Rational(value.numerator, value.denominator)

    def notes(self) -> tuple[str, ...]:
        wording = {
            "short": "Floats were read as the rationals that they spell, such as {}.",
            "fraction": "Floats within rounding of a simple fraction were read as it, such as {}.",
            "rounded": "Some floats look rounded, such as {}, and were read as they are spelled. "
            "Use sympy.Rational and sympy.sqrt to check the matrix that you mean.",
        }
        return tuple(wording[kind].format(example) for kind, example in self._floats.items())


def _binds_index(part: sympy.Basic) -> bool:
    return isinstance(part, ExprWithLimits) and bool(part.bound_symbols)


def _without_index(part: ExprWithLimits) -> sympy.Expr:
    """Return a sum or integral of a polynomial in closed form. In any other, rename the index, so
    that a value put in for a free symbol of the same name cannot reach it."""
    is_polynomial = part.function.is_polynomial(*part.variables) and not part.has(sympy.oo)
    is_short = is_polynomial and sympy.total_degree(part.function, *part.variables) <= _MAX_DEGREE
    return part.doit() if is_short and not isinstance(part, sympy.Product) else part.as_dummy()


def is_usable(entry: sympy.Expr) -> bool:
    """Return whether an entry can be a finite real number."""
    if entry.is_Rational:
        return True
    unusable = entry.has(sympy.nan, sympy.zoo, sympy.I) or entry.is_real is False
    return bool(entry.is_commutative and not entry.is_Matrix and not unusable)
