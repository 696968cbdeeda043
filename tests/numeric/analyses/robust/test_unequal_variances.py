import numpy as np
import pytest
from scipy import stats

import numeric
from derive.model.design import make_design
from derive.model.terms import parse_model
from numeric.analyses.robust.unequal_variances import bartlett, unequal_variance_note
from numeric.inputs import read_cells


def note(formula, counts, sd=1.0, random=(), seed=0, change=lambda y: y):
    counts = np.asarray(counts)
    a, b = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    y = np.random.default_rng(seed).normal(size=len(a)) * np.broadcast_to(sd, counts.shape)[a, b]
    model = parse_model(formula, random)
    cells = read_cells(model, {"A": a, "B": b, "y": change(y)})
    return unequal_variance_note(make_design(model, cells.layout), cells)


UNEQUAL = np.repeat([1.0, 3.0], [6, 2])[:, None]


@pytest.mark.parametrize("df", [[1, 1], [1] * 400, [1, 2, 3, 40] * 5, [500] * 4])
def test_p_is_calibrated_even_with_cells_of_two_rows(df):
    df = np.array(df, float)
    draws = np.random.default_rng(1).chisquare(df, (3000, len(df))) / df
    p = np.array([bartlett(variances, df)[0] for variances in draws])
    assert np.mean(p < 0.05) == pytest.approx(0.05, abs=0.013)
    assert np.mean(p < 0.001) < 0.003


def test_p_agrees_with_scipy_in_large_cells():
    groups = np.random.default_rng(2).normal(size=(4, 200)) * [[1], [1.1], [1.2], [1]]
    p, _ = bartlett(groups.var(axis=1, ddof=1), np.full(4, 199.0))
    assert p == pytest.approx(stats.bartlett(*groups).pvalue, rel=1e-3)


def test_points_to_the_robust_test_only_where_it_applies():
    full = np.full((8, 8), 4)
    gap, single = full.copy(), full.copy()
    gap[0, 0], single[0, 0] = 0, 1
    assert "exactf robust) of B " in note("y ~ A*B", full, UNEQUAL, ["B"])
    assert "of A and B " in note("y ~ A*B", single, UNEQUAL, ["A", "B"])
    for formula, counts, random in [
        ("y ~ A*B", full, []),
        ("y ~ A/B", full, ["B"]),
        ("y ~ A", full, ["A"]),
        ("y ~ A*B", gap, ["B"]),
        ("y ~ A*B", single, ["B"]),
    ]:
        text = note(formula, counts, UNEQUAL, random)
        assert "clearly unequal" in text
        assert "robust" not in text


def test_a_small_wild_cell_among_large_ones_is_named():
    assert "cell (2)" in note("y ~ A", [[3000], [3000], [12]], [[1], [1], [4]])


@pytest.mark.parametrize(
    ("counts", "sd", "change"),
    [
        (np.full((60, 60), 2), 1, lambda y: y),
        (np.full((60, 60), 2), 1, np.round),
        (np.full((30, 30), 3), 0.4, np.round),
        (np.full((30, 30), 2), 1, lambda y: np.round(y) + 1e-15 * y),
        (np.full((2, 2), 25_000), [1, 1.2], lambda y: y),
        (np.full((3, 3), 1), 1, lambda y: y),
        (np.full((3, 3), 3), 0, lambda y: y),
    ],
    ids=["pairs", "rounded", "coarse", "near ties", "slight", "no replicates", "constant"],
)
def test_stays_quiet(counts, sd, change):
    assert note("y ~ A*B", counts, sd, change=change) is None


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_units_do_not_matter(unit):
    assert note("y ~ A*B", np.full((8, 8), 4), UNEQUAL, change=lambda y: y * unit)


@pytest.mark.parametrize(("rows", "values"), [(30, 8), (30, 10**6), (3000, 300)])
def test_with_a_covariate_the_sd_is_that_of_the_groups_residuals(rows, values):
    rng, g = np.random.default_rng(0), np.arange(4).repeat(rows)
    x = rng.integers(values, size=len(g)) / values
    y = 9 * x + g + rng.normal(size=len(g)) * np.where(g == 2, 4, 1)
    (warning,) = numeric.anova("y ~ x + (1|g)", {"g": g, "x": x, "y": y}, covariates="x").warnings
    squares = np.polyfit(x[g == 2], y[g == 2], 1, full=True)[1][0]
    assert f"SD is {np.sqrt(squares / (rows - 2)):.2f} in cell (2)" in warning


def test_a_variance_that_grows_with_a_covariate_names_its_value():
    x = np.arange(3).repeat(40)
    data = {"x": x, "y": np.random.default_rng(0).normal(size=120) * (1 + 2 * x)}
    assert "in cell (x = 2)" in numeric.anova("y ~ x", data, covariates="x").warnings[0]
