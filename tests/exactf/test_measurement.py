"""Measurement studies on the command, in pictures and in the report."""

import json

import numpy as np
import pytest

import numeric
from exactf import cli, plots, report
from tests.numeric.analyses.measurement.studies import two_way
from tests.support import EXAMPLES

GAUGE = str(EXAMPLES / "gauge.csv"), "width ~ (1|part*operator)"
MARKS = str(EXAMPLES / "marks.csv"), "mark ~ (1|essay) + (1|marker)"
POOLS = str(EXAMPLES / "precision.csv"), "conc ~ (1|day/run)"
STUDY = two_way((5, 2, 2), [90, 3, 2, 1])


@pytest.mark.parametrize(
    ("function", "given", "flags", "options"),
    [
        (
            numeric.gauge,
            (*GAUGE, "part"),
            "--tolerance -1,3 --sigmas 5.15 --pool 0.05 --negative keep --level 0.9",
            {"tolerance": 4, "sigmas": 5.15, "pool": 0.05, "negative": "keep", "level": 0.9},
        ),
        (numeric.anova, POOLS, "--by pool", {"by": "pool"}),
        (numeric.contrasts, (POOLS[0], "conc ~ day", "day"), "--by pool", {"by": "pool"}),
        (numeric.icc, (*MARKS, "essay"), "--k 2 --interval MLS", {"k": 2, "interval": "mls"}),
        (
            numeric.components,
            POOLS,
            "--by pool --interval satterthwaite --sums",
            {"by": "pool", "interval": "satterthwaite", "sums": {"s": {"day": 1, "Residual": 0.5}}},
        ),
    ],
)
def test_the_flags_reach_the_function(function, given, flags, options, capsys):
    flags = flags.split() + ["s: day,Residual=1/2"] * ("sums" in options)
    assert cli.main([function.__name__, *given, *flags, "--format", "json"]) == 0
    file, model, *rest = given
    assert json.loads(capsys.readouterr().out) == function(model, file, *rest, **options).to_dict()


def test_a_picture_cannot_go_with_groups(tmp_path, capsys):
    assert cli.main(["components", *POOLS, "--by", "pool", "--plot", str(tmp_path / "a.png")]) == 2
    assert "cannot go with --by" in capsys.readouterr().err


def test_the_charts_show_the_figures():
    study = numeric.gauge("y ~ (1|part*operator)", STUDY, "part", tolerance=20)
    sources, by_part, ranges, *_ = plots.gauge(study).axes
    first = [bars[0].get_height() for bars in sources.containers]
    assert first == [
        study.percent_contribution,
        study.percent_study_variation,
        study.percent_tolerance,
    ]
    y = STUDY["y"].reshape(5, 2, 2)
    assert by_part.lines[1].get_ydata() == pytest.approx(y.mean(axis=(1, 2)))
    assert ranges.lines[4].get_ydata() == pytest.approx(np.ptp(y, axis=2).T.ravel())


@pytest.mark.parametrize(
    ("model", "rows", "words"),
    [
        ("y ~ (1|part)", slice(1, None), "no operators"),
        ("y ~ (1|part*operator)", slice(0, None, 2), "No control chart"),
    ],
)
def test_a_chart_that_cannot_be_drawn_says_why(model, rows, words):
    study = numeric.gauge(model, {name: each[rows] for name, each in STUDY.items()}, "part")
    assert any(words in text.get_text() for axes in plots.gauge(study).axes for text in axes.texts)


def test_the_report_gives_a_verdict_names_a_wild_cell_and_keeps_labels_as_text():
    data = STUDY | {
        "operator": np.array(["<b>$x^$", "B"])[STUDY["operator"]],
        "y": STUDY["y"].copy(),
    }
    data["y"][0] += 30
    study = numeric.gauge("y ~ (1|part*operator)", data, "part")
    page = report.html(study)
    assert f"takes up {study.percent_study_variation:.1f}% of the study variation" in page
    assert "which is unacceptable" in page and "limits at (0, &lt;b&gt;$x^$)" in page
    assert page.count("<img") == 1 and "<b>$" not in page
