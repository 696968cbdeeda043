"""A memo for what depends only on an object and a method's arguments."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

_Method = TypeVar("_Method", bound=Callable[..., Any])


def remembered(method: _Method) -> _Method:
    """Keep a method's answer for each tuple of arguments, for as long as the object lives.

    Threads may share the object. Two of them may both work an answer out, but the first to finish
    stores it and both return that one, so an answer can itself serve as a key.
    """

    @wraps(method)
    def answer(self: Any, *arguments: Any) -> Any:
        known, key = vars(self).setdefault("_answers", {}), (method.__name__, *arguments)
        if key not in known:
            return known.setdefault(key, method(self, *arguments))
        return known[key]

    return cast(_Method, answer)
