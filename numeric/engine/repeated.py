"""Repeated measures: a term's hypothesis as contrasts within units that all have the same cells.

Write the cell means as units x occasions. A term fits if its contrasts are ``C (x) M``, with ``C``
between units and ``M`` within them. Each unit's scores on ``M`` are then one draw from a normal
law whose covariance is the same for all, whatever it is. So the usual multivariate tests are exact,
and the error's matrix of sums of squares shows whether that covariance is spherical, as the F test
needs (Huynh and Feldt, 1970).
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from derive.model.design import make_design
from derive.model.layout import Codes
from derive.model.terms import Term
from derive.model.units import errors_are_alike, grids_of, is_alike, is_part_of_a_subject
from numeric.arrays import Floats
from numeric.distributions.f_ratio import upper_tail
from numeric.distributions.wilks import rao_f, wilks_tail
from numeric.engine.centring import free_origins
from numeric.engine.projections.columns import MAX_ENTRIES, Scaled
from numeric.engine.projections.dense import orthonormal

if TYPE_CHECKING:
    from numeric.engine.compiled import CompiledBackend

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
    """The units of one design that are measured on the same occasions."""

    def __init__(self, backend: "CompiledBackend") -> None:
        self._backend = backend
        self._grids = grids = grids_of(backend.design)
        self._complete = cache(lambda unit: _on_cells(backend, grids[unit]))

    def profiles(self, term: Term) -> Profiles | None:
        """Return a fixed term's hypothesis within the finest units that it fits, all complete."""
        for unit, grid in self._grids.items():
            complete = grid.size == self._backend.design.layout.size
            if complete and (found := _fit(self._backend, term, unit, grid)):
                return found
        return None

    def spherical_profiles(self, term: Term) -> Profiles | None:
        """Return a fixed term's hypothesis within the subjects that have every cell, if it has
        several contrasts in each and the model takes them as spherical."""
        design = self._backend.design
        for unit, grid in self._grids.items():
            if is_part_of_a_subject(design, unit, term):
                continue
            backend = self._backend if grid.size == design.layout.size else self._complete(unit)
            own, places = backend.design.model.term(term.name), np.sort(grid, axis=None)
            if found := _fit(backend, own, unit, np.searchsorted(places, grid)):
                checked = found.sizes[0] > 1 and _is_spherical(backend, own)
                return replace(found, grid=grid) if checked else None
        return None

    def sphericity(self, term: Term, means: Floats, floor: float) -> Sphericity | None:
        """Check the sphericity of a fixed term's contrasts, for one column of cell means."""
        found = self.spherical_profiles(term)
        return found and found.sphericity(means, floor)


def _on_cells(backend: "CompiledBackend", grid: Codes) -> "CompiledBackend":
    design = backend.design
    layout = design.layout.select(np.sort(grid, axis=None))
    return type(backend)(make_design(design.model, layout))


def _is_spherical(backend: "CompiledBackend", term: Term) -> bool:
    """Return whether the model gives all of a fixed term's contrasts one variance."""
    model, form = backend.design.model, backend.forms.hypothesis(term)
    return (
        not model.errors.has_parameters
        and all(backend.sees_one_effect([form], bar, term) for bar in model.correlated)
        and all(backend.is_scaled_projector(form, other.name) for other in model.random_terms)
    )


def _fit(backend: "CompiledBackend", term: Term, unit: Term, grid: Codes) -> Profiles | None:
    design, form = backend.design, backend.forms.hypothesis(term)
    if not 0 < backend.rank(form) <= min(_MOST_CONTRASTS, MAX_ENTRIES / grid.size):
        return None
    unlike = [t for t in design.model.random_terms if not is_alike(design, t, unit, grid)]
    if not errors_are_alike(design, unit, grid) or any(
        backend.has_variance_from(form, other.name) for other in unlike
    ):
        return None
    contrasts = backend.contrasts(backend.evaluate(form))[grid]
    # Orthonormal in the error's covariance, so that independent errors are spherical.
    root = np.sqrt(design.layout.precisions[grid[0]])[:, None]
    stacked = contrasts.transpose(1, 0, 2).reshape(grid.shape[1], -1) / root
    within = root * orthonormal(np.asarray(np.linalg.qr(stacked.T, mode="r")).T)
    between = orthonormal(contrasts.reshape(len(grid), -1))
    if within.shape[1] * between.shape[1] != contrasts.shape[2]:
        return None
    shifting = [Scaled(design.layout.grouping(()), np.ones((grid.size, 1))).matrix()]
    shifting *= design.model.intercept
    for other in (*design.model.fixed_terms, *unlike):
        columns = design.columns(other, free_origins(other, design.model.terms))
        columns = columns / abs(columns).max(axis=0, initial=1e-300)
        shifting.append(Scaled(design.grouping(other), columns).matrix())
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
