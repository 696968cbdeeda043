"""The calibrated test where its event is far likelier between the vertices than at them."""

import numpy as np
import pytest
from scipy import special

import numeric
from numeric.engine.kernel import kernel_of
from numeric.inputs import read_model
from tests.dense import Dense, random_case

FOLLOWS_A_DENOMINATOR, LACKS_A_VERTEX, RISES_FAR_OUT = (1354, "A"), (1372, "A"), (1072, "A")
SETS = 2000


def prepared(seed, term):
    """The term's p for columns of responses, and a way to draw them from each component."""
    case, rng = random_case(seed, most_factors=3), np.random.default_rng(0)
    tests = numeric.prepare(case.formula, case.data(np.zeros(len(case.rows))), **case.options)
    covariances = Dense(case).V

    def draw(name, sets):
        values, vectors = np.linalg.eigh(covariances[name])
        root = vectors * np.sqrt(values * (values > 1e-9)) @ vectors.T
        return root @ rng.normal(size=(len(values), sets))

    return lambda y: tests(y).recommended_p[term], draw, [k for k in covariances if k != term]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "term"), [FOLLOWS_A_DENOMINATOR, LACKS_A_VERTEX])
def test_a_large_effect_is_found_and_the_size_holds(seed, term, p_to_one_percent):
    p, draw, nuisances = prepared(seed, term)
    effects = [300 * draw(term, SETS), *(k * draw(n, SETS) for n in nuisances for k in (1, 100))]
    rejected = p(np.hstack(effects) + draw("Residual", SETS * len(effects))) <= 0.05
    power, *sizes = rejected.reshape(-1, SETS).mean(axis=1)
    assert power > 0.9
    assert max(sizes) <= 0.05 + 4 * (0.05 / SETS) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "term"), [FOLLOWS_A_DENOMINATOR, LACKS_A_VERTEX, RISES_FAR_OUT])
def test_p_does_not_rise_again_for_a_huge_effect(seed, term):
    p, draw, _ = prepared(seed, term)
    found = p(draw("Residual", 1) + draw(term, 1) * np.geomspace(30, 1e5, 12))
    assert found[-1] < 0.001
    assert found[-1] <= 2 * found.min()  # Only some levels may stand in for the data's own.


@pytest.mark.parametrize(
    ("seed", "term", "level", "vertex", "least"),
    [
        pytest.param(3672, "B", 1e-5, 2, 1.2, id="a small variance with a large multiplier"),
        pytest.param(2226, "A", 1e-3, 1, 1.02, id="a step lands across the peak"),
    ],
)
def test_the_search_finds_the_highest_point_of_an_edge(seed, term, level, vertex, least):
    case = random_case(seed, most_factors=3)
    model, cells = read_model(case.formula, case.data(np.zeros(len(case.rows))), **case.options)
    kernel = kernel_of(model, cells.layout)
    test = kernel.recommended[term].calibration
    first, second = np.eye(len(test.components))[[0, vertex]]
    edge = first + np.geomspace(1e-9, 100, 200)[:, None] * second
    multipliers = np.tile(test.rule.multipliers(level), (len(edge), 1))
    highest = special.ndtr(-test.law.score(multipliers, edge)).max() / level
    assert test.rule.excess(level) >= highest * (1 - 1e-4) > least


def test_a_variance_that_adds_little_to_the_numerator():
    cell = np.repeat(np.arange(12), [3, 1, 2, 2, 3, 3, 3, 4, 4, 4, 4, 3])
    y = np.random.default_rng(0).normal(size=len(cell))
    data = {"A": cell // 6, "B": cell // 2 % 3, "C": cell % 2, "y": y}
    result = numeric.contrasts("y ~ (A + B + C)^2", data, "B", random="A", restricted=True)
    for line in result.means:
        assert line.guaranteed.lower < line.lower < line.upper < line.guaranteed.upper
