"""Which parameters of V a layout can tell apart. It never depends on the responses.

The data speak of them only through ``Q V(theta) Q``, where Q removes the fixed effects. A sum of
parameters can be estimated just when it is constant along every linear dependence among the
derivatives of that matrix, and their products with a few random vectors show the dependences.
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from derive.errors import ModelError, listing
from numeric.arrays import Floats
from numeric.engine.covariance.arrangement import Arrangement
from numeric.engine.covariance.equations import Equations
from numeric.engine.covariance.model import CovarianceModel
from numeric.engine.covariance.random_effects import Parameter

_DEPENDENT = 1e-10
"""An eigenvalue this small, in a Gram matrix of unit vectors, is rounding error."""

_ZERO = 1e-7
"""So is an entry this small in a unit vector that comes from that matrix."""


@dataclass(frozen=True, eq=False)
class Identification:
    """`absorbed` marks the parameters whose effects lie within the fixed effects.

    The rows of `null_space` span the changes in the parameters that the data cannot detect.
    `needed` marks the errors' and enough others to give every V, with no negative variance.

    Where each unit has at most one row for each of its correlated effects, `error_shift` is the
    such change that gives them a unit of the error's variance.
    """

    model: CovarianceModel
    absorbed: NDArray[np.bool_]
    null_space: Floats
    needed: NDArray[np.bool_]
    error_shift: Floats | None = None

    def estimable(self, weights: Floats, tolerance: float = _ZERO) -> NDArray[np.bool_]:
        """Whether the weighted sum of parameters can be estimated; one answer for each row."""
        size = np.abs(weights).max(axis=-1, keepdims=True)
        return np.asarray(np.all(np.abs(weights @ self.null_space.T) <= tolerance * size, axis=-1))

    def null_space_of(self, chosen: NDArray[np.bool_]) -> Floats:
        """Return rows that span the unidentified changes in the chosen parameters alone."""
        if chosen.all() or not len(self.null_space):
            return self.null_space[:, chosen]
        mixes, sizes, _ = np.linalg.svd(self.null_space[:, ~chosen])
        return mixes[:, (sizes > _ZERO).sum() :].T @ self.null_space[:, chosen]

    def written(self) -> dict[Parameter, Floats]:
        """Return the weights that give each parameter as written, after any `error_shift`."""
        weights = self.model.as_written.copy()
        if self.error_shift is not None:
            weights[:-1, -1] = weights[:-1] @ self.error_shift
        return dict(zip(self.model.parameters, weights, strict=True))

    def values(
        self, written: dict[Parameter, Floats], theta: Floats
    ) -> dict[Parameter, float | None]:
        """Return each parameter, or None if it is not estimable. No variance is negative."""
        found: dict[Parameter, float | None] = dict.fromkeys(written)
        for name, weights in written.items():
            if self.estimable(weights):
                found[name] = max(float(weights @ theta), -np.inf if name.partner else 0.0)
        return found


def identify(arrangement: Arrangement) -> Identification:
    """Return which parameters the layout determines. Raise if it leaves the errors' open."""
    model, layout = arrangement.model, arrangement.model.design.layout
    unweighted = replace(layout, counts=np.ones_like(layout.counts), weights=None)
    equations = Equations(arrangement.fixed_only(unweighted), np.ones(1))
    known = _from_gram(model, *_probe(model, equations, 1))
    if not len(known.null_space):
        return known
    # Each further probe removes a false dependence, for as long as there is any.
    known = _from_gram(model, *_probe(model, equations, len(known.null_space) + 3))
    if not model.has_plain_errors:
        _refuse_redundant_errors(known)
    needed = known.needed.copy()
    for effects in model.correlated_effects:
        needed[effects.indices] = not known.absorbed[effects.indices].all()
    return replace(known, needed=needed, error_shift=_error_shift(known))


