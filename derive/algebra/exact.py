"""The exact backend: the forms of a given layout, in rationals or rational functions.

Spans are worked out in integers, once, as they are free of the counts. Only the weighted fits
need the arithmetic of the counts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from math import prod
from typing import Any, Self

import numpy as np
import sympy
from flint import fmpq, fmpq_mat, fmpz_mat
from numpy.typing import NDArray
from sympy import MatrixExpr

from derive.algebra.arithmetic import Rationals, rational
from derive.algebra.covariates import (
    GivenColumns,
    cell_label,
    columns_of,
    label_names,
    symbols_in,
    values_of,
)
from derive.algebra.effects import fixed_effects, sum_of_squares
from derive.algebra.eigenvalues import least_multiplicity
from derive.algebra.factored import Form, Misfit, Weights
from derive.algebra.strata import innermost, strata_of
from derive.algebra.subspaces import (
    Incidence,
    Slopes,
    Subspace,
    block_diagonal,
    echelon,
    select,
    unit_column,
)
from derive.algebra.symbolic import SymbolicBackend, Witness, correlations_of
from derive.algebra.unit_table import ExactUnitTable
from derive.errors import LimitError
from derive.model.averaging import averaging_of, divisors
from derive.model.design import Design
from derive.model.terms import RESIDUAL, Correlated, Model, Term, is_error
from derive.model.units import complete_grids
from derive.theory.forms import COUNTS, HARMONIC_MEAN, INTERCEPT, Span, beside, forms_of

MAX_QUADRATIC = 400
"""The most that a fixed quadratic's df times its number of effects may be, to be written out."""


