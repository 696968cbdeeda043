"""`fit` on studies with known answers, on layouts that determine too little, and on the command."""

import csv
import io
import json
import pickle

import numpy as np
import polars as pl
import pytest
from scipy import stats

import numeric
from benchmarks import census
from derive.errors import DataError, LimitError, OptionError
from exactf import cli
from numeric.engine.likelihood import reml
from tests.numeric.analyses.measurement.studies import columns
from tests.support import EXAMPLES, beside, fault, printed

FILAMENTS = "tension ~ position + (1|spool) + (1|position:spool)", EXAMPLES / "filaments.csv"
RNG = np.random.default_rng(0)
G, T = np.indices((8, 4)).reshape(2, -1)
X = T + RNG.normal(size=32)
Y = RNG.normal(0, 2, 8)[G] + RNG.normal(1, 1, 8)[G] * X + RNG.normal(size=32)
GROWTH = {"g": G, "arm": np.array(["a", "b"])[G % 2], "t": T, "x": X, "y": Y}

both_methods = pytest.mark.parametrize("df", ["kenward-roger", "satterthwaite"])


def figures(test):
    return test.F, test.df1, test.df2


@pytest.mark.parametrize(
    "name",
    [
        "SASmixed_BIB_1",
        "SASmixed_HR_1",
        "SASmixed_Multilocation_2",
        "SASmixed_Semi2_2",
        "agridat_cochran.lattice_1",
        "agridat_gomez.stripsplitplot_1",
        "agridat_ilri.sheep_1",
        "mlmRev_Early_1",
        "mlmRev_Oxboys_1",
        "mlmRev_ScotsSec_1",
        "sasLM_BEdata_2",
    ],
)
def test_published_models_against_lmertest(name):
    cases = json.loads(beside("census/cases.json").read_text())
    verdict, detail, _ = census.compare(next(case for case in cases if case["name"] == name))
    assert verdict in ("matches", "better"), detail


@both_methods
def test_the_consensus_mean_and_each_lab(df):
    fit = numeric.fit("ash ~ (1|lab)", columns("labs"), df=df)
    mean = fit.coefficients["(Intercept)"]
    found = mean.estimate, mean.se, mean.lower, mean.upper, fit.blups["lab"]["L3"].estimate
    assert found == tuple(map(printed, ["3.89722", "0.0688122", "3.72033", "4.07411", "-0.245271"]))


@pytest.mark.parametrize(
    ("file", "model", "term", "expected"),
    [
        (
            "integer_covariate",
            "gain ~ feed + start + (1|feed:pen)",
            "feed",
            ["17.24", "1", "21"],
        ),
        (
            "readers_by_words",
            "y ~ font*kind + (1|reader) + (1|reader:kind) + (1|word) + (1|word:font)",
            "font",
            ["1.002", "1", "42.339"],
        ),
    ],
)
def test_lmertest_on_invented_studies(file, model, term, expected):
    """With its optimizer run to the end. As it comes, it stops at 42.35 df for the readers."""
    named = ["start"] * ("start" in model)
    fit = numeric.fit(model, fault(file), df="satterthwaite", covariates=named)
    assert figures(fit.tests[term]) == tuple(map(printed, expected))


@both_methods
def test_a_balanced_split_plot_has_the_exact_tests(df):
    model = "y ~ arm*t + (1|g)"
    table, fit = numeric.anova(model, GROWTH), numeric.fit(model, GROWTH, df=df)
    for term, test in fit.tests.items():
        assert figures(test) == pytest.approx(figures(table[term].test))
    assert fit.tests["t : arm"] is fit.tests["arm:t"]
    with pytest.raises(KeyError, match="no fixed term 'g'"):
        fit.tests["g"]


