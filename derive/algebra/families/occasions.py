"""A design as units and their occasions: the small matrices on which a unit's covariance acts.

In a balanced design a form is a sum of Kronecker products, of a stratum between the units and a
matrix on one unit's occasions. So it has one *slice* for each such stratum, as often as that has
df. A given layout is one slice, of all its cells.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np
import sympy
from flint import fmpq, fmpq_mat
from sympy import MatrixExpr

from derive.algebra.balanced import BalancedBackend, Strata
from derive.algebra.covariates import cell_label
from derive.algebra.exact import ExactBackend
from derive.algebra.families.pattern import PatternBackend
from derive.algebra.families.structures import MAX_OCCASIONS
from derive.algebra.strata import innermost, strata_of
from derive.algebra.unit_table import ExactUnitTable
from derive.errors import LimitError, OptionError, listing
from derive.model.units import unit_term
from derive.theory.multivariate import UnitTable


class Occasions(ABC):
    """`factors`, with `shape` levels, index a unit's `size` occasions; `order` says how, in words.

    Every slice has the same `observed`: for each of its rows, a unit and an occasion.
    """

    unit_factors: frozenset[str]
    factors: Sequence[str]
    shape: Sequence[int]
    size: int
    order: str
    observed: Sequence[tuple[int, int]]
    multiplicities: Sequence[sympy.Expr]

    @abstractmethod
    def slices(self, form: MatrixExpr) -> list[fmpq_mat]:
        """Return the form, which with one row in each cell is an orthogonal projector."""

    @abstractmethod
    def covariance(self, component: str) -> list[fmpq_mat]:
        """Return a random term's ``V_k``, divided by its `multiple`."""

    def multiple(self, component: str) -> sympy.Expr:
        """Return the factor, which may hold the sizes, that `covariance` leaves out."""
        return sympy.S.One

    @abstractmethod
    def unit_tables(self) -> list[UnitTable]:
        """Return the table of these units and occasions, unless some unit lacks an occasion."""


class BalancedOccasions(Occasions, UnitTable):
    def __init__(self, backend: BalancedBackend, unit: frozenset[str]) -> None:
        self._backend, self._unit, model = backend, unit, backend.forms.model
        self.unit_factors = unit
        self.factors = [factor for factor in model.factors if factor not in unit]
        if vague := [factor for factor in self.factors if backend.levels[factor].free_symbols]:
            raise OptionError(
                f"A covariance within units needs a number for the levels of {listing(vague)}. "
                "The other sizes may stay symbols."
            )
        self.shape = [int(backend.levels[factor]) for factor in self.factors]
        self.size = prod(self.shape)
        self.observed = [(0, occasion) for occasion in range(min(self.size, MAX_OCCASIONS))]
        self.order = f"the levels of {listing(self.factors)}"
        self.order += ", the last changing fastest" * (len(self.factors) > 1)
        self._between = [s for s in strata_of(model, unit) if s in backend.identity()]
        self.multiplicities = [backend.dimension(stratum) for stratum in self._between]
        self.unit = unit_term(model, unit).name
        self.unlike = [
            term
            for term in model.random_terms
            if not unit <= term.determines or unit.intersection(term.centred)
        ]

    def unit_tables(self) -> list[UnitTable]:
        return [self]

    def _within(self, form: MatrixExpr) -> fmpq_mat:
        """Return a matrix whose columns span M."""
        return sum(self.slices(form), fmpq_mat(self.size, self.size))

    def ranks(self, form: MatrixExpr) -> tuple[sympy.Expr, sympy.Expr]:
        slices = zip(self.multiplicities, self.slices(form), strict=True)
        between = sympy.Add(*(df for df, part in slices if part))
        return sympy.Integer(self._within(form).rank()), self._backend.difference(between, 0)

    def error_df(self, form: MatrixExpr) -> sympy.Expr:
        forms, within = self._backend.forms, self._within(form)
        means = self._backend.evaluate(forms.span([*forms.model.fixed_terms, *self.unlike]))
        slices = zip(self.multiplicities, self._projectors(means), strict=True)
        free = sympy.Add(*(df for df, part in slices if not part * within))
        return self._backend.difference(free, 0)

    def _projectors(self, strata: Strata) -> list[fmpq_mat]:
        slices = [fmpq_mat(self.size, self.size) for _ in self._between]
        for stratum in strata:
            contrasted = set(innermost(self._backend.forms.model, stratum))
            within = np.full((1, 1), fmpq(1))
            for factor, size in zip(self.factors, self.shape, strict=True):
                mean, same = np.full((size, size), fmpq(1, size)), np.eye(size, dtype=object)
                kept = same - mean if factor in contrasted else same
                within = np.kron(within, kept if factor in stratum else mean)
            for index, between in enumerate(self._between):
                if contrasted & self._unit <= between <= stratum:
                    slices[index] += fmpq_mat(within.tolist())
        return slices

    def slices(self, form: MatrixExpr) -> list[fmpq_mat]:
        return self._projectors(self._backend.evaluate(form).strata)

    def covariance(self, component: str) -> list[fmpq_mat]:
        parts = self._backend.covariances[component]
        return self._projectors(self._backend.span(*(part.strata for part in parts)))

    def multiple(self, component: str) -> sympy.Expr:
        return self._backend.cells_within(self._backend.forms.model.term(component).determines)


