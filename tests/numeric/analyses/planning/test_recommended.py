"""Planning for the recommended test, and for models with covariates."""

import numpy as np
import pytest
from scipy import stats

import numeric
from derive.errors import ModelError, OptionError
from numeric.analyses.planning import monte_carlo
from numeric.analyses.planning.growth import Growth
from numeric.analyses.planning.monte_carlo import MonteCarlo
from numeric.analyses.planning.planned_layout import planned
from numeric.analyses.planning.population import Population
from numeric.engine.methods.kenward_roger import KenwardRoger
from tests.support import EXAMPLES, fault

MODEL = "A + (1|A:B)"
LAYOUT = {(0, 0): 1, (0, 1): 9, (0, 2): 2, (1, 0): 1, (1, 1): 14, (1, 2): 1, (1, 3): 5}
PLAN = {"variances": {"A:B": 0.2, "Residual": 1}, "effects": {"A": [0, 1.5]}}
GROWTH = EXAMPLES / "growth.csv"


def within_error(simulated, expected, sets):
    return abs(simulated - expected) < 3.5 * (expected * (1 - expected) / sets) ** 0.5


def test_power_is_that_of_the_test_that_anova_recommends():
    result = numeric.power(MODEL, LAYOUT, "A", test="recommended", simulations=4000, **PLAN)
    data = numeric.simulate(MODEL, LAYOUT, seed=1, **PLAN)
    p = numeric.prepare(MODEL, data)(data.draw(4000)).recommended_p["A"]
    assert (result.method, result.exact, result.df2) == ("calibrated", True, None)
    assert within_error(np.mean(p <= 0.05), result.power, 2000)
    default = numeric.power(MODEL, LAYOUT, "A", **PLAN)
    assert default.method == "equalized" and "--test recommended" in " ".join(default.notes)
    line = numeric.study(MODEL, LAYOUT, "A", test="recommended", simulations=4000, **PLAN)["A"]
    assert line.test.power == result.power and within_error(line.test.size, 0.05, 4000)


def test_a_curve_and_a_sample_size():
    options = {"test": "recommended", "simulations": 1000, **PLAN}
    curve = numeric.power_curve(MODEL, LAYOUT, "A", points=4, **options)
    assert list(curve.power) == sorted(curve.power) and curve.power[-1] >= 0.95
    size = numeric.sample_size(MODEL, LAYOUT, "A", vary="B", **options)
    assert size.exact and size.power >= 0.8
    papers = numeric.sample_size(
        MODEL, LAYOUT, "A", vary="B", **PLAN | {"simulations": options["simulations"]}
    )
    assert size.size <= papers.size == papers.to_dict()["size"]
    rows = [line.split() for line in str(papers).splitlines() if line.startswith(("rec", "pap"))]
    assert [(row[0], int(row[3])) for row in rows] == [
        ("recommended", size.size),
        ("papers", papers.size),
    ]


def test_an_exact_f_outside_the_table_has_its_power_computed():
    model = "diet*barn*season*milking + (1|goat/(season*milking))"
    variances = {"goat": 1, "goat:season": 0, "goat:milking": 0, "goat:season:milking": 0}
    plan = {"variances": variances | {"Residual": 1}, "effects": [0, 1], "test": "recommended"}
    result = numeric.power(model, fault("goats"), "diet", **plan)
    simulated = numeric.study(model, fault("goats"), "diet", simulations=4000, **plan)
    assert result.simulations is None
    assert within_error(simulated["diet"].test.power, result.power, 4000)


def test_the_power_for_a_slope_is_the_textbooks():
    x = np.array([0.0, 1, 1, 2, 4, 7, 8, 8])
    plan = {"variances": {"Residual": 2}, "effects": {"x": 0.4}, "covariates": "x"}
    noncentrality = 0.16 * np.square(x - x.mean()).sum() / 2
    expected = stats.ncf.sf(stats.f.isf(0.05, 1, 6), 1, 6, noncentrality)
    assert numeric.power("x", {"x": x}, "x", **plan).power == pytest.approx(expected)
    assert numeric.sample_size("x", {"x": x}, "x", power=0.9, **plan).size == 3
    data = numeric.simulate("y ~ x", {"x": x}, seed=0, **plan | {"variances": {"Residual": 0}})
    assert data["y"] == pytest.approx(0.4 * data["x"])


