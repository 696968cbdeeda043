"""The calibrated Kenward-Roger test where each unit has two correlated effects."""

from collections import Counter

import numpy as np
import pytest
from scipy import stats

import derive
import numeric
from derive.theory.unit_model import effect_columns
from numeric.engine.cells import summarize
from numeric.engine.kernel import kernel_of
from numeric.inputs import read_model_rows

NAME = "calibrated Kenward-Roger"


def growth(stays, arms=2):
    g = np.repeat(np.arange(len(stays)), stays)
    return {"A": g % arms, "g": g, "x": np.concatenate([np.arange(own) for own in stays])}


TRIAL = growth(np.resize([5, 1, 5, 2, 3, 5, 4], 26))


def noise(data, root, sets, seed=0):
    """With ``root root'`` as the covariance of a unit's intercept and slope."""
    rng = np.random.default_rng(seed)
    effects = np.tensordot(root, rng.standard_normal((2, data["g"].max() + 1, sets)), 1)
    rows = effects[0][data["g"]] + effects[1][data["g"]] * data["x"][:, None]
    return rows + rng.standard_normal(rows.shape)


def kernel_for(formula, data):
    model, layout, rows, _ = read_model_rows(formula, data, (), False, ())
    return kernel_of(model, layout), rows.grouping


ROOTS = [[[0, 0], [0, 0]], [[1, 0], [0, 0.5]], [[3, 0], [-1, 0]], [[1e3, 0], [300, 1]]]


@pytest.mark.parametrize(
    ("formula", "term", "data"),
    [
        ("A*x + (x|g)", "A:x", growth(np.resize([5, 1, 5, 2, 3, 5, 4], 30), 3)),
        ("A + x + (x|g) + weights(n)", "A", TRIAL | {"n": 1 + np.arange(len(TRIAL["g"])) % 3}),
        ("x + (x|g)", "x", TRIAL | {"x": TRIAL["x"] + TRIAL["g"] % 7}),
    ],
)
def test_the_statistic_is_the_fits(formula, term, data):
    """Scoring stops within a twentieth of a standard error of the variances."""
    kernel, cells = kernel_for(formula, data)
    test = kernel.recommended[term]
    assert test.plan.method == "calibrated units"
    for seed, root in enumerate(ROOTS):
        y = noise(data, root, 1, seed)
        run = test.run(kernel.responses(*summarize(y, cells, data.get("n"))))
        usual = numeric.fit(f"y ~ {formula}", data | {"y": y[:, 0]}).tests[term]
        assert run.F**0.5 == pytest.approx(usual.F**0.5, rel=0.02, abs=0.02)
        assert run.df2 == pytest.approx(usual.df2, rel=0.02)


@pytest.fixture(scope="module")
def arm():
    """The test of the arm, beside a slope that the arms share."""
    kernel, cells = kernel_for("A + x + (x|g)", TRIAL)
    test = kernel.recommended["A"]

    def p_values(y, test=test):
        return test.p(test.run(kernel.responses(*summarize(y, cells))))

    return test, p_values


def test_its_size_and_the_integration_error(arm):
    (test, p_values), sets = arm, 6_000
    assert test.curve.error(np.array(0.05)) < 4 * 0.02 * test.curve.p(np.array(0.05))
    roots = [[1, 0], [0, 0.5]], [[10, 0], [-3, 1]]
    counts = [np.sum(p_values(noise(TRIAL, root, sets)) <= 0.05) for root in roots]
    assert 0.04 * sets < max(counts) <= stats.binom.isf(1e-3, sets, 0.05)


def test_it_finds_what_fixed_weights_miss(arm):
    test, p_values = arm
    y = noise(TRIAL, [[1, 0], [0, 1]], 500) + 1.5 * TRIAL["A"][:, None]
    ours, fixed = (np.mean(p_values(y, each) <= 0.05) for each in (test, test.fallback))
    assert ours > 0.7 and fixed < ours - 0.2


@pytest.mark.slow
def test_the_guaranteed_interval_agrees_with_p(arm):
    data = TRIAL | {"y": noise(TRIAL, ROOTS[1], 1)[:, 0]}
    p = arm[1](data["y"][:, None]).item()
    line = numeric.contrasts("y ~ A + x + (x|g)", data, "A", level=1 - p).contrasts[0]
    assert min(abs(line.guaranteed.lower), abs(line.guaranteed.upper)) < 1e-6


@pytest.mark.parametrize(
    ("data", "formula", "term", "method"),
    [
        (growth([4] * 12), "A*x + (x|g)", "A:x", "ratio of mean squares"),
        (growth([4] * 12), "A + x + (x|g)", "A", NAME),
        (growth([4] * 6), "A + x + (x|g)", "A", "ratio of mean squares"),
        (growth([4, 2, 1, 4, 3] * 3), "x + (x|g)", "x", NAME),
    ],
)
def test_the_layout_alone_makes_the_choice_and_verify_shows_it(data, formula, term, method):
    assert kernel_for(formula, data)[0].recommended[term].plan.name == method
    names = ["A", "g", "x"] if "A" in formula else ["g", "x"]
    layout = Counter(zip(*(data[name].tolist() for name in names), strict=True))
    assert derive.verify(formula, layout=layout, covariates=["x"]).recommended[term] == method


def test_an_origin_that_the_model_lacks_does_not_move_the_statistic():
    y, runs = noise(TRIAL, ROOTS[1], 1), []
    for origin in (0, 1e6):
        kernel, cells = kernel_for("A + x + (x|g)", TRIAL | {"x": TRIAL["x"] + origin})
        runs.append(kernel.recommended["A"].run(kernel.responses(*summarize(y, cells))))
    assert runs[1].tail() == pytest.approx(runs[0].tail(), rel=1e-6)


def test_it_is_not_chosen_where_a_few_units_could_hold_all_the_information():
    """Brief follow-ups at very different ages. Its worst case would be a narrow peak."""
    data = growth([3] * 14)
    data["x"] = data["x"] + np.random.default_rng(5).uniform(0, 30, 14)[data["g"]]
    assert kernel_for("A + x + (x|g)", data)[0].recommended["A"].plan.method != "calibrated units"


def test_a_third_effect_is_seen_whatever_its_label():
    g, drug, dose = np.indices((12, 5, 2)).reshape(3, -1)[:, 3:]
    data = {"g": g, "drug": [f"d{k}" for k in drug], "x": (1.0 + dose + g % 3) * (drug > 1)}
    model, layout, *_ = read_model_rows("x + (0 + x:drug|g)", data, (), False, ["x"])
    design = kernel_of(model, layout).design
    assert len(effect_columns(design, design.model.correlated[0])) == 3
