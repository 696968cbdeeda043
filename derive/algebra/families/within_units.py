"""Errors that are correlated within units: the same forms, with ``I (x) S`` for the error's V_k.

All that is asked of S is linear or quadratic in its distinct entries, so each is worked out in
rationals for one entry at a time. By polarization, ``A S A = c A`` says that the vectors of a basis
of A's range, and their differences, all have one variance for their length. For a main effect those
are the differences of two occasions, and that is Huynh and Feldt's (1970) condition.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, combinations_with_replacement, product
from math import lcm
from typing import Any, TypeAlias

import sympy
from flint import fmpq, fmpq_mat
from sympy import MatrixExpr

from derive.algebra.arithmetic import Functions, in_general
from derive.algebra.balanced import BalancedReading
from derive.algebra.exact import ExactReading
from derive.algebra.families.covariances import read_covariance, solution
from derive.algebra.families.occasions import BalancedOccasions, LayoutOccasions, Occasions
from derive.algebra.rational_functions import Quotient
from derive.algebra.subspaces import echelon
from derive.algebra.symbolic import Condition, Spectrum, SymbolicReading, Witness, withdrawn
from derive.display.printout import Math
from derive.errors import OptionError, listing
from derive.model.terms import RESIDUAL, Model, Term, factor_named
from derive.options import SSType
from derive.theory.expectation import MeanSquares
from derive.theory.forms import UNIT, Reduction, Span
from derive.theory.plan import Plan

Equation: TypeAlias = tuple[Quotient, Quotient]
Linear: TypeAlias = tuple[fmpq, ...]
"""A multiple of each distinct entry of S."""

_UNEQUAL = Math("x'V_k x - z'V_k z", "x'V_k x - z'V_k z")
_CORRELATED = Math("x'V_k z", "x'V_k z")


@dataclass(frozen=True)
class Survival:
    """What becomes of the F that is exact with independent errors. `condition` is None if it
    stays exact for every S of the kind."""

    against: str
    condition: Condition | None


class WithinUnits(SymbolicReading):
    """`plain` is the same design with independent errors. It answers all that S does not touch."""

    arithmetic: Functions
    varying = "covariance"

    def __init__(self, plain: SymbolicReading, occasions: Occasions, matrix: sympy.Matrix) -> None:
        self.plain, self.occasions, self.matrix, self.rows = plain, occasions, matrix, plain.rows
        self._symbols = sorted(matrix.free_symbols, key=sympy.default_sort_key)
        self.parameters = tuple(symbol.name for symbol in self._symbols)
        super().__init__(plain.forms, Functions({*self._symbols, *self.rows.free_symbols}), {})
        size, patterns = len(occasions.places), dict[sympy.Expr, fmpq_mat]()
        for (i, first), (j, second) in product(enumerate(occasions.places), repeat=2):
            if first[0] == second[0]:
                entry = matrix[first[1], second[1]]
                if entry not in patterns:
                    patterns[entry] = fmpq_mat(size, size)
                patterns[entry][i, j] = 1
        self._patterns = patterns
        self._slices, self._bases = cache(occasions.slices), cache(self._find_bases)
        self.equations, self._table = cache(self._equations), cache(plain.mean_squares)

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

    def epsilon(self, form: MatrixExpr) -> sympy.Expr:
        """Box's (1954) ``tr(A S)^2 / (df tr(A S A S))``."""
        read, squares = self.arithmetic.read, self.arithmetic.zero
        for times, products in self._products(form):
            across = fmpq_mat([x.entries() for x in products])
            down = fmpq_mat([x.transpose().entries() for x in products])
            for entry, row in zip(self._patterns, (across * down.transpose()).tolist(), strict=True):
                squares += times * read(entry) * self._value(row)
        trace = self._trace(form)
        return self.arithmetic.write(trace * trace / (squares * read(self.rank(form))))

    def _find_bases(self, form: MatrixExpr) -> list[fmpq_mat | None]:
        """Rows that span each slice."""
        slices = self._slices(form)
        return [fmpq_mat(list(echelon(part).values())) if part else None for part in slices]

    def _variances(self, form: MatrixExpr) -> Iterator[Linear]:
        """``x' S x / x' x``, for each vector of a basis and each difference of two."""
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
        for place in echelon(gaps.transpose()):
            whole = lcm(*(int(x.q) for x in sides[place][0]))
            left, right = (self._value([whole * x for x in side]) for side in sides[place])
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
        """The `parameters` follow the components, each with the derivative of S."""
        derivatives = [[sympy.diff(entry, x) for entry in self._patterns] for x in self._symbols]
        size, errors = len(self.occasions.places), []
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

    def survival(self, ss: SSType, term: Term) -> Survival | None:
        """None if independent errors would give the term no ratio of two fixed forms."""
        table = self._table(ss)
        plan = self.plain.plan(table, term)
        if plan.method == "ratio":
            pair = table.forms[term.name], table.forms[str(plan.against)]
        elif plan.method == "wald":
            pair = self.forms.wald(term), self.forms.error
        else:
            return None
        equations = self.equations(pair, pair)
        condition = solution(self.arithmetic, self.matrix, equations) if equations else None
        return Survival(str(plan.against), condition)

    def plan(self, table: MeanSquares, term: Term) -> Plan:
        usual = self.plain.plan(self._table(table.ss), term)
        survival = self.survival(table.ss, term)
        if survival is None and usual.exact:
            return withdrawn(usual, "the equalized test needs independent errors")
        if survival is not None and survival.condition is not None:
            reason = f"the F against {survival.against} does not survive the covariance within units"
            return withdrawn(usual, reason)
        return usual


