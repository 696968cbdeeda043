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
from derive.algebra.families.covariances import MAX_OCCASIONS
from derive.algebra.strata import innermost, strata_of
from derive.errors import LimitError, OptionError, listing


class Occasions(ABC):
    """`factors` index a unit's `size` occasions, and `order` says how, in words.

    Every slice has the same `places`: for each of its rows, a unit and an occasion.
    """

    factors: Sequence[str]
    size: int
    order: str
    places: Sequence[tuple[int, int]]
    multiplicities: Sequence[sympy.Expr]

    @abstractmethod
    def slices(self, form: MatrixExpr) -> list[fmpq_mat]:
        """The form, which with one row in each cell is an orthogonal projector."""

    @abstractmethod
    def covariance(self, component: str) -> list[fmpq_mat]:
        """A random term's ``V_k``, or a multiple of it."""

    def replications(self, form: list[fmpq_mat], error: list[fmpq_mat]) -> sympy.Expr | None:
        """The df of the Wishart matrix in Hotelling's test, or None if there is no such test.

        The form must be one contrast of the units times some contrasts C of the occasions; and on
        C, the error's form must be some further contrasts of the units, whose number this is.
        """
        units = 1 + max(unit for unit, _ in self.places)
        if len(self.places) != units * self.size:
            return None
        order = sorted(range(len(self.places)), key=self.places.__getitem__)

        def blocks(matrix: fmpq_mat) -> Any:
            entries = np.array(matrix.tolist(), dtype=object)[np.ix_(order, order)]
            return entries.reshape(units, self.size, units, self.size)

        held = [(times, blocks(x)) for times, x in zip(self.multiplicities, form, strict=True) if x]
        if len(held) != 1 or held[0][0] != 1 or _rank(held[0][1].trace(axis1=1, axis2=3)) != 1:
            return None
        contrasts, total = held[0][1].trace(axis1=0, axis2=2), sympy.S.Zero
        for times, part in zip(self.multiplicities, error, strict=True):
            shared = blocks(part) @ contrasts
            between = shared.trace(axis1=1, axis2=3) / contrasts.trace()
            if (shared != np.multiply.outer(between, contrasts).transpose(0, 2, 1, 3)).any():
                return None
            total += times * _rank(between)
        return total


class BalancedOccasions(Occasions):
    def __init__(self, backend: BalancedBackend, unit: frozenset[str]) -> None:
        self._backend, self._unit, model = backend, unit, backend.forms.model
        self.factors = [factor for factor in model.factors if factor not in unit]
        if vague := [factor for factor in self.factors if backend.levels[factor].free_symbols]:
            raise OptionError(
                f"A covariance within units needs a number for the levels of {listing(vague)}. "
                "The other sizes may stay symbols."
            )
        self._sizes = [int(backend.levels[factor]) for factor in self.factors]
        self.size = prod(self._sizes)
        self.places = [(0, occasion) for occasion in range(min(self.size, MAX_OCCASIONS))]
        self.order = f"the levels of {listing(self.factors)}"
        self.order += ", the last changing fastest" * (len(self.factors) > 1)
        self._between = [s for s in strata_of(model, unit) if s in backend.identity()]
        self.multiplicities = [backend.dimension(stratum) for stratum in self._between]

    def _projectors(self, strata: Strata) -> list[fmpq_mat]:
        slices = [fmpq_mat(self.size, self.size) for _ in self._between]
        for stratum in strata:
            contrasted = set(innermost(self._backend.forms.model, stratum))
            within = np.full((1, 1), fmpq(1))
            for factor, size in zip(self.factors, self._sizes, strict=True):
                mean, same = np.full((size, size), fmpq(1, size)), np.eye(size, dtype=object)
                kept = same - mean if factor in contrasted else same
                within = np.kron(within, kept if factor in stratum else mean)
            for place, between in enumerate(self._between):
                if contrasted & self._unit <= between <= stratum:
                    slices[place] += fmpq_mat(within.tolist())
        return slices

    def slices(self, form: MatrixExpr) -> list[fmpq_mat]:
        return self._projectors(self._backend.evaluate(form).strata)

    def covariance(self, component: str) -> list[fmpq_mat]:
        parts = self._backend.covariances[component]
        return self._projectors(self._backend.span(*(part.strata for part in parts)))


class LayoutOccasions(Occasions):
    """The occasions are the values of the first factors, and then covariates, that tell a unit's
    rows apart."""

    def __init__(self, backend: ExactBackend, unit: frozenset[str]) -> None:
        self._backend, design = backend, backend.design
        units = design.layout.grouping(sorted(unit)).codes.tolist()
        cells = (cell_label(design, cell) for cell in range(len(units)))
        names = (*design.model.factors, *design.model.covariates)
        columns = dict(zip(names, zip(*cells, strict=True), strict=True))

        def distinct(*names: str) -> int:
            return len(set(zip(units, *map(columns.get, names), strict=True)))

        varying = [name for name in names if distinct(name) > distinct()]
        starts = (varying[:number] for number in range(len(varying) + 1))
        self.factors = next((start for start in starts if distinct(*start) == len(units)), [])
        listed = dict(zip(design.layout.factors, design.layout.labels, strict=True))
        labels = [_in_order(listed.get(name) or [*{*columns[name]}]) for name in self.factors]
        self.size = prod(map(len, labels))
        if self.size > MAX_OCCASIONS:
            raise LimitError(
                f"{listing(self.factors)} give a unit {self.size} occasions, and the limit is "
                f"{MAX_OCCASIONS}. Use fewer, or let the units share their occasions' labels."
            )
        occasions = list(product(*labels))
        self.places = [
            (owner, occasions.index(tuple(columns[name][cell] for name in self.factors)))
            for cell, owner in enumerate(units)
        ]
        spelled = (":".join(map(str, occasion)) for occasion in occasions)
        self.order = f"{':'.join(self.factors)} = {listing(spelled, most=MAX_OCCASIONS)}"
        self.multiplicities = [sympy.S.One]

    def slices(self, form: MatrixExpr) -> list[fmpq_mat]:
        return [self._backend.evaluate(form).apply(self._backend.counts.matrix)]

    def covariance(self, component: str) -> list[fmpq_mat]:
        return [self._backend.effect_covariances[component]]


def _rank(matrix: Any) -> int:
    return int(fmpq_mat(matrix.tolist()).rank())


def _in_order(labels: Sequence[Any]) -> list[Any]:
    """By value if all are numbers, and else as they came."""
    try:
        return sorted(labels, key=float)
    except (TypeError, ValueError):
        return list(labels)
