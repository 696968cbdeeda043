"""Copies of a pattern, and the estimators' sampling covariances, against the rows."""

import pickle
from itertools import product

import numpy as np
import pytest
import sympy

import derive
from tests.derive.rows import agrees_with_rows, at, indicators, sequential, variances_for
from tests.support import fixed_weights

a, n = sympy.symbols("a n")
STAGGERED = {(1, 1): 2, (1, 2): 1}
TIMES = [(1, 1, 0), (1, 1, 1), (1, 1, 3), (2, 1, 0), (2, 1, 2), (2, 1, 3)]


def rows_of(model, layout, **options):
    """The forms and the covariance's parts, from a layout that is written out."""
    parts = derive.matrices(model, layout=layout, by="row", **options)
    ZG = {k: (at(Z, {}), at(parts.G[k], {})) for k, Z in parts.Z.items()}
    forms = {name: at(form, {}) for name, form in parts.forms.items()}
    return (
        parts,
        forms,
        {k: Z @ G @ Z.T for k, (Z, G) in ZG.items()} | {"Residual": np.eye(parts.V.rows)},
    )


def test_the_staggered_nest():
    table = derive.ems("(1|A/B)", layout=STAGGERED, repeat={"A": "a"}, ss=1)
    assert table.df == {"A": a - 1, "A:B": a, "Residual": a}
    assert table.coefficients["A"] == {"A": 3, "A:B": sympy.Rational(5, 3), "Residual": 1}
    for copies in (4, 500):
        counted = derive.ems("(1|A/B)", layout=STAGGERED, repeat={"A": copies}, ss=1)
        assert (counted.df["A"], counted.coefficients) == (copies - 1, table.coefficients)
    fixed = derive.ems("A + (1|A:B)", layout=STAGGERED, repeat={"A": "a"}, ss=1)
    assert "3/(a - 1) sum_i(mu[i] - mu[.])^2" in fixed.render()


@pytest.mark.parametrize(
    ("model", "pattern", "places", "options"),
    [
        ("(1|A/B)", STAGGERED, [0], {"ss": 1}),
        ("(1|A/B)", STAGGERED, [0, 1], {"ss": "unweighted"}),
        ("A*B", {(1, 1): 2, (2, 1): 1, (3, 1): 1}, [1], {"random": ["B"], "restricted": True}),
        ("A*B", {(1, 1): 2, (1, 2): 1}, [0], {"random": ["B"], "restricted": True, "ss": 2}),
        ("(1|A/B)", {(1, 1): 2, (1, 2): 1, (1, 3): 1}, [0], {}),
        ("(1|A/B/C)", {(1, 1, 1): 4, (1, 1, 2): 3, (1, 2, 1): 3}, [0], {}),
        ("(1|A*B)", {(1, 1): 2, (1, 2): 1}, [0, 1], {}),
        (
            "(1|S) + P + T",
            dict.fromkeys([(1, 1, 1), (1, 2, 2), (2, 1, 2), (2, 2, 1), (3, 1, 1)], 1),
            [0],
            {},
        ),
        ("G*t + (t||G:S)", dict.fromkeys(TIMES, 1), [1], {"covariates": ["t"]}),
    ],
)
def test_copies_against_the_rows(model, pattern, places, options):
    factors = [letter for letter in dict.fromkeys(model) if letter.isupper()]
    repeat = {factors[place]: f"c{place}" for place in places}
    layout = {}
    for (cell, count), copy in product(
        pattern.items(), product(*map(range, (3, 2)[: len(places)]))
    ):
        shifts = dict(zip(places, copy, strict=True))
        layout[tuple(x + 10 * shifts.get(k, 0) for k, x in enumerate(cell))] = count
    written, forms, parts = rows_of(model, layout, **options)
    point = dict(zip(repeat.values(), (3, 2), strict=False))
    arguments = {"model": model, "layout": pattern, "repeat": repeat, **options}
    table, proof = agrees_with_rows(arguments, forms, parts, point)
    with fixed_weights():  # Whether REML should choose them depends on the number of copies.
        plain = derive.verify(model, layout=layout, **options)
    assert (proof.identifiable, proof.null_chi_square) == (
        plain.identifiable,
        plain.null_chi_square,
    )
    assert (proof.recommended, proof.exact) == (plain.recommended, plain.exact)
    for name, plan in plain._findings.plans.items():
        stages = proof._findings.plans[name].stages
        assert [at(s.padding_rank, point) for s in stages] == [s.padding_rank for s in plan.stages]
    point |= {effect.name: place**2 % 7 for place, effect in enumerate(written.beta)}
    mean = at(written.mean, point)[:, 0]
    for name, quadratic in table.fixed.items():
        if not quadratic.atoms(sympy.Function):
            assert at(quadratic * table.df[name], point) == pytest.approx(mean @ forms[name] @ mean)


