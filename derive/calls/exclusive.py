"""One symbolic call at a time.

SymPy fills some tables on first use with no lock: its sieve of primes, and the namespaces of
`lambdify`. Exact arithmetic holds the interpreter's lock anyway, so taking turns costs threads no
speed.
"""

import os
from collections.abc import Callable
from functools import wraps
from threading import RLock
from typing import ParamSpec, TypeVar

from sympy.core.parameters import evaluate, global_parameters

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_lock = RLock()


def _unlock_child() -> None:
    """Give a forked process a new lock, as the thread that held the old one is not there."""
    global _lock
    _lock = RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_child)


def exclusive(call: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a call wait for any other, and run with SymPy's automatic evaluation switched on."""

    @wraps(call)
    def in_turn(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with _lock:
            if global_parameters.evaluate:
                return call(*args, **kwargs)
            with evaluate(True):
                return call(*args, **kwargs)

    return in_turn
