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
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from derive.errors import LimitError
from derive.model.design import Design
from derive.model.layout import Codes, Grouping
from numeric.arrays import Floats
from numeric.engine.covariance.chain import Link, Stratum, Summary, links_of, slots
from numeric.engine.covariance.coding import Coding, fixed_part
from numeric.engine.covariance.entries import (
    Carriers,
    Entries,
    Parts,
    carriers_of,
    entries_of,
    outside_of,
)
from numeric.engine.covariance.random_effects import Effects, effects_of
from numeric.engine.covariance.stacks import by_level, compact, scaled
from numeric.engine.covariance.weighted_rows import Pairs, Tiles

MAX_COLUMNS = 4_000
WIDE = 200
_WORTH_ABSORBING = 50
_WORTH_HOSTING = 100
_MOST_HOSTED = 40
"""The most columns that a link takes on for strata that subdivide its groups."""


@dataclass(frozen=True, eq=False)
class Structure:
    """Made by `structure_of`. Its `components` are the parameters of the `effects` and the error.

    `columns` holds the `fixed` effects that are not absorbed in `top`, then the random effects of
    the `carriers`, whose covariance has the `entries`. `strata[0]` is the cells themselves.
    """

    counts: Codes
    precisions: Floats
    effects: tuple[Effects, ...]
    fixed: Coding
    top: Grouping | None
    strata: tuple[Stratum, ...]
    parts: Parts
    chain: tuple[Link, ...]
    carriers: Carriers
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
        return float(self.counts.sum()) - len(self.precisions)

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
        loading = np.zeros((self.components, len(self.precisions)))
        loading[self.strata[0].places], loading[-1] = self.strata[0].loading, 1 / self.precisions
        return loading

    @cached_property
    def first_summary(self) -> Summary | None:
        """That of the first link at unit error, unless another variance bears on its weights."""
        if not self.chain or self.loads_cells:
            return None
        return self.chain[0].summarize(self.precisions[:, None, None], self.columns, lasting=True)

    def arranged(self, columns: Any) -> Pairs | Tiles | None:
        """If these are the first link's centres, which are the same at any variances."""
        first = self.first_summary
        return first.arranged if first and columns is first.centres else None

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
        cells = replace(self.strata[0], places=none, loading=np.zeros((0, len(self.precisions))))
        return replace(
            self,
            effects=(),
            strata=(cells,),
            chain=links_of([(self.top, [])], columns) if self.top else (),
            carriers={},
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
    design.model.errors.refuse("REML", allow=("weights",))
    effects, terms = effects_of(design), fixed_part(design.model)
    strata, parts = _strata(design, effects)
    tops: list[Grouping | None] = [None]
    if absorb_fixed:
        plain = (design.grouping(term) for term in terms if not term.covariates)
        tops += [grouping for grouping in plain if grouping.size > _WORTH_ABSORBING]

    def width(top: Grouping | None, plan: _Plan) -> int:
        return sum(stratum.size for stratum in outside_of(plan.carriers)) + sum(
            design.grouping(term).size
            * prod(len(design.layout.centres[c]) for c in term.covariates)
            for term in terms
            if term.covariates or not (top and top.refines(design.grouping(term)))
        )

    options = [(top, plan) for top in tops for plan in _plans(design, strata[1:], parts, top)]
    top, plan = min(options, key=lambda option: width(*option))
    if (least := width(top, plan)) > WIDE:
        # Each link takes a Gram matrix of the columns, and only the first can be `arranged`.
        narrowest = (option for option in options if width(*option) == least)
        top, plan = min(narrowest, key=lambda option: len(option[1].chain))
    if width(top, plan) > MAX_COLUMNS:
        raise LimitError(
            f"Beside its largest nested terms, the model has {width(top, plan):,} effects; REML, "
            f"MINQUE and contrasts can take {MAX_COLUMNS:,}. Drop a crossed term with many levels "
            "or, for variance components, use method='anova'."
        )
    fixed = Coding(design, terms, top)
    random = by_level([own.block for own in outside_of(plan.carriers)], design.layout.size)
    columns = compact(sparse.hstack([fixed.columns, random], format="csr"))
    return Structure(
        design.layout.counts,
        design.layout.precisions.astype(float),
        effects,
        fixed,
        top,
        tuple(strata),
        parts,
        links_of([*plan.chain, *([(top, [])] if top else [])], columns),
        plan.carriers,
        columns,
        entries_of(plan.carriers, parts, effects),
    )


def _strata(design: Design, effects: Sequence[Effects]) -> tuple[list[Stratum], Parts]:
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
    carriers: Carriers


def _plans(
    design: Design, strata: Sequence[Stratum], parts: Parts, top: Grouping | None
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
    groupings: Sequence[Grouping], strata: Sequence[Stratum], parts: Parts, top: Grouping | None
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
    return _Plan(chain, carriers_of(rest, parts))
