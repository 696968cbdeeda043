"""Matrix identities, checked by applying both sides to a fixed random vector (Freivalds).

That costs as little as a sum of squares does. An identity that fails, even by one lost row in a
hundred million, misses by far more than `TOLERANCE`; one that holds is met to rounding.
"""

import math

import numpy as np

from numeric.arrays import Floats
from numeric.engine.projections.columns import Covariance
from numeric.engine.projections.form import Form
from numeric.engine.projections.iterative import Operator
from numeric.memo import remembered

TOLERANCE = 1e-10


def _negligible(error: Floats, scale: Floats | float) -> bool:
    return bool(np.vdot(error, error) <= TOLERANCE**2 * np.vdot(scale, scale))


class Identities:
    """Those of the forms on so many `cells`."""

    def __init__(self, cells: int) -> None:
        self._noise = np.random.default_rng(0).standard_normal((2, cells, 1))
        self._scales: dict[tuple[int, Covariance], float] = {}

    @remembered
    def probe(self, form: Form, number: int) -> Floats:
        """The first or second random whitened vector in the form's range.

        One that came out short is projected again, as it has more than its share of rounding.
        """
        probe, rank = form.space.project(self._noise[number]), form.space.rank
        if 0 < (share := np.vdot(probe, probe) / (rank or 1)) < 0.1:
            return form.space.project(probe / np.sqrt(share))
        return probe

    def _image(self, form: Form, operator: Operator) -> Floats:
        return operator(form.weights[:, None] * self.probe(form, 0))

    def _scale(self, form: Form, operator: Operator) -> float:
        return float(np.linalg.norm(operator(form.weights[:, None] * self._noise[0])))

    def meets(self, form: Form, operator: Operator) -> bool:
        """Whether ``K A`` is not zero, for the operator ``K``."""
        return not _negligible(self._image(form, operator), self._scale(form, operator))

    @remembered
    def has_variance_from(self, form: Form, covariance: Covariance) -> bool:
        """The same for a covariance. Forms with the same weights share its scale."""
        if (key := (id(form.weights), covariance)) not in self._scales:
            self._scales[key] = self._scale(form, covariance)
        return not _negligible(self._image(form, covariance), self._scales[key])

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
