"""The BLUE in families, copies and designs of matrices, against dense generalized least squares."""

from itertools import product

import numpy as np
import pytest
import sympy

import derive
from derive.algebra.families.arrangements import block_cells
from tests.derive.rows import at, indicators, variances_for

v, b, k = sympy.symbols("v b k")
BLOCKS = {"design": "bibd", "levels": {"trt": "v", "block": "b"}, "block_size": "k"}


def gls(X, V, target):
    """The weights and the variance of the BLUE of ``target' beta``."""
    weighted = np.linalg.solve(V, X)
    weights = weighted @ np.linalg.pinv(X.T @ weighted, 1e-11) @ target
    return weights, weights @ V @ weights


def agrees(best, name, parts, target, point, covers=None):
    """`parts` are matrices by row. A key covers the cells that have the levels that it has."""
    point = point | variances_for(parts.variances)
    X, V = at(parts.X, point), at(parts.V, point)
    weights, variance = gls(X, V, target)
    ols = gls(X, np.eye(len(X)), target)[0]
    covers = covers or (
        lambda key, cell: all(a in (None, c) for a, c in zip(key, cell, strict=True))
    )
    lines = {key: at(weight, point) for key, weight in best.row_weights[name].items()}
    found = [sum(w for key, w in lines.items() if covers(key, cell)) for cell in parts.cells]
    assert found == pytest.approx(weights, abs=1e-10)
    assert at(best.variance[name], point) == pytest.approx(variance)
    assert at(best.ols_variance[name], point) == pytest.approx(ols @ V @ ols)
    assert best.depends_on_components[name] == (not np.allclose(weights, ols))


def test_the_recovery_of_information_between_blocks():
    best = derive.blue("trt + (1|block)", **BLOCKS)
    s, between = sympy.Symbol("var(Residual)"), sympy.Symbol("var(block)")
    r = b * k / v
    together = r * (k - 1) / (v - 1)
    known = 2 * k / (together * v / s + (r - together) / (s + k * between))
    assert sympy.cancel(best.variance["1 - 2"] - known) == 0
    assert not best.ols_equals_gls
    assert "with 2" in best.render("latex") and "with 2" in best.render("json")


@pytest.mark.parametrize(
    "model", ["trt + (1|block)", "trt + block", "trt + (1|block) + (1|trt:block)"]
)
def test_blocks(model):
    best, point = derive.blue(model, **BLOCKS, replicates="n"), {"v": 4, "b": 6, "k": 2, "n": 2}
    cells = dict.fromkeys(map(tuple, (block_cells(4, 6, 2) + 1).tolist()), 2)
    parts = derive.matrices(model, layout=cells, by="row")

    def covers(key, cell):
        return key[0] in (None, cell[0]) and (key[1] is None or (int(key[1][5:]), cell[1]) in cells)

    blocks = parts.X.cols - 5
    agrees(best, "trt=1", parts, [1, 1, 0, 0, 0] + [1 / 6] * blocks, point, covers)
    agrees(best, "1 - 2", parts, [0, 1, -1, 0, 0] + [0] * blocks, point, covers)


@pytest.mark.parametrize(
    ("model", "options", "sizes"),
    [
        ("trt + (1|row) + (1|col)", {"design": "latin"}, {"trt": 3}),
        ("trt + (1|period) + (1|subject)", {"design": "crossover"}, {"trt": 3, "subject": 6}),
        ("trt*B", {"random": "B", "population": {"B": 7}, "replicates": 2}, {"trt": 3, "B": 2}),
        ("trt + (1|id)", {"covariance": {"id": "ar1"}}, {"trt": 3, "id": 2}),
        ("trt + (1|trt:id) + (1|t)", {"covariance": {"id": "ar1"}}, {"trt": 3, "id": 2, "t": 2}),
    ],
)
def test_balanced_families(model, options, sizes):
    last = "id" if "id" in sizes else list(sizes)[-1]
    best = derive.blue(model, **options, levels=sizes | {last: "size"})
    parts = derive.matrices(model, **options, levels=sizes, by="row")
    agrees(best, "trt=1", parts, [1, 1, 0, 0], {"size": sizes[last], "rho": 0.3})


def test_copies_of_a_crossover_with_a_dropout():
    pattern = {(1, 1, 1): 1, (1, 2, 2): 1, (2, 1, 2): 1, (2, 2, 1): 2, (3, 1, 1): 1}
    given = {"model": "(1|id) + period + trt", "layout": pattern}
    best = derive.blue(**given, repeat={"id": "n"}, functions={"d": [0, 0, 0, 1, -1]})
    parts = derive.matrices(**given, repeat={"id": 2}, by="row")

    def covers(key, cell):
        return key == (1 + (cell[0] - 1) % 3, *cell[1:])

    agrees(best, "d", parts, [0, 0, 0, 1, -1], {"n": 2}, covers)
    with pytest.raises(derive.OptionError, match="new levels in each"):
        derive.blue(**given, repeat={"trt": "n"})


def test_a_design_of_matrices():
    G = sympy.Matrix(3, 3, lambda i, j: sympy.Symbol("rho") ** abs(i - j))
    fixed = {"sex": indicators("mfmffm")[:, 1:], "dose": [1, 2, 1, 4, 0, 3]}
    own = derive.design(fixed, {"day": (indicators([1, 1, 1, 2, 3, 3]), G)})
    parts, point = derive.matrices(own), {"rho": 0.4}
    agrees(derive.blue(own), "beta[dose]", parts, [0, 0, 1], point)
    agrees(derive.blue(own), "sex=2", parts, [1, 1, 11 / 6], point)
    agrees(derive.blue(own, functions=[[0, 1, 0]]), "L1", parts, [0, 1, 0], point)


def test_a_line_through_the_origin_has_no_intercept():
    given = {"covariates": ["t"], "layout": {(1, 1): 1, (1, 2): 2, (2, 3): 1, (2, 1): 1}}
    parts = derive.matrices("0 + t + (0 + t|id)", **given, by="row")
    assert parts.X.T.tolist() == [[1, 2, 2, 3, 1]]
    agrees(derive.blue("0 + t + (0 + t|id)", **given, functions=[[1]]), "L1", parts, [1], {})


def test_any_nest():
    counts = [[[1, 2], [3]], [[2], [1, 1, 2]]]
    places = [
        x for x in product(range(3), repeat=3) if x[0] < 2 > x[1] and x[2] < len(counts[x[0]][x[1]])
    ]
    cells = {place: counts[place[0]][place[1]][place[2]] for place in places}
    for model, function, target in (
        ("(1|A/B/C)", {(): 1}, [1]),
        ("A + (1|A:B/C)", {1: 1, 2: -1}, [0, 1, -1]),
    ):
        best = derive.blue(model, design="unbalanced", functions={"f": function})
        parts = derive.matrices(model, layout=cells)
        point = variances_for(parts.variances)
        weights, variance = gls(at(parts.X, point), at(parts.V, point), target)
        point["n"] = counts
        assert derive.lambdify(best.variance["f"], list(point))(**point) == pytest.approx(variance)
        last = derive.lambdify(list(best.weights["f"].values())[-1], [*point, "i", "j", "k"])
        assert last(**point, i=1, j=1, k=2) == pytest.approx(weights[-1])
        assert best.render() and derive.blue(model, design="unbalanced").render("latex")
