"""What becomes of an F test that is exact for independent errors of one variance."""

from dataclasses import dataclass

from sympy import MatrixExpr

from derive.algebra.symbolic import Condition, SymbolicBackend
from derive.display.formulas import variance_symbol
from derive.model.terms import RESIDUAL
from derive.options import SSType
from derive.theory.forms import Forms
from derive.theory.plan import Plan


@dataclass(frozen=True)
class Survival:
    """`condition` says when the F against this line stays exact; it is None if it always does."""

    against: str
    condition: Condition | None


def f_ratio(forms: Forms, ss: SSType, plan: Plan) -> tuple[MatrixExpr, MatrixExpr] | None:
    """Return the forms of a plan's numerator and denominator, if its test is an F ratio."""
    if plan.method == "ratio":
        sums = forms.sums_of_squares(ss)
        return sums[plan.term.name], sums[str(plan.against)]
    if plan.method == "adjusted":
        return plan.numerators[0], plan.squares[str(plan.against)]
    return (forms.wald(plan.term), forms.error) if plan.method == "wald" else None


def survival_of_groups(
    backend: SymbolicBackend, plain: SymbolicBackend, ss: SSType
) -> dict[str, Survival]:
    """Return the fate of each F test of `plain` once each group has its own error variance."""
    table, groups = plain.mean_squares(ss), backend.forms.error_groups
    first, *others = map(variance_symbol, groups)
    if_equal = Condition(tuple((first, other) for other in others), necessary=False)

    def holds(above: MatrixExpr, below: MatrixExpr, group: str) -> bool:
        """Both are chi-squares, in the proportion that one variance gives them, and independent."""
        left = backend.trace(above, group) * backend.trace(below, RESIDUAL)
        right = backend.trace(below, group) * backend.trace(above, RESIDUAL)
        return (
            backend.difference(left, right) == 0
            and all(backend.is_scaled_projector(form, group) for form in (above, below))
            and backend.is_uncorrelated(above, below, group)
        )

    found = {}
    for term in table.model.terms:
        plan = plain.recommend(table, term)
        if pair := f_ratio(plain.forms, ss, plan):
            pools = plan.against == RESIDUAL and backend.within_df != 0
            kept = not others or (not pools and all(holds(*pair, group) for group in groups))
            found[term.name] = Survival(str(plan.against), None if kept else if_equal)
    return found
