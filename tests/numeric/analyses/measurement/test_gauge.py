"""Gauge studies: published figures, the conventions, and every kind of layout."""

import csv
import io

import numpy as np
import pytest
from scipy import integrate, stats

import numeric
from derive.errors import DataError, ModelError, OptionError
from numeric.analyses.measurement import control_limits
from tests.numeric.analyses.measurement.studies import columns, two_way
from tests.support import printed, reference

CROSSED, SHAFTS = "y ~ (1|part*operator)", "width ~ (1|shaft*inspector)"
WEAK = two_way((10, 3, 2), [900, 3, 9, 30])
"""Its interaction's mean square is half the error's."""


def limits(figure):
    return [figure.estimate, figure.lower, figure.upper]


def test_the_shafts():
    study = numeric.gauge(SHAFTS, columns("shafts"), "shaft", tolerance=4)
    found = study.gauge.sd.estimate, study.percent_study_variation, study.percent_tolerance
    assert found == tuple(map(printed, ["0.104044", "15.5357", "15.6066"]))
    assert (study.ndc_lower, study.ndc, study.ndc_upper, study.method) == (2, 8, 25, "anova")
    assert numeric.gauge(SHAFTS, columns("shafts"), "shaft", tolerance=(11, 15)) == study


def test_the_thermal_modules_against_sas():
    """Houf and Burman's study, from the sums of squares of PROC VARCOMP's GRR example."""
    data = two_way((10, 3, 3), [3935.955556, 39.266667, 48.511111, 30.666667])
    study = numeric.gauge(CROSSED, data, "part", tolerance=(18, 58))
    sources = study.part, *study.terms, study.repeatability, study.gauge
    expected = "48.29259", "0.56461", "0.72798", "0.51111", "1.80370"
    assert [each.variance.estimate for each in sources] == list(map(printed, expected))
    assert study.percent_tolerance == printed("20.145")


@pytest.mark.parametrize("method", ["anova", "reml"])
def test_the_gauge_interval_is_graybill_and_wangs(method):
    """On balanced data REML's effective mean squares are the true ones, even at a bound."""
    parts = np.array([3 / 2 / 20, 9 / 18 * 9 / 20, 30 / 30 / 2])
    df = np.array([2, 18, 30])
    down, up = (parts * (df / stats.chi2.isf(tail, df) - 1) for tail in (0.025, 0.975))
    found = numeric.gauge(CROSSED, WEAK, "part", method=method).gauge.variance
    expected = parts.sum() - np.linalg.norm(down), parts.sum() + np.linalg.norm(up)
    assert (found.lower, found.upper) == pytest.approx(expected)


def test_a_share_starts_at_zero_just_where_its_f_test_stops_rejecting():
    for factor, positive in ((0.999, False), (1.001, True)):
        operators = 2 * factor * stats.f.isf(0.025, 2, 18)
        study = numeric.gauge(CROSSED, two_way((10, 3, 2), [900, operators, 18, 9]), "part")
        assert (study.terms[0].percent_contribution.lower > 0) == positive


def test_the_shares_of_the_gauge_and_the_parts_are_complements():
    study = numeric.gauge(SHAFTS, columns("shafts", slice(4, None)), "shaft")
    estimate, lower, upper = limits(study.part.percent_contribution)
    expected = [100 - estimate, 100 - upper, 100 - lower]
    assert limits(study.gauge.percent_contribution) == pytest.approx(expected)


def test_unbalanced_data_take_the_reml_components():
    data = columns("shafts", slice(4, None))
    study, fit = numeric.gauge(SHAFTS, data, "shaft"), numeric.components(SHAFTS, data)
    assert study.method == "reml" and any("Empty cells" in note for note in study.notes)
    assert study.percent_contribution == pytest.approx(100 * (1 - fit.components[0].share))


