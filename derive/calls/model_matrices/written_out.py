"""The matrices of a backend as SymPy objects: entry by entry, or as Kronecker products."""

from collections.abc import Callable, Iterable
from itertools import product
from math import prod
from typing import Any

import sympy
from sympy import ImmutableMatrix

from derive.algebra.arguments import MAX_CELLS, exact_backend
from derive.algebra.balanced import BalancedBackend
from derive.algebra.covariates import cell_label, values_of
from derive.algebra.effects import fixed_columns
from derive.algebra.exact import ExactBackend, restriction_of
from derive.algebra.kronecker import Kronecker, times
from derive.algebra.subspaces import block_diagonal
from derive.algebra.symbolic import SymbolicBackend
from derive.display.formulas import variance_symbol
from derive.errors import LimitError, OptionError
from derive.model.layout import layout_from_mapping
from derive.model.terms import RESIDUAL, Term
from derive.options import SSType

MAX_ROWS = 300
MAX_ENTRIES = 400_000
"""The most entries that the forms may have between them."""

OVERALL_MEAN = sympy.Symbol("mu")


def written_out(backend: SymbolicBackend, ss: SSType, by_row: bool) -> dict[str, Any]:
    """The fields of `Matrices` that hold matrices."""
    variances = {name: variance_symbol(name) for name in backend.forms.model.components}
    if isinstance(backend, BalancedBackend):
        sizes = [*backend.levels.values(), *[backend.replicates] * by_row]
        if any(size.free_symbols for size in sizes):
            return _kronecker(backend, ss, by_row) | {"variances": variances}
        backend = _enumerated(backend, ss)
    if not isinstance(backend, ExactBackend):
        raise OptionError("matrices needs numbers for the covariates. ems and verify take symbols.")
    return (_by_row if by_row else _by_cell)(backend, ss) | {"variances": variances}


def _enumerated(backend: BalancedBackend, ss: SSType) -> SymbolicBackend:
    """A balanced design as a layout, with its levels numbered from 1."""
    model, sizes = backend.forms.model, [int(size) for size in backend.levels.values()]
    if prod(sizes) > MAX_CELLS:
        raise LimitError(
            f"The design has {prod(sizes):,} cells, and the limit for writing out its matrices "
            f"is {MAX_CELLS}. Give the levels as symbols, and the numbers to derive.lambdify."
        )
    count = backend.replicates if backend.replicates.free_symbols else int(backend.replicates)
    cells = dict.fromkeys(product(*(range(1, size + 1) for size in sizes)), count)
    return exact_backend(model, layout_from_mapping(cells, model.factors), ss)


def _within_limit(backend: ExactBackend, size: int) -> None:
    most = min(MAX_ROWS, int((MAX_ENTRIES / (len(backend.forms.model.terms) + 1)) ** 0.5))
    if size > most:
        raise LimitError(
            f"The matrices would have {size:,} rows, and the limit for this model is {most}. Use "
            "by='cell' or a smaller layout; derive.ems and derive.verify need no such matrices."
        )


def _from_rows(rows: Iterable[Iterable[Any]], write: Callable[[Any], Any]) -> ImmutableMatrix:
    """Most matrices here have few distinct entries, and each is converted once."""
    written: dict[Any, Any] = {}

    def once(entry: Any) -> Any:
        key = (str(entry.top), str(entry.bottom)) if hasattr(entry, "top") else (entry.p, entry.q)
        if key not in written:
            written[key] = write(entry)
        return written[key]

    return ImmutableMatrix([[once(entry) for entry in row] for row in rows])


