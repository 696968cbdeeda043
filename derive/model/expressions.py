"""Covariates and transformed responses as trees, named as R would print them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from derive.errors import LimitError, listing
from derive.model.tokens import Scanner, Token, spelled

MAX_DEGREE = 20
MAX_SIZE = 200

ELEMENTWISE = ("log", "log2", "log10", "log1p", "sqrt", "exp", "sin", "cos")
FUNCTIONS = (*ELEMENTWISE, "I", "poly", "center", "scale")
ALIASES = {f"np.{name}": name for name in ELEMENTWISE} | {"as.numeric": "I"}

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?")
_SWITCHES = {"TRUE": True, "T": True, "True": True, "FALSE": False, "F": False, "False": False}


class Expression(NamedTuple):
    """`operator` is "column", "number", "pi", one of ``+ - * / ^``, "powers" (a raw `poly`) or
    one of `FUNCTIONS`. `width` is the number of columns: a polynomial's degree, and otherwise 1.
    """

    name: str
    operator: str = "column"
    arguments: tuple["Expression", ...] = ()
    width: int = 1

    @property
    def columns(self) -> tuple[str, ...]:
        """The data's columns that it reads."""
        if self.operator == "column":
            return (self.name,)
        return tuple(dict.fromkeys(name for part in self.arguments for name in part.columns))


@dataclass(frozen=True)
class Covariates:
    """A model's covariates, in the formula's order. It iterates over their names.

    `products` lists every non-empty subset of any term's covariates, the shorter first.
    """

    expressions: tuple[Expression, ...] = ()
    products: tuple[tuple[str, ...], ...] = ()

    def __iter__(self) -> Iterator[str]:
        return (expression.name for expression in self.expressions)

    def __len__(self) -> int:
        return len(self.expressions)

    @property
    def columns(self) -> tuple[str, ...]:
        """The data's columns that they read."""
        return Expression("", "+", self.expressions).columns

    def centred(self, name: str) -> str:
        """What to write in a formula for one of them, less its mean."""
        return f"center({spelled(name) if name in self.columns else name})"


def is_function(token: Token) -> bool:
    return token.text in FUNCTIONS or token.text in ALIASES


def read_call(scanner: Scanner) -> Expression:
    """The call that comes next, such as ``log(x + 1)``."""
    first = scanner.take()
    if len(scanner.enclosed()) > MAX_SIZE:
        raise LimitError(f"{first.text}(...) is too long. Compute it as a column of the data.")
    expression = _call(scanner, first)
    if not expression.columns:
        raise scanner.error(first, f"{expression.name} is a constant. Put a column in it.")
    return expression


def _call(scanner: Scanner, head: Token) -> Expression:
    function = ALIASES.get(head.text, head.text)

    def inside() -> Expression:
        argument = _sum(scanner)
        options = _options(scanner)
        spelled = "".join(f", {key} = {value}" if key else f", {value}" for key, value in options)
        called = Expression(f"{head.text}({argument.name}{spelled})", function, (argument,))
        return _with_options(scanner, head, called, options)

    return scanner.parenthesized(inside)


def _options(scanner: Scanner) -> list[tuple[str, str]]:
    options = []
    while scanner.next.text == ",":
        scanner.take()
        key = scanner.take().text if scanner.ahead(1).text == "=" else ""
        if key:
            scanner.take()
        options.append((key, scanner.take().text))
    return options


def _with_options(
    scanner: Scanner, head: Token, call: Expression, options: list[tuple[str, str]]
) -> Expression:
    given = dict(options)
    if call.operator == "poly":
        degree = given.pop("" if "" in given else "degree", "1")
        raw = _SWITCHES.get(given.pop("raw", "FALSE"))
        whole = re.fullmatch("[1-9][0-9]?", degree) and int(degree) <= MAX_DEGREE
        if given or raw is None or not whole or len(dict(options)) < len(options):
            raise scanner.error(
                head,
                f"Write poly(x, 2) or poly(x, 2, raw=TRUE), with a degree from 1 to {MAX_DEGREE}.",
            )
        return call._replace(operator="powers" if raw else "poly", width=int(degree))
    if call.operator == "scale" and _SWITCHES.get(given.get("center", "T")):
        given.pop("center", None)
        if (scaled := _SWITCHES.get(given.pop("scale", "T"))) is not None and not given:
            return call if scaled else call._replace(operator="center")
    if options:
        raise scanner.error(
            head, f"{head.text}() takes one argument here. Write any arithmetic out, as I(x/2)."
        )
    return call


def _sum(scanner: Scanner) -> Expression:
    left = _product(scanner)
    while scanner.next.text in ("+", "-"):
        left = _joined(left, scanner.take().text, _product(scanner))
    return left


def _product(scanner: Scanner) -> Expression:
    left = _signed(scanner)
    while scanner.next.text in ("*", "/"):
        left = _joined(left, scanner.take().text, _signed(scanner))
    return left


def _signed(scanner: Scanner) -> Expression:
    if scanner.next.text in ("+", "-"):
        sign, inner = scanner.take().text, scanner.deeper(lambda: _signed(scanner))
        return Expression(sign + inner.name, sign, (Expression("0", "number"), inner))
    base = _atom(scanner)
    if scanner.next.text not in ("^", "**"):
        return base
    scanner.take()
    return _joined(base, "^", scanner.deeper(lambda: _signed(scanner)))


def _joined(left: Expression, sign: str, right: Expression) -> Expression:
    spaced = sign if sign in "/^" else f" {sign} "
    return Expression(left.name + spaced + right.name, sign, (left, right))


def _atom(scanner: Scanner) -> Expression:
    if scanner.next.text == "(":
        inner = scanner.parenthesized(lambda: _sum(scanner))
        return Expression(f"({inner.name})", "I", (inner,))
    token = scanner.take()
    if _NUMBER.fullmatch(token.text):
        return Expression(token.text, "number")
    if token.text[-1:] in ("e", "E") and _NUMBER.fullmatch(
        text := token.text + scanner.next.text + scanner.ahead(1).text
    ):
        scanner.position += 2
        return Expression(text, "number")
    if not token.is_name:
        raise scanner.unexpected(token, "a column or a number")
    if scanner.next.text != "(":
        return Expression(token.name, "pi" if token.text == "pi" else "column")
    if token.text == "poly":
        raise scanner.error(token, "poly() gives several columns, so it cannot be inside a call.")
    if not is_function(token):
        raise unknown_function(scanner, token)
    return _call(scanner, token)


def unknown_function(scanner: Scanner, token: Token) -> Exception:
    return scanner.error(
        token,
        f"There is no function {token.text}() here; there are {listing(FUNCTIONS, most=20)}. "
        "Compute anything else as a column of the data.",
    )
