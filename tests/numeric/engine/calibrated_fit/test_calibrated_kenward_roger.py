"""The calibrated Kenward-Roger test: its statistic, its size curve, and where it is chosen."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from scipy import stats

import derive
import numeric
from numeric.engine.cells import summarize
from numeric.engine.kernel import kernel_of
from numeric.inputs import read_model_rows
from tests.support import ROOT, fixed_weights

NAME = "calibrated Kenward-Roger"
CENSUS = ROOT.parent / "shared" / "census"


def units(sizes):
    return np.repeat(np.arange(len(sizes)), sizes)


def pairs_and_singles():
    g = units([2] * 5 + [1] * 19)
    return {"A": 1 - np.arange(29) % 2, "g": g}


def blocks_of_two():
    return {"A": np.ravel(list(combinations(range(6), 2))), "g": units([2] * 15)}


def ages(count=30):
    g = units([3] * count)
    return {
        "A": np.random.default_rng(0).integers(20, 60, count)[g] + np.arange(3 * count) % 3,
        "g": g,
    }


def crossed():
    rng = np.random.default_rng(3)
    g, h = np.nonzero(rng.random((14, 10)) < 0.4)
    return {
        "A": rng.normal(size=14)[g] + rng.normal(size=10)[h] + rng.normal(size=len(g)),
        "g": g,
        "h": h,
    }


def with_dropouts():
    g, visit = np.nonzero(np.arange(4) < np.resize([4, 4, 3, 2, 4], 16)[:, None])
    return {"A": g % 2, "g": g, "visit": visit}


def three_groups():
    return {"A": units([7, 10, 20])}


def noise(data, ratio, sets, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.standard_normal((len(data["A"]), sets))
    for name in {"g", "h"} & data.keys():
        y += ratio**0.5 * rng.standard_normal((data[name].max() + 1, sets))[data[name]]
    return y


def chosen(formula, data, covariates=(), term="A"):
    model, layout, *_ = read_model_rows(formula, data, (), False, covariates)
    return kernel_of(model, layout).recommended[term]


# The interpolation errs by at most step^3 / 16, in units of the estimate's standard error.
@pytest.mark.parametrize(
    ("formula", "data", "covariates", "ratios", "tolerance"),
    [
        ("A + (1|g)", blocks_of_two(), [], (0, 1, 1e4, 1e8), 0.35**3 / 16),
        ("A + (1|g)", ages(), ["A"], (0, 3, 1e7), 0.35**3 / 16),
        ("A + (1|g) + (1|h)", crossed(), ["A"], (0, 1, 1e6), 0.7**3 / 16),
        ("A + visit + ar1(visit|g)", with_dropouts(), [], (0, 2, 1e4), 0.35**3 / 16),
        ("A + visit + cs(visit|g)", with_dropouts(), [], (0, 2, 1e4), 0.35**3 / 16),
        ("A + Residual(A)", three_groups(), [], (0,), 0.7**3 / 16),
    ],
)
def test_the_statistic_is_the_fits(formula, data, covariates, ratios, tolerance):
    for seed, ratio in enumerate(ratios):
        given = data | {
            "y": noise(data, ratio, 1, seed)[:, 0] + 0.5 * data["A"] * (1 + ratio) ** 0.5
        }
        model, layout, rows, _ = read_model_rows(formula, data, (), False, covariates)
        kernel = kernel_of(model, layout)
        test = kernel.recommended["A"]
        run = test.run(kernel.responses(*summarize(given["y"][:, None], rows.grouping)))
        usual = numeric.fit(
            f"y ~ {formula}", given, covariates=covariates, information="expected"
        ).tests["A"]
        assert (test.plan.name, test.exact) == (NAME, True)
        assert run.F**0.5 == pytest.approx(usual.F**0.5, rel=tolerance, abs=tolerance)
        assert run.df2 == pytest.approx(usual.df2, rel=tolerance)


@pytest.mark.skipif(not CENSUS.exists(), reason="the published data are not beside the checkout")
@pytest.mark.parametrize(
    ("file", "formula", "sizes", "uncorrected", "p"),
    [
        ("agridat_cochran.bib", "yield ~ gen + (1|loc)", (0.0503, 0.00110), 0.14193, 0.142),
        (
            "agridat_john.alpha",
            "yield ~ gen + rep + (1|rep:block)",
            (0.0502, 0.00105),
            4.4956e-6,
            5.4e-6,
        ),
        ("SASmixed_PBIB", "response ~ Treatment + (1|Block)", (0.0503, 0.00109), 0.16888, 0.169),
    ],
)
def test_published_trials_against_pbkrtest_and_a_separate_prototype(
    file, formula, sizes, uncorrected, p
):
    """The prototype's figures are each within 2%."""
    test = numeric.anova(formula, CENSUS / f"{file}.csv").terms[0].recommended
    assert test.uncorrected_p == pytest.approx(uncorrected, rel=5e-3)
    assert test.uncorrected_p == pytest.approx(stats.f.sf(test.F, test.df1, test.df2))
    assert test.p - test.p_error < 1.02 * p and test.p > 0.98 * p
    curve = chosen(formula, CENSUS / f"{file}.csv", term=formula.split()[2]).curve
    assert curve.p(np.array([0.05, 0.001])) == pytest.approx(sizes, rel=0.03)


