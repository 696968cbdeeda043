"""Cornfield and Tukey's expectations, against their two ends and against every possible sample."""

from itertools import combinations, product
from random import Random

import numpy as np
import pytest
import sympy

import derive

SIZES = {"levels": {"A": "a", "B": "b"}, "replicates": "n"}
a, b, n, M = sympy.symbols("a b n M")


def test_the_interaction_takes_the_finite_population_correction():
    table = derive.ems("A*B", random=["B"], population={"B": "M"}, **SIZES)
    assert sympy.cancel(table.coefficients["A"]["A:B"] - n * (1 - b / M)) == 0
    assert table.coefficients["B"] == {"B": a * n, "Residual": 1}
    both = derive.ems("A*B", random=["B"], population={"A": "a", "B": "M"}, **SIZES)
    assert both.coefficients == table.coefficients


@pytest.mark.parametrize(
    ("formula", "sizes"), [("A*B", (3, 2)), ("A/B", (2, 4)), ("A*B*C", (2, 3, 2))]
)
def test_the_two_ends_are_the_fixed_and_the_random_factor(formula, sizes):
    levels = dict(zip("ABC", sizes, strict=False))
    layout, random = dict.fromkeys(product(*map(range, sizes)), 2), list(levels)
    finite = derive.ems(formula, random=random, levels=levels, replicates=2, population={"A": "M"})
    endless = derive.ems(formula, random=random, layout=layout)
    fixed = derive.ems(formula, random=random[1:], layout=layout, restricted=True)
    for term, line in finite.coefficients.items():
        assert {k: sympy.limit(c, M, sympy.oo) for k, c in line.items()} == endless.coefficients[
            term
        ]
        whole = {k: c.subs(M, sizes[0]) for k, c in line.items() if k != "A"}
        assert {k: c for k, c in whole.items() if c} == fixed.coefficients[term]


def mean_squares(table):
    rows, columns = table.mean(1, keepdims=True), table.mean(0, keepdims=True)
    parts = rows - table.mean(), columns - table.mean(), table - rows - columns + table.mean()
    df = len(table) - 1, len(table.T) - 1, (len(table) - 1) * (len(table.T) - 1)
    return np.array([(part**2).mean() * table.size / d for part, d in zip(parts, df, strict=True)])


@pytest.mark.parametrize(("drawn", "among"), [((2, 3), (4, 5)), ((3, 2), (3, 6)), ((3, 3), (5, 4))])
def test_the_expectation_is_the_mean_over_every_sample(drawn, among):
    generator = Random(sum(among))
    population = np.array([[generator.random() for _ in range(among[1])] for _ in range(among[0])])
    variances = dict(
        zip(["A", "B", "A:B"], mean_squares(population) / [*among[::-1], 1], strict=True)
    )
    samples = product(*(combinations(range(N), k) for N, k in zip(among, drawn, strict=True)))
    average = np.mean([mean_squares(population[np.ix_(*sample)]) for sample in samples], axis=0)
    table = derive.ems(
        "A*B",
        random=["A", "B"],
        levels=dict(zip("AB", drawn, strict=True)),
        replicates=1,
        population=dict(zip("AB", among, strict=True)),
    )
    lines = (table.coefficients[term] for term in variances)
    expected = [sum(float(line.get(k, 0)) * v for k, v in variances.items()) for line in lines]
    assert average == pytest.approx(expected, rel=1e-12)
