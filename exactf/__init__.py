"""Expected mean squares in symbols, and exact F tests on unbalanced data.

Every public name of `derive` and `numeric` is offered here too, beside `plots` and `report`.
Each is imported on first use.

>>> import exactf
>>> exactf.anova("tension ~ position*spool", "examples/filaments.csv")["spool"].df
11
"""

from importlib import import_module as _import_module

import derive as _derive
import numeric as _numeric

_HOMES = {name: package for package in (_derive, _numeric) for name in package.__all__}
_OWN = ("plots", "report")

__all__ = sorted([*_HOMES, *_OWN])


def __getattr__(name: str) -> object:
    if name in _OWN:
        return _import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_HOMES[name], name)


def __dir__() -> list[str]:
    return list(__all__)
