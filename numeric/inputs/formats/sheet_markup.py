"""What a workbook says of its sheets and Calamine does not pass on, read from the file itself."""

import io
import re
import struct
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from html import unescape
from typing import TypeAlias

from derive.errors import DataError
from numeric.inputs.formats.decoding import expansion_limit, too_large
from numeric.inputs.formats.foreign import locked

MAX_SHEET_CELLS = 50_000_000

Position: TypeAlias = tuple[int, int]

_FILLED = rb'<c r="%s"[^>]*(?<!/)>(?!</c>)'
_FORMULA = re.compile(
    rb'<c r="([A-Z]{1,3})(\d+)"([^>]*)><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v>(0?)</v>)?</c>'
)
_OPEN_TAG = re.compile(
    rb"<table:(table|table-row|(?:covered-)?table-cell)(?=[\s/>])([^>]*)>(?=(<text:p>[^<])?)"
)


@dataclass
class Markup:
    """One sheet. Rows and columns count from 0.

    `extent` is the rows and columns up to the last filled cell, where that may be too many.
    `uncomputed` cells hold a formula without its result, and `zeroed` ones a 0 in place of it.
    """

    extent: Position = (0, 0)
    hidden: list[range] = field(default_factory=list)
    merged: list[tuple[Position, Position]] = field(default_factory=list)
    uncomputed: list[Position] = field(default_factory=list)
    zeroed: list[Position] = field(default_factory=list)

    @property
    def too_large(self) -> bool:
        """Whether the sheet is too large for Calamine, which holds it as one full rectangle."""
        return self.extent[0] * self.extent[1] > MAX_SHEET_CELLS


def inspected(content: bytes, origin: str) -> tuple[bytes, Callable[[str, Sequence[str]], Markup]]:
    """Return the workbook as Calamine may safely open it, and a function for a sheet's markup."""
    if not content.startswith(b"PK"):
        return content, lambda name, names: _binary_markup(content, name, names)
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = {m.filename.replace("\\", "/").lower(): m for m in archive.infolist()}
    if any(member.flag_bits & 1 for member in members.values()):
        raise locked(origin)
    if not any(name.startswith("xl/") or name == "content.xml" for name in members):
        raise DataError(
            f"{origin} is a zip archive but no workbook. Unpack the data first, or if another "
            "program made it, export them from there as CSV."
        )
    limit = expansion_limit(len(content))
    if sum(member.file_size for member in members.values()) > limit:
        raise too_large(origin, limit)

    def part(name: str) -> bytes:
        return archive.read(members[name.lower()]) if name.lower() in members else b""

    if "content.xml" not in members:
        return content, lambda name, names: _excel_markup(part, name)
    if b"encryption-data" in part("META-INF/manifest.xml"):
        raise locked(origin)
    sheets, safe = _open_document(part("content.xml"))
    if any(sheet.too_large for sheet in sheets.values()):
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as copy:
            for name, member in members.items():
                copy.writestr(member.filename, safe if name == "content.xml" else part(name))
        content = buffer.getvalue()
    return content, lambda name, names: sheets.get(name, Markup())


def _attribute(tag: bytes, name: bytes) -> str:
    found = re.search(rb"[\s:]%s\s*=\s*([\"'])(.*?)\1" % name, tag)
    return unescape(found[2].decode(errors="replace")) if found else ""


def _excel_markup(part: Callable[[str], bytes], name: str) -> Markup:
    book = part("xl/workbook.xml")
    sheets = re.findall(rb"<(?:\w+:)?sheet\s.*?[\"']\s*/?>", book, re.DOTALL)
    keys = [_attribute(tag, b"id") for tag in sheets if _attribute(tag, b"name") == name]
    links = re.findall(rb"<(?:\w+:)?Relationship\s[^>]*", part("xl/_rels/workbook.xml.rels"))
    paths = [_attribute(tag, b"Target") for tag in links if _attribute(tag, b"Id") in keys]
    xml = part("xl/" + paths[0].lstrip("/").removeprefix("xl/")) if paths else b""
    if prefix := re.search(rb"<(\w+:)worksheet\b", xml[:1000]):
        xml = xml.replace(b"<" + prefix[1], b"<").replace(b"</" + prefix[1], b"</")
    found = Markup()
    columns = set(re.findall(_FILLED % rb"([A-Z]{1,3})\d+", xml))
    width = max(map(_column_number, columns), default=0)
    if width * 2**20 > MAX_SHEET_CELLS:
        found.extent = max(map(int, re.findall(_FILLED % rb"[A-Z]{1,3}(\d+)", xml))), width
    if b'hidden="1"' in xml or b'hidden="true"' in xml:
        tags = re.findall(rb'<row [^>]*\bhidden="(?:1|true)"[^>]*', xml)
        numbers = [int(number) for tag in tags if (number := _attribute(tag, b"r"))]
        found.hidden = [range(number - 1, number) for number in numbers]
    formulas = _FORMULA.findall(xml) if b"</f>" in xml else []
    # Some libraries write 0 for every formula, and ask Excel to compute them when it loads.
    placeholders = b"fullCalcOnLoad" in book and len(formulas) == len(re.findall(rb"<f\b", xml))
    for letters, row, attributes, zero in formulas:
        if (placeholders or not zero) and b't="str"' not in attributes:
            cells = found.zeroed if zero else found.uncomputed
            cells.append((int(row) - 1, _column_number(letters) - 1))
    return found


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**index for index, letter in enumerate(reversed(letters)))


def _open_document(xml: bytes) -> tuple[dict[str, Markup], bytes]:
    """Return each sheet's markup, and the XML with any oversized sheets emptied.

    Calamine reads all the sheets of such a file as it opens it.
    """

    def count(tag: bytes, name: bytes) -> int:
        return max(1, int(_attribute(tag, name) or 1)) if name in tag else 1

    sheets, bodies, sheet = {}, [], Markup()
    row = rows = column = 0
    for match in _OPEN_TAG.finditer(xml):
        kind, tag, text = match.groups()
        if kind == b"table":
            sheet = sheets[_attribute(tag, b"name")] = Markup()
            bodies.append((sheet, match.end()))
            row = rows = 0
        elif kind == b"table-row":
            row, rows, column = row + rows, count(tag, b"number-rows-repeated"), 0
            if b'visibility="collapse"' in tag or b'visibility="filter"' in tag:
                sheet.hidden.append(range(row, row + rows))
        else:
            if (spanned := count(tag, b"number-rows-spanned")) > 1:
                sheet.merged.append(((row, column), (row + spanned - 1, column)))
            valued = text or b"value" in tag
            if not valued and b":formula=" in tag and tag.endswith(b"/"):
                sheet.uncomputed.append((row, column))
            column += count(tag, b"number-columns-repeated")
            if valued:
                sheet.extent = row + rows, max(column, sheet.extent[1])
    for sheet, start in reversed(bodies):
        if sheet.too_large:
            xml = xml[:start] + xml[xml.index(b"</table:table>", start) :]
    return sheets, xml


def _binary_markup(content: bytes, name: str, names: Sequence[str]) -> Markup:
    """Return an xls sheet's hidden rows, from the ROW records that follow its BOF record."""
    sheets = content.split(b"\x09\x08\x10\x00\x00\x06\x10\x00")[1:]
    if len(sheets) != len(names):
        return Markup()
    records = re.findall(rb"(?s)\x08\x02\x10\x00(..).\0.[\0\1].{6}(.)", sheets[names.index(name)])
    rows = [struct.unpack("<H", row)[0] for row, flags in records if flags[0] & 0x20]
    return Markup(hidden=[range(row, row + 1) for row in rows])
