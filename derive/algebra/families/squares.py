"""Latin and Graeco-Latin squares, sets of them, and crossovers.

Any two *sides* of a square (rows, columns, letters) cross evenly, and together they fix all the
others. So the averaging operators commute, as in a factorial, and the balanced backend serves once
it is given the strata: those with one side at most, and those with every side. A stratum's
dimension is its number of levels less the dimensions of the strata inside it (Tjur, 1984).

In a crossover one side, the subjects, may have any multiple of the order for its levels.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import sympy

from derive.algebra.balanced import BalancedBackend
from derive.algebra.families.populations import exhausting
from derive.algebra.sizes import is_below, is_fractional, read_levels, read_size, symbols_of
from derive.algebra.strata import Stratum, strata_of
from derive.display.formulas import in_text
from derive.display.printout import WarningNote
from derive.errors import ModelError, OptionError, listing
from derive.model.terms import Model, Term, levels_by_factor

SQUARES = {"latin": "Latin square", "graeco-latin": "Graeco-Latin square", "crossover": "crossover"}

_EXAMPLES = {
    "latin": "'row + col + trt' with levels={'trt': 'p'}",
    "graeco-latin": "'row + col + trt + greek' with levels={'trt': 'p'}",
    "crossover": "'period + trt + (1|subject)' with levels={'trt': 'p', 'subject': 'n'}",
}
_REPLICATIONS = {"square", "squares", "sq", "rep", "reps", "replicate", "replicates", "replication"}
"""A further factor of such a name numbers the squares, and is no side of one."""

_SUBJECTS = re.compile(r"subj|patient|participant|volunteer|person|animal|unit|id$", re.IGNORECASE)
_NOT_SUBJECTS = re.compile(r"trt|treat|drug|diet|dose|formulation|period", re.IGNORECASE)


@dataclass(frozen=True)
class Square:
    """Each of the `sides` has `order` levels, but for a crossover's `unit`: it has a multiple."""

    sides: tuple[str, ...]
    order: sympy.Expr
    unit: str | None = None


class SquareBackend(BalancedBackend):
    """One square under each combination of the other factors."""

    def __init__(self, square: Square, *balanced: Any) -> None:
        self.square = square
        super().__init__(*balanced)

    def combinations(self, factors: Iterable[str]) -> sympy.Expr:
        """Return how many combinations of these factors occur."""
        sides = set(factors).intersection(self.square.sides)
        if len(sides) < 2:
            return sympy.Mul(*(self.levels[factor] for factor in factors))
        others = (self.levels[factor] for factor in factors if factor not in sides)
        rows = self.levels[self.square.unit or self.square.sides[0]]
        return sympy.Mul(rows, self.square.order, *others)

    def _strata(self, model: Model) -> dict[Stratum, sympy.Expr]:
        sides, dimensions = set(self.square.sides), dict[Stratum, sympy.Expr]()
        for stratum in strata_of(model, model.factors):
            if len(stratum & sides) < 2 or sides <= stratum:
                inside = (size for other, size in dimensions.items() if other < stratum)
                dimensions[stratum] = sympy.expand(self.combinations(stratum) - sympy.Add(*inside))
        return dimensions

    def cells_within(self, factors: Stratum | Sequence[str]) -> sympy.Expr:
        return self.combinations(self.levels) / self.combinations(factors)


