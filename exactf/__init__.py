"""Expected mean squares in symbols, and exact F tests on unbalanced data.

Every public name of `derive` and `numeric` is offered here too, beside `plots` and `report`.
Each is imported on first use.

>>> import exactf
>>> exactf.anova("tension ~ position*spool", "examples/filaments.csv")["spool"].df
11
"""

from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from pathlib import Path as _Path
from types import ModuleType as _ModuleType


def _sibling(name: str) -> _ModuleType:
    """Import the package that is installed beside this one, unless a user's module hides it."""
    spec = _find_spec(name)
    found = _Path(spec.origin).resolve() if spec and spec.origin else None
    if found and found.parent != _Path(__file__).resolve().parent.with_name(name):
        raise ImportError(
            f"exactf needs its own package {name!r}, but {found} hides it. Rename that module, or "
            "work in another folder.",
            name=name,
        )
    return _import_module(name)


_PACKAGES = (_sibling("derive"), _sibling("numeric"))
_PACKAGE_OF = {name: package for package in _PACKAGES for name in package.__all__}
_OWN = ("plots", "report")

__all__ = sorted([*_PACKAGE_OF, *_OWN])


def __getattr__(name: str) -> object:
    if name in _OWN:
        return _import_module(f"{__name__}.{name}")
    if name not in _PACKAGE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_PACKAGE_OF[name], name)


def __dir__() -> list[str]:
    return list(__all__)