@pytest.mark.parametrize("spread", [1, 30])
def test_an_unstructured_covariance_gives_hotellings_test(spread):
    """One row for each unit and time, so the error cannot be told from the bar."""
    wide = Y.reshape(8, 4) * [1, 1, 1, spread]
    fit = numeric.fit("y ~ t + (factor(t)|g)", GROWTH | {"y": wide.ravel()})
    changes = wide[:, 1:] - wide[:, :1]
    T2 = 8 * changes.mean(axis=0) @ np.linalg.solve(np.cov(changes.T), changes.mean(axis=0))
    assert figures(fit.tests["t"]) == pytest.approx((T2 * 5 / 21, 3, 5))
    expected = [wide[:, 0].var(ddof=1), *changes.var(axis=0, ddof=1), None]
    assert list(fit.variances.values()) == pytest.approx(expected)
    # Where the error has no df of its own, the information is good to about five figures.
    assert [line.df for line in fit.coefficients.values()] == pytest.approx([7] * 4, rel=1e-4)


def test_with_no_random_term_it_is_least_squares():
    slope, line = (
        numeric.fit("y ~ x", GROWTH, covariates="x").coefficients["x"],
        stats.linregress(X, Y),
    )
    assert (slope.estimate, slope.se, slope.df) == pytest.approx((line.slope, line.stderr, 30))


def test_a_covariate_far_from_zero_loses_nothing():
    x = np.round(X * 64) / 64
    near, far = (numeric.fit("y ~ arm*x + (x|g)", GROWTH | {"x": x + s}) for s in (0, 2.0**30))
    for term in ("x", "arm:x"):
        assert figures(far.tests[term]) == pytest.approx(figures(near.tests[term]))
    assert far.residuals == pytest.approx(near.residuals, abs=1e-6)
    assert any("arm is tested at x = 0" in note for note in far.notes)


def test_a_dropped_row_has_no_fitted_value():
    fit = numeric.fit("y ~ x + (x|g)", GROWTH | {"y": np.r_[np.nan, Y[1:]]})
    rest = numeric.fit("y ~ x + (x|g)", {name: column[1:] for name, column in GROWTH.items()})
    assert fit.dropped == 1 and np.isnan(fit.fitted[0])
    assert fit.fitted[1:] == pytest.approx(rest.fitted)


def test_a_lazy_frame_has_all_but_the_rows():
    eager, lazy = (numeric.fit("y ~ x + (x|g)", data) for data in (GROWTH, pl.LazyFrame(GROWTH)))
    assert figures(lazy.tests["x"]) == pytest.approx(figures(eager.tests["x"]))
    assert vars(lazy.blups["x:g"]["3"]) == pytest.approx(vars(eager.blups["x:g"]["3"]))
    with pytest.raises(DataError, match="belong to rows"):
        _ = lazy.residuals


def test_terms_that_group_the_rows_alike_have_only_a_sum():
    one = numeric.fit("y ~ arm + (1|g)", GROWTH)
    two = numeric.fit("y ~ arm + (1|g) + (1|h)", GROWTH | {"h": 7 - G})
    assert (two.variances["g"], two.variances["h"], two.blups) == (None, None, {})
    assert two.variances["g + h"] == pytest.approx(one.variances["g"])
    assert figures(two.tests["arm"]) == pytest.approx(figures(one.tests["arm"]))


def test_a_confounded_term_has_no_test():
    fit = numeric.fit("y ~ x + twice + (1|g)", GROWTH | {"twice": T % 2, "x": T % 2 == 0})
    assert [test.p for test in fit.tests.values()] == [None, None]
    assert "no test" in repr(fit) and any("confounded with" in note for note in fit.notes)


def test_the_restricted_model_has_the_same_likelihood():
    model, data = FILAMENTS
    plain, restricted = (numeric.fit(model, data, restricted=flag) for flag in (False, True))
    assert restricted.reml_criterion == pytest.approx(plain.reml_criterion)
    assert restricted.variances["spool"] == pytest.approx(
        plain.variances["spool"] + plain.variances["position:spool"] / 2
    )
    assert restricted.fitted == pytest.approx(plain.fitted)


