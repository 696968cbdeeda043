"""Exact traces of products of two forms and two covariances, with no cells x cells matrix.

With ``A = sum +-a a'`` and ``B = sum +-b b'``, ``tr(A V B W)`` is a signed sum of
``<a'V b, a'W b>``. Where ``a`` has a column for each of very many levels, ``a'V b`` would fill in.
With ``V = sum +-F F'`` and ``W = sum +-G G'``, ``a`` is then summed out first, in ``F'a a'G``.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import combinations_with_replacement, product

import numpy as np
import scipy.sparse as sparse

from numeric.arrays import Floats
from numeric.engine.operators.columns import Covariance, scale_rows
from numeric.engine.operators.products import Matrix, inner, minus, sparse_work, times
from numeric.engine.operators.subspaces import Piece, Subspace

FILL = 1_000_000
"""The most entries of ``a'V b`` that are multiplied out with no look for a cheaper way."""


class _Overlap:
    """``a'F``, for a piece ``a = X C T ...`` of a form and a factor ``F`` of a covariance."""

    def __init__(self, columns: Matrix, steps: Sequence[Matrix], sign: int, factor: Matrix) -> None:
        self.totals, self.steps, self.sign = times(columns.T, factor), steps, sign
        self.wide = bool(steps) and self.totals.shape[1] > self.totals.shape[0]

    def finish(self, totals: Matrix) -> Matrix:
        """``a' y``, from ``X' y``."""
        return reduce(lambda result, step: times(step.T, result), self.steps, totals)

    @cached_property
    def matrix(self) -> Matrix:
        return self.finish(self.totals)

    def outer(self, other: "_Overlap") -> Matrix:
        """``a'F F'b``."""
        if self.wide or other.wide:
            return self.finish(other.finish(times(other.totals, self.totals.T)).T)
        return times(self.matrix, other.matrix.T)

    def around(self, middle: Matrix, other: "_Overlap") -> float:
        """``tr(b'F M G'b)``, where this is ``b'F`` and the `other` is ``b'G``."""
        if self.wide or other.wide:
            if sparse_work(self.totals, middle) > sparse_work(other.totals, middle.T):
                return other.around(middle.T, self)
            square = times(times(self.totals, middle), other.totals.T)
            return float(self.finish(self.finish(square).T).trace())
        if sparse.issparse(self.matrix) and sparse.issparse(other.matrix):
            return inner(middle, times(self.matrix.T, other.matrix))
        return inner(times(self.matrix, middle), other.matrix)


class _Side:
    """One piece of a form, and its overlaps with the factors of each covariance."""

    def __init__(self, piece: Piece, factors: Sequence[Sequence[tuple[int, Matrix]]]) -> None:
        self.sign, (columns, *steps) = piece
        self.sparse = all(map(sparse.issparse, piece[1]))
        if steps and self.sparse:
            columns, steps = times(columns, reduce(times, steps)), []
        self.rank = piece[1][-1].shape[1]
        self.overlaps = [[_Overlap(columns, steps, *part) for part in own] for own in factors]
        self._middles: dict[tuple[_Overlap, _Overlap], Matrix] = {}

    def middle(self, first: _Overlap, second: _Overlap) -> Matrix:
        """``F'a a'G``."""
        if (first, second) not in self._middles:
            self._middles[first, second] = times(first.matrix.T, second.matrix)
        return self._middles[first, second]


def _fills(a: _Side, b: _Side, number: int) -> bool:
    """Whether ``a'V b`` is better not multiplied out, for the covariance of this `number`."""
    if not a.sparse or a.rank * b.rank <= FILL:
        return False
    pairs = list(zip(a.overlaps[number], b.overlaps[number], strict=True))
    direct = sum(sparse_work(f.matrix, g.matrix.T) for f, g in pairs) if b.sparse else np.inf
    around = sum(sparse_work(f.matrix.T, f.matrix) for f, _ in pairs)
    return min(direct, a.rank * b.rank) > max(around, FILL) and (b.sparse or a.rank > 3 * b.rank)


def _pair(a: _Side, b: _Side) -> Floats:
    """``<a'V b, a'W b>`` for each two of the covariances."""
    if (b.sparse, b.rank) > (a.sparse, a.rank):
        a, b = b, a
    parts = [list(zip(*own, strict=True)) for own in zip(a.overlaps, b.overlaps, strict=True)]
    outers = {
        number: reduce(lambda x, y: minus(x, -y), (f.sign * f.outer(g) for f, g in own))
        for number, own in enumerate(parts)
        if not _fills(a, b, number)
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


class Moments:
    """The form ``R P R`` beside some covariances, where ``R = diag(weights)``."""

    def __init__(self, weights: Floats, space: Subspace, covariances: Sequence[Covariance]) -> None:
        factors = [[(s, scale_rows(weights, f)) for s, f in own.factors] for own in covariances]
        self._sides = [_Side(piece, factors) for piece in space.pieces()]
        self._zeros = np.zeros((len(factors), len(factors)))

    def products(self, other: "Moments") -> Floats:
        """``tr(A V_k B V_l)`` by k and l. The `other` form, ``B``, has the same covariances."""
        if other is self:
            pairs = combinations_with_replacement(self._sides, 2)
            return sum(((1 if a is b else 2) * _pair(a, b) for a, b in pairs), self._zeros)
        return sum((_pair(a, b) for a, b in product(self._sides, other._sides)), self._zeros)
