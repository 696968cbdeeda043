import json
from itertools import product

import numpy as np
import pytest
from scipy import stats

from benchmarks.robust_calibration import classical_p, null_p_values
from derive.errors import DataError, LimitError, ModelError
from numeric import robust_test
from numeric.analyses.robust import gaugler_akritas as robust
from tests.dense import Case, Dense
from tests.support import printed, reference

MIXED, RANDOM = ["B"], ["A", "B"]


def sample(counts, seed=0):
    counts = np.asarray(counts)
    a, b = (np.repeat(codes, counts.ravel()) for codes in np.indices(counts.shape))
    rng = np.random.default_rng(seed)
    return {"A": a, "B": b, "y": rng.normal(size=len(a)) * (1 + a % 3) + 0.2 * b}


def groups(data):
    a, b = data["A"].max() + 1, data["B"].max() + 1
    return [[data["y"][(data["A"] == i) & (data["B"] == j)] for j in range(b)] for i in range(a)]


UNBALANCED = sample(np.random.default_rng(0).integers(2, 6, (7, 5)))


@pytest.mark.parametrize(
    ("random", "p"), [(["operator"], "0.350148"), (["operator", "part"], "0.152478")]
)
def test_gauge_study(random, p):
    """The values come from a separate dense implementation."""
    data = reference("montgomery_gauge")
    assert robust_test("y ~ part*operator", data, "operator", random=random).p == printed(p)


def test_mixed_statistic_is_the_papers_term_by_term():
    y = groups(UNBALANCED)
    a, b = 7, 5
    cells = list(product(range(a), range(b)))
    n = [sum(len(y[i][j]) for i in range(a)) for j in range(b)]
    column = [np.mean([y[i][j].mean() for i in range(a)]) for j in range(b)]
    noise = [sum(y[i][j].var(ddof=1) / len(y[i][j]) for i in range(a)) for j in range(b)]
    between = sum((column[j] - np.mean(column)) ** 2 for i, j in cells for _ in y[i][j])
    difference = between / (a * (b - 1)) - np.dot(n, noise) / (a**3 * b)
    spread = np.sqrt(2 / (a**6 * b) * np.sum(np.multiply(n, noise) ** 2))
    test = robust_test("y ~ A*B", UNBALANCED, "B", random=MIXED)
    assert test.statistic == pytest.approx(np.sqrt(b) * difference / spread)
    assert test.p == pytest.approx(stats.norm.sf(test.statistic))


def test_random_statistic_is_the_papers_and_its_tail_matches_sampling():
    means = np.array([[cell.mean() for cell in row] for row in groups(UNBALANCED)])
    a, b = means.shape
    d = means - means.mean(axis=1, keepdims=True)
    column = d.mean(axis=0)
    paper = np.sum((a - 1) * column**2 - (d - column) ** 2) / (a**2 * b)
    weights = np.linalg.eigvalsh(d @ d.T * (1 - np.eye(a)) / (a * b))
    draws = (np.random.default_rng(1).chisquare(1, (200_000, a)) - 1) @ weights
    test = robust_test("y ~ A*B", UNBALANCED, "B", random=RANDOM)
    assert test.statistic == pytest.approx(a * paper)
    assert test.p == pytest.approx(np.mean(draws > a * paper), abs=0.004)


@pytest.mark.parametrize("random", [MIXED, RANDOM])
@pytest.mark.parametrize("unit", [1e-120, 3, 1e120])
def test_order_labels_and_units_do_not_matter(random, unit):
    order = np.random.default_rng(2).permutation(len(UNBALANCED["y"]))
    a, b, y = (UNBALANCED[name][order] for name in "ABy")
    moved = {"A": 9 - a, "B": [f"b{3 * level % 5}" for level in b], "y": unit * (y + 1000)}
    expected = robust_test("y ~ A*B", UNBALANCED, "B", random=random).p
    assert robust_test("y ~ B*A", moved, "B", random=random).p == pytest.approx(expected)


