"""A quadratic form in the cell means, and what can be asked of one or two of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import methodcaller

import numpy as np

from numeric.arrays import Floats
from numeric.engine.projections.columns import MAX_ENTRIES, Covariance, grouping_of, values_of
from numeric.engine.projections.contrasts import Contrasts, covariance_of, weighted
from numeric.engine.projections.coordinates import Coordinates
from numeric.engine.projections.dense import probe_count, range_of, squared_norms
from numeric.engine.projections.pieces import arranged
from numeric.engine.projections.products import Product, dense, sum_of_grams, times
from numeric.engine.projections.subspaces import NARROW, DenseSpace, Piece, Subspace
from numeric.engine.projections.traces import Moments


@dataclass(frozen=True, eq=False)
class Form:
    """``A = R P R``, where ``R = diag(weights)`` and ``P`` projects on `space`.

    `ambient` gives the coordinates of a span that holds that space.
    """

    weights: Floats
    space: Subspace
    ambient: Coordinates | None = None

    def root(self, vectors: Floats) -> Floats:
        """Return ``P R x``, whose squared norm is ``x' A x``, for each column."""
        return self.space.project(self.weights[:, None] * vectors)

    def apply(self, vectors: Floats) -> Floats:
        """Return ``A x`` for each column."""
        return self.weights[:, None] * self.root(vectors)

    def value(self, vectors: Floats) -> Floats:
        """Return ``x' A x`` for each column."""
        return squared_norms(self.root(vectors))

    def trace(self, covariance: Covariance) -> float:
        """Return ``tr(A V)``."""
        total = 0.0
        for block, divisor in covariance.parts:
            scale = self.weights / np.sqrt(abs(divisor))
            for values in values_of(block).T:
                total += np.sign(divisor[0]) * self.space.trace(grouping_of(block), scale * values)
        return float(total)

    def cancellation(self, covariance: Covariance) -> float:
        """Return the factor by which ``tr(A V)`` cancels. `trace_products` loses its square."""
        terms = self._moments.trace_terms(covariance)
        return sum(map(abs, terms)) / max(sum(terms), 1e-300)

    def trace_products(self, other: "Form", covariances: Sequence[Covariance]) -> Floats:
        """Return ``tr(A V_k B V_l)`` for each two covariances, with ``B`` the `other` form."""
        if _common_ambient([self, other], covariances):
            return self._ambient_moments.products(other._ambient_moments, covariances)
        return self._moments.products(other._moments, covariances)

    @cached_property
    def pieces(self) -> list[Piece]:
        """``P`` as a signed sum of ``B B'``, each in its cheapest form."""
        return arranged(self.space.pieces())

    def compact_pieces(self, most: int) -> list[Piece]:
        """Return the `pieces`; or up to this rank one piece, in which nothing has to cancel."""
        if self.space.rank > most or len(self.space.pieces()) == 1:
            return self.pieces
        basis = self._basis
        return [(1, [basis.left, basis.right] if isinstance(basis, Product) else [basis])]

    @cached_property
    def _moments(self) -> Moments:
        whitened = methodcaller("whitened_totals", self.weights)
        return Moments(whitened, self.compact_pieces(NARROW))

    @cached_property
    def _ambient_pieces(self) -> list[Piece]:
        assert self.ambient
        return self.ambient.pieces(self.space)

    @cached_property
    def _ambient_basis(self) -> Floats:
        assert self.ambient
        if len(self._ambient_pieces) == 1:
            return dense(self._ambient_pieces[0][1][0])
        return self.ambient.basis(self._ambient_pieces, self.space.rank)

    @cached_property
    def _ambient_moments(self) -> Moments:
        assert self.ambient
        few = self.space.rank <= NARROW
        return Moments(
            self.ambient.totals, [(1, [self._ambient_basis])] if few else self._ambient_pieces
        )

    @cached_property
    def _basis(self) -> Contrasts:
        """Orthonormal columns that span the space: on the cells, unless they are too many."""
        space, cells = self.space, len(self.weights)
        if isinstance(space, DenseSpace):
            return space.basis
        too_many = cells * probe_count(space.rank) > MAX_ENTRIES
        if self.ambient and (too_many or self.ambient.suit(space)):
            return self.ambient.on_cells(self._ambient_basis)
        pieces = space.pieces()
        if len(pieces) == 1 and isinstance(given := pieces[0][1][0], np.ndarray):
            return given
        return range_of(space.project, cells, space.rank)

    @cached_property
    def contrasts(self) -> Contrasts:
        """Columns ``L`` with ``A = L L'``. On a large layout they are a `Product`."""
        return weighted(self.weights, self._basis)


def _common_ambient(forms: Sequence[Form], covariances: Sequence[Covariance]) -> Coordinates | None:
    """Return the coordinates in which these forms best meet these covariances, if any."""
    ambient = forms[0].ambient
    if ambient is None or any(form.ambient is not ambient for form in forms):
        return None
    suited = all(ambient.suit(form.space) for form in forms)
    return ambient if suited and all(map(ambient.can_hold, covariances)) else None


def joint_covariance(forms: Sequence[Form], covariance: Covariance) -> Floats:
    """Return ``L' V L``, where ``L`` holds the `contrasts` of all these forms."""
    if not (ambient := _common_ambient(forms, [covariance])):
        return covariance_of([form.contrasts for form in forms], covariance)
    basis = np.hstack([form._ambient_basis for form in forms])
    return sum_of_grams(
        (sign, basis if total is None else times(total, basis))
        for sign, total in ambient.totals(covariance)
    )
