"""A covariance within units, against dense matrices on the rows."""

from itertools import combinations, product

import numpy as np
import pytest
import sympy

import derive

SPLIT = "group*time + (1|group:subject)"
rho = sympy.Symbol("rho")


def dense(model, layout, unit, occasion, covariance):
    """Each form, and the errors' covariance, in floats."""
    parts = derive.matrices(model, layout=layout, by="row")
    forms = {name: np.array(form, dtype=float) for name, form in parts.forms.items()}
    errors = [
        [covariance[i[occasion], j[occasion]] * (unit(i) == unit(j)) for j in parts.cells]
        for i in parts.cells
    ]
    return forms, np.array(errors, dtype=float)


def scattered(size, seed):
    root = np.random.default_rng(seed).integers(-3, 4, (size, size))
    return root @ root.T + np.eye(size, dtype=int)


@pytest.mark.parametrize(("times", "seed", "lost"), [(2, 0, 0), (3, 1, 0), (4, 2, 0), (3, 3, 2)])
def test_traces_epsilon_and_verdicts_equal_the_dense_ones(times, seed, lost):
    cells = list(product(range(2), range(times), range(3)))[lost:]
    layout, covariance = dict.fromkeys(cells, 1), scattered(times, seed)
    forms, errors = dense(SPLIT, layout, lambda cell: (cell[0], cell[2]), 1, covariance)
    designs = [{"layout": layout}, {"levels": {"group": "g", "time": times, "subject": "n"}}]
    point = {"g": 2, "n": 3} | {
        f"sigma_{i + 1}{j + 1}": int(covariance[i, j]) for i in range(times) for j in range(times)
    }
    for design, given in product(designs[: 2 - bool(lost)], (covariance, "unstructured")):
        proof = derive.verify(SPLIT, covariance={"subject": given}, **design)
        table = derive.ems(SPLIT, covariance={"subject": given}, **design)
        for name, form in forms.items():
            df, product_ = np.trace(form), form @ errors
            scale = np.trace(product_) / df
            assert float(table.coefficients[name]["Residual"].subs(point)) == pytest.approx(scale)
            epsilon = np.trace(product_) ** 2 / (df * np.trace(product_ @ product_))
            assert float(proof.epsilon[name].subs(point)) == pytest.approx(epsilon)
            if not lost:
                assert proof.chi_square[name] == np.allclose(product_ @ form, scale * form)
        for pair in combinations(forms, 2) if not lost else ():
            assert proof.independent[pair] == np.allclose(
                forms[pair[0]] @ errors @ forms[pair[1]], 0
            )


@pytest.mark.parametrize("times", [3, 4, 5])
def test_huynh_and_feldts_condition_comes_out(times):
    """Its solutions are the matrices ``lambda I + a 1' + 1 a'``, and no others."""
    levels = {"group": "g", "time": times, "subject": "n"}
    proof = derive.verify(SPLIT, levels=levels, covariance={"subject": "unstructured"})
    assert proof.survives_if["group"] == ()
    assert proof.survives_if["time"] == proof.survives_if["group:time"]
    gaps = sympy.Matrix([equation.lhs - equation.rhs for equation in proof.survives_if["time"]])
    a, shared = sympy.symbols(f"a:{times}"), sympy.Symbol("shared")
    spherical = {
        sympy.Symbol(f"sigma_{i + 1}{j + 1}"): a[i] + a[j] + shared * int(i == j)
        for i in range(times)
        for j in range(i, times)
    }
    assert gaps.xreplace(spherical).expand().is_zero_matrix
    assert len(spherical) - gaps.jacobian(list(spherical)).rank() == times + 1
    own = sympy.Matrix(times, times, lambda i, j: a[i] + a[j] + shared * int(i == j))
    proof = derive.verify(SPLIT, levels=levels, covariance={"subject": own})
    assert proof.exact["time"]
    assert proof.epsilon["time"] == 1


def test_autoregression_spares_only_the_comparison_of_groups():
    levels = {"group": 2, "time": 3, "subject": "n"}
    proof = derive.verify(SPLIT, levels=levels, covariance={"subject": "ar1"})
    assert (proof.exact["group"], proof.exact["time"]) == (True, False)
    assert proof.survives_if["time"] == (sympy.Eq(rho, 0),)
    assert proof.null_chi_square["Residual"] is False
    # The linear and the quadratic contrast are uncorrelated, so their variances are the weights.
    weights = 1 - rho**2, (1 - rho) * (3 - rho) / 3
    epsilon = sum(weights) ** 2 / (2 * sum(weight**2 for weight in weights))
    assert sympy.cancel(proof.epsilon["time"] - epsilon) == 0


def test_compound_symmetry_spares_the_comparison_of_occasions():
    levels = {"time": 5, "subject": "n"}
    proof = derive.verify("time + (1|subject)", levels=levels, covariance={"subject": "cs"})
    assert (proof.survives_if["time"], proof.epsilon["time"]) == ((), 1)


def test_ten_occasions_keep_their_symbols_apart():
    levels, covariance = {"time": 10, "subject": "n"}, {"subject": "unstructured"}
    table = derive.ems("time + (1|subject)", levels=levels, covariance=covariance)
    assert len(table.coefficients["time"]["Residual"].free_symbols) == 55


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": {"subject": "ar2"}}, "Did you mean 'ar1'"),
        ({"covariance": {"subject": [[1, 0], [0, 1]]}}, "3 x 3"),
        ({"covariance": {"subject": np.ones((3, 3))}}, "not positive definite"),
        ({"covariance": {"subject": np.tri(3)}}, "not symmetric"),
        ({"covariance": {"subject": [["a+b"] * 3] * 3}}, "Give numbers, names"),
        ({"covariance": {"subject": "ar1"}, "replicates": 2}, "one row in each cell"),
        ({"covariance": {"time": "ar1"}}, "a number for the levels of subject"),
        ({"covariance": "ar1"}, "maps one unit"),
    ],
)
def test_a_covariance_that_cannot_serve_is_refused(options, message):
    with pytest.raises(derive.OptionError, match=message):
        derive.verify("time + (1|subject)", levels={"time": 3, "subject": "n"}, **options)
