import datetime
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from derive.errors import DataError, LimitError, ModelError
from derive.model.terms import parse_model
from numeric.inputs import read_rows
from numeric.inputs.frames import in_memory
from numeric.inputs.reduction import levels
from tests.summaries import FILAMENTS, assert_filaments, assert_same, cells_of, filament_columns

FORMS = {
    "lists": dict,
    "tuples": lambda columns: {name: tuple(values) for name, values in columns.items()},
    "arrays": lambda columns: {name: np.array(values) for name, values in columns.items()},
    "series": lambda columns: {name: pd.Series(values) for name, values in columns.items()},
    "pandas": pd.DataFrame,
    "pandas objects": lambda columns: pd.DataFrame(columns, dtype=object),
    "pandas nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "pandas on arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "pandas index": lambda columns: pd.DataFrame(columns).set_index(next(iter(columns))),
    "records": lambda columns: pd.DataFrame(columns).to_records(),
    "polars": pl.DataFrame,
    "arrow": pa.table,
}


@pytest.fixture(params=FORMS)
def form(request, monkeypatch):
    monkeypatch.setattr(in_memory, "_LONG", 5)
    return FORMS[request.param]


def test_every_form_and_row_order_gives_the_same_cells(form):
    columns = filament_columns()
    cells = cells_of(FILAMENTS, form({name: values[::-1] for name, values in columns.items()}))
    assert_filaments(cells)
    assert_same(cells, cells_of(FILAMENTS, columns))
    assert cells.notes == ()
    assert cells.values + cells.offset == pytest.approx(columns["tension"][::-1])
    assert np.array_equal(np.bincount(cells.rows.cell), cells.layout.counts)


def test_incomplete_rows_are_absent_rows(form):
    columns = filament_columns()
    extra = [("middle", 1, None), ("left", 13, np.nan), (None, 1, 1.0), ("left", None, 2.0)]
    longer = {name: [*columns[name], *(row[i] for row in extra)] for i, name in enumerate(columns)}
    cells = cells_of(FILAMENTS, form(longer))
    assert_same(cells, cells_of(FILAMENTS, columns))
    assert cells.dropped == 4
    assert cells.notes == (
        "2 rows dropped: tension is missing.",
        "1 row dropped: position is missing.",
        "1 row dropped: spool is missing.",
    )


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([10.0, 2.0, -0.0], ("0", "2", "10")),
        ([0.5, 10.0, 2.25], ("0.5", "2.25", "10")),
        (["b", "10", "9"], ("9", "10", "b")),
        ([True, False, True], ("False", "True")),
        ([2**62 + 1, 2**62, -(2**62)], (str(-(2**62)), str(2**62), str(2**62 + 1))),
        ([datetime.datetime(2020, 1, d) for d in (2, 1, 1)], ("2020-01-01", "2020-01-02")),
    ],
)
def test_labels_do_not_depend_on_the_library(values, labels, form):
    assert cells_of("y ~ A", form({"A": values, "y": [1, 2, 3]})).layout.labels == (labels,)


LEVELS, ORDER = ["high", "low", "high"], ["low", "unused", "high"]


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        (pd.Categorical(LEVELS, ORDER), ("low", "high")),
        (pd.Series(pd.Categorical(LEVELS, ORDER, ordered=True)), ("low", "high")),
        (pl.Series(LEVELS, dtype=pl.Enum(ORDER)), ("low", "high")),
        (pa.array(pd.Categorical(LEVELS, ORDER, ordered=True)), ("low", "high")),
        (pl.Series(["low", "high", "low"], dtype=pl.Categorical), ("high", "low")),
        (pa.array(["low", "high", "low"]).dictionary_encode(), ("high", "low")),
        (pd.Categorical(["10", "9", "9"]), ("9", "10")),
        (np.array([0.1, 0.2, 0.1], dtype=np.float32), ("0.1", "0.2")),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), ("1", "3")),
        ([Decimal("1.50"), Decimal("2.00"), pd.NA], ("1.5", "2")),
        (["NA", "None", " None"], ("NA", "None")),
        (range(3), ("0", "1", "2")),
    ],
)
def test_kinds_of_factor(column, labels):
    assert cells_of("y ~ A", {"A": column, "y": [1, 2, 3]}).layout.labels == (labels,)


