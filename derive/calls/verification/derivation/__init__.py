"""One line of the table worked out as on a board, from its form to its test."""

from dataclasses import dataclass
from typing import Any

from derive.algebra.symbolic import SymbolicBackend
from derive.calls.verification.derivation.expectation import Working
from derive.calls.verification.derivation.inference import inference
from derive.calls.verification.verdicts import Findings
from derive.display.letters import lettered, letters_beside
from derive.display.printout import TIE, Math, Passage, Printout, Step, Table
from derive.display.result import SCHEMA, Result
from derive.model.terms import RESIDUAL
from derive.options import SS_NAMES


@dataclass(frozen=True, repr=False)
class Derivation(Result):
    """The steps for one `term`. It prints as text, and is typeset by Jupyter and `render`."""

    term: str
    _worked: Printout

    def _printout(self) -> Printout:
        return self._worked

    def to_dict(self) -> dict[str, Any]:
        worked = self._worked
        steps = [
            {"title": step.title, "lines": list(map(_text, step.passages))} for step in worked.steps
        ]
        return {"schema": SCHEMA, "term": self.term, "steps": steps, "notes": list(worked.notes)}


def _text(passage: Passage) -> str:
    texts = (cell.text if isinstance(cell, Math) else str(cell) for cell in passage.cells)
    return (" " if passage.displayed else "").join(texts).replace(TIE, " ")


def derivation_of(
    backend: SymbolicBackend, found: Findings, term: object, notes: tuple[str, ...]
) -> Derivation:
    """Return the steps for one line of the table."""
    name = (
        str(term)
        if term in (RESIDUAL, *backend.forms.error_groups)
        else found.model.term(term).name
    )
    values = (x for line in found.lines.values() for x in (found.rows, *line.coefficients.values()))
    with lettered(letters_beside(found.model, {str(x) for v in values for x in v.free_symbols})):
        work = Working(backend, found, name)
        parts = [("The model", work.covariance()), ("The form", work.form(name))]
        if found.lines[name].df != 0:
            parts += [("Its expectation", work.expectation(name)), *inference(work, name)]
        steps = tuple(
            Step(f"{number}. {title}", tuple(passages))
            for number, (title, passages) in enumerate(parts, start=1)
        )
    lines = tuple((step.title, _text(passage)) for step in steps for passage in step.passages)
    title = f"Derivation for {name}, {SS_NAMES[found.ss]}: {found.model.formula}"
    flat, write = Table("", ("step", "line"), lines), work.write
    return Derivation(
        name, Printout(title, write.tables, (*write.notes, *notes), flat, steps=steps)
    )
