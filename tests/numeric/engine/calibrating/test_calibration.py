"""The calibrated test, against a prototype's figures and a row-level computation of its law."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pytest
from scipy import integrate, optimize

import numeric
from derive.model.design import make_design
from numeric.engine.calibrating.calibration import Calibration
from numeric.engine.compiled import CompiledBackend
from numeric.inputs import read_model
from tests.dense import Case, Dense, random_case
from tests.support import printed, reference

EFFICIENCY = "efficiency ~ (1|plant) + (1|plant:worker) + (1|plant:site) + (1|plant:worker:site)"
FILAMENTS = "tension ~ position + (1|spool) + (1|position:spool)"
MACHINES = "rating ~ machine + (1|person) + (1|machine:person)"


@pytest.mark.parametrize(
    ("name", "model", "term", "multipliers", "p"),
    [
        ("twoway_simulated", "y ~ (1|A*B)", "A", "3.05471 0.11578", "0.1007"),
        ("twoway_simulated", "y ~ (1|A*B)", "B", "3.33959 -0.10171", "0.0001265"),
        ("filaments", FILAMENTS, "position", "4.68369 0.07030", "3.451e-06"),
        ("filaments", FILAMENTS, "spool", "2.86072 -0.03644", "0.2241"),
        ("machine_unbalanced", MACHINES, "machine", "3.87700 0.05049", "0.0008184"),
        ("efficiency", EFFICIENCY, "plant", "5.08120 3.82615 -2.27460 -0.48240", "0.03792"),
        ("efficiency", EFFICIENCY, "plant:worker", "2.30490 0.13035", "0.01914"),
    ],
)
def test_the_figures_of_a_dense_prototype(name, model, term, multipliers, p, monkeypatch):
    monkeypatch.setattr("derive.theory.fixed_forms._UNEVEN", 0)  # The prototype weighs no units.
    test = numeric.anova(model, reference(name))[term].recommended
    assert (test.method, test.exact, test.randomized, test.F) == ("calibrated", True, False, None)
    assert list(test.multipliers.values()) == list(map(printed, multipliers.split()))
    assert test.p == printed(p)


def test_crossed_nuisance_terms_with_no_residual_df():
    a, b, c = np.indices((3, 4, 5)).reshape(3, -1)
    data = {"A": a, "B": b, "C": c, "y": np.random.default_rng(0).normal(size=60)}
    test = numeric.anova("y ~ (1|A*B*C)", data)["A"].recommended
    assert list(test.multipliers.values()) == list(map(printed, ["5.14325", "4.45897", "-2.93531"]))


def imhof(matrix, covariance):
    """The probability that a quadratic form of normals is positive."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0))
    weights = np.linalg.eigvalsh(root.T @ matrix @ root)
    weights = weights[abs(weights) > 1e-9 * abs(weights).max()] / abs(weights).max()

    def integrand(log):
        scaled = weights * np.exp(log)
        return np.sin(np.arctan(scaled).sum() / 2) * np.exp(-np.log1p(scaled**2).sum() / 4)

    return 0.5 + integrate.quad(integrand, -25, 30, limit=400, epsabs=1e-10)[0] / np.pi


def type_three_tests(seeds):
    """The calibrated tests of random layouts whose forms are all the table's own."""
    for seed in seeds:
        case = random_case(seed, most_factors=3)
        y = np.random.default_rng(seed).normal(size=len(case.rows))
        result = numeric.anova(case.formula, case.data(y), **case.options)
        for line in result.terms[:-1]:
            test = line.recommended
            if test and test.method == "calibrated" and line.ms:
                squares = [result[name].ms or 0 for name in test.mean_squares]
                scale = line.ems["Residual"]
                if [test.numerator * scale, *test.mean_squares.values()] == pytest.approx(
                    [line.ms, *squares]
                ):
                    yield case, line, y


@pytest.mark.slow
def test_each_vertex_has_the_nominal_probability():
    checked = 0
    for case, line, _ in type_three_tests(range(25)):
        dense, test = Dense(case), line.recommended
        table = dense.table(3)
        event = table[line.term][0] / line.df - sum(
            c * table[name][0] / table[name][1] for name, c in test.multipliers.items()
        )
        for name in test.multipliers:
            assert imhof(event, dense.V[name]) == pytest.approx(0.05, abs=1e-6)
            checked += 1
    assert checked > 20


def test_p_is_the_greatest_probability_at_the_level_where_the_rule_turns():
    a, b, y = np.loadtxt(reference("twoway_simulated"), delimiter=",", skiprows=1).T
    cells, terms = Counter(zip(a, b, strict=True)), [("A",), ("B",), ("A", "B")]
    case = Case(("A", "B"), terms, ["A", "B"], {"A": set(), "B": set()}, cells, False)
    assert case.rows == list(zip(a, b, strict=True))
    dense = Dense(case)
    forms = [form / df for name, (form, df, _) in dense.table(3).items() if name != "B"]
    top, *squares = (y @ form @ y for form in forms)
    vertices = dense.V["A:B"], dense.V["Residual"]

    def event(c):
        return forms[0] - c[0] * forms[1] - c[1] * forms[2]

    def multipliers(level):
        first = optimize.brentq(lambda c: imhof(event([c, 0]), vertices[0]) - level, 0.01, 1e3)
        second = optimize.brentq(lambda c: imhof(event([first, c]), vertices[1]) - level, -50, 50)
        return np.array([first, second])

    def gap(level):
        terms = multipliers(level) * squares
        return top - max(terms.sum(), terms.clip(0).sum() / 2)

    turned = event(multipliers(optimize.brentq(gap, 0.005, 0.5, xtol=1e-9)))
    probabilities = [
        imhof(turned, r * vertices[0] + vertices[1]) for r in np.geomspace(1e-2, 1e2, 81)
    ]
    p = numeric.anova(case.formula, case.data(y), **case.options)["A"].p
    assert np.argmax(probabilities) not in (0, 80)
    assert (
        max(probabilities) * (1 - 1e-5) <= p <= max(probabilities) * (1 + 1e-3)
    )  # the grid's step


