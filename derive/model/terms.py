"""A model: its terms, which of them are random, and which contain which."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from derive.errors import ExactfError, ModelError, OptionError, listing, suggestion
from derive.model.arrangement import (
    arranged,
    covariates_of,
    in_order,
    interpretation_notes,
    is_through_origin,
    term_name,
)
from derive.model.error_structure import ErrorStructure
from derive.model.expansion import Variables, WrittenTerm, variables_of
from derive.model.expressions import Covariates, Expression
from derive.model.formula import FACTOR_CALLS, Formula, parse_formula

RESIDUAL = "Residual"

Names = Iterable[str] | str | None

_DECLARED = re.compile(rf"(?:{'|'.join(map(re.escape, FACTOR_CALLS))})\(([^,]*)(?:,.*)?\)")


@dataclass(frozen=True)
class Term:
    """One line of the table: its `factors`, if any, times the product of its `covariates`.

    `determines` holds the factors that are constant within each of the term's levels: its own,
    and any that the labels show it to be nested in. `centred` holds the fixed factors over which
    its effects sum to zero; it is empty unless the model is restricted. `shifted` holds the
    covariates that it measures from their means: see `derive.model.rebasing`.
    `through_origin` is set on all the terms of a model that has no intercept. `spans` names the
    terms within this one's span, in a design of matrices whose factors do not show that.
    """

    name: str
    factors: tuple[str, ...]
    random: bool
    determines: frozenset[str]
    centred: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    shifted: tuple[str, ...] = ()
    through_origin: bool = False
    spans: frozenset[str] = frozenset()

    @property
    def depth(self) -> tuple[int, int, int]:
        """A sort key that puts each term before those that contain it."""
        return len(self.spans), len(self.determines), len(self.factors)

    def contains(self, other: "Term") -> bool:
        """Whether this term subdivides `other`, as A:B does A, and x:A does x."""
        if other.name in self.spans:
            return True
        if other.covariates != self.covariates:
            return False
        if other.determines == self.determines:
            return set(other.factors) < set(self.factors)
        return other.determines < self.determines


@dataclass(frozen=True)
class Correlated:
    """A random-effects term, such as ``(x|g)``, with an unstructured covariance in each group.

    `factors` make the groups, and `terms` names its lines in the table. `effects` is its left side
    after any `intercept`, in R's order: for ``(x + A|g)``, x and A. In ``diag(x + A|g)`` the
    covariance is `diagonal`. REML fits it so; an exact test holds for any covariance.
    """

    factors: tuple[str, ...]
    terms: tuple[str, ...]
    intercept: bool
    effects: tuple[Term, ...]
    diagonal: bool = False


@dataclass(frozen=True)
class Model:
    """The terms in Type I order. `nesting` holds (child, parent) pairs of factors.

    A factor goes by its column's name, and `declared` holds those written as ``factor(x)``.
    `transform` is the response's expression, unless that is a plain column. `sloped` holds the
    plain columns left of a bar that were taken as factors. `factors` ends with those that only
    `errors` names, which are in no term.
    """

    formula: str
    response: str | None
    factors: tuple[str, ...]
    terms: tuple[Term, ...]
    restricted: bool
    nesting: frozenset[tuple[str, str]]
    covariates: Covariates = field(default_factory=Covariates)
    correlated: tuple[Correlated, ...] = ()
    transform: Expression | None = None
    declared: frozenset[str] = frozenset()
    sloped: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    errors: ErrorStructure = field(default_factory=ErrorStructure)

    @property
    def response_columns(self) -> tuple[str, ...]:
        """The data's columns that the response is made of."""
        if self.transform is not None:
            return self.transform.columns
        return () if self.response is None else (self.response,)

    @property
    def measured_columns(self) -> tuple[str, ...]:
        """The columns that the right side reads as numbers: the covariates', then the weights."""
        return tuple(dict.fromkeys([*self.covariates.columns, *self.errors.columns]))

    @property
    def intercept(self) -> bool:
        """False for ``0 + x``, whose fixed part is zero where the covariates are."""
        return not any(term.through_origin for term in self.terms)

    @property
    def extended(self) -> bool:
        """Whether it goes beyond factors with independent effects, and errors of one variance."""
        return bool(self.covariates or self.correlated or self.errors.has_parameters)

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
        """The term that a user named, however it is spaced or ordered."""
        names = [term.name for term in self.terms]
        if not isinstance(name, str) or not name.strip():
            raise ModelError(f"Name a term of the model; got {name!r}. {suggestion('', names)}")
        if name in names:
            return self.terms[names.index(name)]
        wanted = {_squeezed(part) for part in name.split(":")}
        bare = {_undeclared(part) for part in wanted}
        matches = [t for t in self.terms if wanted == set(map(_squeezed, t.name.split(":")))]
        for attribute in ("factors", "determines"):
            matches += [
                term
                for term in self.terms
                if (own := set(map(_squeezed, term.covariates))) <= wanted
                and bare == own.union(map(_squeezed, getattr(term, attribute)))
            ]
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
        unstructured = any(term.name in piece.terms for piece in self.correlated)
        if not term.random or unstructured or set(crossed) <= fixed:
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


