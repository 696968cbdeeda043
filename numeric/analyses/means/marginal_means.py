"""The marginal means of a fixed term, and a user's contrasts of them, as linear functions.

A marginal mean averages the model's fixed part over the other fixed factors, each with equal
weights, and a nested factor within its parents (Searle, Speed and Milliken, 1980). The weights are
found term by term, so the grid of all combinations is never built.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sparse

from derive.errors import LimitError, OptionError, listing, suggestion
from derive.model.design import Design
from derive.model.terms import Term
from numeric.arrays import Floats
from numeric.inputs.ordering import order_warnings

MAX_PAIRED_LEVELS = 300
MAX_LEVELS = 2_000
MAX_ENTRIES = 20_000_000


@dataclass(frozen=True, eq=False)
class MarginalMeans:
    """Row i of `functions` weighs the effects of the intercept and of each fixed term in turn.

    Row i of `gaps` holds the weight that mean i puts on combinations of levels with no data.
    """

    levels: tuple[tuple[str, ...], ...]
    functions: Floats
    gaps: Floats
    averaged: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        return [":".join(level) for level in self.levels]


def marginal_means(design: Design, term: Term) -> MarginalMeans:
    """One mean for each level of the term that has data."""
    model, layout = design.model, design.layout
    targets = design.grouping(term).members
    most = min(MAX_LEVELS, MAX_ENTRIES // layout.size)
    if len(targets) > most:
        raise LimitError(
            f"{term.name} has {len(targets):,} levels; on this layout contrasts can take {most:,}. "
            "Compare fewer levels at a time, or make the term random."
        )
    fixed = [f for f in model.factors if any(f in other.factors for other in model.fixed_terms)]

    def parents(factor: str) -> list[str]:
        return [parent for parent in model.parents(factor) if parent in fixed]

    def lineage(other: Term) -> list[str]:
        known = set(other.factors).union(*map(parents, other.factors))
        return [factor for factor in fixed if factor in known]

    def siblings(factor: str) -> Any:
        above, own = layout.grouping(parents(factor)), layout.grouping([*parents(factor), factor])
        return np.bincount(above.codes[own.members])[above.codes]

    held = lineage(term)
    functions, gaps = [np.ones((len(targets), 1))], []
    for other in model.fixed_terms:
        cells, factors = design.grouping(other).members, lineage(other)
        weights = np.ones(len(cells))
        for factor in factors:
            if factor not in held:
                weights /= siblings(factor)[cells]
        shared = layout.grouping([factor for factor in factors if factor in held])
        own = shared.codes[targets, None]
        functions.append((own == shared.codes[cells]) * weights)
        gaps.append((own == np.arange(shared.size)) * (1 - functions[-1].sum(axis=1))[:, None])
    return MarginalMeans(
        tuple(tuple(map(str, layout.cell(cell, term.factors))) for cell in targets),
        np.hstack(functions),
        np.hstack(gaps),
        tuple(factor for factor in fixed if factor not in held),
    )


def pairwise(means: MarginalMeans) -> tuple[list[str], sparse.csr_array]:
    """Each level less each later one: the names, and a row of weights for each."""
    names = means.names
    if len(names) > MAX_PAIRED_LEVELS:
        raise LimitError(
            f"{len(names):,} levels make too many pairs; the limit is {MAX_PAIRED_LEVELS} levels. "
            "Give the contrasts that you want as weights."
        )
    first, second = np.triu_indices(len(names), 1)
    unit = sparse.eye_array(len(names), format="csr")
    labels = [f"{names[i]} - {names[j]}" for i, j in zip(first, second, strict=True)]
    return labels, unit[first] - unit[second]


def own_contrasts(means: MarginalMeans, weights: object) -> tuple[list[str], sparse.csr_array]:
    """A user's contrasts: one, a list of them, or a mapping of names to them.

    A contrast maps levels to weights, or lists a weight for every level in order.
    """
    named = _named(weights)
    rows = [_contrast(means, str(name), contrast) for name, contrast in named.items()]
    return list(map(str, named)), sparse.csr_array(np.array(rows))


def listed_weight_notes(means: MarginalMeans, term: Term, weights: object) -> list[str]:
    """Which level got each weight that was given by position, and whether that order is odd."""
    notes: list[str] = []
    for name, contrast in _named(weights).items():
        if not hasattr(contrast, "items"):
            pairs = zip(means.names, _contrast(means, str(name), contrast), strict=True)
            shown = listing((f"{weight:g} for {level}" for level, weight in pairs), most=24)
            notes.append(f"The weights of {name} are {shown}.")
    for factor, labels in zip(term.factors, zip(*means.levels, strict=True), strict=True):
        notes += order_warnings(factor, list(dict.fromkeys(labels))) if notes else []
    return notes


def _named(weights: object) -> dict[Any, Any]:
    if not _is_collection(weights) or not (entries := _entries(weights)):
        raise OptionError(
            "weights maps a name to each contrast, as {'a - b': {'a': 1, 'b': -1}}; "
            f"got {weights!r}."
        )
    if not any(map(_is_collection, entries.values())):
        return {"contrast": entries if hasattr(weights, "items") else list(entries.values())}
    if hasattr(weights, "items"):
        return entries
    return {f"contrast {place + 1}": contrast for place, contrast in entries.items()}


def _is_collection(value: object) -> bool:
    scalar = isinstance(value, str | bytes | set | frozenset) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Iterable) and not scalar


def _entries(collection: Any) -> dict[Any, Any]:
    return dict(collection.items() if hasattr(collection, "items") else enumerate(collection))


def _contrast(means: MarginalMeans, name: str, contrast: Any) -> Floats:
    size = len(means.levels)
    entries = _entries(contrast) if _is_collection(contrast) else {}
    if hasattr(contrast, "items"):
        places = [_place(means, level) for level in entries]
    elif len(entries) == size:
        places = list(entries)
    else:
        raise OptionError(
            f"{name!r} needs {size} weights, one for each level in order; got {contrast!r}. "
            f"Or map levels to weights, as {{{means.names[0]!r}: 1, {means.names[-1]!r}: -1}}."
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


def _place(means: MarginalMeans, level: object) -> int:
    """A level is its label, or for an interaction a tuple of labels or their join by colons."""
    names = means.names
    parts = tuple(map(str, level if isinstance(level, tuple) else [level]))
    if parts in means.levels:
        return means.levels.index(parts)
    written = ":".join(parts)
    if names.count(written) == 1:
        return names.index(written)
    if written in names:
        raise OptionError(f"{written!r} could be several levels. Give its labels as a tuple.")
    raise OptionError(
        f"No rows have the level {written!r}, so its mean cannot be estimated. "
        + suggestion(written, names)
    )
