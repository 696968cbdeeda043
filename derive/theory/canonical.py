"""A fixed term's test in canonical form: a small dense model that holds all that bears on it.

Project out the means that meet the null hypothesis, and whiten by the errors' precisions. What is
left is ``z``, the q least-squares contrasts of the hypothesis; ``r``, the m error contrasts that
the covariance parameters can reach; and sums of squares that are each an error variance times a
chi-square. REML sees only the last two. With ``V`` the joint covariance of ``(z, r)``, generalized
least squares estimates the hypothesis by ``z - B r``, with the covariance ``C``, where

    B = V_zr V_rr^-1        C = V_zz - B V_rz

Up to a scale, ``V`` is a function of a few *coordinates*. Those of the errors come first. A random
term's is ``x = log(1 + t)``, with ``t`` its variance times its largest eigenvalue, over the least
of the errors' variances.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from derive.model.correlations import LAG, STRUCTURES
from derive.model.design import Design
from derive.model.terms import Term
from derive.theory.backend import Backend
from derive.theory.covariance import CovarianceFunctions, lambdify_covariance
from derive.theory.forms import COUNTS, UNIT, Forms, Reduction, Span

Floats: TypeAlias = NDArray[np.float64]

_DOMINANT = 10
"""One variance hides another once it is this many times as large in every direction. The law of a
test has then come within a tenth of its limit."""

_ROUNDING = 1e-11
"""An eigenvalue this small beside the largest is zero."""


@dataclass(frozen=True, eq=False)
class Errors:
    """The errors' part of ``V`` is ``sum_j phi_j matrices[j]``, with one matrix for each group that
    has its own variance. Sum of squares number j has the variance ``phi_j``, and ``df[j]`` df.
    `least_df` is the least number of contrasts that measure one variance and nothing else.

    A coordinate is the log of a group's variance over the first group's. `ranges` says how far
    from zero each can go before the model stops changing.
    """

    matrices: Floats
    df: Floats
    least_df: float
    ranges: tuple[float, ...] = ()

    def at(self, coordinates: Sequence[float]) -> tuple[Floats, Floats]:
        """Return ``phi``, and rows that span its changes with the scale and the coordinates."""
        return np.exp([0, *coordinates]), np.eye(len(self.matrices))

    def logs(self, coordinates: Floats) -> Floats:
        """Return the logs of the errors' distinct variances, along the last axis, up to a scale."""
        return np.insert(coordinates, 0, 0, axis=-1)

    def least_variance(self, coordinates: Sequence[float]) -> float:
        """Return the least of the variances at ``phi``, rounded off so that it changes smoothly."""
        return 1 / float(np.mean(1 / self.at(coordinates)[0]))


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrelatedErrors(Errors):
    """Errors with one correlation ``rho``, which lies between `least` and 1, and a matrix for each
    of the `lags`. The coordinate is the log of the odds of ``rho`` in that interval, from 0."""

    functions: CovarianceFunctions
    lags: NDArray[np.intp]
    least: float

    def at(self, coordinates: Sequence[float]) -> tuple[Floats, Floats]:
        odds = -self.least * np.exp(coordinates[0])
        arguments = 1.0, 1.0, (odds + self.least) / (odds + 1), self.lags
        value, slope = self.functions.value(*arguments), self.functions.gradient(*arguments)[2]
        phi = np.append(1, value + 0 * self.lags)
        return phi, np.array([phi, np.append(0, slope + 0 * self.lags)])

    def logs(self, coordinates: Floats) -> Floats:
        return super().logs(abs(coordinates))

    def least_variance(self, coordinates: Sequence[float]) -> float:
        """That is ``(1 - rho) (rho - least) / -least``, which is 1 where ``rho`` is 0."""
        odds = -self.least * np.exp(coordinates[0])
        return float(np.exp(coordinates[0]) * ((1 - self.least) / (1 + odds)) ** 2)


