"""Layouts on which a fixed term's information lies both within units and between them."""

import csv
from dataclasses import dataclass
from itertools import combinations, product
from pathlib import Path

import numpy as np

CENSUS = Path(__file__).parents[2] / "shared" / "census"


@dataclass
class Case:
    """The term under test is `A`, a covariate if its values are floats. `fixed` names the other
    fixed factors, and `random` the columns that each have a random intercept."""

    name: str
    data: dict
    random: tuple
    fixed: tuple = ()

    @property
    def covariates(self):
        return ["A"] if np.asarray(self.data["A"]).dtype == float else []

    @property
    def formula(self):
        return " + ".join(["A", *self.fixed, *(f"(1|{name})" for name in self.random)])

    def codes(self, name):
        return np.unique(self.data[name], return_inverse=True)[1]

    def columns(self, name):
        if name in self.covariates:
            return self.data[name][:, None]
        return np.eye(self.codes(name).max() + 1)[self.codes(name), 1:]

    def noise(self, ratios, sets, rng):
        """Rows x sets, from the model's own definition."""
        y = rng.standard_normal((len(self.data["A"]), sets))
        for name, ratio in zip(self.random, ratios, strict=True):
            codes = self.codes(name)
            y += (ratio**0.5 * rng.standard_normal((codes.max() + 1, sets)))[codes]
        return y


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
    yield covariate("a covariate 90% between 5 units", [6] * 5, 0.1)
    yield covariate("a covariate 90% between 1,600 units", [2] * 1600, 0.1)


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
