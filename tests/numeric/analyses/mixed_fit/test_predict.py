"""`Fit.predict` against regression's formulas, and against conditioning a dense normal vector."""

import json

import numpy as np
import pytest
from scipy import stats

import numeric
from derive.errors import DataError, OptionError


def study(seed=0):
    """Twelve units in two arms on four occasions, with some rows lost; and four rows held back."""
    rng = np.random.default_rng(seed)
    unit, t = np.divmod(np.arange(48), 4)
    y = rng.normal(size=(12, 2))[unit] @ [2, 0] + rng.normal(size=12)[unit] * t
    y += rng.normal(size=(12, 4)).cumsum(axis=1).ravel() + 100
    whole = {"g": unit, "A": unit % 2, "t": t, "x": t + 0.0, "n": rng.integers(1, 5, 48), "y": y}
    held = np.isin(np.arange(48), [3, 6, 45, 47])
    kept = ~held & (unit < 11) & (np.arange(48) != 20)
    return ({name: values[rows] for name, values in whole.items()} for rows in (kept, held))


def stacked(old, new):
    return {name: np.r_[old[name], new[name]] for name in old}


def conditioned(X, V, y):
    """The BLUPs of the rows after those of y, and the variances of their errors."""
    old, new = slice(len(y)), slice(len(y), None)
    inverse = np.linalg.inv(V[old, old])
    fixed = np.linalg.inv(X[old].T @ inverse @ X[old])
    b, slopes = fixed @ X[old].T @ inverse @ y, V[new, old] @ inverse
    left = X[new] - slopes @ X[old]
    variances = V[new, new] - slopes @ V[old, new] + left @ fixed @ left.T
    return X[new] @ b + slopes @ (y - X[old] @ b), variances.diagonal()


def agree(found, X, V, y):
    estimates, variances = conditioned(X, V, y)
    assert found.estimate == pytest.approx(estimates)
    assert found.se**2 == pytest.approx(variances, rel=1e-6)


@pytest.mark.parametrize(("interval", "own"), [("confidence", 0), ("prediction", 1)])
def test_weighted_regression_has_the_textbook_intervals(interval, own):
    old, new = study()
    found = numeric.fit("y ~ poly(x, 2) + weights(n)", old).predict(
        new, interval=interval, level=0.9
    )
    X, Z = (np.vander(rows["x"], 3) for rows in (old, new))
    inverse, df = np.linalg.inv(X.T * old["n"] @ X), len(X) - 3
    b = inverse @ (X.T * old["n"]) @ old["y"]
    square = old["n"] @ (old["y"] - X @ b) ** 2 / df
    se = np.sqrt(square * ((Z @ inverse * Z).sum(axis=1) + own / new["n"]))
    assert [found.lower, found.upper] == pytest.approx(
        np.array(stats.t.interval(0.9, df, Z @ b, se))
    )


def test_random_slopes_with_group_variances_for_known_and_new_levels():
    old, new = study()
    fit = numeric.fit("y ~ A + x + (x|g) + Residual(A)", old, df="satterthwaite")
    rows, v = stacked(old, new), fit.variances
    Z, X = np.c_[rows["x"] ** 0, rows["x"]], np.c_[rows["x"] ** 0, rows["A"], rows["x"]]
    G = np.diag([v["g"], v["x:g"]]) + fit.covariances[0].estimate * (1 - np.eye(2))
    random = Z @ G @ Z.T * np.equal.outer(rows["g"], rows["g"])
    errors = np.array([v["Residual[0]"], v["Residual[1]"]])[rows["A"]]
    agree(fit.predict(new, interval="prediction"), X, random + np.diag(errors), old["y"])
    errors[-4:], random[-2:, -2:] = 0, 0
    agree(fit.predict(new), X, random + np.diag(errors), old["y"])
    assert fit.predict(old, interval=None).estimate == pytest.approx(fit.fitted)


def test_a_units_observed_errors_predict_its_next_one():
    old, new = study()
    fit = numeric.fit("y ~ A + ar1(t|g) + weights(n)", old, df="satterthwaite")
    rows, rho = stacked(old, new), fit.covariances[0].correlation
    V = rho ** abs(rows["t"][:, None] - rows["t"]) * np.equal.outer(rows["g"], rows["g"])
    V *= fit.variances["Residual"] / np.sqrt(np.outer(rows["n"], rows["n"]))
    agree(fit.predict(new, interval="prediction"), np.eye(2)[rows["A"]], V, old["y"])
    again = fit.predict(old, interval="prediction")
    assert again.estimate == pytest.approx(fit.predict(old).estimate)
    assert "already observed" in again.notes[0]


