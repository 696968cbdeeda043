"""The NumPy and SciPy operators that a compiled form calls.

They know nothing of models or of types of sums of squares: the forms say what to compute.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.operators.columns import (
    Block,
    Covariance,
    Levels,
    Restricted,
    as_sparse,
    comparable,
    grouping_of,
)
from numeric.engine.operators.contrasts import Contrasts, basis_of, weighted, written_out
from numeric.engine.operators.dense import orthonormal, squared_norms
from numeric.engine.operators.lattice import Lattice
from numeric.engine.operators.marginal import marginal_space
from numeric.engine.operators.pieces import arranged
from numeric.engine.operators.products import Product, side_by_side
from numeric.engine.operators.spans import ColumnSpace, Spans, unit_blocks
from numeric.engine.operators.subspaces import Combined, Piece, Subspace
from numeric.engine.operators.traces import Moments

_FEW_CONTRASTS = 100
"""A form of so low a rank is one piece in traces."""


@dataclass(frozen=True, eq=False)
class Form:
    """``A = R P R``, where ``R = diag(weights)`` and ``P`` projects on `space`."""

    weights: Floats
    space: Subspace

    def root(self, vectors: Floats) -> Floats:
        """``P R x``, whose squared norm is ``x' A x``, for each column."""
        return self.space.project(self.weights[:, None] * vectors)

    def apply(self, vectors: Floats) -> Floats:
        """``A x`` for each column."""
        return self.weights[:, None] * self.root(vectors)

    def value(self, vectors: Floats) -> Floats:
        """``x' A x`` for each column."""
        return squared_norms(self.root(vectors))

    def trace(self, covariance: Covariance) -> float:
        """``tr(A V)``."""
        return sum(
            int(np.sign(divisor[0]))
            * self.space.capture(block, self.weights / np.sqrt(abs(divisor)))
            for block, divisor in covariance.parts
        )

    def trace_products(self, other: "Form", covariances: Sequence[Covariance]) -> Floats:
        """``tr(A V_k B V_l)`` for each two covariances, where ``B`` is the `other` form."""
        return self._moments.products(other._moments, covariances)

    @cached_property
    def pieces(self) -> list[Piece]:
        """``P`` as a signed sum of ``B B'``, each in its cheapest form."""
        return arranged(self.space.pieces())

    def plain_pieces(self, most: int) -> list[Piece]:
        """The same, but up to this rank as one piece, in which nothing has to cancel."""
        if self.space.rank > most or len(self.space.pieces()) == 1:
            return self.pieces
        basis = self._basis
        return [(1, [basis.left, basis.right] if isinstance(basis, Product) else [basis])]

    @cached_property
    def _moments(self) -> Moments:
        return Moments(self.weights, self.plain_pieces(_FEW_CONTRASTS))

    @cached_property
    def _basis(self) -> Contrasts:
        return basis_of(self.space, len(self.weights))

    @cached_property
    def contrasts(self) -> Contrasts:
        """Columns ``L`` with ``A = L L'``. On a large layout they are a `Product`."""
        return weighted(self.weights, self._basis)

    def basis(self) -> Floats:
        """Dense orthonormal columns ``Q`` with ``P = Q Q'``."""
        return written_out(self._basis)


@dataclass(frozen=True, eq=False)
class Beyond:
    """``X2 X2' (I - P(X))``. Its columns are worked out only if they are asked for.

    Covariates in X2 are taken at size 1, and centred where the groupings of X allow it. So the
    columns are meant to stand beside those groupings, as they do in a Type III null.
    """

    finer: tuple[Levels, ...]
    coarser: tuple[Block, ...]

    @cached_property
    def columns(self) -> Floats:
        unit = np.ones(len(grouping_of(self.finer[0]).codes))
        coarser = blocks_of(self.coarser)
        finer = comparable(self.finer, coarser)
        added = orthonormal(ColumnSpace(coarser, unit).reject(unit_blocks(finer, unit)))
        columns = side_by_side(list(map(as_sparse, finer)))
        return np.linalg.qr(columns @ np.linalg.qr(columns.T @ added)[0])[0]


Columns = tuple[Block | Beyond, ...]


def blocks_of(columns: Sequence[Block | Beyond]) -> list[Block]:
    return [block.columns if isinstance(block, Beyond) else block for block in columns]


class Operators:
    """The operators for one layout. Each span is factored once for each set of weights."""

    def __init__(self, counts: Floats) -> None:
        self.counts = counts
        self._identity = Grouping.apart(len(counts))
        self._lattice = Lattice()
        self._plain = Spans(np.ones(len(counts)), self._lattice)
        # Keys are identities, so each entry also keeps its weights alive.
        self._weighted: dict[int, tuple[Floats, Floats, Spans]] = {}
        self._lazy: dict[tuple[object, ...], Restricted | Beyond] = {}

    def register(self, weights: Floats) -> Floats:
        """Take positive weights on the cells, which must not change afterwards, and return them."""
        if id(weights) not in self._weighted:
            if weights.shape != self.counts.shape or not np.all((weights > 0) & (weights < np.inf)):
                raise ValueError("Weights must be positive and finite, one for each cell.")
            root = np.sqrt(weights)
            # Equal weights whiten every span alike.
            spans = Spans(root, self._lattice) if np.ptp(root) else self._plain
            self._weighted[id(weights)] = weights, root, spans
        return weights

    def _whitening(self, weights: Floats | Grouping) -> tuple[Floats, Spans]:
        """The square roots of the weights, and the spans that they whiten."""
        if isinstance(weights, Grouping):
            return self._plain.root, self._plain
        return self._weighted[id(self.register(weights))][1:]

    def identity(self) -> Grouping:
        return self._identity

    def span(self, *blocks: Block | Beyond) -> Columns:
        return blocks

    def restrict(self, grouping: Grouping, covariance: Covariance) -> Restricted | Beyond:
        return self._lazy.setdefault((grouping, covariance), Restricted(grouping, covariance))

    def beyond(self, finer: tuple[Levels, ...], coarser: tuple[Block, ...]) -> Restricted | Beyond:
        key = tuple(map(id, finer)), tuple(map(id, coarser))
        return self._lazy.setdefault(key, Beyond(finer, coarser))

    def scale(self, factor: float, form: Form) -> Form:
        return replace(form, weights=np.sqrt(factor) * form.weights)

    def reduction(self, weights: Floats | Grouping, larger: Columns, smaller: Columns) -> Form:
        root, span = self._whitening(weights)
        return Form(root, Combined([span(blocks_of(larger))], [span(blocks_of(smaller))]))

    def marginal(
        self, weights: Floats | Grouping, tested: Levels, rest: Columns, finer: tuple[Levels, ...]
    ) -> Form:
        root, span = self._whitening(weights)
        return Form(root, marginal_space(tested, blocks_of(rest), finer, span, self._plain))

    def space(self, columns: Sequence[Block | Beyond], weights: Floats | None = None) -> Subspace:
        """The span of blocks, whitened by the counts or by other `weights`."""
        return self._whitening(self.counts if weights is None else weights)[1](blocks_of(columns))
