"""What the balanced and the exact backend share, and the evidence that they give for a verdict."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from types import MappingProxyType
from typing import Any, TypeAlias

import sympy
from flint import fmpq_mat
from sympy import MatrixExpr

from derive.algebra.arithmetic import Rationals
from derive.display.printout import Math
from derive.display.shorthand import Alias
from derive.model.terms import Model, Term
from derive.options import SSType
from derive.theory.backend import Backend
from derive.theory.expectation import MeanSquares
from derive.theory.forms import COUNTS, Forms, Span
from derive.theory.lambdification import Values, lambdify_form
from derive.theory.plan import Plan, plan_test
from derive.theory.recommendation import recommend

Spectrum: TypeAlias = tuple[tuple[sympy.Expr, sympy.Expr], ...]
"""Eigenvalues, each with its multiplicity."""


@dataclass(frozen=True)
class Witness:
    """Why an identity fails for one variance component.

    Either `value` is the non-zero entry at `cells`, with the symbols set as in `at`; or
    `weights` lists the component's unequal eigenvalues, each with its multiplicity; or `value` is
    that of a `quantity` that would have to be zero.
    """

    component: str
    cells: tuple[tuple[Any, ...], ...] = ()
    value: sympy.Expr | None = None
    at: tuple[tuple[sympy.Symbol, int], ...] = ()
    weights: Spectrum = ()
    quantity: Math | None = None


@dataclass(frozen=True)
class Condition:
    """Equations in the symbols that make a failed identity hold.

    If `necessary`, it holds only then; with no equations, that means for no values at all.
    """

    equations: tuple[tuple[sympy.Expr, sympy.Expr], ...]
    necessary: bool


class SymbolicBackend(Backend):
    """A backend in exact arithmetic. It is its own set of operators for `lambdify_form`.

    In the methods that take `other`, None asks about ``A V_k A = c A``, and a second form about
    ``A V_k B = 0``.
    """

    rows: sympy.Expr
    """The number of observations."""

    notes: tuple[str, ...]
    """What a reader should know of the design, and what is assumed of its symbols."""

    parameters: tuple[str, ...] = ()
    """The unknowns of the covariance other than the variance components."""

    correlations: Mapping[str, tuple[str, str]] = MappingProxyType({})
    """By name, each pair of random terms that has a covariance. No one form may see both."""

    aliases: tuple[Alias, ...] = ()
    """Polynomials that are printed by name."""

    label_names: tuple[str, ...] = ()
    """What the labels of a witness's cells are, if they are not the factors and covariates."""

    alike: "SymbolicBackend | None" = None
    """With a variance for each group of errors, the same design with one variance."""

    varying = "counts"
    """What the symbols of a `Condition` are, in a word."""

    def __init__(self, forms: Forms, arithmetic: Rationals, values: Mapping[str, Any]) -> None:
        self.forms = forms
        self.arithmetic = arithmetic
        self._values = Values(values, self._made)
        self._evaluated: dict[MatrixExpr, Any] = {}

    def _made(self, name: str) -> Any:
        """Return the value of a symbol that only some tests need. Weights on the units change a
        test's power but none of its df, so the counts stand in for them."""
        if name in self.forms.units:
            return self._values[COUNTS.name]
        return self.stretched(*self.forms.stretched[name])

    def stretched(self, term: Term, factors: list[str]) -> Any:
        """Return a term's columns, each times the root of the number of levels averaged over."""
        return self.evaluate(self.forms.incidence[term])

    def evaluate(self, expr: MatrixExpr) -> Any:
        """Return a span or a form. A plan asks for many spans of few blocks, so each is kept."""
        if expr not in self._evaluated:
            if isinstance(expr, Span):
                self._evaluated[expr] = self.span(*map(self.evaluate, expr.args))
            else:
                self._evaluated[expr] = lambdify_form(expr)(self, self._values)
        return self._evaluated[expr]

    def difference(self, left: Any, right: Any) -> sympy.Expr:
        if left == right:
            return sympy.S.Zero
        return self.arithmetic.write(self.arithmetic.read(left) - self.arithmetic.read(right))

    def mean_squares(self, ss: SSType) -> MeanSquares:
        return MeanSquares(self, ss)

    def plan(self, table: MeanSquares, term: Term) -> Plan:
        """Return the test of a term. A family withdraws one whose assumptions it does not meet."""
        return plan_test(table, term)

    def recommend(self, table: MeanSquares, term: Term) -> Plan:
        """Return the test to report. A family withdraws one whose assumptions it does not meet."""
        return recommend(table, term)

    def padding_ranks(self, term: Term, others: Span, chain: Sequence[Term]) -> Sequence[Any]:
        """Return the upper bound, which holds whatever the symbols are."""
        spans = (self.forms.widen(others, [link]) for link in chain)
        return [self.difference(self.rank(span), self.rank(others) + 1) for span in spans]

    def spectrum(self, form: MatrixExpr, component: str) -> Spectrum | None:
        """Return the eigenvalues of ``A V_k`` on the form's range, where the algebra shows them."""
        return None

    @abstractmethod
    def span(self, *blocks: Any) -> Any:
        """Return the operator for `Span`."""

    @abstractmethod
    def beyond(self, finer: Any, span: Any) -> Any:
        """Return the operator for `Beyond`."""

    @abstractmethod
    def reduction(self, weights: Any, larger: Any, smaller: Any) -> Any:
        """Return the operator for `Reduction`."""

    def marginal(self, weights: Any, tested: Any, rest: Any, finer: Any) -> Any:
        """Return the operator for `Marginal`. In exact arithmetic it has no shorter way than its
        definition, so these backends evaluate the forms as they are written."""
        null = self.span(rest, self.beyond(finer, self.span(rest, tested)))
        return self.reduction(weights, self.span(rest, tested, finer), null)

    @abstractmethod
    def trace_product(self, form: MatrixExpr, j: str, other: MatrixExpr, k: str) -> sympy.Expr:
        """Return ``tr(A V_j B V_k)``. Twice that is a term in the covariance of the two forms."""

    @abstractmethod
    def fixed_quadratic(self, form: MatrixExpr, terms: Sequence[Term]) -> sympy.Expr | None:
        """Return ``m' A m / df`` for the effects of `terms`; None if it is too long to write
        out."""

    @abstractmethod
    def complete_df(self, term: Term) -> Any:
        """Return the df that a fixed term would have among the fixed terms with no cell empty."""

    @abstractmethod
    def covariance_signatures(self, components: Sequence[str]) -> fmpq_mat:
        """Return a column for each component. The columns have just the linear dependences that the
        ``V_k`` have, once the fixed effects are projected out."""

    @abstractmethod
    def witness(self, form: MatrixExpr, other: MatrixExpr | None, component: str) -> Witness:
        """Return the evidence against an identity that fails."""

    def condition(
        self, form: MatrixExpr, other: MatrixExpr | None, components: Sequence[str]
    ) -> Condition | None:
        """Return the equations under which a failed identity would hold, if they can be found."""
        return None


def correlations_of(model: Model) -> dict[str, tuple[str, str]]:
    """Return each pair of random terms that has a covariance, under that covariance's name."""
    pairs = (pair for block in model.correlated for pair in combinations(block.terms, 2))
    return {f"cov({first}, {second})": (first, second) for first, second in pairs}


def withdrawn(plan: Plan, reason: str) -> Plan:
    """Return the plan without its exact test."""
    kept = Plan(plan.term, plan.denominator, lopsided=plan.lopsided, estimable=plan.estimable)
    return replace(kept, obstacles=(*plan.obstacles, reason)).approximated()
