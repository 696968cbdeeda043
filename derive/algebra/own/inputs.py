"""A user's X, Z and G, checked. They stay as floats until exact arithmetic needs them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from random import Random
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from derive.algebra.entries import EntryReader
from derive.errors import DataError, ModelError, OptionError, listing
from derive.model.terms import RESIDUAL, listed

ROUNDING = 1e-10
"""A singular value or an eigenvalue this small beside the largest is zero."""


@dataclass(frozen=True, eq=False)
class Matrix:
    """The `entries` as given, and their `values` in floats, at scattered values of any symbols."""

    entries: NDArray[Any]
    values: NDArray[np.float64]

    @property
    def symbols(self) -> set[sympy.Symbol]:
        """The symbols in its entries."""
        return _symbols(self.entries)


@dataclass(frozen=True, eq=False)
class OwnTerm:
    """One term: its X or Z, and the G of a random term, which is None for the identity."""

    name: str
    random: bool
    columns: Matrix
    G: Matrix | None = None


@dataclass(frozen=True, eq=False, repr=False)
class OwnDesign:
    """The model ``y = mu + sum X beta + sum Z u + e``, as `derive.design` returns it."""

    terms: tuple[OwnTerm, ...]

    @property
    def rows(self) -> int:
        """The number of observations."""
        return len(self.terms[0].columns.values)

    @property
    def symbols(self) -> set[sympy.Symbol]:
        """The symbols in its matrices."""
        matrices = (m for term in self.terms for m in (term.columns, term.G) if m is not None)
        return set().union(*(matrix.symbols for matrix in matrices))

    def _select(self, rows: NDArray[Any]) -> "OwnDesign":
        """Return the design of some of the rows."""
        chosen = (Matrix(t.columns.entries[rows], t.columns.values[rows]) for t in self.terms)
        return OwnDesign(tuple(replace(t, columns=next(chosen)) for t in self.terms))

    def __str__(self) -> str:
        return " + ".join(f"(1|{term.name})" if term.random else term.name for term in self.terms)

    def __repr__(self) -> str:
        return f"<design of {self.rows} rows: {self}>"


def read_design(fixed: Any, random: Any) -> OwnDesign:
    """Return the design, or raise an error that names the matrix at fault."""
    given = [*_named("fixed", fixed), *_named("random", random)]
    names = [name for name, _, _ in given]
    if not names:
        raise ModelError("The design has no terms. Give one, as fixed={'trt': X}.")
    if taken := [name for name in names if names.count(name) > 1 or name == RESIDUAL]:
        raise ModelError(f"The name {taken[0]!r} is taken by another term. Rename one.")
    terms = tuple(_term(*each) for each in given)
    if len({len(term.columns.values) for term in terms}) > 1:
        sizes = (f"{term.name} has {len(term.columns.values)}" for term in terms)
        raise DataError(f"Each X and Z needs a row for each observation, but {listing(sizes)}.")
    own = OwnDesign(terms)
    if len({symbol.name for symbol in own.symbols}) < len(own.symbols):
        raise DataError("Two different symbols have one name. Create each symbol once.")
    return own


def refuse_options(random: Any, restricted: Any, covariates: Any, **others: Any) -> None:
    """Raise an error for any argument that only a formula can use."""
    named = {"random": listed(random), "restricted": restricted, "covariates": listed(covariates)}
    given = [name for name, value in named.items() if value]
    if given := given + [name for name, value in others.items() if value is not None]:
        raise OptionError(f"A design of matrices is complete as it is. Leave out {listing(given)}.")


def _named(kind: str, terms: Any) -> Iterator[tuple[str, bool, Any]]:
    if not isinstance(terms, Mapping | None):
        raise ModelError(f"{kind} maps each term's name to its matrix, as {kind}={{'A': M}}.")
    for name, given in (terms or {}).items():
        if not isinstance(name, str) or not name.strip():
            raise ModelError(f"Name each {kind} term with text; got {name!r}.")
        yield name, kind == "random", given


def _term(name: str, random: bool, given: Any) -> OwnTerm:
    is_pair = isinstance(given, tuple | list) and len(given) == 2 and _is_matrix(given[0])
    if is_pair and not random:
        raise ModelError(f"{name} is fixed, so it has no G. Give its X alone, or make it random.")
    label = f"The {'Z' if random else 'X'} of {name}"
    entries = _entries(label, given[0] if is_pair else given)
    columns = Matrix(entries, _values(label, entries, _point(_symbols(entries), 1)))
    if not columns.values.any():
        raise DataError(f"{label} is all zeros. Drop the term, or correct its matrix.")
    G = _covariance(name, given[1], entries.shape[1]) if is_pair else None
    return OwnTerm(name, random, columns, G)


def _is_matrix(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return bool(given) and (isinstance(given[0], list | tuple) or np.ndim(given[0]) > 0)
    return len(getattr(given, "shape", ())) > 0 and (len(given.shape) > 1 or len(given) == 0)


def _entries(label: str, given: Any) -> NDArray[Any]:
    """Return a copy with two axes. A vector is one column."""
    if isinstance(given, sympy.MatrixExpr | sympy.MatrixBase):
        if not all(sympy.S(size).is_Integer for size in given.shape):
            raise DataError(f"{label} has a symbolic size. Give it numbers of rows and columns.")
        given = (given if isinstance(given, sympy.MatrixBase) else given.as_explicit()).tolist()
    try:
        entries = np.array(given.toarray() if hasattr(given, "toarray") else given)
    except ValueError:
        raise DataError(f"{label} has rows of different lengths. Give them one length.") from None
    if entries.ndim not in (1, 2) or not entries.size:
        raise DataError(f"{label} must be a matrix or a column, but has the shape {entries.shape}.")
    entries = entries.reshape(len(entries), -1)
    if entries.dtype.kind in "biuf":
        return entries
    if not all(isinstance(x, Real | np.bool_ | sympy.Expr) for x in entries.flat):
        raise DataError(
            f"{label} must hold numbers or SymPy expressions. For a factor's labels, give a column "
            "of zeros and ones for each level."
        )
    return exact(label, entries)


def exact(label: str, entries: NDArray[Any]) -> NDArray[Any]:
    """Return the entries in SymPy, with each float as the fraction that it spells."""
    reader = EntryReader()
    values = [reader.read(label, entry) for entry in entries.flat]
    return np.array(values, dtype=object).reshape(entries.shape)


def _symbols(entries: NDArray[Any]) -> set[sympy.Symbol]:
    distinct = set(entries.flat) if entries.dtype == object else ()
    return set().union(*(entry.free_symbols for entry in distinct))


def _point(symbols: set[sympy.Symbol], size: float) -> dict[sympy.Symbol, float]:
    """Return scattered values of about this size. A symbol's depends on its name alone."""
    return {symbol: size * Random(symbol.name).uniform(0.5, 1) for symbol in symbols}


