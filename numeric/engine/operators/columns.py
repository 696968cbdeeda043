"""Blocks of columns in cell space, kept in their cheapest form.

A `Grouping` stands for its incidence matrix, a `Restricted` for ``Z G``, and an array for itself.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sparse

from derive.errors import LimitError
from derive.model.layout import Codes, Grouping
from numeric.arrays import Floats

MAX_ENTRIES = 64_000_000


def check_size(rows: int, columns: int) -> None:
    """Refuse a dense matrix before its memory is taken."""
    if rows * columns > MAX_ENTRIES:
        raise LimitError(
            f"The model needs a dense {rows:,} x {columns:,} matrix, because several terms with "
            "thousands of levels cross one another. Drop the largest interaction, or analyse "
            "the data in parts."
        )


def incidence(grouping: Grouping, scale: Floats | None = None) -> sparse.csr_array:
    """``diag(scale) Z``."""
    size = len(grouping.codes)
    values = np.ones(size) if scale is None else scale
    return sparse.csr_array((values, grouping.codes, np.arange(size + 1)), (size, grouping.size))


class Covariance:
    """``sum_k diag(1 / divisor_k) Z_k Z_k'``, applied without being formed."""

    def __init__(self, parts: Iterable[tuple[Grouping, Codes]]) -> None:
        self.parts = list(parts)
        self._factors = [(g.codes, incidence(g, 1 / divisor).T) for g, divisor in self.parts]

    def __call__(self, vectors: Floats) -> Floats:
        first, *rest = ((total @ vectors)[codes] for codes, total in self._factors)
        return sum(rest, first)


@dataclass(frozen=True, eq=False)
class Restricted:
    """``Z G`` for a restricted term, where ``Z G Z'`` is `covariance`."""

    grouping: Grouping
    covariance: Covariance

    def matrix(self) -> sparse.csr_array:
        members, parts = self.grouping.members, self.covariance.parts
        coarsest = parts[-1][0]
        check_size(int(np.bincount(coarsest.codes) @ np.bincount(coarsest.codes[members])), 1)
        first, *rest = (incidence(g, 1 / divisor) @ incidence(g)[members].T for g, divisor in parts)
        return sum(rest, first)


Block: TypeAlias = Grouping | Restricted | Floats


def width(block: Block) -> int:
    if isinstance(block, np.ndarray):
        return int(block.shape[1])
    return block.size if isinstance(block, Grouping) else block.grouping.size


def as_sparse(block: Block) -> sparse.csr_array:
    if isinstance(block, np.ndarray):
        return sparse.csr_array(block)
    return incidence(block) if isinstance(block, Grouping) else block.matrix()


def as_dense(blocks: Sequence[Block], rows: int) -> Floats:
    """The blocks side by side."""
    check_size(rows, sum(map(width, blocks)))
    arrays = [b if isinstance(b, np.ndarray) else as_sparse(b).toarray() for b in blocks]
    return arrays[0] if len(arrays) == 1 else np.hstack([np.empty((rows, 0)), *arrays])


def effect_columns(block: Block, rows: int) -> Floats:
    """Columns ``F`` with ``F F' = Z G Z'``: their coefficients are independent effects."""
    columns = as_dense([block], rows)
    if not isinstance(block, Restricted):
        return columns
    values, vectors = np.linalg.eigh(columns[block.grouping.members])
    positive = values > 1e-12
    return (vectors[:, positive] * np.sqrt(values[positive]))[block.grouping.codes]


def unrestrict(block: Block, beside: Sequence[Block]) -> Block:
    """``Z`` for ``Z G``, where the blocks beside it hold the margins that ``G`` removes."""
    if not isinstance(block, Restricted):
        return block
    groupings = [other for other in beside if isinstance(other, Grouping)]
    margins = (margin for margin, _ in block.covariance.parts[1:])
    held = all(any(grouping.refines(margin) for grouping in groupings) for margin in margins)
    return block.grouping if held else block


def simplify(blocks: Iterable[Block]) -> list[Block]:
    """Fewer and plainer blocks with the same span. The largest grouping comes first."""
    plain: list[Block] = []
    for block in sorted(blocks, key=lambda block: (isinstance(block, Restricted), width(block))):
        plain.append(unrestrict(block, plain))
    kept: list[Grouping] = []

    def adds(grouping: Grouping) -> bool:
        return not any(finer.refines(grouping) for finer in kept)

    for grouping in sorted((b for b in plain if isinstance(b, Grouping)), key=lambda g: -g.size):
        if adds(grouping):
            kept.append(grouping)
    restricted = [b for b in plain if isinstance(b, Restricted) and adds(b.grouping)]
    return [*kept, *restricted, *(b for b in plain if isinstance(b, np.ndarray) and b.size)]