def _distinct(values: Any) -> list[Linear]:
    return list(dict.fromkeys(values))


def within_units(plain: SymbolicReading, covariance: Any) -> WithinUnits:
    model = plain.forms.model
    if not isinstance(covariance, Mapping) or len(covariance) != 1:
        raise OptionError(
            "covariance maps one unit to the covariance of its rows, as {'subject': 'ar1'} "
            "(--covariance subject=ar1). 'unstructured' or a matrix serves too."
        )
    ((name, given),) = covariance.items()
    if plain.within_df != 0:
        raise OptionError(
            "A covariance within units needs one row in each cell. Make the rows of a cell the "
            "levels of a factor, such as time, or leave out replicates."
        )
    unit = _unit(model, name)
    occasions: Occasions
    if isinstance(plain, BalancedReading):
        occasions = BalancedOccasions(plain, unit)
    elif isinstance(plain, ExactReading):
        occasions = LayoutOccasions(plain, unit)
    else:
        raise OptionError("A covariance within units needs numbers for the covariates.")
    if occasions.size < 2:
        raise OptionError(
            f"No factor varies within {name}, so it has nothing to correlate. Name the unit that "
            "is measured repeatedly."
        )
    matrix, words = read_covariance(given, occasions.size, len(occasions.factors))
    names = [symbol.name for symbol in (*matrix.free_symbols, *plain.rows.free_symbols)]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise OptionError(f"The name {listing(twice)} is used for two things. Rename one.")
    reading = WithinUnits(plain, occasions, matrix)
    reading.notes = (
        *plain.notes,
        f"The errors of one {name} have the covariance var(Residual) S, where {words}. The "
        f"occasions are {occasions.order}. If S is the whole covariance, read var(Residual) as 1.",
    )
    if reading.parameters:
        reading.notes += ("A weight on a mean square that depends on S needs S to be known.",)
    return reading


def _unit(model: Model, name: object) -> frozenset[str]:
    """The factors whose levels make one unit."""
    if ":" in str(name) and name not in model.factors:
        factors = model.term(name).factors
    else:
        factors = (factor_named(model.factors, name, "covariance"),)
    return frozenset(factors).union(*map(model.parents, factors))
