"""Contrasts as rows of weights on levels: all pairs, against a control, trends, or a user's own."""

import math
import re
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from derive.errors import LimitError, OptionError, listing, suggestion
from numeric.arrays import Floats
from numeric.inputs.tables.labels import label, label_values

MAX_PAIRED_LEVELS = 300
DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")
_NUMBER = re.compile(r"((?:(?<![\w.])-)?\d+(?:\.\d+)?)")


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
            "Name a control, or give the contrasts that you want as weights."
        )
    first, second = np.triu_indices(len(names), 1)
    unit = sparse.eye_array(len(names), format="csr")
    labels = [f"{names[i]} - {names[j]}" for i, j in zip(first, second, strict=True)]
    return labels, unit[first] - unit[second]


def against_control(levels: Levels, control: int) -> tuple[list[str], sparse.csr_array]:
    """Each other level less the control: the names, and a row of weights for each."""
    names, unit = levels.names, sparse.eye_array(len(levels.labels), format="csr")
    others = np.delete(np.arange(len(names)), control)
    titles = [f"{names[other]} - {names[control]}" for other in others]
    return titles, unit[others] - unit[np.full(len(others), control)]


def polynomials(values: Floats) -> tuple[list[str], sparse.csr_array]:
    """Orthogonal polynomial contrasts in these values, up to the sixth degree.

    Each estimates the leading coefficient of the polynomial of its degree that is fitted to the
    means by least squares, so the linear one is a slope.

    >>> (polynomials(np.array([0.0, 1, 3]))[1].toarray() * [[14], [6]]).round(9)
    array([[-4., -1.,  5.],
           [ 2., -3.,  1.]])
    """
    names, centred = list(DEGREES[: len(values) - 1]), values - values.mean()
    scale = np.abs(centred).max() or 1.0
    basis, triangle = np.linalg.qr(np.vander(centred / scale, len(names) + 1, increasing=True))
    basis[np.abs(basis) < 1e-14] = 0
    rows = basis / (triangle.diagonal() * scale ** np.arange(len(names) + 1))
    return names, sparse.csr_array(rows.T[1:])


def level_values(levels: Levels, term: str) -> Floats:
    """Return the numbers that the labels are, or that they hold in the same words, as "week 2"."""
    names = levels.names
    values = list(label_values(names).values())
    parts = [_NUMBER.split(name) for name in names]
    if all(len(each) == 3 and each[::2] == parts[0][::2] for each in parts):
        values = [float(each[1]) for each in parts]
    if len(levels.labels[0]) > 1:
        raise OptionError(
            f"A trend is in one factor, and {term} has several. For the trend in B at each level "
            'of A, give the term "B|A".'
        )
    if len(set(values)) < len(names) or not np.isfinite(values).all():
        raise OptionError(
            f"A trend needs a different number for each level, and {term} has {listing(names)}. "
            "Label the levels by their values, or give the contrasts as weights."
        )
    return np.array(values)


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
        named = {f"contrast {index + 1}": contrast for index, contrast in entries.items()}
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
        indices = [level_index(levels, level) for level in entries]
    elif len(entries) == size:
        indices = list(entries)
    else:
        raise OptionError(
            f"{name!r} needs {size} weights, one for each level in order; got {contrast!r}. "
            f"Or map levels to weights, as {{{levels.names[0]!r}: 1, {levels.names[-1]!r}: -1}}."
        )
    if len(set(indices)) < len(indices):
        raise OptionError(f"{name!r} names a level twice. Give each level one weight.")
    for weight in entries.values():
        if not isinstance(weight, Real) or not math.isfinite(weight):
            raise OptionError(f"The weights of {name!r} must be finite numbers; got {weight!r}.")
    row = np.zeros(size)
    row[indices] = list(entries.values())
    if not row.any():
        raise OptionError(f"The weights of {name!r} are all zero. Give some level a weight.")
    return row


def level_index(levels: Levels, level: object) -> int:
    """Find a level by its label; for an interaction, by a tuple of labels or their join by ":"."""
    names = levels.names
    for spelling in (str, label):
        parts = tuple(map(spelling, level if isinstance(level, tuple) else [level]))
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