def test_says_that_it_is_asymptotic_and_warns_of_few_levels():
    test = robust_test("y ~ A + (1|B) + (1|A:B)", sample(np.full((20, 3), 2)), "B")
    assert "asymptotic" in repr(test)
    assert any("Few levels: B has only 3." in note for note in test.notes)
    assert any("restricted model's" in note for note in test.notes)
    assert json.loads(test.render("json"))["exact"] is False
    many = robust_test("y ~ A*B", sample(np.full((20, 20), 1)), "A", random=RANDOM)
    assert not any("Few levels" in note for note in many.notes)


@pytest.mark.parametrize(
    ("formula", "term", "counts", "error", "message"),
    [
        ("y ~ A*B", "A", [[2, 2], [2, 2]], ModelError, "A is fixed"),
        ("y ~ A*B", "A:B", [[2, 2], [2, 2]], ModelError, "is an interaction"),
        ("y ~ A*B", "C", [[2, 2], [2, 2]], ModelError, "no term 'C'"),
        ("y ~ B", "B", [[2, 2], [2, 2]], ModelError, "1 factor"),
        ("y ~ B/A", "B", [[2, 2], [2, 2]], ModelError, "A is nested in B"),
        ("y ~ A + B", "B", [[2, 2, 0, 0], [0, 0, 2, 2]], ModelError, "B is nested in A"),
        ("y ~ A*B", "B", [[2, 2]], DataError, "A has only one level"),
        ("y ~ A*B", "B", [[2, 2, 0], [2, 2, 2]], DataError, r"no data in .* cell \(0, 2\)"),
        ("y ~ A*B", "B", [[2, 1], [1, 2]], DataError, r"cells \(0, 1\) and \(1, 0\)"),
        ("y ~ A*B", "B", np.ones((4, 4), int), DataError, "and 10 more"),
    ],
)
def test_refusals_name_the_cause(formula, term, counts, error, message):
    with pytest.raises(error, match=message):
        robust_test(formula, sample(counts), term, random=MIXED)


@pytest.mark.parametrize("random", [MIXED, RANDOM])
def test_no_p_without_variation(random):
    with pytest.raises(DataError, match="vary"):
        robust_test("y ~ A*B", UNBALANCED | {"y": 0.1 * UNBALANCED["A"]}, "B", random=random)


def test_size_limit(monkeypatch):
    monkeypatch.setattr(robust, "MAX_RANDOM_ROWS", 6)
    with pytest.raises(LimitError, match="A has 7 levels"):
        robust_test("y ~ A*B", UNBALANCED, "B", random=RANDOM)


def test_the_studys_classical_test_is_type_three():
    counts = np.array([4, 4, 3, 2])
    layout = {(i, j): int(counts[i]) for i in range(4) for j in range(3)}
    table = Dense(
        Case(
            ("A", "B"),
            [("A",), ("B",), ("A", "B")],
            RANDOM,
            {"A": set(), "B": set()},
            layout,
            False,
        )
    ).table(3)
    data = sample(np.repeat(counts[:, None], 3, axis=1))
    y, cell = data["y"], 3 * data["A"] + data["B"]
    ms = {name: y @ form @ y / df for name, (form, df, _) in table.items()}
    share = table["B"][2]["A:B"] / table["A:B"][2]["A:B"]
    first, second = share * ms["A:B"], (1 - share) * ms["Residual"]
    df = (first + second) ** 2 / (first**2 / 6 + second**2 / 27)
    expected = (
        stats.f.sf(ms["B"] / ms["Residual"], 2, 27),
        stats.f.sf(ms["B"] / (first + second), 2, df),
    )
    assert [classical_p(kind, y, cell, counts) for kind in ("mixed", "random")] == pytest.approx(
        expected
    )


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "classical_above"), [("mixed", 0.5), ("random", 0.12)])
def test_null_rates_where_the_classical_test_fails(kind, classical_above):
    rates = np.mean(null_p_values(kind, True, True, sets=400) < 0.05, axis=0)
    assert 0.025 < rates[0] < 0.095
    assert rates[1] > classical_above