def test_growth_curves_whose_slopes_and_intercepts_are_correlated():
    layout = {(g, s, t): 1 for g, _, t in TIMES for s in range(3)}
    written, forms, parts = rows_of("G*t + (t||G:S)", layout, covariates=["t"])
    first, second = (at(Z, {}) for Z in written.Z.values())
    others = {f"cov({', '.join(written.Z)})": (0.3, first @ second.T + second @ first.T)}
    given = {"model": "G*t + (t|G:S)", "covariates": ["t"]}
    _, proof = agrees_with_rows(given | {"layout": layout}, forms, parts, others=others)
    repeated = given | {"layout": dict.fromkeys(TIMES, 1), "repeat": {"S": "n"}}
    assert (
        agrees_with_rows(repeated, forms, parts, {"n": 3}, others)[1].recommended
        == proof.recommended
    )


def test_the_variance_of_the_one_way_estimator():
    table = pickle.loads(pickle.dumps(derive.ems("(1|A)", levels={"A": "a"}, replicates="n")))
    s, between = sympy.Symbol("var(Residual)"), sympy.Symbol("var(A)")
    known = 2 / n**2 * ((s + n * between) ** 2 / (a - 1) + s**2 / (a * (n - 1)))
    assert sympy.cancel(table.estimator_variance["A"] - known) == 0
    assert table.estimator_covariance["A", "Residual"] == -2 * s**2 / (a * n * (n - 1))


def test_sampling_covariances_with_symbolic_counts_and_in_any_nest():
    counts = [[[1, 2], [3]], [[2], [1, 1, 2], [2]]]
    cells = {
        (i, j, k): c for i, A in enumerate(counts) for j, B in enumerate(A) for k, c in enumerate(B)
    }
    _, forms, parts = rows_of("(1|A/B/C)", cells, ss=1)
    arguments = {"model": "(1|A/B/C)", "layout": cells | {(0, 0, 1): "n"}, "ss": 1}
    table, _ = agrees_with_rows(arguments, forms, parts, {"n": 2})
    nest, values = derive.ems("(1|A/B/C)", design="unbalanced", ss=1), variances_for(parts)
    for pair in (("A", "A:B"), ("A:B:C", "Residual")):
        general = derive.lambdify(nest.estimator_covariance[pair], ["n", *values])
        known = at(table.estimator_covariance[pair], values | {"n": 2})
        assert general(counts, *values.values()) == pytest.approx(known)


def test_sampling_covariances_in_blocks_and_with_correlated_errors():
    pairs = [(i, j) for i in range(4) for j in range(i)]
    trt, block = indicators([t for pair in pairs for t in pair]), np.repeat(np.eye(6), 2, axis=0)
    parts = {"trt": trt @ trt.T, "block": block @ block.T, "Residual": np.eye(12)}
    family = {"design": "bibd", "levels": {"trt": "v", "block": "b"}, "block_size": "k", "ss": 1}
    forms = sequential({"trt": trt, "block": block})
    agrees_with_rows(
        {"model": "(1|trt) + (1|block)", **family}, forms, parts, {"v": 4, "b": 6, "k": 2}
    )
    time, unit = np.tile(np.eye(3), (4, 1)), np.repeat(np.eye(4), 3, axis=0)
    S = 0.5 ** abs(np.subtract.outer(range(3), range(3)))
    parts = {"unit": unit @ unit.T, "Residual": np.kron(np.eye(4), S)}
    family = {"levels": {"time": 3, "unit": "n"}, "covariance": {"unit": "ar1"}}
    forms = sequential({"time": time, "unit": unit})
    agrees_with_rows({"model": "time + (1|unit)", **family}, forms, parts, {"n": 4, "rho": 0.5})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"repeat": {"A": "a"}, "layout": None}, "Give the pattern"),
        ({"repeat": {"C": "a"}}, "no such factor"),
        ({"repeat": "A"}, "numbers of copies"),
        ({"repeat": {"A": 0}}, "copies of A is 0"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(derive.OptionError, match=message):
        derive.ems("(1|A/B)", **{"layout": STAGGERED} | arguments)
