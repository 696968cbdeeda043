"""The multiplicity of the smallest positive eigenvalue of a rational pencil, found exactly.

The eigenvalue is usually irrational, but its multiplicity is that of a square-free factor of the
characteristic polynomial. All the roots are real, so Descartes' rule of signs counts them exactly,
and bisection on rationals shows which factor holds the smallest.
"""

from itertools import pairwise

from flint import fmpq, fmpq_mat, fmpq_poly


def least_multiplicity(signal: fmpq_mat, noise: fmpq_mat) -> int:
    """How often the smallest positive root of ``det(signal - x noise)`` occurs.

    `signal` is positive semidefinite and not zero; `noise` is positive definite.

    >>> least_multiplicity(fmpq_mat([[2, 0, 0], [0, 1, 0], [0, 0, 3]]),
    ...                    fmpq_mat([[2, 0, 0], [0, 1, 0], [0, 0, 1]]))
    2
    """
    polynomial = noise.solve(signal).charpoly()
    zeros = next(power for power, coefficient in enumerate(polynomial.coeffs()) if coefficient)
    _, factors = polynomial.right_shift(zeros).factor_squarefree()
    low, high, bracketed = fmpq(0), fmpq(1), False
    while len(factors) > 1:
        point = (low + high) / 2 if bracketed else high
        reached = [(factor, power) for factor, power in factors if _has_root_to(factor, point)]
        if reached:
            factors, high, bracketed = reached, point, True
        else:
            low, high = point, high if bracketed else 2 * high
    return int(factors[0][1])


def _has_root_to(polynomial: fmpq_poly, point: fmpq) -> bool:
    """Return whether a polynomial whose roots are all real has one at or below `point`."""
    coefficients = polynomial(fmpq_poly([point, -1])).coeffs()
    signs = [coefficient > 0 for coefficient in coefficients if coefficient]
    return not coefficients[0] or any(a != b for a, b in pairwise(signs))
