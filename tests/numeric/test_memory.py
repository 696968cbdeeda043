"""A loop over large analyses must not wait for Python's collector to get its memory back."""

import gc

import numpy as np
import pytest

import numeric

CROSSED, SLOPES = "y ~ A + (1|B) + (1|A:B)", "y ~ x + (x|B)"


@pytest.fixture(autouse=True)
def no_kept_kernels(monkeypatch):
    """As with a large layout, whose kernel is not kept for the next call."""
    monkeypatch.setattr("numeric.engine.kernel._CACHED_CELLS", 0)


def table():
    random = np.random.default_rng(0)
    A, B = random.integers(4, size=3_000), random.integers(300, size=3_000)
    x, noise = random.normal(size=(2, 3_000))
    return {"A": A, "B": B, "x": x, "y": noise + random.normal(size=300)[B]}


def ours_in_cycles(call):
    call()
    gc.collect()
    gc.disable()
    try:
        call()
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect()
        kinds = {type(found) for found in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()
    return sorted(kind.__name__ for kind in kinds if kind.__module__.startswith("numeric"))


@pytest.mark.slow
@pytest.mark.parametrize("model", [CROSSED, SLOPES])
@pytest.mark.parametrize(
    "call",
    [
        lambda model: numeric.anova(model, table()).terms[0].p,
        lambda model: numeric.anova(model, table()).terms,
        lambda model: numeric.components(model, table(), "reml"),
        lambda model: numeric.fit(model, table()),
    ],
    ids=["anova", "unread", "components", "fit"],
)
def test_a_result_is_freed_with_its_last_reference(model, call):
    assert ours_in_cycles(lambda: call(model)) == []
