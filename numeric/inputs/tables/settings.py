"""The options of `read`, checked once, and the way that notes and errors name them."""

import codecs
import json
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from numbers import Real
from typing import Any

from derive.errors import OptionError

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_MARKS = {"point": ".", "comma": ",", "space": " ", "none": ""}
_SWITCHES = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class Settings:
    """What the user said about a file. None leaves the choice to the reader.

    `stack` pairs each column with its level, if one was given.
    """

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_row: int | None = None
    keep_na: bool = False
    summary: bool | None = None
    missing: tuple[Any, ...] = ()
    stack: tuple[tuple[str, Any], ...] = ()


def option(name: str, value: str | bool | None = None) -> str:
    """Return an option as both the command and Python spell it.

    >>> option("header_row"), option("keep_na", True)
    ('--header-row (header_row= in numeric.read)', '--keep-na (keep_na=True in numeric.read)')
    """
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{'' if value else 'no-'}{flag} ({name}={value} in numeric.read)"
    if value is None:
        return f"--{flag} ({name}= in numeric.read)"
    return f'--{flag} "{value}" ({name}="{value}" in numeric.read)'


def list_option(name: str, values: Iterable[str]) -> str:
    """Return an option that takes a list, ready to paste.

    >>> print(list_option("stack", ["day 1", "day 2"]))
    --stack "day 1,day 2" (stack=["day 1", "day 2"] in numeric.read)
    """
    values = list(values)
    joined = ",".join(f"`{value}`" if {*",="} & {*value} else value for value in values)
    flags = " ".join(f"--{name} {_spelled(v)}" for v in ([joined] if name == "stack" else values))
    return f"{flags} ({name}=[{', '.join(map(_spelled, values))}] in numeric.read)"


def _spelled(text: str) -> str:
    """Return the text in quotes that a shell leaves alone."""
    expanded = {*"`$!"} & {*text} and "'" not in text
    return f"'{text}'" if expanded else json.dumps(text, ensure_ascii=False)


def checked_settings(**given: Any) -> Settings:
    """Return settings from arguments, which may be spelled as on a command line."""
    checks = {
        "sheet": lambda name, value: value if type(value) is int else str(value),
        "encoding": _encoding,
        "delimiter": _delimiter,
        "decimal": lambda name, value: _mark(name, value, (".", ",")),
        "thousands": lambda name, value: _mark(name, value, (",", ".", " ", "'", "")),
        "header_row": _row,
        "keep_na": _switch,
        "summary": _switch,
        "missing": _missing,
        "stack": _stack,
    }
    values: dict[str, Any] = {
        name: checks[name](name, value) for name, value in given.items() if value is not None
    }
    settings = Settings(**values)
    if settings.decimal is not None and settings.decimal == settings.thousands:
        raise OptionError(f"decimal and thousands are both {settings.decimal!r}. Make them differ.")
    return settings


def _missing(name: str, value: Any) -> tuple[Any, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    marks = tuple(value) if several else (value,)
    if isinstance(value, Mapping) or not all(isinstance(mark, str | Real) for mark in marks):
        raise OptionError(f'{name} takes marks for all columns, as ["*", -99]; got {value!r:.60}.')
    return marks


def _stack(name: str, value: Any) -> tuple[tuple[str, Any], ...]:
    listed = isinstance(value, Iterable) and not isinstance(value, str | bytes | Set)
    names = [str(each) for each in value] if listed else []
    if len(names) < 2 or len(set(names)) < len(names):
        raise OptionError(
            f"{name} takes two or more different columns, as {list_option(name, ['y1', 'y2'])}; "
            f"got {value!r:.60}."
        )
    levels = value.values() if isinstance(value, Mapping) else [None] * len(names)
    return tuple(zip(names, levels, strict=True))


def _encoding(name: str, value: Any) -> str:
    try:
        "a".encode(value)
        return codecs.lookup(value).name
    except (LookupError, TypeError, ValueError):
        raise OptionError(
            f"{name} {value!r} is not known. Use a name such as utf-8, cp1252 or utf-16."
        ) from None


def _delimiter(name: str, value: Any) -> str:
    delimiter = _DELIMITERS.get(str(value).lower(), str(value))
    if len(delimiter) != 1 or delimiter in '"\r\n\0' or delimiter.isalnum():
        raise OptionError(f"{name} must be one sign such as ';', or tab or space; got {value!r}.")
    return delimiter


def _mark(name: str, value: Any, allowed: tuple[str, ...]) -> str:
    mark = _MARKS.get(str(value).lower(), str(value))
    if mark not in allowed:
        raise OptionError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return mark


def _row(name: str, value: Any) -> int:
    text = str(value).strip()
    if not text.isdecimal() or len(text) > 9 or int(text) < 1:
        raise OptionError(f"{name} must be a whole number, counted from 1; got {value!r}.")
    return int(text)


def _switch(name: str, value: Any) -> bool:
    if str(value).lower() not in _SWITCHES:
        raise OptionError(f"{name} must be True or False; got {value!r}.")
    return _SWITCHES[str(value).lower()]