@pytest.mark.slow
def test_size_where_nuisance_terms_cross(p_to_one_percent):
    rng = np.random.default_rng(5)
    layout = {cell: int(rng.integers(1, 4)) for cell in product(range(3), repeat=3)}
    del layout[0, 0, 0]
    model = "y ~ A + (1|B) + (1|C) + (1|A:B) + (1|A:C) + (1|A:B:C)"
    for variances in [(0, 0, 0), (0, 9, 0), (1, 1, 1)]:
        given = dict(zip(("A:B", "A:C", "A:B:C"), variances, strict=True))
        data = numeric.simulate(
            model, layout, variances=given | {"B": 3, "C": 3, "Residual": 1}, seed=1
        )
        p = numeric.prepare(model, data)(data.draw(4000)).recommended_p["A"]
        for alpha in (0.2, 0.05, 0.01):
            assert np.mean(p <= alpha) <= alpha + 3.5 * (alpha / 4000) ** 0.5
        assert np.mean(p <= 0.2) > 0.1


def test_p_ignores_order_labels_units_and_seed():
    for case, line, y in type_three_tests(range(12)):
        order = np.random.default_rng(0).permutation(len(y))
        data = {k: [f"x{9 - v[i]}" for i in order] for k, v in case.data(y).items() if k != "y"}
        data["y"] = 1e6 - 1e3 * y[order]
        again = numeric.anova(case.formula, data, seed=7, **case.options)[line.term]
        assert again.p == pytest.approx(line.p, rel=1e-4)


def test_p_falls_smoothly_as_the_effect_grows():
    data = numeric.simulate(
        FILAMENTS, reference("filaments"), seed=2,
        variances={"spool": 1, "position:spool": 1, "Residual": 1},
    )  # fmt: skip
    effect = (data["position"] == "left")[:, None] * np.linspace(2, 6, 200)
    logs = np.log(
        numeric.prepare(FILAMENTS, data)(data["tension"][:, None] + effect).recommended_p[
            "position"
        ]
    )
    assert np.all(np.diff(logs) < 0)
    assert np.abs(np.diff(logs, 2)).max() < 0.01 * np.abs(np.diff(logs)).min()


def test_p_tends_to_the_classical_one_near_balance():
    gaps = []
    for rows in (3, 30, 300):
        layout = dict.fromkeys(product(range(4), range(3)), rows) | {(0, 0): rows - 1}
        variances = {"A": 1, "A:B": 1, "Residual": rows}
        data = numeric.simulate("y ~ (1|A/B)", layout, variances=variances, seed=4)
        line = numeric.anova("y ~ (1|A/B)", data)["A"]
        assert line.recommended.method == "calibrated"
        gaps.append(abs(line.p / line.classical.p - 1))
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < 1e-3


def test_many_responses_get_the_p_of_one():
    data = numeric.simulate(
        "y ~ (1|A*B)", reference("twoway_simulated"), seed=0,
        variances={"A": 1, "B": 1, "A:B": 1, "Residual": 1},
    )  # fmt: skip
    responses = data.draw(500)
    batch = numeric.prepare("(1|A*B)", data)(responses)
    assert batch.recommended_exact == {"A": True, "B": True, "A:B": True}
    for column in range(4):
        one = numeric.anova("y ~ (1|A*B)", {**data, "y": responses[:, column]})
        assert batch.recommended_p["B"][column] == pytest.approx(one["B"].p, rel=1e-4)


def test_a_p_value_owes_nothing_to_earlier_calls_or_to_other_threads():
    data = numeric.simulate(
        FILAMENTS, reference("filaments"), seed=3,
        variances={"spool": 1, "position:spool": 1, "Residual": 1},
    )  # fmt: skip
    model, cells = read_model(FILAMENTS, data, (), False, ())
    backend = CompiledBackend(make_design(model, cells.layout))
    forms = {name: backend.evaluate(f) for name, f in backend.forms.sums_of_squares(3).items()}
    below = {name: forms[name] for name in ("position:spool", "Residual")}

    def fresh():
        return Calibration(backend, [forms["position"]], below, list(below)).rule

    calls = [np.array([[ratio, 3.0, 1.0]]) for ratio in np.geomspace(0.1, 1e5, 8)]
    calls.append(np.column_stack([np.linspace(5, 9, 20), np.full(20, 3), np.ones(20)]))
    alone = [fresh().p(call).tolist() for call in calls]
    with ThreadPoolExecutor(4) as pool:
        together = [p.tolist() for p in pool.map(fresh().p, calls[::-1])]
    assert together[::-1] == alone
