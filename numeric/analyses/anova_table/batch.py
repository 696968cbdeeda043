"""Many responses on one layout: the tests of `anova`, with the layout's work done once.

A missing value changes the layout. Responses that lack the same rows form a *part*, which is read
and analysed as `anova` would those rows.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from derive.display.printout import WarningNote
from derive.errors import DataError, ExactfError, listing
from derive.model.design import Design
from derive.model.layout import Codes
from derive.options import SSType, probability, random_seed, ss_type
from numeric.analyses.anova_table.batch_result import BatchTests, Effects
from numeric.analyses.anova_table.explanations import (
    layout_notes,
    layout_warnings,
    recommendation_notes,
)
from numeric.analyses.means.effects import Effect, term_effects
from numeric.arrays import Floats
from numeric.deferred import later
from numeric.engine.cells import Rows, summarize
from numeric.engine.compiled import CompiledBackend
from numeric.engine.kernel import Kernel, kernel_of
from numeric.engine.methods import Run, TermTest
from numeric.inputs import DataFile, read, read_model_rows, read_rows
from numeric.inputs.checks.hints import numeric_factor_notes
from numeric.inputs.subsets import held_table, some_rows
from numeric.inputs.tables.table import Table, counted
from numeric.progress import track
from numeric.threads import one_pool

_BATCH_ENTRIES = 200_000
_MOST_REMARKS = 5


class _Summary(NamedTuple):
    """The cell means and sums of squares of some `columns`, each divided by its `scale`."""

    design: Design
    columns: Codes
    scale: Floats
    means: Floats
    within: Floats


class _Part:
    """The responses in some `columns`, which have the same rows, and their tests."""

    def __init__(
        self, kernel: Kernel, rows: Rows, values: Floats, columns: Codes, seed: int | None
    ) -> None:
        self.kernel, self.columns, model = kernel, columns, kernel.design.model
        step, pieces, self._batches = max(1, _BATCH_ENTRIES // len(values)), [], []
        for start in track(range(0, len(columns), step), "Responses"):
            own = values[:, start : start + step]
            own = own - own[0] * model.intercept
            # No test depends on the units, and on a scale of 1 no square overflows or underflows.
            exponents = np.frexp(np.abs(own).max(axis=0))[1]
            means, within = summarize(np.ldexp(own, -exponents), rows.grouping, rows.weights)
            if not model.errors.has_parameters:
                within = within.sum(axis=0)  # Only the total is needed, and it is far smaller.
            self._batches.append(kernel.responses(means, within, seed))
            pieces.append(
                (np.ldexp(1.0, exponents), self._batches[-1].means, np.atleast_2d(within))
            )
        self.summary = _Summary(kernel.design, columns, *map(np.hstack, zip(*pieces, strict=True)))
        self._runs: dict[TermTest, Run] = {}

    def run(self, test: TermTest) -> Run:
        if test not in self._runs:
            self._runs[test] = Run.joined([test.run(batch) for batch in self._batches])
        return self._runs[test]


@dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """Call it with a rows x responses array or frame, whose rows are those of the data."""

    _kernel: Kernel
    _rows: Rows
    _seed: int | None
    _notes: tuple[str, ...]
    _table: Table
    _level: float

    def __repr__(self) -> str:
        return (
            f"<{self._kernel.design.model.formula!r}, prepared for {len(self._rows.kept):,} rows>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the model and the layout, from which the tests are worked out again."""
        kernel, *others = vars(self).values()
        return _restored, (kernel.design, kernel.ss, *others)

    @one_pool()
    def __call__(self, Y: Any) -> BatchTests:
        values = _checked(Y, self._rows.kept)
        present = ~np.isnan(values) & self._rows.kept[:, None]
        names: tuple[str | int, ...] = tuple(range(1, values.shape[1] + 1))
        names = tuple(map(str, Y.columns)) if hasattr(Y, "columns") else names
        parts, failures = list[_Part](), dict[str, list[int]]()
        for columns in track(self._alike(present), "Patterns of missing values"):
            try:
                parts.append(self._part(values, present[:, columns[0]], columns))
            except ExactfError as error:
                failures.setdefault(str(error), []).extend(columns.tolist())
        if not parts:
            raise DataError(f"No response can be analysed. {next(iter(failures))}")
        n, kernel, whole = present.sum(axis=0), self._kernel, len(self._rows.cell)
        gather = partial(_gathered, parts, [t.name for t in kernel.design.model.terms], len(names))

        def p_values(part: _Part, test: TermTest) -> Floats:
            return test.p(part.run(test))

        def always_exact(kind: str) -> dict[str, bool]:
            found = gather(kind, lambda _, test: test.exact, True)
            return {name: bool(each.all()) for name, each in found.items()}

        @cache
        def warnings() -> tuple[str, ...]:
            found = (note for note in self._notes if isinstance(note, WarningNote))
            shared = *found, *numeric_factor_notes(kernel.design)[1], *layout_warnings(kernel)
            own = {f"Not analysed. {why}": columns for why, columns in failures.items()}
            for part in parts:
                for warning in layout_warnings(part.kernel):
                    if warning not in shared:
                        own.setdefault(warning, []).extend(part.columns.tolist())
            return *shared, *_for_responses(own, names)

        def notes() -> tuple[str, ...]:
            layout = *layout_notes(kernel), *numeric_factor_notes(kernel.design)[0]
            plain = (note for note in self._notes if not isinstance(note, WarningNote))
            missing = _missing_notes([names[i] for i in np.flatnonzero(n < whole)], whole - n.min())
            return *warnings(), *plain, *missing, *layout, *recommendation_notes(kernel)

        return BatchTests(
            later(lambda: gather("papers", lambda part, test: part.run(test).F)),
            later(lambda: gather("papers", p_values)),
            later(lambda: gather("classical", p_values)),
            later(lambda: always_exact("papers")),
            later(notes),
            later(lambda: gather("recommended", p_values)),
            later(lambda: always_exact("recommended")),
            later(warnings),
            responses=names,
            n=n,
            level=self._level,
            _each_exact=later(lambda: gather("recommended", lambda _, test: test.exact, False)),
            _estimate=partial(_effects, [part.summary for part in parts], len(names), self._level),
        )

    def _alike(self, present: NDArray[np.bool_]) -> list[Codes]:
        """Return the columns of each pattern of rows. The fullest is first, and those with the same
        counts in the cells are neighbours, so that they find one kernel in its cache."""
        rows = present[self._rows.kept]
        whole, patterns = rows.all(axis=0), dict[bytes, list[int]]()
        for column in np.flatnonzero(~whole).tolist():
            patterns.setdefault(np.packbits(rows[:, column]).tobytes(), []).append(column)

        def lost(columns: list[int]) -> tuple[int, list[int]]:
            cells = np.sort(self._rows.cell[~rows[:, columns[0]]])
            return len(cells), cells.tolist()

        found = [np.flatnonzero(whole), *map(np.array, sorted(patterns.values(), key=lost))]
        return [columns for columns in found if len(columns)]

    def _part(self, values: Floats, present: NDArray[np.bool_], columns: Codes) -> _Part:
        kernel, rows, own = self._kernel, self._rows, np.flatnonzero(present)
        if not len(own):
            raise DataError("Every value is missing.")
        if len(own) < len(rows.cell):
            layout, rows, _ = read_rows(kernel.design.model, some_rows(self._table, own))
            kernel = kernel_of(kernel.design.model, layout, kernel.ss)
        if (len(own), len(columns)) != values.shape:
            values = values[np.ix_(own, columns)]
        return _Part(kernel, rows, values, columns, self._seed)