class LayoutOccasions(Occasions):
    """The occasions are the values of the first factors, and then covariates, that tell a unit's
    rows apart; unless the `factors` are given."""

    def __init__(
        self,
        backend: ExactBackend | PatternBackend,
        unit: frozenset[str],
        factors: Sequence[str] = (),
    ) -> None:
        self._backend: Any = backend
        self.unit_factors, design = unit, backend.design
        units = design.layout.grouping(sorted(unit)).codes.tolist()
        cells = (cell_label(design, cell) for cell in range(len(units)))
        names = (*design.model.factors, *design.model.covariates)
        columns = dict(zip(names, zip(*cells, strict=True), strict=True))

        def distinct(*names: str) -> int:
            return len(set(zip(units, *map(columns.get, names), strict=True)))

        varying = [name for name in names if distinct(name) > distinct()]
        starts = (varying[:number] for number in range(len(varying) + 1))
        self.factors = factors or next(
            (start for start in starts if distinct(*start) == len(units)), []
        )
        listed = dict(zip(design.layout.factors, design.layout.labels, strict=True))
        labels = [_in_order(listed.get(name) or [*{*columns[name]}]) for name in self.factors]
        self.shape = list(map(len, labels))
        self.size = prod(self.shape)
        if self.size > MAX_OCCASIONS:
            raise LimitError(
                f"{listing(self.factors)} give a unit {self.size} occasions, and the limit is "
                f"{MAX_OCCASIONS}. Use fewer, or let the units share their occasions' labels."
            )
        occasions = list(product(*labels))
        self.observed = [
            (owner, occasions.index(tuple(columns[name][cell] for name in self.factors)))
            for cell, owner in enumerate(units)
        ]
        spelled = (":".join(map(str, occasion)) for occasion in occasions)
        self.order = f"{':'.join(self.factors)} = {listing(spelled, most=MAX_OCCASIONS)}"
        self.multiplicities = [sympy.S.One]
        self._unit = unit_term(design.model, unit)

    def unit_tables(self) -> list[UnitTable]:
        units, occasions = np.array(self.observed).T
        if len(units) < (units.max() + 1) * self.size:
            return []
        grid = np.lexsort([occasions, units]).reshape(-1, self.size)
        return [ExactUnitTable(self._backend, self._unit, grid)]

    def slices(self, form: MatrixExpr) -> list[fmpq_mat]:
        return [self._backend.evaluate(form).apply(self._backend.counts.matrix)]

    def covariance(self, component: str) -> list[fmpq_mat]:
        return [self._backend.effect_covariances[component]]


def _in_order(labels: Sequence[Any]) -> list[Any]:
    """Return the labels by value if all are numbers, and otherwise in the order given."""
    try:
        return sorted(labels, key=float)
    except (TypeError, ValueError):
        return list(labels)
