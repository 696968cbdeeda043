"""A layout: which cells hold observations, and how many."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from itertools import combinations
from numbers import Rational, Real
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import sympy
from numpy.typing import NDArray

from derive.errors import DataError, LimitError, listing
from derive.model.expressions import Covariates
from derive.model.transforms import ExactSource, constant_covariate, evaluate, product_of, tidy

MAX_CELLS = 5_000_000
MAX_COUNT = 10**12

Codes: TypeAlias = NDArray[np.int64]


def renumber(codes: Codes, bound: int) -> tuple[Codes, int]:
    """Close the gaps in codes that lie below `bound`, keeping their order; and count them."""
    if bound > 8 * len(codes) + 1024:
        distinct, codes = np.unique(codes, return_inverse=True)
        return codes, len(distinct)
    used = np.zeros(bound, dtype=bool)
    used[codes] = True
    if used.all():
        return codes.astype(np.int64, copy=False), bound
    return (np.cumsum(used) - 1)[codes], int(used.sum())


def occurrence(codes: NDArray[Any]) -> Codes:
    """For each item, how many with the same code come before it."""
    order = np.argsort(codes, kind="stable")
    indices = np.empty(len(codes), dtype=np.int64)
    indices[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return indices


@dataclass(frozen=True, eq=False)
class Grouping:
    """A partition: item ``i`` is in group ``codes[i]``, and no group below `size` is empty."""

    codes: Codes
    size: int

    @classmethod
    def whole(cls, items: int) -> "Grouping":
        """All items in one group: the intercept."""
        return cls(np.zeros(items, dtype=np.int64), 1)

    @classmethod
    def apart(cls, items: int) -> "Grouping":
        """Every item in a group of its own."""
        return cls(np.arange(items), items)

    @cached_property
    def members(self) -> Codes:
        """One item of each group."""
        members = np.empty(self.size, dtype=np.int64)
        members[self.codes] = np.arange(len(self.codes))
        return members

    def cross(self, other: "Grouping") -> "Grouping":
        """The combinations that occur, in lexical order."""
        return Grouping(*renumber(self.codes * other.size + other.codes, self.size * other.size))

    def refines(self, other: "Grouping") -> bool:
        """Whether each of these groups lies inside one group of `other`."""
        if other is self or other.size == 1 or self.size == len(self.codes):
            return True
        if self.size >= other.size and other not in self._refined:
            parents = other.codes[self.members]
            self._refined[other] = np.array_equal(parents[self.codes], other.codes)
        return self._refined.get(other, False)

    @cached_property
    def _refined(self) -> "WeakKeyDictionary[Grouping, bool]":
        return WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle leaves out what is only remembered."""
        return Grouping, (self.codes, self.size)


