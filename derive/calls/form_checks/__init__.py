"""Is ``y'Ay`` a chi-square, are two forms independent, is their ratio an F? For ``y ~ N(m, V)``.

The matrices are the user's own. A verdict is True if the claim holds for all values of the
symbols, False if it is proved to fail, and None if neither could be shown. The conditions are in
`derive.calls.form_checks.conditions`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from derive.calls.exclusive import exclusive
from derive.calls.form_checks.conditions import Normal, Step, all_hold
from derive.calls.form_checks.evidence import (
    Condition,
    conditions_of,
    evidence_dict,
    evidence_tables,
    shown,
    spelled,
    summary_table,
)
from derive.calls.form_checks.inputs import read_problem
from derive.calls.form_checks.polynomials import Budget
from derive.calls.form_checks.special_cases import Case, special_cases
from derive.calls.form_checks.weights import weights_of
from derive.display.printout import Printout, Table, degrees
from derive.display.result import SCHEMA, Result

_WORK = 6e9


@dataclass(frozen=True, repr=False)
class FormCheck(Result):
    """Whether ``y'Ay / scale`` is chi-square on `df`, with `noncentrality` ``m'Am / scale``.

    Those three are None unless it is. `weights` maps each non-zero eigenvalue of ``AV`` to its
    df, where they could be found. Each of `holds_if` is a substitution that turns a no into a yes.
    """

    is_chi_square: bool | None
    df: int | sympy.Expr | None
    scale: sympy.Expr | None
    noncentrality: sympy.Expr | None
    weights: dict[sympy.Expr, int | sympy.Expr] | None
    conditions: tuple[Condition, ...]
    holds_if: tuple[Case, ...]
    notes: tuple[str, ...]

    def _printout(self) -> Printout:
        figures = {"df": self.df, "Scale, c": self.scale, "Non-centrality": self.noncentrality}
        summary = summary_table("Is y'Ay / c a chi-square?", self.is_chi_square, figures)
        conditions, *cases = evidence_tables(self.conditions, self.holds_if)
        tables = [summary, conditions]
        if self.weights and not self.is_chi_square:
            rows = tuple(
                (shown(weight), degrees(df) if isinstance(df, int) else shown(df))
                for weight, df in self.weights.items()
            )
            tables.append(Table("", ("Weight (eigenvalue of AV)", "df"), rows))
        return Printout(
            "A quadratic form in a normal y with mean m and covariance V",
            (*tables, *cases),
            self.notes,
        )

    def to_dict(self) -> dict[str, Any]:
        weights = [
            {"weight": spelled(w), "df": _plain_df(df)} for w, df in (self.weights or {}).items()
        ]
        return {
            "schema": SCHEMA,
            "is_chi_square": self.is_chi_square,
            "df": _plain_df(self.df),
            "scale": spelled(self.scale),
            "noncentrality": spelled(self.noncentrality),
            "weights": None if self.weights is None else weights,
            **evidence_dict(self.conditions, self.holds_if),
            "notes": list(self.notes),
        }


@dataclass(frozen=True, repr=False)
class IndependenceCheck(Result):
    """Whether ``y'Ay`` and ``y'By`` are independent."""

    holds: bool | None
    conditions: tuple[Condition, ...]
    holds_if: tuple[Case, ...]
    notes: tuple[str, ...]

    def _printout(self) -> Printout:
        summary = summary_table("Are y'Ay and y'By independent?", self.holds, {})
        tables = summary, *evidence_tables(self.conditions, self.holds_if)
        return Printout(
            "Two quadratic forms in a normal y with mean m and covariance V", tables, self.notes
        )

    def to_dict(self) -> dict[str, Any]:
        evidence = evidence_dict(self.conditions, self.holds_if)
        return {"schema": SCHEMA, "holds": self.holds, **evidence, "notes": list(self.notes)}


@dataclass(frozen=True, repr=False)
class RatioCheck(Result):
    """Whether ``(y'Ay / df1) / (y'By / df2)`` is an F, with the numerator's `noncentrality`.

    If only the two scales differ, the ratio is `multiplier` times an F. If more than that is
    wrong, `multiplier` and `noncentrality` are None. A df is None unless its form is chi-square.
    """

    is_f: bool | None
    df1: int | sympy.Expr | None
    df2: int | sympy.Expr | None
    noncentrality: sympy.Expr | None
    multiplier: sympy.Expr | None
    conditions: tuple[Condition, ...]
    holds_if: tuple[Case, ...]
    notes: tuple[str, ...]

    def _printout(self) -> Printout:
        figures = {"df1": self.df1, "df2": self.df2, "Non-centrality": self.noncentrality}
        figures["It is an F times"] = None if self.is_f else self.multiplier
        summary = summary_table("Is (y'Ay / df1) / (y'By / df2) an F?", self.is_f, figures)
        tables = summary, *evidence_tables(self.conditions, self.holds_if)
        return Printout(
            "A ratio of quadratic forms in a normal y with mean m and covariance V",
            tables,
            self.notes,
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "schema": SCHEMA,
            "is_f": self.is_f,
            "df1": _plain_df(self.df1),
            "df2": _plain_df(self.df2),
            "noncentrality": spelled(self.noncentrality),
            "multiplier": spelled(self.multiplier),
            **evidence_dict(self.conditions, self.holds_if),
            "notes": list(self.notes),
        }


@exclusive
def check_form(A: Any, V: Any, mean: Any = None) -> FormCheck:
    """Return whether ``y'Ay`` is a positive multiple of a chi-square, for normal ``y``.

    `A` and the covariance `V`, which may be singular, are SymPy matrices, arrays or lists of
    rows. `mean` is a vector, one value for every ``y``, or None for zero.

    >>> from sympy import Symbol, eye, ones
    >>> rho = Symbol("rho")
    >>> check = check_form(eye(4) - ones(4) / 4, (1 - rho) * eye(4) + rho * ones(4))
    >>> check.is_chi_square, check.df, check.scale
    (True, 3, 1 - rho)
    """
    normal = _normal(mean, A=A, V=V)
    law = normal.law("A")
    scale = noncentrality = None
    if law.df and law.scale:
        scale, noncentrality = (
            normal.ring.expression(law.scale),
            normal.noncentrality("A", law.scale),
        )
    weights = {scale: law.df} if law.df else None if normal.problem.slack else weights_of(normal)
    if weights and normal.problem.pooled:
        last = normal["V"].shape[0] - 1
        pure = normal.ring.expression(normal["AV"].entry(last, last))
        for weight in (weight for weight in weights if sympy.cancel(weight - pure) == 0):
            weights[weight] = normal.problem.whole_df("A", weights[weight])
    return FormCheck(
        is_chi_square=all_hold(law.steps),
        df=normal.problem.whole_df("A", law.df),
        scale=scale,
        noncentrality=noncentrality,
        weights=weights,
        conditions=conditions_of(law.steps),
        holds_if=special_cases(normal, law.steps, lambda narrowed: narrowed.law("A").steps),
        notes=_notes(normal, mean, law.steps, law.remark),
    )


@exclusive
def check_independent(A: Any, B: Any, V: Any, mean: Any = None) -> IndependenceCheck:
    """Return whether ``y'Ay`` and ``y'By`` are independent. The mean matters if `V` is singular.

    >>> from sympy import diag, eye, ones, symbols
    >>> check = check_independent(ones(2) / 2, eye(2) - ones(2) / 2, diag(*symbols("s t")))
    >>> check.holds, check.holds_if
    (False, ({t: s},))
    """
    normal = _normal(mean, A=A, B=B, V=V)
    steps = normal.independence()
    return IndependenceCheck(
        holds=all_hold(steps),
        conditions=conditions_of(steps),
        holds_if=special_cases(normal, steps, Normal.independence),
        notes=_notes(normal, mean, steps),
    )


@exclusive
def check_ratio(A: Any, B: Any, V: Any, mean: Any = None) -> RatioCheck:
    """Return whether the mean squares of ``y'Ay`` and ``y'By`` have an F for their ratio.

    That takes two independent chi-squares of one scale, the second of them central. The Residual
    form of `matrices` counts the sum of squares within the cells too.

    >>> from sympy import Symbol, eye, ones
    >>> check = check_ratio(ones(5) / 5, eye(5) - ones(5) / 5, eye(5), mean=Symbol("mu"))
    >>> check.is_f, check.df1, check.df2, check.noncentrality
    (True, 1, 4, 5*mu**2)
    """
    normal = _normal(mean, A=A, B=B, V=V)
    above, below, steps = normal.ratio()
    multiplier = noncentrality = None
    if above.df and below.df and above.scale and below.scale and all_hold(steps[:-1]):
        noncentrality = normal.noncentrality("A", above.scale)
        scales = normal.ring.expression(above.scale / below.scale)
        multiplier = sympy.S.One if steps[-1].holds else scales
    return RatioCheck(
        is_f=all_hold(steps),
        df1=normal.problem.whole_df("A", above.df),
        df2=normal.problem.whole_df("B", below.df),
        noncentrality=noncentrality,
        multiplier=multiplier,
        conditions=conditions_of(steps),
        holds_if=special_cases(normal, steps, lambda narrowed: narrowed.ratio()[2]),
        notes=_notes(normal, mean, steps, above.remark, below.remark),
    )


def _plain_df(df: int | sympy.Expr | None) -> int | str | None:
    """Return a df for JSON. It is text only if the cells' counts are symbols."""
    return spelled(df) if isinstance(df, sympy.Expr) else df


