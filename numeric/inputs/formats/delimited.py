"""Delimited text as a table.

Python's `csv` module defines what is read and words every error. A large file goes to Polars
first, whose result is used only if the file proves regular enough for the two to agree.
"""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from derive.errors import DataError
from numeric.inputs.formats.grid import (
    HEADER_SEARCH,
    LOOKAHEAD,
    best_header,
    filled_width,
    header_of,
    is_blank,
    no_header,
)
from numeric.inputs.formats.ragged import footer_note, footer_start, split_numbers
from numeric.inputs.tables.columns import PADDING, Column, LongText
from numeric.inputs.tables.settings import Settings, option
from numeric.inputs.tables.table import Table, Wanted, counted, folded

LARGE_TEXT = 500_000

_DELIMITERS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}


class _Body(NamedTuple):
    """The rows under the header. `lines` holds the line on which each starts."""

    width: int
    column: Callable[[int], Column]
    lines: Any
    warnings: tuple[str, ...] = ()


def text_table(
    text: str, origin: str, wanted: Wanted, settings: Settings, notes: tuple[str, ...]
) -> Table:
    """Return the table in this text. `wanted` holds the names that its header should have."""
    skipped = (settings.header_row or 1) - 1
    head = text.split("\n", skipped + 2 * HEADER_SEARCH + LOOKAHEAD)
    head = [line + "\n" for line in head[: skipped + 2 * HEADER_SEARCH + LOOKAHEAD]]
    declared = re.fullmatch(r'"?sep=([^\w"\n])"?\W*', head[0])
    given = settings.delimiter or (declared[1] if declared else None)
    searched = ["\n", *head[1:]][skipped:] if declared else head[skipped:]
    splits = {
        delimiter: [_first_record(searched[at:], delimiter)[0] for at in range(len(searched))]
        for delimiter in given or _DELIMITERS
        if delimiter in (given, ",") or any(delimiter in line for line in searched)
    }
    only_first = settings.header_row is not None
    scores = {d: best_header(rows, wanted, only_first) for d, rows in splits.items()}
    delimiter = max(scores, key=lambda delimiter: scores[delimiter][0])
    best, index = scores[delimiter]
    if best.names_found < 0 or (only_first and index):
        raise no_header(origin, settings.header_row)
    names, index, header_notes = header_of(splits[delimiter], index, wanted, "line")
    notes += header_notes
    usual = delimiter == "," or (delimiter == "\t" and ".csv" not in origin.lower())
    if not given and not usual:
        notes += (
            f"The fields were read as separated by {_DELIMITERS[delimiter]}. "
            f"To override, give {option('delimiter')}.",
        )
    header, height = _first_record(searched[index:], delimiter)
    above = skipped + index + height
    rest = text[sum(map(len, head[:above])) :]
    named, fields = filled_width(names), max(len(header), filled_width(names))
    end = footer_start(rest, named, lambda line: _first_record([line + "\n"], delimiter)[0])
    if footer := [line for line in rest[end:].split("\n") if line.strip(PADDING + delimiter)]:
        notes += (footer_note(footer, above + rest.count("\n", 0, end) + 1, delimiter),)
        rest = rest[:end]
    body = _long_body(rest, delimiter, named, above) if len(rest) > LARGE_TEXT else None
    if body is None:
        used = max(
            (at + 1 for at, n in enumerate(names) if folded(n) in wanted.required), default=0
        )
        body = _body(rest, delimiter, (fields, named, used), above, origin)
    names, notes = names[:named], notes + body.warnings
    if body.width > fields:
        names.insert(0, "")
        notes += (
            "Each row has one more field than the header, so the first was taken for R's row "
            "names. If it is not, give every column a name.",
        )
    return Table(
        names=names,
        origin=origin,
        notes=notes,
        settings=settings,
        as_typed=True,
        size=len(body.lines),
        column=body.column,
        lines=body.lines,
        delimiter=delimiter,
    )


def _reader(lines: Iterable[str], delimiter: str, strict: bool) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _first_record(lines: Sequence[str], delimiter: str) -> tuple[list[str], int]:
    """Return the fields of the record that starts these lines, and how many lines it takes."""
    reader = _reader(islice(lines, 10), delimiter, strict=False)
    try:
        return next(reader, []), reader.line_num
    except csv.Error:
        return [lines[0][:100]], 1


