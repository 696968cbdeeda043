"""Forms in the coordinates of an ambient basis ``B``: an orthonormal one of the model's span.

Where factors cross without their interaction, that span has far fewer dimensions than there are
cells. In its coordinates the error's covariance is the identity, the largest terms stay sparse, and
what was a chain of sparse products is one narrow dense matrix. It saves a fifth to
nearly half of the time of an analysis of subjects by items.
"""

from collections.abc import Sequence
from functools import cache, cached_property, reduce
from operator import is_

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Codes
from numeric.arrays import Floats
from numeric.engine.projections.columns import (
    MAX_ENTRIES,
    Covariance,
    Levels,
    Totals,
    as_sparse,
    is_identity,
    scale_rows,
    width,
)
from numeric.engine.projections.dense import range_of
from numeric.engine.projections.elimination import ranges, selection
from numeric.engine.projections.pieces import arranged, dense_width, frames_of, rank_of
from numeric.engine.projections.products import (
    Matrix,
    Product,
    against,
    column_norms,
    dense,
    is_thin,
    side_by_side,
    through,
    times,
    transposed,
)
from numeric.engine.projections.spans import ColumnSpace
from numeric.engine.projections.subspaces import Piece, Subspace
from numeric.engine.projections.tolerances import NOISE
from numeric.memo import remembered

FEW_CELLS = 1_000
"""On so few cells, the change of coordinates costs more than it saves."""


class Coordinates:
    """The coordinates of a `space`, in the basis that its own pieces make side by side."""

    def __init__(self, space: ColumnSpace, root: Floats) -> None:
        self.space, self.root = space, root

    @cached_property
    def _pieces(self) -> list[Piece]:
        return self.space.pieces()

    @cached_property
    def _frames(self) -> tuple[list[Matrix], list[int]]:
        return frames_of(self._pieces)

    @cached_property
    def _transposes(self) -> list[Matrix]:
        return list(map(transposed, self._frames[0]))

    def suit(self, space: Subspace) -> bool:
        """Whether the dimensions are few, and so are the dense ones, here and in that space."""
        rank, cells = self.space.rank, len(self.root)
        if cells <= FEW_CELLS or 2 * rank > cells:
            return False
        given = (p for p in space.pieces() if not _is_sparse(p[1]) and self._own(p[1]) is None)
        return rank * (dense_width(self.space) + sum(map(rank_of, given))) <= MAX_ENTRIES / 8

    def can_hold(self, covariance: Covariance) -> bool:
        """Whether a covariance is the identity, or has not many more columns than the space."""
        return all(
            width(block) <= 2 * self.space.rank or is_identity(block, divisor, self.root)
            for block, divisor in covariance.parts
        )

    def _own(self, factors: Sequence[Matrix]) -> Codes | None:
        """Return the coordinates of a piece, if it is one of the space's own."""
        rows = ranges(list(map(rank_of, self._pieces)))
        for (_, own), indices in zip(self._pieces, rows, strict=True):
            if len(own) == len(factors) and all(map(is_, own, factors)):
                return indices
        return None

    def pieces(self, space: Subspace) -> list[Piece]:
        """Return the pieces of a space within this one, each as one matrix of coordinates."""
        frames, indices = frames_of(given := space.pieces())
        crossed, found = cache(lambda index: self._crossed(frames[index])), list[Piece]()
        for (sign, factors), index in zip(given, indices, strict=True):
            if (rows := self._own(factors)) is not None:
                found.append((sign, [selection(self.space.rank, rows)]))
            else:
                found.append((sign, [self._of(crossed(index), factors)]))
        return arranged(found)

    def _crossed(self, columns: Matrix) -> list[Matrix]:
        """Return ``X' M`` for each of the space's frames ``X``."""
        return [times(transpose, columns) for transpose in self._transposes]

    def _of(self, crossed: Sequence[Matrix], factors: Sequence[Matrix]) -> Matrix:
        """Return ``B' M``, for the product ``M`` of the factors, whose first has been `crossed`."""
        columns, *steps = factors
        totals = [reduce(times, steps, own) for own in crossed]
        own = zip(self._pieces, self._frames[1], strict=True)
        parts = [against(basis[1:], totals[index]) for (_, basis), index in own]
        if not _is_sparse(factors):
            return np.vstack(list(map(dense, parts)))
        floors = NOISE * (np.ones(steps[0].shape[1]) if steps else column_norms(columns))
        return sparse.vstack([_without_rounding(part, floors) for part in parts], format="csr")

    def on_cells(self, matrix: Floats) -> Product:
        """Return ``B M``."""
        (frames, indices), rows = self._frames, ranges(list(map(rank_of, self._pieces)))
        parts = [np.zeros((frame.shape[1], matrix.shape[1])) for frame in frames]
        for (_, (_, *steps)), index, own in zip(self._pieces, indices, rows, strict=True):
            parts[index] += through(steps[::-1], matrix[own])
        return Product(side_by_side(frames), np.vstack(parts))

    @remembered
    def totals(self, covariance: Covariance) -> Totals:
        """Return the `Totals` of a whitened covariance, in these coordinates."""
        return [(int(np.sign(by[0])), self._total(block, by)) for block, by in covariance.parts]

    def _total(self, block: Levels, divisor: Codes) -> Matrix | None:
        """Return ``F' B``, or None if ``F`` is the identity."""
        if is_identity(block, divisor, self.root):
            return None
        columns = scale_rows(self.root / np.sqrt(abs(divisor)), as_sparse(block))
        return transposed(self._of(self._crossed(columns), [columns]))

    def basis(self, pieces: Sequence[Piece], rank: int) -> Floats:
        """Return orthonormal columns that span the sum of some pieces, all in these coordinates."""

        def project(vectors: Floats) -> Floats:
            images = (sign * dense(through([own.T, own], vectors)) for sign, (own,) in pieces)
            return reduce(np.add, images)

        def whole() -> Floats:
            """Return the upper triangle of the sum. The fuller pieces are added in place."""
            from scipy.linalg.blas import dsyrk

            thin, fuller = sparse.csr_array((self.space.rank,) * 2), []
            for sign, (own,) in pieces:
                if is_thin(own, own.T):
                    thin += sign * own @ own.T
                else:
                    fuller.append((sign, dense(own)))
            lower = dense(thin).T
            for sign, own in fuller:
                lower = dsyrk(sign, own.T, beta=1, c=lower, trans=1, lower=True, overwrite_c=True)
            return lower.T

        return range_of(project, self.space.rank, rank, whole)


def _is_sparse(factors: Sequence[Matrix]) -> bool:
    """Whether they are sparse columns and at most one step, which is sparse too."""
    return len(factors) <= 2 and all(map(sparse.issparse, factors))


def _without_rounding(matrix: Matrix, floors: Floats) -> sparse.csr_array:
    """Return the entries that are above the floors of their columns."""
    if isinstance(matrix, np.ndarray):
        return sparse.csr_array(matrix * (abs(matrix) > floors))
    rows = matrix.tocsr(copy=True)
    rows.data[abs(rows.data) <= floors[rows.indices]] = 0
    rows.eliminate_zeros()
    return rows
