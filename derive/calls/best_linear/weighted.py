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

from derive.algebra.arithmetic import Functions
from derive.algebra.exact import ExactBackend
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

    def __init__(self, backend: ExactBackend, basis: fmpq_mat) -> None:
        self._given, self._basis = backend, basis
        self._symbols = {name: variance_symbol(name) for name in backend.forms.model.components}
        self._arithmetic = _WithComponents({*self._symbols.values(), *backend.rows.free_symbols})
        self._is_spent = False

    def solve(self, target: fmpq_mat) -> tuple[sympy.Expr, list, list] | None:
        """The variance, and the weights on each mean and each row; None if they are too long.

        `target` is ``B'c``.
        """
        degree = self._degree(target)
        if self._is_spent or comb(degree + len(self._symbols) - 1, degree) > MAX_MONOMIALS:
            return None
        wanted, write = self._arithmetic.lift(target), self._arithmetic.field.expression
        try:
            counts, weighted, inverse = self._parts
            solution = inverse * wanted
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
        backend = ExactBackend(self._given.design, arithmetic)
        covariance = arithmetic.diagonal([arithmetic.zero] * backend.cells)
        for name, symbol in self._symbols.items():
            covariance -= backend.covariance(name) * -arithmetic.read(symbol)
        basis = arithmetic.lift(self._basis)
        weighted = covariance.inv() * basis
        return backend.counts.entries, weighted, (basis.transpose() * weighted).inv()

    def _degree(self, target: fmpq_mat) -> int:
        """The degree of the weights in the components: the dimension of the Krylov space that V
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
        backend, generator = self._given, Random(0)
        symbols = sorted(backend.rows.free_symbols, key=str)
        point = {symbol: generator.randrange(10**6, 10**9) for symbol in symbols}
        counts = nmod_mat(backend.cells, backend.cells, _PRIME)
        for cell, count in enumerate(backend.design.layout.counts.tolist()):
            counts[cell, cell] = int((sympy.S.One * count).xreplace(point))
        covariance = nmod_mat(backend.cells, backend.cells, _PRIME)
        for name in self._symbols:
            if name != RESIDUAL:
                covariance += _modular(backend.effect_covariances[name]) * generator.getrandbits(60)
        basis = _modular(self._basis)
        to_ols = counts * basis * (basis.transpose() * counts * basis).inv()
        return to_ols, (counts - to_ols * basis.transpose() * counts) * covariance


def _modular(matrix: fmpq_mat) -> nmod_mat:
    whole, denominator = matrix.numer_denom()
    return nmod_mat(whole, _PRIME) * pow(int(denominator), -1, _PRIME)
