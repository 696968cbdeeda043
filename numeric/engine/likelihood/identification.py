"""Which variance components a layout can tell apart. It never depends on the responses.

The data speak of the components only through ``sum_k s_k Q V_k Q``, where Q removes the fixed
effects. A sum of components can be estimated just when it is constant along every linear
dependence among those matrices, and their products with a few random vectors show the
dependences.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from numeric.arrays import Floats
from numeric.engine.covariance.arrangement import Structure
from numeric.engine.covariance.equations import Equations
from numeric.engine.covariance.random_effects import Parameter, parameters_of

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

    def estimable(self, weights: Floats, tolerance: float = 1e-7) -> NDArray[np.bool_]:
        """Whether the weighted sum of components can be estimated; one answer for each row."""
        size = np.abs(weights).max(axis=-1, keepdims=True)
        return np.asarray(np.all(np.abs(weights @ self.blind.T) <= tolerance * size, axis=-1))

    def blind_within(self, chosen: NDArray[np.bool_]) -> Floats:
        """Rows that span the unseen changes in the chosen components alone."""
        if chosen.all() or not len(self.blind):
            return self.blind[:, chosen]
        mixes, sizes, _ = np.linalg.svd(self.blind[:, ~chosen])
        return mixes[:, (sizes > 1e-7).sum() :].T @ self.blind[:, chosen]

    def error_shift(self, structure: Structure) -> Floats | None:
        """The unseen change that hands a unit of the error's variance to a bar, if there is one.

        There is where each unit has one row at most for each level of a factor left of its bar.
        """
        for bar in structure.bars:
            chosen = np.isin(np.arange(len(self.needed)), [*bar.places, len(self.needed) - 1])
            unseen = self.blind_within(chosen)
            if len(unseen) and np.abs(unseen[:, -1]).max() > 1e-7:
                shift = np.zeros(len(chosen))
                shift[chosen] = -unseen[:, -1] @ unseen / (unseen[:, -1] @ unseen[:, -1])
                if np.linalg.eigvalsh(bar.matrix(shift))[0] > -1e-9:
                    return shift
        return None

    def written(self, structure: Structure) -> dict[Parameter, Floats]:
        """The weights that give each parameter as written. A bar's take in an unseen error."""
        names, weights = parameters_of(structure.effects)
        if (shift := self.error_shift(structure)) is not None:
            weights[:-1, -1] = weights[:-1] @ shift
        return dict(zip(names, weights, strict=True))

    def values(
        self, written: Mapping[Parameter, Floats], variances: Floats
    ) -> dict[Parameter, float | None]:
        """Each parameter, if it can be estimated. Rounding may have left a zero just negative."""
        found: dict[Parameter, float | None] = dict.fromkeys(written)
        for name, weights in written.items():
            if self.estimable(weights):
                found[name] = max(float(weights @ variances), -np.inf if name.partner else 0.0)
        return found


def identify(structure: Structure) -> Identification:
    """Find the dependences. Each further probe removes a false one, for as long as there is any."""
    unweighted = replace(structure.least_squares, precisions=np.ones(len(structure.precisions)))
    equations = Equations(unweighted, np.ones(1))
    known = _from_gram(*_probe(structure, equations, 1))
    if len(known.blind):
        known = _from_gram(*_probe(structure, equations, len(known.blind) + 3))
    needed = known.needed.copy()
    for effects in structure.bars:
        needed[effects.places] = not known.absorbed[effects.places].all()
    return replace(known, needed=needed)


def _probe(
    structure: Structure, equations: Equations, probes: int
) -> tuple[Floats, NDArray[np.bool_]]:
    """The Gram matrix of ``Q V_k Q z`` over random vectors z, and which of those vanish.

    Counts above 2 change no dependence, and would only blur the arithmetic.
    """
    weights = structure.precisions / structure.counts
    capped = np.minimum(structure.counts, 2) * weights / np.median(weights)
    gram, sizes = np.zeros((structure.components,) * 2), np.zeros(structure.components)
    for probe in np.random.default_rng(0).standard_normal((probes, len(capped))):
        contrast = equations.project(equations.project(probe[:, None]))[:, 0]
        moved = structure.covariances(contrast)
        moved[:, -1] = contrast / capped
        sizes += np.square(moved).sum(axis=0) + probe @ probe
        moved = equations.project(moved)
        gram += moved.T @ moved
    gram[-1, -1] += probes * (structure.counts > 1).sum()
    return gram, gram.diagonal() <= 1e-17 * sizes


def _from_gram(gram: Floats, absorbed: NDArray[np.bool_]) -> Identification:
    seen = np.flatnonzero(~absorbed)
    needed = ~absorbed
    blind = np.eye(len(gram))[absorbed]
    if len(seen) < 2:
        return Identification(absorbed, blind, needed)
    gram = gram[np.ix_(seen, seen)]
    norms = np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    null = values < _TOLERANCE
    dependences = np.zeros((null.sum(), len(absorbed)))
    dependences[:, seen] = np.linalg.qr(vectors[:, null] / norms[:, None])[0].T
    root = np.sqrt(values[~null])[:, None] * vectors[:, ~null].T
    for place in range(len(seen) - 1 if null.any() else 0):
        needed[seen[place]] = False
        needed[seen[place]] = nnls(root[:, needed[seen]], root[:, place])[1] > 1e-7
    return Identification(absorbed, np.vstack([blind, dependences]), needed)
