"""`fit`, and `components` with slopes, against the textbook's formulas on unbalanced layouts."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import numeric
from numeric.engine.covariance import arrangement, derivatives, plan, stacks
from tests.dense import projector
from tests.numeric.analyses.mixed_fit.textbook import Textbook, incidence

MODELS = {
    "(1|g)": [["g"]],
    "(1|g) + (1|h)": [["g"], ["h"]],
    "(1|g) + (1|A:g) + (1|h)": [["g"], ["A:g"], ["h"]],
    "(1|g) + (1|A:g) + (1|h) + (1|A:h)": [["g"], ["A:g"], ["h"], ["A:h"]],
    "(x|g)": [["g", "x:g"]],
    "(x||g) + (1|h)": [["g"], ["x:g"], ["h"]],
    "(x|g) + (x|h)": [["g", "x:g"], ["h", "x:h"]],
    "(x|g) + (1|A:g)": [["g", "x:g"], ["A:g"]],
    "(0 + x|g) + (0 + x|h)": [["x:g"], ["x:h"]],
    "(A|g)": [["g", "A[b]:g", "A[c]:g"]],
}
SEED = 1
FIXED = "y ~ A*B + x + "
every_model = pytest.mark.parametrize("random", MODELS)
DIFFERENCES = 1e-4
"""The tolerance where derivatives may come from differences, which keep about six figures."""


@cache
def study(random):
    """Data in which every variance is well off zero, and the textbook's model of them."""
    rng = np.random.default_rng(SEED)
    g, h, a = rng.integers(0, [[9], [6], [3]], (3, 80))
    b, x = g % 2, rng.normal(1, 1, len(g))
    Z = {"g": incidence(g), "h": incidence(h), "A:g": incidence(a, g), "A:h": incidence(a, h)}
    Z |= {f"x:{name}": x[:, None] * Z[name] for name in "gh"}
    Z |= {f"A[{name}]:g": (a == i)[:, None] * Z["g"] for i, name in enumerate("abc")}
    bars = [{name: Z[name] for name in bar} for bar in MODELS[random]]
    y = a + x + rng.normal(size=len(g))
    for bar in bars:
        y += sum(own @ rng.normal(0, 1.5, own.shape[1]) for own in bar.values())
    dummies = np.eye(3)[a, 1:]
    X = np.column_stack([np.ones(len(g)), dummies, b, x, dummies * b[:, None]])
    data = {"g": g, "h": h, "A": np.array(list("abc"))[a], "B": np.array(list("uv"))[b]}
    return data | {"x": x, "y": y}, Textbook(y, X, bars)


# In the columns 1, A[b], A[c], B[v], x, A[b]:B[v], A[c]:B[v].
HYPOTHESES = {
    "A": np.array([[0, 1, 0, 0, 0, 1 / 2, 0], [0, 0, 1, 0, 0, 0, 1 / 2]]),
    "B": np.array([[0, 0, 0, 1, 0, 1 / 3, 1 / 3]]),
    "x": np.eye(7)[[4]],
    "A:B": np.eye(7)[5:],
}


def fitted(random, **options):
    data, book = study(random)
    fit = numeric.fit(FIXED + random, data, covariates="x", **options)
    covariances = {(line.first, line.second): line.estimate for line in fit.covariances}
    return fit, book.at({**fit.variances, **covariances})


def assert_kenward_roger(fit, book):
    for term, L in HYPOTHESES.items():
        test, (F, df) = fit.tests[term], book.kenward_roger(L)
        assert (test.F, test.df1, test.df2) == pytest.approx((F, len(L), df), rel=DIFFERENCES)
        assert test.p == pytest.approx(stats.f.sf(test.F, test.df1, test.df2)) and not test.exact
    lines = fit.coefficients.values()
    assert [line.estimate for line in lines] == pytest.approx(book.b)
    assert [line.se**2 for line in lines] == pytest.approx(book.adjusted().diagonal(), DIFFERENCES)