def _values(label: str, entries: NDArray[Any], point: Mapping[Any, float]) -> NDArray[np.float64]:
    try:
        if entries.dtype == object:
            numbers = {entry: float(entry.xreplace(point)) for entry in set(entries.flat)}
            entries = np.array([numbers[entry] for entry in entries.flat]).reshape(entries.shape)
    except (TypeError, ValueError):
        entries = np.array([np.nan])
    if not np.isfinite(entries).all():
        raise DataError(f"{label} has a missing value, or one that is no finite real number.")
    return entries.astype(float)


def _covariance(name: str, given: Any, order: int) -> Matrix | None:
    """Return a checked G, or None for the identity. A G in symbols must be a covariance at one of a
    few points."""
    label = f"The G of {name}"
    entries = _entries(label, given)
    if entries.shape != (order, order):
        raise DataError(
            f"{label} must be {order} x {order}, as its Z has {order} columns, but it is "
            f"{entries.shape[0]} x {entries.shape[1]}."
        )
    symbols, variances = _symbols(entries), _point(_symbols(np.diagonal(entries)), 1)
    points = [_point(symbols, 0.5), _point(symbols, 0.5 / order) | variances]
    points += [_point(symbols, size) for size in (0.5 / order, 2 * order, -0.5 / order)]
    for point in points if symbols else [{}]:
        values = _values(label, entries, point)
        margin = ROUNDING * np.abs(values).max()
        if np.abs(values - values.T).max() > margin:
            raise DataError(f"{label} is no covariance: it is not symmetric. Correct its entries.")
        if np.array_equal(values, np.eye(order)):
            return None
        if margin and np.linalg.eigvalsh(values)[0] >= -margin:
            return Matrix(entries, values)
    raise DataError(
        f"{label} is no covariance: it is zero, or gives some combination of the effects a "
        "negative variance. Correct its entries."
    )