def _records(text: str, delimiter: str, above: int, origin: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the records that are not blank, each with the number of its first line."""
    if delimiter != " " and '" ' in text:
        text = re.sub(f'(?m)(?<!")" +(?={re.escape(delimiter)}|$)', '"', text)
    reader = _reader(io.StringIO(text, newline="\n"), delimiter, strict=True)
    line = above + 1
    try:
        for record in reader:
            if above + reader.line_num > line and _has_swallowed_row(record, delimiter):
                raise DataError(
                    f"Line {line} of {origin} has a quotation mark alone in a field, which joins "
                    "it to the lines below. If it is a ditto mark, write the value in every row."
                )
            if "".join(record).strip(PADDING):
                yield line, record
            line = above + reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"Line {line} of {origin} has a quotation mark that is not closed where its field "
            'ends, or a field of enormous length. Close the quote, and double any " inside it.'
        ) from None


def _has_swallowed_row(record: list[str], delimiter: str) -> bool:
    """Return whether a field is a whole row, as when two ditto marks are read as its quotes."""
    return len(record) > 1 and any(
        field.startswith((delimiter, "\n"))
        and "\n" in field
        and field.count(delimiter) == (len(record) - 1) * field.count("\n")
        for field in record
    )


def _body(text: str, delimiter: str, widths: Sequence[int], above: int, origin: str) -> _Body:
    """Return the rows as Python's `csv` reads them.

    `widths` count the header's fields: all, up to the last name, and up to the last in use.
    """
    fields, named, used = widths
    lines, rows = [], []
    for line, record in _records(text, delimiter, above, origin):
        lines.append(line)
        rows.append(record)
    if fields == named and _has_row_names(rows, fields, delimiter, text):
        fields = named = fields + 1
    for line, row in zip(lines, rows, strict=True):
        if len(row) < named or (len(row) > fields and not is_blank(row[fields:])):
            remedy = (
                "Give it a field for each column, empty where a value is missing, or remove it."
                if len(row) < named
                else "Put quotes around any value that contains the delimiter."
            )
            raise DataError(
                f"Line {line} of {origin} has {counted(len(row), 'field')} where {named} are "
                f"expected. {remedy}"
            )
    warnings = split_numbers(rows, lines, (fields, named, used), origin) if delimiter == "," else []
    return _Body(fields, lambda index: [row[index] for row in rows], lines, tuple(warnings))


def _has_row_names(rows: list[list[str]], fields: int, delimiter: str, text: str) -> bool:
    """Return whether this is R's `write.table`, whose header has no field above the row names."""
    longer = [row for row in rows if len(row) == fields + 1 and row[-1].strip()]
    if 2 * len(longer) <= len(rows) or len({row[0] for row in rows}) < len(rows):
        return False
    # Unquoted decimal commas, or labels with a space in them, also add a field to every row.
    if text.lstrip().startswith('"'):
        return True
    if delimiter == ",":
        return not all(row[-1].strip().isdecimal() for row in longer)
    return delimiter != " " or all(row[0].isdecimal() for row in rows)


def _long_body(text: str, delimiter: str, named: int, above: int) -> _Body | None:
    """Return the rows as Polars reads them, or None unless each line is blank or one record."""
    import polars as pl

    if not delimiter.isascii():
        return None
    content = text.rstrip("\n").encode(errors="replace") + b"\n"
    quotes = b'"' in content
    if delimiter == " " and not quotes:
        content = _single_spaced(content)
    spaced = delimiter == " " and any(gap in content for gap in (b"  ", b"\t", b"\n ", b" \n"))
    if spaced or content.startswith(b" " if delimiter == " " else b"\n\n"):
        return None
    schema = {str(index): pl.String for index in range(named)}
    try:
        frame = pl.read_csv(
            b"\n".join([delimiter.join(schema).encode(), content]),
            separator=delimiter,
            infer_schema=False,
        )
    except pl.exceptions.PolarsError:
        return None
    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))
    filled = np.count_nonzero(np.diff(ends, prepend=-1) > 1)
    separators = content.count(delimiter.encode())
    if quotes:
        if any(series.str.contains('"', literal=True).any() for series in frame):
            return None
        separators -= sum(int(s.str.count_matches(delimiter, literal=True).sum()) for s in frame)
    if frame.height != len(ends) or separators != filled * (named - 1):
        return None
    blank = pl.all().str.strip_chars(PADDING).fill_null("") == ""
    kept = ~frame.select(pl.all_horizontal(blank)).to_series()
    frame = frame.filter(kept)
    lines = above + 1 + np.flatnonzero(kept.to_numpy())
    return _Body(named, lambda index: LongText(frame.to_series(index)), lines)


def _single_spaced(content: bytes) -> bytes:
    content = content.replace(b"\t", b" ")
    while b"  " in content:
        content = content.replace(b"  ", b" ")
    return content.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")
