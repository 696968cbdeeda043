"""Every result gives its tables as data frames, with numbers as numbers and labels as text."""

import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

import derive
import numeric
from derive.display.frames import data_frame, table_columns
from derive.display.printout import Math, Number, Table, number
from derive.errors import OptionError
from tests.support import EXAMPLES

DOSES = {
    "site": [*"nnnnnn", *"ssssss"],
    "dose": ["01", "01", "=2", "=2", "3", "3"] * 2,
    "y": [4.1, 4.5, 5.0, 4.6, 6.9, 7.5, 3.0, 3.9, 4.4, 4.1, 5.2, 6.0],
}


def test_each_kind_of_column():
    rows = (
        ("1", number(1 / 3), Math("7/2", ""), Math("n", "n"), "true", number(2)),
        ("2", "not estimable", Math("-3", ""), Math("1", "1"), "", Number(None, "never")),
    )
    columns = table_columns(Table("", ("level", "x", "ratio", "df", "exact", "x"), rows))
    assert columns == {
        "level": ["1", "2"],
        "x": [1 / 3, None],
        "ratio": [3.5, -3],
        "df": ["n", "1"],
        "exact": [True, None],
        "x 2": [2, None],
    }
    assert data_frame(columns)["x 2"].dtype == float


def test_symbolic_results():
    frame = derive.ems("(1|A)", layout={1: 2, 2: 3, 3: 5}).to_frame()
    assert frame["df"].tolist() == [2, 7]
    assert frame["var(A)"].tolist() == [(10 - 38 / 10) / 2, 0]
    table = derive.ems("(1|A)", levels={"A": "a"})
    assert table.to_frame()["df"][0] == "a - 1"
    assert table.to_frame("Estimators")["Component"].tolist() == ["var(A)", "var(Residual)"]


def test_contrasts_and_their_groups():
    result = numeric.contrasts("log(y) ~ dose", DOSES, "dose", margins=(0.5, 2))
    frame, means = result.to_frame(), result.to_frame("means")
    assert frame["ratio_upper"].tolist() == [line.ratio.upper for line in result.contrasts]
    assert frame["equivalence_equivalent"].dtype == bool
    assert sorted(means["dose"]) == ["01", "3", "=2"]
    groups = numeric.contrasts("y ~ dose", DOSES, "dose", by="site")
    stacked = groups.to_frame("means")
    assert stacked["site"].tolist() == [*"nnnsss"]
    assert stacked["estimate"][3:].tolist() == [mean.estimate for mean in groups["s"].means]


def test_the_tables_of_a_fit_are_whole():
    fit = numeric.fit("height ~ feed*week + (week|plant)", EXAMPLES / "growth.csv")
    assert fit.to_frame()["se"].tolist() == [line.se for line in fit.coefficients.values()]
    assert len(fit.to_frame("blups")) == sum(map(len, fit.blups.values()))
    assert fit.to_frame("tests")["df1"].dtype == np.int64
    assert set(fit.to_frame("csv")["kind"]) >= {"test", "blup"}
    with pytest.raises(OptionError, match="'coefficients', 'tests'"):
        fit.to_frame("means")


def test_simulated_data_have_every_row():
    data = numeric.simulate("y ~ A", {1: 40, 2: 40}, variances={"Residual": 1}, seed=1)
    assert isinstance(frame := data.to_frame(), pd.DataFrame)
    assert np.array_equal(frame["y"], data["y"])


def test_polars_serves_without_pandas(monkeypatch):
    result = numeric.components("y ~ (1|site)", DOSES)
    monkeypatch.setitem(sys.modules, "pandas", None)
    frame = result.to_frame()
    assert isinstance(frame, pl.DataFrame)
    assert frame["Estimate"][0] == result.estimates["site"]
    assert frame["likelihood_lower"].dtype == pl.Float64
