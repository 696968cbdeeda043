"""Where the means are taken: the values of covariates and the levels of factors that `at` names."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from derive.errors import ModelError, OptionError, listing, suggestion
from derive.model.averaging import fixed_factors
from derive.model.design import Design
from derive.model.terms import Model, Term
from derive.model.transforms import product_of
from numeric.analyses.covariate_values import covariate_at
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.inputs.tables.labels import covariate_option, label
from numeric.inputs.tables.measurements import DAYS, SECONDS, unit_note

_STEP = 1e-30
"""The imaginary step that differentiates a covariate."""


@dataclass(frozen=True)
class ReferenceGrid:
    """The chosen `values` of covariates' columns, and the chosen `levels` of fixed factors."""

    values: Mapping[str, tuple[float, ...]]
    levels: Mapping[str, tuple[str, ...]]

    @property
    def points(self) -> list[dict[str, float]]:
        """Every combination of the values; one empty one if there are none."""
        return [dict(zip(self.values, row, strict=True)) for row in product(*self.values.values())]

    @property
    def varying(self) -> list[str]:
        """The columns with several values, each of which makes a family of its own."""
        return [name for name, values in self.values.items() if len(values) > 1]


def reference_grid(design: Design, cells: Cells, at: object) -> ReferenceGrid:
    """Check a user's `at`, which maps a column to a value or to a list of them."""
    if at is not None and not isinstance(at, Mapping):
        raise OptionError(f"at maps a column to its value, as {{'age': 14}}; got {at!r:.60}.")
    model, values, levels = design.model, {}, {}
    in_fixed_terms = {name for term in model.fixed_terms for name in term.covariates}
    expressions = [e for e in model.covariates.expressions if e.name in in_fixed_terms]
    columns = [name for expression in expressions for name in expression.columns]
    for key, given in (at or {}).items():
        several = isinstance(given, Iterable) and not isinstance(given, str)
        name, chosen = str(key).strip("`"), list(given) if several else [given]
        if not chosen:
            raise OptionError(f"at gives no value for {name}. Give one or more.")
        if name in fixed_factors(model):
            levels[name] = tuple(_level(design, name, each) for each in chosen)
        if name in columns:
            values[name] = tuple(dict.fromkeys(_number(cells, name, each) for each in chosen))
        if name not in levels and name not in values:
            choices = dict.fromkeys([*columns, *fixed_factors(model)])
            raise OptionError(
                f"at names {key!r}, which is no column of a fixed term. {suggestion(name, choices)}"
            )
    for expression in expressions:
        if 0 < len(lacking := set(expression.columns) - set(values)) < len(expression.columns):
            raise OptionError(f"{expression.name} also needs {listing(lacking)}. Give it in at.")
    return ReferenceGrid(values, levels)


def _number(cells: Cells, name: str, value: Any) -> float:
    """Return a covariate's chosen value. A date is counted in the unit that the data's were."""
    try:
        for unit, seconds in ((DAYS, 86_400), (SECONDS, 1)):
            if unit_note(name, unit) in cells.notes and re.match(r"\d{4}-\d\d-\d\d", str(value)):
                time = datetime.fromisoformat(str(value))
                value = time.replace(tzinfo=time.tzinfo or UTC).timestamp() / seconds
        number = float(value) if isinstance(value, Real | str) else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise OptionError(f"at needs a finite number for the covariate {name}; got {value!r:.60}.")
    return number


def _level(design: Design, factor: str, value: object) -> str:
    labels = list(map(str, design.layout.labels[design.layout.factors.index(factor)]))
    if (text := label(value)) not in labels:
        remedy = suggestion(text, labels)
        if text.replace(".", "", 1).isdecimal():
            remedy += f" For a value between the levels, give {covariate_option(factor)}."
        raise OptionError(f"at names the level {text!r} of {factor}, which has no rows. {remedy}")
    return text


def centred_at(model: Model, cells: Cells, point: Mapping[str, complex]) -> dict[str, Floats]:
    """Return each covariate at this point, less its mean, as one row. It is 0 if not chosen."""
    new = {name: np.array([value]) for name, value in point.items()}
    return {
        expression.name: covariate_at(expression, cells, new)
        if set(expression.columns) <= set(point)
        else np.zeros((1, expression.width))
        for expression in model.covariates.expressions
    }


def products_at(
    model: Model, cells: Cells, term: Term, point: Mapping[str, float]
) -> dict[tuple[str, ...], Floats]:
    """Return the layout's products of centred covariates at this point, each as one row.

    For a term with covariates, return their derivatives in those. If the point gives the column of
    the term's covariate, every covariate made from that column changes with it: the result is the
    slope of the fitted curve there.
    """
    own = [e for e in model.covariates.expressions if e.name in term.covariates]
    moving = [name for expression in own for name in expression.columns if name in point]
    if len(own) == len(moving) == 1:
        stepped = centred_at(model, cells, {**point, moving[0]: point[moving[0]] + _STEP * 1j})
        step = stepped[own[0].name].imag[0, 0] if own[0].width == 1 else _STEP
        if step == 0:
            raise OptionError(f"{own[0].name} is flat at that {moving[0]}. Choose another value.")
        keys = cells.layout.products
        return {key: product_of([stepped[name] for name in key]).imag / step for key in keys}
    if moving:
        raise OptionError(
            f"The slope of {term.name} is in several columns, so at cannot set {listing(moving)}. "
            "Leave that out, or compare the slopes in one column."
        )
    if curved := [expression for expression in own if expression.width > 1]:
        raise ModelError(
            f"The slope in {curved[0].name} differs from place to place. Say where, as "
            f"at={{{curved[0].columns[0]!r}: 5}} (--at {curved[0].columns[0]}=5)."
        )
    values = centred_at(model, cells, point) | dict.fromkeys(term.covariates, np.ones((1, 1)))
    return {
        key: product_of([values[name] for name in key]) * set(term.covariates).issubset(key)
        for key in cells.layout.products
    }
