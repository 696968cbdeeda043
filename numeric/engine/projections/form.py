"""A quadratic form in the cell means, and what can be asked of one or two of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import methodcaller

import numpy as np

from numeric.arrays import Floats
from numeric.engine.projections.columns import Covariance
from numeric.engine.projections.contrasts import (
    Contrasts,
    basis_of,
    covariance_of,
    weighted,
    written_out,
)
from numeric.engine.projections.coordinates import Coordinates
from numeric.engine.projections.dense import squared_norms
from numeric.engine.projections.inner import InnerSpace
from numeric.engine.projections.pieces import arranged
from numeric.engine.projections.products import Product, dense, times
from numeric.engine.projections.subspaces import DenseSpace, Piece, Subspace
from numeric.engine.projections.traces import Moments

_FEW_CONTRASTS = 100
"""A form of so low a rank is one piece in traces."""

_BY_CELLS = 4
"""The contrasts of a form of so low a rank are projected one by one instead."""


@dataclass(frozen=True, eq=False)
class Form:
    """``A = R P R``, where ``R = diag(weights)`` and ``P`` projects on `space`.

    `home` gives the coordinates of a span that holds that space.
    """

    weights: Floats
    space: Subspace
    home: Coordinates | None = None

    def root(self, vectors: Floats) -> Floats:
        """``P R x``, whose squared norm is ``x' A x``, for each column."""
        return self.space.project(self.weights[:, None] * vectors)

    def apply(self, vectors: Floats) -> Floats:
        """``A x`` for each column."""
        return self.weights[:, None] * self.root(vectors)

    def value(self, vectors: Floats) -> Floats:
        """``x' A x`` for each column."""
        return squared_norms(self.root(vectors))

    def trace(self, covariance: Covariance) -> float:
        """``tr(A V)``."""
        if isinstance(self.space, InnerSpace) and _common_home([self], [covariance]):
            return sum(self._home_moments.trace_terms(covariance))
        return sum(
            int(np.sign(divisor[0]))
            * self.space.capture(block, self.weights / np.sqrt(abs(divisor)))
            for block, divisor in covariance.parts
        )

    def cancellation(self, covariance: Covariance) -> float:
        """How many times ``tr(A V)`` its pieces' terms are. `trace_products` loses the square."""
        terms = self._moments.trace_terms(covariance)
        return sum(map(abs, terms)) / max(sum(terms), 1e-300)

    def trace_products(self, other: "Form", covariances: Sequence[Covariance]) -> Floats:
        """``tr(A V_k B V_l)`` for each two covariances, where ``B`` is the `other` form."""
        if _common_home([self, other], covariances):
            return self._home_moments.products(other._home_moments, covariances)
        short, long = sorted([self, other], key=lambda form: form.space.rank)
        if short.space.rank <= _BY_CELLS:
            contrasts = written_out(short.contrasts)
            images = [long.root(own(contrasts)).ravel() for own in covariances]
            return np.inner(images, images) if images else np.zeros((0, 0))
        return self._moments.products(other._moments, covariances)

    @cached_property
    def pieces(self) -> list[Piece]:
        """``P`` as a signed sum of ``B B'``, each in its cheapest form."""
        return arranged(self.space.pieces())

    def plain_pieces(self, most: int) -> list[Piece]:
        """The same, but up to this rank as one piece, in which nothing has to cancel."""
        if self.space.rank > most or len(self.space.pieces()) == 1:
            return self.pieces
        basis = self._basis
        return [(1, [basis.left, basis.right] if isinstance(basis, Product) else [basis])]

    @cached_property
    def _moments(self) -> Moments:
        whitened = methodcaller("whitened_totals", self.weights)
        return Moments(whitened, self.plain_pieces(_FEW_CONTRASTS))

    @cached_property
    def _home_pieces(self) -> list[Piece]:
        assert self.home
        space = self.space
        return space.inner.pieces() if isinstance(space, InnerSpace) else self.home.pieces(space)

    @cached_property
    def _home_basis(self) -> Floats:
        assert self.home
        if len(self._home_pieces) == 1:
            return dense(self._home_pieces[0][1][0])
        return self.home.basis(self._home_pieces, self.space.rank)

    @cached_property
    def _home_moments(self) -> Moments:
        assert self.home
        few = self.space.rank <= _FEW_CONTRASTS
        return Moments(self.home.totals, [(1, [self._home_basis])] if few else self._home_pieces)

    @cached_property
    def _basis(self) -> Contrasts:
        if not isinstance(self.space, DenseSpace) and (home := _common_home([self], [])):
            return home.on_cells(self._home_basis)
        return basis_of(self.space, len(self.weights))

    @cached_property
    def contrasts(self) -> Contrasts:
        """Columns ``L`` with ``A = L L'``. On a large layout they are a `Product`."""
        return weighted(self.weights, self._basis)

    def basis(self) -> Floats:
        """Dense orthonormal columns ``Q`` with ``P = Q Q'``."""
        return written_out(self._basis)


def _common_home(forms: Sequence[Form], covariances: Sequence[Covariance]) -> Coordinates | None:
    """The coordinates in which these forms are best multiplied with these covariances, if any."""
    home = forms[0].home
    if home is None or any(form.home is not home for form in forms):
        return None
    suited = all(isinstance(form.space, InnerSpace) or home.suit(form.space) for form in forms)
    return home if suited and all(map(home.can_hold, covariances)) else None


def joint_covariance(forms: Sequence[Form], covariance: Covariance) -> Floats:
    """``L' V L``, where ``L`` holds the `contrasts` of all these forms."""
    if not (home := _common_home(forms, [covariance])):
        return covariance_of([form.contrasts for form in forms], covariance)
    basis, joint = np.hstack([form._home_basis for form in forms]), []
    for sign, total in home.totals(covariance):
        totals = basis if total is None else times(total, basis)
        joint.append(sign * times(totals.T, totals))
    return np.sum(joint, axis=0)