def assert_predictions(fit, book):
    for name, (estimates, errors) in book.blups().items():
        found = sorted((each.estimate, each.se) for each in fit.blups[name].values())
        expected = sorted(zip(estimates, errors, strict=True))
        assert np.array(found) == pytest.approx(np.array(expected), abs=1e-7)
    assert fit.residuals == pytest.approx(fit.variances["Residual"] * book.Py, abs=1e-8)
    assert fit.fitted + fit.residuals == pytest.approx(book.y)


@every_model
def test_the_variances_maximize_the_likelihood(random):
    fit, book = fitted(random)
    assert fit.converged and fit.reml_criterion == pytest.approx(book.criterion, abs=1e-8)
    assert np.abs(book.gradient / np.sqrt(book.information().diagonal())).max() < 1e-5


@pytest.mark.parametrize("correlation", [-1, 1])
def test_a_maximum_on_the_boundary(correlation):
    """Each group's line passes through one point, and the errors leave the lines as they are."""
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(6), 5), rng.normal(size=30)
    bar = {"g": incidence(g), "x:g": x[:, None] * incidence(g)}
    lines, errors = np.hstack(list(bar.values())), rng.normal(size=30)
    y = rng.normal(0, 2, 6)[g] * (1 + correlation * x) + errors - projector(lines) @ errors
    fit = numeric.fit("y ~ x + (x|g)", {"g": g, "x": x, "y": y})
    assert fit.covariances[0].correlation == pytest.approx(correlation)
    assert any(f"their correlation is {correlation:+}" in note for note in fit.notes)
    least = Textbook(y, np.c_[np.ones(30), x], [bar]).least()
    assert fit.converged and fit.reml_criterion == pytest.approx(least, abs=1e-6)


@every_model
def test_kenward_roger_and_the_predictions(random):
    fit, book = fitted(random)
    assert_kenward_roger(fit, book)
    assert_predictions(fit, book)


@every_model
def test_satterthwaite(random):
    fit, book = fitted(random, df="satterthwaite", level=0.9)
    assert not any("bound" in note for note in fit.notes)
    for term, L in HYPOTHESES.items():
        assert fit.tests[term].F == pytest.approx(book.wald(L, book.Phi))
    assert fit.tests["B"].df2 == pytest.approx(book.satterthwaite(*HYPOTHESES["B"]), DIFFERENCES)
    for line, row in zip(fit.coefficients.values(), np.eye(7), strict=True):
        assert line.df == pytest.approx(book.satterthwaite(row), DIFFERENCES)
        law = stats.t(line.df, row @ book.b, np.sqrt(row @ book.Phi @ row))
        assert (line.lower, line.upper) == pytest.approx(law.interval(0.9))
        assert line.p == pytest.approx(2 * min(law.cdf(0), law.sf(0)))


@every_model
def test_the_arithmetic_of_large_models(random, monkeypatch):
    monkeypatch.setattr(stacks, "DENSE_ENTRIES", 50)
    monkeypatch.setattr(plan, "FEW_COLUMNS", 0)
    fit, book = fitted(random)
    assert fit.reml_criterion == pytest.approx(book.criterion, abs=1e-8)
    assert_kenward_roger(fit, book)
    assert_predictions(fit, book)
    assert np.abs(book.gradient / np.sqrt(book.information().diagonal())).max() < 1e-5


