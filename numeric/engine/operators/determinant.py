"""``log det(I - 2 s Q V)`` for complex ``s``, by elimination up a tree.

``Q = diag(q) + sum g u u'`` has coefficients of either sign, and ``V = diag(v) + sum h z z'`` has
none below zero. With ``t = 1 / (2 s)``, the determinant is ``prod (1 - q v / t)`` times
``det(H) / det(E)``, where ``E = diag(1 / g, t / h)`` and

    H = E - sum over cells of [v u u', t u z'; t z u', q t z z'] / (t - q v).

``H`` has a row for each column ``u`` or ``z``, and eliminating a node's rows touches only its
ancestors'. Its imaginary part is semi-definite, so every pivot lies in one half of the plane:
no pivoting is needed, and the logarithms add up to the branch that is continuous in ``s``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from derive.model.layout import Codes, Grouping
from numeric.arrays import Floats
from numeric.engine.operators.columns import MAX_ENTRIES, incidence
from numeric.engine.operators.products import Matrix
from numeric.engine.operators.tree import Columns, alike, folded, is_diagonal, tiers_of, width_in

Complexes: TypeAlias = NDArray[Any]

_ENTRIES = 2**17
_TINY = 1e-100
"""It stands in for a coefficient of zero."""


@dataclass(frozen=True, eq=False)
class Summand:
    """``X X'`` for these `columns`, times `sign` and coefficient number `which`.

    It is a part of ``V`` if it is `random`, and otherwise of ``Q``.
    """

    columns: Columns
    sign: int
    which: int
    random: bool


@dataclass(frozen=True, eq=False)
class _Front:
    """One tier's rows of ``H``. Each node owns `width` of them, and stands for `copies` nodes.

    `leaves` has a row for each own column, column met and node. It multiplies the factors of the
    kinds of cell that `used` names. `member` is a cell of each node.
    """

    width: int
    nodes: Grouping
    member: Codes
    copies: Floats
    leaves: Matrix
    used: Codes


class Determinant:
    """Made by `determinant`. Cells are of one *kind* if they have the same ``q`` and ``v``."""

    def __init__(
        self, kinds: Grouping, diagonals: Floats, rows: Sequence[tuple[Grouping, Floats, Floats]]
    ) -> None:
        self.counts, self._diagonals = np.bincount(kinds.codes), diagonals[..., kinds.members]
        self._signs = np.vstack([signs for _, _, signs in rows])
        self._random = self._signs[:, 1].any(axis=1)
        columns, self._fronts = np.vstack([own for _, own, _ in rows]), list[_Front]()
        for nodes, own, _ in rows:
            first = sum(front.width for front in self._fronts)
            self._fronts.append(_front(nodes, kinds, columns[first:], self._random[first:], own))
        if len(self._fronts) > 1:
            self._fronts[0] = _distinct(*self._fronts[:2])
        self._sums = {
            (low, high): incidence(
                Grouping(above.nodes.codes[below.member], above.nodes.size), below.copies
            ).T.tocsr()
            for high, above in enumerate(self._fronts[:-1])
            for low, below in enumerate(self._fronts[:high])
        }

    @property
    def work(self) -> float:
        """About the nanoseconds that one value takes."""
        leaves = sum(f.leaves.size * (1 if sparse.issparse(f.leaves) else 0.1) for f in self._fronts)
        sizes = [(len(front.member), front.width) for front in self._fronts]
        return _work(sizes) + leaves + 80 * len(self.counts)

    def diagonals(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """``q`` and ``v`` for each row of coefficients and each kind of cell."""
        return coefficients @ self._diagonals[0], coefficients @ self._diagonals[1]

    def log(self, coefficients: Floats, s: Complexes) -> Complexes:
        """``log det(H) / det(E)`` for each row of coefficients, at its ``s`` above the real axis."""
        step = max(2, _ENTRIES // max(front.leaves.shape[0] for front in self._fronts))
        blocks = (slice(start, start + step) for start in range(0, len(s), step))
        return np.concatenate([self._log(coefficients[at], 0.5 / s[at].conj()) for at in blocks])

    def _log(self, coefficients: Floats, t: Complexes) -> Complexes:
        q, v = (values.T for values in self.diagonals(coefficients))
        inverse = 1 / (t - q * v)
        factors = np.vstack([v * inverse, t * inverse, q * t * inverse])
        scales = self._signs.sum(axis=1) @ coefficients.T
        diagonal = np.where(self._random[:, None], t, 1) / np.where(scales == 0, _TINY, scales)
        total, done = np.zeros(len(t), dtype=complex), list[tuple[Complexes, Complexes]]()
        for high, front in enumerate(self._fronts):
            met, width = len(diagonal), front.width
            if not width:
                break
            own, diagonal = diagonal[:width], diagonal[width:]
            panel = front.leaves @ np.ascontiguousarray(factors[front.used]).view(float)
            panel = panel.view(complex).reshape(width, met, -1, len(t))
            for place in range(width):
                panel[place, place] += own[place]
            if front is self._fronts[-1]:
                square = panel[:, :, 0].transpose(2, 0, 1)
                for below, (rows, ratios) in zip(self._fronts, done, strict=False):
                    square = square - _crossed(rows[:, -met:], ratios[:, -met:], below.copies)
                total += _log_determinants(square) - _upper_log(own).sum(axis=0)
                break
            for low, (rows, ratios) in enumerate(done):
                for place in range(width):
                    later = slice(place - met, None)
                    taken = (ratios[:, place - met, None] * rows[:, later]).sum(axis=0)
                    for column, entries in enumerate(taken, start=place):
                        summed = self._sums[low, high] @ entries.view(float)
                        panel[place, column] -= summed.view(complex)
            total += _eliminate(panel, own, front.copies, done)
        return total.conj()


def _upper_log(values: Complexes) -> Complexes:
    """For values that only rounding can take below the real axis."""
    return np.log(abs(values)) + 1j * np.arctan2(abs(values.imag), values.real)


def _eliminate(
    panel: Complexes, own: Complexes, copies: Floats, done: list[tuple[Complexes, Complexes]]
) -> Complexes:
    """Eliminate a tier's rows, keep them and their ratios to the pivots, and sum the logarithms."""
    width = len(panel)
    ratios = np.empty_like(panel[:, width:])
    sizes, angles = np.ones(panel.shape[2:]), np.zeros(panel.shape[2:])
    logs = np.zeros(panel.shape[3])
    for place, row in enumerate(panel):
        real, imaginary = row[place].real, abs(row[place].imag)
        square = real * real + imaginary * imaginary
        inverse = row[place].conj() * (1 / square)
        sizes *= square * abs(own[place]) ** -2
        angles += np.arctan2(imaginary, real)
        if place % 8 == 7 or place == width - 1:
            logs, sizes = logs + copies @ np.log(sizes) / 2, np.ones_like(sizes)
        for later in range(place + 1, width):
            panel[later, later:] -= (row[later] * inverse) * row[later:]
        np.multiply(row[width:], inverse, out=ratios[place])
    done.append((panel[:, width:], ratios))
    return logs + 1j * (copies @ angles - copies.sum() * _upper_log(own).imag.sum(axis=0))


