"""Unequal and correlated errors in `fit`, `components` and `contrasts`: against N x N matrices,
and against SAS, mmrm and nlme."""

import json

import numpy as np
import pytest
from scipy import optimize, stats

import numeric
from derive.errors import DataError, ModelError, OptionError
from exactf import cli
from numeric.engine.covariance import plan, stacks
from tests.numeric.analyses.mixed_fit.error_structures import Rows, study
from tests.support import beside, fault, printed

FIXED = "y ~ arm + visit + x + "
STUDY = study(1, units=40)
VISITS = np.eye(6)[2:5]
DIFFERENCES = 1e-4
"""The dense derivatives are differences, and so are those of large models."""


def fitted(errors, **options):
    return numeric.fit(FIXED + errors, STUDY, covariates="x", **options)


CASES = {
    "(1|site) + (1|rater) + Residual(arm)": (["site", "rater"], {"groups": True}),
    "(1|site) + (1|id) + ar1(visit|id)": (["site", "id"], {"structure": "ar1"}),
    "(1|visit:id) + ar1(visit|id) + weights(w)": (
        ["visit:id"],
        {"structure": "ar1", "weights": True},
    ),
    "(1|rater) + cs(visit|arm/id)": (["rater"], {"structure": "cs", "by": True}),
    "(1|visit:site) + toep(visit|id) + Residual(arm)": (
        ["visit:site"],
        {"structure": "toep", "groups": True},
    ),
    "ar1h(visit|id)": ([], {"structure": "ar1h"}),
    "(1|site) + us(visit|id) + weights(w)": (["site"], {"structure": "us", "weights": True}),
}


@pytest.mark.parametrize("errors", CASES)
def test_against_the_rows(errors, monkeypatch):
    random, options = CASES[errors]
    small, expected = fitted(errors), fitted(errors, information="expected")
    monkeypatch.setattr(stacks, "DENSE_ENTRIES", 50)
    monkeypatch.setattr(plan, "FEW_COLUMNS", 0)
    large, book = fitted(errors), Rows(STUDY, small, random, **options)
    assert np.abs(book.gradient / np.sqrt(book.information().diagonal())).max() < 1e-5
    observed = book.observed_information()
    for fit, information in ((small, observed), (large, observed), (expected, None)):
        assert fit.converged and fit.reml_criterion == pytest.approx(book.criterion, abs=1e-7)
        found = fit.tests["visit"].F, fit.tests["visit"].df2
        assert found == pytest.approx(book.kenward_roger(VISITS, information), rel=DIFFERENCES)
        lines = fit.coefficients.values()
        assert [line.estimate for line in lines] == pytest.approx(book.b)
        variances = book.adjusted(information).diagonal()
        assert [line.se**2 for line in lines] == pytest.approx(variances, rel=DIFFERENCES)
        values = book.X @ book.b
        for name, Z in book.Z.items():
            with_y = fit.variances[name] * Z.T
            deviations = np.sqrt(fit.variances[name] - (with_y @ book.P @ with_y.T).diagonal())
            found = sorted((each.estimate, each.se) for each in fit.blups[name].values())
            blups = sorted(zip(with_y @ book.Py, deviations, strict=True))
            assert np.array(found) == pytest.approx(np.array(blups), abs=1e-6)
            values += Z @ with_y @ book.Py
        assert fit.fitted == pytest.approx(values, abs=1e-6)


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ("(1|id) + ar1(visit|id)", "714.10833 1.372397 1.272508"),
        ("(1|site/id) + Residual(arm)", "666.89547 1.433153 0.566278"),
        ("(1|site) + csh(visit|id) + weights(w)", "677.87480 1.823886 0.567255"),
        ("(1|site) + ar1(visit|id) + Residual(arm)", "661.29577 1.355019 0.570405"),
        ("(1|site) + us(visit|id)", "661.28540 1.563872 0.554591"),
    ],
)
def test_nlme(errors, expected):
    """From lme 3.1-170 with corAR1, corCompSymm, corSymm, varIdent and varFixed, by optim."""
    fit = fitted(errors, df="satterthwaite")
    found = fit.reml_criterion, fit.coefficients["arm[b]"].estimate, fit.coefficients["arm[b]"].se
    assert found == pytest.approx(tuple(map(float, expected.split())), abs=1e-5)


def line_figures(line):
    return abs(line.estimate), line.se, line.df


def sas(*figures):
    """SAS and mmrm stop early, so they have about four digits."""
    return pytest.approx(figures, rel=5e-4)


