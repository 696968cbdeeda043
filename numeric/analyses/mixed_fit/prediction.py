"""Predictions of new rows from a fit, with confidence or prediction intervals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray
from scipy.special import stdtrit

from derive.display.printout import Cell, Printout, Table, WarningNote, degrees, number
from derive.display.result import SCHEMA, Result
from derive.errors import OptionError, listing
from derive.model.design import Design
from derive.model.layout import Codes
from derive.options import probability
from numeric.analyses.covariate_values import extrapolation_warnings
from numeric.analyses.mixed_fit.joint_covariance import NewRowCovariance
from numeric.analyses.mixed_fit.new_rows import NewRows, read_new_rows
from numeric.arrays import Floats
from numeric.engine.cells import Cells
from numeric.engine.likelihood.mixed_model import LEAST_DF, Method, MixedModel
from numeric.inputs.tables.table import counted
from numeric.progress import track

_FIGURES = "estimate", "se", "df", "lower", "upper"
_BATCH_ENTRIES = 4_000_000


@dataclass(frozen=True, repr=False, eq=False)
class Predictions(Result):
    """The result of `Fit.predict`: arrays with an entry for each new row, NaN where there is none.

    `se` is the standard deviation of the prediction's error, for the `interval` that was asked for.
    """

    formula: str
    interval: str | None
    level: float
    estimate: Floats
    se: Floats
    df: Floats
    lower: Floats
    upper: Floats
    notes: tuple[str, ...]
    _shown: Mapping[str, list[str]] = field(default_factory=dict)

    def _figures(self) -> dict[str, list[float | None]]:
        return {
            name: [value if np.isfinite(value) else None for value in getattr(self, name).tolist()]
            for name in _FIGURES
        }

    def _printout(self) -> Printout:
        rows: list[tuple[Cell, ...]] = []
        for row, (estimate, se, df, *ends) in enumerate(
            zip(*self._figures().values(), strict=True)
        ):
            given = (texts[row] for texts in self._shown.values())
            rows.append((*given, number(estimate), number(se, 4), degrees(df), *map(number, ends)))
        flat = Table("", (*self._shown, *_FIGURES), tuple(rows))
        title = f"Predictions, with approximate {100 * self.level:.10g}% {self.interval} intervals"
        columns = (*self._shown, "Estimate", "SE", "df", "Lower", "Upper")
        table = Table(title, columns, flat.rows)
        if self.interval is None:
            table = Table("Predictions", columns[:-4], tuple(row[:-4] for row in rows))
        return Printout(self.formula, (table,), self.notes, flat)

    def to_dict(self) -> dict[str, Any]:
        plain = {key: getattr(self, key) for key in ("formula", "interval", "level")}
        return {"schema": SCHEMA, **plain, **self._figures(), "notes": list(self.notes)}


def predict(
    mixed: MixedModel, cells: Cells, new: Any, interval: str | None, level: float, method: str
) -> Predictions:
    """Carry out `Fit.predict`. Rows that are alike are worked out once."""
    if interval not in ("confidence", "prediction", None):
        raise OptionError(f"interval is 'confidence', 'prediction' or None; got {interval!r}.")
    level, design = probability("level", level, 0.95), mixed.design
    rows = read_new_rows(design, cells, new, interval == "prediction")
    figures, kept = np.full((3, len(rows.complete)), np.nan), np.flatnonzero(rows.complete)
    if len(kept):
        kept = kept[_has_fixed_cells(rows.after(design, cells, kept), design.layout.size)]
    notes = [note for note in mixed.notes if isinstance(note, WarningNote)] + [*rows.notes]
    if len(kept):
        keys = np.column_stack([*rows.codes, *rows.columns.values(), rows.weights])[kept]
        _, first, copies = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        joint = rows.after(design, cells, kept[first])
        weights = rows.weights[kept[first]] if interval == "prediction" else None
        covariance = NewRowCovariance(mixed, joint, weights)
        found = _figures(mixed, joint, covariance, cast(Method, method) if interval else None)
        figures[:, kept] = found[:, copies.ravel()]
        notes += _row_notes(covariance, copies.ravel(), interval)
    estimate, se, df = figures
    notes += _general_notes(design, cells, rows, figures, interval)
    half_width = se * stdtrit(df, (1 + level) / 2)
    limits = estimate - half_width, estimate + half_width
    return Predictions(
        design.model.formula, interval, level, estimate, se, df, *limits, tuple(notes), rows.shown
    )


def _has_fixed_cells(joint: Design, cells: int) -> NDArray[np.bool_]:
    """Return whether each new row's combinations of fixed levels have data."""
    model, seen = joint.model, np.ones(joint.layout.size - cells, dtype=bool)
    for term in (
        *model.fixed_terms,
        *(term for block in model.correlated for term in block.effects),
    ):
        codes = joint.grouping(term).codes
        seen &= np.isin(codes[cells:], codes[:cells])
    return seen


