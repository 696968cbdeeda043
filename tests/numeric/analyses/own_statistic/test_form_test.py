"""`form_test` against the F and Durbin-Watson laws, simulation, and a fine grid."""

import json
import pickle

import numpy as np
import pytest
import sympy
from scipy import stats

import derive
from numeric import form_test
from numeric.distributions import greatest_tail
from tests.dense import projector

rho, t = sympy.symbols("rho t")
NEST = {(1, 1): 1, (1, 2): 6, (1, 3): 2, (2, 1): 3, (2, 2): 1, (3, 1): 8, (3, 2): 1}


def durbin_watson(X):
    residual = np.eye(len(X)) - projector(X)
    steps = np.diff(residual, axis=0)
    return steps.T @ steps, residual


def ar1(n, value=rho):
    return sympy.Matrix(n, n, lambda i, j: value ** abs(i - j))


@pytest.fixture(scope="module")
def nest():
    parts = derive.matrices("A + (1|A:B)", layout=NEST, by="row")
    y = np.random.default_rng(0).normal(size=22) + 1.5 * (np.arange(22) < 9)
    return parts, y


@pytest.mark.parametrize("effect", [0.5, 40])
def test_the_f_law(effect):
    groups = np.eye(3)[[0, 0, 1, 1, 1, 2, 2, 2, 2]]
    A, B = (projector(groups) - 1 / 9) / 2, (np.eye(9) - projector(groups)) / 6
    mean = groups @ [0, effect, 0]
    y = 1e6 + mean + np.random.default_rng(1).normal(size=9)
    test = form_test(A, B, 7 * np.eye(9), y)
    known = stats.f_oneway(*(y[column == 1] - 1e6 for column in groups.T))
    assert (test.statistic, test.p) == pytest.approx(tuple(known), rel=1e-7)
    assert test.exact and test.error < 1e-8 * test.p
    critical = stats.f.isf(0.01, 2, 6)
    assert test.critical_value(0.01) == pytest.approx(critical)
    power = stats.ncf.sf(critical, 2, 6, 2 * mean @ A @ mean / 30)
    assert test.power(30 * np.eye(9), mean, alpha=0.01) == pytest.approx(power)
    both = form_test(A, B, np.eye(9), y, alternative="two-sided")
    assert both.p == pytest.approx(2 * min(known.pvalue, 1 - known.pvalue))
    assert both.critical_value() == pytest.approx(stats.f.ppf([0.025, 0.975], 2, 6))


def test_the_bounds_of_durbin_and_watson():
    """Their 5% points for 15 rows and one regressor are 1.08 and 1.36. They are reached where the
    regressor is the roughest and the smoothest cosine."""
    for wave, point in ((14, 1.08), (1, 1.36)):
        X = np.column_stack([np.ones(15), np.cos(wave * np.pi * (np.arange(15) + 0.5) / 15)])
        test = form_test(*durbin_watson(X), np.eye(15), alternative="less", mean=X)
        assert test.critical_value() == pytest.approx(point, abs=0.005)
        assert (test.p, test.notes) == (None, ())


def test_p_and_power_agree_with_simulation():
    rng = np.random.default_rng(2)
    A, B, L, L1 = rng.normal(size=(4, 6, 6))
    B, L, mean = B[:, :4] @ B[:, :4].T, L[:, :5], rng.normal(size=6)
    test = form_test(A, B, L @ L.T, L @ rng.normal(size=5), mean=0)

    def share(y, value):
        return np.mean(((y @ A) * y).sum(axis=1) / ((y @ B) * y).sum(axis=1) > value)

    z, four_errors = rng.normal(size=(100_000, 6)), 4 * 0.5 / 100_000**0.5
    assert share(z[:, :5] @ L.T, test.statistic) == pytest.approx(test.p, abs=four_errors)
    simulated = share(mean + z @ L1.T, test.critical_value(0.2))
    assert test.power(L1 @ L1.T, mean, 0.2) == pytest.approx(simulated, abs=four_errors)


@pytest.mark.parametrize("pooled", [0, sympy.Rational(1, 4)], ids=["inside", "singular end"])
def test_the_greatest_p_over_a_ratio_of_variances(nest, pooled):
    parts, y = nest
    forms = parts.forms["A"], parts.forms["A:B"] + pooled * parts.forms["Residual"]
    test, covariance = form_test(*forms, parts.V, y), derive.lambdify(parts.V)
    forms = [np.array(form, dtype=float) for form in forms]
    grid = [form_test(*forms, covariance(s, 1 - s), y).p for s in np.linspace(0, 1, 21)]
    assert (1 - 1e-6) * max(grid) <= test.p <= test.p + test.error <= 1.002 * max(grid)
    assert test.p == pytest.approx(form_test(*forms, covariance(**test.worst), y).p, rel=1e-6)
    sizes = [test.power(covariance(s, 1 - s)) for s in np.linspace(0, 1, 11)]
    assert 0.0499 < max(sizes) < 0.05005
    assert json.loads(pickle.loads(pickle.dumps(test)).render("json"))["p"] == test.p


