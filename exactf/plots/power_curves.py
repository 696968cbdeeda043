"""A power curve, with its lower bound or its simulation error."""

import numpy as np
from matplotlib.figure import Figure

from exactf.plots.canvas import BLUE, GREY, ORANGE, PALE, dress, legend, picture, require
from numeric.analyses.planning.power_results import PowerCurve


def power(result: PowerCurve) -> Figure:
    """The power against the term's variance, or against a multiple of its fixed effects.

    >>> import numeric
    >>> curve = numeric.power_curve(
    ...     "(1|A)", term="A", levels={"A": 6}, replicates=4, variances={"Residual": 1}
    ... )
    >>> power(curve).get_suptitle()
    'Power of the exact test of A, with 24 rows'
    """
    require(result, PowerCurve, "numeric.power_curve")
    kind = "exact" if result.exact else "approximate"
    claim = "" if not result.ratio else f" (variance ratio at most {result.ratio:g})"
    title = f"Power of the {kind} test of {result.term}{claim}, with {result.n:,} rows"
    figure = picture(title, 3.8, 6.5)
    axes = figure.subplots()
    order = np.argsort(result.values)
    x, y = np.take(result.values, order), np.take(result.power, order)
    (line,) = axes.plot(x, y, "o-", color=BLUE, markersize=3 * (len(x) <= 50), clip_on=False)
    key: list[tuple[object, str]] = [(line, "simulated power" if result.simulations else "power")]
    if result.standard_error is not None:
        half_width = 2 * np.take(result.standard_error, order)
        band = axes.fill_between(
            x, y - half_width, y + half_width, color=BLUE, alpha=0.2, linewidth=0
        )
        key.append((band, "two standard errors"))
    if result.lower_bound is not None and not np.allclose(result.lower_bound, result.power):
        (bound,) = axes.plot(x, np.take(result.lower_bound, order), "--", color=ORANGE)
        key.append((bound, "lower bound"))
    key.append((axes.axhline(result.alpha, color=GREY, ls=":"), f"alpha = {result.alpha:g}"))
    axes.set_ylim(0, 1)
    axes.grid(axis="y", color=PALE, linewidth=0.6)
    what = "variance of" if result.axis == "variance" else "multiple of the stated effects of"
    dress(axes, f"{what} {result.term}", "power")
    legend(figure, key, len(key))
    return figure
