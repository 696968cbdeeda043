"""Exact power against published tables, closed forms, and the p-values of anova itself."""

import json
from itertools import product

import numpy as np
import pytest
from scipy import stats

import numeric
from derive.errors import ExactfError
from numeric.analyses.planning import power_function
from numeric.distributions.power_formulas import Rejection
from tests.dense import Dense, projector, random_case
from tests.support import printed, reference

RESTRICTED = {"random": ["B"], "restricted": True}


def two_by_three(counts):
    return dict(zip(product((1, 2), (1, 2, 3)), map(int, counts.split()), strict=True))


def nested(*groups):
    return {(i, j): n for i, group in enumerate(groups) for j, n in enumerate(group)}


def lencina(counts, variance):
    variances = {"B": variance, "Residual": 1}
    return numeric.power("A*B", two_by_three(counts), "B", variances=variances, **RESTRICTED)


# Lencina and Singer, Tables 2 to 5: imbalance, least eigenvalue, and bounds at 1, 4, 9 and 16.
@pytest.mark.parametrize(
    ("counts", "imbalance", "least", "bounds"),
    [
        ("3 3 3 3 3 3", "1.00", "6.00", ""),
        ("3 3 4 2 3 3", ".96", "5.21", ".551 .839 .923 .955"),
        ("5 4 5 1 1 2", ".75", "3.26", ".428 .763 .881 .930"),
        ("1 1 8 6 1 1", ".519", "2.33", ".344 .694 .840 .904"),  # 27/52, printed as .51
        ("1 1 1 1 1 13", ".31", "2.00", ".310 .659 .818 .890"),
        ("6 6 6 6 6 6", "1.00", "12.00", ""),
        ("4 8 4 6 6 8", ".93", "10.05", ".743 .923 .964 .980"),
        ("1 9 2 7 8 9", ".77", "4.32", ".543 .835 .920 .954"),
        ("1 10 2 1 4 18", ".48", "2.69", ".418 .756 .877 .928"),
        ("1 1 25 7 1 1", ".32", "2.35", ".384 .730 .862 .918"),
    ],
)
def test_lencina_and_singers_tables(counts, imbalance, least, bounds):
    results = [lencina(counts, variance) for variance in (1, 4, 9, 16)]
    assert results[0].imbalance == printed(imbalance)
    assert results[0].eigenvalues[0] == printed(least)
    expected = list(map(printed, bounds.split())) or [result.power for result in results]
    assert [result.lower_bound for result in results] == expected


