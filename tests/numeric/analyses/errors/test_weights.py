"""Known weights, from every source of data to every analysis."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

import numeric
from derive import DataError
from tests.dense import Dense, projector, random_case

DATA = Path(__file__).parents[1] / "data"


def weighted_data(rows, seed=0):
    rng = np.random.default_rng(seed)
    A, B, w = rng.integers(0, 3, rows), rng.integers(0, 5, rows), rng.lognormal(0, 1, rows)
    x = rng.normal(size=rows)
    y = 9 + rng.normal(size=5)[B] + rng.normal(size=(3, 5))[A, B] + rng.normal(size=rows) / w**0.5
    return {"A": A, "B": B, "x": x, "w": w, "y": y}


def figures(model, data, **options):
    table, fit = numeric.anova(model, data, **options), numeric.fit(model, data, **options)
    lines = [table[name] for name in fit.tests] + [table["B"]]
    return [fit.reml_criterion, *(x for line in lines for x in (line.ss, line.recommended.p))]


def test_the_fit_matches_lmertest():
    model = "fade ~ wash + (1|vat) + weights(n)"
    warm = numeric.fit(model, DATA / "weights.csv", df="satterthwaite").coefficients["wash[warm]"]
    assert (round(warm.estimate, 5), round(warm.se, 5), round(warm.df, 2)) == (
        0.43971,
        0.29354,
        10.63,
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_table_is_that_of_the_whitened_rows(seed):
    case, rng = random_case(seed, most_factors=3), np.random.default_rng(seed)
    dense = Dense(case)
    w, y = rng.lognormal(0, 1, len(case.rows)), rng.normal(size=len(case.rows))
    root = np.sqrt(w)[:, None]
    table = numeric.anova(
        f"{case.formula} + weights(w)", case.data(y) | {"w": w}, 1, **case.options
    )
    blocks = [root * block for block in (dense.one, *dense.Z.values())]
    for place, term in enumerate(case.terms, 1):
        form = root * (projector(*blocks[: place + 1]) - projector(*blocks[:place])) * root.T
        line = table[":".join(term)]
        assert line.ss == pytest.approx(y @ form @ y, abs=1e-9)
        for name, V in (dense.V | {"Residual": np.diag(1 / w)}).items():
            assert line.df * line.ems.get(name, 0) == pytest.approx(np.sum(form * V), abs=1e-8)


def test_every_exact_test_has_its_size():
    data, rng, draws = weighted_data(45), np.random.default_rng(1), 4000
    Y = rng.normal(size=(45, draws)) / np.sqrt(data["w"])[:, None]
    Y += 0.4 * rng.normal(size=(3, 5, draws))[data["A"], data["B"]]
    tests = numeric.prepare("A + (1|B) + (1|A:B) + weights(w)", data)(Y)
    assert all(tests.exact.values()) and all(tests.recommended_exact.values())
    assert stats.kstest(tests.p["B"], "uniform").pvalue > 0.001
    assert np.mean(tests.recommended_p["A"] < 0.05) < 0.05 + 3 * 0.0035


@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_the_unit_of_the_weights_matters_only_to_the_error_variance(scale):
    model, data = "y ~ A + (1|B) + (1|A:B) + weights(w)", weighted_data(50)

    def results(factor):
        own = data | {"w": factor * data["w"]}
        table, fit = numeric.anova(model, own), numeric.fit(model, own)
        return [
            *(
                test.p
                for name in ("A", "B")
                for test in (table[name].test, table[name].recommended)
            ),
            *(fit.reml_criterion, fit.tests["A"].p, fit.variances["Residual"] / factor),
        ]

    assert results(scale) == pytest.approx(results(1), rel=1e-4)


@pytest.mark.parametrize("terms", ["A", "A*x"])
def test_rows_stand_ins_and_lazy_frames_agree(terms):
    data, model = weighted_data(600), f"y ~ {terms} + (1|B) + weights(w)"
    options = {"covariates": ["x"] * ("x" in terms)}
    expected = figures(model, data, **options)
    assert figures(model, pl.LazyFrame(data), **options) == pytest.approx(expected, rel=1e-6)
    root, A, B = np.sqrt(data["w"]), np.eye(3)[data["A"]], np.eye(5)[data["B"]]
    columns = np.hstack([A, B, A * data["x"][:, None] * ("x" in terms)]) * root[:, None]
    residuals = root * data["y"] - projector(columns) @ (root * data["y"])
    assert numeric.anova(model, data, **options)["Residual"].ss == pytest.approx(
        residuals @ residuals
    )


def test_summaries_give_each_of_their_rows_the_weight():
    rows = pl.DataFrame(weighted_data(200)).with_columns(w=pl.col("w").ceil().clip(1, 2))
    y, model = pl.col("y"), "y ~ A + (1|B) + weights(w)"
    summaries = rows.group_by("A", "B", "w").agg(n=pl.len(), mean=y.mean(), sd=y.std())
    assert figures(model, summaries) == pytest.approx(figures(model, rows), rel=1e-6)
    with pytest.raises(DataError, match="count for n rows each already"):
        numeric.anova("y ~ A + weights(n)", summaries)


def test_a_simulation_has_the_weights_of_its_layout():
    layout = {("a", 1): 3, ("b", 16): 3}
    data = numeric.simulate("y ~ A + weights(w)", layout, variances={"Residual": 4}, seed=1)
    assert data.draw(4000).var(axis=1) == pytest.approx(4 / data["w"], rel=0.1)
    power = numeric.power("A + weights(w)", layout, "A", variances={"Residual": 4}, effects=[0, 3])
    shift = 9 / (4 / 3 + 4 / 48)
    assert power.power == pytest.approx(stats.ncf.sf(stats.f.isf(0.05, 1, 4), 1, 4, shift))


@pytest.mark.parametrize(("value", "fault"), [(0, "zero"), (-1, "negative"), (np.nan, "missing")])
def test_a_bad_weight_is_named_by_its_row(value, fault):
    data = weighted_data(20)
    data["w"][[3, 7]] = value
    with pytest.raises(DataError, match=f"'w' is {fault} in rows 4 and 8"):
        numeric.anova("y ~ A + weights(w)", data)
    with pytest.raises(DataError, match=f"'w' is {fault} in a row where A is"):
        numeric.anova("y ~ A + weights(w)", pl.LazyFrame(data))
    data["y"][[3, 7]] = np.nan
    assert numeric.anova("y ~ A + weights(w)", data).n == 18
