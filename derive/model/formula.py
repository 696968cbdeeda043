"""The model language: text in, an ordered list of terms out.

A precedence-climbing parser. R's operators keep R's precedence; lme4's ``(1|g)`` and the
textbooks' ``B(A)`` are atoms.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from derive.errors import LimitError, ModelError

MAX_LENGTH = 20_000
MAX_DEPTH = 50
MAX_FACTORS = 64
MAX_TERMS = 1023

_TOKEN = re.compile(
    r"(?P<quoted>`[^`]*`)|(?P<number>\d+(?:\.\d*)?(?![\w.]))|(?P<name>[\w.]+)"
    r"|(?P<sign>%in%|\|\||[-+*/:^~|(),])|(?P<other>\S)"
)
_FUNCTIONS = frozenset(
    {"log", "log2", "log10", "exp", "sqrt", "poly", "scale", "offset", "factor", "as.factor"}
    | {"as.numeric", "np.log", "ns", "bs", "Error"}
)


class WrittenTerm(NamedTuple):
    """A set of factors, and whether it stood inside ``(1|...)``."""

    factors: frozenset[str]
    barred: bool = False


Terms: TypeAlias = list[WrittenTerm]


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `naming` is `factors`, but with A before B where ``B(A)`` was written."""

    response: str | None
    factors: tuple[str, ...]
    naming: tuple[str, ...]
    terms: tuple[WrittenTerm, ...]


def _distinct(terms: Iterable[WrittenTerm]) -> Terms:
    seen: dict[WrittenTerm, None] = {}
    for term in terms:
        seen[term] = None
        if len(seen) > MAX_TERMS:
            raise LimitError(
                f"The formula expands to more than {MAX_TERMS:,} terms. "
                "Leave out the high-order interactions, as in (A+B+C)^2."
            )
    return list(seen)


def _lower_first(terms: Iterable[WrittenTerm]) -> Terms:
    return sorted(_distinct(terms), key=lambda term: len(term.factors))


def _factors(terms: Terms) -> frozenset[str]:
    return frozenset().union(*(term.factors for term in terms))


def _add(left: Terms, right: Terms) -> Terms:
    return _distinct(left + right)


def _remove(left: Terms, right: Terms) -> Terms:
    removed = {term.factors for term in right}
    return [term for term in left if term.factors not in removed]


def _interact(left: Terms, right: Terms) -> Terms:
    return _distinct(WrittenTerm(a.factors | b.factors) for a in left for b in right)


def _cross(left: Terms, right: Terms) -> Terms:
    return _lower_first(left + right + _interact(left, right))


def _within(child: Terms, parent: Terms) -> Terms:
    return _interact(child, [WrittenTerm(_factors(parent))])


def _nest(parent: Terms, child: Terms) -> Terms:
    return _lower_first(parent + _within(child, parent))


_OPERATORS: dict[str, tuple[int, Callable[[Terms, Terms], Terms]]] = {
    "+": (1, _add),
    "-": (1, _remove),
    "*": (2, _cross),
    "/": (2, _nest),
    "%in%": (3, _within),
    ":": (4, _interact),
}


