import re

import numpy as np
import pandas as pd
import pytest
import sympy

from derive.errors import DataError
from derive.model.terms import parse_model
from numeric import read
from numeric.inputs import read_layout
from tests.summaries import FILAMENTS, RECORDS, assert_summarizes, cells_of, filament_columns
from tests.support import EXAMPLES

GROUPS = pd.DataFrame(filament_columns()).groupby(["position", "spool"])["tension"]
SUMMARY = GROUPS.agg(N="count", Mean="mean", SD="std")


def counts_of(formula, table):
    layout, notes = read_layout(parse_model(formula), table)
    return {layout.cell(i): count for i, count in enumerate(layout.counts)}, notes


def test_summaries_give_the_cells_of_the_observations(saved):
    for data in (SUMMARY, GROUPS.describe(), saved(SUMMARY.to_csv())):
        cells = cells_of(FILAMENTS, data)
        assert_summarizes(cells, RECORDS)
        assert re.search("summaries.*--no-summary.*summary=False", *cells.notes)
        assert cells.rows is None


def test_summaries_in_one_cell_are_pooled():
    assert_summarizes(cells_of("spool", SUMMARY), [row[1:] for row in RECORDS])


def test_the_option_overrides_the_guess(saved):
    path = saved(SUMMARY.to_csv())
    assert cells_of("Mean ~ position", path).layout.rows == 78
    assert cells_of("Mean ~ position", read(path, summary=False)).layout.rows == 24
    assert cells_of("Mean ~ position", read(SUMMARY, summary=False)).layout.rows == 24
    assert cells_of("SD ~ position", path).rows is not None
    assert cells_of("SD ~ position", read(path, summary=True)).layout.rows == 78
    with pytest.raises(DataError, match="has no n"):
        cells_of(FILAMENTS, read(EXAMPLES / "filaments.csv", summary=True))


def test_small_empty_and_missing_cells(saved):
    text = "N;n;mean;sd\na;1;2,125;\nb;0;;\nc;4;NA;1\nd;3;1,500;0,5\n"
    cells = cells_of("y ~ N", saved(text))
    assert cells.layout.labels == (("a", "d"),)
    assert (cells.means + cells.offset).tolist() == [2.125, 1.5]
    assert (cells.within.tolist(), cells.dropped) == ([0, 0.5], 4)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,2,1,", "line 3.*'sd' is missing or negative"),
        ("b,2,1,-1", "negative"),
        ("b,2.5,1,1", "'n' is no count"),
        ("b,,1,1", "'n' is no count"),
        ("b,2,1,1e200", "overflow"),
    ],
)
def test_faulty_summaries(row, message, saved):
    with pytest.raises(DataError, match=message):
        cells_of("y ~ A", saved(f"A,n,mean,sd\na,2,1,1\n{row}\n"))


def test_standard_errors_are_not_taken_for_deviations(saved):
    with pytest.raises(DataError, match="no sd.*standard error"):
        cells_of("y ~ A", saved("A,n,mean,se\na,2,1,1\n"))


def test_every_form_of_a_layout(saved):
    expected = {("a", "1"): 2, ("b", "1"): 1, ("b", "2"): 3}
    rows = pd.DataFrame([c for c, n in expected.items() for _ in range(n)], columns=["A", "B"])
    for layout in (
        expected,
        rows,
        rows.value_counts(["B", "A"]),
        {"A": ["b", "b", "a", "a"], "B": [2, 1, 1, 2], "Count": [3, 1, 2, 0]},
        saved("A,B,n\na,1,2\nb,1,1\nb,2,3\nc,2,0\n"),
        read_layout(parse_model("B*A"), rows)[0],
    ):
        assert counts_of("y ~ A*B", layout) == (expected, ())


def test_counts_may_be_symbols(saved):
    n, big_n = sympy.symbols("n11 N")
    counts, notes = counts_of("A", saved("A,B,n\na,1,n11\na,2,2\nb,1,N\nc,1,3\n"))
    assert counts == {("a",): n + 2, ("b",): big_n, ("c",): 3}
    assert "summed" in notes[0]
    with pytest.raises(DataError, match="line 2.*whole number.*symbol"):
        counts_of("A", saved("A,n\na,n + 1\n"))


def test_n_is_no_count_if_the_model_or_the_rows_say_otherwise(saved):
    path = saved("A,n,y\na,1,5\na,2,6\na,3,\nb,1,7\n")
    assert set(counts_of("A*n", path)[0].values()) == {1}
    assert counts_of("n ~ A", path) == ({("a",): 3, ("b",): 1}, ())
    counts, notes = counts_of("y ~ A", path)
    assert counts == {("a",): 2, ("b",): 1}
    assert "summary=True" in notes[0]
    assert counts_of("y ~ A", read(path, summary=True))[0] == {("a",): 3, ("b",): 1}
    assert counts_of("A", read(path, summary=False))[0] == {("a",): 3, ("b",): 1}


def test_the_layout_of_data_is_that_of_their_cells():
    layout, _ = read_layout(parse_model(FILAMENTS), SUMMARY)
    assert np.array_equal(layout.counts, cells_of(FILAMENTS, filament_columns()).layout.counts)
