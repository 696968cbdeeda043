"""The model language: text in, an ordered list of terms out.

A precedence-climbing parser. R's operators keep R's precedence; lme4's ``(x|g)``, the
textbooks' ``B(A)`` and calls such as ``log(x)`` are atoms.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from derive.errors import LimitError, ModelError
from derive.model.correlations import STRUCTURES
from derive.model.error_structure import ErrorStructure, is_added, read_error_term
from derive.model.expansion import (
    ONE,
    OPERATORS,
    RandomEffectsTerm,
    Terms,
    Variable,
    WrittenTerm,
    add,
    cross,
    distinct,
    lower_first,
    variables_of,
    within,
)
from derive.model.expressions import (
    ALIASES,
    Expression,
    is_function,
    read_call,
    unknown_function,
)
from derive.model.tokens import BACKTICKS, Scanner, Token

MAX_LENGTH = 20_000
MAX_FACTORS = 64

FACTOR_CALLS = ("factor", "as.factor", "ordered", "as.ordered", "C")
ERROR_CALLS = ("weights", "Residual")

# Calls that may also be a nested factor, as in C(A, B). The others need backticks for that.
_AMBIGUOUS = frozenset(
    {"C", "I", "ordered", "as.ordered", "center", "log1p", "sin", "cos", *ALIASES}
) - {"np.log", "as.numeric"}
_UNSUPPORTED = ("offset", "ns", "bs")
_CODING = re.compile(r"(contr\.)?(sum|treatment|helmert|poly|diff|sas)", re.IGNORECASE)


@dataclass
class Formula:
    """A parsed formula.

    `variables` is in the order written. `naming` is too, but has A before B where ``B(A)`` was
    written, and lacks what is only left of a bar. `spellings` holds the factors written as calls,
    `grouping` those written plainly right of a bar, and `sloped` the plain columns left of one.
    `ambiguous` pairs each name that was read as nested, though it is also a call, with its parents.
    """

    response: Expression | None = None
    terms: Terms = field(default_factory=list)
    intercept: bool = True
    variables: list[Variable] = field(default_factory=list)
    naming: list[Variable] = field(default_factory=list)
    expressions: dict[str, Expression] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)
    grouping: set[str] = field(default_factory=set)
    sloped: list[str] = field(default_factory=list)
    random_terms: list[RandomEffectsTerm] = field(default_factory=list)
    ambiguous: list[tuple[str, list[str]]] = field(default_factory=list)
    errors: ErrorStructure = field(default_factory=ErrorStructure)


class _Parser(Scanner):
    def __init__(
        self, text: str, covariates: Collection[str], columns: Collection[str] | None
    ) -> None:
        super().__init__(text)
        self.covariates = covariates
        self.columns = None if columns is None else {name.strip().casefold() for name in columns}
        self.found = Formula()
        self.side = ""

    def formula(self) -> Formula:
        self.found.response = self.response()
        terms = (
            self.random_term()
            if is_lone_random_term(self.tokens[self.position :])
            else self.expression()
        )
        if self.next.kind != "end":
            raise self.unexpected(self.next, "an operator such as +")
        self.found.terms = [term for term in terms if term.variables]
        return self.found

    def response(self) -> Expression | None:
        if not any(token.text == "~" for token in self.tokens):
            return None
        first = self.next
        if first.text == "~":
            self.take()
            return None
        if first.kind not in ("name", "quoted") or not first.name:
            raise self.unexpected(first, "the name of the response")
        called = self.ahead(1).text == "(" and is_function(first)
        response = read_call(self) if called else Expression(self.take().name)
        if self.next.text != "~" or response.operator in ("poly", "powers"):
            raise self.error(
                self.next,
                "The response must be one column, or a transform such as log(y) or I(y - x). "
                + BACKTICKS,
            )
        self.take()
        return response

    def expression(self, lowest: int = 1) -> Terms:
        left = self.power()
        while self.next.text in OPERATORS and OPERATORS[self.next.text][0] >= lowest:
            operator = self.take()
            precedence, combine = OPERATORS[operator.text]
            if operator.text != "+" and self.next.text in ("0", "-"):
                raise self.unexpected(self.next, "the name of a factor")
            right = self.expression(precedence + 1)
            if operator.text == "-" and ONE in right:
                self.found.intercept = False
            if precedence > 1:
                self.refuse_random(operator, left + right)
            if operator.text == "%in%":
                self.name_parents_first(left, right)
            left = combine(left, right)
        return left

    def power(self) -> Terms:
        base = self.atom()
        if self.next.text not in ("^", "**"):
            return base
        self.refuse_random(self.take(), base)
        exponent = self.take()
        if not re.fullmatch(r"[1-9][0-9]{0,5}", exponent.text):
            raise self.unexpected(exponent, "a whole number, 1 or more,")
        if len(variables := variables_of(base)) == 1:
            raise self.error(
                exponent,
                f"For a power of a covariate, write I({min(variables).name}^{exponent.text}). "
                "Outside I(), ^ crosses a sum of factors, as (A+B+C)^2.",
            )
        terms = base
        for _ in range(min(int(exponent.text), len(variables)) - 1):
            terms = cross(terms, base)
        return terms

    def atom(self) -> Terms:
        token = self.next
        if token.text == "(":
            random = any(depth == 1 and t.text in ("|", "||") for depth, t in self.enclosed())
            return self.parenthesized(self.random_term if random else self.expression)
        if token.text in ("0", "1") or (token.text, self.ahead(1).text) == ("-", "1"):
            return self.constant()
        if not token.is_name:
            raise self.unexpected(token, "the name of a factor")
        if self.ahead(1).text == "(":
            return self.call(token)
        return self.column(self.take().name)

    def constant(self) -> Terms:
        text = self.take().text
        self.found.intercept = text == "1"
        if text == "1":
            return [ONE]
        if text == "-":
            self.take()
        if self.next.text not in ("+", "-", ")", "|", "||", ""):
            raise self.unexpected(self.next, "+")
        return []

    def call(self, token: Token) -> Terms:
        self.take()
        added = is_added(self)
        if self.is_error_term(token, added):
            if not added:
                raise self.error(
                    token, f"{token.text}() describes the errors, and can only be added."
                )
            self.found.errors = read_error_term(self, token, self.found.errors)
            return []
        if token.text == "Error":
            return self.parenthesized(lambda: self.grouped((), True, False))
        if token.text == "diag" and any(inner.text == "|" for _, inner in self.enclosed()):
            return self.parenthesized(lambda: self.random_term(diagonal=True))
        if token.text in _UNSUPPORTED:
            raise unknown_function(self, token)
        if not (token.text in _AMBIGUOUS and self.is_nesting(token)):
            if token.text in FACTOR_CALLS:
                return self.parenthesized(lambda: self.declared(token))
            if is_function(token):
                self.position -= 1
                if self.side == "right":
                    raise self.error(token, "A group must be a factor. Write its column alone.")
                return self.covariate(read_call(self))
        child = self.column(token.name)
        parent = self.parenthesized(self.parents)
        self.refuse_random(token, parent)
        self.name_parents_first(child, parent)
        if token.text in _AMBIGUOUS or token.text in ERROR_CALLS:
            self.found.ambiguous.append((token.text, sorted(v.name for v in variables_of(parent))))
        return within(child, parent)

    def is_error_term(self, head: Token, added: bool) -> bool:
        """Whether this call describes the errors, and is not a factor nested in others.

        The data's columns decide. Without them, ``weights(A)`` is nesting if A is a factor too.
        """
        inside = [token for _, token in self.enclosed()]
        if head.text in STRUCTURES:
            known = self.columns is None or head.text in self.columns
            return not known or any(token.text == "|" for token in inside)
        if head.text not in ERROR_CALLS:
            return False
        names = {token.name for token in inside if token.is_name}
        if head.text.casefold() in map(str.casefold, names) or not self.is_nesting(head):
            return True
        if self.columns is not None or not added:
            return False
        outside = {token.name for token in self.tokens if token not in inside}
        return head.text == "Residual" or not names & outside

    def is_nesting(self, head: Token) -> bool:
        """Whether this call can be read as one factor within others, which then comes first."""
        inside = [token for _, token in self.enclosed()]
        arithmetic = any(t.kind == "number" or t.text in ("pi", "^", "**") for t in inside)
        if (arithmetic and head.text != "C") or self.ahead(1).text == "-":
            return False
        for token, following in zip([head, *inside], [head, *inside[1:], head], strict=False):
            if following.text == "(" and is_function(token) and token.text not in _AMBIGUOUS:
                return False
            absent = self.columns is not None and token.name.casefold() not in self.columns
            if token.is_name and (absent or token.name in self.covariates):
                return False
        return True

    def declared(self, head: Token) -> Terms:
        """Parse ``factor(x)``. A coding, as in ``C(x, Sum)``, changes no test."""
        token = self.take()
        if not token.is_name or self.next.text not in (",", ")", ""):
            raise self.error(token, f"{head.text}() takes the name of one column.")
        spelling = token.name
        if self.next.text == ",":
            self.take()
            if head.text != "C" or not _CODING.fullmatch(self.next.text):
                raise self.error(
                    self.next,
                    f"Write {head.text}({token.name}) for a factor. To nest {head.text} in these, "
                    f"the data need a column {head.text!r} and one for each parent.",
                )
            spelling += f", {self.take().text}"
        self.found.spellings.setdefault(token.name, f"{head.text}({spelling})")
        return self.variable(Variable(token.name))

    def column(self, name: str) -> Terms:
        if self.side == "right":
            self.found.grouping.add(name)
        elif name in self.covariates:
            return self.covariate(Expression(name))
        elif self.side == "left":
            self.found.sloped.append(name)
        return self.variable(Variable(name))

    def covariate(self, expression: Expression) -> Terms:
        if self.found.expressions.setdefault(expression.name, expression) != expression:
            raise ModelError(f"{expression.name!r} is both a column and a call. Rename the column.")
        return self.variable(Variable(expression.name, covariate=True))

    def variable(self, variable: Variable) -> Terms:
        for known in (self.found.variables, self.found.naming):
            if variable not in known:
                known.append(variable)
        if len(self.found.variables) > MAX_FACTORS:
            raise LimitError(f"The formula has more than {MAX_FACTORS} variables. Use fewer.")
        return [WrittenTerm(frozenset({variable}))]

    def random_term(self, diagonal: bool = False) -> Terms:
        found, first = self.found, self.next
        outer = found.naming, found.intercept, self.side
        found.naming, found.intercept, self.side = [], True, "left"
        effects = lower_first(term for term in self.expression() if term != ONE)
        self.refuse_random(first, effects)
        left = tuple(tuple(v for v in found.naming if v in term.variables) for term in effects)
        intercept = found.intercept
        found.naming, found.intercept, self.side = outer
        if self.next.text not in ("|", "||"):
            raise self.unexpected(self.next, "| or an operator")
        if not left and not intercept:
            raise self.error(first, "Nothing is left of this bar. Write (1|group) or (x|group).")
        return self.grouped(left, intercept, self.take().text == "||", diagonal)

    def grouped(
        self,
        left: tuple[tuple[Variable, ...], ...],
        intercept: bool,
        independent: bool,
        diagonal: bool = False,
    ) -> Terms:
        first, outer = self.next, (self.found.intercept, self.side)
        if first.kind == "number" or first.text == "-":
            raise self.unexpected(first, "the name of a factor")
        self.side = "right"
        groups = [term.variables for term in self.expression() if term.variables]
        self.found.intercept, self.side = outer
        if both := sorted(v.name for g in groups for effect in left for v in g & set(effect)):
            raise self.error(first, f"{both[0]} is on both sides of the bar. Keep it on one.")
        random_terms = [
            RandomEffectsTerm(left, intercept, g, independent, any(g < h for h in groups), diagonal)
            for g in groups
        ]
        self.found.random_terms += random_terms
        return distinct(term for random_term in random_terms for term in random_term.terms)

    def parents(self) -> Terms:
        terms = self.expression()
        while self.next.text == ",":
            self.take()
            terms = add(terms, self.expression())
        return terms

    def name_parents_first(self, child: Terms, parent: Terms) -> None:
        """Move the newest factors of `child` behind `parent`, so that ``B(A)`` is named A:B."""
        naming, parents = self.found.naming, variables_of(parent)
        children = variables_of(child) - parents
        start = len(naming)
        while start and naming[start - 1] in parents | children:
            start -= 1
        naming[start:] = sorted(naming[start:], key=children.__contains__)

    def refuse_random(self, token: Token, terms: Terms) -> None:
        if any(term.random for term in terms):
            raise self.error(
                token, "A (1|...) term can only be added. Cross or nest inside it, as (1|A:B)."
            )


def is_lone_random_term(tokens: Iterable[Token]) -> bool:
    """Whether these are one random-effects term without its parentheses, as ``1|batch``."""
    depth, signs = 0, set()
    for token in tokens:
        depth += (token.text == "(") - (token.text == ")")
        if not depth:
            signs.add(token.text)
    return bool(signs & {"|", "||"}) and not signs & {"+", "-"}


def parse_formula(
    text: str, covariates: Collection[str] = (), columns: Collection[str] | None = None
) -> Formula:
    """Expand a formula into its terms, in the order written.

    >>> [sorted(v.name for v in term.variables) for term in parse_formula("y ~ A/B").terms]
    [['A'], ['A', 'B']]
    """
    if type(text).__name__ == "OwnDesign":
        raise ModelError(
            "This call needs a formula. A design of matrices serves in ems, verify, matrices and "
            "blue, and in anova without by."
        )
    if not isinstance(text, str):
        raise ModelError(
            f"The model must be a formula such as 'y ~ A + (1|B)', not a {type(text).__name__}. "
            "It comes first, before the data."
        )
    if len(text) > MAX_LENGTH:
        raise LimitError(f"The formula is over {MAX_LENGTH:,} characters long. Shorten it.")
    return _Parser(text, covariates, columns).formula()
