"""The options of `contrasts`, checked before any data are read."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real
from typing import Any, get_args

import numpy as np

from derive.errors import OptionError, listing, suggestion
from derive.options import probability
from numeric.engine.likelihood.mixed_model import Information, Method

_ADJUSTMENTS = "tukey", "dunnett", "holm", "none"
_METHODS = "satterthwaite", "kenward-roger"


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `contrasts` that concern neither the model nor the data."""

    weights: Any = None
    adjust: str | None = "tukey"
    level: float = 0.95
    within: Any = None
    df: str = "satterthwaite"
    information: Any = None
    at: Any = None
    control: Any = None
    trend: bool = False
    margins: Any = None
    guaranteed: bool | None = None
    pairs: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.trend, bool | np.bool_):
            raise OptionError(f"trend is True or False; got {self.trend!r:.60}.")
        kinds = {"weights": self.weights, "control": self.control, "trend": self.trend or None}
        if len(given := [name for name, value in kinds.items() if value is not None]) > 1:
            raise OptionError(f"{listing(given)} each choose the contrasts. Give one of them.")
        object.__setattr__(self, "level", probability("level", self.level, 0.95))
        object.__setattr__(self, "adjust", _choice("adjustment", self.adjust, _ADJUSTMENTS))
        object.__setattr__(self, "df", _choice("df method", self.df, _METHODS))
        if self.information is not None:
            chosen = _choice("information", self.information, get_args(Information))
            object.__setattr__(self, "information", chosen)
        if self.adjust == "dunnett" and self.control is None:
            raise OptionError(
                "Dunnett's method compares with a control. Name its level in control."
            )
        if self.margins is not None:
            object.__setattr__(self, "margins", _margins(self.margins))

    @property
    def df_method(self) -> Method:
        return "satterthwaite" if self.df == "satterthwaite" else "kenward-roger"

    @property
    def all_pairs(self) -> bool:
        return self.weights is None and self.control is None and not self.trend

    @property
    def adjustment(self) -> str:
        """The method for a family of several contrasts. Tukey's gives way where it does not fit.

        One-sided tests need Bonferroni's bound: half of Tukey's or Dunnett's p would be too small.
        """
        if self.adjust in ("holm", "none"):
            return str(self.adjust)
        if self.weights is not None or self.margins is not None:
            return "holm"
        return "none" if self.trend else "tukey" if self.control is None else "dunnett"


def _choice(kind: str, value: object, choices: tuple[str, ...]) -> str:
    word = str(value).strip().lower().replace("_", "-").replace(" ", "-")
    if word not in choices:
        raise OptionError(f"There is no {kind} {value!r}. {suggestion(word, choices)}")
    return word


def _margins(margins: object) -> tuple[float, float]:
    ends = list(margins) if isinstance(margins, Collection) else []
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends) or not ends[0] < ends[1]:
        raise OptionError(
            f"margins are a lower and a greater limit, as (0.8, 1.25) or (-2, 2); got {margins!r}."
        )
    if all(map(math.isinf, ends)):
        raise OptionError("Both margins are infinite, which leaves nothing to test. Give a limit.")
    return float(ends[0]), float(ends[1])
