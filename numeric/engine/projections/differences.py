"""One span less another, where both hold effects of the same units.

As ``P - P0``, what a unit's intercept adds to its slope on a distant covariate is a small
difference of large terms, and traces of products lose every digit of it. So each unit's share is
taken out by itself.
"""

from collections.abc import Sequence

import numpy as np

from derive.model.layout import Grouping
from numeric.engine.projections.subspaces import Combined, GroupSpace, Subspace
from numeric.engine.projections.tolerances import RANK_TOLERANCE


def difference_of(whole: Subspace, part: Subspace) -> Subspace:
    """Return what a span adds to one within it."""
    outer, inner = (own.plus if isinstance(own, Combined) else [] for own in (whole, part))
    if outer and isinstance(first := outer[0], GroupSpace):
        effects, lost = _by_unit(outer, first.grouping), _by_unit(inner, first.grouping)
        if len(effects) > 1 and lost and (left := _beside(effects, lost)) is not None:
            return Combined([*left, *outer[len(effects) :]], inner[len(lost) :])
    return Combined([whole], [part])


def _by_unit(spaces: Sequence[Subspace], units: Grouping) -> list[GroupSpace]:
    """Return the leading spaces that have a column for each of the units."""
    found = []
    for space in spaces:
        if not isinstance(space, GroupSpace) or space.grouping is not units:
            break
        found.append(space)
    return found


def _beside(effects: Sequence[GroupSpace], lost: Sequence[GroupSpace]) -> list[GroupSpace] | None:
    """Return each unit's effects less the `lost` ones, or None if they are not among them.

    Givens rotations gather each lost effect into one column, which is then dropped.
    """
    units, columns = effects[0].grouping, [space.entries for space in effects]
    for space in lost:
        gathered, *others = columns
        if np.array_equal(gathered, space.entries):
            columns = others
            continue
        share, columns = np.bincount(units.codes, gathered * space.entries), []
        for column in others:
            own = np.bincount(units.codes, column * space.entries)
            length = np.sqrt(share**2 + own**2)
            idle = length == 0
            cosine, sine = (np.array([share + idle, own]) / (length + idle)).take(units.codes, 1)
            columns.append(cosine * column - sine * gathered)
            gathered, share = cosine * gathered + sine * column, length
        if abs(share[units.codes] * gathered - space.entries).max() > RANK_TOLERANCE:
            return None
        columns.append(gathered * ~space.used[units.codes])
    return [GroupSpace(units, column, 0.5) for column in columns if column.any()]
