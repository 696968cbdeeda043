"""One analysis for each group of rows, with one summary table.

The table is opened once and split by rows. Each part then goes to the unchanged analysis as its
data, so a group's result is just that of a file with its rows alone: its own levels, dropped rows,
notes, and centres of covariates.
"""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ParamSpec, Protocol, TypeAlias, TypeVar, cast, overload

from derive.display.frames import Columns, unused_name
from derive.display.printout import Cell, Printout, Table
from derive.display.result import SCHEMA, Result, printout_of
from derive.errors import ExactfError, OptionError, listing, suggestion
from derive.model.terms import listed, parse_model
from numeric.inputs.subsets import split_data
from numeric.inputs.tables.labels import label
from numeric.inputs.tables.table import counted, folded
from numeric.progress import track
from numeric.threads import one_pool

Label: TypeAlias = str | tuple[str, ...]
"""A group's level, or its levels if there are several grouping columns."""

_MODEL = "random", "restricted", "covariates"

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
            raise KeyError(f"{_name(self.by, key)} could not be analysed. {self.failures[key]}")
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

    def _printout(self) -> Printout:
        printouts = {key: printout_of(result) for key, result in self.items()}
        warnings = (
            *(f"Not analysed: {_name(self.by, key)}. {why}" for key, why in self.failures.items()),
            *self._merged({key: each.warnings for key, each in printouts.items()}),
        )
        notes = (
            *self.notes,
            "Each group is analysed alone: nothing is pooled or adjusted over them.",
            *self._merged({key: each.notes for key, each in printouts.items()}),
        )
        failed = {key: Table("", ("failure",), ((why,),)) for key, why in self.failures.items()}
        count = counted(len(self) + len(failed), "group")
        state = f", {len(failed):,} not analysed" if failed else ""
        return Printout(
            f"{self.formula}, by {listing(self.by)}: {count}{state}",
            (self._stack({key: self._summary(result) for key, result in self.items()}),),
            notes,
            lambda: self._stack(
                {key: each.flat_table() for key, each in printouts.items()} | failed
            ),
            warnings,
        )

    def _columns(self, name: str | None) -> Columns:
        """Each group's own table, one under another, after the columns of its levels."""
        tables = {key: result._columns(name) for key, result in self.items()}
        sizes = {key: len(next(iter(table.values()))) for key, table in tables.items()}
        levels = [_levels(key) for key, size in sizes.items() for _ in range(size)]
        stacked: Columns = {by: [each[i] for each in levels] for i, by in enumerate(self.by)}
        for column in dict.fromkeys(column for table in tables.values() for column in table):
            parts = (table.get(column, [None] * sizes[key]) for key, table in tables.items())
            stacked[unused_name(column, stacked)] = [value for part in parts for value in part]
        return stacked

    def _merged(self, remarks: Mapping[Label, Sequence[str]]) -> Iterator[str]:
        """Yield each remark once, naming its groups unless it holds for all of them."""
        holders: dict[str, list[Label]] = {}
        for key, own in remarks.items():
            for remark in own:
                holders.setdefault(remark, []).append(key)
        for remark, keys in holders.items():
            names = listing((_name(self.by, key) for key in keys), 12)
            yield remark if len(keys) == len(self) > 1 else f"For {names}: {remark}"

    def _stack(self, tables: Mapping[Label, Table]) -> Table:
        """Return the tables one under another, with blanks where a table lacks a column."""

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
    """Give an analysis the keyword `by`. `summary` returns one result's rows of the joint table."""

    def decorate(analyse: Callable[Arguments, Analysis]) -> Groupable[Arguments, Analysis]:
        @wraps(analyse)
        @one_pool()
        def call(*args: Any, by: object = None, **kwargs: Any) -> Any:
            if not (columns := _columns(by)):
                return analyse(*args, **kwargs)
            given = inspect.signature(analyse).bind(*args, **kwargs).arguments
            given |= {key: listed(given[key]) for key in ("random", "covariates") if key in given}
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
    model = parse_model(given["model"], **{key: given[key] for key in _MODEL if key in given})
    used = {
        folded(name) for name in (*model.factors, *model.measured_columns, *model.response_columns)
    }
    if clash := [name for name in by if folded(name) in used]:
        raise OptionError(
            f"by names {listing(clash)}, which is in the model too. A group has one value of it, "
            "so leave it out of the formula."
        )
    notes: list[str] = []
    results: dict[Label, Analysis] = {}
    errors: dict[Label, ExactfError] = {}
    for levels, part in track(split_data(model, given["data"], by, notes).items(), "Groups"):
        try:
            results[_key(levels)] = analyse(**{**given, "data": part})
        except ExactfError as error:
            errors[_key(levels)] = error
    if not results:
        key, first = next(iter(errors.items()))
        if len(set(map(str, errors.values()))) == 1:
            raise first
        raise type(first)(f"No group can be analysed. For {_name(by, key)}: {first}")
    failures = {key: str(error) for key, error in errors.items()}
    return Groups(given["model"], by, failures, tuple(notes), results, summary)


def _key(levels: Iterable[str]) -> Label:
    first, *rest = levels
    return (first, *rest) if rest else first


def _levels(key: Label) -> tuple[str, ...]:
    return (key,) if isinstance(key, str) else key


def _name(by: tuple[str, ...], key: Label) -> str:
    return " with ".join(map(" ".join, zip(by, _levels(key), strict=True)))
