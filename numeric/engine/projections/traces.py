"""Exact traces of products of two forms and two covariances, with no cells x cells matrix.

With ``A = sum +-a a'`` and ``B = sum +-b b'``, ``tr(A V B W)`` is a signed sum of
``<a'V b, a'W b>``. Where ``a`` has a column for each of very many levels, ``a'V b`` would fill in.
With ``V = sum +-F F'`` and ``W = sum +-G G'``, ``a`` is then summed out first, in ``F'a a'G``.
"""

from collections.abc import Callable, MutableMapping, Sequence
from functools import cache, cached_property, partial, reduce
from itertools import combinations_with_replacement, product
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sparse

from numeric.arrays import Floats
from numeric.engine.projections.columns import Covariance, Totals
from numeric.engine.projections.pieces import frames_of, is_sparse, rank_of
from numeric.engine.projections.products import (
    Matrix,
    against,
    inner,
    is_thin,
    plus,
    signed,
    sparse_work,
    times,
)
from numeric.engine.projections.subspaces import Piece
from numeric.memo import remembered

FILL = 1_000_000
"""The most entries of ``a'V b`` that are multiplied out with no look for a cheaper way."""

Whitened: TypeAlias = Callable[[Covariance], Totals]
_Products: TypeAlias = dict[tuple[Covariance, Covariance], float]
_Totals: TypeAlias = list[tuple[int, Matrix]]
"""For each factor of a covariance: its sign, and ``X'F``."""


class _Overlap:
    """``a'F``, for a piece ``a = X C T ...`` of a form and a factor ``F`` of a covariance."""

    def __init__(self, sign: int, totals: Matrix, steps: Sequence[Matrix]) -> None:
        self.rank = steps[-1].shape[1] if steps else totals.shape[0]
        while steps and is_thin(steps[0].T, totals):
            totals, steps = times(steps[0].T, totals), steps[1:]
        self.sign, self.totals, self.steps = sign, totals, steps
        self.wide = bool(steps) and self.totals.shape[1] > self.totals.shape[0]

    def finish(self, totals: Matrix) -> Matrix:
        """Return ``a' y``, from ``X' y``."""
        return against(self.steps, totals)

    @cached_property
    def matrix(self) -> Matrix:
        return self.finish(self.totals)

    def outer(self, other: "_Overlap") -> Matrix:
        """Return ``a'F F'b``."""
        if self.wide or other.wide:
            narrow, rest = sorted([self, other], key=lambda overlap: overlap.rank)
            result = rest.finish(narrow.against(rest.totals))
            return result if rest is self else result.T
        return times(self.matrix, other.matrix.T)

    def against(self, totals: Matrix) -> Matrix:
        """Return ``Y'F F'a``, from the `totals` ``Y'F``."""
        if not self.wide and self.rank <= 8:
            return times(totals, self.matrix.T)
        return self.finish(times(self.totals, totals.T)).T

    def around(self, middle: Matrix, other: "_Overlap") -> float:
        """Return ``tr(b'F M G'b)``, where this is ``b'F`` and the `other` is ``b'G``."""
        if sparse_work(self.totals, middle) > sparse_work(other.totals, middle.T):
            return other.around(middle.T, self)
        if self.wide or other.wide:
            square = times(times(self.totals, middle), other.totals.T)
            half = against(self.steps[:-1], square).T
            half = against(self.steps[:-1], half)
            return inner(self.steps[-1], times(half, self.steps[-1]))
        if not self.steps and sparse.issparse(self.totals):
            pair = self.totals.T, other.totals
            if sparse_work(*pair) < sparse_work(self.totals, middle):
                return inner(middle, times(*pair))
        return inner(times(self.matrix, middle), other.matrix)