@dataclass(frozen=True, eq=False)
class Layout:
    """The occupied cells.

    Cell ``c`` has level ``labels[f][codes[f][c]]`` of factor ``f``, and every label is used.
    `counts` is an integer array, or an object array of SymPy values if any count is a symbol.
    With known weights, `weights` holds the mean weight of each cell's rows. Degrees of freedom
    come from the `counts`, and the variance of a cell's mean from the `precisions`.

    With covariates, several cells may have the same levels. `centres` holds each covariate's mean
    over the rows (k numbers for a polynomial), and `products` the cells x k values of products of
    centred covariates. Both are floats, or SymPy values in object arrays. Read them by `columns`.
    Cells that only stand in for the rows need not reach the covariates' extremes, so `ranges` then
    holds each one's least and greatest values.
    """

    factors: tuple[str, ...]
    labels: tuple[Sequence[Any], ...]
    codes: tuple[Codes, ...]
    counts: NDArray[Any]
    centres: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    products: Mapping[tuple[str, ...], NDArray[Any]] = field(default_factory=dict)
    ranges: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    weights: NDArray[Any] | None = None

    @property
    def size(self) -> int:
        return len(self.counts)

    @cached_property
    def precisions(self) -> NDArray[Any]:
        """Each cell's sum of weights: its mean has the variance ``var(Residual) / precision``."""
        return self.counts if self.weights is None else self.counts * self.weights

    @property
    def symbolic(self) -> bool:
        return self.counts.dtype == object

    @property
    def rows(self) -> Any:
        """The number of observations: an int, or a SymPy expression."""
        return self.counts.sum() if self.symbolic else int(self.counts.sum())

    def cell(self, index: int, factors: Sequence[str] | None = None) -> tuple[Any, ...]:
        """The levels of one cell, for all factors or the given ones."""
        indices = map(self.factors.index, self.factors if factors is None else factors)
        return tuple(self.labels[f][self.codes[f][index]] for f in indices)

    def grouping(self, factors: Sequence[str]) -> Grouping:
        """The cells, grouped by the levels of these factors."""
        key = tuple(factors)
        if key not in self._groupings:
            index = self.factors.index(key[-1])
            last = Grouping(self.codes[index], len(self.labels[index]))
            self._groupings[key] = self.grouping(key[:-1]).cross(last) if key[:-1] else last
        return self._groupings[key]

    def columns(self, covariates: Sequence[str], centred: Collection[str] = ()) -> NDArray[Any]:
        """The product of these covariates in each cell, with the `centred` ones less their means.

        It is ``prod (u + centre)`` multiplied out, where the products of the centred u are known.
        The first covariate's columns vary fastest, as in R.
        """
        exact = any(centre.dtype == object for centre in self.centres.values())
        ones = np.full((self.size, 1), sympy.S.One if exact else 1.0)
        raw = [name for name in covariates if name not in centred]
        total = 0 * ones.reshape(-1, *[1] * len(covariates))
        for count in range(len(raw) + 1):
            for fixed in combinations(raw, count):
                varying = tuple(name for name in covariates if name not in fixed)
                shape = [len(self.centres[n]) if n in varying else 1 for n in covariates[::-1]]
                part = (self.products[varying] if varying else ones).reshape(self.size, *shape)
                for name in fixed:
                    part = part * self.centres[name].reshape(-1, *[1] * covariates.index(name))
                total = total + part
        return tidy(total.reshape(self.size, -1))

    def spread(self, covariate: str) -> NDArray[Any]:
        """The standard deviation of each of its columns over the rows. They must be floats."""
        values, shares = self.products[covariate,], self.precisions / self.precisions.sum()
        return np.sqrt(shares @ np.square(values - shares @ values))

    def extremes(self, covariate: str) -> NDArray[Any]:
        """A row of the least values of its columns, and one of the greatest."""
        if covariate in self.ranges:
            return self.ranges[covariate]
        values = self.columns([covariate])
        return np.array([values.min(axis=0), values.max(axis=0)])

    def split(
        self, parents: Codes, counts: NDArray[Any], weights: NDArray[Any] | None = None
    ) -> "Layout":
        """New cells with these counts and weights, each with the levels of one of the old."""
        codes = tuple(own[parents] for own in self.codes)
        return Layout(self.factors, self.labels, codes, counts, weights=weights)

    def merged(self, groups: Grouping) -> "Layout":
        """One cell for each group of cells, with the levels of one of them and no covariates."""
        counts = np.zeros(groups.size, dtype=self.counts.dtype)
        np.add.at(counts, groups.codes, self.counts)
        if self.weights is None:
            return self.split(groups.members, counts)
        precisions = np.zeros(groups.size, dtype=self.precisions.dtype)
        np.add.at(precisions, groups.codes, self.precisions)
        return self.split(groups.members, counts, precisions / counts)

    def select(self, cells: Codes) -> "Layout":
        """These cells alone, with the covariates' centres as they were."""
        used = [np.unique(codes[cells], return_inverse=True) for codes in self.codes]
        labels = (
            tuple(own[i] for i in kept) for own, (kept, _) in zip(self.labels, used, strict=True)
        )
        return replace(
            self,
            labels=tuple(labels),
            codes=tuple(codes for _, codes in used),
            counts=self.counts[cells],
            weights=None if self.weights is None else self.weights[cells],
            products={key: values[cells] for key, values in self.products.items()},
        )

    @cached_property
    def _groupings(self) -> dict[tuple[str, ...], Grouping]:
        return {(): Grouping.whole(self.size)}


def size_symbol(name: str) -> sympy.Symbol:
    """The symbol that stands for a count or a number of levels. The name is never evaluated."""
    return sympy.Symbol(name)


