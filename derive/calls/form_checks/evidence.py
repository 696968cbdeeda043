"""The evidence that a check shows: each condition, its witness, and the cases where it holds."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from derive.calls.form_checks.conditions import Step
from derive.calls.form_checks.special_cases import Case
from derive.display.formulas import exceeds, formula, source
from derive.display.printout import TIE, Cell, Math, Table

VERDICTS = {True: "yes", False: "no", None: "could not decide"}

_LONGEST = 400
_TOO_LONG = "too long to print: see to_dict()"


@dataclass(frozen=True)
class Condition:
    """An identity that was checked. Unless it holds, `witness` is not known to be zero.

    `witness` is the value of the matrix named by `source` at `entry`, which counts from 1.
    """

    identity: str
    holds: bool | None
    source: str | None
    entry: tuple[int, int] | None
    witness: sympy.Expr | None


def conditions_of(steps: Iterable[Step]) -> tuple[Condition, ...]:
    return tuple(
        Condition(s.condition, s.holds, s.witness or None, s.place, s.value) for s in steps
    )


def shown(value: sympy.Expr | int) -> Cell:
    """Return a formula, unless it would fill the page."""
    value = sympy.S.One * value
    if exceeds(value, _LONGEST):
        return _TOO_LONG
    parts = sympy.preorder_traversal(value)
    if all(part.is_Atom or part.is_Add or part.is_Mul or part.is_Pow for part in parts):
        cell = formula(value)
    else:
        names = {symbol: formula(symbol).latex for symbol in value.atoms(sympy.Symbol)}
        cell = Math(str(value), sympy.latex(value, symbol_names=names))
    return cell if len(cell.text) <= _LONGEST else _TOO_LONG


def spelled(value: sympy.Expr | None) -> str | None:
    return None if value is None else source(value)


def summary_table(question: str, verdict: bool | None, figures: Mapping[str, Any]) -> Table:
    rows = [(name, shown(value)) for name, value in figures.items() if value is not None]
    return Table("", ("Question", "Answer"), ((question, VERDICTS[verdict]), *rows))


def evidence_tables(conditions: Sequence[Condition], cases: Sequence[Case]) -> tuple[Table, ...]:
    """Return the conditions, with witnesses if there are any; then the special cases."""
    columns: tuple[str, ...] = ("Condition", "Holds")
    rows: list[tuple[Cell, ...]] = [(_letters(c.identity), VERDICTS[c.holds]) for c in conditions]
    if any(condition.source for condition in conditions):
        columns += ("Witness", "Value")
        rows = [(*row, *_witness(c)) for row, c in zip(rows, conditions, strict=True)]
    tables = [Table("", columns, tuple(rows))]
    if cases:
        heading = "It would hold if" if len(cases) == 1 else "It would hold in each of these cases"
        tables.append(Table("", (heading,), tuple((_case(case),) for case in cases)))
    return tuple(tables)


def evidence_dict(conditions: Sequence[Condition], cases: Sequence[Case]) -> dict[str, Any]:
    return {
        "conditions": [
            {
                "identity": condition.identity,
                "holds": condition.holds,
                "source": condition.source,
                "entry": condition.entry and list(condition.entry),
                "witness": spelled(condition.witness),
            }
            for condition in conditions
        ],
        "holds_if": [{str(x): spelled(value) for x, value in case.items()} for case in cases],
    }


def _letters(text: str) -> Math:
    latex = text.replace("!=", r"\neq").replace("tr(", r"\mathrm{tr}(")
    return Math(text.replace(" ", TIE), latex.replace(" df", r"\,\mathrm{df}"))


def _witness(condition: Condition) -> tuple[Cell, Cell]:
    if condition.source is None or condition.witness is None:
        return "", ""
    source = _letters(condition.source)
    if condition.entry:
        i, j = condition.entry
        source = Math(f"({source.text})[{i},{j}]", f"({source.latex})_{{{i},{j}}}")
    return source, shown(condition.witness)


def _case(case: Case) -> Cell:
    """Return a special case as equations, in which equal symbols form a chain: ``s1 = s2 = s3``."""
    equal: dict[sympy.Expr, list[sympy.Expr]] = {}
    for symbol, value in case.items():
        equal.setdefault(value, []).append(symbol)
    chains = [
        [shown(x) for x in ((value, *symbols) if value.is_Symbol else (*symbols, value))]
        for value, symbols in equal.items()
    ]
    if too_long := [x for chain in chains for x in chain if isinstance(x, str)]:
        return too_long[0]
    formulas = [[x for x in chain if isinstance(x, Math)] for chain in chains]
    return Math(
        ", ".join(" = ".join(x.text for x in chain) for chain in formulas),
        r",\ ".join(" = ".join(x.latex for x in chain) for chain in formulas),
    )