def test_each_group_shows_its_tests_or_else_its_mean():
    assert "(Intercept)" in repr(numeric.fit("y ~ (1|g)", GROWTH, by="arm"))
    assert "Type III" in repr(numeric.fit("y ~ x + (x|g)", GROWTH, by="arm"))


@pytest.mark.parametrize(
    ("model", "data", "options", "error", "words"),
    [
        ("y ~ arm + (1|g)", GROWTH, {"df": "kenward"}, OptionError, "kenward-roger"),
        ("y ~ g*t", GROWTH, {}, DataError, "as many effects as there are rows"),
        ("y ~ arm + (1|g)", GROWTH | {"y": G * 1.0}, {}, DataError, "fits the data exactly"),
        ("y ~ (factor(x)|arm)", GROWTH, {}, LimitError, "too many covariances"),
    ],
)
def test_mistakes(model, data, options, error, words):
    with pytest.raises(error, match=words):
        numeric.fit(model, data, **options)


def test_the_command_gives_every_figure(capsys):
    model, path = FILAMENTS
    fit = pickle.loads(pickle.dumps(numeric.fit(model, path, df="satterthwaite", level=0.9)))

    def output(format):
        flags = ["--df", "Satterthwaite", "--level", "0.9", "--format", format]
        assert cli.main(["fit", str(path), model, *flags]) == 0
        return capsys.readouterr().out

    assert json.loads(output("json")) == fit.to_dict()
    rows = {
        (r["kind"], r["term"], r["level"]): r for r in csv.DictReader(io.StringIO(output("csv")))
    }
    assert float(rows["test", "position", ""]["p"]) == fit.tests["position"].p
    assert float(rows["blup", "spool", "3"]["se"]) == fit.blups["spool"]["3"].se


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_fit_with_correlated_slopes_is_refused(seed):
    rng = np.random.default_rng(seed)
    g, h = rng.integers(0, 6, 30), rng.integers(0, 4, 30)
    data = {"g": g, "h": h, "x": rng.normal(size=30), "y": rng.normal(size=(6, 4))[g, h]}
    with pytest.raises(DataError, match="fits the data exactly"):
        numeric.fit("y ~ x + (x|g) + (1|g:h)", data)


def test_a_variance_that_came_out_at_zero_is_tried_again():
    """The criterion is lme4 1.1-31's. A lesser maximum has 129.94."""
    rng = np.random.default_rng(3)
    g, h, x = rng.integers(0, 7, 18), rng.integers(0, 4, 18), rng.normal(size=18)
    y = rng.normal(size=18) + 50 * rng.normal(size=7)[g] + 50 * rng.normal(size=4)[h]
    result = numeric.fit("y ~ x + (x||g) + (x||h)", {"g": g, "h": h, "x": x, "y": y})
    assert result.reml_criterion == printed("128.9681")


def test_independent_slopes_about_a_far_zero_find_the_higher_maximum():
    """Huge intercepts must cancel the slopes."""
    rng = np.random.default_rng(1)
    g, x = rng.integers(12, size=15_000), rng.normal(size=15_000)
    y = rng.normal(size=len(g)) + rng.normal(0, 0.5, 12)[g] + rng.normal(0, 0.3, 12)[g] * x
    slopes = [np.polyfit(x[g == k], y[g == k], 1)[0] for k in range(12)]
    fit = numeric.fit("y ~ x + (x||g)", {"g": g, "x": x + 2e4, "y": y})
    assert fit.variances["x:g"] == pytest.approx(np.var(slopes, ddof=1), rel=0.05)
    with pytest.raises(DataError, match=r"center\(x\)"):
        numeric.fit("y ~ x + (x||g)", {"g": g, "x": x + 1e5, "y": y})