def square_design(
    model: Model, kind: str, levels: Any, replicates: Any, population: Mapping[str, sympy.Expr]
) -> SquareBackend:
    """Return the backend of one of `SQUARES`. A factor that `levels` leaves out is a side."""
    if not isinstance(levels, Mapping) or not levels:
        raise OptionError(f"Give the order of the {SQUARES[kind]}, as in {_EXAMPLES[kind]}.")
    given = read_levels(model, levels)
    if kind == "crossover" and (carried := [f for f in model.factors if "carry" in f.casefold()]):
        raise ModelError(
            f"{carried[0]} cannot cross evenly with the periods and treatments of a crossover, as "
            "the first period has no carry-over. Give the sequences as a layout."
        )
    square, is_guess = _find_square(model, kind, given)
    sizes = levels_by_factor(model, dict.fromkeys(square.sides, square.order) | given)
    count = read_size("replicates", 1 if replicates is None else replicates)
    symbols_of([*sizes.values(), *population.values(), count], OptionError)
    _refuse_impossible(square, sizes)
    model = exhausting(model, sizes, population)
    model = replace(model, terms=tuple(_closed(model, square, t, population) for t in model.terms))
    backend = SquareBackend(square, model, sizes, count, population)
    roles, *notes = _notes(model, kind, square, sizes)
    if is_guess:
        unstated = listing(side for side in square.sides if side not in given)
        roles = WarningNote(
            f"{roles} That {square.unit} is the subjects is a guess, as it is the random factor. "
            f"To settle it, give the number of levels of {unstated} too."
        )
    backend.notes = (roles, *notes, *backend.notes)
    return backend


def _find_square(model: Model, kind: str, given: Mapping[str, sympy.Expr]) -> tuple[Square, bool]:
    """Return the one way to take the sizes as a square, and whether it rests on a guess."""
    found = [
        square
        for order in dict.fromkeys(given.values())
        for square in _squares(model, kind, given, order)
    ]
    is_guess = False
    if kind == "crossover":
        found = _likely_crossovers(found, given)
        fixed = {factor for term in model.fixed_terms for factor in model.crossed(term)}
        is_guess = len(found) > 1
        found = [square for square in found if square.unit not in fixed] or found
    if len(found) > 1:
        ways = (listing(square.sides) + f" of order {square.order}" for square in found)
        raise OptionError(
            f"The {SQUARES[kind]} could be {', or '.join(ways)}. In levels, give the order for "
            "every factor that has it, and a different size or symbol for each other factor."
        )
    if not found:
        raise OptionError(
            f"These levels make no {SQUARES[kind]} of {listing(model.factors)}. Its factors must "
            f"cross and share one number of levels, as in {_EXAMPLES[kind]}. Any further factor "
            "needs a size or symbol of its own; if it is not balanced against them, give a layout."
        )
    return found[0], is_guess


def _likely_crossovers(found: list[Square], given: Mapping[str, sympy.Expr]) -> list[Square]:
    """Narrow down which factor is the subjects: by the sizes, and then by the factors' names."""

    def is_multiple(square: Square) -> bool:
        copies = sympy.cancel(given.get(str(square.unit), square.order) / square.order)
        return bool(sympy.denom(copies) == 1)

    def is_called(square: Square, names: re.Pattern[str]) -> bool:
        return bool(names.match(str(square.unit)))

    found = [square for square in found if is_multiple(square)] or found
    found = [square for square in found if is_called(square, _SUBJECTS)] or found
    return [square for square in found if not is_called(square, _NOT_SUBJECTS)] or found


def _squares(
    model: Model, kind: str, given: Mapping[str, sympy.Expr], order: sympy.Expr
) -> list[Square]:
    def nests(inner: str, outer: str) -> bool:
        return outer in model.parents(inner)

    sides = [factor for factor in model.factors if given.get(factor, order) == order]
    least = 4 if kind == "graeco-latin" else 3
    if len(model.factors) > least:
        sides = [f for f in sides if f not in given or f.casefold() not in _REPLICATIONS]
    # The number of squares, or of subjects in a sequence, may equal the order by chance.
    if kind == "crossover":
        sides = [f for f in sides if f not in given or not any(nests(f, g) for g in sides)]
    else:
        sides = [f for f in sides if f not in given or not any(nests(g, f) for g in sides)]
    stated = [factor for factor in sides if factor in given]
    if not stated or any(nests(*pair) for pair in permutations(sides, 2)):
        return []
    if len(sides) == least or (len(sides) > least and kind == "graeco-latin" and len(stated) == 1):
        return [Square(tuple(sides), order)]
    if kind != "crossover" or len(sides) != 2:
        return []
    units = (f for f in given if f not in sides and not any(nests(f, g) for g in sides))
    inner = (f for f in units if not any(nests(g, f) for g in model.factors))
    return [Square((unit, *sides), order, unit) for unit in inner]


