"""Subspaces of the cell means, in exact integers. No span depends on the cell counts.

A span is held as ``X X'``, which has the same columns' span as ``X``. Setting blocks side by
side is then a sum of square matrices, and `Beyond` finds its ``X2 X2'`` ready made.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import accumulate
from operator import add

from flint import fmpq_mat, fmpz_mat


def select(matrix: fmpq_mat, rows: Sequence[int], columns: Sequence[int]) -> fmpq_mat:
    return fmpq_mat(len(rows), len(columns), [matrix[i, j] for i in rows for j in columns])


def block_diagonal(blocks: Sequence[fmpq_mat]) -> fmpq_mat:
    """Return square blocks set along a diagonal."""
    ends = list(accumulate(block.nrows() for block in blocks))
    rows = (
        [0] * (end - len(row)) + row + [0] * (ends[-1] - end)
        for end, block in zip(ends, blocks, strict=True)
        for row in block.tolist()
    )
    return fmpq_mat(list(rows)) if len(blocks) > 1 else blocks[0]


def echelon(matrix: fmpq_mat) -> dict[int, list]:
    """Return the non-zero rows of the reduced echelon form, each under its pivot column."""
    reduced, rank = matrix.rref()
    width = matrix.ncols()
    rows = [[reduced[i, j] for j in range(width)] for i in range(rank)]
    return {next(j for j, entry in enumerate(row) if entry): row for row in rows}


def unit_column(size: int, index: int) -> fmpq_mat:
    return fmpq_mat(size, 1, [int(i == index) for i in range(size)])


class Subspace:
    """The span of the columns of X, given ``gram = X X'`` or a positive multiple."""

    def __init__(self, gram: fmpz_mat, rank: int | None = None) -> None:
        self.gram = gram
        self.cells = gram.nrows()
        self._rank = rank

    @classmethod
    def of(cls, columns: fmpq_mat, rank: int | None = None) -> "Subspace":
        whole, _ = columns.numer_denom()
        return cls(whole * whole.transpose(), rank)

    @classmethod
    def joining(cls, blocks: Sequence["Subspace"]) -> "Subspace":
        full = any(block._rank == block.cells for block in blocks)
        return cls(reduce(add, (b.gram for b in blocks)), blocks[0].cells if full else None)

    @property
    def rank(self) -> int:
        if self._rank is None:
            self._rank = int(self.gram.rank())
        return self._rank

    @property
    def full(self) -> bool:
        return self.rank == self.cells

    @cached_property
    def _echelon(self) -> dict[int, list]:
        return echelon(fmpq_mat(self.gram))

    def _columns(self, vectors: Sequence[Sequence]) -> fmpq_mat:
        entries = [entry for vector in vectors for entry in vector]
        return fmpq_mat(len(vectors), self.cells, entries).transpose()

    @cached_property
    def basis(self) -> fmpq_mat:
        """Independent columns. For one term they are the indicators of its levels."""
        return self._columns(list(self._echelon.values()))

    @cached_property
    def contrasts(self) -> fmpq_mat:
        """Independent columns that span all that is orthogonal to this subspace."""
        rows = {} if self.full else self._echelon
        free = [] if self.full else [j for j in range(self.cells) if j not in rows]
        cells = range(self.cells)
        return self._columns(
            [[-rows[i][j] if i in rows else int(i == j) for i in cells] for j in free]
        )

    def added_to(self, smaller: "Subspace") -> fmpq_mat:
        """Return columns that complete a basis of `smaller`, which lies inside, to a basis of
        this."""
        pivots = smaller._echelon
        return self._columns([row for pivot, row in self._echelon.items() if pivot not in pivots])


class Slopes(Subspace):
    """A `matrix` X of any fractions, held as ``X W X'`` for a positive diagonal W."""

    def __init__(self, matrix: fmpq_mat, weights: fmpq_mat) -> None:
        super().__init__((matrix * weights * matrix.transpose()).numer_denom()[0])
        self.matrix = matrix


class Incidence(Subspace):
    """A matrix Z of zeros and ones, with one column for each level."""

    def __init__(self, codes: Sequence[int], levels: int) -> None:
        entries = [int(code == level) for code in codes for level in range(levels)]
        whole = fmpz_mat(len(codes), levels, entries)
        super().__init__(whole * whole.transpose(), levels)
        self.matrix = fmpq_mat(whole)
