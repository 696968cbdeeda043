"""What the reader warns of, what it leaves in peace, and that every analysis passes it on."""

import io

import numpy as np
import polars as pl
import pytest

import numeric
from benchmarks.reading import RESPONSES, table
from derive.display.result import printout_of
from derive.errors import DataError, OptionError
from numeric.inputs.checks import summary_rows
from tests.summaries import cells_of
from tests.support import EXAMPLES, FILES, printed


def labelled(labels):
    values = np.random.default_rng(0).normal(20, 2, len(labels)).round(3)
    return {"g": labels, "y": values}


def as_text(columns):
    return io.StringIO(pl.DataFrame(columns).write_csv())


@pytest.mark.parametrize("response", RESPONSES)
def test_clean_tables_get_no_warning(response):
    rng = np.random.default_rng(2)
    for _ in range(20):
        assert cells_of("y ~ g", table(rng, response, "nothing")).warnings == ()


@pytest.mark.parametrize(
    "planted", ["group totals", "group means", "grand total", "grand mean and SD"]
)
def test_summary_rows_are_known_by_arithmetic_alone_and_kept(planted):
    rng = np.random.default_rng(3)
    for _ in range(5):
        data = table(rng, "two decimals", planted)
        cells = cells_of("y ~ g", data)
        assert "of other rows" in cells.warnings[0]
        assert cells.layout.rows == data.getvalue().count("\n") - 1


def test_a_pattern_that_repeats_is_no_total():
    data = {"g": np.repeat(np.arange(12), 3), "y": np.tile([1, 2, 3], 12)}
    assert cells_of("y ~ g", data).warnings == ()


def test_a_row_that_pools_cell_summaries():
    rows = pl.DataFrame(labelled(list("abc") * 4))
    statistics = {"n": pl.len(), "mean": pl.mean("y").round(2), "sd": pl.std("y").round(2)}
    summaries = rows.group_by("g").agg(**statistics).sort("g")
    pooled = pl.concat([summaries, rows.select(g=pl.lit("qux"), **statistics)])
    assert "('qux') seems to hold the n, mean and SD" in cells_of("y ~ g", pooled).warnings[0]
    larger_control = pooled.with_columns(pl.col("mean") + pl.Series([0.0, 0, 0, 0.3]))
    assert cells_of("y ~ g", larger_control).warnings == ()


@pytest.mark.parametrize("source", [as_text, pl.LazyFrame])
@pytest.mark.parametrize("word", ["Total", "Mittelwert", "Max", "合计"])
def test_a_lone_summary_word_needs_no_arithmetic(word, source):
    assert word in cells_of("y ~ g", source(labelled([*"abababab", word]))).warnings[0]


def test_a_level_may_be_called_total():
    assert cells_of("y ~ g", labelled(["Partial"] * 6 + ["None"] * 6 + ["Total"] * 6)).notes == ()


def test_a_grand_total_below_a_long_table(monkeypatch):
    monkeypatch.setattr(summary_rows, "MOST_ROWS", 50)
    data = labelled(list("abcd") * 50)
    assert cells_of("y ~ g", data).warnings == ()
    data = {"g": [*data["g"], "qux"], "y": [*data["y"], data["y"].sum()]}
    assert cells_of("y ~ g", data).warnings[0].startswith("Row 201 ")


@pytest.mark.parametrize(
    ("usual", "odd", "words"),
    [
        (["Control", "Treated"], "Control.", "'Control' / 'Control.'"),
        (["Control", "Treated"], "Contrl", "'Contrl' / 'Control'"),
        (["Low N", "High N"], "Low_N", "'Low N' / 'Low_N'"),
        (["A", "B"], "А", "signs that look alike"),
        (["10", "20"], "1O", "numbers, except for '1O'"),
        (["Control", "Treated"], "Traeted", "'Traeted' / 'Treated'"),
        (["S01", "S02"], "S1", "zeros: 'S01' / 'S1'"),
        (["0.5", "1.5"], "0.50", "'0.50' / '0.5'"),
        (["a", "b"], "-//-", "ditto mark"),
        (["0.1", "0.3"], "0.30000000000000004", "only in rounding"),
        (["10", "20"], "about 10", "numbers, except for 'about 10'"),
        (["10", "20"], "inf", "numbers, except for 'inf'"),
        (["Control", "Treated"], "<b>Control</b>", "'<b>Control</b>' / 'Control'"),
        (["1", "2"], "-99", '--missing "-99"'),
        (["a", "b"], "#DIV/0!", "--missing '#DIV/0!'"),
        (["a", "b"], "NULL", '--missing "NULL"'),
    ],
)
def test_a_stray_label_stays_a_level_with_a_warning(usual, odd, words):
    cells = cells_of("y ~ g", as_text(labelled([*usual * 3, odd, *usual * 3])))
    assert len(cells.layout.labels[0]) == 3
    (warning,) = cells.warnings
    assert words in warning


@pytest.mark.parametrize(
    ("usual", "rare"),
    [
        (["Lot A", "Lot B"], "Lot C"),
        (["plot1", "plot2"], "plot12"),
        (["1", "2"], "Other"),
        (["+", "0"], "-"),
        (["K", "Ca"], "Na"),
        (["1", "2"], "control"),
        (["97", "98"], "99"),
        (["Daniel", "Oscar"], "Daniela"),
        (["Daniela", "Oscar"], "Daniel"),
        (["butane", "ethanol"], "butene"),
        (["butane", "ethanol"], "methanol"),
        (["1.5", "1.05"], "1.005"),
    ],
)
def test_a_rare_level_is_no_slip(usual, rare):
    assert cells_of("y ~ g", as_text(labelled([*usual * 3, rare, *usual * 3]))).warnings == ()


