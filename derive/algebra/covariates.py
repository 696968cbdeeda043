"""The covariates of a given layout, as exact columns.

A column is held as a *unit* times ratios of polynomials. That keeps ``scale(x)``, ``poly(x, 2)``
and the logarithms of 1, 2 and 4 exact: a span is free of the unit, and a covariance has its square.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from derive.errors import DataError, ModelError
from derive.model.design import Design
from derive.model.terms import Model, Term
from derive.options import SSType

_MAX_POWER = 24


@dataclass(frozen=True)
class Covariate:
    """One column of a term: ``unit * entries``, with an entry for each cell."""

    unit: sympy.Expr
    entries: tuple[sympy.Expr, ...]

    @property
    def weight(self) -> sympy.Expr:
        """The unit's square; 1 if that is irrational, which only a fixed term's may be."""
        return self.unit**2 if is_rational(self.unit**2) else sympy.S.One


@dataclass(frozen=True, eq=False)
class GivenColumns(Design):
    """A design from a user's matrices. By term, `values` holds the columns of its covariate, and
    `fixed` those of its X as they were given. `random` holds each Z on the cells, with its G or
    None. `rows` gives each given row's cell, and `replicates` the observations in such a row."""

    values: Mapping[str, tuple[Covariate, ...]]
    fixed: Mapping[str, tuple[Covariate, ...]]
    random: Mapping[str, tuple[NDArray[Any], NDArray[Any] | None]]
    rows: tuple[int, ...]
    replicates: sympy.Expr

    def columns(self, term: Term, centred: bool | Collection[str] = False) -> NDArray[Any]:
        columns = np.array([[v.unit * x for x in v.entries] for v in values_of(self, term)]).T
        is_centred = bool(centred and term.covariates)
        return columns - self.layout.counts @ columns / self.layout.rows if is_centred else columns


@lru_cache(maxsize=256)
def values_of(design: Design, term: Term) -> tuple[Covariate, ...]:
    """Return the columns by which a term's incidence matrix is multiplied."""
    if not term.covariates:
        return (Covariate(sympy.S.One, (sympy.S.One,) * design.layout.size),)
    if isinstance(design, GivenColumns):
        return design.values[term.name]
    columns = design.columns(term)
    if columns.dtype != object:
        raise DataError("These covariates are rounded. Give the layout as a mapping of its cells.")
    return tuple(split_column(term, column) for column in columns.T.tolist())


def columns_of(design: Design, term: Term) -> list[Covariate]:
    """Return a term's model matrix: for each of its `values_of`, a column for each level."""
    codes, zero = design.grouping(term).codes.tolist(), sympy.S.Zero
    return [
        Covariate(
            v.unit, tuple(x if j == k else zero for x, k in zip(v.entries, codes, strict=True))
        )
        for v in values_of(design, term)
        for j in range(design.grouping(term).size)
    ]


def split_column(term: Term, column: list[sympy.Expr]) -> Covariate:
    """Return a column as a unit times ratios of polynomials."""
    unit = sympy.S.One
    if not all(map(is_rational, column)):
        column = [sympy.expand(sympy.expand_log(entry, factor=True)) for entry in column]
        unit = next(filter(None, column), unit)
        column = [sympy.cancel(entry / unit) for entry in column]
    if not all(map(is_rational, column)) or (term.random and not is_rational(unit**2)):
        raise DataError(
            f"The values of {term.name} are not fractions, or ratios of polynomials, so nothing "
            "can be proved of them. Make it a covariate of its own, with rounded values or symbols."
        )
    return Covariate(unit, tuple(column))


def is_rational(value: sympy.Expr) -> bool:
    """Return whether a value is a fraction, or a ratio of polynomials of modest degree."""
    return value.is_Rational or all(
        part.exp.is_Integer and abs(part.exp) <= _MAX_POWER
        if part.is_Pow
        else isinstance(part, sympy.Symbol | sympy.Rational | sympy.Add | sympy.Mul)
        for part in sympy.preorder_traversal(value)
    )


def symbols_in(design: Design) -> set[sympy.Symbol]:
    """Return the symbols in the values of the covariates."""
    columns = (column for term in design.model.terms for column in values_of(design, term))
    return {x for column in columns for x in sympy.Tuple(column.unit, *column.entries).free_symbols}


def label_names(design: Design) -> tuple[str, ...]:
    """Return what each part of a `cell_label` is."""
    model = design.model
    return ("row",) if isinstance(design, GivenColumns) else (*model.factors, *model.covariates)


def cell_label(design: Design, cell: int) -> tuple[Any, ...]:
    """Return a cell's levels and its covariates' values; in a design of matrices, its first row."""
    if isinstance(design, GivenColumns):
        return (design.rows.index(cell) + 1,)
    layout, model = design.layout, design.model
    values = (layout.columns([name])[cell, 0] for name in model.covariates)
    return (*layout.cell(cell, model.factors), *values)


def refuse_correlated(model: Model, ss: SSType | None) -> None:
    """Raise an error where a covariance between a unit's intercept and slopes would enter. It does
    not in Types II and III. `ss` is None for a call that needs the covariance itself."""
    for block in model.correlated:
        unit = ":".join(block.factors)
        if any(effect.factors for effect in block.effects):
            raise ModelError(
                f"The random term of {unit} gives a factor's levels an unstructured covariance. "
                f"Write (1|{unit}), and give ems or verify covariance={{{unit!r}: 'unstructured'}}"
                "; or for a slope, name the column in covariates (--covariate)."
            )
        widths = {each.name: each.width for each in model.covariates.expressions}
        if any(widths[name] > 1 for effect in block.effects for name in effect.covariates):
            raise ModelError(
                f"The random term of {unit} correlates a polynomial's columns. Write them as "
                f"terms of their own, as in (x + I(x^2)|{unit})."
            )
        if ss not in (2, 3):
            raise ModelError(
                f"The covariance between the effects of {unit} would enter here. It is followed "
                "only by ems and verify, for ss=2 or 3 and numbers as covariates. Write || in "
                "place of |, for independent effects."
            )
