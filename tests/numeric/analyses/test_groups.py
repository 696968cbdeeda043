"""`by`: each group's result is that of its rows alone, from any source."""

import csv
import io
import json

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import numeric
from derive.display.printout import p_value
from derive.errors import DataError, ModelError, OptionError
from derive.model.terms import parse_model
from numeric.inputs import read_model
from numeric.inputs.subsets import split_data

MODEL = "y ~ (1|A*B)"
A, B, _, SITE = np.indices((4, 3, 2, 3)).reshape(4, -1)
FRAME = pd.DataFrame({"A": A + SITE, "B": B, "site": SITE, "y": np.sin(np.arange(72) ** 2) + A})
FRAME.loc[[3, 6, 10], "y"] = np.nan
ANALYSES = {
    "anova": lambda data, **by: numeric.anova(MODEL, data, **by),
    "contrasts": lambda data, **by: numeric.contrasts("y ~ B + (1|A)", data, "B", **by),
    "components": lambda data, **by: numeric.components(MODEL, data, "anova", **by),
    "gauge": lambda data, **by: numeric.gauge(MODEL, data, "A", **by),
    "icc": lambda data, **by: numeric.icc(MODEL, data, "A", **by),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_each_group_is_analysed_as_if_alone(name):
    groups = ANALYSES[name](FRAME, by="site")
    assert list(groups) == ["0", "1", "2"] and [each.dropped for each in groups.values()] == [
        2,
        1,
        0,
    ]
    for site, rows in FRAME.groupby("site"):
        assert groups[site].to_dict() == ANALYSES[name](rows).to_dict()
    listed = json.loads(groups.render("json"))["groups"]
    assert listed[1] == {"label": "1", "result": groups["1"].to_dict()}
    table = list(csv.reader(io.StringIO(groups.render("csv"))))
    own = list(csv.reader(io.StringIO(groups["2"].render("csv"))))
    assert table[0][:2] == ["site", own[0][0]] and table[-1][:3] == ["2", *own[-1][:2]]
    assert repr(groups).count("\nsite ") == 1


def test_the_summary_says_of_each_contrast_whether_it_is_exact():
    lines = repr(ANALYSES["contrasts"](FRAME, by="site")).splitlines()
    kinds = {line[0]: line.split()[-1] for line in lines if line[1:2] == " " and line[0].isdigit()}
    assert kinds == {"0": "approx.", "1": "approx.", "2": "exact"} and "exact" not in lines[2]


def test_the_summary_of_tests_has_the_recommended_p():
    groups = ANALYSES["anova"](FRAME, by="site")
    line = groups["0"]["A"]
    shown = next(text for text in repr(groups).splitlines() if text.split()[:2] == ["0", "A"])
    assert line.test.randomized and p_value(line.p).text in shown.split()


def summaries(frame):
    return frame.groupby(["site", "A", "B"]).y.agg(n="count", mean="mean", sd="std").reset_index()


@pytest.mark.parametrize(
    "source",
    [
        lambda frame: io.StringIO(frame.to_csv(index=False)),
        lambda frame: frame.astype({"site": "category"}),
        lambda frame: frame.to_dict("list"),
        lambda frame: pl.from_pandas(frame).lazy(),
        duckdb.from_df,
        summaries,
    ],
)
def test_every_source(source):
    groups, expected = (ANALYSES["components"](d, by="site") for d in (source(FRAME), FRAME))
    assert list(groups) == list(expected)
    for site, result in groups.items():
        assert result.estimates == pytest.approx(expected[site].estimates)


@pytest.mark.parametrize(
    "source", [lambda frame: frame, lambda frame: pl.from_pandas(frame).lazy()]
)
def test_several_columns_and_rows_with_no_group(source):
    frame = pd.concat([FRAME.assign(lot="a"), FRAME.assign(lot=" b"), FRAME[:5].assign(lot=None)])
    groups = ANALYSES["components"](source(frame), by=["lot", "site"])
    assert len(groups) == 6 and groups["b", 2].estimates == pytest.approx(
        groups["a", "2"].estimates
    )
    assert groups.notes == ("5 rows dropped: lot is missing.",)


def test_a_group_that_fails_is_reported_and_the_rest_go_on():
    frame = FRAME.astype({"y": object})
    frame.loc[frame.site == 1, "y"], frame.loc[5, "y"] = None, "oops"
    groups = ANALYSES["gauge"](frame, by="site")
    assert list(groups) == ["0"] and "No rows" in groups.failures["1"]
    assert "row 6 of the data" in groups.failures["2"]
    assert "2 not analysed" in repr(groups) and "oops" in groups.render("csv").splitlines()[-1]
    assert [each["label"] for each in groups.to_dict()["failures"]] == ["1", "2"]
    with pytest.raises(KeyError, match="site 1 could not be analysed"):
        groups[1]
    assert "9" not in groups


def test_the_marks_in_numbers_are_those_of_the_whole_file():
    text = "g\tA\ty\n" + "a\t1\t1.012\na\t1\t1.014\n" + "b\t1\t1.012,5\nb\t1\t987,5\n"
    groups = numeric.components("y ~ A", io.StringIO(text), "anova", by="g")
    assert [each.mean for each in groups.values()] == [1013, 1000]


def test_covariates_are_centred_within_each_group():
    frame, model = FRAME.assign(x=np.arange(72) * (1 + FRAME.site)), "y ~ A*scale(x)"
    part = split_data(parse_model(model), frame, ("site",), [])["2",]
    found, expected = (read_model(model, data)[1] for data in (part, frame[frame.site == 2]))
    assert found.layout.columns(["scale(x)"]) == pytest.approx(
        expected.layout.columns(["scale(x)"])
    )


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"by": "sit"}, DataError, "Did you mean 'site'"),
        ({"by": "a"}, OptionError, "in the model too"),
        ({"by": 3}, OptionError, "name of a column"),
        ({"by": "site", "level": 95}, OptionError, "^level must"),
        ({"by": "site", "sums": {"s": ["C"]}}, ModelError, "^The model has no term"),
    ],
)
def test_mistakes(options, error, words):
    with pytest.raises(error, match=words):
        ANALYSES["components"](FRAME, **options)
