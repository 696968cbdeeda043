"""Sentences and equations for a worked derivation, written once for plain text and for LaTeX.

A template is our own text, with ``{}`` for each value. Values are never read as templates, so a
user's names stay text.
"""

import re
from typing import Any

from derive.display.formulas import formula, words
from derive.display.letters import relettered
from derive.display.printout import TIE, Cell, Math, Passage

_TYPESET = {
    "tr": r"\operatorname{tr}",
    "rank": r"\operatorname{rank}",
    "E": r"\operatorname{E}",
    "det": r"\det",
    "SS": r"\mathit{SS}",
    "MS": r"\mathit{MS}",
    "df": r"\mathit{df}",
    "chi2": r"\chi^2",
    "beta": r"\beta",
    "mu": r"\mu",
    "kappa": r"\kappa",
    "epsilon": r"\varepsilon",
    "lambda": r"\lambda",
    "x": r"\otimes",
    "*": r"\cdot",
    "~": r"\sim",
    "P0": "P_0",
    "P1": "P_1",
}
_SHORT = 40


def math(template: str, *values: Any) -> Math:
    """Return a formula. Each value is a `Math` or a SymPy expression; ``[{}]`` makes a name a
    subscript.

    >>> math("tr(A V[{}]) = {}", "A:B", 3).text.replace(TIE, " ")
    'tr(A V[A:B]) = 3'
    """
    text, latex, given = "", "", iter(values)
    for piece in re.split(r"(\[\{\}\]|\{\})", template):
        if piece == "[{}]":
            name = next(given)
            part = Math(f"[{name}]", f"_{words(name)}")
        elif piece == "{}":
            value = next(given)
            part = value if isinstance(value, Math) else formula(value)
        else:
            part = relettered(Math(piece, re.sub(r"[A-Za-z0-9]+|[*~]", _typeset, piece)))
        text, latex = text + part.text, latex + part.latex
    return Math(text.replace(" ", TIE) if len(text) <= _SHORT else text, latex)


def _typeset(word: re.Match[str]) -> str:
    return _TYPESET.get(word[0], word[0])


def grouped(value: Math) -> Math:
    """Return the value, in brackets if it is a sum, so that it can stand in a product."""
    outside = value.text
    while (fewer := re.sub(r"\([^()]*\)|\[[^][]*\]", "", outside)) != outside:
        outside = fewer
    is_sum = "+" in outside or "-" in outside
    return Math(f"({value.text})", f"({value.latex})") if is_sum else value


def over(top: Math, bottom: Math) -> Math:
    """Return a fraction, which is stacked if it is short enough for a line."""
    below = (
        bottom.text
        if re.fullmatch(r"\w+(\[[^][]*\]|\([^()]*\))?", bottom.text)
        else f"({bottom.text})"
    )
    above = f"({top.text})" if f"{TIE}/" in top.text else grouped(top).text
    text = f"{above}{TIE}/{TIE}{below}"
    if max(len(top.text), len(bottom.text)) <= 2 * _SHORT:
        return Math(text, rf"\frac{{{top.latex}}}{{{bottom.latex}}}")
    return Math(text, f"{grouped(top).latex} / ({bottom.latex})")


def say(template: str, *values: Any) -> Passage:
    """Return a sentence, with formulas between backticks. Outside them a string stays text."""
    cells: list[Cell] = []
    given = iter(values)
    for index, piece in enumerate(template.split("`")):
        if index % 2:
            cells.append(math(piece, *(next(given) for _ in range(piece.count("{}")))))
            continue
        first, *rest = piece.split("{}")
        cells.append(first)
        for after in rest:
            value = next(given)
            cells += [value if isinstance(value, str | Math) else math("{}", value), after]
    return Passage(tuple(cell for cell in cells if cell))


def equation(*sides: Math, relation: str = "=") -> Passage:
    """Return a displayed chain of equal things, in which none is said twice."""
    first, *rest = {side.text.replace(TIE, " "): side for side in sides}.values()
    sign = math(relation)
    linked = (Math(f"{sign.text}{TIE}{s.text}", f"{{}}{sign.latex} {s.latex}") for s in rest)
    return Passage((first, *linked), displayed=True)
