"""The weights of a form that is no chi-square: the non-zero eigenvalues of ``AV``.

The characteristic polynomial comes from the traces of the powers of ``AV``, by Newton's
identities, which need no division and stop at the rank of ``A``.
"""

from dataclasses import replace

import sympy

from derive.calls.form_checks.conditions import Normal
from derive.calls.form_checks.polynomials import Polynomial, Ring
from derive.errors import LimitError

_WORK = 1e9


def weights_of(normal: Normal) -> dict[sympy.Expr, int] | None:
    """Return each weight with its df. None if they are too much work, or roots of a cubic or
    worse."""
    ring = normal.ring
    ring.budget.units = _WORK
    try:
        below = ring.expanded(normal["AV"].bottom)
        weights: dict[sympy.Expr, int] = {}
        for factor, repeats in ring.factors(_characteristic(normal))[1]:
            roots = _roots(ring, factor)
            if roots is None:
                return None
            for root in roots:
                weight = sympy.factor_terms(root / below)
                weights[weight] = weights.get(weight, 0) + int(repeats)
    except LimitError:
        return None
    weights.pop(sympy.S.Zero, None)
    return dict(sorted(weights.items(), key=lambda item: sympy.default_sort_key(item[0])))


def _characteristic(normal: Normal) -> Polynomial:
    """Return the characteristic polynomial of the numerator of ``AV``, less some zero roots."""
    ring, parts = normal.ring, normal["A"].parts.values()
    rank = min(normal["A"].shape[0], sum(part.rank() for part in parts))
    power = product = replace(normal["AV"], bottom=ring.one.top)
    coefficients, traces = [ring.one.top], []
    for k in range(1, rank + 1):
        traces.append(power.trace().top)
        terms = (ring.product(c, t) for c, t in zip(coefficients, reversed(traces), strict=True))
        coefficients.append(-sum(terms, 0 * ring.one.top) / k)
        if k < rank:
            power = power @ product
    return sum(c * ring.spare**k for k, c in enumerate(reversed(coefficients)))


def _roots(ring: Ring, factor: Polynomial) -> list[sympy.Expr] | None:
    last = len(ring.unknowns)
    degree = factor.degrees()[last]
    if degree > 2 or len(factor) > 200:
        return None
    slope = factor.derivative(last)
    c, b, a = factor % ring.spare, slope % ring.spare, slope.derivative(last) / 2
    if degree < 2:
        return [ring.expression(ring.quotient(-c, b))] if degree == 1 else []
    square = ring.quotient(b * b - 4 * a * c, 4 * a * a)
    _, factors = ring.factors(square.top)
    outside = ring.one.top
    for part, repeats in factors:
        outside *= part ** (repeats // 2)
    inside = ring.expression(ring.quotient(square.top / outside**2, square.bottom))
    centre = ring.expression(ring.quotient(-b, 2 * a))
    radius = ring.expression(ring.polynomial(outside)) * sympy.sqrt(inside)
    return [centre - radius, centre + radius]