class ExactBackend(SymbolicBackend):
    """`counts` stand in for the layout's own, if given. The attribute `counts` is ``D``, which
    holds their products with any weights."""

    def __init__(
        self, design: Design, arithmetic: Rationals, counts: Sequence[Any] | None = None
    ) -> None:
        self.design, self.notes = design, design.notes
        self.label_names = label_names(design)
        self.cells = cells = design.layout.size
        counts = design.layout.counts.tolist() if counts is None else counts
        self.rows = sympy.Add(*counts)
        self._row_counts = counts
        self._weights = [1] * cells if design.layout.weights is None else design.layout.weights
        precisions = (count * w for count, w in zip(counts, self._weights, strict=True))
        self.counts = Weights(arithmetic, list(map(arithmetic.read, precisions)))
        self._unit = Weights(arithmetic, [arithmetic.one] * cells)
        self._whole = Incidence(range(cells), cells)
        forms = forms_of(
            design.model, design.error_term, averaging_of(design), tuple(design.error_groups)
        )
        reciprocals = sum((self.counts.inverse[c, c] for c in range(cells)), arithmetic.zero)
        values = {COUNTS.name: self.counts, INTERCEPT.name: Incidence([0] * cells, 1)}
        values[HARMONIC_MEAN.name] = arithmetic.read(cells) / reciprocals
        for term, symbol in forms.incidence.items():
            values[symbol.name] = _columns(design, term)
        for name, symbol in forms.outside.items():
            outside = design.outside(name)
            values[symbol.name] = Incidence(outside.codes.tolist(), outside.size)
        self.restrictions = {
            term: _weighted(design, term, restriction_of(design, term))
            for term in design.model.random_terms
        }
        self.correlations = correlations_of(design.model)
        values |= {symbol.name: self.restrictions[t] for t, symbol in forms.restriction.items()}
        super().__init__(forms, arithmetic, values)
        self._spans: dict[frozenset[Subspace], Subspace] = {}
        self._misfits: dict[tuple[Weights, Subspace], Misfit] = {}
        self._products: dict[tuple[MatrixExpr, str], Any] = {}
        self._lifted = {RESIDUAL: self.counts.inverse}
        for name, inside in design.error_groups.items():
            shares = zip(inside.tolist(), self.counts.entries, strict=True)
            self._lifted[name] = arithmetic.diagonal(
                [arithmetic.read(int(x)) / n for x, n in shares]
            )

    @property
    def numeric_design(self) -> Design | None:
        return None if self.design.layout.symbolic or symbols_in(self.design) else self.design

    def in_basis(self, model: Model) -> Self:
        return type(self)(replace(self.design, model=model), self.arithmetic)

    def contrasts(self, form: MatrixExpr) -> NDArray[np.float64]:
        """Return ``L`` with ``A = L L'``, in floats, from a well-conditioned echelon form."""
        rows = echelon(self.evaluate(form).contrasts.transpose()).values()
        columns = np.array([list(map(float, row)) for row in rows]).reshape(-1, self.cells).T
        root = np.sqrt(list(map(float, self.counts.entries)))[:, None]
        return root * np.linalg.qr(columns / root)[0]

    def joint_covariance(self, forms: Sequence[MatrixExpr], component: str) -> NDArray[np.float64]:
        columns = np.hstack(list(map(self.contrasts, forms)))
        covariance = np.array(list(map(float, self.covariance(component).entries())))
        return columns.T @ covariance.reshape(self.cells, -1) @ columns

    def unit_tables(self) -> list[ExactUnitTable]:
        grids = complete_grids(self.design) if self.numeric_design else {}
        return [ExactUnitTable(self, unit, grid) for unit, grid in grids.items()]

    def sees_one_effect(self, forms: Sequence[MatrixExpr], block: Correlated, zero: Term) -> bool:
        """Whether the forms' contrasts of the units' columns are proportional from term to term."""
        if self.numeric_design is None:
            return super().sees_one_effect(forms, block, zero)
        contrasts = [self.evaluate(form).contrasts for form in forms]
        effects = (self.incidence(self.forms.model.term(k)) for k in block.terms if k != zero.name)
        seen = [[x for L in contrasts for x in (Z.transpose() * L).entries()] for Z in effects]
        return bool(fmpq_mat(seen).rank() < 2)

    def stretched(self, term: Term, factors: list[str]) -> Subspace:
        """Return ``Z diag(root)``, which is held as ``Z diag(root)^2 Z'`` and so stays whole."""
        plain, sizes = self.evaluate(self.forms.incidence[term]), divisors(self.design, factors)
        rows = zip(plain.gram.tolist(), sizes.tolist(), strict=True)
        return Subspace(fmpz_mat([[size * entry for entry in row] for row, size in rows]))

    def identity(self) -> Subspace:
        return self._whole

    def span(self, *blocks: Subspace) -> Subspace:
        key = frozenset(blocks)
        if key not in self._spans:
            self._spans[key] = Subspace.joining(blocks or [Subspace(0 * self._whole.gram)])
        return self._spans[key]

    def beyond(self, finer: Subspace, span: Subspace) -> Subspace:
        return Subspace.of(fmpq_mat(finer.gram) * span.contrasts)

    def restrict(self, incidence: Incidence | Slopes, restriction: fmpq_mat) -> Subspace:
        return Subspace.of(incidence.matrix * restriction)

    def reduction(self, weights: Weights | Subspace, larger: Subspace, smaller: Subspace) -> Form:
        chosen = weights if isinstance(weights, Weights) else self._unit
        fits = (
            self._misfits.setdefault((chosen, span), Misfit(self.arithmetic, chosen, span))
            for span in (larger, smaller)
        )
        return Form(next(fits), next(fits), self.arithmetic.one)

    def scale(self, factor: Any, form: Form) -> Form:
        return Form(form.larger, form.smaller, factor * form.scale)

    def incidence(self, term: Term) -> fmpq_mat:
        """Return the term's incidence matrix Z."""
        return self.evaluate(self.forms.incidence[term]).matrix

    @cached_property
    def effect_covariances(self) -> dict[str, fmpq_mat]:
        """``Z G Z'`` for each random term, and ``Z1 Z2' + Z2 Z1'`` for each correlation."""
        parts = {
            term.name: self.incidence(term) * restriction * self.incidence(term).transpose()
            for term, restriction in self.restrictions.items()
        }
        for name, pair in self.correlations.items():
            first, second = (self.incidence(self.forms.model.term(term)) for term in pair)
            parts[name] = first * second.transpose() + second * first.transpose()
        return parts

    def covariance(self, component: str) -> Any:
        """Return ``V_k``, in the arithmetic of the counts."""
        if component not in self._lifted:
            self._lifted[component] = self.arithmetic.lift(self.effect_covariances[component])
        return self._lifted[component]

    def _covaried(self, form: Form, component: str) -> Any:
        if component not in form.covaried:
            form.covaried[component] = self.covariance(component) * form.contrasts
        return form.covaried[component]

    @property
    def within_df(self) -> sympy.Expr:
        return self.rows - self.cells

    def group_within_df(self, group: str) -> sympy.Expr:
        own = compress(self._row_counts, self.design.error_groups[group])
        return sympy.Add(*(count - 1 for count in own))

    def rank(self, expr: MatrixExpr) -> sympy.Integer:
        return sympy.Integer(self.evaluate(expr).rank)

    def _is_reciprocal(self, form: Form, component: str) -> bool:
        """Return whether ``V_k`` is the inverse of the form's weights, which settles most
        questions."""
        return component == RESIDUAL and form.smaller.weights is self.counts

    def trace(self, form: MatrixExpr, component: str) -> sympy.Expr:
        value = self.evaluate(form)
        if self._is_reciprocal(value, component):
            return self.rank(form)
        covariance = self.covariance(component)
        summands = value.smaller.trace_summands(component, covariance)
        if not self._absorbs(value.larger.span, component):
            summands = summands + [-s for s in value.larger.trace_summands(component, covariance)]
        return self.arithmetic.write_sum([value.scale * summand for summand in summands])

    def _times(self, form: MatrixExpr, component: str) -> Any:
        """Return ``A V_k``."""
        if (form, component) not in self._products:
            self._products[form, component] = self.evaluate(form).apply(self.covariance(component))
        return self._products[form, component]

    def trace_product(self, form: MatrixExpr, j: str, other: MatrixExpr, k: str) -> sympy.Expr:
        left, right = self._times(form, j).entries(), self._times(other, k).transpose().entries()
        products = (a * b for a, b in zip(left, right, strict=True) if a and b)
        return self.arithmetic.write(sum(products, self.arithmetic.zero))

    def _absorbs(self, span: Subspace, component: str) -> bool:
        """Return whether the component's effects all lie in the span."""
        if is_error(component):
            return span.full
        effects = self.evaluate(self.forms.effects(self.forms.model.term(component)))
        return span.full or self.span(span, effects).rank == span.rank

    def involves(self, form: MatrixExpr, term: Term) -> bool:
        contrasts = self.evaluate(form).contrasts
        return bool(contrasts.transpose() * self.arithmetic.lift(self.incidence(term)))

    def defect(self, form: MatrixExpr, other: MatrixExpr | None, component: str) -> Any:
        """Return a matrix on the contrasts that is zero just when the identity holds; None if that
        is plain from the spans."""
        first = self.evaluate(form)
        second = first if other is None else self.evaluate(other)
        if first.rank == 0 or second.rank == 0:
            return None
        if other is None and (first.rank == 1 or self._is_reciprocal(first, component)):
            return None
        if not self._covaried(first, component) or not self._covaried(second, component):
            return None
        covariances = first.contrasts.transpose() * self._covaried(second, component)
        if other is not None:
            return covariances
        return covariances * first.gram[0, 0] - first.gram * covariances[0, 0]

    def is_scaled_projector(self, form: MatrixExpr, component: str) -> bool:
        return not self.defect(form, None, component)

    def is_uncorrelated(self, form: MatrixExpr, other: MatrixExpr, component: str) -> bool:
        return not self.defect(form, other, component)

    def witness(self, form: MatrixExpr, other: MatrixExpr | None, component: str) -> Witness:
        """Return a non-zero entry of ``E = A V_k B - c A``, where c is 0 for a pair of forms.

        The first entry usually serves. If not: the contrasts L span B's range, so
        ``A V_k L - c L`` is not zero either. That picks a row, and only that row is worked out.
        """
        first, covariance = self.evaluate(form), self.covariance(component)
        second = first if other is None else self.evaluate(other)
        scale = fmpq(0)
        if other is None:
            scale = self.arithmetic.read(self.trace(form, component)) / first.rank
        row = column = 0
        value = (first.column(0).transpose() * (covariance * second.column(0)))[0, 0]
        value -= first.column(0)[0, 0] * scale
        if not value:
            vectors = (second.contrasts * unit_column(second.rank, j) for j in range(second.rank))
            images = (first.apply(covariance * vector) - vector * scale for vector in vectors)
            row = _first_nonzero(next(filter(None, images)))
            entries = second.apply(covariance * first.column(row)) - first.column(row) * scale
            column = _first_nonzero(entries)
            value = entries[column, 0]
        cells = tuple(cell_label(self.design, c) for c in (row, column))
        return Witness(component, cells, rational(value))

    def padding_ranks(self, term: Term, others: Span, chain: Sequence[Term]) -> list[int]:
        """Return ``rank(lam I - L)`` at each stage of the equalized test.

        At each stage the noise is the covariance of the stage before, and ``L`` has the reciprocals
        of the non-zero eigenvalues of the next covariance relative to it.
        """
        contrasts, ranks = self.evaluate(others).contrasts, []
        noise = None
        for link in chain:
            signal = contrasts.transpose() * self.effect_covariances[link.name] * contrasts
            kept = list(echelon(signal))
            if noise is None:
                ranks.append(self._first_padding(link, contrasts, signal, len(kept)))
            else:
                ranks.append(len(kept) - least_multiplicity(signal, noise))
            contrasts, noise = (
                select(contrasts, range(self.cells), kept),
                select(signal, kept, kept),
            )
        return ranks

    def _first_padding(self, link: Term, contrasts: fmpq_mat, signal: fmpq_mat, rank: int) -> int:
        noise = contrasts.transpose() * self.counts.inverse * contrasts
        if self.effect_covariances[link.name] == self._whole.matrix:
            # No eigenvalue exceeds 1 / n_min, and usually one attains it.
            padding = int((signal - noise * min(self.counts.entries)).rank())
            if padding < rank:
                return padding
        return rank - least_multiplicity(signal, noise)

    def complete_df(self, term: Term) -> sympy.Expr | None:
        return complete_df(self.design, term)

    def covariance_signatures(self, components: Sequence[str]) -> fmpq_mat:
        """Return the signatures. An error's is asked for only when its cells each have one row."""
        contrasts = self.evaluate(self.forms.span(self.forms.model.fixed_terms)).contrasts
        covariances = self.effect_covariances | {
            name: Rationals().diagonal(
                [
                    fmpq(int(x)) / Rationals().read(w)
                    for x, w in zip(own, self._weights, strict=True)
                ]
            )
            for name, own in {
                RESIDUAL: np.ones(self.cells, dtype=bool),
                **self.design.error_groups,
            }.items()
        }
        reduced = (contrasts.transpose() * covariances[name] * contrasts for name in components)
        entries = [entry for matrix in reduced for entry in matrix.numer_denom()[0].entries()]
        stacked = fmpz_mat(len(components), contrasts.ncols() ** 2, entries)
        return fmpq_mat(stacked * stacked.transpose())

    def fixed_quadratic(self, form: MatrixExpr, terms: Sequence[Term]) -> sympy.Expr | None:
        value = self.evaluate(form)
        effects = fixed_effects(self.design, terms)
        if value.rank * len(effects) > MAX_QUADRATIC:
            return None
        blocks = [list(map(Rationals().read, column)) for column in effects.values()]
        design = self.arithmetic.lift(fmpq_mat(blocks))
        matrix = design * value.apply(design.transpose())
        mean_square = matrix * (self.arithmetic.one / self.arithmetic.read(value.rank))
        return sum_of_squares(self.arithmetic, mean_square.tolist(), list(effects), value.rank)


