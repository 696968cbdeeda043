"""The Type III space, found from the side on which it is small or sparse.

``P(X0, X1, X2) - P(X0, Beyond(X2, (X0, X1)))`` subtracts two nearly full projections. Its range
holds the estimates of the functions ``L' b`` of the effects of X2, where

    L = N(X0, X1) less N(X0),    N(X) = {b : X2 b in span(X)}.

``L`` is free of the counts. With ``K = X2 X2'``, the same estimates are the contrasts ``l`` of the
cell means that have ``X0' l = 0``, ``K l in span(X0, X1)`` and ``l in D span(X0, X1, X2)``.
Small and orthogonal layouts are solved here, in cell space; a few contrasts between the units of
one term in `units`; large crossed factors in `estimable`; and the others in `hypotheses`.
"""

from collections.abc import Callable, Sequence

import numpy as np

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.projections.columns import Block, Levels, Scaled, as_dense, gram, width
from numeric.engine.projections.dense import RANK_TOLERANCE, orthonormal, svd
from numeric.engine.projections.estimable import Estimable
from numeric.engine.projections.hypotheses import hypothesis_space
from numeric.engine.projections.iterative import ROUNDING, solve
from numeric.engine.projections.relations import lift
from numeric.engine.projections.simplification import comparable
from numeric.engine.projections.spans import Spans, costly, unit_blocks
from numeric.engine.projections.subspaces import Combined, DenseSpace, Subspace
from numeric.engine.projections.units import unit_contrasts

_FEW_DF = 64
"""Up to this many contrasts are worth finding in cell space on a large layout."""


_MANY_TERMS = 10
"""Beyond so many containing terms, iterating on the cells is faster than relating their columns."""


def marginal_space(
    tested: Levels,
    rest: Sequence[Block],
    finer: Sequence[Levels],
    span: Spans,
    plain: Spans,
    functions: Estimable | None,
) -> Subspace:
    """The whitened Type III space of X1 = `tested`, with X0 = `rest` and X2 = `finer`.

    `span` has the form's weights, and `plain` has none. `functions` are those of the whole span.
    """
    if functions and (space := functions.space(tested, rest, finer)):
        return space
    root = span.root
    if (contrasts := _orthogonal_contrasts(tested, rest, finer)) is None:
        df = span([*rest, tested]).rank - span(rest).rank
        if df == 0:
            return Combined([])
        large = costly(finer, root)
        crowded = (
            isinstance(tested, Grouping) and tested.size <= _FEW_DF and len(finer) > _MANY_TERMS
        )
        if (found := unit_contrasts(tested, rest, finer, plain, df)) is not None:
            contrasts = found
        elif large and not crowded and (space := hypothesis_space(tested, rest, finer, span, df)):
            return space
        elif large and isinstance(tested, Grouping):
            contrasts = _iterated_contrasts(tested, finer, plain(rest).reject)
        else:
            added = span([*rest, *finer]).rank - span(rest).rank
            contrasts = _dense_contrasts(tested, rest, finer, plain(rest), added, df)
    whitened = span([*rest, *finer]).project(contrasts / root[:, None])
    return DenseSpace(orthonormal(whitened, contrasts.shape[1]))


def _means(grouping: Grouping, vector: Floats) -> Floats:
    return (np.bincount(grouping.codes, vector) / np.bincount(grouping.codes))[grouping.codes]


def _orthogonal_contrasts(
    tested: Levels, rest: Sequence[Block], finer: Sequence[Levels]
) -> Floats | None:
    """The ordinary contrasts, if no cell is missing from a crossing; and otherwise None.

    Sweeping out each term's means then projects X0 out, and ``K`` maps the contrasts to
    themselves. Both facts are checked on random vectors, so no span is factored.
    """
    groupings = [block for block in (*rest, *finer) if isinstance(block, Grouping)]
    if not isinstance(tested, Grouping) or len(groupings) < len(rest) + len(finer):
        return None
    if tested.size > 2 * _FEW_DF and len(finer) == 1 and len(rest) < 3:
        return None
    others, random = groupings[: len(rest)], np.random.default_rng(0)

    def swept(vector: Floats) -> Floats:
        for grouping in others:
            vector = vector - _means(grouping, vector)
        return vector

    def draw() -> Floats:
        vector = random.standard_normal(tested.size)[tested.codes]
        return swept(vector / np.linalg.norm(vector))

    probe = draw()
    if np.linalg.norm(swept(probe) - probe) > 1e-13:
        return None
    image = np.sum([np.bincount(g.codes, probe)[g.codes] for g in groupings[len(rest) :]], axis=0)
    multiple = image @ probe / (probe @ probe or 1)
    if np.linalg.norm(image - multiple * probe) > 1e-13 * np.linalg.norm(image):
        return None
    drawn = [probe, draw(), draw(), draw()]
    while (basis := orthonormal(np.column_stack(drawn))).shape[1] > len(drawn) - 3:
        if len(drawn) >= _FEW_DF or len(drawn) * len(probe) > 500_000:
            return None
        drawn += [draw() for _ in drawn]
    return basis


def _dense_contrasts(
    tested: Levels,
    rest: Sequence[Block],
    finer: Sequence[Levels],
    removed: Subspace,
    added: int,
    df: int,
) -> Floats:
    """From the SVD of what X2 adds to X0, whose rank is `added`."""
    cells = len(tested.values if isinstance(tested, Scaled) else tested.codes)
    left, values, right = svd(removed.reject(as_dense(comparable(finer, rest), cells)))
    functions = orthonormal(right[:added, : width(finer[0])] @ lift(finer[0], tested), df)
    return left[:, :added] @ (functions / values[:added, None])


def _iterated_contrasts(
    tested: Grouping, finer: Sequence[Levels], reject: Callable[[Floats], Floats]
) -> Floats:
    """Solve ``M K M l = M x`` for each ``x`` of a basis. ``M`` projects X0 out, unweighted.

    This suits a term that many others contain, as their columns then have very many relations.
    It also serves where the counts are too unequal for Gram matrices.
    """
    kernel = gram(finer)
    axes, sines, _ = svd(reject(unit_blocks([tested], np.ones(len(tested.codes)))))
    # An axis that barely leaves X0 has magnified rounding, which no ``l`` can match.
    kept = sines > RANK_TOLERANCE
    targets, noise = axes[:, kept], ROUNDING / sines[kept]
    return reject(solve(lambda vectors: reject(kernel(reject(vectors))), targets, noise))
