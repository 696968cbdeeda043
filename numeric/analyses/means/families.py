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
from numeric.analyses.means import weights as rules
from numeric.analyses.means.marginal_means import MarginalMeans
from numeric.analyses.means.options import Options
from numeric.analyses.means.reference_grid import ReferenceGrid
from numeric.analyses.means.weights import Levels

_MOST_ZEROS_SHOWN = 30


def compared_term(
    design: Design, name: str, within: Any, grid: ReferenceGrid
) -> tuple[Term, tuple[str, ...]]:
    """Return the term to compare, and the factors in whose levels it is compared."""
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
    if not term.factors:
        raise ModelError(
            f"{term.name} has no levels to compare. Choose a fixed factor, or get "
            "its coefficients from fit."
        )
    if design.grouping(term).size < 2:
        raise ModelError(f"{term.name} has only one level. Choose a term with levels to compare.")
    parts = (p for text in given for p in ([text] if text in model.factors else text.split(":")))
    factors = tuple(dict.fromkeys(factor_named(model.factors, p.strip(), "within") for p in parts))
    factors += tuple(factor for factor in grid.levels if factor not in factors)
    for factor in factors:
        if factor not in fixed_factors(model) or factor in model.crossed(term):
            kind = f"part of {term.name}" if factor in term.factors else "random"
            raise OptionError(
                f"{'at' if factor in grid.levels else 'within'} names {factor}, which is {kind}. "
                "Name another fixed factor, or use by to analyse each of its levels apart."
            )
    if factors and design.layout.grouping(factors).refines(design.grouping(term)):
        raise OptionError(
            f"Each level of {':'.join(factors)} has only one level of {term.name}, so there is "
            "nothing to compare within it. Name a factor that is crossed with the term."
        )
    return replace(term, factors=tuple(f for f in term.factors if f not in factors)), factors


def chosen_cells(design: Design, term: Term, grid: ReferenceGrid) -> Codes:
    """Return one cell of each level of the term, among the levels that the grid allows."""
    cells = design.grouping(term).members
    for factor, levels in grid.levels.items():
        cells = cells[[str(design.layout.cell(cell, [factor])[0]) in levels for cell in cells]]
    if not len(cells):
        raise OptionError("No rows have the levels in at together. Choose others.")
    return cells


@dataclass(frozen=True, eq=False)
class Lines:
    """The means and then the contrasts, as `rows` of weights on the means.

    A family's contrasts are adjusted together. `families` numbers each line's, and `labels` names
    each family. `weights` holds those of trends or of a user's own contrasts, by the names of the
    term's `levels`.
    """

    names: list[str]
    rows: sparse.csr_array
    families: Codes
    labels: list[str | None]
    levels: Levels
    weights: dict[str, dict[str, float]]
    control: str | None


def lines_of(
    design: Design,
    term: Term,
    given: Sequence[str],
    grid: ReferenceGrid,
    means: MarginalMeans,
    options: Options,
) -> Lines:
    """Return the lines: a family for each level of the `given` factors and point of the grid."""
    layout, cells = design.layout, means.cells
    unit, groups = sparse.eye_array(len(cells), format="csr"), layout.grouping(given)
    families = np.unique(means.points * groups.size + groups.codes[cells], return_inverse=True)[1]
    own = [tuple(map(str, layout.cell(cell, term.factors))) for cell in cells]
    order = np.unique(design.grouping(term).codes[cells], return_index=True)[1]
    every, points = Levels(tuple(own[index] for index in order)), grid.points
    labels: list[str | None] = []
    shown: dict[str, dict[str, float]] = {}
    names, blocks, owners = [""] * len(cells), [unit], [families]
    for family in range(families.max() + 1):
        members = np.flatnonzero(families == family)
        levels = Levels(tuple(own[index] for index in members))
        point = points[means.points[members[0]]]
        parts = [*map(str, layout.cell(cells[members[0]], given))]
        parts += [f"{name}={point[name]:.15g}" for name in grid.varying]
        labels.append(":".join(parts) or None)
        suffix = f" | {labels[-1]}" if parts else ""
        for index, name in zip(members, levels.names, strict=True):
            names[index] = name + suffix
        titles, rows = _contrasts(term, every, levels, labels[-1], options)
        if options.trend or options.weights is not None:
            named = every if options.weights is not None else levels
            shown |= _named_weights(titles, rows, levels, named, suffix * (named != every))
        names += [title + suffix for title in titles]
        blocks.append(rows @ unit[members])
        owners.append(np.full(len(titles), family))
    control = options.control
    control = None if control is None else every.names[rules.level_index(every, control)]
    stacked = sparse.vstack(blocks, format="csr")
    return Lines(names, stacked, np.concatenate(owners), labels, every, shown, control)


def _contrasts(
    term: Term, every: Levels, levels: Levels, family: str | None, options: Options
) -> tuple[list[str], sparse.csr_array]:
    """Return the names and weights of one family's contrasts. It has `levels` of `every` one."""
    present = list(map(every.labels.index, levels.labels))
    if options.trend:
        return rules.polynomials(rules.level_values(every, term.name)[present])
    if options.control is not None:
        if (control := rules.level_index(every, options.control)) not in present:
            raise OptionError(
                f"The control {every.names[control]} has no rows in {family}. Choose another, or "
                "name the levels that have it in at."
            )
        return rules.against_control(levels, present.index(control))
    if options.weights is None:
        return rules.pairwise(levels)
    titles, rows = rules.own_contrasts(every, options.weights)
    if rows[:, present].nnz < rows.nnz:
        raise OptionError(
            f"The weights name a level of {term.name} that has no rows in {family}. "
            "Give weights for the levels of the interaction instead."
        )
    return titles, rows[:, present]


def _named_weights(
    titles: Sequence[str], rows: sparse.csr_array, levels: Levels, shown: Levels, suffix: str
) -> dict[str, dict[str, float]]:
    """Return each contrast's weight for the levels `shown`. A long list leaves out its zeros."""
    zeros = dict.fromkeys(shown.names if len(shown.labels) <= _MOST_ZEROS_SHOWN else (), 0.0)
    return {
        title + suffix: zeros | {name: w for name, w in zip(levels.names, row, strict=True) if w}
        for title, row in zip(titles, rows.toarray().tolist(), strict=True)
    }
