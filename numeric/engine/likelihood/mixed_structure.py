"""The covariance of the cell means, arranged so that most of it is inverted without a matrix.

``V = s D^-1 + sum_k s_k Z_k G_k Z_k'`` is a sum over *strata*: groupings of the cells, each with a
small covariance matrix for each of its groups. A chain of nested groupings is absorbed, with any
stratum that has only a few levels within one of them. Only the remaining strata and the fixed
effects become columns of the mixed-model equations. In the restricted model a stratum's variance
may be negative; their sum is still a covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sparse

from derive.errors import LimitError
from derive.model.design import Design
from derive.model.layout import Codes, Grouping
from numeric.arrays import Floats
from numeric.engine.likelihood.chain import Link, Stratum, Summary, links_of, slots
from numeric.engine.likelihood.coding import INTERCEPT, Coding
from numeric.engine.likelihood.random_effects import Effects, effects_of
from numeric.engine.likelihood.stacks import Pairs, by_level, compact, scaled

MAX_COLUMNS = 4_000
_WORTH_ABSORBING = 50
_WORTH_HOSTING = 100
_MOST_HOSTED = 40
"""The most columns that a link takes on for strata that subdivide its groups."""

_Parts: TypeAlias = list[list[Stratum]]
"""For each set of effects, the strata that it loads, its own grouping first."""


class Entries(NamedTuple):
    """The entries of a sparse square matrix. A unit of parameter k gives them `loading[k]`."""

    rows: Codes
    columns: Codes
    loading: Floats


@dataclass(frozen=True, eq=False)
class Structure:
    """Made by `structure_of`. Its `components` are the parameters of the `effects` and the error.

    `columns` holds the `fixed` effects that are not absorbed in `top`, then the random effects of
    the strata `outside`, whose covariance has the `entries`. `strata[0]` is the cells themselves.
    """

    counts: Floats
    effects: tuple[Effects, ...]
    fixed: Coding
    top: Grouping | None
    strata: tuple[Stratum, ...]
    parts: _Parts
    chain: tuple[Link, ...]
    outside: tuple[Stratum, ...]
    columns: Any
    entries: Entries

    @property
    def basis(self) -> Codes:
        return self.fixed.kept

    @property
    def components(self) -> int:
        return len(self.entries.loading)

    @property
    def bars(self) -> list[Effects]:
        """The effects with a covariance matrix to estimate."""
        return [effects for effects in self.effects if effects.is_correlated]

    @property
    def within_df(self) -> float:
        return float(self.counts.sum()) - len(self.counts)

    @cached_property
    def contrasts_df(self) -> float:
        """Rows less the rank of the fixed effects."""
        return float(self.counts.sum()) - len(self.basis) - (self.top.size if self.top else 0)

    @property
    def is_costly(self) -> bool:
        cells, width = self.columns.shape
        return bool(width > 400 or cells > 10_000)

    @property
    def loads_cells(self) -> bool:
        """Whether a random term has an effect for each cell."""
        return len(self.strata[0].places) > 0

    @cached_property
    def transposed(self) -> Any:
        return self.columns.T

    @cached_property
    def cell_loading(self) -> Floats:
        """The variance that each component gives to single cells, the error's included."""
        loading = np.zeros((self.components, len(self.counts)))
        loading[self.strata[0].places], loading[-1] = self.strata[0].loading, 1 / self.counts
        return loading

    @cached_property
    def first_summary(self) -> Summary | None:
        """That of the first link at unit error, unless another variance bears on its weights."""
        if not self.chain or self.loads_cells:
            return None
        return self.chain[0].summarize(self.counts[:, None, None], self.columns)

    @cached_property
    def _first_pairs(self) -> Pairs | None:
        first = self.first_summary
        return Pairs.of(first.centres) if first and first.precision.shape[1] == 1 else None

    def pairs(self, columns: Any) -> Pairs | None:
        """Those of the first link's centres, which are the same at any variances."""
        first = self.first_summary
        return self._first_pairs if first and columns is first.centres else None

    @cached_property
    def divided(self) -> Codes:
        """The restricted terms that are partly absorbed and partly in the columns."""
        absorbed = [self.strata[0], *(h.stratum for link in self.chain for h in link.hosted)]
        places = np.concatenate([stratum.places for stratum in absorbed])
        return np.unique(places[self.entries.loading[places].any(axis=1)])

    @cached_property
    def has_spare_df(self) -> bool:
        """Whether a good part of the df must be the error's, whatever the variances."""
        random = sum(stratum.size for stratum in self.strata if len(stratum.places))
        return bool(random < 0.99 * self.contrasts_df - 1)

    @cached_property
    def least_squares(self) -> "Structure":
        """The fixed effects alone, with the error."""
        columns, none = compact(self.fixed.columns), np.arange(0)
        cells = replace(self.strata[0], places=none, loading=np.zeros((0, len(self.counts))))
        return replace(
            self,
            effects=(),
            strata=(cells,),
            chain=links_of([(self.top, [])], columns) if self.top else (),
            outside=(),
            columns=columns,
            entries=Entries(none, none, np.zeros((1, 0))),
        )

    def covariances(self, vector: Floats) -> Floats:
        """``V_k x`` for each component k, as columns."""
        product = self.cell_loading * vector
        for stratum in self.strata[1:]:
            sums = (stratum.total @ vector).reshape(-1, stratum.width)
            for place, pattern, loading in zip(
                stratum.places, stratum.patterns, stratum.loading, strict=True
            ):
                moved = (sums @ pattern).ravel() * loading.repeat(stratum.width)
                product[place] += stratum.spread @ moved
        return np.ascontiguousarray(product.T)

    def covariance(self, component: int, vectors: Floats) -> Floats:
        """``V_k X`` for one component."""
        return self.times(np.eye(self.components)[component], vectors)

    def times(self, variances: Floats, vectors: Floats) -> Floats:
        """``V X`` at these variances, which may be any numbers."""
        product = (variances @ self.cell_loading)[:, None] * vectors
        for stratum in self.strata[1:]:
            if variances[stratum.places].any():
                sums = scaled(stratum.covariances(variances), stratum.total @ vectors)
                product += stratum.spread @ sums
        return product


