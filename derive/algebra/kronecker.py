"""The matrices of a balanced factorial, as unexpanded Kronecker products."""

from collections.abc import Callable, Iterable, Sequence
from itertools import product
from math import prod
from typing import Any

import sympy
from sympy import Identity, OneMatrix

from derive.algebra.balanced import BalancedBackend
from derive.algebra.strata import innermost
from derive.model.terms import RESIDUAL, Term


class Kronecker:
    """One block for each factor; and `by_row`, a last one for the rows of a cell."""

    key = (
        "I is an identity matrix, J a square of ones and 1 a column of ones, each of the size "
        "shown. Their products are Kronecker products, in the order of the factors."
    )

    def __init__(self, backend: BalancedBackend, by_row: bool) -> None:
        self._backend, self._by_row, self._model = backend, by_row, backend.forms.model
        self._sizes: dict[Any, sympy.Expr] = {**backend.levels}
        self._sizes |= {None: backend.replicates} if by_row else {}

    def _product(self, kept: Iterable[Any], centred: Iterable[Any], rest: Callable | None) -> Any:
        """Return ``I - J/n`` for each centred factor, I for the others kept, and `rest` for the
        rest."""
        builders = dict.fromkeys(self._sizes, rest) | dict.fromkeys(kept, Identity)
        builders |= centred if isinstance(centred, dict) else dict.fromkeys(centred, centring)
        blocks = [build(self._sizes[factor]) for factor, build in builders.items() if build]
        return sympy.KroneckerProduct(*blocks) if len(blocks) > 1 else blocks[0]

    def error(self) -> Any:
        """Return the covariance that independent errors of unit variance give."""
        count = 1 if self._by_row else self._backend.replicates
        return times(sympy.S.One / count, self._product(self._sizes, (), None))

    def within(self, factors: Sequence[str], matrix: sympy.Matrix) -> Any:
        """Return the errors' covariance, if the occasions that these factors index have `matrix`.

        Where other factors stand between them, it is a sum over the first ones' pairs of levels.
        """
        order, inner = list(self._sizes), [factors[-1]]
        while (before := order.index(inner[0]) - 1) >= 0 and order[before] in factors:
            inner.insert(0, order[before])
        outer, size = factors[: -len(inner)], prod(int(self._sizes[f]) for f in inner)
        levels, products = list(product(*(range(self._sizes[f]) for f in outer))), []
        for (i, first), (j, second) in product(enumerate(levels), repeat=2):
            blocks = {
                factor: Identity(n) for factor, n in self._sizes.items() if factor not in inner[1:]
            }
            blocks[inner[0]] = matrix[
                i * size : (i + 1) * size, j * size : (j + 1) * size
            ].as_immutable()
            for factor, *index in zip(outer, first, second, strict=True):
                n = self._sizes[factor]
                blocks[factor] = sympy.ImmutableMatrix(
                    n, n, lambda *at, one=index: int([*at] == one)
                )
            products.append(sympy.KroneckerProduct(*blocks.values()))
        return total(products, sympy.Mul(*self._sizes.values()))

    def columns(self, term: Term | None) -> Any:
        """Return a term's X or Z, or for None the intercept's column."""
        return self._product(() if term is None else term.factors, (), lambda n: OneMatrix(n, 1))

    def _centrings(self, term: Term) -> dict[str, Callable]:
        drawn = {
            factor: lambda size, among=self._backend.population[factor]: centring(size, among)
            for factor in self._backend.sampled(self._model, term)
        }
        return dict.fromkeys(term.centred, centring) | drawn

    def restriction(self, term: Term) -> Any:
        """Return G."""
        return self._product(term.factors, self._centrings(term), None)

    def covariance(self, term: Term) -> Any:
        """Return ``Z G Z'``."""
        return self._product(term.factors, self._centrings(term), lambda n: OneMatrix(n, n))

    def form(self, expr: sympy.MatrixExpr, name: str) -> Any:
        """Return the form of the line `name`."""
        backend, model, form = self._backend, self._model, self._backend.evaluate(expr)
        weight = backend.arithmetic.write(form.weight) / (backend.replicates if self._by_row else 1)
        strata = sorted(form.strata, key=lambda stratum: (len(stratum), sorted(stratum)))
        parts = [times(weight, self._product(s, innermost(model, s), average)) for s in strata]
        if self._by_row and name == RESIDUAL:
            parts.append(self._product(model.factors, [None], None))
        return total(parts, sympy.Mul(*self._sizes.values()))


def average(size: sympy.Expr) -> Any:
    """Return ``J/n``."""
    return OneMatrix(size, size) / size


def centring(size: sympy.Expr, among: sympy.Expr | None = None) -> Any:
    """Return ``I - J/n``; for levels drawn from `among` so many, with that in place of n."""
    return sympy.MatAdd(Identity(size), -OneMatrix(size, size) / (among or size))


def times(scalar: sympy.Expr, matrix: Any) -> Any:
    """Return a multiple, with nothing multiplied out."""
    if isinstance(matrix, sympy.MatMul):
        return sympy.MatMul(scalar * matrix.as_coeff_matrices()[0], *matrix.as_coeff_matrices()[1])
    return matrix if scalar == 1 else sympy.MatMul(scalar, matrix)


def total(terms: Sequence[Any], order: sympy.Expr) -> Any:
    """Return a sum of square matrices of this order, with nothing multiplied out."""
    if len(terms) > 1:
        return sympy.MatAdd(*terms)
    return terms[0] if terms else sympy.ZeroMatrix(order, order)
