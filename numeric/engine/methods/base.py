"""The interface that every test method has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from derive.theory.expectation import MeanSquares
from derive.theory.plan import Plan, absorbers, adds_to
from numeric.arrays import Floats
from numeric.distributions.f_ratio import upper_tail
from numeric.engine.compiled import CompiledBackend
from numeric.engine.projections import Form
from numeric.engine.responses import Responses

Table: TypeAlias = MeanSquares[CompiledBackend]


@dataclass(frozen=True, eq=False)
class Run:
    """A test's figures, with an entry for each response. One that does not exist is NaN.

    `statistics` has a row for each response, with whatever else the test's p is found from.
    """

    F: Floats
    df1: Floats
    df2: Floats
    statistics: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def of(cls, F: Floats, df1: Any, df2: Any, *statistics: Floats) -> "Run":
        """Return the run, given df that may be the same for all responses."""
        return cls(F, np.full(F.shape, df1, float), np.full(F.shape, df2, float), *statistics)

    @classmethod
    def joined(cls, runs: Sequence["Run"]) -> "Run":
        """Return one run with the responses of several."""
        return cls(*map(np.concatenate, zip(*(vars(run).values() for run in runs), strict=True)))

    def tail(self) -> Floats:
        """Return the probability that an F on these df exceeds this one."""
        return upper_tail(self.F, self.df1, self.df2)


class TermTest(ABC):
    """The test of one term on one layout. It holds nothing of any response, and never changes.

    A method gives `run` and `reason`. It overrides `p` if that is not the tail of an F.
    """

    undefined = "its denominator is zero on these data"
    """Why a response can have no p."""

    fallback: "TermTest | None" = None
    """The test that carries out the plan's `fallback`, if it has one that can be computed."""

    def __init__(self, table: Table, plan: Plan) -> None:
        self.table, self.backend, self.plan, self.term = table, table.backend, plan, plan.term

    @abstractmethod
    def run(self, responses: Responses) -> Run:
        """Return the statistics of each response."""

    def p(self, run: Run) -> Floats:
        """Return the p-value of each response. Many at once may cost little more than one."""
        return run.tail()

    def rejects(self, run: Run, alpha: float) -> NDArray[np.bool_]:
        """Return whether the test rejects each response at the level `alpha`."""
        return self.p(run) <= alpha

    @property
    def exact(self) -> bool:
        return self.plan.exact

    @property
    @abstractmethod
    def reason(self) -> str:
        """Why the test is exact, or why it is not."""

    @property
    def note(self) -> str | None:
        """What a reader must know of the method, with ``{}`` for the names of its terms."""
        return None

    def details(self, responses: Responses, run: Run, p: float, alpha: float) -> dict[str, Any]:
        """Return what the method adds to the record of one response's test, or alters in it."""
        return {}

    @property
    def numerators(self) -> list[Form]:
        """The forms that the test adds up, if its weights owe nothing to the responses."""
        return []

    def estimator(self, covariance: Callable[[Floats], Floats]) -> Floats | None:
        """Return the contrasts of the cell means, as columns, whose squared norm is the numerator
        when the data have this covariance. None if the test is not of that kind."""
        return (
            np.hstack(list(map(self.backend.contrasts, self.numerators)))
            if self.numerators
            else None
        )

    @property
    def nuisance(self) -> list[str]:
        """The variances, other than the term's own, that the test's power depends on."""
        return [name for name in self.backend.forms.components if name != self.term.name]

    @property
    def refusal(self) -> str | None:
        """Why the test cannot be computed on this layout, if it cannot."""
        return None

    def _instead_of_a_ratio(self, method: str) -> str:
        return (
            f"No ratio of the table's mean squares is exact, as {self.plan.obstacles[0]}. {method}"
        )


class NoTest(TermTest):
    """Stands in for a term that has no test, and says why."""

    def run(self, responses: Responses) -> Run:
        return Run.of(np.full(responses.floor.shape, np.nan), np.nan, np.nan)

    @property
    def reason(self) -> str:
        term, forms = self.term, self.backend.forms
        is_effect = term.random and term != forms.error_term
        if is_effect and adds_to(self.backend, forms.model.fixed_terms, term) == 0:
            return f"Its effects are absorbed by {absorbers(self.backend, term)}."
        obstacles = "; ".join(self.plan.obstacles)
        return f"{obstacles[0].upper()}{obstacles[1:]}."
