"""Many responses: each gets what `anova` and `contrasts` give it on its own rows."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import numeric
from derive.errors import DataError

BLOCK, A, B = np.indices((4, 3, 2)).reshape(3, -1)
SPLIT = {"block": BLOCK, "A": np.array(list("pqr"))[A], "B": np.array(list("uv"))[B]}
MODEL = "A*B + (1|block) + (1|block:A)"


def responses(count):
    rng = np.random.default_rng(4)
    plots = rng.normal(size=(12, count))[3 * BLOCK + A]
    return 50 + (A + 2 * B)[:, None] + plots + rng.normal(size=(24, count))


def test_missing_values_get_the_analysis_of_their_own_rows():
    model = "A*center(x) + (1|block) + weights(w)"
    data = SPLIT | {"x": np.sin(np.arange(24.0)), "w": 1 + np.arange(24) % 5}
    Y = responses(4)
    Y[[0, 7], 1] = Y[[0, 7], 3] = Y[5, 2] = np.nan
    batch = pickle.loads(pickle.dumps(numeric.prepare(model, data)))(Y)
    assert batch.n.tolist() == [24, 22, 23, 22]
    assert any("missing in 3 responses (2, 3 and 4)" in note for note in batch.notes)
    for column in range(4):
        result = numeric.anova(f"y ~ {model}", data | {"y": Y[:, column]})
        for term, p in batch.recommended_p.items():
            assert p[column] == pytest.approx(result[term].p, rel=1e-6)


def test_a_response_that_cannot_be_analysed_spares_the_others():
    Y = pd.DataFrame(responses(3), columns=["g1", "g2", "g3"]).convert_dtypes()
    Y.loc[:, "g2"] = Y.loc[(A == 0) & (B == 0), "g3"] = pd.NA
    batch = numeric.prepare("A*B", SPLIT)(Y)
    assert np.isnan(batch.fdr["A:B"]).tolist() == [False, True, False]
    assert batch.warnings[0] == "Response g2: Not analysed. Every value is missing."
    assert batch.warnings[1].startswith("Response g3: ")
    assert batch.to_frame()["response"].tolist() == ["g1"] * 3 + ["g2"] * 3 + ["g3"] * 3
    assert json.loads(batch.render("json"))["estimates"][0]["estimate"][1] is None
    with pytest.raises(DataError, match="No response can be analysed"):
        numeric.prepare("A*B", SPLIT)(Y["g2"])


def test_estimates_are_those_of_contrasts():
    Y = responses(2) * [1, 1e-7]
    Y[3, 1] = np.nan
    batch = pickle.loads(pickle.dumps(numeric.prepare(MODEL, SPLIT, level=0.9)(Y)))
    assert list(batch.estimates["A:B"]) == ["(q - p):(v - u)", "(r - p):(v - u)"]
    weights = {
        ("A", "r - p"): {"r": 1, "p": -1},
        ("A:B", "(q - p):(v - u)"): {"q:v": 1, "q:u": -1, "p:v": -1, "p:u": 1},
    }
    for (term, name), own in weights.items():
        effect = batch.estimates[term][name]
        assert effect.exact.tolist() == [True, False]
        for column in range(2):
            data = SPLIT | {"y": Y[:, column]}
            (line,) = numeric.contrasts(
                f"y ~ {MODEL}", data, term, weights=own, level=0.9
            ).contrasts
            for key, values in vars(effect).items():
                assert values[column] == pytest.approx(getattr(line, key), rel=1e-6, abs=0)


def test_slopes_are_those_of_least_squares():
    x, Y = np.cos(np.arange(24.0)), responses(3)
    found = numeric.prepare("B*x", SPLIT | {"x": 1e6 * x}, covariates="x")(Y).estimates
    design = np.column_stack([np.ones(24), B, x, x * (B - 0.5)])
    coefficients, sums = np.linalg.lstsq(design, Y)[:2]
    errors = np.sqrt(np.outer(np.linalg.inv(design.T @ design).diagonal(), sums / 20))
    for place, effect in ((2, found["x"]["slope"]), (3, found["B:x"]["v - u"])):
        assert 1e6 * effect.estimate == pytest.approx(coefficients[place], rel=1e-8, abs=0)
        assert 1e6 * effect.se == pytest.approx(errors[place], rel=1e-8, abs=0)
    curved = numeric.prepare("B + poly(x, 2)", SPLIT | {"x": x})(Y)
    assert list(curved.estimates) == ["B"]


def test_rates_and_the_coverage_of_intervals():
    batch = numeric.prepare(MODEL, SPLIT)(responses(4000))
    expected = stats.false_discovery_control(batch.recommended_p["A"])
    assert batch.fdr["A"] == pytest.approx(expected)
    frame = batch.to_frame("estimates")
    for name, true in {"r - p": 2, "v - u": 2, "(q - p):(v - u)": 0}.items():
        own = frame[frame["name"] == name]
        covered = (own["lower"] < true) & (true < own["upper"])
        assert covered.mean() == pytest.approx(0.95, abs=4 * (0.05 * 0.95 / 4000) ** 0.5)
    assert frame[frame["name"] == "r - p"]["term_fdr"].tolist() == batch.fdr["A"].tolist()
