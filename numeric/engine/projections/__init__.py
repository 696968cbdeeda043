"""The NumPy and SciPy operators that a compiled form calls.

They know nothing of models or of types of sums of squares: the forms say what to compute.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.projections.columns import (
    Block,
    Covariance,
    Levels,
    Restricted,
    as_sparse,
    gram,
    grouping_of,
)
from numeric.engine.projections.coordinates import Coordinates
from numeric.engine.projections.dense import orthonormal
from numeric.engine.projections.estimable import Estimable
from numeric.engine.projections.form import Form
from numeric.engine.projections.identities import Identities
from numeric.engine.projections.lattice import Lattice
from numeric.engine.projections.marginal import marginal_space
from numeric.engine.projections.products import side_by_side
from numeric.engine.projections.simplification import comparable
from numeric.engine.projections.spans import ColumnSpace, Spans, unit_blocks
from numeric.engine.projections.subspaces import Subspace
from numeric.memo import remembered

__all__ = ["Form", "Operators", "blocks_of"]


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
        blocks = [*self.finer, *blocks_of(self.coarser)]
        groupings = [block for block in blocks if isinstance(block, Grouping)]
        if len(groupings) < len(blocks):
            return _beyond(self.finer, blocks[len(self.finer) :])
        # The span is free of weights, so one cell can stand for all that have the same levels.
        alike = reduce(Grouping.cross, groupings)
        fewer = [Grouping(own.codes[alike.members], own.size) for own in groupings]
        columns = _beyond(fewer[: len(self.finer)], fewer[len(self.finer) :])
        roots = np.sqrt(np.bincount(alike.codes))[:, None]
        return (np.linalg.qr(roots * columns)[0] / roots)[alike.codes]


def _beyond(finer: Sequence[Levels], coarser: Sequence[Block]) -> Floats:
    unit = np.ones(len(grouping_of(finer[0]).codes))
    finer = comparable(finer, coarser)
    added = orthonormal(ColumnSpace(coarser, unit).reject(unit_blocks(finer, unit)))
    columns = side_by_side(list(map(as_sparse, finer)))
    return np.linalg.qr(columns @ np.linalg.qr(columns.T @ added)[0])[0]


Columns = tuple[Block | Beyond, ...]


def blocks_of(columns: Sequence[Block | Beyond]) -> list[Block]:
    return [block.columns if isinstance(block, Beyond) else block for block in columns]


class Operators:
    """The operators for one layout. Each span is factored once for each set of weights."""

    def __init__(self, precisions: Floats) -> None:
        self.precisions = precisions
        self.identities = Identities(len(precisions))
        self._identity = Grouping.apart(len(precisions))
        self._lattice = Lattice()
        self._plain = Spans(np.ones(len(precisions)), self._lattice)
        # Keys are identities, so each entry also keeps its weights alive.
        self._weighted: dict[int, tuple[Floats, Floats, Spans]] = {}
        self._homes: dict[Subspace, tuple[Coordinates, Estimable | None]] = {}
        self._made: dict[tuple[object, ...], tuple[Form, Levels, Columns, Columns]] = {}
        self._lazy: dict[tuple[object, ...], Restricted | Beyond] = {}

    def register(self, weights: Floats) -> Floats:
        """Take positive weights on the cells, which must not change afterwards, and return them."""
        if id(weights) not in self._weighted:
            if weights.shape != self.precisions.shape or not np.all(
                (weights > 0) & (weights < np.inf)
            ):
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

    @remembered
    def gram(self, block: Levels) -> Covariance:
        """``X X'``."""
        return gram([block])

    def span(self, *blocks: Block | Beyond) -> Columns:
        return blocks

    def restrict(self, grouping: Grouping, covariance: Covariance) -> Restricted | Beyond:
        return self._lazy.setdefault((grouping, covariance), Restricted(grouping, covariance))

    def beyond(self, finer: tuple[Levels, ...], coarser: tuple[Block, ...]) -> Restricted | Beyond:
        key = tuple(map(id, finer)), tuple(map(id, coarser))
        return self._lazy.setdefault(key, Beyond(finer, coarser))

    def scale(self, factor: float, form: Form) -> Form:
        return Form(np.sqrt(factor) * form.weights, form.space)

    def reduction(self, weights: Floats | Grouping, larger: Columns, smaller: Columns) -> Form:
        root, span = self._whitening(weights)
        outer, inner = blocks_of(larger), blocks_of(smaller)
        home, functions = self._home(root, span(outer))
        space = functions and functions.added(outer, inner)
        return Form(root, space or span.difference(outer, inner), home)

    def marginal(
        self, weights: Floats | Grouping, tested: Levels, rest: Columns, finer: tuple[Levels, ...]
    ) -> Form:
        root, span = self._whitening(weights)
        key = span, id(tested), tuple(map(id, rest)), tuple(map(id, finer))
        if key not in self._made:
            home, functions = self._home(root, span([*blocks_of(rest), *finer]))
            space = marginal_space(tested, blocks_of(rest), finer, span, self._plain, functions)
            self._made[key] = Form(root, space, home), tested, rest, finer
        return self._made[key][0]

    def _home(self, root: Floats, whole: Subspace) -> tuple[Coordinates | None, Estimable | None]:
        """Weights other than the precisions belong to single forms, which share no work."""
        if root is not self._whitening(self.precisions)[0]:
            return None, None
        if whole not in self._homes:
            home = Coordinates(whole, root)
            self._homes[whole] = home, Estimable(home, own) if (own := home.eliminated) else None
        return self._homes[whole]

    def space(self, columns: Sequence[Block | Beyond], weights: Floats | None = None) -> Subspace:
        """The span of blocks, whitened by the precisions or by other `weights`."""
        return self._whitening(self.precisions if weights is None else weights)[1](
            blocks_of(columns)
        )
