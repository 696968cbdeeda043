"""The contrasts among some levels, as rows of weights: all pairs, or a user's own."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from derive.errors import LimitError, OptionError, suggestion
from numeric.arrays import Floats

MAX_PAIRED_LEVELS = 300


class Levels(NamedTuple):
    """Each level has a label for each of the term's factors."""

    labels: tuple[tuple[str, ...], ...]

    @property
    def names(self) -> list[str]:
        return [":".join(level) for level in self.labels]


def pairwise(levels: Levels) -> tuple[list[str], sparse.csr_array]:
    """Each level less each later one: the names, and a row of weights for each."""
    names = levels.names
    if len(names) > MAX_PAIRED_LEVELS:
        raise LimitError(
            f"{len(names):,} levels make too many pairs; the limit is {MAX_PAIRED_LEVELS} levels. "
            "Give the contrasts that you want as weights."
        )
    first, second = np.triu_indices(len(names), 1)
    unit = sparse.eye_array(len(names), format="csr")
    labels = [f"{names[i]} - {names[j]}" for i, j in zip(first, second, strict=True)]
    return labels, unit[first] - unit[second]


def own_contrasts(levels: Levels, weights: object) -> tuple[list[str], sparse.csr_array]:
    """A user's contrasts: one, a list of them, or a mapping of names to them.

    A contrast maps levels to weights, or lists a weight for every level in order.
    """
    if not _is_collection(weights) or not (entries := _entries(weights)):
        raise OptionError(
            "weights maps a name to each contrast, as {'a - b': {'a': 1, 'b': -1}}; "
            f"got {weights!r}."
        )
    if not any(map(_is_collection, entries.values())):
        named = {"contrast": entries if hasattr(weights, "items") else list(entries.values())}
    elif hasattr(weights, "items"):
        named = entries
    else:
        named = {f"contrast {place + 1}": contrast for place, contrast in entries.items()}
    rows = [_contrast(levels, str(name), contrast) for name, contrast in named.items()]
    return list(map(str, named)), sparse.csr_array(np.array(rows))


def _is_collection(value: object) -> bool:
    scalar = isinstance(value, str | bytes | set | frozenset) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Iterable) and not scalar


def _entries(collection: Any) -> dict[Any, Any]:
    return dict(collection.items() if hasattr(collection, "items") else enumerate(collection))


def _contrast(levels: Levels, name: str, contrast: Any) -> Floats:
    size = len(levels.labels)
    entries = _entries(contrast) if _is_collection(contrast) else {}
    if hasattr(contrast, "items"):
        places = [_place(levels, level) for level in entries]
    elif len(entries) == size:
        places = list(entries)
    else:
        raise OptionError(
            f"{name!r} needs {size} weights, one for each level in order; got {contrast!r}. "
            f"Or map levels to weights, as {{{levels.names[0]!r}: 1, {levels.names[-1]!r}: -1}}."
        )
    if len(set(places)) < len(places):
        raise OptionError(f"{name!r} names a level twice. Give each level one weight.")
    for weight in entries.values():
        if not isinstance(weight, Real) or not math.isfinite(weight):
            raise OptionError(f"The weights of {name!r} must be finite numbers; got {weight!r}.")
    row = np.zeros(size)
    row[places] = list(entries.values())
    if not row.any():
        raise OptionError(f"The weights of {name!r} are all zero. Give some level a weight.")
    return row


def _place(levels: Levels, level: object) -> int:
    """A level is its label, or for an interaction a tuple of labels or their join by colons."""
    names = levels.names
    parts = tuple(map(str, level if isinstance(level, tuple) else [level]))
    if parts in levels.labels:
        return levels.labels.index(parts)
    written = ":".join(parts)
    if names.count(written) == 1:
        return names.index(written)
    if written in names:
        raise OptionError(f"{written!r} could be several levels. Give its labels as a tuple.")
    raise OptionError(
        f"No rows have the level {written!r}, so its mean cannot be estimated. "
        + suggestion(written, names)
    )


def go_by_order(weights: object) -> bool:
    """Whether any of a user's contrasts lists its weights without naming the levels."""
    inner = [contrast for contrast in _entries(weights).values() if _is_collection(contrast)]
    return any(not hasattr(contrast, "items") for contrast in inner or [weights])
