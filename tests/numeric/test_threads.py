import csv
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import numeric
from derive.errors import DataError
from numeric.engine import kernel
from numeric.threads import one_pool
from tests.support import EXAMPLES, reference


def threads():
    return {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}


def test_the_users_threads_come_back_after_a_result_or_an_error():
    model = "tension ~ position + (1|spool) + (1|position:spool)"
    numeric.fit(model, reference("filaments"))
    with threadpool_limits(2):
        before = threads()
        with one_pool():
            with one_pool():
                pass
            assert all(count == 1 for path, count in threads().items() if "numpy.libs" in path)
        assert numeric.anova(model, reference("filaments"))["spool"].p > 0
        with pytest.raises(DataError):
            numeric.fit("absent ~ position", reference("filaments"))
        assert threads() == before


def test_threads_do_not_change_a_p_value():
    rng = np.random.default_rng(0)
    s, i = np.nonzero(rng.random((20, 100)) < 0.6)
    data = {"s": s, "i": i, "A": s % 2, "y": rng.normal(size=len(s)) + 0.3 * (s % 2)}

    def p(allowed):
        kernel._kernels.cache_clear()
        with threadpool_limits(allowed):
            return numeric.anova("y ~ A + (1|s) + (1|i) + (1|i:A)", data)["A"].p

    assert p(2) == pytest.approx(p(1), rel=1e-6)


def serial_and_threaded(job, parts):
    kernel._kernels.cache_clear()
    serial = list(map(job, parts))
    kernel._kernels.cache_clear()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            threaded = list(pool.map(job, parts))
    finally:
        sys.setswitchinterval(interval)
    return serial, threaded, list(map(job, parts))


def figures(value):
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [figure for item in items for figure in figures(item)]
    return [value] if isinstance(value, float) else []


def filaments(number):
    with (EXAMPLES / "filaments.csv").open() as file:
        rows = list(csv.DictReader(file))
    data = {name: np.array([row[name] for row in rows]) for name in ("position", "spool")}
    noise = np.random.default_rng(number).normal(size=len(rows))
    return data | {"y": noise + 0.15 * number * (data["position"] == "left")}


MIXED = "y ~ position + (1|spool) + (1|position:spool)"
CALLS = [
    *(lambda number=number: numeric.anova(MIXED, filaments(number)) for number in range(8)),
    lambda: numeric.contrasts(MIXED, filaments(1), "position"),
    lambda: numeric.fit(MIXED, filaments(2)),
    lambda: numeric.components(MIXED, filaments(3)),
    lambda: numeric.prepare(MIXED, filaments(0))(np.c_[filaments(4)["y"], filaments(9)["y"]]),
    lambda: numeric.ratio_test(MIXED, filaments(5), "position:spool"),
    lambda: numeric.anova("height ~ feed*week + (week|plant)", EXAMPLES / "growth.csv"),
    lambda: numeric.anova("height ~ feed*week + (week|plant)", EXAMPLES / "growth.csv"),
]


def test_analyses_in_threads_give_the_serial_results_and_spoil_no_later_call():
    serial, *others = serial_and_threaded(lambda call: figures(call().to_dict()), CALLS)
    for other in others:
        for found, expected in zip(other, serial, strict=True):
            assert found == pytest.approx(expected, rel=1e-7)


def test_analyses_in_threads_leave_the_process_as_it_was():
    numeric.fit(MIXED, filaments(0))
    with threadpool_limits(2):
        before = threads(), np.geterr(), list(warnings.filters), np.random.get_state()[1].tolist()  # noqa: NPY002
        with ThreadPoolExecutor(3) as pool:
            pending = [pool.submit(numeric.fit, MIXED, filaments(number)) for number in range(6)]
            numeric.fit(MIXED, filaments(6))
            assert all(each.result().converged for each in pending)
        after = threads(), np.geterr(), list(warnings.filters), np.random.get_state()[1].tolist()  # noqa: NPY002
    assert after == before


def test_a_prepared_analysis_can_be_pickled():
    prepared, y = numeric.prepare(MIXED, filaments(0)), filaments(3)["y"]
    restored = pickle.loads(pickle.dumps(prepared))
    assert restored(y).to_dict() == prepared(y).to_dict()
