"""The covariance S of a unit's errors: of a named kind, or a user's matrix."""

import math
from collections.abc import Sequence
from fractions import Fraction
from numbers import Rational, Real
from typing import Any

import sympy

from derive.algebra.arithmetic import Functions
from derive.algebra.families.structures import (
    check_occasions,
    checked_parameters,
    structured_covariance,
)
from derive.algebra.rational_functions import Quotient
from derive.algebra.symbolic import Condition
from derive.errors import OptionError, suggestion
from derive.model.correlations import STRUCTURES
from derive.model.error_structure import ErrorStructure

_MAX_POWER = 200


def read_covariance(given: Any, size: int, factors: int) -> tuple[sympy.Matrix, str]:
    """Return S for so many occasions, which so many `factors` index; and S in words."""
    check_occasions(size)
    if not isinstance(given, str):
        return checked_parameters(_own(given, size)), "S is the given matrix"
    kind = given.lower().replace("(1)", "1")
    kind = "cs" if kind.startswith(("compound", "exchangeable")) else kind
    errors = ErrorStructure(correlation="us" if kind == "unstructured" else kind)
    if errors.correlation not in STRUCTURES:
        choices = suggestion(kind, [*STRUCTURES, "unstructured"])
        raise OptionError(f"There is no covariance {given!r}. {choices} A matrix serves too.")
    if errors.needs_order and factors > 1:
        raise OptionError(
            f"{kind!r} needs one factor within the unit, to put its rows in order. Give a matrix, "
            "such as a Kronecker product, or 'unstructured'."
        )
    return structured_covariance(errors, ["the occasion"], [size])


def _own(given: Any, size: int) -> sympy.Matrix:
    rows = given.tolist() if hasattr(given, "tolist") else given
    if not all(
        isinstance(row, list | tuple) and len(row) == size
        for row in (rows, *(rows if isinstance(rows, list | tuple) else ()))
    ):
        raise OptionError(
            f"A unit has {size} occasions, so its covariance must be a {size} x {size} matrix, "
            "'ar1' or 'unstructured'."
        )
    matrix = sympy.Matrix([[_entry(value) for value in row] for row in rows])
    if any(map(sympy.cancel, matrix - matrix.T)):
        raise OptionError("The covariance within units is not symmetric. Correct its entries.")
    if not _can_be_definite(matrix):
        raise OptionError(
            "The covariance within units is not positive definite. Correct its entries, or use "
            "derive.check_ratio, which takes a singular covariance."
        )
    return matrix


def _entry(value: Any) -> sympy.Expr:
    if isinstance(value, str) and value.isidentifier():
        return sympy.Symbol(value)
    if isinstance(value, Rational):
        return sympy.Rational(value.numerator, value.denominator)
    if isinstance(value, Real) and math.isfinite(value):
        return sympy.Rational(Fraction(str(float(value))))
    if isinstance(value, sympy.Expr) and all(map(_is_rational, sympy.preorder_traversal(value))):
        return value.xreplace({number: _entry(number) for number in value.atoms(sympy.Float)})
    raise OptionError(
        f"The covariance within units holds {value!r}. Give numbers, names, or ratios of "
        "polynomials, with a symbol in place of each root or function."
    )


def _is_rational(part: sympy.Basic) -> bool:
    if part.is_Pow:
        return bool(part.exp.is_Integer and abs(part.exp) <= _MAX_POWER)
    plain = isinstance(part, sympy.Symbol | sympy.Rational | sympy.Float | sympy.Add | sympy.Mul)
    return plain and not part.is_Matrix


def _can_be_definite(matrix: sympy.Matrix) -> bool:
    """Whether it may be positive definite: in numbers, that it is; in symbols, that it is not
    always singular."""
    symbols = sorted(matrix.free_symbols, key=sympy.default_sort_key)
    point = {x: sympy.Rational(sympy.prime(9 + index), 1009) for index, x in enumerate(symbols)}
    numbers = matrix.xreplace(point)
    if not all(entry.is_Rational for entry in numbers):
        return False
    coefficients = (-numbers).to_DM().charpoly()
    if any(entry.is_nonpositive for entry in matrix.diagonal()):
        return False
    return bool(coefficients[-1] != 0 if symbols else all(c > 0 for c in coefficients))


def solution(
    arithmetic: Functions, matrix: sympy.Matrix, equations: Sequence[tuple[Quotient, Quotient]]
) -> Condition:
    """Return the condition on a positive definite S under which the equations hold. If they have
    one unknown, they are solved."""
    variances = [
        f for entry in matrix.diagonal() for f, _ in arithmetic.read(entry).top.factor()[1]
    ]
    factors = [
        [f for f, _ in (left - right).top.factor()[1] if f not in variances]
        for left, right in equations
    ]
    if not all(factors):
        return Condition((), True)
    degrees = (f.degrees() for product in factors for f in product)
    unknowns = {arithmetic.field.symbols[i] for row in degrees for i, k in enumerate(row) if k}
    if len(unknowns) > 1:
        plain = [0] * len(arithmetic.field.symbols)
        sides = (
            [arithmetic.expanded(x.top, plain) / arithmetic.expanded(x.bottom, plain) for x in pair]
            for pair in equations
        )
        return Condition(tuple((left, right) for left, right in sides), True)
    (unknown,), kept = unknowns, []
    for factor in (f for f in factors[0] if all(f in product for product in factors)):
        polynomial = sympy.Poly(arithmetic.write(arithmetic.field.polynomial(factor)), unknown)
        if polynomial.degree() > 1:
            kept += [polynomial] * bool(polynomial.count_roots())
        elif _can_be_definite(matrix.xreplace({unknown: polynomial.root(0)})):
            kept.append(polynomial)
    if len(kept) == 1 and kept[0].degree() == 1:
        return Condition(((unknown, kept[0].root(0)),), True)
    product = sympy.Mul(*(polynomial.as_expr() for polynomial in kept))
    return Condition(((product, sympy.S.Zero),) if kept else (), True)
