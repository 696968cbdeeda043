"""Forms in the coordinates of a span that holds them.

Where factors cross without their interaction, the model's span has far fewer dimensions than there
are cells. In an orthonormal basis of it the error's covariance is the identity, the largest terms
stay sparse, and what was a chain of sparse products is one narrow dense matrix.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Codes
from numeric.arrays import Floats
from numeric.engine.operators.columns import MAX_ENTRIES, Covariance, Totals
from numeric.engine.operators.dense import orthonormal
from numeric.engine.operators.elimination import ranges, selection
from numeric.engine.operators.pieces import is_sparse, rank_of
from numeric.engine.operators.products import (
    Matrix,
    Product,
    column_norms,
    dense,
    side_by_side,
    times,
    transposed,
)
from numeric.engine.operators.subspaces import Piece, Subspace

FEW_CELLS = 1_000
"""On so few cells, the change of coordinates costs more than it saves."""

_ROUNDING = 1e-14


class Coordinates:
    """Those of a `space` that is whitened by `root`. Each part is worked out when first used."""

    def __init__(self, space: Subspace, root: Floats) -> None:
        self._space, self._root = space, root
        # Keys are identities, so each entry also keeps its columns alive.
        self._crossings: dict[int, tuple[dict[int, Matrix], Matrix]] = {}
        self._totals: dict[Covariance, Totals] = {}

    @cached_property
    def _pieces(self) -> list[Piece]:
        return self._space.pieces()

    @cached_property
    def _rows(self) -> list[Codes]:
        """The coordinates that belong to each of those pieces."""
        return ranges(list(map(rank_of, self._pieces)))

    @cached_property
    def _frames(self) -> dict[int, Matrix]:
        """Each ``X'`` that the space's own pieces start with."""
        frames = {id(frame): frame for _, (frame, *_) in self._pieces}
        return {key: transposed(frame) for key, frame in frames.items()}

    def suit(self, pieces: Callable[[], Sequence[Piece]]) -> bool:
        """Whether the dimensions are few, and so are the dense ones, here and in these pieces."""
        rank, cells = self._space.rank, len(self._root)
        if cells <= FEW_CELLS or 2 * rank > cells:
            return False
        own = (piece for piece in self._pieces if isinstance(piece[1][-1], np.ndarray))
        given = (piece for piece in pieces() if not is_sparse(piece))
        return rank * sum(map(rank_of, (*own, *given))) <= MAX_ENTRIES / 8

    def can_hold(self, covariance: Covariance) -> bool:
        """Whether it is the identity, or has no more columns than the space could."""
        totals = (total for _, total in covariance.whitened_totals(self._root))
        return all(total is None or total.shape[0] <= 2 * self._space.rank for total in totals)

    def of(self, columns: Matrix, *steps: Matrix) -> Matrix:
        """``B' M``, for the product ``M`` of these. One sparse matrix stays sparse."""
        for (_, own), rows in zip(self._pieces, self._rows, strict=True):
            if list(map(id, own)) == list(map(id, (columns, *steps))):
                return selection(self._space.rank, rows)
        if id(columns) not in self._crossings:
            crossed = {key: times(frame, columns) for key, frame in self._frames.items()}
            self._crossings[id(columns)] = crossed, columns
        crossed = self._crossings[id(columns)][0]
        totals, parts = {key: reduce(times, steps, own) for key, own in crossed.items()}, []
        for _, (frame, *own) in self._pieces:
            parts.append(reduce(lambda result, step: times(step.T, result), own, totals[id(frame)]))
        if steps or isinstance(columns, np.ndarray):
            return np.vstack(list(map(dense, parts)))
        floors = _ROUNDING * column_norms(columns)
        return sparse.vstack([_without_rounding(part, floors) for part in parts], format="csr")

    def totals(self, covariance: Covariance) -> Totals:
        if covariance not in self._totals:
            self._totals[covariance] = [
                (sign, None if total is None else transposed(self.of(total.T)))
                for sign, total in covariance.whitened_totals(self._root)
            ]
        return self._totals[covariance]

    def basis(self, pieces: Sequence[Piece], rank: int) -> Floats:
        """Orthonormal columns that span the sum of some pieces, all in these coordinates."""
        probes = np.random.default_rng(0).uniform(-1, 1, (self._space.rank, rank + 8 + rank // 4))
        images = [sign * times(own, times(own.T, probes)) for sign, (own,) in pieces]
        return orthonormal(np.sum(images, axis=0), rank)

    def on_cells(self, vectors: Floats) -> Product:
        """``B x`` for each column."""
        frames, totals = {}, dict[int, Floats]()
        for (_, (frame, *steps)), rows in zip(self._pieces, self._rows, strict=True):
            own = reduce(lambda result, step: times(step, result), steps[::-1], vectors[rows])
            frames[id(frame)], totals[id(frame)] = frame, own + totals.get(id(frame), 0)
        return Product(side_by_side(list(frames.values())), np.vstack(list(totals.values())))


def _without_rounding(matrix: Matrix, floors: Floats) -> sparse.csr_array:
    """Its entries that are above the floors of their columns."""
    if isinstance(matrix, np.ndarray):
        kept = abs(matrix) > floors
        return sparse.csr_array(matrix * kept) if kept.any() else sparse.csr_array(matrix.shape)
    rows = matrix.tocsr(copy=True)
    rows.data[abs(rows.data) <= floors[rows.indices]] = 0
    rows.eliminate_zeros()
    return rows
