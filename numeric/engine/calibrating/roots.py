"""The zeros of many increasing functions at once, where a good first guess is at hand.

`scipy.optimize.elementwise` takes no slope and must first find a bracket. Here it needs twice the
evaluations, which makes a small table 1.6 times slower, and its import adds a tenth to the command.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from numeric.arrays import Floats

_FARTHEST = 80.0
"""The search ends here if a function has no zero. For a multiplier, any value is valid."""


def increasing_roots(
    function: Callable[[NDArray[np.intp], Floats], Floats],
    start: Floats,
    slope: Floats,
    tolerance: float,
    bracket: tuple[Floats, Floats] | None = None,
) -> Floats:
    """Return the zero of each function, by secants that fall back on bisection.

    ``function(rows, x)`` evaluates the functions with these numbers. The first step is Newton's,
    with a guess at the `slope`. A secant's error is about the product of the two values that it is
    drawn through, and the search stops when that is below `tolerance`.
    """
    roots, rows = start.copy(), np.arange(len(start))
    low, high = bracket or (np.full(len(rows), -np.inf), np.full(len(rows), np.inf))
    now, before, earlier, stride = start, start, np.zeros(len(rows)), np.full(len(rows), 0.5)
    for attempt in range(200):
        value = function(rows, now)
        low, high = np.where(value < 0, now, low), np.where(value < 0, high, now)
        with np.errstate(all="ignore"):
            secant = now - value * (now - before) / (value - earlier)
            if attempt == 0:
                secant = now - np.clip(value / slope, -0.3, 0.3)
            bracketed = np.isfinite(high - low)
            safe = np.where(bracketed, (low + high) / 2, now - np.sign(value) * stride)
            trusted = (low <= secant) & (secant <= high) & (np.abs(secant - now) <= stride)
        trusted &= (attempt < 3) | (np.abs(value) < np.abs(earlier) / 2) | ~bracketed
        roots[rows] = following = np.clip(np.where(trusted, secant, safe), -_FARTHEST, _FARTHEST)
        error = abs(value) * np.maximum(abs(earlier), abs(value)) if attempt else abs(value)
        close = trusted & (error < tolerance)
        going = ~(close | (high - low < 1e-11) | (abs(following) == _FARTHEST))
        if not going.any():
            break
        stride = np.where(trusted, stride, np.minimum(2 * stride, 8))[going]
        rows, low, high = rows[going], low[going], high[going]
        now, before, earlier = following[going], now[going], value[going]
    return roots