def _refuse_impossible(square: Square, sizes: Mapping[str, sympy.Expr]) -> None:
    order, letters = square.order, len(square.sides) - 2
    if is_below(order, 2):
        raise OptionError(f"A square of order {order} has no df. Give an order of 2 or more.")
    if is_below(order, letters + 1) or (order == 6 and letters > 1):
        name = "Graeco-Latin square" if letters == 2 else f"set of {letters} orthogonal squares"
        raise OptionError(
            f"No {name} of order {order} exists. Use another order, or drop one of "
            f"{listing(square.sides)}."
        )
    rows = sizes[square.unit or square.sides[0]]
    if is_fractional(rows / order):
        raise OptionError(
            f"{rows} levels of {square.unit} cannot be shared equally among {order} "
            f"treatments in a period. Use a multiple of {order}, or give a layout."
        )


def _closed(model: Model, square: Square, term: Term, population: Mapping[str, Any]) -> Term:
    """Return a term with every side as determined, if it has two: its levels are then the cells."""
    held = [factor for factor in square.sides if factor in term.factors]
    if len(held) < 2:
        return term
    parents = {parent for side in square.sides for parent in model.parents(side)}
    is_whole = parents <= term.determines and square.unit in (None, *held)
    is_free = not term.centred and set(population).isdisjoint(model.crossed(term))
    if not (term.random and is_whole and is_free):
        raise ModelError(
            f"In a square, {term.name} is confounded with the other factors of "
            f"{listing(square.sides)}. Drop it, or give a layout. The error of the square's "
            "cells can stand as a random term, if it is unrestricted and names a whole cell."
        )
    return replace(term, determines=term.determines.union(square.sides))


def _notes(model: Model, kind: str, square: Square, sizes: Mapping[str, sympy.Expr]) -> list[str]:
    order, sides = in_text(square.order), square.sides
    if square.unit is not None:
        notes = [
            f"A crossover: each of the {in_text(sizes[square.unit])} levels of {square.unit} has "
            f"every level of {listing(sides[1:])} once, and those two meet equally often. So "
            f"that number is a multiple of {order}."
        ]
    else:
        name = "Latin" if len(sides) == 3 else f"{'hyper-' * (len(sides) > 4)}Graeco-Latin"
        notes = [f"{listing(sides)} form a {name} square of order {order}."]
    if len(sides) > 3 and (square.order.free_symbols or len(sides) > 4):
        notes.append(f"That square is taken to exist, which needs {len(sides) - 1} levels or more.")
    inner = [f for f in model.factors if not set(model.parents(f)).isdisjoint(sides)]
    if outer := [factor for factor in model.factors if factor not in (*sides, *inner)]:
        notes.append(f"There is one such square at each level of {listing(outer)}.")
    cells = [term for term in model.terms if term.determines.issuperset(sides)]
    if shared := [f for f in outer if any(f not in term.factors for term in cells)]:
        notes.append(f"The levels of {listing(shared)} share one arrangement of the square.")
    if kind == "crossover":
        notes.append("The model has no carry-over.")
    return notes


def factorial_notes(model: Model, sizes: Mapping[str, sympy.Expr]) -> list[str]:
    """Return a note if a full factorial looks as if a square was meant."""
    alone = [f for f in model.factors if sum(f in term.factors for term in model.terms) == 1]
    alike = [f for f in alone if sum(sizes[f] == sizes[other] for other in alone) > 2]
    if not alike:
        return []
    return [
        f"This was read as the full factorial, in which every combination of {listing(alike)} "
        "occurs. For a Latin square, add design='latin' (--design latin)."
    ]
