"""Spans with their covariates measured from their means, wherever that leaves the span the same.

It does when the span also holds each term that is left on dropping those covariates. A covariate
far from zero, such as a timestamp, then costs no digits.
"""

from collections.abc import Collection, Iterable, Sequence
from itertools import combinations

import numpy as np
from sympy import MatrixExpr, MatrixSymbol

from derive.model.design import Design
from derive.model.layout import Layout
from derive.model.terms import Term
from derive.theory.forms import Beyond, Forms, Marginal, Reduction, Span

_FAR = 100
"""A covariate whose mean is this many times its spread is far from zero."""

_TOO_FAR = 1e5
"""Beyond this, effects at zero that are averaged or calibrated keep fewer than four digits."""


def far_covariates(layout: Layout, distance: float) -> set[str]:
    """Return the covariates whose means are over `distance` times their spreads from zero."""
    return {
        name
        for name, centre in layout.centres.items()
        if np.any(abs(centre) > distance * layout.spread(name))
    }


def far_slopes(design: Design) -> list[str]:
    """Return the covariates far from zero that have a slope for each level of some factor."""
    sloped = {name for term in design.model.terms if term.factors for name in term.covariates}
    return sorted(sloped and sloped & far_covariates(design.layout, _FAR))


def lost_origins(design: Design, term: Term) -> list[str]:
    """Return the covariates at whose zero a term's effects lie, if that is too far to compute.

    A term that no other contains is spared: its span alone is needed, and `Centring` keeps that.
    """
    terms, far = design.model.terms, far_covariates(design.layout, _TOO_FAR)
    if not far or not any(other.contains(term) for other in terms):
        return []
    wider = (
        t for t in terms if term.determines <= t.determines and {*term.covariates} < {*t.covariates}
    )
    names = (c for t in wider for c in t.covariates if c not in (*term.covariates, *t.shifted))
    return [name for name in dict.fromkeys(names) if name in far]


def free_origins(term: Term, held: Collection[Term]) -> tuple[str, ...]:
    """Return the term's covariates whose origins do not matter beside the `held` terms."""

    def is_held(dropped: Iterable[str]) -> bool:
        rest = set(term.covariates).difference(dropped)
        return not (rest or term.factors or term.through_origin) or any(
            set(other.covariates) == rest and term.determines <= other.determines for other in held
        )

    free: tuple[str, ...] = ()
    for name in term.covariates:
        others = (part for size in range(len(free) + 1) for part in combinations(free, size))
        if all(is_held((*part, name)) for part in others):
            free += (name,)
    return free


class Centring:
    """Rewrites the expressions of one design. `symbols` holds the new ones by name, each with the
    symbol that it stands for and the covariates to centre."""

    def __init__(self, design: Design, forms: Forms) -> None:
        self._model, self._forms = design.model, forms
        self._terms = {symbol: term for term, symbol in forms.incidence.items()}
        self._far = far_covariates(design.layout, _FAR)
        self.symbols: dict[str, tuple[str, tuple[str, ...]]] = {}

    def __call__(self, expr: MatrixExpr) -> MatrixExpr:
        if not self._model.covariates:
            return expr
        if isinstance(expr, Span):
            return self._span(expr, self._held(expr))
        if isinstance(expr, Marginal):
            weights, tested, rest, finer = expr.args
            held = self._held(rest)
            shared = self._shared([tested, *finer.args], held)
            return Marginal(weights, shared[0], self(rest), Span(*shared[1:]))
        if isinstance(expr, Reduction):
            return Reduction(expr.args[0], *map(self, expr.args[1:]))
        return expr

    def _held(self, span: Span) -> set[Term]:
        return {self._terms[block] for block in span.args if block in self._terms}

    def _symbol(
        self, term: Term, centred: Collection[str], symbol: MatrixExpr | None = None
    ) -> MatrixExpr:
        symbol = self._forms.incidence[term] if symbol is None else symbol
        if not centred:
            return symbol
        name = symbol.name + "c" + "".join(str(int(c in centred)) for c in term.covariates)
        self.symbols[name] = symbol.name, tuple(centred)
        return MatrixSymbol(name, *symbol.shape)

    def _shared(self, blocks: Sequence[MatrixExpr], held: set[Term]) -> list[MatrixExpr]:
        """Return the blocks of one hypothesis, centred alike, as they must have one origin."""
        terms = [self._forms.term_of(block.name) for block in blocks]
        centred = set.intersection(*(set(free_origins(term, held)) for term in terms))
        return [self._symbol(t, centred, block) for t, block in zip(terms, blocks, strict=True)]

    def _span(self, span: Span, held: set[Term]) -> Span:
        blocks = []
        for block in span.args:
            if isinstance(block, Beyond):
                finer, coarser = block.args
                shared = self._shared(finer.args, held & self._held(coarser))
                blocks.append(Beyond(Span(*shared), self(coarser)))
            elif (term := self._terms.get(block)) is None:
                blocks.append(block)
            else:
                centred = free_origins(term, held)
                blocks.append(self._symbol(term, centred))
                if self._far.intersection(term.covariates).difference(centred):
                    # These columns are all but constant, and would lose their margins' slopes.
                    margins = (other for other in self._model.terms if term.contains(other))
                    blocks += [self._symbol(t, c) for t in margins if (c := free_origins(t, held))]
        return Span(*dict.fromkeys(blocks))
