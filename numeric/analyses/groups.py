"""One analysis for each group of rows, with one summary table.

The data are read once, with the grouping columns as further factors. Each group's cells then go to
the unchanged analysis, so it means just what it would on a file of that group alone.
"""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, ParamSpec, Protocol, TypeAlias, TypeVar, cast, overload

import numpy as np

from derive.display.printout import Cell, Printout, Table
from derive.display.result import SCHEMA, Result, printout_of
from derive.errors import DataError, ExactfError, OptionError, listing, suggestion
from derive.model.layout import Codes, Grouping, Layout, renumber
from derive.model.terms import Model, parse_model
from numeric.engine.cells import Cells, Rows
from numeric.inputs import DataFile, read, read_cells, read_layout
from numeric.inputs.labels import label
from numeric.inputs.table import counted, folded
from numeric.progress import track

Label: TypeAlias = str | tuple[str, ...]
"""A group's level, or its levels if there are several grouping columns."""

Arguments = ParamSpec("Arguments")
Analysis = TypeVar("Analysis", bound=Result)


@dataclass(frozen=True, repr=False, eq=False)
class Groups(Result, Mapping[Label, Analysis]):
    """The result of any analysis with `by`: a mapping of each group's label to its own result.

    `failures` has the reason for each group that could not be analysed. `notes` are those on
    reading the data as a whole.
    """

    formula: str
    by: tuple[str, ...]
    failures: Mapping[Label, str]
    notes: tuple[str, ...]
    _results: Mapping[Label, Analysis]
    _summary: Callable[[Analysis], Table] = field(compare=False)

    def __getitem__(self, group: object) -> Analysis:
        key = _key(map(label, group if isinstance(group, tuple) else [group]))
        if key in self.failures:
            raise KeyError(f"{self._name(key)} could not be analysed. {self.failures[key]}")
        if key not in self._results:
            names = [", ".join(_levels(each)) for each in self]
            raise KeyError(f"There is no group {group!r}. {suggestion(str(group), names)}")
        return self._results[key]

    def __iter__(self) -> Iterator[Label]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def to_dict(self) -> dict[str, Any]:
        def named(key: Label) -> dict[str, Any]:
            return {"label": key if isinstance(key, str) else list(key)}

        return {
            "schema": SCHEMA,
            "formula": self.formula,
            "by": list(self.by),
            "groups": [named(key) | {"result": each.to_dict()} for key, each in self.items()],
            "failures": [named(key) | {"reason": why} for key, why in self.failures.items()],
            "notes": list(self.notes),
        }

    def _name(self, key: Label) -> str:
        return ", ".join(
            f"{name} {level}" for name, level in zip(self.by, _levels(key), strict=True)
        )

    def _printout(self) -> Printout:
        printouts = {key: printout_of(result) for key, result in self.items()}
        holders: dict[str, list[Label]] = {}
        for key, printout in printouts.items():
            for note in printout.notes:
                holders.setdefault(note, []).append(key)
        notes = [f"Not analysed: {self._name(key)}. {why}" for key, why in self.failures.items()]
        notes += self.notes
        for note, keys in holders.items():
            everywhere = len(keys) == len(self) > 1
            notes.append(note if everywhere else f"For {listing(map(self._name, keys))}: {note}")
        failed = {key: Table("", ("failure",), ((why,),)) for key, why in self.failures.items()}
        flat = {key: each.flat or each.tables[0] for key, each in printouts.items()}
        summaries = {key: self._summary(result) for key, result in self.items()}
        count = counted(len(self) + len(failed), "group")
        state = f", {len(failed):,} not analysed" if failed else ""
        title = f"{self.formula}, by {listing(self.by)}: {count}{state}"
        return Printout(title, (self._stack(summaries),), tuple(notes), self._stack(flat | failed))

    def _stack(self, tables: Mapping[Label, Table]) -> Table:
        """One table under another. A column that some lack is left blank in them."""

        def numbered(table: Table) -> list[tuple[str, int]]:
            return [(name, table.columns[:i].count(name)) for i, name in enumerate(table.columns)]

        columns = list(dict.fromkeys(name for each in tables.values() for name in numbered(each)))
        rows: list[tuple[Cell, ...]] = []
        for key, table in tables.items():
            names = numbered(table)
            for row in table.rows:
                cells = dict(zip(names, row, strict=True))
                rows.append((*_levels(key), *(cells.get(name, "") for name in columns)))
        title = next(iter(tables.values())).title
        return Table(title, (*self.by, *(name for name, _ in columns)), tuple(rows))


class Groupable(Protocol[Arguments, Analysis]):
    """An analysis that gives `Groups` when it is given `by`."""

    @overload
    def __call__(self, *args: Any, by: Sequence[str], **kwargs: Any) -> Groups[Analysis]: ...
    @overload
    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Analysis: ...


