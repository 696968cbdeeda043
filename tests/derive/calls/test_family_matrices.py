"""The matrices of every family, lambdified, against its expected mean squares; and their checks."""

import pickle

import numpy as np
import pytest
import sympy

import derive
from derive.algebra.families.arrangements import block_cells, square_cells
from tests.derive.rows import at, variances_for

BLOCKS = {"design": "bibd", "levels": {"trt": "v", "block": "b"}, "block_size": "k"}
FAMILIES = {
    "latin": (
        "row + (1|col) + trt",
        {"design": "latin", "levels": {"trt": "p"}, "replicates": "n"},
        {"p": 3, "n": 2},
    ),
    "graeco": (
        "row + col + trt + (1|greek)",
        {"design": "graeco-latin", "levels": {"trt": "p"}},
        {"p": 4},
    ),
    "crossover": (
        "seq + (1|seq:subject) + period + trt",
        {"design": "crossover", "levels": {"trt": "p", "subject": "n"}},
        {"p": 2, "n": 3},
    ),
    "blocks": ("(1|block) + trt", BLOCKS, {"v": 4, "b": 4, "k": 3}),
    "population": (
        "A*B",
        {"random": "B", "levels": {"A": 2, "B": "b"}, "replicates": 2, "population": {"B": "M"}},
        {"b": 3, "M": 5},
    ),
    "ar1": (
        "time + (1|id)",
        {"levels": {"time": 3, "id": "n"}, "covariance": {"id": "ar1"}},
        {"n": 3, "rho": 0.5},
    ),
    "apart": (
        "A + (1|id) + B",
        {"levels": {"A": 2, "id": "n", "B": 2}, "covariance": {"id": "unstructured"}},
        {"n": 2}
        | {
            f"sigma_{i}{j}": 1 / (1 + j - i) + i * (i == j)
            for i in range(1, 5)
            for j in range(i, 5)
        },
    ),
    "copies": (
        "A*B",
        {"random": "B", "restricted": True, "layout": {(1, 1): 2, (1, 2): 1}, "repeat": {"A": "a"}},
        {"a": 3},
    ),
    "slopes": (
        "t + (t||id)",
        {"covariates": "t", "layout": {(1, 0): 1, (1, "x"): 2, (1, 3): 1}, "repeat": {"id": "n"}},
        {"n": 3, "x": 1},
    ),
}


def evaluated(matrix, point):
    return derive.lambdify(matrix, list(point))(**point)


def with_numbers(value, point):
    if isinstance(value, dict):
        return {
            with_numbers(k, point) if isinstance(k, tuple) else k: with_numbers(v, point)
            for k, v in value.items()
        }
    if isinstance(value, tuple):
        return tuple(with_numbers(part, point) for part in value)
    return point.get(value, value) if isinstance(value, str) else value


@pytest.mark.parametrize(
    ("name", "by", "is_symbolic"),
    [(name, "cell", True) for name in FAMILIES]
    + [(name, "row", True) for name in ("latin", "copies")]
    + [(name, "row", False) for name in ("crossover", "blocks", "population", "apart")],
)
def test_the_matrices_give_the_expected_mean_squares(name, by, is_symbolic):
    model, options, point = FAMILIES[name]
    table = derive.ems(model, **options)
    parts = derive.matrices(
        model, by=by, **options if is_symbolic else with_numbers(options, point)
    )
    parts, point = pickle.loads(pickle.dumps(parts)), point | variances_for(parts.variances)
    V, X = evaluated(parts.V, point), evaluated(parts.X, point)
    within = at(table.n, point) - len(V)
    for term, form in parts.forms.items():
        A, df = evaluated(form, point), at(table.df[term], point)
        mean = sum(at(c, point) * point[f"var({k})"] for k, c in table.coefficients[term].items())
        pure = within * (term == "Residual")
        assert np.linalg.matrix_rank(A, 1e-8) + pure == df
        assert np.vdot(A, V) + pure * point["var(Residual)"] == pytest.approx(df * mean)
        assert np.allclose(A @ X, 0) == (table.fixed[term] == 0)
    for term in parts.Z:
        Z, G = evaluated(parts.Z[term], point), evaluated(parts.G[term], point)
        part = evaluated(parts.V, point | {f"var({term})": point[f"var({term})"] + 1}) - V
        assert np.allclose(Z @ G @ Z.T, part)
    assert all(parts.render(format) for format in ("text", "latex", "json"))


