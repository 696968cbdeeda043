"""A backend for an algebra that does not commute: small matrices of rational functions.

The cell means split into *pieces* that every term's operator maps into themselves. A piece has few
dimensions, and recurs some number of times that may be a symbol. Within it, a span is a list of
vectors and a projection is Gram and Schmidt's, which needs no root.

A form is ``h W P`` for a projector P that is orthogonal in the weights W. So ``A V A = c A`` says
that ``P V W`` is a multiple of the identity on P's range, and ``A V B = 0`` that the other form's
projector sends it to zero.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import sympy
from flint import fmpq_mat
from sympy import MatrixExpr

from derive.algebra.arithmetic import Functions, in_general
from derive.algebra.rational_functions import Quotient
from derive.algebra.symbolic import Spectrum, SymbolicBackend, Witness
from derive.display.printout import Math
from derive.model.terms import RESIDUAL, Term
from derive.theory.forms import COUNTS, HARMONIC_MEAN, INTERCEPT, Forms

Vector: TypeAlias = Sequence[Quotient]
Basis: TypeAlias = list[tuple[Vector, Quotient]]
"""Orthogonal vectors, each with its squared length."""

_CROSSED = Math("tr(A V_k B V_k)", r"\operatorname{tr}(A V_k B V_k)")
_SPREAD = Math(
    "df tr(A V_k A V_k) - tr(A V_k)^2",
    r"\mathit{df}\operatorname{tr}(A V_k A V_k) - \operatorname{tr}(A V_k)^2",
)
"""What is zero just when two forms are uncorrelated, and when a form's weights are equal."""


@dataclass(frozen=True, eq=False)
class Piece:
    """The orthogonal axes of a piece have the squared lengths `metric`, and `counts` rows."""

    multiplicity: Quotient
    metric: Vector
    counts: Vector


@dataclass(frozen=True, eq=False)
class Column:
    """One vector z of a block X, to whose ``X X'`` it adds ``scale z z'``."""

    piece: Piece
    vector: Vector
    scale: Quotient


Block: TypeAlias = tuple[Column, ...]


class Geometry:
    """One piece with one inner product: weighted by the counts, or not."""

    def __init__(self, piece: Piece, weighted: bool) -> None:
        self.piece, self.weighted, self.zero = piece, weighted, piece.multiplicity.field.zero
        pairs = zip(piece.metric, piece.counts, strict=True)
        self._weights = [length * count if weighted else length for length, count in pairs]
        self._bases: dict[frozenset[Column], Basis] = {}

    def inner(self, left: Vector, right: Vector) -> Quotient:
        products = zip(left, right, self._weights, strict=True)
        return sum((a * b * weight for a, b, weight in products if a and b), self.zero)

    def combined(self, parts: Iterable[tuple[Quotient, Vector]]) -> Vector:
        total = [self.zero] * len(self._weights)
        for multiple, vector in parts:
            if multiple:
                total = [a + multiple * b for a, b in zip(total, vector, strict=True)]
        return total

    def projected(self, basis: Basis, vector: Vector) -> Vector:
        return self.combined((self.inner(u, vector) / length, u) for u, length in basis)

    def residual(self, basis: Basis, vector: Vector) -> Vector:
        return [a - b for a, b in zip(vector, self.projected(basis, vector), strict=True)]

    def gram_times(self, block: Block, vector: Vector) -> Vector:
        """Return ``X X' W`` times the vector."""
        own = (column for column in block if column.piece is self.piece)
        return self.combined((c.scale * self.inner(c.vector, vector), c.vector) for c in own)

    def extension(self, basis: Basis, block: Block, most: int) -> Basis:
        """Return up to `most` vectors that the block adds. Those free of symbols go first."""
        added: Basis = []
        vectors = (column.vector for column in block if column.piece is self.piece)
        for vector in sorted(vectors, key=degree):
            if len(added) < most and any(rest := self.residual([*basis, *added], vector)):
                added.append((rest, self.inner(rest, rest)))
        return added

    def basis(self, block: Block) -> Basis:
        if (key := frozenset(block)) not in self._bases:
            self._bases[key] = self.extension([], block, len(self._weights))
        return self._bases[key]


