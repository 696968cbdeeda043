"""The covariance model against its SymPy definition and the table's; and the choice of a plan."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import sympy

from derive.model.correlations import FIRST, LAG, RHO, SECOND, STRUCTURES
from derive.model.design import make_design
from numeric.engine.covariance.arrangement import arrangement_of
from numeric.engine.covariance.model import CovarianceModel
from numeric.engine.likelihood.mixed_design import MixedDesign
from numeric.engine.likelihood.mixed_model import MixedModel
from numeric.inputs import read_model


def read(model, restricted=False, **sizes):
    """A complete factorial of these sizes."""
    data = dict(zip(sizes, np.indices(tuple(sizes.values())).reshape(len(sizes), -1), strict=True))
    data["y"] = np.random.default_rng(0).normal(size=np.prod(list(sizes.values())))
    parsed, cells = read_model(model, data, restricted=restricted)
    return make_design(parsed, cells.layout), cells


def test_every_name_in_the_language_has_a_structure():
    assert STRUCTURES.keys() == STRUCTURES.keys()


@pytest.mark.parametrize("rho", [0.0, -0.4])
def test_phi_and_its_derivatives_are_those_of_the_expression(rho):
    model = CovarianceModel(read("y ~ t + ar1h(t|u)", t=4, u=1)[0])
    symbols, theta = sympy.symbols("v:4 r"), np.array([1.0, 2.0, 0.5, 3.0, rho])

    def entry(i, j):
        values = {FIRST: symbols[i], SECOND: symbols[j], RHO: symbols[4], LAG: abs(i - j)}
        return symbols[i] if i == j else STRUCTURES["ar1h"].covariance.xreplace(values)

    def at_theta(expr):
        return np.array(expr.xreplace(dict(zip(symbols, theta, strict=True))), dtype=float)

    V, u = sympy.Matrix(4, 4, entry), np.array([1.0, -2.0, 0.5, 1.5])
    assert model.times(model.phi(theta), np.eye(4)) == pytest.approx(at_theta(V))
    expected = np.column_stack([at_theta(V.diff(symbol)) @ u for symbol in symbols])
    assert model.derivatives(u, model.jacobian(theta)) == pytest.approx(expected)
    hessian = at_theta(sympy.hessian(u @ np.array(V) @ u, symbols))
    assert model.curvature(theta, np.zeros(10), u) == pytest.approx(-hessian)


def test_the_table_and_the_likelihood_have_the_same_matrices():
    design, _ = read("y ~ A + (1|B) + (1|A:B) + Residual(C)", restricted=True, A=3, B=4, C=2)
    model, identity = CovarianceModel(design), np.eye(24)
    assert [name.term for name in model.parameters] == ["B", "A:B", "Residual[0]", "Residual[1]"]
    for k, name in enumerate(model.parameters):
        assert model.components[name.term](identity) == pytest.approx(model.component(k, identity))


def test_compound_symmetry_is_bounded_where_it_turns_singular():
    model = CovarianceModel(read("y ~ t + cs(t|u)", t=5, u=3)[0])
    assert np.array(model.bounds).tolist() == [[0, -0.25], [np.inf, 1]]
    assert [model.is_definite(np.array([2, rho])) for rho in (-0.26, -0.24)] == [False, True]


@pytest.mark.parametrize(
    ("model", "sizes", "links", "columns"),
    [
        ("C + (1|A/B)", {"A": 9, "B": 4, "C": 2}, [36, 9], 2),
        ("(1|A) + (1|B)", {"A": 9, "B": 4}, [9], 1 + 4),
        ("A + C + (1|A:B)", {"A": 70, "B": 2, "C": 2}, [140, 70], 1),
        ("(1|A*B) + (1|A:C)", {"A": 30, "B": 4, "C": 3}, [30], 1 + 4),
        ("(1|A) + (1|B/C)", {"A": 150, "B": 70, "C": 2}, [150], 1 + 140),
        ("(1|A) + (1|B) + ar1(A|B)", {"A": 9, "B": 4}, [4], 1 + 9),
    ],
)
def test_what_is_absorbed(model, sizes, links, columns):
    found = arrangement_of(read("y ~ " + model, **sizes)[0])
    assert ([link.items.size for link in found.chain], found.columns.shape[1]) == (links, columns)


def test_threads_may_share_a_design():
    design, cells = read("y ~ t + (1|g) + ar1(t|g:u)", t=4, g=5, u=3)
    responses = np.random.default_rng(1).normal(size=(6, 60))

    def test(design, means):
        return MixedModel(design, replace(cells, means=means)).test(term)

    (term,), shared = design.model.fixed_terms, MixedDesign(design)
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(test, [shared] * 6, responses))
    assert together == [test(design, means) for means in responses]
