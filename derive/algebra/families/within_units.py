"""Errors that are correlated within units: the same forms, with ``I (x) S`` for the error's V_k.

All that is asked of S is linear or quadratic in its distinct entries, so each is worked out in
rationals for one entry at a time. By polarization, ``A S A = c A`` says that the vectors of a basis
of A's range, and their differences, all have one variance for their length. For a main effect those
are the differences of two occasions, and that is Huynh and Feldt's (1970) condition.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations, product
from math import lcm
from operator import mul
from typing import Any, TypeAlias

import sympy
from flint import fmpq, fmpq_mat
from sympy import MatrixExpr

from derive.algebra.arithmetic import Functions, in_general
from derive.algebra.exact import ExactBackend
from derive.algebra.families.covariances import solution
from derive.algebra.families.occasions import LayoutOccasions, Occasions
from derive.algebra.families.pattern import PatternBackend
from derive.algebra.rational_functions import Quotient
from derive.algebra.subspaces import echelon
from derive.algebra.survival import Survival, f_ratio
from derive.algebra.symbolic import Condition, Spectrum, SymbolicBackend, Witness, withdrawn
from derive.display.printout import Math
from derive.model.terms import RESIDUAL, Term
from derive.options import SSType
from derive.theory.expectation import MeanSquares
from derive.theory.forms import UNIT, Reduction, Span
from derive.theory.multivariate import UnitTable, multivariate_test
from derive.theory.plan import Plan

Equation: TypeAlias = tuple[Quotient, Quotient]
Linear: TypeAlias = tuple[fmpq, ...]
"""A multiple of each distinct entry of S."""

_UNEQUAL = Math("x'V_k x - z'V_k z", "x'V_k x - z'V_k z")
_CORRELATED = Math("x'V_k z", "x'V_k z")


class WithinUnits(SymbolicBackend):
    """`plain` is the same design with independent errors. It answers all that S does not touch."""

    arithmetic: Functions
    varying = "covariance"

    chooser: SymbolicBackend | None = None
    """Where the formula names the errors, the backend that chooses its tests as `anova` does."""

    def __init__(self, plain: SymbolicBackend, occasions: Occasions, matrix: sympy.Matrix) -> None:
        self.plain, self.occasions, self.matrix, self.rows = plain, occasions, matrix, plain.rows
        self._symbols = sorted(matrix.free_symbols, key=sympy.default_sort_key)
        self.parameters = tuple(symbol.name for symbol in self._symbols)
        typical = dict.fromkeys(self._symbols, fmpq(1, 7))
        typical |= dict.fromkeys(matrix.diagonal().free_symbols | self.rows.free_symbols, fmpq(9))
        super().__init__(plain.forms, Functions(typical, typical), {})
        self.correlations = plain.correlations
        size, patterns = len(occasions.observed), dict[sympy.Expr, fmpq_mat]()
        for (i, first), (j, second) in product(enumerate(occasions.observed), repeat=2):
            if first[0] == second[0]:
                entry = matrix[first[1], second[1]]
                if entry not in patterns:
                    patterns[entry] = fmpq_mat(size, size)
                patterns[entry][i, j] = 1
        self._patterns = patterns
        self._slices, self._bases = cache(occasions.slices), cache(self._find_bases)
        self._chosen_from = cache(lambda ss: (self.chooser or plain).mean_squares(ss))
        self.equations, self._table = cache(self._equations), cache(plain.mean_squares)

    def errors_on(self, cells: ExactBackend | PatternBackend) -> list[list[sympy.Expr]]:
        """Return the errors' ``V_k`` for this design's cells, or for a pattern that it repeats."""
        named = self.occasions.factors if self.chooser else ()
        observed, zero = (
            LayoutOccasions(cells, self.occasions.unit_factors, named).observed,
            sympy.S.Zero,
        )
        return [[self.matrix[i, j] if a == b else zero for b, j in observed] for a, i in observed]

    def evaluate(self, expr: MatrixExpr) -> Any:
        return self.plain.evaluate(expr)

    def span(self, *blocks: Any) -> Any:
        return self.plain.span(*blocks)

    def beyond(self, finer: Any, span: Any) -> Any:
        return self.plain.beyond(finer, span)

    def reduction(self, weights: Any, larger: Any, smaller: Any) -> Any:
        return self.plain.reduction(weights, larger, smaller)

    @property
    def within_df(self) -> sympy.Expr:
        return sympy.S.Zero

    def rank(self, expr: MatrixExpr) -> sympy.Expr:
        return self.plain.rank(expr)

    def involves(self, form: MatrixExpr, term: Term) -> bool:
        return self.plain.involves(form, term)

    def padding_ranks(self, term: Term, others: Span, chain: Sequence[Term]) -> Sequence[Any]:
        return self.plain.padding_ranks(term, others, chain)

    def fixed_quadratic(self, form: MatrixExpr, terms: Sequence[Term]) -> sympy.Expr | None:
        return self.plain.fixed_quadratic(form, terms)

    def complete_df(self, term: Term) -> Any:
        return self.plain.complete_df(term)

    def spectrum(self, form: MatrixExpr, component: str) -> Spectrum | None:
        return None if component == RESIDUAL else self.plain.spectrum(form, component)

    def _value(self, multiples: Sequence[Any]) -> Quotient:
        read = self.arithmetic.read
        pairs = zip(multiples, self._patterns, strict=True)
        return sum((read(x) * read(entry) for x, entry in pairs if x), self.arithmetic.zero)

    def _products(self, form: MatrixExpr) -> Iterator[tuple[Quotient, list[fmpq_mat]]]:
        """For each slice of A, its multiplicity, and its product with each entry's pattern."""
        for times, part in zip(self.occasions.multiplicities, self._slices(form), strict=True):
            if part:
                yield self.arithmetic.read(times), [part * x for x in self._patterns.values()]

    def _trace(self, form: MatrixExpr) -> Quotient:
        traces = (
            times * self._value([sum(x[i, i] for i in range(x.nrows())) for x in products])
            for times, products in self._products(form)
        )
        return sum(traces, self.arithmetic.zero)

    def trace(self, form: MatrixExpr, component: str) -> sympy.Expr:
        if component != RESIDUAL:
            return self.plain.trace(form, component)
        return self.arithmetic.write(self._trace(form))

    def _times(self, form: MatrixExpr, component: str) -> list[tuple[Quotient, list[fmpq_mat]]]:
        """Return ``A V_k`` as a sum, in which each scalar multiplies one matrix for each slice."""
        read, slices = self.arithmetic.read, self._slices(form)
        if component == RESIDUAL:
            return [(read(s), [part * x for part in slices]) for s, x in self._patterns.items()]
        pairs = zip(slices, self.occasions.covariance(component), strict=True)
        return [(read(self.occasions.multiple(component)), [part * x for part, x in pairs])]

    def trace_product(self, form: MatrixExpr, j: str, other: MatrixExpr, k: str) -> sympy.Expr:
        read, total = self.arithmetic.read, self.arithmetic.zero
        for (a, lefts), (b, rights) in product(self._times(form, j), self._times(other, k)):
            for times, left, right in zip(
                self.occasions.multiplicities, lefts, rights, strict=True
            ):
                trace = sum(map(mul, left.entries(), right.transpose().entries()))
                total += a * b * read(times) * read(trace)
        return self.arithmetic.write(total)

    def epsilon(self, form: MatrixExpr) -> sympy.Expr:
        """Return Box's (1954) ``tr(A S)^2 / (df tr(A S A S))``."""
        read, squares = self.arithmetic.read, self.arithmetic.zero
        for times, products in self._products(form):
            across = fmpq_mat([x.entries() for x in products])
            down = fmpq_mat([x.transpose().entries() for x in products])
            for entry, row in zip(
                self._patterns, (across * down.transpose()).tolist(), strict=True
            ):
                squares += times * read(entry) * self._value(row)
        trace = self._trace(form)
        return self.arithmetic.write(trace * trace / (squares * read(self.rank(form))))

    def _find_bases(self, form: MatrixExpr) -> list[fmpq_mat | None]:
        """Return rows that span each slice."""
        slices = self._slices(form)
        return [fmpq_mat(list(echelon(part).values())) if part else None for part in slices]

    def _variances(self, form: MatrixExpr) -> Iterator[Linear]:
        """Yield ``x' S x / x' x``, for each vector of a basis and each difference of two."""
        for basis in filter(None, self._bases(form)):
            lengths = (basis * basis.transpose()).tolist()
            parts = [(basis * x * basis.transpose()).tolist() for x in self._patterns.values()]
            for i in range(len(lengths)):
                yield tuple(part[i][i] / lengths[i][i] for part in parts)
            for i, j in combinations(range(len(lengths)), 2):
                length, *sums = (x[i][i] + x[j][j] - 2 * x[i][j] for x in (lengths, *parts))
                yield tuple(total / length for total in sums)

    def _covariances(self, form: MatrixExpr, other: MatrixExpr) -> Iterator[Linear]:
        for left, right in zip(self._bases(form), self._bases(other), strict=True):
            if left and right:
                parts = ((left * x * right.transpose()).entries() for x in self._patterns.values())
                yield from zip(*parts, strict=True)

    def _equations(self, spherical: tuple[Any, ...], pair: tuple[Any, ...] = ()) -> list[Equation]:
        """What S must meet for some forms to be chi-squares of one scale, and a pair of them
        independent. None is redundant as a linear equation, and none holds already."""
        zero = (fmpq(0),) * len(self._patterns)
        first, *rest = _distinct(x for form in spherical for x in self._variances(form)) or [zero]
        sides = [(first, other) for other in rest]
        sides += [(x, zero) for x in _distinct(self._covariances(*pair) if pair else [])]
        if not sides:
            return []
        gaps = fmpq_mat([[a - b for a, b in zip(*both, strict=True)] for both in sides])
        equations = []
        for index in echelon(gaps.transpose()):
            whole = lcm(*(int(x.q) for x in sides[index][0]))
            left, right = (self._value([whole * x for x in side]) for side in sides[index])
            equations += [(left, right)] * bool(left - right)
        return equations

    def _defects(self, form: MatrixExpr, other: MatrixExpr | None) -> list[Equation]:
        return self.equations((form,)) if other is None else self.equations((), (form, other))

    def is_scaled_projector(self, form: MatrixExpr, component: str) -> bool:
        if component != RESIDUAL:
            return self.plain.is_scaled_projector(form, component)
        return not self._defects(form, None)

    def is_uncorrelated(self, form: MatrixExpr, other: MatrixExpr, component: str) -> bool:
        if component != RESIDUAL:
            return self.plain.is_uncorrelated(form, other, component)
        return not self._defects(form, other)

    def witness(self, form: MatrixExpr, other: MatrixExpr | None, component: str) -> Witness:
        if component != RESIDUAL:
            return self.plain.witness(form, other, component)
        left, right = self._defects(form, other)[0]
        quantity = _UNEQUAL if other is None else _CORRELATED
        return Witness(component, value=self.arithmetic.write(left - right), quantity=quantity)

    def condition(
        self, form: MatrixExpr, other: MatrixExpr | None, components: Sequence[str]
    ) -> Condition | None:
        if list(components) != [RESIDUAL] or not self.parameters:
            return None
        return solution(self.arithmetic, self.matrix, self._defects(form, other))

    def covariance_signatures(self, components: Sequence[str]) -> fmpq_mat:
        """Return the components' signatures, and then each parameter's, from the derivative of
        S."""
        derivatives = [[sympy.diff(entry, x) for entry in self._patterns] for x in self._symbols]
        size, errors = len(self.occasions.observed), []
        for entries in (list(self._patterns), *derivatives):
            pairs = zip(entries, self._patterns.values(), strict=True)
            parts = (x * in_general(self.arithmetic.read(entry)) for entry, x in pairs if entry)
            errors.append([sum(parts, fmpq_mat(size, size))] * len(self.occasions.multiplicities))
        means = self.forms.span(self.forms.model.fixed_terms)
        free = self._bases(Reduction(UNIT, Span(UNIT), means))
        terms = [self.occasions.covariance(t.name) for t in self.forms.model.random_terms]
        stacked = fmpq_mat(
            [
                [
                    entry
                    for basis, part in zip(free, slices, strict=True)
                    for entry in ((basis * part * basis.transpose()).entries() if basis else [0])
                ]
                for slices in (*terms, *errors)
            ]
        )
        return stacked * stacked.transpose()

    def mean_squares(self, ss: SSType) -> MeanSquares:
        table = super().mean_squares(ss)
        line = table.lines[RESIDUAL]
        if line.df != 0:
            scale = self.difference(self.trace(table.forms[RESIDUAL], RESIDUAL) / line.df, 0)
            table.lines[RESIDUAL] = replace(line, coefficients={RESIDUAL: scale})
        return table

    def _usual(self, ss: SSType, term: Term) -> Plan:
        return self.plain.recommend(self._table(ss), term)

    def survival(self, ss: SSType, term: Term) -> Survival | None:
        """Return when the term's usual F test stays exact, or None if it has no such test."""
        plan = self._usual(ss, term)
        if (pair := f_ratio(self.forms, ss, plan)) is None:
            return None
        equations = self.equations(pair, pair)
        condition = solution(self.arithmetic, self.matrix, equations) if equations else None
        return Survival(str(plan.against), condition)

    def _surviving(self, table: MeanSquares, usual: Plan) -> Plan:
        """Return the test for independent errors, withdrawn unless it is exact for every S."""
        pair = f_ratio(self.forms, table.ss, usual)
        plan = replace(usual, denominator=table.denominator(usual.term))
        if pair is None:
            reason = f"the {usual.name} test needs independent errors"
            return withdrawn(plan, reason) if usual.exact else plan
        reason = f"the F against {usual.against} does not survive the covariance within units"
        return withdrawn(plan, reason) if self.equations(pair, pair) else plan

    def plan(self, table: MeanSquares, term: Term) -> Plan:
        return self._surviving(table, self.plain.plan(self._table(table.ss), term))

    def recommend(self, table: MeanSquares, term: Term) -> Plan:
        """Return the usual test if it stays exact, or else a multivariate one if that applies."""
        if self.chooser is not None:
            chosen = self.chooser.recommend(self._chosen_from(table.ss), term)
            own = chosen.denominator if chosen.basis else table.denominator(term)
            return replace(chosen, denominator=own)
        plan = self._surviving(table, self._usual(table.ss, term))
        return plan if plan.exact or term.random else multivariate_test(self, plan)

    def unit_tables(self) -> list[UnitTable]:
        return self.occasions.unit_tables()


def _distinct(values: Any) -> list[Linear]:
    return list(dict.fromkeys(values))
