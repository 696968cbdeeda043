"""The BLUE in a balanced design of any size.

The projectors on the strata commute with V, and the span of X is a set of strata, so OLS is GLS.
The estimator of a weighted sum of means is its part in those strata, and its variance adds up over
them: the eigenvalue of V times the squared length of the part.
"""

from collections import defaultdict
from itertools import combinations, product

import sympy

from derive.algebra.balanced import BalancedBackend
from derive.algebra.strata import Stratum, innermost
from derive.calls.best_linear.functions import (
    Estimator,
    Function,
    Levels,
    finest_fixed,
    fixed_factors,
    level_means,
    means_only,
    numbered_level,
)
from derive.display.formulas import variance_symbol
from derive.errors import LimitError, OptionError, listing

_LISTED_LEVELS = 12
_MOST_PARTS = 20_000

Part = dict[Levels, sympy.Rational]
"""A weighted sum of marginal means, each keyed by a level or None for every factor."""


class BalancedFit:
    def __init__(self, backend: BalancedBackend) -> None:
        self.backend, self.model = backend, backend.forms.model
        self.strata = backend.evaluate(backend.forms.span(self.model.fixed_terms))
        self.factors = self.model.factors
        self.ols_equals_gls = True
        self.notes = [
            "OLS equals GLS for every estimable function: in a balanced design V maps the span "
            "of X into itself.",
            "A dot stands for every level of its factor. A cell that several lines cover gets "
            "the sum of their weights.",
        ]

    def default_functions(self) -> dict[str, Function]:
        chosen = []
        for term in finest_fixed(self.model):
            sizes = [self.backend.levels[factor] for factor in term.factors]
            total = sympy.Mul(*sizes)
            if not (total.is_Integer and total <= _LISTED_LEVELS):
                sizes = [1] * len(sizes)
                self.notes.append(f"The first level of {term.name} stands for them all.")
            grid = product(*(range(1, size + 1) for size in sizes))
            chosen += [dict(zip(term.factors, levels, strict=True)) for levels in grid]
        return level_means(self.model, chosen)

    def estimator(self, name: str, function: Function) -> Estimator:
        means = [
            (self._chosen(name, levels), value)
            for levels, value in means_only(name, function).items()
        ]
        if len(means) * sum(2 ** len(stratum) for stratum in self.strata) > _MOST_PARTS:
            raise LimitError(f"The function {name!r} has too many parts. Use None to average.")
        total: Part = defaultdict(int)
        shares = dict.fromkeys(self.model.components, self.backend.arithmetic.zero)
        for stratum in self.strata:
            part = self._part(means, stratum)
            for levels, value in part.items():
                total[levels] += value
            length = self._squared_length(part)
            for component, eigenvalue in self._eigenvalues(stratum).items():
                shares[component] += self.backend.arithmetic.read(length * eigenvalue)
        write = self.backend.arithmetic.write
        variance = sympy.Add(*(write(share) * variance_symbol(k) for k, share in shares.items()))
        order = sorted(total, key=lambda levels: (levels.count(None), [x or 0 for x in levels]))
        weights = {at: total[at] / self._cells_in(at) for at in order if total[at]}
        rows = {at: weight / self.backend.replicates for at, weight in weights.items()}
        return Estimator(True, variance, variance, weights, rows)

    def _chosen(self, name: str, levels: Levels) -> dict[str, int]:
        pairs = zip(fixed_factors(self.model), levels, strict=True)
        chosen = {factor: level for factor, level in pairs if level is not None}
        for factor, level in chosen.items():
            chosen[factor] = numbered_level(name, factor, level, self.backend.levels[factor])
            if missing := [f for f in self.model.parents(factor) if f not in chosen]:
                raise OptionError(
                    f"The function {name!r} has a level of {factor} but none of "
                    f"{listing(missing)}, in which it is nested. Give both."
                )
        return chosen

    def _part(self, means: list[tuple[dict[str, int], sympy.Rational]], stratum: Stratum) -> Part:
        """Return the projection on a stratum: ``I - J/n`` multiplied out over its innermost
        factors."""
        contrasted = innermost(self.model, stratum)
        part: Part = defaultdict(int)
        for chosen, value in means:
            for order in range(len(contrasted) + 1 if stratum <= set(chosen) else 0):
                for averaged in combinations(contrasted, order):
                    kept = stratum.difference(averaged)
                    levels = tuple(chosen[f] if f in kept else None for f in self.factors)
                    part[levels] += (-1) ** order * value
        return {levels: value for levels, value in part.items() if value}

    def _squared_length(self, part: Part) -> sympy.Expr:
        """Return a part's squared length. Two means that agree on the factors that both fix have
        the inner product of the mean that fixes just those; others are orthogonal."""
        if len(part) ** 2 > 10 * _MOST_PARTS:
            raise LimitError("A function has too many parts. Use None to average over a factor.")
        shared: Part = defaultdict(int)
        for (left, first), (right, second) in product(part.items(), repeat=2):
            pairs = list(zip(left, right, strict=True))
            if all(None in pair or pair[0] == pair[1] for pair in pairs):
                shared[tuple(None if None in pair else 1 for pair in pairs)] += first * second
        return sympy.Add(*(value / self._cells_in(levels) for levels, value in shared.items()))

    def _cells_in(self, levels: Levels) -> sympy.Expr:
        pairs = zip(self.factors, levels, strict=True)
        return self.backend.cells_within([f for f, level in pairs if level is not None])

    def _eigenvalues(self, stratum: Stratum) -> dict[str, sympy.Expr]:
        parts = ((k, part) for k, own in self.backend.covariances.items() for part in own)
        return {k: self.backend.arithmetic.write(p.weight) for k, p in parts if stratum in p.strata}
