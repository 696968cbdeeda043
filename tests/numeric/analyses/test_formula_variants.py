"""Models without an intercept, and diagonal random-effects terms, through every analysis."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import derive
import numeric

DATA = Path(__file__).parent / "data"


def test_a_line_through_the_origin_matches_lmertest():
    model, data = "stretch ~ 0 + load + (0+load|rig)", DATA / "through_origin.csv"
    [slope] = numeric.fit(model, data).coefficients.values()
    assert (slope.estimate, slope.se, slope.df) == pytest.approx((0.53105, 0.02366, 5), rel=2e-4)
    assert numeric.anova(model, data)["load"].recommended.p == pytest.approx(slope.p, rel=1e-4)


@pytest.mark.parametrize("rows", [40, 900])
def test_tests_without_an_intercept_match_least_squares(rows):
    rng = np.random.default_rng(rows)
    A, x, z = np.arange(rows) % 3, rng.normal(5, 1, rows), rng.normal(-2, 1, rows)
    y = 50 + rng.normal(size=rows)
    data, options = {"A": A, "x": x, "z": z, "y": y}, {"covariates": ["x", "z"]}
    slopes = x[:, None] * np.eye(3)[A]

    def residual(*columns):
        return np.linalg.lstsq(np.column_stack(columns), y)[1][0]

    full, model = residual(z, slopes), "y ~ 0 + x + z + x:A"
    equal_means = slopes[:, 1:] - slopes[:, :1]
    nulls = {"x": (residual(z, equal_means), 1), "z": (residual(slopes), 1)}
    nulls["x:A"] = residual(z, x), 2
    table, fit = numeric.anova(model, data, **options), numeric.fit(model, data, **options)
    batch = numeric.prepare(model, data, **options)(y)
    for name, (null, df) in nulls.items():
        p = stats.f.sf((null - full) / df / (full / (rows - 4)), df, rows - 4)
        found = table[name].recommended.p, fit.tests[name].p, batch.recommended_p[name][0]
        assert found == pytest.approx([p] * 3, rel=1e-6, abs=0)
    first = numeric.anova(model, data, ss=1, **options)["x"]
    assert first.ss == pytest.approx(y @ y - residual(x))


def test_a_factor_spans_the_constant():
    data = DATA / "through_origin.csv"
    fits = [numeric.fit(f"stretch ~ {k} + rig + load", data, covariates="load") for k in (0, 1)]
    assert fits[0].reml_criterion == fits[1].reml_criterion


@pytest.mark.parametrize("values", [(1, 2), ("u", "v")])
def test_expected_mean_squares_without_an_intercept(values):
    layout = {(g, x): 2 for g in "abc" for x in values}
    table = derive.ems("0 + x + (0 + x|g)", layout=layout, covariates=["x"])
    assert table.df == {"x": 1, "x:g": 2, "Residual": 9}
    assert table.coefficients["x"]["x:g"].subs({"u": 1, "v": 2}) == 2 * (1 + 4)


def test_a_diagonal_term_has_a_variance_for_each_coefficient():
    """The figures are lme4's, with a random slope for each dummy."""
    fit = numeric.fit("score ~ tone + diag(tone|reader)", DATA / "double_bar_factor.csv")
    assert fit.reml_criterion == pytest.approx(471.3128, abs=1e-4)
    assert list(fit.variances) == ["reader", *(f"tone[t{i}]:reader" for i in (2, 3, 4)), "Residual"]
    fit = numeric.fit(
        "score ~ tone + diag(tone|reader)", DATA / "double_bar_factor.csv", df="satterthwaite"
    )
    assert fit.tests["tone"].p == pytest.approx(0.3285, abs=1e-4)
