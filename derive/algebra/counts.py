"""The exact backend with symbols for counts: a verdict is about all counts at once.

An identity holds if its rational functions are zero. It fails if it fails for one set of whole
numbers, which is far cheaper to find and is the witness that is shown.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod
from random import Random
from typing import Any

import sympy
from flint import fmpq_mat, fmpz_poly
from sympy import MatrixExpr

from derive.algebra.arithmetic import Functions, Rationals
from derive.algebra.equations import solved
from derive.algebra.exact import ExactBackend
from derive.algebra.factored import Misfit
from derive.algebra.rational_functions import Field
from derive.algebra.symbolic import Condition, Witness
from derive.display.formulas import exceeds
from derive.errors import DataError
from derive.model.design import Design
from derive.model.terms import RESIDUAL, Term
from derive.options import SSType

MAX_DETERMINANT = 432
"""The most monomials foreseen in the determinant of a fit: as many as a 3 x 4 layout has."""

MAX_DETERMINANT_OF_TWO = 256
"""The same for a form that is the difference of two fits, whose denominators multiply."""

_SHORT_CONTRASTS = 250
"""The most monomials that a form's contrasts may have for a condition to be sought."""

_SHORT_DIFFERENCE = 60
"""The most nodes that an expression may have to be brought to lowest terms."""


