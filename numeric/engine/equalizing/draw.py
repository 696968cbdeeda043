"""The draw of a randomized test, as a function of the data alone.

One constant seed would make the test inexact, and a fresh one would make it irreproducible. So
the seed is a digest of the data that ignores order, labels and units, and each cell's random
number is keyed by what the cell holds rather than by what it is called. Keys are hashed into
normals (SplitMix64), which serves thousands of responses at once and does not depend on NumPy's
streams.
"""

import hashlib
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from derive.model.design import Design
from derive.model.layout import Grouping, occurrence
from numeric.arrays import Floats

Keys: TypeAlias = NDArray[np.uint64]

_TIED = 1e-6
"""Cell means closer than this many standard deviations count as equal."""

_DIGEST_STEPS = 2**18
"""The digest changes with each step of this many in a unit of the log of a variance ratio."""


def _mix(keys: Keys, salt: Keys | int = 0) -> Keys:
    keys = (keys ^ np.uint64(salt)) + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def _uniform(keys: Keys) -> Floats:
    return ((keys >> np.uint64(12)).astype(float) + 0.5) / 2.0**52


class DataDraw:
    """One draw for each column of `means`, fixed by that column and the user's `seed`.

    `error` is each column's error sum of squares. It keeps the digest moving from one data set
    to the next even when large fixed effects freeze the pattern of the means.
    """

    def __init__(self, design: Design, means: Floats, error: Floats, seed: int | None) -> None:
        rows = float(design.layout.rows)
        mean_weight = design.layout.precisions.sum() / rows  # The weights' unit must not matter.
        counts, error = design.layout.precisions / mean_weight, error / mean_weight
        centred = means - counts @ means / rows
        between = counts @ centred**2
        between[between == 0] = 1
        error = np.where(error > 1e-24 * between, error, between)
        scores = centred / np.sqrt(between / rows)
        squares = scores * scores

        summary = np.log(between / error) + np.log1p(counts @ (squares * squares) / rows)
        steps = np.floor(summary * _DIGEST_STEPS + np.euler_gamma).astype(np.int64)
        salt = int.from_bytes(hashlib.blake2b(repr(seed).encode(), digest_size=8).digest())
        self.digest = _mix(steps.view(np.uint64), salt)

        # Turn the data so that they lean right: a change of sign is a change of units too.
        lean = (counts @ (squares * scores) + np.euler_gamma * np.sqrt(counts) @ scores) / rows
        self.sign = np.where(lean < -_TIED, -1.0, 1.0)
        scores = centred / np.sqrt(np.minimum(between, error) / rows)
        self.keys = _cell_keys(design, self.sign * scores)
        upright = np.flatnonzero(abs(lean) <= _TIED)
        if upright.size:
            turned = _cell_keys(design, -scores[:, upright])
            turn = turned.sum(axis=0) < self.keys[:, upright].sum(axis=0)
            self.sign[upright[turn]], self.keys[:, upright[turn]] = -1.0, turned[:, turn]

    def normals(self, stage: int) -> Floats:
        return self.sign * special.ndtri(_uniform(_mix(self.keys, _mix(self.digest, 2 * stage))))

    def chi_square(self, stage: int, df: int) -> Floats:
        return 2 * special.gammaincinv(df / 2, _uniform(_mix(_mix(self.digest, 2 * stage + 1))))


class FurtherDraws:
    """Fresh draws, `count` at a time, for the one response of `draw`: to show their spread."""

    def __init__(self, draw: DataDraw, count: int) -> None:
        self._random = np.random.Generator(np.random.SFC64(int(draw.digest[0])))
        self._ranks = np.argsort(np.argsort(draw.keys[:, 0]))
        self._sign, self._count = draw.sign, count

    def normals(self, stage: int) -> Floats:
        normals = self._random.standard_normal((len(self._ranks), self._count))
        normals = normals.take(self._ranks, axis=0)
        return normals if self._sign[0] > 0 else np.negative(normals, out=normals)

    def chi_square(self, stage: int, df: int) -> Floats:
        return self._random.chisquare(df, self._count)


