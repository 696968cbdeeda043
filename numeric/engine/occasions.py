"""The units of a design that are measured on the same occasions."""

import numpy as np

from derive.model.design import Design
from derive.model.layout import Codes, Grouping
from derive.model.terms import Term


def grids_of(design: Design) -> dict[Term, Codes]:
    """The units x occasions table of cells of each random term that has one, the finest first."""
    units = [term for term in design.model.random_terms if not term.covariates]
    units.sort(key=lambda unit: -design.grouping(unit).size)
    return {unit: grid for unit in units if (grid := _grid(design, unit)) is not None}


def _grid(design: Design, unit: Term) -> Codes | None:
    """The cell of each unit on each occasion, for the units that have all the usual cells and
    counts. An occasion is a combination of the fixed factors and covariates that vary in a unit."""
    layout, model, units = design.layout, design.model, design.grouping(unit)
    named = [*model.fixed_terms, *(effect for bar in model.correlated for effect in bar.effects)]
    factors = [f for f in model.factors if any(f in term.factors for term in named)]
    times = layout.grouping([f for f in factors if not units.refines(layout.grouping([f]))])
    for column in (column for name in layout.centres for column in layout.products[name,].T):
        distinct, codes = np.unique(column, return_inverse=True)
        if not units.refines(values := Grouping(codes, len(distinct))):
            times = times.cross(values)
    if not layout.size <= units.size * times.size <= 2 * layout.size or times.size < 2:
        return None
    if units.cross(times).size < layout.size:
        return None
    grid = np.full((units.size, times.size), -1)
    grid[units.codes, times.codes] = np.arange(layout.size)
    counts = np.where(grid < 0, 0, layout.counts[grid])
    grid = grid[(counts == np.median(counts, axis=0)).all(axis=1) & counts.all(axis=1)]
    return grid if 2 * len(grid) > units.size else None