@dataclass(frozen=True, eq=False)
class Part:
    """A form within one piece: `scale` times the projector on what `larger` adds to `smaller`."""

    geometry: Geometry
    larger: Block
    smaller: Block
    scale: Quotient

    @property
    def rank(self) -> int:
        return len(self.geometry.basis(self.larger)) - len(self.geometry.basis(self.smaller))

    @cached_property
    def basis(self) -> Basis:
        return self.geometry.extension(self.geometry.basis(self.smaller), self.larger, self.rank)

    def projected(self, vector: Vector) -> Vector:
        geometry = self.geometry
        if len(larger := geometry.basis(self.larger)) < len(vector):
            vector = geometry.projected(larger, vector)
        return geometry.residual(geometry.basis(self.smaller), vector)

    def lies_below(self, other: "Part") -> bool:
        """Return whether its larger span is within the other's smaller one."""
        joined = self.geometry.basis((*other.smaller, *self.larger))
        return len(joined) == len(self.geometry.basis(other.smaller))


class PiecesBackend(SymbolicBackend):
    """`blocks` holds the columns of each term, by name, and `intercept` those of the mean.
    `effects` is the same, but with ``Z G`` for a term that is restricted."""

    arithmetic: Functions

    def __init__(
        self,
        forms: Forms,
        arithmetic: Functions,
        pieces: Sequence[Piece],
        intercept: Block,
        blocks: Mapping[str, Block],
        harmonic_mean: Quotient,
    ) -> None:
        self.blocks, self.effects, one, zero = blocks, blocks, arithmetic.one, arithmetic.zero
        pieces = [piece for piece in pieces if piece.multiplicity]
        self.geometries = {w: [Geometry(piece, w) for piece in pieces] for w in (True, False)}
        self._axes = tuple(
            Column(p, [one if i == j else zero for j in range(len(p.metric))], one / length)
            for p in pieces
            for i, length in enumerate(p.metric)
        )
        values = {COUNTS.name: None, HARMONIC_MEAN.name: harmonic_mean, INTERCEPT.name: intercept}
        values |= {symbol.name: blocks[term.name] for term, symbol in forms.incidence.items()}
        super().__init__(forms, arithmetic, values)

    def identity(self) -> Block:
        return self._axes

    def span(self, *blocks: Block) -> Block:
        return tuple(dict.fromkeys(column for block in blocks for column in block))

    def beyond(self, finer: Block, span: Block) -> Block:
        return tuple(
            Column(plain.piece, plain.gram_times(finer, vector), self.arithmetic.one)
            for plain in self.geometries[False]
            for vector, _ in plain.extension(plain.basis(span), finer, len(finer))
        )

    def reduction(self, weights: Block | None, larger: Block, smaller: Block) -> list[Part]:
        one = self.arithmetic.one
        return [Part(g, larger, smaller, one) for g in self.geometries[weights is None]]

    def scale(self, factor: Quotient, form: list[Part]) -> list[Part]:
        return [Part(p.geometry, p.larger, p.smaller, factor * p.scale) for p in form]

    def total(self, values: Iterable[tuple[Geometry, Any]]) -> sympy.Expr:
        """Return the sum over the pieces, each as often as it recurs."""
        counted = (g.piece.multiplicity * self.arithmetic.read(value) for g, value in values)
        return self.arithmetic.write(sum(counted, self.arithmetic.zero))

    def rank(self, expr: MatrixExpr) -> sympy.Expr:
        value = self.evaluate(expr)
        if isinstance(value, list):
            return self.total((part.geometry, part.rank) for part in value)
        return self.total((g, len(g.basis(value))) for g in self.geometries[True])

    def covaried(self, geometry: Geometry, component: str, vector: Vector) -> Vector:
        """Return ``V_k W`` times the vector."""
        if component in self.correlations:
            first, second = (self.effects[name] for name in self.correlations[component])
            pairs = (*zip(first, second, strict=True), *zip(second, first, strict=True))
            own = ((a, b) for a, b in pairs if a.piece is geometry.piece)
            return geometry.combined(
                (a.scale * geometry.inner(a.vector, vector), b.vector) for a, b in own
            )
        if component != RESIDUAL:
            return geometry.gram_times(self.effects[component], vector)
        counted = zip(vector, geometry.piece.counts, strict=True)
        return vector if geometry.weighted else [entry / count for entry, count in counted]

    def _is_reciprocal(self, form: MatrixExpr, component: str) -> bool:
        return component == RESIDUAL and self.evaluate(form)[0].geometry.weighted

    def _images(self, form: MatrixExpr, component: str) -> Iterator[tuple[Part, Vector, Any, Any]]:
        """Yield, for each vector u of the form's range: its part, u, ``V_k W u``, and the ratio by
        which that lies along u."""
        for part in self.evaluate(form):
            for vector, length in part.basis:
                image = self.covaried(part.geometry, component, vector)
                yield part, vector, image, part.geometry.inner(vector, image) / length

    def trace(self, form: MatrixExpr, component: str) -> sympy.Expr:
        if self._is_reciprocal(form, component):
            return self.rank(form)
        summands = []
        for part in self.evaluate(form):
            geometry, weight = part.geometry, part.geometry.piece.multiplicity * part.scale
            for sign, block in ((weight, part.larger), (-weight, part.smaller)):
                summands += [
                    sign * self._variance(geometry, component, vector) / length
                    for vector, length in geometry.basis(block)
                ]
        return self.arithmetic.write(sum(summands, self.arithmetic.zero))

    def trace_product(self, form: MatrixExpr, j: str, other: MatrixExpr, k: str) -> sympy.Expr:
        total = self.arithmetic.zero
        for first, second in zip(self.evaluate(form), self.evaluate(other), strict=True):
            geometry, weight = first.geometry, first.scale * second.scale
            for vector, length in second.basis if first.rank else ():
                left, right = (self.covaried(second.geometry, name, vector) for name in (j, k))
                product = geometry.inner(first.projected(left), right)
                total += geometry.piece.multiplicity * weight * product / length
        return self.arithmetic.write(total)

    def _variance(self, geometry: Geometry, component: str, vector: Vector) -> Quotient:
        """Return ``u' W V_k W u``."""
        if component == RESIDUAL:
            return geometry.inner(vector, self.covaried(geometry, component, vector))
        own = (column for column in self.effects[component] if column.piece is geometry.piece)
        loads = ((column.scale, geometry.inner(column.vector, vector)) for column in own)
        return sum((scale * load * load for scale, load in loads), geometry.zero)

    def involves(self, form: MatrixExpr, term: Term) -> bool:
        return any(
            any(part.projected(column.vector))
            for part in self.evaluate(form)
            for column in self.blocks[term.name]
            if column.piece is part.geometry.piece
        )

    def spectrum(self, form: MatrixExpr, component: str) -> Spectrum | None:
        if self._is_reciprocal(form, component):
            return ((sympy.S.One, self.rank(form)),)
        found: dict[sympy.Expr, list[tuple[Geometry, int]]] = {}
        for part, vector, image, ratio in self._images(form, component):
            pairs = zip(part.projected(image), vector, strict=True)
            if part.rank > 1 and any(a - ratio * b for a, b in pairs):
                return None
            weight = self.arithmetic.write(part.scale * ratio)
            found.setdefault(weight, []).append((part.geometry, 1))
        return tuple((weight, self.total(indices)) for weight, indices in found.items())

    def is_scaled_projector(self, form: MatrixExpr, component: str) -> bool:
        spectrum = self.spectrum(form, component)
        return spectrum is not None and len(spectrum) < 2

    def _crossings(self, form: MatrixExpr, other: MatrixExpr, component: str) -> Iterator[Vector]:
        """Yield ``V_k`` times each vector of one form's range, projected on the other's range."""
        for part, second in zip(self.evaluate(form), self.evaluate(other), strict=True):
            for vector, _ in part.basis if second.rank else ():
                yield second.projected(self.covaried(part.geometry, component, vector))

    def is_uncorrelated(self, form: MatrixExpr, other: MatrixExpr, component: str) -> bool:
        pairs = zip(self.evaluate(form), self.evaluate(other), strict=True)
        if self._is_reciprocal(form, component) and all(a.lies_below(b) for a, b in pairs):
            return True
        return not any(any(image) for image in self._crossings(form, other, component))

    def witness(self, form: MatrixExpr, other: MatrixExpr | None, component: str) -> Witness:
        if other is None and (spectrum := self.spectrum(form, component)):
            return Witness(component, weights=spectrum)
        value = self.trace_product(form, component, form if other is None else other, component)
        if other is None:
            value = self.difference(self.rank(form) * value, self.trace(form, component) ** 2)
        return Witness(component, value=value, quantity=_SPREAD if other is None else _CROSSED)

    def covariance_signatures(self, components: Sequence[str]) -> fmpq_mat:
        means, rows = self.evaluate(self.forms.span(self.forms.model.fixed_terms)), []
        for geometry in self.geometries[True]:
            free = geometry.extension(
                geometry.basis(means), self.identity(), len(geometry.piece.metric)
            )
            for vector, _ in free:
                images = [self.covaried(geometry, name, vector) for name in components]
                rows += [[in_general(geometry.inner(u, x)) for x in images] for u, _ in free]
        return fmpq_mat(len(rows), len(components), [entry for row in rows for entry in row])


def degree(vector: Vector) -> int:
    """Return the greatest degree of an entry, counting both its polynomials."""
    return max(int(x.top.total_degree() + x.bottom.total_degree()) for x in vector)


def is_constant(column: Column) -> bool:
    return degree(column.vector) < 1
