"""GLS weights that hold the variance components: ``V^-1 B (B' V^-1 B)^-1 B'c``.

They are rational functions, whose degree grows with each distinct pattern of counts. That degree
is found first, cheaply, so that formulas which nobody could read are not attempted.
"""

from functools import cached_property
from math import comb
from random import Random
from typing import Any

import sympy
from flint import fmpq_mat, nmod_mat

from derive.algebra.arithmetic import Functions, Rationals
from derive.calls.best_linear.cell_model import CellModel, Entries
from derive.calls.form_checks.polynomials import Budget, Ring
from derive.display.formulas import variance_symbol
from derive.errors import LimitError
from derive.model.terms import RESIDUAL

MAX_MONOMIALS = 300

_WORK = 1e10
_PRIME = 2**61 - 1


class _WithComponents(Functions):
    """Rational functions of the counts and the components, on a budget of their own."""

    field: Ring

    def __init__(self, symbols: set[sympy.Symbol]) -> None:
        self.field = Ring(symbols, Budget(_WORK))
        self.zero, self.one = self.field.zero, self.field.one


class WeightedFit:
    """`basis` is B, which spans X."""

    def __init__(self, cells: CellModel, basis: fmpq_mat) -> None:
        self._cells, self._basis = cells, basis
        self._symbols = {name: variance_symbol(name) for name in cells.covariances}
        self._arithmetic = _WithComponents({*self._symbols.values(), *cells.symbols})
        self._is_spent = False

    def solve(self, target: fmpq_mat) -> tuple[sympy.Expr, list, list] | None:
        """Return the variance and the weights on each mean and row; None if they are too long.

        `target` is ``B'c``.
        """
        degree = self._degree(target)
        if self._is_spent or comb(degree + len(self._symbols) - 1, degree) > MAX_MONOMIALS:
            return None
        wanted, write = self._arithmetic.lift(target), self._arithmetic.field.expression
        try:
            counts, weighted, inverse = self._parts
            solution = inverse * wanted
            solution *= self._arithmetic.one / self._arithmetic.read(self._cells.copies)
            weights = (weighted * solution).entries()
            rows = [weight / count for weight, count in zip(weights, counts, strict=True)]
            variance = (wanted.transpose() * solution)[0, 0]
            return write(variance), list(map(write, weights)), list(map(write, rows))
        except LimitError:
            self._is_spent = True
            return None

    @cached_property
    def _parts(self) -> tuple[Any, Any, Any]:
        """The counts, ``V^-1 B`` and ``(B' V^-1 B)^-1``."""
        arithmetic = self._arithmetic
        counts = list(map(arithmetic.read, self._cells.design.layout.counts.tolist()))
        covariance = arithmetic.diagonal([arithmetic.zero] * len(counts))
        for name, symbol in self._symbols.items():
            covariance -= arithmetic.matrix(self._cells.covariances[name]) * -arithmetic.read(
                symbol
            )
        basis = arithmetic.lift(self._basis)
        weighted = covariance.inv() * basis
        return counts, weighted, (basis.transpose() * weighted).inv()

    def _degree(self, target: fmpq_mat) -> int:
        """Return the weights' degree in the components: the dimension of the Krylov space that V
        makes of the OLS weights, outside the span of X. It decides only whether to go on."""
        to_ols, step = self._modular
        vector, rows = to_ols * _modular(target), []
        for _ in range(step.nrows()):
            vector = step * vector
            rows.append(vector.entries())
        return int(nmod_mat(rows, _PRIME).rank())

    @cached_property
    def _modular(self) -> tuple[nmod_mat, nmod_mat]:
        """Modulo a prime, at scattered values: the OLS map, and ``(D - D P) (V - e D^-1)``."""
        generator = Random(0)
        symbols = sorted(self._cells.symbols, key=str)
        point = {symbol: sympy.Integer(generator.randrange(10**6, 10**9)) for symbol in symbols}

        def at_point(rows: Entries) -> nmod_mat:
            numbers = [
                [x.xreplace(point) if isinstance(x, sympy.Expr) else x for x in r] for r in rows
            ]
            return _modular(Rationals().matrix(numbers))

        parts = {name: at_point(rows) for name, rows in self._cells.covariances.items()}
        counts = parts.pop(RESIDUAL).inv()
        covariance = sum((part * generator.getrandbits(60) for part in parts.values()), counts * 0)
        basis = _modular(self._basis)
        to_ols = counts * basis * (basis.transpose() * counts * basis).inv()
        return to_ols, (counts - to_ols * basis.transpose() * counts) * covariance


def _modular(matrix: fmpq_mat) -> nmod_mat:
    whole, denominator = matrix.numer_denom()
    return nmod_mat(whole, _PRIME) * pow(int(denominator), -1, _PRIME)
