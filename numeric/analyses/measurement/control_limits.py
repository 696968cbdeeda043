"""The range and mean charts of a gauge study: a point for each cell, with three-sigma limits.

The limits come from the spread within the cells, and follow each cell's own number of rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from derive.errors import DataError
from numeric.arrays import Floats
from numeric.engine.cells import Cells

RANGE_MEAN = np.array([1.128379, 1.692569, 2.058751, 2.325929, 2.534413, 2.704357, 2.847201])
RANGE_SD = np.array([0.852502, 0.888368, 0.879808, 0.864082, 0.848040, 0.833205, 0.819831])
"""d2 and d3: the mean and the SD of the range of 2 to 8 standard normals."""


@dataclass(frozen=True, eq=False)
class Chart:
    """One entry for each cell; NaN where a cell has a single row, and so no spread."""

    statistic: str
    points: Floats
    centre: Floats
    lower: Floats
    upper: Floats

    @property
    def outside(self) -> np.ndarray:
        return (self.points < self.lower) | (self.points > self.upper)


def control_charts(cells: Cells) -> tuple[Chart, Chart]:
    """Return the chart of the cells' spreads, and that of their means less the offset.

    The spread is the range; or the SD, for summaries and for cells of over 8 rows.
    """
    counts = cells.layout.counts
    if counts.max() < 2:
        raise DataError("No measurement was repeated, so there are no control limits.")
    size = np.maximum(counts, 2)
    if cells.rows is not None and cells.values is not None and size.max() - 2 < len(RANGE_MEAN):
        least, most = cells.means.copy(), cells.means.copy()
        np.minimum.at(least, cells.rows.cell, cells.values)
        np.maximum.at(most, cells.rows.cell, cells.values)
        name, spreads, mean, sd = "range", most - least, RANGE_MEAN[size - 2], RANGE_SD[size - 2]
    else:
        mean = np.sqrt(2 / (size - 1)) * np.exp(gammaln(size / 2) - gammaln((size - 1) / 2))
        name, spreads, sd = "SD", np.sqrt(cells.within / (size - 1)), np.sqrt(abs(1 - mean**2))
    spreads, mean = (np.where(counts > 1, values, np.nan) for values in (spreads, mean))
    sigma = np.nanmean(spreads / mean)
    limits = np.maximum(mean - 3 * sd, 0) * sigma, (mean + 3 * sd) * sigma
    centre = np.full(len(counts), counts @ cells.means / counts.sum())
    half_width = 3 * sigma / np.sqrt(counts)
    return (
        Chart(name, spreads, mean * sigma, *limits),
        Chart("mean", cells.means, centre, centre - half_width, centre + half_width),
    )
