"""Spaces that are made in the coordinates of a model's span, and not on the cells."""

from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from numeric.arrays import Floats
from numeric.engine.projections.checked_bases import orthonormalized
from numeric.engine.projections.coordinates import Coordinates
from numeric.engine.projections.elimination import selection
from numeric.engine.projections.pieces import rank_of
from numeric.engine.projections.subspaces import Piece, Subspace


class InnerSpace(Subspace):
    """The space that is `inner` in the coordinates of its `home`."""

    def __init__(self, home: Coordinates, inner: Subspace) -> None:
        self.home, self.inner, self.rank = home, inner, inner.rank

    def project(self, vectors: Floats) -> Floats:
        return self.home.vectors(self.inner.project(self.home.of_vectors(vectors)))

    def pieces(self) -> list[Piece]:
        return self._pieces

    @cached_property
    def _pieces(self) -> list[Piece]:
        found = ((sign, self.home.on_cells(own)) for sign, (own,) in self.inner.pieces())
        return [(sign, [own.left, own.right]) for sign, own in found]

    def dense_widths(self) -> list[int]:
        return self.inner.dense_widths()


class Graph(Subspace):
    """The vectors ``(t, K' t)``, for ``t`` in `top`, whose projection is ``P``.

    They are what `top` and the further coordinates hold beside the *normals* ``(-P K u, u)``.
    """

    def __init__(self, top: Subspace, K: Floats) -> None:
        self._top, (self._size, self._further), self.rank = top, K.shape, top.rank
        self._normals = orthonormalized(np.vstack([-top.project(K), np.eye(self._further)]))

    def project(self, vectors: Floats) -> Floats:
        kept = np.vstack([self._top.project(vectors[: self._size]), vectors[self._size :]])
        return kept - self._normals @ (self._normals.T @ vectors)

    def pieces(self) -> list[Piece]:
        size, lost = len(self._normals), [self._normals]
        pieces: list[Piece] = [(1, [selection(size, np.arange(self._size, size))])]
        for sign, (own,) in self._top.pieces():
            if not isinstance(own, np.ndarray):
                entries = own.data, own.indices, np.pad(own.indptr, (0, self._further), "edge")
                pieces.append((sign, [sparse.csr_array(entries, (size, own.shape[1]))]))
            elif sign > 0:
                pieces.append((sign, [np.pad(own, [(0, self._further), (0, 0)])]))
            else:
                lost.append(np.pad(own, [(0, self._further), (0, 0)]))
        return list(filter(rank_of, [*pieces, (-1, [np.hstack(lost)])]))

    def dense_widths(self) -> list[int]:
        return [self._further] * 2
