"""The Type III space of a term, and the choice of the route to it.

X1 is the tested term, X2 the terms that contain it, and X0 the rest. As written, the form is
``P(X0, X1, X2) - P(X0, Beyond(X2, (X0, X1)))``, which subtracts two nearly full projections. Its
range holds the estimates of the functions ``L' b`` of the effects of X2, where

    L = N(X0, X1) less N(X0),    N(X) = {b : X2 b in span(X)}.

``L`` is free of the weights. With ``K = X2 X2'``, the same estimates are the contrasts ``l`` of the
cell means that have ``X0' l = 0``, ``K l in span(X0, X1)`` and ``l in D span(X0, X1, X2)``.
Every route gives the same space.
"""

from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.projections import spans
from numeric.engine.projections.columns import Block, Levels, as_dense, grouping_of, width
from numeric.engine.projections.dense import orthonormal, svd
from numeric.engine.projections.hypotheses import hypothesis_space
from numeric.engine.projections.relations import lift
from numeric.engine.projections.simplification import comparable, finest
from numeric.engine.projections.subspaces import Combined, DenseSpace, Subspace
from numeric.engine.projections.tolerances import ROUNDING
from numeric.engine.projections.whitened import Spans


class Route(Enum):
    SWEEPS = auto()
    """Sweep out each other term's means. No span is factored."""
    SVD = auto()
    """Write X2 out on the cells, and take its SVD."""
    RELATIONS = auto()
    """Find ``L`` from the sparse linear relations among the columns: see `hypotheses`."""


def choose_route(tested: Levels, rest: Sequence[Block], finer: Sequence[Levels]) -> Route:
    """Return the fastest route to a Type III space."""
    cells, df = len(grouping_of(tested).codes), _swept_df(tested, rest, finer)
    # Sweeps give dense contrasts one by one. Many or long ones are cheaper kept sparse.
    if df is not None and df <= 60 and df * cells <= 500_000:
        return Route.SWEEPS
    # On a small layout, an SVD is done before the sparse matrices would be set up. Those take
    # about as long for each containing term, of which a factorial has dozens.
    columns = sum(map(width, finer))
    if cells * columns * min(cells, columns) <= spans.SVD_WORK * len(finer):
        return Route.SVD
    return Route.RELATIONS


def type_three_space(
    tested: Levels, rest: Sequence[Block], finer: Sequence[Levels], span: Spans, unweighted: Spans
) -> Subspace:
    """Return the Type III space of X1 = `tested`, with X0 = `rest` and X2 = `finer`.

    It is whitened by the weights of `span`.
    """
    route = choose_route(tested, rest, finer)
    if route is Route.SWEEPS:
        contrasts = _swept_contrasts(grouping_of(tested), finest(rest))
        return _estimates(contrasts, span, [*rest, *finer])
    if not (df := span([*rest, tested]).rank - span(rest).rank):
        return Combined([])
    # Where weights differ by 1e12, the relations can lose too many digits. The SVD does not.
    if route is Route.RELATIONS and (space := hypothesis_space(tested, rest, finer, span, df)):
        return space
    added = span([*rest, *finer]).rank - span(rest).rank
    contrasts = _svd_contrasts(tested, comparable(finer, rest), unweighted(rest), added, df)
    return _estimates(contrasts, span, [*rest, *finer])


def _estimates(contrasts: Floats, span: Spans, model: Sequence[Block]) -> DenseSpace:
    """Return the space of the best estimates, under the model, of contrasts of the cell means."""
    whitened = span(model).project(contrasts / span.root[:, None])
    return DenseSpace(orthonormal(whitened, contrasts.shape[1]))


def _swept(vector: Floats, others: Sequence[Grouping]) -> Floats:
    for grouping in others:
        means = np.bincount(grouping.codes, vector) / np.bincount(grouping.codes)
        vector = vector - means[grouping.codes]
    return vector


def _random_effects(term: Grouping, random: np.random.Generator) -> Floats:
    """Return a standard normal vector in the span of the term."""
    return (random.standard_normal(term.size) / np.sqrt(np.bincount(term.codes)))[term.codes]


def _swept_df(tested: Levels, rest: Sequence[Block], finer: Sequence[Levels]) -> float | None:
    """Return a rough count of the term's df if sweeps give its contrasts, and otherwise None.

    They must project X0 out, and ``K`` must map each contrast to a multiple of itself, as when no
    cell is missing. Both are checked on one random vector, whose squared length is the count.
    """
    if not isinstance(tested, Grouping) or not all(
        isinstance(b, Grouping) for b in (*rest, *finer)
    ):
        return None
    effects, others = _random_effects(tested, np.random.default_rng(0)), finest(rest)
    probe = _swept(effects, others)
    if np.linalg.norm(_swept(probe, others) - probe) > ROUNDING * np.linalg.norm(effects):
        return None
    image = np.sum([np.bincount(g.codes, probe)[g.codes] for g in map(grouping_of, finer)], axis=0)
    multiple = image @ probe / (probe @ probe or 1)
    balanced = np.linalg.norm(image - multiple * probe) <= ROUNDING * np.linalg.norm(image)
    return float(probe @ probe) if balanced else None


def _swept_contrasts(tested: Grouping, others: Sequence[Grouping]) -> Floats:
    """Return the ordinary contrasts, from random vectors: three more than they have rank."""
    random, drawn = np.random.default_rng(0), list[Floats]()
    while True:
        drawn += [_swept(_random_effects(tested, random), others) for _ in range(len(drawn) or 4)]
        basis = orthonormal(np.column_stack(drawn) / np.sqrt(tested.size))
        if basis.shape[1] <= len(drawn) - 3:
            return basis


def _svd_contrasts(
    tested: Levels, finer: Sequence[Levels], removed: Subspace, added: int, df: int
) -> Floats:
    """Return the contrasts from the SVD of what X2 adds to X0, whose rank is `added`."""
    left, values, right = svd(removed.reject(as_dense(finer, len(grouping_of(tested).codes))))
    functions = orthonormal(right[:added, : width(finer[0])] @ lift(finer[0], tested), df)
    return left[:, :added] @ (functions / values[:added, None])
