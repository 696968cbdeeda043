"""The balanced reading: the forms as Kronecker products of ``J/n`` and ``I - J/n``.

Those products commute, and each is a projector on one stratum. So a span is a set of strata, a
form is a multiple of the projector on such a set, and each ``V_k`` has one eigenvalue on each
stratum. Nothing is ever expanded, and a result holds for every size.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, combinations, count
from typing import Any, TypeAlias

import sympy
from flint import fmpq_mat
from sympy import MatrixExpr

from derive.algebra.arithmetic import Functions
from derive.algebra.strata import Stratum, innermost, strata_of
from derive.algebra.symbolic import SymbolicReading, Witness
from derive.display.formulas import AVERAGED, MARGINAL_MEAN
from derive.errors import listing
from derive.model.terms import RESIDUAL, Model, Term
from derive.theory.forms import COUNTS, HARMONIC_MEAN, INTERCEPT, Span, forms_of

Strata: TypeAlias = frozenset[Stratum]


@dataclass(frozen=True)
class Projector:
    """`weight` times the projector on `strata`."""

    strata: Strata
    weight: Any


class BalancedReading(SymbolicReading):
    """Each factor has `levels` under every parent, and each cell has `replicates` rows."""

    def __init__(
        self, model: Model, levels: Mapping[str, sympy.Expr], replicates: sympy.Expr
    ) -> None:
        self.levels, self.replicates = levels, replicates
        self.symbols = replicates.free_symbols.union(*(n.free_symbols for n in levels.values()))
        arithmetic = Functions(self.symbols)
        self._ranks: dict[Strata, Any] = {}
        self._span_ranks: dict[Strata, sympy.Expr] = {}
        self._products = {}
        for stratum in strata_of(model, model.factors):
            contrasted = innermost(model, stratum)
            product = sympy.Mul(*(levels[f] - int(f in contrasted) for f in stratum))
            if product != 0:
                self._products[stratum] = product
        self._dimension = {s: arithmetic.read(product) for s, product in self._products.items()}
        whole = frozenset(self._dimension)
        spans = {t: frozenset(s for s in whole if s <= set(t.factors)) for t in model.terms}
        finest = [t for t in model.random_terms if spans[t] == whole and not t.centred]
        forms = forms_of(model, finest[0] if finest and replicates == 1 else None)
        weight = arithmetic.read(replicates)
        values = {COUNTS.name: Projector(whole, weight), HARMONIC_MEAN.name: weight}
        values[INTERCEPT.name] = frozenset([frozenset()])
        values |= {symbol.name: spans[term] for term, symbol in forms.incidence.items()}
        values |= {symbol.name: set(term.centred) for term, symbol in forms.restriction.items()}
        super().__init__(forms, arithmetic, values)
        self._covariances = {RESIDUAL: Projector(whole, arithmetic.one / weight)}
        for term in model.random_terms:
            cells_per_level = arithmetic.read(self._cells_within(term.factors))
            support = self.evaluate(forms.effects(term))
            self._covariances[term.name] = Projector(support, cells_per_level)
        self.rows = self.difference(replicates * self._cells_within(()), 0)
        self.notes = self._notes()

    def _cells_within(self, factors: Stratum | Sequence[str]) -> sympy.Expr:
        """``Z Z'`` has ``J = n (J/n)`` for each absent factor, so this is its eigenvalue."""
        return sympy.Mul(*(size for factor, size in self.levels.items() if factor not in factors))

    def _notes(self) -> tuple[str, ...]:
        model = self.forms.model
        notes = [
            f"{factor} has only one level, so it has no df and no test. Drop it from the model."
            for factor, size in self.levels.items()
            if size == 1
        ]
        if nested := [factor for factor in model.factors if model.parents(factor)]:
            notes.append(f"The levels of {listing(nested)} are counted within each parent.")
        if self.symbols:
            notes.append("Each symbolic size is taken to be a whole number, 2 or more.")
        return tuple(notes)

    def identity(self) -> Strata:
        return frozenset(self._dimension)

    def span(self, *blocks: Strata) -> Strata:
        return frozenset().union(*blocks)

    def beyond(self, finer: Strata, span: Strata) -> Strata:
        return finer - span

    def restrict(self, incidence: Strata, centred: set[str]) -> Strata:
        return frozenset(stratum for stratum in incidence if centred <= stratum)

    def reduction(self, weights: Projector | Strata, larger: Strata, smaller: Strata) -> Projector:
        weight = weights.weight if isinstance(weights, Projector) else self.arithmetic.one
        return Projector(larger - smaller, weight)

    def scale(self, factor: Any, form: Projector) -> Projector:
        return Projector(form.strata, factor * form.weight)

    @property
    def within_df(self) -> sympy.Expr:
        return self.difference(self.rows, self._cells_within(()))

    def _rank(self, strata: Strata) -> Any:
        if strata not in self._ranks:
            dimensions = (self._dimension[stratum] for stratum in strata)
            self._ranks[strata] = sum(dimensions, self.arithmetic.zero)
        return self._ranks[strata]

    def rank(self, expr: MatrixExpr) -> sympy.Expr:
        """A span's rank only serves to take differences, so it is not tidied."""
        value = self.evaluate(expr)
        if isinstance(value, Projector):
            return self.arithmetic.write(self._rank(value.strata))
        if value not in self._span_ranks:
            self._span_ranks[value] = sympy.Add(*(self._products[stratum] for stratum in value))
        return self._span_ranks[value]

    def _reached(self, form: MatrixExpr, component: str) -> Strata:
        return self.evaluate(form).strata & self._covariances[component].strata

    def _eigenvalue(self, form: MatrixExpr, component: str) -> Any:
        return self.evaluate(form).weight * self._covariances[component].weight

    def trace(self, form: MatrixExpr, component: str) -> sympy.Expr:
        rank = self._rank(self._reached(form, component))
        return self.arithmetic.write(self._eigenvalue(form, component) * rank)

    def involves(self, form: MatrixExpr, term: Term) -> bool:
        return bool(self.evaluate(form).strata & self.evaluate(self.forms.incidence[term]))

    def is_scaled_projector(self, form: MatrixExpr, component: str) -> bool:
        return self._reached(form, component) in (frozenset(), self.evaluate(form).strata)

    def is_uncorrelated(self, form: MatrixExpr, other: MatrixExpr, component: str) -> bool:
        return self._reached(form, component).isdisjoint(self.evaluate(other).strata)

    def padding_ranks(self, term: Term, others: Span, chain: Sequence[Term]) -> list[int]:
        """Each ``V_k`` has one non-zero eigenvalue, so every ``L`` is a multiple of I already."""
        return [0] * len(chain)

    def witness(self, form: MatrixExpr, other: MatrixExpr | None, component: str) -> Witness:
        strata, reached = self.evaluate(form).strata, self._reached(form, component)
        if other is not None:
            reached &= self.evaluate(other).strata
        weights = (self._eigenvalue(form, component), reached), (0, strata - reached)
        write, read = self.arithmetic.write, self.arithmetic.read
        listed = tuple((write(read(w)), write(self._rank(part))) for w, part in weights if part)
        return Witness(component, weights=listed)

    def complete_df(self, term: Term) -> sympy.Expr:
        fixed = self.forms.model.fixed_terms
        null = self.forms.marginal_null(term)
        return self.difference(self.rank(self.forms.span(fixed)), self.rank(null))

    def covariance_signatures(self, components: Sequence[str]) -> fmpq_mat:
        means = self.evaluate(self.forms.span(self.forms.model.fixed_terms))
        strata = [stratum for stratum in self._dimension if stratum not in means]
        entries = [int(s in self._covariances[name].strata) for s in strata for name in components]
        return fmpq_mat(len(strata), len(components), entries)

    def fixed_quadratic(self, form: MatrixExpr, terms: Sequence[Term]) -> sympy.Expr:
        """Each stratum gives a sum of squared contrasts of the marginal means."""
        projector, model = self.evaluate(form), self.forms.model
        strata = projector.strata & self.evaluate(self.forms.span(terms))
        taken = {symbol.name for symbol in self.symbols}
        names = chain("ijklpqrsuvw", (f"i{number}" for number in count(1)))
        free = (sympy.Symbol(name) for name in names if name not in taken)
        fixed = {factor for term in model.fixed_terms for factor in term.factors}
        index = {factor: next(free) for factor in model.factors if factor in fixed}
        parts = []
        for stratum in strata:
            contrasted = innermost(model, stratum)
            deviation = sympy.Add(
                *(
                    (-1) ** order * _marginal_mean(index, stratum.difference(averaged))
                    for order in range(len(contrasted) + 1)
                    for averaged in combinations(contrasted, order)
                )
            )
            limits = [(index[f], 1, self.levels[f]) for f in index if f in stratum]
            rows = projector.weight * self.arithmetic.read(self._cells_within(stratum))
            multiple = self.arithmetic.write(rows / self._rank(projector.strata))
            parts.append(multiple * sympy.Sum(deviation**2, *limits))
        return sympy.Add(*parts)


def _marginal_mean(index: Mapping[str, sympy.Symbol], kept: Stratum) -> sympy.Expr:
    return MARGINAL_MEAN(*(letter if f in kept else AVERAGED for f, letter in index.items()))
