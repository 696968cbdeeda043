"""The mean, standard errors, df and further intervals of `components`."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import numeric
from derive.errors import ModelError, OptionError
from numeric.analyses.variance_components import estimators, profile, square_covariance
from tests.numeric.analyses.measurement.studies import columns
from tests.numeric.analyses.variance_components.test_variance_components import (
    Rowwise,
    fit,
    values,
)
from tests.support import REFERENCE, printed

NESTED = "conc ~ (1|day/run)"


def census(name):
    path = REFERENCE.parent / "census" / f"{name}.csv"
    return path if path.exists() else pytest.skip(f"{name}.csv is not in ../shared/census")


@pytest.mark.parametrize("method", ["anova", "reml", "minque"])
def test_precision_as_clsi_asks(method):
    pools = numeric.components(
        NESTED, columns("pools"), method, interval="satterthwaite", by="pool"
    )
    total = pools["high"].total
    found = pools["high"].mean, total.sd, total.cv, total.df, total.sd_lower, total.sd_upper
    # REML's df come from a Hessian by differences, which is good to five figures.
    expected = [147.266, 5.3067, 3.60348, 7.85896, 3.57443, 10.24485]
    assert found == pytest.approx(expected, rel=1e-4 if method == "reml" else 5e-6)
    assert total.lower == pytest.approx(total.sd_lower**2)
    assert pools["low"].total.sd == printed("0.357181")


def test_the_glucose_study_against_vca():
    """CLSI EP05-A3's example, as R's VCA prints it."""
    data = census("VCA_Glucose")
    result = numeric.components("result ~ (1|day/run)", data, "anova", interval="satterthwaite")
    total, error = result.total, result.components[-1]
    assert (total.df, total.sd, total.cv) == tuple(
        map(printed, ["64.77732", "3.596325", "1.4726965"])
    )
    found = [
        100 * sd / result.mean for line in (total, error) for sd in (line.sd_lower, line.sd_upper)
    ]
    assert found == list(map(printed, ["1.2569983", "1.778450", "0.9449697", "1.472683"]))
    assert error.exact and not total.exact


def test_a_negative_estimate_has_a_standard_error_and_no_df():
    vat, _ = numeric.components("y ~ (1|vat)", columns("vats"), "anova").components
    assert (vat.estimate, vat.se, vat.sd, vat.df) == (
        printed("-0.137333"),
        printed("0.167326"),
        0,
        None,
    )


@pytest.mark.parametrize("method", ["anova", "reml", "minque"])
def test_the_consensus_mean(method):
    result = numeric.components("ash ~ (1|lab)", columns("labs"), method)
    found = result.mean, result.mean_se, result.mean_lower, result.mean_upper
    assert found == tuple(map(printed, ["3.89722", "0.0688122", "3.72033", "4.07411"]))


def identified(seed, **options):
    rows = Rowwise(seed)
    result = rows.fit(**options)
    return rows, result, np.array(values(result), dtype=float)


@pytest.mark.parametrize("seed", range(6))
def test_reml_against_the_rows(seed):
    rows, result, found = identified(seed)
    V, X = np.tensordot(found, np.array(list(rows.dense.V.values())), 1), rows.dense.X
    inverse, centre = np.linalg.inv(V), X.mean(axis=0)
    weights = centre @ np.linalg.pinv(X.T @ inverse @ X, rcond=1e-11) @ X.T @ inverse
    assert result.mean == pytest.approx(weights @ rows.y)
    assert result.mean_se == pytest.approx(np.sqrt(weights @ V @ weights))
    covariance = np.tensordot(found, rows.V, 1)
    P, free = np.linalg.inv(covariance), found > 0
    moved = rows.V @ P @ rows.z
    hessian = (2 * moved @ P @ moved.T - rows.equations(found)[0])[np.ix_(free, free)]
    errors = [line.se for line in result.components if line.estimate]
    assert errors == pytest.approx(np.sqrt(2 * np.linalg.inv(hessian).diagonal()), rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_unbiased_methods_have_the_variance_of_their_quadratic_forms(seed):
    rows, result, found = identified(seed, method="minque", priors=1)
    P = np.linalg.inv(rows.V.sum(axis=0))
    forms = np.tensordot(np.linalg.inv(rows.equations(np.ones(len(found)))[0]), P @ rows.V @ P, 1)
    assert_errors(result, forms, np.tensordot(found, rows.V, 1))
    rows, result, found = identified(seed, method="anova")
    lines = [rows.dense.table(3)[name] for name in rows.dense.V]
    ems = [[line[2].get(name, 0) for name in rows.dense.V] for line in lines]
    forms = np.tensordot(np.linalg.inv(ems), [form / df for form, df, _ in lines], 1)
    assert_errors(result, forms, np.tensordot(found, list(rows.dense.V.values()), 1))


def assert_errors(result, forms, V):
    expected = 2 * np.einsum("kij,kji->k", forms @ V, forms @ V)
    assert [line.se**2 for line in result.components] == pytest.approx(expected)


def test_a_subspace_stands_for_a_large_basis(monkeypatch):
    expected = fit("efficiency", method="anova").total.se
    monkeypatch.setattr(square_covariance, "_OPERATIONS", 0)
    assert fit("efficiency", method="anova").total.se == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("seed", [1, 2, 4, 6, 7])
def test_likelihood_limits_against_the_rows(seed):
    """At a limit, the least deviance over the other variances is critical; at zero, no more."""
    rows, result, found = identified(seed)
    critical = rows.deviance(found)[0] + stats.chi2.isf(0.05, 1)
    for place, line in enumerate(result.components):
        assert line.likelihood_lower <= line.estimate <= line.likelihood_upper
        for limit in (line.likelihood_lower, line.likelihood_upper):
            bounds = [(0, None)] * (len(found) - 1) + [(1e-6, None)]
            bounds[place] = limit, limit
            least = optimize.minimize(rows.deviance, found + 0.1, jac=True, bounds=bounds).fun
            assert least == pytest.approx(critical, abs=2e-3) or (limit == 0 and least < critical)


def test_the_likelihood_limits_of_a_sum_that_is_one_mean_square():
    sums = {"mean of 3": {"lab": 1, "Residual": 1 / 3}}
    (line,) = numeric.components("ash ~ (1|lab)", columns("labs"), sums=sums).sums
    ratios = line.estimate / np.array([line.likelihood_lower, line.likelihood_upper])
    assert 5 * (ratios - 1 - np.log(ratios)) == pytest.approx(stats.chi2.isf(0.05, 1), abs=1e-3)


def test_chem97_lies_within_its_printed_interval():
    model, data = "score ~ (1|school) + (1|lea)", census("mlmRev_Chem97")
    result = numeric.components(model, data)
    school = result.components[1]
    assert school.likelihood_lower < school.upper < school.estimate < school.likelihood_upper
    assert f"{school.likelihood_upper:.4f}" in repr(result) and "outside" not in repr(result)
    chosen = numeric.components(model, data, interval="mls")
    assert "lies outside" in repr(chosen)


def test_a_large_layout_needs_no_search_where_the_df_are_ample(monkeypatch):
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(21_000), rng.integers(1, 4, 21_000))
    data = {"g": group, "y": rng.normal(size=21_000)[group] + rng.normal(size=len(group))}

    def limits():
        line = numeric.components("y ~ (1|g)", data).components[0]
        return line.likelihood_lower, line.likelihood_upper

    quick = limits()
    monkeypatch.setattr(profile, "AMPLE_DF", np.inf)
    assert quick == pytest.approx(limits(), rel=5e-4)


@pytest.mark.parametrize("function", ["log", "log2", "log10"])
def test_a_logged_response_has_the_cv_of_the_lognormal(function):
    data = columns("labs")
    sd = numeric.components("ash ~ (1|lab)", data | {"ash": np.log(data["ash"])}, "anova").total.sd
    result, law = numeric.components(f"{function}(ash) ~ (1|lab)", data, "anova"), stats.lognorm(sd)
    assert result.total.cv == pytest.approx(100 * law.std() / law.mean())
    assert any("Each CV is that of ash" in note for note in result.notes)


def test_other_transforms_and_a_mean_of_zero_have_no_cv():
    data = columns("labs")
    assert numeric.components("sqrt(ash) ~ (1|lab)", data, "anova").total.cv is None
    centred = data | {"ash": data["ash"] - data["ash"].mean()}
    assert numeric.components("ash ~ (1|lab)", centred, "anova").total.cv is None


@pytest.mark.parametrize("bar", ["(x|day)", "(x||day)", "(0 + x|day)", "(factor(run)|day)"])
@pytest.mark.parametrize("method", ["anova", "minque"])
def test_only_reml_takes_random_slopes(bar, method):
    with pytest.raises(ModelError, match="not the same everywhere"):
        numeric.components(f"conc ~ {bar}", columns("pools") | {"x": np.arange(40.0)}, method)


def test_costly_fields_wait_until_they_are_read(monkeypatch):
    with monkeypatch.context() as patch:
        for name in ("profile_interval", "kernel_of"):
            patch.delattr(estimators, name)
        result = fit("filaments")
    copy = pickle.loads(pickle.dumps(result))
    assert copy == result and copy.total.likelihood_upper > copy.total.estimate


def test_a_model_with_no_random_term_gets_a_warning_and_no_total():
    result = numeric.components("conc ~ day/run", columns("pools", slice(20)))
    assert result.warnings == result.notes[:1] and "Warnings\n- No term is random" in repr(result)
    assert "Total" not in repr(result) and not result.total.exact and result.components[0].exact


def test_only_reml_has_a_likelihood_interval():
    assert fit("filaments", method="anova").total.likelihood_upper is None
    with pytest.raises(OptionError, match="Only REML"):
        fit("filaments", method="anova", interval="likelihood")
    total = fit("filaments", interval="likelihood").total
    assert total.upper == total.likelihood_upper != fit("filaments").total.upper


def test_reproducibility_by_the_formulas_of_iso_5725():
    data = columns("labs", slice(2, -1))
    labs = [data["ash"][np.equal(data["lab"], lab)] for lab in np.unique(data["lab"])]
    n, means = np.array([(len(lab), lab.mean()) for lab in labs]).T
    within = sum(lab.var() * len(lab) for lab in labs) / (n - 1).sum()
    between = n @ (means - data["ash"].mean()) ** 2 / (len(n) - 1)
    size = (n.sum() - n @ n / n.sum()) / (len(n) - 1)
    result = numeric.components("ash ~ (1|lab)", data, "anova")
    expected = np.sqrt([within, within + (between - within) / size])
    assert [result.components[-1].sd, result.total.sd] == pytest.approx(expected)