def _crossed(rows: Complexes, ratios: Complexes, copies: Floats) -> Complexes:
    """What eliminating these rows takes from the root, for each value of ``t``."""
    if rows.shape[1] <= 3:
        return (copies @ (ratios[:, :, None] * rows[:, None])).sum(axis=0).transpose(2, 0, 1)
    shape = rows.shape[3], rows.shape[1], -1
    left, right = (m.transpose(3, 1, 0, 2).reshape(shape) for m in (ratios * copies[:, None], rows))
    return np.ascontiguousarray(left) @ np.ascontiguousarray(right).mT


def _log_determinants(squares: Complexes) -> Complexes:
    """The sum of the pivots' logarithms, by halves."""
    size = squares.shape[1]
    if size > 16:
        first, rest = slice(size // 2), slice(size // 2, None)
        solved = np.linalg.solve(squares[:, first, first], squares[:, first, rest])
        left = squares[:, rest, rest] - squares[:, rest, first] @ solved
        return _log_determinants(squares[:, first, first]) + _log_determinants(left)
    panel = squares.transpose(1, 2, 0).copy()
    for place, row in enumerate(panel[:-1], start=1):
        panel[place:, place:] -= row[place:, None] * (row[place:] / row[place - 1])
    return _upper_log(panel.diagonal()).sum(axis=1)


def _front(
    nodes: Grouping, kinds: Grouping, met: Floats, random: NDArray[np.bool_], own: Floats
) -> _Front:
    pairs = nodes.cross(kinds)
    node, kind = nodes.codes[pairs.members], kinds.codes[pairs.members]
    entries = np.empty((len(own), len(met), pairs.size))
    columns = np.ascontiguousarray(met.T)
    for place, column in enumerate(own):
        entries[place] = -(incidence(pairs, column).T @ columns).T
    orders = (random[: len(own), None].astype(int) + random).reshape(-1, 1)
    present, orders = np.unique(orders, return_inverse=True)
    used = (present[:, None] * kinds.size + np.arange(kinds.size)).ravel()
    ends = np.cumsum(np.tile(np.bincount(node), len(orders)))
    leaves = sparse.csr_array(
        (entries.ravel(), (orders * kinds.size + kind).ravel(), np.append(0, ends)),
        (len(ends), len(used)),
    )
    if 8 * leaves.nnz > len(ends) * len(used):
        leaves = leaves.toarray()
    return _Front(len(own), nodes, nodes.members, np.ones(nodes.size), leaves, used)


def _distinct(front: _Front, above: _Front) -> _Front:
    """Keep one of the lowest nodes that have the same parent and the same rows."""
    marks = front.leaves @ np.random.default_rng(0).uniform(1, 2, len(front.used))
    same = alike(marks.reshape(-1, front.nodes.size).T, above.nodes.codes[front.member])
    if same.size == front.nodes.size:
        return front
    kept = (np.arange(0, len(marks), front.nodes.size)[:, None] + same.members).ravel()
    copies = np.bincount(same.codes).astype(float)
    return replace(
        front, member=front.member[same.members], copies=copies, leaves=front.leaves[kept]
    )


def _work(tiers: Sequence[tuple[int, int]]) -> float:
    """Of the elimination, from each tier's number of nodes and the columns that one owns."""
    root = tiers[-1][1]
    total, met = 0.6 * root**3 + 60 * root**2, sum(width for _, width in tiers)
    for nodes, width in tiers[:-1]:
        above = met - width - root
        products = met * (width / 2 + 2) + 2 * above * (above / 2 + root) + root * (3 + root / 10)
        total, met = total + nodes * width * (30 + 2.5 * products), met - width
    return total


def determinant(summands: Sequence[Summand], count: int, most_work: float) -> Determinant | None:
    """For `count` coefficients. None, if a value would take over about `most_work` nanoseconds."""
    cells = summands[0].columns.shape[0]
    diagonals, wide = np.zeros((2, cells, count)), []
    for summand in summands:
        if is_diagonal(columns := summand.columns):
            squares = (columns * columns).sum(axis=1)
            diagonals[int(summand.random), :, summand.which] += summand.sign * squares
        else:
            wide.append(summand)
    tiers = tiers_of([summand.columns for summand in wide], cells)
    widths = [sum(width_in(t.nodes, wide[number].columns) for number in t.blocks) for t in tiers]
    kinds = alike(np.hstack(list(diagonals)))
    # Rows that cancel, and nodes that are alike, may yet save most of the work.
    least = _work([(min(t.nodes.size, 100), w) for t, w in zip(tiers, widths, strict=True)]) / 4
    entries = max(w * min(cells, t.nodes.size * kinds.size) for t, w in zip(tiers, widths, strict=True))
    if least > most_work or max(cells, entries) * sum(widths) > MAX_ENTRIES / 4:
        return None
    rows = [(t.nodes, *_rows(t.nodes, [wide[n] for n in t.blocks], count)) for t in tiers]
    found = Determinant(kinds, diagonals.transpose(0, 2, 1), rows)
    return found if found.work <= most_work else None


def _rows(nodes: Grouping, summands: Sequence[Summand], count: int) -> tuple[Floats, Floats]:
    """A tier's folded columns, each once, and their signs by side and coefficient."""
    parts = [folded(nodes, summand.columns) for summand in summands]
    rows = np.vstack([np.empty((0, len(nodes.codes))), *parts])
    owners = [summand for summand, part in zip(summands, parts, strict=True) for _ in part]
    marks = rows @ np.random.default_rng(0).standard_normal((rows.shape[1], 2))
    signs = np.zeros((len(rows), 2, count))
    for number, owner in enumerate(owners):
        near = abs(marks[: number + 1] - marks[number]) <= 1e-13 * abs(marks[number]).max()
        twin = next(n for n in np.flatnonzero(near.all(axis=1)) if owners[n].random == owner.random)
        signs[twin, int(owner.random), owner.which] += owner.sign
    kept = signs.any(axis=(1, 2))
    return rows[kept], signs[kept]
