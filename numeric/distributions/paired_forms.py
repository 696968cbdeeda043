"""A law for a weighted sum of quadratic forms, from little more than their first two moments.

One scaled chi-square with the right mean and variance has too little skew, as a form's eigenvalues
are unequal. So each form gets a *profile*: its eigenvalues in descending order, as a step function.
The forms' coordinates are then paired off, the largest with the largest, and given the one
correlation that makes each covariance right, as in Kibble's (1941) bivariate gamma distribution.
Every array has a row for each sum.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from numeric.arrays import Floats


class Profile(NamedTuple):
    """Each of the `values` lasts until so many eigenvalues as its entry in `ends`."""

    values: Floats
    ends: Floats


def guessed_profile(rank: float, total: Floats, squares: Floats, bound: Floats) -> Profile:
    """Return two distinct eigenvalues with this `total` and sum of `squares`, up to `bound`.

    They are Gauss's rule for the beta distribution between 0 and the bound that has those moments.

    >>> values, ends = guessed_profile(10, np.array([20.0]), np.array([50.0]), np.array([9.0]))
    >>> [round(float(np.sum(np.diff(ends, prepend=0) * values**k)), 9) for k in range(3)]
    [10.0, 20.0, 50.0]
    """
    live = (total > 0) & (squares > 0)
    mean = np.where(live, total / rank, 1)
    spread = np.maximum(squares / rank / mean**2 - 1, 1e-12)
    room = np.maximum(bound / mean - 1 - spread, 0)
    shift = (1 + spread) * (room + spread) / (room + 2 * spread) - 1
    half = np.sqrt(shift**2 + spread)
    values = live * mean * np.maximum(1 + shift + np.array([[1], [-1]]) * half, 0)
    ends = rank * np.array([(1 - shift / half) / 2, np.ones(len(total))])
    return Profile(values.T, ends.T)


class PairedForms:
    """`covariances` are halved: they hold ``tr(A V B V)``."""

    def __init__(self, profiles: Sequence[Profile], covariances: Floats) -> None:
        # Between two of these ends, each form's eigenvalue is one number.
        ends = np.sort(np.hstack([profile.ends for profile in profiles]), axis=1)
        df, values = np.diff(ends, axis=1, prepend=0), np.empty((*ends.shape, len(profiles)))
        rows = np.arange(len(ends))[:, None]
        for number, own in enumerate(profiles):
            steps = (ends[:, :, None] > own.ends[:, None]).sum(axis=2)
            values[:, :, number] = np.hstack([own.values, 0 * rows])[rows, steps]
        most = values.mT @ (df[:, :, None] * values)
        shares = np.clip(covariances / np.where(most > 0, most, np.inf), 0, 1)
        sizes, axes = np.linalg.eigh(np.sqrt(shares))
        root = axes * np.sqrt(np.maximum(sizes, 0))[:, None]
        root /= np.maximum(np.linalg.norm(root, axis=2, keepdims=True), 1e-100)
        used = df.any(axis=0)
        self._root, self._df = root[:, None], df[:, used, None]
        self._scaled = values[:, used, :, None] * self._root

    def spectrum(self, weights: Floats) -> tuple[Floats, Floats]:
        """The weights and df of independent chi-squares whose sum stands for ``sum w y'Ay``.

        Forms that were given in one row serve any number of rows of weights.
        """
        found = np.linalg.eigvalsh(self._root.mT @ (weights[:, None, :, None] * self._scaled))
        # The zeros that the shorter forms leave in the later layers are dropped.
        df = self._df * (abs(found) > 1e-14 * abs(found).max(axis=2, keepdims=True))
        found, df = (found * (df > 0)).reshape(len(df), -1), df.reshape(len(df), -1)
        order = np.argsort(df == 0, kind="stable")[:, : np.count_nonzero(df, axis=1).max()]
        rows = np.arange(len(df))[:, None]
        return found[rows, order], df[rows, order]
