"""One actual design of a family, for the calls that need its cells. Levels count from 0.

A family's expected mean squares are the same for each of its designs, so any one serves.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations, product
from math import comb

import numpy as np
import sympy
from flint import fq_default_ctx

from derive.errors import LimitError, OptionError
from derive.model.layout import Codes

MAX_CELLS = 25_000

_MOST_SUBSETS = 60_000
_MOST_ORBITS = 3_000
_MOST_NODES = 300


def square_cells(sizes: Sequence[int], sides: Sequence[int]) -> Codes:
    """Return a row of levels for each cell. The factors at the indices in `sides` form a square;
    the first of them may have any multiple of its order. All the others cross it."""
    order, letters = sizes[sides[1]], sides[2:]
    if sizes[sides[0]] % order:
        raise OptionError(f"{sizes[sides[0]]} subjects cannot share {order} sequences equally.")
    free = [1 if index in letters else size for index, size in enumerate(sizes)]
    _refuse_many(int(np.prod(free, dtype=float)))
    cells = np.array(list(product(*map(range, free))))
    rows, columns = cells[:, sides[0]] % order, cells[:, sides[1]]
    cells[:, letters] = _orthogonal_squares(order, len(letters))[rows, columns]
    return cells


def _refuse_many(cells: int) -> None:
    if cells > MAX_CELLS:
        raise LimitError(f"The design would have over {MAX_CELLS:,} cells. Use smaller sizes.")


def _orthogonal_squares(order: int, number: int) -> Codes:
    """Return the letters at each row and column: ``row + m column`` in a finite field, or for other
    orders the product of such squares (MacNeish, 1922)."""
    if number == 1:
        return np.add.outer(range(order), range(order))[..., None] % order
    squares = np.zeros((1, 1, number), dtype=np.int64)
    for prime, power in sympy.factorint(order).items():
        if prime**power <= number:
            raise LimitError(
                f"No {number} orthogonal squares of order {order} can be built here. Give the "
                "cells of your own as a layout."
            )
        field = fq_default_ctx(prime, power)
        elements = [field(list(digits[::-1])) for digits in product(range(prime), repeat=power)]
        codes = {str(element): code for code, element in enumerate(elements)}
        slopes = elements[1 : number + 1]
        own = np.array(
            [[[codes[str(i + m * j)] for m in slopes] for j in elements] for i in elements]
        )
        both = squares[:, None, :, None] * len(own) + own[None, :, None, :]
        squares = both.reshape(len(squares) * len(own), -1, number)
    return squares


def block_cells(v: int, b: int, k: int) -> Codes:
    """Return the treatment and the block of each plot in balanced incomplete blocks."""
    _refuse_many(b * k)
    blocks = _balanced_blocks(v, b, k)
    return np.array([(level, index) for index, block in enumerate(blocks) for level in block])


@lru_cache(maxsize=32)
def _balanced_blocks(v: int, b: int, k: int) -> tuple[tuple[int, ...], ...]:
    """Return blocks that a cyclic group permutes, by the method of Kramer and Mesner (1976): each
    orbit of pairs must be met lambda times, which is a small problem in whole numbers."""
    if not 1 < k < v <= b or b * k % v or b * k * (k - 1) % (v * (v - 1)):
        raise OptionError(f"No balanced design has {v} treatments in {b} incomplete blocks of {k}.")
    if b % comb(v, k) == 0:
        return tuple(combinations(range(v), k)) * (b // comb(v, k))
    if k == v - 1:
        raise OptionError(f"No balanced design has {v} treatments in {b} incomplete blocks of {k}.")
    from scipy.optimize import LinearConstraint, milp

    together = b * k * (k - 1) // (v * (v - 1))
    for length in range(v, 0, -1) if comb(v, k) <= _MOST_SUBSETS else ():
        if v % length < 2 and comb(v, k) <= _MOST_ORBITS * length:
            orbits = list(_orbits(v, k, length))
            pairs = [set(orbit[0]) for orbit in _orbits(v, 2, length)]
            meetings = [[sum(map(pair.issubset, orbit)) for orbit in orbits] for pair in pairs]
            found = milp(
                np.zeros(len(orbits)),
                integrality=1,
                constraints=LinearConstraint(meetings, together, together),
                options={"node_limit": _MOST_NODES},
            )
            if found.x is not None:
                chosen = zip(orbits, np.rint(found.x).astype(int).tolist(), strict=True)
                return tuple(sorted(block for orbit, times in chosen for block in orbit * times))
    raise LimitError(
        f"No design of {v} treatments in {b} blocks of {k} was found. Give the cells of your own "
        "as a layout."
    )


def _orbits(v: int, k: int, length: int) -> Iterator[list[tuple[int, ...]]]:
    """Yield the orbits of k treatments under cycles of this length. One left over stays fixed."""
    step = [x if x >= v - v % length else x - x % length + (x + 1) % length for x in range(v)]
    seen: set[tuple[int, ...]] = set()
    for block in combinations(range(v), k):
        orbit = []
        while block not in seen:
            seen.add(block)
            orbit.append(block)
            block = tuple(sorted(step[x] for x in block))
        if orbit:
            yield orbit
