"""LaTeX: a fragment for the body of a document that loads ``amsmath``.

It needs no other package, so it wraps its own columns and breaks its own long tables. Widths are
estimated in ems, and made to fit the narrowest usual page: that of the article class.
"""

import math
import re
import unicodedata
from collections.abc import Sequence

from derive.display.printout import TIE, Cell, Math, Number, Passage, Printout, Step, Table, plain

_SIZES = {"small": 37.0, "footnotesize": 40.5, "scriptsize": 43.0}
"""Each size of type, and the ems of it in a line."""

_GAP = 0.9
_LONG_WORD = 11.0
_PAGE_LINES, _PIECE_LINES = 24, 8
"""A table of more lines than the first is set in pieces of the second, so that pages can break."""

_ESCAPES = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\ensuremath{\sim}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    TIE: "~",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
for _name in _GREEK.split():
    _case = "SMALL" if _name.islower() else "CAPITAL"
    _letter = unicodedata.lookup(f"GREEK {_case} LETTER {_name.upper().replace('MBD', 'MD')}")
    _ESCAPES[_letter] = rf"\ensuremath{{\{_name}}}"

_T1_ONLY = "ÐðÞþĐđŊŋĄąĘęĮįŲųǪǫ«»\u201a\u201e\u2039\u203a"
"""pdfLaTeX knows these, but its default encoding lacks them."""

_CHARACTER = (
    r"\providecommand\exactfchar[2]{\ifdefined\Umathcode#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else{[}U+#2{]}\fi\fi}"
)
"""Sets a character where the engine or the document can, and else its code point."""


def escape(cell: Cell) -> str:
    """Return a cell in LaTeX's text mode."""
    if isinstance(cell, Math) and cell.latex:
        return f"${cell.latex}$"
    if isinstance(cell, Number):
        return re.sub(r"(?<![^ ])-(?=\d)", "$-$", escape(cell.text))
    text = "".join(_ESCAPES.get(character, character) for character in plain(cell))
    return re.sub(r"([-,'])(?=\1)", r"\1{}", text)


def to_latex(printout: Printout) -> str:
    title = rf"{{\raggedright\noindent\textbf{{{_breakable(printout.title)}}}\par}}"
    warnings = (
        rf"{{\small\raggedright\noindent\textbf{{Warning.}} {_breakable(warning, 30)}\par}}"
        for warning in printout.warnings
    )
    blocks = [title, *warnings, *map(_step, printout.steps), *map(_table, printout.tables)]
    if printout.notes:
        items = [rf"\item {_breakable(note, 30)}" for note in printout.notes]
        blocks.append("\n".join([r"\begin{itemize}\small\raggedright", *items, r"\end{itemize}"]))
    text = re.sub(r"[^\x00-\x7f]", _character, "\n\n".join(blocks))
    return f"{_CHARACTER}\n{text}" if r"\exactfchar{" in text else text


def _character(match: re.Match[str]) -> str:
    character = match[0]
    if character in _T1_ONLY:
        return rf"{{\ifdefined\Umathcode\else\fontencoding{{T1}}\selectfont\fi {character}}}"
    return (
        character if character <= "\xff" else rf"\exactfchar{{{character}}}{{{ord(character):04X}}}"
    )


def _ems(text: str) -> float:
    """About the width of the text, erring on the wide side."""

    def width(character: str) -> float:
        if character >= "\u0180" and character not in _ESCAPES:
            return 4.8  # it may be set as its code point
        if character in " .,:;()[]!'|ijlftr" + TIE:
            return 0.36
        return 0.82 if character.isupper() or character in "mw%+-<=>&#@~" else 0.52

    return sum(map(width, text))


def _pieces(text: str, longest: float) -> list[str]:
    """Return the text cut after its spaces, and a word of over `longest` ems at the best places in
    it."""
    pieces = re.findall(r"[^ ]+ ?| ", text)
    for pattern in (r"[^:]*:|.+", rf"[^{TIE}]*{TIE}|.+", r".{1,4}", r"."):
        pieces = [
            part
            for piece in pieces
            for part in (
                re.findall(pattern, piece) if _ems(piece.strip(" ")) > longest else [piece]
            )
        ]
    return pieces


def _breakable(cell: Cell, longest: float = 25) -> str:
    if not isinstance(cell, str):
        return escape(cell)
    joined = r"\allowbreak{}".join(map(escape, _pieces(plain(cell), longest)))
    return joined.replace(r" \allowbreak{}", " ")


def _step(step: Step) -> str:
    title = rf"\medskip{{\raggedright\noindent\textbf{{{_breakable(step.title)}}}\par}}\nopagebreak"
    return "\n".join([title, *map(_passage, step.passages)])