@pytest.mark.slow
def test_random_slopes_are_planned_and_simulated():
    model = "feed*week + (week|plant)"
    plan = {
        "variances": {"plant": 2, "week:plant": 0.1, "Residual": 1},
        "effects": {"feed:week": [2, 2.6]},
    }
    study = numeric.study(model, GROWTH, simulations=3000, **plan)
    computed = numeric.power(model, GROWTH, "week:plant", **plan)
    assert computed.simulations is None
    assert within_error(study["week:plant"].test.power, computed.power, 3000)
    assert within_error(study["feed:week"].test.size, 0.05, 3000)
    plan["simulations"] = 500
    assert numeric.sample_size(model, GROWTH, "feed:week", vary="plant", **plan).power >= 0.8


def test_what_planning_cannot_know_is_refused():
    variances = {"variances": {"Residual": 1}}
    with pytest.raises(OptionError, match="values x will have"):
        numeric.simulate("A + x", levels={"A": 2}, replicates=2, covariates="x", **variances)
    with pytest.raises(ModelError, match="is computed"):
        numeric.simulate("log(x)", {"x": [1, 2, 3]}, **variances)
    with pytest.raises(OptionError, match="recommended"):
        numeric.power(MODEL, LAYOUT, "A", test="best", **PLAN)


def test_a_term_with_the_calibrated_kenward_roger_test_is_planned_for_that_test():
    given = "score ~ recipe + (1|taster)", EXAMPLES / "tasting.csv"
    plan = {"variances": {"taster": 1, "Residual": 1}, "effects": {"recipe": [0, 0, 0, 1, 1, 2]}}
    options = {"test": "recommended", "simulations": 4000, **plan}
    result = numeric.power(*given, "recipe", **options)
    data = numeric.simulate(*given, seed=1, **plan)
    p = numeric.prepare(given[0], data)(data.draw(4000)).recommended_p["recipe"]
    assert (result.method, result.exact) == ("calibrated Kenward-Roger", True)
    assert within_error(np.mean(p <= 0.05), result.power, 2000)
    line = numeric.study(*given, "recipe", **options)["recipe"]
    assert line.test.power == result.power > line.classical.power
    size = numeric.sample_size(*given, "recipe", vary="taster", **options)
    assert (
        size.power >= 0.8
        and 15 < size.size <= numeric.sample_size(*given, "recipe", vary="taster", **plan).size
    )


UNEVEN = {(a, b): 1 + (a + 2 * b) % 4 for a in range(3) for b in range(4)}
THREE_WAY = dict.fromkeys(["B", "C", "A:B", "A:C", "B:C", "A:B:C"], 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "plan"),
    [
        (
            "A + (1|B) + (1|A:B)",
            {
                "layout": UNEVEN,
                "vary": "B",
                "variances": {"B": 1, "A:B": 0.3, "Residual": 1},
                "effects": [0, 0.3, 0.6],
            },
        ),
        (
            "(1|A*B*C)",
            {
                "levels": {"A": 6, "B": 4, "C": 4},
                "variances": THREE_WAY | {"A": 0.1, "Residual": 1},
            },
        ),
    ],
)
def test_a_simulated_size_is_the_least_and_is_found_in_a_few_tries(monkeypatch, model, plan):
    tried, power = {}, Growth.power
    monkeypatch.setattr(Growth, "power", lambda self, n: tried.setdefault(n, power(self, n)))
    size = numeric.sample_size(model, term="A", test="recommended", simulations=2000, **plan)
    assert size.simulations == 2000
    assert tried[size.size] >= 0.8 > tried[size.size - 1]
    assert len(tried) <= 7


def test_one_critical_value_rejects_the_responses_whose_p_is_at_most_alpha():
    kernel, _ = planned(MODEL, LAYOUT, None, None).kernel(3)
    test = kernel.recommended_for("A")
    population = Population(kernel.design, PLAN["variances"], np.r_[np.zeros(3), np.ones(4)])
    run = test.run(kernel.responses(*population.summaries(np.random.default_rng(0), 2000)))
    p, rejected = test.p(run), test.rejects(run, 0.05)
    clear = abs(p / 0.05 - 1) > 2e-3
    assert 100 < rejected.sum() < 1900
    assert (rejected == (p <= 0.05))[clear].all()


def test_a_long_wait_for_reml_fits_is_announced_once(monkeypatch, caplog):
    monkeypatch.setattr(monte_carlo, "_PATIENCE", 0)
    monkeypatch.setattr(monte_carlo, "_FEW_SIMULATIONS", 0)
    kernel, _ = planned(MODEL, LAYOUT, None, None).kernel(3)
    test = KenwardRoger(kernel.table, kernel.recommended_for("A").plan)
    population, carlo = Population(kernel.design, PLAN["variances"], np.zeros(7)), MonteCarlo(10, 0)
    for _ in range(2):
        carlo.tally(kernel, [test], population, 0.05, "Simulating", "recommended")
    assert caplog.text.count("REML fit of each of 10 data sets") == 1
