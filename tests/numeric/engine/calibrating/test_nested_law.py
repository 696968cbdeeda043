"""The law by elimination up a tree, against the eigenvalues of the contrasts' covariance."""

from collections import Counter

import numpy as np
import pytest
from scipy import special

import numeric
from numeric.engine.calibrating.nested_law import NestedLaw, determinant_of
from numeric.engine.calibrating.rule import Rule
from numeric.engine.calibrating.spectral_law import LargeSampleLaw, SpectralLaw
from numeric.engine.kernel import kernel_of
from numeric.engine.projections import hypotheses, spans
from numeric.engine.projections.trees.series import Series
from numeric.inputs import read_model


def layout(*levels, kept=0.8, most=6):
    """Factors A, B, ... with lost cells, a factor T of the levels of A, and a covariate."""
    random = np.random.default_rng(sum(levels))
    cells = np.argwhere(random.random(levels) < kept)
    rows = np.repeat(cells, random.integers(1, most + 1, len(cells)), axis=0)
    x, y = random.normal(size=(2, len(rows)))
    return dict(zip("ABCD", rows.T, strict=False)) | {"T": rows[:, 0] % 3, "x": x, "y": y}


def calibration(model, data, term, restricted=False):
    parsed, cells = read_model(model, data, (), restricted, ["x"] if "x" in model else [])
    kernel = kernel_of(parsed, cells.layout)
    return kernel.recommended[term].calibration


def nested_law(test):
    return NestedLaw(test.approximation, determinant_of(test.squares, np.inf))


