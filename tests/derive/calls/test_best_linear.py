import json
from itertools import product

import numpy as np
import pytest
import sympy
from sympy import Rational, Symbol, symbols

from derive import LimitError, OptionError, blue, matrices
from derive.calls.best_linear import weighted
from derive.model.layout import layout_from_mapping
from tests.dense import Dense, random_case

NESTED = "trt + (1|trt:unit)"
e, u = Symbol("var(Residual)"), Symbol("var(trt:unit)")
HALF = Rational(1, 2)
GAP = {(1, 1): 2, (1, 2): 1, (2, 1): 3}


def same(left, right):
    return sympy.cancel(left - right) == 0


def test_first_miniature_example():
    best = blue(NESTED, layout={(1, 1): 1, (1, 2): 1, (2, 1): 2})
    assert best.row_weights == {
        "trt=1": {(1, 1): HALF, (1, 2): HALF, (2, 1): 0},
        "trt=2": {(1, 1): 0, (1, 2): 0, (2, 1): HALF},
    }
    assert best.variance == {"trt=1": (e + u) / 2, "trt=2": u + e / 2}
    assert best.ols_equals_gls is True
    assert best.depends_on_components == {"trt=1": False, "trt=2": False}


def test_second_miniature_example():
    best = blue(NESTED, layout={(1, 1): 2, (1, 2): 1, (2, 1): 1})
    total = 3 * e + 4 * u
    assert best.row_weights["trt=1"] == {
        (1, 1): (e + u) / total,
        (1, 2): (e + 2 * u) / total,
        (2, 1): 0,
    }
    assert same(best.weights["trt=1"][1, 1], (2 * e + 2 * u) / total)
    assert same(1 / best.variance["trt=1"], 1 / (u + e / 2) + 1 / (u + e))
    assert best.ols_variance["trt=1"] == e / 3 + 5 * u / 9
    assert best.weights["trt=2"] == {(1, 1): 0, (1, 2): 0, (2, 1): 1}
    assert best.depends_on_components == {"trt=1": True, "trt=2": False}
    assert best.ols_equals_gls is False


def test_ols_is_gls_in_the_balanced_design_of_any_size():
    n, m = symbols("n m")
    sizes = {"levels": {"trt": "t", "unit": "n"}, "replicates": "m"}
    best = blue(NESTED, **sizes)
    assert best.ols_equals_gls is True
    assert best.row_weights == {"trt=1": {(1, None): 1 / (n * m)}}
    assert same(best.variance["trt=1"], u / n + e / (n * m))
    difference = blue(NESTED, **sizes, functions={"d": {1: 1, 2: -1}})
    assert same(difference.variance["d"], 2 * (e + m * u) / (n * m))


def test_symbolic_counts_give_inverse_variance_weights_and_the_condition_for_ols():
    counts, a = symbols("n1:4"), Symbol("var(A)")
    best = blue("(1|A)", layout=dict(enumerate(counts)))
    precisions = [1 / (a + e / count) for count in counts]
    assert same(best.weights["mean"][(0,)], precisions[0] / sum(precisions))
    assert same(best.row_weights["mean"][(0,)] * counts[0], precisions[0] / sum(precisions))
    assert same(best.variance["mean"], 1 / sum(precisions))
    assert "just when n1 = n3 and n2 = n3" in best.notes[0]
    assert blue("(1|A)", layout={1: "n", 2: "n"}).ols_equals_gls is True


@pytest.mark.parametrize("seed", range(8, 20))
def test_agrees_with_dense_gls(seed):
    case = random_case(seed, most_factors=2 if seed % 3 else 3)
    dense, rng = Dense(case), np.random.default_rng(seed)
    layout = layout_from_mapping(case.layout, case.factors)
    rows = [list(case.layout).index(row) for row in case.rows]
    X = np.array(matrices(case.formula, layout=layout, **case.options).X, float)[rows]
    function = rng.integers(-2, 3, len(rows)) @ X
    best = blue(case.formula, layout=layout, functions=[function], **case.options)
    values = {name: int(rng.integers(1, 6)) for name in dense.V}
    at = {Symbol(f"var({name})"): sympy.Integer(value) for name, value in values.items()}
    V = sum(values[name] * part for name, part in dense.V.items())
    whitened = np.linalg.solve(V, X)
    gls = whitened @ np.linalg.pinv(X.T @ whitened, 1e-10)
    ols = np.linalg.pinv(X.T, 1e-10)
    assert best.ols_equals_gls is np.allclose(gls @ X.T, ols @ X.T)
    gls, ols = gls @ function, ols @ function
    assert best.depends_on_components["L1"] is not np.allclose(gls, ols)
    assert float(best.ols_variance["L1"].xreplace(at)) == pytest.approx(ols @ V @ ols)
    if len(case.layout) <= 9 or best.weights["L1"]:
        weights = {cell: float(w.xreplace(at)) for cell, w in best.row_weights["L1"].items()}
        assert [weights[row] for row in case.rows] == pytest.approx(gls)
        assert float(best.variance["L1"].xreplace(at)) == pytest.approx(gls @ V @ gls)