def grouped(
    summary: Callable[[Analysis], Table],
) -> Callable[[Callable[Arguments, Analysis]], Groupable[Arguments, Analysis]]:
    """Carry out the keyword `by` of an analysis. `summary` gives one result's rows of the table."""

    def decorate(analyse: Callable[Arguments, Analysis]) -> Groupable[Arguments, Analysis]:
        @wraps(analyse)
        def call(*args: Any, by: object = None, **kwargs: Any) -> Any:
            if not (columns := _columns(by)):
                return analyse(*args, **kwargs)
            given = inspect.signature(analyse).bind(*args, **kwargs).arguments
            return _each_group(analyse, given, columns, summary)

        return cast(Groupable[Arguments, Analysis], call)

    return decorate


def _columns(by: object) -> tuple[str, ...]:
    if by is None:
        return ()
    names = list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    if not all(isinstance(name, str) and name.strip("` ") for name in names):
        raise OptionError(f"by takes the name of a column, or a list of names; got {by!r:.60}.")
    return tuple(dict.fromkeys(str(name).strip("`") for name in names))


def _each_group(
    analyse: Callable[..., Analysis],
    given: Mapping[str, Any],
    by: tuple[str, ...],
    summary: Callable[[Analysis], Table],
) -> Groups[Analysis]:
    model = parse_model(given["model"], given.get("random", ()), given.get("restricted", False))
    data = given["data"] if isinstance(given["data"], DataFile) else read(given["data"])
    used = {folded(name) for name in (*model.factors, model.response or "")}
    if clash := [name for name in by if folded(name) in used]:
        raise OptionError(
            f"by names {listing(clash)}, which is in the model too. A group has one value of it, "
            "so leave it out of the formula."
        )
    cells = read_cells(replace(model, factors=(*by, *model.factors)), data)
    parts = dict(_split(cells, len(by)))
    sizes = _sizes(model, by, data) if cells.dropped else {}
    results: dict[Label, Analysis] = {}
    errors: dict[Label, ExactfError] = {
        key: DataError("Every one of its rows has a missing value.")
        for key in sizes
        if key not in parts
    }
    for key, part in track(parts.items(), "Groups"):
        dropped = sizes.get(key, part.layout.rows) - part.layout.rows
        notes = (f"{counted(dropped, 'row')} dropped for a missing value.",) if dropped else ()
        try:
            results[key] = analyse(**{**given, "data": replace(part, dropped=dropped, notes=notes)})
        except ExactfError as error:
            errors[key] = error
    if not results:
        first = errors[next(iter(parts))]
        if all(str(errors[key]) == str(first) for key in parts):
            raise first
        raise type(first)(f"No group can be analysed. For {next(iter(parts))!r}: {first}")
    failures = {key: str(error) for key, error in errors.items()}
    return Groups(given["model"], by, failures, cells.notes, results, summary)


def _sizes(model: Model, by: tuple[str, ...], data: DataFile) -> dict[Label, int]:
    """The rows of each group, with those that the model cannot use."""
    layout = read_layout(replace(model, factors=by, response=None), data)[0]
    return {_key(layout.cell(cell)): int(layout.counts[cell]) for cell in range(layout.size)}


def _split(cells: Cells, leading: int) -> Iterator[tuple[Label, Cells]]:
    """The cells of each combination of the leading factors, with the other factors alone."""
    layout = cells.layout
    groups = layout.grouping(layout.factors[:leading])
    rows = cells.rows and _members(Grouping(groups.codes[cells.rows.cell], groups.size))
    for group, own in enumerate(_members(groups)):
        labels, codes = [], []
        for levels, every in zip(layout.labels[leading:], layout.codes[leading:], strict=True):
            labels.append(tuple(levels[code] for code in np.unique(every[own])))
            codes.append(renumber(every[own], len(levels))[0])
        part = Cells(
            Layout(layout.factors[leading:], tuple(labels), tuple(codes), layout.counts[own]),
            cells.means[own],
            cells.within[own],
            cells.offset,
        )
        if rows and cells.rows and cells.values is not None:
            places = np.searchsorted(own, cells.rows.cell[rows[group]])
            kept = Rows(np.ones(len(places), dtype=bool), places)
            part = replace(part, rows=kept, values=cells.values[rows[group]])
        yield _key(layout.cell(own[0], layout.factors[:leading])), part


def _members(grouping: Grouping) -> list[Codes]:
    """The items of each group, in order."""
    ends = np.bincount(grouping.codes).cumsum()
    return np.split(np.argsort(grouping.codes, kind="stable"), ends[:-1])


def _key(levels: Iterable[str]) -> Label:
    first, *rest = levels
    return (first, *rest) if rest else first


def _levels(key: Label) -> tuple[str, ...]:
    return (key,) if isinstance(key, str) else key
