"""Repeated measures: a term's hypothesis as contrasts within units that all have the same cells.

Write the cell means as units x occasions. A term fits if its contrasts are ``C (x) M``, with ``C``
between units and ``M`` within them. Each unit's scores on ``M`` are then one draw from a normal
law whose covariance is the same for all, whatever it is. So the usual multivariate tests are exact,
and the error's matrix of sums of squares shows whether that covariance is spherical, as the F test
needs (Huynh and Feldt, 1970).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from derive.model.design import make_design
from derive.model.layout import Codes, Grouping
from derive.model.terms import Term
from derive.theory.forms import Reduction
from numeric.arrays import Floats
from numeric.distributions.f_ratio import upper_tail
from numeric.distributions.wilks import rao_f, wilks_tail
from numeric.engine.centring import free_origins
from numeric.engine.compiled import CompiledBackend
from numeric.engine.occasions import grids_of
from numeric.engine.projections.columns import MAX_ENTRIES, Scaled
from numeric.engine.projections.dense import orthonormal

_MOST_CONTRASTS = 400


@dataclass(frozen=True)
class Sphericity:
    """A check of the covariance within the levels of `unit`, on the `units` that have every cell.

    `p` is Mauchly's, or None if the units are too few. `F` is the usual ratio on those units. Each
    estimate of Box's epsilon multiplies both of its df, to give the approximate p beside it.
    """

    unit: str
    units: int
    p: float | None
    F: float
    df1: int
    df2: int
    greenhouse_geisser: float
    greenhouse_geisser_p: float
    huynh_feldt: float
    huynh_feldt_p: float

    @property
    def _fails(self) -> bool:
        return self.p is not None and self.p < 0.05


@dataclass(frozen=True, eq=False)
class Profiles:
    """`within` is occasions x p. `between` is units x q, and `fitted` spans all the means that the
    scores can have; both have orthonormal columns."""

    unit: Term
    grid: Codes
    within: Floats
    between: Floats
    fitted: Floats

    @property
    def sizes(self) -> tuple[int, int, int]:
        """p, q and the error's df."""
        return self.within.shape[1], self.between.shape[1], len(self.grid) - self.fitted.shape[1]

    def _sums(self, means: Floats) -> tuple[Floats, Floats]:
        """For each column of cell means, a root of the hypothesis's matrix, and the error's."""
        scores = np.einsum("uor,op->urp", means[self.grid], self.within)
        residuals = scores - np.tensordot(self.fitted, np.tensordot(self.fitted.T, scores, 1), 1)
        return np.einsum("uq,urp->rqp", self.between, scores), residuals.transpose(1, 0, 2)

    def test(self, means: Floats, floor: Floats) -> tuple[Floats, int, float, Floats]:
        """F, its df and p for Wilks's lambda, which is Hotelling's test where q is 1."""
        above, below = self._sums(means)
        _, sizes, axes = np.linalg.svd(below, full_matrices=False)
        regular = sizes[:, -1] ** 2 > floor
        sizes[~regular] = 1
        roots = np.linalg.svd(above @ axes.mT / sizes[:, None], compute_uv=False)
        statistic = np.where(regular, np.log1p(roots**2).sum(axis=1), np.nan)
        return *rao_f(statistic, *self.sizes), wilks_tail(statistic, *self.sizes)

    def sphericity(self, means: Floats, floor: float) -> Sphericity | None:
        """For one column of cell means. Mauchly's p has the two terms of Box's expansion."""
        (p, q, df), (above, below) = self.sizes, self._sums(means)
        values = np.linalg.svd(below[0], compute_uv=False) ** 2
        if values[0] <= floor:
            return None
        epsilon = values.sum() ** 2 / (p * values @ values)
        room = p * (df - p * epsilon)
        corrected = min(1.0, ((df + 1) * p * epsilon - 2) / room) if room > 1e-9 else 1.0
        tail = None
        if df >= p:
            rho = 1 - (2 * p * p + p + 2) / (6 * p * df)
            statistic = -df * rho * np.log(np.maximum(values[:p] / values[:p].mean(), 1e-300)).sum()
            second = (p * p - 4) * (p - 1) * (2 * p**3 + 6 * p * p + 3 * p + 2)
            weight = second / (288 * (df * p * rho) ** 2)
            first, further = special.chdtrc(p * (p + 1) / 2 - 1 + np.array([0, 4]), statistic)
            tail = float(min(1, first + weight * (further - first)))
        F = float(np.square(above).sum() / q / (values.sum() / df))
        figures = [
            float(figure)
            for e in (epsilon, max(corrected, epsilon))
            for figure in (e, upper_tail(F, e * p * q, e * p * df))
        ]
        return Sphericity(self.unit.name, len(self.grid), tail, F, p * q, p * df, *figures)