def complete_df(
    design: Design, term: Term, copies: Mapping[str, sympy.Expr] | None = None
) -> sympy.Expr | None:
    """Return the df that a fixed term would have with no cell empty; None if that is out of reach.

    `copies` multiplies the numbers of levels of the factors that are repeated.
    """
    model, layout, copies = design.model, design.layout, copies or {}
    if isinstance(design, GivenColumns) and term.covariates and not term.factors:
        return None
    rest = [t for t in beside(term, model.fixed_terms) if t.covariates == term.covariates]
    try:
        strata = strata_of(model, term.determines)
    except LimitError:
        return None
    total = sympy.Integer(bool(term.covariates) and not rest)
    for stratum in strata[1:]:
        if not any(stratum <= other.determines for other in rest):
            contrasted = innermost(model, stratum)
            parents = sorted(stratum.difference(contrasted))
            families = layout.grouping(parents).members
            sizes = [
                design.level_counts(factor)[families].astype(object) * copies.get(factor, 1) - 1
                for factor in contrasted
            ]
            total += np.prod(sizes, axis=0).sum() * prod(copies.get(f, 1) for f in parents)
    return total * len(values_of(design, term))


def _weighted(design: Design, term: Term, matrix: fmpq_mat) -> fmpq_mat:
    """Return a matrix on a term's levels, once for each of its columns, times the square of its
    unit."""
    return block_diagonal([matrix * Rationals().read(v.weight) for v in values_of(design, term)])


def _columns(design: Design, term: Term) -> Incidence | Slopes:
    grouping, arithmetic = design.grouping(term), Rationals()
    if not term.covariates:
        return Incidence(grouping.codes.tolist(), grouping.size)
    columns = columns_of(design, term)
    matrix = fmpq_mat([list(map(arithmetic.read, column.entries)) for column in columns])
    weights = arithmetic.diagonal([arithmetic.read(column.weight) for column in columns])
    return Slopes(matrix.transpose(), weights)


def restriction_of(design: Design, term: Term) -> fmpq_mat:
    """G on the occupied levels of a term: the identity, unless the term is restricted."""
    levels = design.grouping(term).members
    total = fmpq_mat(len(levels), len(levels))
    for grouping, sizes in design.covariance_parts(term):
        groups = grouping.codes[levels]
        for i, j in zip(*np.nonzero(groups[:, None] == groups), strict=True):
            total[int(i), int(j)] += fmpq(1, int(sizes[levels[i]]))
    return total


def _first_nonzero(column: fmpq_mat) -> int:
    return next(index for index, entry in enumerate(column.entries()) if entry)
