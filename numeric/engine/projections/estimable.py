"""The spaces of terms where large factors cross, from one elimination and no more.

A contrast ``l`` in the model's span is known by its *function* ``f = X' l``, which has an entry for
each level of the finest terms ``X``. Any other term is ``X E``, where ``E`` joins levels. In the
notation of `marginal`, with ``C`` holding the ``E`` of X0 and the relations among the columns of
``X``, the Type III functions are those with

    C' f = 0,    (sum over X2 of E E') f in span(E1, C).

Neither the cells nor the counts come into that. The coordinates of ``l`` are the entries of ``f``
on the absorbed term, scaled, and then a few more, ``W' f``.
"""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sparse

from derive.errors import LimitError
from derive.model.layout import Codes, Grouping
from numeric.arrays import Floats
from numeric.engine.projections.checked_bases import (
    CLEAR,
    Unsuited,
    clear_basis,
    independent,
    orthonormalized,
)
from numeric.engine.projections.columns import MAX_ENTRIES, Block, Scaled, width
from numeric.engine.projections.coordinates import Coordinates
from numeric.engine.projections.elimination import Elimination, ranges
from numeric.engine.projections.inner import Graph, InnerSpace
from numeric.engine.projections.iterative import solve
from numeric.engine.projections.pieces import most_fill
from numeric.engine.projections.products import dense, side_by_side, times, transposed
from numeric.engine.projections.simplification import comparable
from numeric.engine.projections.spans import unit_blocks, without
from numeric.engine.projections.subspaces import Combined, DenseSpace, GroupSpace, Subspace

FEW_FUNCTIONS = 64
"""So many are always written out; and more, if the model has as many dense coordinates."""

SWEPT = 24
"""A term of X0 with more levels is swept out, if it is the largest within its finest term."""

_MOST_CONSTRAINTS = 100
_ON_CELLS = 4

_SOUND = 2e-13
"""Coordinates are used as they are, so they must be this near to orthonormal."""


class Estimable:
    """The functions of one span."""

    def __init__(self, home: Coordinates, eliminated: Elimination) -> None:
        self.home, self._eliminated = home, eliminated
        places = ranges([part.columns.shape[1] for _, part in eliminated.parts])
        self.places = {own: places[number] for own, number in eliminated.plain_parts.items()}
        """The columns of each finest term, the absorbed one first."""
        self.absorbed = len(places[0])

    @cached_property
    def _suits(self) -> bool:
        """Terms that cross only within many small sets are better kept sparse."""
        own = self._eliminated
        inverses = (basis.inverse for basis in own.bases[1:] if sparse.issparse(basis.inverse))
        return (
            len(self.places) == len(own.parts)
            and all(T.size > most_fill(T.shape[1]) * T.shape[1] for T in inverses)
            and own.columns.shape[1] - own.rank <= _MOST_CONSTRAINTS
            and own.columns.shape[1] * (own.rank - self.absorbed) <= MAX_ENTRIES / 8
            and not own.missed.size
            and own.error <= _SOUND
        )

    @cached_property
    def scales(self) -> Floats:
        """What brings each column to length 1."""
        return np.concatenate([part.coding.diagonal() for _, part in self._eliminated.parts])

    @cached_property
    def further(self) -> Floats:
        """``W``, for the unit columns."""
        bases = (dense(reduce(times, basis.steps)) for basis in self._eliminated.bases[1:])
        return np.hstack([np.empty((len(self.scales), 0)), *bases])

    @cached_property
    def relations(self) -> Floats:
        """Orthonormal combinations of the unit columns that vanish."""
        null = (dense(own) for own in self._eliminated.null)
        return np.linalg.qr(np.hstack([np.empty((len(self.scales), 0)), *null]))[0]

    def added(self, larger: Sequence[Block], smaller: Sequence[Block]) -> Subspace | None:
        """What one finest term adds to the others and its own margins. None, if unsuited.

        Without margins, the span of the others is as good, and its traces are cheaper.
        """
        terms = [block for block in without(larger, smaller) if isinstance(block, Grouping)]
        if len(terms) != 1 or len(without(larger, smaller)) > 1:
            return None
        margins = (own for own in smaller if isinstance(own, Grouping) and own.size > 1)
        return self.space(terms[0], smaller, ()) if any(map(terms[0].refines, margins)) else None

    def space(
        self, tested: Block, rest: Sequence[Block], finer: Sequence[Block]
    ) -> Subspace | None:
        """The Type III space; or with nothing `finer`, what the term adds. None, if unsuited."""
        terms = [block for block in (tested, *finer) if isinstance(block, Grouping)]
        if len(terms) <= len(finer) or not self._suits:
            return None
        try:
            inner = _Hypothesis(self, terms[0], rest, terms[1:] or terms).space()
        except (Unsuited, LimitError):
            return None
        if not inner.rank:
            return Combined([])
        if isinstance(inner, DenseSpace) and inner.rank <= _ON_CELLS:
            return DenseSpace(self.home.vectors(inner.basis))
        return InnerSpace(self.home, inner)


