"""The covariance of the cell means, arranged so that most of it is inverted without a matrix.

``V = s D^-1 + sum_k s_k Z_k G_k Z_k'`` is a sum over groupings of the cells, each with one
variance for each of its groups. A chain of nested groupings is absorbed by weighted averaging, in
time linear in the cells. Only the remaining groupings and the fixed effects become columns of the
mixed-model equations. In the restricted model a grouping's variance may be negative; their sum is
still a covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sparse
from scipy.linalg.lapack import dpstrf

from derive.errors import LimitError
from derive.model.design import Design
from derive.model.layout import Codes, Grouping
from numeric.arrays import Floats
from numeric.engine.operators.columns import incidence

MAX_COLUMNS = 4_000
DENSE_ENTRIES = 200_000
"""Up to this size, dense arrays are faster than sparse ones."""
_WORTH_ABSORBING = 50


@dataclass(frozen=True, eq=False)
class Stratum:
    """A grouping of the cells. A unit of component k gives group g the variance `loading[k, g]`."""

    grouping: Grouping
    loading: Floats
    total: sparse.csr_array


_Parts: TypeAlias = list[list[Stratum]]
"""For each random term, the strata that it loads, its own grouping first."""


@dataclass(frozen=True, eq=False)
class Link:
    """A step up the chain: item i of the step below lies in group ``codes[i]``.

    `total` sums items by group. `varying` marks the columns that are not constant within groups.
    `loading` is None for a fixed term, whose effects have no bound on their variance.
    """

    codes: Codes
    total: sparse.csr_array
    varying: Floats
    loading: Floats | None


@dataclass(frozen=True, eq=False)
class Structure:
    """Made by `structure_of`. Components are in the order of `Model.components`.

    `columns` holds the `basis` of the fixed effects that are not absorbed, then the random effects
    that are not. Row k of `column_loading` is the covariance matrix, flattened, that a unit of
    component k gives to those random effects. `strata[0]` is the cells themselves.
    """

    counts: Floats
    strata: tuple[Stratum, ...]
    chain: tuple[Link, ...]
    columns: Any
    basis: Codes
    column_loading: Any

    @property
    def components(self) -> int:
        return len(self.strata[0].loading)

    @property
    def within_df(self) -> float:
        return float(self.counts.sum()) - len(self.counts)

    @property
    def contrasts_df(self) -> float:
        """Rows less the rank of the fixed effects."""
        absorbed = sum(link.total.shape[0] for link in self.chain if link.loading is None)
        return float(self.counts.sum()) - len(self.basis) - absorbed

    @property
    def cell_loading(self) -> Floats:
        """The variance that each component gives to single cells, the error's included."""
        return np.vstack([self.strata[0].loading[:-1], 1 / self.counts])

    def is_divided(self, component: int) -> bool:
        """Whether a restricted term is partly absorbed and partly in the columns."""
        loadings = [self.cell_loading, *(link.loading for link in self.chain)]
        absorbed = any(loading is not None and loading[component].any() for loading in loadings)
        return bool(absorbed and abs(self.column_loading[[component]]).sum())

    def covariances(self, vector: Floats) -> Floats:
        """``V_k x`` for each component k, as columns."""
        product = self.cell_loading * vector
        for stratum in self.strata[1:]:
            product += (stratum.loading * (stratum.total @ vector))[:, stratum.grouping.codes]
        return product.T

    def covariance(self, component: int, vectors: Floats) -> Floats:
        """``V_k X`` for one component."""
        product = self.cell_loading[component, :, None] * vectors
        for stratum in self.strata[1:]:
            if stratum.loading[component].any():
                sums = stratum.loading[component, :, None] * (stratum.total @ vectors)
                product += sums[stratum.grouping.codes]
        return product


def totals(grouping: Grouping) -> sparse.csr_array:
    """``Z'``, which sums the items of each group."""
    return incidence(grouping).T.tocsr()


def as_array(matrix: Any) -> Any:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def fixed_groupings(design: Design) -> list[Grouping]:
    """The intercept, then each fixed term."""
    return [design.layout.grouping(()), *map(design.grouping, design.model.fixed_terms)]


def side_by_side(groupings: Sequence[Grouping], cells: int) -> sparse.csr_array:
    """The groupings' incidence matrices, side by side."""
    blocks = [sparse.csr_array((cells, 0)), *map(incidence, groupings)]
    return sparse.hstack(blocks, format="csr")


