"""The upper tail of a signed sum of chi-squares, to the same relative accuracy however small.

With ``M(s) = prod (1 - 2 w s)^(-df/2)``, the tail beyond ``x`` is the integral of
``M(s) exp(-s x) / (2 pi i s)`` along any path that crosses the real axis between 0 and the first
singularity of ``M``. Imhof's and Davies's methods go up the imaginary axis, where the integrand
oscillates and a small tail is lost to cancellation. Here the path leaves the real axis at the
saddlepoint and goes downhill, so the integrand is of one sign and of the answer's own size.

The path is a polygon. By Cauchy's theorem it need not follow the steepest descent exactly, so
only the quadrature on its sides and the point where it stops can be in error.

A non-centrality ``d`` multiplies ``M`` by ``exp(d w s / (1 - 2 w s))``, which is zero just beyond
the singularity. The path must not end in that hollow, so it then keeps within 45 degrees of upward.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike, NDArray

from derive.errors import LimitError, OptionError

_ROUGH_NODES, _ROUGH_WEIGHTS = leggauss(9)
_FINE_NODES, _FINE_WEIGHTS = leggauss(13)
_NODES = (1 + np.concatenate([_ROUGH_NODES, _FINE_NODES])) / 2

_EPSILON = float(np.finfo(float).eps)
_LOG_UNDERFLOW = -750.0
_NEGLIGIBLE = 1e-13
_FARTHEST = 1e140
_MOST_DF = 1e15
_BLOCK = 2**15
_MOST_VERTICES = 20_000


@dataclass(frozen=True)
class Tail:
    """A probability `p`, and an estimate of its absolute `error` that errs on the large side."""

    p: float
    error: float


def chi_square_sum_tail(
    weights: ArrayLike, x: float, df: ArrayLike = 1, *, noncentrality: ArrayLike = 0
) -> Tail:
    """Return ``P(sum w_i chi2(df_i, d_i) > x)``, for independent chi-squares and any signs of w.

    `df` and `noncentrality` are each one number for all the weights, or one for each. As in SciPy,
    a chi-square has the mean ``df + noncentrality``. An F tail is the case ``x = 0``:

    >>> tail = chi_square_sum_tail([1 / 2, -3 / 4], 0, df=[2, 4])  # P(F(2, 4) > 3)
    >>> round(tail.p, 12), tail.error < 1e-9
    (0.16, True)
    """
    distinct, dfs, shifts, x = _checked(weights, x, df, noncentrality)
    if not len(distinct):
        return Tail(float(x < 0), 0.0)
    largest = float(np.abs(distinct).max())
    if x / largest >= (distinct / largest) @ (dfs + shifts):
        return _upper_tail(distinct, dfs, shifts, x)
    lower = _upper_tail(-distinct, dfs, shifts, -x)
    return Tail(1 - lower.p, lower.error + _EPSILON)


def _checked(
    weights: Any, x: Any, df: Any, shifts: Any
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any], float]:
    """Return the distinct non-zero weights, the total df and non-centrality of each, and x."""
    try:
        weights, x = np.atleast_1d(np.asarray(weights, dtype=float)), float(x)
        df = np.broadcast_to(np.asarray(df, dtype=float), weights.shape)
        shifts = np.broadcast_to(np.asarray(shifts, dtype=float), weights.shape)
    except (TypeError, ValueError, OverflowError):
        raise OptionError(
            "Give a list of numbers as weights, one number as x, and as df either one number "
            "or one for each weight. The same holds for noncentrality."
        ) from None
    if weights.ndim != 1 or not np.isfinite(weights).all() or math.isnan(x):
        raise OptionError("The weights must be a flat list of finite numbers, and x a number.")
    if not ((df >= 0) & (df <= _MOST_DF)).all():
        raise OptionError(f"Each df must lie between 0 and {_MOST_DF:.0e}.")
    if not ((shifts >= 0) & (shifts <= np.where(df > 0, _MOST_DF, 0))).all():
        raise OptionError(
            f"Each noncentrality must lie between 0 and {_MOST_DF:.0e}, and be 0 where df is."
        )
    kept = (weights != 0) & (df > 0)
    distinct, indices = np.unique(weights[kept], return_inverse=True)
    if len(distinct) and np.ptp(np.log10(np.abs(distinct))) > 300:
        raise LimitError("The weights differ by a factor of over 1e300. Leave out the smallest.")
    return distinct, np.bincount(indices, df[kept]), np.bincount(indices, shifts[kept]), x


def _upper_tail(weights: NDArray[Any], df: NDArray[Any], shifts: NDArray[Any], x: float) -> Tail:
    """Return the tail beyond an `x` that is not below the mean."""
    top = float(weights.max())
    if top < 0 <= x:
        return Tail(0.0, 0.0)
    # In these units the first singularity is at 1, or else x is -1.
    unit = top if top > 0 else -x / 2
    poles, orders, x = unit / weights, df / 2, x / 2 / unit
    if np.abs(poles).min() < 1e-301:
        raise LimitError("The weights are over 1e300 times x. Use 0 for an x so small.")

    def log_chernoff_bound(s: float) -> float:
        return float(shifts @ (s / (poles - s)) / 2 - orders @ np.log1p(-s / poles)) - s * x

    if log_chernoff_bound(0.5) < _LOG_UNDERFLOW:
        return Tail(0.0, 0.0)
    residues = np.append(shifts * poles / 2, 0) if shifts.any() else None
    integrand = _Integrand(np.append(poles, 0), np.append(orders, 1), residues, x)
    saddle = integrand.saddlepoint(1 if top > 0 else 2 + orders.sum() + shifts.sum())
    height = math.exp(log_chernoff_bound(saddle)) / (math.pi * saddle)
    if height == 0:
        return Tail(0.0, 0.0)
    vertices, remainder = integrand.descend(saddle)
    area, error = integrand.integrate(saddle, vertices)
    cancelled = float(orders @ np.abs(np.log1p(-saddle / poles))) + abs(saddle * x)
    cancelled += float(shifts @ np.abs(saddle / (poles - saddle))) / 2
    rounding = 8 * _EPSILON * (4 + cancelled) * area
    return Tail(min(1.0, height * area), height * (error + remainder + rounding))


@dataclass(frozen=True)
class _Integrand:
    """``exp g(s)``, where ``g(s) = sum(residue / (pole - s) - order log(pole - s)) - s x``, up to
    a constant. `residues` is None if every chi-square is central."""

    poles: NDArray[Any]
    orders: NDArray[Any]
    residues: NDArray[Any] | None
    x: float

    def _slope(self, inverse: NDArray[Any]) -> Any:
        """Return ``g'`` where ``1 / (pole - s)`` is `inverse`."""
        central = self.orders @ inverse - self.x
        return central if self.residues is None else central + (self.residues * inverse) @ inverse

    def _curvature(self, nearness: NDArray[Any]) -> float:
        """Return a bound on ``|g''|``, which on the real axis is ``g''`` itself."""
        shifts = 0 if self.residues is None else 2 * np.abs(self.residues) * nearness
        return float((self.orders + shifts) @ nearness**2)

    def saddlepoint(self, high: float) -> float:
        """Return the minimum of g, which is convex up to `high`, to a tenth of its width."""
        low, s = 0.0, high / 2
        for _ in range(200):
            inverse = 1 / (self.poles - s)
            slope, curvature = float(self._slope(inverse)), self._curvature(np.abs(inverse))
            if slope * slope < 0.01 * curvature:
                break
            low, high = (low, s) if slope > 0 else (s, high)
            newton = s - slope / curvature
            s = newton if low < newton < high else (low + high) / 2
        return s

    def descend(self, saddle: float) -> tuple[NDArray[Any], float]:
        """Return the path's vertices, as offsets from the saddlepoint, and a bound on the rest.

        Central terms give ``Im g' > 0`` above the real axis, so going downhill crosses no cut.
        Each side is short enough, beside the nearest pole and g's first two derivatives, for the
        integrand to be nearly a polynomial on it.
        """
        gaps = self.poles - saddle
        level = float(self.orders @ np.log(np.abs(gaps)))
        slowest_decay = min(1.0, float(self.orders.min()))
        vertices = [0j]
        while True:
            offset = vertices[-1]
            inverse = 1 / (gaps - offset)
            nearness = np.abs(inverse)
            slope = complex(self._slope(inverse))
            if offset:
                log_size = level + float(self.orders @ np.log(nearness)) - offset.real * self.x
                if self.residues is not None:
                    # Farther out, a negative exponent returns to zero.
                    exponents = self.residues * inverse.real
                    changes = self.residues / gaps * (offset * inverse).real
                    log_size += float((changes - np.minimum(exponents, 0)).sum())
                remainder = math.exp(min(log_size, 700)) * (abs(offset) + saddle) / slowest_decay
                if remainder < _NEGLIGIBLE * abs(vertices[1]) or abs(offset) > _FARTHEST:
                    return np.array(vertices), remainder
            bend = math.sqrt(self._curvature(nearness))
            step = 1 / max(1.4 * float(nearness.max()), bend / 1.6, abs(slope) / 6)
            downhill = -abs(slope) / slope if offset else 1j
            if self.residues is not None and downhill.imag < abs(downhill.real):
                downhill = complex(math.copysign(1, downhill.real), 1) / math.sqrt(2)
            vertices.append(offset + step * downhill)
            if len(vertices) > _MOST_VERTICES:
                raise LimitError("This tail probability could not be found to full accuracy.")

    def integrate(self, saddle: float, vertices: NDArray[Any]) -> tuple[float, float]:
        """Return ``Im`` of the integral of ``exp(g(s) - g(saddle))``, and its quadrature error.

        The path's mirror image below the real axis doubles this part and cancels the real one.
        """
        sides = np.diff(vertices)
        offsets = (vertices[:-1, None] + sides[:, None] * _NODES).ravel()
        exponent = -self.x * offsets
        width = max(1, _BLOCK // len(offsets))
        for start in range(0, len(self.poles), width):
            block = slice(start, start + width)
            inverse = 1 / (saddle - self.poles[block])
            real, imaginary = np.outer(inverse, offsets.real), np.outer(inverse, offsets.imag)
            # NumPy's complex log1p loses the digits that a huge df multiplies.
            exponent.real -= self.orders[block] @ np.log1p(real * (2 + real) + imaginary**2) / 2
            exponent.imag -= self.orders[block] @ np.arctan2(imaginary, 1 + real)
            if self.residues is not None:
                moved = real + 1j * imaginary
                exponent += (self.residues[block] * inverse) @ (moved / (1 + moved))
        values = (np.exp(exponent).reshape(len(sides), -1) * sides[:, None] / 2).imag
        rough = values[:, : len(_ROUGH_NODES)] @ _ROUGH_WEIGHTS
        fine = values[:, len(_ROUGH_NODES) :] @ _FINE_WEIGHTS
        return float(fine.sum()), float(np.abs(fine - rough).sum())
