"""``V_rr`` made diagonal along the lines of a grid, and the residuals' lengths at every node.

Along the last coordinate, ``V_rr`` is a fixed matrix plus a multiple of another. One eigenproblem
makes both diagonal, and then serves every node of that *line*, for any number of data sets. A
correlation does not enter so, and by itself makes a line of each node.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from derive.theory.canonical import CanonicalModel, CorrelatedErrors
from numeric.arrays import Floats
from numeric.engine.projections.tolerances import ROUNDING


class Residuals(NamedTuple):
    """What REML sees of some data sets: their ``r`` and their sums of squares, as columns."""

    r: Floats
    sums: Floats

    def select(self, columns: slice | np.ndarray) -> "Residuals":
        return Residuals(self.r[:, columns], self.sums[:, columns])


class Line(NamedTuple):
    """At the `start`, ``rotation' r`` is standard normal, and ``V_rr`` has the `log_determinant`.

    The other fields have a row for each node: the coefficients `phi` of the model's matrices, the
    `precisions` of that vector's entries, and those of the sums of squares.
    """

    start: Sequence[float]
    rotation: Floats
    log_determinant: float
    phi: Floats
    precisions: Floats
    sum_precisions: Floats


def lines_of(model: CanonicalModel, axes: Sequence[Floats]) -> list[Line]:
    """Return the lines of the grid whose coordinates take these values."""
    is_linear = bool(model.random) or not isinstance(model.errors, CorrelatedErrors)
    outer, ratios = (axes[:-1], np.expm1(axes[-1])) if is_linear else (axes, np.zeros(1))
    return [_line(model, [*start, *[0.0] * is_linear], ratios) for start in product(*outer)]


def _line(model: CanonicalModel, start: Sequence[float], ratios: Floats) -> Line:
    """Return the line on which these multiples of the model's last matrix are added to ``V``."""
    q = model.q
    base, last = model.covariance(start)[0][q:, q:], model.matrices[-1, q:, q:]
    if model.random:
        ratios = ratios * model.errors.least_variance(start[: len(model.errors.ranges)])
    phi = model.coefficients(start) + np.outer(ratios, np.eye(len(model.matrices))[-1])
    values, rotation = linalg.eigh(last, base, check_finite=False) if model.m else ([], base)
    precisions = 1 / (1 + np.outer(ratios, np.maximum(values, 0)))
    sum_precisions = 1 / phi[:, : len(model.errors.df)]
    return Line(start, rotation, np.linalg.slogdet(base)[1], phi, precisions, sum_precisions)


class Lengths:
    """Call it for ``r' V_rr^-1 r``, with the sums of squares counted in, as nodes x data sets. Each
    node's is multiplied by its entry in `factors`.

    The last random term bears only on the contrasts within its own range. The others have one
    length all along a line, which comes from the model without that term, on a grid with one
    coordinate fewer. With three terms, that leaves a quarter of the work.
    """

    def __init__(
        self,
        model: CanonicalModel,
        axes: Sequence[Floats],
        lines: Sequence[Line],
        factors: Floats | None = None,
    ) -> None:
        self._rest, still = None, 0
        others = np.array([line.sum_precisions for line in lines])
        if len(model.random) > 1:
            self._beyond, smaller = _without_last(model)
            self._rest = Lengths(smaller, axes[:-1], lines_of(smaller, axes[:-1]))
            still, others = smaller.m, np.ones((*others.shape[:2], 1))
        self._rotations = np.vstack([line.rotation[:, still:].T for line in lines])
        self._weights = np.dstack([[line.precisions[:, still:] for line in lines], others])
        if factors is not None:
            self._weights *= factors.reshape(len(lines), -1, 1)
        self.entries = len(lines) * self._weights.shape[2]
        """How many numbers it holds for each data set, beside the result."""

    def __call__(self, residuals: Residuals) -> Floats:
        (r, sums), lines = residuals, len(self._weights)
        moving, count = len(self._rotations) // lines, r.shape[1]
        squares = np.empty((lines, self._weights.shape[2], count))
        np.square((self._rotations @ r).reshape(lines, moving, count), out=squares[:, :moving])
        if self._rest:
            sums = self._rest(Residuals(self._beyond.T @ r, sums))[:, None]
        squares[:, moving:] = sums
        return (self._weights @ squares).reshape(-1, count)


def _without_last(model: CanonicalModel) -> tuple[Floats, CanonicalModel]:
    """Return the contrasts of ``r`` that the last random term does not reach, and their model, in
    which the other terms keep their scales and so their coordinates."""
    q = model.q
    values, vectors = np.linalg.eigh(model.random[-1][q:, q:])
    beyond = np.asarray(vectors[:, values < ROUNDING], dtype=float)
    errors, *random = (
        beyond.T @ own[..., q:, q:] @ beyond for own in (model.errors.matrices, *model.random[:-1])
    )
    return beyond, CanonicalModel(0, replace(model.errors, matrices=errors), tuple(random), ())