@pytest.mark.parametrize(
    "levels",
    [
        ["AA", "Aa", "aa"],
        ["AABB", "AaBb", "aabb", "wild"],
        ["R", "r"],
        ["-1", "0", "1"],
        ["T-1", "T0", "T1"],
        ["00", "01", "10", "11"],
        ["0", "10", "20", "max"],
    ],
)
def test_labels_that_are_meant(levels):
    result = numeric.anova("y ~ g", as_text(labelled(levels * 4)))
    assert printout_of(result).warnings == ()


def test_leading_zeros_that_a_spreadsheet_took_from_some_rows():
    (warning,) = cells_of("y ~ day + (1|lot)", FILES / "leading_zero.csv").warnings
    assert "zeros: '01' / '1', '02' / '2' and '03' / '3'" in warning
    mended = pl.read_csv(FILES / "leading_zero.csv")
    assert numeric.anova("y ~ day + (1|lot)", mended)["day"].recommended.p == printed("0.00064")


def test_a_ditto_mark_is_queried():
    (warning,) = cells_of("y ~ A + B", FILES / "ditto.csv").warnings
    assert """label '"' is taken as a level. If it is a ditto mark""" in warning


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("text", ['g,y\na,1\n",2\n",3\nb,4\n', 'y,g\n1,a\n2,"\n3,"\n4,b\n'])
def test_two_bare_ditto_marks_do_not_join_their_rows(text):
    with pytest.raises(DataError, match="Line 3 .* ditto mark"):
        cells_of("y ~ g", io.StringIO(text))


def test_minus_signs_do_not_make_rows_suspect():
    assert cells_of("y ~ A + B", FILES / "unicode_minus.csv").warnings == ()


def test_invented_data_whose_last_value_is_the_mean():
    y = np.array([[10.2, 12.6, 11.4], [20.1, 23.5, 21.8], [31.3, 36.1, 33.7], [5.2, 9.8, 7.5]])
    assert cells_of("y ~ g", {"g": np.repeat(list("abcd"), 3), "y": y.ravel()}).warnings == ()


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("source", [dict, pl.DataFrame, pl.LazyFrame, as_text])
def test_marks_that_the_user_names(source):
    data = {"g": ["a", "a", "?", "b", "b", "b"], "y": [1.0, 2, 3, 4, -99, 6]}
    cells = cells_of("y ~ g", numeric.read(source(data), missing=["?", -99]))
    assert (cells.dropped, (cells.means + cells.offset).tolist()) == (2, [1.5, 5])


def test_a_code_in_the_response_is_queried():
    data = labelled(list("ab") * 6)
    data["y"][4] = -999
    assert '--missing "-999"' in cells_of("y ~ g", data).warnings[0]
    with pytest.raises(DataError, match='--missing "n.d."'):
        cells_of("y ~ g", io.StringIO("g,y\na,1\nb,n.d.\n"))
    with pytest.raises(OptionError, match="for all columns"):
        numeric.read(data, missing={"y": -999})


MIXED, RANDOM = "width ~ operator*part", "width ~ (1|part*operator)"
ANALYSES = {
    "anova": lambda data: numeric.anova(RANDOM, data),
    "prepare": lambda data: numeric.prepare(RANDOM, data)(np.array([data["width"]]).T),
    "fit": lambda data: numeric.fit("width ~ operator + (1|part)", data),
    "components": lambda data: numeric.components(RANDOM, data, "anova"),
    "gauge": lambda data: numeric.gauge(RANDOM, data, "part"),
    "icc": lambda data: numeric.icc("width ~ (1|part) + (1|operator)", data, "part"),
    "contrasts": lambda data: numeric.contrasts(MIXED, data, "operator"),
    "ratio": lambda data: numeric.ratio_test(RANDOM, data, "part:operator"),
    "joint ratio": lambda data: numeric.joint_ratio_test(
        "width ~ (1|operator)", data, {"operator": 1}
    ),
    "robust": lambda data: numeric.robust_test(
        "width ~ operator + (1|part) + (1|part:operator)", data, "part"
    ),
    "by": lambda data: numeric.anova("width ~ part", data, by="operator"),
    "power": lambda data: numeric.power(
        "width ~ (1|operator)", data, "operator", variances={"operator": 1, "Residual": 1}
    ),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_every_analysis_leads_with_the_readers_warning(name):
    data = pl.read_csv(EXAMPLES / "gauge.csv").to_dict(as_series=False)
    data["operator"] = ["N/A" if o == data["operator"][0] else o for o in data["operator"]]
    result = ANALYSES[name](data)
    printout, plain = printout_of(result), result.to_dict()
    assert "'N/A' is taken as a level" in printout.warnings[0]
    assert result.render().count("'N/A'") == 1
    assert printout.warnings[0] in plain.get("warnings", plain["notes"])


@pytest.mark.parametrize("name", ["weeks.csv", "dates_dmy.csv"])
def test_weights_that_follow_text_order_are_queried(name):
    listed = numeric.contrasts("y ~ g", FILES / name, "g", weights={"trend": [-1, 0, 1]})
    assert "natural order" in printout_of(listed).warnings[0]
    early, late = ("week 2", "week 12") if name == "weeks.csv" else ("9/1/2024", "11/1/2024")
    named = numeric.contrasts("y ~ g", FILES / name, "g", weights={early: -1, late: 1})
    assert named.contrasts[0].estimate == pytest.approx(1.7675)
    assert printout_of(named).warnings == ()
