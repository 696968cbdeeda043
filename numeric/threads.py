"""One pool of BLAS threads at a time.

NumPy's and SciPy's wheels each bring their own OpenBLAS, whose idle threads spin. Work that goes
back and forth between the two then takes up to twice as long as it does on one thread. So during
an analysis NumPy's has one thread, and SciPy's, which does the large factorizations, has them all.
Large eigenproblems, which gain little from either pool, are `shared_out` among as many threads.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

_Part = TypeVar("_Part")
_Done = TypeVar("_Done")

_taken: list[int] = []
"""The threads that NumPy had, while it is held to one. Only the main thread writes it."""

_MOST_THREADS = 8


@cache
def _numpys_own() -> Any:
    """It selects nothing where the two share one library."""
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController()
    paths = [pool["filepath"] for pool in pools.info() if pool["user_api"] == "blas"]
    bundled = [path for path in paths if {"numpy", "numpy.libs"} & {*Path(path).parts[-3:-1]}]
    return pools.select(filepath=bundled)


@contextmanager
def one_pool() -> Iterator[None]:
    """Hold NumPy's BLAS to one thread, and then give the user's setting back.

    Only the main thread does so. The setting is the whole process's, and from threadpoolctl 3.8 no
    thread can undo what another has set.
    """
    if _taken or threading.current_thread() is not threading.main_thread():
        yield
        return
    _taken[:] = [1, *(pool["num_threads"] for pool in _numpys_own().info())]
    try:
        with _numpys_own().limit(limits=1):
            yield
    finally:
        _taken.clear()


def shared_out(job: Callable[[_Part], _Done], parts: Sequence[_Part]) -> list[_Done]:
    """The job on each part, in no more threads than `one_pool` took from NumPy."""
    if (count := min(len(parts), max(_taken[:], default=1), _MOST_THREADS)) < 2:
        return list(map(job, parts))
    with ThreadPoolExecutor(count) as pool:
        contexts = [copy_context() for _ in parts]  # NumPy keeps its error state there.
        return list(pool.map(lambda context, part: context.run(job, part), contexts, parts))
