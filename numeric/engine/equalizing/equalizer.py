"""The transformation behind the equalized test (Khuri 1986; Ofversten 1993; Khuri, Littell 1987).

Each stage estimates the effects of one nuisance term ``U``, finest first. The estimates have the
covariance ``s_U I + d L``, where ``d`` is the error variance so far. Adding noise with the
covariance ``d (lam I - L)``, made from what lies outside ``U``, leaves ``(s_U + lam d) I``: the
new error. After the last stage the tested term is tested as in a one-way layout.

A stage's maps commute with any relabelling of the cells, so the result depends on the labels
only if the draw does.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from derive.errors import LimitError
from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.equalizing.angles import principal_axes, split_off
from numeric.engine.projections.columns import Block, effect_columns, holds, incidence, width
from numeric.engine.projections.dense import squared_norms
from numeric.engine.projections.products import Matrix, dense
from numeric.engine.projections.simplification import simplify, unrestrict
from numeric.engine.projections.spans import ColumnSpace
from numeric.engine.projections.subspaces import Combined, DenseSpace, GroupSpace, Subspace

SMALL = 300
"""Up to this many levels, a stage pads as little as possible, at a cubic cost."""

LARGE = 2_500
"""Up to this many, it does so when the linear-time stage does not apply."""


class Draw(Protocol):
    """The randomness of the test. Each column is one draw."""

    def normals(self, stage: int) -> Floats:
        """Return a standard normal for each cell."""

    def chi_square(self, stage: int, df: int) -> Floats:
        """Return one chi-square, independent of the normals."""


class Stage(ABC):
    """One nuisance term. Its input has independent errors with variances ``d / root^2``."""

    root: Floats
    fitted: Subspace
    """The whitened span of the term and of everything projected out."""
    lam: float
    padded: np.ndarray
    """Which coordinates of the output get noise."""
    others: list[Block]
    """What is still to be projected out of the output."""

    def estimate(self, vectors: Floats) -> Floats:
        """Return the estimates of the term's effects."""
        return self._estimate(self.root[:, None] * vectors)

    @abstractmethod
    def _estimate(self, whitened: Matrix) -> Floats: ...

    @abstractmethod
    def carry(self, normals: Floats) -> Floats:
        """Turn standard normals on the input into standard normals on the output."""

    @abstractmethod
    def spread(self, normals: Floats) -> Floats:
        """Give standard normals the covariance ``lam I - L``."""

    @property
    def padding_rank(self) -> int:
        return int(self.padded.sum())

    def follow(self, block: Block) -> Block:
        """Return a coarser term's columns, in the coordinates of the output."""
        if isinstance(block, Grouping):
            return self._estimate(incidence(block, self.root))
        return self.estimate(effect_columns(block, len(self.root)))


class SpectralStage(Stage):
    """Projects first, then pads in the eigenvectors of ``L``: the least padding that will do."""

    def __init__(self, root: Floats, others: Sequence[Block], nuisance: Block) -> None:
        removed = ColumnSpace(others, root)
        self._basis, values = principal_axes(removed, nuisance, root)
        self.root, self.others, self._values = root, [], values[:, None]
        self.fitted = Combined([removed, DenseSpace(self._basis)])
        self.lam = float(self._values[-1, 0] ** -2)
        gap = self.lam - self._values[:, 0] ** -2
        self.padded = gap > 1e-10 * self.lam
        self._spread = np.sqrt(np.where(self.padded, gap, 0))[:, None]

    def _estimate(self, whitened: Matrix) -> Floats:
        return self.carry(whitened) / self._values

    def carry(self, normals: Floats) -> Floats:
        return self._basis.T @ normals

    def spread(self, normals: Floats) -> Floats:
        return self._spread * normals


