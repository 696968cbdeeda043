"""How the equations change with the variances: the expected information, and more.

``tr(P V_k P V_l)`` is minus the derivative of ``tr(P V_k)`` in component l. A complex step gives a
derivative to full precision, as it takes no difference. Large equations take a real step of a
millionth instead, which costs a tenth as much and gives about six figures.
"""

from typing import NamedTuple

import numpy as np

from numeric.arrays import Floats
from numeric.engine.covariance import factorization
from numeric.engine.covariance.arrangement import Structure
from numeric.engine.covariance.equations import Equations

_FEW_CELLS = 5_000
_WIDE_RATIO = 1e4
"""Beyond this ratio of variances, rounding would show in a difference."""


class Derivatives(NamedTuple):
    """``tr(P V_k P V_l)``; and for each component, the derivative of `fixed_covariance`."""

    information: Floats
    fixed_covariance: Floats


def derivatives(equations: Equations, *, fixed: bool) -> Derivatives:
    """The second of them is left empty unless `fixed`."""
    structure, variances = equations.structure, equations.variances
    cells, width = structure.columns.shape
    small = width <= factorization.SMALL and cells <= _FEW_CELLS
    if small or variances.max() > _WIDE_RATIO * variances[-1]:
        return _by_complex_steps(structure, variances, fixed)
    traces, covariance = equations.traces, _covariance(equations, fixed)
    rows, slopes = np.zeros((len(traces),) * 2), np.zeros((len(traces), *covariance.shape))
    steps = 1e-6 * _reaches(equations)
    for place, step in enumerate(steps[:-1] if structure.has_spare_df else steps):
        nudged = Equations(structure, variances + step)
        rows[place] = traces - nudged.traces
        slopes[place] = _covariance(nudged, fixed) - covariance
    back = np.linalg.inv(steps)
    rows, slopes = back @ rows, np.tensordot(back, slopes, 1)
    if structure.has_spare_df:
        # Both are homogeneous in the variances, so the error's derivatives follow from the others.
        rows[-1] = (traces - variances @ rows) / variances[-1]
        slopes[-1] = (covariance - np.tensordot(variances, slopes, 1)) / variances[-1]
        rows[:, -1] = rows[-1]
    return Derivatives(rows, slopes)


def information(structure: Structure, variances: Floats) -> Floats:
    """To full precision. The two triangles are computed apart."""
    return _by_complex_steps(structure, variances, fixed=False).information


def _covariance(equations: Equations, fixed: bool) -> Floats:
    return equations.fixed_covariance if fixed else np.zeros((0, 0))


def _by_complex_steps(structure: Structure, variances: Floats, fixed: bool) -> Derivatives:
    step, rows, slopes = 1e-30 * variances[-1], [], []
    for point in variances + 1j * step * np.eye(len(variances)):
        nudged = Equations(structure, point)
        rows.append(-nudged.traces.imag / step)
        slopes.append(_covariance(nudged, fixed).imag / step)
    return Derivatives(np.array(rows), np.array(slopes))


def _reaches(equations: Equations) -> Floats:
    """Rows of independent changes in the components, each of which would change a trace by about
    its own size. A bar's go along its principal axes, whose variances may lie far apart."""
    structure, traces = equations.structure, equations.traces
    least = 1 / np.abs(equations.variances).sum()
    reaches = np.diag(1 / np.maximum(np.abs(traces) / structure.contrasts_df, least))
    for effects in structure.effects:
        levels, (first, second) = effects.grouping(structure.fixed.design).size, effects.pairs
        own = effects.slopes(traces) if effects.is_correlated else traces[effects.places, None]
        sizes, axes = np.linalg.eigh(own)
        axes /= np.sqrt(np.maximum(np.abs(sizes) / levels, least))
        along = (axes[:, first] + axes[:, second]).T / 2
        reaches[np.ix_(effects.places, effects.places)] = along[:, first] * along[:, second]
    return reaches
