"""Matrix identities, checked by applying both sides to a fixed random vector (Freivalds).

That costs as little as a sum of squares does.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from numeric.arrays import Floats
from numeric.engine.projections.columns import Covariance
from numeric.engine.projections.form import Form
from numeric.engine.projections.tolerances import IDENTITY_TOLERANCE as TOLERANCE
from numeric.memo import remembered

Operator: TypeAlias = Callable[[Floats], Floats]


def _negligible(error: Floats, scale: Floats) -> bool:
    return bool(np.vdot(error, error) <= TOLERANCE**2 * np.vdot(scale, scale))


class Identities:
    """Checks identities among the forms of one layout. Most are weighted by ``D^(1/2)``, the
    `usual_weights`."""

    def __init__(self, usual_weights: Floats) -> None:
        self._usual_weights = usual_weights
        self._noise = np.random.default_rng(0).standard_normal((2, len(usual_weights), 1))

    @remembered
    def probe(self, form: Form, number: int) -> Floats:
        """Return the first or second random whitened vector in the form's range.

        One that came out short is projected again, as it has more than its share of rounding.
        """
        probe, rank = form.space.project(self._noise[number]), form.space.rank
        if 0 < (share := np.vdot(probe, probe) / (rank or 1)) < 0.1:
            return form.space.project(probe / np.sqrt(share))
        return probe

    def _image(self, form: Form, operator: Operator) -> Floats:
        return operator(form.weights[:, None] * self.probe(form, 0))

    def meets(self, form: Form, operator: Operator) -> bool:
        """Whether ``K A`` is not zero, for the operator ``K``."""
        return not _negligible(self._image(form, operator), self._scale(form.weights, operator))

    def _scale(self, weights: Floats, operator: Operator) -> Floats:
        return np.linalg.norm(operator(weights[:, None] * self._noise[0]), axis=0)

    @remembered
    def _usual_scale(self, covariance: Covariance) -> Floats:
        return self._scale(self._usual_weights, covariance)

    @remembered
    def has_variance_from(self, form: Form, covariance: Covariance) -> bool:
        """Whether ``V A`` is not zero."""
        if form.weights is not self._usual_weights:
            return self.meets(form, covariance)
        return not _negligible(self._image(form, covariance), self._usual_scale(covariance))

    @remembered
    def is_scaled_projector(self, form: Form, covariance: Covariance) -> bool:
        """Whether ``A V A = c A``."""
        image = form.weights[:, None] * self._image(form, covariance)
        inside, probe = form.space.project(image), self.probe(form, 0)
        multiple = np.vdot(inside, probe) / np.vdot(probe, probe)
        return _negligible(inside - multiple * probe, image)

    @remembered
    def is_uncorrelated(self, form: Form, other: Form, covariance: Covariance) -> bool:
        """Whether ``A V B = 0``. Most often the other's probe shows that it is not."""
        image, probe = other.weights[:, None] * self._image(form, covariance), self.probe(other, 0)
        if not _negligible(probe.T @ image, 2 * math.sqrt(np.vdot(probe, probe)) * image):
            return False
        return _negligible(other.space.project(image), image)

    def share_a_scale(self, form: Form, other: Form, errors: Operator) -> bool:
        """Whether ``A E B = 0``, and ``A E A = c A D^-1 A`` for both forms with the same ``c``."""

        def multiple(form: Form, other: Form) -> float:
            contrast = form.weights[:, None] * self.probe(form, 0)
            image, plain = errors(contrast), form.root(contrast / self._usual_weights[:, None] ** 2)
            found = float(np.vdot(own := form.root(image), plain) / np.vdot(plain, plain))
            defect = np.linalg.norm(own - found * plain) + np.linalg.norm(other.root(image))
            return found if defect <= TOLERANCE * np.linalg.norm(plain) else np.nan

        return bool(abs(multiple(form, other) - multiple(other, form)) <= TOLERANCE)