def _gathered(
    parts: Sequence[_Part],
    terms: Sequence[str],
    count: int,
    kind: str,
    figure: Callable[[_Part, TermTest], Any],
    blank: float | bool = np.nan,
) -> dict[str, Any]:
    """Return, by term, a figure of one `kind` of the kernel's tests for every response."""
    found: dict[str, Any] = {}
    for part in track(parts, "Tests"):
        for name, test in getattr(part.kernel, kind).items():
            if test.plan.method:
                if name not in found:
                    found[name] = np.full(count, blank)
                found[name][part.columns] = figure(part, test)
    return {name: found[name] for name in terms if name in found}


def _effects(summaries: Sequence[_Summary], count: int, level: float) -> Effects:
    """Return the fixed terms' effects for every response, in its own units."""
    found: dict[str, dict[str, Effect]] = {}
    for design, columns, scale, means, within in track(summaries, "Estimates"):
        terms = design.model.fixed_terms
        for term, effects in term_effects(design, terms, means, within, level).items():
            lines = found.setdefault(term, {})
            for name, effect in effects.items():
                if name not in lines:
                    lines[name] = Effect(*np.full((5, count), np.nan), np.zeros(count, dtype=bool))  # type: ignore[call-arg]
                for key, own in vars(effect).items():
                    getattr(lines[name], key)[columns] = (
                        own if key in ("df", "exact") else own * scale
                    )
    return found


