"""Repeated measures in a layout: the units, and the occasions on which each was measured."""

from collections.abc import Collection

import numpy as np

from derive.model.design import Design
from derive.model.layout import Codes, Grouping
from derive.model.rebasing import within
from derive.model.terms import Model, Term


def units_of(design: Design) -> list[Term]:
    """Return the terms whose levels have one cell on each of several occasions, the finest first.

    Any random term without a covariate may be one. So may the group right of a bar, or the unit
    within which the errors are correlated.
    """
    model = design.model
    groups = [term.factors for term in model.random_terms if not term.covariates]
    groups += [*(block.factors for block in model.correlated), model.errors.unit]
    units = [
        unit
        for unit in dict.fromkeys(unit_term(model, group) for group in groups if group)
        if (occasions := _occasions(design, unit)).size > 1
        and design.grouping(unit).cross(occasions).size == design.layout.size
    ]
    return sorted(units, key=lambda unit: -design.grouping(unit).size)


def unit_term(model: Model, factors: Collection[str]) -> Term:
    """Return the model's random term with these factors, or a new one if it has none."""
    for term in model.random_terms:
        if set(term.factors) == set(factors) and not term.covariates:
            return term
    ordered = tuple(factor for factor in model.factors if factor in factors)
    return Term(":".join(ordered), ordered, True, frozenset(ordered))


def _occasions(design: Design, unit: Term) -> Grouping:
    """Group the cells by the fixed factors and the covariates that vary within a unit."""
    layout, model, units = design.layout, design.model, design.grouping(unit)
    named = [
        *model.fixed_terms,
        *(effect for block in model.correlated for effect in block.effects),
    ]
    factors = [f for f in model.factors if any(f in term.factors for term in named)]
    factors += filter(None, [model.errors.occasion])
    occasions = layout.grouping([f for f in factors if varies_within(design, f, unit)])
    for column in (column for name in layout.centres for column in layout.products[name,].T):
        distinct, codes = np.unique(column, return_inverse=True)
        if not units.refines(values := Grouping(codes, len(distinct))):
            occasions = occasions.cross(values)
    return occasions


def varies_within(design: Design, factor: str, unit: Term) -> bool:
    """Return whether some unit has more than one level of the factor."""
    return not design.grouping(unit).refines(design.layout.grouping([factor]))


def grids_of(design: Design) -> dict[Term, Codes]:
    """Return each unit's table of cells, units x occasions, the finest unit first. A table holds
    the units that have every occasion with its usual precision, and is left out unless most do."""
    grids = ((unit, _grid(design, unit)) for unit in units_of(design))
    return {unit: grid for unit, grid in grids if grid is not None}


def _grid(design: Design, unit: Term) -> Codes | None:
    layout, units, occasions = design.layout, design.grouping(unit), _occasions(design, unit)
    if units.size * occasions.size > 2 * layout.size:
        return None
    grid = np.full((units.size, occasions.size), -1)
    grid[units.codes, occasions.codes] = np.arange(layout.size)
    precisions = np.where(grid < 0, 0, layout.precisions[grid])
    usual = abs(precisions - np.median(precisions, axis=0)) < 1e-13 * precisions
    grid = grid[usual.all(axis=1)]
    return grid if 2 * len(grid) > units.size else None


def complete_grids(design: Design) -> dict[Term, Codes]:
    """Return those of `grids_of` that hold every cell, and whose errors are alike in each unit."""
    return {
        unit: grid
        for unit, grid in grids_of(design).items()
        if grid.size == design.layout.size and _errors_are_alike(design, unit, grid)
    }


def unlike_terms(design: Design, unit: Term, grid: Codes) -> list[Term]:
    """Return the random terms that keep the units' covariances from being pooled."""
    return [term for term in design.model.random_terms if not _is_alike(design, term, unit, grid)]


def _is_alike(design: Design, term: Term, unit: Term, grid: Codes) -> bool:
    """Return whether a random term's effects are independent between the units, and have the same
    covariance in each."""
    layout, units, levels = design.layout, design.grouping(unit), design.grouping(term)
    if not levels.refines(units) or not all(varies_within(design, f, unit) for f in term.centred):
        return False
    patterns = [design.columns(term, centred=False)]
    for block in design.model.correlated:
        if term.name in block.terms:
            if not layout.grouping(block.factors).refines(units):
                return False
            # Each level of a factor left of the bar has its own variance.
            patterns.append(layout.grouping(within(block, term)).codes)
    same = all((pattern[grid] == pattern[grid[0]]).all() for pattern in patterns)
    return same and _are_grouped_alike(levels.codes[grid])


def _errors_are_alike(design: Design, unit: Term, grid: Codes) -> bool:
    """Return whether the errors are independent between the units, with one covariance in each."""
    layout, errors = design.layout, design.model.errors
    if errors.correlation and not layout.grouping(errors.unit).refines(design.grouping(unit)):
        return False
    codes = layout.grouping([*errors.groups, *errors.by, *filter(None, [errors.occasion])]).codes
    series = layout.grouping(errors.unit).codes[grid]
    return bool((codes[grid] == codes[grid[0]]).all() and _are_grouped_alike(series))


def _are_grouped_alike(codes: Codes) -> bool:
    """Return whether the same occasions share a code in each row of a units x occasions table."""
    _, first, indices = np.unique(codes[0], return_index=True, return_inverse=True)
    distinct = np.diff(np.sort(codes[:, first]), axis=1).all()
    return bool(distinct and (codes == codes[:, first[indices]]).all())


def is_part_of_a_subject(design: Design, unit: Term, tested: Term) -> bool:
    """Return whether the units are parts of larger ones, which share a random effect on the
    contrasts of `tested`. In ``Error(id/(A*B))`` the levels of ``B:id`` share ``A:id``, so their
    contrasts between the levels of A are not independent."""
    units = design.grouping(unit)
    varying = {f for f in tested.factors if varies_within(design, f, unit)}
    larger = (design.grouping(other) for other in units_of(design))
    return any(other.size < units.size and units.refines(other) for other in larger) and any(
        varying <= term.determines
        and set(tested.covariates) <= set(term.covariates)
        and not design.grouping(term).refines(units)
        for term in design.model.random_terms
    )
