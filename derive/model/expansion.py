"""The algebra of formulas: what R's operators and lme4's (...|...) do to lists of terms."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

from derive.errors import LimitError

MAX_TERMS = 1023


class Variable(NamedTuple):
    """A factor or a covariate. One column may serve as both."""

    name: str
    covariate: bool = False


Variables: TypeAlias = frozenset[Variable]


class WrittenTerm(NamedTuple):
    """A set of variables, and whether it came from a random-effects term, ``(...|...)``."""

    variables: Variables
    random: bool = False


Terms: TypeAlias = list[WrittenTerm]

ONE = WrittenTerm(frozenset())


class RandomEffectsTerm(NamedTuple):
    """``(left|group)`` for one group. `implied` marks those that ``/`` or ``*`` brought along."""

    left: tuple[tuple[Variable, ...], ...]
    intercept: bool
    group: Variables
    independent: bool
    implied: bool
    diagonal: bool = False

    @property
    def terms(self) -> Terms:
        """Effects that differ by a factor's level also have a part that the levels share."""
        effects = [ONE.variables] if self.intercept else []
        for effect in self.left:
            effects += [frozenset(v for v in effect if v.covariate), frozenset(effect)]
        return distinct(WrittenTerm(effect | self.group, random=True) for effect in effects)


def distinct(terms: Iterable[WrittenTerm]) -> Terms:
    seen: dict[WrittenTerm, None] = {}
    for term in terms:
        seen[term] = None
        if len(seen) > MAX_TERMS:
            raise LimitError(
                f"The formula expands to more than {MAX_TERMS:,} terms. "
                "Leave out the high-order interactions, as in (A+B+C)^2."
            )
    return list(seen)


def lower_first(terms: Iterable[WrittenTerm]) -> Terms:
    return sorted(distinct(terms), key=lambda term: len(term.variables))


def variables_of(terms: Terms) -> Variables:
    return frozenset().union(*(term.variables for term in terms))


def add(left: Terms, right: Terms) -> Terms:
    return distinct(left + right)


def _remove(left: Terms, right: Terms) -> Terms:
    removed = {term.variables for term in right}
    return [term for term in left if term.variables not in removed]


def _interact(left: Terms, right: Terms) -> Terms:
    return distinct(WrittenTerm(a.variables | b.variables) for a in left for b in right)


def cross(left: Terms, right: Terms) -> Terms:
    return lower_first(left + right + _interact(left, right))


def within(child: Terms, parent: Terms) -> Terms:
    return _interact(child, [WrittenTerm(variables_of(parent))])


def _nest(parent: Terms, child: Terms) -> Terms:
    return lower_first(parent + within(child, parent))


OPERATORS: dict[str, tuple[int, Callable[[Terms, Terms], Terms]]] = {
    "+": (1, add),
    "-": (1, _remove),
    "*": (2, cross),
    "/": (2, _nest),
    "%in%": (3, within),
    ":": (4, _interact),
}