def test_aiags_study_as_minitab_analyses_it():
    """From its sums of squares. The interaction is dropped, as its p is 0.974."""
    data = two_way((10, 3, 3), [88.3619, 3.1673, 0.3590, 2.7589])
    study = numeric.gauge(CROSSED, data, "part", tolerance=8, pool=0.05)
    sources = study.gauge, study.repeatability, study.reproducibility, study.part
    for name, expected in (
        ("percent_study_variation", "27.86 18.42 20.90 96.04"),
        ("percent_tolerance", "22.68 14.99 17.01 78.17"),
    ):
        found = [getattr(source, name).estimate for source in sources]
        assert found == list(map(printed, expected.split()))
    assert study.ndc == 4 and any("its p of 0.974" in note for note in study.notes)


def test_negative_estimates():
    zero, kept = (numeric.gauge(CROSSED, WEAK, "part", negative=way) for way in ("zero", "keep"))
    assert (zero.terms[1].variance.estimate, kept.terms[1].sd.estimate) == (0, None)
    variances = [study.gauge.variance.estimate for study in (zero, kept)]
    assert variances == pytest.approx([1 + 0.05, 1 + 0.05 - 0.25])
    assert any("counts as zero" in note for note in zero.notes)


def test_pooling_is_the_model_without_the_interaction():
    pooled = numeric.gauge(CROSSED, WEAK, "part", pool=0.25)
    assert pooled.pooled == ("part:operator",)
    assert pooled.gauge == numeric.gauge("y ~ (1|part) + (1|operator)", WEAK, "part").gauge
    assert numeric.gauge(SHAFTS, columns("shafts"), "shaft", pool=0.05).pooled == ()


@pytest.mark.parametrize("pool", [0.25, 0.999])
def test_nothing_is_exact_once_the_data_have_chosen_the_model(pool):
    study = numeric.gauge(CROSSED, WEAK, "part", pool=pool)
    assert bool(study.pooled) == (pool == 0.25)
    assert "'exact': True" not in str(study.to_dict()) and "chose the model" in study.notes[-1]
    assert numeric.gauge(CROSSED, WEAK, "part").repeatability.sd.exact
    assert numeric.gauge(
        "y ~ (1|part) + (1|operator)", WEAK, "part", pool=pool
    ).repeatability.sd.exact


def test_montgomerys_pooled_study():
    study = numeric.gauge(CROSSED, reference("montgomery_gauge"), "part", pool=0.05)
    found = [each.variance.estimate for each in (study.part, *study.terms, study.repeatability)]
    assert found == [printed("10.2513"), printed("0.0106"), printed("0.8832")]


def test_sigmas_change_only_the_widths():
    six, other = (numeric.gauge(CROSSED, WEAK, "part", tolerance=9, sigmas=s) for s in (6, 5.15))
    assert other.percent_tolerance == pytest.approx(six.percent_tolerance * 5.15 / 6)
    assert other.percent_study_variation == six.percent_study_variation


def test_a_nested_study():
    study = numeric.gauge("y ~ (1|operator/part)", WEAK, "part")
    assert (study.part.terms, study.reproducibility.terms) == (("operator:part",), ("operator",))
    assert study.part.variance.estimate == pytest.approx((909 / 27 - 1) / 2)


