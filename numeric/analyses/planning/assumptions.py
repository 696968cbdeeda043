"""What a planner supposes to be true: the variances by term, and the fixed effects by level."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from derive.errors import ModelError, OptionError, listing
from derive.model.design import Design
from derive.model.terms import RESIDUAL, Model, Term
from derive.options import non_negative
from numeric.analyses.planning.error_parameters import (
    RHO,
    checked_correlation,
    error_parameters,
    parameters,
)
from numeric.arrays import Floats

_LARGEST = 1e100


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """A count of data sets, points or levels, which may be spelled as on a command line."""
    if isinstance(value, str) and value.isdecimal() and len(value) < 20:
        value = int(value)
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise OptionError(f"{name} must be a whole number from {least} to {most:,}; got {value!r}.")
    return int(value)


def checked_variance(name: str, value: object) -> float:
    """A variance whose products and ratios with the others stay within floating point."""
    if isinstance(value, Real) and value != 0 and not 1 / _LARGEST <= _size(value) <= _LARGEST:
        raise OptionError(f"{name} must be 0, or a number from 1e-100 to 1e100. Change the units.")
    return non_negative(name, value)


def _size(value: Any) -> Any:
    """The absolute value, which for a huge integer no float can hold."""
    return abs(value if isinstance(value, int) else float(value))


def read_variances(design: Design, variances: Any) -> dict[str, float]:
    """Return the variances and the errors' correlations that were given, under the model's own
    names and in its order."""
    model, names, errors = design.model, parameters(design), error_parameters(design)
    if not hasattr(variances, "items"):
        example = {name: 0.5 if name.startswith(RHO) else 1 for name in names}
        raise OptionError(f"Give variances by term, as {example}; got {variances!r}.")
    shared = {name: name.partition("[")[0] for name in errors}
    given: dict[str, float] = {}
    for key, value in variances.items():
        name = RESIDUAL if _means_residual(model, key) else key
        if name not in (*errors, *shared.values()):
            try:
                name = model.term(key).name
            except ModelError as error:
                named = "error's variance is" if len(errors) == 1 else "errors' parameters are"
                raise ModelError(f"{error} The {named} named {listing(errors)}.") from None
            if name not in names:
                raise ModelError(
                    f"{name} is fixed, so it has no variance. Give its effects, or make it random."
                )
        if name in given:
            raise OptionError(f"The variance of {name} is given twice. Keep one.")
        if model.errors.correlation and shared.get(name, name) == RHO:
            given[name] = checked_correlation(name, value)
        else:
            given[name] = checked_variance(f"The variance of {name}", value)
    given = {name: given[kind] for name, kind in shared.items() if kind in given} | given
    return {name: given[name] for name in names if name in given}


def _means_residual(model: Model, key: object) -> bool:
    return key not in model.factors and str(key).casefold() == RESIDUAL.casefold()


def require_variances(given: Mapping[str, float], needed: Iterable[str], purpose: str) -> None:
    """Refuse to guess a variance that matters."""
    missing = [name for name in needed if name not in given]
    if missing and all(name.partition("[")[0] == RHO for name in missing):
        raise OptionError(
            f"{purpose} depends on the errors' correlation. Add {listing(missing)} to variances; "
            f"{RHO} alone sets them all."
        )
    if missing:
        raise OptionError(
            f"{purpose} depends on the variance of {listing(missing)}, which is missing. "
            f"Add {'it' if len(missing) == 1 else 'each'} to variances, as 0 if there is none."
        )


def variance_note(variances: Mapping[str, float]) -> str:
    return f"Variances: {listing((f'{k} = {value:g}' for k, value in variances.items()), 99)}."


@dataclass(frozen=True, eq=False)
class Effects:
    """The fixed part of each cell's mean, for each term that was given; and how it was read."""

    by_term: Mapping[Term, Floats]
    notes: tuple[str, ...] = ()

    def cell_means(self, cells: int) -> Floats:
        return sum(self.by_term.values(), np.zeros(cells))


