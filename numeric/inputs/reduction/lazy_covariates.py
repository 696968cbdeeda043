"""Covariates, weights and transforms inside the user's engine, reduced to stand-in cells.

Every pass is a group-by on the factors, so that rows without a level can be left out by their
labels, as in memory. Cross-products are of deviations from the groups' means. They are taken
twice, the second time of columns made uncorrelated by the first, which keeps the digits of
nearly collinear covariates and of a nearly perfect fit.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from derive.errors import DataError, listing
from derive.model.expressions import Expression
from derive.model.layout import Grouping, Layout
from derive.model.terms import Model
from derive.model.transforms import Shifted, Source, evaluate
from numeric.arrays import Floats
from numeric.engine.cells import Cells, pool
from numeric.inputs.checks.dates import date_warnings
from numeric.inputs.frames.lazy import (
    LazyTable,
    collected_floats,
    few_groups,
    lazy_numbers,
)
from numeric.inputs.reduction.compression import StandIns, stand_in_layout, stand_ins
from numeric.inputs.reduction.covariates import check_varies
from numeric.inputs.reduction.levels import cross_factors
from numeric.inputs.reduction.observations import read_factors, usable_rows
from numeric.inputs.reduction.summaries import with_counts
from numeric.inputs.reduction.weights import bad_weight, check_weight_range
from numeric.inputs.tables.measurements import DAYS, SECONDS, unit_note
from numeric.inputs.tables.numbers import check_spread, nearest_zero
from numeric.inputs.tables.table import counted, quoted

# Eigenvalues of cross-products below this share of the largest are rounding error.
_ROUNDING = 1e-12
_LARGEST = float(np.finfo(float).max)


class _UnsupportedError(DataError):
    """The engine cannot compute a column."""


class _LazySource(Source):
    """The complete rows of a lazy frame. `layout` is that of their factors."""

    def __init__(self, model: Model, table: LazyTable, notes: list[str]) -> None:
        import narwhals as nw

        self.model, self.table, self.made = model, table, 0
        measured = list(dict.fromkeys([*model.measured_columns, *model.response_columns]))
        names = list(dict.fromkeys([*model.factors, *measured]))
        indices = dict(zip(names, table.find(names, notes), strict=True))
        self.indices = [indices[name] for name in model.factors]
        self.keys = [f"key{index}" for index in self.indices] or ["key"]
        self.aliases = {name: f"column{index}" for index, name in enumerate(measured)}
        numbers = [self._numbers(n, indices[n], notes).alias(self.aliases[n]) for n in measured]
        self.frame = table.frame.select(*table.keys(self.indices), *numbers).with_columns(
            *(nw.col(alias).fill_nan(None) for alias in self.aliases.values()), key=nw.lit(0)
        )
        self._drop_incomplete(notes)
        self.weight = None if model.errors.weights is None else self._weight(model.errors.weights)
        for name in measured:
            if where := self.flaw(self.column(name).values):
                raise DataError(
                    f"{quoted(name)} is infinite in {where}. Correct it, or filter it out."
                )

    def _numbers(self, name: str, index: int, notes: list[str]) -> Any:
        import narwhals as nw

        dtype = self.table.schema.dtypes()[index]
        if name not in self.model.covariates.columns or dtype.is_numeric() or dtype == nw.Boolean:
            return lazy_numbers(self.table, index)
        if dtype not in (nw.Date, nw.Datetime) or not self.table.frame.implementation.is_polars():
            raise _UnsupportedError
        micros = nw.nth(index).dt.timestamp("us")
        whole = self.table.frame.select((micros % 86_400_000_000 == 0).all()).collect().item()
        notes.append(unit_note(name, DAYS if whole else SECONDS))
        return micros.cast(nw.Float64) / (86_400e6 if whole else 1e6)

    def _weight(self, name: str) -> Any:
        """Return the column of weights, after checking that each is positive."""
        import narwhals as nw

        weight = self.column(name).values
        present, where = self.lowest(nw.when(weight.is_null()).then(0).otherwise(1))
        if not present:
            raise bad_weight(name, "missing", where)
        low, where = self.lowest(weight)
        if low <= 0:
            raise bad_weight(name, "negative" if low else "zero", where)
        check_weight_range(name, low, -self.lowest(0 - weight)[0])
        return weight

    def _drop_incomplete(self, notes: list[str]) -> None:
        import narwhals as nw

        needed = [name for name in self.aliases if name != self.model.errors.weights]
        present = [~nw.col(self.aliases[name]).is_null() for name in needed]
        so_far = [reduce(operator.and_, present[: end + 1]) for end in range(len(present))]
        flags = {f"n{index}": flag.cast(nw.Int64) for index, flag in enumerate(so_far)}
        totals = [nw.len().alias("rows"), *(nw.col(name).sum() for name in flags)]
        collected = few_groups(self.frame.with_columns(**flags).group_by(self.keys).agg(*totals))
        left = np.array([collected_floats(collected, name) for name in ("rows", *flags)], np.int64)
        groups = self.table.table(collected, self.indices)
        factors = read_factors(self.model, groups, self.indices, notes)
        labelled = usable_rows(groups, factors, notes, rows=lambda at: left[0, at].sum())
        lost = -np.diff(left[:, labelled].sum(axis=1))
        for name, count in zip(needed, lost.tolist(), strict=True):
            notes += [f"{counted(count, 'row')} dropped: {name} is missing."] if count else []
        if not (kept := labelled & (left[-1] > 0)).any():
            raise DataError(" ".join([f"No rows of {self.table.origin} are left.", *notes]))
        self.rows = int(left[-1, kept].sum())
        self.dropped = int(left[0].sum()) - self.rows
        layout, parts = cross_factors(factors, kept, self.rows, notes)
        self.layout: Layout = with_counts(layout, left[-1, kept], parts)
        self.frame = self.frame.filter(so_far[-1])

    def totals(self, **wanted: Sequence[Any]) -> tuple[Grouping, Floats, dict[str, Floats]]:
        """Return each group's combination, its count, and some columns' sum, min or max."""
        import narwhals as nw

        named = {f"{how}{i}": (how, c) for how, all_ in wanted.items() for i, c in enumerate(all_)}
        frame = self.frame.with_columns(**{name: column for name, (_, column) in named.items()})
        totals = [getattr(nw.col(name), how)() for name, (how, _) in named.items()]
        collected = few_groups(frame.group_by(self.keys).agg(nw.len().alias("rows"), *totals))
        groups = self.table.table(collected, self.indices)
        factors = read_factors(self.model, groups, self.indices, [])
        kept = usable_rows(groups, factors, [])
        found = {name: collected_floats(collected, name)[kept] for name in ("rows", *named)}
        blocks = {
            how: np.column_stack([found[f"{how}{i}"] for i in range(len(columns))])
            for how, columns in wanted.items()
        }
        return cross_factors(factors, kept, None, [])[1], found["rows"], blocks

    def column(self, name: str) -> Shifted:
        import narwhals as nw

        return Shifted(nw.col(self.aliases[name]))

    def apply(self, function: str, values: Any) -> Any:
        import narwhals as nw

        # An engine may refuse a value out of range even in a row that is left out.
        if function == "log1p":
            # Kahan's log(u) x / (u - 1), with u the rounded 1 + x, keeps the digits of a tiny x.
            rounded = self.settled(values + 1)
            step = self.settled(nw.when(rounded != 1).then(rounded - 1).otherwise(1.0))
            corrected = self.settled(self.apply("log", rounded) * (values / step))
            return nw.when(rounded != 1).then(corrected).otherwise(values)
        if function.startswith("log"):
            base = {"log2": 2, "log10": 10}.get(function, math.e)
            values = self.settled(values)
            return self.settled(nw.when(values > 0).then(values).otherwise(1.0)).log(base)
        if not hasattr(values, function):
            raise _UnsupportedError
        return getattr(values.abs() if function == "sqrt" else values, function)()

    def means(self, columns: Sequence[Any]) -> list[Any]:
        return list((self.totals(sum=columns)[2]["sum"].sum(axis=0) / self.rows).tolist())

    def lowest(self, values: Any) -> tuple[float, str]:
        parts, _, found = self.totals(min=[values])
        cell = self.layout.cell(int(parts.codes[found["min"].argmin()]))
        where = listing(
            f"{f} is {level}" for f, level in zip(self.model.factors, cell, strict=True)
        )
        return float(found["min"].min()), f"a row where {where}" if where else "a row"

    def flaw(self, values: Any) -> str | None:
        import narwhals as nw

        finite, where = self.lowest(nw.when(values.abs() <= _LARGEST).then(1).otherwise(0))
        return None if finite else where

    def settled(self, values: Any) -> Any:
        import narwhals as nw

        self.made += 1
        self.frame = self.frame.with_columns(values.alias(f"made{self.made}"))
        return nw.col(f"made{self.made}")

    def with_means(self, columns: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """Return the columns, and for each a column with the rough mean of each row's group."""
        import narwhals as nw

        names = [f"value{index}" for index in range(len(columns))]
        kept = [*self.keys, *(self.aliases[name] for name in self.model.errors.columns)]
        frame = self.frame.select(*kept, **dict(zip(names, columns, strict=True)))
        means = frame.group_by(self.keys).agg(*(nw.col(n).mean().alias(f"{n}_") for n in names))
        if frame.implementation.is_polars():
            means = few_groups(means).lazy()
        self.frame = frame.join(means, on=self.keys, how="inner")
        return [nw.col(name) for name in names], [nw.col(f"{name}_") for name in names]


