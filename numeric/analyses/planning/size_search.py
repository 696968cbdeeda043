"""The search for the least size that reaches a power.

A computed power is cheap, so that search starts at the smallest size and doubles. A simulated one
can cost a calibration and thousands of fits at each size. That search starts at the planner's own
layout, and goes straight to the size at which a non-central F of the same power would do.
"""

import math
from bisect import bisect_left

import numpy as np
from scipy import special

from derive.errors import LimitError
from numeric.analyses.planning.growth import Growth
from numeric.analyses.planning.monte_carlo import is_released
from numeric.analyses.planning.power_function import SimulatedPower
from numeric.distributions.power_formulas import Rejection

_LONGEST_STEP = 8
"""A size is not extrapolated by a larger factor, as a power near alpha or 1 says little."""

_GUESSES = 4
"""After so many extrapolations, the search takes doubling strides and then bisects."""


def least_size(growth: Growth, target: float) -> int:
    """Return a size that reaches the target power, where one less does not."""
    first = growth.function(growth.present)
    is_fixed = is_released(growth.pattern, growth.question.test) and not growth.needs_reml
    if isinstance(first, SimulatedPower) and not is_fixed:
        return _by_extrapolation(growth, target)
    return _by_doubling(growth, target)


def _by_extrapolation(growth: Growth, target: float) -> int:
    short, enough, tries = growth.smallest - 1, None, 0
    size = growth.smallest if growth.factor is None else growth.present
    while True:
        if growth.power(size) >= target:
            enough = size
        elif (short := size) == growth.largest:
            raise _out_of_reach(growth)
        if enough == short + 1:
            return enough
        guess, tries = _extrapolated(growth, size, target), tries + 1
        if tries > _GUESSES:
            stride, middle = 2 ** (tries - _GUESSES), (short + (enough or math.inf)) / 2
            if size == short:
                guess = int(min(max(guess, size + stride), middle))
            else:
                guess = int(max(min(guess, size - stride), middle))
        size = min(max(guess, short + 1), growth.largest if enough is None else enough - 1)


def _extrapolated(growth: Growth, size: int, target: float) -> int:
    """Return the size that the power at this one points to, if the noncentrality of an F test and
    its denominator's df grew in proportion. A random term's numerator gains df too, and its power
    is taken as a straight line in the root of the size, on the probit scale."""
    question, power = growth.question, growth.power(size)
    if power <= question.alpha or power == 1:
        return size // 2 if power == 1 else 2 * size
    sizes = range(max(size // _LONGEST_STEP, 1), size * _LONGEST_STEP)
    if question.term.random:
        null, now, wanted = special.ndtri([question.alpha, power, target])
        needed = math.ceil(size * ((wanted - null) / (now - null)) ** 2)
        return min(max(needed, sizes[0]), sizes[-1])
    df1, df2 = growth.degrees_of_freedom(size)

    def noncentrality(at: int, reached: float) -> float:
        df = max(df2 * at / size, 1)
        critical = Rejection(df1, df, question.alpha).critical
        return float(special.ncfdtrinc(df1, df, 1 - reached, critical))

    each = noncentrality(size, power) / size
    return sizes[0] + bisect_left(sizes, True, key=lambda n: n * each >= noncentrality(n, target))


def _by_doubling(growth: Growth, target: float) -> int:
    """Double, then close in. An uneven pattern's own levels can lower the power, so try each."""
    uneven = 0 if growth.even or growth.factor is None else min(growth.present, 50)
    short, enough = growth.smallest - 1, growth.smallest
    while growth.power(enough) < target:
        if enough == growth.largest:
            raise _out_of_reach(growth)
        short, enough = enough, min(enough + 1 if enough < uneven else 2 * enough, growth.largest)
    tries = 0
    while enough - short > 1:
        # Power is nearly a straight line in the root of the size, on the probit scale.
        ends = special.ndtri([growth.power(short), growth.power(enough)])
        middle, tries = (short + enough) // 2, tries + 1
        if tries <= 8 and np.isfinite(ends).all():
            root = np.interp(special.ndtri(target), ends, np.sqrt([short, enough]))
            middle = min(max(math.ceil(root**2), short + 1), enough - 1)
        short, enough = (short, middle) if growth.power(middle) >= target else (middle, enough)
    return enough


def _out_of_reach(growth: Growth) -> LimitError:
    return LimitError(
        f"{growth.largest:,} {growth.unit}, the most that can be tried, give a power of only "
        f"{growth.power(growth.largest):.4f}. Ask for less power, or suppose a larger effect."
        + ("" if growth.even else " A balanced layout can be grown further.")
    )