def test_the_size_curve_against_direct_simulation():
    """Where Kenward and Roger's test is at its worst, the calibrated one is at its level."""
    data, sets = pairs_and_singles(), 60_000
    curve, run = chosen("A + (1|g)", data).curve, numeric.prepare("A + (1|g)", data)
    assert curve.error(np.array(0.05)) < 4 * 0.02 * curve.p(np.array(0.05))
    assert curve.p(np.array(0.05)) == pytest.approx(0.0575, rel=0.04)
    counts = np.array(
        [
            (run(noise(data, ratio, sets)).recommended_p["A"][:, None] <= [0.05, 0.001]).sum(axis=0)
            for ratio in (0, 5, 40)
        ]
    )
    assert (counts <= stats.binom.isf(1e-3, sets, [0.05, 0.001])).all()
    assert counts[:, 0].max() > 0.045 * sets


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [-0.5, 0.9])
def test_its_size_with_autoregressive_errors(correlation):
    data, sets = with_dropouts(), 10_000
    V = (data["g"][:, None] == data["g"]) * correlation ** abs(
        data["visit"][:, None] - data["visit"]
    )
    y = np.linalg.cholesky(V) @ np.random.default_rng(0).standard_normal((len(V), sets))
    p = numeric.prepare("A + visit + ar1(visit|g)", data)(y).recommended_p["A"]
    assert 0.035 * sets < np.sum(p <= 0.05) <= stats.binom.isf(1e-3, sets, 0.05)


@pytest.mark.slow
def test_its_size_where_the_correlation_matches_a_trace_of_variation_within_units():
    rng, (g, t), sets = np.random.default_rng(0), np.indices((8, 2)).reshape(2, -1), 40_000
    data = {"A": rng.normal(size=8)[g] + 0.01 * rng.normal(size=16), "g": g, "t": t}
    run = numeric.prepare("A + cs(t|g)", data, covariates=["A"])
    p = run(noise(data, 1e4, sets)).recommended_p["A"]
    assert 0.04 * sets < np.sum(p <= 0.05) <= stats.binom.isf(1e-3, sets, 0.05)


def test_a_trace_of_variation_within_units_costs_no_power():
    data = ages()
    x = data["A"] - data["A"].mean()
    y = noise(data, 0, 2_000) + 2.8 * x[:, None] / np.linalg.norm(x)  # A z test would have 80%.
    p = numeric.prepare("A + (1|g)", data, covariates=["A"])(y).recommended_p["A"]
    assert np.mean(p <= 0.05) > 0.7


def test_order_labels_and_units_move_p_by_no_more_than_its_error():
    data, rng = blocks_of_two(), np.random.default_rng(5)
    data["y"] = noise(data, 1, 1)[:, 0] + 0.6 * data["A"]
    first = numeric.anova("y ~ A + (1|g)", data)["A"].recommended
    assert numeric.anova("y ~ A + (1|g)", data)["A"].p == first.p
    order = rng.permutation(30)
    other = {name: rng.permutation(15)[data[name]][order] for name in ("A", "g")}
    other["y"] = 1e3 * data["y"][order] + 1e6
    second = numeric.anova("y ~ A + (1|g)", other)["A"].recommended
    assert second.F == pytest.approx(first.F, rel=1e-3)
    assert abs(second.p - first.p) <= max(first.p_error, second.p_error)


def test_far_in_the_tail_p_is_a_bound_and_says_so():
    data = pairs_and_singles()
    result = numeric.anova("y ~ A + (1|g)", data | {"y": noise(data, 0, 1)[:, 0] + 1e4 * data["A"]})
    test = result["A"].recommended
    assert test.uncorrected_p < 1e-12 and test.p == test.p_error < 1e-3
    assert "p is a bound" in result.render("text")


def test_below_the_floor_the_test_with_fixed_weights_gives_p():
    data = pairs_and_singles()
    y = noise(data, 0, 1) + np.outer(data["A"], np.geomspace(0.1, 1e5, 30))
    p = numeric.prepare("A + (1|g)", data)(y).recommended_p["A"]
    floor = chosen("A + (1|g)", data).curve.upper[-1]
    with fixed_weights():
        fixed = numeric.prepare("A + (1|g)", data)(y).recommended_p["A"]
    assert p[-1] < floor / 100 and (np.diff(p[5:]) <= 0).all()
    assert p[p < 0.99 * floor] == pytest.approx(fixed[p < 0.99 * floor], rel=1e-3, abs=0)


