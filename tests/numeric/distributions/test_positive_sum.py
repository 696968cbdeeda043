"""The probability that a signed sum of chi-squares is positive, by the fine path and the rough."""

import numpy as np
import pytest
from scipy import special, stats

from numeric import chi_square_sum_tail
from numeric.distributions.positive_sum import positive_score


def tail(weights, df, rough):
    return special.ndtr(-positive_score(np.atleast_2d(weights), np.atleast_2d(df), rough))


@pytest.mark.parametrize(("rough", "error"), [(False, 1e-7), (True, 5e-5)])
@pytest.mark.parametrize("df", [(1, 1), (1, 18), (1, 10**5), (3, 21), (29, 193), (5000, 2)])
def test_f_ratios(df, rough, error):
    ratios = stats.f.isf([0.99, 0.5, 0.05, 1e-4, 1e-9], *df)
    weights = np.c_[np.ones(len(ratios)), -ratios] / df
    assert tail(weights, df, rough) == pytest.approx(special.fdtrc(*df, ratios), rel=error)


@pytest.mark.parametrize(
    ("weights", "df"),
    [
        ([1.099e-4, 1, -0.5358], [10_200, 2, 7]),
        ([1, 9.882e-4, -0.9146], [1, 684, 2]),
        ([1, 9.197e-5, 6.608e-4, -629.7, -2.309e-4], [1, 4848, 2813, 1, 47]),
    ],
)
def test_an_integrand_that_keeps_turning_is_not_taken_roughly(weights, df):
    """A nearly constant term beside a few df makes it turn many times before it dies away."""
    expected = chi_square_sum_tail(weights, 0, df).p
    assert tail(weights, df, rough=True) == pytest.approx([expected], rel=5e-5)


def test_the_rough_path_keeps_five_figures_on_random_sums():
    rng, shape = np.random.default_rng(1), (5_000, 4)
    df = np.exp(rng.uniform(0, rng.uniform(0, 12, (shape[0], 1)), shape)).round()
    weights = np.exp(rng.normal(0, 2, shape)) / df * rng.choice([-1, 1], shape)
    fine, rough = (tail(weights, df, rough) for rough in (False, True))
    assert rough == pytest.approx(fine, rel=5e-5, abs=1e-300)
