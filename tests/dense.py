"""A plain row-level computation with N x N matrices, sharing no code with the product.

A random layout is described by `Case`; `Dense` builds its matrices straight from the definitions.
"""

from collections import Counter
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np


@dataclass
class Case:
    """Terms are tuples of factors. `parents` maps a nested factor to all its ancestors."""

    factors: tuple
    terms: list
    random: list
    parents: dict
    layout: dict
    restricted: bool

    @property
    def formula(self):
        return "y ~ " + " + ".join(":".join(term) for term in self.terms)

    @property
    def options(self):
        return {"random": self.random, "restricted": self.restricted}

    @property
    def rows(self):
        return [cell for cell, count in self.layout.items() for _ in range(count)]

    def data(self, y):
        return dict(zip(self.factors, map(list, zip(*self.rows, strict=True)), strict=True)) | {
            "y": y
        }


def random_case(seed, balanced=False, most_factors=4):
    """One to four factors, crossed and nested, with unequal counts and empty cells."""
    rng = np.random.default_rng(seed)
    factors = tuple("ABCD"[: rng.integers(1, most_factors + 1)])
    parents = {}
    for place, factor in enumerate(factors):
        direct = [other for other in factors[:place] if rng.random() < 0.3]
        parents[factor] = set(direct).union(*(parents[other] for other in direct))
    terms = [
        term
        for order in range(1, len(factors) + 1)
        for term in combinations(factors, order)
        if all(parents[factor] <= set(term) for factor in term)
    ]
    if (
        len(terms) > 2
        and rng.random() < 0.35
        and all(any(factor in term for term in terms[:-1]) for factor in factors)
    ):
        terms.pop()
    appears = {factor: {term for term in terms if factor in term} for factor in factors}
    parents = {f: {g for g in factors if appears[f] < appears[g]} for f in factors}
    random = [factor for factor in factors if rng.random() < 0.55]
    random = [f for f in factors if f in random or parents[f] & set(random)]
    factors = tuple(dict.fromkeys(factor for term in terms for factor in term))
    terms = [tuple(factor for factor in factors if factor in term) for term in terms]
    levels = [range(rng.integers(2, {1: 7, 2: 6, 3: 4, 4: 4}[len(factors)])) for _ in factors]
    if balanced:
        layout = dict.fromkeys(product(*levels), int(rng.integers(2, 4)))
        return Case(factors, terms, random, parents, layout, bool(rng.random() < 0.5))
    while True:
        lost = rng.choice([0, 0.1, 0.25])
        layout = {c: int(rng.integers(1, 5)) for c in product(*levels) if rng.random() >= lost}
        case = Case(factors, terms, random, parents, layout, bool(rng.random() < 0.5))
        if len(layout) > 1 and max(layout.values()) > 1 and not _accidentally_nested(case):
            return case


def _accidentally_nested(case):
    def size(factors):
        return len({tuple(cell[case.factors.index(f)] for f in factors) for cell in case.layout})

    groups = [*case.terms, *((factor,) for factor in case.factors)]
    return any(size([f]) == 1 for f in case.factors) or any(
        size([*group, f]) == size(group) for group in groups for f in case.factors if f not in group
    )


def projector(*blocks):
    vectors, values, _ = np.linalg.svd(np.hstack(blocks), full_matrices=False)
    basis = vectors[:, values > 1e-9 * values[0]]
    return basis @ basis.T


class Dense:
    def __init__(self, case):
        self.case = case
        self.rows = case.rows
        self.one = np.ones((len(self.rows), 1))
        self.identity = np.eye(len(self.rows))
        self.Z = {term: self.incidence(term) for term in case.terms}
        self.random = [term for term in case.terms if set(term) & set(case.random)]
        self.fixed = [term for term in case.terms if term not in self.random]
        self.X = np.hstack([self.one, *(self.Z[term] for term in self.fixed)])
        self.V = {":".join(term): self.covariance(term) for term in self.random}
        self.V["Residual"] = self.identity

    def keys(self, factors):
        places = [self.case.factors.index(factor) for factor in factors]
        return [tuple(row[place] for place in places) for row in self.rows]

    def incidence(self, factors):
        keys = self.keys(factors)
        columns = {level: column for column, level in enumerate(sorted(set(keys)))}
        return np.eye(len(columns))[[columns[key] for key in keys]]

    def covariance(self, term):
        dead = set().union(*(self.case.parents[factor] for factor in term))
        result = np.ones_like(self.identity)
        for factor in term:
            same = self.incidence([factor]) @ self.incidence([factor]).T
            if self.case.restricted and factor not in dead and factor not in self.case.random:
                above = sorted(self.case.parents[factor])
                levels = Counter(key[:-1] for key in set(self.keys([*above, factor])))
                same = same - np.array([[1 / levels[key]] for key in self.keys(above)])
            result = result * same
        return result

    def form(self, term, ss):
        """The N x N matrix of a term's sum of squares."""
        terms, Z = self.case.terms, self.Z
        containing = [Z[other] for other in terms if set(term) < set(other)]
        rest = [self.one, *(Z[other] for other in terms if not set(term) <= set(other))]
        earlier = [self.one, *(Z[other] for other in terms[: terms.index(term)])]
        if ss == 1:
            return projector(*earlier, Z[term]) - projector(*earlier)
        if ss == "unweighted":
            cells = self.incidence(self.case.factors)
            average = (cells / cells.sum(axis=0)).T
            earlier = [average @ block for block in earlier]
            middle = projector(*earlier, average @ Z[term]) - projector(*earlier)
            return average.T @ middle @ average / np.mean(1 / cells.sum(axis=0))
        if ss == 2 or not containing:
            return projector(*rest, Z[term]) - projector(*rest)
        X2 = np.hstack(containing)
        beyond = X2 @ X2.T @ (self.identity - projector(*rest, Z[term]))
        return projector(*rest, Z[term], X2) - projector(*rest, beyond)

    def forms(self, ss):
        residual = self.identity - projector(self.one, *self.Z.values())
        return {":".join(t): self.form(t, ss) for t in self.case.terms} | {"Residual": residual}

    def table(self, ss):
        """For each line: its matrix, its df and its non-zero EMS coefficients."""
        lines = {}
        for name, form in self.forms(ss).items():
            df = int(np.sum(np.linalg.eigvalsh(form) > 1e-8))
            traces = {component: np.sum(form * V) for component, V in self.V.items()}
            lines[name] = form, df, {k: t / df for k, t in traces.items() if df and t > 1e-9}
        return lines
