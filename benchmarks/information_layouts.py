"""Layouts on which a fixed term's information lies both within units and between them."""

import csv
from dataclasses import dataclass, replace
from itertools import combinations, product
from pathlib import Path

import numpy as np
from scipy import sparse

CENSUS = Path(__file__).parents[2] / "shared" / "census"


@dataclass
class Case:
    """The tested `term` and the other `fixed` ones are made of factors, and of covariates, whose
    values are floats. Each of the `random` columns has a random intercept; the one column has a
    correlated slope on x too, if the case is `sloped`."""

    name: str
    data: dict
    random: tuple
    fixed: tuple = ()
    term: str = "A"
    sloped: bool = False

    @property
    def covariates(self):
        used = {name for term in (self.term, *self.fixed) for name in term.split(":")}
        return [name for name in sorted(used) if np.asarray(self.data[name]).dtype == float]

    @property
    def formula(self):
        random = (f"({'x' if self.sloped else 1}|{name})" for name in self.random)
        return " + ".join([*sorted([self.term, *self.fixed], key=lambda t: ":" in t), *random])

    def codes(self, name):
        return np.unique(self.data[name], return_inverse=True)[1]

    def columns(self, term):
        if ":" in term:
            first, second = map(self.columns, term.split(":"))
            return first * second
        if term in self.covariates:
            return self.data[term][:, None]
        size = self.codes(term).max() + 1
        return np.eye(size)[self.codes(term), 1:] - 1 / size

    @property
    def effects(self):
        """Each random effect's Z. A slope is per standard deviation of x."""
        rows = len(self.data[self.random[0]])
        parts = [(name, np.ones(rows)) for name in self.random]
        parts += [(self.random[0], self.data["x"] / self.data["x"].std())] if self.sloped else []
        return [sparse.csr_array((v, (range(rows), self.codes(name)))) for name, v in parts]

    def noise(self, ratios, sets, rng, correlation=0):
        """Rows x sets, from the model's own definition."""
        normals = [rng.standard_normal((Z.shape[1], sets)) for Z in self.effects]
        if correlation:
            normals[1] = correlation * normals[0] + (1 - correlation**2) ** 0.5 * normals[1]
        parts = zip(ratios, self.effects, normals, strict=True)
        y = sum(ratio**0.5 * (Z @ own) for ratio, Z, own in parts)
        return y + rng.standard_normal(y.shape)


def units(sizes):
    return np.repeat(np.arange(len(sizes)), sizes)


def covariate(name, sizes, within, seed=0):
    rng, g = np.random.default_rng(seed), units(sizes)
    x = (1 - within) ** 0.5 * rng.normal(size=len(sizes))[g] + within**0.5 * rng.normal(size=len(g))
    return Case(name, {"A": x, "g": g}, ("g",))


def clusters(name, sizes, arms=2):
    return Case(name, {"A": units(sizes) % arms, "g": units(sizes)}, ("g",))


def pairs_and_singles(name, pairs, singles):
    g = units([2] * pairs + [1] * singles)
    return Case(name, {"A": 1 - np.arange(len(g)) % 2, "g": g}, ("g",))


def growth(name, size, term, fixed, visits=5, arms=2, seed=0):
    """Units that start together, and of which about half drop out. z is measured on units."""
    rng = np.random.default_rng(seed)
    stays = np.minimum(rng.integers(1, 2 * visits - 1, size), visits)
    g, x = units(stays), np.concatenate([np.arange(1.0 * own) for own in stays])
    data = {"A": g % arms, "g": g, "x": x, "z": rng.normal(size=size)[g]}
    return Case(name, data, ("g",), fixed, term, sloped=True)


def published(name, file, term, random, fixed=()):
    with (CENSUS / file).open() as opened:
        rows = [
            row for row in csv.DictReader(opened) if all(v not in ("", "NA") for v in row.values())
        ]
    columns = {"A": term, **{key.replace(":", "_"): key for key in (*random, *fixed)}}
    data = {
        new: np.array([" ".join(row[part] for part in old.split(":")) for row in rows])
        for new, old in columns.items()
    }
    return Case(name, data, tuple(key.replace(":", "_") for key in random), fixed)