def layout_from_mapping(
    cells: Mapping[Any, Any],
    factors: Sequence[str],
    covariates: Covariates | None = None,
    weights: str | None = None,
) -> Layout:
    """A layout from ``{(level, ...): count}``. Cells keep their order; a count of 0 is empty.

    With a model's `covariates`, a key goes on with the values of their columns, which stay exact.
    With the name of its `weights`, a key ends with the weight of each of the cell's rows.

    >>> layout_from_mapping({("a", 1): 2, ("a", 2): "n", ("b", 1): 0}, ["A", "B"]).rows
    n + 2
    """
    if not isinstance(cells, Mapping):
        raise DataError(
            "A layout maps each cell to its count, as {(1, 1): 2, (1, 2): 3}; "
            f"got a {type(cells).__name__}."
        )
    if len(cells) > MAX_CELLS:
        raise LimitError(f"The layout has over {MAX_CELLS:,} cells. Use fewer levels.")
    names = [*factors, *(covariates.columns if covariates else ())]
    if weights is not None and weights not in names[len(factors) :]:
        names.append(weights)
    occupied: dict[tuple[Any, ...], Any] = {}
    for key, value in cells.items():
        cell = key if isinstance(key, tuple) else (key,)
        if len(cell) != len(names):
            raise DataError(
                f"The cell {key!r} has {len(cell)} level(s). Give one for each of "
                f"{listing(names)}, in that order."
            )
        if cell in occupied:
            raise DataError(f"The cell {key!r} is listed twice. Give it one count.")
        if (count := _count(key, value)) != 0:
            occupied[cell] = count
    if not occupied:
        raise DataError("The layout has no observations. Give at least one cell a count.")
    labels, codes = [], []
    for column in list(zip(*occupied, strict=True))[: len(factors)]:
        index = {label: code for code, label in enumerate(dict.fromkeys(column))}
        labels.append(tuple(index))
        codes.append(np.array([index[label] for label in column], dtype=np.int64))
    if all(isinstance(count, int) for count in occupied.values()):
        counts = np.array(list(occupied.values()), dtype=np.int64)
    else:
        counts = np.array([sympy.S.One * count for count in occupied.values()], dtype=object)
    layout = Layout(tuple(factors), tuple(labels), tuple(codes), counts)
    if weights is not None:
        position = names.index(weights, len(factors))
        values = [_exact_weight(cell, cell[position]) for cell in occupied]
        layout = replace(layout, weights=np.array(values, dtype=object))
    if covariates:
        return _with_exact(layout, covariates, list(occupied))
    return layout if weights is None else layout.merged(layout.grouping(factors))


def _exact_weight(cell: object, value: Any) -> Any:
    if isinstance(value, Real | Decimal) and 0 < float(value) < np.inf:
        return _exact_value(cell, "weight", value)
    raise DataError(f"The weight in the cell {cell!r} is {value!r}. Give a positive number.")


def _with_exact(layout: Layout, covariates: Covariates, keys: list[tuple[Any, ...]]) -> Layout:
    columns = {
        name: np.array([_exact_value(key, name, key[index]) for key in keys], dtype=object)
        for index, name in enumerate(covariates.columns, len(layout.factors))
    }
    source = ExactSource(columns, keys, layout.counts.tolist())
    centres, centred = {}, {}
    for expression in covariates.expressions:
        name, values = expression.name, [part.whole for part in evaluate(expression, source)]
        centres[name] = np.array(source.means(values), dtype=object)
        centred[name] = tidy(np.column_stack(values) - centres[name])
        if (centred[name] == 0).all():
            raise constant_covariate(name)
    products = {key: tidy(product_of([centred[n] for n in key])) for key in covariates.products}
    return replace(layout, centres=centres, products=products)


def _exact_value(cell: object, name: str, value: Any) -> Any:
    """Return a covariate's value as a symbol or a rational. A float is taken as it prints."""
    if isinstance(value, str) and value.strip().isidentifier():
        return size_symbol(value.strip())
    if isinstance(value, Rational):
        return sympy.Rational(int(value.numerator), int(value.denominator))
    if isinstance(value, Real | Decimal) and np.isfinite(float(value)):
        return sympy.Rational(*Decimal(str(value)).as_integer_ratio())
    if isinstance(value, sympy.Expr) and (value.free_symbols or value.is_real):
        return value
    raise DataError(
        f"The covariate {name} is {value!r} in the cell {cell!r}. Give a finite number, or the "
        "name of a symbol."
    )


def parse_size(value: Any) -> Any:
    """An int up to `MAX_COUNT`, or a SymPy expression in symbols; None if it is neither."""
    if isinstance(value, str):
        text = value.strip()
        if text.isidentifier():
            return size_symbol(text)
        if text.isdecimal() and len(text) < 20:
            value = int(text)
    if isinstance(value, sympy.Expr) and value.free_symbols:
        return value
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    in_range = is_number and 0 <= value <= MAX_COUNT
    return int(value) if in_range and float(value).is_integer() else None


def _count(cell: object, value: Any) -> Any:
    if (count := parse_size(value)) is None:
        raise DataError(
            f"The count of cell {cell!r} is {value!r}. Give a whole number from 0 to "
            f"{MAX_COUNT:,}, or the name of a symbol."
        )
    return count