def structure_of(design: Design, *, absorb_fixed: bool = True) -> Structure:
    """Arrange a design. Without `absorb_fixed`, `basis` indexes all the `fixed_groupings`."""
    cells = design.layout.size
    (strata, parts), fixed = _strata(design), fixed_groupings(design)
    tops: list[Grouping | None] = [None]
    if absorb_fixed:
        tops += [grouping for grouping in fixed if grouping.size > _WORTH_ABSORBING]

    def width(top: Grouping | None) -> int:
        rest = [stratum.grouping for stratum in _split(strata[1:], parts, top)[1]]
        return sum(grouping.size for grouping in (*_outside(fixed, top), *rest))

    top = min(tops, key=width)
    if width(top) > MAX_COLUMNS:
        raise LimitError(
            f"Beside its largest nested terms, the model has {width(top):,} effects; REML, MINQUE "
            f"and contrasts can take {MAX_COLUMNS:,}. Drop a crossed term with many levels or, "
            "for variance components, use method='anova'."
        )
    absorbed, rest = _split(strata[1:], parts, top)
    fixed = _outside(fixed, top)
    blocks = [*fixed, *(stratum.grouping for stratum in rest)]
    basis = _independent(side_by_side(fixed, cells), top)
    sizes = [block.size for block in blocks]
    kept = np.r_[basis, sum(sizes[: len(fixed)]) : sum(sizes)]
    steps: list[tuple[Grouping, Floats | None]] = [(s.grouping, s.loading) for s in absorbed]
    chain, below = [], strata[0].grouping
    for grouping, loading in steps if top is None else [*steps, (top, None)]:
        step = Grouping(grouping.codes[below.members], grouping.size)
        varying = np.repeat([float(not grouping.refines(block)) for block in blocks], sizes)
        chain.append(Link(step.codes, totals(step), varying[kept], loading))
        below = grouping
    columns = side_by_side(blocks, cells)[:, kept]
    loading = _column_loading(rest, parts)
    return Structure(
        design.layout.counts.astype(float),
        tuple(strata),
        tuple(chain),
        columns.toarray() if cells * len(kept) <= DENSE_ENTRIES else columns,
        basis,
        loading.toarray() if loading.shape[1] <= 10_000 else loading,
    )


def _strata(design: Design) -> tuple[list[Stratum], _Parts]:
    """The distinct groupings in the random terms' covariances, the finest first."""
    components = len(design.model.components)

    def empty(grouping: Grouping) -> Stratum:
        return Stratum(grouping, np.zeros((components, grouping.size)), totals(grouping))

    strata = [empty(Grouping.apart(design.layout.size))]
    parts: _Parts = []
    for component, term in enumerate(design.model.random_terms):
        parts.append([])
        for grouping, divisor in design.covariance_parts(term):
            same = (s for s in strata if s.grouping.size == grouping.size)
            stratum = next((s for s in same if s.grouping.refines(grouping)), None)
            if stratum is None:
                strata.append(stratum := empty(grouping))
            stratum.loading[component] += 1 / divisor[stratum.grouping.members]
            if stratum not in parts[-1]:
                parts[-1].append(stratum)
    return sorted(strata, key=lambda stratum: -stratum.grouping.size), parts


def _split(
    strata: Sequence[Stratum], parts: _Parts, top: Grouping | None
) -> tuple[list[Stratum], list[Stratum]]:
    """A chain of nested strata that ends below `top`, and the rest that need columns.

    Two kinds are kept out of the chain, as they would lose digits there when the variances are far
    apart: one that a stratum outside it subdivides, and the margins of a term centred twice.
    """
    margins = [stratum for loaded in parts if len(loaded) > 2 for stratum in loaded[1:]]
    chain: list[Stratum] = []
    rest: list[Stratum] = []
    for stratum in strata:
        grouping = stratum.grouping
        fits = (
            (not chain or chain[-1].grouping.refines(grouping))
            and (top is None or grouping.refines(top))
            and not any(other.grouping.refines(grouping) for other in rest)
            and stratum not in margins
        )
        (chain if fits else rest).append(stratum)
    hosts = [_host(stratum, loaded, rest) for loaded in parts for stratum in loaded]
    return chain, [stratum for stratum in rest if stratum in hosts]


def _host(stratum: Stratum, loaded: list[Stratum], rest: list[Stratum]) -> Stratum:
    """The stratum whose columns carry one part of a term. A term with columns carries all its own.

    Its effects then have the covariance G itself, and nothing large is left to cancel.
    """
    return loaded[0] if loaded[0] in rest else stratum


def _column_loading(rest: list[Stratum], parts: _Parts) -> sparse.csr_array:
    rows = []
    for component, loaded in enumerate([*parts, []]):
        blocks = {host: sparse.csr_array((host.grouping.size,) * 2) for host in rest}
        for stratum in loaded:
            if (host := _host(stratum, loaded, rest)) in rest:
                codes = stratum.grouping.codes[host.grouping.members]
                total = totals(Grouping(codes, stratum.grouping.size))
                blocks[host] += total.T @ (sparse.diags_array(stratum.loading[component]) @ total)
        covariance = sparse.block_diag([sparse.csr_array((0, 0)), *blocks.values()])
        rows.append(covariance.reshape(1, covariance.shape[0] ** 2))
    return sparse.vstack(rows, format="csr")


def _outside(fixed: list[Grouping], top: Grouping | None) -> list[Grouping]:
    return [grouping for grouping in fixed if top is None or not top.refines(grouping)]


def _independent(columns: sparse.csr_array, top: Grouping | None) -> Codes:
    """A largest set of columns that are independent of each other and of `top`."""
    if columns.shape[1] == 0:
        return np.arange(0)
    gram = (columns.T @ columns).toarray()
    norms = np.sqrt(np.diag(gram))
    if top is not None:
        sums = totals(top) @ columns
        gram -= (sums.T @ (sums / np.bincount(top.codes)[:, None])).toarray()
    gram /= np.outer(norms, norms)
    tolerance = 1e-10
    if gram.diagonal().max() <= tolerance:
        return np.arange(0)
    _, pivots, rank, _ = dpstrf(gram, tol=tolerance)
    return np.sort(pivots[:rank] - 1).astype(np.int64)
