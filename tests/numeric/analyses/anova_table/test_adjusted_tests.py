"""Covariates, random slopes and repeated measures, against plain regressions and simulation."""

import numpy as np
import pytest
from scipy import stats

import numeric
from tests.dense import projector
from tests.support import census, fault, fixed_weights, printed


def dummies(codes):
    return np.equal.outer(codes, np.unique(codes)).astype(float)


def f_ratio(y, larger, smaller):
    whole, part = projector(*larger), projector(*smaller)
    df1, df2 = round(np.trace(whole - part)), len(y) - round(np.trace(whole))
    return (y @ (whole - part) @ y / df1) / ((y @ y - y @ whole @ y) / df2), df1, df2


def figures(test):
    return test.F, test.df1, test.df2


def growth(seed, lost=0.25, units=10, times=5):
    """Two unequal arms of units, each with a level `z`, seen at times `x`."""
    rng = np.random.default_rng(seed)
    g, x = np.indices((units, times)).reshape(2, -1)
    kept = x <= times - 1 - rng.binomial(times - 2, lost, units)[g]
    g, x = g[kept], x[kept].astype(float)
    z, y = rng.normal(size=units)[g], rng.normal(size=len(g)) + rng.normal(size=units)[g]
    return {"A": np.where(g < 4, "a", "b"), "g": g, "x": x, "z": z, "y": y}


@pytest.mark.parametrize("seed", range(3))
def test_analysis_of_covariance_is_the_regression(seed):
    rng = np.random.default_rng(seed)
    a, x, y = rng.integers(3, size=30), rng.normal(5, 1, 30), rng.normal(size=30)
    result = numeric.anova("y ~ A*x", {"A": a, "x": x, "y": y}, covariates="x")
    A, one, x = dummies(a), np.ones((30, 1)), x[:, None]
    effects = A[:, :2] - A[:, 2:]
    nulls = {"A": [one, A * x], "x": [A, effects * x], "A:x": [A, x]}
    for term, null in nulls.items():
        assert figures(result[term].recommended) == pytest.approx(f_ratio(y, [A, A * x], null))
    assert "at x = 0" in result["A"].recommended.hypothesis
    assert "center(x)" in result.warnings[0]


def test_a_timestamp_costs_no_digits():
    data = growth(0)
    far = data | {"x": data["x"] + 1.7e9}
    for model, terms in [
        ("y ~ A + x + (1|g)", ["A", "x", "g"]),
        ("y ~ A*x + (x|g)", ["x", "A:x", "x:g"]),
        ("y ~ A*center(x) + poly(z, 2) + (1|g)", ["A", "A:center(x)", "poly(z, 2)"]),
    ]:
        near, moved = (numeric.anova(model, d, covariates="x") for d in (data, far))
        assert [moved[t].p for t in terms] == pytest.approx([near[t].p for t in terms], rel=1e-4)


def test_a_timestamp_costs_no_digits_in_unequal_nests():
    a, b, _ = np.indices((2, 3, 5)).reshape(3, -1)[:, 5:]
    x, y = np.random.default_rng(0).normal(size=(2, 25))
    near, far = (
        numeric.anova(
            "y ~ (A/B)*x", {"A": a, "B": b, "x": x.round(1) * 10 + shift, "y": y}, covariates="x"
        )
        for shift in (0, 1e9)
    )
    assert [far[t].p for t in ("x", "A:x")] == pytest.approx([near[t].p for t in ("x", "A:x")])


def test_effects_at_a_distant_zero_are_right_or_refused():
    """From far enough away, lines differ at zero just as their slopes do."""
    data = growth(7)
    far = data | {"x": data["x"] + 1e9, "B": np.arange(len(data["x"])) % 2}
    plain = numeric.anova("y ~ A*x", far, covariates="x")
    assert plain["A"].p == pytest.approx(plain["A:x"].p, rel=1e-5)
    crossed = numeric.anova("y ~ A*B*x", far, covariates="x")
    assert crossed["A:B"].p == pytest.approx(crossed["A:B:x"].p, rel=1e-5)
    for result in (crossed, numeric.anova("y ~ A*x + (x|g)", far)):
        assert result["A"].recommended is None and result["A"].classical is None
        assert any("A" in note and "too far from the data" in note for note in result.notes)


