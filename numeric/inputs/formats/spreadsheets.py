"""Workbooks (xlsx, xls, xlsb, ods) as tables, through Calamine."""

import datetime
import io
import re
import threading
from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import replace
from decimal import Decimal
from functools import cache
from typing import Any, TypeVar

from derive.display.printout import WarningNote
from derive.errors import ExactfError, LimitError, listing
from numeric.inputs.formats.decoding import unreadable
from numeric.inputs.formats.foreign import locked
from numeric.inputs.formats.grid import (
    HEADER_SEARCH,
    best_header,
    chosen_sheet,
    header_of,
    is_blank,
    no_header,
)
from numeric.inputs.formats.sheet_markup import Markup, inspected
from numeric.inputs.tables.columns import Column
from numeric.inputs.tables.settings import Settings, option
from numeric.inputs.tables.table import Table, Wanted, folded, quoted

_DURATION = re.compile(r"PT(\d{1,7})H(\d\d?)M([\d]\d?(?:\.\d+)?)S")

Result = TypeVar("Result")


class Workbook:
    """An open workbook, and the sheets of it that may hold the data."""

    def __init__(self, content: bytes, origin: str, settings: Settings) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        self.origin, self.settings = origin, settings
        self._lock = threading.Lock()  # Calamine lends a workbook to one thread at a time.
        safe, markup = self._guarded(lambda: inspected(content, origin))
        self.book = self._guarded(lambda: CalamineWorkbook.from_filelike(io.BytesIO(safe)))
        sheets = [s for s in self.book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        names = [sheet.name for sheet in sheets]
        shown = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        self.sheets = shown or names
        if settings.sheet is not None:
            self.sheets = [chosen_sheet(settings.sheet, names, origin, "sheet")]
        self.markup = cache(lambda name: self._guarded(lambda: markup(name, names)))
        if self.sheets and self.markup(self.sheets[0]).too_large:
            raise self._sprawling(self.sheets[0])

    def table(self, wanted: Wanted) -> Table:
        """Return the first sheet whose header has most of the wanted names."""
        header_row = self.settings.header_row
        skipped = (header_row or 1) - 1
        found, sprawling = {}, [name for name in self.sheets if self.markup(name).too_large]
        for name in (name for name in self.sheets if name not in sprawling):
            head = self._rows(name, skipped + 10 * HEADER_SEARCH)[1][skipped:]
            score, index = best_header(head, wanted, header_row is not None)
            if score.names_found >= 0 and not (header_row and index):
                header = header_of(head, index, wanted, "row")
                titles = set(map(folded, header.names))
                found[name] = score._replace(names_found=wanted.score(titles)), header, titles
        if not found:
            raise no_header(self.origin, header_row)
        name = max(found, key=lambda name: found[name][0])
        _, (names, index, notes), folded_names = found[name]
        if sprawling and not wanted.required <= folded_names:
            raise self._sprawling(sprawling[0])
        if others := listing(repr(other) for other in [*found, *sprawling] if other != name):
            notes = (
                f"Sheet {name!r} was read, and not {others}. To override, give {option('sheet')}.",
                *notes,
            )
        sheet, rows = self._rows(name, None)
        top, markup = skipped + index, self.markup(name)
        kept = [at for at in range(top + 1, len(rows)) if not is_blank(rows[at])]
        labelled = {i for i, n in enumerate(names) if folded(n) in wanted.factors}
        _spread_merged(sheet.merged_cell_ranges or markup.merged, rows, top, labelled)
        table = Table(
            names=names,
            origin=f"sheet {name!r} of {self.origin}",
            settings=self.settings,
            as_typed=True,
            size=len(kept),
            column=lambda index: _column([rows[at][index] for at in kept]),
            lines=[at + 1 for at in kept],
        )
        used = {i for i, n in enumerate(names) if folded(n) in wanted.required}
        return replace(table, notes=(*notes, *_unseen(table, markup, kept, used)))

    def _rows(self, name: str, most: int | None) -> tuple[Any, list[list[Any]]]:
        sheet = self._guarded(lambda: self.book.get_sheet_by_name(name))
        return sheet, self._guarded(lambda: sheet.to_python(skip_empty_area=False, nrows=most))

    def _sprawling(self, name: str) -> LimitError:
        height, width = self.markup(name).extent
        return LimitError(
            f"Sheet {name!r} of {self.origin} spans {height:,} rows and {width:,} columns. Delete "
            f"any stray cells far from the data, or choose another sheet with {option('sheet')}."
        )

    def _guarded(self, step: Callable[[], Result]) -> Result:
        try:
            with self._lock:
                return step()
        except (ExactfError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A panic in Rust is no Exception.
            if "password" in str(error).lower():
                raise locked(self.origin) from None
            raise unreadable(self.origin, "a workbook", error) from None


def _column(values: list[Any]) -> Column:
    # The shortest decimal of a double is what was typed, and keeps its digits in an offset.
    kinds = set(map(type, values))
    if float in kinds:
        return [Decimal(repr(value)) if type(value) is float else value for value in values]
    if kinds <= {str, datetime.time} and any(map(_DURATION.fullmatch, map(str, set(values)))):
        return list(map(_duration, values))
    return values


def _duration(value: Any) -> Any:
    """Return an ods duration, which Calamine gives as a clock time or, from 24 hours, as text."""
    if isinstance(value, datetime.time):
        return datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if found := _DURATION.fullmatch(value):
        hours, minutes, seconds = map(float, found.groups())
        return datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return value


def _spread_merged(merged: Any, rows: list[list[Any]], header: int, columns: Set[int]) -> None:
    """Give a label that is merged over several rows to each of them."""
    starts = {tuple(start) for start, _ in merged}
    for (top, left), (bottom, _) in merged:
        if left in columns and top > header:
            for at in range(top + 1, min(bottom + 1, len(rows))):
                if (at, left) in starts:  # Some writers let a range run on into the next.
                    break
                rows[at][left] = rows[top][left]


def _unseen(
    table: Table, markup: Markup, kept: Sequence[int], used: Set[int]
) -> Iterator[WarningNote]:
    """Yield warnings of hidden rows, and of formulas whose results were not saved."""
    if not (markup.hidden or markup.uncomputed or markup.zeroed):
        return
    row_of = {at: row for row, at in enumerate(kept)}
    last = kept[-1] + 1 if kept else 0
    runs = (range(run.start, min(run.stop, last)) for run in markup.hidden)
    if hidden := [row_of[at] for run in runs for at in run if at in row_of]:
        yield WarningNote(
            f"The sheet hides or filters out {table.locations(hidden)}, but hidden rows are "
            "analysed like any other. To leave them out, copy the visible rows to a new sheet."
        )
    for cells, reading in ((markup.uncomputed, "missing"), (markup.zeroed, "0")):
        for index in sorted(used):
            if rows := [row_of[at] for at, column in cells if column == index and at in row_of]:
                yield WarningNote(
                    f"In {table.locations(rows)}, {quoted(table.names[index])} is a formula whose "
                    f"result was never saved, so it is read as {reading}. Open the workbook in a "
                    "spreadsheet program, recalculate it and save it."
                )