def structure_of(design: Design, *, absorb_fixed: bool = True) -> Structure:
    """Arrange a design. Without `absorb_fixed`, `basis` indexes the columns of all fixed terms."""
    effects, terms = effects_of(design), [INTERCEPT, *design.model.fixed_terms]
    strata, parts = _strata(design, effects)
    tops: list[Grouping | None] = [None]
    if absorb_fixed:
        plain = (design.grouping(term) for term in terms if not term.covariates)
        tops += [grouping for grouping in plain if grouping.size > _WORTH_ABSORBING]

    def width(top: Grouping | None, plan: _Plan) -> int:
        return sum(stratum.size for stratum in plan.outside) + sum(
            design.grouping(term).size
            * prod(len(design.layout.centres[c]) for c in term.covariates)
            for term in terms
            if term.covariates or not (top and top.refines(design.grouping(term)))
        )

    options = [(top, plan) for top in tops for plan in _plans(design, strata[1:], parts, top)]
    top, plan = min(options, key=lambda option: width(*option))
    if width(top, plan) > MAX_COLUMNS:
        raise LimitError(
            f"Beside its largest nested terms, the model has {width(top, plan):,} effects; REML, "
            f"MINQUE and contrasts can take {MAX_COLUMNS:,}. Drop a crossed term with many levels "
            "or, for variance components, use method='anova'."
        )
    fixed = Coding(design, terms, top)
    random = by_level([stratum.block for stratum in plan.outside], design.layout.size)
    columns = compact(sparse.hstack([fixed.columns, random], format="csr"))
    return Structure(
        design.layout.counts.astype(float),
        effects,
        fixed,
        top,
        tuple(strata),
        parts,
        links_of([*plan.chain, *([(top, [])] if top else [])], columns),
        tuple(plan.outside),
        columns,
        _entries(plan.outside, parts, effects),
    )


def _strata(design: Design, effects: Sequence[Effects]) -> tuple[list[Stratum], _Parts]:
    """The cells, then the strata of the random terms' covariances, the finest first.

    Plain terms that group the cells alike share one.
    """
    cells = design.layout.size
    groupings: list[tuple[Grouping, Effects | None]] = [(Grouping.apart(cells), None)]
    loadings: list[dict[int, Floats]] = [{}]
    numbers: list[list[int]] = []
    for each in effects:
        sloped = each if each.term is None or each.term.covariates else None
        whole = [(each.grouping(design), np.ones(cells, dtype=np.int64))]
        numbers.append([])
        for grouping, divisor in design.covariance_parts(each.term) if each.term else whole:
            same = (
                number
                for number, (other, owner) in enumerate(groupings)
                if owner is sloped and other.size == grouping.size and other.refines(grouping)
            )
            if (number := next(same, len(groupings))) == len(groupings):
                groupings.append((grouping, sloped))
                loadings.append({})
            share = 1 / divisor[groupings[number][0].members]
            for place in each.places.tolist():
                loadings[number][place] = loadings[number].get(place, 0) + share
            if number not in numbers[-1]:
                numbers[-1].append(number)
    strata = [
        Stratum(
            grouping,
            owner.values(design) if owner else None,
            np.array(list(loading), dtype=np.int64),
            np.array(list(loading.values())).reshape(len(loading), grouping.size),
            owner.patterns if owner else np.ones((len(loading), 1, 1)),
        )
        for (grouping, owner), loading in zip(groupings, loadings, strict=True)
    ]
    parts = [[strata[number] for number in own] for own in numbers]
    return sorted(strata, key=lambda stratum: -stratum.grouping.size), parts