@dataclass(frozen=True, eq=False)
class CanonicalModel:
    """`random` holds each random term's ``V_k``, scaled to a largest eigenvalue of 1, and `spectra`
    their eigenvalues."""

    q: int
    errors: Errors
    random: tuple[Floats, ...]
    spectra: tuple[Floats, ...]

    @classmethod
    def scaled(cls, q: int, errors: Errors, covariances: Sequence[Floats]) -> "CanonicalModel":
        """Return the model whose random terms have these covariances, on any scales. They are put
        in falling order of rank, as the last coordinate is worked out most often."""
        pairs = [(own, np.linalg.eigvalsh(own).astype(float)) for own in covariances]
        pairs = [(own / values[-1], values / values[-1]) for own, values in pairs]
        pairs.sort(key=lambda pair: -np.count_nonzero(pair[1] > _ROUNDING))
        return cls(q, errors, tuple(own for own, _ in pairs), tuple(values for _, values in pairs))

    @property
    def m(self) -> int:
        return self.errors.matrices.shape[1] - self.q

    @property
    def n(self) -> float:
        """The df of all the error contrasts."""
        return self.m + float(self.errors.df.sum())

    @cached_property
    def matrices(self) -> Floats:
        """All the ``V_k``: the errors', then the random terms'."""
        return np.array([*self.errors.matrices, *self.random])

    def coefficients(self, coordinates: Sequence[float]) -> Floats:
        """Return the coefficient of each of the `matrices` in ``V``."""
        own, others = coordinates[: len(self.errors.ranges)], coordinates[len(self.errors.ranges) :]
        return np.append(self.errors.at(own)[0], self.errors.least_variance(own) * np.expm1(others))

    def changes(self, coordinates: Sequence[float]) -> Floats:
        """Return rows of coefficients that span the derivatives of ``V`` in its parameters."""
        own, others = self.errors.at(coordinates[: len(self.errors.ranges)])[1], len(self.random)
        rows = np.zeros((len(own) + others, len(self.matrices)))
        rows[: len(own), : own.shape[1]] = own
        rows[len(own) :, own.shape[1] :] = np.eye(others)
        return rows

    def covariance(self, coordinates: Sequence[float]) -> tuple[Floats, Floats]:
        """Return ``V``, and the variances of the sums of squares."""
        phi = self.coefficients(coordinates)
        return np.tensordot(phi, self.matrices, 1), phi[: len(self.errors.df)]

    def regression(self, coordinates: Sequence[float]) -> tuple[Floats, Floats]:
        """Return ``B`` and ``C``."""
        V, q = self.covariance(coordinates)[0], self.q
        B = np.asarray(np.linalg.solve(V[q:, q:], V[q:, :q]).T, float)
        return B, V[:q, :q] - B @ V[q:, :q]

    def along(self, direction: Floats) -> "CanonicalModel":
        """Return the model for the one contrast ``direction @ z``, which must have unit length."""
        turn = np.zeros((1 + self.m, self.q + self.m))
        turn[0, : self.q], turn[1:, self.q :] = direction, np.eye(self.m)
        errors = replace(self.errors, matrices=turn @ self.errors.matrices @ turn.T)
        return CanonicalModel.scaled(1, errors, [turn @ own @ turn.T for own in self.random])

    def estimated_df(self, coordinates: Sequence[float]) -> float:
        """Return the df with which REML estimates ``C``: Satterthwaite's, as a harmonic mean over
        its directions. It is 0 if the parameters cannot be told apart."""
        q, (V, variances), (B, C) = (
            self.q,
            self.covariance(coordinates),
            self.regression(coordinates),
        )
        changes = self.changes(coordinates)
        derivatives = np.tensordot(changes, self.matrices, 1)
        solved = np.linalg.inv(V[q:, q:]) @ derivatives[:, q:, q:]
        shares = changes[:, : len(variances)] / variances
        information = (
            np.tensordot(solved, solved.mT, ([1, 2], [1, 2])) + shares * self.errors.df @ shares.T
        )
        norms = np.sqrt(information.diagonal())
        if not norms.all() or np.linalg.eigvalsh(information / norms / norms[:, None])[0] < 1e-9:
            return 0.0
        estimator = np.hstack([np.eye(q), -B])
        relative = np.linalg.solve(C, estimator @ derivatives @ estimator.T)
        products = np.tensordot(relative, relative.mT, ([1, 2], [1, 2]))
        return q / float(np.linalg.solve(information, products).trace())

    @cached_property
    def eigenvalues(self) -> list[Floats]:
        """Each random term's that are not zero."""
        return [*map(partial(_eigenvalues, self.q), self.random, self.spectra)]

    @cached_property
    def ranges(self) -> list[float]:
        """For each coordinate, how far it must lead the others for its variance to hide theirs."""
        return [*self.errors.ranges, *(np.log(_DOMINANT / v.min()) for v in self.eigenvalues)]

    @cached_property
    def bounds(self) -> list[tuple[float, float]]:
        """For each coordinate, the interval outside which the model changes no further.

        A term may have to hide every other one, and each of those the next. But it gains nothing
        by leading a coarser term, whose effects lie among its own.
        """
        split, total = len(self.errors.ranges), sum(self.ranges)
        bounds = [(-total, total)] * split
        for own in self.random:
            basis = _range(own) if len(self.random) > 1 else own
            coarser = (
                span
                for other, span in zip(self.random, self.ranges[split:], strict=True)
                if other is not own and _lies_within(other, basis)
            )
            bounds.append((0.0, max(total - sum(coarser), *self.ranges)))
        return bounds

    def is_within(self, volume: float) -> bool:
        """Whether the box of the `bounds` has at most this volume. Most often a larger one does."""
        larger = 2 ** len(self.errors.ranges) * sum(self.ranges) ** len(self.ranges)
        return larger <= volume or bool(np.prod(np.diff(self.bounds)) <= volume)


