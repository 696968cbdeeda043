"""A small layout whose columns may hold symbols, copied any number of times.

With copies of one factor, each term's columns are the pattern's, times I for the copies if the term
has new levels in each, and times a column of ones if not. So the cell means split into two pieces
of the pattern's size: the mean of the copies, where every term has its columns, and the contrasts
between copies, where only the first kind has. With several repeated factors there is a piece for
each stratum of their copies. With none, all the cells are one piece.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import sympy
from flint import fmpq_mat
from sympy import MatrixExpr

from derive.algebra.arithmetic import Functions, in_general
from derive.algebra.covariates import label_names, symbols_in, values_of
from derive.algebra.effects import deviation, fixed_effects, fixed_indices, sum_of_squares
from derive.algebra.eigenvalues import least_multiplicity
from derive.algebra.exact import MAX_QUADRATIC, complete_df, restriction_of
from derive.algebra.pieces import (
    Block,
    Column,
    Geometry,
    Piece,
    PiecesBackend,
    Vector,
    degree,
    is_constant,
)
from derive.algebra.rational_functions import Quotient
from derive.algebra.sizes import is_at_least
from derive.algebra.strata import Stratum, innermost, strata_of
from derive.algebra.subspaces import block_diagonal, echelon, select
from derive.algebra.symbolic import correlations_of, withdrawn
from derive.model.averaging import averaging_of, divisors
from derive.model.design import Design
from derive.model.terms import RESIDUAL, Term
from derive.theory.expectation import MeanSquares
from derive.theory.forms import Span, forms_of
from derive.theory.plan import Plan


class PatternBackend(PiecesBackend):
    """`copies` says how often each repeated factor is copied. `example` is the design with two
    copies of each, which shows its empty cells and whether a term serves as the error."""

    def __init__(
        self,
        design: Design,
        copies: Mapping[str, sympy.Expr] | None = None,
        example: Design | None = None,
    ) -> None:
        self.design, layout, model = design, design.layout, design.model
        self.copies, example = copies or {}, example or design
        counts = sympy.Tuple(*layout.counts.tolist())
        sizes = sympy.Tuple(*counts, *self.copies.values())
        arithmetic = self.arithmetic = Functions(symbols_in(design) | sizes.free_symbols)
        one, weights = arithmetic.one, list(map(arithmetic.read, counts))
        self.pieces = {
            stratum: Piece(arithmetic.read(self._dimension(stratum)), [one] * layout.size, weights)
            for stratum in strata_of(model, self.copies)
        }
        self.rows = sympy.Add(*counts) * self.copies_of(self.copies)
        forms = forms_of(model, example.error_term, averaging_of(example))
        harmonic = arithmetic.read(layout.size) / sum((one / n for n in weights), arithmetic.zero)
        blocks = {term.name: self._columns(term) for term in model.terms}
        whole = arithmetic.read(self.copies_of(self.copies))
        intercept = (Column(self.pieces[frozenset()], [one] * layout.size, whole),)
        super().__init__(forms, arithmetic, list(self.pieces.values()), intercept, blocks, harmonic)
        restricted = {term: self._restricted(term) for term in forms.restriction}
        self.effects = blocks | {term.name: block for term, block in restricted.items()}
        self._values |= {forms.restriction[t].name: block for t, block in restricted.items()}
        self.correlations, self.label_names = correlations_of(model), label_names(design)
        self.notes = design.notes

    def copies_of(self, factors: Any) -> sympy.Expr:
        """Return the product of the numbers of copies of these factors."""
        return sympy.Mul(*(self.copies.get(factor, 1) for factor in factors))

    def _dimension(self, stratum: Stratum) -> sympy.Expr:
        contrasted = innermost(self.design.model, stratum)
        return sympy.Mul(*(self.copies[f] - int(f in contrasted) for f in stratum))

    def renewing(self, term: Term) -> Stratum:
        """Return the repeated factors in whose copies the term has new levels."""
        parents = map(self.design.model.parents, term.factors)
        return frozenset(term.factors).union(*parents).intersection(self.copies)

    def _on_levels(self, term: Term, stratum: Stratum, loadings: Sequence[Any]) -> list[Column]:
        """Return a column of one piece for each covariate column and each vector on the levels."""
        read, codes = self.arithmetic.read, self.design.grouping(term).codes.tolist()
        shared = read(self.copies_of(self.copies.keys() - self.renewing(term)))
        return [
            Column(
                self.pieces[stratum],
                [read(x) * read(on[code]) for x, code in zip(values.entries, codes, strict=True)],
                read(values.weight) * read(scale) * shared,
            )
            for values in values_of(self.design, term)
            for on, scale in loadings
        ]

    def _strata(self, term: Term) -> list[Stratum]:
        return [stratum for stratum in self.pieces if stratum <= self.renewing(term)]

    def _columns(self, term: Term, scales: Sequence[Any] | None = None) -> Block:
        size = self.design.grouping(term).size
        levels = list(zip(np.eye(size, dtype=int).tolist(), scales or [1] * size, strict=True))
        return tuple(c for s in self._strata(term) for c in self._on_levels(term, s, levels))

    def restriction(self, term: Term, stratum: Stratum) -> fmpq_mat:
        """Return G within one piece. A contrast of a factor's copies is centred over it already."""
        centred = tuple(factor for factor in term.centred if factor not in stratum)
        return restriction_of(self.design, replace(term, centred=centred))

    def _restricted(self, term: Term) -> Block:
        """Return ``Z G``, from ``G = L D L'``."""
        columns = []
        for stratum in self._strata(term):
            rest, loadings = self.restriction(term, stratum), []
            for k in range(rest.nrows()):
                if pivot := rest[k, k]:
                    row = fmpq_mat([rest.tolist()[k]])
                    loadings.append((row.entries(), 1 / pivot))
                    rest = rest - row.transpose() * row / pivot
            columns += self._on_levels(term, stratum, loadings)
        return tuple(columns)

    def stretched(self, term: Term, factors: list[str]) -> Block:
        sizes = divisors(self.design, factors)[self.design.grouping(term).members].tolist()
        return self._columns(term, [size * self.copies_of(factors) for size in sizes])

    def restrict(self, incidence: Block, restricted: Block) -> Block:
        return restricted

    @property
    def within_df(self) -> sympy.Expr:
        layout = self.design.layout
        return (layout.rows - layout.size) * self.copies_of(self.copies)

    def covariance_entries(self, component: str, stratum: Stratum) -> list[list[sympy.Expr]]:
        """Return ``V_k`` within one piece."""
        plain = next(g for g in self.geometries[False] if g.piece is self.pieces[stratum])
        axes = (axis.vector for axis in self.identity() if axis.piece is plain.piece)
        return [list(map(self.arithmetic.write, self.covaried(plain, component, x))) for x in axes]

    def form_entries(self, form: MatrixExpr, stratum: Stratum) -> list[list[Quotient]]:
        """Return a form's matrix within one piece, which is ``h W P``."""
        part = next(p for p in self.evaluate(form) if p.geometry.piece is self.pieces[stratum])
        axes = [axis.vector for axis in self.identity() if axis.piece is part.geometry.piece]
        images = map(part.projected, axes)
        return [[part.scale * part.geometry.inner(x, image) for x in axes] for image in images]

    def padding_ranks(self, term: Term, others: Span, chain: Sequence[Term]) -> Sequence[Any]:
        """Return each stage's padding rank. The least eigenvalue counts as often as the pieces that
        have it recur. Symbols in the pattern leave only the upper bound."""
        stages: list[list[tuple[Quotient, fmpq_mat, fmpq_mat]]] = [[] for _ in chain]
        for plain in self.geometries[False]:
            free = plain.extension(
                plain.basis(self.evaluate(others)), self.identity(), len(plain.piece.metric)
            )
            vectors = [vector for vector, _ in free]
            if self.design.layout.symbolic or any(degree(vector) > 0 for vector in vectors):
                return super().padding_ranks(term, others, chain)
            noise = self._between(plain, vectors, RESIDUAL)
            for stage, link in zip(stages, chain, strict=True):
                signal = self._between(plain, vectors, link.name)
                if kept := list(echelon(signal)):
                    stage.append((plain.piece.multiplicity, signal, noise))
                vectors, noise = [vectors[j] for j in kept], select(signal, kept, kept)
        return [
            self.arithmetic.write(_padding(stage)) if stage else sympy.S.Zero for stage in stages
        ]

    def _between(self, plain: Geometry, vectors: Sequence[Vector], component: str) -> fmpq_mat:
        """Return ``K' V_k K``, up to a factor that is the same in every piece."""
        images = [self.covaried(plain, component, vector) for vector in vectors]
        entries = [in_general(plain.inner(vector, x)) for vector in vectors for x in images]
        return fmpq_mat(len(vectors), len(vectors), entries)

    def plan(self, table: MeanSquares, term: Term) -> Plan:
        plan = super().plan(table, term)
        is_known = self.copies and not self.design.layout.symbolic
        for stage in plan.stages if is_known else ():
            if is_at_least(stage.padding_rank, stage.noise_df + 1):
                return withdrawn(plan, f"residual df run short for equalizing {stage.term.name}")
        return plan

    def complete_df(self, term: Term) -> sympy.Expr | None:
        total = complete_df(self.design, term, self.copies)
        return None if total is None else self.difference(total, 0)

    def fixed_quadratic(self, form: MatrixExpr, terms: Sequence[Term]) -> sympy.Expr | None:
        """Return what the factors alone give, plus a square for each symbolic covariate."""
        if any(map(self.renewing, terms)):
            return self._between_copies(form, terms)
        part, arithmetic = self.evaluate(form)[0], self.arithmetic
        geometry, columns = part.geometry, fixed_effects(self.design, terms)
        per_df = part.scale * arithmetic.read(self.copies_of(self.copies) / self.rank(form))
        effects = list(columns)
        vectors = [list(map(arithmetic.read, column)) for column in columns.values()]
        if part.rank * len(effects) > MAX_QUADRATIC:
            return None
        larger, smaller = (tuple(filter(is_constant, b)) for b in (part.larger, part.smaller))
        if len(geometry.basis((*larger, *smaller))) > len(geometry.basis(larger)):
            larger, smaller = part.larger, part.smaller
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

    def _between_copies(self, form: MatrixExpr, terms: Sequence[Term]) -> sympy.Expr | None:
        """Return the quadratic of a lone fixed factor that has one level in each copy."""
        model, term = self.forms.model, terms[0]
        is_plain = len(term.factors) == self.design.grouping(term).size == 1 and not term.covariates
        if model.fixed_terms != (term,) or not is_plain or self.renewing(term) != {*term.factors}:
            return None
        index, size = (
            fixed_indices(model, self.arithmetic.field.symbols),
            prod(self.copies[factor] for factor in term.factors),
        )
        multiple = self.difference(self.trace(form, term.name) / (self.rank(form) * (size - 1)), 0)
        squares = deviation(model, index, frozenset(term.factors)) ** 2
        return multiple * sympy.Sum(squares, (*index.values(), 1, size))


def _padding(pencils: Sequence[tuple[Quotient, fmpq_mat, fmpq_mat]]) -> Quotient:
    """Return the rank of the signals, less the multiplicity of their least positive eigenvalue.

    Each pencil is a piece's multiplicity, signal and noise. Taking a piece twice shows its share.
    """

    def least(*chosen: tuple[Quotient, fmpq_mat, fmpq_mat]) -> int:
        return least_multiplicity(*(block_diagonal([own[j] for own in chosen]) for j in (1, 2)))

    once, field = least(*pencils), pencils[0][0].field
    ranks = (
        own[0] * field.constant(own[1].rank() - least(*pencils, own) + once) for own in pencils
    )
    return sum(ranks, field.zero)
