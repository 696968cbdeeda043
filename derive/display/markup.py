"""Markdown, HTML and CSV. Each escapes whatever its format could read as an instruction."""

import csv
import html
import io
import re

from derive.display.printout import TIE, Cell, Math, Number, Passage, Printout, Step, Table, plain


def to_markdown(printout: Printout) -> str:
    blocks = [f"**{_markdown(printout.title)}**"]
    blocks += [f"> **Warning.** {_markdown(warning)}" for warning in printout.warnings]
    for step in printout.steps:
        blocks.append(f"**{_markdown(step.title)}**")
        for passage in step.passages:
            written = map(_markdown, _displayed(passage))
            blocks.append(f"> {' '.join(written)}" if passage.displayed else "".join(written))
    for table in printout.tables:
        if table.title:
            blocks.append(f"*{_markdown(table.title)}*")
        rule = ["---:" if table.numeric(c) else ":---" for c in range(len(table.columns))]
        header, *rows = (list(map(_markdown, row)) for row in (table.columns, *table.rows))
        blocks.append("\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows)))
    if printout.notes:
        blocks.append("\n".join(f"- {_markdown(note)}" for note in printout.notes))
    return "\n\n".join(blocks)


def _displayed(passage: Passage) -> list[Cell]:
    """Return an equation's sides at full size. They stay apart, so that a page can break between
    them."""
    return [
        Math(c.text, rf"\displaystyle {c.latex}")
        if passage.displayed and isinstance(c, Math)
        else c
        for c in passage.cells
    ]


def _markdown(cell: Cell) -> str:
    if isinstance(cell, Math) and cell.latex:
        signs = {"|": r"\vert ", "<": r"\lt ", ">": r"\gt "}
        return f"${cell.latex.translate(str.maketrans(signs)).strip()}$"
    text = html.escape(plain(cell).replace(TIE, " "), quote=False)
    text = re.sub(r"[\\`*_\[\]|~$#!]|:(?=//)", r"\\\g<0>", text)
    return text if isinstance(cell, Number) else re.sub(r"^(\d*)([-+.)])(?= )", r"\1\\\2", text)


def to_html(printout: Printout) -> str:
    parts = [
        f"<p><strong>{_html(printout.title)}</strong></p>",
        *(f"<p><strong>Warning.</strong> {_html(warning)}</p>" for warning in printout.warnings),
        *map(_html_step, printout.steps),
        *map(html_table, printout.tables),
    ]
    if printout.notes:
        parts.append(f"<ul>{''.join(f'<li>{_html(note)}</li>' for note in printout.notes)}</ul>")
    return '<div class="exactf">\n' + "\n".join(parts) + "\n</div>"


def _html_step(step: Step) -> str:
    lines = [f"<p><strong>{_html(step.title)}</strong></p>"]
    for passage in step.passages:
        written = map(_html, _displayed(passage))
        indented = '<p style="margin-left:4em;text-indent:-2em">'
        lines.append(
            indented + " ".join(written) if passage.displayed else f"<p>{''.join(written)}"
        )
        lines[-1] += "</p>"
    return "\n".join(lines)


def html_table(table: Table) -> str:
    sides = ["right" if table.numeric(c) else "left" for c in range(len(table.columns))]

    def line(tag: str, row: tuple[Cell, ...]) -> str:
        cells = (
            f'<{tag} style="text-align:{side}">{_html(cell)}</{tag}>'
            for side, cell in zip(sides, row, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    caption = f"<caption>{_html(table.title)}</caption>" if table.title else ""
    body = "\n".join(line("td", row) for row in table.rows)
    head = line("th", table.columns)
    return f"<table>{caption}\n<thead>{head}</thead>\n<tbody>\n{body}\n</tbody></table>"


def _html(cell: Cell) -> str:
    if isinstance(cell, Math) and cell.latex:
        return rf"\({html.escape(cell.latex)}\)"
    # A notebook typesets whatever stands between two delimiters in one text node.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(plain(cell)))


def to_csv(printout: Printout) -> str:
    table = printout.flat_table()
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerows(map(_csv, row) for row in (table.columns, *table.rows))
    return buffer.getvalue().removesuffix("\n")


def _csv(cell: Cell) -> str:
    if isinstance(cell, Number):
        return cell.text if cell.value is None else str(cell.value)
    return inert(plain(cell).replace(TIE, " "))


def inert(text: str) -> str:
    """Text that a spreadsheet will not run: an apostrophe goes before a would-be formula."""
    is_figure = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) and not is_figure else text