@pytest.mark.parametrize(
    ("formula", "restricted"),
    [("A*B*C", False), ("A*B*C", True), ("A + B + C + A:C", True), ("A/B*C", True)],
)
def test_the_balanced_formulas_agree_with_the_layout(formula, restricted):
    sizes = {"A": 2, "B": 3, "C": 2}
    cells = list(product(*(range(1, size + 1) for size in sizes.values())))
    functions = {"f": {(1, 2): 2, (2, 2): -1, (2, None): HALF, (None, None): 3}, "g": {(2, 3): 1}}
    options = {"functions": functions, "random": ["C"], "restricted": restricted}
    general = blue(formula, levels=sizes, replicates="n", **options)
    particular = blue(formula, layout=dict.fromkeys(cells, "n"), **options)
    assert particular.ols_equals_gls is True
    for name, cell in product(functions, cells):
        covering = (
            weight
            for levels, weight in general.row_weights[name].items()
            if all(level in (None, own) for level, own in zip(levels, cell, strict=True))
        )
        assert same(sum(covering), particular.row_weights[name][cell])
    assert all(same(general.variance[name], particular.variance[name]) for name in functions)


def test_what_is_not_estimable_is_named():
    best = blue("A*B", layout=GAP)
    assert [name for name, found in best.estimable.items() if not found] == ["A=2, B=2"]
    assert best.weights["A=2, B=2"] is None
    assert "not estimable" in repr(best)
    functions = {"gap": {(2, 2): 1}, "effect": [0, 1, 0, 0, 0], "difference": [0, 1, -1, 0, 0]}
    additive = blue("A + B", layout=GAP, functions=functions)
    assert additive.estimable == {"gap": True, "effect": False, "difference": True}
    assert additive.weights["gap"] == {(1, 1): -1, (1, 2): 1, (2, 1): 1}


def test_default_functions():
    assert list(blue("A + B", layout=GAP).estimable) == ["A=1", "A=2", "B=1", "B=2"]
    assert list(blue("A/B", layout=GAP).estimable) == ["A=1, B=1", "A=1, B=2", "A=2, B=1"]
    assert list(blue("(1|A)", levels={"A": "a"}).estimable) == ["mean"]
    assert list(blue("A", levels={"A": 2}).estimable) == ["A=1", "A=2"]


@pytest.mark.parametrize("limit", ["MAX_MONOMIALS", "_WORK"])
def test_the_verdicts_outlast_formulas_that_are_too_long(monkeypatch, limit):
    monkeypatch.setattr(weighted, limit, 1)
    best = blue(NESTED, layout=GAP)
    assert (best.weights["trt=1"], best.depends_on_components["trt=1"]) == (None, True)
    assert best.weights["trt=2"][2, 1] == 1
    assert "too long to work out" in repr(best)


def test_too_many_cells():
    with pytest.raises(LimitError, match="cells"):
        blue("(1|A)", layout=dict.fromkeys(range(1000), 2))


@pytest.mark.parametrize(
    ("options", "functions", "message"),
    [
        ({"layout": GAP}, "trt", "Give each function a name"),
        ({"layout": GAP}, {1: 1, 2: -1}, "Map levels"),
        ({"layout": GAP}, {"f": {3: 1}}, "no level of trt"),
        ({"layout": GAP}, {"f": {(1, 1): 1}}, "has 2 level"),
        ({"layout": GAP}, {"f": {1: "1/2"}}, "Give a number"),
        ({"layout": GAP}, {"f": {1: float("nan")}}, "Give a number"),
        ({"layout": GAP}, {"f": [[1], [2, 3]]}, "Give a number"),
        ({"layout": GAP}, {"f": [1, -1]}, r"the intercept, trt\[1\] and trt\[2\]"),
        ({"levels": {"trt": 2, "unit": 2}}, {"f": {3: 1}}, "from 1 to 2"),
        ({"levels": {"trt": 2, "unit": 2}}, {"f": [0, 1, -1]}, "needs a layout"),
    ],
)
def test_bad_functions(options, functions, message):
    with pytest.raises(OptionError, match=message):
        blue(NESTED, functions=functions, **options)


def test_json_can_be_read_back():
    best = blue(NESTED, layout={("a", 1): "N", ("a", 2): 1, ("b", 1): 1})
    first = json.loads(best.render("json"))["functions"][0]
    assert first["weights"][0]["cell"] == ["a", 1]
    assert same(sympy.sympify(first["variance"]), best.variance["trt=a"])
