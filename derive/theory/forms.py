"""Every sum of squares, written once, as a SymPy matrix expression in cell space.

A form ``A`` gives the sum of squares ``m' A m`` of the cell means ``m``. The expressions use
the diagonal ``D`` of the cells' precisions (their counts, or their sums of weights), the columns
``Z`` of each term (its incidence matrix, times any covariates), the covariance ``G`` of each
restricted term's effects, and three operations: `Span`, `Beyond` and `Reduction`. A backend
(balanced, exact or compiled) is an implementation of those three. A fourth, `Marginal`, is only a
faster way to write one pattern of them.

The symbols are numbered, so that no text of a user's can reach generated code.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any

from sympy import Add, Basic, Identity, MatMul, MatrixExpr, MatrixSymbol, Symbol

from derive.model.averaging import Averaging, averaged_over
from derive.model.terms import RESIDUAL, Model, Term
from derive.options import SSType

CELLS = Symbol("c", integer=True, positive=True)
COUNTS = MatrixSymbol("D", CELLS, CELLS)
UNIT = Identity(CELLS)
INTERCEPT = MatrixSymbol("Z0", CELLS, 1)
HARMONIC_MEAN = Symbol("h", positive=True)


class _Operation(MatrixExpr):
    def __new__(cls, *args: MatrixExpr) -> "_Operation":
        return Basic.__new__(cls, *args)

    @property
    def shape(self) -> tuple[Any, Any]:
        return CELLS, CELLS


class Span(_Operation):
    """``Span(X, Y, ...)``: the matrices side by side."""

    @property
    def shape(self) -> tuple[Any, Any]:
        return CELLS, Add(*(block.cols for block in self.args))


class Beyond(_Operation):
    """``Beyond(X2, X)`` is ``X2 X2' (I - P(X))``: what the terms X2 add to X, free of any coding.

    Its span is the same whatever weights the projection takes, so it needs no counts.
    """


class Reduction(_Operation):
    """``Reduction(W, X, Y)`` is ``W (P(X) - P(Y))``, where ``P(X) = X (X'WX)^- X'W``.

    Y's span lies inside X's. The form is the fall in the weighted residual sum of squares.
    """


class Marginal(_Operation):
    """``Marginal(W, X1, X0, X2)``: the Type III form of the term X1, as one operation.

    It equals ``Reduction(W, Span(X0, X1, X2), Span(X0, Beyond(X2, Span(X0, X1))))``, which
    subtracts two nearly full projections. Knowing the three parts, a backend can find the few
    contrasts between them directly. It comes only from `Forms.rewrite`.
    """


class Forms:
    """The forms of one model. Made by `forms_of`.

    `error_term` is a random term with one level for each row, if there is one. It then takes
    the residual's place in Wald's test and the equalized test. `error_groups` names the
    variances of ``Residual(group)``, each of which has a line of its own after the pooled one.
    """

    def __init__(
        self,
        model: Model,
        error_term: Term | None,
        averaging: Averaging,
        error_groups: tuple[str, ...] = (),
    ) -> None:
        self.model = model
        self.error_term = error_term
        self.averaging = averaging
        self.stretched: dict[str, tuple[Term, list[str]]] = {}
        """By symbol: a term whose columns are stretched by the root of the number of levels that
        a marginal mean averages over, and the factors of those levels."""
        self.units: dict[str, tuple[Term, ...]] = {}
        """By symbol: the terms by whose sizes some weights go."""
        self.incidence: dict[Term, MatrixSymbol] = {}
        self.restriction: dict[Term, MatrixSymbol] = {}
        for number, term in enumerate(model.terms, start=1):
            levels = Symbol(f"q{number}", integer=True, positive=True)
            self.incidence[term] = MatrixSymbol(f"Z{number}", CELLS, levels)
            if term.centred:
                self.restriction[term] = MatrixSymbol(f"G{number}", levels, levels)
        self.error_groups = error_groups
        self.outside = {
            name: MatrixSymbol(f"E{number}", CELLS, Symbol(f"e{number}", integer=True))
            for number, name in enumerate(error_groups, start=1)
        }
        """For each group of errors, columns that fit every cell outside it exactly."""
        self._sums: dict[SSType, dict[str, MatrixExpr]] = {}

    @property
    def error_variances(self) -> tuple[str, ...]:
        return self.error_groups or (RESIDUAL,)

    @property
    def components(self) -> tuple[str, ...]:
        """The names of the variance components, the errors' last."""
        return (*(term.name for term in self.model.random_terms), *self.error_variances)

    def rewrite(self, expr: MatrixExpr) -> MatrixExpr:
        """An equal expression that is cheaper to evaluate, or else `expr` itself."""
        return self._rewrites.get(expr, expr)

    @cached_property
    def _rewrites(self) -> dict[MatrixExpr, MatrixExpr]:
        terms, rewrites = self.model.terms, {}
        for term in terms:
            containing = [other for other in terms if other.contains(term)]
            if containing and all(other.covariates == term.covariates for other in containing):
                finer = [self.incidence[other] for other in containing]
                rewrites[self.sums_of_squares(3)[term.name]] = Marginal(
                    COUNTS, self.incidence[term], self.span(beside(term, terms)), Span(*finer)
                )
        return rewrites

    @cached_property
    def _containing(self) -> dict[str, frozenset[str]]:
        terms = self.model.terms
        return {term.name: frozenset(t.name for t in terms if t.contains(term)) for term in terms}

    def finest(self, terms: Iterable[Term]) -> list[Term]:
        """The terms that no other contains. The rest add nothing to their span."""
        given = list(terms)
        names, containing = {term.name for term in given}, self._containing
        kept = (term for term in given if containing[term.name].isdisjoint(names))
        return sorted(kept, key=lambda term: term.depth, reverse=True)

    def span(self, terms: Iterable[Term]) -> Span:
        """These terms, and the intercept if the model has one."""
        finest = self.finest(terms)
        needed = self.model.intercept and all(term.covariates for term in finest)
        intercept = [INTERCEPT] if needed else []
        return Span(*intercept, *(self.incidence[term] for term in finest))

    def effects(self, term: Term) -> MatrixExpr:
        """The columns in which a term's effects lie: ``Z``, or ``Z G`` if it is restricted."""
        if term.centred:
            return MatMul(self.incidence[term], self.restriction[term])
        return self.incidence[term]

    def widen(self, span: Span, terms: Iterable[Term]) -> Span:
        """A span with the effects of further terms."""
        terms = list(terms)
        free = self.finest(term for term in terms if not term.centred)
        restricted = (term for term in terms if term.centred)
        return Span(*span.args, *map(self.effects, (*free, *restricted)))

    def _null(self, term: Term, among: Sequence[Term], finer: Sequence[MatrixExpr]) -> Span:
        """``X0, X2 X2' (I - P(X0, X1))``, with `finer` as X2."""
        rest = self.finest(beside(term, among))
        if not finer:
            return self.span(rest)
        return Span(*self.span(rest).args, Beyond(Span(*finer), self.span([*rest, term])))

    def type_three_null(self, term: Term) -> Span:
        """The means that meet the term's Type III hypothesis, which takes all terms as fixed."""
        terms = self._type_three_terms(term)
        return self._null(term, terms, [self.incidence[t] for t in terms if t.contains(term)])

    def _type_three_terms(self, term: Term) -> list[Term]:
        """Return the terms that a term's Type III form fits. A user's matrix that contains the term
        has no levels to average over, so it is left out, as it is in Type II."""
        return [
            other
            for other in self.model.terms
            if other.covariates in ((), term.covariates) or not other.contains(term)
        ]

    def averaged_columns(self, term: Term) -> list[MatrixExpr]:
        """The columns of the fixed terms that contain a fixed term, as its null needs them.

        `Beyond` leaves effects whose plain sum over each of the term's levels is zero. Where the
        nests are unequal it is a weighted sum that must be, and stretching the columns sees to it.
        """
        model = self.model
        finer = {t: averaged_over(model, t, term) for t in model.fixed_terms if t.contains(term)}
        if all(self.averaging.uneven.isdisjoint(factors) for factors in finer.values()):
            return [self.incidence[other] for other in finer]
        columns = []
        for other, factors in finer.items():
            name = f"{self.incidence[other].name}_{self.incidence[term].name}"
            self.stretched[name] = other, factors
            columns.append(MatrixSymbol(name, *self.incidence[other].shape))
        return columns

    def term_of(self, symbol: str) -> Term:
        """The term whose columns, plain or stretched, a symbol stands for."""
        if symbol in self.stretched:
            return self.stretched[symbol][0]
        return next(term for term, own in self.incidence.items() if own.name == symbol)

    def marginal_null(self, term: Term) -> Span:
        """The means in which a fixed term's marginal means show no effect of it. Where they are
        not estimable, it is the Type III hypothesis of the fixed terms alone."""
        return self._null(term, self.model.fixed_terms, self.averaged_columns(term))

    def hypothesis(self, term: Term) -> Reduction:
        """A form that is zero on just those means that meet a fixed term's marginal null."""
        return Reduction(COUNTS, self.span(self.model.fixed_terms), self.marginal_null(term))

    def unit_weights(self, units: Sequence[Term]) -> MatrixSymbol:
        """``D / (1 + n / median n)``, with ``n`` the size of a cell's level of a random term: its
        rows, or for a slope the sum of its squared covariate, beyond the level's other effects.

        That is what generalized least squares would do if the term's variance were the error's
        over the median size. Where several terms cross, their ratios add.
        """
        name = "W_" + "_".join(self.incidence[unit].name for unit in units)
        self.units[name] = tuple(units)
        return MatrixSymbol(name, CELLS, CELLS)

    def sum_of_squares(self, term: Term, ss: SSType) -> MatrixExpr:
        """The form of one term."""
        terms = self.model.terms
        if ss == 3:
            fitted = self.span(self._type_three_terms(term))
            return Reduction(COUNTS, fitted, self.type_three_null(term))
        given = beside(term, terms) if ss == 2 else terms[: terms.index(term)]
        spans = self.span([*given, term]), self.span(given)
        if ss == "unweighted":
            return MatMul(HARMONIC_MEAN, Reduction(UNIT, *spans))
        return Reduction(COUNTS, *spans)

    def sums_of_squares(self, ss: SSType) -> dict[str, MatrixExpr]:
        """The form of each line of the table."""
        if ss not in self._sums:
            forms = {term.name: self.sum_of_squares(term, ss) for term in self.model.terms}
            self._sums[ss] = forms | {RESIDUAL: self.residual} | self.group_residuals
        return self._sums[ss]

    @cached_property
    def residual(self) -> Reduction:
        """The lack of fit of the cell means. The within-cell sum of squares adds to it."""
        return Reduction(COUNTS, Span(UNIT), self.span(self.model.terms))

    @cached_property
    def group_residuals(self) -> dict[str, Reduction]:
        """The part of the lack of fit that lies within each group of errors.

        Its contrasts involve that group's cells alone, and no term's effects. With the sum of
        squares within those cells it is the group's variance times a chi-square.
        """
        fitted = self.span(self.model.terms).args
        return {
            name: Reduction(COUNTS, Span(UNIT), Span(outside, *fitted))
            for name, outside in self.outside.items()
        }

    @property
    def error_lines(self) -> dict[str, Reduction]:
        """The forms that each measure one error variance and nothing else, by its name."""
        return self.group_residuals or {self.error_name: self.error}

    @cached_property
    def error(self) -> Reduction:
        """The residual of the model without its `error_term`."""
        kept = [term for term in self.model.terms if term != self.error_term]
        return Reduction(COUNTS, Span(UNIT), self.span(kept))

    @property
    def error_name(self) -> str:
        """The line of the table that `error` is."""
        return RESIDUAL if self.error_term is None else self.error_term.name

    def others(self, term: Term, sparing: Sequence[Term] = ()) -> Span:
        """What a test of `term` projects out: all other terms but those in `sparing`.

        For a fixed term, the fixed terms that contain it are taken as in Type III.
        """
        fixed = self.model.fixed_terms
        means = self.span(fixed) if term.random else self.marginal_null(term)
        left = (term, self.error_term, *sparing)
        return self.widen(means, (other for other in self.model.random_terms if other not in left))

    def wald(self, term: Term) -> Reduction:
        """The numerator of Wald's test: what the term adds to all the others."""
        others = self.others(term)
        return Reduction(COUNTS, self.widen(others, [term]), others)

    @cached_property
    def all_random(self) -> Reduction:
        """What the random terms together add to the fixed ones."""
        means = self.span(self.model.fixed_terms)
        random = (term for term in self.model.random_terms if term != self.error_term)
        return Reduction(COUNTS, self.widen(means, random), means)


def beside(term: Term, among: Sequence[Term]) -> list[Term]:
    """X0: the terms that neither are `term` nor contain it."""
    return [other for other in among if other.name != term.name and not other.contains(term)]


@lru_cache(maxsize=64)
def forms_of(
    model: Model,
    error_term: Term | None = None,
    averaging: Averaging | None = None,
    error_groups: tuple[str, ...] = (),
) -> Forms:
    """The forms of a model, built once.

    >>> from derive.model.terms import parse_model
    >>> forms_of(parse_model("A*B")).sums_of_squares(3)["A"]
    Reduction(D, Span(Z3), Span(Z2, Beyond(Span(Z3), Span(Z2, Z1))))
    """
    return Forms(model, error_term, averaging or Averaging(), error_groups)