def many_lines(origin, units=400):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(units), rng.integers(4, 9, units))
    x = np.arange(len(g)) - np.searchsorted(g, g)
    y = rng.normal(size=len(g)) + rng.normal(size=units)[g] + 0.1 * (g % 2) * x
    return {"A": g % 2, "g": g, "h": rng.integers(30, size=len(g)), "x": x + origin, "y": y}


@fixed_weights()
def test_many_units_keep_their_digits_at_a_distant_zero():
    """From far away, the test of the intercepts tends to that of the slopes, as 1 / distance."""
    gaps = []
    for origin in (1e4, 1e5):
        result = numeric.anova("y ~ A*x + (x|g)", many_lines(origin))
        gaps.append(np.log(result["A"].p / result["A:x"].p))
    assert 0 < gaps[1] < 2e-3 and gaps[1] < gaps[0] / 4


@pytest.mark.slow
@fixed_weights()
def test_crossed_units_at_a_distant_zero_are_right_or_refused():
    near, far = (numeric.anova("y ~ A*x + (x|g) + (1|h)", many_lines(o)) for o in (2020, 1e5))
    assert near["A"].p == pytest.approx(near["A:x"].p, rel=0.05)
    assert far["A"].recommended is None and far["A:x"].p == pytest.approx(near["A:x"].p, rel=1e-4)
    assert any("too far from the data" in note and "center(x)" in note for note in far.notes)


@pytest.mark.slow
def test_a_timestamp_costs_a_large_layout_only_the_effects_at_zero():
    model = "y ~ A*x + (1|g)"
    near, far = (numeric.anova(model, many_lines(o), covariates="x") for o in (0, 1e9))
    assert far["A"].recommended is None
    assert [far[t].p for t in ("x", "A:x")] == pytest.approx([near[t].p for t in ("x", "A:x")])


@fixed_weights()
def test_a_term_between_units_does_not_depend_on_an_origin_that_the_model_lacks():
    data = growth(8, lost=0)
    means = data["y"].reshape(10, 5).mean(axis=1)
    for origin in (0, 10, 2020, 1e9):
        line = numeric.anova("y ~ A + x + (x|g)", data | {"x": data["x"] + origin})["A"]
        assert line.p == pytest.approx(stats.ttest_ind(means[:4], means[4:]).pvalue)


@pytest.mark.parametrize("bar", ["A*B", "A + B"])
def test_the_units_of_a_multivariate_test_are_the_bars_groups(bar):
    s, a, b = np.indices((10, 2, 5)).reshape(3, -1)
    y = np.random.default_rng(0).normal(size=100)
    data = {"s": s, "A": [f"a{k}" for k in a], "B": [f"b{k}" for k in b], "y": y}
    test = numeric.anova(f"y ~ A*B + ({bar}|s)", data)["B"].recommended
    scores = np.diff(y.reshape(10, 2, 5).mean(axis=1))
    squared = 10 * scores.mean(axis=0) @ np.linalg.solve(np.cov(scores.T), scores.mean(axis=0))
    assert (test.method, test.against) == ("Hotelling", "s")
    assert figures(test) == pytest.approx((squared * 6 / (9 * 4), 4, 6))


def test_with_complete_data_the_tests_are_those_of_the_units_own_lines():
    data = growth(1, lost=0)
    slopes, starts = np.polyfit(np.arange(5), data["y"].reshape(10, 5).T, 1)
    result = numeric.anova("y ~ A*x + (x|g)", data)
    for term, values in (("A", starts), ("A:x", slopes)):
        assert result[term].p == pytest.approx(stats.ttest_ind(values[:4], values[4:]).pvalue)
    means, z = data["y"].reshape(10, 5).mean(axis=1), data["z"][::5]
    level = numeric.anova("y ~ z + x + (1|g)", data, covariates=["x", "z"])["z"]
    assert level.p == pytest.approx(stats.linregress(z, means).pvalue)