@pytest.mark.parametrize(
    "values",
    [
        np.array([1, 2, 4]) + 2**60,
        [10**30 + k for k in (1, 2, 4)],
        [Decimal(10**20 + k) for k in (1, 2, 4)],
        [Fraction(1), "2", 4.0],
        pl.Series(["1", " 2", "4"]),
        pd.Series([1.0, 2, 4], dtype="Sparse[float]"),
        pd.Series([1, 2, 4], dtype="category"),
        np.array([1, 2, 4], dtype=np.uint8),
    ],
)
def test_kinds_of_response_keep_their_digits(values):
    assert cells_of("y ~ A", {"A": [1, 1, 1], "y": values}).values.tolist() == [0, 1, 3]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"A": [], "y": []}, "no rows"),
        ({"A": [1, 2], "y": [1]}, "differ in length"),
        ({"A": "ab", "y": [1, 2]}, "'A' is a str"),
        ({"A": [[1], [2]], "y": [1, 2]}, "nested"),
        ({"A": [1, 2], "y": np.ones((2, 2))}, "nested"),
        ({"A": [1, 2], "y": [1, np.inf]}, "row 2 .* infinite"),
        ({"A": [1, 2], "y": [1, 10**400]}, "row 2 .* too large"),
        ({"A": [1, 2], "y": [1, "low"]}, "row 2 .*'low'"),
        ({"A": [1, 2], "y": [1, 2j]}, "row 2 .* complex"),
        ({"A": [1, 2], "y": [-1e308, 1e308]}, "overflow"),
        ({"A": [None, None], "y": [1, 2]}, "No rows"),
        ({"A": [1], "yy": [1]}, "Did you mean 'yy'"),
        (pd.DataFrame([[1, 2, 3]], columns=["A", "y", "y"]), "Columns 2 and 3"),
        (pl.DataFrame({"A": [[1]], "y": [1]}), "nested"),
        ([1, 2], "got a list"),
        (None, "got a NoneType"),
    ],
)
def test_faulty_data_get_one_clear_error(data, message):
    with pytest.raises(DataError, match=message):
        cells_of("y ~ A", data)


def test_one_column_never_serves_two_names():
    with pytest.raises(DataError, match="no column 'a'"):
        cells_of("y ~ A + a", {"A": [1], "y": [1]})


def test_a_covariate_is_refused_unless_declared_a_factor(saved):
    weight = np.linspace(50.1, 90.3, 20)
    frame = pd.DataFrame({"weight": weight, "y": range(20)})
    for data in (frame, saved(frame.to_csv(sep=";", decimal=","))):
        with pytest.raises(DataError, match="'weight'.*--covariate weight.*really is a factor"):
            cells_of("y ~ weight", data)
    for column in (
        pd.Categorical(weight),
        weight.astype(str),
        range(20),
        np.repeat(weight[:10], 2),
    ):
        assert cells_of("y ~ weight", {"weight": column, "y": range(20)}).layout.rows == 20


@pytest.mark.parametrize(
    ("values", "note"),
    [
        ([0.5, 0.5, 1.5, 1.5, 2.5, 3.5], "Each is taken as a level"),
        (["a", "a ", "b"], "stray spaces"),
        (["a", "NA"], "'NA' is taken as a level"),
    ],
)
def test_suspect_factors_get_a_note(values, note):
    assert note in cells_of("y ~ A", {"A": values, "y": range(len(values))}).notes[0]


def test_strings_with_equal_hashes_stay_apart():
    twins = np.array(["b" + chr(33), "a" + chr(33 + 1_000_003)] * 3000)
    assert cells_of("y ~ A", {"A": twins, "y": range(6000)}).layout.size == 2


def test_too_many_cells(monkeypatch):
    monkeypatch.setattr(levels, "MAX_CELLS", 20)
    with pytest.raises(LimitError, match="cells"):
        cells_of(FILAMENTS, filament_columns())


def test_a_response_is_needed_for_cells_and_ignored_for_rows():
    data = {"A": ["b", None, "a"], "y": ["?", 1, None]}
    with pytest.raises(ModelError, match="no response.*'y ~ A'"):
        cells_of("A", data)
    layout, rows, notes = read_rows(parse_model("y ~ A"), data)
    assert layout.labels == (("a", "b"),)
    assert (rows.kept.tolist(), rows.cell.tolist()) == ([True, False, True], [1, 0])
    assert notes == ("1 row dropped: A is missing.",)


@pytest.mark.parametrize("kind", ["M8[ns]", "m8[ns]"])
@pytest.mark.parametrize("source", [np.asarray, pl.Series, pd.Series, pa.array])
def test_times_100_nanoseconds_apart_are_levels(source, kind):
    times = np.array([200, -100, 0, 100, "NaT", 200], dtype=kind)
    cells = cells_of("y ~ A", {"A": source(times), "y": [1, 2, 3, 4, 5, 7]})
    assert (sorted(cells.means + cells.offset), cells.dropped) == ([2, 3, 4, 4], 1)
    if kind == "M8[ns]":
        first, *_, last = cells.layout.labels[0]
        assert (first, last) == ("1969-12-31 23:59:59.999999900", "1970-01-01 00:00:00.000000200")
