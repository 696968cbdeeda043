"""A fixed term's test where each unit has two correlated effects, as in ``(x|g)``.

With ``M_i = Z_i' Z_i``, unit i's rows reduce to its least-squares effects ``b_i``, whose precision
at the covariance ``G`` is ``S_i = (M_i^-1 + G)^-1``. What is left within units is pooled. So
generalized least squares is a sum of 2 x 2 terms, and is done here for many ``G`` at once.

The error's variance is 1, and the effects are scaled so that the ``M_i`` have the mean ``I``. An
array's first axis runs over the values of ``G`` or the data sets, and its last over the units.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from derive.model.design import Design
from derive.model.layout import Codes
from derive.model.rebasing import within
from derive.model.terms import Correlated, Term
from derive.theory.backend import Backend
from derive.theory.canonical import Floats
from derive.theory.forms import COUNTS, Reduction, Span

PATTERNS = np.array([[[1.0, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]])
"""A basis of the symmetric matrices. ``a @ PATTERNS`` is a covariance if ``a[0] >= |a[1:]|``."""

HUGE = 1e7
"""A variance that stands for an endless one, and leaves nine digits."""

_ROUNDING = 1e-10
"""An eigenvalue of cross-products this small beside the largest is zero."""


def effect_columns(design: Design, joint: Correlated) -> Floats:
    """Return orthonormal rows that span a unit's effects, on cells whitened by their precisions.
    The first is the intercept, if there is one. Three rows stand for three or more."""
    root, found = np.sqrt(design.layout.precisions.astype(float)), list[Floats]()
    terms = sorted(map(design.model.term, joint.terms), key=lambda term: len(term.covariates))
    for term in terms:
        levels = design.layout.grouping(within(joint, term))
        centred = joint.intercept and len(term.covariates) == 1 and levels.size == 1
        for values in design.columns(term, centred).astype(float).T:
            for level in range(levels.size):
                if len(found) > 2:
                    return np.array(found)
                left = column = root * values * (levels.codes == level)
                for earlier in found * 2:
                    left = left - earlier * (earlier @ left)
                if left @ left > _ROUNDING**2 * (column @ column):
                    found.append(left / np.linalg.norm(left))
    return np.array(found)


class UnitData(NamedTuple):
    """The ``b_i``; the contrasts within units that the fixed effects reach; and the others' SS."""

    effects: Floats
    contrasts: Floats
    sums: Floats

    def select(self, chosen: slice | np.ndarray) -> "UnitData":
        return UnitData(*(values[chosen] for values in self))


class Weighting(NamedTuple):
    """The ``S_i``; an upper triangular `root` of the estimates' covariance; and
    ``log|V| + log|X' V^-1 X|``."""

    S: Floats
    root: Floats
    log_determinant: Floats


class Derivatives(NamedTuple):
    """What the likelihood and the estimates do as ``G`` moves along ``frame PATTERNS frame'``.

    `S` holds ``frame' S_i frame``, and `Y` holds ``frame' Z_i' V^-1 X root``. `changes` are those
    of the estimates' covariance, over itself. `traces` holds ``tr(P V_k)``, and `information`
    holds ``tr(P V_k P V_l)`` with the scale profiled out.
    """

    frame: Floats
    S: Floats
    Y: Floats
    changes: Floats
    traces: Floats
    information: Floats


class Ridges(NamedTuple):
    """At each ``G``: whether it is `narrow`, in that few of the units measure what it leaves out;
    and the greatest `precision` with which one does."""

    G: Floats
    narrow: NDArray[np.bool_]
    precision: Floats


