"""Whether an expression in real symbols can be positive: yes, no, or undecided.

A yes is a point at which it is. A no is a proof: once its squares are set aside, each factor keeps
one sign.
"""

from collections.abc import Iterator
from random import Random

import sympy
from sympy.core.assumptions import check_assumptions

from derive.calls.form_checks.vanishing import enclose, free_parts

_POINTS = 200
_MOST_OPERATIONS = 200


def can_be_positive(value: sympy.Expr) -> bool | None:
    """Return whether a value can be positive, or None. It is in factors, as `Ring` writes it.

    >>> s, t = sympy.symbols("s t")
    >>> [can_be_positive(x) for x in (s - 100, -t**2 / s**2, -(s**2 - s * t + t**2))]
    [True, False, False]
    """
    if not free_parts(value) and value.is_positive is not None:
        return bool(value.is_positive)
    if is_never_positive(value):
        return False
    # A value that cannot be enclosed at all is of a kind about which nothing is known.
    found = (enclose(value.xreplace(point)) for point in _points(value))
    finite = False
    for interval in found:
        if interval > 0:
            return True
        finite |= interval.is_finite()
    return None if finite else True


def is_never_positive(value: sympy.Expr) -> bool:
    """Return whether it is proved to be 0 or less wherever it is defined."""
    unknown = [x for x in free_parts(value) if x.is_real is None]
    value = value.xreplace({x: sympy.Dummy(real=True) for x in unknown})
    return sympy.prod(map(_sign, sympy.Mul.make_args(value))) == -1 or bool(value.is_nonpositive)


def _sign(factor: sympy.Expr) -> int:
    """1 if it is never negative, -1 if it is never positive, and 0 if neither is proved."""
    base, power = factor.as_base_exp()
    if power.is_Integer and power != 1:
        return 1 if power.is_even else _sign(base)
    if factor.is_nonnegative or factor.is_nonpositive:
        return 1 if factor.is_nonnegative else -1
    if factor.is_Pow and power.is_Rational:
        return 1  # a root is real only where it is not negative
    symbols = sorted(factor.free_symbols, key=sympy.default_sort_key)
    if not symbols or factor.count_ops() > _MOST_OPERATIONS or not factor.is_polynomial():
        return 0
    polynomial = sympy.Poly(factor, *symbols)
    if not (polynomial.domain.is_ZZ or polynomial.domain.is_QQ):
        return 0
    sign = int(sympy.sign(polynomial.LC()))
    if len(symbols) == 1:
        return sign if polynomial.count_roots() == 0 else 0
    if polynomial.total_degree() == 2:
        whole = polynomial.homogenize(sympy.Dummy())
        return sign * bool(
            sympy.hessian(sign * whole.as_expr(), whole.gens).is_positive_semidefinite
        )
    return 0


def _points(value: sympy.Expr) -> Iterator[dict[sympy.Expr, sympy.Rational]]:
    """Yield values of every size and sign that the symbols' assumptions allow."""
    generator, symbols = Random(0), sorted(free_parts(value), key=sympy.default_sort_key)
    for attempt in range(_POINTS):
        point, decades = {}, 1 + attempt // 16
        for symbol in symbols:
            size = generator.randint(1, 9) * sympy.Integer(10) ** generator.randint(
                -decades, decades
            )
            sign = generator.choice([1, 1, -1])
            options = [sign * size, -sign * size, sympy.ceiling(size), -sympy.ceiling(size)]
            if allowed := [x for x in options if check_assumptions(x, symbol)]:
                point[symbol] = allowed[0]
        yield point
