"""The matrices of a model as SymPy objects, and NumPy functions made from them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import sympy

from derive.algebra.arguments import refuse_unwritten, symbolic_backend
from derive.algebra.families.blocks import BlocksBackend
from derive.algebra.families.squares import SquareBackend
from derive.algebra.own.inputs import OwnDesign
from derive.calls.exclusive import exclusive
from derive.calls.model_matrices.arrays import evaluator
from derive.calls.model_matrices.ragged import nest_evaluator
from derive.calls.model_matrices.written_out import written_out
from derive.display.formulas import (
    exceeds,
    formula,
    in_text,
    matrix_formula,
    source,
    variance_symbol,
)
from derive.display.printout import Cell, Printout, Table
from derive.display.result import SCHEMA, Result
from derive.errors import OptionError, listing, suggestion
from derive.options import SS_NAMES, SSType, ss_type

_SHOWN_ROWS = 16
_SHOWN_WIDTH = 72


@dataclass(frozen=True, repr=False)
class Matrices(Result):
    """``y`` has the mean ``X * beta`` and the covariance `V`; a sum of squares is ``y' A y``.

    `Z`, `G` and `variances` are keyed by random term, and `forms` by term. The effects of a term
    have the covariance ``variances[term] * G[term]``. `cells` gives the levels of each entry of
    y. It is None where the numbers of levels are symbols: the matrices are then left
    unexpanded, and `beta` holds a matrix symbol for each term.
    """

    X: Any
    beta: Any
    mean: Any
    Z: Mapping[str, Any]
    G: Mapping[str, Any]
    V: Any
    variances: Mapping[str, sympy.Symbol]
    forms: Mapping[str, Any]
    cells: tuple[tuple[Any, ...], ...] | None
    by: str
    ss: SSType
    notes: tuple[str, ...]
    _formula: str = field(compare=False)
    _key: str = field(compare=False, default="")

    def to_dict(self) -> dict[str, Any]:
        cells = self.cells and [[str(level) for level in cell] for cell in self.cells]
        whole = {name: _entries(getattr(self, name)) for name in ("X", "beta", "mean", "V")}
        keyed = {
            name: {term: _entries(matrix) for term, matrix in getattr(self, name).items()}
            for name in ("Z", "G", "forms")
        }
        head = {"schema": SCHEMA, "ss": self.ss, "by": self.by, "cells": cells}
        variances = {term: source(symbol) for term, symbol in self.variances.items()}
        return head | whole | keyed | {"variances": variances, "notes": list(self.notes)}

    def _printout(self) -> Printout:
        named = {"X": self.X, "beta": self.beta, "mean": self.mean, "V": self.V}
        for name in ("Z", "G", "forms"):
            named |= {f"{name}[{term}]": matrix for term, matrix in getattr(self, name).items()}
        title = f"Matrices by {self.by}, {SS_NAMES[self.ss]}: {self._formula}"
        if self.cells is None:
            products = tuple((name, matrix_formula(matrix)) for name, matrix in named.items())
            return Printout(
                title, (Table("", ("Matrix", "Value"), products),), (self._key, *self.notes)
            )
        shapes = tuple((name, formula(m.rows), formula(m.cols)) for name, m in named.items())
        tables = [table for name, matrix in named.items() if (table := _table(name, matrix))]
        notes = self.notes
        if len(tables) < len(named):
            notes = ("Only small matrices are printed. The attributes hold them all.", *notes)
        return Printout(title, (Table("", ("Matrix", "Rows", "Columns"), shapes), *tables), notes)


def _entries(matrix: Any) -> Any:
    if not isinstance(matrix, sympy.MatrixBase):
        return source(matrix)
    return [[source(entry) for entry in row] for row in matrix.tolist()]


def _table(name: str, matrix: sympy.Matrix) -> Table | None:
    """Return the entries, if they fit on a page."""
    if max(matrix.shape) > _SHOWN_ROWS or any(exceeds(entry, _SHOWN_WIDTH) for entry in matrix):
        return None
    widths = (max(4, *map(len, map(in_text, column))) + 2 for column in matrix.T.tolist())
    if sum(widths) > _SHOWN_WIDTH:
        return None
    columns = ("", *(f"[,{number}]" for number in range(1, matrix.cols + 1)))
    rows: list[tuple[Cell, ...]] = [
        (f"[{number},]", *map(formula, row)) for number, row in enumerate(matrix.tolist(), start=1)
    ]
    return Table(name, columns, tuple(rows))


@exclusive
def matrices(
    model: str | OwnDesign,
    *,
    levels: Mapping[str, Any] | None = None,
    replicates: Any = None,
    layout: Any = None,
    ss: SSType = 3,
    random: Iterable[str] = (),
    restricted: bool = False,
    by: Literal["cell", "row"] = "cell",
    covariates: Iterable[str] = (),
    design: str | None = None,
    block_size: Any = None,
    population: Mapping[str, Any] | None = None,
    covariance: Mapping[str, Any] | None = None,
    repeat: Mapping[str, Any] | None = None,
) -> Matrices:
    """Return the design matrices, covariance, mean and forms of a model. The arguments are those of
    `ems`; ``by="row"`` gives the matrices for the observations, not for the cell means. A model
    from `design` keeps the rows that it was given.

    >>> parts = matrices("(1|A)", layout={1: "n1", 2: "n2"})
    >>> parts.V[0, 0], parts.forms["A"][0, 1]
    (var(A) + var(Residual)/n1, -n1*n2/(n1 + n2))
    """
    ss = ss_type(ss)
    if not isinstance(by, str) or by not in ("cell", "row"):
        raise OptionError(f"by must be 'cell' or 'row'; got {by!r}.")
    backend = symbolic_backend(
        *(model, levels, replicates, layout, ss, random, restricted),
        covariates=covariates,
        design=design,
        block_size=block_size,
        population=population,
        covariance=covariance,
        repeat=repeat,
    )
    refuse_unwritten(backend.forms.model, "matrices")
    notes = [*filter(None, [backend.forms.model.convention()]), *backend.notes]
    if isinstance(backend, BlocksBackend | SquareBackend):
        notes.append("These are the matrices of one such design. For your own, give its layout.")
    if by == "cell" and not (isinstance(model, OwnDesign) and replicates is None):
        notes.append(
            "y is the vector of cell means. The Residual form is their lack of fit; the "
            "within-cell sum of squares adds to it."
        )
    parts = written_out(backend, ss, by == "row")
    parts["variances"] = {name: variance_symbol(name) for name in backend.forms.model.components}
    return Matrices(**parts, by=by, ss=ss, notes=tuple(notes), _formula=backend.forms.model.formula)


@exclusive
def lambdify(
    matrix: Any, args: Sequence[sympy.Symbol | str] | None = None
) -> Callable[..., np.ndarray]:
    """Return a NumPy function that gives a SymPy matrix or expression, in floats, at given values.

    `args` lists its symbols, or their names, in the order of the function's arguments; by
    default that is alphabetical. The function also takes them by name. Arrays of values
    broadcast, and give a stack of matrices. The counts of an unbalanced nest are nested lists, or
    a layout, and its numbers of groups follow from them.

    >>> V = matrices("(1|A)", layout={1: "n1", 2: "n2"}).V
    >>> lambdify(V, ["n1", "n2", "var(A)", "var(Residual)"])(2, 4, 1, 3)
    array([[2.5 , 0.  ],
           [0.  , 1.75]])
    """
    if not isinstance(matrix, sympy.MatrixBase | sympy.Expr):
        raise OptionError(
            f"lambdify needs a SymPy matrix or expression, such as matrices(...).V; got a "
            f"{type(matrix).__name__}."
        )
    is_nest = isinstance(matrix, sympy.Expr) and not matrix.is_Matrix and matrix.has(sympy.Indexed)
    implied: list[str] = []
    if is_nest:
        symbols, implied, evaluate = nest_evaluator(matrix)
    else:
        symbols, evaluate = evaluator(matrix)
    names = sorted(symbols) if args is None else _names(args, symbols)

    def function(*values: Any, **named: Any) -> np.ndarray:
        given = dict(zip(names, values, strict=False)) | named
        expected = {*names, *set(named).intersection(implied)}
        if set(given) != expected or len(values) + len(named) != len(expected):
            raise OptionError(
                f"Give one value for each of: {listing(names, most=40) or 'nothing'}."
            )
        return evaluate({name: given[name] for name in (*symbols, *implied) if name in given})

    function.__doc__ = f"The matrix as an array, given {listing(names, most=40) or 'nothing'}."
    return function


def _names(args: Any, symbols: Sequence[str]) -> list[str]:
    listed = args if isinstance(args, Iterable) and not isinstance(args, str) else [args]
    names = [str(getattr(arg, "name", arg)) for arg in listed]
    if len(set(names)) < len(names):
        raise OptionError("args names a symbol twice. List each once.")
    if missing := [name for name in symbols if name not in names]:
        unused = [name for name in names if name not in symbols]
        hint = f" {unused[0]!r} is not in it. {suggestion(unused[0], missing)}" if unused else ""
        raise OptionError(f"The matrix depends on {listing(missing)}, which args lacks.{hint}")
    return names
