"""Kenward and Roger's df, chosen values, a control, trends, equivalence and letters."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

import numeric
from derive.errors import DataError, OptionError
from exactf import cli
from numeric.analyses.means.letters import compact_letters
from numeric.engine.calibrating.rule import Rule
from tests.support import fault, printed, reference

SIZES = "y ~ kind*size + (1|unit)"


def groups(sizes, labels=None, effects=0):
    codes = np.repeat(np.arange(len(sizes)), sizes)
    y = np.random.default_rng(0).normal(size=len(codes)) + (effects + np.zeros(len(sizes)))[codes]
    return {"A": np.array(labels or range(len(sizes)))[codes], "y": y}


def test_kenward_and_rogers_line_is_the_fits_test():
    model, data = "tension ~ position + (1|spool) + (1|position:spool)", reference("filaments")
    result = numeric.contrasts(model, data, "position", df="Kenward_Roger")
    (line,), test = result.contrasts, numeric.fit(model, data).tests["position"]
    assert (line.t**2, line.df, line.p) == pytest.approx((test.F, test.df2, test.p))
    assert not result.exact and "Kenward and Roger's" in repr(result)


def test_means_at_chosen_values_against_emmeans():
    options = {"covariates": "size", "at": {"size": [6, 20]}}
    result = numeric.contrasts(SIZES, fault("means_at_value"), "kind", **options)
    line = result.contrasts[0]
    assert (line.estimate, line.se, line.df) == (printed("-3.08"), printed("0.382"), printed("66"))
    assert (line.name, result.labels[2]) == ("p - q | size=6", ("p", "20"))
    assert "at 20 are extrapolated" in result.warnings[0]


@pytest.mark.parametrize(
    ("curve", "slope"),
    [
        ("poly(x, 2)", "poly(x, 2)"),
        ("(x + I(x^2))", "x"),
        ("(center(x) + I(scale(x)^2))", "center(x)"),
    ],
)
def test_a_curve_has_the_same_means_and_slopes_however_it_is_written(curve, slope):
    data = groups([9, 12]) | {"x": np.random.default_rng(1).uniform(1, 9, 21)}
    rows = [data["A"] == level for level in (0, 1)]
    curves = [np.polynomial.Polynomial.fit(data["x"][own], data["y"][own], 2) for own in rows]
    for term, order in (("A", 0), (f"A:{slope}", 1)):
        result = numeric.contrasts(f"y ~ A*{curve}", data, term, covariates="x", at={"x": 3})
        expected = [each.deriv(order)(3) for each in curves]
        assert [mean.estimate for mean in result.means] == pytest.approx(expected)
        assert result.exact


def test_slopes_in_one_covariate_at_a_value_of_another():
    x, z = np.random.default_rng(1).uniform(1, 9, (2, 24))
    data = groups([12, 12]) | {"x": x, "z": z}
    chosen = numeric.contrasts("y ~ A*x*log(z)", data, "A:x", covariates="x", at={"z": 2})
    columns = np.column_stack([x**0, x, np.log(z / 2), x * np.log(z / 2)])
    assert chosen.means[0].estimate == pytest.approx(
        np.linalg.lstsq(columns[:12], data["y"][:12])[0][1]
    )
    with pytest.raises(DataError, match="above 0"):
        numeric.contrasts("y ~ A*log(z)", data, "A", at={"z": 0})


def test_a_covariate_of_dates_is_set_by_a_date():
    data, days = groups([6, 6]), np.arange(12) % 5
    dated = data | {"x": np.datetime64("2024-03-01") + days}
    ours = numeric.contrasts("y ~ A*x", dated, "A", covariates="x", at={"x": "2024-03-04"})
    plain = numeric.contrasts("y ~ A*x", data | {"x": days}, "A", covariates="x", at={"x": 3})
    assert ours.contrasts[0].t == pytest.approx(plain.contrasts[0].t)


def test_a_level_takes_the_slope_of_its_own_group():
    data = groups([5] * 4) | {"x": np.random.default_rng(1).uniform(1, 9, 20)}
    data["G"] = data["A"] % 2
    columns = np.column_stack([np.eye(4)[data["A"]], np.eye(2)[data["G"]] * data["x"][:, None]])
    fitted = np.linalg.lstsq(columns, data["y"])[0]
    means = numeric.contrasts("y ~ A + x:G", data, "A", covariates="x", at={"x": 8}).means
    assert [mean.estimate for mean in means] == pytest.approx(fitted[:4] + 8 * fitted[[4, 5, 4, 5]])


def test_a_chosen_level_of_a_factor_is_that_simple_effect():
    model, data = "mass ~ water*cultivar + Error(block/water)", fault("split_plot")
    chosen = numeric.contrasts(model, data, "cultivar", at={"water": "low"})
    every = numeric.contrasts(model, data, "cultivar", within="water").contrasts
    expected = {line.name: line.p for line in every if line.within == "low"}
    assert {line.name: line.p for line in chosen.contrasts} == pytest.approx(expected)


def test_dunnett_with_unequal_groups_against_scipy():
    data = groups([3, 8, 5, 4], ["a", "ctl", "d", "e"], [2, 0, 1, 0.5])
    result = numeric.contrasts("y ~ A", data, "A", control="ctl")
    samples = [data["y"][data["A"] == level] for level in "ade"]
    theirs = stats.dunnett(*samples, control=data["y"][data["A"] == "ctl"], rng=0)
    assert [line.name for line in result.contrasts] == ["a - ctl", "d - ctl", "e - ctl"]
    assert [line.p for line in result.contrasts] == pytest.approx(theirs.pvalue, abs=1e-3)
    assert (result.adjust, result.exact, result.letters) == ("dunnett", True, {})
    edge = numeric.contrasts("y ~ A", data, "A", control="ctl", level=1 - result.contrasts[1].p)
    assert edge.contrasts[1].lower == pytest.approx(0, abs=1e-8)


def test_dunnett_takes_the_correlations_that_a_covariate_makes():
    data = groups([4] * 5, effects=[0, 1, 2, 3, 1])
    data["x"] = np.random.default_rng(1).normal(size=20) + np.repeat([0, 6, 5, -6, -4], 4)
    result = numeric.contrasts("y ~ A + x", data, "A", covariates="x", control=0)
    X = np.column_stack([np.ones(20), np.eye(5)[data["A"], 1:], data["x"]])
    covariance, rng = np.linalg.inv(X.T @ X)[1:5, 1:5], np.random.default_rng(2)
    normals = rng.multivariate_normal(np.zeros(4), covariance, 400_000)
    largest = np.abs(normals / np.sqrt(covariance.diagonal())).max(axis=1)
    largest /= np.sqrt(rng.chisquare(14, len(largest)) / 14)
    for line in result.contrasts:
        error = 4 * np.sqrt(line.p / len(largest)) + result.adjust_error * line.p
        assert line.p == pytest.approx(np.mean(largest > abs(line.t)), abs=error)
    assert result.exact


def test_dunnett_across_strata_is_labelled_approximate():
    model = "mass ~ water*cultivar + Error(block/water)"
    result = numeric.contrasts(model, fault("split_plot"), "water:cultivar", control=("low", "k"))
    assert {line.exact for line in result.contrasts} == {True, False}
    assert not result.exact and "joint level is approximate" in " ".join(result.notes)


@pytest.mark.parametrize("labels", [[0, 2, 5, 12], ["week 0", "week 2", "week 5", "week 12"]])
def test_trends_are_the_steps_of_a_polynomial_regression(labels):
    data, x = groups([3] * 4, labels, [0, 2, 3, 3]), np.repeat([0, 2, 5, 12], 3)
    result = numeric.contrasts("y ~ A", data, "A", trend=True)
    fits = [np.polyfit(x, data["y"], degree, full=True) for degree in range(4)]
    assert [line.name for line in result.contrasts] == ["linear", "quadratic", "cubic"]
    for line, before, (coefficients, left, *_) in zip(
        result.contrasts, fits, fits[1:], strict=False
    ):
        F = (before[1] - left)[0] / (fits[3][1][0] / 8)
        assert (line.estimate, line.p) == pytest.approx((coefficients[0], stats.f.sf(F, 1, 8)))


def test_equivalence_is_two_one_sided_t_tests_of_the_ratio():
    data = groups([9, 7], ["R", "T"])
    logs, data["y"] = data["y"] / 8, np.exp(data["y"] / 8)
    options = {"control": "R", "level": 0.9, "margins": (0.8, 1.25)}
    (line,) = numeric.contrasts("log2(y) ~ A", data, "A", **options).contrasts
    sides = [
        stats.ttest_ind(logs[9:] - np.log(margin), logs[:9], alternative=side).pvalue
        for margin, side in ((0.8, "greater"), (1.25, "less"))
    ]
    tests = line.equivalence
    assert (tests.p_lower, tests.p_upper, tests.p) == pytest.approx((*sides, max(sides)))
    with pytest.raises(OptionError, match="ratios"):
        numeric.contrasts("log(y) ~ A", data, "A", margins=(-0.2, 0.2))


@pytest.mark.parametrize("margins", [(-1.5, 1.5), (-1.2, np.inf)])
def test_a_contrast_is_equivalent_just_when_its_interval_is_within_the_margins(margins):
    data = groups([20] * 6, effects=np.arange(6) / 4)
    result = numeric.contrasts("y ~ A", data, "A", margins=margins)
    inside = [margins[0] < line.lower and line.upper < margins[1] for line in result.contrasts]
    assert [line.equivalence.equivalent for line in result.contrasts] == inside
    assert len(set(inside)) == 2 and json.loads(result.render("json"))["margins"][0] == margins[0]


@pytest.mark.parametrize("seed", range(5))
def test_levels_share_a_letter_just_when_they_do_not_differ(seed):
    rng = np.random.default_rng(seed)
    means, errors = rng.normal(size=12), rng.uniform(0.05, 0.6, 12)
    gaps = means[:, None] - means
    p = 2 * stats.norm.sf(abs(gaps) / np.hypot.outer(errors, errors))
    letters = compact_letters(gaps, p, 0.05)
    assert [[bool(set(a) & set(b)) for a in letters] for b in letters] == (p >= 0.05).tolist()
    assert "a" in letters[means.argmax()]


def test_many_levels_print_sorted_means_with_letters_and_the_lsd():
    data = groups([3] * 24, effects=np.arange(24) / 3)
    result = numeric.contrasts("y ~ A", data, "A", adjust="none")
    sed = np.sqrt(2 / 3 * data["y"].reshape(24, 3).var(axis=1, ddof=1).mean())
    assert (result.sed, result.lsd) == pytest.approx((sed, sed * stats.t.ppf(0.975, 48)))
    for line in result.contrasts:
        first, second = (set(result.letters[name]) for name in line.name.split(" - "))
        assert bool(first & second) == (abs(line.estimate) < result.lsd)
    text, best = repr(result).splitlines(), max(result.means, key=lambda mean: mean.estimate)
    assert len(text) < 50 and text[6].split()[0] == best.name
    assert "0 - 23" in repr(numeric.contrasts("y ~ A", data, "A", pairs=True))


def test_a_level_that_cannot_be_compared_has_no_letter():
    data = groups([4, 4, 4, 2]) | {"B": [0, 1] * 6 + [0, 0]}
    letters = numeric.contrasts("y ~ A*B", data, "A").letters
    assert [bool(each) for each in letters.values()] == [True, True, True, False]


def test_guaranteed_intervals_wait_to_be_asked_for_and_share_a_calibration(monkeypatch):
    calls, critical = [], Rule.critical
    monkeypatch.setattr(Rule, "critical", lambda *args: calls.append(1) or critical(*args))
    data = groups([3] * 7) | {"block": [0, 1, 2] * 7}
    result = numeric.contrasts("y ~ A + (1|block)", data, "A", level=0.9123)
    assert "Guaranteed" not in repr(result) and not calls
    assert all(mean["guaranteed"] for mean in result.to_dict()["means"]) and len(calls) == 1
    assert pickle.loads(pickle.dumps(result)) == result
    without = numeric.contrasts("y ~ A + (1|block)", data, "A", guaranteed=False)
    assert not any(mean["guaranteed"] for mean in without.to_dict()["means"])


def test_the_command_takes_the_same_options(capsys):
    options = "--covariate size --at size=2,6 --control q --margins -4,4 --df kenward-roger"
    arguments = [str(fault("means_at_value")), SIZES, "kind", *options.split()]
    assert cli.main(["contrasts", *arguments, "--format", "json", "--no-guaranteed"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["at"], found["control"], found["margins"]) == ({"size": [2, 6]}, "q", [-4, 4])
    assert (
        found["df_method"] == "kenward-roger" and found["contrasts"][1]["equivalence"]["p"] < 0.05
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"df": "kr"}, "kenward-roger"),
        ({"control": "r"}, "No rows have the level"),
        ({"control": "p", "trend": True}, "Give one"),
        ({"adjust": "dunnett"}, "Name its level"),
        ({"trend": True}, "a different number for each level"),
        ({"margins": (2, 1)}, "lower and a greater"),
        ({"margins": 0.2}, "lower and a greater"),
        ({"at": 6}, "maps a column"),
        ({"at": {"sise": 6}}, "Did you mean 'size'"),
        ({"at": {"size": np.nan}}, "finite number"),
        ({"at": {"kind": "p"}}, "part of kind"),
    ],
)
def test_mistakes(options, words):
    with pytest.raises(OptionError, match=words):
        numeric.contrasts(SIZES, fault("means_at_value"), "kind", covariates="size", **options)