class _Plan(NamedTuple):
    chain: list[tuple[Grouping, list[Stratum]]]
    outside: list[Stratum]


def _plans(
    design: Design, strata: Sequence[Stratum], parts: _Parts, top: Grouping | None
) -> list[_Plan]:
    """The chain that starts at the finest grouping; and for a large model, at each other one.

    A factor that is no term of its own can still host the terms that it is in.
    """
    groupings = [stratum.grouping for stratum in strata]
    if sum(stratum.size for stratum in strata) <= _WORTH_HOSTING:
        return [_split(groupings, strata, parts, top)]
    groupings += [design.layout.grouping([factor]) for factor in design.model.factors]
    groupings = sorted(dict.fromkeys(groupings), key=lambda grouping: -grouping.size)
    return [_split(groupings[start:], strata, parts, top) for start in range(len(groupings) or 1)]


def _split(
    groupings: Sequence[Grouping], strata: Sequence[Stratum], parts: _Parts, top: Grouping | None
) -> _Plan:
    """A chain of these groupings that ends below `top`, and the strata that need columns.

    Two kinds are kept out of the chain, as they would lose digits there when the variances are far
    apart: one that a stratum outside it subdivides, and the margins of a term centred twice.
    """
    margins = [stratum for loaded in parts if len(loaded) > 2 for stratum in loaded[1:]]
    chain: list[tuple[Grouping, list[Stratum]]] = []
    rest = list(strata)
    for grouping in groupings:
        if (chain and not chain[-1][0].refines(grouping)) or (top and not grouping.refines(top)):
            continue
        inside = [stratum for stratum in rest if stratum.grouping.refines(grouping)]
        finer = [stratum for stratum in inside if stratum.grouping.size > grouping.size]
        if not inside or any(stratum in margins for stratum in inside):
            continue
        if chain and sum(stratum.width for stratum in inside) > max(grouping.size, 4):
            continue  # A few groups with many slopes are cheaper as columns than in every link.
        if not finer or (
            sum(stratum.size for stratum in finer) > _WORTH_HOSTING
            and sum(s.width * (slots(s, grouping).max() + 1) for s in finer) <= _MOST_HOSTED
            and grouping.size > _MOST_HOSTED / 4
        ):
            chain.append((grouping, inside))
            rest = [stratum for stratum in rest if stratum not in inside]
    hosts = [_host(stratum, loaded, rest) for loaded in parts for stratum in loaded]
    return _Plan(chain, [stratum for stratum in rest if stratum in hosts])


def _host(stratum: Stratum, loaded: list[Stratum], rest: Sequence[Stratum]) -> Stratum:
    """The stratum whose columns carry one part of a term. A term with columns carries all its own.

    Its effects then have the covariance G itself, and nothing large is left to cancel.
    """
    return loaded[0] if loaded[0] in rest else stratum


def _entries(outside: Sequence[Stratum], parts: _Parts, effects: Sequence[Effects]) -> Entries:
    starts = np.cumsum([0, *(stratum.size for stratum in outside)])
    found = [(np.arange(0), np.arange(0), np.zeros(0))]
    for each, loaded in zip(effects, parts, strict=True):
        for stratum in loaded:
            if (host := _host(stratum, loaded, outside)) not in outside:
                continue
            codes = stratum.grouping.codes[host.grouping.members]
            first = second = np.arange(len(codes))
            if host is not stratum:
                first, second = np.nonzero(codes[:, None] == codes)
            start = starts[outside.index(host)]
            for place, pattern in zip(each.places, each.patterns, strict=True):
                shares = stratum.loading[stratum.places.tolist().index(place), codes[first]]
                for i, j in zip(*np.nonzero(pattern), strict=True):
                    row, column = start + each.width * first + i, start + each.width * second + j
                    found.append((row * starts[-1] + column, np.full(len(row), place), shares))
    flat, places, shares = map(np.concatenate, zip(*found, strict=True))
    distinct, numbers = np.unique(flat, return_inverse=True)
    loading = np.zeros((1 + sum(len(each.places) for each in effects), len(distinct)))
    np.add.at(loading, (places, numbers), shares)
    return Entries(*np.divmod(distinct, max(starts[-1], 1)), loading)
