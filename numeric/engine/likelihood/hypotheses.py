"""The Type III hypothesis of a fixed term, from the fixed terms alone.

Its functions are estimable, free of every term that does not contain the tested one, and orthogonal
to the hypotheses of those that do. With each level weighted by its share in a marginal mean, that
says that the marginal means are equal: other factors have equal weights, and a nested factor is
averaged within its parent. With empty cells it is SAS's Type III. Terms with other covariates are
among those that do not contain it, so a factor is compared where those covariates are zero.
"""

from typing import NamedTuple

import numpy as np

from derive.model.averaging import divisors, lineage
from derive.model.terms import Term
from numeric.arrays import Floats
from numeric.engine.covariance.coding import INTERCEPT, Coding


class Hypothesis(NamedTuple):
    """``functions @ b = 0`` for the working coefficients b.

    It is `marginal` unless empty cells make it compare other means than the marginal ones.
    `confounded` names the terms that leave it fewer df than it has beside its own margins.
    """

    functions: Floats
    marginal: bool
    confounded: tuple[str, ...]


def type_three(coding: Coding, term: Term, precisions: Floats) -> Hypothesis:
    """Satterthwaite's df for several functions depend on which basis of them is taken. This is
    lmerTest's: each level against the first, or for a model's only term, sequential contrasts."""
    finer = [other for other in coding.terms if other.contains(term)]
    others = [other for other in coding.terms if other is not term and other not in finer]
    form, own = coding.estimable, coding.rows(term)
    rows = np.concatenate([own, *map(coding.rows, finer)])
    stray = form[rows][:, [place for other in others for place in coding.places[other]]]
    mixes = np.eye(len(rows))
    mixes, inner = mixes[: len(own)], mixes[len(own) :]
    if stray.any():
        mixes, inner = _free_of(stray, len(own))
    marginal = True
    if finer and len(mixes):
        shares = [_shares(coding, other) for other in finer]
        weights = np.sqrt(np.concatenate([share.mean() / share for share in shares]))
        spread = form[rows][:, np.concatenate([coding.places[other] for other in finer])]
        if len(inner):
            basis = inner @ spread * weights
            overlap = basis @ (mixes @ spread * weights).T
            mixes = mixes - np.linalg.solve(basis @ basis.T, overlap).T @ inner
        marginal = all(_averages(coding, term, other, mixes @ form[rows]) for other in finer)
    if others == [INTERCEPT] and not finer and len(mixes) == len(rows) > 1:
        mixes = _sequential(coding, precisions)
    return Hypothesis(mixes @ coding.coefficients[rows], marginal, _confounded(coding, term, mixes))


def _free_of(stray: Floats, own: int) -> tuple[Floats, Floats]:
    """The mixes of rows that have no stray part: some that use the first `own`, and the others."""
    stray = stray[:, stray.any(axis=0)]
    stray = stray / np.abs(stray).max(axis=0)
    sizes = np.abs(stray).max(axis=1)
    sizes[sizes == 0] = 1
    free = _null(stray / sizes[:, None])
    turn, values, _ = np.linalg.svd(free[:, :own])
    free = turn.T @ free
    free[np.abs(free) < 1e-11] = 0
    rank = int((values > 1e-9).sum())
    free /= sizes
    free /= np.abs(free).max(axis=1, keepdims=True)
    return free[:rank], free[rank:]


def _null(matrix: Floats) -> Floats:
    """Orthonormal rows that annihilate the matrix, whose entries are 1 at most."""
    left, values, _ = np.linalg.svd(matrix, full_matrices=len(matrix) > matrix.shape[1])
    return left[:, (values > 1e-9).sum() :].T


def _shares(coding: Coding, term: Term) -> Floats:
    """The weight of each of the term's columns in the mean over all fixed factors."""
    design = coding.design
    members = design.grouping(term).members
    shares = 1 / divisors(design, lineage(design.model, term))[members]
    return np.repeat(shares, len(coding.places[term]) // len(members))


def _averages(coding: Coding, term: Term, finer: Term, functions: Floats) -> bool:
    """Whether the functions share each level's weight among its parts as a marginal mean does."""
    design = coding.design
    levels = design.grouping(term).codes[design.grouping(finer).members]
    own = functions[:, coding.places[term]] / _shares(coding, term)
    own = own.reshape(len(own), design.grouping(term).size, -1)[:, levels]
    parts = functions[:, coding.places[finer]] / _shares(coding, finer)
    return bool(np.abs(own.reshape(parts.shape) - parts).max() <= 1e-7 * np.abs(own).max())


def _sequential(coding: Coding, precisions: Floats) -> Floats:
    """Doolittle's rows for the columns after the intercept, as mixes of their coefficients."""
    gram = (coding.columns.T @ (coding.columns * precisions[:, None])).toarray()
    rows = np.linalg.cholesky(gram).T[1:, 1:] / coding.coefficients.diagonal()[1:]
    return rows / rows.diagonal()[:, None]


def _confounded(coding: Coding, term: Term, mixes: Floats) -> tuple[str, ...]:
    """The terms, neither its margins nor containing it, that share an aliased column with it."""
    form, own = coding.estimable, coding.rows(term)
    margins = [
        other
        for other in coding.terms
        if set(other.covariates) <= set(term.covariates) and other.determines <= term.determines
    ]
    return tuple(
        other.name
        for other in coding.terms
        if other not in margins
        and not other.contains(term)
        and (
            (len(mixes) < len(own) and form[np.ix_(own, coding.places[other])].any())
            or form[np.ix_(coding.rows(other), coding.places[term])].any()
        )
    )