def _eigenvalues(q: int, matrix: Floats, spectrum: Floats | None = None) -> Floats:
    """Return those that are not zero: in ``(z, r)``, then in ``r`` alone. A covariate with a trace
    of variation within units makes one of them tiny, and the law then changes very far out."""
    joint = np.linalg.eigvalsh(matrix) if spectrum is None else spectrum
    values = np.append(joint, np.linalg.eigvalsh(matrix[q:, q:])).astype(float)
    return values[values > _ROUNDING]


def _range(covariance: Floats) -> Floats:
    """Return orthonormal columns that span it."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors[:, values > _ROUNDING]


def _lies_within(covariance: Floats, basis: Floats) -> bool:
    return bool(np.sum(basis * (covariance @ basis)) > (1 - 1e-9) * covariance.trace())


class CanonicalForms(NamedTuple):
    """The forms whose contrasts are ``z`` and ``r``, and that of the error contrasts left over."""

    z: Reduction
    r: Reduction
    rest: Reduction


def canonical_forms(forms: Forms, term: Term, null: Span, kept: Sequence[Term]) -> CanonicalForms:
    """Return the forms for a test of what `term` adds to `null`, with the `kept` random terms."""
    means, everything = forms.widen(null, [term]), Span(UNIT)
    reached = everything if forms.model.errors.has_parameters else forms.widen(means, kept)
    spans = pairwise([null, means, reached, everything])
    return CanonicalForms(*(Reduction(COUNTS, larger, smaller) for smaller, larger in spans))


def canonical_model(
    backend: Backend, term: Term, null: Span, kept: Sequence[Term]
) -> CanonicalModel:
    """Return the model for that test."""
    z, r, rest = canonical_forms(backend.forms, term, null, kept)
    random = [backend.joint_covariance([z, r], other.name) for other in kept[::-1]]
    q, design = int(backend.rank(z)), backend.numeric_design
    if design and design.model.errors.has_parameters:
        columns = np.hstack([backend.contrasts(form) for form in (z, r) if backend.rank(form)])
        whitened = columns / np.sqrt(design.layout.precisions.astype(float))[:, None]
        if design.model.errors.correlation:
            return CanonicalModel.scaled(q, _correlated_errors(design, whitened, q), random)
        lines = backend.forms.error_lines.items()
        least = min(backend.rank(form) + backend.within_df_of(name) for name, form in lines)
        return CanonicalModel.scaled(q, _group_errors(design, whitened, q, float(least)), random)
    df = float(backend.rank(rest) + backend.within_df)
    return CanonicalModel.scaled(
        q, Errors(np.eye(q + int(backend.rank(r)))[None], np.array([df]), df), random
    )


def _group_errors(design: Design, contrasts: Floats, q: int, least_df: float) -> Errors:
    groups = list(design.error_groups.values())
    matrices = np.array([contrasts[cells].T @ contrasts[cells] for cells in groups])
    df = np.array([(design.layout.counts[cells] - 1.0).sum() for cells in groups], dtype=float)
    span = float(np.log(_DOMINANT / min(_eigenvalues(q, own).min(initial=1) for own in matrices)))
    return Errors(matrices, df, least_df, (span,) * (len(groups) - 1))


def _correlated_errors(design: Design, contrasts: Floats, q: int) -> CorrelatedErrors:
    layout, errors = design.layout, design.model.errors
    structure = STRUCTURES[str(errors.correlation)]
    units = layout.grouping(errors.unit).codes
    occasions = layout.codes[layout.factors.index(str(errors.occasion))].astype(np.intp)
    apart = abs(occasions[:, None] - occasions) * (units[:, None] == units)
    by_lag, size = structure.correlation.has(LAG), int(np.bincount(units).max())
    apart = apart if by_lag else np.minimum(apart, 1)
    lags = np.unique(apart[apart > 0])
    matrices = [contrasts.T @ contrasts, *(contrasts.T @ (apart == k) @ contrasts for k in lags)]
    functions, least = lambdify_covariance(structure.covariance), -1 if by_lag else -1 / (size - 1)
    ends = (np.append(1, functions.value(1.0, 1.0, rho, lags) + 0 * lags) for rho in (least, 1))
    smallest = min(_eigenvalues(q, np.tensordot(phi, matrices, 1)).min(initial=1) for phi in ends)
    return CorrelatedErrors(
        np.array(matrices),
        np.zeros(0),
        float(min(units.max() + 1, contrasts.shape[1])),
        (float(np.log(_DOMINANT * size * (1 + occasions.max()) / smallest)),),
        functions=functions,
        lags=lags,
        least=least,
    )
