"""The report's pictures, each with a caption on how to read it and a text to stand in for it."""

import base64
import io
from collections.abc import Callable
from html import escape
from typing import Any

from derive.display.printout import plain
from derive.errors import ExactfError, listing
from exactf import plots
from numeric.analyses.anova_table.result import Anova
from numeric.analyses.measurement.gauge_result import Gauge

_DPI = 144


def data_figures(result: Anova) -> list[str]:
    model = result._design.model
    factors = listing(model.factors)
    lines = listing((f"{line.term} with {line.df:,} df" for line in result.terms), 16)
    scatter = (
        plots.covariates,
        result,
        f"{model.response or 'The response'} against {listing(model.covariates.columns)}",
        "The data against each covariate, with nothing adjusted.",
    )
    cells = result._cells.layout.grouping(model.factors).size
    return [
        *([_figure(*scatter)] if model.covariates else []),
        _figure(
            plots.variability,
            result,
            f"Variability chart of {model.response or 'the response'} by {factors}",
            "The data by their factors. A cell is one combination of levels.",
        ),
        _figure(
            plots.counts,
            result,
            f"The number of rows in each of {cells:,} cells of {factors}",
            "The number of rows in each cell. Unequal counts make a design unbalanced.",
        ),
        _figure(
            plots.hasse,
            result,
            f"Hasse diagram of the design: {lines}",
            "Each term hangs below those that it subdivides, with its degrees of freedom.",
        ),
    ]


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


def residuals_figure(result: Anova) -> str:
    if result._cells.values is None:
        alt = "Each cell's standard deviation against its mean"
        caption = "The tests assume one error variance: look for a trend, or a cell far off."
    else:
        alt = "Standardized residuals against fitted values, and against normal scores"
        caption = (
            "The tests assume normal errors of one variance: look for an even band on the left, "
            "and points near the line on the right. This does not check the random effects."
        )
    if errors := listing(result._design.model.errors.written.values()):
        caption += f" The variances may differ as {escape(plain(errors))} allows."
        caption += " The residuals are scaled for that." * (result._cells.values is not None)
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
