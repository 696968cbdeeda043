"""One pool of BLAS threads at a time.

NumPy's and SciPy's wheels each bring their own OpenBLAS, whose idle threads spin. Work that goes
back and forth between the two then takes up to twice as long as it does on one thread. So during
an analysis NumPy's has one thread, and SciPy's, which does the large factorizations, has them all.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

_held = threading.Event()
"""Set while NumPy is held to one thread. Only the main thread changes it."""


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
    if _held.is_set() or threading.current_thread() is not threading.main_thread():
        yield
        return
    _held.set()
    try:
        with _numpys_own().limit(limits=1):
            yield
    finally:
        _held.clear()
