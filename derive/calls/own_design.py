"""A model from one's own matrices."""

from collections.abc import Mapping
from typing import Any

from derive.algebra.own.inputs import OwnDesign, read_design
from derive.calls.exclusive import exclusive


@exclusive
def design(
    fixed: Mapping[str, Any] | None = None, random: Mapping[str, Any] | None = None
) -> OwnDesign:
    """Return a model that `ems`, `verify`, `matrices`, `blue` and `numeric.anova` all take.

    `fixed` maps each term's name to its X. `random` maps a name to Z, for independent effects, or
    to ``(Z, G)``, for effects with the covariance ``var(name) G``. Each X and Z has a row for each
    observation, and may hold numbers or symbols. The intercept and the error are implied.

    A half diallel of four parents, with two plots of each cross:

    >>> from itertools import combinations
    >>> import numpy as np
    >>> from derive import ems
    >>> crosses = list(combinations(range(4), 2)) * 2
    >>> parents = [[int(parent in cross) for parent in range(4)] for cross in crosses]
    >>> diallel = design(random={"gca": parents, "sca": np.vstack([np.eye(6)] * 2)})
    >>> ems(diallel).coefficients["gca"]
    {'gca': 4, 'sca': 2, 'Residual': 1}
    """
    return read_design(fixed, random)