def _by_cell(backend: ExactBackend, ss: SSType) -> dict[str, Any]:
    _within_limit(backend, backend.cells)
    model, arithmetic = backend.forms.model, backend.arithmetic

    def explicit(matrix: Any) -> ImmutableMatrix:
        return _from_rows(matrix.tolist(), arithmetic.write)

    def constant(matrix: Any) -> ImmutableMatrix:
        return explicit(arithmetic.lift(matrix))

    def columns(term: Term) -> ImmutableMatrix:
        levels = backend.design.grouping(term).size
        units = [v.unit for v in values_of(backend.design, term) for _ in range(levels)]
        matrix = constant(backend.incidence(term))
        return matrix if set(units) == {1} else matrix * ImmutableMatrix.diag(*units)

    def restriction(term: Term) -> ImmutableMatrix:
        copies = len(values_of(backend.design, term))
        return constant(block_diagonal([restriction_of(backend.design, term)] * copies))

    blocks = list(map(columns, model.fixed_terms))
    X = ImmutableMatrix.hstack(ImmutableMatrix.ones(backend.cells, 1), *blocks)
    effects = [s for term in model.fixed_terms for s in fixed_columns(backend.design, term)]
    beta = ImmutableMatrix([OVERALL_MEAN, *effects])
    parts = {variance_symbol(k): explicit(backend.covariance(k)) for k in model.components}
    identity = arithmetic.diagonal([arithmetic.one] * backend.cells)
    forms = backend.forms.sums_of_squares(ss)
    return {
        "X": X,
        "beta": beta,
        "mean": X * beta,
        "Z": {term.name: columns(term) for term in model.random_terms},
        "G": {term.name: restriction(term) for term in model.random_terms},
        "V": sum((s * part for s, part in parts.items()), ImmutableMatrix.zeros(backend.cells)),
        "forms": {name: explicit(backend.evaluate(f).apply(identity)) for name, f in forms.items()},
        "cells": tuple(cell_label(backend.design, cell) for cell in range(backend.cells)),
    }


def _by_row(backend: ExactBackend, ss: SSType) -> dict[str, Any]:
    """The cell means are ``D^-1 C' y``, where C gives each row its cell."""
    layout = backend.design.layout
    if layout.symbolic:
        raise OptionError(
            "by='row' needs a number for every count. Give numbers, or use by='cell'."
        )
    _within_limit(backend, layout.rows)
    parts, counts = _by_cell(backend, ss), layout.counts.tolist()
    rows = [cell for cell, count in enumerate(counts) for _ in range(count)]
    averaging = sympy.diag(*(sympy.Rational(1, count) for count in counts)).as_immutable()

    def repeated(matrix: ImmutableMatrix) -> ImmutableMatrix:
        return matrix.extract(rows, list(range(matrix.cols)))

    error, identity = variance_symbol(RESIDUAL), ImmutableMatrix.eye(len(rows))
    forms = {name: averaging * form * averaging for name, form in parts["forms"].items()}
    forms[RESIDUAL] -= averaging
    forms = {name: form.extract(rows, rows) for name, form in forms.items()}
    forms[RESIDUAL] += identity
    return parts | {
        "X": repeated(parts["X"]),
        "mean": repeated(parts["mean"]),
        "Z": {name: repeated(matrix) for name, matrix in parts["Z"].items()},
        "V": (parts["V"] - error * averaging).extract(rows, rows) + error * identity,
        "forms": forms,
        "cells": tuple(parts["cells"][cell] for cell in rows),
    }


def _kronecker(backend: BalancedBackend, ss: SSType, by_row: bool) -> dict[str, Any]:
    model, kron = backend.forms.model, Kronecker(backend, by_row)
    blocks = [kron.incidence(()), *(kron.incidence(term.factors) for term in model.fixed_terms)]
    names = [OVERALL_MEAN.name, *(f"{term.name}[]" for term in model.fixed_terms)]
    effects = [sympy.MatrixSymbol(name, b.cols, 1) for name, b in zip(names, blocks, strict=True)]
    V = [times(variance_symbol(term.name), kron.covariance(term)) for term in model.random_terms]
    error = variance_symbol(RESIDUAL) / (1 if by_row else backend.replicates)
    forms = backend.forms.sums_of_squares(ss)
    return {
        "X": sympy.BlockMatrix([blocks]),
        "beta": sympy.BlockMatrix([[effect] for effect in effects]),
        "mean": kron.total([sympy.MatMul(*pair) for pair in zip(blocks, effects, strict=True)]),
        "Z": {term.name: kron.incidence(term.factors) for term in model.random_terms},
        "G": {term.name: kron.restriction(term) for term in model.random_terms},
        "V": kron.total([*V, times(error, kron.identity())]),
        "forms": {name: kron.form(expr, name) for name, expr in forms.items()},
        "cells": None,
    }
