"""The base of every result: it describes itself once, and prints in any format."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from derive.display.frames import Columns, data_frame, table_columns, table_name, unused_name
from derive.display.latex import to_latex
from derive.display.markup import to_csv, to_html, to_markdown
from derive.display.printout import Printout
from derive.display.text import to_text
from derive.errors import OptionError, listing, suggestion

SCHEMA = 1
"""The version of the JSON keys."""

Tables: TypeAlias = dict[str, Callable[[], Columns]]
"""By name, the main one first. Each is worked out only if it is asked for."""

_RENDERERS: dict[str, Callable[[Printout], str]] = {
    "text": to_text,
    "markdown": to_markdown,
    "latex": to_latex,
    "html": to_html,
    "csv": to_csv,
}


class Result(ABC):
    """Subclasses are ``@dataclass(frozen=True, repr=False)``, so that they print as tables."""

    @abstractmethod
    def _printout(self) -> Printout:
        """Return the tables and notes."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold: a number that does not exist is None."""

    def _tables(self) -> Tables:
        """Return the tables of `to_frame`: by default that of CSV, and then those that are
        printed."""
        printout = self._printout()
        tables: Tables = {"csv": lambda: table_columns(printout.flat_table())}
        for table in printout.tables:
            tables[unused_name(table_name(table), tables)] = partial(table_columns, table)
        return tables

    def to_frame(self, table: str | None = None) -> Any:
        """Return the main table, or the one of this name, as a pandas data frame; or as a Polars
        one if pandas is not installed. A word that only one name holds is enough."""
        return data_frame(self._columns(table))

    def _columns(self, name: str | None) -> Columns:
        tables = self._tables()
        tables.setdefault("csv", lambda: table_columns(self._printout().flat_table()))
        key = next(iter(tables)) if name is None else str(name).lower()
        found = [key] if key in tables else [other for other in tables if key in other.split()]
        if len(found) != 1:
            names = listing(map(repr, tables), len(tables))
            raise OptionError(f"{name!r} names no one table of this result. Choose from {names}.")
        return tables[found[0]]()

    def render(self, format: str = "text") -> str:
        """Return the result as "text", "json", "markdown", "latex", "html" or "csv"."""
        if format == "json":
            return json.dumps(self.to_dict(), indent=2, allow_nan=False)
        if format not in _RENDERERS:
            choices = suggestion(str(format), ["json", *_RENDERERS])
            raise OptionError(f"There is no format {format!r}. {choices}")
        return _RENDERERS[format](self._printout())

    def __repr__(self) -> str:
        return self.render()

    def _repr_html_(self) -> str:
        return self.render("html")

    def _repr_markdown_(self) -> str:
        return self.render("markdown")


def printout_of(result: Result) -> Printout:
    """Return a result's tables and notes, for the report and the command."""
    return result._printout()
