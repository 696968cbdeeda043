"""The law of ``MS - sum c_j MS_j`` as that of a weighted sum of independent chi-squares.

With ``S = L L'`` the covariance of its contrasts and ``W`` their weights, the chi-squares' weights
are the eigenvalues of ``L' W L``. That is the exact law. Where the contrasts are too many to write
out, the large-sample law takes its place. It has the exact mean and variance, from traces.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from numeric.arrays import Floats
from numeric.distributions.paired_forms import PairedForms, Profile, guessed_profile
from numeric.distributions.positive_sum import positive_score
from numeric.engine.calibrating.squares import FEW_CONTRASTS, Squares

_JITTER = 1e-12
"""This share of a sum's mean variance is added to a singular covariance, so that it factors."""

_ENTRIES = 2**20
"""The numbers in one block of work, which bounds its memory."""

SHORT = 16
"""A sum with so few df keeps its own eigenvalues in the large-sample law."""

Spectrum: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]
"""From rows of coefficients, the weights and df of the chi-squares."""


class Law(ABC):
    """The joint law of a numerator and its denominators. Variances are in `Squares.units`."""

    exact = True

    def __init__(self, squares: Squares) -> None:
        self.squares = squares
        self.df, self.expectations = squares.df, squares.expectations
        self.vertices, self.log_range = squares.vertices, squares.log_range
        self.widest_ratios = np.full(len(self.vertices), 1e8)
        """Past this F ratio against a denominator, the numerator would drown in its rounding."""
        self.is_slow = len(squares.components) > 2
        """Whether a search for the worst case takes long enough to be worth screening."""
        self.sizes = np.array([part.df for part in squares.parts])
        self.traces = np.array([part.traces for part in squares.parts])
        self._lines = squares.lines * np.where(np.arange(len(self.df)), -1, 1)[:, None]

    @abstractmethod
    def score(self, multipliers: Floats, variances: Floats, rough: bool = False) -> Floats:
        """Return the normal score of ``P(MS > sum c_j MS_j)``, for each row of both.

        If it may be `rough`, five figures will do.
        """

    def weights(self, multipliers: Floats) -> Floats:
        """Return the weight of each sum of squares in ``MS - sum c_j MS_j``."""
        return self._lines[0] + multipliers @ self._lines[1:]


class ChiSquareLaw(Law):
    """A law that is a weighted sum of independent chi-squares."""

    def __init__(self, squares: Squares, written_out: bool = False) -> None:
        super().__init__(squares)
        self._written_out = written_out

    @property
    def products(self) -> Floats:
        """The sums' second moments: see `Squares.products`."""
        return self.squares.products(self._written_out)

    def score(self, multipliers: Floats, variances: Floats, rough: bool = False) -> Floats:
        return positive_score(*self.at(variances)(multipliers), rough)

    def at(self, variances: Floats) -> Spectrum:
        """Return the function from rows of multipliers to the weights and df of the chi-squares.

        It takes one row for each row of variances, or any number if there is one row of variances.
        The sums that are independent chi-squares come last.
        """
        variances, general = variances * self.squares.units, len(self.squares.general)
        means = variances @ self.traces.T
        scales, sizes = (means / self.sizes)[:, general:], self.sizes[general:].astype(float)
        # At a vertex, the sums of the finer terms vanish.
        present = np.flatnonzero(means[:, :general].any(axis=0))
        inner = self._general(present, variances, means[:, present]) if len(present) else None

        def spectrum(multipliers: Floats) -> tuple[Floats, Floats]:
            weights = self.weights(multipliers)
            independent, df = weights[:, general:] * scales, sizes + 0 * weights[:, general:]
            if inner is None:
                return independent, df
            values, own = inner(weights[:, present])
            return np.concatenate([values, independent], axis=1), np.concatenate([own, df], axis=1)

        return spectrum

    @abstractmethod
    def _general(self, present: NDArray[np.intp], variances: Floats, means: Floats) -> Spectrum:
        """Return the spectrum of the general sums that are `present`, which have these `means`."""


