"""A formula as tokens, and errors that point at one of them."""

import re
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from derive.errors import LimitError, ModelError
from derive.model.correlations import STRUCTURES

MAX_DEPTH = 50

BACKTICKS = (
    "Put a name with signs in backticks, as `my-column`. PowerShell and bash keep those only "
    "within single quotes."
)

_TOKEN = re.compile(
    r"(?P<quoted>`[^`]*`)|(?P<number>\d+(?:\.\d*)?(?![\w.]| +[\w.]))|(?P<name>[\w.]+(?: +[\w.]+)*)"
    r"|(?P<sign>%in%|\|\||\*\*|[-+*/:^~|(),=])|(?P<other>\S)"
)

Inside = TypeVar("Inside")


def spelled(name: str) -> str:
    """A column's name as a formula must have it.

    >>> spelled("soil type"), spelled("dose (mg)")
    ('soil type', '`dose (mg)`')
    """
    found = _TOKEN.fullmatch(name)
    return name if found and found.lastgroup == "name" else f"`{name}`"


class Token(NamedTuple):
    """Words with only spaces between them are one name."""

    kind: str
    text: str
    position: int

    @property
    def name(self) -> str:
        return self.text[1:-1] if self.kind == "quoted" else self.text

    @property
    def is_name(self) -> bool:
        return self.kind in ("name", "quoted") and bool(self.name) and self.text != "."


class Scanner:
    """A place among the tokens of a text."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [Token(str(m.lastgroup), m[0], m.start()) for m in _TOKEN.finditer(text)]
        self.tokens.append(Token("end", "", len(text.rstrip())))
        self.position = 0
        self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def ahead(self, steps: int) -> Token:
        return self.tokens[min(self.position + steps, len(self.tokens) - 1)]

    def take(self) -> Token:
        token = self.next
        self.position = min(self.position + 1, len(self.tokens) - 1)
        return token

    def enclosed(self) -> list[tuple[int, Token]]:
        """The tokens within the parenthesis that comes next, each with its depth, from 1."""
        depth, inside = 1, []
        for index in range(self.position + 1, len(self.tokens) - 1):
            token = self.tokens[index]
            if not (depth := depth + (token.text == "(") - (token.text == ")")):
                break
            inside.append((depth, token))
        return inside

    def deeper(self, inside: Callable[[], Inside]) -> Inside:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise LimitError(f"The formula nests parentheses over {MAX_DEPTH} deep. Flatten it.")
        found = inside()
        self.depth -= 1
        return found

    def parenthesized(self, inside: Callable[[], Inside]) -> Inside:
        """What `inside` reads between the parenthesis that comes next and its partner."""
        opening = self.take()
        found = self.deeper(inside)
        if self.next.kind == "end":
            raise self.error(opening, "This parenthesis is never closed. Add the missing ')'.")
        if self.next.text != ")":
            raise self.unexpected(self.next, "')' or an operator")
        self.take()
        return found

    def error(self, token: Token, message: str) -> ModelError:
        """The message, over the stretch of the formula with a caret at the token."""
        start = max(0, token.position - 50)
        shown = "".join(c if c.isprintable() else " " for c in self.text[start : start + 76])
        return ModelError(f"{message}\n  {shown}\n  {' ' * (token.position - start)}^")

    def unexpected(self, token: Token, wanted: str) -> ModelError:
        found = "the end of the formula" if token.kind == "end" else repr(token.text)
        hint = ""
        if token.text == "`":
            hint = " Close the backtick."
        elif token.text == "|":
            hint = (
                " Write a random term in parentheses, as (1|group), and correlated errors as "
                f"us(visit|id), with one of {', '.join(STRUCTURES)}."
            )
        elif token.kind in ("name", "other") or token.text == "=":
            hint = f" {BACKTICKS}"
        where = f"at position {token.position + 1}"
        return self.error(token, f"Expected {wanted} {where}, but found {found}.{hint}")
