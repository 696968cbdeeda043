"""The report states each effect with its interval, and the picture of the means shows the same."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import numeric
from derive.errors import DataError, OptionError
from exactf import cli, plots
from exactf.plots.sources import overview_of
from exactf.report import html
from exactf.report.contrast_sentences import contrast_sentences
from exactf.report.estimates import term_estimates
from exactf.report.findings import assumptions
from exactf.report.findings import tests_of as of_each_term
from exactf.report.methods import methods
from tests.hostile import Page
from tests.support import EXAMPLES

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ID, VISIT = np.indices((12, 3)).reshape(2, -1)
ARM = ID % 2
NOISE = np.random.default_rng(2).normal(size=(2, 36))
TRIAL = {
    "id": ID,
    "arm": np.array(["control", "drug"])[ARM],
    "visit": np.array(["week 2", "week 4", "week 12"])[VISIT],
    "y": 20 + NOISE[0, ID] + NOISE[1] - 3 * ARM * VISIT,
}
LAST = {key: values[VISIT == 2] for key, values in TRIAL.items()}


def stated(result):
    p = {name: test and test.p for name, test in of_each_term(result).items()}
    found = term_estimates(overview_of(result), p)
    return {key: " ".join(own).replace("\N{NO-BREAK SPACE}", " ") for key, own in found.items()}


def said(result):
    return " ".join(contrast_sentences(result, True)).replace("\N{NO-BREAK SPACE}", " ")


def test_a_difference_has_its_direction_size_and_interval():
    control, drug = LAST["y"][::2], LAST["y"][1::2]
    low, high = stats.ttest_ind(control, drug).confidence_interval()
    expected = f"is {control.mean() - drug.mean():.2f} lower for drug than for control"
    assert stated(numeric.anova("y ~ arm", LAST)) == {
        "arm": f"Mean y {expected} (95% interval {low:.2f} to {high:.2f})."
    }


def test_an_interval_that_spans_zero_says_so_in_words():
    data = {"dose": [1, 1, 2, 2], "y": [5.0, 7.0, 4.0, 6.0]}
    margin = stats.t.ppf(0.975, 2) * 2**0.5
    assert said(numeric.contrasts("y ~ dose", data, "dose", control=1)).startswith(
        f"Mean y is 1.00 lower for dose 2 than for dose 1 (95% interval {margin - 1:.2f} higher "
        f"to {margin + 1:.2f} lower; p = "
    )


def test_a_logged_response_has_ratios_and_a_verdict_on_its_margins():
    result = numeric.contrasts("log(y) ~ arm", LAST, "arm", control="control", margins=(0.5, 2))
    ratio = stats.gmean(LAST["y"][1::2]) / stats.gmean(LAST["y"][::2])
    assert f"of y for drug is {ratio:.5f}"[:-2] in said(result)
    assert "lies within 0.5 to 2, so equivalence is shown" in said(result)
    means, differences = plots.means(result).axes[:2]
    assert means.lines[0].get_ydata()[1] == pytest.approx(stats.gmean(LAST["y"][1::2]))
    assert differences.lines[-1].get_xdata() == pytest.approx([ratio])
    result = numeric.contrasts("y ~ arm", LAST, "arm", control="control", margins=(-1, np.inf))
    assert "does not lie wholly above the margin of -1" in said(result)


def test_a_slope_is_in_the_units_of_the_data():
    line = stats.linregress(VISIT, TRIAL["y"])
    result = numeric.fit("y ~ t", {"t": VISIT, "y": TRIAL["y"]}, covariates="t")
    assert stated(result)["t"].startswith(f"One unit more of t changes mean y by {line.slope:.2f}")
    with pytest.raises(DataError, match="no adjusted means"):
        plots.means(result)


def test_a_trial_is_compared_at_each_visit_and_its_means_come_first():
    model = "y ~ arm*visit + ar1(visit|id)"
    fit = numeric.fit(model, TRIAL)
    options = {"at": {"visit": "week 12"}, "df": "kenward-roger"}
    (last,) = numeric.contrasts(model, TRIAL, "arm", **options).contrasts
    assert (
        f"At visit week 12, mean y is {last.estimate:.2f} lower for drug than for control "
        f"(approximate 95% interval {last.lower:.2f} to {last.upper:.2f})."
    ) in stated(fit)["arm, for each visit"]
    page = Page(html(fit))
    shown = [attrs["alt"].split()[0] for tag, attrs in page.elements if tag == "img"]
    assert shown == ["Adjusted", "Variability", "Standardized"]
    assert "over visit within id was first-order autoregressive" in page.text


def test_the_interaction_plot_has_the_visits_in_order():
    result = numeric.anova("y ~ arm*visit + (1|id)", TRIAL)
    (axes,) = plots.means(result).axes
    assert [text.get_text() for text in axes.get_xticklabels()] == ["week 2", "week 4", "week 12"]
    for arm, line in enumerate(axes.lines):
        assert line.get_ydata() == pytest.approx(TRIAL["y"][ARM == arm].reshape(6, 3).mean(axis=0))
    (bars,) = plots.means(result, "arm").axes[0].collections
    means = numeric.contrasts("y ~ arm*visit + (1|id)", TRIAL, "arm").means
    assert np.array(bars.get_segments())[:, :, 1] == pytest.approx(
        np.array([(mean.lower, mean.upper) for mean in means])
    )
    with pytest.raises(OptionError, match="no adjusted means"):
        plots.means(result, "id")


def test_many_levels_are_counted_and_those_beyond_the_control_are_named():
    variety = np.repeat([f"v{number:02}" for number in range(15)], 2)
    y = np.tile([0.0, 1.0], 15) + 9 * (variety == "v07") - 8 * (variety == "v11")
    text = said(numeric.contrasts("y ~ v", {"v": variety, "y": y}, "v", control="v03"))
    assert "Of 14 comparisons, 2 are significant" in text
    assert "Higher than v03: v07. Lower than v03: v11." in text
    assert "8.00 lower for v11 than for v03" in text


@pytest.mark.parametrize(
    ("method", "exact", "words"),
    [
        ("bootstrap", False, "The term arm was tested by the approximate bootstrap test."),
        ("calibrated Kenward-Roger", True, "exactf's own correction of Kenward and Roger's test"),
    ],
)
def test_any_method_has_a_sentence(method, exact, words):
    result = numeric.anova("y ~ arm", LAST)
    line, residual = result.terms
    line = replace(line, recommended=replace(line.recommended, method=method, exact=exact))
    assert words in methods(replace(result, terms=(line, residual)))[0]


def test_the_commands_write_pages_and_pictures(tmp_path):
    given = [str(EXAMPLES / "lots.csv"), "strength ~ supplier + (1|lot)"]
    page, picture = tmp_path / "page.html", tmp_path / "residuals.svg"
    assert cli.main(["contrasts", *given, "supplier", "--report", str(page)]) == 0
    assert "Comparisons of strength" in page.read_text("utf-8")
    assert cli.main(["fit", *given, "--plot", f"residuals={picture}"]) == 0
    assert "standardized residual" in picture.read_text("utf-8")


def test_letters_within_another_factor_say_so():
    data = TRIAL | {"arm": ID % 3}
    page = Page(html(numeric.fit("y ~ arm*visit + (1|id)", data)))
    assert "The letters compare only the means in one " in page.text


def test_the_assumptions_are_in_words_and_an_obstacle_is_given_once():
    result = numeric.anova("y ~ (1|id) + ar1(visit|id) + Residual(arm)", TRIAL)
    assert assumptions(result._design.model) == (
        "normal random effects and normal errors with a variance for each arm and first-order "
        "autoregressive covariance within each id"
    )
    assert " ".join(result.notes).count("distribution depends on the covariance") == 1