def read_effects(design: Design, effects: Any, tested: Term | None = None) -> Effects:
    """Read ``{term: values}``, where the values are by level, or listed in the levels' order.

    The values alone will do for a fixed term under test, or for a model's only fixed term. Those
    of a term with a covariate are slopes.
    """
    model = design.model
    if effects is None or (isinstance(effects, Mapping) and not effects):
        return Effects({})
    if not model.fixed_terms:
        raise ModelError("The model has no fixed term, so it takes no effects. Give variances.")
    slopes = {term.name for term in model.fixed_terms if not term.factors}
    if not hasattr(effects, "items") or any(
        isinstance(value, Real) and key not in slopes for key, value in effects.items()
    ):
        candidates = model.fixed_terms if tested is None or tested.random else (tested,)
        if len(candidates) > 1:
            raise OptionError(
                f"Say which term the effects belong to, as {{{candidates[0].name!r}: [0, 1]}}."
            )
        effects = {candidates[0].name: effects}
    by_term: dict[Term, Floats] = {}
    notes = []
    for name, values in effects.items():
        term = model.term(name)
        if term.random:
            raise ModelError(f"{term.name} is random. Give it a variance, not effects.")
        if term in by_term:
            raise OptionError(f"The effects of {term.name} are given twice. Keep one.")
        written = [part.strip().strip("`") for part in name.split(":")]
        factors = written if sorted(written) == sorted(term.factors) else list(term.factors)
        grouping = design.layout.grouping(factors)
        levels = [tuple(map(str, design.layout.cell(c, factors))) for c in grouping.members]
        columns = design.columns(term)
        if (width := columns.shape[1]) > 1:
            levels = [(*level, f"column {k + 1}") for level in levels for k in range(width)]
        levels = [level or (term.name,) for level in levels]
        read = _by_level if hasattr(values, "items") else _in_order
        numbers = read(term, levels, values)
        by_term[term] = (np.reshape(numbers, (-1, width))[grouping.codes] * columns).sum(axis=1)
        pairs = (f"{v:.10g} at {':'.join(at)}" for at, v in zip(levels, numbers, strict=True))
        kind = f"Slopes of {term.name}" if term.covariates else f"Effects of {':'.join(factors)}"
        shown = f" by level: {listing(pairs)}" if len(numbers) > 1 else f": {numbers[0]:.10g}"
        notes.append(f"{kind}{shown}.")
    return Effects(by_term, tuple(notes))


def _in_order(term: Term, levels: list[tuple[str, ...]], values: Any) -> list[float]:
    numbers = [finite(f"An effect of {term.name}", value) for value in _flat(values)]
    if len(numbers) != len(levels):
        raise OptionError(
            f"{term.name} has {len(levels):,} levels but {len(numbers):,} effect(s). "
            f"Give one for each of {listing(map(':'.join, levels))}."
        )
    return numbers


def _flat(values: Any) -> list[Any]:
    """A table of values, row by row."""
    values = values.tolist() if isinstance(values, np.ndarray) else values
    if not isinstance(values, Iterable) or isinstance(values, str | Set | Mapping):
        return [values]
    return [value for row in values for value in _flat(row)]


def _by_level(term: Term, levels: list[tuple[str, ...]], values: Any) -> list[float]:
    """Labels match as text, since a file's 1 and a dict's "1" are the same level."""
    labels = [set(column) for column in zip(*levels, strict=True)]
    given: dict[tuple[str, ...], float] = {}
    for key, value in values.items():
        parts = key if isinstance(key, tuple) else str(key).split(":", len(labels) - 1)
        level = tuple(map(str, parts))
        if len(level) != len(labels) or not all(map(set.__contains__, labels, level)):
            raise OptionError(
                f"{term.name} has no level {key!r}. It has {listing(map(':'.join, levels))}."
            )
        if level in given:
            raise OptionError(f"Level {key!r} of {term.name} has two effects. Keep one.")
        given[level] = finite(f"An effect of {term.name}", value)
    if missing := [":".join(level) for level in levels if level not in given]:
        raise OptionError(
            f"The effects of {term.name} leave out {listing(missing)}. Give every level one."
        )
    return [given[level] for level in levels]


def finite(name: str, value: object) -> float:
    """A mean or an effect, of either sign."""
    if not isinstance(value, Real) or not _size(value) <= _LARGEST:
        raise OptionError(f"{name} must be a finite number; got {value!r}.")
    return float(value)