@pytest.mark.parametrize(
    ("structure", "criterion", "aic", "expected"),
    [
        ("us", "3667.9628", "3688.0", (3.81972, 0.661244, 160.733)),
        ("ar1", "3855.1243", "3859.1", (4.22574, 0.960581, 188.469)),
        ("ar1h", "3715.2804", "3725.3", (3.72674, 0.759248, 188.225)),
        ("cs", "3890.9790", "3895.0", (4.19664, 0.796470, 177.038)),
        ("csh", "3754.1849", "3764.2", (3.77091, 0.674039, 190.738)),
        ("toep", "3830.7997", "3838.8", (4.47052, 0.878398, 160.027)),
        ("toeph", "3693.2867", "3707.3", (3.92288, 0.725373, 180.063)),
    ],
)
def test_sas_with_kenward_roger_linear(structure, criterion, aic, expected):
    """PROC MIXED's figures, as R's mmrm package stores them for its artificial trial."""
    fit = numeric.fit(f"FEV1 ~ ARMCD + {structure}(AVISIT|USUBJID)", beside("errors/fev.csv"))
    assert (fit.reml_criterion, fit.aic) == (printed(criterion), printed(aic))
    assert line_figures(fit.coefficients["ARMCD[TRT]"]) == sas(*expected)


def test_sas_on_the_whole_trial():
    model, path = "FEV1 ~ RACE + SEX + ARMCD*AVISIT + us(AVISIT|USUBJID)", beside("errors/fev.csv")
    fit = numeric.fit(model, path, df="satterthwaite")
    assert (fit.reml_criterion, fit.bic) == (printed("3386.4499"), printed("3439.4"))
    tests = [fit.tests[term] for term in ("ARMCD", "AVISIT", "ARMCD:AVISIT", "RACE", "SEX")]
    expected = [31.67, 142.11, 0.26, 36.92, 0.38]
    assert [test.F for test in tests] == pytest.approx(expected, rel=5e-4, abs=0.005)
    assert [round(test.df2) for test in tests] == [169, 148, 148, 166, 166]
    weighted = model + " + weights(WEIGHT)"
    assert numeric.fit(weighted, path).reml_criterion == printed("3475.7714")
    # The df are those of mmrm 0.3.18.
    for own, figures in ((model, (4.3985, 1.6805, 133.37)), (weighted, (4.2616, 1.6901, 133.26))):
        lines = numeric.contrasts(own, path, "ARMCD", within="AVISIT", df="satterthwaite")
        assert line_figures(lines.contrasts[-1]) == sas(*figures)


@pytest.mark.parametrize(
    ("model", "file", "criterion"),
    [
        ("FEV1 ~ ARMCD + us(AVISIT|ARMCD/USUBJID)", "fev", "3662.6606"),
        ("FEV1 ~ ARMCD + ar1(AVISIT|ARMCD/USUBJID)", "fev", "3852.4897"),
        ("BCVA_CHG ~ BCVA_BL + RACE + ARMCD*AVISIT + csh(AVISIT|USUBJID)", "bcva", "32489.386"),
    ],
)
def test_mmrm(model, file, criterion):
    named = ["BCVA_BL"] * (file == "bcva")
    fit = numeric.fit(model, beside(f"errors/{file}.csv"), covariates=named)
    assert fit.reml_criterion == printed(criterion)


@pytest.mark.parametrize(
    ("information", "expected"), [(None, (1.6065, 8.53)), ("expected", (1.5305, 14.84))]
)
def test_the_two_informations_with_dropouts(information, expected):
    """The first is mmrm's Kenward-Roger-Linear, and the second pbkrtest's convention."""
    model, path = "mass ~ diet*stage + us(stage|tank)", fault("unstructured")
    assert numeric.fit(model, path).reml_criterion == printed("258.53")
    lines = numeric.contrasts(
        model, path, "diet", within="stage", df="kenward-roger", information=information
    )
    assert line_figures(lines.contrasts[-1]) == pytest.approx((1.1215, *expected), rel=1e-3)


def test_an_autoregression():
    fit = numeric.fit("mass ~ diet*stage + ar1(stage|tank)", fault("ar1"), df="satterthwaite")
    (line,) = fit.covariances
    assert (line.correlation, fit.reml_criterion) == (printed("0.80148"), printed("284.6943"))
    assert line.estimate == pytest.approx(line.correlation * fit.variances["Residual"])
    assert line_figures(fit.coefficients["diet[pellet]"]) == sas(1.595, 1.00412, 27.04)


def test_a_negative_compound_symmetry():
    model, path = "mass ~ diet*stage + cs(stage|tank)", fault("negative_cs")
    fit = numeric.fit(model, path)
    found = fit.covariances[0].correlation, fit.reml_criterion
    assert found == (printed("-0.4151"), printed("144.9077"))
    (line,) = numeric.contrasts(model, path, "diet", df="satterthwaite").contrasts
    assert line_figures(line) == sas(1.2262, 0.30224, 9.36)