@pytest.mark.parametrize("model", ["y ~ A*x + (1|s)", "y ~ A:x + x + (1|s)"])
def test_slopes_that_lie_in_two_strata(model):
    rng, s = np.random.default_rng(0), np.arange(16).repeat(3)
    x = np.where(s < 4, rng.normal(size=16)[s], rng.normal(size=48))
    responses = rng.normal(size=(48, 3000)) + 2 * rng.normal(size=(16, 3000))[s] + 5 * x[:, None]
    data = {"A": s // 4, "s": s, "x": x, "y": responses[:, 0]}
    test = numeric.anova(model, data, covariates="x")["A:x"].recommended
    assert (test.exact, test.df1) == (True, 3)
    p = numeric.prepare(model, data, covariates="x")(responses).recommended_p["A:x"]
    assert 0.02 < np.mean(p <= 0.05) < 0.05 + 3.5 * (0.05 / 3000) ** 0.5


def test_a_slope_variance_has_walds_test():
    data = growth(2)
    G, x = dummies(data["g"]), data["x"][:, None]
    expected = f_ratio(data["y"], [G, G * x], [G, x])
    assert figures(numeric.anova("y ~ x + (x|g)", data)["x:g"].recommended) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("correlation", [-1, 0, 1])
@fixed_weights()
def test_size_with_dropouts_at_any_correlation(correlation):
    data, rng, sets = growth(3), np.random.default_rng(correlation + 1), 4000
    starts, free = rng.normal(size=(2, 10, sets))
    slopes = 0.7 * (correlation * starts if correlation else free)
    g, x = data["g"], data["x"][:, None]
    responses = rng.normal(size=(len(g), sets)) + 2 * starts[g] + slopes[g] * x
    batch = numeric.prepare("A*x + z + (x|g)", data, covariates="z")(responses)
    for term in ("A", "x", "z", "A:x"):
        assert batch.recommended_exact[term]
        assert 0.03 < np.mean(batch.recommended_p[term] <= 0.05) < 0.05 + 3.5 * (0.05 / sets) ** 0.5


def test_a_plain_repeated_measures_model_is_checked():
    result = numeric.anova("depth ~ week + (1|pond)", fault("ponds"))
    check = result["week"].sphericity
    # R prints 1.19e-13: in one term of Box's expansion it has the 6 levels for the 5 contrasts.
    assert check.p == printed("1.185e-13")
    assert (check.greenhouse_geisser, check.huynh_feldt) == (printed("0.2142"), printed("0.2197"))
    assert check.greenhouse_geisser_p == printed("0.04203")
    assert check.huynh_feldt_p == printed("0.04073")
    assert result.warnings[0].endswith("depth ~ week + us(week|pond)")
    assert "no: not spherical" in str(result)
    test = numeric.anova("depth ~ week + (factor(week)|pond)", fault("ponds"))["week"].recommended
    assert (test.method, test.exact) == ("Hotelling", True)
    assert figures(test) == (printed("2.04569"), 5, 5)


def test_wilks_test_is_the_manova_of_the_units_contrasts():
    from statsmodels.multivariate.manova import MANOVA

    g, t = np.indices((14, 4)).reshape(2, -1)
    arm, y = np.minimum(g // 4, 2), np.random.default_rng(4).normal(size=56) * (1 + t)
    data = {"arm": arm, "g": g, "t": [f"t{k}" for k in t], "y": y}
    test = numeric.anova("y ~ arm*t + (t|g)", data)["arm:t"].recommended
    fit = MANOVA(np.diff(y.reshape(14, 4)), dummies(arm[::4]))
    table = fit.mv_test([("arm", np.diff(np.eye(3), axis=0))]).results["arm"]["stat"]
    assert (test.method, test.exact) == ("Wilks", True)
    assert test.p == pytest.approx(table.loc["Wilks' lambda", "Pr > F"])


def test_with_no_exact_test_kenward_and_rogers_is_recommended():
    data = growth(5, units=14, times=3)
    data = {key: np.repeat(values, 2) for key, values in data.items()}
    data["y"] = data["y"] + np.random.default_rng(0).normal(size=len(data["y"]))
    model = "y ~ factor(x) + (factor(x)|g)"
    test = numeric.anova(model, data)["x"].recommended
    assert (test.method, test.exact) == ("Kenward-Roger", False)
    assert test.p == pytest.approx(numeric.fit(model, data).tests["factor(x)"].p)


def test_a_measurement_taken_as_a_factor_is_pointed_out():
    model = "gain ~ feed + start + (1|feed:pen)"
    assert "--covariate start" in numeric.anova(model, fault("pens")).warnings[0]
    test = numeric.anova(model, fault("pens"), covariates=["start"])["start"].recommended
    assert figures(test) == (printed("75.2655"), 1, 17)


def test_a_remedy_can_be_pasted():
    data = growth(0) | {"x (s)": growth(0)["x"] + 9}
    assert "factor(`x (s)`)" in " ".join(numeric.anova("y ~ `x (s)`", data).notes)
    result = numeric.anova("y ~ A*`x (s)`", data, covariates=["x (s)"])
    assert "center(`x (s)`)" in result.warnings[0]


def test_collinear_covariates_are_named():
    data = growth(6)
    result = numeric.anova("y ~ x + z + w", data | {"w": 2 * data["x"]}, covariates=["x", "z", "w"])
    assert result["w"].recommended is None and result["z"].recommended
    assert any(warning.startswith("w is collinear with x:") for warning in result.warnings)


@pytest.mark.parametrize(
    ("name", "model", "expected"),
    [
        ("glues", "y ~ C(glue)*C(wood)", "7.907 7.741 0.479"),
        ("split_plot", "mass ~ water*cultivar + Error(block/water)", "1.99 35.52 3.64"),
        ("split_plot", "log(mass) ~ water*cultivar + Error(block/water)", "2.08 50.30 4.69"),
        ("farms", "y ~ farm*dose*seed + (1|farm/rep/dose)", "1.55 19.68 5.82"),
    ],
)
def test_the_spellings_of_other_programs(name, model, expected):
    lines = [line for line in numeric.anova(model, fault(name)).terms if not line.random]
    assert [line.recommended.F for line in lines[:3]] == list(map(printed, expected.split()))


def test_doubtful_formulas_get_a_hint():
    assert "factor(A)" in str(numeric.anova("y ~ C(A)*C(B)", fault("column_c")))
    assert "arm:rat" in numeric.anova("y ~ arm*visit + (1|rat)", fault("rats")).warnings[0]
    mended = numeric.anova("y ~ arm*visit + (1|arm:rat)", fault("rats"))
    assert printed("31.39") == mended["visit"].recommended.F


@fixed_weights()
def test_information_between_blocks_is_measured():
    """In a balanced incomplete block design the share is E / (E + (1 - E) / (1 + k ratio))."""
    pairs = [(i, j) for i in range(5) for j in range(i)]
    block, rng = np.repeat(np.arange(10), 2), np.random.default_rng(11)
    data = {"t": [f"t{k}" for k in np.ravel(pairs)], "b": block}
    data["y"] = rng.normal(size=20) + 0.7 * rng.normal(size=10)[block]
    variances = numeric.fit("y ~ t + (1|b)", data).variances
    share = 0.625 / (0.625 + 0.375 / (1 + 2 * variances["b"] / variances["Residual"]))
    assert variances["b"] > 0
    (warning,) = numeric.anova("y ~ t + (1|b)", data).warnings
    assert f"{share:.0%} for t" in warning and "fit" in warning
    assert not numeric.anova("y ~ t + (1|b)", data | {"y": data["y"] + 9 * block}).warnings


def test_a_published_lattice_loses_no_information():
    case = census()["agridat_cochran.lattice_1"]
    result = numeric.anova(case["formula"], case["path"])
    assert not result.warnings and result["trt"].recommended.exact
    assert 1 < result["trt"].p / case["lmerTest"]["kenward_roger"]["trt"]["p"] < 1.5
