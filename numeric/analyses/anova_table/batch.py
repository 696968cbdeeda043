"""Many responses on one layout: the tests of `anova`, with the layout's work done once."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from derive.display.printout import Printout, Table, number, p_value
from derive.display.result import SCHEMA, Result
from derive.errors import DataError
from derive.model.terms import parse_model
from derive.options import SSType, random_seed, ss_type
from numeric.arrays import Floats
from numeric.engine.cells import Rows, summarize
from numeric.engine.explanations import choice_notes, layout_notes
from numeric.engine.kernel import Kernel, kernel_of
from numeric.inputs import read_rows
from numeric.progress import track

_BATCH_ENTRIES = 200_000


@dataclass(frozen=True, repr=False, eq=False)
class BatchTests(Result):
    """For each term that has a test, an array with one entry for each response.

    An entry is NaN where the test does not exist for that response: its denominator is zero or
    negative. `classical_p` holds the tests that the expected mean squares suggest.
    """

    F: Mapping[str, Floats]
    p: Mapping[str, Floats]
    classical_p: Mapping[str, Floats]
    exact: Mapping[str, bool]
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        def listed(values: Floats) -> list[float | None]:
            return [None if np.isnan(value) else value for value in values.tolist()]

        terms = [
            {"term": name, "exact": exact, "F": listed(self.F[name]), "p": listed(self.p[name])}
            for name, exact in self.exact.items()
        ]
        return {"schema": SCHEMA, "terms": terms, "notes": list(self.notes)}

    def _printout(self) -> Printout:
        terms = self.to_dict()["terms"]
        count = len(terms[0]["p"]) if terms else 0
        rows = tuple(
            (
                number(i + 1),
                t["term"],
                number(t["F"][i]),
                p_value(t["p"][i]),
                "yes" if t["exact"] else "no",
            )
            for i in range(count)
            for t in terms
        )
        columns = ("Response", "Source", "F", "p", "Exact")
        shown = Table("The first 5" if count > 5 else "", columns, rows[: 5 * len(terms)])
        return Printout(
            f"Tests of {count:,} responses", (shown,), self.notes, Table("", columns, rows)
        )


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

    def __call__(self, Y: Any) -> BatchTests:
        responses, kernel = self._checked(Y), self._kernel
        step = max(1, _BATCH_ENTRIES // len(responses))
        outcomes = []
        for start in track(range(0, responses.shape[1], step), "Responses"):
            values = responses[:, start : start + step]
            values = values - values[0]
            # No test depends on the units, and on a scale of 1 no square overflows or underflows.
            values = np.ldexp(values, -np.frexp(np.abs(values).max(axis=0))[1])
            means, within = summarize(values, self._rows.grouping)
            outcomes.append(kernel.run(means, within.sum(axis=0), self._seed))
        tested, classical = outcomes[0].tests, outcomes[0].classical
        return BatchTests(
            {name: np.concatenate([o.tests[name].F for o in outcomes]) for name in tested},
            {name: np.concatenate([o.tests[name].p for o in outcomes]) for name in tested},
            {name: np.concatenate([o.classical[name].p for o in outcomes]) for name in classical},
            {name: kernel.plans[name].exact for name in tested},
            self._notes,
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


def prepare(
    model: str,
    data: Any,
    ss: SSType = 3,
    *,
    seed: int | None = None,
    random: Iterable[str] = (),
    restricted: bool = False,
) -> Prepared:
    """Work out the tests of a layout once, to run them on many responses.

    Only the factors of `data` are read. Each response gets the F and p that `anova` gives it.

    >>> import numpy as np
    >>> test = prepare("position*spool", "examples/filaments.csv", random=["spool"])
    >>> test(np.random.default_rng(1).normal(size=(78, 1000))).p["spool"].shape
    (1000,)
    """
    parsed, ss, seed = parse_model(model, random, restricted), ss_type(ss), random_seed(seed)
    layout, rows, notes = read_rows(parsed, data)
    kernel = kernel_of(parsed, layout, ss)
    return Prepared(kernel, rows, seed, (*notes, *layout_notes(kernel), *choice_notes(kernel)))
