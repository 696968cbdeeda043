"""Whether a layout can carry a model's error structure, and the order of its occasions."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from derive.errors import DataError, listing
from derive.model.correlations import LAG, STRUCTURES
from derive.model.error_structure import ErrorStructure
from derive.model.layout import Codes, Layout
from derive.model.terms import Model

MAX_OCCASIONS = 2_000
"""A unit's covariance is a dense matrix of this order at most."""


def check_errors(
    errors: ErrorStructure, layout: Layout, rows_in: Callable[[Codes], str] | None = None
) -> None:
    """Refuse a layout that leaves the structure undefined, or one of its parameters unseen.

    `rows_in` names the rows of some cells, where the rows are at hand.
    """

    def first_with(factors: Sequence[str], fault: Callable[[Any], bool]) -> str | None:
        """Name the first combination of these factors whose number of rows is at fault."""
        groups = layout.grouping(factors)
        counts = layout.merged(groups).counts
        faulty = np.flatnonzero([fault(n) for n in counts] if layout.symbolic else fault(counts))
        if not faulty.size:
            return None
        cells = np.flatnonzero(groups.codes == faulty[0])
        levels = zip(factors, layout.cell(cells[0], factors), strict=True)
        where = listing(f"{factor} is {level}" for factor, level in levels)
        where += f", in {rows_in(cells)}" if rows_in else ""
        return where + f" (and in {len(faulty) - 1:,} more such cases)" * (len(faulty) > 1)

    if errors.groups and (where := first_with(errors.groups, lambda rows: rows == 1)):
        raise DataError(
            f"{errors.written['groups']} needs two rows or more in each group, but there is only "
            f"one where {where}. Merge that group with another, or leave it out."
        )
    if errors.occasion is None:
        return
    if where := first_with([*errors.unit, errors.occasion], lambda rows: rows != 1):
        raise DataError(
            f"{errors.written['correlation']} allows a unit one row for each occasion, but there "
            f"are more where {where}. Remove or average the repeats; or if these are different "
            f"units with one label, cross it with their group, as {errors.correlation}"
            f"({errors.occasion}|group:{errors.unit[-1]})."
        )
    _check_pairs(errors, layout, errors.occasion)


def _check_pairs(errors: ErrorStructure, layout: Layout, occasion: str) -> None:
    """Refuse a correlation if no unit has a pair of the occasions that it joins."""
    from scipy.sparse import csr_array

    written, unit = errors.written["correlation"], ":".join(errors.unit)
    units, times, sets = map(layout.grouping, (errors.unit, [occasion], errors.by))
    labels = layout.labels[layout.factors.index(occasion)]
    if times.size > MAX_OCCASIONS:
        raise DataError(
            f"{occasion} has {times.size:,} levels, and {written} can take {MAX_OCCASIONS:,} "
            "occasions. Number the occasions within each unit."
        )
    indexed_by = STRUCTURES[str(errors.correlation)].indexed_by
    for number, member in enumerate(sets.members):
        own = sets.codes == number
        indices = units.codes[own], times.codes[own]
        seen = csr_array((np.ones(own.sum()), indices), shape=(units.size, times.size))
        together = np.triu((seen.T @ seen).toarray() > 0, 1)
        levels = zip(errors.by, layout.cell(member, errors.by), strict=True)
        where = "".join(f" where {factor} is {level}" for factor, level in levels)
        if not together.any():
            raise DataError(
                f"No {unit} has two occasions{where}, so {written} has nothing to correlate. Name "
                "the unit that is measured repeatedly."
            )
        apart = np.triu(~together, 1)
        if indexed_by == (LAG,):
            apart[0, 1:] = [not together.diagonal(lag).any() for lag in range(1, times.size)]
            apart[1:] = False
        if apart.any() and indexed_by:
            first, second = (labels[index] for index in np.argwhere(apart)[0])
            raise DataError(
                f"No {unit} has both {occasion} {first} and {occasion} {second}{where}, so "
                f"{written} cannot estimate their covariance. Leave one out, or use a structure "
                "with fewer parameters, such as ar1h or csh."
            )


def with_nested_units(model: Model, layout: Layout | None = None) -> Model:
    """Return the model with the units of its errors nested in the factors that they lie within,
    where no term names the units and so none says that.

    A unit has one row for each occasion. So in a balanced design, which has no `layout`, it lies
    within every factor but the occasion.
    """
    errors = model.errors
    if not errors.unit or any(errors.unit[-1] in term.factors for term in model.terms):
        return model
    unit = errors.unit[-1]
    parents = [factor for factor in model.factors if factor not in (unit, errors.occasion)]
    if layout is not None:
        parents = [f for f in parents if layout.grouping(errors.unit).refines(layout.grouping([f]))]
    return model.nested(((unit, parent) for parent in parents), {})


def natural_key(label: str) -> list[Any]:
    """A key that sorts text by the numbers within it.

    >>> sorted(["week10", "week2", "week1.5"], key=natural_key)
    ['week1.5', 'week2', 'week10']
    """
    parts = re.split(r"(?<![0-9])((?<![0-9.])[0-9]+\.[0-9]+(?![0-9.])|[0-9]+)", label.casefold())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]
