"""The NumPy and SciPy operators that a compiled form calls.

They know nothing of models or of types of sums of squares: the forms say what to compute.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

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
from numeric.engine.operators.dense import orthonormal, squared_norms
from numeric.engine.operators.marginal import marginal_space
from numeric.engine.operators.products import side_by_side
from numeric.engine.operators.spans import ColumnSpace, unit_blocks
from numeric.engine.operators.subspaces import Combined, Subspace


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

    def basis(self) -> Floats:
        """Dense orthonormal columns ``Q`` with ``P = Q Q'``."""
        return self.space.orthonormal_basis(len(self.weights))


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
        columns, rank = side_by_side(list(map(as_sparse, finer))), added.shape[1]
        return orthonormal(columns @ orthonormal(columns.T @ added, rank), rank)


Columns = tuple[Block | Beyond, ...]


def blocks_of(columns: Sequence[Block | Beyond]) -> list[Block]:
    return [block.columns if isinstance(block, Beyond) else block for block in columns]


class Operators:
    """The operators for one layout. Each span is factored once for each set of weights."""

    def __init__(self, counts: Floats) -> None:
        self.counts = counts
        self._identity = Grouping.apart(len(counts))
        self._unit = np.ones(len(counts))
        # Keys are identities, so each entry also keeps alive what its key stands for.
        self._roots: dict[int, tuple[Floats, Floats, Floats]] = {}
        self._spaces: dict[tuple[int, frozenset[int]], tuple[Subspace, Columns]] = {}
        self._lazy: dict[tuple[object, ...], Restricted | Beyond] = {}
        self._refines = cache(Grouping.refines)

    def register(self, weights: Floats) -> Floats:
        """Take positive weights on the cells, which must not change afterwards, and return them."""
        if id(weights) not in self._roots:
            if weights.shape != self.counts.shape or not np.all((weights > 0) & (weights < np.inf)):
                raise ValueError("Weights must be positive and finite, one for each cell.")
            root = np.sqrt(weights)
            # Equal weights whiten every span alike.
            self._roots[id(weights)] = weights, root, root if np.ptp(root) else self._unit
        return weights

    def _root(self, weights: Floats | Grouping) -> tuple[Floats, Floats]:
        """The square roots of the weights, and a multiple of those by which spans are whitened."""
        if isinstance(weights, Grouping):
            return self._unit, self._unit
        return self._roots[id(self.register(weights))][1:]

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
        root, whitening = self._root(weights)
        spaces = [self._space(larger, whitening)], [self._space(smaller, whitening)]
        return Form(root, Combined(*spaces))

    def marginal(
        self, weights: Floats | Grouping, tested: Levels, rest: Columns, finer: tuple[Levels, ...]
    ) -> Form:
        root, whitening = self._root(weights)

        def span(columns: Sequence[Block], weighted: bool = True) -> Subspace:
            return self._space(columns, whitening if weighted else self._unit)

        return Form(root, marginal_space(tested, blocks_of(rest), finer, whitening, span))

    def space(self, columns: Sequence[Block | Beyond], weights: Floats | None = None) -> Subspace:
        """The span of blocks, whitened by the counts or by other `weights`."""
        return self._space(columns, self._root(self.counts if weights is None else weights)[1])

    def _space(self, columns: Sequence[Block | Beyond], root: Floats) -> Subspace:
        blocks = self._finest(blocks_of(columns))
        key = id(root), frozenset(map(id, blocks))
        if key not in self._spaces:
            self._spaces[key] = ColumnSpace(blocks, root), tuple(columns)
        return self._spaces[key][0]

    def _finest(self, blocks: Sequence[Block]) -> list[Block]:
        """The blocks without the groupings that others refine, so that equal spans are shared."""
        kept: list[Grouping] = []
        for block in sorted((b for b in blocks if isinstance(b, Grouping)), key=lambda g: -g.size):
            if not any(self._refines(finer, block) for finer in kept):
                kept.append(block)
        return [*kept, *(block for block in blocks if not isinstance(block, Grouping))]