def _normal(mean: Any, **squares: Any) -> Normal:
    normal = Normal(read_problem(mean, **squares), Budget(_WORK))
    normal.check_covariance()
    return normal


def _notes(
    normal: Normal, mean: Any, steps: Sequence[Step], *remarks: str | None
) -> tuple[str, ...]:
    notes = [remark for remark in remarks if remark]
    verdict = all_hold(steps)
    if any(step.holds is not True and " - c" in step.witness and step.place for step in steps):
        notes.append("In a witness, c is the value that makes one non-zero entry agree.")
    if verdict is None and normal.problem.slack:
        notes.append(
            "Undecided is not a no: the rounding of floats may be all that is wrong. Build the "
            "matrices in SymPy from whole numbers or sympy.Rational, as X * (X.T * X).inv() * X.T "
            "with X = sympy.Matrix(...), and check again."
        )
    elif verdict is False and normal.problem.slack:
        notes.append(
            "The no is of the floats as they stand, which miss by more than rounding usually "
            "does. If they came from inverting a nearly singular matrix, build them in SymPy."
        )
    elif verdict is None and not any(
        s.holds is None and s.condition.endswith("> 0") for s in steps
    ):
        notes.append(
            "Undecided is not a no: an expression could be proved neither zero nor non-zero. "
            "Simplify the entries, or put a symbol in place of each root or function."
        )
    elif verdict is not None and any(x.free_symbols for x in normal.ring.unknowns):
        notes.append(
            "A yes holds for all values of the symbols at which nothing is divided by zero and any"
            " scale is positive."
            if verdict
            else "A no means that it fails in general. It may hold for special values."
        )
    if mean is None:
        notes.append("No mean was given, so m = 0.")
    return (*notes, *normal.notes)