@dataclass(frozen=True, eq=False)
class UnitModel:
    """The last q of the fixed effects are tested.

    `between` is p x 2 x units: the ``b_i`` of each fixed column. `inside` holds what is left of
    those columns in the `contrasts` within units. `X`, `Z` and `contrasts` are on whitened cells.
    """

    q: int
    n: int
    M: Floats
    between: Floats
    inside: Floats
    X: Floats
    Z: sparse.csr_array
    to_effects: sparse.csr_array
    contrasts: Floats

    @classmethod
    def of(cls, X: Floats, q: int, effects: Floats, units: Codes, rows: int) -> "UnitModel":
        """Return the model of orthonormal fixed columns and two `effect_columns`."""
        count, cells = int(units.max()) + 1, np.arange(len(units))
        effects = effects * np.sqrt(count)
        entries = np.r_[cells, cells], np.r_[units, units + count]
        Z = sparse.csr_array((effects.ravel(), entries), shape=(len(cells), 2 * count))
        M = np.array([[np.bincount(units, a * b) for b in effects] for a in effects])
        inverse = np.linalg.pinv(M.T, _ROUNDING, hermitian=True)[units]
        solved = np.einsum("cab,bc->ac", inverse, effects)
        to_effects = sparse.csr_array((solved.ravel(), entries[::-1]), shape=Z.shape[::-1])
        between = to_effects @ X
        left, values, right = np.linalg.svd(X - Z @ between, full_matrices=False)
        # With fixed signs, the calibration does not depend on the basis of X.
        signs, kept = np.copysign(1, np.sin(cells) @ left), values > 100 * _ROUNDING
        left, right = left * signs, right * signs[:, None]
        inside, between = values[kept, None] * right[kept], between.T.reshape(-1, 2, count)
        return cls(q, rows - X.shape[1], M, between, inside, X, Z, to_effects, left[:, kept])

    @cached_property
    def eigenvalues(self) -> Floats:
        """Those of each ``M_i``, units x 2, with rounding set to zero."""
        values = np.linalg.eigvalsh(self.M.T)
        return values * (values > _ROUNDING * values[:, 1:])

    @property
    def within_df(self) -> int:
        """The df of the sum of squares that holds the error alone."""
        return self.n + self.X.shape[1] - int(np.count_nonzero(self.eigenvalues)) - len(self.inside)

    def along(self, direction: Floats) -> "UnitModel":
        """Return the model for the one contrast ``direction @ z``, which must have unit length."""
        turn = np.eye(self.X.shape[1])
        turn[-self.q :, -self.q :] = np.linalg.svd(direction[None])[2][::-1].T
        turn[-self.q :, -1] = direction
        between = np.tensordot(turn.T, self.between, 1)
        return replace(self, q=1, between=between, inside=self.inside @ turn, X=self.X @ turn)

    def reduced(self, whitened: Floats, within_cells: Floats) -> UnitData:
        """Return the least-squares residuals of columns of whitened cell means."""
        residuals = whitened - self.X @ (self.X.T @ whitened)
        effects = self.to_effects @ residuals
        residuals -= self.Z @ effects
        contrasts = self.contrasts.T @ residuals
        sums = within_cells + np.square(residuals - self.contrasts @ contrasts).sum(axis=0)
        return UnitData(effects.T.reshape(len(sums), 2, -1), contrasts.T, sums)

    @cached_property
    def _products(self) -> Floats:
        """The matrix that takes the ``S_i`` to their part of ``X' V^-1 X``."""
        products = np.einsum("pau,rbu->abupr", self.between, self.between)
        return products.reshape(self.M.size, -1)

    def weighting(self, G: Floats) -> Weighting:
        """Return the weighting at each ``G``."""
        determinants, (a, b, _, d) = self.eigenvalues.prod(axis=1), G.reshape(-1, 4).T
        adjugate = np.stack([d, -b, -b, a], axis=1).reshape(-1, 2, 2, 1)
        divisors = G.reshape(-1, 4) @ self.M.reshape(4, -1)
        divisors += 1 + np.outer(np.maximum(a * d - b * b, 0), determinants)
        S = adjugate * determinants
        S += self.M
        S /= divisors[:, None, None]
        return self.weighted_by(S, np.log(divisors).sum(axis=1))

    def weighted_by(self, S: Floats, log_determinant: Floats) -> Weighting:
        """Return the weighting with these ``S_i``, given ``log|V|``."""
        p = self.X.shape[1]
        precision = (S.reshape(len(S), -1) @ self._products).reshape(-1, p, p)
        precision += self.inside.T @ self.inside
        lower = np.linalg.cholesky(precision + 1e-14 * precision * np.eye(p))
        logs = 2 * np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
        return Weighting(S, np.linalg.inv(lower).mT, log_determinant + logs)

    def fitted(self, at: Weighting, data: UnitData) -> tuple[Floats, UnitData, Floats, Floats]:
        """Return the GLS estimates, the residuals, the ``Z_i' P y`` and ``y' P y``."""
        between = self.between.reshape(len(self.between), -1)
        totals = times(at.S, data.effects).reshape(len(data.sums), -1) @ between.T
        totals += data.contrasts @ self.inside
        estimates = (at.root @ (at.root.mT @ totals[..., None]))[..., 0]
        effects = data.effects - (estimates @ between).reshape(data.effects.shape)
        contrasts, scores = data.contrasts - estimates @ self.inside.T, times(at.S, effects)
        Q = data.sums + np.square(contrasts).sum(axis=1) + np.einsum("nau,nau->n", effects, scores)
        return estimates, UnitData(effects, contrasts, data.sums), scores, Q

    def derivatives(self, G: Floats, at: Weighting) -> Derivatives:
        """Return them in a frame whose three directions are about equally well estimated."""
        count, p, _ = at.root.shape
        frame = np.asarray(np.linalg.cholesky(G + np.eye(2)), float)
        half = (frame.mT @ at.S.reshape(count, 2, -1)).reshape(at.S.shape)
        S = frame.mT[:, None] @ half
        between = (at.root.mT @ self.between.reshape(p, -1)).reshape(count, p, 2, -1)
        Y = np.einsum("ncau,npau->ncpu", half, between)
        flat = Y.reshape(count, 2 * p, -1)
        changes = np.tensordot((flat @ flat.mT).reshape(-1, 2, p, 2, p), PATTERNS, ([1, 3], [1, 2]))
        changes = np.moveaxis(changes, 3, 1)
        leverages = np.einsum("ncpu,ndpu->ncdu", Y, Y).reshape(count, 4, -1)
        own, flat = S.reshape(count, 4, -1), changes.reshape(count, 3, -1)
        traces = (own - leverages).sum(axis=2) @ PATTERNS.reshape(3, 4).T
        pairs = np.einsum("kda,lbc->abcdkl", PATTERNS, PATTERNS).reshape(16, 9)
        information = ((own @ (own - 2 * leverages).mT).reshape(-1, 16) @ pairs).reshape(-1, 3, 3)
        information = (information + information.mT) / 2 + flat @ flat.mT
        information -= traces[:, None] * traces[..., None] / self.n
        return Derivatives(frame, S, Y, changes, traces, information)

    def relative_changes(self, derivatives: Derivatives) -> Floats:
        """Return the tested estimates' `changes`, as the scale follows each move of ``G``."""
        q, shares = self.q, derivatives.traces[..., None, None] / self.n
        return derivatives.changes[..., -q:, -q:] - shares * np.eye(q)

    def covariance(self, G: Floats) -> Floats:
        """Return the covariance of the tested estimates at each ``G``."""
        root = self.weighting(G).root[:, -self.q :, -self.q :]
        return root @ root.mT

    def unseen(self, contrasts: Floats) -> Floats:
        """Return the projection on those effects that these whitened contrasts do not involve."""
        totals = (self.Z.T @ contrasts).reshape(2, -1)
        values, vectors = np.linalg.eigh(totals @ totals.T)
        return vectors * (values < _ROUNDING * contrasts.shape[1]) @ vectors.T

    def estimated_df(self, G: Floats) -> Floats:
        """Return the df with which REML estimates that covariance, as
        `CanonicalModel.estimated_df` does. They are 0 if the parameters cannot be told apart."""
        derivatives = self.derivatives(G, self.weighting(G))
        values, vectors = np.linalg.eigh(derivatives.information)
        known = values[:, 0] > 1e-9 * values[:, -1]
        relative = vectors.mT @ self.relative_changes(derivatives).reshape(len(G), 3, -1)
        spread = (np.square(relative).sum(axis=2) / np.maximum(values, 1e-300)).sum(axis=1)
        return known * self.q / (spread + self.q / self.n)

    @cached_property
    def ridges(self) -> Ridges:
        """Some huge ``G`` of rank one, those that leave the fewest units to measure the other
        effect first. Their directions are evenly spread, or unseen by the most unusual units."""
        axes = np.linalg.eigh(self.M.T)[1][:, :, 0]
        angles = np.sort(np.arctan2(axes[:, 1], axes[:, 0]) % np.pi)
        gaps = (np.roll(angles, -2) - np.roll(angles, 2)) % np.pi
        angles = np.r_[angles[np.argsort(-gaps)[:64]], np.arange(32) * np.pi / 32]
        angles = angles[np.unique(angles.round(7) % round(np.pi, 7), return_index=True)[1]]
        axes = np.c_[np.cos(angles), np.sin(angles)]
        G = HUGE * axes[:, None] * axes[..., None]
        precisions = np.trace(self.weighting(G).S, axis1=1, axis2=2)
        units = precisions.sum(axis=1) ** 2 / np.square(precisions).sum(axis=1)
        order = np.argsort(units)
        return Ridges(G[order], units[order] < units.max() / 2, precisions.max(axis=1)[order])


def unit_model(backend: Backend, term: Term, null: Span) -> UnitModel:
    """Return the model for a test of what `term` adds to `null`."""
    design = backend.numeric_design
    assert design is not None
    (joint,), layout = design.model.correlated, design.layout
    spans = Span(), null, backend.forms.widen(null, [term])
    forms = [Reduction(COUNTS, larger, smaller) for smaller, larger in pairwise(spans)]
    X = np.hstack([backend.contrasts(form) for form in forms if backend.rank(form)])
    X /= np.sqrt(layout.precisions.astype(float))[:, None]
    q, units = int(backend.rank(forms[1])), layout.grouping(joint.factors).codes
    return UnitModel.of(X, q, effect_columns(design, joint), units, int(layout.rows))


def times(S: Floats, effects: Floats) -> Floats:
    """Return ``S_i b_i`` for each unit of each data set."""
    return S[:, :, 0] * effects[:, :1] + S[:, :, 1] * effects[:, 1:]
