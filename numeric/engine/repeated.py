"""Repeated measures in floating point: each unit's scores, and the multivariate tests of them.

`derive.theory.multivariate` says when a term's hypothesis is about scores that are independent
between the units, with one covariance. Hotelling's and Wilks's tests are then exact, and the
error's matrix of sums of squares shows whether that covariance is spherical, as the F test needs
(Huynh and Feldt, 1970).
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special
from sympy import MatrixExpr

from derive.errors import LimitError
from derive.model.design import make_design
from derive.model.layout import Codes
from derive.model.terms import Term
from derive.model.units import grids_of, is_part_of_a_subject, unlike_terms
from derive.theory.multivariate import UnitTable, scores_in
from numeric.arrays import Floats
from numeric.distributions.f_ratio import upper_tail
from numeric.distributions.wilks import rao_f, wilks_tail
from numeric.engine.centring import free_origins
from numeric.engine.projections.columns import MAX_ENTRIES, Scaled
from numeric.engine.projections.dense import orthonormal
from numeric.memo import remembered

if TYPE_CHECKING:
    from numeric.engine.compiled import CompiledBackend

_MOST_CONTRASTS = 400
"""The bases are dense, so their cost grows with the square of this."""

_TOO_MANY = "There are too many contrasts for a multivariate test."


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

    unit: str
    grid: Codes
    within: Floats
    between: Floats
    fitted: Floats

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of contrasts within and between units, and the error's df."""
        return self.within.shape[1], self.between.shape[1], len(self.grid) - self.fitted.shape[1]

    def _sums(self, means: Floats) -> tuple[Floats, Floats]:
        """Return roots of the hypothesis's and the error's matrices, for each column of means."""
        scores = np.einsum("uor,op->urp", means[self.grid], self.within)
        residuals = scores - np.tensordot(self.fitted, np.tensordot(self.fitted.T, scores, 1), 1)
        return np.einsum("uq,urp->rqp", self.between, scores), residuals.transpose(1, 0, 2)

    def test(self, means: Floats, floor: Floats) -> tuple[Floats, int, float, Floats]:
        """Return F, its df and p for Wilks's lambda, which is Hotelling's test where q is 1."""
        above, below = self._sums(means)
        _, sizes, axes = np.linalg.svd(below, full_matrices=False)
        regular = sizes[:, -1] ** 2 > floor
        sizes[~regular] = 1
        roots = np.linalg.svd(above @ axes.mT / sizes[:, None], compute_uv=False)
        statistic = np.where(regular, np.log1p(roots**2).sum(axis=1), np.nan)
        return *rao_f(statistic, *self.sizes), wilks_tail(statistic, *self.sizes)

    def sphericity(self, means: Floats, floor: float) -> Sphericity | None:
        """Check one column of cell means. Mauchly's p has the two terms of Box's expansion."""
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
        return Sphericity(self.unit, len(self.grid), tail, F, p * q, p * df, *figures)


class CellTable(UnitTable):
    """`grid` holds the cell of each unit on each occasion."""

    def __init__(self, backend: "CompiledBackend", unit: Term, grid: Codes) -> None:
        self._backend, self._grid = backend, grid
        self.unit, self.unlike = unit.name, unlike_terms(backend.design, unit, grid)

    def ranks(self, form: MatrixExpr) -> tuple[int, int]:
        within, between = self._bases(form)
        return within.shape[1], between.shape[1]

    def error_df(self, form: MatrixExpr) -> int:
        return self.profiles(form).sizes[2]

    @remembered
    def _bases(self, form: MatrixExpr) -> tuple[Floats, Floats]:
        """Return M and C. M is orthonormal in the covariance of independent errors."""
        backend, grid = self._backend, self._grid
        if backend.rank(form) > min(_MOST_CONTRASTS, MAX_ENTRIES / grid.size):
            raise LimitError(_TOO_MANY)
        contrasts = backend.contrasts(backend.evaluate(form))[grid]
        root = np.sqrt(backend.design.layout.precisions[grid[0]])[:, None]
        stacked = contrasts.transpose(1, 0, 2).reshape(grid.shape[1], -1) / root
        within = root * orthonormal(np.asarray(np.linalg.qr(stacked.T, mode="r")).T)
        return within, orthonormal(contrasts.reshape(len(grid), -1))

    @remembered
    def profiles(self, form: MatrixExpr) -> Profiles:
        """Return the bases of a hypothesis that is ``C (x) M``. The span of the scores' means is
        found from the scores of random means, drawn until they add nothing to it."""
        design, (within, between) = self._backend.design, self._bases(form)
        blocks = [Scaled(design.layout.grouping(()), np.ones((self._grid.size, 1))).matrix()]
        blocks *= design.model.intercept
        for term in (*design.model.fixed_terms, *self.unlike):
            columns = design.columns(term, free_origins(term, design.model.terms))
            columns = columns / abs(columns).max(axis=0, initial=1e-300)
            blocks.append(Scaled(design.grouping(term), columns).matrix())
        fitted, random = between, np.random.default_rng(0)
        while fitted.shape[1] <= _MOST_CONTRASTS:
            means = np.sum([X @ random.standard_normal(X.shape[1]) for X in blocks], axis=0)
            scale = np.linalg.norm(means) * np.linalg.norm(within[:, 0])
            grown = orthonormal(np.hstack([fitted, means[self._grid] @ within / scale]))
            if grown.shape[1] == fitted.shape[1]:
                return Profiles(self.unit, self._grid, within, between, fitted)
            fitted = grown
        raise LimitError(_TOO_MANY)


class RepeatedMeasures:
    """The checks of sphericity in one design. Each uses the units that have every cell."""

    def __init__(self, backend: "CompiledBackend") -> None:
        self._backend = backend
        self._grids = {} if backend.design.model.errors.has_parameters else grids_of(backend.design)

    def sphericity(self, term: Term, means: Floats, floor: float) -> Sphericity | None:
        """Check the sphericity of a fixed term's contrasts, for one column of cell means."""
        found = self.spherical_profiles(term)
        return found.sphericity(means, floor) if found else None

    def spherical_profiles(self, term: Term) -> Profiles | None:
        """Return a fixed term's hypothesis within whole subjects, if it has several contrasts in
        each and the model takes them as spherical."""
        for unit, grid in self._grids.items():
            if is_part_of_a_subject(self._backend.design, unit, term):
                continue
            backend, table = self._complete(unit)
            own = backend.design.model.term(term.name)
            if scores := scores_in(backend, table, own):
                if scores.within == 1 or not _is_spherical(backend, own):
                    return None
                return replace(table.profiles(backend.forms.hypothesis(own)), grid=grid)
        return None

    @remembered
    def _complete(self, unit: Term) -> tuple["CompiledBackend", CellTable]:
        """Return the backend and the table of the complete units alone."""
        backend, design, grid = self._backend, self._backend.design, self._grids[unit]
        cells = np.sort(grid, axis=None)
        if grid.size < design.layout.size:
            backend = type(backend)(make_design(design.model, design.layout.select(cells)))
        return backend, CellTable(backend, unit, np.searchsorted(cells, grid))


def _is_spherical(backend: "CompiledBackend", term: Term) -> bool:
    """Return whether the model gives all of a fixed term's contrasts one variance."""
    model, form = backend.design.model, backend.forms.hypothesis(term)
    uncorrelated = all(backend.sees_one_effect([form], block, term) for block in model.correlated)
    return uncorrelated and all(
        backend.is_scaled_projector(form, t.name) for t in model.random_terms
    )
