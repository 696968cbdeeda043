"""The compiled reading: the forms of `derive`, lambdified and run in floating point.

A matrix identity is checked by applying both sides to fixed random vectors (Freivalds), which
costs as little as a sum of squares does. An identity that fails, even by one lost row in a
hundred million, misses by far more than `TOLERANCE`; one that holds is met to rounding.
"""

from collections.abc import Sequence
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np
from sympy import MatrixExpr

from derive.errors import ModelError
from derive.model.averaging import averaging_of, divisors
from derive.model.design import Design
from derive.model.rebasing import within
from derive.model.terms import RESIDUAL, Correlated, Term
from derive.theory.forms import COUNTS, HARMONIC_MEAN, INTERCEPT, Reduction, Span, forms_of
from derive.theory.lambdification import Values, lambdify_form
from derive.theory.reading import Reading
from numeric.arrays import Floats
from numeric.engine.centring import Centring, free_origins
from numeric.engine.equalizing.equalizer import Equalizer
from numeric.engine.operators import Form, Operators, blocks_of
from numeric.engine.operators.columns import (
    Block,
    Covariance,
    Levels,
    Scaled,
    as_sparse,
    grouping_of,
    incidence,
    values_of,
)
from numeric.engine.operators.contrasts import joint_covariance, written_out
from numeric.engine.operators.iterative import Operator
from numeric.engine.operators.marginal import gram
from numeric.engine.operators.products import Matrix
from numeric.engine.unit_sizes import level_sizes, typical

TOLERANCE = 1e-10


def _negligible(error: Floats, scale: Floats) -> bool:
    return bool(np.linalg.norm(error) <= TOLERANCE * np.linalg.norm(scale))