class SpectralLaw(ChiSquareLaw):
    def __init__(self, squares: Squares) -> None:
        super().__init__(squares, written_out=True)
        self.is_slow |= squares.order > FEW_CONTRASTS

    def score(self, multipliers: Floats, variances: Floats, rough: bool = False) -> Floats:
        # A large problem goes alone, as at a vertex it leaves out the sums that vanish there.
        size = _ENTRIES if self.squares.order > FEW_CONTRASTS else self.squares.order**2
        return in_blocks(partial(super().score, rough=rough), multipliers, variances, size)

    def _general(self, present: NDArray[np.intp], variances: Floats, means: Floats) -> Spectrum:
        sizes = self.sizes[present]
        covariances = np.tensordot(variances, self.squares.covariances, 1)
        if (order := int(sizes.sum())) < self.squares.order:
            whole, covariances = covariances, np.empty((len(variances), order, order))
            for inside, outside in self.squares.blocks(present):
                covariances[:, *inside] = whole[:, *outside]
        jitter = np.repeat(np.where(means > 0, _JITTER * means / sizes, 1), sizes, axis=1)
        covariances.reshape(len(variances), -1)[:, :: order + 1] += jitter
        grams = [own.mT @ own for own in _roots(covariances, jitter, np.cumsum(sizes))]

        def spectrum(weights: Floats) -> tuple[Floats, Floats]:
            each = (weights * (means > 0)).T[:, :, None, None]
            matrices = each[-1] * grams[-1]
            for weight, gram in zip(each[:-1], grams[:-1], strict=True):
                matrices[:, : gram.shape[1], : gram.shape[1]] += weight * gram
            values = np.linalg.eigvalsh(matrices)
            return values.astype(float), np.ones_like(values)

        return spectrum


def in_blocks(
    score: Callable[[Floats, Floats], Floats], multipliers: Floats, variances: Floats, size: int
) -> Floats:
    """Return the scores, a few rows at a time, where each row takes memory of this `size`."""
    step = max(1, _ENTRIES // (size or 1))
    blocks = [slice(start, start + step) for start in range(0, len(variances), step)]
    return np.concatenate([score(multipliers[at], variances[at]) for at in blocks])


def _roots(covariances: Floats, floors: Floats, ends: NDArray[np.intp]) -> list[Floats]:
    """Return a lower triangular ``L`` with ``L L'`` equal to each matrix, cut into bands of rows at
    these `ends`, without the zeros to the right of each. No variance is taken below its floor.

    Where a component adds little to a sum, rounding can outweigh the jitter, and Cholesky fail.
    """
    try:
        root = np.asarray(np.linalg.cholesky(covariances), dtype=float)
    except np.linalg.LinAlgError:
        sizes = np.sqrt(np.maximum(covariances.diagonal(axis1=1, axis2=2), floors))[:, :, None]
        values, vectors = np.linalg.eigh(covariances / sizes / sizes.mT)
        full = vectors * np.sqrt(np.maximum(values, _JITTER))[:, None]
        root = sizes * np.linalg.qr(full.mT).R.mT
    return [root[:, start:end, :end] for start, end in pairwise([0, *ends])]


class LargeSampleLaw(ChiSquareLaw):
    exact = False

    @cached_property
    def _shapes(self) -> list[Floats]:
        """For each sum and component: if the sum is short, the covariance of its contrasts; and
        otherwise a bound on that matrix's eigenvalues."""
        backend, components = self.squares.backend, self.squares.components
        return [
            np.array([backend.joint_covariance([part.form], name) for name in components])
            if 1 < part.df <= SHORT
            else np.array([backend.eigenvalue_bound(part.form, name) for name in components])
            for part in self.squares.general
            if part.form
        ]

    def _general(self, present: NDArray[np.intp], variances: Floats, means: Floats) -> Spectrum:
        products = self.products[present[:, None], present]
        pairs = (variances[:, :, None] * variances[:, None]).reshape(len(variances), -1)
        covariances = np.inner(pairs, products.reshape(*products.shape[:2], -1))
        profiles = []
        for index, number in enumerate(present):
            df, mean = self.sizes[number], means[:, [index]]
            if df > SHORT:
                squares, bound = covariances[:, index, index], variances @ self._shapes[number]
                profiles.append(guessed_profile(df, mean[:, 0], squares, bound))
                continue
            values = mean
            if df > 1:
                own = np.tensordot(variances, self._shapes[number], 1)
                values = np.linalg.eigvalsh(own)[:, ::-1].clip(0) * (mean > 0)
            profiles.append(Profile(values, np.arange(1.0, df + 1) + 0 * mean))
        return PairedForms(profiles, covariances).spectrum
