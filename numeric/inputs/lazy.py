"""The cell reduction inside the user's engine (Polars, DuckDB, Dask), through Narwhals.

Only one row for each cell comes back. No engine's own variance is used, since Dask's cancels to
0 on data with a large mean. A first pass finds rough cell means; a second sums the deviations
from them and their squares, and the sum of the deviations corrects both.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from derive.errors import DataError, ExactfError, listing
from derive.model.layout import MAX_CELLS, Grouping, Layout
from derive.model.terms import Model
from numeric.arrays import Floats
from numeric.engine.cells import Cells, pool
from numeric.inputs.columns import PADDING, Column, Mask, coded
from numeric.inputs.decoding import first_line
from numeric.inputs.factors import cross_factors, too_many_cells
from numeric.inputs.frames import categorical, frame_table
from numeric.inputs.grid import Wanted
from numeric.inputs.notation import MISSING
from numeric.inputs.numbers import check_spread, nearest_zero
from numeric.inputs.observations import read_factors, usable_rows
from numeric.inputs.summaries import with_counts
from numeric.inputs.summary_rows import lone_summary_warnings
from numeric.inputs.table import Header, Table, counted, quoted


@contextmanager
def engine_errors(origin: str) -> Iterator[None]:
    """Report whatever an engine raises as our own error."""
    try:
        yield
    except (ExactfError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in Rust is no Exception.
        raise DataError(
            f"Cannot read {origin}: {first_line(error)}. Check that it can be computed, and that "
            "the response holds only numbers."
        ) from error


@dataclass(frozen=True, eq=False, kw_only=True)
class LazyTable(Header):
    """A Narwhals lazy frame. `schema` maps its own column names to their types."""

    frame: Any
    schema: Any

    def narrowed(self, wanted: Wanted, most_rows: int) -> "Table | LazyTable":
        """The table in memory if it is small."""
        import narwhals as nw

        with engine_errors(self.origin):
            rows = self.frame.select(nw.len()).collect().item()
        return self if rows > most_rows else self.in_memory(wanted)

    def in_memory(self, wanted: Wanted) -> Table:
        """All the rows of the columns that are wanted."""
        places = [place for place, name in enumerate(self.names) if wanted.includes(name)] or [0]
        return self._loaded(places)

    def _loaded(self, places: Sequence[int]) -> Table:
        with engine_errors(self.origin):
            return self.table(_collect(self.frame.select(self.keys(places))), places)

    def keys(self, places: Sequence[int]) -> list[Any]:
        """These columns under names of our own, which clash with nothing in any engine."""
        import narwhals as nw

        return [nw.nth(place).alias(f"key{place}") for place in places]

    def table(self, collected: Any, places: Sequence[int]) -> Table:
        """What `keys` selected, back under its names and with any declared order of levels."""
        import narwhals as nw

        inner = frame_table(collected.to_native())
        assert inner is not None
        types = self.schema.dtypes()

        def column(place: int) -> Column:
            if place not in places:
                return self._loaded([place]).column(place)
            values = inner.column(inner.names.index(f"key{place}"))
            if types[place] != nw.Enum:
                return values
            found = coded(values)
            order = categorical(
                types[place].categories, np.arange(len(types[place].categories)), True
            )
            rank = {name: code for code, name in enumerate(order.values)}
            codes = np.array([rank.get(value, -1) for value in found.values])
            return categorical(order.values, codes[found.codes], True)

        return Table(
            names=self.names,
            origin=self.origin,
            notes=self.notes,
            settings=self.settings,
            size=inner.size,
            column=column,
        )


def lazy_table(data: Any, **about: Any) -> Table | LazyTable | None:
    """A table of any other frame that Narwhals knows, or None."""
    import narwhals as nw

    with engine_errors("the data"):
        frame = nw.from_native(data, pass_through=True)
        if isinstance(frame, nw.DataFrame):
            return frame_table(frame.to_native(), **about) or frame_table(frame.to_arrow(), **about)
        if not isinstance(frame, nw.LazyFrame):
            return None
        schema = frame.collect_schema()
    return LazyTable(names=[str(name) for name in schema], frame=frame, schema=schema, **about)


@dataclass(frozen=True, eq=False)
class _Groups:
    """The engine's groups. Several make one cell where their labels differ only in padding."""

    layout: Layout
    parts: Grouping
    kept: Mask
    collected: Any
    dropped: int

    def __getitem__(self, name: str) -> Floats:
        return collected_floats(self.collected, name)[self.kept]


def lazy_layout(model: Model, table: LazyTable, response: str | None, notes: list[str]) -> Layout:
    """The counts of the complete rows."""
    return _groups(model, table, response, notes, spread=False).layout


