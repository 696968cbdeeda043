"""Simulation, power and sample size, where the errors are unequal or correlated."""

import numpy as np
import pytest
from scipy import stats

import numeric
from derive import OptionError

LEVELS = {"arm": 2, "visit": 3, "id": 6}
LAGS = abs(np.arange(3)[:, None] - np.arange(3))


@pytest.mark.parametrize(
    ("errors", "variances", "block"),
    [
        ("ar1(visit|id)", {"Residual": 4, "rho": -0.5}, 4 * (-0.5) ** LAGS),
        (
            "us(visit|id)",
            {"Residual": 1, "Residual[3]": 4, "rho": 0.5, "rho[1/3]": 0},
            [[1, 0.5, 0], [0.5, 1, 1], [0, 1, 4]],
        ),
        (
            "(1|arm:id) + Residual(visit)",
            {"arm:id": 1, "Residual": 1, "Residual[2]": 3},
            1 + np.diag([1, 3, 1]),
        ),
    ],
)
def test_a_simulation_has_the_stated_covariance(errors, variances, block):
    model = f"y ~ arm*visit + {errors}"
    data = numeric.simulate(model, levels=LEVELS, replicates=1, variances=variances, seed=1)
    same = np.equal.outer(data["id"], data["id"]) & np.equal.outer(data["arm"], data["arm"])
    expected = same * np.array(block)[np.ix_(data["visit"] - 1, data["visit"] - 1)]
    assert np.cov(data.draw(20_000)) == pytest.approx(expected, abs=0.2)  # five standard errors
    assert numeric.anova(model, data).n == 36


def test_power_between_units_is_that_of_their_means():
    options = {"variances": {"Residual": 1, "rho": 0.6}, "effects": [0, 1.2], "seed": 1}
    found = numeric.power("arm*visit + us(visit|id)", levels=LEVELS, term="arm", **options)
    shift = 1.2**2 / (2 * np.where(LAGS, 0.6, 1).mean() / 6)
    expected = stats.ncf.sf(stats.f.isf(0.05, 1, 10), 1, 10, shift)
    assert found.power == pytest.approx(expected, abs=4 * 0.5 / found.simulations**0.5)


def test_power_with_unequal_variances_is_near_welchs():
    variances, layout = {"Residual[a]": 1, "Residual[b]": 9}, {"a": 10, "b": 20}
    options = {"variances": variances, "effects": [0, 2], "simulations": 4000}
    found = numeric.power("A + Residual(A)", layout, "A", **options)
    df = 0.55**2 / (0.1**2 / 9 + 0.45**2 / 19)
    welch = stats.ncf.sf(stats.f.isf(0.05, 1, df), 1, df, 4 / 0.55)
    assert found.exact and welch - 0.06 < found.power < welch + 0.03


@pytest.mark.parametrize(
    ("variances", "words"),
    [
        ({"Residual": 1}, "Add rho"),
        ({"Residual": 1, "rho": 1}, "between -1 and 1"),
        ({"Residual": 1, "rho": -0.6}, "No 3 occasions"),
    ],
)
def test_a_correlation_must_be_given_and_possible(variances, words):
    with pytest.raises(OptionError, match=words):
        numeric.simulate("arm + cs(visit|id)", levels=LEVELS, variances=variances)
