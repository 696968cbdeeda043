"""The Type III space of a large layout, found in the space of the levels.

In the notation of `type_three`, the functions ``L`` come from the linear relations among the
columns of X0 and X2. Their estimates have a Gram matrix with a row for each level of the tested
term. For a term with many levels it must stay sparse, so X0 is split. The *near* terms leave it in
many small parts. The *far* ones, which would join those parts, are brought in afterwards, at the
cost of a Gram matrix with a row for each of their own levels.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.projections.cholesky import components
from numeric.engine.projections.columns import (
    Block,
    Levels,
    Scaled,
    grouping_of,
    holds,
    lies_within,
    width,
)
from numeric.engine.projections.dense import orthonormal
from numeric.engine.projections.elimination import Frame, Signed, ranges, recode, selection
from numeric.engine.projections.products import (
    Matrix,
    dense,
    scale_columns,
    side_by_side,
    times,
    unit_columns,
)
from numeric.engine.projections.relations import Relations, lift
from numeric.engine.projections.simplification import comparable, simplify, standardized
from numeric.engine.projections.spans import too_wide_for_svd
from numeric.engine.projections.subspaces import (
    VERY_NARROW,
    Basis,
    Combined,
    DenseSpace,
    LevelSpace,
    Subspace,
)
from numeric.engine.projections.tolerances import RANK_TOLERANCE
from numeric.engine.projections.whitened import Spans

FEW_LEVELS = 20
"""A tested term with so few columns has a small Gram matrix anyway, and needs no far terms."""

_INDEPENDENT = 1e-15
"""The pivot tolerance for columns that are known to be independent."""


def hypothesis_space(
    tested: Levels,
    rest: Sequence[Block],
    finer: Sequence[Levels],
    span: Spans,
    df: int,
) -> Subspace | None:
    """Return the whitened Type III space of rank `df`, or None if too many digits are lost."""
    near, coarser, crossing = _split(tested, rest)
    root, full = span.root, span([*rest, *finer])
    finer = comparable(finer, near)
    effects = Relations(finer, simplify(near), span.eliminations)
    if effects.space.missed.size:
        return None
    known, functions = _functions(tested, finer, effects)
    whole, estimates = effects.space, effects.estimates(functions)
    if coarser or crossing:
        # Far terms may have further relations with X2, and each adds a function.
        count = whole.rank - span([*near, tested]).rank - full.rank + span([*rest, tested]).rank
        extra = np.zeros((whole.columns.shape[1], 0))
        if count > 0:
            wider = Relations(finer, simplify([*near, *crossing]), span.eliminations)
            relations = unit_columns(side_by_side(wider.absorbed()))
            mixes = np.random.default_rng(0).standard_normal((relations.shape[1], count + 4))
            extra = dense(effects.estimates(orthonormal(known.reject(relations @ mixes), count)))
        far = [_unit_blocks(blocks, near, root) for blocks in (coarser, crossing)]
        space = _with_far_terms(whole, full, estimates, extra, *far)
    elif estimates.shape[1] <= VERY_NARROW or not too_wide_for_svd([estimates], len(root)):
        vectors = span(rest).reject(dense(times(whole.columns, estimates)))
        space = DenseSpace(orthonormal(vectors, vectors.shape[1]))
    else:
        space = LevelSpace(whole.columns, [_independent(whole.frame, [], estimates)])
    sound = isinstance(space, DenseSpace) or _is_projection(space, len(root))
    return space if sound and space.rank == df else None


def _is_projection(space: Subspace, cells: int) -> bool:
    """Whether ``P P = P``. With extreme weights, rounding can spoil that and leave the rank."""
    image = space.project(np.random.default_rng(0).standard_normal((cells, 1)))
    error = np.linalg.norm(space.project(image) - image)
    return bool(error <= RANK_TOLERANCE * (1 + np.linalg.norm(image)))


def _split(tested: Levels, rest: Sequence[Block]) -> tuple[list[Block], list[Block], list[Block]]:
    """Return the near terms, the far ones that the tested term holds, and those that cross it.

    The widest crossing terms are made near for as long as that shrinks the Gram matrices.
    """
    parts = levels = grouping_of(tested)
    if width(tested) <= FEW_LEVELS:
        return list(rest), [], []
    terms = [block for block in rest if isinstance(block, Grouping | Scaled)]
    best, least = None, float(width(tested)) ** 2
    while parts.size > 1:
        far = [b for b in rest if not lies_within(b, parts) and not holds(tested, b)]
        sizes = np.bincount(parts.codes[levels.members]) * (width(tested) / levels.size)
        if (cost := float(sizes @ sizes) + sum(map(width, far)) ** 2) < least:
            best, least = parts, cost
        joining = [b for b in terms if any(b is other for other in far)]
        if not joining:
            break
        parts = join(parts, grouping_of(max(joining, key=width)))
    if best is None:
        return list(rest), [], []
    far = [block for block in rest if not lies_within(block, best)]
    return (
        [block for block in rest if lies_within(block, best)],
        [block for block in far if holds(tested, block)],
        [block for block in far if not holds(tested, block)],
    )


def join(first: Grouping, second: Grouping) -> Grouping:
    """Return the finest groups of cells that split no level of either grouping."""
    size = first.size + second.size
    positions = first.codes, first.size + second.codes
    labels = components(sparse.csr_array((np.ones(len(first.codes)), positions), (size, size)))
    return Grouping(labels[first.codes], int(labels.max()) + 1)


def _functions(
    tested: Levels, finer: Sequence[Levels], effects: Relations
) -> tuple[Subspace, Matrix]:
    """Return the space ``N(X0, X1)``, and independent columns that span ``L``."""
    size = sum(map(width, finer))
    own = unit_columns(lift(finer[0], tested))
    own.resize(size, own.shape[1])
    relations = list(map(unit_columns, effects.absorbed()))
    columns = side_by_side([*relations, own])
    frame = Frame(columns)
    *positions, last = ranges([block.shape[1] for block in (*relations, own)])
    bases, _ = frame.eliminate([], np.arange(0), positions)
    given = [(1, basis) for basis in bases if basis.rank]
    added, _ = frame.orthogonalize(given, selection(columns.shape[1], last))
    functions = times(columns, added.combinations)
    if isinstance(functions, np.ndarray) or functions.shape[1] <= VERY_NARROW:  # Cheap to refine.
        functions = LevelSpace(columns, bases).reject(dense(functions))
    return LevelSpace(columns, [*bases, added]), functions


def _independent(frame: Frame, given: Signed, source: Matrix) -> Basis:
    """Return a basis of what columns of any length add to a space, when each is known to add."""
    source = frame.take_out(given, source)[0] if given else source
    lengths = np.sqrt((source * times(frame.gram, source)).sum(axis=0))
    return frame.orthogonalize(given, scale_columns(source, 1 / lengths), _INDEPENDENT)[0]


def _unit_blocks(blocks: Sequence[Block], near: Sequence[Block], root: Floats) -> list[Matrix]:
    return [recode(block, root).columns for block in simplify(standardized(blocks, near))]


def _with_far_terms(
    whole: LevelSpace,
    full: Subspace,
    estimates: Matrix,
    extra: Floats,
    coarser: Sequence[Matrix],
    crossing: Sequence[Matrix],
) -> Subspace:
    """Return `full` less the null, which is `whole` less the estimates, plus far terms."""
    columns, size = side_by_side([whole.columns, *coarser, *crossing]), whole.columns.shape[1]
    frame = Frame(columns)
    positions = ranges([block.shape[1] for block in (*coarser, *crossing)], size)
    done = np.arange(size)
    widen = selection(columns.shape[1], done)
    levels = _independent(frame, [], times(widen, estimates))
    null = [(1, replace(b, combinations=times(widen, b.combinations))) for b in whole.bases]
    null.append((-1, levels))

    margins, _ = frame.eliminate(null, done, positions[: len(coarser)])
    null += [(1, basis) for basis in margins]
    kept = [levels]
    if extra.size:
        # Each is moved along `levels` until it is orthogonal to the coarser terms.
        extra = widen @ extra
        for basis in margins:
            extra -= basis.coefficients(basis.inverse.T @ (basis.source.T @ (frame.gram @ extra)))
        kept.append(_independent(frame, [(1, levels), *((-1, b) for b in margins)], extra))
        null.append((-1, kept[-1]))
    done = np.concatenate([done, *positions[: len(coarser)]])
    added, _ = frame.eliminate(null, done, positions[len(coarser) :])

    gained: list[Subspace] = [LevelSpace(columns, [basis]) for basis in kept]
    # The two need not be orthogonal, as `extra` was taken from between them.
    lost: list[Subspace] = [LevelSpace(columns, margins), LevelSpace(columns, added)]
    if full.rank > whole.rank:
        return Combined([full, *gained], [whole, *lost])
    return Combined(gained, lost)
