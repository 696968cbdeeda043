"""A user's matrices, checked and made exact. Nothing here evaluates text."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise
from numbers import Integral, Rational
from typing import Any, TypeAlias

import numpy as np
import sympy
from sympy.concrete.expr_with_limits import ExprWithLimits

from derive.errors import DataError, LimitError, listing

MAX_ORDER = 200

_MAX_DEGREE = 20

_ROUNDING = Fraction(1, 1000)
"""A computed matrix loses far more than its last digit: the hat matrix of a quadratic in the years
1991 to 1998 is idempotent to four places."""

Entries: TypeAlias = list[list[sympy.Expr]]


@dataclass(frozen=True)
class Problem:
    """The matrices by name: "A", perhaps "B", "V", and the column "m".

    `slack` is 0 unless some float looks rounded. It is then the relative size of a discrepancy
    that rounding could explain.
    """

    matrices: dict[str, Entries]
    slack: Fraction
    notes: tuple[str, ...]

    def where(self, values: Mapping[sympy.Expr, sympy.Expr]) -> "Problem":
        """The same problem with values put in for some symbols."""
        new = {entry: entry.xreplace(values) for entry in self.entries()}
        matrices = {
            name: [[new[entry] for entry in row] for row in rows]
            for name, rows in self.matrices.items()
        }
        return replace(self, matrices=matrices)

    def entries(self) -> list[sympy.Expr]:
        """The distinct entries of all the matrices."""
        every = (entry for rows in self.matrices.values() for row in rows for entry in row)
        return list(dict.fromkeys(every))


def read_problem(mean: Any, **squares: Any) -> Problem:
    """Square matrices of one size, and a mean: a vector, one value for all, or None for zero."""
    grids = {name: _grid(name, given) for name, given in squares.items()}
    for name, grid in grids.items():
        if grid.ndim != 2 or grid.shape[0] != grid.shape[1] or not grid.size:
            raise DataError(
                f"{name} must be a square matrix, but has shape {grid.shape}. Give a SymPy "
                "matrix, an array, or a list of rows of one length."
            )
    order = len(grids["V"])
    if any(len(grid) != order for grid in grids.values()):
        sizes = (f"{name} is {len(grid)} x {len(grid)}" for name, grid in grids.items())
        raise DataError(f"The matrices must have one size, but {listing(sizes)}.")
    vector = _grid("mean", 0 if mean is None else mean)
    if vector.shape not in ((), (order,), (order, 1), (1, order)):
        raise DataError(
            f"mean has shape {vector.shape}. Give {order} values, or one value for all of them."
        )
    grids["m"] = np.broadcast_to(vector.reshape(-1, 1), (order, 1))
    reader = EntryReader()
    matrices = {
        name: [[reader.read(name, value) for value in row] for row in grid]
        for name, grid in grids.items()
    }
    problem = Problem(matrices, reader.slack, reader.notes())
    symbols = set().union(*(entry.atoms(sympy.Symbol) for entry in problem.entries()))
    names = sorted(str(symbol) for symbol in symbols if not symbol.is_Dummy)
    if twins := [name for name, after in pairwise(names) if name == after]:
        raise DataError(
            f"Two different symbols are both named {twins[0]!r}, with different assumptions. "
            "Create the symbol once and use it throughout."
        )
    return problem


def _grid(name: str, given: Any) -> Any:
    shape = getattr(given, "shape", None) if not isinstance(given, sympy.Indexed) else ()
    if not isinstance(shape, tuple):
        shape = (len(given),) if isinstance(given, list | tuple) else ()
    if not all(isinstance(size, Integral) for size in shape):
        raise DataError(
            f"{name} has the symbolic size {shape}. Give it a size, or use derive.verify for a "
            "balanced design of any size."
        )
    if max(shape, default=0) > MAX_ORDER:
        raise LimitError(
            f"{name} has {int(max(shape)):,} rows or columns, and the limit is {MAX_ORDER}. Use a "
            "smaller layout of the same pattern, or derive.verify for a design's sums of squares."
        )
    if isinstance(given, sympy.MatrixExpr):
        given = given.as_explicit()
    if isinstance(given, sympy.MatrixBase):
        return np.array(given.tolist(), dtype=object)
    if hasattr(given, "toarray"):
        given = given.toarray()
    try:
        return np.asarray(given, dtype=None if hasattr(given, "dtype") else object)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} is no matrix. Give a list of rows of one length.") from error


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
        """The decimal as written; or, if it fills its digits, a simple fraction that it rounds."""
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
    """Whether an entry can be a finite real number."""
    if entry.is_Rational:
        return True
    unusable = entry.has(sympy.nan, sympy.zoo, sympy.I) or entry.is_real is False
    return bool(entry.is_commutative and not entry.is_Matrix and not unusable)
