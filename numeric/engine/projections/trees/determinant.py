"""``log det(I - 2 s Q V)`` for complex ``s``, by elimination up a tree.

``Q = diag(q) + sum g u u'`` has coefficients of either sign, and ``V = diag(v) + sum h z z'`` has
none below zero. With ``t = 1 / (2 s)``, the determinant is ``prod (1 - q v / t)`` times
``det(H) / det(E)``, where ``E = diag(1 / g, t / h)`` and

    H = E - sum over cells of [v u u', t u z'; t z u', q t z z'] / (t - q v).

``H`` has a row for each column ``u`` or ``z``, and eliminating a node's rows touches only its
ancestors'. Its imaginary part is semi-definite, so every pivot lies in one half of the plane:
no pivoting is needed, and the logarithms add up to the branch that is continuous in ``s``.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial, reduce
from operator import iadd, mul
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.projections.columns import MAX_ENTRIES, incidence
from numeric.engine.projections.trees.fronts import (
    Front,
    Summand,
    Tree,
    flattened,
    fronts_of,
    rows_of,
)
from numeric.engine.projections.trees.tiers import is_diagonal, tiers_of, width_in

Values: TypeAlias = NDArray[Any]
"""Real or complex, with one for each value of ``s`` along the last axis."""

Cheap: TypeAlias = Callable[[float, float], bool]
"""Whether such `Determinant.work` can be afforded."""

_ENTRIES = 2**16
"""The numbers in one block of work, which then stays in the cache."""

_TINY = 1e-100
"""It stands in for a coefficient of zero."""


class Determinant:
    """Made by `determinant`. Its methods take a row of coefficients for each value of ``s``.

    A tier's *panel* holds the upper triangle of its rows of ``H - E``, row by row, for each node.
    """

    def __init__(self, tree: Tree) -> None:
        self._tiers, self._fronts = tree.tiers, fronts_of(tree)
        self._counts = np.bincount(tree.kinds.codes, tree.counts)
        self._diagonals = np.hstack(list(tree.diagonals.take(tree.kinds.members, axis=2)))
        self._sum = cache(partial(_sum_over_children, self._fronts))
        widths = [front.width for front in self._fronts]
        self._met = [sum(widths[height:]) for height in range(len(widths))]
        self._low = min(1, len(widths) - 1)
        self._sizes = [front.leaves.shape[0] for front in self._fronts]
        self.state_size = 1 + sum(self._sizes[self._low :])

    @property
    def work(self) -> tuple[float, float]:
        """About the nanoseconds that a complex value takes in `lower`, and in `upper`."""
        leaves = (f.leaves.size * (1 if sparse.issparse(f.leaves) else 0.2) for f in self._fronts)
        each = _work([(len(front.members), front.width) for front in self._fronts])
        return sum(leaves) + 80 * len(self._counts) + sum(each[: self._low]), sum(each[self._low :])

    def lower(self, coefficients: Floats, s: Values) -> Values:
        """Return the *state* once the cells and the lowest tier are eliminated.

        That is the logarithm so far, and then the other tiers' panels. It is analytic in ``s``,
        which has a row for each row of coefficients. Past a real singularity it means nothing.
        """
        blocks = _blocks(len(s), max(*self._sizes, len(self._counts)), s.shape[1])
        return np.hstack(
            [self._lower(coefficients[at], 0.5 / s[at].conj()) for at in blocks]
        ).conj()

    def upper(self, coefficients: Floats, s: Values, state: Values) -> Values:
        """Return the whole logarithm, from the state at some ``s`` above the real axis."""
        parts = (
            self._upper(coefficients[at], 0.5 / s[at].conj(), state[:, at].conj())
            for at in _blocks(len(s), len(state))
        )
        return np.concatenate(list(parts)).conj()

    def _lower(self, coefficients: Floats, t: Values) -> Values:
        # The kinds run along the last axis here, as they may be thousands.
        q, v = (coefficients @ self._diagonals).reshape(len(t), 2, 1, -1).swapaxes(0, 1)
        gaps = t[:, :, None] - q * v
        factors = np.empty((*t.shape, 3, len(self._counts)), dtype=gaps.dtype)
        np.divide(t[:, :, None], gaps, out=factors[:, :, 1])
        np.divide(v, gaps, out=factors[:, :, 0])
        np.multiply(q, factors[:, :, 1], out=factors[:, :, 2])
        panels = [
            _real_times(front.leaves, factors[:, :, front.forms].reshape(t.size, -1).T)
            for front in self._fronts
        ]
        if np.isrealobj(t):
            log = -(np.log(factors[:, :, 1]) @ self._counts).ravel()
        else:
            log = _log_ratios(gaps.reshape(t.size, -1).T[None], t.reshape(1, -1), self._counts)
        if self._low:
            own = self._own(0, coefficients.repeat(t.shape[1], axis=0), t.ravel())
            log += self._eliminate(0, panels, own)
        return np.vstack([log, *panels[self._low :]])

    def _upper(self, coefficients: Floats, t: Values, state: Values) -> Values:
        log, *rest = np.split(state, np.cumsum([1, *self._sizes[self._low : -1]]))
        panels, root = [log] * self._low + rest, len(self._fronts) - 1
        for height in range(self._low, root):
            log += self._eliminate(height, panels, self._own(height, coefficients, t))
        if width := self._fronts[root].width:
            own, indices = self._own(root, coefficients, t), _indices(width, width)
            panels[root][indices.diagonal()] += own
            pivots = _pivots(panels[root].T[:, indices])
            log += _log_ratios(pivots.T[:, None], own, np.ones(1))
        return log[0]

    def _own(self, height: int, coefficients: Floats, t: Values) -> Values:
        """Return a tier's entries of ``E``."""
        scales = self._tiers[height].signs @ coefficients.T
        return np.where(self._tiers[height].random[:, None], t, 1) / np.where(scales, scales, _TINY)

    def _eliminate(self, height: int, panels: list[Values], own: Values) -> Values:
        """Take a tier's rows out of the panels above it, and return the logarithm they add."""
        front, met, count = self._fronts[height], self._met[height], own.shape[1]
        if not front.width:
            return np.zeros(count)
        starts = _indices(front.width, met).diagonal()
        panel = panels[height].reshape(-1, len(front.members), count)
        rows, above = np.split(panel, starts[1:]), met - front.width
        ratios = np.empty((front.width, above, *panel.shape[1:]), dtype=panel.dtype)
        for index, row in enumerate(rows):
            row[0] += own[index]
            inverse = 1 / row[0]
            for later, other in enumerate(rows[index + 1 :], start=1):
                other -= (row[later] * inverse) * row[later:]
            np.multiply(row[len(row) - above :], inverse, out=ratios[index])
        self._pass_up(height, panels, np.array([row[len(row) - above :] for row in rows]), ratios)
        return _log_ratios(panel[starts], own, front.copies)

    def _pass_up(self, height: int, panels: list[Values], rows: Values, ratios: Values) -> None:
        """Take the products of a tier's rows from the panels of its ancestors."""
        copies, count = self._fronts[height].copies, rows.shape[3]
        for high, front in enumerate(self._fronts[height + 1 :], start=height + 1):
            if front.nodes.size == 1 and front.width > 3:
                left = np.multiply(ratios.transpose(3, 1, 0, 2), copies, order="C")
                shape = count, front.width, -1
                square = left.reshape(shape) @ rows.transpose(3, 1, 0, 2).copy().reshape(shape).mT
                panels[high] -= square[:, *_upper_triangle(front.width)].T
                continue
            start = 0
            for _ in range(front.width):
                products = reduce(iadd, map(mul, ratios[:, 0], rows)).reshape(-1, count)
                summed = _real_times(self._sum(height, high, rows.shape[1]), products)
                panels[high][start : (start := start + len(summed))] -= summed
                rows, ratios = rows[:, 1:], ratios[:, 1:]


