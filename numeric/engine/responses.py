"""Responses on one layout, one in each column, as the tests take them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from derive.errors import DataError, LimitError
from derive.model.design import Design
from derive.model.terms import RESIDUAL
from derive.theory.expectation import MeanSquares
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.compiled import CompiledBackend
from numeric.engine.equalizing.draw import DataDraw
from numeric.engine.projections import Form
from numeric.memo import remembered
from numeric.progress import track

if TYPE_CHECKING:
    from numeric.engine.likelihood.mixed_model import MixedModel

_ROUNDING = 1e-24
"""A sum of squares this small beside the spread of the cell means is zero."""


@dataclass(frozen=True, eq=False)
class Responses:
    """Made by `Kernel.responses`. What several tests share is worked out once.

    `means` holds the centred cell means, cells x responses. `within_cells` holds the sums of
    squares within them; one row for all the cells will do if the errors have one variance. For
    each response, `floor` is the size below which a sum of squares is rounding.
    `seed` is mixed into the draw of a randomized test.
    """

    backend: CompiledBackend
    means: Floats
    floor: Floats
    within_cells: Floats
    seed: int | None

    @property
    def within(self) -> Floats:
        """Each response's pooled sum of squares within cells."""
        return self.within_of(RESIDUAL)

    @remembered
    def within_of(self, line: str) -> Floats:
        """Return the sum of squares within cells that a line includes. A term's includes none."""
        cells = self.backend.design.error_groups.get(line, slice(None if line == RESIDUAL else 0))
        return self.within_cells[cells].sum(axis=0)

    @remembered
    def sum_of_squares(self, form: Form) -> Floats:
        """Return the form's value for each response, with rounding set to zero."""
        return self.cleared(form.value(self.means))

    def cleared(self, sums: Floats) -> Floats:
        """Return these sums of squares, with those that are only rounding set to zero."""
        return np.where(sums > self.floor, sums, 0.0)

    def line(self, table: MeanSquares[CompiledBackend], name: str) -> Floats:
        """Return the sum of squares of one line of a table."""
        own = self.sum_of_squares(table.backend.evaluate(table.forms[name]))
        return own + self.within_of(name)

    @remembered
    def draw(self) -> DataDraw:
        """Return the noise that the data fix for the randomized tests."""
        backend = self.backend
        error = backend.evaluate(backend.forms.error).value(self.means) + self.within
        return DataDraw(backend.design, self.means, error, self.seed)

    @remembered
    def fits(self) -> "list[MixedModel | None]":
        """Return each response's REML fit, or None where it has none."""
        from numeric.engine.likelihood.mixed_design import MixedDesign
        from numeric.engine.likelihood.mixed_model import MixedModel

        design, fits = self.backend.design, list[MixedModel | None]()
        try:
            shared = MixedDesign(design)
        except (DataError, LimitError):
            return [None] * self.means.shape[1]
        for means, within in track(
            list(zip(self.means.T, self.within_cells.T, strict=True)), "REML fits"
        ):
            try:
                fits.append(MixedModel(shared, Cells(design.layout, means, within, 0.0)))
            except (DataError, LimitError):
                fits.append(None)
        return fits


def centre(design: Design, means: Floats) -> tuple[Floats, Floats]:
    """Return the columns less their means, if the model has an intercept; and for each, the size
    below which a sum of squares is rounding."""
    precisions = design.layout.precisions
    if design.model.intercept:
        means = means - means[0]
        means = means - precisions @ means / precisions.sum()
    return means, _ROUNDING * (precisions @ np.square(means))
