"""SAS, SPSS and Stata files as tables, through the optional pyreadstat.

Only the columns that are asked for are converted, so a fault in another does no harm.
"""

import datetime
import io
import re
from functools import cache
from typing import Any

import numpy as np

from derive.errors import DataError, listing
from numeric.inputs.formats.decoding import unreadable
from numeric.inputs.formats.grid import chosen_sheet
from numeric.inputs.tables.columns import Column, Labelled, is_missing
from numeric.inputs.tables.labels import label
from numeric.inputs.tables.settings import Settings, option
from numeric.inputs.tables.table import Table, Wanted, folded, quoted

_TRANSPORT_RECORD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD")
_FORMATS = {
    "sav": ("an SPSS file", rb"\$FL[23]"),
    "por": ("an SPSS portable file", rb"(?!)"),
    "dta": ("a Stata file", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
    "sas7bdat": ("a SAS file", rb"\x00{12}\xc2\xea\x81\x60"),
    "xport": ("a SAS transport file", rb"HEADER RECORD\*{7}LIB"),
}
_UNDATED = re.compile(r"(?:F|A|BEST|\$|)[\d.]*|%[-\d.,]*[efgs]c?|NULL")


def stat_format(content: bytes, origin: str) -> str | None:
    """Return the format that the first bytes show, if it is one of these."""
    if origin.lower().endswith(".por"):
        return "por"
    return next((name for name, (_, magic) in _FORMATS.items() if re.match(magic, content)), None)


def stat_kind(form: str) -> str:
    """Return the format's name for messages."""
    return _FORMATS[form][0]


class StatFile:
    """A file's data sets. Only a transport file has several, and they serve as sheets."""

    def __init__(self, content: bytes, origin: str, form: str, settings: Settings) -> None:
        starts = []
        if form == "xport":
            if len(content) % _TRANSPORT_RECORD:
                raise unreadable(origin, stat_kind(form), EOFError("its last record is incomplete"))
            found = (match.start() for match in _MEMBER.finditer(content))
            starts = [start for start in found if start % _TRANSPORT_RECORD == 0]
        parts = [content]
        if len(starts) > 1:  # pyreadstat would read the later ones as rows of the first.
            ends = [*starts[1:], len(content)]
            parts = [content[: starts[0]] + content[a:b] for a, b in zip(starts, ends, strict=True)]
        self.sets = [_DataSet(part, origin, form, settings) for part in parts]
        if settings.sheet is not None:
            names = [each.name for each in self.sets]
            name = chosen_sheet(settings.sheet, names, origin, "data set")
            self.sets = [self.sets[names.index(name)]]

    def table(self, wanted: Wanted) -> Table:
        """Return the first data set that has most of the wanted names."""
        best = max(self.sets, key=lambda each: wanted.score(set(map(folded, each.names))))
        notes = []
        if others := listing(repr(each.name) for each in self.sets if each is not best):
            notes.append(
                f"Data set {best.name!r} was read, and not {others}. To override, give "
                f"{option('sheet')}."
            )
        return best.table(wanted, notes)


class _DataSet:
    def __init__(self, content: bytes, origin: str, form: str, settings: Settings) -> None:
        self.content, self.origin, self.form, self.settings = content, origin, form, settings
        self.encoding = settings.encoding
        self.about = self._read(metadataonly=True)[1]
        self.name, self.names = str(self.about.table_name), list(self.about.column_names)

    def table(self, wanted: Wanted, notes: list[str]) -> Table:
        asked = [name for name in self.names if wanted.includes(name)] or self.names[:1]
        stored, about = self._read(usecols=asked, disable_datetime_conversion=True)
        if self.encoding != self.settings.encoding:
            notes.append(
                f"The text was read as {self.encoding}. To override, give {option('encoding')}."
            )

        @cache
        def column(index: int) -> Column:
            name, read = self.names[index], (stored, about)
            if name not in stored:
                read = self._read(usecols=[name], disable_datetime_conversion=True)
            labels = read[1].variable_value_labels.get(name, {})
            return self._column(name, list(read[0][name]), labels)

        size = len(next(iter(stored.values()), ()))
        source: dict[str, Any] = {"origin": self.origin, "settings": self.settings}
        return Table(names=self.names, notes=tuple(notes), size=size, column=column, **source)

    def _column(self, name: str, stored: list[Any], labels: dict[Any, str]) -> Column:
        """Return the values, with their value labels. Those declared as missing are missing."""
        kind = self.about.readstat_variable_types[name]
        labels = {code: text for code, text in labels.items() if label(text)}
        if kind == "string":
            return Labelled([value or None for value in stored], labels) if labels else stored
        if (times := self._times(name, stored)) is not None:
            named = {t: labels[x] for x, t in zip(stored, times, strict=True) if x in labels}
            return Labelled(times, named)
        if labels:
            return Labelled(stored, labels)
        return np.array(stored, dtype=np.float32) if kind == "float" else stored

    def _times(self, name: str, stored: list[Any]) -> list[Any] | None:
        """Return the dates or times, if the column's format is for those."""
        if _UNDATED.fullmatch(self.about.original_variable_types[name] or ""):
            return None
        try:
            times = list(self._read(usecols=[name])[0][name])
        except DataError:
            raise DataError(
                f"Column {quoted(name)} of {self.origin} has the format of a date, but a value "
                "outside the years 1 to 9999. Correct it, or give the column a numeric format."
            ) from None
        kinds = (datetime.date, datetime.time)
        if (first := next((time for time in times if isinstance(time, kinds)), None)) is None:
            return None
        unit = 0.001 if self.form == "dta" else 1
        seconds = [None if is_missing(value) else value * unit for value in stored]
        if isinstance(first, datetime.time) and any(s and not 0 <= s < 86_400 for s in seconds):
            # These are durations, which pyreadstat has wrapped around the clock.
            return [None if s is None else datetime.timedelta(seconds=s) for s in seconds]
        return times

    def _read(self, **options: Any) -> tuple[dict[str, Any], Any]:
        kind = stat_kind(self.form)
        try:
            import pyreadstat
        except ImportError:
            raise DataError(
                f"{self.origin} is {kind}, which needs exactf's stat-files extra: pip install "
                "pyreadstat."
            ) from None
        reader = getattr(pyreadstat, f"read_{self.form}")
        encoding = {"encoding": self.encoding} if self.encoding else {}
        try:
            return reader(io.BytesIO(self.content), output_format="dict", **encoding, **options)
        except Exception as error:
            textual = isinstance(error, UnicodeError) or re.search("encoding|character", str(error))
            if not textual or self.form == "por":
                raise unreadable(self.origin, kind, error) from None
        if not encoding:
            self.encoding = "cp1252"
            return self._read(**options)
        raise DataError(
            f"The text in {self.origin} cannot be read as {self.encoding}. Give its encoding with "
            f"{option('encoding')}."
        )
