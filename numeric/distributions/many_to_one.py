"""Dunnett's distribution: the largest absolute component of a multivariate t, at any correlations.

Comparisons of independent means with one control have the correlations ``l_i l_j``. Given the
control's mean they are independent, so the tail is a single integral (Dunnett, 1955).

Incomplete blocks and covariates give other correlations. The integral is then taken for the nearest
correlations of that form, and multiplied by the ratio of the two tails. That ratio is simulated
from one fixed stream of draws, which serves both. A draw is conditioned on one component exceeding
the threshold, and weighted by one over the number that do, so the relative error stays small
however far out the tail is.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr, ndtr, ndtri_exp

from numeric.arrays import Floats
from numeric.distributions.studentized_range import LargestT

_THRESHOLDS = np.r_[0, np.geomspace(0.002, 0.5, 40), np.arange(0.525, 6, 0.025), 6:30.1:0.25]
_SIMULATED = np.r_[0:5:0.4, 5.5, 6.5, 8, 11, 16, 22, 30]
"""The ratio of the two tails is smooth and near 1, so it needs few thresholds."""

_QUADRATURE_ERROR = 1e-6
_BATCHES, _NORMALS = 16, 1_000_000
_LARGEST_LOADING = 0.9999


def many_to_one(correlations: Floats) -> tuple[LargestT, float]:
    """Return the distribution, and a bound on the relative error of its tail probabilities.

    Where there is simulation, the bound is three standard errors at the worst threshold.

    >>> distribution, error = many_to_one(np.array([[1, 0.5], [0.5, 1]]))
    >>> distribution.quantile(0.05, np.array([10.0])).round(2), error
    (array([2.57]), 1e-06)
    """
    loadings = _loadings(correlations)
    nearest = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    logs, error = np.log(_integrated(loadings)), _QUADRATURE_ERROR
    if np.abs(correlations - nearest).max() > 1e-9:
        batches = _simulated(np.array([correlations, nearest]))
        ratios = batches[0].mean(axis=0) / batches[1].mean(axis=0)
        misses = (batches[0] / ratios - batches[1]) / batches[1].mean(axis=0)
        error += 3 * float(misses.std(axis=0, ddof=1).max()) / _BATCHES**0.5
        logs += CubicSpline(_SIMULATED, np.log(ratios))(_THRESHOLDS)
    multiple = CubicSpline(_THRESHOLDS, logs - log_ndtr(-_THRESHOLDS))

    def log_tail(w: Floats) -> Floats:
        return np.asarray(multiple(np.minimum(w, _THRESHOLDS[-1])) + log_ndtr(-w))

    return LargestT(log_tail, len(loadings)), error


def _loadings(correlations: Floats) -> Floats:
    """Return the l whose products ``l_i l_j`` fit the correlations, by least squares."""
    others = correlations - np.eye(len(correlations))
    values, vectors = np.linalg.eigh(others)
    loadings = vectors[:, -1] * np.sqrt(max(values[-1], 0))
    for _ in range(2_000):
        before, squares = loadings, np.maximum(loadings @ loadings - loadings**2, 1e-300)
        best = np.clip(others @ loadings / squares, -_LARGEST_LOADING, _LARGEST_LOADING)
        if np.abs((loadings := (before + best) / 2) - before).max() < 1e-14:
            break
    return loadings


def _integrated(loadings: Floats) -> Floats:
    """Return ``P(max |Z| > w)`` at each threshold, by the trapezoid rule in the common factor."""
    distinct, repeats = np.unique(np.abs(loadings).round(12), return_counts=True)
    own = np.sqrt(1 - distinct**2)
    step, tails = 0.25 * min(own.min(), 0.8), []
    for w in _THRESHOLDS:
        z = np.arange(step / 2, w + 8, step)
        common = z[:, None] * distinct
        outside = np.minimum(ndtr((common - w) / own) + ndtr((-common - w) / own), 1 - 1e-16)
        tails.append(np.exp(-(z**2) / 2) @ -np.expm1(np.log1p(-outside) @ repeats))
    return np.array(tails) * step * np.sqrt(2 / np.pi)


def _simulated(matrices: Floats) -> Floats:
    """Return the mean of one over the number of exceedances: matrices x batches x thresholds."""
    size, rng = matrices.shape[1], np.random.Generator(np.random.PCG64(1955))
    values, vectors = np.linalg.eigh(matrices)
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.swapaxes(1, 2)
    draws = max(_NORMALS // (_BATCHES * size), 100)
    found = np.empty((len(matrices), _BATCHES, len(_SIMULATED)))
    for batch in range(_BATCHES):
        normals, chosen = rng.standard_normal((size, draws)), rng.integers(size, size=draws)
        shares = (np.arange(1, draws + 1) - rng.random(draws)) / draws
        beyond = -ndtri_exp(np.log(shares) + log_ndtr(-_SIMULATED)[:, None])
        for matrix, root, means in zip(matrices, roots, found[:, batch], strict=True):
            free, slopes = root @ normals, matrix[:, chosen]
            free -= slopes * free[chosen, np.arange(draws)]
            for index, (w, value) in enumerate(zip(_SIMULATED, beyond, strict=True)):
                exceeding = (np.abs(free + slopes * value) >= w).sum(axis=0)
                means[index] = np.mean(1 / np.maximum(exceeding, 1))
    return found
