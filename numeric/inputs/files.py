"""`read`: a file and the options for it. Its format is told by its content, not by its name."""

import os
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import IO, Any, TypeAlias

from derive.errors import DataError, OptionError
from derive.model.terms import Model
from numeric.inputs.formats.decoding import (
    MAX_BYTES,
    decode,
    decompressed,
    page_for,
    too_large,
    unreadable,
)
from numeric.inputs.formats.delimited import text_table
from numeric.inputs.formats.foreign import refuse_foreign
from numeric.inputs.formats.stat_files import StatFile, stat_format, stat_kind
from numeric.inputs.frames.in_memory import frame_table
from numeric.inputs.frames.lazy import LazyTable, lazy_table
from numeric.inputs.missing import without_marks
from numeric.inputs.reduction.summaries import STATISTICS
from numeric.inputs.tables.settings import Settings, checked_settings, option
from numeric.inputs.tables.table import Table, Wanted, folded
from numeric.inputs.wide import stacked

STREAMED_ROWS = 5_000_000

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PARQUET = b"PAR1\x15"
_HEAD = 65_536

Opener: TypeAlias = Callable[[Wanted], Table | LazyTable]


class DataFile:
    """A file with the options for reading it. Pass it wherever `data` or `layout` is asked for."""

    def __init__(self, origin: str, opener: Opener, settings: Settings | None = None) -> None:
        self._origin, self._opener, self._settings = origin, opener, settings or Settings()
        self._tables: dict[Wanted, Table | LazyTable] = {}

    def __repr__(self) -> str:
        return f"<data from {self._origin}>"


def read(
    path: Any,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header_row: int | str | None = None,
    keep_na: bool = False,
    summary: bool | None = None,
    missing: Iterable[str | float] | str | float | None = None,
    stack: Iterable[str] | Mapping[str, str | float] | None = None,
) -> DataFile:
    """Open a data file, with options that override the reader's guesses.

    Any function that takes `data` also takes a bare path, so this is needed only for options.

    path: a local file, an open file, or "-" for standard input. Also a frame or a dict of
        columns, for which the options from `decimal` on matter, except `header_row`.
    sheet: a workbook's sheet or a transport file's data set, by name or by number from 1.
    encoding: of a text file, such as "cp1252".
    delimiter: one sign, "tab", or "space" for any run of blanks.
    decimal, thousands: the marks in numbers; ``thousands="none"`` allows no separator.
    header_row: the line or row that holds the column names, from 1.
    keep_na: whether NA, NaN, "." and #N/A in a factor are levels rather than missing.
    summary: whether each row is a cell's n, mean and sd, rather than one observation.
    missing: further marks of a missing value in any column, such as ["*", -99].
    stack: the columns of a wide table that hold the response, such as trials, raters or times. If
        the model has a factor that the table lacks, they are its levels. A mapping gives each
        column's level, where that is not its name.

    >>> read("examples/filaments.csv", delimiter=",", keep_na=True)
    <data from examples/filaments.csv>
    >>> from numeric import anova
    >>> wide = {"rat": [1, 2, 3], "before": [5, 7, 6], "after": [8, 9, 9]}
    >>> anova("weight ~ time + (1|rat)", read(wide, stack=["before", "after"])).to_dict()["n"]
    6
    """
    settings = checked_settings(
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        thousands=thousands,
        header_row=header_row,
        keep_na=keep_na,
        summary=summary,
        missing=missing,
        stack=stack,
    )
    return open_data(path, settings)


def open_data(data: Any, settings: Settings) -> DataFile:
    """Return a `DataFile` for a path, an open file, a dict of columns or a frame."""
    if isinstance(data, DataFile):
        raise DataError(f"{data!r} has been read already. Give all the options to one call.")
    if isinstance(data, str | os.PathLike) or callable(getattr(data, "read", None)):
        origin, content = _load(data)
        return DataFile(origin, _opener(origin, content, settings), settings)
    table = frame_table(data, settings=settings) or lazy_table(data, settings=settings)
    if table is None:
        raise DataError(
            "The data must be the path of a file, a dict of columns or a data frame; "
            f"got a {type(data).__name__}."
        )
    _refuse(settings, "the data", "a frame", "sheet", "encoding", "delimiter", "header_row")
    return DataFile(f"a {type(data).__name__}", lambda wanted: table, settings)


def wanted_names(model: Model) -> Wanted:
    """Return the names of the columns that the model may need."""
    factors = frozenset(map(folded, [*model.factors, *model.measured_columns]))
    required = factors.union(map(folded, model.response_columns))
    return Wanted(factors, required, frozenset().union(*STATISTICS.values()))


