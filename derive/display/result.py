"""The base of every result: it describes itself once, and prints in any format."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from derive.display.latex import to_latex
from derive.display.markup import to_csv, to_html, to_markdown
from derive.display.printout import Printout
from derive.display.text import to_text
from derive.errors import OptionError, suggestion

SCHEMA = 1
"""The version of the JSON keys."""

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
        """The tables and notes."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold: a number that does not exist is None."""

    def render(self, format: str = "text") -> str:
        """The result as "text", "json", "markdown", "latex", "html" or "csv"."""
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
    """A result's tables and notes, for the report and the command."""
    return result._printout()
