"""The law of ``MS - sum c_j MS_j`` as that of a weighted sum of independent chi-squares.

With ``S = L L'`` the covariance of its contrasts and ``W`` their weights, the chi-squares' weights
are the eigenvalues of ``L' W L``. That is the exact law. Where the contrasts are too many to write
out, the large-sample law takes its place. It has the exact mean and variance, from traces.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from numeric.arrays import Floats
from numeric.distributions.paired_forms import Profile, guessed_profile, paired_spectrum
from numeric.distributions.positive_sum import positive_score
from numeric.engine.calibrating.squares import Squares

_JITTER = 1e-12
_ENTRIES = 2**21

SHORT = 16
"""A sum with so few df keeps its own eigenvalues in the large-sample law."""


class SquaresLaw:
    """What the laws of one set of sums have in common."""

    exact = True

    def __init__(self, squares: Squares) -> None:
        self.squares = squares
        self.df, self.expectations = squares.df, squares.expectations
        self.corners, self.log_range = squares.corners, squares.log_range
        self.widest_ratios = np.full(len(self.corners), 1e8)
        self.sizes = np.array([part.df for part in squares.parts])
        self.traces = np.array([part.traces for part in squares.parts])

    def weights(self, multipliers: Floats) -> Floats:
        """The weight of each sum of squares."""
        signed = np.hstack([np.ones((len(multipliers), 1)), -multipliers])
        parts = self.squares.parts
        return signed[:, [part.line for part in parts]] * [part.weight for part in parts]


class ChiSquareLaw(SquaresLaw, ABC):
    def score(self, multipliers: Floats, variances: Floats) -> Floats:
        return positive_score(*self.spectrum(multipliers, variances))

    def spectrum(self, multipliers: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """The weights and df of the chi-squares. Those of the plain sums come last."""
        weights, variances = self.weights(multipliers), variances * self.squares.units
        means, mixed = variances @ self.traces.T, len(self.squares.mixed)
        plain = (weights * means / self.sizes)[:, mixed:]
        plain_df = np.broadcast_to(self.sizes[mixed:], plain.shape)
        if not mixed:
            return plain, plain_df.astype(float)
        values, df = self._mixed(weights[:, :mixed], variances, means[:, :mixed])
        return np.hstack([values, plain]), np.hstack([df, plain_df])

    @abstractmethod
    def _mixed(self, weights: Floats, variances: Floats, means: Floats) -> tuple[Floats, Floats]:
        """The same for the mixed sums alone, which have these `means`."""


class SpectralLaw(ChiSquareLaw):
    def _mixed(self, weights: Floats, variances: Floats, means: Floats) -> tuple[Floats, Floats]:
        # At a corner, the sums of the finer terms vanish.
        moved = means.max(axis=0) > 0
        sizes = self.sizes[: len(moved)] * moved
        places, order = np.flatnonzero(np.repeat(moved, self.sizes[: len(moved)])), int(sizes.sum())
        covariances = self.squares.covariances
        if not order:
            return np.zeros((len(means), 1)), np.ones((len(means), 1))
        if not moved.all():
            covariances = covariances[:, places][:, :, places]
        covariances = covariances.reshape(-1, order * order)
        weights = np.repeat(weights * (means > 0), sizes, axis=1)
        jitter = np.where(means > 0, _JITTER * means / self.sizes[: len(moved)], 1)
        jitter = np.repeat(jitter, sizes, axis=1)
        values, step = np.empty((len(variances), order)), max(1, _ENTRIES // order**2)
        for start in range(0, len(values), step):
            rows = slice(start, start + step)
            flat = variances[rows] @ covariances
            flat[:, :: order + 1] += jitter[rows]
            root = _root(flat.reshape(-1, order, order), jitter[rows])
            values[rows] = np.linalg.eigvalsh(root.mT @ (weights[rows, :, None] * root))
        return values, np.ones_like(values)


def _root(covariances: Floats, floors: Floats) -> Floats:
    """For each matrix an ``L`` with that ``L L'``. No variance is taken as below its floor.

    Where a component barely moves a sum, rounding can outweigh the jitter and leave it indefinite.
    """
    try:
        return np.asarray(np.linalg.cholesky(covariances), dtype=float)
    except np.linalg.LinAlgError:
        sizes = np.sqrt(np.maximum(covariances.diagonal(axis1=1, axis2=2), floors))[:, :, None]
        values, vectors = np.linalg.eigh(covariances / sizes / sizes.mT)
        return sizes * vectors * np.sqrt(np.maximum(values, _JITTER))[:, None]


class LargeSampleLaw(ChiSquareLaw):
    exact = False

    @cached_property
    def _shapes(self) -> list[Floats]:
        """For each sum and component: if the sum is short, the covariance of its contrasts; and
        otherwise a bound on that matrix's eigenvalues."""
        reading, components = self.squares.reading, self.squares.components
        return [
            np.array([reading.joint_covariance([part.form], name) for name in components])
            if 1 < part.df <= SHORT
            else np.array([reading.eigenvalue_bound(part.form, name) for name in components])
            for part in self.squares.mixed
            if part.form
        ]

    def _mixed(self, weights: Floats, variances: Floats, means: Floats) -> tuple[Floats, Floats]:
        products = self.squares.products
        pairs = (variances[:, :, None] * variances[:, None]).reshape(len(variances), -1)
        covariances = np.inner(pairs, products.reshape(*products.shape[:2], -1))
        profiles = []
        for number, (df, shape) in enumerate(zip(self.sizes, self._shapes, strict=False)):
            mean, own = means[:, [number]], np.tensordot(variances, shape, 1)
            if df > SHORT:
                squares = covariances[:, number, number]
                profiles.append(guessed_profile(df, mean[:, 0], squares, own))
            else:
                values = np.linalg.eigvalsh(own)[:, ::-1].clip(0) * (mean > 0) if df > 1 else mean
                profiles.append(Profile(values, np.tile(np.arange(1.0, df + 1), (len(mean), 1))))
        return paired_spectrum(weights, profiles, covariances)
