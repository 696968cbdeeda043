"""Intraclass correlations: published tables, missing ratings, and which forms a model has."""

import numpy as np
import pytest
from scipy import stats

import numeric
from derive.errors import DataError, OptionError
from tests.dense import projector
from tests.numeric.analyses.measurement.studies import columns, two_way
from tests.support import printed

ESSAYS, TWO_WAY = "mark ~ (1|essay) + (1|marker)", "y ~ (1|part) + (1|operator)"
JUDGES = two_way((6, 4, 1), [1349 / 24, 2339 / 24, 367 / 24])
"""The sums of squares of Shrout and Fleiss's 6 targets and 4 judges."""


def figures(form):
    return [form.estimate, form.lower, form.upper]


# The estimates are in Shrout and Fleiss's Table 4, and the limits are from R's psych::ICC.
@pytest.mark.parametrize(
    ("model", "name", "expected", "exact"),
    [
        ("y ~ (1|part)", "ICC(1,1)", "0.17 -0.133 0.72", True),
        ("y ~ (1|part)", "ICC(1,k)", "0.44 -0.884 0.91", True),
        (TWO_WAY, "ICC(2,1)", "0.29 0.019 0.76", False),
        (TWO_WAY, "ICC(2,k)", "0.62 0.071 0.93", False),
        (TWO_WAY, "ICC(3,1)", "0.71 0.342 0.95", True),
        ("y ~ operator + (1|part)", "ICC(3,k)", "0.91 0.676 0.99", True),
    ],
)
def test_shrout_and_fleiss(model, name, expected, exact):
    form = numeric.icc(model, JUDGES, "part").forms[name]
    assert (figures(form), form.exact) == (list(map(printed, expected.split())), exact)


def test_the_essays():
    forms = numeric.icc(ESSAYS, columns("essays"), "essay").forms
    assert figures(forms["ICC(2,1)"]) == list(map(printed, ["0.478698", "0.0291", "0.8435"]))
    assert forms["ICC(3,1)"].estimate == printed("0.739098")
    assert forms["ICC(3,k)"].estimate == printed("0.894721")
    assert forms["ICC(3,k)"].meaning == "consistency; mean of 3"


@pytest.mark.parametrize(
    ("model", "cases"),
    [
        ("y ~ (1|part)", "1"),
        ("y ~ (1|part/operator)", "1"),
        ("y ~ group + (1|part)", "1"),
        ("y ~ (1|part*operator)", "23"),
        ("y ~ operator + (1|part)", "3"),
    ],
)
def test_the_model_decides_the_forms(model, cases):
    result = numeric.icc(model, JUDGES | {"group": JUDGES["part"] % 2}, "part")
    assert list(result.forms) == [f"ICC({case},{size})" for case in cases for size in "1k"]
    assert result.k == 4


def test_with_missing_ratings_the_exact_limits_put_f_at_its_critical_values():
    data = columns("essays", slice(3, -1))
    result = numeric.icc(ESSAYS, data, "essay")
    form, y = result.forms["ICC(3,1)"], data["mark"]
    Z, X = (np.equal.outer(data[f], np.unique(data[f])) * 1.0 for f in ("essay", "marker"))
    error = y @ y - y @ projector(X, Z) @ y
    for limit, tail in ((form.lower, 0.025), (form.upper, 0.975)):
        W = np.linalg.inv(np.eye(len(y)) + limit / (1 - limit) * Z @ Z.T)
        whole = y @ (W - W @ X @ np.linalg.solve(X.T @ W @ X, X.T @ W)) @ y
        assert stats.f.sf((whole - error) / 7 / (error / 10), 7, 10) == pytest.approx(tail)
    variances = numeric.components(ESSAYS, data).estimates
    assert any("2 to 3 ratings" in note for note in result.notes) and result.k == 3
    assert form.exact and result.variances == variances
    assert result.forms["ICC(2,1)"].estimate == pytest.approx(
        variances["essay"] / sum(variances.values())
    )


def test_repeated_ratings_count_the_interaction_as_error():
    result = numeric.icc("width ~ (1|shaft*inspector)", columns("shafts"), "shaft", k=5)
    shaft, _, both, error = result.variances.values()
    form = result.forms["ICC(3,k)"]
    assert form.estimate == pytest.approx(shaft / (shaft + (both + error) / 5))
    assert not form.exact and form.lower < form.estimate < form.upper


def test_the_group_that_holds_a_subject_counts_with_it():
    data = JUDGES | {"group": JUDGES["part"] // 2}
    result = numeric.icc("y ~ (1|group/part) + (1|operator)", data, "part")
    own = result.variances["group"] + result.variances["group:part"]
    assert result.forms["ICC(2,1)"].estimate == pytest.approx(own / sum(result.variances.values()))


def test_the_other_interval_is_in_the_notes():
    other = numeric.icc(TWO_WAY, JUDGES, "part", interval="mls").forms["ICC(2,1)"]
    assert (
        f"{other.lower:.4f} to {other.upper:.4f}" in numeric.icc(TWO_WAY, JUDGES, "part").notes[-1]
    )


def test_a_negative_correlation():
    data = two_way((6, 2, 1), [1, 5, 20])
    signed, bounded = (numeric.icc(TWO_WAY, data, "part", method=m) for m in ("anova", "reml"))
    assert signed.forms["ICC(3,1)"].estimate == pytest.approx(-19 / 21)
    assert figures(bounded.forms["ICC(3,1)"]) == [0, 0, 0]
    assert any("holds no positive value" in note for note in bounded.notes)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"k": 0}, OptionError, "at least 1"),
        ({"interval": "exact"}, OptionError, "'mls'"),
        ({"data": JUDGES | {"y": JUDGES["operator"]}}, DataError, "do not vary"),
    ],
)
def test_mistakes(options, error, words):
    with pytest.raises(error, match=words):
        numeric.icc(TWO_WAY, **{"data": JUDGES, "subject": "part"} | options)