@pytest.mark.parametrize("sds", [(1, 1, 1, 1), (1, 0, 1, 0), (0, 1, 0, 1), (300, 1, 1, 1)])
def test_readers_by_words(sds, monkeypatch):
    """The words are absorbed, and the readers use the columns of their kinds."""
    monkeypatch.setattr(plan, "FEW_COLUMNS", 0)
    rng = np.random.default_rng(4)
    reader, word = np.nonzero(rng.random((10, 24)) < 0.8)
    font, kind = reader % 2, word % 2
    Z = {"reader": incidence(reader), "reader:kind": incidence(reader, kind)}
    Z |= {"word": incidence(word), "word:font": incidence(word, font)}
    y = rng.normal(size=len(word))
    for sd, own in zip(sds, Z.values(), strict=True):
        y += own @ rng.normal(0, sd, own.shape[1])
    data = {"reader": reader, "word": word, "y": y}
    data |= {"font": np.array(["a", "b"])[font], "kind": np.array(["x", "z"])[kind]}
    model = "y ~ " + " + ".join(f"(1|{name})" for name in Z) + " + font + kind"
    fit = numeric.fit(model, data)
    found = arrangement.arrangement_of(numeric.anova(model, data)._design, absorb_fixed=False)
    assert len(found.sources) == 2 and found.columns.shape[1] == 3 + 20

    book = Textbook(y, np.c_[np.ones(len(y)), font, kind], [{k: v} for k, v in Z.items()])
    book.at(fit.variances)
    assert fit.converged and fit.reml_criterion == pytest.approx(book.criterion, abs=1e-6)
    slopes = book.gradient / np.sqrt(book.information().diagonal())
    assert np.abs(slopes[book.theta > 0]).max() < 1e-5 and slopes.min() > -1e-5
    found = fit.tests["kind"].F, fit.tests["kind"].df2
    assert found == pytest.approx(book.kenward_roger(np.eye(3)[2:]), rel=DIFFERENCES)
    for name, (_, errors) in book.blups().items():
        found = [each.se for each in fit.blups[name].values()]
        assert sorted(found) == pytest.approx(sorted(errors), rel=DIFFERENCES, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_differences_where_one_axis_of_a_bar_dominates(seed, monkeypatch):
    """The words' intercepts vary 900 times as much as the error, and their slopes not at all."""
    rng = np.random.default_rng(seed)
    reader, word = np.repeat(np.nonzero(rng.random((68, 37)) < 0.5), 2, axis=1)
    y = rng.normal(size=len(word)) + rng.normal(size=68)[reader] + rng.normal(0, 30, 37)[word]
    data = {"reader": reader, "word": word, "y": y}
    data |= {"font": np.array(list("abc"))[reader % 3], "kind": np.array(list("xz"))[word % 2]}

    def df():
        model = "y ~ font*kind + (kind|reader) + (font|word)"
        return [test.df2 for test in numeric.fit(model, data, df="satterthwaite").tests.values()]

    by_differences = df()
    monkeypatch.setattr(derivatives, "_WIDE_RATIO", 0)
    assert by_differences == pytest.approx(df(), rel=1e-3)
    assert by_differences[1] == pytest.approx(37 - 2, rel=0.01)


@pytest.mark.parametrize("random", ["(x|g)", "(x||g) + (1|h)"])
def test_components_with_slopes(random):
    (fit, book), (data, _) = fitted(random), study(random)
    result = numeric.components(FIXED + random, data, covariates="x")
    assert result.estimates == pytest.approx(fit.variances)
    assert [line.estimate for line in result.covariances] == pytest.approx(
        [line.estimate for line in fit.covariances]
    )
    assert result.total.estimate is None and "Share" not in repr(result)
    slope = next(line for line in result.components if line.term == "x:g")
    for limit in (slope.lower, slope.upper):
        rise = book.least(("x:g", limit)) - fit.reml_criterion
        assert rise == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_an_error_variance_of_zero_leaves_the_test_right():
    """Two rows for each line leave the error no df. The test is then good to about five figures."""
    rng = np.random.default_rng(2)
    g, x = np.repeat(np.arange(12), 2), rng.normal(size=24)
    y = rng.normal(size=12)[g] + rng.normal(size=12)[g] * x + 0.05 * rng.normal(size=24)
    fit = numeric.fit("y ~ x + (x|g)", {"g": g, "x": x, "y": y})
    bar = {"g": incidence(g), "x:g": x[:, None] * incidence(g)}
    book = Textbook(y, np.c_[np.ones(24), x], [bar])
    book.at({**fit.variances, ("g", "x:g"): fit.covariances[0].estimate})
    assert fit.variances["Residual"] == 0
    found = fit.tests["x"].F, fit.tests["x"].df2
    assert found == pytest.approx(book.kenward_roger(np.eye(2)[1:]), rel=1e-3)
