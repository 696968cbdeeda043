"""Workbooks (xlsx, xls, xlsb, ods) as tables, through Calamine."""

import io
import re
import zipfile
from collections.abc import Callable, Set
from decimal import Decimal
from typing import Any, TypeVar

from derive.errors import DataError, ExactfError, LimitError, listing, suggestion
from numeric.inputs.columns import Column
from numeric.inputs.decoding import expansion_limit, too_large, unreadable
from numeric.inputs.grid import HEADER_SEARCH, Wanted, best_header, is_blank, no_header, title_note
from numeric.inputs.labels import label
from numeric.inputs.settings import Settings, option
from numeric.inputs.table import Table, folded

MAX_SHEET_CELLS = 50_000_000

Result = TypeVar("Result")


class Workbook:
    """An open workbook, and the sheets of it that may hold the data."""

    def __init__(self, content: bytes, origin: str, settings: Settings) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        self.origin, self.settings = origin, settings
        if content.startswith(b"PK"):
            self._guarded(lambda: _check_archive(content, origin))
        self.book = self._guarded(lambda: CalamineWorkbook.from_filelike(io.BytesIO(content)))
        sheets = [s for s in self.book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        names = [sheet.name for sheet in sheets]
        shown = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        self.sheets = (shown or names) if settings.sheet is None else [self._named(names)]

    def table(self, wanted: Wanted) -> Table:
        """The first sheet whose header has most of the wanted names."""
        header_row = self.settings.header_row
        skipped = (header_row or 1) - 1
        found = {}
        for name in self.sheets:
            head = self._rows(name, skipped + 10 * HEADER_SEARCH)[1][skipped:]
            score, index = best_header(head, wanted, header_row is not None)
            if score.names_found >= 0 and not (header_row and index):
                found[name] = score, index, title_note(head, index, "row")
        if not found:
            raise no_header(self.origin, header_row)
        name = max(found, key=lambda name: found[name][0])
        _, index, notes = found[name]
        if len(found) > 1:
            others = listing(repr(other) for other in found if other != name)
            notes = (
                f"Sheet {name!r} was read, and not {others}. To override, give {option('sheet')}.",
                *notes,
            )
        sheet, rows = self._rows(name, None)
        top = skipped + index
        names = [label(value) for value in rows[top]]
        kept = [at for at in range(top + 1, len(rows)) if not is_blank(rows[at])]
        _spread_merged(
            sheet, rows, top, {i for i, n in enumerate(names) if folded(n) in wanted.factors}
        )

        def column(place: int) -> Column:
            # The shortest decimal of a double is what was typed, and keeps its digits in an offset.
            values = (rows[at][place] for at in kept)
            return [Decimal(repr(value)) if type(value) is float else value for value in values]

        return Table(
            names=names,
            origin=f"sheet {name!r} of {self.origin}",
            notes=notes,
            settings=self.settings,
            as_typed=True,
            size=len(kept),
            column=column,
            lines=[at + 1 for at in kept],
        )

    def _rows(self, name: str, most: int | None) -> tuple[Any, list[list[Any]]]:
        sheet = self._guarded(lambda: self.book.get_sheet_by_name(name))
        return sheet, self._guarded(lambda: sheet.to_python(skip_empty_area=False, nrows=most))

    def _named(self, names: list[str]) -> str:
        """The sheet of the name, or else of the number, that the user gave."""
        sheet = self.settings.sheet
        alike = [name for name in names if isinstance(sheet, str) and folded(name) == folded(sheet)]
        if alike:
            return sheet if isinstance(sheet, str) and sheet in alike else alike[0]
        numbered = {str(number): name for number, name in enumerate(names, start=1)}
        if str(sheet) not in numbered:
            raise DataError(
                f"There is no sheet {sheet!r} in {self.origin}. {suggestion(str(sheet), names)} "
                "A sheet may also be given by its number, counted from 1."
            )
        return numbered[str(sheet)]

    def _guarded(self, step: Callable[[], Result]) -> Result:
        try:
            return step()
        except (ExactfError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A panic in Rust is no Exception.
            raise unreadable(self.origin, "a workbook", error) from None


def _spread_merged(sheet: Any, rows: list[list[Any]], header: int, columns: Set[int]) -> None:
    """Give a label that is merged over several rows to each of them."""
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if left == right and left in columns and top > header:
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]


def _check_archive(content: bytes, origin: str) -> None:
    """Refuse what would fill the memory: Calamine holds a sheet as one full rectangle."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if not any(name.lower().startswith("xl/") or name == "content.xml" for name in names):
            raise DataError(f"{origin} is a zip archive but no workbook. Unpack the data first.")
        limit = expansion_limit(len(content))
        if sum(member.file_size for member in archive.infolist()) > limit:
            raise too_large(origin, limit)
        for name in filter(re.compile(r"xl/worksheets/[^/]*\.xml").fullmatch, names):
            xml = archive.read(name)
            cell = rb'<c r="%s"[^>]*(?<!/)>(?!</c>)'
            columns = set(re.findall(cell % rb"([A-Z]{1,3})\d+", xml))
            width = max((_column_number(letters) for letters in columns), default=0)
            if width * 2**20 > MAX_SHEET_CELLS:
                height = max(map(int, re.findall(cell % rb"[A-Z]{1,3}(\d+)", xml)))
                if width * height > MAX_SHEET_CELLS:
                    raise LimitError(
                        f"A sheet of {origin} spans {height:,} rows and {width:,} columns. "
                        "Delete any stray cells far from the data, or save the data as CSV."
                    )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(letters)))