class _Hypothesis:
    """Its functions vanish on the finest terms of X0. Their *items* are the others' levels."""

    def __init__(
        self, span: Estimable, tested: Grouping, rest: Sequence[Block], finer: Sequence[Grouping]
    ) -> None:
        self._span, self._tested = span, tested
        self._own = [grouping for grouping in span.places if grouping in finer]
        others = [grouping for grouping in span.places if grouping not in finer]
        covariates = [block for block in rest if not isinstance(block, Grouping)]
        if (
            not self._own
            or without(others, rest)
            or sum(map(width, covariates)) > _MOST_CONSTRAINTS
        ):
            raise Unsuited
        self._items = np.concatenate([span.places[grouping] for grouping in self._own])
        self._scales = span.scales[self._items, None]
        self._rows = dict(zip(self._own, ranges([own.size for own in self._own]), strict=True))

        def open_to(blocks: Sequence[Block]) -> list[Grouping]:
            groupings = (block for block in blocks if isinstance(block, Grouping))
            return [own for own in groupings if not any(g.refines(own) for g in others)]

        self._coarser = open_to(without(finer, self._own))
        related, self._adjustment = self._covariates(covariates, rest)
        relations = clear_basis(np.hstack([span.relations, related])[self._items])
        self._near, far = self._split(open_to(rest))
        if sum(own.size for own in far) + relations.shape[1] > _MOST_CONSTRAINTS:
            raise Unsuited
        columns = np.hstack([*map(self._written, far), np.linalg.qr(self._scales * relations)[0]])
        self._swept = self._sweep(np.ones(len(self._items)))
        self._far = clear_basis(self._swept.reject(columns))

    def _lift(self, term: Grouping) -> tuple[Grouping, Codes]:
        """The finest term that holds one, and its level at each of that one's."""
        if (holder := next((own for own in self._own if own.refines(term)), None)) is None:
            raise Unsuited
        return holder, term.codes[holder.members]

    def _written(self, term: Grouping, levels: Codes | None = None) -> Floats:
        """The unit columns of ``E``, for all of a term's levels or for some."""
        holder, codes = self._lift(term)
        levels = np.arange(term.size) if levels is None else levels
        columns = np.zeros((len(self._items), len(levels)))
        columns[self._rows[holder]] = (codes[:, None] == levels) / np.bincount(codes)[levels] ** 0.5
        return columns

    def _split(self, terms: Sequence[Grouping]) -> tuple[dict[Grouping, Grouping], list[Grouping]]:
        """The term that is swept out of each finest one, and the terms that are written out."""
        near, far = dict[Grouping, Grouping](), list[Grouping]()
        for term in sorted(terms, key=lambda term: -term.size):
            if term.size > SWEPT and (holder := self._lift(term)[0]) not in near:
                near[holder] = term
            elif not any(own.refines(term) for own in (*near.values(), *far)):
                far.append(term)
        return near, far

    def _sweep(self, scale: Floats) -> Subspace:
        """The span of the near terms' ``E``, with its rows times `scale`."""
        if not self._near:
            return Combined([])
        codes, met, size = np.zeros(len(scale), dtype=np.int64), np.zeros(len(scale)), 0
        for holder, term in self._near.items():
            codes[self._rows[holder]], met[self._rows[holder]] = size + self._lift(term)[1], 1
            size += term.size
        return GroupSpace(Grouping(codes, size), scale * met)

    def _covariates(self, blocks: Sequence[Block], rest: Sequence[Block]) -> tuple[Floats, Floats]:
        """The combinations of the unit columns that these blocks span too; and the map from a
        contrast's first coordinates to the last ones, which keep it clear of the blocks."""
        span, home = self._span, self._span.home
        first = span.absorbed + span.further.shape[1]
        if not blocks and first == home.space.rank:
            return span.relations[:, :0], np.empty((0, first))
        plain = [comparable([b], rest)[0] if isinstance(b, Scaled) else b for b in blocks]
        columns = clear_basis(unit_blocks(plain, home.root))
        inside, outside = np.split(home.of_vectors(columns), [first])
        left, sines, right = np.linalg.svd(outside)
        if len(sines) < len(outside) or np.any(sines < CLEAR):
            raise Unsuited
        apart, shared = np.split(inside @ right.T, [len(sines)], axis=1)
        related = span.further @ shared[span.absorbed :]
        related[: span.absorbed] += shared[: span.absorbed]
        return np.linalg.qr(related)[0], -(left / sines) @ apart.T

    def _reject(self, functions: Floats) -> Floats:
        swept = self._swept.reject(functions)
        return swept - self._far @ (self._far.T @ swept)

    def space(self) -> Subspace:
        """In the span's coordinates."""
        levels = np.arange(self._tested.size)
        if near := self._near.get(self._tested):
            # Once its groups are swept out, one level of each follows from the others.
            levels = np.delete(levels, self._tested.codes[near.members])
        if len(levels) <= max(FEW_FUNCTIONS, self._span.further.shape[1]):
            return self._written_out(levels)
        lone = self._items[-1] < self._span.absorbed and not self._coarser
        if not lone or (self._near and not near):
            raise Unsuited
        top = self._whole_term() if self._tested in self._own else self._coarse_term()
        further, absorbed = self._span.further[: len(self._items)], self._span.absorbed
        added = self._adjustment[:, :absorbed].T + further @ self._adjustment[:, absorbed:].T
        return Graph(top, np.hstack([further, added]))

    def _written_out(self, levels: Codes) -> DenseSpace:
        functions = independent(self._reject(self._written(self._tested, levels)))
        if self._coarser and functions.size:
            lifts = side_by_side(list(map(self._sparse, self._coarser)))
            sums = transposed(lifts)

            def weighed(own: Floats) -> Floats:
                return own + self._reject(lifts @ (sums @ self._reject(own)))

            functions = self._reject(solve(weighed, functions))
        span = self._span
        totals, top = self._scales * functions, span.absorbed * (self._items[0] == 0)
        found = np.vstack([totals[:top], times(span.further[self._items].T, totals)])
        found = np.vstack([found, self._adjustment[:, span.absorbed - top :] @ found])
        basis = np.zeros((span.home.space.rank, found.shape[1]))
        basis[span.absorbed - top :] = orthonormalized(found)
        return DenseSpace(basis)

    def _sparse(self, term: Grouping) -> sparse.csr_array:
        holder, codes = self._lift(term)
        ends = np.clip(np.arange(len(self._items) + 1) - self._rows[holder][0], 0, holder.size)
        return sparse.csr_array((np.ones(holder.size), codes, ends), (len(self._items), term.size))

    def _whole_term(self) -> Subspace:
        """The scaled functions of the absorbed term itself: all that ``C`` leaves."""
        size, near = len(self._items), self._sweep(1 / self._scales[:, 0])
        far = _spanning(near.reject(self._far / self._scales))
        return Combined([GroupSpace(Grouping.apart(size), np.ones(size))], [near, far])

    def _coarse_term(self) -> Subspace:
        """Those of a coarser term: ``span(E1, C)``, less the part that ``C`` sees."""
        levels = Grouping(self._lift(self._tested)[1], self._tested.size)
        beyond = clear_basis(GroupSpace(levels, np.ones(len(self._items))).reject(self._far))
        own = GroupSpace(levels, self._scales[:, 0])
        both = [own, _spanning(own.reject(self._scales * beyond))]
        return Combined(both, [_spanning(Combined(both).project(self._far / self._scales))])


def _spanning(columns: Floats) -> DenseSpace:
    return DenseSpace(orthonormalized(columns))
