"""Designs of matrices against dense computations, and against the formulas that they equal."""

import pickle
from itertools import combinations

import numpy as np
import pytest
import sympy
from scipy import stats

import derive
import numeric
from tests.dense import Dense, projector, random_case
from tests.derive.rows import agrees_with_rows, at, indicators, sequential

n, rho, x = sympy.symbols("n rho x")

PEDIGREE = np.array(
    [
        [4, 0, 0, 2, 2, 0],
        [0, 4, 0, 2, 0, 2],
        [0, 0, 4, 0, 2, 2],
        [2, 2, 0, 4, 1, 1],
        [2, 0, 2, 1, 4, 1],
        [0, 2, 2, 1, 1, 4],
    ]
)
ANIMALS = np.eye(6, dtype=int)[[0, 1, 1, 2, 3, 3, 3, 4, 4, 5, 5]]
SEX = indicators("mffmfffmmff")


def diallel(parents, counts):
    crosses = np.repeat(list(combinations(range(parents), 2)), counts, axis=0)
    gca = np.eye(parents, dtype=int)[crosses].sum(axis=1)
    return {"gca": gca, "sca": indicators(list(map(tuple, crosses)))}


def crossover():
    sequences = ["ABC", "BCA", "CAB", "ACB", "BAC", "CBA", "AB"]
    rows = [(s, p, order[p]) for s, order in enumerate(sequences) for p in range(len(order))]
    subject, period, trt = (indicators(column) for column in zip(*rows, strict=True))
    carry = np.roll(trt, 1, axis=0) * (1 - period[:, :1])
    return {"period": period, "trt": trt, "carry": carry}, {"subject": subject}


def parts_of(random):
    pairs = {k: v if isinstance(v, tuple) else (v, np.eye(v.shape[1])) for k, v in random.items()}
    parts = {name: Z @ G @ Z.T for name, (Z, G) in pairs.items()}
    spans = {name: Z @ G for name, (Z, G) in pairs.items()}
    return spans, parts | {"Residual": np.eye(len(next(iter(parts.values()))))}


EXAMPLES = {
    "diallel": ({}, diallel(5, [1, 2, 3, 1, 2, 2, 1, 0, 2, 1])),
    "crossover": crossover(),
    "pedigree": ({"sex": SEX}, {"animal": (ANIMALS, PEDIGREE / 4)}),
    "singular": ({"x": np.arange(11.0)[:, None] / 4}, {"u": (ANIMALS, np.eye(6) - 1 / 6)}),
}


def test_the_half_diallel():
    table = derive.ems(derive.design(random=diallel(5, 1)), replicates="n")
    assert table.coefficients["gca"] == {"gca": 3 * n, "sca": n, "Residual": 1}
    own = derive.design(random=diallel(5, 2))
    assert derive.verify(own).exact == {"gca": True, "sca": True}
    result = numeric.anova(own, np.random.default_rng(0).normal(size=20))
    F = result["gca"].ms / result["sca"].ms
    assert result["gca"].recommended.p == pytest.approx(stats.f.sf(F, 4, 5))


@pytest.mark.parametrize("name", EXAMPLES)
def test_against_the_rows(name):
    fixed, random = EXAMPLES[name]
    own, (spans, parts) = pickle.loads(pickle.dumps(derive.design(fixed, random))), parts_of(random)
    forms = sequential(fixed | spans)
    table, _ = agrees_with_rows({"model": own, "ss": 1}, forms, parts)
    rng = np.random.default_rng(1)
    y = rng.normal(size=own.rows)
    for line in numeric.anova(own, y, ss=1).terms:
        assert line.ss == pytest.approx(y @ forms[line.term] @ y, abs=1e-9)
        assert line.ems == pytest.approx(
            {k: float(v) for k, v in table.coefficients[line.term].items()}
        )
    effects = {k: rng.normal(size=X.shape[1]) for k, X in fixed.items()}
    point = {f"{k}[{j}]": b for k, beta in effects.items() for j, b in enumerate(beta, 1)}
    point |= {f"beta[{k}]": beta[0] for k, beta in effects.items()}
    mean = sum((fixed[k] @ beta for k, beta in effects.items()), np.zeros(own.rows))
    for term in fixed:
        quadratic = at(table.fixed[term] * table.df[term], point)
        assert quadratic == pytest.approx(mean @ forms[term] @ mean)
    result, proof = numeric.anova(own, y), derive.verify(own)
    for term, method in proof.recommended.items():
        assert result[term].df == proof.df[term]
        assert (result[term].recommended and result[term].recommended.method) == method
    assert result.render() and proof.derivation(term).render()


def test_walds_test_of_a_pedigree_and_missing_responses():
    y = np.random.default_rng(2).normal(size=11)
    y[2], kept = np.nan, np.arange(11) != 2
    result = numeric.anova(derive.design(*EXAMPLES["pedigree"]), y)
    A, B = projector(ANIMALS[kept]) - projector(SEX[kept]), np.eye(10) - projector(ANIMALS[kept])
    y = y[kept]
    assert result.dropped == 1
    assert result["animal"].recommended.p == pytest.approx(
        stats.f.sf(y @ A @ y / (y @ B @ y), 4, 4)
    )