def lazy_covariate_cells(model: Model, table: LazyTable) -> Cells | None:
    """Return cells computed inside the engine, or None if a covariate must be read in memory."""
    notes = list(table.notes)
    try:
        with table.computing():
            return _cells(model, _LazySource(model, table, notes), notes)
    except _UnsupportedError:
        return None


def _cells(model: Model, source: _LazySource, notes: list[str]) -> Cells:
    response = model.transform or Expression(str(model.response))
    parts = [evaluate(each, source) for each in (*model.covariates.expressions, response)]
    flat = [part.values for block in parts for part in block]
    found = source.totals(sum=flat, min=flat, max=flat)[2]
    averages = (found["sum"].sum(axis=0) / source.rows).tolist()
    low, high = found["min"].min(axis=0).tolist(), found["max"].max(axis=0).tolist()
    centres, ranges, centred, start = {}, {}, {}, 0
    for name, block in zip(model.covariates, parts, strict=False):
        check_varies(name, low[start], high[start])
        own = list(zip(block, averages[start:], strict=False))
        centres[name] = np.array([part.offset + mean for part, mean in own])
        ends = np.array([low, high])[:, start : start + len(block)]
        ranges[name] = ends + [part.offset for part in block]
        if name in model.covariates.columns:
            notes += date_warnings(name, ranges[name].ravel().tolist())
        centred[name] = [part.values - mean for part, mean in own]
        start += len(block)
    check_spread(response.name, high[-1] - low[-1])
    offset = nearest_zero(low[-1], high[-1])
    columns = [
        reduce(operator.mul, factors)
        for key in model.covariates.products
        for factors in product(*(centred[name] for name in key[::-1]))
    ]
    layout, log_weights = source.layout, 0.0
    if source.weight is not None:
        groups, _, sums = source.totals(sum=[source.weight, source.apply("log", source.weight)])
        precisions, logs = sums["sum"].T
        layout = replace(layout, weights=np.bincount(groups.codes, precisions) / layout.counts)
        log_weights = float(logs.sum())
    cells = _stand_ins(source, [*columns, flat[-1] - offset])
    if model.covariates:
        summary = stand_in_layout(layout, model.covariates, centres, ranges, cells)
    else:
        groups, precisions = Grouping(cells.parents, layout.size), cells.counts * cells.weights
        summary = layout, *pool(precisions, cells.values[:, 0], cells.within, groups)
    about = offset + parts[-1][0].offset, source.dropped
    return Cells(
        *summary,
        *about,
        compressed=bool(model.covariates),
        notes=tuple(notes),
        log_weights=log_weights,
    )


