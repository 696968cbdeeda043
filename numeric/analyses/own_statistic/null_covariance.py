"""A covariance with free symbols, as a polynomial on the unit box that `greatest_tail` searches.

The scale of V does not matter. So its denominators and common factors are dropped, and the
variances, which weigh its parts, range over a simplex. Each other symbol has an interval.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import reduce
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import sympy

from derive.algebra.rational_functions import Field
from derive.errors import DataError, LimitError, OptionError, listing, suggestion
from numeric.arrays import Floats

MAX_DEGREE = 200
MAX_ENTRIES = 20_000_000
"""The most numbers that the Bernstein coefficients may hold."""

Polynomial: TypeAlias = dict[tuple[int, ...], Floats]
"""The matrix that multiplies each monomial, which is given by its exponents."""

Interval: TypeAlias = tuple[float, float]


class NullCovariance:
    """`entries` is V, as an array of SymPy expressions. `ranges` holds each symbol's interval."""

    def __init__(self, entries: np.ndarray, ranges: Any) -> None:
        symbols, polynomial = _polynomial(entries)
        given = _read_ranges(ranges, [symbol.name for symbol in symbols])
        self.names = [symbol.name for symbol in symbols]
        signed = [not symbol.is_nonnegative for symbol in symbols]
        exponents = np.array(list(polynomial))
        exponents -= exponents.min(axis=0)
        for index, name in enumerate(self.names):
            if name not in given and not (exponents[:, index] % 2).any():
                exponents[:, index] //= 2
                self.names[index], signed[index] = f"{name}^2", False
        polynomial = dict(zip(map(tuple, exponents.tolist()), polynomial.values(), strict=True))
        used = np.flatnonzero(exponents.any(axis=0)).tolist()
        free = [k for k in used if given.get(self.names[k], (0, math.inf)) == (0, math.inf)]
        self._variances = _variances(polynomial, free)
        self._others = [index for index in used if index not in self._variances]
        self._parts: dict[int | None, Polynomial] = defaultdict(dict)
        for monomial, matrix in polynomial.items():
            weight = next((index for index in self._variances if monomial[index]), None)
            self._parts[weight][tuple(monomial[index] for index in self._others)] = matrix
        self._degrees = exponents.max(axis=0)[self._others].tolist()
        self.ranges = {self.names[index]: (0.0, math.inf) for index in self._variances}
        for index in self._others:
            name = self.names[index]
            self.ranges[name] = given.get(name) or self._admissible(name, signed[index])
        self._intervals = [self.ranges[self.names[index]] for index in self._others]
        self._sizes = {k: max(np.abs(m).max() for m in p.values()) for k, p in self._parts.items()}

    def _admissible(self, name: str, signed: bool) -> Interval:
        """Return the interval of the one symbol that is no variance, in which V is a covariance."""

        def is_covariance(x: float) -> bool:
            scale = max(1.0, abs(x))
            for part in self._parts.values():
                top = max(part)[0]
                matrix = sum((x / scale) ** k * scale ** (k - top) * m for (k,), m in part.items())
                if not _is_semidefinite(np.asarray(matrix), 1e-12):
                    return False
            return True

        def edge(inside: float, outside: float) -> float:
            for _ in range(45):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if is_covariance(middle) else (inside, middle)
            return round(inside, 10)

        far = [2.0**power for power in range(1, 20)]
        grid = [*(step / 32 for step in range(33)), *far]
        grid = [-x for x in grid[:0:-1] if signed] + grid
        found = np.flatnonzero([len(self._others) == 1 and is_covariance(x) for x in grid])
        if len(found) < 2 or np.ptp(found) >= len(found) or (signed and len(found) == len(grid)):
            raise OptionError(
                f"V does not show the range of {name}. Give it, as ranges={{{name!r}: (0, 0.9)}}."
            )
        first, last = found[0], found[-1]
        low = edge(grid[first], grid[first - 1]) if first else -math.inf if signed else 0.0
        return low, edge(grid[last], grid[last + 1]) if last + 1 < len(grid) else math.inf

    def coefficients(self, basis: Floats) -> Floats:
        """Return the Bernstein coefficients of the covariance of ``basis' y``.

        The first sides of the box share the variance out: each gives one part a share of what the
        parts before it have left. The rest are the other symbols' intervals.
        """
        shape, order = [degree + 1 for degree in self._degrees], basis.shape[1]
        shares = len(self._parts) - 1
        if 2**shares * math.prod(shape) * order**2 > MAX_ENTRIES:
            raise LimitError(
                f"V is too large to search over {listing(self.ranges)}. Put numbers for some of "
                "its symbols."
            )
        coefficients = np.zeros([2] * shares + shape + [order, order])
        for index, (weight, part) in enumerate(self._parts.items()):
            powers = np.zeros([*shape, order, order])
            for monomial, matrix in part.items():
                powers[monomial] = basis.T @ matrix @ basis / self._sizes[weight]
            for axis, interval in enumerate(self._intervals):
                change = _bernstein(self._degrees[axis], *interval)
                powers = np.moveaxis(np.tensordot(change, powers, (1, axis)), 0, axis)
            coefficients[(0,) * index + (1,) * (index < shares)] = powers
        return coefficients

    def values(self, point: Floats) -> dict[str, float]:
        """Return the symbols' values at a point of the box. If every part of V has a variance,
        only their ratios matter, and they are scaled to add up to 1."""
        shares, rest = np.split(point, [len(self._parts) - 1])
        weights = np.append(shares, 1) * np.append(1, np.cumprod(1 - shares))
        sized = {k: float(w / self._sizes[k]) for k, w in zip(self._parts, weights, strict=True)}
        unit = sized.get(None, sum(sized.values()))
        values = {self.names[k]: _ratio(sized[k], unit) for k in self._variances}
        for index, t, (low, high) in zip(self._others, rest.tolist(), self._intervals, strict=True):
            if math.isfinite(high - low):
                values[self.names[index]] = low + t * (high - low)
            else:
                odds = _ratio(t, 1 - t)
                values[self.names[index]] = low + odds if high == math.inf else high - odds
        return values


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom else math.inf if top else 0.0


