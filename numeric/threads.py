"""One pool of BLAS threads at a time.

NumPy's and SciPy's wheels each bring their own OpenBLAS, whose idle threads spin. Work that goes
back and forth between the two then takes up to twice as long as it does on one thread. So during
an analysis NumPy's has one thread, and SciPy's, which does the large factorizations, has them all.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

_lock, _limits = threading.Lock(), ExitStack()
_holders: list[None] = []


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
    """The user's setting comes back when the last analysis, in any thread, has ended."""
    with _lock:
        if not _holders:
            _limits.enter_context(_numpys_own().limit(limits=1))
        _holders.append(None)
    try:
        yield
    finally:
        with _lock:
            _holders.pop()
            if not _holders:
                _limits.close()
