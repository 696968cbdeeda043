"""Lazy frames (Polars, DuckDB, Dask) as tables that stay in their engines, through Narwhals."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from derive.errors import DataError, ExactfError, LimitError
from derive.model.layout import MAX_CELLS
from numeric.arrays import Floats
from numeric.inputs.frames.in_memory import categorical, frame_table, is_instance
from numeric.inputs.tables.columns import PADDING, Column, coded
from numeric.inputs.tables.factors import too_many_cells
from numeric.inputs.tables.notation import MISSING, PLAIN
from numeric.inputs.tables.settings import list_option
from numeric.inputs.tables.table import Header, Table, Wanted, first_line, quoted

# A DuckDB connection refuses a second thread, and a relation does not tell whose it is.
_DUCKDB_LOCK = threading.RLock()


@contextmanager
def _computing(origin: str, is_duckdb: bool) -> Iterator[None]:
    try:
        with _DUCKDB_LOCK if is_duckdb else nullcontext():
            yield
    except (ExactfError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in Rust is no Exception.
        raise _explained(error, origin) from error


def _explained(error: BaseException, origin: str) -> ExactfError:
    cause = first_line(error)
    if "maximum length reached" in cause or "bigidx" in cause:
        return LimitError(
            f"There are over {2**32 - 1:,} rows in {origin}, the most that Polars' usual build can "
            'count. Run pip install "polars[rt64]", or pass the data as a DuckDB relation.'
        )
    if "pyarrow" in cause and (isinstance(error, ImportError) or "No module" in cause):
        return DataError(
            f"Cannot read {origin}: its engine returns results through pyarrow, which is not "
            "installed. Run pip install pyarrow."
        )
    return DataError(f"Cannot read {origin}: {cause}. Check that its own engine can compute it.")


@dataclass(frozen=True, eq=False, kw_only=True)
class LazyTable(Header):
    """A Narwhals lazy frame. `schema` maps its own column names to their types."""

    frame: Any
    schema: Any

    def computing(self) -> AbstractContextManager[None]:
        """Return the context in which to build and run queries on the frame.

        It turns the engine's errors into ours, and lets one thread at a time use DuckDB.
        """
        return _computing(self.origin, self.frame.implementation.is_duckdb())

    def narrowed(self, wanted: Wanted, most_rows: int) -> "Table | LazyTable":
        """Return the table in memory if it has at most `most_rows` rows, and otherwise as it is."""
        import narwhals as nw

        with self.computing():
            rows = self.frame.select(nw.len()).collect().item()
        return self if rows > most_rows else self.in_memory(wanted)

    def in_memory(self, wanted: Wanted) -> Table:
        """Return a table in memory, with all the rows of the wanted columns."""
        indices = [index for index, name in enumerate(self.names) if wanted.includes(name)] or [0]
        return self._loaded(indices)

    def _loaded(self, indices: Sequence[int]) -> Table:
        with self.computing():
            return self.table(_collect(self.frame.select(self.keys(indices))), indices)

    def keys(self, indices: Sequence[int]) -> list[Any]:
        """Return expressions for these columns, under new names that are safe in any engine."""
        import narwhals as nw

        return [nw.nth(index).alias(f"key{index}") for index in indices]

    def table(self, collected: Any, indices: Sequence[int]) -> Table:
        """Return the collected `keys` as a table, with their own names and order of levels."""
        import narwhals as nw

        inner = frame_table(collected.to_native())
        assert inner is not None
        types = self.schema.dtypes()

        def column(index: int) -> Column:
            if index not in indices:
                return self._loaded([index]).column(index)
            values = inner.column(inner.names.index(f"key{index}"))
            if types[index] != nw.Enum:
                return values
            found = coded(values)
            order = categorical(
                types[index].categories, np.arange(len(types[index].categories)), True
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
    """Return a table of any other frame that Narwhals knows, or None."""
    import narwhals as nw

    with _computing("the data", is_instance(data, "duckdb", "DuckDBPyRelation")):
        frame = nw.from_native(data, pass_through=True)
        if isinstance(frame, nw.DataFrame):
            return frame_table(frame.to_native(), **about) or frame_table(frame.to_arrow(), **about)
        if not isinstance(frame, nw.LazyFrame):
            return None
        schema = frame.collect_schema()
    return LazyTable(names=[str(name) for name in schema], frame=frame, schema=schema, **about)


def lazy_numbers(table: LazyTable, index: int) -> Any:
    """Return an expression for a column as doubles, which is null where a value is missing."""
    import narwhals as nw

    dtype, values = table.schema.dtypes()[index], nw.nth(index)
    if dtype in (nw.String, nw.Object, nw.Categorical, nw.Enum):
        text = values.cast(nw.String).str.strip_chars(PADDING)
        text = nw.when(~text.str.to_lowercase().is_in(MISSING)).then(text)
        _refuse_other_text(table, index, text)
        values = text.str.replace_all("\N{MINUS SIGN}", "-", literal=True)
    elif not dtype.is_numeric() and dtype not in (nw.Boolean, nw.Unknown):
        raise DataError(
            f"Column {quoted(table.names[index])} holds values of type {dtype}. "
            "The response must be numbers."
        )
    return values.cast(nw.Float64).alias("y")


def _refuse_other_text(table: LazyTable, index: int, text: Any) -> None:
    """Refuse text that is no plain number. The engines' own casts are laxer: 2_0 would be 20."""
    import narwhals as nw

    is_number = nw.col("text").fill_null("0").str.contains(f"^(?:{PLAIN.pattern})$")
    others = _collect(table.frame.select(text=text).filter(~is_number).head(1))
    if len(others):
        raise DataError(
            f"Column {quoted(table.names[index])} must hold only numbers, but it has "
            f"{quoted(others.item())}. Correct it, or if it means missing, give "
            f"{list_option('missing', [others.item()[:40]])}."
        )


def few_groups(groups: Any) -> Any:
    """Collect the result of a group-by, or refuse it if there are too many groups."""
    collected = _collect(groups.head(MAX_CELLS + 1))
    if len(collected) > MAX_CELLS:
        raise too_many_cells()
    return collected


def _collect(frame: Any) -> Any:
    return frame.collect(**({"engine": "streaming"} if frame.implementation.is_polars() else {}))


def collected_floats(collected: Any, name: str) -> Floats:
    """Return a column of a collected frame as doubles, with 0 for null."""
    import narwhals as nw

    return np.asarray(collected[name].cast(nw.Float64).fill_null(0).to_numpy(), dtype=float)
