"""The Type III contrasts of a term that is tested against the effects of one set of units.

In the notation of `marginal`, one block ``X`` of X2 holds the others and X1, with a column for each
unit. The terms of X0 that lie within units are taken out of it unit by unit, and the rest, ``W``,
are few. So no Gram matrix is needed. With ``X1 = X E``, the other blocks of X2 as ``X F``, and
``X N`` the part of span(W) that ``X`` spans too, the functions of the units' effects are the ``L``
with ``N' L = 0`` and ``(I + F F') L`` in span(E, N).
"""

from collections.abc import Sequence

import numpy as np

from numeric.arrays import Floats
from numeric.engine.projections.columns import (
    Block,
    Levels,
    grouping_of,
    holds,
    lies_within,
    values_of,
    width,
)
from numeric.engine.projections.dense import RANK_TOLERANCE, orthonormal, svd
from numeric.engine.projections.relations import lift
from numeric.engine.projections.simplification import comparable, simplify
from numeric.engine.projections.spans import Spans, added_by_level, is_narrow, unit_blocks, without

_CLEAR = 1e-5
"""A direction of ``W`` that is neither this far from the units' columns nor in their span would
cost too many digits here."""


def unit_contrasts(
    tested: Levels, rest: Sequence[Block], finer: Sequence[Levels], plain: Spans, df: int
) -> Floats | None:
    """Contrasts that estimate a basis of those functions; None if the terms are of another kind."""
    finest = max(finer, key=width)
    units, coarser = grouping_of(finest), [tested, *without(finer, [finest])]
    if width(finest) > units.size or not all(holds(finest, block) for block in coarser):
        return None
    own = [block for block in rest if lies_within(block, units)]
    others = [block for block in simplify(rest) if not lies_within(block, units)]
    if not (is_narrow(others, plain.root) and is_narrow(coarser, plain.root)):
        return None
    within = plain(own)
    effects = added_by_level(within, units, values_of(comparable([finest], own)[0])[:, 0])
    lifted, *lifts = (lift(finest, block).toarray()[effects.used] for block in coarser)
    norms = effects.norms[effects.used, None]
    spread = within.reject(unit_blocks(others, plain.root))
    if spread.shape[1] > len(spread):  # A thin SVD would miss some of its relations.
        spread = orthonormal(spread)
    outside, sines, axes = svd(effects.reject(spread))
    if np.any((sines > RANK_TOLERANCE) & (sines < _CLEAR)):
        return None
    apart = sines > RANK_TOLERANCE
    shared = orthonormal(effects.transpose @ (spread @ axes[~apart].T))
    functions = _functions(lifted, lifts, np.linalg.qr(shared / norms)[0])
    if functions.shape[1] != df:
        return None
    contrasts = effects.basis @ (functions / norms)
    # Whatever W would add to an estimate is cancelled outside the units' columns.
    return contrasts - outside[:, apart] / sines[apart] @ (axes[apart] @ (spread.T @ contrasts))


def _functions(tested: Floats, coarser: Sequence[Floats], shared: Floats) -> Floats:
    """A basis of ``L``, from ``E``, the parts of ``F`` and an orthonormal ``N``."""
    tested = tested / np.sqrt(tested.sum(axis=0).max(initial=1))
    added = orthonormal(tested - shared @ (shared.T @ tested))
    if not coarser:
        return added
    axes, sizes, _ = svd(np.hstack(coarser))
    both = np.hstack([shared, added])
    solved = both - (axes * (sizes**2 / (1 + sizes**2))) @ (axes.T @ both)
    first, second = np.split(solved, [shared.shape[1]], axis=1)
    return second - first @ np.linalg.solve(shared.T @ first, shared.T @ second)
