import sys

import dask
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster

import numeric
from derive.errors import DataError, LimitError
from derive.model.terms import parse_model
from numeric.inputs import read_layout, read_rows
from numeric.inputs.frames import lazy
from tests.summaries import FILAMENTS, assert_filaments, assert_same, cells_of, filament_columns

ENGINES = {
    "polars": lambda frame: pl.from_pandas(frame).lazy(),
    "duckdb": lambda frame: duckdb.connect().from_df(frame),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=2),
}


@pytest.fixture(params=ENGINES)
def engine(request):
    with dask.config.set(scheduler="synchronous"):
        yield lambda columns: ENGINES[request.param](pd.DataFrame(columns))


def far_from_zero(rows):
    """Cells whose means lie 1e9 from zero and 1e6 from each other, with a spread of 1."""
    rng = np.random.default_rng(1)
    a, b = rng.integers(0, 3, rows), rng.integers(0, 12, rows)
    return pd.DataFrame({"A": a, "B": b, "y": 1e9 + 1e6 * a + rng.normal(size=rows)})


def test_filaments(engine):
    data = engine(filament_columns())
    cells = cells_of(FILAMENTS, data)
    assert_filaments(cells)
    assert (cells.notes, cells.rows, cells.values) == ((), None, None)
    model = parse_model(FILAMENTS)
    assert np.array_equal(read_layout(model, data)[0].counts, cells.layout.counts)
    assert np.array_equal(read_rows(model, data)[0].counts, cells.layout.counts)


def test_a_large_mean_costs_no_digits(engine):
    frame = far_from_zero(3000)
    assert_same(cells_of("y ~ A*B", engine(frame)), cells_of("y ~ A*B", frame))


def test_awkward_rows_and_names_are_read_as_in_memory(engine):
    columns = {
        "^my.a$": ["a", "a ", "a", "b", None, "c", "b", "", "d"],
        "N": [1.0, 1.0, 1.0, 2.0, 1.0, 3.0, np.nan, 1.0, 2.5],
        "rows": [0.1, 0.1, 0.1, 7.0, 1.0, np.nan, 2.0, 3.0, -1.0],
    }
    cells, expected = (cells_of("rows ~ `^my.a$`*N", data) for data in (engine(columns), columns))
    assert_same(cells, expected)
    assert (cells.dropped, cells.notes) == (expected.dropped, expected.notes)
    assert cells.within.tolist() == [0, 0, 0]


def test_a_declared_order_and_numbers_as_text(engine):
    levels = pd.Categorical(["high", "low", "high", "low"], ["low", "none", "high"], ordered=True)
    data = engine({"A": levels, "y": ["1.5", " 2", "2.5", "NA"]})
    if isinstance(data, pl.LazyFrame):
        data = data.cast({"A": pl.Enum(list(levels.categories))})
    cells = cells_of("y ~ A", data)
    assert cells.layout.labels == (("low", "high"),)
    assert (cells.within.tolist(), cells.dropped) == ([0, 0.5], 1)


def test_summaries(engine):
    cells = cells_of("y ~ A", engine({"A": [1, 2], "n": [3, 5], "mean": [1, 2], "sd": [1, 2]}))
    assert cells.within.tolist() == [2, 16]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1.0, np.inf], "infinite in a row where A is 2"),
        (["1", "<0.05"], "only numbers"),
        ([np.nan, np.nan], "No rows"),
        (np.array([]), "no rows"),
        ([1e200, -1e200], "overflow"),
        (pd.to_datetime(["2020-01-01", "2020-01-02"]), "must be numbers"),
    ],
)
def test_faulty_data_get_one_clear_error(values, message, engine):
    with pytest.raises(DataError, match=message):
        cells_of("y ~ A", engine({"A": np.arange(len(values)) + 1, "y": values}))


def test_too_many_cells(engine, monkeypatch):
    monkeypatch.setattr(lazy, "MAX_CELLS", 20)
    with pytest.raises(LimitError, match="cells"):
        cells_of(FILAMENTS, engine(filament_columns()))


@pytest.mark.slow
def test_dask_on_a_cluster_of_two_processes():
    frame = far_from_zero(40_000)
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        cells = cells_of("y ~ A*B", dd.from_pandas(frame, npartitions=6))
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(tasks) == 2
    assert all(tasks.values())
    assert_same(cells, cells_of("y ~ A*B", frame))


@pytest.mark.parametrize("text", ["2_0", "0x10", "1,5"])
def test_text_that_an_engine_would_cast_is_no_number(text, engine):
    with pytest.raises(DataError, match=f"'y' must hold only numbers, but it has '{text}'"):
        cells_of("y ~ A", engine({"A": [1, 1, 2], "y": ["1", None, text]}))


def test_numbers_as_text_are_read_as_in_memory(engine):
    columns = {"A": [1, 1, 2, 2], "y": ["−1.5", "+.5", "1e2", "3."]}
    assert_same(cells_of("y ~ A", engine(columns)), cells_of("y ~ A", columns))


def test_log1p_keeps_the_digits_of_tiny_values(engine):
    x = np.array([1e-20, 3e-20, 1e-9, 3e-9, -0.5, 40])
    cells = cells_of("log1p(x) ~ A", engine({"A": [1, 1, 2, 2, 3, 3], "x": x}))
    pairs = np.log1p(x).reshape(3, 2)
    assert cells.means + cells.offset == pytest.approx(pairs.mean(axis=1), rel=1e-14, abs=0)
    assert cells.within == pytest.approx(2 * pairs.var(axis=1), rel=1e-13, abs=0)


def test_a_duckdb_duration_is_a_covariate_as_in_pandas():
    rows = duckdb.connect().sql("select to_hours(7 * i) x, sin(i) y from range(9) t(i)")
    lines = [numeric.anova("y ~ x", data, covariates="x")["x"] for data in (rows, rows.df())]
    assert lines[0].ss == pytest.approx(lines[1].ss, rel=1e-12)


def test_duckdb_without_pyarrow_names_the_cause(monkeypatch):
    rows = duckdb.connect().sql("select i % 2 A, sin(i) y from range(9) t(i)")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(DataError, match="pip install pyarrow"):
        cells_of("y ~ A", rows)


@pytest.mark.skipif(pl.get_index_type() != pl.UInt32, reason="This build of Polars has no limit")
def test_more_rows_than_polars_can_count(tmp_path):
    zeros = np.zeros(2**22, dtype=np.int8)
    pl.DataFrame({"A": zeros, "y": zeros}).write_parquet(tmp_path / "a.pq", row_group_size=2**22)
    table = lazy.lazy_table(pl.scan_parquet([tmp_path / "a.pq"] * 1025))
    with pytest.raises(LimitError, match=r"4,294,967,295 rows.*rt64"):
        table.narrowed(None, 10)
