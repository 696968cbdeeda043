"""The sampling variances and covariances of the ANOVA estimators, for normal effects.

An estimator is a weighted sum of mean squares that hold no fixed effect, and two such sums of
squares have the covariance ``2 tr(A V B V)`` (Searle, Casella and McCulloch, 1992).
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Any

import sympy

from derive.algebra.symbolic import SymbolicBackend
from derive.calls.exclusive import exclusive
from derive.display.formulas import variance_symbol
from derive.model.terms import RESIDUAL
from derive.options import SSType
from derive.theory.expectation import MeanSquares

Estimators = Mapping[str, Mapping[str, sympy.Expr] | None]


class Sampling:
    """Works out each covariance when it is first asked for. `make` makes the backend anew."""

    def __init__(
        self, make: Callable[[], SymbolicBackend], ss: SSType, weights: Estimators
    ) -> None:
        self._make, self._ss, self.weights = make, ss, weights
        self._lines: dict[frozenset[str], sympy.Expr] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the recipe for the backend, which cannot itself be pickled."""
        return Sampling, (self._make, self._ss, self.weights)

    @cached_property
    def _backend(self) -> SymbolicBackend:
        return self._make()

    @cached_property
    def _table(self) -> MeanSquares:
        return self._backend.mean_squares(self._ss)

    @exclusive
    def covariance(self, first: str, second: str) -> sympy.Expr | None:
        """Return the covariance of two components' estimators; None if either has none."""
        left, right = self.weights[first], self.weights[second]
        if left is None or right is None:
            return None
        pairs = product(left.items(), right.items())
        total = sympy.Add(*(a * b * self._of_mean_squares(i, j) for (i, a), (j, b) in pairs))
        has_sizes = not all(weight.is_Rational for weight in (*left.values(), *right.values()))
        return total if has_sizes or self._backend.rows.free_symbols else sympy.expand(total)

    def _of_mean_squares(self, first: str, second: str) -> sympy.Expr:
        if (key := frozenset([first, second])) not in self._lines:
            self._lines[key] = self._worked_out(first, second)
        return self._lines[key]

    def _worked_out(self, first: str, second: str) -> sympy.Expr:
        backend, (one, two) = self._backend, (self._table.lines[name] for name in (first, second))
        form, other = self._table.forms[first], self._table.forms[second]
        is_whole = first == second and not self._table.mixes_variances(first)
        if is_whole and all(backend.is_scaled_projector(form, k) for k in one.coefficients):
            mean = sympy.Add(*(value * variance_symbol(k) for k, value in one.coefficients.items()))
            return 2 * mean**2 / backend.difference(one.df, 0)
        symbols = {k: variance_symbol(k) for k in one.coefficients if k in two.coefficients}
        symbols |= {name: sympy.Symbol(name) for name in backend.correlations if first != second}
        shared = [
            k for k in symbols if first == second or not backend.is_uncorrelated(form, other, k)
        ]
        parts = []
        for j, k in combinations_with_replacement(shared, 2):
            trace = backend.trace_product(form, j, other, k)
            trace += backend.within_df_of(j) if j == k and first == second == RESIDUAL else 0
            parts.append((2 if j == k else 4) * trace * symbols[j] * symbols[k])
        return sympy.Add(*parts) / (backend.difference(one.df, 0) * backend.difference(two.df, 0))


class Moments(Mapping[Any, sympy.Expr | None]):
    """The estimators' variances by component; or, if `paired`, their covariances by pair."""

    def __init__(self, sampling: Sampling, paired: bool) -> None:
        self._sampling, names = sampling, list(sampling.weights)
        self._keys: list[Any] = list(product(names, repeat=2)) if paired else list(names)

    def __getitem__(self, key: Any) -> sympy.Expr | None:
        if key not in self._keys:
            raise KeyError(key)
        return self._sampling.covariance(*(key if isinstance(key, tuple) else (key, key)))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __repr__(self) -> str:
        return repr(dict(self))
