"""What a gauge study's report says in words."""

from collections.abc import Iterator

import numpy as np

from derive.display.printout import figure
from derive.errors import DataError, listing
from exactf.report.references import REFERENCES
from numeric.analyses.measurement.control_limits import control_charts
from numeric.analyses.measurement.gauge_result import Gauge
from numeric.analyses.measurement.shares import Figure

CAPTION = (
    "Thin lines on the bars are the intervals, and an arrow marks one that runs further. The "
    "control charts have a point for each part and operator, with three-sigma limits from the "
    "repeated measurements. Spreads should lie within their limits. Most means should lie outside "
    "theirs: that shows the gauge telling parts apart. Lines that are not parallel in the last "
    "chart show that operators differ more on some parts than on others."
)

SOURCES = (
    "Automotive Industry Action Group (2010). Measurement Systems Analysis, 4th edition.",
    REFERENCES["Graybill and Wang, 1980"],
    REFERENCES["Ting et al., 1990"],
)

_GRADES = "acceptable", "marginal", "unacceptable"
_BOUNDS = 10, 30


def findings(result: Gauge) -> Iterator[str]:
    for share, whole in (
        (result.gauge.percent_study_variation, "the study variation"),
        (result.gauge.percent_tolerance, f"the tolerance of {result.tolerance or 0:g}"),
    ):
        if share.estimate is not None:
            yield f"The gauge takes up {share.estimate:.1f}% of {whole}{_verdict(share, result)}"
    yield (
        f"The usual guideline calls under {_BOUNDS[0]}% acceptable and over {_BOUNDS[1]}% "
        "unacceptable. The percentage of study variation depends on the parts that were chosen, "
        "which should span the process."
    )
    if result.ndc is not None:
        upper = "any number" if result.ndc_upper is None else result.ndc_upper
        yield (
            f"The number of distinct categories is {result.ndc} (interval {result.ndc_lower} to "
            f"{upper}). The guideline asks for 5 or more."
        )
    within, between = result.repeatability.sd.estimate, result.reproducibility.sd.estimate
    if within is not None and between is not None:
        yield (
            f"The SD of repeatability is {figure(within, 3)}, and that of reproducibility "
            f"{figure(between, 3)}."
        )
    yield from _stability(result)


def _verdict(share: Figure, result: Gauge) -> str:
    lower, upper = share.lower or 0, share.upper or 0
    low, grade, high = (
        _GRADES[int(np.searchsorted(_BOUNDS, value))]
        for value in (lower, share.estimate or 0, upper)
    )
    text = f" ({100 * result.level:.10g}% interval {lower:.1f}% to {upper:.1f}%), which is {grade}."
    return text if low == high else f"{text} The interval allows anything from {low} to {high}."


def _stability(result: Gauge) -> Iterator[str]:
    try:
        spreads, _ = control_charts(result._cells)
    except DataError:
        return
    layout = result._cells.layout
    cells = (
        f"({', '.join(layout.cell(cell))})" for cell in np.flatnonzero(spreads.outside).tolist()
    )
    if named := listing(cells, 5):
        yield (
            f"The {spreads.statistic} of the repeats lies outside its control limits at {named}, "
            f"by {listing(layout.factors)}. Check those measurements: the figures assume one "
            "repeatability throughout."
        )


def methods(result: Gauge) -> str:
    method = "restricted maximum likelihood" if result.method == "reml" else "the ANOVA method"
    pooled = f", without {listing(result.pooled)} (p > {result.pool:g})" if result.pooled else ""
    negative = "were set to zero" if result.negative == "zero" else "were kept"
    squares = (
        "effective mean squares that match the likelihood's information"
        if result.method == "reml"
        else "mean squares"
    )
    return (
        f"Variance components of the model {result.formula}{pooled} were estimated by {method}. "
        + f"Negative estimates {negative}. " * (result.method != "reml")
        + f"Study variation is {result.sigmas:g} standard deviations (AIAG, 2010). Intervals that "
        "are not exact are modified large-sample intervals (Graybill and Wang, 1980; Ting et "
        f"al., 1990) from the {squares}, inverted for the shares. They assume normal, "
        "independent effects."
    )