class CompiledReading(Reading):
    def __init__(self, design: Design) -> None:
        layout = design.layout
        self.design = design
        self.forms = forms_of(design.model, design.error_term, averaging_of(design))
        self.operators = Operators(layout.counts.astype(float))
        self._centring = Centring(design, self.forms)
        self._blocks: dict[tuple[Term, tuple[str, ...]], Levels] = {}
        self._covariances = {term.name: self._own(term) for term in design.model.random_terms}
        self._slopes = {term.name: term for term in design.model.random_terms if term.covariates}
        self._centred: dict[tuple[Term, tuple[str, ...]], Covariance] = {}
        self._covariances[RESIDUAL] = Covariance([(self.operators.identity(), layout.counts)])
        known: dict[str, Any] = {
            COUNTS.name: self.operators.counts,
            HARMONIC_MEAN.name: 1 / np.mean(1 / layout.counts),
            INTERCEPT.name: layout.grouping(()),
            **{Z.name: self._block(term) for term, Z in self.forms.incidence.items()},
            **{G.name: self._covariances[t.name] for t, G in self.forms.restriction.items()},
        }
        self._values = Values(known, self._value)
        self._noise = np.random.default_rng(0).standard_normal((layout.size, 2))
        self._evaluated: dict[MatrixExpr, Any] = {}
        self._probes: dict[MatrixExpr, Floats] = {}
        self._traces: dict[tuple[MatrixExpr, str], float] = {}
        self._moved: dict[tuple[MatrixExpr, Operator | Term], bool] = {}
        self._equalizers: dict[Term, Equalizer] = {}

    def _block(self, term: Term, centred: tuple[str, ...] = ()) -> Levels:
        """The term's columns, with these covariates measured from their means."""
        if not term.covariates:
            return self.design.grouping(term)
        if (term, centred) not in self._blocks:
            block = Scaled(self.design.grouping(term), self.design.columns(term, centred))
            self._blocks[term, centred] = block
        return self._blocks[term, centred]

    def _own(self, term: Term) -> Covariance:
        if not term.covariates:
            return Covariance(self.design.covariance_parts(term))
        if term.centred:
            raise ModelError(
                f"The restricted model is not defined for the random slope {term.name}. Use the "
                "unrestricted one."
            )
        return gram([self._block(term)])

    def _free_origins(self, term: Term, forms: Sequence[MatrixExpr]) -> tuple[str, ...]:
        """The term's covariates whose origins these forms cannot see."""
        margins = [
            other
            for other in self.design.model.terms
            if set(other.covariates) < set(term.covariates) and other.factors == term.factors
        ]
        unseen = [t for t in margins if not any(self.involves(form, t) for form in forms)]
        return free_origins(term, unseen)

    def _seen(self, component: str, forms: Sequence[MatrixExpr]) -> Covariance:
        """``V_k``, or for a slope a centred one that is the same to these forms."""
        term = self._slopes.get(component)
        if term is None or not (centred := self._free_origins(term, forms)):
            return self._covariances[component]
        if (term, centred) not in self._centred:
            self._centred[term, centred] = gram([self._block(term, centred)])
        return self._centred[term, centred]

    def _value(self, name: str) -> Any:
        name, centred = self._centring.symbols.get(name, (name, ()))
        if name in self.forms.stretched:
            term, factors = self.forms.stretched[name]
            roots = np.sqrt(divisors(self.design, factors))[:, None]
            return Scaled(self.design.grouping(term), roots * self.design.columns(term, centred))
        if centred:
            return self._block(self.forms.term_of(name), centred)
        total = np.ones(self.design.layout.size)
        for unit in self.forms.units[name]:
            sizes = level_sizes(self.design, unit)
            total += sizes[self.design.grouping(unit).codes] / typical(sizes)
        return self.operators.counts * (total.min() / total)

    def evaluate(self, expr: MatrixExpr) -> Any:
        """A `Form`, or for a span its blocks of columns. A `Form` may stand for its expression."""
        if isinstance(expr, Form):
            return expr
        if expr not in self._evaluated:
            self._evaluated[expr] = self.as_written(self._centring(self.forms.rewrite(expr)))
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
        if (form, component) not in self._traces:
            self._traces[form, component] = self._trace(form, component)
        return self._traces[form, component]

    def _trace(self, form: MatrixExpr, component: str) -> float:
        value = self.evaluate(form)
        if not self.moves(form, component):
            return 0
        if component == RESIDUAL and np.array_equal(value.weights, np.sqrt(self.operators.counts)):
            return self.rank(form)
        trace = value.trace(self._seen(component, [form]))
        return round(trace) if abs(trace - round(trace)) < 1e-13 * trace else float(trace)

    def trace_products(self, first: Form, second: Form, components: Sequence[str]) -> Floats:
        """``tr(A V_k B V_l)`` for each pair of components."""
        moving = [all(self.moves(form, k) for form in (first, second)) for k in components]
        covariances = [self._seen(k, [first, second]) for k in compress(components, moving)]
        table = np.zeros((len(components),) * 2)
        table[np.ix_(moving, moving)] = first.trace_products(second, covariances)
        return table

    def contrasts(self, form: Form) -> Floats:
        """Columns ``L`` with ``A = L L'``."""
        return written_out(form.contrasts)

    def joint_covariance(self, forms: Sequence[Form], component: str) -> Floats:
        """``L' V_k L``, where ``L`` holds the contrasts of all these forms."""
        return joint_covariance([form.contrasts for form in forms], self._seen(component, forms))

    def eigenvalue_bound(self, form: Form, component: str) -> float:
        """A number that no eigenvalue of ``A V_k`` is above."""
        bound = 0.0
        for block, divisor in self._seen(component, [form]).parts:
            if divisor[0] > 0 and self.moves(form, component):
                sizes = np.square(values_of(block)).sum(axis=1) * form.weights**2 / divisor
                bound += np.bincount(grouping_of(block).codes, sizes).max()
        return bound

    def covariance_factors(self, forms: Sequence[Form], component: str) -> list[tuple[int, Matrix]]:
        """Signs and sparse ``F``, whose ``F F'`` add up to all that these forms see of ``V_k``."""
        factors = self._seen(component, forms).factors
        if len(factors) == 1:
            return factors if any(self.moves(form, component) for form in forms) else []
        return [(sign, F) for sign, F in factors if any(self._moves(f, F.T.dot) for f in forms)]

    def moves(self, form: MatrixExpr, component: str) -> bool:
        key = form, self._seen(component, [form])
        if key not in self._moved:
            self._moved[key] = self._moves(*key)
        return self._moved[key]

    def involves(self, form: MatrixExpr, term: Term) -> bool:
        if (form, term) not in self._moved:
            block = self._block(term, self._free_origins(term, [form]))
            self._moved[form, term] = self._moves(form, gram([block]))
        return self._moved[form, term]

    def sees_one_effect(self, forms: Sequence[MatrixExpr], bar: Correlated, zero: Term) -> bool:
        layout, columns = self.design.layout, []
        terms = [self.design.model.term(name) for name in bar.terms if name != zero.name]
        for term in terms:
            values = values_of(self._block(term, free_origins(term, terms)))
            columns += list(Scaled(layout.grouping(within(bar, term)), values).matrix().T.toarray())
        if not columns:
            return True
        total = incidence(layout.grouping(bar.factors)).T
        weights = [self.evaluate(form).weights[:, None] for form in forms]
        probes = np.hstack(
            [w * self._probe(f) / w.max() for w, f in zip(weights, forms, strict=True)]
        )
        seen = [(total @ (column[:, None] * probes)).ravel() for column in columns]
        scales = np.maximum(np.linalg.norm(columns, axis=1), 1e-300)
        sizes = np.linalg.svd(np.array(seen) / scales[:, None], compute_uv=False)
        return bool(np.all(sizes[1:] <= 100 * TOLERANCE))

    def ignores(self, form: Reduction, span: Span) -> bool:
        blocks = blocks_of(self.evaluate(span))
        return not any(self._moves(form, as_sparse(block).T.dot) for block in blocks)

    def is_scaled_projector(self, form: MatrixExpr, component: str) -> bool:
        if not self.moves(form, component):
            return True
        value, probe = self.evaluate(form), self._probe(form)
        image = value.weights[:, None] * self._covary(form, component)
        inside = value.space.project(image)
        multiple = np.vdot(inside, probe) / np.vdot(probe, probe)
        return _negligible(inside - multiple * probe, image)

    def is_uncorrelated(self, form: MatrixExpr, other: MatrixExpr, component: str) -> bool:
        if not self.moves(form, component):
            return True
        value, image = self.evaluate(other), self._covary(form, component, other)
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

    def _covary(self, form: MatrixExpr, component: str, *others: MatrixExpr) -> Floats:
        covariance = self._seen(component, [form, *others])
        return covariance(self.evaluate(form).weights[:, None] * self._probe(form))

    def _moves(self, form: MatrixExpr, operator: Operator) -> bool:
        """Whether ``K A`` is not zero, for the operator ``K``."""
        weights = self.evaluate(form).weights[:, None]
        return not _negligible(
            operator(weights * self._probe(form)), operator(weights * self._noise)
        )
