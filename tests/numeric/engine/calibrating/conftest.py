import pytest

from tests.support import fixed_weights


@pytest.fixture(autouse=True)
def only_fixed_weights():
    """These tests are of the calibrated test, also on layouts that would get another."""
    with fixed_weights():
        yield
