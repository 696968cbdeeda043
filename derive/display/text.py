"""Plain text for a terminal: ruled tables whose widest text columns wrap to fit."""

import shutil
import unicodedata
from itertools import zip_longest

from derive.display.printout import TIE, Passage, Printout, Step, Table, plain

_GAP = "  "
_NARROWEST = 10


def to_text(printout: Printout) -> str:
    width = min(100, max(60, shutil.get_terminal_size((100, 24)).columns))
    blocks = [_wrap(plain(printout.title), width)]
    blocks += _bullets("Warnings", printout.warnings, width)
    blocks += [_step(step, width) for step in printout.steps]
    blocks += [_table(table, width) for table in printout.tables]
    blocks += _bullets("Notes", printout.notes, width)
    return "\n\n".join("\n".join(block) for block in blocks).replace(TIE, " ")


def _bullets(heading: str, items: tuple[str, ...], width: int) -> list[list[str]]:
    lines = [heading]
    for item in items:
        first, *rest = _wrap(plain(item), width - 2)
        lines += [f"- {first}", *(f"  {line}" for line in rest)]
    return [lines] if items else []


def _step(step: Step, width: int) -> list[str]:
    lines = (line for passage in step.passages for line in _passage(passage, width - 3))
    return [*_wrap(plain(step.title), width), *(f"   {line}" for line in lines)]


def _passage(passage: Passage, width: int) -> list[str]:
    """Return a passage's lines. A long equation has its signs set one below another."""
    first, *rest = map(plain, passage.cells)
    if not passage.displayed:
        return _wrap("".join([first, *rest]), width)
    whole = " ".join([first, *rest])
    if _width(whole) <= width - 4:
        return [f"    {whole}"]
    lead = f"{first} " if rest and _width(first) <= width // 3 else ""
    margin, lines = " " * _width(lead), list[str]()
    for side in rest if lead else (first, *rest):
        start, *more = _wrap(side, width - 6 - len(margin))
        lines += [(margin if lines else lead) + start, *(f"{margin}  {line}" for line in more)]
    return [f"    {line}" for line in lines]


def _table(table: Table, width: int) -> list[str]:
    rows = [[plain(cell) for cell in row] for row in (table.columns, *table.rows)]
    right = [table.numeric(column) for column in range(len(table.columns))]
    widths = _fit(rows, right, width)

    def lines(row: list[str]) -> list[str]:
        wrapped = zip_longest(*map(_wrap, row, widths), fillvalue="")
        return [_GAP.join(map(_pad, pieces, widths, right)).rstrip() for pieces in wrapped]

    rule = "-" * (sum(widths) + len(_GAP) * (len(widths) - 1))
    title = _wrap(plain(table.title), width) if table.title else []
    body = [line for row in rows[1:] for line in lines(row)]
    return [*title, rule, *lines(rows[0]), rule, *body, rule]


def _fit(rows: list[list[str]], right: list[bool], width: int) -> list[int]:
    """Narrow the widest columns until the table fits: first between words, then within them."""
    columns = list(zip(*rows, strict=True))
    widths = [max(1, *map(_width, column)) for column in columns]
    words = [max(_width(word) for cell in column for word in cell.split(" ")) for column in columns]
    figures = [max(map(_width, column[1:]), default=0) for column in columns]
    whole = [max(1, w, f if r else 0) for w, f, r in zip(words, figures, right, strict=True)]
    broken = [w if r else _NARROWEST for w, r in zip(whole, right, strict=True)]
    room = width - len(_GAP) * (len(widths) - 1)
    widths = [w if r else min(w, width) for w, r in zip(widths, right, strict=True)]
    for floors in (whole, broken):
        while sum(widths) > room:
            slack = [column for column, floor in enumerate(floors) if widths[column] > floor]
            if not slack:
                break
            widths[max(slack, key=widths.__getitem__)] -= 1
    return widths


def _wrap(text: str, width: int) -> list[str]:
    """Break at spaces; a word that is too long breaks after a colon or a tie, or else anywhere."""
    lines = [""]
    for word in text.split(" "):
        joined = f"{lines[-1]} {word}" if lines[-1] else word
        if _width(joined) <= width:
            lines[-1] = joined
            continue
        if not lines[-1]:
            lines.pop()
        while _width(word) > width:
            cut = width
            while cut > 1 and _width(word[:cut]) > width:
                cut -= 1
            cut = max(word.rfind(":", 0, cut), word.rfind(TIE, width // 4, cut)) + 1 or cut
            lines.append(word[:cut])
            word = word[cut:]
        lines.append(word)
    return lines


def _pad(text: str, width: int, right: bool) -> str:
    space = " " * (width - _width(text))
    return space + text if right else text + space


def _width(text: str) -> int:
    """Terminal columns: East Asian characters take two, and combining marks none."""
    if text.isascii():
        return len(text)
    visible = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in visible)
