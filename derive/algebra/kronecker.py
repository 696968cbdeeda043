"""The matrices of a balanced factorial, as unexpanded Kronecker products."""

from collections.abc import Callable, Iterable
from typing import Any

import sympy
from sympy import Identity, OneMatrix

from derive.algebra.balanced import BalancedBackend
from derive.algebra.strata import innermost
from derive.model.terms import RESIDUAL, Term


class Kronecker:
    """One block for each factor; and `by_row`, a last one for the rows of a cell."""

    def __init__(self, backend: BalancedBackend, by_row: bool) -> None:
        self._backend, self._by_row, self._model = backend, by_row, backend.forms.model
        self._sizes: dict[Any, sympy.Expr] = {**backend.levels}
        self._sizes |= {None: backend.replicates} if by_row else {}

    def _product(self, kept: Iterable[Any], centred: Iterable[Any], rest: Callable | None) -> Any:
        """``I - J/n`` for each centred factor, I for the others kept, and `rest` for the rest."""
        builders = dict.fromkeys(self._sizes, rest) | dict.fromkeys(kept, Identity)
        builders |= centred if isinstance(centred, dict) else dict.fromkeys(centred, _centring)
        blocks = [build(self._sizes[factor]) for factor, build in builders.items() if build]
        return sympy.KroneckerProduct(*blocks) if len(blocks) > 1 else blocks[0]

    def total(self, terms: list[Any]) -> Any:
        order = sympy.Mul(*self._sizes.values())
        if len(terms) > 1:
            return sympy.MatAdd(*terms)
        return terms[0] if terms else sympy.ZeroMatrix(order, order)

    def identity(self) -> Any:
        return self._product(self._sizes, (), None)

    def incidence(self, factors: Iterable[str]) -> Any:
        """Z."""
        return self._product(factors, (), lambda size: OneMatrix(size, 1))

    def _centrings(self, term: Term) -> dict[str, Callable]:
        drawn = {
            factor: lambda size, among=self._backend.population[factor]: _centring(size, among)
            for factor in self._backend.sampled(self._model, term)
        }
        return dict.fromkeys(term.centred, _centring) | drawn

    def restriction(self, term: Term) -> Any:
        """G."""
        return self._product(term.factors, self._centrings(term), None)

    def covariance(self, term: Term) -> Any:
        """``Z G Z'``."""
        return self._product(term.factors, self._centrings(term), lambda n: OneMatrix(n, n))

    def form(self, expr: sympy.MatrixExpr, name: str) -> Any:
        """The form of the line `name`."""
        backend, model, form = self._backend, self._model, self._backend.evaluate(expr)
        weight = backend.arithmetic.write(form.weight) / (backend.replicates if self._by_row else 1)
        strata = sorted(form.strata, key=lambda stratum: (len(stratum), sorted(stratum)))
        parts = [times(weight, self._product(s, innermost(model, s), _average)) for s in strata]
        if self._by_row and name == RESIDUAL:
            parts.append(self._product(model.factors, [None], None))
        return self.total(parts)


def _average(size: sympy.Expr) -> Any:
    return OneMatrix(size, size) / size


def _centring(size: sympy.Expr, among: sympy.Expr | None = None) -> Any:
    return sympy.MatAdd(Identity(size), -OneMatrix(size, size) / (among or size))


def times(scalar: sympy.Expr, matrix: Any) -> Any:
    return matrix if scalar == 1 else sympy.MatMul(scalar, matrix)
