import pytest

from tests.support import fixed_weights


@pytest.fixture(autouse=True)
def only_fixed_weights():
    """These tests are of the calibrated test, also on layouts that would get another."""
    with fixed_weights():
        yield


@pytest.fixture
def p_to_one_percent(monkeypatch):
    """A rate of rejection over some thousands of data sets cannot show a finer p."""
    monkeypatch.setattr("numeric.engine.calibrating.rule._INTERPOLATION_ERROR", 1e-2)
