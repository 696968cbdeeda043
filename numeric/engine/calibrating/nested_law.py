"""The exact law of ``MS - sum c_j MS_j`` on a nested layout, at any size.

Its moment generating function is ``det(I - 2 s Q V) ^ (-1/2)``, where ``Q = A - sum c_j A_j``.
Where the random terms nest, and only a few columns cross them, `determinant` gives that in time
linear in the distinct subtrees. No contrast is written out.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import special

from derive.errors import LimitError
from numeric.arrays import Floats
from numeric.distributions.positive_sum import (
    Sums,
    chi_square_log_mgf,
    positive_score,
    tail_score,
    true_saddlepoint,
)
from numeric.engine.calibrating.spectral_law import (
    SHORT,
    ChiSquareLaw,
    Law,
    SpectralLaw,
    in_blocks,
)
from numeric.engine.calibrating.squares import Squares
from numeric.engine.projections.pieces import dense_width
from numeric.engine.projections.trees.determinant import Determinant, Values, determinant, root_fits
from numeric.engine.projections.trees.fronts import Summand
from numeric.engine.projections.trees.series import TERMS, Series

_NODES = 34
"""About how many values of the generating function make one probability."""

_TOLERANCE = 1e-7
"""The series may be off by this share of the integrand's peak, for each unit of log p."""

_MAGNIFIED = 100
"""How many times the upper tiers may magnify an error of the series, near a singularity."""

_LONG = 10
"""A chi-square with more than twice these df is smooth enough to set the series' radius."""

_FAINT = 1e-12
"""Weights of one sign are lost in the rounding if they are this small beside the others."""


class NestedLaw(Law):
    """The `determinant` comes from `determinant_of`."""

    def __init__(self, approximation: ChiSquareLaw, determinant: Determinant) -> None:
        super().__init__(approximation.squares)
        self._approximation, self._determinant = approximation, determinant
        # A longer sum is a difference of projections, and loses digits as the square of the ratio.
        self.widest_ratios[self.df[1:] > SHORT] = 1e5

    def score(self, multipliers: Floats, variances: Floats, rough: bool = False) -> Floats:
        """Return the scores; from eigenvalues, where those fit and the pivots have cancelled."""
        size = _NODES * self._determinant.state_size
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                return in_blocks(partial(self._score, rough), multipliers, variances, size)
        except LimitError:
            if not self.squares.fits(self.squares.general):
                raise
            return SpectralLaw(self.squares).score(multipliers, variances, rough)

    def _score(self, rough: bool, multipliers: Floats, variances: Floats) -> Floats:
        """Return the scores; the approximate ones, where one sign is lost in the rounding."""
        weights, df = self._approximation.at(variances)(multipliers)
        sides = np.array([weights.max(axis=1), -weights.min(axis=1)])
        clear, scores = sides.min(axis=0) > _FAINT * sides.max(axis=0), np.empty(len(df))
        if not clear.all():
            scores[~clear] = positive_score(weights[~clear], df[~clear])
        if clear.any():
            guess = Sums(weights[clear], df[clear])
            found = self._tail(guess, multipliers[clear], variances[clear], rough)
            scores[clear] = guess.signs * found
        return scores

    def _tail(self, guess: Sums, multipliers: Floats, variances: Floats, rough: bool) -> Floats:
        """Return the scores by a contour integral, whose path starts from the approximation's."""
        general = len(self.squares.general)
        variances = variances * self.squares.units
        weights = (self.weights(multipliers) * (variances @ self.traces.T > 0))[:, :general]
        scaled = (guess.signs * guess.units)[:, None] * weights
        coefficients = np.hstack([scaled, variances])
        split = [guess.rates.shape[1] - len(self.sizes[general:])]
        (rates, independent_rates), (orders, independent_orders) = (
            np.split(values, split, axis=1) for values in (guess.rates, guess.orders)
        )
        # The series spans the width that the long sums alone would give the peak.
        slopes = rates / (1 - guess.saddle[:, None] * rates)
        radius = ((orders * (orders > _LONG) * slopes**2).sum(axis=1) + 1e-4) ** -0.5
        series = Series(self._determinant, coefficients, guess.saddle, radius)

        def log_mgf(peak: Floats | None, rows: NDArray[np.intp], s: Values) -> Values:
            independent = chi_square_log_mgf(independent_rates[rows], independent_orders[rows], s)
            logs, errors = series.log(rows, s)
            if peak is None:
                inexact = np.nonzero(~(errors < 1e3 * _TOLERANCE))
                if len(inexact[0]):
                    logs[inexact] = series.direct(rows[inexact[0]], s[inexact])
                return independent - logs / 2
            allowed = _TOLERANCE * np.maximum(1, -peak[rows, None])
            while True:
                highest = (independent - logs / 2).real + _MAGNIFIED * errors
                heights = np.exp(np.minimum(highest - peak[rows, None], 0))
                ended = np.logical_or.accumulate(heights < 1e-11, axis=1)
                unsure = ~(ended | (errors * heights < allowed) | (errors == 0))
                if not unsure.any():
                    return np.where(ended, -np.inf, independent - logs / 2)
                # A few at a time, as the path may end at any of them.
                inexact = np.nonzero(unsure & (unsure.cumsum(axis=1) <= 4))
                logs[inexact], errors[inexact] = series.direct(rows[inexact[0]], s[inexact]), 0

        saddle, peak, half_width = true_saddlepoint(
            partial(log_mgf, None), guess.saddle, guess.width
        )
        if np.any(abs(saddle - guess.saddle) > radius):
            series = Series(self._determinant, coefficients, saddle, radius)
        scores = -special.ndtri_exp(np.minimum(peak, -1e-300))
        if len(live := np.flatnonzero(half_width > 0)):
            saddle, half_width, side = saddle[live], half_width[live], guess.side[live]
            peak[live] = log_mgf(peak, live, (saddle + 1e-9j * half_width)[:, None])[:, 0].real
            height = peak[live] - np.log(saddle)
            scores[live] = tail_score(
                lambda own, s: log_mgf(peak, live[own], s), saddle, height, half_width, side, rough
            )
        return scores


def determinant_of(squares: Squares, most_work: float) -> Determinant | None:
    """Return the determinant, whose coefficients are the general sums' weights and then the
    variances; or None if a probability would take over `most_work` nanoseconds."""
    backend, summands = squares.backend, []
    forms = [part.form for part in squares.general if part.form]
    root = np.sqrt(backend.operators.precisions)

    def cheap(lower: float, upper: float) -> bool:
        return TERMS * lower / 3 + _NODES * upper <= most_work

    long = (form for form in forms if form.space.rank > SHORT)
    if not root_fits(len(root), sum(dense_width(form.space) for form in long), cheap):
        return None
    for which, form in reversed(list(enumerate(forms))):
        pieces = form.compact_pieces(SHORT)
        summands += [Summand(*piece, form.weights / root, which, False) for piece in pieces]
        if not root_fits(len(root), sum(s.width for s in summands if not s.is_sparse), cheap):
            return None
    for which, name in enumerate(squares.components, start=len(forms)):
        for sign, columns in backend.covariance_factors(forms, name):
            if sign < 0:
                return None
            summands.append(Summand(sign, [columns], root, which, True))
    return determinant(summands, len(forms) + len(squares.components), cheap)