def _passage(passage: Passage) -> str:
    """Return a passage. An equation is a paragraph, as a display cannot break its own lines."""
    if not passage.displayed:
        return rf"{{\raggedright\noindent {''.join(map(_breakable, passage.cells))}\par}}"
    sides = r"\allowbreak".join(
        rf"$\displaystyle {c.latex}$" for c in passage.cells if isinstance(c, Math)
    )
    shape = r"\raggedright\leftskip=4em\parindent=-2em\lineskip=4pt\lineskiplimit=4pt"
    return rf"\smallskip{{{shape}\relax {sides}\par}}\smallskip"


def _widths(table: Table, line: float) -> tuple[list[float], list[float], bool]:
    """Return each column's natural width, the width that it gets, and whether they all fit the
    line."""
    natural, floors = [], []
    for index, column in enumerate(zip(table.columns, *table.rows, strict=True)):
        texts = [plain(cell) for cell in column]
        word = max(_ems(word) for text in texts for word in text.split(" "))
        natural.append(max(map(_ems, texts)))
        if table.numeric(index):
            floors.append(max(word, *map(_ems, texts[1:])))
        else:
            parts = (part for text in texts for part in re.findall(r"[^ :]+:?", text))
            floors.append(min(max(map(_ems, parts), default=0), _LONG_WORD))
    room = line - _GAP * (len(natural) - 1)
    if sum(natural) <= room:
        return natural, natural, True
    if sum(floors) > room:
        text = [index for index in range(len(floors)) if not table.numeric(index)]
        shrink = 1 - (sum(floors) - room) / (sum(floors[index] for index in text) or 1)
        for index in text:
            floors[index] = min(floors[index], max(5.0, shrink * floors[index]))
        return natural, floors, False
    # The room to spare is shared by the square roots of the needs, the least need first.
    widths, spare = list(floors), room - sum(floors)
    needs = sorted((n - f, index) for index, (n, f) in enumerate(zip(natural, floors, strict=True)))
    for served, (need, index) in enumerate(needs):
        given = min(need, spare * need**0.5 / sum(rest**0.5 for rest, _ in needs[served:]))
        widths[index], spare = widths[index] + given, spare - given
    return natural, widths, True


def _table(table: Table) -> str:
    size = next((size for size, line in _SIZES.items() if _widths(table, line)[2]), "scriptsize")
    natural, widths, _ = _widths(table, _SIZES[size])
    right = [table.numeric(index) for index in range(len(widths))]
    wraps = [width < whole - 0.01 for width, whole in zip(widths, natural, strict=True)]

    def height(row: Sequence[Cell]) -> int:
        return max(math.ceil(_ems(plain(c)) / (w or 1)) for c, w in zip(row, widths, strict=True))

    split = sum(map(height, table.rows)) > _PAGE_LINES
    boxed = [wrap or split for wrap in wraps]

    def line(row: Sequence[Cell]) -> str:
        cells = (
            rf"\ragged{'left' if r else 'right'}\leavevmode {_breakable(cell, width + 0.01)}"
            if box
            else escape(cell)
            for cell, r, box, width in zip(row, right, boxed, widths, strict=True)
        )
        return " & ".join(cells) + r" \tabularnewline"

    # On a wider page, the text columns that wrap share the extra room.
    stretching = sum(wrap and not r for wrap, r in zip(wraps, right, strict=True))
    extra = rf"+(\linewidth-{_SIZES[size]}em)/{stretching}"
    columns = "".join(
        rf"p{{\dimexpr{width:.2f}em{extra * (wrap and not r)}\relax}}" if box else "lr"[r]
        for width, wrap, r, box in zip(widths, wraps, right, boxed, strict=True)
    )
    opening = rf"\noindent\begin{{tabular}}[t]{{@{{}}{columns}@{{}}}}"
    lines, filled = [opening, r"\hline", line(table.columns), r"\hline"], 0
    for row in table.rows:
        if split and filled and filled + height(row) > _PIECE_LINES:
            lines, filled = [*lines, r"\end{tabular}\par\nointerlineskip", opening], 0
        lines.append(line(row))
        filled += height(row)
    title = rf"{{\raggedright\noindent\emph{{{_breakable(table.title)}}}\par}}\nopagebreak"
    spacing = rf"{{\{size}\tabcolsep={_GAP / 2}em\def\arraystretch{{1.25}}"
    head = [r"\medskip", *[title] * bool(table.title), spacing]
    return "\n".join([*head, *lines, r"\hline", r"\end{tabular}\par}"])