def is_error(component: str) -> bool:
    """Whether a line or a component is the error's, or that of a group of errors."""
    return component == RESIDUAL or component.startswith(f"{RESIDUAL}[")


def _squeezed(name: str) -> str:
    return "".join(name.replace("`", "").replace("**", "^").split())


def _undeclared(name: str) -> str:
    return found[1].strip(" `") if (found := _DECLARED.fullmatch(name)) else name


def parse_model(
    formula: str,
    random: Names = (),
    restricted: bool = False,
    covariates: Names = (),
    *,
    columns: Collection[str] | None = None,
) -> Model:
    """Read a model in lme4's spelling, the textbook's, or a mixture.

    ``C(A)`` and ``center(x)`` are a nested factor unless `columns`, the data's names, or
    `covariates` rule that out.

    >>> model = parse_model("y ~ A*B", random=["B"], restricted=True)
    >>> [(term.name, term.random, term.centred) for term in model.terms]
    [('A', False, ()), ('B', True, ()), ('A:B', True, ('A',))]
    """
    named = [name.strip("`") for name in listed(covariates)]
    parsed = parse_formula(formula, named, columns)
    if not (parsed.terms or (parsed.errors.has_parameters and parsed.intercept)):
        raise ModelError("The model has no terms. Name at least one factor, as in 'y ~ A'.")
    used = [variable for variable in parsed.variables if variable in variables_of(parsed.terms)]
    response = parsed.response
    if response and (both := [v for v in used if v.name == response.name]):
        kind = "covariate" if both[0].covariate else "factor"
        raise ModelError(f"{response.name!r} is both the response and a {kind}. Drop one.")
    if response and response.name in (*parsed.errors.factors, *parsed.errors.columns):
        raise ModelError(f"{response.name!r} is both the response and in the errors. Drop one.")
    if restricted not in (True, False):
        raise ModelError(f"restricted must be True or False; got {restricted!r}.")
    _check_named(parsed, named)
    factors = tuple(variable.name for variable in used if not variable.covariate)
    drawn = {
        factor_named([*factors, *parsed.errors.factors], name, "random", ModelError)
        for name in listed(random)
    }
    fixed = {
        term.variables
        for term in parsed.terms
        if not term.random and not any(v.name in drawn and not v.covariate for v in term.variables)
    }
    written, notes = arranged(parsed, fixed)
    terms: dict[Variables, Term] = {}
    by_name: dict[str, Term] = {}
    for each in written:
        term = _term(parsed, each, each.random or each.variables not in fixed)
        term = replace(term, through_origin=is_through_origin(parsed, fixed))
        _refuse_clash(term, terms.setdefault(each.variables, term))
        _refuse_clash(term, by_name.setdefault(term.name, term))
    model = Model(
        formula,
        response.name if response else None,
        tuple(dict.fromkeys([*factors, *parsed.errors.factors])),
        tuple(terms.values()),
        bool(restricted),
        frozenset(),
        covariates_of(parsed, written),
        _correlated(parsed, terms),
        response if response and response.operator != "column" else None,
        frozenset(parsed.spellings),
        tuple(dict.fromkeys(parsed.sloped)),
        tuple(dict.fromkeys([*interpretation_notes(parsed, fixed), *notes])),
        parsed.errors,
    )
    effects = [
        _term(parsed, WrittenTerm(frozenset(e)), True) for b in parsed.random_terms for e in b.left
    ]
    return model.nested(_written_nesting(model, effects), {})


