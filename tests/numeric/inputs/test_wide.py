"""Wide tables give the results of the long ones that they stand for."""

import io

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import numeric
from derive.errors import DataError, OptionError
from numeric import read
from tests.summaries import assert_summarizes, cells_of
from tests.support import FILES, printed

WIDE = {
    "rat": [1, 2, 3, 4],
    "diet": ["a", "a", "b", "b"],
    "day 2": [5.5, 7.25, 6.0, 4.5],
    "day 7": [8.0, None, 9.5, 7.75],
    "day 14": [12.5, 11.0, 15.25, 13.0],
}
DAYS = ["day 2", "day 7", "day 14"]
LONG = pd.DataFrame(WIDE).melt(["rat", "diet"], var_name="time", value_name="weight").dropna()
SOURCES = {
    "dict": dict,
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "duckdb": lambda columns: duckdb.from_arrow(pl.DataFrame(columns).to_arrow()),
    "text": lambda columns: io.StringIO("Weights\n" + pl.DataFrame(columns).write_csv()),
}


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("source", SOURCES)
def test_the_columns_become_the_levels_of_the_absent_factor(source):
    cells = cells_of("weight ~ diet*time", read(SOURCES[source](WIDE), stack=DAYS))
    assert_summarizes(cells, LONG[["diet", "time", "weight"]].to_numpy().tolist())
    assert (cells.layout.labels[1], cells.dropped, cells.warnings) == (tuple(DAYS), 1, ())


def test_a_gauge_study_with_its_trials_in_columns():
    model, trials = "width ~ (1|shaft*inspector)", ["width1", "width2", "width3"]
    with pytest.raises(DataError, match='give --stack "width1,width2,width3"') as refusal:
        numeric.gauge(model, FILES / "gauge_wide.csv", "shaft")
    assert "Did you mean" not in str(refusal.value)
    study = numeric.gauge(model, read(FILES / "gauge_wide.csv", stack=trials), "shaft")
    assert (study.percent_study_variation, study.ndc) == (printed("15.5357"), 8)


def test_a_covariate_takes_its_values_from_the_names_or_from_a_mapping():
    days = LONG.assign(time=LONG["time"].str[4:].astype(int))
    expected = numeric.anova("weight ~ diet + time", days, covariates="time")["time"].p
    for stack in (DAYS, dict(zip(DAYS, [2, 7, 14], strict=True))):
        found = numeric.anova("weight ~ diet + time", read(WIDE, stack=stack), covariates="time")
        assert found["time"].p == pytest.approx(expected, rel=1e-10)


def test_a_mapping_makes_columns_repeats_of_one_level():
    wide = {"part": [1, 2], "ann1": [1, 5], "ann2": [2, 7], "bo1": [3, 6], "bo2": [5, 9]}
    columns = list(wide)[1:]
    cells = cells_of("y ~ part*rater", read(wide, stack={name: name[:-1] for name in columns}))
    assert cells.layout.labels[1] == ("ann", "bo")
    assert (cells.means + cells.offset).tolist() == [1.5, 4, 6, 7.5]
    queried = cells_of("y ~ part*rater", read(wide, stack=columns))
    assert "repeats of ann and bo" in queried.warnings[0]


def test_groups_layouts_and_transforms():
    data = read(WIDE, stack=DAYS)
    found, expected = (numeric.anova("log(weight) ~ time", d, by="diet") for d in (data, LONG))
    assert found["b"]["time"].p == pytest.approx(expected["b"]["time"].p, rel=1e-10)
    variances = {"rat": 1, "Residual": 1}
    powers = [numeric.power("(1|rat)", d, "rat", variances=variances) for d in (data, LONG)]
    assert powers[0].power == powers[1].power


@pytest.mark.parametrize("complete", [True, False])
def test_a_row_of_means_below_a_wide_table(complete):
    values = np.random.default_rng(0).normal(20, 2, (8, 3)).round(2)
    values[0, 0] = values[0, 0] if complete else np.nan
    values = np.vstack([values, np.nanmean(values, axis=0).round(2)])
    wide = {"rat": [*"abcdefgh", "Mean"], **dict(zip(DAYS, values.T, strict=True))}
    assert cells_of("y ~ rat + time", read(wide, stack=DAYS)).warnings[0].startswith("Row 9 ")


@pytest.mark.parametrize("statistic", ["total", "mean"])
def test_a_column_that_sums_up_the_others_is_not_offered_and_is_queried(statistic):
    values = np.random.default_rng(0).normal(20, 2, (3, 6)).round(2)
    summary = values.sum(axis=0) if statistic == "total" else values.mean(axis=0).round(2)
    wide = dict(zip(["plot", "I", "II", "III", "qux"], [range(6), *values, summary], strict=True))
    with pytest.raises(DataError, match='--stack "I,II,III"'):
        cells_of("y ~ plot + block", wide)
    cells = cells_of("y ~ plot + block", read(wide, stack=list(wide)[1:]))
    assert f"'qux' is the {statistic} of the other" in cells.warnings[0]


def test_the_offer_leaves_out_other_columns_and_yields_to_a_misspelling():
    with pytest.raises(DataError, match='--stack "day 2,day 7,day 14"'):
        cells_of("weight ~ diet", WIDE)
    with pytest.raises(DataError, match='--stack "Ann,Bo"'):
        cells_of("mark ~ essay + marker", {"essay": [1, 2], "Ann": [3, 4], "Bo": [5, 7]})
    with pytest.raises(DataError, match="Did you mean 'weight'"):
        cells_of("wieght ~ diet", WIDE | {"weight": [1, 2, 3, 4]})


def test_a_misspelt_factor_does_not_pass_for_the_columns():
    assert "If 'diet' was meant" in cells_of("y ~ diets", read(WIDE, stack=DAYS)).warnings[0]


@pytest.mark.parametrize(
    ("formula", "stack", "error", "message"),
    [
        ("y ~ diet", "day 2", OptionError, "two or more"),
        ("y ~ diet", ["day 2", "day 2"], OptionError, "different columns"),
        ("y ~ diet", ["day 2", "day 8"], DataError, "no column 'day 8'"),
        ("y ~ diet", ["day 2", "diet"], OptionError, "which the model uses too"),
        ("rat ~ diet", DAYS, OptionError, "has a column 'rat' already"),
        ("y ~ time + cage", DAYS, DataError, "levels of only one"),
        ("y ~ diet", {"day 2": "x", "day 7": "z"}, OptionError, "Add a name for these levels"),
    ],
)
def test_a_mistake_is_named(formula, stack, error, message):
    with pytest.raises(error, match=message):
        cells_of(formula, read(WIDE, stack=stack))


def test_a_bad_value_is_placed_in_the_file():
    text = io.StringIO("rat,a,b\n1,2,3\n2,4,oops\n")
    with pytest.raises(DataError, match="line 3 .*'oops'"):
        cells_of("y ~ rat", read(text, stack=["a", "b"]))