class _Token(NamedTuple):
    kind: str
    text: str
    place: int

    @property
    def name(self) -> str:
        return self.text[1:-1] if self.kind == "quoted" else self.text


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [_Token(str(m.lastgroup), m[0], m.start()) for m in _TOKEN.finditer(text)]
        self.tokens.append(_Token("end", "", len(text.rstrip())))
        self.position = 0
        self.depth = 0
        self.factors: list[str] = []
        self.naming: list[str] = []

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self) -> _Token:
        token = self.next
        self.position = min(self.position + 1, len(self.tokens) - 1)
        return token

    def error(self, token: _Token, message: str) -> ModelError:
        """The message, over the stretch of the formula with a caret at the token."""
        start = max(0, token.place - 50)
        shown = "".join(c if c.isprintable() else " " for c in self.text[start : start + 76])
        return ModelError(f"{message}\n  {shown}\n  {' ' * (token.place - start)}^")

    def unexpected(self, token: _Token, wanted: str) -> ModelError:
        found = "the end of the formula" if token.kind == "end" else repr(token.text)
        hint = ""
        if token.text == "`":
            hint = " Close the backtick."
        elif token.text == "|":
            hint = " Write a random term in parentheses, as (1|group)."
        elif token.kind in ("name", "other"):
            hint = " Put a name with spaces or signs in backticks, as `my column`."
        where = f"at position {token.place + 1}"
        return self.error(token, f"Expected {wanted} {where}, but found {found}.{hint}")

    def formula(self) -> Formula:
        response = self.response()
        terms = self.expression()
        if self.next.kind != "end":
            raise self.unexpected(self.next, "an operator such as +")
        used = _factors(terms)
        return Formula(
            response,
            tuple(factor for factor in self.factors if factor in used),
            tuple(factor for factor in self.naming if factor in used),
            tuple(term for term in terms if term.factors),
        )

    def response(self) -> str | None:
        if not any(token.text == "~" for token in self.tokens):
            return None
        first = self.take()
        if first.text == "~":
            return None
        if first.kind not in ("name", "quoted") or not first.name:
            raise self.unexpected(first, "the name of the response")
        if self.next.text != "~":
            raise self.error(
                self.next,
                "The response must be one column. Transform it in the data first, or put a "
                "name with spaces or signs in backticks, as `my column`.",
            )
        self.take()
        return first.name

    def expression(self, lowest: int = 1) -> Terms:
        left = self.power()
        while self.next.text in _OPERATORS and _OPERATORS[self.next.text][0] >= lowest:
            operator = self.take()
            precedence, combine = _OPERATORS[operator.text]
            right = self.expression(precedence + 1)
            if operator.text == "-" and WrittenTerm(frozenset()) in right:
                raise self.no_intercept(operator)
            if precedence > 1:
                self.refuse_barred(operator, left + right)
            if operator.text == "%in%":
                self.name_parents_first(left, right)
            left = combine(left, right)
        return left

    def power(self) -> Terms:
        base = self.atom()
        if self.next.text != "^":
            return base
        self.refuse_barred(self.take(), base)
        exponent = self.take()
        if not re.fullmatch(r"[1-9][0-9]{0,5}", exponent.text):
            raise self.unexpected(exponent, "a whole number, 1 or more,")
        if len(_factors(base)) == 1:
            raise self.error(
                exponent,
                "A power of one variable is a covariate, and covariates are not supported yet. "
                "Use ^ on a sum of factors, as (A+B+C)^2.",
            )
        terms = base
        for _ in range(min(int(exponent.text), len(_factors(base))) - 1):
            terms = _cross(terms, base)
        return terms

    def atom(self) -> Terms:
        token = self.take()
        if token.text == "(":
            return self.parenthesized(token, self.group)
        if token.text == "1":
            return [WrittenTerm(frozenset())]
        if token.text == "0" or (token.text, self.next.text) == ("-", "1"):
            raise self.no_intercept(token)
        if token.kind not in ("name", "quoted") or not token.name or token.text == ".":
            raise self.unexpected(token, "the name of a factor")
        if self.next.text != "(":
            return self.factor(token.name)
        if token.text in _FUNCTIONS:
            raise self.error(
                token,
                f"Functions such as {token.text}() and covariates are not supported yet: every "
                "variable on the right is a factor, so write its name alone. If this is a "
                f"nested factor, write `{token.text}` in backticks.",
            )
        child = self.factor(token.name)
        parent = self.parenthesized(self.take(), self.parents)
        self.refuse_barred(token, parent)
        self.name_parents_first(child, parent)
        return _within(child, parent)

    def factor(self, name: str) -> Terms:
        if name not in self.factors:
            self.factors.append(name)
            self.naming.append(name)
        if len(self.factors) > MAX_FACTORS:
            raise LimitError(f"The formula has more than {MAX_FACTORS} factors. Use fewer.")
        return [WrittenTerm(frozenset({name}))]

    def parenthesized(self, opening: _Token, inside: Callable[[], Terms]) -> Terms:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise LimitError(f"The formula nests parentheses over {MAX_DEPTH} deep. Flatten it.")
        terms = inside()
        if self.next.kind == "end":
            raise self.error(opening, "This parenthesis is never closed. Add the missing ')'.")
        if self.next.text != ")":
            raise self.unexpected(self.next, "')' or an operator")
        self.take()
        self.depth -= 1
        return terms

    def group(self) -> Terms:
        first = self.next
        if first.text == "0" and any(token.text in ("|", "||") for token in self.tokens):
            raise self.no_slopes(first)
        terms = self.expression()
        if self.next.text not in ("|", "||"):
            return terms
        self.take()
        if terms != [WrittenTerm(frozenset())]:
            raise self.no_slopes(first)
        if self.next.kind == "number":
            raise self.unexpected(self.next, "the name of a factor")
        return _distinct(WrittenTerm(term.factors, barred=True) for term in self.expression())

    def parents(self) -> Terms:
        terms = self.expression()
        while self.next.text == ",":
            self.take()
            terms = _add(terms, self.expression())
        return terms

    def name_parents_first(self, child: Terms, parent: Terms) -> None:
        """Move the newest factors of `child` behind `parent`, so that ``B(A)`` is named A:B."""
        parents = _factors(parent)
        children = _factors(child) - parents
        start = len(self.naming)
        while start and self.naming[start - 1] in parents | children:
            start -= 1
        self.naming[start:] = sorted(self.naming[start:], key=children.__contains__)

    def refuse_barred(self, token: _Token, terms: Terms) -> None:
        if any(term.barred for term in terms):
            raise self.error(
                token, "A (1|...) term can only be added. Cross or nest inside it, as (1|A:B)."
            )

    def no_intercept(self, token: _Token) -> ModelError:
        return self.error(token, "Every model has an intercept. Take out the '0' or '- 1'.")

    def no_slopes(self, token: _Token) -> ModelError:
        return self.error(
            token,
            "Random slopes are not supported yet. Write (1|group), and for a factor A that "
            "varies by group add (1|A:group).",
        )


def parse_formula(text: str) -> Formula:
    """Expand a formula into its terms, in the order written.

    >>> [sorted(term.factors) for term in parse_formula("y ~ A/B").terms]
    [['A'], ['A', 'B']]
    """
    if not isinstance(text, str):
        raise ModelError(
            f"The model must be a formula such as 'y ~ A + (1|B)', not a {type(text).__name__}. "
            "It comes first, before the data."
        )
    if len(text) > MAX_LENGTH:
        raise LimitError(f"The formula is over {MAX_LENGTH:,} characters long. Shorten it.")
    return _Parser(text).formula()
