"""The errors' parameters as a planner gives them among the variances, and the errors they make.

``Residual[north]`` names the variance of one group or occasion, and ``rho[v1/v2]`` the correlation
of two occasions. ``Residual`` and ``rho`` alone stand for all that are not named.
"""

from collections.abc import Mapping
from numbers import Real

import numpy as np

from derive.errors import OptionError, listing
from derive.model.design import Design
from derive.model.layout import occurrence
from derive.model.terms import RESIDUAL
from numeric.arrays import Floats
from numeric.engine.covariance.errors import errors_of

RHO = "rho"


def error_parameters(design: Design) -> list[str]:
    """Return the names of the errors' variances, and then those of their correlations."""
    if not design.model.errors.has_parameters:
        return [RESIDUAL]
    names = errors_of(design).names
    pairs = [[str(part)[len(RESIDUAL) + 1 : -1] for part in name] for name in names if name.partner]
    correlations = [f"{RHO}[{'/'.join(pair)}]" for pair in pairs] if len(pairs) != 1 else [RHO]
    return [*(name.term for name in names if not name.partner), *correlations]


def parameters(design: Design) -> list[str]:
    """Return the names of all that a simulation needs: the random terms', then the errors'."""
    return [*(term.name for term in design.model.random_terms), *error_parameters(design)]


def checked_correlation(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not -1 < float(value) < 1:
        raise OptionError(
            f"{name} is a correlation, so it must lie between -1 and 1; got {value!r}."
        )
    return float(value)


def error_variances(design: Design, given: Mapping[str, float]) -> Floats:
    """Return the error variance of a row of weight 1 in each cell. One not given is zero."""
    own = np.array([given.get(name, 0.0) for name in error_parameters(design)])
    if not design.model.errors.has_parameters:
        return np.full(design.layout.size, own[0])
    return own[errors_of(design).groups.codes]


def correlate(design: Design, given: Mapping[str, float], normals: Floats) -> Floats:
    """Return standard normals, one row for each cell, with the errors' correlations."""
    if design.model.errors.correlation is None:
        return normals
    errors, names = errors_of(design), error_parameters(design)
    theta = np.array([given[name] if name.startswith(RHO) else 1.0 for name in names])
    units, slots = errors.blocks.codes, occurrence(errors.blocks.codes)
    size, roots = slots.max() + 1, np.sqrt(design.layout.precisions)[:, None]
    blocks = np.tile(np.eye(size), (errors.blocks.size, 1, 1))
    blocks[units, slots] = roots * errors.times(errors.phi(theta), roots * np.eye(size)[slots])
    try:
        factors = np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        values = listing(f"{name} = {given[name]:g}" for name in names if name.startswith(RHO))
        raise OptionError(
            f"No {size} occasions can have the correlations {values}. Bring them nearer to 0."
        ) from None
    stacked = np.zeros((errors.blocks.size, size, normals.shape[1]))
    stacked[units, slots] = normals
    return (factors @ stacked)[units, slots]