def test_a_symbol_that_does_not_matter_gives_the_f_law():
    parts = derive.matrices("A + (1|A:B)", levels={"A": 2, "B": 3}, replicates=2, by="row")
    y = np.random.default_rng(3).normal(size=12)
    s, u = sympy.symbols("s u")
    for V in (parts.V, s**2 * sympy.eye(12) + u**2 * parts.Z["A:B"] * parts.Z["A:B"].T):
        test = form_test(parts.forms["A"], parts.forms["A:B"] / 4, V, y)
        assert test.p == pytest.approx(stats.f.sf(test.statistic, 1, 4), rel=1e-6)


def test_the_ends_of_a_correlations_range():
    forms, y = durbin_watson(np.ones((8, 1))), [1, 2, 4, 5, 4, 7, 9, 8]
    narrow = form_test(*forms, ar1(8), y, alternative="less", ranges={rho: (0, 0.5)})
    assert narrow.worst == {"rho": 0.5}
    assert narrow.p == pytest.approx(form_test(*forms, ar1(8, 0.5), y, alternative="less").p)
    # The residuals have no variance at rho = 1, and tend to those of a random walk.
    whole = form_test(*forms, t * ar1(8) / (1 - rho**2), y, alternative="less")
    walk = np.minimum.outer(np.arange(8), np.arange(8))
    assert (whole.ranges, whole.worst) == ({"rho": (-1, 1)}, {"rho": 1})
    assert whole.p == pytest.approx(form_test(*forms, walk, y, alternative="less").p)


def test_a_narrow_peak_is_found_and_an_unfinished_search_says_so(monkeypatch):
    v = sympy.Matrix([1, -1, 0, 0])
    forms, y = (v * v.T, np.eye(4) - 1 / 4), [3, -2, 0.1, 0]
    V = sympy.eye(4) + 3 * v * v.T / (1 + 10**8 * (t - 0.37) ** 2)
    peak = form_test(*forms, V.subs(t, 0.37), y).p
    assert form_test(*forms, V, y, ranges={"t": (0, 1)}).p == pytest.approx(peak, rel=1e-3)
    monkeypatch.setattr(greatest_tail, "_WORK", 3000)
    unfinished = form_test(*forms, V, y, ranges={"t": (0, 1)})
    assert peak <= unfinished.p + unfinished.error
    assert not unfinished.exact and "limit of work" in unfinished.warnings[0]


def test_a_mean_that_the_forms_see_is_a_warning(nest):
    parts, y = nest
    given = parts.forms["A"], parts.forms["Residual"], np.eye(22), y
    assert form_test(*given, mean=parts.beta[0]).exact
    assert "A does not ignore the null mean" in form_test(*given, mean=parts.mean).warnings[0]
    total = form_test(np.ones((22, 22)), *given[1:])
    assert not total.exact and "constant mean" in total.warnings[0]


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"B": np.diag([1, 1, -1])}, "denominator negative"),
        ({"B": np.eye(2)}, "B must be 3 x 3"),
        ({"A": 2 * np.eye(3)}, "one value"),
        ({"A": t * sympy.ones(3)}, "A holds t"),
        ({"V": -np.eye(3)}, "no covariance"),
        ({"V": [["t"] * 3] * 3}, "finite real numbers"),
        ({"V": ar1(3, sympy.exp(-t))}, "ratios of polynomials"),
        ({"V": ar1(3), "ranges": {"rho": (0, 2)}}, "narrower ranges"),
        ({"V": ar1(3), "ranges": {"r": (0, 1)}}, "V lacks"),
        ({"V": sympy.Matrix([[1, t, 0], [t, 1, rho], [0, rho, 1]])}, "range of"),
        ({"y": [1, 2]}, "Give 3 values"),
        ({"y": [1, np.nan, 2]}, "missing"),
        ({"y": [0, 0, 0]}, "zero for these data"),
        ({"alternative": "lower"}, "alternative"),
    ],
)
def test_refusals(changed, message):
    usual = {"A": np.ones((3, 3)), "B": np.eye(3), "V": np.eye(3), "y": [1, 2, 4]}
    with pytest.raises(derive.ExactfError, match=message):
        form_test(**usual | changed)
