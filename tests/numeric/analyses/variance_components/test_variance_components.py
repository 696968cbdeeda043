"""Published variance components, a row-level check of every method, and the awkward layouts."""

import csv
import json
from itertools import product

import numpy as np
import pytest
from scipy import optimize, stats

import numeric
from derive.errors import DataError, LimitError, ModelError, OptionError
from numeric.distributions.large_sample import mls_interval
from numeric.engine.covariance import plan, stacks
from numeric.engine.likelihood import reml
from tests.dense import Dense, projector, random_case
from tests.support import printed, reference

EFFICIENCY = "efficiency ~ (1|plant) + (1|plant:worker) + (1|plant:site) + (1|plant:worker:site)"
MODELS = {
    "machine_unbalanced": "rating ~ machine + (1|person) + (1|machine:person)",
    "efficiency": EFFICIENCY,
    "hemmerle_hartley": "y ~ a + (1|b) + (1|a:b)",
    "rubber_cure": "cure ~ temp + (1|lab) + (1|temp:lab) + (1|temp:lab:batch)",
    "turnip": "calcium ~ (1|plant/leaf)",
    "harville_lamb": "weight ~ line + damage + (1|sire)",
    "montgomery_gauge": "y ~ operator + (1|part) + (1|part:operator)",
    "snee_staggered": "y ~ (1|day/machine/analyst/test)",
    "filaments": "tension ~ position + (1|spool) + (1|position:spool)",
}


def fit(name, **options):
    return numeric.components(MODELS[name], reference(name), **options)


def values(result):
    return list(result.estimates.values())


def table(name):
    with open(reference(name), newline="") as file:
        return list(csv.DictReader(file))


# Printed by SAS (PROC GLM, VARCOMP and MIXED) or in the textbooks that the data come from.
@pytest.mark.parametrize(
    ("name", "options", "figures"),
    [
        ("machine_unbalanced", {"method": "anova"}, "24.2571 17.0791 0.8726"),
        ("efficiency", {"method": "anova"}, "59.6007 24.9422 -4.0644 35.6167 4.9831"),
        ("efficiency", {"method": "minque"}, "54.2064 24.2302 -4.4155 29.8389 6.6163"),
        ("hemmerle_hartley", {"method": "anova", "ss": 1}, "1448.4 27.42659 78.63333"),
        ("hemmerle_hartley", {"method": "minque"}, "1466.1 -35.49170 105.73660"),
        ("hemmerle_hartley", {}, "1464.367 26.95885 78.84239"),
        ("rubber_cure", {}, "0.31760 0.000000 2.07387 0.60262"),
        ("turnip", {"method": "anova"}, "0.365223 0.161060 0.006654"),
        ("harville_lamb", {}, "0.5171 2.9616"),
    ],
)
def test_published_components(name, options, figures):
    result = fit(name, **options)
    assert values(result) == [printed(figure) for figure in figures.split()]
    assert result.converged


def test_reml_on_the_boundary():
    result = fit("efficiency")
    assert values(result) == pytest.approx([50.4898, 28.9451, 0, 28.7707, 4.9818], rel=3e-4)
    assert result.estimates["plant:site"] == 0
    assert any("plant:site at its bound" in note for note in result.notes)


def test_a_negative_estimate_is_shown_beside_its_truncation():
    result = fit("montgomery_gauge", method="anova")
    part, interaction, error = result.components
    assert (interaction.estimate, interaction.truncated) == (printed("-0.1399"), 0)
    assert part.share == pytest.approx(part.estimate / (part.estimate + error.estimate))
    assert result.total.estimate == pytest.approx(sum(values(result)))
    assert "Truncated" in repr(result)
    assert any(note.startswith("Negative") for note in result.notes)


@pytest.mark.parametrize("sample", range(1, 10))
def test_assay_against_sas(sample):
    rows = [row for row in table("assay") if row["PID"] == str(sample)]
    sas = [row for row in table("assay_sas") if row["PID"] == str(sample)]
    data = {column: [row[column] for row in rows] for column in rows[0]}
    data["y"] = list(map(float, data["y"]))
    result = numeric.components("y ~ (1|lot/calibration/day/run)", data, method="anova", ss=1)
    assert values(result) == [printed(row["Estimate"]) for row in sas]
    error = result.components[-1]
    assert (error.lower, error.upper) == (printed(sas[-1]["Lower"]), printed(sas[-1]["Upper"]))