def test_a_small_random_term_is_seen_beside_a_group_that_varies_less_still():
    """The ratio must not be to the first group's variance, which hides it here."""
    rng, g = np.random.default_rng(0), units(np.resize([8, 2, 1, 4], 16))
    data, formula = {"A": g // 8, "g": g}, "A + (1|g) + Residual(A)"
    y = np.where(g < 8, 1, 0.03) * rng.normal(size=len(g)) + 0.03 * rng.normal(size=16)[g]
    model, layout, rows, _ = read_model_rows(formula, data, (), False, ())
    kernel = kernel_of(model, layout)
    run = kernel.recommended["A"].run(kernel.responses(*summarize(y[:, None], rows.grouping)))
    usual = numeric.fit(f"y ~ {formula}", data | {"y": y}, information="expected").tests["A"]
    assert run.df2 == pytest.approx(usual.df2, rel=0.7**3 / 16)


def test_a_response_with_no_error_gets_no_test():
    data = blocks_of_two()
    result = numeric.anova("y ~ A + (1|g)", data | {"y": np.sin(data["g"]) + data["A"]})
    assert result["A"].recommended is None
    assert any("leaves no error" in note for note in result.notes)


def clusters(sizes, arms=2):
    return {"A": units(sizes) % arms, "g": units(sizes)}


def nearly_complete_blocks():
    g, A = np.indices((8, 4)).reshape(2, -1)[:, 1:]
    return {"A": A, "g": g}


@pytest.mark.parametrize(
    ("data", "covariates", "method"),
    [
        (blocks_of_two(), [], "calibrated kenward-roger"),
        (pairs_and_singles(), [], "calibrated kenward-roger"),
        (ages(12), ["A"], "calibrated kenward-roger"),
        (clusters(np.rint(np.geomspace(1, 40, 20)).astype(int)), [], "calibrated kenward-roger"),
        (
            {"A": np.resize([0, 1, 0, 2, 1, 2], 12), "g": units([2] * 6)},
            [],
            "calibrated kenward-roger",
        ),
        (ages(5), ["A"], "weighted"),
        (clusters([1, 1, 30, 1, 1, 30], 3), [], "calibrated"),
        (clusters([9, 10, 11, 10, 10, 12, 9, 10]), [], "calibrated"),
        (nearly_complete_blocks(), [], "ratio"),
    ],
)
def test_the_layout_alone_makes_the_choice_and_verify_shows_it(data, covariates, method):
    plan = chosen("A + (1|g)", data, covariates).plan
    assert plan.method == method
    columns = (data[name].tolist() for name in (["g", "A"] if covariates else ["A", "g"]))
    proof = derive.verify(
        "A + (1|g)", layout=Counter(zip(*columns, strict=True)), covariates=covariates
    )
    assert proof.recommended["A"] == plan.name
    assert plan.name in proof.render("text")
    assert "The test is exact" in " ".join(proof.derivation("A").render("text").split())


def test_out_of_reach_the_units_are_weighed_and_not_projected_out():
    data, sets = ages(5), 4_000
    x = data["A"] - data["A"].mean()
    run = numeric.prepare("A + (1|g)", data, covariates=["A"])
    for ratio in (0, 1, 100):
        p = run(noise(data, ratio, sets)).recommended_p["A"]
        assert np.sum(p <= 0.05) <= stats.binom.isf(1e-3, sets, 0.05)
    p = run(noise(data, 0, sets) + 4 * x[:, None] / np.linalg.norm(x)).recommended_p["A"]
    assert np.mean(p <= 0.05) > 0.5  # Within the units alone it would be 6%.


def test_the_units_mean_square_has_the_numerators_weights():
    test = chosen("A + (1|g)", clusters([1, 3, 30, 2, 9, 20]))
    assert test.plan.squares["g"].args[0] == test.plan.numerators[0].args[0]


def test_a_loss_that_remains_is_warned_of_with_the_approximate_p():
    """A baseline covariate is best tested where the units vary least. Six are too few to tell."""
    rng, (g, x) = np.random.default_rng(0), np.indices((6, 5)).reshape(2, -1)
    z, slopes = rng.normal(size=(2, 6))
    data = {"g": g, "x": x, "z": z[g], "y": 3 * slopes[g] * x + 0.5 * z[g] + rng.normal(size=30)}
    result = numeric.anova("y ~ x + z + (x|g)", data, covariates=["z"])
    usual = numeric.fit("y ~ x + z + (x|g)", data, covariates=["z"]).tests["z"].p
    (warning,) = (note for note in result.warnings if "part of the information" in note)
    assert "for z (approximate p: " in warning and "for x" not in warning
    assert float(warning.split("approximate p: ")[1].split(")")[0]) == pytest.approx(
        usual, abs=1e-4
    )