@pytest.mark.parametrize("by", ["cell", "row"])
def test_the_matrices_of_any_nest(by):
    cells = {(1, 1): 2, (1, 2): 3, (2, 1): 1, (2, 2): 4, (2, 3): 2}
    general = derive.matrices("A + (1|A:B)", design="unbalanced", ss=1, by=by)
    given = derive.matrices("A + (1|A:B)", layout=cells, ss=1, by=by)
    point = {"n": [[2, 3], [1, 4, 2]]} | variances_for(given.variances)
    for mine, theirs in zip(
        *((m.V, m.X, *m.forms.values()) for m in (general, given)), strict=True
    ):
        assert np.allclose(evaluated(mine, point), at(theirs, point))
    assert "Z[A:B] Z[A:B]'" in general.render()


def test_a_design_of_matrices_keeps_its_rows():
    X, Z = [[0, 1], [1, 0], [0, 1], [2, 2], [0, 1]], np.eye(3, dtype=int)[[2, 0, 2, 1, 1]]
    G = sympy.Matrix(3, 3, lambda i, j: sympy.Symbol("rho") ** abs(i - j))
    own = derive.design({"x": X}, {"u": (Z, G)})
    parts = derive.matrices(own)
    assert (parts.X[:, 1:].tolist(), parts.Z["u"].tolist(), parts.G["u"]) == (X, Z.tolist(), G)
    expected = parts.variances["u"] * Z * G * Z.T + parts.variances["Residual"] * sympy.eye(5)
    assert sympy.expand(parts.V - expected).is_zero_matrix
    means = derive.matrices(own, replicates="n")
    check = derive.check_form(means.forms["Residual"], means.V, means.mean)
    assert check.df == derive.ems(own, replicates="n").df["Residual"]


@pytest.mark.parametrize("sizes", [(7, 7, 3), (9, 12, 3), (7, 7, 4), (5, 10, 2), (10, 15, 4)])
def test_blocks_are_balanced(sizes):
    v, b, k = sizes
    N = np.zeros((v, b))
    np.add.at(N, tuple(block_cells(*sizes).T), 1)
    together = b * k * (k - 1) / (v * (v - 1))
    assert np.array_equal(N @ N.T, together + (b * k / v - together) * np.eye(v))
    assert set(N.sum(axis=0)) == {k}


@pytest.mark.parametrize(("order", "sides"), [(6, 3), (4, 5), (9, 4), (12, 4)])
def test_squares_are_orthogonal(order, sides):
    cells = square_cells([order] * sides, list(range(sides)))
    pairs = [
        len({*zip(cells[:, i], cells[:, j], strict=True)}) for i in range(sides) for j in range(i)
    ]
    assert set(pairs) == {order**2}


@pytest.mark.parametrize("counts", [(2, 3, 4), ("n1", "n2", "n3")])
def test_the_one_way_f_is_an_f_in_cell_means(counts):
    parts = pickle.loads(pickle.dumps(derive.matrices("A", layout=dict(enumerate(counts)))))
    check = derive.check_ratio(parts.forms["A"], parts.forms["Residual"], parts.V, parts.mean)
    assert (check.is_f, check.df1, check.df2) == (True, 2, sum(sympy.S(counts)) - 3)
    assert check.render("json") and parts.forms["Residual"] == sympy.zeros(3)
    assert sympy.srepr(parts.forms["Residual"]) == sympy.srepr(sympy.ImmutableMatrix.zeros(3))
    assert hash(parts.forms["Residual"]) == hash(sympy.ImmutableMatrix.zeros(3))


def test_cell_means_get_the_verdicts_of_the_rows():
    cells = {(1, 1): 2, (1, 2): 1, (2, 1): 1, (2, 2): 3, (3, 1): 1, (3, 2): 1}

    def verdicts(by):
        parts = derive.matrices("A + (1|B)", layout=cells, by=by)
        A, B, residual = parts.forms.values()
        V = parts.V.subs(parts.variances["Residual"], 3)
        checks = [derive.check_form(form, V) for form in (residual, residual / 5, B + residual)]
        ratios = [derive.check_ratio(top, 2 * residual, V, parts.mean) for top in (A, B, residual)]
        return [(c.df, c.scale, c.weights) for c in checks], [
            (r.is_f, r.df2, r.multiplier) for r in ratios
        ]

    assert verdicts("cell") == verdicts("row")
    parts = derive.matrices("A", layout={1: 2, 2: 2})
    alone = derive.check_ratio(*parts.forms.values(), sympy.eye(2))
    assert alone.is_f is False and "lack of fit alone" in alone.render().split("Question")[0]