class RepeatedMeasures:
    """The ways in which one design has units with the same cells."""

    def __init__(self, backend: CompiledBackend) -> None:
        self._backend, self._grids = backend, grids_of(backend.design)

    def profiles(self, term: Term) -> Profiles | None:
        """A fixed term's hypothesis within the finest units that it fits, if all are complete."""
        backend, forms = self._backend, self._backend.forms
        for unit, grid in self._grids.items():
            if grid.size < backend.design.layout.size:
                continue
            form = forms.hypothesis(term)
            fits = 0 < backend.rank(form) <= min(_MOST_CONTRASTS, MAX_ENTRIES / grid.size)
            if fits and (found := _fit(backend, form, unit, grid)):
                return found
        return None

    def sphericity(self, term: Term, means: Floats, floor: float) -> Sphericity | None:
        """For one column of cell means. If some units lack cells, the others are used."""
        found = self.profiles(term)
        if found is None and self._complete:
            cells, measures = self._complete
            found, means = (
                measures.profiles(measures._backend.design.model.term(term.name)),
                means[cells],
            )
        return found.sphericity(means, floor) if found and found.sizes[0] > 1 else None

    @cached_property
    def _complete(self) -> tuple[Codes, "RepeatedMeasures"] | None:
        design = self._backend.design
        for grid in self._grids.values():
            if grid.size < design.layout.size:
                cells = np.sort(grid, axis=None)
                part = make_design(design.model, design.layout.select(cells))
                return cells, RepeatedMeasures(CompiledBackend(part))
        return None


def _fit(backend: CompiledBackend, form: Reduction, unit: Term, grid: Codes) -> Profiles | None:
    design = backend.design
    contrasts = backend.contrasts(backend.evaluate(form))[grid]
    # Orthonormal in the error's covariance, so that independent errors are spherical.
    root = np.sqrt(design.layout.counts[grid[0]])[:, None]
    stacked = contrasts.transpose(1, 0, 2).reshape(grid.shape[1], -1) / root
    within = root * orthonormal(np.asarray(np.linalg.qr(stacked.T, mode="r")).T)
    between = orthonormal(contrasts.reshape(len(grid), -1))
    if within.shape[1] * between.shape[1] != contrasts.shape[2]:
        return None
    units, shifting = design.grouping(unit), []
    # The effects of a bar are independent only between its groups.
    wider = [
        bar
        for bar in design.model.correlated
        if not design.layout.grouping(bar.factors).refines(units)
    ]
    across = {name for bar in wider for name in bar.terms}
    for other in design.model.terms:
        columns = design.columns(other, free_origins(other, design.model.terms))
        block = Scaled(design.grouping(other), columns / abs(columns).max(axis=0, initial=1e-300))
        if other.random and other.name not in across and _is_alike(block, units, grid):
            continue
        if other.random and backend.has_variance_from(form, other.name):
            return None
        shifting.append(block.matrix())
    # Scores of random means, until they add nothing to the span of those before.
    fitted, random = between, np.random.default_rng(0)
    while shifting:
        means = np.sum([each @ random.standard_normal(each.shape[1]) for each in shifting], axis=0)
        scores = means[grid] @ within / (np.linalg.norm(means) * np.linalg.norm(within[:, 0]))
        grown = orthonormal(np.hstack([fitted, scores]))
        if grown.shape[1] == fitted.shape[1]:
            break
        if (fitted := grown).shape[1] > _MOST_CONTRASTS:
            return None
    return Profiles(unit, grid, within, between, fitted) if fitted.shape[1] < len(grid) else None


def _is_alike(block: Scaled, units: Grouping, grid: Codes) -> bool:
    """Whether a random term's effects lie within units, and in the same way in each."""
    levels = block.grouping
    codes = levels.codes[grid]
    first = np.unique(codes[0], return_index=True, return_inverse=True)
    return bool(
        levels.refines(units)
        and levels.size == len(grid) * len(first[0])
        and (codes == codes[:, first[1][first[2]]]).all()
        and (block.values[grid] == block.values[grid[0]]).all()
    )
