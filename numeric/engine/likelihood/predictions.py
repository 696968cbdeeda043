"""Best linear unbiased predictions of the random effects, ``G Z' P y``, and their errors.

The variance of a prediction's error is ``G - G Z' P Z G``. It counts the uncertainty in the fixed
effects, and takes the variances as known. `prediction_errors` does the same for whole new rows.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse

from derive.model.layout import Grouping
from numeric.arrays import Floats
from numeric.engine.covariance import stacks
from numeric.engine.covariance.random_effects import Effects
from numeric.engine.covariance.stacks import around, by_level
from numeric.engine.likelihood.point import Point


class Predictor:
    """For one set of effects of a fit, in its working columns and the scaled response."""

    def __init__(self, point: Point, effects: Effects) -> None:
        model = point.model
        self._point, self._parts = point, model.strata.by_effects[model.effects.index(effects)]
        members, width = effects.grouping(model.design).members, effects.width
        own = np.zeros_like(point.theta)
        own[effects.indices] = point.theta[effects.indices]
        self._variance = np.zeros((len(members), width, width))
        self._with_means = sparse.csr_array((len(members) * width, model.design.layout.size))
        for stratum in self._parts:
            self._codes = stratum.grouping.codes[members]
            covariances = stratum.covariances(own)[self._codes]
            self._variance += covariances
            groups = Grouping(np.repeat(self._codes, width), stratum.grouping.size)
            picks = by_level([(groups, covariances.reshape(-1, width))], len(groups.codes))
            self._with_means += picks @ sparse.csr_array(stratum.total)

    def effects(self) -> Floats:
        """Return the BLUPs, levels x k."""
        return (self._with_means @ self._point.projected).reshape(len(self._variance), -1)

    def error_variances(self) -> Floats:
        """Return the covariances of their errors, levels x k x k.

        A restricted term's levels are not independent, and take longer.
        """
        equations, (levels, width, _) = self._point.equations, self._variance.shape
        if len(self._parts) == 1:
            blocks = equations.projected_blocks[self._parts[0]][self._codes]
            return self._variance - around(self._variance, blocks)
        batch = width * max(1, 2 * stacks.DENSE_ENTRIES // self._with_means.shape[1])
        explained = []
        for start in range(0, levels * width, batch):
            rows = self._with_means[start : start + batch].toarray()
            projected = equations.project(rows.T).T.reshape(-1, width, rows.shape[1])
            explained.append(projected @ rows.reshape(projected.shape).mT)
        return self._variance - np.concatenate(explained)


JointCovariance = Callable[[Floats, int | None, Floats], Floats]
"""``(theta, k, vectors)`` gives ``V vectors``, or with an index k ``dV/dtheta_k vectors``, where V
is the covariance of the cell means followed by the random parts of some targets."""


def prediction_errors(
    point: Point, functions: Floats, targets: Floats, joint: JointCovariance, root: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """Return the mean squared errors of some targets' BLUPs at known theta, what estimating theta
    adds to them, and their derivatives in theta.

    A target has the mean ``function @ b``, and its column of `targets` picks it from the joint
    vector. If c is its covariance with the cell means, its BLUP has the weights ``w = A x + P c``,
    and its error is ``d = (w, -1)`` times the joint vector. The weights are optimal, so the
    derivatives of ``d' V d`` may hold them fixed.

    ``root root'`` is the covariance of the estimated theta. The addition is that of Kenward and
    Roger's method, and zero without a `root`.
    """
    equations, theta, cells = point.equations, point.theta, point.model.design.layout.size
    errors = -targets
    covariances = joint(theta, None, targets)[:cells]
    errors[:cells] = equations.estimators(functions) + equations.project(covariances)
    changes = np.array([joint(theta, k, errors) for k in range(len(theta))])
    variances = (errors * joint(theta, None, errors)).sum(axis=0)
    added = np.zeros_like(variances)
    for change in () if root is None else np.tensordot(root.T, changes[:, :cells], 1):
        added += 2 * (change * equations.project(change)).sum(axis=0)
    return variances, added, np.einsum("kij,ij->kj", changes, errors)
