"""The NumPy and SciPy operators that a compiled form calls.

They know nothing of models or of types of sums of squares: the forms say what to compute.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.operators.columns import Block, Covariance, Restricted
from numeric.engine.operators.dense import orthonormal, squared_norms
from numeric.engine.operators.marginal import gram, marginal_space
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


@dataclass(frozen=True, eq=False)
class Beyond:
    """``X2 X2' (I - P(X))``. Its columns are worked out only if they are asked for."""

    finer: tuple[Grouping, ...]
    coarser: tuple[Grouping, ...]

    @cached_property
    def columns(self) -> Floats:
        unit = np.ones(len(self.finer[0].codes))
        added = orthonormal(ColumnSpace(self.coarser, unit).reject(unit_blocks(self.finer, unit)))
        return orthonormal(gram(self.finer)(added), added.shape[1])


Columns = tuple[Block | Beyond, ...]


def blocks_of(columns: Sequence[Block | Beyond]) -> list[Block]:
    return [block.columns if isinstance(block, Beyond) else block for block in columns]


class Operators:
    """The operators for one layout. Each span is factored once."""

    def __init__(self, counts: Floats) -> None:
        self.counts = counts
        self._identity = Grouping.apart(len(counts))
        self._roots = {True: np.sqrt(counts), False: np.ones(len(counts))}
        self._spaces: dict[tuple[bool, frozenset[int]], Subspace] = {}
        self._lazy: dict[tuple[object, ...], Restricted | Beyond] = {}

    def identity(self) -> Grouping:
        return self._identity

    def span(self, *blocks: Block | Beyond) -> Columns:
        return blocks

    def restrict(self, grouping: Grouping, covariance: Covariance) -> Restricted | Beyond:
        return self._lazy.setdefault((grouping, covariance), Restricted(grouping, covariance))

    def beyond(
        self, finer: tuple[Grouping, ...], coarser: tuple[Grouping, ...]
    ) -> Restricted | Beyond:
        return self._lazy.setdefault((finer, coarser), Beyond(finer, coarser))

    def scale(self, factor: float, form: Form) -> Form:
        return replace(form, weights=np.sqrt(factor) * form.weights)

    def reduction(self, weights: Floats | Grouping, larger: Columns, smaller: Columns) -> Form:
        weighted = weights is self.counts
        spaces = [self.space(larger, weighted)], [self.space(smaller, weighted)]
        return Form(self._roots[weighted], Combined(*spaces))

    def marginal(
        self,
        weights: Floats | Grouping,
        tested: Grouping,
        rest: tuple[Grouping, ...],
        finer: tuple[Grouping, ...],
    ) -> Form:
        weighted = weights is self.counts
        root = self._roots[weighted]
        span = partial(self.space, weighted=weighted)
        return Form(root, marginal_space(tested, rest, finer, root, span))

    def space(self, columns: Sequence[Block | Beyond], weighted: bool = True) -> Subspace:
        """The whitened span of blocks that these operators, or the layout, keep alive."""
        key = weighted, frozenset(map(id, columns))
        if key not in self._spaces:
            self._spaces[key] = ColumnSpace(blocks_of(columns), self._roots[weighted])
        return self._spaces[key]
