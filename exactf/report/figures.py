"""The report's pictures, each with a caption on how to read it and a text to stand in for it."""

import base64
import io
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from typing import Any

from derive.display.printout import plain
from derive.errors import ExactfError, listing
from derive.model.averaging import averaging_of
from exactf import plots
from exactf.plots.sources import Analysis, data_of, response_name
from numeric.analyses.anova_table.result import Anova
from numeric.analyses.means.result import Contrasts
from numeric.analyses.measurement.gauge_result import Gauge

_DPI = 144
_MOST_NAMED = 130
"""More cells than this cannot be named, and if each has one row their chart shows only noise."""


def means_figure(comparisons: Sequence[Contrasts], differences: bool = False) -> str:
    from exactf.plots.adjusted_means import draw_means
    from exactf.plots.differences import difference_lines

    first = comparisons[0]
    below = ", which is drawn below them" * bool(differences and difference_lines(first))
    caption = (
        "Each mean has its own interval. These can overlap where the means clearly differ, so "
        f"judge a difference by the interval of the difference{below}."
    )
    alone = [each for each in comparisons if len(each.means) > 2 and not each.within]
    if any(len(set(each.letters.values())) > 1 for each in alone):
        caption += " Means that share a letter do not differ significantly."
    if first in alone and first.control is not None:
        caption += " The dashed line across the means is the control's."
    alt = f"Adjusted means of {listing(':'.join(each.factors) for each in comparisons)}"
    return _figure(partial(draw_means, differences=differences), comparisons, alt, caption)


def data_figures(result: Analysis) -> list[str]:
    """Return those pictures of the data and the design that have something to show."""
    design, cells = data_of(result)
    model, counts = design.model, cells.by_factors().layout.counts
    factors, response, found = listing(model.factors), response_name(design), []
    if model.covariates and cells.values is not None:
        alt = f"{response} against {listing(model.covariates.columns)}"
        caption = "The data against each covariate, with nothing adjusted."
        found.append(_figure(plots.covariates, result, alt, caption))
    if model.factors and (counts.max() > 1 or len(counts) <= _MOST_NAMED):
        alt = f"Variability chart of {response} by {factors}"
        caption = "The data by their factors. A cell is one combination of levels."
        found.append(_figure(plots.variability, result, alt, caption))
    if counts.max() > counts.min() or (counts.max() > 1 and not averaging_of(design).complete):
        alt = f"The number of rows in each of {len(counts):,} cells of {factors}"
        caption = "The number of rows in each cell. Unequal counts make a design unbalanced."
        found.append(_figure(plots.counts, result, alt, caption))
    if isinstance(result, Anova) and any(t.contains(u) for t in model.terms for u in model.terms):
        lines = listing((f"{line.term} with {line.df:,} df" for line in result.terms), 16)
        caption = "Each term hangs below those that it subdivides, with its degrees of freedom."
        found.append(_figure(plots.hasse, result, f"Hasse diagram of the design: {lines}", caption))
    return found


def components_figure(result: Anova) -> str:
    return _figure(
        plots.components,
        result,
        "The variance components and their intervals, as in the table above",
        "Each estimate, its interval and its share of the total. An arrow marks an interval that "
        "runs beyond the axis.",
    )


def draws_figure(result: Anova) -> str:
    names = listing(line.term for line in result.terms if line.test and line.test.draws)
    return _figure(
        plots.draws,
        result,
        f"Histograms of the p-value of {names} over other draws",
        "What a randomized test would give with other draws on the same data. Only this draw's "
        "p is the test: choosing among the draws would void it.",
    )


def residuals_figure(result: Analysis) -> str:
    design, cells = data_of(result)
    errors = escape(plain(listing(design.model.errors.written.values())))
    if cells.values is None:
        alt = "Each cell's standard deviation against its mean"
        assumed = f"errors that follow {errors}" if errors else "one error variance"
        caption = f"The model assumes {assumed}: look for a trend, or a cell far off."
    else:
        alt = "Standardized residuals against fitted values, and against normal scores"
        scaled = f"Each residual is scaled for the variance that {errors} gives it"
        caption = (
            f"{scaled if errors else 'The model assumes normal errors of one variance'}: look for "
            "an even band on the left, and points near the line on the right. This does not check "
            f"{'the correlations' if design.model.errors.correlation else 'the random effects'}."
        )
    return _figure(plots.residuals, result, alt, caption)


def gauge_figure(result: Gauge, caption: str) -> str:
    alt = "Sources of variation, control charts, and the measurements by part and by operator"
    return _figure(plots.gauge, result, alt, caption)


def _figure(draw: Callable[[Any], Any], result: object, alt: str, caption: str) -> str:
    """A picture inline, or the reason that there is none."""
    try:
        picture = draw(result)
        data = base64.b64encode(_compact(picture.png(_DPI))).decode()
    except ExactfError as error:
        return f'<p class="aside">{escape(plain(str(error)))}</p>'
    except Exception as error:  # matplotlib, with the user's settings, may raise anything.
        return f'<p class="aside">A picture could not be drawn: {escape(plain(str(error)))}</p>'
    width, height = (round(96 * side) for side in picture.get_size_inches())
    return (
        f'<figure><img alt="{escape(plain(alt))}" width="{width}" height="{height}" '
        f'src="data:image/png;base64,{data}"><figcaption>{caption}</figcaption></figure>'
    )


def _compact(png: bytes) -> bytes:
    """The same picture with a palette, at about a third of the size."""
    from PIL import Image

    buffer, image = io.BytesIO(), Image.open(io.BytesIO(png)).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(buffer, "png")
    return buffer.getvalue()
