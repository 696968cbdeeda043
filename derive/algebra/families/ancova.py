"""A given layout whose covariates are symbols: the analysis of covariance in general.

All the cells are one piece. The columns of the factors go first, so what is left of a covariate is
its deviation from their fit, and its squared length is the textbook's ``S_xx`` or ``E_xx``. An
identity that fails is shown to fail with numbers put in, which is far cheaper.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from random import Random
from typing import Any

import numpy as np
import sympy
from flint import fmpq_mat
from sympy import MatrixExpr

from derive.algebra.arithmetic import Functions, Rationals
from derive.algebra.covariates import symbols_in, values_of
from derive.algebra.effects import effects_of, sum_of_squares
from derive.algebra.exact import MAX_QUADRATIC, ExactBackend, restriction_of
from derive.algebra.pieces import Basis, Block, Column, Piece, PiecesBackend, Vector, is_constant
from derive.algebra.symbolic import Witness
from derive.display.shorthand import Alias
from derive.errors import DataError, listing
from derive.model.averaging import averaging_of, divisors
from derive.model.design import Design
from derive.model.terms import Term
from derive.theory.forms import Span, forms_of


class AncovaBackend(PiecesBackend):
    def __init__(self, design: Design) -> None:
        self.design, layout, model = design, design.layout, design.model
        counts = sympy.Tuple(*layout.counts.tolist())
        arithmetic = self.arithmetic = Functions(symbols_in(design) | counts.free_symbols)
        one, weights = arithmetic.one, list(map(arithmetic.read, counts))
        self._piece = Piece(one, [one] * layout.size, weights)
        self.rows = sympy.Add(*counts)
        forms = forms_of(model, design.error_term, averaging_of(design))
        harmonic = arithmetic.read(layout.size) / sum((one / n for n in weights), arithmetic.zero)
        blocks = {term.name: self._columns(term) for term in model.terms}
        intercept = (Column(self._piece, [one] * layout.size, one),)
        super().__init__(forms, arithmetic, [self._piece], intercept, blocks, harmonic)
        restricted = {term: self._restricted(term) for term in forms.restriction}
        self.effects = blocks | {term.name: block for term, block in restricted.items()}
        self._values |= {forms.restriction[t].name: block for t, block in restricted.items()}
        self._point, self._sample = next(self._samples())
        self.notes = (
            *design.notes,
            f"A verdict is about all values of {listing(model.covariates)} at once, and a rank is "
            "the one that they give in general. Special values may allow more, or less.",
        )
        self.aliases = () if counts.free_symbols else tuple(self._aliases())

    def _on_levels(self, term: Term, loadings: Sequence[tuple[Sequence[Any], Any]]) -> Block:
        """A column for each of the term's covariate columns and each vector on its levels."""
        read, codes = self.arithmetic.read, self.design.grouping(term).codes.tolist()
        return tuple(
            Column(
                self._piece,
                [read(x) * read(on[code]) for x, code in zip(values.entries, codes, strict=True)],
                read(values.weight) * read(scale),
            )
            for values in values_of(self.design, term)
            for on, scale in loadings
        )

    def _columns(self, term: Term, scales: Sequence[int] | None = None) -> Block:
        size = self.design.grouping(term).size
        indicators = np.eye(size, dtype=int).tolist()
        return self._on_levels(term, list(zip(indicators, scales or [1] * size, strict=True)))

    def _restricted(self, term: Term) -> Block:
        """``Z G``, from ``G = L D L'``."""
        rest, loadings = restriction_of(self.design, term), []
        for k in range(rest.nrows()):
            if pivot := rest[k, k]:
                row = fmpq_mat([rest.tolist()[k]])
                loadings.append((row.entries(), 1 / pivot))
                rest = rest - row.transpose() * row / pivot
        return self._on_levels(term, loadings)

    def stretched(self, term: Term, factors: list[str]) -> Block:
        members = self.design.grouping(term).members
        return self._columns(term, divisors(self.design, factors)[members].tolist())

    def restrict(self, incidence: Block, restricted: Block) -> Block:
        return restricted

    @property
    def within_df(self) -> sympy.Expr:
        return self.rows - self.design.layout.size

    def _samples(self) -> Iterator[tuple[dict[sympy.Symbol, int], ExactBackend]]:
        """The layout with numbers put in, where the model has the rank that it has in general."""
        layout, symbols, generator = self.design.layout, self.arithmetic.field.symbols, Random(0)
        for attempt in range(50):
            numbers = generator.sample(range(2, 40 * (attempt + 1) + len(symbols)), len(symbols))
            point = dict(zip(symbols, numbers, strict=True))
            put = np.frompyfunc(lambda x, at=point: sympy.S(sympy.S(x).xreplace(at)), 1, 1)
            counts = put(layout.counts)
            centres = {name: put(block) for name, block in layout.centres.items()}
            products = {key: put(block) for key, block in layout.products.items()}
            is_finite = all(x.is_finite for block in products.values() for x in block.flat)
            if is_finite and min(counts) > 0:
                numeric = replace(layout, centres=centres, products=products)
                sample = ExactBackend(replace(self.design, layout=numeric), Rationals(), counts)
                if self._is_typical(sample, self.forms.residual):
                    yield point, sample
        raise DataError(
            "No values of the symbols were found that make every count positive and every "
            "covariate finite. Give each as a number or a plain symbol."
        )

    def _is_typical(self, sample: ExactBackend, *forms: MatrixExpr) -> bool:
        """Whether these forms tend to the sample's own as the symbols tend to its values."""
        spans = (span for form in forms for span in form.atoms(Span))
        return all(sample.rank(span) == self.rank(span) for span in spans)

    def _refutes(self, sample: ExactBackend, form: Any, other: Any, component: str) -> bool:
        is_typical = self._is_typical(sample, form, *filter(None, [other]))
        return is_typical and bool(sample.defect(form, other, component))

    def is_scaled_projector(self, form: MatrixExpr, component: str) -> bool:
        if self._refutes(self._sample, form, None, component):
            return False
        return self.rank(form) == 1 or super().is_scaled_projector(form, component)

    def is_uncorrelated(self, form: MatrixExpr, other: MatrixExpr, component: str) -> bool:
        refuted = self._refutes(self._sample, form, other, component)
        return not refuted and super().is_uncorrelated(form, other, component)

    def witness(self, form: MatrixExpr, other: MatrixExpr | None, component: str) -> Witness:
        point, sample = self._point, self._sample
        if not self._refutes(sample, form, other, component):
            failing = (x for x in self._samples() if self._refutes(x[1], form, other, component))
            point, sample = next(failing)
        return replace(sample.witness(form, other, component), at=tuple(point.items()))

    def complete_df(self, term: Term) -> Any:
        return self._sample.complete_df(term)

    def covariance_signatures(self, components: Sequence[str]) -> fmpq_mat:
        return self._sample.covariance_signatures(components)

    def fixed_quadratic(self, form: MatrixExpr, terms: Sequence[Term]) -> sympy.Expr | None:
        """What the factors alone would give, and a square for each covariate in either span."""
        (part,), arithmetic = self.evaluate(form), self.arithmetic
        geometry, per_df = part.geometry, part.scale / arithmetic.read(part.rank)
        effects = [effect for term in terms for effect in effects_of(self.design, term)]
        vectors = [column.vector for term in terms for column in self.blocks[term.name]]
        if part.rank * len(effects) > MAX_QUADRATIC:
            return None
        larger, smaller = (tuple(filter(is_constant, b)) for b in (part.larger, part.smaller))
        added = geometry.extension(geometry.basis(smaller), larger, len(larger))
        matrix = [[arithmetic.zero] * len(effects) for _ in effects]
        for vector, length in added:
            loads = [geometry.inner(vector, column) for column in vectors]
            matrix = [
                [entry + per_df * a * b / length for entry, b in zip(row, loads, strict=True)]
                for row, a in zip(matrix, loads, strict=True)
            ]
        if (total := sum_of_squares(arithmetic, matrix, effects, len(added))) is None:
            return None
        for sign, whole, plain in ((1, part.larger, larger), (-1, part.smaller, smaller)):
            for vector, length in geometry.basis(whole)[len(geometry.basis(plain)) :]:
                loads = [geometry.inner(vector, column) for column in vectors]
                total += sign * self._square(per_df / length, loads, effects)
        return total

    def _square(self, multiple: Any, loads: Vector, effects: Sequence[sympy.Expr]) -> sympy.Expr:
        write = self.arithmetic.write
        held = [(load, effect) for load, effect in zip(loads, effects, strict=True) if load]
        if len(held) == 1:
            return write(multiple * held[0][0] * held[0][0]) * held[0][1] ** 2
        return write(multiple) * sympy.Add(*(write(load) * effect for load, effect in held)) ** 2

    def _aliases(self) -> Iterator[Alias]:
        """The textbook's sums of squares and products of the covariates."""
        model, (geometry,) = self.forms.model, self.geometries[True]
        slopes = {
            term.name: self.blocks[term.name][0].vector
            for term in model.terms
            if not term.factors and len(self.blocks[term.name]) == 1
        }
        factors = [term for term in model.terms if not term.covariates]
        fits: list[tuple[str, list[Term], str]] = [("S", [], "about the mean")]
        fits += [("E", factors, f"after {listing(t.name for t in factors)}")] * bool(factors)
        fits += [(f"R{i}", [t], f"after {t.name}") for i, t in enumerate(factors, 1) if factors[1:]]
        for letter, terms, words in fits:
            basis: Basis = geometry.basis(self.evaluate(self.forms.span(terms)))
            rest = {name: geometry.residual(basis, vector) for name, vector in slopes.items()}
            for x, z in combinations_with_replacement(rest, 2):
                value = self.arithmetic.write(geometry.inner(rest[x], rest[z]))
                kind = f"squares of {x}" if x == z else f"products of {x} and {z}"
                if value.free_symbols:
                    name = sympy.Symbol(f"{letter}_{x}{z}")
                    yield Alias(name, sympy.expand(value), f"the sum of {kind}, {words}")
