"""The expected information, and the derivatives of the GLS estimates' covariance.

With ``V_k`` now the derivative of V in parameter k, ``tr(P V_k P V_l)`` is minus the derivative of
``tr(P V_k)`` along ``V_l``. A complex step gives a derivative to full precision, as it takes no
difference. All but tiny equations take a real step of a millionth instead, which costs a third to a
tenth as much and gives about six figures.
"""

from typing import NamedTuple

import numpy as np

from numeric.arrays import Floats
from numeric.engine.covariance.arrangement import Arrangement
from numeric.engine.covariance.equations import Equations

_WIDE_RATIO = 1e4
"""Beyond this ratio of variances, rounding would show in a difference."""


class Derivatives(NamedTuple):
    """``tr(P V_k P V_l)``; and for each parameter, the derivative of ``(X' V^-1 X)^-1``.

    The second is empty if the arrangement absorbs a fixed term.
    """

    information: Floats
    fixed_covariance: Floats


def derivatives(equations: Equations, theta: Floats) -> Derivatives:
    """Return the derivatives at `theta`, where the `equations` have been factored."""
    arrangement, model, phi = equations.arrangement, equations.model, equations.phi
    if arrangement.is_tiny or model.variance_ratio(theta) > _WIDE_RATIO:
        return by_complex_steps(arrangement, theta)
    jacobian, covariance = model.jacobian(theta), _fixed_covariance(equations)
    traces, steps = equations.traces @ jacobian, 1e-6 * _natural_steps(equations, theta)
    information = np.zeros((len(theta),) * 2)
    slopes = np.zeros((len(theta), *covariance.shape))
    for index, step in enumerate(steps[:-1] if arrangement.has_spare_df else steps):
        moved = Equations(arrangement, phi + jacobian @ step)
        information[index] = traces - moved.traces @ jacobian
        slopes[index] = _fixed_covariance(moved) - covariance
    back = np.linalg.inv(steps)
    information, slopes = back @ information, np.tensordot(back, slopes, 1)
    if arrangement.has_spare_df:
        # Both are homogeneous in the variances, so the error's derivatives follow from the others.
        information[-1] = (traces - theta @ information) / theta[-1]
        slopes[-1] = (covariance - np.tensordot(theta, slopes, 1)) / theta[-1]
        information[:, -1] = information[-1]
    return Derivatives(information, slopes)


def by_complex_steps(arrangement: Arrangement, theta: Floats) -> Derivatives:
    """Return the derivatives to full precision. The information is not made symmetric."""
    model, information, slopes = arrangement.model, [], []
    phi, jacobian = model.phi(theta), model.jacobian(theta)
    step = 1e-30 * theta[model.error_variances].min()
    for direction in jacobian.T:
        moved = Equations(arrangement, phi + 1j * step * direction)
        information.append(-moved.traces.imag @ jacobian / step)
        slopes.append(_fixed_covariance(moved).imag / step)
    return Derivatives(np.array(information), np.array(slopes))


def _fixed_covariance(equations: Equations) -> Floats:
    return np.zeros((0, 0)) if equations.arrangement.top else equations.fixed_covariance


def _natural_steps(equations: Equations, theta: Floats) -> Floats:
    """Return rows of independent changes in the parameters, each of which would about double or
    halve a trace. Correlated effects change along their principal axes."""
    model, traces = equations.model, equations.traces
    least = 1 / np.abs(theta[: model.correlations.start]).sum()
    steps = np.diag(
        np.append(theta[: model.correlations.start], 1 - theta[model.correlations] ** 2)
    )
    if model.has_plain_errors:
        steps[-1, -1] = 1 / max(abs(traces[-1]) / equations.arrangement.contrasts_df, least)
    for effects in model.effects:
        levels, (first, second) = effects.grouping(model.design).size, effects.pairs
        own = effects.gradient_matrix(traces) if effects.is_correlated else traces[effects.indices]
        sizes, axes = np.linalg.eigh(np.atleast_2d(own))
        axes /= np.sqrt(np.maximum(np.abs(sizes) / levels, least))
        along = (axes[:, first] + axes[:, second]).T / 2
        steps[np.ix_(effects.indices, effects.indices)] = along[:, first] * along[:, second]
    return steps
