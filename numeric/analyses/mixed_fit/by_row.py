"""What a fit says of single levels and single rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from derive.errors import DataError
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.likelihood.mixed_model import MixedModel


@dataclass(frozen=True, eq=False)
class ByRow:
    model: MixedModel
    cells: Cells

    @property
    def predicted(self) -> int:
        """How many BLUPs there are."""
        design = self.model.design
        return sum(each.width * each.grouping(design).size for each in self.model.predictable)

    def predictions(self) -> Iterator[tuple[str, list[str], list[float], list[float]]]:
        """For each random effect, its name, and its levels with their BLUPs and errors."""
        layout = self.cells.layout
        for effects in self.model.predictable:
            estimates, errors = self.model.predict(effects)
            members = effects.grouping(self.model.design).members
            parts = [
                np.array(list(map(str, layout.labels[f])), dtype=object)[layout.codes[f][members]]
                for f in map(layout.factors.index, effects.factors)
            ]
            levels = list(map(":".join, zip(*parts, strict=True)))
            if len(set(levels)) < len(levels):
                levels = [":".join(map(repr, level)) for level in zip(*parts, strict=True)]
            for name, own, error in zip(effects.names, estimates.T, errors.T, strict=True):
                yield name, levels, own.tolist(), error.tolist()

    def fitted(self) -> Floats:
        return self._spread(self._fitted + self.cells.offset)

    def residuals(self) -> Floats:
        fitted, values = self._fitted, self.cells.values
        assert values is not None
        return self._spread(values - fitted)

    @cached_property
    def _fitted(self) -> Floats:
        """For the rows that were kept, without the offset."""
        cells = self.cells.with_rows()
        if cells.rows is None:
            raise DataError(
                "Fitted values and residuals belong to rows, and these data were read as summaries "
                "or from a lazy frame. Give the rows in memory; the coefficients and BLUPs hold."
            )
        return self.model.fitted(replace(self.model.design, layout=cells.layout))[cells.rows.cell]

    def _spread(self, values: Floats) -> Floats:
        rows = self.cells.rows or self.cells.combinations
        assert rows is not None
        whole = np.full(len(rows.kept), np.nan)
        whole[rows.kept] = values
        return whole
