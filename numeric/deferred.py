"""Fields of a result that are worked out when they are first read, so that no one else pays."""

from collections.abc import Callable
from dataclasses import MISSING, dataclass
from typing import Any

from numeric.threads import one_pool


@dataclass(frozen=True)
class _Pending:
    make: Callable[[], Any]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle holds the value."""
        return _same, (self.make(),)


def _same(value: Any) -> Any:
    return value


class _Field:
    def __init__(self, default: Any) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            if self._default is MISSING:
                raise AttributeError(self._name)
            return self._default
        if isinstance(value := vars(instance)[self._name], _Pending):
            with one_pool():
                value = vars(instance)[self._name] = value.make()
        return value

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value


def deferrable(default: Any = MISSING) -> Any:
    """Declare a field of a dataclass that may be given a value from `later`.

    >>> @dataclass(frozen=True)
    ... class Answer:
    ...     value: int = deferrable()
    >>> Answer(later(lambda: 6 * 7))
    Answer(value=42)
    """
    return _Field(default)


def later(make: Callable[[], Any]) -> Any:
    return _Pending(make)