class Rowwise:
    """Simulated data on a seeded layout, and its error contrasts' covariances, from the rows."""

    def __init__(self, seed):
        self.case = random_case(seed, most_factors=3)
        self.dense, rng = Dense(self.case), np.random.default_rng(seed)
        self.y = rng.normal(size=len(self.dense.rows))
        for V in list(self.dense.V.values())[:-1]:
            self.y += np.sqrt(rng.choice([0, 0.3, 1, 5])) * V @ rng.normal(size=len(V))
        sizes, vectors = np.linalg.eigh(projector(self.dense.X))
        contrasts = vectors[:, sizes < 0.5]
        self.z = contrasts.T @ self.y
        self.V = np.array([contrasts.T @ V @ contrasts for V in self.dense.V.values()])

    def fit(self, **options):
        data = self.case.data(self.y)
        return numeric.components(self.case.formula, data, **options, **self.case.options)

    def equations(self, variances):
        """MINQUE's matrix and right-hand side."""
        P = np.linalg.inv(np.tensordot(variances, self.V, 1))
        PV = P @ self.V
        return np.einsum("aij,bji->ab", PV, PV), PV @ P @ self.z @ self.z

    def deviance(self, variances):
        V = np.tensordot(variances, self.V, 1)
        matrix, right = self.equations(variances)
        value = np.linalg.slogdet(V)[1] + self.z @ np.linalg.solve(V, self.z)
        return value, matrix @ variances - right


@pytest.fixture(params=["small", "large"])
def arithmetic(request, monkeypatch):
    """Send small layouts down the paths that large ones take, too."""
    if request.param == "large":
        monkeypatch.setattr(stacks, "DENSE_ENTRIES", 0)
        monkeypatch.setattr(plan, "FEW_COLUMNS", 1)


