"""Many responses on one layout: the tests of `anova`, with the layout's work done once."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np

from derive.display.printout import Printout, Table, WarningNote, number, p_value
from derive.display.result import SCHEMA, Result
from derive.errors import DataError
from derive.model.design import Design
from derive.options import SSType, random_seed, ss_type
from numeric.arrays import Floats
from numeric.deferred import deferrable, later
from numeric.engine.cells import Rows, summarize
from numeric.engine.compiled import CompiledBackend
from numeric.engine.explanations import layout_notes, layout_warnings, recommendation_notes
from numeric.engine.kernel import Kernel, kernel_of
from numeric.engine.methods import Run, TermTest
from numeric.inputs import read_model_rows
from numeric.inputs.checks.hints import numeric_factor_notes
from numeric.progress import track
from numeric.threads import one_pool

_BATCH_ENTRIES = 200_000
_WORDS = {True: "yes", False: "no", None: ""}


@dataclass(frozen=True, repr=False, eq=False)
class BatchTests(Result):
    """For each term that has a test, an array with one entry for each response.

    `recommended_p` holds the tests to report, and `recommended_exact` says which are exact. `F`,
    `p` and `exact` are those of the papers' tests, and `classical_p` those of the tests that the
    expected mean squares suggest. An entry is NaN where the test does not exist for that response:
    its denominator is zero or negative. Each field is worked out when it is first read.
    """

    F: Mapping[str, Floats] = deferrable()
    p: Mapping[str, Floats] = deferrable()
    classical_p: Mapping[str, Floats] = deferrable()
    exact: Mapping[str, bool] = deferrable()
    notes: tuple[str, ...] = deferrable()
    recommended_p: Mapping[str, Floats] = deferrable()
    recommended_exact: Mapping[str, bool] = deferrable()
    warnings: tuple[str, ...] = deferrable()

    def to_dict(self) -> dict[str, Any]:
        terms = [
            {"term": name, "exact": exact, "F": _listed(self.F[name]), "p": _listed(self.p[name])}
            for name, exact in self.exact.items()
        ]
        recommended = [
            {"term": name, "exact": exact, "p": _listed(self.recommended_p[name])}
            for name, exact in self.recommended_exact.items()
        ]
        notes = {"notes": list(self.notes), "warnings": list(self.warnings)}
        return {"schema": SCHEMA, "terms": terms, "recommended": recommended, **notes}

    def _printout(self) -> Printout:
        count = len(next(iter(self.recommended_p.values()), ()))
        rows = tuple(
            (number(i + 1), name, p_value(_entry(self.recommended_p, name, i)), _WORDS[exact])
            for i in range(min(count, 5))
            for name, exact in self.recommended_exact.items()
        )
        shown = Table(
            "The first 5" if count > 5 else "", ("Response", "Source", "p", "Exact"), rows
        )
        notes = self.notes[len(self.warnings) :]
        return Printout(f"Tests of {count:,} responses", (shown,), notes, self._flat, self.warnings)

    def _flat(self) -> Table:
        rows: tuple[Any, ...] = tuple(
            (
                number(i + 1),
                name,
                *(number(_entry(values, name, i)) for values in (self.F, self.p)),
                _WORDS[self.exact.get(name)],
                number(_entry(self.recommended_p, name, i)),
                _WORDS[exact],
            )
            for i in range(len(next(iter(self.recommended_p.values()), ())))
            for name, exact in self.recommended_exact.items()
        )
        columns = ("Response", "Source", "F", "p", "Exact", "Recommended p", "Recommended exact")
        return Table("", columns, rows)


def _listed(values: Floats) -> list[float | None]:
    return [None if np.isnan(value) else value for value in values.tolist()]


def _entry(values: Mapping[str, Floats], name: str, response: int) -> float | None:
    return _listed(values[name][response : response + 1])[0] if name in values else None


@dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """Call it with a rows x responses array, whose rows are those of the data."""

    _kernel: Kernel
    _rows: Rows
    _seed: int | None
    _notes: tuple[str, ...]

    def __repr__(self) -> str:
        return (
            f"<{self._kernel.design.model.formula!r}, prepared for {len(self._rows.kept):,} rows>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the model and the layout, from which the tests are worked out again."""
        design = self._kernel.design
        return _restored, (design, self._kernel.ss, self._rows, self._seed, self._notes)

    @one_pool()
    def __call__(self, Y: Any) -> BatchTests:
        responses, kernel = self._checked(Y), self._kernel
        step = max(1, _BATCH_ENTRIES // len(responses))
        batches = []
        for start in track(range(0, responses.shape[1], step), "Responses"):
            values = responses[:, start : start + step]
            values = values - values[0] * kernel.design.model.intercept
            # No test depends on the units, and on a scale of 1 no square overflows or underflows.
            values = np.ldexp(values, -np.frexp(np.abs(values).max(axis=0))[1])
            means, within = summarize(values, self._rows.grouping, self._rows.weights)
            if not kernel.design.model.errors.has_parameters:
                within = within.sum(axis=0)  # Only the total is needed, and it is far smaller.
            batches.append(kernel.responses(means, within, self._seed))

        @cache
        def run(test: TermTest) -> Run:
            return Run.joined([test.run(batch) for batch in batches])

        def p_values(test: TermTest) -> Floats:
            return test.p(run(test))

        def each(
            tests: Mapping[str, TermTest], figure: Callable[[TermTest], Any]
        ) -> dict[str, Any]:
            return {name: figure(test) for name, test in tests.items() if test.plan.method}

        def warnings() -> tuple[str, ...]:
            found = (note for note in self._notes if isinstance(note, WarningNote))
            return *found, *numeric_factor_notes(kernel.design)[1], *layout_warnings(kernel)

        def notes() -> tuple[str, ...]:
            layout = *layout_notes(kernel), *numeric_factor_notes(kernel.design)[0]
            plain = (note for note in self._notes if not isinstance(note, WarningNote))
            return *warnings(), *plain, *layout, *recommendation_notes(kernel)

        return BatchTests(
            later(lambda: each(kernel.papers, lambda test: run(test).F)),
            later(lambda: each(kernel.papers, p_values)),
            later(lambda: each(kernel.classical, p_values)),
            later(lambda: each(kernel.papers, attrgetter("exact"))),
            later(notes),
            later(lambda: each(kernel.recommended, p_values)),
            later(lambda: each(kernel.recommended, attrgetter("exact"))),
            later(warnings),
        )

    def _checked(self, Y: Any) -> Floats:
        kept = self._rows.kept
        try:
            if np.iscomplexobj(Y):
                raise TypeError("complex values")
            responses: Floats = np.ma.filled(np.ma.asarray(Y, dtype=float), np.nan)
        except (TypeError, ValueError) as error:
            raise DataError(f"The responses must be an array of real numbers ({error}).") from None
        if responses.ndim == 1:
            responses = responses[:, None]
        if responses.ndim != 2 or len(responses) != len(kept) or not responses.size:
            raise DataError(
                f"The responses have the shape {responses.shape}. Give one row for each of the "
                f"data's {len(kept):,} rows, and one column for each response."
            )
        unusable = ~(np.abs(responses) < 1e300) & kept[:, None]
        if unusable.any():
            row, column = np.argwhere(unusable)[0]
            raise DataError(
                f"Response {column + 1} is {responses[row, column]} in row {row + 1}. Every value "
                "must be present and finite. A missing value changes the layout: "
                "give that response to anova."
            )
        return responses if kept.all() else responses[kept]


def _restored(design: Design, ss: SSType, *others: Any) -> Prepared:
    return Prepared(Kernel(CompiledBackend(design), ss), *others)


@one_pool()
def prepare(
    model: str,
    data: Any,
    ss: SSType = 3,
    *,
    seed: int | None = None,
    random: Iterable[str] = (),
    restricted: bool = False,
    covariates: Iterable[str] = (),
) -> Prepared:
    """Work out the tests of a layout once, to run them on many responses.

    Only the factors and covariates of `data` are read, and the responses are taken as they are
    given, with no transform. Each response gets the p-values that `anova` gives it.

    >>> import numpy as np
    >>> test = prepare("position*spool", "examples/filaments.csv", random=["spool"])
    >>> test(np.random.default_rng(1).normal(size=(78, 1000))).recommended_p["spool"].shape
    (1000,)
    """
    ss, seed = ss_type(ss), random_seed(seed)
    parsed, layout, rows, notes = read_model_rows(model, data, random, restricted, covariates)
    kernel = kernel_of(parsed, layout, ss)
    return Prepared(kernel, rows, seed, notes)
