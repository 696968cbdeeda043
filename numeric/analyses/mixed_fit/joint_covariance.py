"""The covariance of a fit's cell means together with new rows, for predicting those rows."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from derive.errors import DataError
from derive.model.design import Design
from derive.model.layout import Codes, Grouping, Layout
from numeric.arrays import Floats
from numeric.engine.covariance.errors import IndependentErrors, errors_of
from numeric.engine.covariance.random_effects import Effects
from numeric.engine.covariance.stacks import by_level
from numeric.engine.likelihood.mixed_model import MixedModel


class NewRowCovariance:
    """A `predictions.JointCovariance` on the `joint` design: the fitted cells, then the new rows.

    With the rows' `weights`, the targets are new observations. Without, they are the rows' means,
    which hold no error and no effect of a new level. `new_levels` marks the rows that have one, for
    each random term. `conditioned` marks those whose error is correlated with observed ones, and
    `repeated` those whose unit was already observed on their occasion.
    """

    def __init__(self, mixed: MixedModel, joint: Design, weights: Floats | None) -> None:
        self._mixed, self._joint, self._cells = mixed, joint, mixed.design.layout.size
        self._is_new = np.arange(joint.layout.size) >= self._cells
        self.new_levels: dict[str, np.ndarray] = {}
        self.conditioned = self.repeated = np.zeros(joint.layout.size - self._cells, dtype=bool)
        self._parts = [
            part
            for effects in mixed.covariance.effects
            for part in self._random_parts(effects, weights is not None)
        ]
        self._errors, codes = self._error_model(weights is not None)
        own = np.zeros(len(self.repeated)) if weights is None else 1 / weights
        scales = np.sqrt(np.r_[1 / mixed.design.layout.precisions, own])
        self._to_errors = sparse.csr_array((scales, (codes, np.arange(len(codes)))))

    def __call__(self, theta: Floats, k: int | None, vectors: Floats) -> Floats:
        own, product = self._mixed.covariance.error, np.zeros_like(vectors)
        phi = theta if k is None else np.eye(len(theta))[k]
        for effects, columns, divisors in self._parts:
            if phi[effects.indices].any():
                sums = (columns.T @ vectors).reshape(len(divisors), effects.width, -1)
                sums = effects.matrix(phi) @ sums / divisors[:, None, None]
                product += columns @ sums.reshape(-1, vectors.shape[1])
        if phi[own].any():
            errors = self._errors
            phi = errors.phi(theta[own]) if k is None else errors.jacobian(theta[own]) @ phi[own]
            product += self._to_errors.T @ errors.times(phi, self._to_errors @ vectors)
        return product

    def _is_unseen(self, groups: Grouping) -> np.ndarray:
        """Return whether each cell's group has no fitted cell."""
        return ~np.isin(groups.codes, groups.codes[: self._cells])

    def _random_parts(
        self, effects: Effects, observations: bool
    ) -> list[tuple[Effects, sparse.csr_array, Codes]]:
        """Return ``Z G Z'`` in parts: the columns Z, and what G is divided by in each group."""
        joint, groups = self._joint, effects.grouping(self._joint)
        parts = [(groups, np.ones(joint.layout.size, dtype=np.int64))]
        if effects is self._mixed.error_effects:
            # They cannot be told from the error, so a new row has its own.
            unseen = self._is_new
            parts = [(groups.cross(Grouping(1 * unseen, 2)), parts[0][1])]
        else:
            unseen = self._is_unseen(groups)
            self.new_levels[":".join(effects.factors)] = unseen[self._cells :]
            parts = joint.covariance_parts(effects.term) if effects.term else parts
        values = effects.values(joint) * (observations | ~unseen)[:, None]
        return [
            (effects, by_level([(own, values)], len(values)), divisors[own.members])
            for own, divisors in parts
        ]

    def _error_model(self, observations: bool) -> tuple[IndependentErrors, np.ndarray]:
        """Return the covariance of the errors at unit weights, and each joint cell's error."""
        layout, written = self._joint.layout, self._joint.model.errors
        size = layout.size if observations else self._cells
        labels, codes = list(layout.labels), [own[:size] for own in layout.codes]
        if observations and written.occasion:
            seen = ~self._is_unseen(layout.grouping((*written.unit, written.occasion)))
            alone = self._is_new & (seen | self._is_unseen(layout.grouping(written.unit)))
            self.repeated, self.conditioned = seen[self._cells :], ~alone[self._cells :]
            unit = layout.factors.index(written.unit[-1])
            codes[unit] = np.where(alone, len(labels[unit]) + np.arange(size), codes[unit])
            labels[unit] = range(len(labels[unit]) + size)
        own = Layout(layout.factors, tuple(labels), tuple(codes), np.ones(size, dtype=np.int64))
        own = own.select(np.arange(size))
        merged = own.grouping(written.factors) if written.occasion else Grouping.apart(size)
        own = own.select(merged.members)
        if written.occasion and own.grouping((*written.unit, written.occasion)).size < own.size:
            raise DataError(
                f"Two new rows have one unit and occasion, but differ in "
                f"{written.written['groups']}. Predict them in separate calls."
            )
        errors = errors_of(replace(self._joint, layout=own))
        if len(errors.names) != len(self._mixed.covariance.errors.names):
            raise DataError(
                "A new row's error has a variance or a correlation that the fit has no estimate "
                "of. Leave that row out, or ask for a confidence interval."
            )
        return errors, np.r_[merged.codes, np.zeros(layout.size - size, dtype=np.int64)]
