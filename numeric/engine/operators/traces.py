"""Exact traces of products of two forms and two covariances, with no cells x cells matrix.

With ``A = sum +-a a'``, ``B = sum +-b b'``, ``V = sum +-F F'`` and ``W = sum +-G G'``,
``tr(A V B W)`` is a signed sum of ``<a'F F'b, a'G G'b>``. Each of those is also
``<F'a a'G, F'b b'G>``, and is multiplied out on the side where it fills in less.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import product

import scipy.sparse as sparse

from numeric.arrays import Floats
from numeric.engine.operators.columns import Covariance, scale_rows
from numeric.engine.operators.products import Matrix, inner, sparse_work, times
from numeric.engine.operators.subspaces import Subspace


class _Overlap:
    """``a'F``, for a piece ``a = X C T ...`` of a form and a factor ``F`` of a covariance."""

    def __init__(self, piece: Sequence[Matrix], factor: sparse.csr_array) -> None:
        self.totals, self._steps = times(piece[0].T, factor), piece[1:]
        self.wide = bool(self._steps) and self.totals.shape[1] > self.totals.shape[0]
        self.sparse = all(map(sparse.issparse, piece))

    def finish(self, totals: Matrix) -> Matrix:
        """``a' y``, from ``X' y``."""
        return reduce(lambda result, step: times(step.T, result), self._steps, totals)

    @cached_property
    def matrix(self) -> Matrix:
        return self.finish(self.totals)

    def outer(self, other: "_Overlap") -> Matrix:
        """``a'F F'b``."""
        if self.wide or other.wide:
            return self.finish(other.finish(times(other.totals, self.totals.T)).T)
        return times(self.matrix, other.matrix.T)


def _cycle(af: _Overlap, bf: _Overlap, ag: _Overlap, bg: _Overlap) -> float:
    if af.sparse and bf.sparse:
        by_pieces = sum(sparse_work(a.matrix, b.matrix.T) for a, b in ((af, bf), (ag, bg)))
        pairs = [(f.matrix.T, g.matrix) for f, g in ((af, ag), (bf, bg))]
        if sum(sparse_work(*pair) for pair in pairs) < by_pieces:
            return inner(times(*pairs[0]), times(*pairs[1]))
    first = af.outer(bf)
    return inner(first, first if af is ag and bf is bg else ag.outer(bg))


def product_trace(
    left: tuple[Floats, Subspace],
    first: Covariance,
    right: tuple[Floats, Subspace],
    second: Covariance,
) -> float:
    """``tr(A V B W)``, for forms given by their weights and spaces."""
    known: dict[tuple[int, int], list[list[tuple[int, _Overlap]]]] = {}

    def overlaps(
        form: tuple[Floats, Subspace], covariance: Covariance
    ) -> list[list[tuple[int, _Overlap]]]:
        """For each piece of the form, its overlap with each factor, and that factor's sign."""
        if (key := (id(form), id(covariance))) not in known:
            factors = [(sign, scale_rows(form[0], factor)) for sign, factor in covariance.factors]
            known[key] = [
                [(sign, _Overlap(piece, factor)) for sign, factor in factors]
                for _, piece in form[1].pieces()
            ]
        return known[key]

    if left[0] is right[0] and left[1] is right[1]:
        right = left
    sides = (
        zip(form[1].pieces(), overlaps(form, first), overlaps(form, second), strict=True)
        for form in (left, right)
    )
    total = 0.0
    for ((a, _), a_first, a_second), ((b, _), b_first, b_second) in product(*sides):
        for (f, af), (_, bf) in zip(a_first, b_first, strict=True):
            for (g, ag), (_, bg) in zip(a_second, b_second, strict=True):
                total += a * b * f * g * _cycle(af, bf, ag, bg)
    return total