def test_the_restricted_model_has_effects_that_sum_to_zero():
    old, new = study(3)
    old, new = (rows | {"B": rows["t"] // 2} for rows in (old, new))
    fit = numeric.fit("y ~ B*g", old, random="g", restricted=True, df="satterthwaite")
    rows, v = stacked(old, new), fit.variances
    V = v["g"] + v["B:g"] * (np.equal.outer(rows["B"], rows["B"]) - 1 / 2)
    V = V * np.equal.outer(rows["g"], rows["g"]) + v["Residual"] * np.eye(len(V))
    assert v["B:g"] > 0
    agree(fit.predict(new, interval="prediction"), np.eye(2)[rows["B"]], V, old["y"])


@pytest.mark.parametrize("df", ["kenward-roger", "satterthwaite"])
@pytest.mark.parametrize("part", ["(1|g)", "us(t|g)", "(0+factor(t)|g)"])
def test_without_a_level_the_confidence_interval_is_the_marginal_means(part, df):
    old, _ = study()
    found = numeric.fit(f"y ~ A + {part}", old, df=df).predict({"A": [0, 1], "t": 0})
    means = numeric.contrasts(f"y ~ A + {part}", old, "A", df=df).means
    assert found.lower == pytest.approx([mean.lower for mean in means])
    assert found.df == pytest.approx([mean.df for mean in means], rel=1e-4)


def test_a_new_levels_df_are_satterthwaites_for_its_two_mean_squares():
    y = np.random.default_rng(0).normal(size=(6, 3)) + 2 * np.arange(6)[:, None]
    fit = numeric.fit("y ~ (1|g)", {"g": np.repeat(np.arange(6), 3), "y": y.ravel()})
    parts = np.array(
        [(1 + 1 / 6) * y.mean(axis=1).var(ddof=1), y.var(axis=1, ddof=1).mean() * 2 / 3]
    )
    found = fit.predict({"g": "other"}, interval="prediction")
    assert found.se**2 == pytest.approx(parts.sum())
    assert found.df == pytest.approx(parts.sum() ** 2 / (parts**2 / [5, 12]).sum())


def test_rows_that_cannot_be_predicted_are_named():
    data = {"A": list("aabbaa"), "B": list("ppppqq"), "y": [1, 2, 4, 6, 3, 5]}
    found = numeric.fit("y ~ A*B", data).predict({"A": ["b", "b", None], "B": ["p", "q", "p"]})
    assert json.loads(found.render("json"))["estimate"] == [pytest.approx(5), None, None]
    assert "row 3: a value is missing" in repr(found) and "row 2: the mean needs" in repr(found)
    apart = numeric.fit("y ~ A + x", data | {"x": [1, 1, 2, 2, 1, 1]}, covariates="x")
    assert np.isnan(apart.predict({"A": "a", "x": [1, 2]}).estimate).tolist() == [False, True]


def test_dates_keep_the_unit_of_the_fit():
    days = np.datetime64("2024-03-01T00") + np.array([0, 12, 24, 60], "timedelta64[h]")
    fit = numeric.fit("y ~ when", {"when": days, "y": [1, 2, 2, 5]}, covariates="when")
    assert fit.predict({"when": ["2024-03-02"]}).estimate == pytest.approx(fit.fitted[2])


@pytest.mark.parametrize(
    ("new", "interval", "error", "words"),
    [
        ({"A": [2]}, "confidence", DataError, "no estimate for that level"),
        ({"g": [2]}, "confidence", DataError, "'A'"),
        ({"A": [1]}, "prediction", DataError, "'n'"),
        ({"A": [1], "n": [0]}, "prediction", DataError, "is zero"),
        ({"A": [1]}, "tolerance", OptionError, "'prediction' or None"),
    ],
)
def test_mistakes(new, interval, error, words):
    with pytest.raises(error, match=words):
        numeric.fit("y ~ A + (1|g) + weights(n)", next(study())).predict(new, interval=interval)
