"""Rows that are weighted many times, arranged once so that their zeros cost nothing.

They run item by item, and are weighted by a stack with a block for each item.
"""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Codes
from numeric.blas import mirrored, product
from numeric.engine.covariance import stacks
from numeric.engine.projections.cholesky import components

_PAIRS = 10_000_000

TILE_WORK = 20_000_000
"""The multiplications in a Gram matrix that are worth a search for tiles."""

_MOST_TILES = 64


class Pairs:
    """Each sparse row's products of two of its entries. An item has one row."""

    def __init__(self, rows: sparse.csr_array) -> None:
        rows, self._width = rows.sorted_indices(), rows.shape[1]
        lengths = np.diff(rows.indptr)
        starts = np.repeat(rows.indptr[:-1], lengths)
        earlier = np.arange(rows.nnz) - starts + 1
        others = np.arange(earlier.sum()) - np.repeat(
            np.cumsum(earlier) - earlier - starts, earlier
        )
        values = np.repeat(rows.data, earlier) * rows.data[others]
        places = np.repeat(rows.indices * np.int64(self._width), earlier) + rows.indices[others]
        ends = np.append(0, np.cumsum(lengths * (lengths + 1) // 2))
        self._lower = sparse.csr_array((values, places, ends), (len(lengths), self._width**2))
        self._squares = rows * rows

    def gram(self, weights: Any) -> Any:
        """``rows' weights rows``."""
        return mirrored((self._lower.T @ weights.ravel()).reshape(self._width, -1))

    def forms(self, matrix: Any) -> Any:
        """Each item's block of ``rows matrix rows'``, for a symmetric matrix."""
        forms = 2 * (self._lower @ matrix.ravel()) - self._squares @ matrix.diagonal()
        return forms[:, None, None]


class Tiles:
    """Sets of items that meet different columns, as do words of two kinds with each reader's two
    effects. Each set has a dense tile."""

    def __init__(self, rows: Any, rank: int, tiles: list[tuple[Codes, Codes]]) -> None:
        self._rank, (self._height, self._width), self._tiles = rank, rows.shape, []
        for items, columns in tiles:
            own = rows[(rank * items[:, None] + np.arange(rank)).ravel()]
            tile = np.ascontiguousarray(stacks.as_array(own[:, columns]))
            self._tiles.append((items, (self._width * columns[:, None] + columns).ravel(), tile))

    def gram(self, weights: Any) -> Any:
        matrix = np.zeros(self._width**2, dtype=weights.dtype)
        for items, places, tile in self._tiles:
            matrix[places] += stacks.gram(tile, weights[items], tile).ravel()
        return matrix.reshape(self._width, -1)

    def forms(self, matrix: Any) -> Any:
        found = np.empty((self._height // self._rank, self._rank, self._rank), dtype=matrix.dtype)
        for items, places, tile in self._tiles:
            moved = product(tile, matrix.take(places).reshape(tile.shape[1], -1))
            shape = len(items), self._rank, -1
            found[items] = moved.reshape(shape) @ tile.reshape(shape).mT
        return found


def arranged(rows: Any, rank: int) -> Pairs | Tiles | None:
    """None, where neither would save work."""
    if rows.shape[0] * rows.shape[1] ** 2 <= TILE_WORK and isinstance(rows, np.ndarray):
        return None
    sparse_work = np.inf
    if not isinstance(rows, np.ndarray):
        sparse_work = np.square(np.diff(rows.indptr), dtype=float).sum()
        if rank == 1 and sparse_work < _PAIRS:
            return Pairs(rows)
    tiles = _tiles(rows, rank)
    work = rank * sum(float(len(items) * len(columns) ** 2) for items, columns in tiles)
    return Tiles(rows, rank, tiles) if len(tiles) > 1 and work < 100 * sparse_work else None


def _tiles(rows: Any, rank: int) -> list[tuple[Codes, Codes]]:
    """The items and the columns of each. Every tile has the columns that most items meet."""
    items, width = rows.shape[0] // rank, rows.shape[1]
    item, column = (rows != 0).nonzero()
    item //= rank
    common = np.bincount(column, minlength=width) > 0.75 * rank * items
    ends = item[~common[column]], items + column[~common[column]]
    links = sparse.csr_array((np.ones(len(ends[0])), ends), (items + width,) * 2)
    of_items, of_columns = np.split(components(links) % _MOST_TILES, [items])
    return [
        (np.flatnonzero(of_items == label), np.flatnonzero((of_columns == label) | common))
        for label in np.unique(of_items)
    ]
