"""A model: its terms, which of them are random, and which contain which."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from derive.errors import ExactfError, ModelError, OptionError, listing, suggestion
from derive.model.formula import parse_formula

RESIDUAL = "Residual"


@dataclass(frozen=True)
class Term:
    """One line of the table.

    `determines` holds the factors that are constant within each of the term's levels: its own,
    and any that the labels show it to be nested in. `centred` holds the fixed factors over which
    its effects sum to zero; it is empty unless the model is restricted.
    """

    name: str
    factors: tuple[str, ...]
    random: bool
    determines: frozenset[str]
    centred: tuple[str, ...] = ()

    def contains(self, other: "Term") -> bool:
        """Whether this term subdivides `other`, as A:B does A."""
        if other.determines == self.determines:
            return set(other.factors) < set(self.factors)
        return other.determines < self.determines


@dataclass(frozen=True)
class Model:
    """The terms in Type I order. `nesting` holds (child, parent) pairs of factors."""

    formula: str
    response: str | None
    factors: tuple[str, ...]
    terms: tuple[Term, ...]
    restricted: bool
    nesting: frozenset[tuple[str, str]]

    @property
    def fixed_terms(self) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if not term.random)

    @property
    def random_terms(self) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.random)

    @property
    def components(self) -> tuple[str, ...]:
        """The names of the variance components, the error's last."""
        return (*(term.name for term in self.random_terms), RESIDUAL)

    def parents(self, factor: str) -> tuple[str, ...]:
        """The factors that `factor` is nested in, directly or not."""
        return tuple(other for other in self.factors if (factor, other) in self.nesting)

    def crossed(self, term: Term) -> tuple[str, ...]:
        """The term's factors, less those that only serve as another's parent."""
        parents = {parent for factor in term.factors for parent in self.parents(factor)}
        return tuple(factor for factor in term.factors if factor not in parents)

    def term(self, name: object) -> Term:
        """The term that a user named, with its factors in any order."""
        names = [term.name for term in self.terms]
        if not isinstance(name, str) or not name.strip():
            raise ModelError(f"Name a term of the model; got {name!r}. {suggestion('', names)}")
        if name in names:
            return self.terms[names.index(name)]
        wanted = {part.strip().strip("`") for part in name.split(":")}
        matches = [term for term in self.terms if wanted == set(term.factors)]
        matches += [term for term in self.terms if wanted == term.determines]
        if not matches:
            raise ModelError(f"The model has no term {name!r}. {suggestion(name, names)}")
        return matches[0]

    def convention(self) -> str | None:
        """A note on the mixed interactions, or None where both conventions are the same model."""
        if not any(self.fixed_crossed(term) for term in self.random_terms):
            return None
        if self.restricted:
            return "Restricted model: a mixed interaction sums to zero over each fixed factor."
        return "Unrestricted model: the effects of a mixed interaction are independent."

    def fixed_crossed(self, term: Term) -> tuple[str, ...]:
        """The fixed factors that a random term crosses with a random one."""
        fixed = {factor for other in self.fixed_terms for factor in other.factors}
        crossed = self.crossed(term)
        if not term.random or set(crossed) <= fixed:
            return ()
        return tuple(factor for factor in crossed if factor in fixed)

    def nested(
        self, nesting: Iterable[tuple[str, str]], determines: Mapping[str, frozenset[str]]
    ) -> "Model":
        """This model with further nesting, and the restrictions that follow from it."""
        model = replace(self, nesting=self.nesting | frozenset(nesting))
        terms = (
            replace(
                term,
                determines=determines.get(term.name, term.determines),
                centred=model.fixed_crossed(term) if self.restricted else (),
            )
            for term in self.terms
        )
        return replace(model, terms=tuple(terms))


def parse_model(
    formula: str, random: Iterable[str] | str | None = (), restricted: bool = False
) -> Model:
    """Read a model in lme4's spelling, the textbook's, or a mixture.

    >>> model = parse_model("y ~ A*B", random=["B"], restricted=True)
    >>> [(term.name, term.random, term.centred) for term in model.terms]
    [('A', False, ()), ('B', True, ()), ('A:B', True, ('A',))]
    """
    parsed = parse_formula(formula)
    if not parsed.terms:
        raise ModelError("The model has no terms. Name at least one factor, as in 'y ~ A'.")
    if parsed.response in parsed.factors:
        raise ModelError(f"{parsed.response!r} is both the response and a factor. Drop one.")
    if restricted not in (True, False):
        raise ModelError(f"restricted must be True or False; got {restricted!r}.")
    random_factors = _random_factors(random, parsed.factors)
    terms: dict[str, Term] = {}
    for written in parsed.terms:
        factors = tuple(factor for factor in parsed.naming if factor in written.factors)
        is_random = written.barred or bool(random_factors & written.factors)
        term = Term(":".join(factors), factors, is_random, written.factors)
        _refuse_clash(term, terms.setdefault(term.name, term))
    model = Model(
        formula,
        parsed.response,
        parsed.factors,
        tuple(terms.values()),
        bool(restricted),
        frozenset(),
    )
    return model.nested(_written_nesting(model), {})


def _random_factors(random: Iterable[str] | str | None, factors: tuple[str, ...]) -> set[str]:
    if random is None:
        return set()
    names = (
        list(random) if isinstance(random, Iterable) and not isinstance(random, str) else [random]
    )
    return {factor_named(factors, str(name), "random", ModelError) for name in names}


def factor_named(
    factors: Sequence[str], name: object, argument: str, error: type[ExactfError] = OptionError
) -> str:
    """The factor that an argument names, with or without backticks."""
    bare = str(name) if name in factors else str(name).strip("`")
    if bare not in factors:
        raise error(
            f"{argument} names {name!r}, but the model has no such factor. "
            + suggestion(bare, factors)
        )
    return bare


def levels_by_factor(model: Model, levels: object) -> dict[str, Any]:
    """A balanced design's `levels`, with one entry for each factor, in the model's order."""
    if not isinstance(levels, Mapping):
        example = dict.fromkeys(model.factors, 3)
        raise OptionError(
            f"Give a layout, or the number of levels of each factor, as levels={example} "
            "(--levels)."
        )
    named = {factor_named(model.factors, name, "levels"): size for name, size in levels.items()}
    if missing := [factor for factor in model.factors if factor not in named]:
        raise OptionError(
            f"levels lacks {listing(missing)}. Say how many levels {listing(missing)} will have; "
            "for a nested factor, how many under each parent."
        )
    return {factor: named[factor] for factor in model.factors}


def _refuse_clash(term: Term, earlier: Term) -> None:
    if term.name == RESIDUAL or term.factors != earlier.factors:
        raise ModelError(f"The name {term.name!r} is taken by another term. Rename that column.")
    if term.random != earlier.random:
        raise ModelError(
            f"{term.name} is both fixed and random. Keep either {term.name} or (1|{term.name})."
        )


def _written_nesting(model: Model) -> list[tuple[str, str]]:
    """B is nested in A where B never appears without A, but A does appear without B."""
    appears = {
        factor: {term.name for term in model.terms if factor in term.factors}
        for factor in model.factors
    }
    return [(b, a) for b in model.factors for a in model.factors if appears[b] < appears[a]]
