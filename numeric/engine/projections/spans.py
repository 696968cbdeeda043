"""The span of several terms, factored so that its cost follows the smaller ones.

The term with the most levels is absorbed, as its columns are orthogonal already. Several wide terms
are absorbed in turn if their levels nest, as a unit's intercepts and slopes do. What the other
terms add is orthonormalized in cell space while that is cheap, and otherwise eliminated in the
space of the levels. A few covariates always come last, in cell space, where they keep every digit.
"""

from collections.abc import Iterable, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import TypeVar

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.projections.columns import (
    Block,
    Levels,
    Restricted,
    Scaled,
    as_dense,
    check_size,
    effect_columns,
    grouping_of,
    holds,
    incidence,
    values_of,
    width,
)
from numeric.engine.projections.dense import RANK_TOLERANCE, orthonormal, squared_norms, svd
from numeric.engine.projections.differences import less
from numeric.engine.projections.elimination import (
    Elimination,
    Eliminations,
    orthonormal_slopes,
    recode,
)
from numeric.engine.projections.lattice import Lattice
from numeric.engine.projections.products import (
    Matrix,
    Product,
    against,
    dense,
    side_by_side,
    through,
    times,
)
from numeric.engine.projections.simplification import comparable, simplify
from numeric.engine.projections.subspaces import (
    Combined,
    Deferred,
    DenseSpace,
    GroupSpace,
    Spanned,
    Subspace,
)

SVD_WORK = 5_000_000
"""The largest rows x columns^2 for which blocks are handled densely."""

_FEW = 12
"""So many columns of covariates are handled densely on any number of cells."""

_VERY_FEW = 4

_Block = TypeVar("_Block", bound=Block)


class ColumnSpace(Spanned, Combined):
    """The span of ``diag(root) X``, for any blocks ``X``."""

    def __init__(
        self, blocks: Iterable[Block], root: Floats, eliminations: Eliminations | None = None
    ) -> None:
        rest = simplify(blocks)
        self.root = root
        self.groupings = [block for block in rest if isinstance(block, Grouping)]
        nested = _nested([b for b in rest if width(b) > _FEW]) or self.groupings[:1]
        spaces: list[Subspace] = []
        self.eliminated: Elimination | None = None
        for block in nested:
            for values in values_of(block).T:
                spaces.append(added_by_level(Combined(spaces), grouping_of(block), root * values))
        rest = without(rest, nested) if sum(own.rank for own in spaces) < len(root) else []
        wide = [b for b in rest if isinstance(b, Grouping | Restricted) or width(b) > _FEW]
        if wide and costly(rest, root):
            spaces = [eliminated := (eliminations or Eliminations(root))([*nested, *wide])]
            self.eliminated, rest = eliminated, without(rest, wide)
            if eliminated.missed.size:
                rest.append(eliminated.missed / root[:, None])
        if rest:
            basis, sines, _ = svd(Combined(spaces).reject(unit_blocks(rest, root)))
            basis = basis[:, sines > RANK_TOLERANCE]
            if np.any((sines > RANK_TOLERANCE) & (sines < 1e-3)):
                basis = orthonormal(Combined(spaces).reject(basis), basis.shape[1])
            spaces.append(DenseSpace(basis))
        super().__init__(spaces)

    def project(self, vectors: Floats) -> Floats:
        return vectors if self.rank == len(vectors) else super().project(vectors)


def _nested(blocks: Sequence[Block]) -> Sequence[Levels]:
    """The blocks, the finest first, if each one's levels lie within the next one's."""
    terms = [block for block in blocks if isinstance(block, Grouping | Scaled)]
    terms.sort(key=lambda block: -grouping_of(block).size)
    levels = pairwise(map(grouping_of, terms))
    return terms if len(terms) == len(blocks) and all(a.refines(b) for a, b in levels) else []


def without(blocks: Sequence[_Block], others: Sequence[Block]) -> list[_Block]:
    return [block for block in blocks if not any(block is other for other in others)]


def added_by_level(space: Subspace, grouping: Grouping, scale: Floats) -> GroupSpace:
    """What ``diag(scale) Z`` adds to a space whose every column lies within one of its levels."""
    if not space.rank:
        return GroupSpace(grouping, scale)
    # A dense basis spreads the rounding of the longest columns over all the levels.
    lengths = np.sqrt(np.bincount(grouping.codes, scale**2))
    floors = np.maximum(RANK_TOLERANCE * lengths, 1e-14 * np.linalg.norm(lengths))
    return GroupSpace(grouping, space.reject(space.reject(scale[:, None]))[:, 0], floors)


