"""The search for the greatest chance, on functions whose tops are known."""

import numpy as np
import pytest

from numeric.engine.calibrating.worst_case import greatest

RANGES = np.array([6.0])


def hill(top, calls=None):
    """A log chance that is highest, at -3, where the variances are in these proportions."""

    def log_chance(events, variances):
        if calls is not None:
            calls.append(len(variances))
        shares = variances / variances.sum(axis=1, keepdims=True)
        return -3 - np.square(shares - np.divide(top, sum(top))).sum(axis=1)

    return log_chance


@pytest.mark.parametrize("top", [(1, 3), (30, 1), (1, 2, 4), (1, 0, 5)])
def test_the_top_is_found(top):
    assert greatest(hill(top), len(top), RANGES) == pytest.approx([-3], abs=1e-4)


def test_a_rough_law_with_an_even_error_does_the_search_and_never_lowers_the_top():
    calls = []

    def rough(events, variances):
        return hill((1, 2, 4))(events, variances) - 0.2 + 1e-4 * variances[:, 0]

    (found,) = greatest(hill((1, 2, 4), calls), 3, RANGES, rough)
    assert -3 <= found <= -3 + 3e-4
    assert sum(calls) < 10


def test_a_misleading_rough_law_is_set_aside():
    found = greatest(hill((1, 2, 4)), 3, RANGES, rough=hill((4, 2, 1)))
    assert found == greatest(hill((1, 2, 4)), 3, RANGES)
