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
    """Checks identities among the forms of one layout, whose cells have these `precisions`."""

    def __init__(self, precisions: Floats) -> None:
        self._precisions = precisions
        self._noise = np.random.default_rng(0).standard_normal((2, len(precisions), 1))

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
        scale = operator(form.weights[:, None] * self._noise[0])
        return not _negligible(self._image(form, operator), scale)

    @remembered
    def has_variance_from(self, form: Form, covariance: Covariance) -> bool:
        """Whether ``V A`` is not zero."""
        return self.meets(form, covariance)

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
            image, plain = errors(contrast), form.root(contrast / self._precisions[:, None])
            found = float(np.vdot(own := form.root(image), plain) / np.vdot(plain, plain))
            defect = np.linalg.norm(own - found * plain) + np.linalg.norm(other.root(image))
            return found if defect <= TOLERANCE * np.linalg.norm(plain) else np.nan

        return bool(abs(multiple(form, other) - multiple(other, form)) <= TOLERANCE)