def _figures(
    mixed: MixedModel, joint: Design, covariance: NewRowCovariance, method: Method | None
) -> Floats:
    """Return the estimates of the new rows, and with a `method` their standard errors and df."""
    cells, size = mixed.design.layout.size, joint.layout.size
    columns = mixed.coding.every_column(joint)
    functions = columns[cells:][:, mixed.coding.kept].toarray()
    figures = np.full((3, len(functions)), np.nan)
    figures[0] = mixed.predict_targets(functions, covariance)
    if method:
        batch = max(1, _BATCH_ENTRIES // (size * len(mixed.theta)))
        for start in track(range(0, len(functions), batch), "Intervals"):
            own = functions[start : start + batch]
            targets = np.eye(size, len(own), -cells - start)
            figures[1:, start : start + batch] = mixed.target_errors(
                own, targets, covariance, method
            )
    figures[1:, figures[2] < LEAST_DF] = np.nan
    figures[:, ~_is_estimable(columns[:cells], columns[cells:], mixed.coding.kept)] = np.nan
    return figures


def _is_estimable(
    fitted: sparse.csr_array, new: sparse.csr_array, kept: Codes
) -> NDArray[np.bool_]:
    """Return whether each new row's aliased columns follow from the others, as the fitted do."""
    aliased = np.setdiff1d(np.arange(fitted.shape[1]), kept)
    products = (fitted[:, kept].T @ fitted).toarray()
    relations = np.linalg.solve(products[:, kept], products[:, aliased])
    misses = np.abs(new[:, kept] @ relations - new[:, aliased].toarray())
    return np.asarray(misses.max(axis=1, initial=0) <= 1e-5 * abs(new).sum(axis=1))


def _row_notes(covariance: NewRowCovariance, copies: Codes, interval: str | None) -> Iterator[str]:
    """Yield notes on new levels and on correlated errors. `copies` has each row's joint cell."""

    def rows(marks: NDArray[np.bool_]) -> str:
        return counted(int(marks[copies].sum()), "row")

    if new := [f"{name} ({rows(own)})" for name, own in covariance.new_levels.items() if own.any()]:
        yield f"New levels of {listing(new)} have no BLUP. " + (
            "The interval takes in their variance."
            if interval == "prediction"
            else "The figures are for the mean over all such levels."
        )
    if covariance.conditioned.any():
        yield f"For {rows(covariance.conditioned)}, the unit's observed errors predict the new one."
    if covariance.repeated.any():
        yield (
            f"For {rows(covariance.repeated)}, the unit was already observed on that occasion. The "
            "new error is taken as independent of the unit's others."
        )


def _general_notes(
    design: Design, cells: Cells, rows: NewRows, figures: Floats, interval: str | None
) -> Iterator[str]:
    lost = np.isnan(figures[0])
    causes = {
        "a value is missing": ~rows.complete,
        "the mean needs an empty cell, or effects that are confounded": lost & rows.complete,
    }
    for cause, marks in causes.items():
        if marks.any():
            yield WarningNote(
                f"No prediction for row {listing(np.flatnonzero(marks) + 1)}: {cause}."
            )
    if interval and (bare := np.flatnonzero(np.isnan(figures[1]) & ~lost) + 1).size:
        yield f"No interval for row {listing(bare)}: the fit does not determine its variance."
    yield from extrapolation_warnings(cells, {k: v[~lost] for k, v in rows.columns.items()})
    if design.model.transform is not None:
        yield f"The figures are of {design.model.transform.name}, as the formula has it."
