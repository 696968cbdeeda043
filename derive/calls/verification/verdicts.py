"""The conditions for a chi-square, for independence and on ranks, each decided with its evidence.

V is positive definite and linear in the components. So ``A V A = c A`` and ``A V B = 0`` hold for
all parameter values just when they hold for each ``V_k``, and the ``V_k`` that fail are the
components that would have to vanish.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from derive.algebra.families.within_units import WithinUnits
from derive.algebra.subspaces import echelon
from derive.algebra.survival import Survival, survival_of_groups
from derive.algebra.symbolic import Condition, SymbolicBackend, Witness
from derive.display.printout import Math
from derive.display.shorthand import Alias
from derive.model.terms import Model, Term, is_error
from derive.options import SSType
from derive.theory.expectation import MeanSquares
from derive.theory.plan import Plan, added_rank, is_estimable, nuisance_terms

_MIXED = Math(
    "c (1 - c), with c = tr(A V_k) / df,", r"c(1 - c),\ c = \operatorname{tr}(AV_k)/\mathrm{df},"
)


@dataclass(frozen=True)
class Verdict:
    """One identity, with a witness for each component that breaks it."""

    witnesses: tuple[Witness, ...] = ()
    condition: Condition | None = None

    @property
    def holds(self) -> bool:
        return not self.witnesses

    @property
    def offenders(self) -> tuple[str, ...]:
        return tuple(witness.component for witness in self.witnesses)


@dataclass(frozen=True)
class Line:
    """All that is proved of one sum of squares. The verdicts are None if it has no df."""

    name: str
    random: bool
    df: sympy.Expr
    coefficients: Mapping[str, sympy.Expr]
    fixed: sympy.Expr
    fixed_terms: tuple[str, ...]
    always: Verdict | None
    under_null: Verdict | None

    def scale(self, vanishing: Sequence[str] = ()) -> dict[str, sympy.Expr]:
        """Return the coefficients of c, once these components are zero."""
        return {k: value for k, value in self.coefficients.items() if k not in vanishing}


@dataclass(frozen=True)
class Ranks:
    """`wald` is the rank that a term adds to all the others. A fixed term has `estimable` df of
    the `complete` df that it would have with no cell empty. `marginal` says that those are
    contrasts of its marginal means."""

    wald: sympy.Expr
    estimable: sympy.Expr | None = None
    complete: sympy.Expr | None = None
    marginal: bool = True

    @property
    def is_estimable(self) -> bool | None:
        if self.complete is None:
            return None if self.marginal else False
        return self.marginal and bool(self.estimable == self.complete)


@dataclass(frozen=True)
class Findings:
    """All that is proved of one design. `residual_df` counts a term that serves as the error."""

    model: Model
    ss: SSType
    rows: sympy.Expr
    residual_df: sympy.Expr
    lines: Mapping[str, Line]
    pairs: Mapping[tuple[str, str], Verdict]
    ranks: Mapping[str, Ranks]
    confounding: Mapping[str, tuple[str, ...] | None]
    plans: Mapping[str, Plan]
    recommended: Mapping[str, Plan]
    survivals: Mapping[str, Survival]
    epsilon: Mapping[str, sympy.Expr]
    varying: str
    """What the symbols in a condition are, in a word."""
    aliases: tuple[Alias, ...]
    label_names: tuple[str, ...]
    """What the labels of a cell are."""


def chi_square(
    backend: SymbolicBackend, table: MeanSquares, name: str
) -> tuple[Verdict, Verdict] | tuple[None, None]:
    """Return whether a sum of squares is a scaled chi-square: always, and under its term's null.

    A component with no coefficient has ``tr(A V_k) = 0``, so ``A V_k = 0``, and cannot offend.
    """
    form, line = table.forms[name], table.lines[name]
    if line.df == 0:
        return None, None
    if table.mixes_variances(name):
        # Within the cells, the eigenvalues of A V_k are 1 in the group k and 0 in the others.
        shares = {k: backend.difference(c * (1 - c), 0) for k, c in line.coefficients.items()}
        mixed = Verdict(tuple(Witness(k, value=x, quantity=_MIXED) for k, x in shares.items()))
        return mixed, mixed
    failing = [k for k in line.coefficients if not backend.is_scaled_projector(form, k)]
    always = _verdict(backend, form, None, failing)
    if name not in failing or is_error(name):
        return always, always
    witnesses = tuple(witness for witness in always.witnesses if witness.component != name)
    rest = [witness.component for witness in witnesses]
    return always, Verdict(witnesses, backend.condition(form, None, rest) if rest else None)


def independence(backend: SymbolicBackend, table: MeanSquares, first: str, second: str) -> Verdict:
    """Return whether two sums of squares are independent."""
    form, other = table.forms[first], table.forms[second]
    shared = [k for k in table.lines[first].coefficients if k in table.lines[second].coefficients]
    shared += backend.correlations
    failing = [k for k in shared if not backend.is_uncorrelated(form, other, k)]
    return _verdict(backend, form, other, failing)


def _verdict(backend: SymbolicBackend, form: Any, other: Any, failing: Sequence[str]) -> Verdict:
    if not failing:
        return Verdict()
    witnesses = tuple(backend.witness(form, other, component) for component in failing)
    return Verdict(witnesses, backend.condition(form, other, failing))


def ranks(backend: SymbolicBackend, term: Term) -> Ranks:
    forms = backend.forms
    wald = added_rank(backend, forms.others(term), [term])
    if term.random:
        return Ranks(wald)
    estimable = added_rank(backend, forms.marginal_null(term), [term])
    return Ranks(wald, estimable, backend.complete_df(term), is_estimable(backend, term))


def confounding(backend: SymbolicBackend) -> dict[str, tuple[str, ...] | None]:
    """Return, for each component, those that can stand in for it; or None if it is identifiable.

    The data free of the fixed effects identify a component unless its ``V_k`` there is a linear
    combination of the others. Rows within a cell, if there are any, identify the error's.
    """
    components = backend.forms.components
    names = tuple(name for name in components if backend.within_df_of(name) == 0)
    found: dict[str, tuple[str, ...] | None] = dict.fromkeys(components)
    rows = echelon(backend.covariance_signatures(names))
    names += backend.parameters
    for free in (index for index in range(len(names)) if index not in rows):
        tied = [names[pivot] for pivot, row in rows.items() if row[free]] + [names[free]]
        for name in tied:
            if name in found and found[name] is None:
                found[name] = tuple(other for other in tied if other != name)
    return found


def under_covariance(
    backend: SymbolicBackend, table: MeanSquares
) -> tuple[dict[str, Survival], dict[str, sympy.Expr]]:
    """Return what unequal or correlated errors make of each usual F, and Box's epsilons."""
    if backend.alike is not None:
        return survival_of_groups(backend, backend.alike, table.ss), {}
    if not isinstance(backend, WithinUnits):
        return {}, {}
    found = {term.name: backend.survival(table.ss, term) for term in table.model.terms}
    forms = {name: form for name, form in table.forms.items() if table.lines[name].df != 0}
    return (
        {name: survival for name, survival in found.items() if survival},
        {name: backend.epsilon(form) for name, form in forms.items()},
    )


def planned(backend: SymbolicBackend, table: MeanSquares, term: Term) -> Plan:
    """Return the plan of a term's test. A limit of size is raised here as an error, where a plan
    would take it for one more obstacle."""
    plan = backend.plan(table, term)
    if not plan.exact:
        nuisance_terms(table.backend, term)
    return plan
