"""The determinant near one real ``s``, with its lowest tier as a Chebyshev series.

Thousands of small subtrees make a function that is very smooth where a tail probability needs
it. So a few real values stand for the dozens of complex ones, each of which would cost more.
"""

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from numeric.arrays import Floats
from numeric.engine.projections.trees.determinant import Determinant, Values

TERMS = 10
"""Without the series a p takes up to thrice as long."""

_POINTS = chebyshev.chebpts1(TERMS)
_FIT = np.linalg.inv(chebyshev.chebvander(_POINTS, TERMS - 1))


class Series:
    """A series for each row of coefficients, fitted within `radius` of `centre`."""

    def __init__(
        self, determinant: Determinant, coefficients: Floats, centre: Floats, radius: Floats
    ) -> None:
        self._determinant, self._coefficients = determinant, coefficients
        self._centre, self._radius = centre[:, None], radius[:, None]
        s = self._centre + self._radius * _POINTS
        with np.errstate(all="ignore"):
            states = determinant.lower(coefficients, s)
            self._terms = states.reshape(-1, *s.shape).transpose(1, 0, 2) @ _FIT.T
            # An error counts as it is in the logarithm, and by its share in the panels.
            sizes = abs(self._terms)
            largest = sizes[:, 1:].max(axis=(1, 2), initial=1e-300)[:, None]
            shares = sizes[:, 1:, -2:].max(axis=1, initial=0) / largest
            self._last = sizes[:, 0, -2:] + 10 * shares + 1e-14

    def log(self, rows: NDArray[np.intp], s: Values) -> tuple[Values, Floats]:
        """Return the logarithm for these rows, each at its own row of ``s``, and an error bound.

        The bound rests on the last two terms. It is NaN where the series means nothing.
        """
        terms = self._terms[rows]
        with np.errstate(all="ignore"):
            basis = chebyshev.chebvander((s - self._centre[rows]) / self._radius[rows], TERMS - 1)
            sizes = np.maximum(abs(basis[..., -2:]), 1)
            errors = (sizes * self._last[rows, None]).sum(axis=2)
            states = (terms @ np.ascontiguousarray(basis.mT).view(float)).view(complex)
            usable = errors < 1
            values = np.zeros(s.shape, dtype=complex)
            if usable.any():
                own = self._coefficients[rows[np.nonzero(usable)[0]]]
                chosen = states.transpose(1, 0, 2)[:, usable]
                values[usable] = self._determinant.upper(own, s[usable], chosen)
        return values, np.where(usable, errors, np.nan)

    def direct(self, rows: NDArray[np.intp], s: Values) -> Values:
        """Return the logarithm with no series, for each row at one ``s``."""
        own = self._coefficients[rows]
        return self._determinant.upper(own, s, self._determinant.lower(own, s[:, None]))
