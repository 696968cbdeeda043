"""A user's SymPy or NumPy matrices, checked and turned to floats. No text is evaluated."""

from numbers import Real
from typing import Any

import numpy as np
import sympy

from derive.errors import DataError, listing
from numeric.arrays import Floats

ROUNDING = 1e-8
"""A computed matrix, such as a hat matrix, may miss an identity by this share of its size."""


def entries_of(name: str, given: Any) -> np.ndarray:
    """Return an array of floats, or of SymPy expressions if it holds a symbol."""
    if getattr(given, "pure_df", 0):
        raise DataError(
            f"{name} is a form of the cell means, which leaves out the sum of squares within the "
            "cells. Use derive.matrices(..., by='row'), with the observations as y."
        )
    if isinstance(given, sympy.MatrixExpr) and not isinstance(given, sympy.MatrixBase):
        if not all(size.is_Integer for size in map(sympy.S, given.shape)):
            raise DataError(f"{name} has a symbolic size. Put numbers in with derive.lambdify.")
        given = given.as_explicit()
    given = given.tolist() if isinstance(given, sympy.MatrixBase) else given
    try:
        array = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
    except ValueError:
        raise DataError(f"{name} has rows of different lengths. Give them one length.") from None
    if array.dtype == object and all(isinstance(x, Real | sympy.Expr) for x in array.flat):
        if any(getattr(x, "free_symbols", None) for x in array.flat):
            return array
        if all(isinstance(x, Real) or x.is_real for x in array.flat):
            array = array.astype(float)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise DataError(
            f"{name} must hold finite real numbers or SymPy expressions, with no missing value."
        )
    return array.astype(float)


def numbers_of(name: str, entries: np.ndarray) -> Floats:
    """Return the entries, which may hold no symbol."""
    if entries.dtype == object:
        symbols = {x.name for entry in entries.flat for x in getattr(entry, "free_symbols", ())}
        raise DataError(
            f"{name} holds {listing(sorted(symbols))}. Put numbers in, as with derive.lambdify."
        )
    return entries


def square(name: str, given: Any, order: int | None = None) -> np.ndarray:
    """Return the entries of a square matrix."""
    entries = entries_of(name, given)
    if entries.ndim != 2 or not entries.size or entries.shape != (order or len(entries),) * 2:
        wanted = "a square matrix" if order is None else f"{order} x {order}, as A is"
        raise DataError(f"{name} must be {wanted}, but has the shape {entries.shape}.")
    return entries


def vector(name: str, given: Any, order: int) -> Floats:
    """Return a value for each row of the forms."""
    values = numbers_of(name, entries_of(name, given))
    if values.shape not in ((order,), (order, 1), (1, order)):
        raise DataError(f"{name} has the shape {values.shape}. Give {order} values, as A has rows.")
    return values.ravel()


def covariance(name: str, entries: np.ndarray) -> Floats:
    """Return a covariance matrix of numbers."""
    V = numbers_of(name, entries)
    margin = ROUNDING * np.abs(V).max()
    if np.abs(V - V.T).max() > margin or np.linalg.eigvalsh(V)[0] < -margin:
        raise DataError(
            f"{name} is no covariance: it must be symmetric, and give no combination of y a "
            "negative variance. Check its entries, and the order of the arguments."
        )
    return (V + V.T) / 2


def mean_columns(mean: Any, order: int) -> Floats:
    """Return columns that span a mean: one value, a vector that may hold symbols, or a matrix X."""
    entries = entries_of("mean", mean)
    entries = np.broadcast_to(entries, (order,)) if entries.ndim == 0 else entries
    if entries.ndim > 2 or len(entries) != order:
        raise DataError(
            f"mean has the shape {entries.shape}. Give a vector or matrix of {order} rows."
        )
    entries = entries.reshape(order, -1)
    if entries.dtype != object:
        return entries
    columns: dict[tuple[int, sympy.Expr], Floats] = {}
    for (row, column), entry in np.ndenumerate(entries):
        for part in sympy.Add.make_args(sympy.expand(entry)):
            number, symbols = part.as_independent(*part.free_symbols, as_Add=False)
            columns.setdefault((column, symbols), np.zeros(order))[row] += float(number)
    return np.column_stack(list(columns.values()))
