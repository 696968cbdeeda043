"""From the arguments of `ems`, `verify`, `matrices` and `blue` to a backend."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import sympy

from derive.algebra.balanced import BalancedBackend
from derive.algebra.covariates import refuse_correlated
from derive.algebra.families.blocks import incomplete_blocks
from derive.algebra.families.copies import read_copies
from derive.algebra.families.correlated import correlated_errors
from derive.algebra.families.error_groups import GroupedErrors
from derive.algebra.families.nested import unbalanced_nesting
from derive.algebra.families.populations import exhausting, population_notes, read_population
from derive.algebra.families.repeated import within_units
from derive.algebra.families.squares import SQUARES, factorial_notes, square_design
from derive.algebra.frames import cells_of
from derive.algebra.layouts import (
    exact_backend,
    one_variance,
    own_backend,
    read_layout,
    repeated_backend,
)
from derive.algebra.own.inputs import OwnDesign, refuse_options
from derive.algebra.sizes import read_levels, read_size, symbols_of
from derive.algebra.symbolic import SymbolicBackend
from derive.errors import LimitError, OptionError, listing, suggestion
from derive.model.error_checks import check_errors, with_nested_units
from derive.model.error_structure import ErrorStructure
from derive.model.layout import Layout
from derive.model.terms import Model, levels_by_factor, parse_model
from derive.options import SSType

MAX_TERMS = 63

DESIGNS = (*SQUARES, "bibd", "unbalanced")


def symbolic_backend(
    formula: str | OwnDesign,
    levels: Any,
    replicates: Any,
    layout: Any,
    ss: SSType,
    random: Iterable[str],
    restricted: bool,
    *,
    covariates: Iterable[str] = (),
    design: str | None = None,
    block_size: Any = None,
    population: Any = None,
    covariance: Any = None,
    repeat: Any = None,
) -> SymbolicBackend:
    """Return the backend of the family that `design` names; or else the balanced one if `levels`
    are given, and the exact one for a `layout` or a design of matrices."""
    if isinstance(formula, OwnDesign):
        others = {"levels": levels, "layout": layout, "design": design, "block_size": block_size}
        others |= {"population": population, "covariance": covariance, "repeat": repeat}
        refuse_options(random, restricted, covariates, **others)
        return own_backend(formula, replicates, ss)
    if repeat is not None and layout is None:
        raise OptionError("repeat copies a pattern. Give the pattern's cells as a layout.")
    model = parse_model(formula, random, restricted or bool(population), covariates)
    refuse_correlated(model, ss)
    errors = model.errors
    _refuse_errors(model, layout, design=design, covariance=covariance, repeat=repeat)
    if errors.correlation:
        if population is not None:
            errors.refuse("A derivation with a finite population")
        model = with_nested_units(model) if layout is None else model
        model = replace(model, errors=ErrorStructure(errors.weights))
    if len(model.terms) > MAX_TERMS:
        raise LimitError(
            f"The model has {len(model.terms):,} terms, and the limit in symbols is {MAX_TERMS}. "
            "Drop high interactions, as (A+B+C+D)^2 does, or use numeric.anova on the data."
        )
    design = _family(design)
    _refuse_mixtures(design, layout, block_size, population, covariance)
    if model.covariates and layout is None:
        raise OptionError(
            f"The values of {listing(model.covariates.columns)} are needed. Give a layout, with "
            "them after the levels of each cell, as {(1, 'x1'): 1, (1, 'x2'): 1, (2, 3.5): 1}."
        )
    finite = read_population(model, population)
    backend: SymbolicBackend
    if layout is not None:
        if levels is not None or replicates is not None:
            raise OptionError("Give either a layout, or levels and replicates, but not both.")
        layout, notes = cells_of(model, layout)
        if repeat is None:
            layout = read_layout(model, layout)
            check_errors(errors, layout)
            backend = exact_backend(model, layout, ss)
        else:
            backend = repeated_backend(
                model, read_layout(model, layout), read_copies(model, repeat), ss
            )
        backend.notes += notes
    elif design == "unbalanced":
        backend = unbalanced_nesting(model, levels, replicates, ss)
    elif design == "bibd":
        backend = incomplete_blocks(model, levels, block_size, replicates)
    elif design is not None:
        backend = square_design(model, design, levels, replicates, finite)
    else:
        replicates = 1 if (covariance or errors.correlation) and replicates is None else replicates
        backend = _balanced(model, levels, replicates, finite)
    backend.notes += population_notes(finite)
    if layout is None:
        backend.notes = (*backend.notes, *model.notes)
    backend.notes += tuple(
        f"{name} is a factor here. For a slope, name it in covariates (--covariate)."
        for name in model.sloped
    )
    if errors.correlation:
        return correlated_errors(backend, errors)
    return backend if covariance is None else within_units(backend, covariance)


def kept(make: "partial[SymbolicBackend]") -> "partial[SymbolicBackend]":
    """Return a call with its arguments as they are now, whatever their owner does later."""

    def copy(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: copy(entry) for key, entry in value.items()}
        try:
            return value if isinstance(value, sympy.Basic | Layout | OwnDesign) else deepcopy(value)
        except TypeError:
            return value  # a relation in a database

    return partial(make.func, *map(copy, make.args), **copy(make.keywords))


def refuse_unwritten(model: Model, call: str) -> None:
    """Raise an error for a covariance that `ems` can follow, but this call cannot write out."""
    refuse_correlated(model, None)
    model.errors.refuse(call, remedy="ems and verify do.")


def _family(design: Any) -> str | None:
    if design is None:
        return None
    spelled = str(design).strip().lower().replace("_", "-").replace("greco", "graeco")
    if spelled not in DESIGNS:
        raise OptionError(f"There is no design {design!r}. {suggestion(spelled, DESIGNS)}")
    return spelled


def _refuse_mixtures(
    design: str | None, layout: Any, block_size: Any, population: Any, covariance: Any
) -> None:
    if design is not None and layout is not None:
        raise OptionError("A layout is a design already. Give either design or layout.")
    if block_size is not None and design != "bibd":
        raise OptionError("block_size is for balanced incomplete blocks. Add design='bibd'.")
    if population is not None and (layout is not None or design not in (None, *SQUARES)):
        raise OptionError(
            "Finite populations need a balanced design or a square. Give its levels, or leave "
            "out population."
        )
    if covariance is not None and design is not None:
        raise OptionError(
            f"With a covariance within units, the answer depends on which {design} design is "
            "used. Give its cells as a layout, in place of design."
        )
    if covariance is not None and population is not None:
        raise OptionError("Give either population or covariance, but not both.")


def _refuse_errors(model: Model, layout: Any, **options: Any) -> None:
    """Refuse an error structure beside an option whose algebra has no room for it."""
    for name in (name for name, value in options.items() if value is not None):
        remedy = "Keep one." if name == "covariance" else "Give all the cells as a layout instead."
        model.errors.refuse(f"A derivation with {name}", remedy=remedy)
    if model.errors.weights is not None and layout is None:
        raise OptionError(
            f"The values of {model.errors.weights} are needed. Give a layout, with the weight of "
            "each cell's rows after its levels, as {(1, 1, 0.5): 2, (1, 2, 3): 1}."
        )


def _balanced(
    model: Model, levels: Any, replicates: Any, population: Mapping[str, sympy.Expr]
) -> BalancedBackend:
    sizes = read_levels(model, levels_by_factor(model, levels))
    known, notes = [*sizes.values(), *population.values()], factorial_notes(model, sizes)
    if replicates is None:
        taken = {symbol.name for symbol in symbols_of(known, OptionError)}
        replicates = next(name for name in ("n", "r", "n" + "_".join(taken)) if name not in taken)
        notes.append(f"No replicates were given, so {replicates} stands for the rows in each cell.")
    count = read_size("replicates", replicates)
    symbols_of([*known, count], OptionError)
    model = exhausting(model, sizes, population)
    backend = BalancedBackend(one_variance(model), sizes, count, population)
    if model.errors.groups:
        backend, alike = GroupedErrors(model, sizes, count, population), backend
        backend.alike = alike
    backend.notes += tuple(notes)
    return backend