def _missing_notes(names: Sequence[str | int], most: int) -> Iterator[str]:
    if names:
        yield (
            f"Values are missing in {counted(len(names), 'response')} ({listing(names, 5)}), at "
            f"most {most:,} in one. Each is analysed on its own rows, as anova would, so its tests "
            "can be others than those that these notes describe."
        )


def _for_responses(remarks: Mapping[str, list[int]], names: Sequence[str | int]) -> Iterator[str]:
    """Yield the first few remarks, each with the responses that it is about."""
    for remark, columns in list(remarks.items())[:_MOST_REMARKS]:
        whose = listing((names[column] for column in sorted(columns)), 5)
        yield f"Response{'s' * (len(columns) > 1)} {whose}: {remark}"
    if rest := sorted({c for columns in list(remarks.values())[_MOST_REMARKS:] for c in columns}):
        yield (
            f"Missing values bring other warnings for {counted(len(rest), 'response')} "
            f"({listing((names[column] for column in rest), 5)}). Give one to anova to read them."
        )


def _checked(Y: Any, kept: NDArray[np.bool_]) -> Floats:
    """Return the responses as rows x responses, with NaN for whatever is missing."""
    try:
        if np.iscomplexobj(Y):
            raise TypeError("complex values")
        Y = Y.astype(float) if hasattr(Y, "isna") else Y  # pandas has a missing value of its own.
        values: Floats = np.ma.filled(np.ma.asarray(Y, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"The responses must be an array of real numbers ({error}).") from None
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or len(values) != len(kept) or not values.size:
        raise DataError(
            f"The responses have the shape {values.shape}. Give one row for each of the "
            f"data's {len(kept):,} rows, and one column for each response."
        )
    if (unusable := (np.abs(values) >= 1e300) & kept[:, None]).any():
        row, column = np.argwhere(unusable)[0]
        raise DataError(
            f"Response {column + 1} is {values[row, column]} in row {row + 1}. Every value must be "
            "finite, or NaN if it is missing."
        )
    return values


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
    level: float = 0.95,
) -> Prepared:
    """Work out the tests of a layout once, to run them on many responses.

    Only the factors and covariates of `data` are read, and the responses are taken as they are
    given, with no transform. Each response gets the p-values that `anova` gives it, on the rows in
    which it is not NaN, and estimates with intervals at this `level`.

    >>> import numpy as np
    >>> test = prepare("position*spool", "examples/filaments.csv", random=["spool"])
    >>> test(np.random.default_rng(1).normal(size=(78, 1000))).recommended_p["spool"].shape
    (1000,)
    """
    ss, seed, level = ss_type(ss), random_seed(seed), probability("level", level, 0.95)
    file = data if isinstance(data, DataFile) else read(data)
    parsed, layout, rows, notes = read_model_rows(model, file, random, restricted, covariates)
    return Prepared(
        kernel_of(parsed, layout, ss), rows, seed, notes, held_table(parsed, file), level
    )
