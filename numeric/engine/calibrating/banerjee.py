"""Multipliers for the few layouts on which those of the vertices would leave the test no power.

The vertices mislead where a denominator rises and falls with the numerator, or where a variance has
no mean square of its own. The event is then far likelier inside the simplex than at its vertices,
and p cannot get small. *Banerjee weights* make a sum of the denominators, with no negative weight,
whose expectation is at least the numerator's at any variances. Each is then multiplied by its own
F quantile, as in Banerjee's (1961) interval. The choice rests on the layout, so p stays exact.
"""

from itertools import product

import numpy as np
from scipy import special

from numeric.arrays import Floats
from numeric.engine.calibrating.rule import Rule
from numeric.engine.calibrating.spectral_law import ChiSquareLaw

_LEVEL, _MOST_EXCESS = 0.001, 3.0
"""Banerjee weights are taken if the vertices' multipliers at this nominal level give the event a
greatest probability of over so many times the level. Where they serve, it is under twice."""

_CORRELATED = 0.1
"""With less correlation between the numerator and any denominator, and a mean square for each
variance, the vertices are kept without that check, which saves a search."""


def banerjee_weights(law: ChiSquareLaw) -> Floats | None:
    """Return the weights with the lowest threshold at 5%, or None where the vertices serve."""
    if not _is_suspect(law) or Rule(law, law).excess(_LEVEL) <= _MOST_EXCESS:
        return None
    from scipy.optimize import linprog

    top, below = law.expectations[0], law.expectations[1:]
    costs = special.fdtri(law.df[0], law.df[1:], 0.95) * below.sum(axis=1)
    costs *= 1 + 1e-3 * np.arange(len(costs))  # So that rounding never settles a tie.
    found = linprog(costs, -below.T, -top)
    return found.x if found.success else None


def _is_suspect(law: ChiSquareLaw) -> bool:
    """Whether a variance has no mean square, or the numerator is correlated with one's own."""
    squares = law.squares
    if len(squares.vertices) < len(squares.components):
        return True
    if not squares.general:
        return False
    lines = squares.lines[:, : len(squares.general)]
    moments = np.einsum("ai,ijkk,bj->kab", lines, law.products, lines)
    pairs = list(enumerate(squares.vertices, start=1))
    # The errors of one group may be shared by the numerator and any of the denominators.
    groups = [
        k for k, name in enumerate(squares.components) if name in squares.backend.forms.error_groups
    ]
    pairs += product(range(1, len(lines)), groups)
    return any(
        moments[k, 0, line] ** 2 > _CORRELATED**2 * moments[k, 0, 0] * moments[k, line, line]
        for line, k in pairs
    )