class _Side:
    """One piece of a form."""

    def __init__(self, piece: Piece, totals: Callable[[Covariance], _Totals]) -> None:
        self.sign, (_, *self._steps) = piece
        self.sparse, self.rank = is_sparse(piece), rank_of(piece)
        self._totals = totals

    @remembered
    def overlaps(self, covariance: Covariance) -> list[_Overlap]:
        return [_Overlap(*part, self._steps) for part in self._totals(covariance)]

    @remembered
    def middle(self, first: _Overlap, second: _Overlap) -> Matrix:
        """Return ``F'a a'G``."""
        return times(first.matrix.T, second.matrix)


def _fills(a: _Side, b: _Side, pairs: Sequence[tuple[_Overlap, _Overlap]]) -> bool:
    """Whether ``a'V b`` is better not multiplied out, for the ``V`` with these overlaps."""
    if not a.sparse or a.rank * b.rank <= FILL:
        return False
    direct = sum(sparse_work(f.matrix, g.matrix.T) for f, g in pairs) if b.sparse else np.inf
    around = sum(sparse_work(f.matrix.T, f.matrix) for f, _ in pairs)
    return min(direct, a.rank * b.rank) > max(around, FILL) and (b.sparse or a.rank > 3 * b.rank)


def _pair(a: _Side, b: _Side, covariances: Sequence[Covariance]) -> Floats:
    """Return ``<a'V b, a'W b>`` for each two of the covariances."""
    if (b.sparse, b.rank) > (a.sparse, a.rank):
        a, b = b, a
    parts = [list(zip(a.overlaps(own), b.overlaps(own), strict=True)) for own in covariances]
    outers = {
        number: reduce(plus, (signed(f.sign, f.outer(g)) for f, g in own))
        for number, own in enumerate(parts)
        if not _fills(a, b, own)
    }
    table = np.zeros((len(parts), len(parts)))
    for k, m in combinations_with_replacement(range(len(parts)), 2):
        if k in outers and m in outers:
            table[k, m] = inner(outers[k], outers[m])
        else:
            for (af, bf), (ag, bg) in product(parts[k], parts[m]):
                table[k, m] += af.sign * ag.sign * bf.around(a.middle(af, ag), bg)
        table[m, k] = table[k, m]
    return a.sign * b.sign * table


def _totals(whitened: Whitened, columns: Matrix, covariance: Covariance) -> _Totals:
    return [
        (sign, (columns if total is None else times(total, columns)).T)
        for sign, total in whitened(covariance)
    ]


class Moments:
    """A projection, as a sum of `arranged` pieces, with the covariances that it is to meet."""

    def __init__(self, whitened: Whitened, pieces: Sequence[Piece]) -> None:
        (frames, indices), whitened = frames_of(pieces), cache(whitened)
        totals = [cache(partial(_totals, whitened, frame)) for frame in frames]
        self._sides = [_Side(piece, totals[n]) for piece, n in zip(pieces, indices, strict=True)]
        self._known: MutableMapping[Moments, _Products] = WeakKeyDictionary()

    def trace_terms(self, covariance: Covariance) -> list[float]:
        """Return the terms that add up to ``tr(A V)``."""
        pairs = ((side, own) for side in self._sides for own in side.overlaps(covariance))
        return [side.sign * own.sign * inner(own.matrix, own.matrix) for side, own in pairs]

    def products(self, other: "Moments", covariances: Sequence[Covariance]) -> Floats:
        """Return ``tr(A V_k B V_l)`` by k and l, where ``B`` is the `other` form."""
        size, keys = len(covariances), list(product(covariances, covariances))
        known = other._known[self] = self._known.setdefault(other, {})
        if not all(key in known for key in keys):
            table = np.zeros((size, size))
            for (i, a), (j, b) in product(enumerate(self._sides), enumerate(other._sides)):
                if other is not self or i == j:
                    table += _pair(a, b, covariances)
                elif i < j:
                    table += 2 * _pair(a, b, covariances)
            known.update(zip(keys, table.flat, strict=True))
        return np.reshape([known[key] for key in keys], (size, size))
