"""When do some rational functions of the counts all vanish? The answer, where it is short.

Counts are positive, so a factor that has one sign when written in the counts can be dropped. A
symbol inside a count, as d is in ``n + d``, may have any sign. Row reduction on the monomials then
removes what is redundant. Both steps keep the solutions exactly, and they finish the job when the
equations are linear in ``1/n``, as those of Type III mostly are.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import sympy
from flint import fmpq_mat, fmpq_mpoly

from derive.algebra.arithmetic import Functions, best_divisor
from derive.algebra.rational_functions import Quotient
from derive.algebra.subspaces import echelon
from derive.algebra.symbolic import Condition

_MOST_READ = 4000
_MOST_SHOWN = 48
"""Numbers of monomials."""

_NEVER = Condition((), True)


def solved(
    arithmetic: Functions, values: Sequence[Quotient], counts: Sequence[Quotient]
) -> Condition | None:
    """Return equations that hold just when all the `values`, none of which is zero, vanish."""
    if sum(len(value.top) for value in values) > _MOST_READ:
        return None
    signs = _Signs(arithmetic, counts)
    stripped = [signs.changing(value.top) for value in values]
    candidates = [stripped]
    if all(len(value.bottom) == 1 for value in values):
        common = reduce(lambda a, b: a * b / a.gcd(b), (value.bottom for value in values))
        candidates.append([value.top * (common / value.bottom) for value in values])
    systems = [[signs.changing(p) for p in _reduced(system)] for system in candidates]
    if any(p.is_constant() for system in (stripped, *systems) for p in system):
        return _NEVER
    shortest = min(map(_reduced, systems), key=lambda system: sum(map(len, system)))
    if sum(map(len, shortest)) > _MOST_SHOWN:
        return None
    return Condition(tuple(_sides(arithmetic, signs, polynomial) for polynomial in shortest), True)


class _Signs:
    """What positive counts say of signs. A count that is linear in a symbol of unknown sign takes
    that symbol's place as a variable, so that as many variables as possible are positive."""

    def __init__(self, arithmetic: Functions, counts: Sequence[Quotient]) -> None:
        field = arithmetic.field
        variables = field.ring.gens()
        self._images = list(variables)
        self._positive = {index for index, x in enumerate(field.symbols) if x.is_positive}
        self._divisors = [factor for count in counts for factor, _ in count.top.factor()[1]]
        for count in sorted((count.top for count in counts), key=len):
            written = count.compose(*self._images)
            for index, variable in enumerate(variables):
                slope = written.derivative(index)
                if index not in self._positive and slope.is_constant() and not slope.is_zero():
                    step = list(variables)
                    step[index] = variable + (variable - written) / slope
                    self._images = [image.compose(*step) for image in self._images]
                    self._positive.add(index)
                    break

    def changing(self, polynomial: fmpq_mpoly) -> fmpq_mpoly:
        """Return the product of the factors that may vanish at positive counts, each taken once."""
        product = polynomial.context().constant(1)
        for factor, _ in polynomial.factor()[1]:
            if factor not in self._divisors and not self._has_one_sign(factor):
                product *= factor
        return product

    def divisor(self, polynomial: fmpq_mpoly) -> list[int]:
        """Return the exponents of a monomial that shortens the polynomial, and cannot be zero."""
        powers = best_divisor(polynomial)
        pairs = zip(polynomial.context().gens(), powers, strict=True)
        is_safe = all(self.changing(variable).is_constant() for variable, power in pairs if power)
        return powers if is_safe else [0] * len(powers)

    def _has_one_sign(self, factor: fmpq_mpoly) -> bool:
        written = factor.compose(*self._images)
        unsigned = [
            [power for index, power in enumerate(monomial) if index not in self._positive]
            for monomial in written.monoms()
        ]
        return (
            len({coefficient > 0 for coefficient in written.coeffs()}) == 1
            and all(power % 2 == 0 for powers in unsigned for power in powers)
            and not all(map(any, unsigned))
        )


def _reduced(polynomials: Sequence[fmpq_mpoly]) -> list[fmpq_mpoly]:
    """Return independent polynomials with the same linear span."""
    tables = [polynomial.to_dict() for polynomial in polynomials]
    monomials = sorted(set().union(*tables), reverse=True)
    matrix = fmpq_mat([[table.get(monomial, 0) for monomial in monomials] for table in tables])
    ring = polynomials[0].context()
    rows = echelon(matrix).values()
    return [ring.from_dict(dict(zip(monomials, row, strict=True))) for row in rows]


def _sides(arithmetic: Functions, signs: _Signs, polynomial: fmpq_mpoly) -> tuple[Any, Any]:
    """Return the equation with positive terms on both sides, or as a product that is zero."""
    factors = [arithmetic.expanded(f, signs.divisor(f)) for f, _ in polynomial.factor()[1]]
    if len(factors) > 1:
        return sympy.Mul(*factors), sympy.S.Zero
    left = sympy.Add(*(t for t in factors[0].as_ordered_terms() if t.as_coeff_Mul()[0] > 0))
    sides = sorted((left, left - factors[0]), key=lambda side: (side.is_number, str(side)))
    return sides[0], sides[1]
