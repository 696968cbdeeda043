import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import numeric
from derive.errors import DataError
from numeric.engine import kernel
from numeric.threads import one_pool, shared_out
from tests.support import reference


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


@pytest.mark.parametrize("allowed", [1, 2])
def test_work_is_shared_among_no_more_threads_than_the_user_allows(allowed):
    def job(part):
        return part, np.geterr()["divide"], threading.get_ident()

    with threadpool_limits(allowed), one_pool(), np.errstate(divide="raise"):
        parts, states, workers = zip(*shared_out(job, range(9)), strict=True)
        with pytest.raises(ZeroDivisionError):
            shared_out(lambda part: 1 / part, [1, 0, 2])
    assert parts == tuple(range(9)) and set(states) == {"raise"}
    assert len(set(workers)) <= allowed


def test_threads_do_not_change_a_p_value():
    rng = np.random.default_rng(0)
    s, i = np.nonzero(rng.random((20, 100)) < 0.6)
    data = {"s": s, "i": i, "A": s % 2, "y": rng.normal(size=len(s)) + 0.3 * (s % 2)}

    def p(allowed):
        kernel._kernels.cache_clear()
        with threadpool_limits(allowed):
            return numeric.anova("y ~ A + (1|s) + (1|i) + (1|i:A)", data)["A"].p

    assert p(2) == pytest.approx(p(1), rel=1e-6)
