"""The compact letter display: two levels share a letter just when they do not differ.

Each letter is a largest set of levels of which no two differ. Sets are added until they cover all
such pairs, from the highest mean down. With equal standard errors that gives the classical
underlining. Otherwise a letter may skip a level, and the letters need not be the fewest possible,
which is a hard problem.
"""

import re
from collections.abc import Iterator
from itertools import groupby
from string import ascii_letters

import numpy as np
from numpy.typing import NDArray

from numeric.arrays import Floats

_SHORTEST_RUN = 6


def compact_letters(differences: Floats, p: Floats, alpha: float) -> list[str]:
    """Return each level's letters, from matrices of the pairs' differences and p-values.

    "a" goes to the highest mean. After "z" come the capitals, and then "a2". A p of NaN is a pair
    with no test: the levels that cause those get no letters.

    >>> means = np.array([1.0, 3, 2])
    >>> gaps = means[:, None] - means
    >>> compact_letters(gaps, np.where(abs(gaps) > 1, 0.01, 0.5), 0.05)
    ['b', 'a', 'ab']
    """
    kept, letters = np.arange(len(p)), [""] * len(p)
    while (untested := np.isnan(p[np.ix_(kept, kept)]).sum(axis=1)).any():
        kept = kept[untested < untested.max()]
    if len(kept) < 2:
        return letters
    order = kept[np.argsort(-differences[np.ix_(kept, kept)].sum(axis=1), kind="stable")]
    for number, members in enumerate(sorted(_cliques(p[np.ix_(order, order)] >= alpha))):
        for level in order[members]:
            letters[level] += _letter(number)
    return letters


def _cliques(alike: NDArray[np.bool_]) -> Iterator[list[int]]:
    """Yield maximal cliques of this graph that cover all its edges and vertices."""
    uncovered = alike.copy()
    for first in range(len(alike)):
        while uncovered[first].any():
            last = np.flatnonzero(uncovered[first])[-1]
            members = alike[first] & alike[last]
            for level in np.flatnonzero(members):
                if members[level]:
                    members &= alike[level]
            uncovered[np.ix_(members, members)] = False
            yield np.flatnonzero(members).tolist()


def _letter(number: int) -> str:
    cycle, index = divmod(number, len(ascii_letters))
    return ascii_letters[index] + (str(cycle + 1) if cycle else "")


def abbreviated(letters: str) -> str:
    """Return the letters with each long run written as a range.

    >>> abbreviated("abc"), abbreviated("acdefghk")
    ('abc', 'a c-h k')
    """
    numbers = [
        ascii_letters.index(letter) + len(ascii_letters) * (int(cycle or 1) - 1)
        for letter, cycle in re.findall(r"(\D)(\d*)", letters)
    ]
    text = ""
    for _, pairs in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [_letter(number) for _, number in pairs]
        text += f" {run[0]}-{run[-1]} " if len(run) >= _SHORTEST_RUN else "".join(run)
    return " ".join(text.split())
