"""Reading is safe from threads, and leaves the process and the caller's arrays as they were."""

import csv
import decimal
import gc
import locale
import os
import sys
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import numeric
from tests.summaries import assert_same, cells_of
from tests.support import FILES

MODEL = "y ~ A + x + (1|g)"
CALLS = {
    "anova": lambda data: numeric.anova(MODEL, data, covariates="x"),
    "by": lambda data: numeric.anova("y ~ x + (1|g)", data, covariates="x", by="A"),
    "fit": lambda data: numeric.fit(MODEL, data, covariates="x"),
    "components": lambda data: numeric.components(MODEL, data, covariates="x"),
    "contrasts": lambda data: numeric.contrasts(MODEL, data, "A", covariates="x"),
    "gauge": lambda data: numeric.gauge("y ~ (1|A*g)", data, "g"),
    "prepare": lambda data: numeric.prepare(MODEL, data, covariates="x"),
}


def columns():
    rng, rows = np.random.default_rng(0), np.arange(24)
    return {"A": rows % 2, "g": rows // 6, "x": rng.normal(size=24), "y": rng.normal(size=24)}


def arrays_held_by(result):
    """Every array that the result can reach, through its fields and its functions' closures."""
    seen, waiting = {}, [result]
    while waiting:
        item = waiting.pop()
        if id(item) in seen or isinstance(item, type | types.ModuleType):
            continue
        seen[id(item)] = item
        is_function = isinstance(item, types.FunctionType)
        waiting += (item.__closure__ or ()) if is_function else gc.get_referents(item)
    return [item for item in seen.values() if isinstance(item, np.ndarray)]


@pytest.mark.parametrize("name", CALLS)
def test_a_result_shares_no_array_with_the_caller(name):
    data = columns()
    held = arrays_held_by(CALLS[name](data))
    assert held
    for key, original in columns().items():
        assert np.array_equal(data[key], original)
        assert data[key].flags.writeable
        assert not any(np.shares_memory(data[key], array) for array in held)


def test_a_batch_does_not_follow_later_edits_of_its_responses():
    prepared, responses = CALLS["prepare"](columns()), columns()["y"]
    batch = prepared(responses)
    responses[:] = np.arange(24)
    assert batch.to_dict() == prepared(columns()["y"]).to_dict()


def test_arrays_may_be_read_only():
    data = columns()
    for array in data.values():
        array.flags.writeable = False
    assert CALLS["anova"](data).to_dict() == CALLS["anova"](columns()).to_dict()


def process_state():
    return (
        list(warnings.filters),
        csv.field_size_limit(),
        locale.setlocale(locale.LC_ALL),
        dict(os.environ),
        np.geterr(),
        decimal.getcontext().prec,
    )


@pytest.mark.parametrize(
    "source",
    [
        *(FILES / name for name in ("base.csv", "hidden.xlsx", "merged.ods", "latin1.xpt")),
        pd.read_csv,
        pl.scan_csv,
        lambda path: duckdb.connect().from_df(pd.read_csv(path)),
    ],
    ids=["csv", "xlsx", "ods", "xpt", "pandas", "polars", "duckdb"],
)
def test_threads_may_share_one_source(source):
    source = source(FILES / "base.csv") if callable(source) else source
    serial = cells_of("y ~ g", source)
    before, interval = process_state(), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(cells_of, ["y ~ g"] * 8, [numeric.read(source)] * 8))
    finally:
        sys.setswitchinterval(interval)
    for cells in found:
        assert_same(cells, serial)
        assert cells.notes == serial.notes
    assert process_state() == before
