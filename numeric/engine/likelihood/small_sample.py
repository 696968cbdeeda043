"""Denominator df for Wald tests of fixed effects, whose covariance is only estimated.

Satterthwaite's method and Kenward and Roger's (1997) both need how that covariance varies with the
estimated parameters. It comes as a stack of `derivatives`, along independent directions that are
each one standard error long.
"""

import numpy as np
from scipy.linalg import solve_triangular

from numeric.arrays import Floats
from numeric.engine.covariance import stacks
from numeric.engine.covariance.equations import Equations
from numeric.engine.likelihood.identification import Identification


def expected_root(information: Floats, known: Identification) -> Floats:
    """Return R, where ``R R'`` is twice a generalized inverse of ``tr(P V_k P V_l)``.

    The parameters' bounds are ignored.
    """
    seen = ~known.absorbed
    matrix = (information + information.T)[np.ix_(seen, seen)] / 2
    norms = np.sqrt(abs(matrix.diagonal()))
    values, vectors = np.linalg.eigh(matrix / np.outer(norms, norms))
    kept = slice(len(known.null_space) - known.absorbed.sum(), None)
    root = np.zeros((len(seen), len(values[kept])))
    root[seen] = vectors[:, kept] / norms[:, None] * np.sqrt(2 / np.maximum(values[kept], 1e-14))
    return root


def adjusted_covariance(equations: Equations, root: Floats) -> Floats:
    """Return Kenward and Roger's ``Phi + 2 sum_kl W_kl A' V_k P V_l A``, for ``W = root root'``.

    Their term in the second derivatives of V is left out, as in SAS's KR(linear), so the result
    does not depend on how V is parameterized. A holds the weights of the GLS estimates on the cell
    means, and is taken a batch of columns at a time.
    """
    model, covariance = equations.model, equations.fixed_covariance
    batch = max(3 * model.errors.block_size, 2 * stacks.DENSE_ENTRIES // model.design.layout.size)
    units, added = np.eye(len(covariance)), []
    for start in range(0, len(units), batch):
        weights = equations.estimators(units[start : start + batch])
        changed = np.zeros_like(weights)
        for change in root.T:
            changed += model.times(change, equations.project(model.times(change, weights)))
        added.append(equations.coefficients(changed))
    return covariance + np.hstack(added) + np.hstack(added).T


def single_df(variances: Floats, derivatives: Floats) -> Floats:
    """Return the df of each variance, from its column of derivatives, by either method."""
    return 2 / np.maximum(np.square(derivatives / variances).sum(axis=0), 1e-300)


def satterthwaite_df(covariance: Floats, derivatives: Floats) -> float:
    """Return Fai and Cornelius's (1996) df, which match the mean of a sum of squared t's.

    A t on 2 df or fewer has no such mean. The result is then 2, unless every t has fewer.
    """
    values, vectors = np.linalg.eigh(covariance)
    df = single_df(values, ((derivatives @ vectors) * vectors).sum(axis=1))
    if df.min() <= 2:
        return float(min(2, df.max()))
    excess = (2 / (df - 2)).sum()
    return float(2 + 2 * len(df) / excess)


def kenward_roger_df(covariance: Floats, derivatives: Floats) -> tuple[float, float] | None:
    """Return the df and the multiplier of the Wald F; None if the moments do not exist."""
    q, norms = len(covariance), np.sqrt(covariance.diagonal())
    root = np.linalg.cholesky(covariance / np.outer(norms, norms))
    whiten = solve_triangular(root, np.diag(1 / norms), lower=True, check_finite=False)
    relative = whiten @ derivatives @ whiten.T
    A1, A2 = np.square(np.trace(relative, axis1=1, axis2=2)).sum(), np.square(relative).sum()
    df, multiplier = matched_moments(A1[None], A2[None], q)
    return None if np.isnan(df[0]) else (float(df[0]), float(multiplier[0]))


def matched_moments(A1: Floats, A2: Floats, q: int) -> tuple[Floats, Floats]:
    """Return Kenward and Roger's df and multiplier for each pair of their ``A1`` and ``A2``, or NaN
    where the moments do not exist."""
    with np.errstate(all="ignore"):
        B = (A1 + 6 * A2) / (2 * q)
        g = ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        q_rho = ((1 - A2 / q) / (1 - c2 * B)) ** 2 * (1 + c1 * B) / (1 - c3 * B)
        df = 4 + (q + 2) / (q_rho - 1)
        multiplier = df * (1 - A2 / q) / (df - 2)
        # Where all functions share one variance, the general formula may be 0 / 0.
        shared = abs(A1 - q * A2) <= 1e-9 * A1
        df, multiplier = np.where(shared, 2 * q / A2, df), np.where(shared, 1, multiplier)
    exist = (df > 0) & (df < np.inf) & (multiplier > 0) & (multiplier < np.inf)
    return np.where(exist, df, np.nan), np.where(exist, multiplier, np.nan)


def wald(estimates: Floats, covariance: Floats) -> float:
    """Return ``b' covariance^-1 b`` over the number of estimates."""
    norms = np.sqrt(covariance.diagonal())
    standard = estimates / norms
    solved = np.linalg.solve(covariance / np.outer(norms, norms), standard)
    return float(standard @ solved / len(standard))
