"""What is compared with what: a term's levels, in one family or in each level of other factors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sparse

from derive.errors import ModelError, OptionError, listing
from derive.model.averaging import fixed_factors
from derive.model.design import Design
from derive.model.layout import Codes
from derive.model.terms import Term, factor_named, listed
from numeric.analyses.means.weights import Levels, own_contrasts, pairwise

_MOST_ZEROS_SHOWN = 30


def compared_term(design: Design, name: str, within: Any) -> tuple[Term, tuple[str, ...]]:
    """The term to compare, and the factors to compare it within."""
    model, given = design.model, listed(within)
    if isinstance(name, str) and "|" in name and all("|" not in t.name for t in model.terms):
        name, _, rest = name.partition("|")
        given.append(rest)
    term = model.term(name)
    if term.random:
        fixed = [other.name for other in model.fixed_terms if other.factors]
        remedy = f"Choose from {listing(fixed)}" if fixed else "Make it fixed"
        raise ModelError(
            f"{term.name} is random, and contrasts compare the levels of a fixed term. {remedy}, "
            "or estimate its variance with components."
        )
    if not term.factors or any(len(design.layout.centres[c]) > 1 for c in term.covariates):
        raise ModelError(
            f"{term.name} has no means or single slopes to compare. Choose a fixed factor, or get "
            "its coefficients from fit."
        )
    if design.grouping(term).size < 2:
        raise ModelError(f"{term.name} has only one level. Choose a term with levels to compare.")
    parts = (p for text in given for p in ([text] if text in model.factors else text.split(":")))
    factors = tuple(dict.fromkeys(factor_named(model.factors, p.strip(), "within") for p in parts))
    for factor in factors:
        if factor not in fixed_factors(model) or factor in model.crossed(term):
            kind = f"part of {term.name}" if factor in term.factors else "random"
            raise OptionError(
                f"within names {factor}, which is {kind}. Name another fixed factor, or use by to "
                "analyse each of its levels apart."
            )
    if factors and design.layout.grouping(factors).refines(design.grouping(term)):
        raise OptionError(
            f"Each level of {':'.join(factors)} has only one level of {term.name}, so there is "
            "nothing to compare within it. Name a factor that is crossed with the term."
        )
    return replace(term, factors=tuple(f for f in term.factors if f not in factors)), factors


@dataclass(frozen=True, eq=False)
class Lines:
    """The means and then the contrasts, as `rows` of weights on the means.

    A family's contrasts are adjusted together. `families` numbers each line's, and `labels` names
    each family. `weights` holds a user's own, by the names of the term's `levels`.
    """

    names: list[str]
    rows: sparse.csr_array
    families: Codes
    labels: list[str | None]
    levels: Levels
    weights: dict[str, dict[str, float]]


def lines_of(design: Design, term: Term, given: Sequence[str], cells: Codes, weights: Any) -> Lines:
    """`cells` holds one cell for each mean."""
    layout, unit = design.layout, sparse.eye_array(len(cells), format="csr")
    families = layout.grouping(given).codes[cells]
    own = [tuple(map(str, layout.cell(cell, term.factors))) for cell in cells]
    order = np.unique(design.grouping(term).codes[cells], return_index=True)[1]
    every = Levels(tuple(own[place] for place in order))
    labels: list[str | None] = []
    names, blocks, owners, shown = [""] * len(cells), [unit], [families], {}
    if weights is not None:
        titles, mixes = own_contrasts(every, weights)
        for title, row in zip(titles, mixes.toarray().tolist(), strict=True):
            pairs = zip(every.names, row, strict=True)
            shown[title] = {name: w for name, w in pairs if w or len(row) <= _MOST_ZEROS_SHOWN}
    for family in range(families.max() + 1):
        members = np.flatnonzero(families == family)
        levels = Levels(tuple(own[place] for place in members))
        labels.append(":".join(map(str, layout.cell(cells[members[0]], given))) if given else None)
        suffix = f" | {labels[-1]}" if given else ""
        for place, name in zip(members, levels.names, strict=True):
            names[place] = name + suffix
        if weights is None:
            titles, rows = pairwise(levels)
        elif (rows := mixes[:, list(map(every.labels.index, levels.labels))]).nnz < mixes.nnz:
            raise OptionError(
                f"The weights name a level of {term.name} that has no rows in {labels[-1]}. "
                f"Give weights for the levels of {':'.join([*given, *term.factors])} instead."
            )
        names += [title + suffix for title in titles]
        blocks.append(rows @ unit[members])
        owners.append(np.full(len(titles), family))
    stacked = sparse.vstack(blocks, format="csr")
    return Lines(names, stacked, np.concatenate(owners), labels, every, shown)
