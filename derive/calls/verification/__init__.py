"""Prove or refute, in exact arithmetic, each step from the sums of squares to an F test."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from typing import Any

import sympy

from derive.algebra.arguments import kept, symbolic_backend
from derive.algebra.own.inputs import OwnDesign
from derive.algebra.survival import Survival
from derive.algebra.symbolic import Condition, SymbolicBackend, Witness
from derive.calls.ems_table import coefficients_of, design_notes, fixed_part, lopsided_notes
from derive.calls.exclusive import exclusive
from derive.calls.verification.derivation import Derivation, derivation_of
from derive.calls.verification.tables import printout_of_findings
from derive.calls.verification.verdicts import (
    Findings,
    Line,
    Verdict,
    chi_square,
    confounding,
    independence,
    planned,
    ranks,
    under_covariance,
)
from derive.display.formulas import in_text, source, sources, variance_symbol
from derive.display.printout import Printout
from derive.display.result import SCHEMA, Result
from derive.model.terms import RESIDUAL, is_error, listed
from derive.options import SSType, ss_type
from derive.theory.plan import Plan, error_df


@dataclass(frozen=True, repr=False)
class Verification(Result):
    """The verdicts, keyed by term. `to_dict` and the printed form hold the evidence.

    `chi_square` and `independent` (keyed by a pair of terms, in either order) say what holds for
    all parameter values, and `null_chi_square` what holds under the term's own null. A sum of
    squares with no df has None. `scale` and `noncentrality` are None unless `chi_square` holds.
    `exact` says whether one of the papers' exact tests applies to the term. `recommended` names
    the method of the test that `numeric.anova` reports, or is None where there is none.

    With a covariance within units, `epsilon` holds Box's epsilon of each line. `survives_if` holds,
    for each term that independent errors give an exact F, the equations under which it stays one:
    none if it always does, and ``false`` if it never does.
    """

    df: Mapping[str, sympy.Expr]
    chi_square: Mapping[str, bool | None]
    null_chi_square: Mapping[str, bool | None]
    scale: Mapping[str, sympy.Expr | None]
    noncentrality: Mapping[str, sympy.Expr | None]
    independent: Mapping[tuple[str, str], bool]
    identifiable: Mapping[str, bool]
    exact: Mapping[str, bool]
    notes: tuple[str, ...]
    _findings: Findings = field(compare=False)
    _read: Callable[[], SymbolicBackend] = field(compare=False)
    """A backend cannot be pickled, so a derivation makes it anew."""

    @exclusive
    def derivation(self, term: str) -> Derivation:
        """Return the steps for one line of the table, as one would write them on a board."""
        backend = self._read()
        return derivation_of(backend, self._findings, term, tuple(design_notes(backend)))

    @property
    def recommended(self) -> Mapping[str, str | None]:
        return {
            name: plan.method and plan.name for name, plan in self._findings.recommended.items()
        }

    @property
    def epsilon(self) -> Mapping[str, sympy.Expr]:
        return dict(self._findings.epsilon)

    @property
    def survives_if(self) -> Mapping[str, tuple[sympy.Basic, ...]]:
        return {
            name: () if survival.condition is None else _as_equations(survival.condition)
            for name, survival in self._findings.survivals.items()
        }

    def _printout(self) -> Printout:
        return printout_of_findings(self._findings, self.notes)

    def to_dict(self) -> dict[str, Any]:
        found = self._findings
        return {
            "schema": SCHEMA,
            "n": source(found.rows),
            "ss": found.ss,
            "restricted": found.model.restricted,
            "residual_df": source(found.residual_df),
            "terms": [self._term(line) for line in found.lines.values()],
            "independent": [
                {"terms": list(pair), "holds": verdict.holds} | _evidence("A V B = 0", verdict)
                for pair, verdict in found.pairs.items()
            ],
            "notes": list(self.notes),
        }

    def _term(self, line: Line) -> dict[str, Any]:
        name, found = line.name, self._findings
        null_scale, null_shift = _law(line, line.under_null, null=True)
        rank, plan = found.ranks.get(name), found.plans.get(name)
        stand_ins = found.confounding.get(name)
        return {
            "term": name,
            "random": line.random,
            "df": source(line.df),
            "chi_square": self.chi_square[name],
            "scale": _optional(self.scale[name]),
            "noncentrality": _optional(self.noncentrality[name]),
            **_evidence("A V A = c A", line.always),
            "null_chi_square": self.null_chi_square[name],
            "null_scale": _optional(null_scale),
            "null_noncentrality": _optional(null_shift),
            "null_condition": _condition(line.under_null.condition if line.under_null else None),
            "ems": sources(line.coefficients),
            "wald_rank": rank and source(rank.wald),
            "estimable": rank and rank.is_estimable,
            "estimable_df": rank and _optional(rank.estimable),
            "identifiable": self.identifiable.get(name),
            "confounded_with": list(stand_ins or ()),
            "test": plan and _test(plan, found.ss),
            "recommended": plan and _recommended(found.recommended[name], found.ss),
            "epsilon": _optional(found.epsilon.get(name)),
            "survival": _survival(found.survivals.get(name)),
        }


@exclusive
def verify(
    model: str | OwnDesign,
    *,
    levels: Mapping[str, Any] | None = None,
    replicates: Any = None,
    layout: Any = None,
    ss: SSType = 3,
    random: Iterable[str] = (),
    restricted: bool = False,
    covariates: Iterable[str] = (),
    design: str | None = None,
    block_size: Any = None,
    population: Mapping[str, Any] | None = None,
    covariance: Mapping[str, Any] | None = None,
    repeat: Mapping[str, Any] | None = None,
) -> Verification:
    """Decide which sums of squares are scaled chi-squares, which pairs are independent, and
    which terms have an exact test. The arguments are those of `ems`.

    >>> counts = {(i, j): f"n{i}{j}" for i in (1, 2) for j in (1, 2, 3)}
    >>> proof = verify("A*B", random=["B"], restricted=True, layout=counts)
    >>> proof.chi_square["B"], proof.null_chi_square["B"], proof.independent["B", "Residual"]
    (False, True, True)
    """
    ss = ss_type(ss)
    read = partial(
        symbolic_backend,
        *(model, levels, replicates, layout, ss, listed(random), restricted),
        covariates=listed(covariates),
        design=design,
        block_size=block_size,
        population=population,
        covariance=covariance,
        repeat=repeat,
    )
    backend = read()
    table = backend.mean_squares(ss)
    terms = table.model.terms
    lines = {
        name: Line(
            name,
            name in (*backend.forms.components, RESIDUAL),
            backend.difference(line.df, 0),
            coefficients_of(table, name),
            fixed_part(backend, table, name),
            line.fixed,
            *chi_square(backend, table, name),
        )
        for name, line in table.lines.items()
    }
    found = Findings(
        table.model,
        ss,
        backend.rows,
        backend.difference(error_df(backend), 0),
        lines,
        {
            pair: independence(backend, table, *pair)
            for pair in combinations(lines, 2)
            if pair[0] != RESIDUAL
        },
        {term.name: ranks(backend, term) for term in terms},
        confounding(backend),
        {term.name: planned(backend, table, term) for term in terms},
        {term.name: backend.recommend(table, term) for term in terms},
        *under_covariance(backend, table),
        backend.varying,
        backend.aliases,
        backend.label_names or (*table.model.factors, *table.model.covariates),
    )
    laws = {name: _law(line, line.always) for name, line in lines.items()}
    return Verification(
        {name: line.df for name, line in lines.items()},
        {name: _holds(line.always) for name, line in lines.items()},
        {name: _holds(line.under_null) for name, line in lines.items()},
        {name: scale for name, (scale, _) in laws.items()},
        {name: shift for name, (_, shift) in laws.items()},
        {key: v.holds for pair, v in found.pairs.items() for key in (pair, (pair[1], pair[0]))},
        {name: stand_ins is None for name, stand_ins in found.confounding.items()},
        {name: plan.exact for name, plan in found.plans.items()},
        (
            *design_notes(backend),
            *lopsided_notes(name for name, plan in found.plans.items() if plan.lopsided),
            *_provisos(found.plans.values()),
        ),
        found,
        kept(read),
    )


def _holds(verdict: Verdict | None) -> bool | None:
    return None if verdict is None else verdict.holds


def _law(line: Line, verdict: Verdict | None, null: bool = False) -> Sequence[sympy.Expr | None]:
    """Return the scale c and the non-centrality ``m' A m / c``, where the verdict gives a
    chi-square."""
    if verdict is None or not verdict.holds:
        return None, None
    coefficients = line.scale([line.name] if null and not is_error(line.name) else [])
    scale = sympy.Add(*(value * variance_symbol(k) for k, value in coefficients.items()))
    return scale, sympy.S.Zero if null and not line.random else line.df * line.fixed / scale


def _provisos(plans: Iterable[Plan]) -> list[str]:
    """Return a note for each equalized test whose existence depends on the symbolic counts."""
    return [
        f"The equalized test of {plan.term.name} exists if {in_text(stage.noise_df)} is at least "
        f"{in_text(stage.padding_rank)}; equal counts in some cells can lower that bound."
        for plan in plans
        for stage in plan.stages
        if stage.noise_df.free_symbols and stage.padding_rank not in (0, stage.noise_df)
    ]


def _optional(value: sympy.Expr | None) -> str | None:
    return None if value is None else source(value)


def _evidence(identity: str, verdict: Verdict | None) -> dict[str, Any]:
    return {
        "identity": verdict and identity,
        "witnesses": [_witness(witness) for witness in verdict.witnesses] if verdict else [],
        "condition": _condition(verdict.condition if verdict else None),
    }


def _witness(witness: Witness) -> dict[str, Any]:
    weights = [{"weight": source(w), "df": source(df)} for w, df in witness.weights]
    return {
        "component": witness.component,
        "cells": [[str(level) for level in cell] for cell in witness.cells] or None,
        "entry": _optional(witness.value),
        "at": {symbol.name: value for symbol, value in witness.at} or None,
        "weights": weights or None,
        "quantity": witness.quantity and witness.quantity.text,
    }


def _survival(survival: Survival | None) -> dict[str, Any] | None:
    if survival is None:
        return None
    return {
        "against": survival.against,
        "holds": survival.condition is None,
        "condition": _condition(survival.condition),
    }


def _as_equations(condition: Condition) -> tuple[sympy.Basic, ...]:
    equations = tuple(sympy.Eq(*sides, evaluate=False) for sides in condition.equations)
    return equations or (sympy.false,)


def _condition(condition: Condition | None) -> dict[str, Any] | None:
    if condition is None:
        return None
    equations = [f"Eq({source(left)}, {source(right)})" for left, right in condition.equations]
    return {"equations": equations or ["False"], "necessary": condition.necessary}


def _test(plan: Plan, ss: SSType) -> dict[str, Any]:
    stages = [
        {
            "term": s.term.name,
            "padding_rank": source(s.padding_rank),
            "noise_df": source(s.noise_df),
        }
        for s in plan.stages
    ]
    return {
        "method": plan.name,
        "hypothesis": plan.hypothesis(ss),
        "exact": plan.exact,
        "randomized": plan.randomized,
        "df1": _optional(plan.df1),
        "df2": _optional(plan.df2),
        "against": plan.against,
        "denominator": sources(plan.denominator),
        "stages": stages,
        "obstacles": list(plan.obstacles),
    }


def _recommended(plan: Plan, ss: SSType) -> dict[str, Any]:
    squares = list(plan.squares) or (
        [plan.against] if plan.against else list(plan.denominator or ())
    )
    parts = {part.stratum: _recommended(part, ss) for part in plan.parts}
    return _test(plan, ss) | {"mean_squares": squares, "parts": parts}