def _bernstein(degree: int, low: float, high: float) -> Floats:
    """Return the matrix that takes a polynomial's coefficients to its Bernstein coefficients.

    An infinite end is the point (+-1, 0) in homogeneous coordinates, and comes last.
    """
    first, last = (np.array([1, x] if math.isfinite(x) else [0, np.sign(x)]) for x in (low, high))
    first, last = (last, first) if low == -math.inf else (first, last)
    rows = [reduce(np.convolve, [first] * (degree - j) + [last] * j) for j in range(degree + 1)]
    return np.array(rows) / [float(math.comb(degree, k)) for k in range(degree + 1)]


def _is_semidefinite(matrix: Floats, tolerance: float) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] >= -tolerance * np.abs(matrix).max())


def _variances(polynomial: Polynomial, candidates: list[int]) -> list[int]:
    """Return the symbols that multiply a covariance, and not themselves or one another."""
    found: list[int] = []
    for index in candidates:
        own = [monomial for monomial in polynomial if monomial[index]]
        alone = [polynomial[monomial] for monomial in own if sum(monomial) == 1]
        is_linear = all(m[index] == 1 and not any(m[other] for other in found) for m in own)
        if is_linear and alone and _is_semidefinite(alone[0], 1e-9):
            found.append(index)
    return found


def _polynomial(entries: np.ndarray) -> tuple[list[sympy.Symbol], Polynomial]:
    """Return V's symbols, and V times the size of its common denominator."""
    indices = {entry: position for position, entry in enumerate(dict.fromkeys(entries.flat))}
    index = np.array([indices[entry] for entry in entries.flat]).reshape(entries.shape)
    exact = [_rational(sympy.S.One * entry) for entry in indices]
    field = Field(set().union(*(entry.free_symbols for entry in exact)))
    if len({symbol.name for symbol in field.symbols}) < len(field.symbols):
        raise DataError("Two different symbols in V have one name. Create each symbol once.")
    values = list(map(field.read, exact))
    below = reduce(lambda a, b: a * (b / a.gcd(b)), (value.bottom for value in values))
    tops = [value.top * (below / value.bottom) for value in values]
    if not any(tops[position] for position in np.diagonal(index)):
        raise DataError("V gives y no variance. Check that it was passed after the two forms.")
    # The denominator's sign is taken near zero. A wrong one leaves no covariance, and is refused.
    sign = 1 if min(below.terms())[1] > 0 else -1
    vectors: Polynomial = defaultdict(lambda: np.zeros(len(indices)))
    for position, top in enumerate(tops):
        for monomial, coefficient in top.terms():
            vectors[tuple(map(int, monomial))][position] = sign * float(coefficient)
    polynomial = {monomial: vector[index] for monomial, vector in sorted(vectors.items())}
    if any(np.abs(m - m.T).max() > 1e-8 * np.abs(m).max() for m in polynomial.values()):
        raise DataError("V must be symmetric to be a covariance. Correct its entries.")
    return list(field.symbols), polynomial


def _rational(entry: sympy.Expr) -> sympy.Expr:
    """Return an entry with a fraction for each number in it."""
    if entry.is_Rational or entry.is_Symbol:
        return entry
    if entry.is_number and entry.is_real:
        return sympy.Rational(float(entry))
    if entry.is_Add or entry.is_Mul:
        return entry.func(*map(_rational, entry.args))
    power = float(entry.exp) if entry.is_Pow and entry.exp.is_comparable else math.inf
    if abs(power) <= MAX_DEGREE and power.is_integer():
        return _rational(entry.base) ** int(power)
    raise DataError(
        f"V holds {entry}. Its entries must be ratios of polynomials, of degree {MAX_DEGREE} at "
        "most. Put a symbol in place of each root or function, as rho**d for exp(-d/phi)."
    )


def _read_ranges(ranges: Any, names: list[str]) -> dict[str, Interval]:
    if not isinstance(ranges, Mapping | None):
        raise OptionError(f"ranges maps a symbol to its limits, as {{{names[0]!r}: (0, 0.9)}}.")
    found = {}
    for symbol, limits in (ranges or {}).items():
        name = str(getattr(symbol, "name", symbol))
        if name not in names:
            raise OptionError(f"ranges names {name!r}, which V lacks. {suggestion(name, names)}")
        pair = list(limits) if isinstance(limits, list | tuple | np.ndarray) else []
        numbers = [
            float(x) for x in pair if isinstance(x, Real) or getattr(x, "is_comparable", False)
        ]
        if len(pair) != 2 or len(numbers) != 2 or not numbers[0] <= numbers[1]:
            raise OptionError(f"The range of {name} is {limits!r}. Give two numbers, lower first.")
        if not any(map(math.isfinite, numbers)):
            raise OptionError(f"The range of {name} has no finite end. Give it at least one.")
        found[name] = numbers[0], numbers[1]
    return found
