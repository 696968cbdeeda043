"""The same data give the same randomized p, in any order, with any labels, in any units."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

import numeric
from derive import DataError
from numeric.engine import kernel as kernels
from numeric.engine.equalizing import equalizer
from tests.dense import random_case
from tests.support import reference, seeds

FILAMENTS = {
    "model": "tension ~ position*spool",
    "data": reference("filaments"),
    "random": ["spool"],
}


def disguise(data, rng, slope):
    order = rng.permutation(len(data["y"]))
    changed = {"y": (slope * np.asarray(data["y"], float) + 32)[order]}
    for factor in set(data) - {"y"}:
        levels, codes = np.unique(data[factor], return_inverse=True)
        changed[factor] = np.array([f"x{n}" for n in rng.permutation(len(levels))])[codes][order]
    return changed


def randomized(result):
    tests = [line.test for line in result.terms if line.test and line.test.randomized]
    return [value for t in tests for value in (t.p, t.draws.p_lower, t.draws.padding)]


@pytest.mark.parametrize("small", [300, 0], ids=["spectral", "by level"])
@pytest.mark.parametrize("values", ["continuous", "binary"])
def test_order_labels_and_units(values, small, monkeypatch):
    monkeypatch.setattr(equalizer, "SMALL", small)
    kernels._kernels.cache_clear()
    compared = 0
    for seed in seeds(30):
        case, rng = random_case(seed, most_factors=3), np.random.default_rng(seed)
        size = len(case.rows)
        data = case.data(
            rng.normal(size=size) if values == "continuous" else rng.integers(0, 2, size)
        )
        before = randomized(numeric.anova(case.formula, data, **case.options))
        if before:
            slope = -1.8 if values == "continuous" and seed % 2 else 1.8
            after = numeric.anova(case.formula, disguise(data, rng, slope), **case.options)
            assert randomized(after) == pytest.approx(before, rel=1e-6)
            compared += 1
    kernels._kernels.cache_clear()
    assert compared > 8


def test_a_large_layout_full_of_ties():
    rng = np.random.default_rng(2)
    cells = np.array(list(product(range(400), range(3))))
    rows = np.repeat(cells, rng.integers(2, 4, len(cells)), axis=0)
    data = {"A": rows[:, 0], "B": rows[:, 1], "y": rng.random(len(rows)) < 0.2}
    before, after = (numeric.anova("y ~ (1|A/B)", disguise(data, rng, s)) for s in (1, 2.54))
    assert randomized(before) and randomized(after) == pytest.approx(randomized(before), rel=1e-6)


def test_a_seed_changes_the_draw_reproducibly():
    p = [numeric.anova(**FILAMENTS, seed=seed)["spool"].test.p for seed in (None, 1, 1, 2)]
    assert p[1] == p[2] and len(set(p)) == 3


def test_the_draw_is_part_of_the_released_behaviour():
    """A published p-value must not move with a new release of exactf or of NumPy."""
    assert numeric.anova(**FILAMENTS)["spool"].test.p == pytest.approx(0.2792, abs=5e-5)


def test_draws_that_disagree_are_reported():
    result = numeric.anova(**FILAMENTS, level=0.7)
    assert 0.2 < result["spool"].test.draws.rejecting < 0.8
    assert any(note.startswith("spool: the draws disagree") for note in result.notes)
    assert not any("disagree" in note for note in numeric.anova(**FILAMENTS).notes)


@pytest.mark.parametrize("decimals", [0, 8])
def test_prepare_gives_the_p_values_of_anova(decimals):
    case = next(c for c in map(random_case, range(99)) if len(c.terms) == 3 and len(c.random) == 1)
    Y = np.random.default_rng(0).normal(size=(len(case.rows), 12)).round(decimals)
    batch = numeric.prepare(case.formula, case.data(Y[:, 0]), seed=5, **case.options)(Y)
    for column in range(12):
        result = numeric.anova(case.formula, case.data(Y[:, column]), seed=5, **case.options)
        assert any(line.test.randomized for line in result.terms[:-1])
        for line in result.terms[:-1]:
            assert batch.p[line.term][column] == pytest.approx(line.test.p)
            assert batch.F[line.term][column] == pytest.approx(line.test.F)


@pytest.mark.parametrize(
    ("Y", "words"),
    [(np.ones((3, 78)), "shape"), (np.full(78, np.inf), "row 1"), ([["a"]] * 78, "numbers")],
)
def test_prepare_refuses_bad_responses(Y, words):
    with pytest.raises(DataError, match=words):
        numeric.prepare(**FILAMENTS)(Y)


@pytest.mark.parametrize("small", [300, 0], ids=["spectral", "by level"])
@pytest.mark.parametrize("nuisance", [0, 1, 100])
@pytest.mark.parametrize(
    "counts",
    [
        {(0, 0, 0): 1, (0, 1, 0): 1, (1, 0, 0): 1, (1, 1, 0): 1, (2, 0, 0): 30, (2, 1, 0): 30},
        {(a, b, c): 1 + (a + c) % 4 for a in range(3) for b in range(2) for c in range(2 + a + b)},
    ],
    ids=["two-fold", "three-fold"],
)
def test_null_p_values_are_uniform(counts, nuisance, small, monkeypatch):
    """The short version of benchmarks/calibration.py."""
    monkeypatch.setattr(equalizer, "SMALL", small)
    kernels._kernels.cache_clear()
    rng, rows = np.random.default_rng(7), np.repeat(list(counts), list(counts.values()), axis=0)
    depth = 3 if rows[:, 2].any() else 2
    Y = rng.normal(size=(len(rows), 5_000))
    for factors in range(2, depth + 1):
        codes = np.unique(rows[:, :factors], axis=0, return_inverse=True)[1]
        Y += rng.normal(scale=nuisance**0.5, size=(codes.max() + 1, 5_000))[codes]
    batch = numeric.prepare(
        f"(1|{'/'.join('ABC'[:depth])})", dict(zip("ABC", rows.T, strict=True))
    )(Y)
    kernels._kernels.cache_clear()
    assert batch.exact["A"]
    assert stats.kstest(batch.p["A"], "uniform").pvalue > 0.001
    assert np.mean(batch.p["A"] < 0.05) == pytest.approx(0.05, abs=0.01)


def test_the_reported_draw_is_like_any_other():
    """Its place among the further draws is uniform, also for data rounded to whole numbers."""
    rng, rows = np.random.default_rng(3), np.repeat(range(6), [1, 2, 5, 1, 3, 8])
    places = []
    for y in rng.normal(scale=3, size=(200, len(rows))).round():
        test = numeric.anova("y ~ (1|A/B)", {"A": rows // 2, "B": rows % 2, "y": y})["A"].test
        places.append(np.mean(test.draws.p_values < test.p))
    assert stats.kstest(places, "uniform").pvalue > 0.01


def test_large_fixed_effects_do_not_freeze_the_draw():
    block, A, B = np.delete(list(product(range(4), range(3), range(3))), [0, 1, 13, 26], axis=0).T
    interaction = np.array([[1, -0.3, -0.7], [-1.4, 0.5, 0.9], [0.2, 1.1, -1.3]])
    mean = np.array([0, 1.7, -1.1, 0.6])[block] + interaction[A, B]
    Y = 1e5 * mean[:, None] + np.random.default_rng(0).normal(size=(32, 10_000))
    batch = numeric.prepare("R + A*B + (1|R:A)", {"R": block, "A": A, "B": B})(Y)
    assert stats.kstest(batch.p["A"], "uniform").pvalue > 0.01


def test_a_cyclic_layout_of_nearly_constant_data():
    cells = [(a, (a + j) % 8) for a in range(8) for j in range(3) for _ in range(2 + (j == 0))]
    (A, B), y = np.transpose(cells), np.arange(len(cells)) == 0
    turns = ({"A": (A + turn) % 8, "B": B, "y": y} for turn in range(8))
    assert np.ptp([numeric.anova("y ~ (1|A*B)", data)["A"].test.p for data in turns]) < 1e-9


def test_reversed_scores_with_no_lean():
    rows = np.array([(s % 2, s, t) for s in range(6) for t in range(3)][1:])
    y = np.array([2, 1, 4, 4, 5, 4, 3, 3, 5, 1, 2, 1, 3, 5, 3, 2, 3])
    test = numeric.prepare("G + T + (1|S)", dict(zip("GST", rows.T, strict=True)))
    assert np.ptp(test(np.c_[y, 6 - y, 1e-200 * y, 1e200 * y]).p["G"]) < 1e-9
