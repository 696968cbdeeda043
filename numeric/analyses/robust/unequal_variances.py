"""A note for clearly unequal cell variances, cheap enough to look for on every analysis.

Bartlett's statistic is ``M = f log(pooled variance) - sum(f_c log(variance_c))``, with ``f_c`` the
df of cell ``c`` and ``f`` their sum. Its usual chi-square reference drifts when there are many
cells of two or three rows, so it is referred to the gamma law that has its exact null mean and
variance. With many rows any difference is significant, so the spread must also be large.
"""

import numpy as np
from scipy.special import digamma, gammaincc, zeta

from derive.display.printout import figure
from derive.errors import listing
from derive.model.design import Design
from numeric.analyses.robust.scope import robust_terms
from numeric.arrays import Floats
from numeric.engine.cells import Cells

LEVEL = 1e-3

LARGE_SPREAD = 0.1
"""The log of arithmetic over geometric mean variance: two groups in the ratio 2.5 reach it."""

_TIED = 1e-14
"""A variance below this share of the pooled one comes of tied values, and has no logarithm."""


def unequal_variance_note(design: Design, cells: Cells) -> str | None:
    """What to tell the reader if the cell variances clearly differ, and otherwise None."""
    cells = cells.true or cells
    df = cells.layout.counts - 1.0
    total = cells.within.sum()
    if not 0 < total < np.inf or not df.any():
        return None
    pooled = total / df.sum()
    usable = np.flatnonzero((df > 0) & (cells.within > _TIED * pooled * df))
    if len(usable) < 2:
        return None
    df = df[usable]
    variances = cells.within[usable] / df
    p, spread = bartlett(variances, df)
    if p > LEVEL or spread < LARGE_SPREAD:
        return None
    widest = ", ".join(map(str, cells.layout.cell(usable[variances.argmax()])))
    note = (
        f"The cell variances are clearly unequal, or the errors have outliers (Bartlett's test, "
        f"p < {LEVEL}): the SD is {figure(np.sqrt(variances.max()), 3)} in cell ({widest}) and "
        f"{figure(np.sqrt(pooled), 3)} pooled. The F tests are exact only "
        "for normal errors of one variance."
    )
    if terms := robust_terms(design):
        return (
            f"{note} The robust test (numeric.robust_test, exactf robust) of "
            f"{listing(term.name for term in terms)} needs neither, but needs many levels."
        )
    return f"{note} Look at the residuals; a transformation of the response may help."


def bartlett(variances: Floats, df: Floats) -> tuple[float, float]:
    """Bartlett's p, and the spread of the true variances, on the scale of `LARGE_SPREAD`.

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
