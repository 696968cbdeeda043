"""The random effects of a model, and the parameters in which their covariance is linear.

A random term has one parameter, its variance. A term with k correlated effects, as
``(x|g)``, has the k (k + 1) / 2 entries of their covariance matrix, which must be positive
semi-definite.

The parameters belong to *working* effects, whose columns have about unit size and, if correlated,
are orthogonal. `Effects.written` turns them into those of the formula.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from derive.errors import DataError, LimitError
from derive.model.design import Design
from derive.model.layout import Codes, Grouping
from derive.model.terms import Correlated, Term
from numeric.arrays import Floats
from numeric.engine.covariance.coding import FARTHEST, INTERCEPT, Coding, distance, power_of_two

MAX_CORRELATED = 24
"""They have 300 parameters, each of which costs a factorization for the information."""


class Parameter(NamedTuple):
    """The variance of a term's effects, or with a `partner` the covariance of two."""

    term: str
    partner: str | None = None


@dataclass(frozen=True, eq=False)
class Effects:
    """The k effects that each level of some `factors` has: those of a `term`, or of a `coding`.

    `indices` are their parameters. `names` has one for each effect, and `written` is the k x k
    matrix that gives those effects from the working ones. `mixing` gives the working columns from
    the term's or the coding's. `remoteness` is how many times their variance could exceed the
    response's and still cancel with that of the levels' other effects, as the zero lies far off.
    """

    factors: tuple[str, ...]
    names: tuple[str, ...]
    indices: Codes
    written: Floats
    mixing: Floats
    term: Term | None = None
    coding: Coding | None = None
    remoteness: float = 1.0

    @property
    def width(self) -> int:
        return len(self.written)

    @property
    def is_correlated(self) -> bool:
        return len(self.indices) > 1

    def grouping(self, design: Design) -> Grouping:
        return design.layout.grouping(self.factors)

    def values(self, design: Design) -> Floats:
        """Return the cells x k working columns, on any layout that has these levels and centres."""
        if self.coding is not None:
            return self.coding.every_column(design)[:, self.coding.kept] @ self.mixing
        assert self.term is not None
        return design.columns(self.term) @ self.mixing

    @cached_property
    def pairs(self) -> tuple[Codes, Codes]:
        """The entry of the covariance matrix that each parameter is: the variances first."""
        if not self.is_correlated:
            return np.arange(1), np.arange(1)
        own, (first, second) = np.arange(self.width), np.triu_indices(self.width, 1)
        return np.r_[own, first], np.r_[own, second]

    @property
    def parameters(self) -> list[Parameter]:
        own = self.names if self.term is None else (self.term.name,)
        pairs = zip(*self.pairs, strict=True)
        return [Parameter(own[i], None if i == j else own[j]) for i, j in pairs]

    @cached_property
    def patterns(self) -> Floats:
        """The covariance matrix that a unit of each parameter gives."""
        if not self.is_correlated:
            return np.eye(self.width)[None]
        patterns = np.zeros((len(self.indices), self.width, self.width))
        each, (first, second) = np.arange(len(patterns)), self.pairs
        patterns[each, first, second] = patterns[each, second, first] = 1
        return patterns

    def matrix(self, variances: Floats) -> Floats:
        """Return the working effects' covariance."""
        return np.tensordot(variances[self.indices], self.patterns, 1)

    def gradient_matrix(self, gradient: Floats) -> Floats:
        """Return the gradient in the covariance matrix, from that in the parameters."""
        return self.matrix(gradient) * (1 + np.eye(self.width)) / 2

    def congruence(self, turn: Floats) -> Floats:
        """Return the map from the parameters to those of ``turn @ matrix @ turn.T``."""
        first, second = self.pairs
        return (turn @ self.patterns @ turn.T)[:, first, second].T


def effects_of(design: Design) -> tuple[Effects, ...]:
    """Return the sets of random effects, in the order of their first terms in the model."""
    model = design.model
    found: list[Effects] = []
    pending = list(model.correlated)
    for term in model.random_terms:
        if not any(term.name in joint.terms for joint in model.correlated):
            found.append(_of_term(design, term, _count(found)))
        for joint in [joint for joint in pending if term.name in joint.terms]:
            found += _of_correlated(design, joint, _count(found))
            pending.remove(joint)
    return tuple(found)


def _count(effects: Sequence[Effects]) -> int:
    return sum(len(each.indices) for each in effects)


def _of_term(design: Design, term: Term, start: int) -> Effects:
    mixing = np.eye(1)
    if term.covariates:
        values = design.columns(term)
        mixing = np.eye(values.shape[1]) / power_of_two(np.sqrt(np.square(values).mean()))
    width = len(mixing)
    names = [f"{term.name}[{i + 1}]" for i in range(width)] if width > 1 else [term.name]
    return Effects(
        term.factors,
        tuple(names),
        np.array([start]),
        mixing,
        mixing,
        term,
        remoteness=_remoteness(design, term),
    )


def _remoteness(design: Design, term: Term) -> float:
    model = design.model
    peers = [other for other in model.random_terms if other.factors == term.factors]
    names = {name for other in peers for name in other.covariates} if len(peers) > 1 else ()
    distances = {name: distance(design.layout, name) for name in sorted(names)}
    if name := next((name for name, far in distances.items() if far > FARTHEST), None):
        raise DataError(
            f"The effects within {':'.join(term.factors)} are independent at {name} = 0, which is "
            f"too far from the data to compute. Write {model.covariates.centred(name)}, or let "
            "them be correlated."
        )
    return 1 + max(distances.values(), default=0) ** 2


def _of_correlated(design: Design, joint: Correlated, start: int) -> list[Effects]:
    """Return the effects together, or if their covariance is diagonal each by itself."""
    group = ":".join(joint.factors)
    left = [INTERCEPT] * joint.intercept + list(joint.effects)
    widest = max(design.grouping(effect).size for effect in left)
    coding = Coding(design, left) if widest <= MAX_CORRELATED else None
    if coding is None or len(coding.kept) > MAX_CORRELATED:
        raise LimitError(
            f"Each level of {group} has over {MAX_CORRELATED} correlated effects, which is too "
            "many covariances to estimate. Write || for independent effects, or use a slope."
        )
    columns, weights = coding.columns.toarray(), design.layout.precisions
    names = [group if name == INTERCEPT.name else f"{name}:{group}" for name in coding.kept_names]
    if joint.diagonal:
        as_written = np.linalg.inv(coding.coefficients)
        scales = 1 / power_of_two(np.sqrt(np.square(columns @ as_written).mean(axis=0)))
        return [
            Effects(
                joint.factors,
                (name,),
                np.r_[start + i],
                scales[None, [i]],
                (as_written * scales)[:, [i]],
                coding=coding,
            )
            for i, name in enumerate(names)
        ]
    root = np.linalg.qr(columns * np.sqrt(weights / weights.sum())[:, None], mode="r")
    mixing = solve_triangular(root, np.eye(len(root)))
    indices = start + np.arange(len(root) * (len(root) + 1) // 2)
    written = coding.coefficients @ mixing
    return [Effects(joint.factors, tuple(names), indices, written, mixing, coding=coding)]
