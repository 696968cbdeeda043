"""The exact columns of a design that is given as matrices.

With ``G = L D L'``, a term's columns are those of ``Z L``, each with the root of its D for a unit.
So the backends read it as they read a polynomial's columns, and no root is ever taken.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from flint import fmpq_mat
from numpy.typing import NDArray

from derive.algebra.arithmetic import Functions, Rationals
from derive.algebra.covariates import Covariate, GivenColumns, columns_of, is_rational, split_column
from derive.algebra.own.inputs import OwnTerm, exact
from derive.algebra.own.recognition import Recognized
from derive.errors import DataError
from derive.model.design import make_design
from derive.model.terms import Term


def exact_design(terms: tuple[OwnTerm, ...], found: Recognized, copies: Any) -> GivenColumns:
    """Return the design on its cells, where each given row stands for `copies` observations."""
    layout = found.layout
    if copies != 1:
        counts = [copies * count for count in layout.counts.tolist()]
        layout = replace(layout, counts=np.array(counts, object if copies.free_symbols else int))
    plain, given = make_design(found.model, layout), {term.name: term for term in terms}
    first = np.unique(found.cells.codes, return_index=True)[1]
    values, fixed, random = {}, {}, {}
    for term in plain.model.terms:
        own = given[term.name]
        entries = exact(term.name, own.columns.entries[first])
        G = None if own.G is None else exact(term.name, own.G.entries)
        if term.covariates and G is not None:
            values[term.name] = tuple(_loadings(term, entries, G))
        elif term.covariates:
            columns = entries.sum(axis=1, keepdims=True) if term.factors else entries
            values[term.name] = tuple(split_column(term, column) for column in columns.T.tolist())
        if term.random:
            random[term.name] = entries, G
        else:
            fixed[term.name] = tuple(split_column(term, column) for column in entries.T.tolist())
    columns = values, fixed, random, tuple(found.cells.codes.tolist()), copies
    design = GivenColumns(plain.model, layout, plain.nesting_notes, *columns)
    _refuse_rounding(design)
    return design


def _loadings(term: Term, Z: NDArray[Any], G: NDArray[Any]) -> Iterator[Covariate]:
    distinct = {*Z.flat, *G.flat}
    if not all(map(is_rational, distinct)):
        raise DataError(
            f"The Z and G of {term.name} must hold fractions, or ratios of polynomials. Put a "
            "symbol or a rounded value in place of each root or function."
        )
    symbols = set().union(*(entry.free_symbols for entry in distinct))
    arithmetic = Functions(symbols) if symbols else Rationals()
    rest = [[arithmetic.read(entry) for entry in row] for row in G.tolist()]
    sparse = [[(j, arithmetic.read(z)) for j, z in enumerate(row) if z != 0] for row in Z.tolist()]
    is_regular = True
    for k in range(len(rest)):
        pivot, leading = rest[k][k], rest[k]
        variance = arithmetic.write(pivot)
        if (variance.is_number and variance < 0) or (not pivot and any(leading)):
            raise DataError(
                f"The G of {term.name} is a covariance only to within rounding. Give it in exact "
                "fractions, as a SymPy matrix."
            )
        is_regular &= bool(pivot)
        if pivot:
            slopes = [entry / pivot for entry in leading]
            column = (sum((z * slopes[j] for j, z in row), arithmetic.zero) for row in sparse)
            yield Covariate(sympy.sqrt(variance), tuple(map(arithmetic.write, column)))
            for i in (i for i in range(k + 1, len(rest)) if rest[i][k]):
                rest[i] = [a - rest[i][k] * b for a, b in zip(rest[i], slopes, strict=True)]
    if symbols and is_regular:
        # These add no variance, and give the span a basis that is free of G's symbols.
        yield from (Covariate(sympy.S.Zero, tuple(column)) for column in Z.T.tolist())


def _refuse_rounding(design: GivenColumns) -> None:
    """Raise an error unless each containment that floats showed holds exactly."""

    def rank(*terms: Term) -> int | None:
        columns = [column.entries for term in terms for column in columns_of(design, term)]
        if not all(entry.is_Rational for column in columns for entry in column):
            return None
        rows = [[Rationals().read(entry) for entry in column] for column in columns]
        return int(fmpq_mat([[1] * design.layout.size, *rows]).rank())

    for outer in (term for term in design.model.terms if term.covariates):
        for inner in map(design.model.term, outer.spans):
            if rank(outer, inner) not in (None, rank(outer)):
                raise DataError(
                    f"The columns of {outer.name} span those of {inner.name} only to within "
                    "rounding. Give both in exact fractions, as SymPy matrices."
                )
