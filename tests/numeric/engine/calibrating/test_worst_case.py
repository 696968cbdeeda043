"""The search for the greatest probability, on functions whose tops are known."""

import numpy as np
import pytest

from numeric.engine.calibrating.climbing import climb
from numeric.engine.calibrating.worst_case import greatest

RANGES = np.array([6.0])


def hill(top, calls=None):
    """A log probability that is highest, at -3, where the variances are in these proportions."""

    def log_tail(events, variances):
        if calls is not None:
            calls.append(len(variances))
        shares = variances / variances.sum(axis=1, keepdims=True)
        return -3 - np.square(shares - np.divide(top, sum(top))).sum(axis=1)

    return log_tail


@pytest.mark.parametrize("top", [(1, 3), (30, 1), (1, 2, 4), (1, 0, 5)])
def test_the_top_is_found(top):
    assert greatest(hill(top), len(top), RANGES) == pytest.approx([-3], abs=1e-4)


def test_an_approximation_with_an_even_error_does_the_search():
    calls = []

    def approximate(events, variances):
        return hill((1, 2, 4))(events, variances) - 0.2 + 1e-4 * variances[:, 0]

    (found,) = greatest(hill((1, 2, 4), calls), 3, RANGES, approximate)
    assert found == pytest.approx(-3, abs=1e-5)
    assert sum(calls) < 10


@pytest.mark.parametrize("top", [(1, 2, 4), (1, 0, 5), (0, 0, 1), (3, 1, 2, 1)])
def test_an_approximation_with_an_uneven_error_only_spares_work(top):
    screened, full = [], []

    def approximate(events, variances):
        return hill(top)(events, variances) + 0.01 * variances[:, 0] / variances.sum(axis=1)

    found = greatest(hill(top, screened), len(top), RANGES, approximate)
    assert found == pytest.approx(greatest(hill(top, full), len(top), RANGES), abs=1e-4)
    assert found == pytest.approx([-3], abs=1e-4) and sum(screened) < sum(full)


def test_a_peak_that_the_approximation_lacks_is_climbed():
    def true(events, variances):
        return -3 + 0.02 * (hill((1, 2, 4))(events, variances) + 3)

    def approximate(events, variances):
        return -3 + 0.02 * (hill((1, 0, 0))(events, variances) + 3)

    assert greatest(true, 3, RANGES, approximate) == pytest.approx([-3], abs=1e-5)


def test_a_misleading_approximation_does_no_harm():
    found = greatest(hill((1, 2, 4)), 3, RANGES, approximation=hill((4, 2, 1)))
    assert found == pytest.approx([-3], abs=1e-5)


def test_a_climb_gets_to_a_far_vertex_in_a_few_steps():
    calls, best = [], np.array([-np.inf])

    def falling(events, variances):
        calls.append(len(variances))
        return -3 - variances[:, 1:].sum(axis=1) / variances[:, 0]

    (end,) = climb(falling, np.array([0]), np.array([[1, 0.3, 0.1]]), np.array([12]), best)
    assert best == pytest.approx([-3], abs=1e-6) and end == pytest.approx([1, 0, 0], abs=1e-6)
    assert len(calls) <= 5


@pytest.mark.parametrize("top", [1e-4, 3e-3, 0.05])
def test_a_long_step_does_not_lose_a_peak_just_short_of_the_vertex(top):
    def peaked(events, variances):
        ratio = variances[:, 1] / variances[:, 0]
        return -3 - ratio + top * np.log((ratio + top / 100) / top)

    best = np.array([-np.inf])
    climb(peaked, np.array([0]), np.array([[1, 0.5]]), np.array([12]), best)
    assert best == pytest.approx([-3 - 0.99 * top], abs=2e-6)
