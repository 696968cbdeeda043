"""The compiled backend: the forms of `derive`, lambdified and run in floating point."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from numbers import Integral
from typing import Any, Self

import numpy as np
from sympy import MatrixExpr

from derive.model.averaging import averaging_of, divisors
from derive.model.design import Design
from derive.model.rebasing import within
from derive.model.terms import RESIDUAL, Correlated, Model, Term
from derive.model.units import complete_grids
from derive.theory.backend import Backend
from derive.theory.forms import (
    COUNTS,
    HARMONIC_MEAN,
    INTERCEPT,
    Marginal,
    Reduction,
    Span,
    forms_of,
)
from derive.theory.lambdification import Values, lambdify_form
from numeric.arrays import Floats
from numeric.engine.centring import Centring, free_origins
from numeric.engine.covariance.errors import errors_of
from numeric.engine.covariance.model import CovarianceModel
from numeric.engine.equalizing.equalizer import Equalizer
from numeric.engine.projections import Form, Operators, blocks_of
from numeric.engine.projections.columns import (
    Block,
    Covariance,
    Levels,
    Scaled,
    as_dense,
    as_sparse,
    values_of,
)
from numeric.engine.projections.contrasts import written_out
from numeric.engine.projections.form import joint_covariance
from numeric.engine.projections.products import Matrix
from numeric.engine.projections.size_limit import check_type_three_size
from numeric.engine.projections.tolerances import IDENTITY_TOLERANCE, ROUNDING
from numeric.engine.repeated import CellTable
from numeric.engine.unit_sizes import level_sizes, typical
from numeric.memo import remembered


class CompiledBackend(Backend):
    """Evaluates the forms of one design, and answers `derive`'s questions about them.

    One that is made `beside` another on the same layout shares its factored spans.
    """

    def __init__(self, design: Design, beside: "CompiledBackend | None" = None) -> None:
        layout = design.layout
        self.design = design
        self.forms = forms_of(
            design.model, design.error_term, averaging_of(design), tuple(design.error_groups)
        )
        self.operators: Operators = (
            beside.operators if beside else Operators(1.0 * layout.precisions)
        )
        self._centring = Centring(design, self.forms)
        self._blocks: dict[tuple[object, ...], Levels] = beside._blocks if beside else {}
        self._identities = self.operators.identities
        self._covariances = CovarianceModel(design).components
        self._slopes = {term.name: term for term in design.model.random_terms if term.covariates}
        known: dict[str, Any] = {
            COUNTS.name: self.operators.precisions,
            HARMONIC_MEAN.name: 1 / np.mean(1 / layout.precisions),
            INTERCEPT.name: layout.grouping(()),
            **{Z.name: self._block(term) for term, Z in self.forms.incidence.items()},
            **{G.name: self._covariances[t.name] for t, G in self.forms.restriction.items()},
            **{E.name: design.outside(name) for name, E in self.forms.outside.items()},
        }
        self._values = Values(known, self._value)

    @property
    def numeric_design(self) -> Design:
        return self.design

    def in_basis(self, model: Model) -> Self:
        return type(self)(replace(self.design, model=model), beside=self)

    def unit_tables(self) -> list[CellTable]:
        return [CellTable(self, unit, grid) for unit, grid in complete_grids(self.design).items()]

    def _block(self, term: Term, centred: tuple[str, ...] = ()) -> Levels:
        """Return the term's columns, with these covariates measured from their means."""
        if not term.covariates:
            return self.design.grouping(term)
        key = term.factors, term.covariates, frozenset([*centred, *term.shifted])
        if key not in self._blocks:
            columns = self.design.columns(term, centred)
            self._blocks.setdefault(key, Scaled(self.design.grouping(term), columns))
        return self._blocks[key]

    @remembered
    def level_sizes(self, component: str) -> Floats:
        """Return the information on each level of a random term: for an intercept, its count."""
        return level_sizes(self.design, self.design.model.term(component))

    def _free_origins(self, term: Term, forms: Sequence[MatrixExpr]) -> tuple[str, ...]:
        """Return the term's covariates whose origins make no difference to these forms."""
        margins = [
            other
            for other in (self.design.model.terms if term.covariates else ())
            if set(other.covariates) < set(term.covariates) and other.factors == term.factors
        ]
        unseen = [t for t in margins if not any(self.involves(form, t) for form in forms)]
        return free_origins(term, unseen)

    def _covariance_for(self, component: str, forms: Sequence[MatrixExpr]) -> Covariance:
        """Return ``V_k``; for a slope, centred if that makes no difference to these forms."""
        term = self._slopes.get(component)
        if term is None or not (centred := self._free_origins(term, forms)):
            return self._covariances[component]
        return self.operators.gram(self._block(term, centred))

    def _value(self, name: str) -> Any:
        """Return the value of a symbol that was made on demand: a block, or a set of weights."""
        name, centred = self._centring.symbols.get(name, (name, ()))
        if name in self.forms.stretched:
            term, factors = self.forms.stretched[name]
            roots = np.sqrt(divisors(self.design, factors))[:, None]
            return Scaled(self.design.grouping(term), roots * self.design.columns(term, centred))
        if centred:
            return self._block(self.forms.term_of(name), centred)
        total = np.ones(self.design.layout.size)
        for unit in self.forms.units[name]:
            sizes = self.level_sizes(unit.name)
            total += sizes[self.design.grouping(unit).codes] / typical(sizes)
        return self.operators.precisions * (total.min() / total)

    def evaluate(self, expr: MatrixExpr) -> Any:
        """Return a `Form`, or for a span its blocks of columns. A `Form` is returned as it is."""
        return expr if isinstance(expr, Form) else self._evaluate(expr)

    @remembered
    def _evaluate(self, expr: MatrixExpr) -> Any:
        if isinstance(rewritten := self.forms.rewrite(expr), Marginal):
            self._check_size()
        return self.as_written(self._centring(rewritten))

    @remembered
    def _check_size(self) -> None:
        check_type_three_size(self.design)

    def as_written(self, expr: MatrixExpr) -> Any:
        """Return the value of an expression with no rewriting."""
        return lambdify_form(expr)(self.operators, self._values)

    def effects(self, term: Term) -> Block:
        """Return ``Z``, or ``Z G`` for a restricted term."""
        return self.evaluate(self.forms.effects(term))

    def covariance(self, component: str, vectors: Floats) -> Floats:
        """Return ``V_k x`` for each column."""
        return self._covariances[component](vectors)

    @remembered
    def equalizer(self, term: Term, others: Span, chain: tuple[Term, ...]) -> Equalizer:
        """Return the transformation of a term's equalized test, with `others` projected out."""
        removed = blocks_of(self.evaluate(others))
        effects = [self.effects(link) for link in (*chain, term)]
        return Equalizer(self.operators.precisions, self.design.layout.rows, removed, effects)

    @property
    def within_df(self) -> int:
        return int(self.design.layout.rows - self.design.layout.size)

    def group_within_df(self, group: str) -> int:
        return int((self.design.layout.counts[self.design.error_groups[group]] - 1).sum())

    def survives(self, form: MatrixExpr, other: MatrixExpr) -> bool:
        """Whether the errors' covariance acts on both forms as one multiple of ``D^-1``.

        That is an identity among polynomials in its parameters, so one random point decides it.
        """
        errors = errors_of(self.design)
        phi = errors.phi(np.random.default_rng(0).uniform(0.5, 0.9, len(errors.names)))
        forms = self.evaluate(form), self.evaluate(other)
        return self._identities.share_a_scale(*forms, partial(errors.times, phi))

    def rank(self, expr: MatrixExpr) -> int:
        value = self.evaluate(expr)
        return int((value.space if isinstance(value, Form) else self.operators.space(value)).rank)

    def trace(self, form: MatrixExpr, component: str) -> float:
        return self._trace(self.evaluate(form), component)

    @remembered
    def _trace(self, form: Form, component: str) -> float:
        if not self.has_variance_from(form, component):
            return 0
        if component == RESIDUAL and self._is_white(form):
            return self.rank(form)
        trace = form.trace(self._covariance_for(component, [form]))
        return round(trace) if abs(trace - round(trace)) < ROUNDING * trace else float(trace)

    @remembered
    def _is_white(self, form: Form) -> bool:
        """Whether the form weighs the cells by their precisions, so that the error is a sphere."""
        return np.array_equal(form.weights, np.sqrt(self.operators.precisions))

    def trace_products(self, first: Form, second: Form, components: Sequence[str]) -> Floats:
        """Return ``tr(A V_k B V_l)`` for each pair of components."""
        present = [
            all(self.has_variance_from(form, k) for form in (first, second)) for k in components
        ]
        table = np.zeros((len(components),) * 2)
        if first is second and self._is_white(first) and self.forms.error_name in components:
            error = components.index(self.forms.error_name)
            table[error] = table[:, error] = [self.trace(first, k) for k in components]
            present[error] = False
        covariances = [
            self._covariance_for(k, [first, second]) for k in compress(components, present)
        ]
        table[np.ix_(present, present)] = first.trace_products(second, covariances)
        return table

    def cancellation(self, form: Form, component: str) -> float:
        """Return the factor by which ``tr(A V_k)`` cancels, or 1 where it is zero."""
        return (
            form.cancellation(self._covariance_for(component, [form]))
            if self.has_variance_from(form, component)
            else 1
        )

    def contrasts(self, form: Form | MatrixExpr) -> Floats:
        """Return columns ``L`` with ``A = L L'``."""
        return written_out(self.evaluate(form).contrasts)

    def joint_covariance(self, forms: Sequence[Form | MatrixExpr], component: str) -> Floats:
        """Return ``L' V_k L``, where ``L`` holds the contrasts of all these forms."""
        forms = [value for value in map(self.evaluate, forms) if value.space.rank]
        return joint_covariance(forms, self._covariance_for(component, forms))

    def eigenvalue_bound(self, form: Form, component: str) -> float:
        """Return an upper bound on the eigenvalues of ``A V_k``."""
        if not self.has_variance_from(form, component):
            return 0.0
        return self._covariance_for(component, [form]).bound(form.weights)

    def covariance_factors(self, forms: Sequence[Form], component: str) -> list[tuple[int, Matrix]]:
        """Return signs and sparse ``F`` whose ``F F'`` add up to ``V_k``, as these forms see it."""
        factors = self._covariance_for(component, forms).factors
        if len(factors) == 1:
            return factors if any(self.has_variance_from(form, component) for form in forms) else []
        meets = self._identities.meets
        return [(sign, F) for sign, F in factors if any(meets(form, F.T.dot) for form in forms)]

    def has_variance_from(self, form: MatrixExpr, component: str) -> bool:
        value = self.evaluate(form)
        if component == RESIDUAL or not value.space.rank:
            return bool(value.space.rank)
        return self._identities.has_variance_from(value, self._covariance_for(component, [form]))

    def involves(self, form: MatrixExpr, term: Term) -> bool:
        block = self._block(term, self._free_origins(term, [form]))
        return self._identities.has_variance_from(self.evaluate(form), self.operators.gram(block))

    def sees_one_effect(self, forms: Sequence[MatrixExpr], block: Correlated, zero: Term) -> bool:
        """Whether the forms' totals by unit have rank one over the correlated effects."""
        if len(self._effect_columns(block, zero)) < 2:
            return True
        effects = np.hstack([self._unit_totals(self.evaluate(form), block, zero) for form in forms])
        lesser = np.linalg.eigh(np.inner(effects, effects))[1][:, :-1]
        return bool(np.linalg.norm(lesser.T @ effects) <= 100 * IDENTITY_TOLERANCE)

    @remembered
    def _effect_columns(self, block: Correlated, zero: Term) -> list[Floats]:
        """Return a unit-length column for each of a unit's correlated effects but `zero`."""
        layout, columns = self.design.layout, []
        terms = [self.design.model.term(name) for name in block.terms if name != zero.name]
        for term in terms:
            # Nesting spans a margin, but only a correlated term gives it its own variance.
            margins = [other for other in terms if set(term.factors) <= set(other.factors)]
            values = values_of(self._block(term, free_origins(term, margins)))
            scaled = Scaled(layout.grouping(within(block, term)), values)
            columns += list(as_dense([scaled], layout.size).T)
        return [column / max(np.linalg.norm(column), 1e-300) for column in columns]

    @remembered
    def _unit_totals(self, form: Form, block: Correlated, zero: Term) -> Floats:
        """Return, for each of those columns, its totals by unit with two random contrasts.

        One would not tell, if all units had the same share in each of the form's df.
        """
        units, columns = (
            self.design.layout.grouping(block.factors),
            self._effect_columns(block, zero),
        )
        weights, seen = form.weights / form.weights.max(), [np.zeros((len(columns), 1))]
        for number in range(min(2, form.space.rank)):
            probe = self._identities.probe(form, number)[:, 0] * weights
            seen.append(np.array([np.bincount(units.codes, own * probe) for own in columns]))
        return np.hstack(seen)

    def ignores(self, form: Reduction, span: Span) -> bool:
        blocks = blocks_of(self.evaluate(span))
        columns = (block if isinstance(block, np.ndarray) else as_sparse(block) for block in blocks)
        return not any(self._identities.meets(self.evaluate(form), own.T.dot) for own in columns)

    def is_scaled_projector(self, form: MatrixExpr, component: str) -> bool:
        value = self.evaluate(form)
        spherical = value.space.rank < 2 or (component == RESIDUAL and self._is_white(value))
        if spherical or not self.has_variance_from(form, component):
            return True
        return self._identities.is_scaled_projector(value, self._covariance_for(component, [form]))

    def is_uncorrelated(self, form: MatrixExpr, other: MatrixExpr, component: str) -> bool:
        if not (
            self.has_variance_from(form, component) and self.has_variance_from(other, component)
        ):
            return True
        covariance = self._covariance_for(component, [form, other])
        return self._identities.is_uncorrelated(
            self.evaluate(form), self.evaluate(other), covariance
        )

    def padding_ranks(self, term: Term, others: Span, chain: Sequence[Term]) -> list[int]:
        return [stage.padding_rank for stage in self.equalizer(term, others, tuple(chain)).stages]

    def difference(self, left: Any, right: Any) -> Any:
        if isinstance(left, Integral) and isinstance(right, Integral):
            return int(left) - int(right)
        return 0 if abs(left - right) <= IDENTITY_TOLERANCE * abs(left) else float(left - right)
