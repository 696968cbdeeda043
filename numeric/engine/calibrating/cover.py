"""Multipliers for the few layouts on which those of the corners would leave the test no power.

The corners mislead where a denominator rises and falls with the numerator, or where a variance has
no mean square of its own. The event is then far likelier between the corners than at them, and p
cannot get small. A *cover* is a sum of the denominators, with no negative weight, whose expectation
is at least the numerator's at any variances. Each weight is then multiplied by its own F quantile,
as in Banerjee's (1961) interval. The choice rests on the layout alone, so p stays exact.
"""

import numpy as np
from scipy import special

from numeric.arrays import Floats
from numeric.engine.calibrating.rule import Rule
from numeric.engine.calibrating.spectral_law import ChiSquareLaw
from numeric.engine.calibrating.squares import Squares

_LEVEL, _MOST_EXCESS = 0.001, 3.0
"""Where the corners serve, the greatest chance at this level is under twice the level."""

_CORRELATED = 0.1
"""With less correlation the corners are trusted untried, which saves a search."""


def cover_if_needed(guide: ChiSquareLaw) -> Floats | None:
    """The weights of the cover with the lowest bar at 5%, or None where the corners serve."""
    if not _is_suspect(guide.squares) or Rule(guide, guide).excess(_LEVEL) <= _MOST_EXCESS:
        return None
    from scipy.optimize import linprog

    top, below = guide.expectations[0], guide.expectations[1:]
    bars = special.fdtri(guide.df[0], guide.df[1:], 0.95) * below.sum(axis=1)
    bars *= 1 + 1e-3 * np.arange(len(bars))  # So that rounding never settles a tie.
    found = linprog(bars, -below.T, -top)
    return found.x if found.success else None


def _is_suspect(squares: Squares) -> bool:
    """Whether a variance has no corner, or the numerator follows a denominator at its corner."""
    if len(squares.corners) < len(squares.components):
        return True
    if not squares.mixed:
        return False
    lines = squares.lines[:, : len(squares.mixed)]
    moments = np.einsum("ai,ijkk,bj->kab", lines, squares.products, lines)
    return any(
        own[0, line] ** 2 > _CORRELATED**2 * own[0, 0] * own[line, line]
        for line, own in enumerate(moments[squares.corners], start=1)
    )
