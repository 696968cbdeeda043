"""A form on a given layout, kept in factors: ``A = h L (L' W^-1 L)^-1 L'``.

The columns of L are the contrasts that the form tests. Then ``A V B = 0`` just when
``L_A' V L_B = 0``, and ``A V A = c A`` just when ``L' V L`` is a multiple of ``L' W^-1 L``, so a
verdict needs no inverse. Where the larger span is everything, L is free of the counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from derive.algebra.arithmetic import Rationals
from derive.algebra.subspaces import Subspace, unit_column


class Weights:
    """A diagonal matrix W, and its inverse."""

    def __init__(self, arithmetic: Rationals, entries: Sequence[Any]) -> None:
        self.entries = entries
        self.matrix = arithmetic.diagonal(entries)
        self.inverse = arithmetic.diagonal([arithmetic.one / entry for entry in entries])


class Misfit:
    """``R = W (I - P(X))``, the form of the weighted residual sum of squares about a span.

    It is ``W - W X (X'WX)^-1 X'W``, and also ``K (K' W^-1 K)^-1 K'`` for contrasts K orthogonal
    to X. Whichever has the smaller inverse is used.
    """

    def __init__(self, arithmetic: Rationals, weights: Weights, span: Subspace) -> None:
        self.arithmetic, self.weights, self.span = arithmetic, weights, span
        self.by_contrasts = span.cells - span.rank < span.rank
        self._summands: dict[str, list[Any]] = {}

    @cached_property
    def _columns(self) -> Any:
        if self.by_contrasts:
            return self.arithmetic.lift(self.span.contrasts)
        return self.weights.matrix * self.arithmetic.lift(self.span.basis)

    @cached_property
    def _inverse(self) -> Any:
        return (self._columns.transpose() * (self.weights.inverse * self._columns)).inv()

    def apply(self, vectors: Any) -> Any:
        part = self._columns * (self._inverse * (self._columns.transpose() * vectors))
        return part if self.by_contrasts else self.weights.matrix * vectors - part

    def trace_summands(self, component: str, covariance: Any) -> list[Any]:
        """Terms that add up to ``tr(R V)``."""
        if component not in self._summands:
            middle = self._columns.transpose() * (covariance * self._columns)
            summands = [
                sum((a * b for a, b in zip(*rows, strict=True) if b), self.arithmetic.zero)
                for rows in zip(
                    self._inverse.tolist() if middle else (), middle.tolist(), strict=False
                )
            ]
            if not self.by_contrasts:
                whole = [w * covariance[c, c] for c, w in enumerate(self.weights.entries)]
                summands = whole + [-summand for summand in summands]
            self._summands[component] = summands
        return self._summands[component]


@dataclass(eq=False)
class Form:
    """``scale * (R(smaller) - R(larger))``."""

    larger: Misfit
    smaller: Misfit
    scale: Any
    covaried: dict[str, Any] = field(default_factory=dict)
    """``V_k L`` for each component that has been asked about."""

    _columns: dict[int, Any] = field(default_factory=dict)

    @property
    def rank(self) -> int:
        return self.larger.span.rank - self.smaller.span.rank

    @cached_property
    def contrasts(self) -> Any:
        """L: independent columns that span the form's range."""
        lift = self.smaller.arithmetic.lift
        if self.larger.span.full:
            return lift(self.smaller.span.contrasts)
        return self.smaller.apply(lift(self.larger.span.added_to(self.smaller.span)))

    @cached_property
    def gram(self) -> Any:
        """``L' W^-1 L``. Where ``L = R(smaller) X1``, that is ``X1' L``."""
        if self.larger.span.full:
            return self.contrasts.transpose() * (self.smaller.weights.inverse * self.contrasts)
        added = self.smaller.arithmetic.lift(self.larger.span.added_to(self.smaller.span))
        return added.transpose() * self.contrasts

    def apply(self, vectors: Any) -> Any:
        reduced = self.smaller.apply(vectors)
        if not self.larger.span.full:
            reduced = reduced - self.larger.apply(vectors)
        return reduced * self.scale

    def column(self, cell: int) -> Any:
        """Return one column of A."""
        if cell not in self._columns:
            unit = unit_column(self.larger.span.cells, cell)
            self._columns[cell] = self.apply(self.larger.arithmetic.lift(unit))
        return self._columns[cell]