class Spans:
    """The spans on one layout, with one set of weights. Each is factored once."""

    def __init__(self, root: Floats, lattice: Lattice) -> None:
        self.root, self.eliminations, self._lattice = root, Eliminations(root), lattice
        # Keys are identities, so each entry also keeps its blocks alive.
        self._known: dict[frozenset[int], tuple[Subspace, list[Block]]] = {}

    def __call__(self, blocks: Sequence[Block]) -> Subspace:
        finest = self._lattice.finest(block for block in blocks if isinstance(block, Grouping))
        others = [block for block in blocks if not isinstance(block, Grouping)]
        held = [b for b in others if any(width(a) > width(b) and holds(a, b) for a in others)]
        kept = [*finest, *without(others, held)]
        if (key := frozenset(map(id, kept))) not in self._known:
            factored = partial(ColumnSpace, kept, self.root, self.eliminations)
            rank = self._lattice.rank(finest) if len(finest) == len(kept) > 1 else None
            self._known[key] = factored() if rank is None else Deferred(rank, factored), kept
        return self._known[key][0]

    def difference(self, larger: Sequence[Block], smaller: Sequence[Block]) -> Subspace:
        """What a span adds to one within it. A few columns are written out, so none cancel."""
        whole, part, added = self(larger), self(smaller), without(larger, smaller)
        if whole.rank == part.rank or sum(map(width, added)) > _VERY_FEW:
            return less(whole, part)

        def written() -> Subspace:
            plain = [comparable([b], smaller)[0] if isinstance(b, Scaled) else b for b in added]
            basis = unit_blocks(plain, self.root)
            for _ in range(2):
                basis = orthonormal(part.reject(basis), whole.rank - part.rank)
            return DenseSpace(basis)

        return Deferred(whole.rank - part.rank, written)


def costly(blocks: Sequence[Block], root: Floats) -> bool:
    return len(root) * sum(map(width, blocks)) ** 2 > SVD_WORK


def is_narrow(blocks: Sequence[Block], root: Floats) -> bool:
    """Whether the blocks are best written out on the cells."""
    return sum(map(width, blocks)) <= _FEW or not costly(blocks, root)


def unit_blocks(blocks: Sequence[Block], root: Floats) -> Floats:
    """Columns with the blocks' whitened span. Each block's longest column has norm 1."""
    check_size(len(root), sum(map(width, blocks)))
    whitened = []
    for block in blocks:
        if isinstance(block, Grouping | Restricted | np.ndarray) or width(block) == 1:
            array = root[:, None] * as_dense([block], len(root))
            whitened.append(array / (np.sqrt(squared_norms(array).max(initial=0)) or 1))
        elif isinstance(block, Scaled):
            basis, _, used = orthonormal_slopes(block, root)
            whitened.append(as_dense([basis], len(root))[:, used])
        else:
            whitened.append(recode(block, root).columns.toarray())
    return as_dense(whitened, len(root))


def split_off(space: Subspace, blocks: Sequence[Block], root: Floats) -> tuple[Matrix, ...]:
    """Split the blocks' span by its angles with `space`.

    Returns orthonormal columns `inside` the space, the rest (`crossing`), an orthonormal basis
    `outside` of what they add to the space, and the `sines`: ``(I - P) crossing = outside sines``.
    On a large layout the columns are each a `Product`.
    """
    if costly(blocks, root) and (own := Elimination(blocks, root)).rank:
        unit = np.hstack([dense(reduce(times, b.steps)) for b in own.bases])
        if found := _axes_by_levels(space, own.columns, unit):
            axes, sines, rotation = found
            rotated = np.split(unit @ rotation, [len(sines)], axis=1)
            crossing, inside = (Product(own.columns, part) for part in rotated)
            return inside, crossing, axes, sines
    basis = orthonormal(unit_blocks(blocks, root))
    if space.rank == len(root):
        return basis, basis[:, :0], basis[:, :0], np.empty(0)
    outside, sines, rotation = svd(space.reject(basis))
    basis, added = basis @ rotation.T, sines > RANK_TOLERANCE
    return basis[:, ~added], basis[:, added], outside[:, added], sines[added]


def principal_axes(space: Subspace, block: Block, root: Floats) -> tuple[Matrix, Floats]:
    """The left singular vectors and values of what a block's effects add to `space`.

    The values descend, and none is zero. On a large layout the vectors are a `Product`.
    """
    if isinstance(block, Grouping) and costly([block], root):
        size = np.sqrt(np.bincount(block.codes, root**2).max())
        if found := _axes_by_levels(space, incidence(block, root / size), None):
            return found[0], found[1] * size
    columns = root[:, None] * effect_columns(block, len(root))
    basis, values, _ = svd(space.reject(columns))
    kept = values > RANK_TOLERANCE * np.sqrt(squared_norms(columns).max())
    return space.reject(basis[:, kept]), values[kept]


def _axes_by_levels(
    space: Subspace, columns: sparse.csr_array, mix: Floats | None
) -> tuple[Product, Floats, Floats] | None:
    """The SVD of ``(I - P) X mix``, from its Gram matrix; or None, if that loses too many digits.

    The left vectors and the values stop at the rank. The right vectors are all there, as columns.
    """
    gram, frames, fits = dense(times(columns.T, columns)), [columns], []
    for sign, (frame, *steps) in space.pieces():
        overlap = against([frame, *steps], columns)
        gram -= sign * dense(times(overlap.T, overlap))
        frames.append(frame)
        fits.append([*steps, -sign * overlap])
    squares, right = np.linalg.eigh(gram if mix is None else mix.T @ gram @ mix)
    squares, right = squares[::-1], np.ascontiguousarray(right[:, ::-1])
    if np.any((abs(squares) > 1e-13) & (squares < 1e-5)):
        return None
    values = np.sqrt(squares[squares > 1e-13])
    own = (right if mix is None else mix @ right)[:, : len(values)] / values
    parts = [through(fit[::-1], own) for fit in fits]
    return Product(side_by_side(frames), np.vstack([own, *parts])), values, right
