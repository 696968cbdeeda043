"""The backend of a design whose cells are listed, within the limits of exact arithmetic."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import sympy

from derive.algebra.arithmetic import Rationals
from derive.algebra.counts import CountsBackend
from derive.algebra.covariates import GivenColumns, refuse_correlated, symbols_in
from derive.algebra.exact import ExactBackend
from derive.algebra.families.ancova import AncovaBackend
from derive.algebra.families.copies import copied, copy_notes, repeated_pattern
from derive.algebra.families.pattern import PatternBackend
from derive.algebra.own.columns import exact_design
from derive.algebra.own.inputs import OwnDesign
from derive.algebra.own.recognition import recognize
from derive.algebra.sizes import read_size, symbols_of
from derive.algebra.symbolic import SymbolicBackend
from derive.errors import DataError, LimitError, listing
from derive.model.design import Design, make_design
from derive.model.expressions import Expression
from derive.model.layout import Layout, layout_from_mapping
from derive.model.terms import Model
from derive.options import SSType

MAX_CELLS = 200
MAX_WORK = 32 * 100**3
"""The most that the number of terms times the cube of the number of cells may be."""

MAX_SYMBOLIC_CELLS = 48
MAX_SYMBOLS = 24

_INSTEAD = "Use levels= and replicates= if it is balanced, or else numeric.anova on the data."


def one_variance(model: Model) -> Model:
    """Return the model without its groups of errors."""
    return replace(model, errors=replace(model.errors, groups=()))


def _most_cells(model: Model) -> int:
    return min(MAX_CELLS, round((MAX_WORK / len(model.terms)) ** (1 / 3)))


def _refuse_many_cells(model: Model, layout: Layout) -> None:
    if layout.size > (most := _most_cells(model)):
        raise LimitError(
            f"The layout has {layout.size:,} cells, and the limit in exact arithmetic is {most} "
            f"for this model. {_INSTEAD}"
        )


def _refuse_many_symbols(layout: Layout, others: Iterable[sympy.Expr]) -> None:
    symbols = symbols_of([*(layout.counts if layout.symbolic else ()), *others], DataError)
    if layout.size > MAX_SYMBOLIC_CELLS or len(symbols) > MAX_SYMBOLS:
        raise LimitError(
            f"The layout has {layout.size} cells and {len(symbols)} symbol(s), and the limits "
            f"with symbols are {MAX_SYMBOLIC_CELLS} and {MAX_SYMBOLS}. Put numbers for "
            "them, or use levels= and replicates= if it is balanced."
        )


def exact_backend(model: Model, layout: Layout, ss: SSType) -> ExactBackend | PatternBackend:
    """Return the backend of a given layout, whose counts and covariates may hold symbols."""
    _refuse_many_cells(model, layout)
    backend = _on_cells(make_design(model, layout), ss)
    if model.errors.groups:
        backend.alike = _on_cells(make_design(one_variance(model), layout), ss)
    return backend


def _on_cells(design: Design, ss: SSType) -> ExactBackend | PatternBackend:
    values = symbols_in(design)
    if not design.layout.symbolic and not values:
        return ExactBackend(design, Rationals())
    _refuse_many_symbols(design.layout, values)
    if not values:
        return CountsBackend(design, ss)
    design.model.errors.refuse("A covariate in symbols", remedy="Give its values as numbers.")
    if isinstance(design, GivenColumns):
        return PatternBackend(design)
    refuse_correlated(design.model, None)
    return AncovaBackend(design)


def own_backend(own: OwnDesign, replicates: Any, ss: SSType) -> SymbolicBackend:
    """Return the backend of a design of matrices, with `replicates` observations in each row."""
    found, count = recognize(own), read_size("replicates", 1 if replicates is None else replicates)
    _refuse_many_cells(found.model, found.layout)
    if own.symbols:
        _refuse_many_symbols(found.layout, own.symbols)
    backend = _on_cells(exact_design(own.terms, found, count), ss)
    if own.symbols:
        backend.notes += (
            "Each symbol in the matrices stands for a known number. A verdict is about all their "
            "values at once, and a rank is the one that they give in general.",
        )
    return backend


def repeated_backend(
    model: Model, pattern: Layout, copies: Mapping[str, sympy.Expr], ss: SSType
) -> SymbolicBackend:
    """Return the backend of a pattern's copies. A few are written out as an ordinary layout."""
    if rooted := _standardized(model):
        raise DataError(
            f"{rooted[0]} would change with the number of copies. Write center(x) or "
            "poly(x, 2, raw=TRUE)."
        )
    cells = pattern.size * sympy.Mul(*copies.values())
    values = symbols_in(make_design(model, pattern))
    most = MAX_SYMBOLIC_CELLS if pattern.symbolic or values else _most_cells(model)
    backend: SymbolicBackend
    if cells.is_Integer and cells <= most:
        numbers = {factor: int(size) for factor, size in copies.items()}
        backend = exact_backend(model, copied(model, pattern, numbers), ss)
    else:
        _refuse_many_symbols(pattern, [*values, *copies.values()])
        backend = repeated_pattern(model, pattern, copies)
    backend.notes = (*copy_notes(model, pattern, copies), *backend.notes)
    return backend


def read_layout(model: Model, layout: Any) -> Layout:
    """Return the layout that a mapping gives, or a ready one that suits the model."""
    if isinstance(layout, str | PathLike):
        raise DataError(
            "derive reads no files. Give the layout as a mapping such as {(1, 1): 2, (1, 2): 'n'}"
            ", or pass the file to the command, as in: exactf ems MODEL --layout FILE."
        )
    if not isinstance(layout, Layout):
        _refuse_long_roots(model, layout)
        return layout_from_mapping(layout, model.factors, model.covariates, model.errors.weights)
    if not set(layout.centres).issuperset(model.covariates):
        raise DataError("The layout lacks the covariates. Give it as a mapping of its cells.")
    if model.errors.weights is not None or layout.weights is not None:
        raise DataError("Weights must be exact here. Give the layout as a mapping of its cells.")
    if set(layout.factors) != set(model.factors):
        raise DataError(
            f"The layout has the factors {listing(layout.factors)}, but the model has "
            f"{listing(model.factors)}. Read the layout with the same model."
        )
    return layout


def _standardized(model: Model) -> list[str]:
    """Return the covariates that are divided by a standard deviation."""

    def has_root(expression: Expression) -> bool:
        return expression.operator in ("poly", "scale") or any(map(has_root, expression.arguments))

    return [each.name for each in model.covariates.expressions if has_root(each)]


def _refuse_long_roots(model: Model, cells: Any) -> None:
    """Raise an error for symbols that are standardized: SymPy is very slow on nested roots."""
    rooted = _standardized(model)
    for key, count in cells.items() if rooted and isinstance(cells, Mapping) else ():
        values = (*(key if isinstance(key, tuple) else (key,))[len(model.factors) :], count)
        if any(getattr(x, "free_symbols", None) or str(x).strip().isidentifier() for x in values):
            raise DataError(
                f"{rooted[0]} needs numbers for the values and the counts. With symbols, write "
                "center(x) or poly(x, 2, raw=TRUE)."
            )
