"""The values of covariates: one walk of an expression's tree, over any kind of column.

A value travels with an offset that is yet to be added, so that centring a timestamp, or taking
its orthogonal polynomials, costs no digits.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from derive.errors import DataError
from derive.model.expressions import ELEMENTWISE, Expression

_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
_LOWER_LIMITS = {"log": 0, "log2": 0, "log10": 0, "log1p": -1, "sqrt": 0}

# The mean square of a polynomial that is only rounding error, when its parent's is 1.
_VANISHED = 1e-24


class Shifted(NamedTuple):
    """The numbers ``values + offset``."""

    values: Any
    offset: Any = 0

    @property
    def whole(self) -> Any:
        return self.values if self.offset == 0 else self.values + self.offset


class Source(ABC):
    """Columns that support arithmetic, over the `rows` observations that are analysed."""

    rows: Any

    @abstractmethod
    def column(self, name: str) -> Shifted: ...

    @abstractmethod
    def apply(self, function: str, values: Any) -> Any:
        """Return the values under one of the functions in `ELEMENTWISE`."""

    @abstractmethod
    def means(self, columns: Sequence[Any]) -> list[Any]: ...

    @abstractmethod
    def lowest(self, values: Any) -> tuple[float, str]:
        """The least value, and where it is."""

    @abstractmethod
    def flaw(self, values: Any) -> str | None:
        """Where a value is infinite or undefined, if one is."""

    def settled(self, values: Any) -> Any:
        """The same values, in a form that is cheap to use many times."""
        return values

    def root(self, number: Any) -> Any:
        return float(number) ** 0.5

    def constant(self, expression: Expression) -> Any:
        with np.errstate(all="ignore"):
            value = float(_constant(expression, np.float64, np))
        if not np.isfinite(value):
            raise DataError(f"{expression.name} is infinite or undefined. Correct the formula.")
        return value


def _constant(expression: Expression, number: Callable[[str], Any], library: Any) -> Any:
    name, parts = expression.operator, [_constant(e, number, library) for e in expression.arguments]
    if not parts:
        return library.pi if name == "pi" else number(expression.name)
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*parts)
    if name in ("center", "scale"):
        raise DataError(f"{expression.name} has no column in it. Correct the formula.")
    if name == "I":
        return parts[0]
    return getattr(np, name)(parts[0]) if library is np else _exactly(name, parts[0])


def _exactly(function: str, value: Any) -> Any:
    if function in ("log2", "log10"):
        return sympy.log(value, int(function[3:]))
    return sympy.log(1 + value) if function == "log1p" else getattr(sympy, function)(value)


def evaluate(expression: Expression, source: Source) -> list[Shifted]:
    """The expression's columns: one, or as many as a polynomial's degree."""
    with np.errstate(all="ignore"):
        if expression.operator == "poly":
            return [Shifted(column) for column in _orthogonal(expression, source)]
        if expression.operator != "powers":
            return [_finite(expression, _walk(expression, source), source)]
        base = _walk(expression.arguments[0], source)
        powers = [Shifted(base.whole**power) for power in range(2, expression.width + 1)]
        return [_finite(expression, column, source) for column in (base, *powers)]


def _finite(expression: Expression, found: Shifted, source: Source) -> Shifted:
    if expression.operator != "column" and (location := source.flaw(found.values)):
        raise DataError(
            f"{expression.name} is infinite or undefined in {location}. Correct that value, or "
            "change the transform."
        )
    return found


def _walk(expression: Expression, source: Source) -> Shifted:
    name = expression.operator
    if name == "column":
        return source.column(expression.name)
    if not expression.columns:
        return Shifted(0, source.constant(expression))
    first, *rest = (_walk(argument, source) for argument in expression.arguments)
    if name in ("+", "-"):
        return Shifted(*map(_ARITHMETIC[name], first, rest[0]))
    if name in _ARITHMETIC:
        return Shifted(_ARITHMETIC[name](first.whole, rest[0].whole))
    if name == "I":
        return first
    _finite(expression.arguments[0], first, source)
    if name in ELEMENTWISE:
        _check_range(expression, first.whole, source)
        return Shifted(source.apply(name, first.whole))
    if name == "center":
        return Shifted(_centred(first.values, source))
    unit = _standardized(expression, first.values, source)
    return Shifted(unit * source.root((source.rows - source.constant(_ONE)) / source.rows))


_ONE = Expression("1", "number")


def _check_range(call: Expression, values: Any, source: Source) -> None:
    if (limit := _LOWER_LIMITS.get(call.operator)) is None:
        return
    least, location = source.lowest(values)
    if least < limit or (least == limit and call.operator != "sqrt"):
        needed = "of 0 or more" if call.operator == "sqrt" else f"above {limit}"
        inner = call.arguments[0].name
        raise DataError(
            f"{call.name} needs values {needed}, but {inner} is {least:g} in {location}. Correct "
            "it, or add a constant, as in "
            f"{call.operator}({inner} + {np.floor(limit - least) + 1:g})."
        )


def _centred(values: Any, source: Source) -> Any:
    """Return the values less their mean. A second pass takes off what rounding left."""
    for _ in range(2):
        values = source.settled(values - source.means([values])[0])
    return values


def _standardized(call: Expression, values: Any, source: Source) -> Any:
    """Return the values scaled to mean 0 and mean square 1."""
    centred = _centred(values, source)
    [square] = source.means([centred * centred])
    if square == 0:
        raise constant_covariate(call.arguments[0].name)
    return source.settled(centred / source.root(square))


def _orthogonal(call: Expression, source: Source) -> list[Any]:
    """Return R's orthogonal polynomials: each of length 1, with a positive leading coefficient.

    Each is x times the one before, made orthogonal to all the earlier ones twice over.
    """
    inner = call.arguments[0]
    basis = [_standardized(call, _finite(inner, _walk(inner, source), source).values, source)]
    while len(basis) < call.width:
        column = basis[0] * basis[-1]
        for _ in range(2):
            mean, *shares = source.means([column, *(column * earlier for earlier in basis)])
            parts = (earlier * share for earlier, share in zip(basis, shares, strict=True))
            column = source.settled(column - sum(parts, mean))
        [square] = source.means([column * column])
        if not getattr(square, "free_symbols", None) and square < _VANISHED:
            raise DataError(
                f"{call.name} needs more than {call.width} different values of {inner.name}, but "
                f"there are {len(basis) + 1}. Use a degree of {len(basis)} or less."
            )
        basis.append(source.settled(column / source.root(square)))
    return [column / source.root(source.rows) for column in basis]


def constant_covariate(name: str) -> DataError:
    return DataError(
        f"The covariate {name} has the same value in every row that is analysed, so it has no "
        "slope. Drop it from the model."
    )


def product_of(blocks: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Every product of one column from each block, the first block's varying fastest."""
    product = blocks[0]
    for block in blocks[1:]:
        product = (block[:, :, None] * product[:, None, :]).reshape(len(block), -1)
    return product


