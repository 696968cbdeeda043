"""Components, ratios and measurement studies with covariates, against the rows' own matrices."""

import numpy as np
import pytest
from scipy import optimize, stats

import numeric
from derive.errors import ModelError
from tests.dense import projector

RNG = np.random.default_rng(0)
A, B, _ = np.indices((7, 3, 3)).reshape(3, -1)[:, RNG.random(63) > 0.2]
ROWS = len(A)
X, W = 20 + RNG.normal(size=ROWS) + A / 3, RNG.normal(size=7)[A]
Y = 3 * X + 3 * RNG.normal(size=7)[A] + 2 * RNG.normal(size=3)[B] + RNG.normal(size=ROWS)
DATA = {"A": A, "B": B, "x": X, "w": W, "y": Y}
ZA, ZB = np.eye(7)[A], np.eye(3)[B]
V = np.array([ZA @ ZA.T, ZB @ ZB.T, np.eye(ROWS)])
MODEL = "y ~ x + (1|A) + (1|B)"
FIXED = {
    "x": np.c_[np.ones(ROWS), X],
    "x + w": np.c_[np.ones(ROWS), X, W],
    "x + I(x^2)": np.c_[np.ones(ROWS), X - 20, (X - 20) ** 2],
}

every_fixed_part = pytest.mark.parametrize("fixed", FIXED)


def fitted(fixed, method, **options):
    named = [name for name in "xw" if name in fixed]
    return numeric.components(
        f"y ~ {fixed} + (1|A) + (1|B)", DATA, method, covariates=named, **options
    )


def weighted_residuals(columns, variances):
    inverse = np.linalg.inv(np.tensordot(variances, V, 1))
    moved = inverse @ columns
    return inverse - moved @ np.linalg.solve(columns.T @ moved, moved.T)


def assert_solves(result, forms):
    """The estimates equate the forms to their expectations, and vary as those forms do."""
    forms = np.tensordot(np.linalg.inv(np.einsum("aij,bji->ab", forms, V)), forms, 1)
    estimates = forms @ Y @ Y
    moved = forms @ np.tensordot(estimates, V, 1)
    assert list(result.estimates.values()) == pytest.approx(estimates)
    variances = 2 * np.einsum("kij,kji->k", moved, moved)
    assert [line.se**2 for line in result.components] == pytest.approx(variances)
    assert result.mean == pytest.approx(Y.mean())
    assert result.mean_se**2 == pytest.approx(estimates @ V.mean(axis=(1, 2)))


@every_fixed_part
def test_the_anova_method(fixed):
    whole = projector(FIXED[fixed], ZA, ZB)
    added = [whole - projector(FIXED[fixed], other) for other in (ZB, ZA)]
    assert_solves(fitted(fixed, "anova"), np.array([*added, np.eye(ROWS) - whole]))


@every_fixed_part
def test_minque(fixed):
    P = weighted_residuals(FIXED[fixed], [2, 2, 1])
    assert_solves(fitted(fixed, "minque", priors=2), P @ V @ P)


@every_fixed_part
def test_reml_is_minque_at_its_own_estimates(fixed):
    result = fitted(fixed, "reml")
    variances = list(result.estimates.values())
    P = weighted_residuals(FIXED[fixed], variances)
    assert P @ V @ P @ Y @ Y == pytest.approx(np.einsum("ij,kji->k", P, V), rel=1e-5)
    assert result.mean == pytest.approx(np.mean(Y - np.tensordot(variances, V, 1) @ P @ Y))


def pivot(columns, covariance):
    """F for the variation that a covariance adds to these columns, in units of the error's."""
    inverse = np.linalg.inv(np.eye(ROWS) + covariance)
    root = np.linalg.cholesky(inverse).T
    whole = np.sum(np.square(root @ Y - projector(root @ columns) @ root @ Y))
    full = projector(columns, covariance)
    df1, df2 = np.trace(full - projector(columns)), ROWS - np.trace(full)
    error = np.sum(np.square(Y - full @ Y))
    return (whole - error) / df1 / (error / df2), round(df1), round(df2)


def test_ratios():
    single = numeric.ratio_test(MODEL, DATA, "A", 2, covariates="x")
    assert (single.F, single.df1, single.df2) == pytest.approx(
        pivot(np.c_[FIXED["x"], ZB], 2 * V[0])
    )
    joint = numeric.joint_ratio_test(MODEL, DATA, {"A": 2, "B": 3}, covariates="x")
    assert (joint.F, joint.df1, joint.df2) == pytest.approx(pivot(FIXED["x"], 2 * V[0] + 3 * V[1]))


@pytest.mark.parametrize("bar", ["(x|A)", "(x||A)"])
def test_the_ratio_of_a_slopes_variance(bar):
    slopes, result = X[:, None] * ZA, numeric.ratio_test(f"y ~ x + {bar}", DATA, "x:A", 0.5)
    assert (result.F, result.df1, result.df2) == pytest.approx(
        pivot(np.c_[FIXED["x"], ZA], 0.5 * slopes @ slopes.T)
    )


def test_a_slope_has_no_intraclass_correlation():
    assert numeric.ratio_test("y ~ x + (0 + x|A)", DATA, "x:A").icc_upper is None


def test_ratios_do_not_fix_an_unstructured_covariance():
    with pytest.raises(ModelError, match="correlated"):
        numeric.joint_ratio_test("y ~ x + (x|A)", DATA, {"A": 1, "x:A": 1})
    with pytest.raises(ModelError, match="correlated"):
        numeric.ratio_test("y ~ B + (factor(B)|A)", DATA, "B:A")


@pytest.mark.parametrize("method", ["anova", "reml"])
def test_measurement_studies_are_adjusted(method):
    subject, rater, error = fitted("x", method).estimates.values()
    options = {"covariates": "x", "method": method}
    study = numeric.gauge(MODEL, DATA, "A", **options)
    assert study.gauge.variance.estimate == pytest.approx(rater + error)
    assert not study.warnings and any("adjusted for x" in note for note in study.notes)
    form = numeric.icc(MODEL, DATA, "A", **options).forms["ICC(3,1)"]
    assert form.exact and form.estimate == pytest.approx(subject / (subject + error))
    columns = np.c_[FIXED["x"], ZB]
    ratio = optimize.brentq(lambda r: stats.f.sf(*pivot(columns, r * V[0])) - 0.025, 1e-3, 1e3)
    assert form.lower == pytest.approx(ratio / (1 + ratio))


@pytest.mark.parametrize(
    ("analysis", "term"),
    [("components", ()), ("fit", ()), ("ratio_test", ["A"]), ("gauge", ["A"]), ("icc", ["A"])],
)
def test_a_covariate_that_was_not_named_is_pointed_out(analysis, term):
    result = getattr(numeric, analysis)(MODEL, DATA | {"x": np.round(X, 1)}, *term)
    assert "x is taken as a factor" in repr(result) and "--covariate x" in repr(result)