def named():
    rng = np.random.default_rng(0)
    g = units([3] * 30)
    age = rng.uniform(20, 60, 30)[g] + np.tile([0.0, 1, 2], 30)
    yield Case("age at three yearly visits, 30 units", {"A": age, "g": g}, ("g",))
    yield covariate("a covariate 80% between 24 units", [4] * 24, 0.2)
    switched = clusters("one row of 160 switches arm", [8] * 20)
    switched.data["A"][0] = 1
    yield switched
    yield pairs_and_singles("5 pairs and 19 singles", 5, 19)
    blocks = {"A": np.ravel(list(combinations(range(6), 2))), "g": units([2] * 15)}
    yield Case("6 treatments in 15 blocks of two", blocks, ("g",))
    g, period, _ = np.indices((8, 5, 3)).reshape(3, -1)
    wedge = {"A": 1 * (period > g // 2), "g": g, "period": period}
    yield Case("stepped wedge, 8 x 5 x 3", wedge, ("g",), ("period",))
    block, main, sub = np.indices((4, 3, 3)).reshape(3, -1)
    split = {"A": 3 * main + sub, "block": block, "plot": 3 * block + main}
    yield Case("a split plot's 9 treatments as one factor", split, ("block", "plot"))
    yield clusters("20 clusters of 1 to 40", np.rint(np.geomspace(1, 40, 20)).astype(int))
    if CENSUS.exists():
        yield published("john.alpha", "agridat_john.alpha.csv", "gen", ["rep:block"], ("rep",))
        random = ["rep", "rep:row", "rep:col"]
        yield published("cochran.lattice", "agridat_cochran.lattice.csv", "trt", random)
        random = ["rep", "rep:mp", "rep:mp:sp"]
        yield published("archbold.apple", "agridat_archbold.apple.csv", "trt", random)
    levels = np.array(list(product(range(10), range(2), range(2), range(2)))).T
    a, b, c = levels[0], 2 * levels[0] + levels[1], 4 * levels[0] + 2 * levels[1] + levels[2]
    x = sum(rng.normal(size=80)[codes] for codes in (a, b, c)) + 0.5 * rng.normal(size=80)
    yield Case("a covariate in three nested terms", {"A": x, "a": a, "b": b, "c": c}, tuple("abc"))
    yield clusters("clusters of (1,1) (1,1) (30,30)", [1, 1, 30, 1, 1, 30], 3)
    yield pairs_and_singles("3 pairs and 4 singles", 3, 4)
    yield covariate("a covariate 90% between 5 units", [6] * 5, 0.1)
    yield covariate("a covariate 90% between 1,600 units", [2] * 1600, 0.1)
    yield growth("slopes of two arms, 24 units with dropouts", 24, "A:x", ("A", "x"))
    yield growth("slopes of three arms, 60 units with dropouts", 60, "A:x", ("A", "x"), arms=3)
    yield growth("an arm beside a slope, 24 units with dropouts", 24, "A", ("x",))
    yield growth("a baseline covariate beside a slope, 40 units", 40, "z", ("A", "x", "A:x"))
    yield growth("a baseline covariate beside a slope, 14 units", 14, "z", ("x",))
    aged = growth("age with a random slope, 30 units", 30, "x", (), visits=4)
    aged.data["x"] += 4 * aged.data["z"]
    yield aged
    yield replace(aged, name="an arm beside that age", term="A", fixed=("x",))


def seeded(count):
    for seed in range(count):
        rng, name = np.random.default_rng(seed), f"random {seed}"
        size = int(rng.integers(6, 25))
        if seed % 4 == 0:
            yield clusters(name, np.rint(np.exp(rng.uniform(0, 3, size))).astype(int), 2 + seed % 3)
        elif seed % 4 == 1:
            yield covariate(name, rng.integers(1, 6, size), rng.uniform(0.01, 0.6), seed)
        elif seed % 4 == 2:
            treatments = rng.integers(4, 8)
            A = np.concatenate([rng.permutation(treatments)[:3] for _ in range(size)])
            yield Case(name, {"A": A, "g": units([3] * size)}, ("g",))
        else:
            row, col = np.nonzero(rng.random((size, 9)) < 0.45)
            x = rng.normal(size=size)[row] + rng.normal(size=9)[col] + rng.normal(size=len(row))
            yield Case(name, {"A": x, "row": row, "col": col}, ("row", "col"))
