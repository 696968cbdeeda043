"""Contrasts under weights, group variances and correlated errors, and what they call exact."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import numeric
from tests.support import REFERENCE


def two_way(sizes=(3, 5, 4, 6, 2, 7)):
    cell = np.repeat(np.arange(6), sizes)
    y = np.random.default_rng(0).normal(size=len(cell)) * (1 + 4 * (cell // 3))
    return pd.DataFrame({"A": cell // 3, "B": cell % 3, "y": y})


def test_within_a_group_of_errors_the_lines_are_that_groups_own():
    data = two_way()
    result = numeric.contrasts("y ~ A*B + Residual(A)", data, "B|A", control=0)
    alone = numeric.contrasts("y ~ B", data, "B", control=0, by="A")
    expected = [line for group in alone.values() for line in group.contrasts]
    assert [line.p for line in result.contrasts] == pytest.approx([line.p for line in expected])
    assert result.exact and result.contrasts[2].against == "Residual[1]"


@pytest.mark.parametrize("sizes", [(3, 5, 4, 6, 2, 7), (4,) * 6])
@pytest.mark.parametrize(("model", "term"), [("A*B", "A"), ("A*B", "B"), ("A + B", "B|A")])
def test_a_line_that_mixes_two_error_variances_is_not_exact(model, term, sizes):
    result = numeric.contrasts(f"y ~ {model} + Residual(A)", two_way(sizes), term)
    assert not any(line.exact for line in result.contrasts)


def test_two_unequal_variances_give_welchs_t_and_an_interval_that_agrees_with_anova():
    data, model = two_way(), "y ~ A + Residual(A)"
    p = numeric.anova(model, data)["A"].p
    (line,) = numeric.contrasts(model, data, "A", level=1 - p).contrasts
    welch = stats.ttest_ind(*(rows["y"] for _, rows in data.groupby("A")), equal_var=False)
    assert (line.p, line.df) == pytest.approx((welch.pvalue, welch.df))
    ends = abs(line.guaranteed.lower), abs(line.guaranteed.upper)
    assert min(ends) < 2e-3 * max(ends)


def test_weights_give_the_exact_t_of_weighted_least_squares():
    data = two_way().assign(n=np.arange(27) % 4 + 1.0)
    (line,) = numeric.contrasts("y ~ A + weights(n)", data, "A").contrasts
    (slope, _), covariance = np.polyfit(data["A"], data["y"], 1, w=data["n"] ** 0.5, cov=True)
    assert (-line.estimate, line.se**2, line.df) == pytest.approx((slope, covariance[0, 0], 25))
    assert line.exact


@pytest.mark.parametrize("structure", ["ar1", "cs", "us"])
def test_no_line_takes_a_mean_square_of_independent_errors_when_they_are_correlated(structure):
    unit, visit = np.divmod(np.arange(30), 3)
    y = np.random.default_rng(0).normal(size=(10, 3)).cumsum(axis=1).ravel()
    data = {"id": unit, "arm": unit % 2, "visit": visit, "y": y}
    result = numeric.contrasts(f"y ~ arm*visit + {structure}(visit|id)", data, "arm|visit")
    assert not any(line.exact for line in (*result.means, *result.contrasts))
    if structure == "us":
        last = stats.ttest_ind(y[2::6], y[5::6])
        assert result.contrasts[2].p == pytest.approx(last.pvalue, rel=1e-5)


@pytest.mark.parametrize(
    ("weights", "expected"), [("", (4.3985, 1.6805)), (" + weights(WEIGHT)", (4.2616, 1.6901))]
)
def test_a_trials_difference_at_its_last_visit_against_mmrm(weights, expected):
    if not (path := REFERENCE.parent / "errors" / "fev.csv").exists():
        pytest.skip("fev.csv cannot be redistributed and is not in ../shared/errors")
    model = "FEV1 ~ RACE + SEX + ARMCD*AVISIT + us(AVISIT|USUBJID)" + weights
    (line,) = numeric.contrasts(
        model, path, "ARMCD", control="PBO", at={"AVISIT": "VIS4"}
    ).contrasts
    assert (line.estimate, line.se) == pytest.approx(expected, abs=2e-4)
    assert round(line.df) == 133


@pytest.mark.parametrize(("information", "df"), [("observed", 8.53), ("expected", 14.84)])
def test_the_information_can_be_chosen(information, df):
    if not (path := REFERENCE.parent / "errors" / "unstructured.csv").exists():
        pytest.skip("unstructured.csv is not in ../shared/errors")
    options = {"at": {"stage": "s4"}, "df": "kenward-roger", "information": information}
    result = numeric.contrasts("mass ~ diet*stage + us(stage|tank)", path, "diet", **options)
    assert result.contrasts[0].df == pytest.approx(df, abs=0.005)
