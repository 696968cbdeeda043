"""The letters of a derivation's matrices, which make way for the user's own names.

Templates are written in the usual letters. Within `lettered`, each is printed as its replacement.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain, count
from types import MappingProxyType

from derive.display.printout import Math
from derive.model.terms import Model

_SECOND_CHOICES = {"A": "M", "B": "K", "C": "L", "V": "Omega", "S": "Sigma", "G": "Gamma"}
_SECOND_CHOICES |= {"I": "Id", "J": "Ones", "P": "Pi", "X": "Xi", "Z": "U", "N": "Lambda"}
_SECOND_CHOICES |= {"H": "Psi", "W": "Phi"}
_GREEK = ("Omega", "Sigma", "Gamma", "Pi", "Xi", "Lambda", "Psi", "Phi", "Theta", "Delta")
_LETTER = re.compile(r"(?<![A-Za-z\\])([A-Z])(?![A-Za-z])")

_current: ContextVar[Mapping[str, Math]] = ContextVar("letters", default=MappingProxyType({}))


def letters_beside(model: Model, symbols: Collection[str] = ()) -> dict[str, Math]:
    """Return a replacement for each matrix's letter that names a factor, a term or a symbol."""
    names = {*model.factors, *model.covariates, *(term.name for term in model.terms), *symbols}
    taken, chosen = {*names, *(name[0] for name in names if name in ("P0", "P1"))}, {}
    for usual, second in _SECOND_CHOICES.items():
        if usual in taken:
            spare = chain([second, "R", "D", "Y", "Theta", "Delta"], ("M" * k for k in count(2)))
            name = next(name for name in spare if name not in taken)
            latex = f"\\{name}" if name in _GREEK else rf"\mathit{{{name}}}" if name[1:] else name
            chosen[usual] = Math(name, f"{{{latex}}}")
            taken.add(name)
    return chosen


@contextmanager
def lettered(replacements: Mapping[str, Math]) -> Iterator[None]:
    """Replace these letters, and any that are replaced already, in the formulas made meanwhile."""
    token = _current.set({**_current.get(), **replacements})
    try:
        yield
    finally:
        _current.reset(token)


def relettered(template: Math) -> Math:
    """Return a formula with its lone capitals replaced. It must hold no text of a user's."""
    letters = _current.get()
    return Math(
        _LETTER.sub(lambda x: letters[x[0]].text if x[0] in letters else x[0], template.text),
        _LETTER.sub(lambda x: letters[x[0]].latex if x[0] in letters else x[0], template.latex),
    )