def tidy(values: NDArray[Any]) -> NDArray[Any]:
    """Exact values in lowest terms. Floats are left as they are."""
    if values.dtype != object:
        return values
    lowest_terms = np.frompyfunc(lambda v: v if v.is_Rational else sympy.cancel(v), 1, 1)
    return np.asarray(lowest_terms(values), dtype=object)


class ExactSource(Source):
    """SymPy values, one for each of the cells, which have these names and counts."""

    def __init__(
        self, columns: Mapping[str, NDArray[Any]], cells: Sequence[Any], counts: Sequence[Any]
    ) -> None:
        self.columns, self.cells = columns, cells
        self.counts = np.array([sympy.S.One * count for count in counts], dtype=object)
        self.rows = self.counts.sum()

    def column(self, name: str) -> Shifted:
        return Shifted(self.columns[name])

    def apply(self, function: str, values: Any) -> Any:
        return np.array([_exactly(function, value) for value in values], dtype=object)

    def means(self, columns: Sequence[Any]) -> list[Any]:
        return [sympy.cancel((self.counts * column).sum() / self.rows) for column in columns]

    def lowest(self, values: Any) -> tuple[float, str]:
        known = [float(value) if value.is_number else np.inf for value in values]
        return min(known), f"the cell {self.cells[int(np.argmin(known))]!r}"

    def flaw(self, values: Any) -> str | None:
        pairs = zip(self.cells, values, strict=True)
        return next((f"the cell {c!r}" for c, v in pairs if v.is_number and not v.is_real), None)

    def settled(self, values: Any) -> Any:
        return tidy(values)

    def root(self, number: Any) -> Any:
        return sympy.sqrt(number)

    def constant(self, expression: Expression) -> Any:
        super().constant(expression)
        return _constant(expression, sympy.Rational, sympy)