def _stand_ins(source: _LazySource, columns: list[Any]) -> StandIns:
    """Return cells with the counts, means and centred cross-products of the engine's groups."""
    values, rough = source.with_means(columns)
    deviations = [source.settled(value - mean) for value, mean in zip(values, rough, strict=True)]
    *_, crossed, constant = _cross_products(source, deviations, values, rough)
    pooled = crossed.sum(axis=0)
    varies = ~constant.all(axis=0) & (pooled.diagonal() > 0)
    scales = np.sqrt(np.where(varies, pooled.diagonal(), 1))
    sizes, axes = np.linalg.eigh(pooled * np.outer(varies / scales, varies / scales))
    sizes = np.sqrt(np.maximum(sizes, _ROUNDING))
    forward, back = (varies / scales)[:, None] * axes / sizes, sizes[:, None] * axes.T * scales
    whitened = [
        source.settled(reduce(operator.add, map(operator.mul, deviations, mix)))
        for mix in forward.T.tolist()
    ]
    groups, counts, weights, means, crossed, constant = _cross_products(
        source, whitened, values, rough
    )
    sizes, axes = np.linalg.eigh(crossed)
    sizes = np.sqrt(np.where(sizes > _ROUNDING * np.abs(sizes[:, -1:]), sizes, 0))
    roots = (sizes[:, :, None] * axes.transpose(0, 2, 1)) @ back
    cells = stand_ins(counts.astype(np.int64), means, roots * ~constant[:, None, :], weights)
    return cells._replace(parents=groups.codes[cells.parents])


def _cross_products(
    source: _LazySource, columns: list[Any], values: list[Any], rough: list[Any]
) -> tuple[Grouping, Floats, Floats, Floats, Floats, Any]:
    """Return the groups and their moments.

    These are their counts and mean weights, the means of `values`, the centred cross-products of
    `columns`, and where `values` are constant.
    """
    width, (first, second) = len(columns), np.triu_indices(len(columns))
    pairs = [columns[i] * columns[j] for i, j in zip(first, second, strict=True)]
    sums = [*columns, *map(operator.sub, values, rough), *pairs]
    if source.weight is not None:
        sums = [*(source.weight * column for column in sums), source.weight]
    groups, counts, found = source.totals(sum=sums, min=values, max=[*values, *rough])
    precisions = counts if source.weight is None else found["sum"][:, -1]
    shift, correction, products = np.split(found["sum"], [width, 2 * width], axis=1)
    crossed = np.empty((len(counts), width, width))
    crossed[:, first, second] = crossed[:, second, first] = products[:, : len(pairs)]
    crossed -= shift[:, :, None] * shift[:, None, :] / precisions[:, None, None]
    high, centre = np.split(found["max"], 2, axis=1)
    constant = found["min"] == high
    means = np.where(constant, high, centre + correction / precisions[:, None])
    return groups, counts, precisions / counts, means, crossed, constant