def lazy_cells(model: Model, table: LazyTable, response: str) -> Cells:
    """The cell summaries, without the rows."""
    notes = list(table.notes)
    groups = _groups(model, table, response, notes, spread=True)
    low, high, counts = groups["low"], groups["high"], groups["n"]
    if (infinite := np.isinf(low) | np.isinf(high)).any():
        cell = groups.layout.cell(int(groups.parts.codes[infinite.argmax()]))
        where = listing(
            f"{name} is {level}" for name, level in zip(model.factors, cell, strict=True)
        )
        raise DataError(
            f"{quoted(response)} is infinite in a row where {where}. Correct it, or filter it out."
        )
    check_spread(response, float(high.max()) - float(low.min()))
    offset = nearest_zero(float(low.min()), float(high.max()))
    with np.errstate(all="ignore"):
        correction = groups["deviation"] / counts
        means = np.where(low == high, low - offset, groups["centre"] - offset + correction)
        within = np.where(low == high, 0, np.maximum(groups["square"] - counts * correction**2, 0))
    means, within = pool(counts.astype(np.int64), means, within, groups.parts)
    notes += lone_summary_warnings(groups.layout)
    return Cells(groups.layout, means, within, offset, groups.dropped, tuple(notes))


def _groups(
    model: Model, table: LazyTable, response: str | None, notes: list[str], *, spread: bool
) -> _Groups:
    places = table.find([*model.factors, *filter(None, [response])], notes)
    factor_places = places[: len(model.factors)]
    with engine_errors(table.origin):
        values = lazy_numbers(table, places[-1]) if response else None
        collected = _aggregate(
            table.frame, table.keys(factor_places), factor_places, values, spread
        )
    groups = table.table(collected, factor_places)
    factors = read_factors(model, groups, places, notes)
    rows = collected_floats(collected, "rows").astype(np.int64)
    counts = collected_floats(collected, "n").astype(np.int64) if response else rows
    unlabelled: list[str] = []
    complete = usable_rows(groups, factors, unlabelled, rows=lambda at: rows[at].sum())
    if unanswered := int((rows - counts)[complete].sum()):
        notes.append(f"{counted(unanswered, 'row')} dropped: {response} is missing.")
    notes += unlabelled
    kept = complete & (counts > 0)
    if not kept.any():
        raise DataError(f"No rows of {table.origin} are left: {response} is missing in them all.")
    observations = int(counts[kept].sum())
    layout, parts = cross_factors(factors, kept, observations, notes)
    layout = with_counts(layout, counts[kept], parts)
    return _Groups(layout, parts, kept, collected, int(rows.sum()) - observations)


def lazy_numbers(table: LazyTable, place: int) -> Any:
    """The response as doubles, null where it is missing."""
    import narwhals as nw

    dtype, values = table.schema.dtypes()[place], nw.nth(place)
    if dtype in (nw.String, nw.Object, nw.Categorical, nw.Enum):
        text = values.cast(nw.String).str.strip_chars(PADDING)
        values = nw.when(~text.str.to_lowercase().is_in(MISSING)).then(text)
    elif not dtype.is_numeric() and dtype not in (nw.Boolean, nw.Unknown):
        raise DataError(
            f"Column {quoted(table.names[place])} holds values of type {dtype}. "
            "The response must be numbers."
        )
    return values.cast(nw.Float64).alias("y")


def _aggregate(frame: Any, keys: list[Any], places: Sequence[int], y: Any, spread: bool) -> Any:
    import narwhals as nw

    names = [f"key{place}" for place in places]
    totals = [nw.len().alias("rows")]
    frame = frame.select(*keys, *([] if y is None else [y]))
    if y is not None:
        y = nw.col("y")
        frame = frame.with_columns(y.fill_nan(None))
        totals.append(y.count().alias("n"))
    if spread:
        centres = frame.group_by(names).agg(y.mean().alias("centre"))
        if frame.implementation.is_polars():
            # Left as a branch of one query, the rows would be cached for both passes.
            centres = few_groups(centres).lazy()
        frame = frame.join(centres, on=names, how="left")
        frame = frame.with_columns(deviation=y - nw.col("centre"))
        frame = frame.with_columns(square=nw.col("deviation") * nw.col("deviation"))
        totals += [y.min().alias("low"), y.max().alias("high"), nw.col("centre").max()]
        totals += [nw.col("deviation").sum(), nw.col("square").sum()]
    return few_groups(frame.group_by(names).agg(*totals))


def few_groups(groups: Any) -> Any:
    collected = _collect(groups.head(MAX_CELLS + 1))
    if len(collected) > MAX_CELLS:
        raise too_many_cells()
    return collected


def _collect(frame: Any) -> Any:
    return frame.collect(**({"engine": "streaming"} if frame.implementation.is_polars() else {}))


def collected_floats(collected: Any, name: str) -> Floats:
    import narwhals as nw

    return np.asarray(collected[name].cast(nw.Float64).fill_null(0).to_numpy(), dtype=float)