class CountsBackend(ExactBackend):
    arithmetic: Functions

    def __init__(self, design: Design, ss: SSType) -> None:
        symbols = set().union(*(count.free_symbols for count in design.layout.counts))
        arithmetic = Functions(symbols)
        self.design, self.symbols = design, arithmetic.field.symbols
        self._point, self._sample = next(self._samples())
        super().__init__(design, arithmetic)
        self._refuse_if_long(ss)
        self.notes += (
            "Each symbolic count is taken to be a whole number, 1 or more, and some cell to have "
            "more than one row.",
        )
        self._constants = Field(())
        self._constants.known |= {s: self._constants.read(n) for s, n in self._point.items()}

    def _counts_at(self, point: dict[sympy.Symbol, Any]) -> list[sympy.Expr]:
        return [count.xreplace(point) + sympy.S.Zero for count in self.design.layout.counts]

    def _samples(self) -> Iterator[tuple[dict[sympy.Symbol, Any], ExactBackend]]:
        """Yield the layout with numbers put in: small ones first, then ever more scattered ones."""
        generator, size = Random(0), len(self.symbols)
        values = [sympy.prime(index + 1) for index in range(size)]
        for attempt in range(200):
            point = dict(zip(self.symbols, map(sympy.Integer, values), strict=True))
            counts = self._counts_at(point)
            if all(count.is_Integer and count > 0 for count in counts):
                yield point, ExactBackend(self.design, Rationals(), counts)
            values = generator.sample(range(1, size + 3 + attempt**2 // 8), size)
        raise DataError(
            "No values of the symbols were found that make every count a positive whole number. "
            "Give each count as a number or a plain symbol."
        )

    def _refuse_if_long(self, ss: SSType) -> None:
        """Foresee, from the spans alone, a fit whose determinant would be too long."""
        for form in map(self.evaluate, self.forms.sums_of_squares(ss).values()):
            most = MAX_DETERMINANT if form.larger.span.full else MAX_DETERMINANT_OF_TWO
            for fit in (form.smaller, form.larger):
                if fit.weights is self.counts and self._monomials(fit) > most:
                    self.arithmetic.field.refuse()

    def _monomials(self, fit: Misfit) -> int:
        """Return a bound on the monomials of ``det(B' W B)``. By Cauchy and Binet each comes from a
        set of cells whose minor of B is not zero, and for whole B there are at most
        ``det(B'B)``."""
        columns, _ = (fit.span.contrasts if fit.by_contrasts else fit.span.basis).numer_denom()
        gram, order = columns.transpose() * columns, columns.ncols()
        if order == 0:
            return 1
        shared = Counter(n.as_coeff_Mul()[1] for n in self.design.layout.counts)
        choices: Any = prod(fmpz_poly([1] * (cells + 1)) for cells in shared.values())
        return int(min(gram.det(), choices[order]))

    def difference(self, left: Any, right: Any) -> sympy.Expr:
        """Return ``left - right``. A long one that is not zero stays unexpanded, which is
        shorter."""
        expr = sympy.S.One * left - right
        if expr != 0 and exceeds(expr, _SHORT_DIFFERENCE) and self._value(expr):
            content, rest = expr.primitive()
            return expr if content == 1 else sympy.Mul(content, rest, evaluate=not rest.is_Add)
        return super().difference(left, right)

    def _value(self, expr: sympy.Expr) -> Any:
        """Return the value at the sample; 0, which proves nothing, if a divisor vanishes there."""
        try:
            return self._constants.read(expr)
        except ZeroDivisionError:
            return 0

    def involves(self, form: MatrixExpr, term: Term) -> bool:
        return self._sample.involves(form, term) or super().involves(form, term)

    def is_scaled_projector(self, form: MatrixExpr, component: str) -> bool:
        sampled = self._sample.is_scaled_projector(form, component)
        return sampled and super().is_scaled_projector(form, component)

    def is_uncorrelated(self, form: MatrixExpr, other: MatrixExpr, component: str) -> bool:
        sampled = self._sample.is_uncorrelated(form, other, component)
        return sampled and super().is_uncorrelated(form, other, component)

    def witness(self, form: MatrixExpr, other: MatrixExpr | None, component: str) -> Witness:
        point, sample = self._point, self._sample
        if not sample.defect(form, other, component):
            failing = (pair for pair in self._samples() if pair[1].defect(form, other, component))
            point, sample = next(failing)
        found = sample.witness(form, other, component)
        at = tuple((symbol, int(value)) for symbol, value in point.items())
        return Witness(component, found.cells, found.value, at)

    def _first_padding(self, link: Term, contrasts: fmpq_mat, signal: fmpq_mat, rank: int) -> int:
        """Return an upper bound, as which eigenvalue is the largest depends on the counts."""
        lifted, covariance = self.arithmetic.lift(contrasts), self.arithmetic.lift(signal)
        if rank > 1 and self._sample._first_padding(link, contrasts, signal, rank) == 0:
            ratio = (lifted.transpose() * (self.covariance(RESIDUAL) * lifted)).inv() * covariance
            trace = sum((ratio[i, i] for i in range(ratio.nrows())), self.arithmetic.zero)
            if not ratio * ratio - ratio * (trace / self.arithmetic.read(rank)):
                return 0
        return rank - 1

    def condition(
        self, form: MatrixExpr, other: MatrixExpr | None, components: Sequence[str]
    ) -> Condition | None:
        if all(self._has_short_contrasts(one) for one in (form, other) if one is not None):
            defects = [self.defect(form, other, component) for component in components]
            entries = [entry for defect in defects for entry in defect.entries() if entry]
            if found := solved(self.arithmetic, entries, self.counts.entries):
                return found
        if self._equal is None or any(self._equal.defect(form, other, k) for k in components):
            return None
        return Condition(tuple((symbol, self._common) for symbol in self._to_equalize), False)

    def _has_short_contrasts(self, form: MatrixExpr) -> bool:
        value = self.evaluate(form)
        span = value.smaller.span
        if not value.larger.span.full and min(span.rank, span.cells - span.rank) > 4:
            return False
        lengths = (self.arithmetic.length(entry) - 1 for entry in value.contrasts.entries())
        return sum(lengths) <= _SHORT_CONTRASTS

    @cached_property
    def _common(self) -> sympy.Expr:
        """What all counts would be if they were equal."""
        numbers = [count for count in self.design.layout.counts if count.is_Integer]
        return numbers[0] if numbers else self.symbols[-1]

    @property
    def _to_equalize(self) -> list[sympy.Symbol]:
        return [symbol for symbol in self.symbols if symbol != self._common]

    @cached_property
    def _equal(self) -> ExactBackend | None:
        """The layout with every symbol set to the common count."""
        counts = self._counts_at(dict.fromkeys(self._to_equalize, self._common))
        if not self._to_equalize or any(count.is_nonpositive for count in counts):
            return None
        return ExactBackend(self.design, Functions(self._common.free_symbols), counts)
