"""Dunnett's distribution against R and closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import owens_t

from numeric.distributions.many_to_one import many_to_one


@pytest.mark.parametrize(
    ("count", "df", "t", "p"), [(2, 5, 3, 0.051730), (5, 20, 2.7, 0.053697), (9, 60, 2.8, 0.046273)]
)
def test_equal_groups_against_r(count, df, t, p):
    """From mvtnorm 1.4.2's pmvt, with an absolute error of 2e-5."""
    largest, _ = many_to_one((np.eye(count) + 1) / 2)
    assert largest.tail(np.array([t]), np.array([df])) == pytest.approx(p, abs=2e-5)


@pytest.mark.parametrize("correlation", [0, -0.6, 0.999])
def test_two_lines_against_owens_function(correlation):
    largest, error = many_to_one(np.array([[1, correlation], [correlation, 1]]))
    w, slope = np.array([0.03, 0.7, 2.21, 6.1, 12]), np.sqrt((1 - correlation) / (1 + correlation))
    expected = 4 * (owens_t(w, slope) + owens_t(w, 1 / slope))
    assert np.exp(largest.log_normal_tail(w)) == pytest.approx(expected, rel=error, abs=0)


def test_correlations_of_no_product_form_are_simulated_within_the_stated_error():
    """Two independent pairs: the chance that no line exceeds is a product of the pairs' chances."""
    pairs = [np.array([[1, r], [r, 1]]) for r in (0.8, -0.5)]
    correlations = np.block([[pairs[0], np.zeros((2, 2))], [np.zeros((2, 2)), pairs[1]]])
    (largest, error), w = many_to_one(correlations), np.array([0.5, 1.3, 2.5, 4.2, 9])
    first, second = (np.exp(many_to_one(pair)[0].log_normal_tail(w)) for pair in pairs)
    found = np.exp(largest.log_normal_tail(w))
    assert 1e-6 < error < 0.005
    assert found == pytest.approx(first + second - first * second, rel=error, abs=0)
    assert np.all(found <= 8 * stats.norm.sf(w) * (1 + error))
