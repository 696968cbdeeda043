"""A model's covariates at new values of the data's columns.

``center``, ``scale`` and ``poly`` keep the means and standard deviations of the rows that were
analysed, as R's ``predict`` does.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from derive.display.printout import WarningNote
from derive.errors import DataError, listing
from derive.model.expressions import Expression
from derive.model.transforms import Shifted, Source, evaluate
from numeric.engine.cells import Cells


class _Appended(Source):
    """The rows that were analysed, followed by new ones that no mean takes in."""

    def __init__(self, columns: Mapping[str, NDArray[Any]], rows: int) -> None:
        self.columns, self.rows = columns, rows

    def column(self, name: str) -> Shifted:
        return Shifted(self.columns[name])

    def apply(self, function: str, values: Any) -> Any:
        return getattr(np, function)(values)

    def means(self, columns: Sequence[Any]) -> list[Any]:
        return [float(column[: self.rows].real.mean()) for column in columns]

    def lowest(self, values: Any) -> tuple[float, str]:
        return float(values.real.min()), "the values asked for"

    def flaw(self, values: Any) -> str | None:
        return None if np.isfinite(values).all() else "the values asked for"


def covariate_at(
    expression: Expression, cells: Cells, new: Mapping[str, NDArray[Any]]
) -> NDArray[Any]:
    """Return the covariate less its mean over the data: a row for each of the `new` values.

    They may be complex, for a derivative by the complex step.
    """
    columns, rows = new, 0
    if _depends_on_all_rows(expression):
        if not cells.columns:
            raise DataError(
                f"{expression.name} is computed from all the rows, and these data were read as "
                "summaries or from a lazy frame. Write the arithmetic out, as I(x - 10) or I(x^2)."
            )
        columns = {name: np.r_[cells.columns[name], new[name]] for name in expression.columns}
        rows = len(cells.columns[expression.columns[0]])
    parts = evaluate(expression, _Appended(columns, rows))
    values = np.column_stack([part.whole[rows:] for part in parts])
    return values - cells.layout.centres[expression.name]


def _depends_on_all_rows(expression: Expression) -> bool:
    own = expression.operator in ("center", "scale", "poly")
    return own or any(map(_depends_on_all_rows, expression.arguments))


def extrapolation_warnings(cells: Cells, new: Mapping[str, Any]) -> Iterator[str]:
    """Yield a warning for each column that has new values outside the range of the data."""
    for name, values in new.items():
        if name in cells.columns or name in cells.layout.centres:
            seen = cells.columns[name] if name in cells.columns else cells.layout.extremes(name)
            low, high = seen.min(), seen.max()
            slack, distinct = 1e-9 * (high - low), np.unique(values)
            if (outside := distinct[(distinct < low - slack) | (distinct > high + slack)]).size:
                yield WarningNote(
                    f"{name} runs from {low:.6g} to {high:.6g} in the data, so the figures at "
                    f"{listing(f'{value:.10g}' for value in outside)} are extrapolated."
                )
