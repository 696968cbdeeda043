"""A design of the user's own matrices and its responses, reduced to cells."""

from dataclasses import replace
from typing import Any

import numpy as np

from derive.algebra.own.inputs import OwnDesign, refuse_options
from derive.algebra.own.recognition import recognize
from derive.errors import DataError, listing
from derive.model.terms import Model, Names
from numeric.arrays import Floats
from numeric.engine.cells import Cells, Rows, summarize


def read_own(
    own: OwnDesign, y: Any, random: Names, restricted: bool, covariates: Names
) -> tuple[Model, Cells]:
    """Return the design's model and its cell summaries. Rows with no response are dropped."""
    refuse_options(random, restricted, covariates)
    if own.symbols:
        names = sorted(symbol.name for symbol in own.symbols)
        raise DataError(f"The design holds {listing(names)}. Make it with numbers to analyse data.")
    values = _responses(y, own.rows)
    kept = ~np.isnan(values)
    values, dropped = values[kept], int((~kept).sum())
    found = recognize(own._select(kept) if dropped else own)
    layout, cells = found.layout, found.cells
    centres = {name: layout.counts @ x / layout.rows for name, x in found.covariates.items()}
    products: dict[tuple[str, ...], Floats] = {
        (name,): x - centres[name] for name, x in found.covariates.items()
    }
    offset = float(np.clip(0, values.min(), values.max()))
    rows = {name: x[cells.codes] for name, x in found.covariates.items()}
    return found.model, Cells(
        replace(layout, centres=centres, products=products),
        *summarize(values - offset, cells),
        offset=offset,
        dropped=dropped,
        notes=(f"{dropped:,} row(s) dropped: the response is missing.",) if dropped else (),
        rows=Rows(kept, cells.codes),
        values=values - offset,
        combinations=Rows(kept, layout.grouping(layout.factors).codes[cells.codes]),
        covariates=rows,
        columns={name: x[:, 0] for name, x in rows.items() if x.shape[1] == 1},
    )


def _responses(y: Any, rows: int) -> Floats:
    remedy = f"Give the responses as {rows:,} numbers, in the order of the design's rows."
    try:
        given = np.asarray(y)
        if given.dtype.kind not in "biufO" or (
            given.dtype == object and str in map(type, given.flat)
        ):
            raise TypeError
        values = given.astype(float)
    except (TypeError, ValueError):
        raise DataError(f"With a design of matrices, the data are one column. {remedy}") from None
    if values.shape not in ((rows,), (rows, 1)):
        raise DataError(f"The responses have the shape {values.shape}. {remedy}")
    if np.isinf(values).any() or np.count_nonzero(~np.isnan(values)) < 2:
        raise DataError("The responses must be finite, and two or more of them present.")
    return values.ravel()
