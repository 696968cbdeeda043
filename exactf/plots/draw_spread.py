"""The spread of a randomized p-value: what other draws would give on the same data."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from derive.errors import DataError
from exactf.plots.canvas import BLUE, INK, ORANGE, dress, legend, picture, require
from exactf.plots.labels import literal, term_label
from numeric.analyses.anova_table.records import Draws
from numeric.analyses.anova_table.result import Anova

_LEAST = 1e-300


def draws(result: Anova) -> Figure:
    """For each randomized test, a histogram of p over other draws, and the p that is reported.

    >>> import numeric
    >>> result = numeric.anova(
    ...     "tension ~ position*spool", "examples/filaments.csv", random=["spool"]
    ... )
    >>> draws(result).axes[0].get_title("left").splitlines()
    ['position', 'all reject at 0.05']
    """
    require(result, Anova, "numeric.anova")
    tests = [(t.term, t.test.p, t.test.draws) for t in result.terms if t.test and t.test.draws]
    if not tests:
        raise DataError("No test of this result is randomized, so there are no draws to show.")
    columns = min(2, len(tests))
    rows = math.ceil(len(tests) / columns)
    title = "The p-values that other draws would give"
    figure = picture(title, 2.0 * rows + 0.7, 2.5 + 2.5 * columns)
    key: dict[str, Any] = {}
    for index, (name, p, spread) in enumerate(tests, start=1):
        axes = figure.add_subplot(rows, columns, index)
        key |= _histogram(axes, max(p, _LEAST), spread)
        share = {0.0: "none", 1.0: "all"}.get(spread.rejecting, f"{spread.rejecting:.1%}")
        heading = f"{term_label(name, 42)}\n{share} reject at {spread.alpha:g}"
        axes.set_title(heading, loc="left", **literal(8.5, color=INK))
    legend(figure, [(handle, name) for name, handle in key.items()], len(key))
    return figure


def _histogram(axes: Axes, p: float, spread: Draws) -> dict[str, Any]:
    """Draw one test's draws, and return the entries of the key."""
    values = np.maximum(spread.p_values, _LEAST)
    low, high = min(values.min(), p) * 0.98, min(1, max(values.max(), p) * 1.02)
    logarithmic = high > 20 * low and np.median(values) < 0.15
    edges = (np.geomspace if logarithmic else np.linspace)(low, high, 31)
    if logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(
            LogLocator(subs=(1,) if high > 300 * low else (1, 3), numticks=6)
        )
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.locator_params(axis="x", nbins=4)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    bars = axes.stairs(np.histogram(values, edges)[0], edges, fill=True, color=BLUE, alpha=0.4)
    key = {"other draws": bars, "this draw": axes.axvline(p, color=INK, linewidth=1.5)}
    if low / 2 <= spread.alpha <= 2 * high:
        key[f"p = {spread.alpha:g}"] = axes.axvline(spread.alpha, color=ORANGE, linestyle="--")
    dress(axes, "p, on a log scale" if logarithmic else "p", "draws")
    return key