def listed(names: Names) -> list[str]:
    """Return as a list an argument that holds no name, one, or several."""
    if names is None:
        return []
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return list(map(str, names)) if several else [str(names)]


def _check_named(parsed: Formula, covariates: Sequence[str]) -> None:
    known = [variable.name for variable in parsed.variables]
    known += [name for expression in parsed.expressions.values() for name in expression.columns]
    for name in covariates:
        if name not in known:
            raise ModelError(
                f"covariates names {name!r}, but the right side of the model has no such column. "
                + suggestion(name, known)
            )


def _term(parsed: Formula, written: WrittenTerm, random: bool) -> Term:
    factors = tuple(v.name for v in in_order(parsed, written) if not v.covariate)
    covariates = tuple(v.name for v in parsed.variables if v.covariate and v in written.variables)
    return Term(term_name(parsed, written), factors, random, frozenset(factors), (), covariates)


def _correlated(parsed: Formula, terms: Mapping[Variables, Term]) -> tuple[Correlated, ...]:
    """Return the blocks of correlated effects. As in lme4, || does not split a polynomial."""
    random = {variables for variables, term in terms.items() if term.random}
    found = []
    for whole in parsed.random_terms:
        pieces = [whole]
        narrow = all(
            v.covariate and parsed.expressions[v.name].width == 1 for e in whole.left for v in e
        )
        if whole.independent or (whole.diagonal and narrow):
            slopes = [effect for effect in whole.left if all(v.covariate for v in effect)]
            pieces = [whole._replace(left=(effect,), intercept=False) for effect in slopes]
        for piece in pieces:
            left = [effect for effect in piece.left if piece.group.union(effect) in random]
            intercept = piece.intercept and piece.group in random
            wide = (
                not v.covariate or parsed.expressions[v.name].width > 1 for e in left for v in e
            )
            if intercept + len(left) > 1 or any(wide):
                group = _term(parsed, WrittenTerm(piece.group), True)
                names = tuple(terms[t.variables].name for t in piece.terms if t.variables in random)
                effects = tuple(_term(parsed, WrittenTerm(frozenset(e)), True) for e in left)
                found.append(Correlated(group.factors, names, intercept, effects, piece.diagonal))
    return tuple(dict.fromkeys(found))


def factor_named(
    factors: Sequence[str], name: object, argument: str, error: type[ExactfError] = OptionError
) -> str:
    """The factor that an argument names, with or without backticks or ``factor()``."""
    bare = str(name) if name in factors else str(name).strip("`")
    bare = bare if bare in factors else _undeclared(bare)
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
    alike = term.determines == earlier.determines and term.covariates == earlier.covariates
    if term.name == RESIDUAL or not alike:
        raise ModelError(f"The name {term.name!r} is taken by another term. Rename that column.")
    if term.random != earlier.random:
        written = "its random slope" if term.covariates else f"(1|{term.name})"
        raise ModelError(
            f"{term.name} is both fixed and random. Keep either {term.name} or {written}."
        )


def _written_nesting(model: Model, effects: Sequence[Term]) -> list[tuple[str, str]]:
    """Return each pair in which B is nested in A: B never appears without A, but A without B.

    That must be in a term with the covariates of one of B's. The `effects` left of a bar appear
    without its group, since they are crossed with it.
    """
    terms = [*model.terms, *effects]
    appears = {f: {i for i, t in enumerate(terms) if f in t.factors} for f in model.factors}
    return [
        (b, a)
        for b in model.factors
        for a in model.factors
        if appears[b] < appears[a]
        and {terms[i].covariates for i in appears[b]}
        & {terms[i].covariates for i in appears[a] - appears[b]}
    ]