@pytest.mark.parametrize("seed", range(25))
def test_minque_against_the_rows(seed, arithmetic):
    rows = Rowwise(seed)
    priors = np.random.default_rng(seed).uniform(0.1, 3, len(rows.V))
    result = rows.fit(method="minque", priors=dict(zip(rows.dense.V, priors, strict=True)))
    matrix, right = rows.equations(priors)
    inverse = np.linalg.pinv(matrix, rcond=1e-11)
    identified = np.isclose(np.diag(inverse @ matrix), 1)
    expected = np.where(identified, inverse @ right, None)
    assert values(result) == pytest.approx(list(expected), rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("seed", [*range(20), 86, 136])
def test_reml_against_the_rows(seed):
    rows = Rowwise(seed)
    result = rows.fit()
    found = np.array(values(result), dtype=float)
    assert result.converged
    deviance, gradient = rows.deviance(found)
    assert np.all(np.where(found > 1e-6, abs(gradient * found), -gradient) < 1e-6)
    bounds = [(0, None)] * (len(found) - 1) + [(1e-6, None)]
    rival = optimize.minimize(rows.deviance, np.ones(len(found)), jac=True, bounds=bounds)
    assert deviance <= rival.fun + 1e-8


@pytest.mark.parametrize(("seed", "ss"), list(product(range(8), [1, 2, 3, "unweighted"])))
def test_anova_method_against_the_rows(seed, ss):
    rows = Rowwise(seed)
    estimates = rows.fit(method="anova", ss=ss).estimates
    checked = 0
    for name, (form, df, ems) in rows.dense.table(ss).items():
        if df and name in estimates and all(estimates[k] is not None for k in ems):
            expectation = sum(coefficient * estimates[k] for k, coefficient in ems.items())
            assert expectation == pytest.approx(rows.y @ form @ rows.y / df)
            checked += 1
    assert checked


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("large", ["B", "AB", "BC", "ABC"])
def test_balanced_reml_is_the_anova_method_at_a_ratio_of_1e8(large, restricted):
    """Each stratum's mean square is set exactly, so that every ANOVA estimate is positive.

    The mean squares are the eigenvalues of V, so the largest over the least is its condition
    number. Solving n equations with it may lose n times that many units of rounding.
    """
    rng = np.random.default_rng(1)
    shape = (3, 5, 2, 2)
    y = np.zeros(shape)
    for stratum, size in {"B": 40, "AB": 9, "BC": 6, "ABC": 2, "ABCE": 1}.items():
        effects = rng.normal(size=np.where([f in stratum for f in "ABCE"], shape, 1))
        for axis in [3] if "E" in stratum else map("ABC".index, stratum):
            effects -= effects.mean(axis, keepdims=True)
        holds = stratum == large or (set(stratum) < set(large) and not restricted)
        y += effects / effects.std() * (2e4 + 500 * size if holds else size)
    data = dict(zip("ABC", np.indices(shape).reshape(4, -1), strict=False)) | {"y": y.ravel()}
    options = {"random": ["B"], "restricted": restricted}
    expected = values(numeric.components("y ~ A*B*C", data, method="anova", **options))
    result = numeric.components("y ~ A*B*C", data, **options)
    assert min(expected) > 0 and max(expected) > 1e8 * expected[-1]
    assert result.converged
    squares = [line.ms for line in numeric.anova("y ~ A*B*C", data, **options).terms if line.random]
    bound = y.size * np.finfo(float).eps * max(squares) / min(squares)
    assert values(result) == pytest.approx(expected, rel=bound)


def test_reml_warns_where_rounding_shows():
    y = np.random.default_rng(0).normal(size=(4, 5)) + 1e5 * np.arange(4)[:, None]
    first, second = np.indices(y.shape).reshape(2, -1)
    result = numeric.components("y ~ (1|A) + (1|B)", {"A": first, "B": second, "y": y.ravel()})
    assert any("first three figures" in note for note in result.notes)


def test_reml_finds_a_ratio_of_1e_minus_8():
    group = np.repeat([0, 1, 2], 2)
    y = (group - 1) * np.sqrt(1 + 2e-8) + np.tile([1, -1], 3)
    result = numeric.components("y ~ (1|group)", {"group": group, "y": y})
    assert values(result) == pytest.approx([2e-8, 2], rel=1e-3)


@pytest.mark.parametrize("method", ["reml", "minque", "anova"])
@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_units_and_fixed_effects_do_not_matter(method, unit):
    rows = table("filaments")
    data = {column: [row[column] for row in rows] for column in ("position", "spool")}
    data["tension"] = [unit * (float(r["tension"]) + 1e6 * (r["position"] == "left")) for r in rows]
    scaled = numeric.components(MODELS["filaments"], data, method=method)
    expected = np.array(values(fit("filaments", method=method))) * unit**2
    assert values(scaled) == pytest.approx(expected, rel=1e-6, abs=0)


def test_minque_at_the_reml_estimates_returns_them():
    estimates = fit("filaments").estimates
    assert fit("filaments", method="minque", priors=estimates).estimates == pytest.approx(estimates)


def test_reml_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(reml, "MAX_STEPS", 1)
    result = fit("filaments")
    assert not result.converged and not result.to_dict()["converged"]
    assert "has not converged" in repr(result)


def test_thousands_of_levels():
    rng = np.random.default_rng(0)
    top, inner = np.indices((5000, 10, 2)).reshape(3, -1)[:2]
    y = 2 * rng.normal(size=5000)[top] + rng.normal(size=(5000, 10))[top, inner]
    data = {"A": top, "B": inner, "y": y + rng.normal(size=len(y))}
    for model in ("y ~ (1|A/B)", "y ~ A + (1|A:B)"):
        moments = numeric.components(model, data, method="anova")
        assert numeric.components(model, data).estimates == pytest.approx(moments.estimates)


def test_a_layout_past_the_limit_is_refused_with_a_remedy():
    first = np.arange(9000) // 2
    data = {"A": first, "B": np.roll(first, 1), "y": np.sin(np.arange(9000))}
    with pytest.raises(LimitError, match="method='anova'"):
        numeric.components("y ~ (1|A) + (1|B)", data)


TWINS = {
    "A": list("aabbcc" * 2),
    "B": list("xxyyzz" * 2),
    "y": [1, 2, 4, 3, 7, 9, 2, 2, 5, 4, 8, 8.5],
}


@pytest.mark.parametrize("options", [{}, {"method": "minque"}, {"method": "anova", "ss": 1}])
def test_confounded_terms_get_no_split(options):
    result = numeric.components("y ~ (1|A) + (1|B)", TWINS, **options)
    alone = numeric.components("y ~ (1|A)", TWINS, **options)
    assert values(result) == [None, None, pytest.approx(alone.estimates["Residual"])]
    (pooled,) = result.sums
    assert (pooled.term, pooled.estimate) == ("A + B", pytest.approx(alone.estimates["A"]))
    assert result.total.estimate == pytest.approx(alone.total.estimate)


@pytest.mark.parametrize("method", ["reml", "minque", "anova"])
def test_a_term_inside_the_fixed_effects_has_no_estimate(method):
    result = numeric.components("y ~ A + (1|B)", TWINS, method=method)
    assert result.estimates["B"] is None and result.total.estimate is None
    assert "not estimable" in repr(result)
    assert any("variance of B" in note for note in result.notes)


@pytest.mark.parametrize("method", ["reml", "minque", "anova"])
def test_with_no_residual_df_the_finest_term_carries_the_error(method):
    result = fit("snee_staggered", method=method, ss=1)
    short = numeric.components(
        "y ~ (1|day/machine/analyst)", reference("snee_staggered"), method=method, ss=1
    )
    assert values(result) == pytest.approx([*values(short), None])
    assert result.components[-2].exact
    assert any("cannot be told apart" in note for note in result.notes)


def test_the_error_variance_can_be_zero_where_it_has_no_df():
    data = {"A": [1, 1, 2, 2, 3, 3], "B": [1, 2, 2, 3, 3, 4], "y": [0, 1, 4, 3, 1, 2.0]}
    result = numeric.components("y ~ (1|A) + (1|B)", data)
    assert result.converged and result.estimates["Residual"] == 0
    # With no error, the differences 1, -1, 1 are between levels of B, and 3, -2 of A. Effects
    # 0, 1, 0, 1 and 0, 3, 1 have these sample variances.
    assert values(result)[:2] == pytest.approx([7 / 3, 1 / 3])


@pytest.mark.parametrize("y", [[3.0] * 12, [1, 1, 4, 4, 6, 6] * 2])
def test_an_exact_fit_has_no_likelihood_maximum(y):
    with pytest.raises(DataError, match="fits the data exactly"):
        numeric.components("y ~ (1|A)", TWINS | {"y": y})
    moments = numeric.components("y ~ (1|A)", TWINS | {"y": y}, method="anova")
    assert json.loads(moments.render("json"))["components"][-1]["estimate"] == 0


def test_sums_and_their_intervals():
    sums = {"noise": ["spool:position", "Residual"], "error": {"Residual": 0.5}}
    result = fit("filaments", method="anova", sums=sums, level=0.9)
    noise, error = result.sums
    assert noise.estimate == pytest.approx(sum(values(result)[1:]))
    assert noise.lower < noise.estimate < noise.upper and not noise.exact
    limits = 0.5 * 13.550833 / stats.chi2.isf([0.05, 0.95], 54)
    assert error.exact and [error.lower, error.upper] == pytest.approx(limits)


def test_anova_shows_the_same_components():
    shown = numeric.anova(MODELS["filaments"], reference("filaments")).to_dict()["components"]
    full = fit("filaments", method="anova").to_dict()["components"]
    assert all(short.items() <= line.items() for short, line in zip(shown, full, strict=True))


def test_the_interval_of_a_difference_touches_zero_at_the_critical_f():
    upper, lower = stats.f.isf([0.025, 0.975], 4, 9)
    assert mls_interval([(upper, 4), (-1, 9)], 0.95)[0] == pytest.approx(0, abs=1e-12)
    assert mls_interval([(lower, 4), (-1, 9)], 0.95)[1] == pytest.approx(0, abs=1e-12)


def test_the_interval_is_exact_for_mean_squares_that_could_be_pooled():
    lower, _ = mls_interval([(3, 3), (7, 7), (-1e-14, 5)], 0.95)
    assert lower == pytest.approx(100 / stats.chi2.isf(0.025, 10))


def test_the_interval_keeps_its_level():
    df, weights = np.array([5, 10, 30]), np.array([1.0, -0.6, 0.3])
    squares = np.random.default_rng(0).chisquare(df, (4000, 3)) / df * weights
    limits = np.array([mls_interval(list(zip(row, df, strict=True)), 0.95) for row in squares])
    assert 0.94 < np.mean((limits[:, 0] < weights.sum()) & (weights.sum() < limits[:, 1])) < 0.96


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": "ml"}, OptionError, "reml"),
        ({"level": 95}, OptionError, "between 0 and 1"),
        ({"priors": {"spool": 1}}, OptionError, "Only MINQUE"),
        ({"method": "minque", "priors": {"spool": -1}}, OptionError, "not negative"),
        ({"method": "minque", "priors": {"Residual": 0}}, OptionError, "must be positive"),
        ({"method": "minque", "priors": {"spoon": 1}}, ModelError, "Did you mean 'spool'"),
        ({"method": "minque", "priors": [1, 2]}, OptionError, "maps terms"),
        ({"sums": {"s": ["position"]}}, OptionError, "is fixed"),
        ({"sums": {"s": []}}, OptionError, "is empty"),
        ({"sums": {"s": ["spool", "spool"]}}, OptionError, "twice"),
        ({"sums": ["spool"]}, OptionError, "maps a name"),
    ],
)
def test_mistakes(options, error, words):
    with pytest.raises(error, match=words):
        fit("filaments", **options)
