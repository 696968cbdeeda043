import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import numeric
from derive.errors import DataError
from numeric.threads import one_pool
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