def _sum_over_children(fronts: list[Front], low: int, high: int, columns: int) -> sparse.csc_array:
    below, above = fronts[low], fronts[high].nodes
    codes = above.codes[below.members] + above.size * np.arange(columns)[:, None]
    parents = Grouping(codes.ravel(), columns * above.size)
    return incidence(parents, np.tile(below.copies, columns)).T


def _blocks(count: int, size: int, each: int = 1) -> Iterator[slice]:
    step = max(10, each, _ENTRIES // size) // each
    return (slice(start, start + step) for start in range(0, count, step))


def _real_times(matrix: Any, values: Values) -> Values:
    if np.isrealobj(values):
        return matrix @ values
    return (matrix @ np.ascontiguousarray(values).view(float)).view(values.dtype)


_upper_triangle = cache(np.triu_indices)


@cache
def _indices(width: int, met: int) -> NDArray[np.intp]:
    """Return the index in a panel of each entry of a tier's own square."""
    indices = np.zeros((width, met), dtype=np.intp)
    upper = np.triu_indices(width, m=met)
    indices[upper] = np.arange(len(upper[0]))
    return np.maximum(indices[:, :width], indices[:, :width].T)


def _log_ratios(pivots: Values, own: Values, copies: NDArray[Any]) -> Values:
    """Return ``sum log(pivot / own)`` over rows and nodes. Pivots lie above the real axis."""
    if not np.iscomplexobj(pivots):
        return (copies @ np.log(pivots * (1 / own[:, None]))).sum(axis=0)
    sizes = (pivots.real**2 + pivots.imag**2) * abs(own[:, None]) ** -2
    angles = np.arctan2(abs(pivots.imag), pivots.real)
    angles -= np.arctan2(abs(own.imag), own.real)[:, None]
    return (copies @ np.log(sizes) / 2 + 1j * (copies @ angles)).sum(axis=0)


def _pivots(squares: Values) -> Values:
    """Return the pivots of each symmetric matrix in a stack, found by halves."""
    size = squares.shape[1]
    if size > 16:
        first, rest = slice(size // 2), slice(size // 2, None)
        solved = np.linalg.solve(squares[:, first, first], squares[:, first, rest])
        left = squares[:, rest, rest] - squares[:, rest, first] @ solved
        return np.hstack([_pivots(squares[:, first, first]), _pivots(left)])
    panel = squares.transpose(1, 2, 0).copy()
    for index, row in enumerate(panel[:-1], start=1):
        panel[index:, index:] -= row[index:, None] * (row[index:] * (1 / row[index - 1]))
    return panel.diagonal()


def _work(tiers: Sequence[tuple[int, int]]) -> list[float]:
    """Return about the nanoseconds that each tier takes, from its nodes and one node's columns."""
    root, met, each = tiers[-1][1], sum(width for _, width in tiers), []
    for nodes, width in tiers[:-1]:
        met -= width
        between = met - root
        products = (met + width / 3) * (width / 2 + 2) + 2 * between * (between / 2 + root)
        each.append(nodes * width * (30 + 2.5 * (products + root * (3 + root / 10))))
        each[-1] += 5 * width * root**2
    return [*each, 0.6 * root**3 + 60 * root**2]


def root_fits(cells: int, width: int, cheap: Cheap) -> bool:
    """Whether so many dense columns leave any hope of a `determinant`."""
    return cheap(0, _work([(1, width)])[0]) and cells * width <= MAX_ENTRIES / 4


def determinant(summands: Sequence[Summand], count: int, cheap: Cheap) -> Determinant | None:
    """Return the determinant of summands with `count` coefficients, or None if not `cheap`."""
    cells, root = len(summands[0].scale), [s for s in summands if not s.is_sparse]
    diagonals, wide = np.zeros((2, count, cells)), []
    for summand in (s for s in summands if s.is_sparse):
        if is_diagonal(columns := summand.columns):
            squares = columns.power(2) @ np.ones(summand.width) * summand.scale**2
            diagonals[int(summand.random), summand.which] += summand.sign * squares
        else:
            wide.append(summand)
    tiers = tiers_of([summand.columns for summand in wide], cells)
    owned = [(tier.nodes, [wide[number] for number in tier.blocks]) for tier in tiers]
    widths = [sum(width_in(nodes, s.columns) for s in own) for nodes, own in owned]
    owned[-1][1].extend(root)
    widths[-1] += sum(s.width for s in root)
    if not root_fits(cells, widths[-1], cheap) or cells * sum(widths) > MAX_ENTRIES / 4:
        return None
    rows = [rows_of(nodes, own, count) for nodes, own in owned]
    tree = flattened(Tree(rows, diagonals, np.ones(cells)))
    sizes = [(tier.nodes.size, len(tier.columns)) for tier in tree.tiers]
    entries = max(min(cells, nodes * tree.kinds.size) * width for nodes, width in sizes)
    # Under a narrow root, nodes that are alike may yet save most of the work.
    least = sum(_work(sizes)[:-1]) / (20 if sizes[-1][1] < 10 else 1)
    if not cheap(least, 0) or entries * sum(widths) > MAX_ENTRIES / 2:
        return None
    found = Determinant(tree)
    return found if cheap(*found.work) else None
