"""Covariates in a layout: symbols against fractions, and fractions against dense matrices."""

from fractions import Fraction
from itertools import product
from random import Random

import numpy as np
import pytest
import sympy

import derive

GROWTH = dict.fromkeys(product(range(4), (0, 2, 4, 10)), 1)


def projector(*blocks):
    columns = np.column_stack(blocks).astype(float)
    return columns @ np.linalg.pinv(columns)


def incidence(labels):
    return np.equal.outer(labels, np.unique(labels))


@pytest.mark.parametrize(
    ("model", "sizes", "ss"),
    [
        ("A + x", (3, 2), 3),
        ("x + A", (2, 4), 1),
        ("A*x", (2, 3), 3),
        ("x + (1|A)", (3, 2), 3),
        ("x + (1|A)", (3, 2), 1),
        ("x + (x||A)", (2, 3), 2),
    ],
)
def test_symbols_with_fractions_put_in_equal_the_exact_backend(model, sizes, ss):
    generator, cells = Random(sum(sizes)), list(product(*map(range, sizes)))
    values = generator.sample(range(-40, 40), len(cells))
    point = {
        sympy.Symbol(f"x{i}{j}"): sympy.Rational(value, 3)
        for (i, j), value in zip(cells, values, strict=True)
    }
    general = {(i, x): 1 for (i, _), x in zip(cells, point, strict=True)}
    layouts = general, {(i, point[x]): 1 for i, x in general}
    ours, exact = (derive.ems(model, layout=x, covariates=["x"], ss=ss) for x in layouts)
    assert ours.df == exact.df
    for term, line in ours.coefficients.items():
        assert {k: c.xreplace(point) for k, c in line.items()} == exact.coefficients[term]
        assert sympy.expand(ours.fixed[term].xreplace(point) - exact.fixed[term]) == 0
    ours, exact = (derive.verify(model, layout=x, covariates=["x"], ss=ss) for x in layouts)
    for name in ("chi_square", "null_chi_square", "independent", "recommended"):
        assert getattr(ours, name) == getattr(exact, name), name


def test_the_analysis_of_covariance_prints_the_textbooks_sums():
    layout = {(i, f"x{i}{j}"): 1 for i in range(3) for j in range(2)}
    printed = str(derive.ems("x + (1|A)", layout=layout, covariates=["x"]))
    assert "var(Residual) + E_xx beta[x]^2" in printed
    assert "var(Residual) + (E_xx + S_xx)/S_xx var(A)" in printed


@pytest.mark.parametrize("seed", range(3))
def test_random_slopes_equal_the_dense_traces(seed):
    generator = Random(seed)
    layout = {
        (unit, Fraction(value, 4)): generator.randint(1, 2)
        for unit in range(4)
        for value in generator.sample(range(20), 3)
    }
    unit, x = np.array([cell for cell, n in layout.items() for _ in range(n)], dtype=float).T
    levels, slopes = incidence(unit), incidence(unit) * x[:, None]
    whole = projector(levels, slopes)
    table = derive.ems("x + (x|g)", layout=layout, covariates=["x"], ss=2)
    for term, columns, rest in (
        ("g", levels, (np.ones_like(x), slopes)),
        ("x:g", slopes, (levels, x)),
    ):
        form = whole - projector(*rest)
        expected = np.trace(columns.T @ form @ columns) / np.trace(form)
        assert float(table.coefficients[term][term]) == pytest.approx(expected)


def test_a_covariate_can_order_the_occasions():
    """A mean slope is tested against the units' own slopes, whatever their errors' covariance."""
    options = {"layout": GROWTH, "covariates": ["x"], "covariance": {"s": "ar1"}}
    assert derive.verify("x + (x|s)", **options).survives_if["x"] == ()
    assert derive.verify("x + (1|s)", **options).survives_if["x"] != ()
    x, errors = np.array([0, 2, 4, 10]) - 4, 0.5 ** abs(np.subtract.outer(range(4), range(4)))
    coefficient = derive.ems("x + (1|s)", **options).coefficients["x"]["Residual"]
    assert float(coefficient.subs("rho", 0.5)) == pytest.approx(x @ errors @ x / (x @ x))


SYMBOLS = {(1, "u"): 1, (1, "v"): 1, (2, "w"): 1, (2, 1): 1}


@pytest.mark.parametrize(
    ("call", "model", "options", "message"),
    [
        (derive.ems, "s + x", {"levels": {"s": "a"}}, "values of x are needed"),
        (derive.verify, "x + (1|s)", {"design": "unbalanced"}, "values of x are needed"),
        (derive.ems, "x + (x|s)", {"layout": GROWTH, "ss": 1}, r"Write \|\|"),
        (derive.ems, "x + (x|s)", {"layout": SYMBOLS}, r"Write \|\|"),
        (derive.matrices, "x + (x|s)", {"layout": GROWTH}, r"Write \|\|"),
        (derive.blue, "x + (x|s)", {"layout": GROWTH}, r"Write \|\|"),
        (derive.blue, "s + x", {"layout": SYMBOLS}, "needs numbers"),
        (derive.ems, "s + exp(x)", {"layout": GROWTH}, "not fractions"),
    ],
)
def test_a_slope_that_cannot_be_followed_is_refused(call, model, options, message):
    with pytest.raises(derive.ExactfError, match=message):
        call(model, covariates=["x"], **options)