CASES = {
    "two-fold": ("y ~ (1|A/B)", layout(14, 4), "A"),
    "like subtrees": ("y ~ (1|A/B)", layout(40, 2, most=2), "A"),
    "three-fold": ("y ~ (1|A/B/C)", layout(9, 3, 3), "A"),
    "three-fold, middle": ("y ~ (1|A/B/C)", layout(9, 3, 3), "A:B"),
    "four-fold": ("y ~ (1|A/B/C/D)", layout(8, 2, 2, 2), "A"),
    "clusters": ("y ~ T + (1|A/B)", layout(18, 3), "T"),
    "covariate": ("y ~ T + x + (1|A)", layout(30), "T"),
    "covariate, nested": ("y ~ T + x + (1|A/B)", layout(18, 3), "T"),
    "covariate, mixed": ("y ~ A + x + (1|B) + (1|A:B)", layout(3, 20), "B"),
    "mixed": ("y ~ A + (1|B) + (1|A:B)", layout(3, 20), "A"),
    "restricted": ("y ~ A + (1|B) + (1|A:B)", layout(3, 20, kept=1), "A", True),
    "crossed": ("y ~ (1|A*B)", layout(20, 5), "B"),
    "slopes": ("y ~ x + (x|A)", layout(25, 3), "x"),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("large", [False, True])
def test_probabilities_are_those_of_the_eigenvalues(case, large, monkeypatch):
    if large:
        monkeypatch.setattr(spans, "SVD_WORK", 0)
        monkeypatch.setattr(hypotheses, "FEW_LEVELS", 0)
    monkeypatch.setattr("numeric.engine.kernel._CACHED_CELLS", 0)
    test = calibration(*CASES[case])
    squares, count = test.squares, len(test.components)
    spectral, nested = SpectralLaw(squares), nested_law(test)
    inside = np.exp(np.random.default_rng(0).uniform(-6, 0, (2, count)))
    variances = np.vstack([np.eye(count), inside])
    for level in (0.99, 0.05, 1e-12):
        multipliers = np.tile(test.rule.multipliers(level), (len(variances), 1))
        expected = spectral.score(multipliers, variances)
        assert nested.score(multipliers, variances) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("levels", [(16, 5), (20, 6), (24, 5)])
def test_a_sum_that_cannot_be_positive_has_no_probability(levels):
    """Three units have one value of x, so the mean square of their slopes holds their variance."""
    data = layout(*levels, most=3)
    data["x"] = np.where(data["A"] < 3, 1, np.round(data["x"] + 1.5))
    test = calibration("y ~ x + (x|A) + (1|A:B)", data, "A")
    multipliers = np.column_stack([np.geomspace(0.3, 3, 40), np.full(40, 0.5), np.zeros(40)])
    vertex = np.tile([1.0, 0, 0], (40, 1))
    found, expected = (
        special.ndtr(-law.score(multipliers, vertex))
        for law in (nested_law(test), SpectralLaw(test.squares))
    )
    assert found == pytest.approx(expected, abs=1e-6)


def test_the_series_gives_the_probabilities_of_the_eigenvalues(monkeypatch):
    """With hundreds of subtrees, the series stands for most of the values on the path."""
    test = calibration("y ~ T + (1|A)", layout(400), "T")
    variances = np.array([[1, 0], [1, 1], [1e-3, 1]])
    multipliers = np.tile(test.rule.multipliers(0.01), (3, 1))
    counts = Counter()
    for name in ("log", "direct"):

        def counted(self, rows, s, name=name, method=getattr(Series, name)):  # noqa: B008
            counts[name] += s.size
            return method(self, rows, s)

        monkeypatch.setattr(Series, name, counted)
    expected = SpectralLaw(test.squares).score(multipliers, variances)
    assert isinstance(test.law, NestedLaw)
    assert test.law.score(multipliers, variances) == pytest.approx(expected, abs=1e-6)
    assert counts["direct"] < counts["log"] / 3


@pytest.mark.parametrize("case", ["three-fold", "crossed", "slopes"])
def test_second_moments_are_the_same_from_traces_and_from_the_matrices(case):
    squares = calibration(*CASES[case]).squares
    written = squares.products(True)
    assert squares.products(False) == pytest.approx(written, abs=1e-9 * written.max())


def test_a_covariance_that_will_not_factor_gives_the_same_probabilities(monkeypatch):
    test = calibration(*CASES["three-fold"])
    variances, law = np.vstack([np.eye(3), [1, 0.2, 3]]), SpectralLaw(test.squares)
    multipliers = np.tile(test.rule.multipliers(0.05), (4, 1))
    expected = law.score(multipliers, variances)

    def failing(_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "cholesky", failing)
    assert law.score(multipliers, variances) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("case", ["two-fold", "three-fold", "mixed", "crossed", "slopes"])
def test_the_large_sample_law_has_the_exact_mean_and_variance(case):
    test = calibration(*CASES[case])
    variances = np.exp(np.random.default_rng(0).uniform(-3, 0, (3, len(test.components))))
    multipliers = np.tile(test.rule.multipliers(0.05), (3, 1))
    (ours, df), (true, true_df) = (
        law(test.squares).at(variances)(multipliers) for law in (LargeSampleLaw, SpectralLaw)
    )
    for power in (1, 2):
        expected = (true**power * true_df).sum(axis=1)
        assert (ours**power * df).sum(axis=1) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "levels", "term"),
    [
        ("y ~ (1|A/B)", (900, 3), "A"),
        ("y ~ T + (1|A)", (2_000,), "T"),
        ("y ~ A + (1|B) + (1|A:B)", (3, 500), "A"),
    ],
)
def test_large_nested_layouts_get_an_exact_test(model, levels, term):
    data = layout(*levels)
    assert isinstance(calibration(model, data, term).law, NestedLaw)
    test = numeric.anova(model, data)[term].recommended
    assert (test.method, test.exact) == ("calibrated", True)


def test_large_crossed_layouts_say_that_they_are_not_exact():
    test = numeric.anova("y ~ (1|A*B)", layout(300, 300, kept=0.03))["A"].recommended
    assert (test.method, test.exact) == ("calibrated", False)


@pytest.mark.parametrize("case", ["three-fold", "covariate, nested"])
def test_the_screened_search_finds_the_worst_case_of_the_full_one(case):
    squares = calibration(*CASES[case]).squares
    screened, full = SpectralLaw(squares), SpectralLaw(squares)
    screened.is_slow, full.is_slow = True, False
    for level in (0.05, 1e-4):
        found, expected = (
            Rule(law, LargeSampleLaw(squares)).excess(level) for law in (screened, full)
        )
        assert found == pytest.approx(expected, rel=1e-4)