# Computed by an independent dense implementation. The paper's simulated powers are too high.
@pytest.mark.parametrize(
    ("counts", "powers"),
    [
        ("3 3 3 3 3 3", ".5881 .8578 .9322 .9609"),
        ("5 4 5 1 1 2", ".4744 .7937 .8981 .9404"),
        ("1 1 1 1 1 13", ".3545 .7020 .8446 .9071"),
        ("1 10 2 1 4 18", ".5939 .8549 .9299 .9593"),
    ],
)
def test_exact_power_of_the_restricted_layouts(counts, powers):
    even = " ".join([str(sum(map(int, counts.split())) // 6)] * 6)
    for variance, power in zip((1, 4, 9, 16), powers.split(), strict=True):
        result = lencina(counts, variance)
        assert result.power == printed(power)
        assert result.balanced_power == pytest.approx(lencina(even, variance).power, rel=1e-12)


KHURI_1 = nested((4, 4), (2,), (2,), (2,), (2,))
KHURI_2 = nested((4,), (3, 3), (2, 2, 2), (1, 1, 1, 1))


@pytest.mark.parametrize(
    ("layout", "eigenvalues", "df", "powers"),
    [
        (KHURI_1, [1, 1, 1, 5 / 3], (4, 1), ".1177 .1329 .1808"),
        (KHURI_2, [1.181421, 2.327778, 3.490802], (3, 6), ".2045 .3013 .5609"),
    ],
)
def test_khuris_designs(layout, eigenvalues, df, powers):
    for variance, power in zip((0.5, 1, 3), powers.split(), strict=True):
        variances = {"A": variance, "A:B": 1, "Residual": 1}
        result = numeric.power("(1|A/B)", layout, "A", variances=variances, alpha=0.1, hirotsu=True)
        assert result.power == printed(power)
        assert result.eigenvalues == pytest.approx(eigenvalues, abs=5e-7)
        assert (result.method, result.df1, result.df2) == ("equalized", *df)
        assert result.hirotsu == pytest.approx(result.power, abs=1e-3)


def test_hirotsus_formula_is_the_laguerre_expansion():
    """The third Laguerre term is a third difference of chi-square laws, two df apart."""
    weights, rejection = np.array([1.0, 1.5, 3, 9]), Rejection(4, 20, 0.05)
    scale = (weights @ weights) / weights.sum()
    df = weights.sum() / scale
    dfs = df + np.array([0, 2, 4, 6])
    tails = stats.f.sf(4 * rejection.critical / (scale * dfs), dfs, 20)
    excess = np.sum((weights / scale) ** 3) - df
    assert rejection.hirotsu(weights) == pytest.approx(tails[0] + excess / 6 * np.diff(tails, 3)[0])


def against_anova(model, layout, variances, effects, size, ss=3, **options):
    """Compare each term's power with the share of anova's p-values that reject."""
    data = numeric.simulate(model, layout, variances=variances, effects=effects, seed=1, **options)
    methods = {}
    for term, p in numeric.prepare(model, data, ss, **options)(data.draw(size)).p.items():
        result = numeric.power(
            model, layout, term, variances=variances, effects=effects, ss=ss, **options
        )
        spread = result.power * (1 - result.power) / size + (result.standard_error or 0) ** 2
        assert abs(np.mean(p <= 0.05) - result.power) <= 4 * np.sqrt(spread) + 1 / size, term
        assert (result.simulations is None) == result.exact
        assert (result.lower_bound or 0) <= result.power + 1e-12
        methods[term] = result.method
    return methods


@pytest.mark.parametrize("seed", range(12))
def test_power_is_the_rejection_rate_of_anova(seed):
    case, rng = random_case(seed, most_factors=3), np.random.default_rng(seed)
    dense = Dense(case)
    variances = {name: rng.uniform(0.2, 2) for name in dense.V}
    effects = {":".join(t): rng.normal(size=dense.Z[t].shape[1]) for t in dense.fixed} or None
    ss = (3, 1, 2, "unweighted")[seed % 4]
    assert against_anova(case.formula, case.layout, variances, effects, 5000, ss, **case.options)


def test_the_filament_layout_with_both_main_effects_equalized():
    variances = {"spool": 0.8, "position:spool": 1, "Residual": 2}
    methods = against_anova(
        "position*spool", reference("filaments"), variances, {"position": [0, 1]}, 20_000,
        random=["spool"],
    )  # fmt: skip
    assert list(methods.values()) == ["equalized", "equalized", "ratio of mean squares"]


def test_an_approximate_test_is_simulated_and_says_so():
    layout = dict.fromkeys(product(range(4), range(3), range(3)), 2)
    model, needed = "A + (1|A:B) + (1|A:C) + (1|A:B:C)", {"A:B": 1, "A:C": 1, "A:B:C": 1}
    variances, effects = needed | {"Residual": 1}, {"A": [0, 1, 2, 3]}
    assert "synthesized" in against_anova(model, layout, variances, effects, 5000)["A"]
    first, again = (
        numeric.power(model, layout, "A", variances=variances, effects=effects, simulations=500)
        for _ in range(2)
    )
    assert first == again and not first.exact and first.lower_bound is None
    assert "approximate, so its power is simulated" in first.notes[0]


def test_the_curve_of_a_test_that_never_gets_near_1_still_ends():
    variances = {"A:B": 1, "A:C": 1, "A:B:C": 1, "Residual": 1}
    sizes = {"levels": {"A": 2, "B": 3, "C": 3}, "replicates": 2, "random": ["B", "C"]}
    curve = numeric.power_curve(
        "A*B*C", term="A", variances=variances, effects=[0, 3], points=3, simulations=500, **sizes
    )
    assert curve.values[-1] < 100 and 0.5 < curve.power[-1] < 0.95


def test_too_many_unequal_levels_fall_back_to_simulation(monkeypatch):
    arguments = {"variances": {"A": 3, "A:B": 1, "Residual": 1}, "alpha": 0.1}
    monkeypatch.setattr(power_function, "_SPECTRUM_WORK", 0)
    result = numeric.power("(1|A/B)", KHURI_2, "A", **arguments)
    assert result.exact and abs(result.power - 0.5609) < 4 * result.standard_error


def test_equal_eigenvalues_need_no_matrix():
    result = numeric.power(
        "(1|A)", term="A", levels={"A": 20_000}, replicates=2, variances={"A": 0.01, "Residual": 1}
    )
    df = 19_999, 20_000
    assert result.power == pytest.approx(stats.f.sf(stats.f.isf(0.05, *df) / 1.02, *df))


def test_a_fixed_term_against_the_textbook_noncentrality():
    counts, means = np.array([3, 5, 10]), np.array([1e6, 1e6 + 1, 1e6 + 3])
    layout, effects = dict(zip("abc", counts, strict=True)), dict(zip("abc", means, strict=True))
    result = numeric.power("y ~ A", layout, "A", variances={"Residual": 4}, effects=effects)
    noncentrality = counts @ (means - np.average(means, weights=counts)) ** 2 / 4
    critical = stats.f.isf(0.05, 2, 15)
    assert result.noncentrality == pytest.approx(noncentrality)
    assert result.power == pytest.approx(stats.ncf.sf(critical, 2, 15, noncentrality))
    assert result.balanced_power == pytest.approx(
        stats.ncf.sf(critical, 2, 15, 18 * means.var() / 4)
    )


@pytest.mark.parametrize("seed", range(10))
def test_a_balanced_layout_is_its_own_balanced_design(seed):
    case, rng = random_case(seed, balanced=True, most_factors=3), np.random.default_rng(seed)
    dense = Dense(case)
    variances = {name: rng.uniform(0.2, 2) for name in dense.V}
    effects = {":".join(t): rng.normal(size=dense.Z[t].shape[1]) / 3 for t in dense.fixed} or None
    for term in map(":".join, case.terms):
        result = numeric.power(
            case.formula, case.layout, term, variances=variances, effects=effects, simulations=10,
            **case.options,
        )  # fmt: skip
        assert result.imbalance == 1
        assert result.balanced_power == (pytest.approx(result.power) if result.exact else None)


def test_nesting_in_the_labels_gives_the_same_figures():
    unique = {(a, f"{a}.{b}"): n for (a, b), n in KHURI_2.items()}
    written = numeric.power("(1|A/B)", KHURI_2, "A", variances={"A": 1, "A:B": 1, "Residual": 1})
    found = numeric.power("(1|A) + (1|B)", unique, "A", variances={"A": 1, "B": 1, "Residual": 1})
    # 4 levels of A, 2.5 of B in each, and 2 rows in each of those.
    balanced = stats.f.sf(stats.f.isf(0.05, 3, 6) / (1 + 5 / 3), 3, 6)
    assert (found.power, found.balanced_power) == pytest.approx((written.power, balanced))
    assert written.balanced_power == pytest.approx(balanced)


def test_a_ratio_test_against_row_level_matrices_and_the_test_itself():
    layout, variances = nested((1, 6), (2, 2, 9), (3, 1, 1)), {"A:B": 6, "Residual": 2}
    result = numeric.power("(1|A/B)", layout, "A:B", variances=variances, ratio=0.5)
    data = numeric.simulate("y ~ (1|A/B)", layout, variances=variances | {"A": 5}, seed=1)
    cells = np.repeat(np.eye(8), list(layout.values()), axis=0)
    adjusted = cells - projector(np.eye(3)[data["A"]]) @ cells
    vectors, values, _ = np.linalg.svd(adjusted, full_matrices=False)

    def statistic(Y):
        weighted = (vectors[:, :5].T @ Y) ** 2 / (1 + 0.5 * values[:5, None] ** 2)
        return weighted.mean(axis=0) / (((Y - projector(cells) @ Y) ** 2).sum(axis=0) / 17)

    test = numeric.ratio_test("y ~ (1|A/B)", data, "A:B", 0.5)
    assert statistic(data["y"][:, None])[0] == pytest.approx(test.F)
    rate = np.mean(statistic(data.draw(40_000)) > stats.f.isf(0.05, 5, 17))
    assert result.power == pytest.approx(rate, abs=4 * 0.5 / 200)
    at_bound = numeric.power("(1|A/B)", layout, "A:B", variances=variances, ratio=3)
    assert at_bound.power == pytest.approx(0.05)


@pytest.mark.parametrize("alpha", [0.05, 1e-8, 0.999])
def test_power_under_the_null_is_alpha(alpha):
    arguments = {"variances": {"B": 0, "A:B": 1, "Residual": 1}, "alpha": alpha, "random": ["B"]}
    for term in "AB":
        result = numeric.power(
            "A*B", two_by_three("5 4 5 1 1 2"), term, effects=[7, 7], **arguments
        )
        assert result.power == pytest.approx(alpha, rel=1e-9, abs=0)


def test_a_huge_noncentrality_joins_the_series_smoothly():
    rejection = Rejection(1, 1, 1e-5)
    assert rejection.noncentral(1.000001e9) == pytest.approx(rejection.noncentral(1e9), rel=1e-5)
    assert Rejection(3, 10**6, 0.05).noncentral(1e30) == 1


@pytest.mark.parametrize("term", ["A", "B"])
def test_a_curve_is_the_power_at_each_point(term):
    layout, variances = two_by_three("5 4 5 1 1 2"), {"A:B": 1, "Residual": 1}
    curve = numeric.power_curve(
        "A*B", layout, term, variances=variances, effects=[0, 1], random=["B"], points=11
    )
    assert len(curve.values) == 11 and curve.power[0] == pytest.approx(0.05)
    assert np.all(np.diff(curve.power) > 0) and curve.power[4] < 0.95 <= curve.power[-1]
    value = curve.values[3]
    point = numeric.power(
        "A*B", layout, term, variances=variances | {"B": value}, effects=[0, value], random=["B"]
    )
    assert curve.power[3] == pytest.approx(point.power)
    assert json.loads(curve.render("json"))["power"] == list(curve.power)
    assert json.loads(point.render("json"))["lower_bound"] == point.lower_bound
    assert len(curve.render("csv").splitlines()) == 12
    assert f"{point.power:.4f}" in repr(point)


GOOD = {"term": "B", "variances": {"B": 1, "A:B": 1, "Residual": 1}, "random": ["B"]}


@pytest.mark.parametrize("function", [numeric.power, numeric.power_curve, numeric.sample_size])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"variances": {"B": -1, "A:B": 1, "Residual": 1}}, "variance of B must .* not negative"),
        ({"variances": {"B": 1, "Residual": 1}}, "variance of A:B, which is missing"),
        ({"variances": {"B": 1, "A:B": 1}}, "variance of Residual, which is missing"),
        ({"variances": {"B": 1, "A:B": 0, "Residual": 0}}, "nothing to divide by"),
        ({"variances": {"B": 1, "AB": 1, "Residual": 1}}, "Did you mean 'A:B'"),
        ({"variances": None}, "Give variances"),
        *(({"alpha": alpha}, "alpha must") for alpha in (0, 1, -0.1, 5, float("nan"), "x", 1e-200)),
        ({"term": None}, "Name a term"),
        ({"term": "C"}, "no term 'C'"),
        ({"term": "A"}, "depends on its effects"),
        ({"term": "A", "ratio": 1}, "A is fixed"),
        ({"ratio": 1}, "absorbed by A:B"),
        ({"term": "A:B", "ratio": -1}, "ratio must"),
        ({"ss": 4}, "no type of sum of squares"),
    ],
)
def test_bad_input(function, changes, message):
    with pytest.raises(ExactfError, match=message):
        function("A*B", two_by_three("5 4 5 1 1 2"), **GOOD | changes)


def test_the_tested_variance_is_not_guessed():
    with pytest.raises(ExactfError, match="variance of B, which is missing"):
        numeric.power(
            "A*B", two_by_three("2 2 2 2 2 2"), "B", variances={"Residual": 1}, **RESTRICTED
        )


@pytest.mark.parametrize(
    "changes", [{"values": []}, {"values": 3}, {"values": [-1]}, {"points": 1}]
)
def test_bad_curves(changes):
    with pytest.raises(ExactfError, match="values|points"):
        numeric.power_curve("A*B", two_by_three("5 4 5 1 1 2"), **GOOD | changes)