def _probe(
    model: CovarianceModel, equations: Equations, probes: int
) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the Gram matrix of ``Q dV/dtheta_k Q z`` over random z, and which of them vanish."""
    random, size, errors = np.random.default_rng(0), len(model.parameters), model.errors
    # The dependences are the same at almost all parameters, so any that are not special will do.
    jacobian = None if model.is_linear else model.jacobian(random.uniform(0.4, 0.8, size))
    gram, sizes, scales = np.zeros((size, size)), np.zeros(size), np.ones(size)
    scales[model.error] = errors.mean_weight**-2
    for probe in random.standard_normal((probes, len(errors.precisions))):
        contrast = equations.project(equations.project(probe[:, None]))[:, 0]
        products = model.derivatives(contrast, jacobian)
        sizes += np.square(products).sum(axis=0) + probe @ probe * scales
        products = equations.project(products)
        gram += products.T @ products
    own = model.error_variances
    gram[own, own] += np.diag(probes * errors.within_df * scales[own])
    return gram, gram.diagonal() <= 1e-17 * sizes


def _from_gram(model: CovarianceModel, gram: Floats, absorbed: NDArray[np.bool_]) -> Identification:
    seen, needed = np.flatnonzero(~absorbed), ~absorbed
    null_space = np.eye(len(gram))[absorbed]
    if len(seen) < 2:
        return Identification(model, absorbed, null_space, needed)
    gram = gram[np.ix_(seen, seen)]
    norms = np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    null = values < _DEPENDENT
    dependences = np.zeros((null.sum(), len(absorbed)))
    dependences[:, seen] = np.linalg.qr(vectors[:, null] / norms[:, None])[0].T
    root = np.sqrt(values[~null])[:, None] * vectors[:, ~null].T
    for index in np.flatnonzero(seen[:-1] < model.random.stop) if null.any() else ():
        from scipy.optimize import nnls

        needed[seen[index]] = False
        needed[seen[index]] = nnls(root[:, needed[seen]], root[:, index])[1] > _ZERO
    return Identification(model, absorbed, np.vstack([null_space, dependences]), needed)


def _error_shift(known: Identification) -> Floats | None:
    size = len(known.needed)
    for effects in known.model.correlated_effects:
        chosen = np.isin(np.arange(size), [*effects.indices, size - 1])
        unseen = known.null_space_of(chosen)
        if len(unseen) and np.abs(unseen[:, -1]).max() > _ZERO:
            shift = np.zeros(size)
            shift[chosen] = -unseen[:, -1] @ unseen / (unseen[:, -1] @ unseen[:, -1])
            if np.linalg.eigvalsh(effects.matrix(shift))[0] > -1e-9:
                return shift
    return None


def _refuse_redundant_errors(known: Identification) -> None:
    """Raise if some parameter of the errors cannot be estimated, and say what stands in its way."""
    model, units = known.model, np.eye(len(known.needed))
    if known.estimable(units[model.error]).all():
        return
    terms = model.design.model.errors.written
    written = " + ".join(term for part, term in terms.items() if part != "weights")
    if len(unseen := known.null_space_of(np.arange(len(units)) >= model.random.stop)):
        lacking = compress(model.errors.names, np.abs(unseen).max(axis=0) > _ZERO)
        names = dict.fromkeys("the correlation" if name.partner else name.term for name in lacking)
        raise ModelError(
            f"These data cannot determine {written}: once the fixed terms are fitted, too little "
            f"is left to estimate {listing(names)}. Drop any fixed term with an effect for each "
            "unit, or give the errors fewer parameters."
        )
    with_errors = np.abs(known.null_space[:, model.error].T @ known.null_space).max(axis=0) > _ZERO
    rivals = [
        name for each in model.effects if with_errors[each.indices].any() for name in each.names
    ]
    raise ModelError(
        f"{written} already allows the covariance that the random effects of {listing(rivals)} "
        "would add, so the two cannot be told apart. Drop those effects, or give the errors fewer "
        "parameters."
    )
