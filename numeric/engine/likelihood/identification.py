"""Which variance components a layout can tell apart. It never depends on the responses.

The data speak of the components only through ``sum_k s_k Q V_k Q``, where Q removes the fixed
effects. A sum of components can be estimated just when it is constant along every linear
dependence among those matrices, and their Gram matrix shows the dependences.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from numeric.arrays import Floats
from numeric.engine.likelihood.mixed_equations import error_only, information
from numeric.engine.likelihood.mixed_structure import Structure

_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Identification:
    """`absorbed` marks the components that lie within the fixed effects.

    The rows of `blind` span the changes in the components that the data cannot see. `needed` marks
    the error and enough others to give, with no negative variance, every covariance that all give.
    """

    absorbed: NDArray[np.bool_]
    blind: Floats
    needed: NDArray[np.bool_]

    def estimable(self, weights: Floats) -> NDArray[np.bool_]:
        """Whether the weighted sum of components can be estimated; one answer for each row."""
        size = np.abs(weights).max(axis=-1, keepdims=True)
        return np.asarray(np.all(np.abs(weights @ self.blind.T) <= 1e-7 * size, axis=-1))


def identify(structure: Structure) -> Identification:
    """Find the dependences. Counts above 2 change none, and would only blur the arithmetic."""
    structure = replace(structure, counts=np.minimum(structure.counts, 2))
    equations = error_only(structure)
    absorbed = equations.traces <= _TOLERANCE * structure.counts.sum()
    seen = np.flatnonzero(~absorbed)
    needed = ~absorbed
    blind = np.eye(structure.components)[absorbed]
    if len(seen) < 2:
        return Identification(absorbed, blind, needed)
    gram = information(structure, equations.variances)[np.ix_(seen, seen)]
    norms = np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    null = values < _TOLERANCE
    dependences = np.zeros((null.sum(), structure.components))
    dependences[:, seen] = np.linalg.qr(vectors[:, null] / norms[:, None])[0].T
    root = np.sqrt(values[~null])[:, None] * vectors[:, ~null].T
    for place in range(len(seen) - 1 if null.any() else 0):
        needed[seen[place]] = False
        needed[seen[place]] = nnls(root[:, needed[seen]], root[:, place])[1] > 1e-7
    return Identification(absorbed, np.vstack([blind, dependences]), needed)