def test_symbols_in_x_and_g():
    G = sympy.Matrix(4, 4, lambda i, j: rho ** abs(i - j))
    X, Z = sympy.Matrix([0, x, 1, 1, 2, 0, 0]), np.eye(4, dtype=int)[[0, 0, 1, 2, 2, 3, 3]]
    own, point = derive.design({"dose": X}, {"day": (Z, G)}), {"rho": 0.4, "x": 2.5}
    spans, parts = parts_of({"day": (Z, at(G, point))})
    agrees_with_rows(
        {"model": own, "ss": 1}, sequential({"dose": at(X, point)} | spans), parts, point
    )
    with pytest.raises(derive.DataError, match="holds rho and x"):
        numeric.anova(own, np.arange(7))


def same_analysis(own, formula):
    for mine, theirs in zip(own.terms, formula.terms, strict=True):
        assert (mine.df, mine.ss) == pytest.approx((theirs.df, theirs.ss), abs=1e-9)
        assert list(mine.ems.values()) == pytest.approx(list(theirs.ems.values()))
        assert bool(mine.recommended) == bool(theirs.recommended)
        if mine.recommended:
            assert mine.recommended.method == theirs.recommended.method
            assert mine.recommended.p == pytest.approx(theirs.recommended.p, rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_matrices_of_a_formula_get_its_answers(seed):
    case = random_case(seed, most_factors=3)
    dense, y = Dense(case), np.random.default_rng(seed).normal(size=len(case.rows))
    case.terms = dense.fixed + dense.random
    random = {}
    for term in dense.random:
        Z, name = dense.Z[term], ":".join(term)
        levels = Z.argmax(axis=0)
        random[name] = Z, dense.V[name][np.ix_(levels, levels)]
    own = derive.design({":".join(term): dense.Z[term] for term in dense.fixed}, random)
    formula = numeric.anova(case.formula, case.data(y), **case.options)
    result = numeric.anova(own, y)
    for name in (":".join(term) for term in case.terms):
        mine, theirs = result[name], formula[name]
        assert (mine.df, mine.ss) == pytest.approx((theirs.df, theirs.ss), abs=1e-9)
        assert sorted(mine.ems.values()) == pytest.approx(sorted(theirs.ems.values()))
        assert (mine.recommended and mine.recommended.p) == pytest.approx(
            theirs.recommended and theirs.recommended.p, rel=1e-4
        )


@pytest.mark.slow
def test_coded_factors_and_slopes_get_the_formulas_answers():
    rng = np.random.default_rng(3)
    unit = np.repeat(np.arange(11), [2, 3, 4, 2, 3, 3, 4, 2, 3, 2, 3])
    data = {"A": unit % 2, "B": unit % 3, "g": unit, "y": rng.normal(size=len(unit))}
    data["x"] = rng.integers(0, 9, len(unit))
    A, B, Z = (indicators(data[name].tolist()) for name in "ABg")
    a, b = A[:, :1] - A[:, 1:], B[:, :2] - B[:, 2:]
    coded = derive.design({"A": a, "B": B[:, 1:], "A:B": a * b}, {"g": Z})
    same_analysis(numeric.anova(coded, data["y"]), numeric.anova("y ~ A*B + (1|g)", data))
    sloped = derive.design({"x": data["x"]}, {"g": Z, "x:g": Z * data["x"][:, None]})
    same_analysis(numeric.anova(sloped, data["y"]), numeric.anova("y ~ x + (x||g)", data))


def test_carry_over_is_not_taken_for_an_interaction():
    period, trt = indicators([1, 2] * 4), indicators("ABABBABA")
    carry = (np.roll(trt, 1, axis=0) * period[:, 1:]) @ [1, -1]
    y = np.random.default_rng(4).normal(size=8)
    result = numeric.anova(derive.design({"period": period, "trt": trt, "carry": carry}), y)
    direct = projector(period, trt, carry[:, None]) - projector(period, carry[:, None])
    assert result["trt"].ss == pytest.approx(y @ direct @ y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no terms"),
        ({"fixed": {"sex": SEX[1:]}, "random": {"u": ANIMALS}}, "sex has 10 and u has 11"),
        ({"fixed": {"sex": list("mf")}}, "X of sex must hold numbers"),
        ({"fixed": {"sex": [1, np.nan]}}, "X of sex has a missing value"),
        ({"fixed": {"sex": (SEX, np.eye(2))}}, "sex is fixed"),
        ({"fixed": {"u": SEX}, "random": {"u": ANIMALS}}, "'u' is taken"),
        ({"random": {"u": 0 * ANIMALS}}, "Z of u is all zeros"),
        ({"random": {"u": (ANIMALS, np.eye(5))}}, "G of u must be 6 x 6"),
        ({"random": {"u": (ANIMALS, np.triu(PEDIGREE))}}, "G of u is no covariance: it is not sym"),
        ({"random": {"u": (ANIMALS, PEDIGREE - 3 * np.eye(6))}}, "G of u is no covariance"),
        ({"random": {"u": (SEX, sympy.Matrix([[x, x], [x, -x]]))}}, "G of u is no covariance"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(derive.ExactfError, match=message):
        derive.design(**arguments)


def test_arguments_that_do_not_suit_a_design():
    own = derive.design(*EXAMPLES["pedigree"])
    with pytest.raises(derive.OptionError, match="Leave out levels"):
        derive.ems(own, levels={"sex": 2})
    for data in ({"y": np.arange(11)}, np.arange(10), "data.csv"):
        with pytest.raises(derive.DataError, match="11 numbers"):
            numeric.anova(own, data)
