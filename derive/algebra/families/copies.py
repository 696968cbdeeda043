"""From the argument `repeat` to the copies of a pattern."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import sympy

from derive.algebra.families.pattern import PatternBackend
from derive.algebra.sizes import read_size, symbols_of
from derive.display.formulas import in_text
from derive.errors import OptionError, listing
from derive.model.design import Design, make_design
from derive.model.layout import Layout
from derive.model.terms import Model, factor_named

MAX_REPEATED = 4


def read_copies(model: Model, repeat: Any) -> dict[str, sympy.Expr]:
    """Return the number of copies of each repeated factor, in the model's order."""
    if not isinstance(repeat, Mapping) or not 0 < len(repeat) <= MAX_REPEATED:
        raise OptionError(
            f"repeat maps one to {MAX_REPEATED} factors to their numbers of copies, as "
            f"{{'subject': 'n'}}; got {repeat!r}."
        )
    named = {factor_named(model.factors, name, "repeat"): size for name, size in repeat.items()}
    copies = {
        f: read_size(f"The number of copies of {f}", named[f]) for f in model.factors if f in named
    }
    symbols_of(copies.values(), OptionError)
    return copies


def _renewed(model: Model, layout: Layout, repeated: Any) -> dict[str, list[str]]:
    """Return, for each factor, the repeated ones in whose copies it has new levels.

    They are itself and its parents. A nesting that only the labels show counts for a random factor.
    """
    found = make_design(model, layout).model
    fixed = {factor for term in model.fixed_terms for factor in term.factors}
    parents = {f: (model if f in fixed else found).parents(f) for f in layout.factors}
    return {f: [r for r in repeated if r == f or r in parents[f]] for f in layout.factors}


def copied(model: Model, layout: Layout, numbers: Mapping[str, int]) -> Layout:
    """Return the layout of all the copies. The pattern's cells change fastest.

    A repeated factor's levels are numbered from 1. One within it has its label and the copy's.
    """
    indices = np.array(list(product(*map(range, numbers.values()))))
    cells = np.tile(np.arange(layout.size), len(indices))
    copy = dict(zip(numbers, np.repeat(indices, layout.size, axis=0).T.tolist(), strict=True))
    labels, codes = [], []
    for position, (factor, within) in enumerate(_renewed(model, layout, numbers).items()):
        own, old = layout.labels[position], layout.codes[position][cells].tolist()
        keys = list(zip(old, *(copy[name] for name in within), strict=True))
        index = {key: code for code, key in enumerate(dict.fromkeys(keys))}
        names = [
            ".".join([str(own[level]), *(str(number + 1) for number in rest)])
            if rest
            else own[level]
            for level, *rest in index
        ]
        labels.append(tuple(range(1, len(index) + 1) if factor in numbers else names))
        codes.append(np.array([index[key] for key in keys]))
    products = {key: values[cells] for key, values in layout.products.items()}
    whole = Layout(layout.factors, tuple(labels), tuple(codes), layout.counts[cells])
    return replace(whole, centres=layout.centres, products=products)


def repeated_pattern(model: Model, layout: Layout, copies: Mapping[str, Any]) -> PatternBackend:
    """Return the backend of a pattern whose numbers of copies may be symbols."""
    copies = {factor: size for factor, size in copies.items() if size != 1}
    two = dict.fromkeys(copies, 2)
    example = make_design(model, copied(model, layout, two))
    backend = PatternBackend(Design(example.model, layout, example.nesting_notes), copies, example)
    backend.notes = (*model.notes, *example.nesting_notes)
    if any(size.free_symbols for size in copies.values()):
        backend.notes += ("A symbolic number of copies is taken to be a whole number, 2 or more.",)
    return backend


def copy_notes(model: Model, layout: Layout, copies: Mapping[str, sympy.Expr]) -> list[str]:
    """Return a sentence for each repeated factor, which says what is new in each copy."""
    renewed = _renewed(model, layout, copies)
    return [
        f"The layout is copied {in_text(size)} times, each time with new levels of "
        f"{listing(name for name, within in renewed.items() if factor in within)}."
        for factor, size in copies.items()
    ]
