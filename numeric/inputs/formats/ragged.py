"""Lines of a text file that do not fit its header: a footer, and numbers split at a comma."""

import re
from collections.abc import Callable, Sequence

from derive.display.printout import WarningNote
from derive.errors import DataError
from numeric.inputs.formats.grid import filled_width
from numeric.inputs.tables.columns import PADDING
from numeric.inputs.tables.notation import MISSING
from numeric.inputs.tables.table import counted, quoted

_MOST_FOOTER, _SAMPLE = 100, 20_000
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}(?:\.\d+)?")
_DECIMALS = re.compile(r"[-+]?\d+,\d+")


def footer_start(text: str, named: int, split: Callable[[str], list[str]]) -> int:
    """Return the offset at which remarks below the table begin, or the text's length if none do.

    They begin with a line of the wrong width, or after an empty one, and none looks like a row.
    A last row that was cut short does, by its labels, and so is still refused.
    """
    lines = text[-_SAMPLE:].split("\n")[len(text) > _SAMPLE :]
    lines = lines[-3 * _MOST_FOOTER :]

    def fits(row: Sequence[str]) -> bool:
        return len(row) >= named and filled_width(row) <= named + 1

    def has_number(row: Sequence[str]) -> bool:
        return any(map(_NUMBER.fullmatch, row))

    final = split(next(filter(str.strip, reversed(lines)), ""))
    if fits(final) and has_number(final):
        return len(text)
    above = text[:_SAMPLE].split("\n")[:_MOST_FOOTER]
    rows = [[field.strip(PADDING) for field in split(line)] for line in lines]
    last = max((at for at, row in enumerate(rows) if fits(row) and has_number(row)), default=None)
    if last is None or not any(map(any, rows[last + 1 :])):
        return len(text)
    body = [row for row in (*map(split, above), *rows[: last + 1]) if fits(row) and has_number(row)]
    columns = [{field.strip(PADDING) for field in column} for column in zip(*body, strict=False)]
    shapes = {_shape(field) for field in columns[0]}
    filled = [at for at, seen in enumerate(columns[:named]) if "" not in seen]

    def like_a_row(row: Sequence[str]) -> bool:
        known = any(field and field in seen for field, seen in zip(row, columns, strict=False))
        cut = bool(row[0]) and any(seen.startswith(row[0]) for seen in columns[0])
        absent = fits(row) and any(field and field.lower() in MISSING for field in row)
        full = fits(row) and all(row[at] for at in filled) and not row[0].endswith(":")
        return known or cut or absent or full or (bool(row[0]) and _shape(row[0]) in shapes)

    start, gap = None, False
    for at, row in enumerate(rows[last + 1 :], last + 1):
        if not any(row):
            gap = True
        elif like_a_row(row) or (has_number(row) and not gap and start is None):
            start, gap = None, False
        elif start is None and (gap or len(row) < named or filled_width(row) > named):
            start = at
    if start is None or len(rows) - start > _MOST_FOOTER:
        return len(text)
    index = len(text) - len("\n".join(lines[start:]))
    return len(text) if text.count('"', 0, index) % 2 else index


def footer_note(footer: Sequence[str], line: int, delimiter: str) -> str:
    """Return the note on a skipped footer. It is a warning if a line there might be data."""
    note = (
        f"The table ends before line {line}: {counted(len(footer), 'line')} of text skipped, "
        f"from {quoted(footer[0].strip())}."
    )
    fields = (field for text in footer if ":" not in text for field in text.split(delimiter))
    if any(_NUMBER.fullmatch(field.strip(PADDING + '"')) for field in fields):
        return WarningNote(f"{note} If any are data, give them a field for each column.")
    return note


def _shape(field: str) -> str:
    return re.sub(r"\d+", "0", field)


def split_numbers(
    rows: Sequence[Sequence[str]], lines: Sequence[int], widths: Sequence[int], origin: str
) -> list[WarningNote]:
    """Refuse or query an unquoted 1,012 or 1,5 that an empty last column would hide.

    Such a row is longer than the rest, or reaches past the named columns, and has digits on
    both sides of a comma where the other rows do not. `widths` count the header's fields: all, up
    to the last name, and up to the last in use.
    """
    fields, named, used = widths
    least = min(map(len, rows), default=named)
    long = [at for at, row in enumerate(rows) if len(row) > least or any(row[named:])]
    if not long and least <= fields:
        return []
    chosen = set(long)
    regular = [row for at, row in enumerate(rows) if at not in chosen]
    for index in range(min(used, named)):
        pairs = {at: ",".join(rows[at][index : index + 2]) for at in long or range(len(rows))}
        if not all(_THOUSANDS.fullmatch(x) or _DECIMALS.fullmatch(x) for x in pairs.values()):
            continue
        first = next(iter(pairs))
        grouped = all(map(_THOUSANDS.fullmatch, pairs.values()))
        padded = [at for at, pair in pairs.items() if re.search(r",0\d", pair)]
        finding = (
            f"Line {lines[first]} of {origin} has an extra field, and {quoted(pairs[first])} there "
            "looks like one number that its comma has split in two"
        )
        remedy = "Put quotes around such numbers, or write them without a comma."
        if not long or not regular:
            if padded and not any(row[named:] and row[named].strip() for row in rows[:1]):
                return [WarningNote(f"{finding}. Only the first part was read. {remedy}")]
            continue
        following = [row[index + 1] if len(row) > index + 1 else "" for row in regular]
        if any(map(_NUMBER.fullmatch, following)):
            spare = all(not row[named - 1].strip() for row in regular)
            spilled = spare and all(rows[at][named - 1].strip() for at in long)
            shortest = min(len(row[index]) for row in regular)
            shorter = all(len(rows[at][index]) < shortest for at in long)
            if not (spilled or (grouped and (shorter or padded))):
                continue
        raise DataError(f"{finding}. {remedy}")
    return []
