"""A note for clearly unequal cell variances, cheap enough to look for on every analysis.

Bartlett's statistic is ``M = f log(pooled variance) - sum(f_c log(variance_c))``, with ``f_c`` the
df of cell ``c`` and ``f`` their sum. Its usual chi-square reference drifts when there are many
cells of two or three rows, so it is referred to the gamma law that has its exact null mean and
variance. With many rows any difference is significant, so the spread must also be large.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import digamma, gammaincc, zeta

from derive.display.printout import figure
from derive.errors import listing
from derive.model.averaging import fixed_factors
from derive.model.design import Design
from derive.model.layout import Grouping, Layout
from derive.model.rewriting import formula_with
from derive.model.tokens import spelled
from numeric.analyses.robust.scope import robust_terms
from numeric.arrays import Floats
from numeric.engine.cells import Cells

LEVEL = 1e-3

LARGE_SPREAD = 0.1
"""The log of arithmetic over geometric mean variance: two groups in the ratio 2.5 reach it."""

_MOST_GROUPS = 24
"""With more, a variance for each group is seldom what the reader wants, and the tests are slow."""

_TIED = 1e-14
"""A variance below this share of the pooled one comes of tied values, and has no logarithm."""


def unequal_variance_note(design: Design, cells: Cells) -> str | None:
    """Return a warning if the errors' variances clearly differ, and otherwise None.

    With covariates, each combination of the factors is judged by the residuals from its own
    regression on them. Failing that, rows with the same values of the covariates are compared.
    """
    if design.model.errors.has_parameters:
        return None
    layout, true = cells.layout, cells.true or cells
    groups, found = layout.grouping(layout.factors), None
    if layout.centres and (found := _widest(*(sums := _residual_sums(cells, groups)))):
        cell = layout.cell(groups.members[found[0]])
        written = _error_groups(design, layout.merged(groups), *sums)
    elif found := _widest(*(sums := (true.within, true.layout.counts - 1.0))):
        columns = {name: true.layout.columns([name])[found[0]] for name in layout.centres}
        values = (f"{name} = {own[0]:.6g}" for name, own in columns.items() if len(own) == 1)
        cell = (*true.layout.cell(found[0]), *values)
        written = _error_groups(design, true.layout, *sums)
    else:
        return None
    note = (
        f"The cell variances are clearly unequal, or the errors have outliers (Bartlett's test, "
        f"p < {LEVEL}): the residual SD is {figure(found[1], 3)} in cell "
        f"({', '.join(map(str, cell))}) and {figure(found[2], 3)} pooled. The F tests are exact "
        "only for normal errors of one variance."
    )
    if terms := robust_terms(design):
        note += (
            " The robust test (numeric.robust_test, exactf robust) of "
            f"{listing(term.name for term in terms)} needs neither, but needs many levels."
        )
    else:
        note += " Look at the residuals; a transformation of the response may help."
    if written:
        formula = formula_with(design.model, f"Residual({written})")
        note += f" To give each level of {written} its own variance, write: {formula}"
    return note


def _error_groups(design: Design, layout: Layout, sums: Floats, df: Floats) -> str | None:
    """Return the factors whose levels best explain these cells' variances, by Schwarz's criterion;
    or None if none beat one variance. Fixed factors come first, singly or all crossed."""

    def criterion(factors: Sequence[str]) -> float:
        groups = layout.grouping(factors)
        totals, own = np.bincount(groups.codes, sums), np.bincount(groups.codes, df)
        if groups.size > _MOST_GROUPS or not (own.all() and totals.all()):
            return np.inf
        return float(own @ np.log(totals / own) + groups.size * np.log(df.sum()))

    fixed = fixed_factors(design.model)
    for options in ([*zip(fixed), fixed], zip(layout.factors)):
        if best := min([(), *options], key=criterion):
            return ":".join(map(spelled, best))
    return None


def _widest(sums: Floats, df: Floats) -> tuple[int, float, float] | None:
    """Return the index of the largest of clearly unequal variances, its SD, and the pooled SD."""
    if not 0 < sums.sum() < np.inf or not df.any():
        return None
    pooled = sums.sum() / df.sum()
    usable = np.flatnonzero((df > 0) & (sums > _TIED * pooled * df))
    if len(usable) < 2:
        return None
    variances = sums[usable] / df[usable]
    p, spread = bartlett(variances, df[usable])
    if p > LEVEL or spread < LARGE_SPREAD:
        return None
    return usable[variances.argmax()], np.sqrt(variances.max()), np.sqrt(pooled)


def _residual_sums(cells: Cells, groups: Grouping) -> tuple[Floats, Floats]:
    """Return each group's residual sum of squares on the covariates, and its df. All the groups
    are regressed at once, by Gram-Schmidt."""
    layout = cells.layout

    def total(values: Floats) -> Floats:
        return np.bincount(groups.codes, layout.precisions * values).astype(float)

    columns = [np.ones(layout.size), *(c for block in layout.products.values() for c in block.T)]
    floors = [_TIED * total(column**2) for column in columns]
    columns.append(cells.means)
    df = np.bincount(groups.codes, layout.counts).astype(float)
    for floor in floors:
        first = columns.pop(0)
        squares = np.where((squares := total(first**2)) > floor, squares, np.inf)
        columns = [c - first * (total(first * c) / squares)[groups.codes] for c in columns]
        df -= np.isfinite(squares)
    return (total(columns[0] ** 2) + np.bincount(groups.codes, cells.within)) * (df > 0), df


def bartlett(variances: Floats, df: Floats) -> tuple[float, float]:
    """Return Bartlett's p, and the spread of the true variances on the scale of `LARGE_SPREAD`.

    The spread is taken with the cells weighted by df and weighted equally, and is the larger of
    the two: a few small cells with a large variance mislead an F test the most.
    """
    total = df.sum()
    relative = variances / (df @ variances / total)
    logs = np.log(relative)
    statistic = max(0.0, -df @ logs)
    sizes, repeats = np.unique(df, return_counts=True)
    mean = repeats @ (sizes * _log_bias(sizes)) - total * _log_bias(total)
    variance = repeats @ _excess_variance(sizes) - _excess_variance(total)
    p = gammaincc(mean**2 / variance, statistic * mean / variance)
    unweighted = np.log(relative.mean()) - logs.mean() - repeats @ _log_bias(sizes) / len(df)
    return float(p), float(max((statistic - mean) / total, unweighted))


def _log_bias(df: Floats) -> Floats:
    """``-E log(chi2(df) / df)``."""
    return np.log(df / 2) - digamma(df / 2)


def _excess_variance(df: Floats) -> Floats:
    """``Var(df log chi2(df)) - 2 df``; the ``2 df`` cancel between the cells and their pool."""
    return df**2 * zeta(2, df / 2) - 2 * df
