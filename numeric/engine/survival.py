"""Whether an F ratio that is exact with independent errors stays exact when they are correlated.

It does if the errors' covariance E acts on the contrasts of both sums of squares as one multiple
of ``D^-1``. That is an identity among polynomials in the structure's parameters. So, like the other
identities, it is tried at one random point: if it holds there, it holds at all of them.
"""

import numpy as np

from derive.model.design import Design
from numeric.engine.covariance.errors import errors_of
from numeric.engine.projections import Form
from numeric.engine.projections.identities import Identities
from numeric.engine.projections.tolerances import IDENTITY_TOLERANCE as TOLERANCE


def survives(design: Design, identities: Identities, above: Form, below: Form) -> bool:
    """Return whether the ratio of these forms has one law at all the errors' parameters."""
    errors = errors_of(design)
    theta = np.random.default_rng(0).uniform(0.5, 0.9, len(errors.names))
    precisions = design.layout.precisions[:, None]

    def multiple(form: Form, other: Form) -> float:
        """Return c, if ``A E A = c A D^-1 A`` and ``B E A = 0``; otherwise NaN."""
        contrast = form.weights[:, None] * identities.probe(form, 0)
        image = errors.times(errors.phi(theta), contrast)
        own, plain = form.root(image), form.root(contrast / precisions)
        found = float(np.vdot(own, plain) / np.vdot(plain, plain))
        defect = np.linalg.norm(own - found * plain) + np.linalg.norm(other.root(image))
        return found if defect <= TOLERANCE * np.linalg.norm(plain) else np.nan

    return bool(abs(multiple(above, below) - multiple(below, above)) <= TOLERANCE)
