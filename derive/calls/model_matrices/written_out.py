"""The matrices of a backend in SymPy: entry by entry, or unexpanded where a size is a symbol."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Any

import sympy
from sympy import ImmutableMatrix

from derive.algebra.balanced import BalancedBackend
from derive.algebra.effects import fixed_columns
from derive.algebra.exact import ExactBackend
from derive.algebra.families.blocks import BlocksBackend
from derive.algebra.families.nested import NestedBackend
from derive.algebra.families.pattern import PatternBackend
from derive.algebra.families.squares import SquareBackend
from derive.algebra.families.within_units import WithinUnits
from derive.algebra.kronecker import Kronecker, times, total
from derive.algebra.layouts import MAX_CELLS, exact_backend
from derive.algebra.symbolic import SymbolicBackend
from derive.calls.model_matrices.copied import CopiedMatrices
from derive.calls.model_matrices.explicit import Explicit
from derive.calls.model_matrices.family_matrices import FamilyMatrices, arrangement_of
from derive.calls.pure_error import CellCovariance, CellResidual
from derive.display.formulas import variance_symbol
from derive.errors import LimitError
from derive.model.layout import layout_from_mapping
from derive.model.terms import RESIDUAL, Model, Term
from derive.options import SSType

OVERALL_MEAN = sympy.Symbol("mu")


def written_out(backend: SymbolicBackend, ss: SSType, by_row: bool) -> dict[str, Any]:
    """Return the fields of `Matrices` that hold matrices, and the key to their notation."""
    correlated = backend if isinstance(backend, WithinUnits) else None
    plain = backend if correlated is None else correlated.plain
    if isinstance(plain, NestedBackend):
        return _unexpanded(plain, FamilyMatrices(plain, by_row), ss)
    if isinstance(plain, PatternBackend) and plain.copies:
        return _unexpanded(plain, CopiedMatrices(plain, by_row), ss)
    if isinstance(plain, BlocksBackend | SquareBackend):
        arrangement = arrangement_of(plain, False)
        if arrangement_of(plain, by_row).free_symbols:
            return _unexpanded(plain, FamilyMatrices(plain, by_row), ss)
        count = arrangement_of(plain, True).args[1][-1]
        _refuse_many_cells(sympy.cancel(plain.rows / count))
        cells = arrangement.rows(list(map(int, arrangement.args[1]))).tolist()
    elif isinstance(plain, BalancedBackend):
        count, sizes = plain.replicates, list(plain.levels.values())
        if any(size.free_symbols for size in [*sizes, *[count] * by_row]):
            builder = Kronecker(plain, by_row)
            error = correlated and builder.within(correlated.occasions.factors, correlated.matrix)
            return _unexpanded(plain, builder, ss, error)
        _refuse_many_cells(sympy.Mul(*sizes))
        cells = list(product(*map(range, sizes)))
    else:
        assert isinstance(plain, ExactBackend | PatternBackend)
        return _explicit(plain, plain, correlated, ss, by_row)
    return _explicit(
        _enumerated(plain.forms.model, cells, count, ss), plain, correlated, ss, by_row
    )


def _fixed(model: Model) -> list[Term | None]:
    """Return the blocks of X, with None for the intercept."""
    return [*[None] * model.intercept, *model.fixed_terms]


def _refuse_many_cells(cells: sympy.Integer) -> None:
    if cells > MAX_CELLS:
        raise LimitError(
            f"The design has {int(cells):,} cells, and the limit for writing out its matrices "
            f"is {MAX_CELLS}. Give the levels as symbols, and the numbers to derive.lambdify."
        )


def _enumerated(
    model: Model, cells: Iterable[Sequence[int]], count: sympy.Expr, ss: SSType
) -> ExactBackend | PatternBackend:
    """Return the backend of a design as a layout, with its levels numbered from 1."""
    labels = (tuple(level + 1 for level in cell) for cell in cells)
    layout = dict.fromkeys(labels, count if count.free_symbols else int(count))
    return exact_backend(model, layout_from_mapping(layout, model.factors), ss)


def _explicit(
    backend: ExactBackend | PatternBackend,
    family: SymbolicBackend,
    correlated: WithinUnits | None,
    ss: SSType,
    by_row: bool,
) -> dict[str, Any]:
    """Return the matrices of `backend`, whose cells were listed from the design in `family`."""
    model, matrices = backend.forms.model, Explicit(backend, by_row)
    X = ImmutableMatrix.hstack(*map(matrices.columns, _fixed(model)))
    effects = (x for term in model.fixed_terms for x in fixed_columns(backend.design, term))
    beta = ImmutableMatrix([*[OVERALL_MEAN] * model.intercept, *effects])
    Z = {term.name: matrices.columns(term) for term in model.random_terms}
    G = {term.name: matrices.restriction(term) for term in model.random_terms}
    parts = {name: matrices.covariance(name) for name in model.components}
    if isinstance(family, BalancedBackend) and family.population:
        G |= dict(_drawn(backend, family))
        parts |= {name: Z[name] * G[name] * Z[name].T for name in G}
    if correlated is not None:
        parts[RESIDUAL] = ImmutableMatrix(correlated.errors_on(backend))
    V = sum((variance_symbol(k) * part for k, part in parts.items()), 0 * parts[RESIDUAL])
    forms = {k: matrices.form(form, k) for k, form in backend.forms.sums_of_squares(ss).items()}
    if (pure_df := backend.rows - matrices.size) != 0:
        forms[RESIDUAL] = CellResidual.of(forms[RESIDUAL], 1, pure_df)
        V = CellCovariance.of(V, variance_symbol(RESIDUAL))
    fixed = {"X": X, "beta": beta, "mean": X * beta}
    return fixed | {"Z": Z, "G": G, "V": V, "forms": forms, "cells": matrices.cells}


def _drawn(
    backend: ExactBackend | PatternBackend, family: BalancedBackend
) -> Iterator[tuple[str, ImmutableMatrix]]:
    """Yield each G, which has ``I - J/N`` for a factor whose population has N levels."""
    design, model = backend.design, family.forms.model
    for term in model.random_terms:
        sizes = {factor: family.levels[factor] for factor in term.centred}
        sizes |= {factor: family.population[factor] for factor in family.sampled(model, term)}
        shares = [1 / sizes[factor] if factor in sizes else 0 for factor in term.factors]
        members = design.grouping(design.model.term(term.name)).members
        levels = [design.layout.cell(cell, term.factors) for cell in members]
        G = [
            [
                sympy.Mul(*(int(a == b) - x for a, b, x in zip(one, two, shares, strict=True)))
                for two in levels
            ]
            for one in levels
        ]
        yield term.name, ImmutableMatrix(G)


def _unexpanded(
    backend: SymbolicBackend, builder: Any, ss: SSType, error: Any = None
) -> dict[str, Any]:
    """Return the matrices that a `Kronecker`, or its like, builds. `error` is the errors' part."""
    model = backend.forms.model
    blocks = list(map(builder.columns, _fixed(model)))
    names = [OVERALL_MEAN.name if term is None else f"{term.name}[]" for term in _fixed(model)]
    effects = [sympy.MatrixSymbol(name, b.cols, 1) for name, b in zip(names, blocks, strict=True)]
    parts = {term.name: builder.covariance(term) for term in model.random_terms}
    parts[RESIDUAL] = builder.error() if error is None else error
    forms, order = backend.forms.sums_of_squares(ss), blocks[0].rows
    return {
        "X": sympy.BlockMatrix([blocks]),
        "beta": sympy.BlockMatrix([[effect] for effect in effects]),
        "mean": total([sympy.MatMul(*pair) for pair in zip(blocks, effects, strict=True)], order),
        "Z": {term.name: builder.columns(term) for term in model.random_terms},
        "G": {term.name: builder.restriction(term) for term in model.random_terms},
        "V": total([times(variance_symbol(k), part) for k, part in parts.items()], order),
        "forms": {name: builder.form(expr, name) for name, expr in forms.items()},
        "cells": None,
        "_key": builder.key,
    }
