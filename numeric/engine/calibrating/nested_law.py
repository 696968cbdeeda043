"""The exact law of ``MS - sum c_j MS_j`` on a nested layout, at any size.

Its moment generating function is ``det(I - 2 s Q V) ^ (-1/2)``, where ``Q = A - sum c_j A_j``.
Where the random terms nest, and only a few columns cross them, `determinant` gives that in time
linear in the distinct subtrees. No contrast is written out.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from numeric.arrays import Floats
from numeric.distributions.positive_sum import chi_square_log_mgf, positive_score
from numeric.engine.calibrating.spectral_law import SquaresLaw
from numeric.engine.calibrating.squares import Squares
from numeric.engine.operators.columns import scale_rows
from numeric.engine.operators.determinant import Determinant, Summand, determinant


class NestedLaw(SquaresLaw):
    """Made by `nested_law`. The coefficients are the mixed sums' weights, then the variances."""

    exact = True

    def __init__(self, squares: Squares, determinant: Determinant) -> None:
        super().__init__(squares)
        self._determinant = determinant

    def score(self, multipliers: Floats, variances: Floats) -> Floats:
        variances, mixed = variances * self.squares.units, len(self.squares.mixed)
        means = variances @ self.traces.T
        weights = self.weights(multipliers) * (means > 0)
        coefficients = np.hstack([weights[:, :mixed], variances])
        rough = weights * means / self.sizes
        q, v = self._determinant.diagonals(coefficients)
        rates = 2 * np.hstack([rough[:, mixed:], q * v])
        orders = np.concatenate([self.sizes[mixed:], self._determinant.counts]) / 2

        def log_mgf(rows: NDArray[np.intp], signs: Floats, s: NDArray[Any]) -> NDArray[Any]:
            signed = coefficients[rows]
            signed[:, :mixed] *= signs[:, None]
            rest = self._determinant.log(np.repeat(signed, s.shape[1], axis=0), s.ravel())
            apart = chi_square_log_mgf(signs[:, None] * rates[rows], orders, s)
            return apart - rest.reshape(s.shape) / 2

        return positive_score(rough, self.sizes, log_mgf)


def nested_law(squares: Squares, most_work: float) -> NestedLaw | None:
    """None, unless a value of the determinant takes about `most_work` nanoseconds at most."""
    forms = [part.form for part in squares.mixed if part.form]
    reading, summands = squares.reading, []
    root = np.sqrt(reading.operators.counts)
    for which, form in enumerate(forms):
        summands += [Summand(own, sign, which, False) for sign, own in form.summands(1 / root)]
    for which, name in enumerate(squares.components, start=len(forms)):
        for sign, columns in reading.covariance_factors(forms, name):
            if sign < 0:
                return None
            summands.append(Summand(scale_rows(root, columns), sign, which, True))
    found = determinant(summands, len(forms) + len(squares.components), most_work)
    return found and NestedLaw(squares, found)
