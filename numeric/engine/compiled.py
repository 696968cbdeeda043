"""The compiled reading: the forms of `derive`, lambdified and run in floating point.

A matrix identity is checked by applying both sides to fixed random vectors (Freivalds), which
costs as little as a sum of squares does. An identity that fails, even by one lost row in a
hundred million, misses by far more than `TOLERANCE`; one that holds is met to rounding.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from sympy import MatrixExpr

from derive.model.design import Design
from derive.model.terms import RESIDUAL, Term
from derive.theory.forms import COUNTS, HARMONIC_MEAN, INTERCEPT, Reduction, Span, forms_of
from derive.theory.lambdification import lambdify_form
from derive.theory.reading import Reading
from numeric.arrays import Floats
from numeric.engine.equalizing.equalizer import Equalizer
from numeric.engine.operators import Form, Operators, blocks_of
from numeric.engine.operators.columns import Block, Covariance, as_sparse
from numeric.engine.operators.iterative import Operator
from numeric.engine.operators.marginal import gram

TOLERANCE = 1e-10


def _negligible(error: Floats, scale: Floats) -> bool:
    return bool(np.linalg.norm(error) <= TOLERANCE * np.linalg.norm(scale))


class CompiledReading(Reading):
    def __init__(self, design: Design) -> None:
        layout = design.layout
        self.design = design
        self.forms = forms_of(design.model, design.error_term)
        self.operators = Operators(layout.counts.astype(float))
        self._covariances = {
            term.name: Covariance(design.covariance_parts(term))
            for term in design.model.random_terms
        }
        self._covariances[RESIDUAL] = Covariance([(self.operators.identity(), layout.counts)])
        self._values: dict[str, Any] = {
            COUNTS.name: self.operators.counts,
            HARMONIC_MEAN.name: 1 / np.mean(1 / layout.counts),
            INTERCEPT.name: layout.grouping(()),
            **{Z.name: design.grouping(term) for term, Z in self.forms.incidence.items()},
            **{G.name: self._covariances[t.name] for t, G in self.forms.restriction.items()},
        }
        self._noise = np.random.default_rng(0).standard_normal((layout.size, 2))
        self._evaluated: dict[MatrixExpr, Any] = {}
        self._probes: dict[MatrixExpr, Floats] = {}
        self._equalizers: dict[Term, Equalizer] = {}

    def evaluate(self, expr: MatrixExpr) -> Any:
        """A `Form`, or for a span its blocks of columns."""
        if expr not in self._evaluated:
            self._evaluated[expr] = self.as_written(self.forms.rewrite(expr))
        return self._evaluated[expr]

    def as_written(self, expr: MatrixExpr) -> Any:
        """The value of an expression with no rewriting."""
        return lambdify_form(expr)(self.operators, self._values)

    def effects(self, term: Term) -> Block:
        """``Z``, or ``Z G`` for a restricted term."""
        return self.evaluate(self.forms.effects(term))

    def covariance(self, component: str, vectors: Floats) -> Floats:
        """``V_k x`` for each column."""
        return self._covariances[component](vectors)

    def equalizer(self, term: Term) -> Equalizer:
        """The transformation that the plan of an equalized test asked about."""
        return self._equalizers[term]

    @property
    def within_df(self) -> int:
        return int(self.design.layout.rows - self.design.layout.size)

    def rank(self, expr: MatrixExpr) -> int:
        value = self.evaluate(expr)
        return int((value.space if isinstance(value, Form) else self.operators.space(value)).rank)

    def trace(self, form: MatrixExpr, component: str) -> float:
        value, covariance = self.evaluate(form), self._covariances[component]
        if not self._moves(form, covariance):
            return 0
        if component == RESIDUAL and np.array_equal(value.weights, np.sqrt(self.operators.counts)):
            return self.rank(form)
        trace = sum(
            np.sign(divisor[0])
            * value.space.capture(grouping, value.weights / np.sqrt(abs(divisor)))
            for grouping, divisor in covariance.parts
        )
        return round(trace) if abs(trace - round(trace)) < 1e-13 * trace else float(trace)

    def involves(self, form: MatrixExpr, term: Term) -> bool:
        return self._moves(form, gram([self.design.grouping(term)]))

    def ignores(self, form: Reduction, span: Span) -> bool:
        blocks = blocks_of(self.evaluate(span))
        return not any(self._moves(form, as_sparse(block).T.dot) for block in blocks)

    def is_scaled_projector(self, form: MatrixExpr, component: str) -> bool:
        if not self._moves(form, self._covariances[component]):
            return True
        value, probe = self.evaluate(form), self._probe(form)
        image = value.weights[:, None] * self._covary(form, component)
        inside = value.space.project(image)
        multiple = np.vdot(inside, probe) / np.vdot(probe, probe)
        return _negligible(inside - multiple * probe, image)

    def is_uncorrelated(self, form: MatrixExpr, other: MatrixExpr, component: str) -> bool:
        if not self._moves(form, self._covariances[component]):
            return True
        value, image = self.evaluate(other), self._covary(form, component)
        return _negligible(value.root(image), value.weights[:, None] * image)

    def padding_ranks(self, term: Term, others: Span, chain: Sequence[Term]) -> list[int]:
        if term not in self._equalizers:
            self._equalizers[term] = Equalizer(
                self.operators.counts,
                blocks_of(self.evaluate(others)),
                [self.effects(link) for link in (*chain, term)],
            )
        return [stage.padding_rank for stage in self._equalizers[term].stages]

    def difference(self, left: Any, right: Any) -> Any:
        if isinstance(left, Integral) and isinstance(right, Integral):
            return int(left) - int(right)
        return 0 if abs(left - right) <= TOLERANCE * abs(left) else float(left - right)

    def _probe(self, form: MatrixExpr) -> Floats:
        """Random whitened vectors in the form's range."""
        if form not in self._probes:
            self._probes[form] = self.evaluate(form).space.project(self._noise)
        return self._probes[form]

    def _covary(self, form: MatrixExpr, component: str) -> Floats:
        return self.covariance(component, self.evaluate(form).weights[:, None] * self._probe(form))

    def _moves(self, form: MatrixExpr, operator: Operator) -> bool:
        """Whether ``K A`` is not zero, for the operator ``K``."""
        weights = self.evaluate(form).weights[:, None]
        return not _negligible(
            operator(weights * self._probe(form)), operator(weights * self._noise)
        )