class LevelStage(Stage):
    """Pads each level's mean up to the noisiest, and projects afterwards: linear in the cells.

    Adjusting the means for terms that cross the levels adds a low-rank part, so that
    ``L = diag(1 / n) + B B'``.
    """

    def __init__(self, root: Floats, others: Sequence[Block], nuisance: Grouping) -> None:
        self.root, self._given = root, others
        self._levels = levels = GroupSpace(nuisance, root)
        coarser = [block for block in self._given if holds(nuisance, block)]
        crossing = [block for block in self._given if not holds(nuisance, block)]
        inside, across, self._outside, sines = split_off(levels, crossing, root)
        self._norms = levels.norms[:, None]
        self._low_rank = self.carry(across) / self._norms / sines
        self.fitted = Combined([levels, DenseSpace(self._outside)])
        self.others = [*map(self.follow, coarser), self.carry(inside) / self._norms]

        # A level that is alone in a group of a coarser term is projected out, noise and all.
        survives = np.ones(nuisance.size, dtype=bool)
        for block in self.others:
            if isinstance(block, Grouping):
                survives &= np.bincount(block.codes)[block.codes] > 1
        noise, low_rank = survives * levels.norms**-2, survives[:, None] * self._low_rank
        adjusted = np.square(low_rank).sum() > 1e-20 * noise.max()
        self.lam = _bound(noise, low_rank) if adjusted else float(noise.max())
        self.padded = survives & (self.lam - noise > 1e-13 * self.lam)
        self._spread = np.sqrt(np.where(self.padded, self.lam - noise, 0))[:, None]
        # (I - C C')^(1/2) = I - C V (1 + sqrt(1 - s^2))^-1 V' C', from the SVD of C = B / spread.
        scaled = low_rank / np.sqrt(self.lam - noise)[:, None] if adjusted else low_rank[:, :0]
        squares, rotation = np.linalg.eigh(scaled.T @ scaled)
        self._axes, self._shrink = scaled @ rotation, 1 / (1 + np.sqrt(1 - squares))[:, None]

    def follow(self, block: Block) -> Block:
        plain = unrestrict(block, self._given)
        if isinstance(plain, Grouping) and holds(self._levels.grouping, plain):
            return Grouping(plain.codes[self._levels.grouping.members], plain.size)
        return super().follow(block)

    def _estimate(self, whitened: Matrix) -> Floats:
        means = dense(self.carry(whitened)) / self._norms
        return means - self._low_rank @ (self._outside.T @ whitened)

    def carry(self, normals: Floats) -> Floats:
        return self._levels.transpose @ normals

    def spread(self, normals: Floats) -> Floats:
        if self._shrink.size:
            normals = normals - self._axes @ (self._shrink * (self._axes.T @ normals))
        return self._spread * normals


def _bound(diagonal: Floats, low_rank: Floats) -> float:
    """Return a number just above the top eigenvalue of ``diag + B B'``."""
    if len(diagonal) <= 2 * low_rank.shape[1]:
        whole = np.diag(diagonal) + low_rank @ low_rank.T
        return float(np.linalg.eigvalsh(whole)[-1]) * (1 + 1e-6)
    from scipy.optimize import brentq

    def gap(value: float) -> float:
        scaled = low_rank / np.sqrt(value - diagonal)[:, None]
        return float(1 / np.linalg.eigvalsh(scaled.T @ scaled)[-1] - 1)

    low = float(diagonal.max()) * (1 + 1e-12)
    high = low + 2 * float(np.square(low_rank).sum())
    root = low if gap(low) >= 0 else brentq(gap, low, high, xtol=1e-13 * low)
    return root * (1 + 1e-6)


def _stage(root: Floats, others: Sequence[Block], nuisance: Block, dimension: int) -> Stage:
    given, levels = simplify(others), width(nuisance)
    plain = unrestrict(nuisance, given)
    if levels > SMALL and isinstance(plain, Grouping):
        crossing = sum(width(block) for block in given if not holds(plain, block))
        if levels > LARGE or crossing <= max(levels, 300):
            stage = LevelStage(root, given, plain)
            if stage.padding_rank <= dimension - stage.fitted.rank:
                return stage
    if levels > LARGE:
        raise LimitError(f"This term has over {LARGE:,} levels: too many to equalize.")
    return SpectralStage(root, others, nuisance)


class Equalizer:
    """All the stages for one test. `chain` is the nuisance terms, finest first, then the tested."""

    def __init__(
        self, precisions: Floats, rows: int, others: Sequence[Block], chain: Sequence[Block]
    ) -> None:
        self.stages: list[Stage] = []
        self._noise_df: list[int] = []
        root, dimension = np.sqrt(precisions), rows
        while len(chain) > 1:
            stage = _stage(root, others, chain[0], dimension)
            self.stages.append(stage)
            self._noise_df.append(dimension - stage.fitted.rank)
            others, chain = stage.others, [stage.follow(block) for block in chain[1:]]
            dimension = len(stage.padded)
            root = np.ones(dimension)
        self.removed = ColumnSpace(others, root)
        self.fitted = ColumnSpace([*others, chain[0]], root)

    def transform(self, means: Floats, within: Floats, draw: Draw | None) -> Floats:
        """Return the equalized vector for each column; without a `draw`, with no padding."""
        vectors = means
        for number, stage in enumerate(self.stages):
            estimates = stage.estimate(vectors)
            if draw is not None and stage.padding_rank:
                noise = squared_norms(stage.fitted.reject(stage.root[:, None] * vectors))
                estimates = estimates + self._padding(number, noise + within * (number == 0), draw)
            vectors = estimates
        return vectors

    def _padding(self, number: int, noise: Floats, draw: Draw) -> Floats:
        """Return ``(lam I - L)^(1/2) sqrt(R) u``, with ``u`` part of a uniform unit vector."""
        stage, normals = self.stages[number], draw.normals(number)
        for earlier in self.stages[: number + 1]:
            normals = earlier.carry(normals)
        unused = self._noise_df[number] - stage.padding_rank
        length = np.einsum("i,ij,ij->j", stage.padded.astype(float), normals, normals)
        if unused:
            length += draw.chi_square(number, unused)
        return stage.spread(normals) * np.sqrt(noise / length)

    def split(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return the parts whose squared norms are the numerator's and the denominator's sums."""
        fit = self.fitted.project(vectors)
        return fit - self.removed.project(vectors), vectors - fit
