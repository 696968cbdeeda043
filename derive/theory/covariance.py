"""The covariance of the cell means, ``V(theta) = sum_k phi_k(theta) V_k``, with fixed ``V_k``.

| part of the model | ``V_k`` | ``phi_k`` |
| --- | --- | --- |
| a random term | ``Z G Z'``, from `Design.covariance_parts` | its variance |
| two correlated effects | ``Z_i Z_j' + Z_j Z_i'`` | their covariance |
| a group of errors | ``D^-1`` on the group's cells | its variance |
| a lag, or two occasions | ``D^-1/2 E D^-1/2``, with E marking such pairs in a unit | below |

So ``phi`` is the identity, except for the covariance of two errors of one unit. That is one small
expression in `derive.model.correlations`, whatever the number of occasions. It is differentiated
and lambdified here, and `numeric.engine.covariance` applies the result to every pair at once.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import sympy

from derive.model.correlations import FIRST, LAG, RHO, SECOND

PARAMETERS = FIRST, SECOND, RHO


class CovarianceFunctions(NamedTuple):
    """Functions of ``(first, second, rho, lag)``, which may be arrays: the covariance, its three
    derivatives in the `PARAMETERS`, and its nine second derivatives, row by row."""

    value: Callable[..., Any]
    gradient: Callable[..., list[Any]]
    hessian: Callable[..., list[Any]]


@cache
def lambdify_covariance(covariance: sympy.Expr) -> CovarianceFunctions:
    """Return a structure's `covariance` and its derivatives, as NumPy functions.

    >>> from derive.model.correlations import STRUCTURES
    >>> functions = lambdify_covariance(STRUCTURES["ar1"].covariance)
    >>> float(functions.value(4.0, 9.0, 0.5, 2)), float(functions.gradient(4.0, 9.0, 0.5, 2)[2])
    (1.5, 6.0)
    """
    gradient = [_derivative(covariance, symbol) for symbol in PARAMETERS]
    hessian = [_derivative(each, symbol) for each in gradient for symbol in PARAMETERS]

    def function(expr: Any) -> Any:
        # Powers need no module. Naming NumPy as one would import all its subpackages.
        names: dict[str, Any] = {"sqrt": lambda x: x**0.5, "Abs": abs}
        return sympy.lambdify([*PARAMETERS, LAG], expr, [names], docstring_limit=0)

    return CovarianceFunctions(function(covariance), function(gradient), function(hessian))


def _derivative(expr: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """The derivative, written so that it is finite at ``rho = 0``.

    ``lag (lag - 1) rho^(lag - 2)`` has a negative power only where its factor is zero.
    """
    derivative = sympy.powsimp(sympy.expand(expr.diff(symbol), power_exp=False))
    return derivative.replace(
        lambda part: part.is_Pow and part.base == RHO, lambda part: RHO ** sympy.Abs(part.exp)
    )
