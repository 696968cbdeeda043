"""Spans, ranks and traces in floating point: the operators that a lambdified form calls.

They know nothing of models or of types of sums of squares: the forms say what to compute. Read in
this order: `columns` (the blocks of a model matrix), `subspaces` (projections), `spans` (the
projection on some blocks), `type_three` (the choice of route), and `form` (what a form can answer).

Everything here is immutable once built, or a memo of a pure function, so threads may share it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.projections.columns import Block, Covariance, Levels, Restricted, gram
from numeric.engine.projections.coordinates import Coordinates
from numeric.engine.projections.form import Form
from numeric.engine.projections.identities import Identities
from numeric.engine.projections.spans import ColumnSpace
from numeric.engine.projections.subspaces import Subspace
from numeric.engine.projections.type_three import type_three_space
from numeric.engine.projections.whitened import Beyond, Spans, blocks_of
from numeric.memo import remembered

__all__ = ["Form", "Operators", "blocks_of"]

Columns = tuple[Block | Beyond, ...]


@dataclass(frozen=True, eq=False)
class _Weighting:
    """The square roots of some weights, and the spans that they whiten."""

    root: Floats
    span: Spans


class Operators:
    """The operators for one layout. Weights are one for each cell; a `Grouping` stands for ones."""

    def __init__(self, precisions: Floats) -> None:
        self.precisions = precisions
        self._identity = Grouping.apart(len(precisions))
        self._unweighted = _Weighting(ones := np.ones(len(precisions)), Spans(ones))
        self._by_precision = self._weighting_of(precisions.astype(float).tobytes())
        self.identities = Identities(precisions)

    def _weighting(self, weights: Floats | Grouping) -> _Weighting:
        if isinstance(weights, Grouping):
            return self._unweighted
        if weights is self.precisions:
            return self._by_precision
        return self._weighting_of(weights.astype(float).tobytes())

    @remembered
    def _weighting_of(self, packed: bytes) -> _Weighting:
        weights = np.frombuffer(packed)
        if weights.shape != self.precisions.shape or not np.all((weights > 0) & (weights < np.inf)):
            raise ValueError("Weights must be positive and finite, one for each cell.")
        root = np.sqrt(weights)
        # Equal weights whiten every span alike.
        return _Weighting(root, Spans(root) if np.ptp(root) else self._unweighted.span)

    def identity(self) -> Grouping:
        return self._identity

    @remembered
    def gram(self, block: Levels) -> Covariance:
        """Return ``X X'``."""
        return gram([block])

    def span(self, *blocks: Block | Beyond) -> Columns:
        return blocks

    @remembered
    def restrict(self, grouping: Grouping, covariance: Covariance) -> Restricted:
        return Restricted(grouping, covariance)

    @remembered
    def beyond(self, finer: tuple[Levels, ...], coarser: Columns) -> Beyond:
        return Beyond(finer, coarser)

    def scale(self, factor: float, form: Form) -> Form:
        return Form(np.sqrt(factor) * form.weights, form.space)

    def reduction(self, weights: Floats | Grouping, larger: Columns, smaller: Columns) -> Form:
        """Return the form of what a span adds to one within it."""
        by = self._weighting(weights)
        return Form(
            by.root, by.span.difference(larger, smaller), self._ambient(by, by.span(larger))
        )

    def marginal(
        self, weights: Floats | Grouping, tested: Levels, rest: Columns, finer: tuple[Levels, ...]
    ) -> Form:
        """Return a term's Type III form. `finer` are the terms that contain it."""
        return self._marginal(self._weighting(weights), tested, rest, finer)

    @remembered
    def _marginal(
        self, by: _Weighting, tested: Levels, rest: Columns, finer: tuple[Levels, ...]
    ) -> Form:
        space = type_three_space(tested, blocks_of(rest), finer, by.span, self._unweighted.span)
        return Form(by.root, space, self._ambient(by, by.span((*rest, *finer))))

    @remembered
    def _ambient(self, by: _Weighting, model: ColumnSpace) -> Coordinates:
        """Return the coordinates that the forms with these weights and this model share."""
        return Coordinates(model, by.root)

    def space(self, columns: Sequence[Block | Beyond], weights: Floats | None = None) -> Subspace:
        """Return the span of blocks, whitened by the precisions or by other `weights`."""
        return self._weighting(self.precisions if weights is None else weights).span(columns)
