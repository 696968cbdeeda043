"""A user's matrices, checked and made exact. Nothing here evaluates text."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import sympy

from derive.algebra.entries import EntryReader
from derive.calls.pure_error import CellCovariance, CellResidual
from derive.display.formulas import in_text, variance_symbol
from derive.display.printout import WarningNote
from derive.errors import DataError, LimitError, listing
from derive.model.terms import RESIDUAL

MAX_ORDER = 200

Entries: TypeAlias = list[list[sympy.Expr]]


@dataclass(frozen=True)
class Problem:
    """The matrices by name: "A", perhaps "B", "V", and the column "m".

    `slack` is 0 unless some float looks rounded. It is then the relative size of a discrepancy
    that rounding could explain. The forms in `pooled` also hold a sum of squares within cells, on
    `pure_df` df. One of those df is a last row of the matrices, which stands for them all.
    """

    matrices: dict[str, Entries]
    slack: Fraction
    notes: tuple[str, ...]
    pooled: tuple[str, ...] = ()
    pure_df: Any = 0

    def where(self, values: Mapping[sympy.Expr, sympy.Expr]) -> "Problem":
        """Return the same problem with values put in for some symbols."""
        new = {entry: entry.xreplace(values) for entry in self.entries()}
        matrices = {
            name: [[new[entry] for entry in row] for row in rows]
            for name, rows in self.matrices.items()
        }
        return replace(self, matrices=matrices)

    def whole_df(self, name: str, df: int | None) -> Any:
        """Return a df of a form, with all those within the cells counted in."""
        if df is None or name not in self.pooled:
            return df
        total = df + self.pure_df - 1
        return int(total) if total.is_Integer else total

    def entries(self) -> list[sympy.Expr]:
        """Return the distinct entries of all the matrices."""
        every = (entry for rows in self.matrices.values() for row in rows for entry in row)
        return list(dict.fromkeys(every))


def read_problem(mean: Any, **squares: Any) -> Problem:
    """Return square matrices of one size, and a mean: a vector, one value for all, or None for
    zero."""
    grids = {name: _grid(name, given) for name, given in squares.items()}
    for name, grid in grids.items():
        if grid.ndim != 2 or grid.shape[0] != grid.shape[1] or not grid.size:
            raise DataError(
                f"{name} must be a square matrix, but has shape {grid.shape}. Give a SymPy "
                "matrix, an array, or a list of rows of one length."
            )
    order = len(grids["V"])
    if any(len(grid) != order for grid in grids.values()):
        sizes = (f"{name} is {len(grid)} x {len(grid)}" for name, grid in grids.items())
        raise DataError(f"The matrices must have one size, but {listing(sizes)}.")
    vector = _grid("mean", 0 if mean is None else mean)
    if vector.shape not in ((), (order,), (order, 1), (1, order)):
        raise DataError(
            f"mean has shape {vector.shape}. Give {order} values, or one value for all of them."
        )
    grids["m"] = np.broadcast_to(vector.reshape(-1, 1), (order, 1))
    reader = EntryReader()
    matrices = {
        name: [[reader.read(name, value) for value in row] for row in grid]
        for name, grid in grids.items()
    }
    problem = _with_pure_error(Problem(matrices, reader.slack, reader.notes()), squares, reader)
    symbols = set().union(*(entry.atoms(sympy.Symbol) for entry in problem.entries()))
    names = sorted(str(symbol) for symbol in symbols if not symbol.is_Dummy)
    if twins := [name for name, after in pairwise(names) if name == after]:
        raise DataError(
            f"Two different symbols are both named {twins[0]!r}, with different assumptions. "
            "Create the symbol once and use it throughout."
        )
    return problem


def _with_pure_error(problem: Problem, given: Mapping[str, Any], reader: EntryReader) -> Problem:
    """Return the problem with the sum of squares that a Residual form of cell means leaves out."""
    forms = {k: M for k, M in given.items() if isinstance(M, CellResidual) and M.pure_scale != 0}
    if not (forms := {name: form for name, form in forms.items() if form.pure_df != 0}):
        return problem
    variance, df = variance_symbol(RESIDUAL), next(iter(forms.values())).pure_df
    if isinstance(given["V"], CellCovariance):
        variance = given["V"].pure_scale
    elif not any(entry.has(variance) for row in problem.matrices["V"] for entry in row):
        warning = WarningNote(
            f"{listing(forms)} was taken as the cell means' lack of fit alone, as V does not show "
            "the variance within cells. For the whole residual, use derive.matrices(..., by='row')."
        )
        return replace(problem, notes=(warning, *problem.notes))
    last = {name: form.pure_scale for name, form in forms.items()} | {"V": variance}
    zero, matrices = sympy.S.Zero, {"m": [*problem.matrices["m"], [sympy.S.Zero]]}
    for name in given:
        rows, corner = problem.matrices[name], reader.read(name, last.get(name, 0))
        matrices[name] = [*([*row, zero] for row in rows), [*[zero] * len(rows), corner]]
    note = (
        f"y holds cell means. The sum of squares within the cells, on {in_text(df)} df, is counted "
        f"in {listing(forms)}. A last row of each matrix stands for it."
    )
    return Problem(matrices, problem.slack, (*problem.notes, note), tuple(forms), df)


def _grid(name: str, given: Any) -> Any:
    shape = getattr(given, "shape", None) if not isinstance(given, sympy.Indexed) else ()
    if not isinstance(shape, tuple):
        shape = (len(given),) if isinstance(given, list | tuple) else ()
    if not all(isinstance(size, Integral) for size in shape):
        raise DataError(
            f"{name} has the symbolic size {shape}. Give it a size, or use derive.verify for a "
            "balanced design of any size."
        )
    if max(shape, default=0) > MAX_ORDER:
        raise LimitError(
            f"{name} has {int(max(shape)):,} rows or columns, and the limit is {MAX_ORDER}. Use a "
            "smaller layout of the same pattern, or derive.verify for a design's sums of squares."
        )
    if isinstance(given, sympy.MatrixExpr):
        given = given.as_explicit()
    if isinstance(given, sympy.MatrixBase):
        return np.array(given.tolist(), dtype=object)
    if hasattr(given, "toarray"):
        given = given.toarray()
    try:
        return np.asarray(given, dtype=None if hasattr(given, "dtype") else object)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} is no matrix. Give a list of rows of one length.") from error