def _cell_keys(design: Design, scores: Floats) -> Keys:
    """Return a key for each cell and column, from its count and the ranks of its mean and weight.

    Tied cells are told apart by the company they keep (colour refinement). Those still tied can
    be exchanged without changing the data, so it does not matter which is singled out.
    """
    order = np.argsort(scores, axis=0)
    rises = np.diff(np.take_along_axis(scores, order, axis=0), axis=0) > _TIED
    ranks = np.zeros(scores.shape, dtype=np.uint64)
    np.put_along_axis(ranks, order[1:], np.cumsum(rises, axis=0), axis=0)
    keys = _mix(_mix(ranks), design.layout.counts.astype(np.uint64)[:, None])
    if design.layout.weights is not None:
        logs, codes = np.unique(np.log(design.layout.weights), return_inverse=True)
        steps = np.cumsum(np.diff(logs, prepend=logs[0]) > _TIED).astype(np.uint64)
        keys = _mix(keys, steps[codes, None]) if steps[-1] else keys
    tied = np.flatnonzero(~rises.all(axis=0))
    if tied.size:
        refine = _Refinement(design)
        keys[:, tied] = refine(keys[:, tied])
        for column in tied[_distinct(keys[:, tied]) < len(keys)]:
            keys[:, [column]] = _single_out(keys[:, [column]], refine)
    return keys


class _Refinement:
    """Mixes into each cell's key the keys of the cells with which it shares a level.

    Terms are known by their size and kind, and by their factors' names only among their like.
    """

    def __init__(self, design: Design) -> None:
        kinds = {term: 2 * design.grouping(term).size + term.random for term in design.model.terms}
        terms = sorted(kinds, key=lambda term: (kinds[term], sorted(term.determines)))
        self.groupings = [g for g in map(design.grouping, terms) if g.size < design.layout.size]
        self._rounds = max(10, 1_000_000 // design.layout.size)

    def __call__(self, keys: Keys) -> Keys:
        """Go on with each column until a round tells no more cells apart."""
        keys, distinct, active = keys.copy(), _distinct(keys), np.arange(keys.shape[1])
        for _ in range(self._rounds):
            active = active[distinct[active] < len(keys)]
            if not active.size:
                break
            own = keys[:, active]
            company = own.copy()
            for salt, grouping in enumerate(self.groupings):
                company += _mix(_mix(_totals(own, grouping)), salt)[grouping.codes]
            keys[:, active] = _mix(company)
            before, distinct[active] = distinct[active], _distinct(keys[:, active])
            active = active[distinct[active] > before]
        return keys


def _distinct(keys: Keys) -> NDArray[np.intp]:
    return 1 + np.count_nonzero(np.diff(np.sort(keys, axis=0), axis=0), axis=0)


def _totals(keys: Keys, grouping: Grouping) -> Keys:
    totals = np.zeros((grouping.size, keys.shape[1]), dtype=np.uint64)
    np.add.at(totals, grouping.codes, keys)
    return totals


def _single_out(keys: Keys, refine: _Refinement) -> Keys:
    """Break the ties of one column: one at a time while that is cheap, then all at once."""
    for _ in range(100_000 // len(keys)):
        repeats = np.flatnonzero(occurrence(keys[:, 0]))
        if not repeats.size:
            return keys
        first = repeats[np.argmin(keys[repeats, 0])]
        keys[first] = _mix(keys[first], 1)
        keys = refine(keys)
    coarse_first: Sequence[Grouping] = [*refine.groupings, Grouping.apart(len(keys))]
    for grouping in coarse_first:
        numbers = occurrence(_totals(keys, grouping)[:, 0]).astype(np.uint64)
        keys = refine(_mix(keys, numbers[grouping.codes, None]))
    return keys
