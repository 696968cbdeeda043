"""The balanced backend: the forms as Kronecker products of ``J/n`` and ``I - J/n``.

Those products commute, and each is a projector on one stratum. So a span is a set of strata, a
form is a multiple of the projector on such a set, and each ``V_k`` has one eigenvalue on each
stratum. Nothing is ever expanded, and a result holds for every size.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeAlias

import sympy
from flint import fmpq_mat
from sympy import MatrixExpr

from derive.algebra.arithmetic import Functions, in_general
from derive.algebra.effects import deviation, fixed_indices
from derive.algebra.strata import Stratum, innermost, strata_of
from derive.algebra.symbolic import Spectrum, SymbolicBackend, Witness, withdrawn
from derive.errors import listing
from derive.model.terms import RESIDUAL, Model, Term
from derive.theory.expectation import MeanSquares
from derive.theory.forms import COUNTS, HARMONIC_MEAN, INTERCEPT, Span, forms_of
from derive.theory.plan import Plan

Strata: TypeAlias = frozenset[Stratum]


@dataclass(frozen=True)
class Projector:
    """`weight` times the projector on `strata`."""

    strata: Strata
    weight: Any


class BalancedBackend(SymbolicBackend):
    """Each factor has `levels` under every parent, and each cell has `replicates` rows.

    A factor in `population` has its levels drawn from so many, over which its effects sum to zero.
    """

    def __init__(
        self,
        model: Model,
        levels: Mapping[str, sympy.Expr],
        replicates: sympy.Expr,
        population: Mapping[str, sympy.Expr] | None = None,
        error_groups: tuple[str, ...] = (),
    ) -> None:
        self.levels, self.replicates, self.population = levels, replicates, population or {}
        self.symbols = sympy.Tuple(replicates, *levels.values()).free_symbols
        self.symbols |= sympy.Tuple(*self.population.values()).free_symbols
        arithmetic = Functions(self.symbols)
        self._ranks: dict[Strata, Any] = {}
        self._span_ranks: dict[Strata, sympy.Expr] = {}
        self._products = {s: size for s, size in self._strata(model).items() if size != 0}
        self._dimension = {s: arithmetic.read(size) for s, size in self._products.items()}
        whole = frozenset(self._dimension)
        spans = {t: frozenset(s for s in whole if s <= t.determines) for t in model.terms}
        independent = (t for t in model.random_terms if not (t.centred or self.sampled(model, t)))
        finest = [t for t in independent if spans[t] == whole]
        is_error = finest and replicates == 1 and not model.errors.has_parameters
        forms = forms_of(model, finest[0] if is_error else None, None, error_groups)
        weight = arithmetic.read(replicates)
        values = {COUNTS.name: Projector(whole, weight), HARMONIC_MEAN.name: weight}
        values[INTERCEPT.name] = frozenset([frozenset()])
        values |= {symbol.name: spans[term] for term, symbol in forms.incidence.items()}
        values |= {symbol.name: set(term.centred) for term, symbol in forms.restriction.items()}
        super().__init__(forms, arithmetic, values)
        self.covariances = {RESIDUAL: [Projector(whole, arithmetic.one / weight)]}
        self.covariances |= {term.name: self._covariance(term) for term in model.random_terms}
        self.rows = self.difference(replicates * self.cells_within(()), 0)
        self.notes = self._notes()

    def _strata(self, model: Model) -> dict[Stratum, sympy.Expr]:
        """Return each stratum's dimension."""
        contrasted = {s: innermost(model, s) for s in strata_of(model, model.factors)}
        return {
            stratum: sympy.Mul(*(self.levels[f] - int(f in inner) for f in stratum))
            for stratum, inner in contrasted.items()
        }

    def dimension(self, stratum: Stratum) -> sympy.Expr:
        return self._products[stratum]

    def cells_within(self, factors: Stratum | Sequence[str]) -> sympy.Expr:
        """Return the number of cells in one level of these factors: the eigenvalue of ``Z Z'``."""
        return sympy.Mul(*(size for factor, size in self.levels.items() if factor not in factors))

    def sampled(self, model: Model, term: Term) -> frozenset[str]:
        """Return the factors over whose finite populations the term's effects sum to zero."""
        return frozenset(model.crossed(term)).intersection(self.population)

    def _covariance(self, term: Term) -> list[Projector]:
        """Return ``V_k`` as a sum of projectors. With b levels of N, ``G = I - J/N`` leaves a
        contrast as it is, and multiplies the mean of the levels by ``1 - b/N``."""
        sampled, groups = self.sampled(self.forms.model, term), defaultdict(list)
        for stratum in self.evaluate(self.forms.effects(term)):
            groups[sampled - stratum].append(stratum)
        parts = []
        for averaged in sorted(groups, key=lambda factors: (len(factors), sorted(factors))):
            shares = (1 - self.levels[factor] / self.population[factor] for factor in averaged)
            weight = self.arithmetic.read(sympy.Mul(self.cells_within(term.determines), *shares))
            parts.append(Projector(frozenset(groups[averaged]), weight))
        return parts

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
        return self.difference(self.rows, self.cells_within(()))

    def _rank(self, strata: Strata) -> Any:
        if strata not in self._ranks:
            dimensions = (self._dimension[stratum] for stratum in strata)
            self._ranks[strata] = sum(dimensions, self.arithmetic.zero)
        return self._ranks[strata]

    def rank(self, expr: MatrixExpr) -> sympy.Expr:
        """Return the rank of a form or a span. A span's only serves in differences, so it is not
        tidied."""
        value = self.evaluate(expr)
        if isinstance(value, Projector):
            return self.arithmetic.write(self._rank(value.strata))
        if value not in self._span_ranks:
            self._span_ranks[value] = sympy.Add(*(self._products[stratum] for stratum in value))
        return self._span_ranks[value]

    def _product(self, form: MatrixExpr, component: str) -> list[Projector]:
        """Return ``A V_k``, as a sum of projectors that are not zero."""
        own, parts = self.evaluate(form), self.covariances[component]
        shared = ((own.strata & part.strata, part.weight) for part in parts)
        return [Projector(strata, own.weight * weight) for strata, weight in shared if strata]

    def _reached(self, form: MatrixExpr, component: str) -> Strata:
        support = self.span(*(part.strata for part in self.covariances[component]))
        return self.evaluate(form).strata & support

    def trace(self, form: MatrixExpr, component: str) -> sympy.Expr:
        traces = (part.weight * self._rank(part.strata) for part in self._product(form, component))
        return self.arithmetic.write(sum(traces, self.arithmetic.zero))

    def trace_product(self, form: MatrixExpr, j: str, other: MatrixExpr, k: str) -> sympy.Expr:
        pairs = product(self._product(form, j), self._product(other, k))
        traces = (a.weight * b.weight * self._rank(a.strata & b.strata) for a, b in pairs)
        return self.arithmetic.write(sum(traces, self.arithmetic.zero))

    def involves(self, form: MatrixExpr, term: Term) -> bool:
        return bool(self.evaluate(form).strata & self.evaluate(self.forms.incidence[term]))

    def is_scaled_projector(self, form: MatrixExpr, component: str) -> bool:
        parts = self._product(form, component)
        covered = not parts or self._reached(form, component) == self.evaluate(form).strata
        return covered and not any(part.weight - parts[0].weight for part in parts[1:])

    def is_uncorrelated(self, form: MatrixExpr, other: MatrixExpr, component: str) -> bool:
        return self._reached(form, component).isdisjoint(self.evaluate(other).strata)

    def padding_ranks(self, term: Term, others: Span, chain: Sequence[Term]) -> list[int]:
        """Return zeros: each ``V_k`` has one non-zero eigenvalue, so nothing needs padding. A
        finite population breaks that, and `plan` then withdraws the test."""
        return [0] * len(chain)

    def plan(self, table: MeanSquares, term: Term) -> Plan:
        plan = super().plan(table, term)
        if any(len(self.covariances[stage.term.name]) > 1 for stage in plan.stages):
            return withdrawn(plan, "the equalized test is for infinite populations")
        return plan

    def spectrum(self, form: MatrixExpr, component: str) -> Spectrum:
        missed = self.evaluate(form).strata - self._reached(form, component)
        parts = [*self._product(form, component), Projector(missed, self.arithmetic.zero)]
        return self._written(parts)

    def _written(self, parts: Iterable[Projector]) -> Spectrum:
        write = self.arithmetic.write
        return tuple((write(p.weight), write(self._rank(p.strata))) for p in parts if p.strata)

    def witness(self, form: MatrixExpr, other: MatrixExpr | None, component: str) -> Witness:
        if other is None:
            return Witness(component, weights=self.spectrum(form, component))
        shared = self.evaluate(other).strata
        parts = [Projector(p.strata & shared, p.weight) for p in self._product(form, component)]
        missed = self.evaluate(form).strata - self.span(*(part.strata for part in parts))
        parts.append(Projector(missed, self.arithmetic.zero))
        return Witness(component, weights=self._written(parts))

    def complete_df(self, term: Term) -> sympy.Expr:
        fixed = self.forms.model.fixed_terms
        null = self.forms.marginal_null(term)
        return self.difference(self.rank(self.forms.span(fixed)), self.rank(null))

    def covariance_signatures(self, components: Sequence[str]) -> fmpq_mat:
        means = self.evaluate(self.forms.span(self.forms.model.fixed_terms))
        strata = [stratum for stratum in self._dimension if stratum not in means]
        weights = [
            {s: in_general(part.weight) for part in self.covariances[name] for s in part.strata}
            for name in components
        ]
        entries = [column.get(stratum, 0) for stratum in strata for column in weights]
        return fmpq_mat(len(strata), len(components), entries)

    def fixed_quadratic(self, form: MatrixExpr, terms: Sequence[Term]) -> sympy.Expr:
        """Return a sum of squared contrasts of the marginal means for each stratum."""
        projector, model = self.evaluate(form), self.forms.model
        strata = projector.strata & self.evaluate(self.forms.span(terms))
        index = fixed_indices(model, self.symbols)
        parts = []
        for stratum in strata:
            limits = [(index[f], 1, self.levels[f]) for f in index if f in stratum]
            rows = projector.weight * self.arithmetic.read(self.cells_within(stratum))
            multiple = self.arithmetic.write(rows / self._rank(projector.strata))
            parts.append(multiple * sympy.Sum(deviation(model, index, stratum) ** 2, *limits))
        return sympy.Add(*parts)