def test_a_replicate_crossover():
    model = "log(level) ~ order + slot + feed + (0+feed|pig) + Residual(feed)"
    fit = numeric.fit(model, fault("replicate_crossover"), df="satterthwaite")
    found = fit.reml_criterion, fit.variances["Residual[A]"], fit.variances["Residual[B]"]
    found += line_figures(fit.coefficients["feed[B]"])[:2]
    assert found == tuple(map(printed, ["40.2071", "0.008283", "0.24945", "0.09211", "0.09848"]))


def test_two_groups_have_welchs_test():
    a, b = (STUDY["y"][STUDY["arm"] == arm] for arm in "ab")
    test = numeric.fit("y ~ arm + Residual(arm)", STUDY).tests["arm"]
    welch = stats.ttest_ind(a, b, equal_var=False)
    assert (test.F, test.df2) == pytest.approx((welch.statistic**2, welch.df))


def test_a_groups_variance_may_be_zero():
    """Grubbs's estimate of the first method's variance is negative."""
    rng = np.random.default_rng(0)
    true, noise = rng.normal(0, 3, 12), rng.normal(size=12)
    data = {"item": np.tile(np.arange(12), 2), "method": np.repeat(["a", "b"], 12)}
    data["y"] = np.r_[true, 1.3 * true + noise]
    fit = numeric.fit("y ~ method + (1|item) + Residual(method)", data)
    expected = [true.var(ddof=1), 0, (0.3 * true + noise).var(ddof=1)]
    assert list(fit.variances.values()) == pytest.approx(expected, rel=1e-5)
    assert any("Residual[a] at its bound" in note for note in fit.notes)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_unit_of_the_weights_does_not_matter(scale):
    errors = "(1|site) + ar1(visit|id) + weights(w)"
    data = STUDY | {"w": scale * STUDY["w"]}
    plain, scaled = fitted(errors), numeric.fit(FIXED + errors, data, covariates="x")
    assert vars(scaled.tests["arm"]) == pytest.approx(vars(plain.tests["arm"]))
    assert scaled.variances["Residual"] == pytest.approx(scale * plain.variances["Residual"])


def test_the_profile_interval_frees_the_correlation():
    fit = fitted("cs(visit|id)")
    book = Rows(STUDY, fit, structure="cs")
    result = numeric.components(FIXED + "cs(visit|id)", STUDY, covariates="x")
    assert result.covariances[0].correlation == pytest.approx(fit.covariances[0].correlation)
    (line,) = result.components
    for limit in (line.lower, line.upper):
        least = optimize.minimize_scalar(
            lambda rho, limit=limit: book.solve(book.V([limit, rho])).criterion, bounds=(0, 0.99)
        )
        assert least.fun - fit.reml_criterion == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        ("(1|id) + cs(visit|id)", "already allows the covariance that the random effects of id"),
        ("(1|site) + (1|id) + us(visit|id)", "random effects of id would"),
        ("(1|visit:id) + Residual(arm)", "random effects of visit:id would"),
        ("id + cs(visit|id)", "too little is left to estimate Residual and the correlation"),
    ],
)
def test_a_redundant_structure_is_refused(errors, words):
    with pytest.raises(ModelError, match=words):
        fitted(errors)


def test_other_mistakes():
    with pytest.raises(OptionError, match="'observed'"):
        fitted("cs(visit|id)", information="observd")
    with pytest.raises(ModelError, match="components by REML"):
        numeric.components("y ~ arm + cs(visit|id)", STUDY, "minque")
    with pytest.raises(DataError, match="fits the data exactly"):
        numeric.fit("y ~ arm + ar1(visit|id)", STUDY | {"y": np.sin(STUDY["id"])})
    with pytest.raises(DataError, match=r"fits the data behind Residual\[b\] exactly"):
        numeric.fit("y ~ arm + Residual(arm)", STUDY | {"y": STUDY["y"] * (STUDY["arm"] == "a")})


def test_the_command_takes_the_information(capsys):
    model, path = "mass ~ diet*stage + us(stage|tank)", fault("unstructured")
    assert cli.main(["fit", str(path), model, "--information", "expected", "--format", "json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert shown == numeric.fit(model, path, information="expected").to_dict()
    assert shown["aic"] - shown["reml_criterion"] == pytest.approx(2 * 10)
    assert shown["bic"] - shown["reml_criterion"] == pytest.approx(10 * np.log(24))


def test_a_mean_alone_may_have_correlated_errors():
    """On complete data, compound symmetry leaves the t test of the units' means."""
    rng, (unit, time) = np.random.default_rng(0), np.indices((12, 3)).reshape(2, -1)
    y = rng.normal(size=36) + rng.normal(size=12)[unit]
    mean = numeric.fit("y ~ 1 + cs(t|id)", {"y": y, "t": time, "id": unit}).coefficients[
        "(Intercept)"
    ]
    means = y.reshape(12, 3).mean(axis=1)
    expected = means.mean(), means.std(ddof=1) / 12**0.5, 11
    assert (mean.estimate, mean.se, mean.df) == pytest.approx(expected, rel=1e-5)
