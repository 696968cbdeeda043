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

from derive.algebra.arithmetic import Rationals
from derive.algebra.exact import ExactBackend
from derive.algebra.families.pattern import PatternBackend
from derive.algebra.pieces import Basis
from derive.algebra.symbolic import Witness
from derive.display.shorthand import Alias
from derive.errors import DataError, listing
from derive.model.design import Design
from derive.model.terms import Term
from derive.theory.forms import Span


class AncovaBackend(PatternBackend):
    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._point, self._sample = next(self._samples())
        self.notes += (
            f"A verdict is about all values of {listing(design.model.covariates)} at once, and "
            "a rank is the one that they give in general. Special values may allow more, or "
            "less.",
        )
        self.aliases = () if design.layout.symbolic else tuple(self._aliases())

    def _samples(self) -> Iterator[tuple[dict[sympy.Symbol, int], ExactBackend]]:
        """Yield the layout with numbers put in, where the model has the rank that it has in
        general."""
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
        """Return whether these forms tend to the sample's own as the symbols tend to its values."""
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

    def covariance_signatures(self, components: Sequence[str]) -> fmpq_mat:
        return self._sample.covariance_signatures(components)

    def _aliases(self) -> Iterator[Alias]:
        """Yield the textbook's sums of squares and products of the covariates."""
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