def test_an_expanded_study():
    data = WEAK | {"batch": WEAK["part"] // 5, "tool": np.arange(60) % 2}
    model = "y ~ (1|batch) + (1|part*operator) + (1|tool)"
    study = numeric.gauge(model, data, ["batch", "part"])
    assert study.part.terms == ("batch", "part")
    assert set(study.reproducibility.terms) == {"operator", "part:operator", "tool"}
    assert any("nested in batch" in note for note in numeric.gauge(model, data, "part").notes)


def test_with_no_operators_the_shares_are_exact():
    data = columns("labs", slice(2, None))
    study, ratio = (
        numeric.gauge("ash ~ (1|lab)", data, "lab"),
        numeric.ratio_test("ash ~ (1|lab)", data, "lab"),
    )
    share = study.part.percent_contribution
    assert share.exact and study.reproducibility.sd.estimate is None
    assert [share.lower, share.upper] == pytest.approx(
        [100 * ratio.icc_lower, 100 * ratio.icc_upper]
    )


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        (CROSSED, two_way((5, 3, 1), [90, 3, 2]), "repeatability includes part:operator"),
        ("y ~ operator + (1|part)", WEAK, "The effects of operator are fixed"),
        (CROSSED, WEAK | {"y": WEAK["part"]}, "too coarse"),
        (CROSSED, {key: WEAK[key.replace("y", "part")][1:] for key in WEAK}, "REML has no est"),
        ("exp(y) ~ (1|part)", WEAK, "The tolerance of 9 is taken as a width in exp(y)"),
    ],
)
def test_what_the_figures_leave_out_is_said(model, data, words):
    study = numeric.gauge(model, data, "part", tolerance=9)
    assert any(words in note for note in study.notes)
    assert len(list(csv.DictReader(io.StringIO(study.render("csv"))))) >= 4 and study.render("json")


@pytest.mark.parametrize(
    ("model", "options", "error", "words"),
    [
        (CROSSED, {"part": "prat"}, ModelError, "Did you mean 'part'"),
        ("y ~ part*operator", {}, ModelError, "part is fixed"),
        ("y ~ (1|part) + (operator|part)", {}, ModelError, "not the same everywhere"),
        (CROSSED, {"part": []}, OptionError, "name of a factor"),
        (CROSSED, {"tolerance": 0}, OptionError, "positive"),
        (CROSSED, {"tolerance": (5, 3)}, OptionError, "lower and then its upper"),
        (CROSSED, {"sigmas": np.nan}, OptionError, "positive"),
        (CROSSED, {"pool": 5}, OptionError, "between 0 and 1"),
        (CROSSED, {"negative": "drop"}, OptionError, "'zero'"),
        (CROSSED, {"method": "minque"}, OptionError, "'reml'"),
        (CROSSED, {"data": WEAK | {"y": np.ones(60)}}, DataError, "do not vary"),
        (CROSSED, {"data": WEAK | {"operator": np.ones(60)}}, ModelError, "operator has only one"),
        ("y ~ (1|part)", {"data": WEAK | {"part": np.arange(60)}}, ModelError, "measured once"),
    ],
)
def test_mistakes(model, options, error, words):
    with pytest.raises(error, match=words):
        numeric.gauge(model, **{"data": WEAK, "part": "part"} | options)


def test_the_range_constants():
    x = np.linspace(-9, 9, 601)
    widths = x[300:] * 2
    for size, mean, sd in zip(
        range(2, 9), control_limits.RANGE_MEAN, control_limits.RANGE_SD, strict=True
    ):
        inside = (stats.norm.cdf(x + widths[:, None]) - stats.norm.cdf(x)) ** (size - 1)
        beyond = 1 - size * integrate.simpson(inside * stats.norm.pdf(x), x=x)
        moments = [integrate.simpson(f, x=widths) for f in (beyond, 2 * widths * beyond)]
        assert [mean, sd**2 + mean**2] == pytest.approx(moments, rel=2e-6)


def test_control_limits_have_the_tabled_factors():
    """For 3 trials, D4 is 2.575 and A2 is 1.023; for 10, B4 is 1.716 and A3 is 0.975."""
    for trials, name, spread, reach in (
        (3, "range", "2.575", "1.023"),
        (10, "SD", "1.716", "0.975"),
    ):
        study = numeric.gauge(CROSSED, two_way((4, 2, trials), [90, 3, 2, 5]), "part")
        spreads, means = control_limits.control_charts(study._cells)
        usual = spreads.points.mean()
        assert (spreads.statistic, spreads.upper[0] / usual) == (name, printed(spread))
        assert (means.upper - means.centre)[0] / usual == printed(reach)