@pytest.mark.parametrize("seed", range(4))
def test_a_level_whose_covariate_is_zero_throughout_keeps_its_intercept(seed):
    rng = np.random.default_rng(seed)
    g, (x, z, y) = rng.integers(8, size=150), rng.normal(2, 1, (3, 150))
    data, named = {"g": g, "x": x * (g > 0), "z": z, "y": y}, {"covariates": ["x", "z"]}
    found = numeric.fit("y ~ g*x + z", data, **named).tests["g"]
    expected = numeric.anova("y ~ g*x + z", data, **named)["g"].recommended
    assert (found.df1, found.F) == pytest.approx((7, expected.F))


def test_a_singular_unstructured_covariance_leads_with_a_warning():
    fit = numeric.fit("mass ~ site + diet*stage + (0+stage|tank)", fault("small_unstructured"))
    assert "singular" in fit.warnings[0] and fit.tests["site"].p is None
    limits = [line.upper for line in fit.coefficients.values() if line.upper is not None]
    assert fit.coefficients["site[y]"].upper is None and np.abs(limits).max(initial=0) < 1e3


@pytest.mark.parametrize("errors", ["(0+stage|tank)", "us(stage|tank)"])
def test_a_fit_that_has_not_converged_says_so_first_and_has_no_tests(errors, monkeypatch):
    """The likelihood of these data has no maximum, so more steps only take longer."""
    monkeypatch.setattr(reml, "MAX_STEPS", 10)
    fit = numeric.fit("mass ~ site + diet*stage + " + errors, fault("not_converged"))
    assert not fit.converged and fit.warnings[0].startswith("REML has not converged")
    assert all(line.p is None for line in (*fit.tests.values(), *fit.coefficients.values()))
    assert "Type III tests" not in repr(fit) and "Upper" not in repr(fit)


def test_a_number_that_a_random_slope_would_make_a_covariate_is_warned_of():
    path = fault("growth")
    sloped, plain = (numeric.fit(f"y ~ day + ({left}|id)", path) for left in ("day", "1"))
    meant = numeric.fit("y ~ day + (1|id)", path, covariates="day")
    found = [fit.reml_criterion for fit in (sloped, plain, meant)]
    assert found == [printed("326.53"), printed("317.72"), printed("337.56")]
    assert plain.warnings[0].startswith("day is taken as a factor")
    assert not (sloped.warnings or numeric.fit("y ~ factor(day) + (1|id)", path).warnings)
    assert not numeric.fit("y ~ g + (1|t)", GROWTH).warnings
    assert numeric.fit("y ~ g + (1|t)", GROWTH | {"y": Y + 10 * G}).warnings


@pytest.mark.parametrize(("sizes", "several"), [([20] * 6, False), ([1, 1, 1, 60, 60], True)])
def test_only_an_irregular_layout_gets_several_starts(sizes, several, monkeypatch):
    starts, climb = [], reml._climb
    monkeypatch.setattr(reml, "_climb", lambda *given: starts.append(given) or climb(*given))
    g = np.repeat(np.arange(len(sizes)), sizes)
    assert numeric.fit("y ~ (1|g)", {"g": g, "y": g + np.sin(np.arange(len(g)))}).converged
    assert (len(starts) > 1) == several


def test_aic_and_bic_count_the_variances_that_are_estimated_off_zero():
    """The first model's A:B is at zero, and the second's two terms have only a sum."""
    crossed = numeric.fit("y ~ (1|A) + (1|B) + (1|A:B)", EXAMPLES / "twoway_simulated.csv")
    twins = numeric.fit("y ~ arm + (1|g) + (1|h)", GROWTH | {"h": 7 - G})
    for fit, count, levels in ((crossed, 3, len(crossed.blups["A"])), (twins, 2, 8)):
        penalties = fit.aic - fit.reml_criterion, fit.bic - fit.reml_criterion
        assert penalties == pytest.approx((2 * count, count * np.log(levels)))
