"""Dicts of columns and data frames as tables.

A library is recognised by the module of its objects, so none is imported that the user has not
imported already. Each codes its own text, far faster than Python could.
"""

import datetime
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np

from derive.errors import DataError, listing
from numeric.inputs.tables.columns import Coded, Column, FineTime, LongText, coded, in_order
from numeric.inputs.tables.labels import label
from numeric.inputs.tables.table import Table, quoted

_LONG = 5_000


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """Return `isinstance` for a library that may be absent, or half imported by another thread."""
    library = sys.modules.get(module)
    return isinstance(value, tuple(getattr(library, name, ()) for name in classes))


def is_column(value: Any) -> bool:
    """Return whether this is a sequence that could hold one value for each row."""
    sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) != 0
    return sized and not isinstance(value, str | bytes | Mapping | Set | type)


def frame_table(data: Any, **about: Any) -> Table | None:
    """Return a table of anything that holds its rows in memory, or None for anything else."""
    names: Sequence[Any]
    fetch: Callable[[int], Any]
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        names, size, fetch = list(data), _common_length(data), list(data.values()).__getitem__
    elif is_instance(data, "pandas", "DataFrame"):
        levels = [name for name in data.index.names if name is not None and name not in data]
        names, size, width = [*data.columns, *levels], len(data), data.shape[1]

        def fetch(index: int) -> Any:
            return (
                data.iloc[:, index] if index < width else data.index.get_level_values(names[index])
            )

    elif is_instance(data, "polars", "DataFrame"):
        names, size, fetch = data.columns, data.height, data.to_series
    elif is_instance(data, "pyarrow", "Table", "RecordBatch"):
        names, size, fetch = data.column_names, data.num_rows, data.column
    else:
        return None
    titles = [str(name) for name in names]
    return Table(names=titles, size=size, column=lambda i: _column(titles[i], fetch(i)), **about)


def _common_length(columns: Mapping[Any, Any]) -> int:
    lengths: dict[int, Any] = {}
    for name, values in columns.items():
        if not is_column(values):
            raise DataError(
                f"Column {quoted(name)} is a {type(values).__name__}. Give each column as a list, "
                "an array or a series, with one value for each row."
            )
        lengths.setdefault(len(values), name)
    if len(lengths) > 1:
        sizes = listing(f"{quoted(name)} has {size:,}" for size, name in lengths.items())
        raise DataError(f"The columns differ in length: {sizes}. Give each one value for each row.")
    return next(iter(lengths), 0)


def _column(name: str, values: Any) -> Column:
    try:
        column = _convert(values)
        if isinstance(column, list) and not set(map(type, column)) <= {str, int, float}:
            hash(tuple(column))
    except TypeError:
        raise DataError(
            f"Column {quoted(name)} holds lists or other nested values. "
            "Give it one number or label for each row."
        ) from None
    return column


def _convert(values: Any) -> Column:
    if isinstance(values, list):
        return values
    if isinstance(values, np.ndarray):
        return _from_numpy(values)
    if is_instance(values, "pandas", "Series", "Index", "Categorical"):
        return _from_pandas(values)
    if is_instance(values, "polars", "Series"):
        return _from_polars(values)
    if is_instance(values, "pyarrow", "Array", "ChunkedArray"):
        return _from_arrow(values)
    return _from_numpy(np.asarray(values)) if hasattr(values, "__array__") else list(values)


def _from_numpy(array: Any) -> Column:
    if array.ndim != 1:
        raise TypeError
    if array.dtype.kind in "mM":
        coarse = array.astype(f"{array.dtype.kind}8[us]")
        if np.datetime_data(array.dtype)[0] != "ns":
            return coarse.tolist()
        return _with_nanoseconds(coarse.tolist(), (array.view(np.int64) % 1000).tolist())
    long_text = array.dtype.kind == "U" and len(array) > _LONG and 0 < array.itemsize <= 128
    if (array.dtype.kind in "biuf" or long_text) and not np.ma.is_masked(array):
        return np.asarray(array)
    return array.tolist()


