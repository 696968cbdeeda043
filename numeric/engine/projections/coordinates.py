"""Forms in the coordinates of a span that holds them.

Where factors cross without their interaction, the model's span has far fewer dimensions than there
are cells. In an orthonormal basis of it the error's covariance is the identity, the largest terms
stay sparse, and what was a chain of sparse products is one narrow dense matrix.
"""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.projections.columns import MAX_ENTRIES, Covariance, Levels, Totals, incidence
from numeric.engine.projections.dense import range_of
from numeric.engine.projections.elimination import ranges, selection
from numeric.engine.projections.pieces import arranged, rank_of
from numeric.engine.projections.products import (
    Matrix,
    Product,
    column_norms,
    dense,
    plus,
    side_by_side,
    through,
    times,
    transposed,
)
from numeric.engine.projections.spans import ColumnSpace
from numeric.engine.projections.subspaces import Piece, Subspace

FEW_CELLS = 1_000
"""On so few cells, the change of coordinates costs more than it saves."""

_ROUNDING = 1e-14


class Coordinates:
    """Those of a `space` that is whitened by `root`. Each part is worked out when first used."""

    def __init__(self, space: Subspace, root: Floats) -> None:
        self.space, self.root = space, root
        self.eliminated = space.eliminated if isinstance(space, ColumnSpace) else None
        # Keys are identities, so each entry also keeps its columns alive.
        self._crossings: dict[int, tuple[dict[int, Matrix], Matrix]] = {}
        self._totals: dict[Covariance, Totals] = {}
        self._levels: dict[Grouping, Matrix] = {}

    @cached_property
    def _pieces(self) -> list[Piece]:
        return self.space.pieces()

    @cached_property
    def _rows(self) -> list[slice]:
        """The coordinates that belong to each of those pieces."""
        return [slice(own[0], own[-1] + 1) for own in ranges(list(map(rank_of, self._pieces)))]

    @cached_property
    def _frames(self) -> dict[int, Matrix]:
        """Each ``X'`` that the space's own pieces start with."""
        frames = {id(frame): frame for _, (frame, *_) in self._pieces}
        return {key: transposed(frame) for key, frame in frames.items()}

    def suit(self, space: Subspace) -> bool:
        """Whether the dimensions are few, and so are the dense ones, here and in that space."""
        rank, cells = self.space.rank, len(self.root)
        if cells <= FEW_CELLS or 2 * rank > cells:
            return False
        own = (piece for piece in self._pieces if isinstance(piece[1][-1], np.ndarray))
        given = (p for p in space.pieces() if not _is_thin(p[1]) and self._own(p[1]) is None)
        return rank * sum(map(rank_of, (*own, *given))) <= MAX_ENTRIES / 8

    def can_hold(self, covariance: Covariance) -> bool:
        """Whether it is the identity, or has no more columns than the space could."""
        if all(self._holder(block) for block, _ in covariance.parts):
            return True
        totals = (total for _, total in covariance.whitened_totals(self.root))
        return all(total is None or total.shape[0] <= 2 * self.space.rank for total in totals)

    def _own(self, factors: Sequence[Matrix]) -> slice | None:
        """The coordinates of a piece, if it is one of the space's own."""
        for (_, own), rows in zip(self._pieces, self._rows, strict=True):
            if list(map(id, own)) == list(map(id, factors)):
                return rows
        return None

    def pieces(self, space: Subspace) -> list[Piece]:
        """Those of a space within this one, each as one matrix."""
        return arranged([(sign, [self.of(*factors)]) for sign, factors in space.pieces()])

    def of(self, columns: Matrix, *steps: Matrix) -> Matrix:
        """``B' M``, for the product ``M`` of these. One that is thin stays sparse."""
        if (rows := self._own((columns, *steps))) is not None:
            return selection(self.space.rank, np.arange(rows.start, rows.stop))
        if not steps and isinstance(columns, np.ndarray):
            return self.of_vectors(columns)
        if id(columns) not in self._crossings:
            crossed = {key: times(frame, columns) for key, frame in self._frames.items()}
            self._crossings[id(columns)] = crossed, columns
        crossed = self._crossings[id(columns)][0]
        totals = {key: reduce(times, steps, own) for key, own in crossed.items()}
        parts = [through(own, totals[id(frame)]) for frame, own in self._ways_in]
        if not _is_thin((columns, *steps)):
            return np.vstack(list(map(dense, parts)))
        floors = _ROUNDING * (np.ones(steps[0].shape[1]) if steps else column_norms(columns))
        return sparse.vstack([_without_rounding(part, floors) for part in parts], format="csr")

    @cached_property
    def _ways_in(self) -> list[tuple[Matrix, list[Matrix]]]:
        return [(frame, [step.T for step in steps]) for _, (frame, *steps) in self._pieces]

    def of_vectors(self, vectors: Floats) -> Floats:
        """``B' y`` for each column."""
        totals = {key: frame @ vectors for key, frame in self._frames.items()}
        return np.vstack([dense(through(own, totals[id(frame)])) for frame, own in self._ways_in])

    def _coefficients(self, matrix: Matrix) -> list[tuple[Matrix, Matrix]]:
        """Frames ``X``, each with its ``b``, whose ``X b`` add up to ``B M``."""
        found: dict[int, tuple[Matrix, Matrix]] = {}
        for (_, (frame, *steps)), rows in zip(self._pieces, self._rows, strict=True):
            if (part := matrix[rows]).size or not matrix.size:
                own, earlier = through(steps[::-1], part), found.get(id(frame))
                found[id(frame)] = frame, plus(earlier[1], own) if earlier else own
        return list(found.values())

    def vectors(self, coordinates: Floats) -> Floats:
        """``B x`` for each column, written out."""
        parts = (frame @ dense(own) for frame, own in self._coefficients(coordinates))
        return reduce(np.add, parts)

    def on_cells(self, matrix: Matrix) -> Product:
        """``B M``."""
        frames, parts = zip(*self._coefficients(matrix), strict=True)
        if len(frames) == 1:
            return Product(frames[0], parts[0])
        return Product(side_by_side(frames), np.vstack(list(map(dense, parts))))

    def _holder(self, block: Levels) -> Grouping | None:
        """An eliminated grouping whose levels make up the block's."""
        finest = self.eliminated.groupings if self.eliminated else []
        return next((g for g in finest if isinstance(block, Grouping) and g.refines(block)), None)

    def _of_levels(self, grouping: Grouping) -> Matrix:
        """``Z' R B`` for an eliminated grouping."""
        assert self.eliminated
        if grouping not in self._levels:
            if self.eliminated.plain_parts.get(grouping) == 0:
                sizes, places = np.bincount(grouping.codes, self.root**2), np.arange(grouping.size)
                found = incidence(Grouping(places, self.space.rank), np.sqrt(sizes))
            else:
                found = transposed(self.of(incidence(grouping, self.root)))
            self._levels[grouping] = found
        return self._levels[grouping]

    def _total(self, covariance: Covariance, number: int) -> Matrix | None:
        block, divisor = covariance.parts[number]
        if isinstance(block, Grouping) and (holder := self._holder(block)):
            parents = Grouping(block.codes[holder.members], block.size)
            lift = incidence(parents, abs(divisor[holder.members]).astype(float) ** -0.5)
            return times(transposed(lift), self._of_levels(holder))
        total = covariance.whitened_totals(self.root)[number][1]
        return None if total is None else transposed(self.of(total.T))

    def totals(self, covariance: Covariance) -> Totals:
        if covariance not in self._totals:
            self._totals[covariance] = [
                (int(np.sign(divisor[0])), self._total(covariance, number))
                for number, (_, divisor) in enumerate(covariance.parts)
            ]
        return self._totals[covariance]

    def basis(self, pieces: Sequence[Piece], rank: int) -> Floats:
        """Orthonormal columns that span the sum of some pieces, all in these coordinates."""

        def project(vectors: Floats) -> Floats:
            images = (sign * dense(through([own.T, own], vectors)) for sign, (own,) in pieces)
            return reduce(np.add, images)

        return range_of(project, self.space.rank, rank)


def _is_thin(factors: Sequence[Matrix]) -> bool:
    """Whether they are sparse columns and at most one step, which is sparse too."""
    return len(factors) <= 2 and all(map(sparse.issparse, factors))


def _without_rounding(matrix: Matrix, floors: Floats) -> sparse.csr_array:
    """Its entries that are above the floors of their columns."""
    if isinstance(matrix, np.ndarray):
        kept = abs(matrix) > floors
        return sparse.csr_array(matrix * kept) if kept.any() else sparse.csr_array(matrix.shape)
    rows = matrix.tocsr(copy=True)
    rows.data[abs(rows.data) <= floors[rows.indices]] = 0
    rows.eliminate_zeros()
    return rows