def table_of(model: Model, file: DataFile) -> Table | LazyTable:
    """Return the file's table. The model's names help to find its sheet, delimiter and header."""
    wanted, stack = wanted_names(model), file._settings.stack
    if stack:
        required = wanted.required.union(folded(name) for name, _ in stack)
        wanted = Wanted(wanted.factors, required, frozenset())
    if wanted not in file._tables:
        file._tables[wanted] = without_marks(file._opener(wanted), file._settings.missing)
    return stacked(model, file._tables[wanted], stack) if stack else file._tables[wanted]


def _load(path: Any) -> tuple[str, bytes | str | Path]:
    """Return a name for messages, and the file's content; for a Parquet file, its path instead."""
    if isinstance(path, str) and path == "-":
        if sys.stdin is None:
            raise DataError("There is no standard input. Name a file.")
        return "standard input", _contents(getattr(sys.stdin, "buffer", sys.stdin), "the input")
    if isinstance(path, str | os.PathLike):
        return os.fsdecode(path), _load_path(os.fsdecode(path))
    return "the file", _contents(path, "the file")


def _contents(stream: IO[Any], origin: str) -> bytes | str:
    try:
        pieces, size = [stream.read(2**24)], 0
        while pieces[-1]:
            if (size := size + len(pieces[-1])) > MAX_BYTES:
                break
            pieces.append(stream.read(2**24))
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {origin}: {error}. Pass its path instead.") from None
    if size > MAX_BYTES:
        raise too_large(origin, MAX_BYTES)
    return pieces[0][:0].join(pieces)


def _load_path(name: str) -> bytes | str | Path:
    shown = repr(name if len(name) < 200 else name[:200] + "...")
    if os.path.isdir(path := os.path.expanduser(name) if "\0" not in name else name):
        raise DataError(f"{shown} is a directory. Name the data file in it.")
    try:
        file = open(path, "rb")  # noqa: SIM115
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "not a valid path"
        remedy = "Only local files are read; download it." if "://" in name else "Check the path."
        raise DataError(f"Cannot open {shown}: {cause.lower()}. {remedy}") from None
    with file:
        if os.path.isfile(path) and file.peek(8).startswith(_PARQUET):
            return Path(path).absolute()
        if os.fstat(file.fileno()).st_size > MAX_BYTES:
            raise too_large(name, MAX_BYTES)
        return _contents(file, name)


def _opener(origin: str, content: bytes | str | Path, settings: Settings) -> Opener:
    encoding = settings.encoding
    if isinstance(content, str):
        content, encoding = content.encode(errors="replace"), "utf-8"
    if isinstance(content, bytes):
        content = decompressed(content, origin)
    if isinstance(content, Path) or content.startswith(_PARQUET):
        _refuse(settings, origin, "a Parquet file", "sheet", "encoding", "delimiter", "header_row")
        parquet = _parquet(content, origin, settings)
        return lambda wanted: parquet.narrowed(wanted, STREAMED_ROWS)
    refuse_foreign(content, origin)
    if content.startswith(_WORKBOOKS):
        from numeric.inputs.formats.spreadsheets import Workbook

        _refuse(settings, origin, "a workbook", "encoding", "delimiter")
        return Workbook(content, origin, settings).table
    if form := stat_format(content, origin):
        idle = {"xport": [], "por": ["sheet", "encoding"]}.get(form, ["sheet"])
        _refuse(settings, origin, stat_kind(form), *idle, "delimiter", "header_row")
        return StatFile(content, origin, form, settings).table
    return _text_opener(origin, content, encoding, settings)


def _text_opener(origin: str, content: bytes, encoding: str | None, settings: Settings) -> Opener:
    text, notes = decode(content, origin, encoding)
    _refuse(settings, origin, "a text file", "sheet")
    guessed = content if notes else b""

    def table(wanted: Wanted) -> Table:
        """Return the table, decoded again if another code page spells the model's names."""
        head = folded(text[:_HEAD]) if guessed else ""
        absent = {name for name in wanted.required if not name.isascii() and name not in head}
        page = page_for(guessed, absent) if guessed and absent else None
        better, said = decode(guessed, origin, None, page) if page else (text, notes)
        return text_table(better, origin, wanted, settings, said)

    return table


def _refuse(settings: Settings, origin: str, kind: str, *names: str) -> None:
    for name in names:
        if getattr(settings, name) is not None:
            raise OptionError(f"{option(name)} does not apply: {origin} is {kind}. Leave it out.")


def _parquet(content: bytes | Path, origin: str, settings: Settings) -> LazyTable:
    import polars as pl

    try:
        frame = pl.scan_parquet(content, glob=False, hive_partitioning=False)
        frame.collect_schema()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise unreadable(origin, "Parquet", error) from None
    table = lazy_table(frame, origin=origin, settings=settings)
    assert isinstance(table, LazyTable)
    return table