def _with_nanoseconds(times: list[Any], nanoseconds: list[Any]) -> Column:
    """Return the times, each with its nanoseconds if any has some. A missing time is None."""
    pairs = list(zip(times, nanoseconds, strict=True))
    if not any(rest for time, rest in pairs if time is not None):
        return times
    return in_order(coded([None if time is None else FineTime(time, rest) for time, rest in pairs]))


def categorical(categories: Iterable[Any], codes: Any, ordered: bool) -> Coded:
    """Return a column that the user has declared to be a factor."""
    return Coded.of([label(category) for category in categories], codes, ordered)


def _from_pandas(values: Any) -> Column:
    if values.dtype.name == "category":
        array = getattr(values, "array", values)
        # Categories that pandas sorted by itself declare no order.
        declared = array.ordered or not array.categories.is_monotonic_increasing
        return categorical(array.categories.tolist(), array.codes, declared)
    if values.dtype.kind == "f":
        return values.to_numpy(dtype=f"f{getattr(values.dtype, 'itemsize', 8)}", na_value=np.nan)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biu":
        return values.to_numpy()
    if getattr(getattr(values.dtype, "pyarrow_dtype", None), "ordered", False):
        return _from_arrow(values.array.__arrow_array__())
    codes, distinct = values.factorize()
    return Coded.of(distinct.tolist(), codes)


def _from_polars(series: Any) -> Column:
    import polars as pl

    dtype = series.dtype
    if dtype.is_nested():
        raise TypeError
    if dtype == pl.Enum:
        codes = series.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return categorical(dtype.categories, codes, True)
    if dtype in (pl.String, pl.Categorical):
        text = series.cast(pl.String)
        return LongText(text) if len(text) > _LONG else text.to_list()
    if dtype.is_float():
        return series.to_numpy()
    if dtype.is_integer() and "128" not in str(dtype) and series.null_count() < len(series):
        present = series.drop_nulls().to_numpy()
        if len(present) == len(series):
            return present
        known, codes = coded(present), np.full(len(series), -1)
        codes[series.is_not_null().to_numpy()] = known.codes
        return Coded.of(known.values, codes)
    if dtype == pl.Time or getattr(dtype, "time_unit", None) == "ns":
        rest = series.to_physical() % 1000
        return _with_nanoseconds(
            (series.to_physical() - rest).cast(dtype).to_list(), rest.to_list()
        )
    return series.to_list()


def _from_arrow(array: Any) -> Column:
    pa = sys.modules["pyarrow"]

    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    kind = array.type
    if pa.types.is_nested(kind):
        raise TypeError
    if pa.types.is_floating(kind) or (pa.types.is_integer(kind) and not array.null_count):
        return array.to_numpy(zero_copy_only=False)
    if pa.types.is_interval(kind):
        return [None if span is None else _duration(*span) for span in array.to_pylist()]
    if getattr(kind, "unit", None) == "ns" and "pandas" not in sys.modules:
        import polars as pl

        return _from_polars(pl.Series(array))  # Arrow needs pandas to give nanoseconds.
    try:
        encoded = array.dictionary_encode()
    except pa.ArrowNotImplementedError:
        return array.to_pylist()
    values = encoded.dictionary.to_pylist()
    codes = encoded.indices.cast(pa.int64()).fill_null(-1).to_numpy()
    if pa.types.is_dictionary(kind):
        return categorical(values, codes, kind.ordered)
    return Coded.of(values, codes)


def _duration(months: int, days: int, nanoseconds: int) -> datetime.timedelta:
    """Return an SQL interval as a duration. A month is 30 days, as DuckDB gives it to pandas."""
    return datetime.timedelta(days=30 * months + days, microseconds=nanoseconds // 1000)
