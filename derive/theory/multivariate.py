"""When Hotelling's or Wilks's test of a fixed term is exact, whatever a unit's covariance is.

Write the cell means as a table of units x occasions. The test is exact under three conditions.

1. The term's contrasts are ``C (x) M``: q contrasts C between the units, of p contrasts M within.
2. Whatever contributes variance to them is independent between the units, and has the same
   covariance in each. Any other random term is fitted as if it were fixed.
3. That leaves the units at least p df.

Each unit's p scores on M are then independent draws with one covariance, as in a multivariate
analysis of variance. A backend only supplies the ranks, through a `UnitTable`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from sympy import MatrixExpr

from derive.errors import LimitError
from derive.model.terms import Term
from derive.theory.backend import Backend
from derive.theory.plan import Plan


class UnitTable(ABC):
    """A design's cells as units x occasions, with errors that are alike in every unit.

    `unit` names the units. `unlike` holds the random terms whose effects are shared between units,
    or may have a different covariance in one unit than in another.
    """

    unit: str
    unlike: Sequence[Term]

    @abstractmethod
    def ranks(self, form: MatrixExpr) -> tuple[Any, Any]:
        """Return the least p and q for which the form's contrasts lie in some ``C (x) M``."""

    @abstractmethod
    def error_df(self, form: MatrixExpr) -> Any:
        """Return the df of the units' scores on M, once the fixed and unlike terms are fitted."""


class Scores(NamedTuple):
    """A hypothesis as `between` contrasts of the units' `within` scores, with `df` for error."""

    table: Any
    within: Any
    between: Any
    df: Any


def scores_in(backend: Backend, table: UnitTable, term: Term) -> Scores | None:
    """Return a fixed term's scores in these units, if it meets the first two conditions."""
    form = backend.forms.hypothesis(term)
    if any(backend.has_variance_from(form, other.name) for other in table.unlike):
        return None
    if (rank := backend.rank(form)) == 0:
        return None
    try:
        within, between = table.ranks(form)
        if backend.difference(within * between, rank) != 0:
            return None
        df = table.error_df(form)
    except LimitError:
        return None
    return None if df == 0 else Scores(table, within, between, df)


def scores_of(backend: Backend, term: Term) -> Scores | None:
    """Return a fixed term's scores in the finest units that have them."""
    return next(filter(None, (scores_in(backend, t, term) for t in backend.unit_tables())), None)


def multivariate_test(backend: Backend, plan: Plan) -> Plan:
    """Return Hotelling's or Wilks's test of a fixed term if one is exact, and else `plan`."""
    if (scores := scores_of(backend, plan.term)) is None:
        return plan
    table, within, between, df = scores
    df2 = backend.difference(df + 1, within)
    if getattr(df2, "is_number", True) and df2 < 1:
        return plan.blocked(f"{table.unit} has too few levels for Hotelling's test")
    plan = replace(plan, df1=backend.difference(within * between, 0), against=table.unit)
    method = "hotelling" if between == 1 else "wilks"
    return replace(plan, method=method, df2=df2 if 1 in (within, between) else None)
