"""A calibrated test, ready to run: its mean squares, and the best law that can be had for them."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from derive.errors import LimitError
from derive.model.terms import RESIDUAL
from numeric.arrays import Floats
from numeric.engine.calibrating.banerjee import banerjee_weights
from numeric.engine.calibrating.nested_law import NestedLaw, determinant_of
from numeric.engine.calibrating.rule import Rule
from numeric.engine.calibrating.spectral_law import (
    SHORT,
    ChiSquareLaw,
    LargeSampleLaw,
    Law,
    SpectralLaw,
)
from numeric.engine.calibrating.squares import FEW_CONTRASTS, Squares
from numeric.engine.centring import far_slopes
from numeric.engine.compiled import CompiledBackend
from numeric.engine.projections import Form
from numeric.engine.projections.trees.determinant import Determinant
from numeric.engine.unit_sizes import typical

_MOST_CANCELLATION = 4e6
"""With more, second moments keep fewer than three digits."""


class Calibration:
    """The numerator adds up the `numerators`. `denominators` are keyed by their components."""

    def __init__(
        self,
        backend: CompiledBackend,
        numerators: Sequence[Form],
        denominators: Mapping[str, Form],
        components: Sequence[str],
    ) -> None:
        self.backend, self.denominators, self.components = backend, denominators, components
        weights = np.array([1 / self._typical_square(form) for form in numerators])
        weights /= weights @ [backend.trace(form, RESIDUAL) for form in numerators]
        self.numerators = dict(zip(numerators, weights.tolist(), strict=True))
        """Weighted so that the error variance enters the expectation once, as in a mean square."""

    def _typical_square(self, form: Form) -> float:
        """Return the expected mean square if each variance were the error's over a typical size."""
        backend = self.backend
        terms = [name for name in self.components if name not in backend.forms.error_lines]
        added = (backend.trace(form, k) / typical(backend.level_sizes(k)) for k in terms)
        return float(backend.trace(form, RESIDUAL) + sum(added)) / backend.rank(form)

    @cached_property
    def squares(self) -> Squares:
        return Squares(self.backend, self.numerators, self.denominators, self.components)

    @cached_property
    def loses_digits(self) -> bool:
        """Whether the law would rest on traces that a distant origin has spoiled."""
        if not far_slopes(self.backend.design) or self.squares.order <= FEW_CONTRASTS:
            return False
        return any(
            self.backend.cancellation(part.form, name) > _MOST_CANCELLATION
            for part in self.squares.general
            for name in self.components
            if part.form
        )

    @cached_property
    def _determinant(self) -> Determinant | None:
        """That of the nested law, where it is the cheapest exact one."""
        squares, order = self.squares, self.squares.order
        if not squares.fits(squares.general):
            # Nanoseconds for one probability. A p takes twenty with two variances, more with more.
            budget = (6e7 + 1e4 * self.backend.design.layout.size) / len(self.components)
            return determinant_of(squares, budget)
        eigenproblem = order**3 / 6 + 100 * order**2
        return determinant_of(squares, eigenproblem) if order > FEW_CONTRASTS else None

    @cached_property
    def law(self) -> Law:
        """The law that gives p: the cheapest exact one, or else the large-sample law."""
        if self._determinant:
            return NestedLaw(self.approximation, self._determinant)
        squares = self.squares
        return SpectralLaw(squares) if squares.fits(squares.general) else self.approximation

    @cached_property
    def approximation(self) -> ChiSquareLaw:
        """The distribution that sets the multipliers. Whichever it is, p stays exact."""
        if self.loses_digits:
            raise LimitError("A covariate is too far from zero to calibrate a test. Centre it.")
        squares = self.squares
        written_out = squares.fits(squares.general) and not self._determinant
        exact = written_out and squares.order <= FEW_CONTRASTS
        # Past 64 contrasts the large-sample law is cheaper. It is taken where it is at its best:
        # for a short numerator, or for sums whose eigenvalues are nearly even. That saves a fifth.
        if exact and squares.order > 64:
            exact = squares.df[0] > SHORT and squares.dispersion > 0.05
        return SpectralLaw(squares) if exact else LargeSampleLaw(squares, written_out)

    @cached_property
    def rule(self) -> Rule:
        return Rule(self.law, self.approximation, banerjee_weights(self.approximation))

    def mean_squares(
        self, sums: Callable[[Form], Floats], within: Callable[[str], Floats]
    ) -> Floats:
        """Return a row for each response: the numerator, then the denominators."""
        columns = [sum(weight * sums(form) for form, weight in self.numerators.items())]
        for (name, form), df in zip(self.denominators.items(), self.squares.df[1:], strict=True):
            columns.append((sums(form) + within(name)) / df)
        return np.column_stack(columns)
