"""The exact backend against dense floating point, and symbols against numbers put in."""

from itertools import combinations

import numpy as np
import pytest
import sympy

import derive
from derive.algebra.arguments import symbolic_backend
from tests.dense import Dense, projector, random_case
from tests.support import seeds

TYPES = [1, 2, 3, "unweighted"]


def vanishes(matrix):
    return np.abs(matrix).max() < 1e-8


def is_multiple(matrix, form):
    return vanishes(matrix - form * np.sum(matrix * form) / np.sum(form * form))


@pytest.mark.parametrize("seed", seeds(32))
def test_a_layout_agrees_with_dense_matrices(seed):
    case, ss = random_case(seed, most_factors=3 + (seed % 6 == 0)), TYPES[seed % 4]
    dense = Dense(case)
    lines = dense.table(ss)
    arguments = {"layout": case.layout, "ss": ss, **case.options}
    table, proof = derive.ems(case.formula, **arguments), derive.verify(case.formula, **arguments)
    for name, (form, df, coefficients) in lines.items():
        assert table.df[name] == df
        assert {k: float(c) for k, c in table.coefficients[name].items()} == pytest.approx(
            coefficients
        )
        assert (table.fixed[name] == 0) == vanishes(form @ dense.X)
        failing = {k for k, V in dense.V.items() if df and not is_multiple(form @ V @ form, form)}
        assert proof.chi_square[name] == (not failing if df else None)
        assert proof.null_chi_square[name] == (not failing - {name} if df else None)
    for first, second in combinations(lines, 2):
        products = (lines[first][0] @ V @ lines[second][0] for V in dense.V.values())
        assert proof.independent[first, second] == all(map(vanishes, products))


@pytest.mark.parametrize("seed", range(100, 116))
def test_the_fixed_quadratic_and_the_row_matrices_agree_with_dense_ones(seed):
    case, ss = random_case(seed, most_factors=2), TYPES[seed % 4]
    dense, arguments = Dense(case), {"layout": case.layout, "ss": ss, **case.options}
    table = derive.ems(case.formula, **arguments)
    parts = derive.matrices(case.formula, by="row", **arguments)
    rng = np.random.default_rng(seed)
    effects = {symbol: int(rng.integers(-9, 9)) for symbol in parts.beta}
    mean = np.array(parts.mean.xreplace(effects), float).ravel()
    assert list(parts.cells) == dense.rows
    assert vanishes(projector(dense.X) - projector(np.array(parts.X, float)))
    for name, (form, df, _) in dense.table(ss).items():
        assert vanishes(derive.lambdify(parts.forms[name])() - form)
        quadratic = float(table.fixed[name].xreplace(effects))
        assert quadratic * df == pytest.approx(mean @ form @ mean, abs=1e-7)
    covariance = derive.lambdify(parts.V, list(parts.variances.values()))
    for name, unit in zip(parts.variances, np.eye(len(parts.variances)), strict=True):
        assert vanishes(covariance(*unit) - dense.V[name])
    for name, Z in parts.Z.items():
        Z, G = np.array(Z, float), np.array(parts.G[name], float)
        assert vanishes(Z @ G @ Z.T - dense.V[name])


def numbers(value, point):
    if isinstance(value, dict):
        return {key: numbers(item, point) for key, item in value.items()}
    return value if value is None else value.xreplace(point)


def assert_same_table(symbolic, point, exact):
    for name in ("df", "coefficients", "denominators", "estimators"):
        assert numbers(getattr(symbolic, name), point) == getattr(exact, name)


def evidence_free(proof):
    keys = ["chi_square", "null_chi_square", "df", "wald_rank", "estimable", "identifiable", "test"]
    return [[term[key] for key in keys] for term in proof.to_dict()["terms"]], proof.independent


def sizes_of(case):
    return {f: len({cell[i] for cell in case.layout}) for i, f in enumerate(case.factors)}


@pytest.mark.parametrize("seed", seeds(16))
def test_balanced_symbols_with_numbers_put_in_equal_the_exact_backend(seed):
    case = random_case(seed, balanced=True, most_factors=3 + (seed % 4 == 0))
    options = {"ss": TYPES[seed // 2 % 4], **case.options}
    sizes, count = sizes_of(case), 1 if seed % 3 == 0 else max(case.layout.values())
    layout = dict.fromkeys(case.layout, count)
    symbols = {factor: sympy.Symbol(factor.lower()) for factor in sizes}
    point = {symbols[f]: sympy.Integer(n) for f, n in sizes.items()}
    point[sympy.Symbol("n")] = sympy.Integer(count)
    replicates = 1 if count == 1 else "n"
    symbolic = derive.ems(case.formula, levels=symbols, replicates=replicates, **options)
    assert_same_table(symbolic, point, derive.ems(case.formula, layout=layout, **options))
    balanced = derive.verify(case.formula, levels=sizes, replicates=count, **options)
    exact = derive.verify(case.formula, layout=layout, **options)
    assert evidence_free(balanced) == evidence_free(exact)


@pytest.mark.parametrize(
    ("model", "sizes", "count"),
    [
        ("A*B + (1|C) + (1|A:C)", {"A": 1, "B": 2, "C": 3}, 2),
        ("(1|A/B/C)", {"A": 3, "B": 1, "C": 2}, 2),
        ("(1|A/B/C)", {"A": 2, "B": 2, "C": 1}, 1),
        ("A + (1|B) + (1|A:B)", {"A": 2, "B": 1}, 1),
        ("(1|A)", {"A": 1}, 1),
        ("A + B + (1|A:B:C) + (1|C)", {"A": 2, "B": 3, "C": 2}, 2),
        ("(1|A:B) + A + B", {"A": 2, "B": 3}, 2),
        ("A:B + (1|C) + (1|A:C)", {"A": 2, "B": 2, "C": 3}, 1),
        ("A + (1|A:B) + (1|A:C) + (1|B:C)", {"A": 2, "B": 2, "C": 3}, 2),
    ],
)
@pytest.mark.parametrize(("ss", "restricted"), [(1, False), (3, True)])
def test_odd_balanced_designs_equal_the_exact_backend(model, sizes, count, ss, restricted):
    options = {"ss": ss, "restricted": restricted}
    balanced = {"levels": sizes, "replicates": count, **options}
    layout = dict.fromkeys(derive.matrices(model, **balanced).cells, count)
    assert_same_table(
        derive.ems(model, **balanced), {}, derive.ems(model, layout=layout, **options)
    )
    exact = derive.verify(model, layout=layout, **options)
    assert evidence_free(derive.verify(model, **balanced)) == evidence_free(exact)


@pytest.mark.parametrize("seed", seeds(8))
def test_symbolic_counts_with_numbers_put_in_equal_the_exact_backend(seed):
    case = next(c for s in range(50) if len((c := random_case(1000 * seed + s)).layout) < 10)
    options = {"ss": TYPES[seed % 4], **case.options}
    symbols = {cell: sympy.Symbol(f"n{place % 6}") for place, cell in enumerate(case.layout)}
    point = {sympy.Symbol(f"n{i}"): sympy.Integer(n) for i, n in enumerate([4, 19, 1, 7, 30, 12])}
    layout = {cell: int(point[symbol]) for cell, symbol in symbols.items()}
    symbolic = derive.ems(case.formula, layout=symbols, **options)
    exact = derive.ems(case.formula, layout=layout, **options)
    assert_same_table(symbolic, point, exact)
    for name, quadratic in exact.fixed.items():
        assert sympy.expand(symbolic.fixed[name].xreplace(point) - quadratic) == 0
    general = derive.verify(case.formula, layout=symbols, **options)
    special = derive.verify(case.formula, layout=layout, **options)
    for name in ("chi_square", "null_chi_square", "independent", "identifiable"):
        assert getattr(general, name) == getattr(special, name)


def dense_padding(dense, others, chain):
    """The equalized test's own steps, by floating-point eigenvalues."""
    values, vectors = np.linalg.eigh(dense.identity - projector(*others))
    contrasts, ranks = vectors[:, values > 0.5], []
    for link in chain:
        values, vectors = np.linalg.eigh(contrasts.T @ dense.V[link] @ contrasts)
        inside = values > 1e-9
        noise = 1 / values[inside]
        ranks.append(int(np.sum(noise < noise.max() * (1 - 1e-9))))
        contrasts = contrasts @ vectors[:, inside] * np.sqrt(noise)
    return ranks


def test_padding_ranks_agree_with_floating_point_eigenvalues():
    depths = []
    for seed in range(200, 270):
        case = random_case(seed, most_factors=3)
        if not case.random:
            continue
        dense = Dense(case)
        proof = derive.verify(case.formula, layout=case.layout, **case.options).to_dict()
        for term in proof["terms"]:
            if term["random"] and term["test"] and (stages := term["test"]["stages"]):
                chain = [stage["term"] for stage in stages]
                spared = {term["term"], "Residual", *chain}
                others = [dense.X, *(V for name, V in dense.V.items() if name not in spared)]
                ranks = [int(stage["padding_rank"]) for stage in stages]
                assert ranks == dense_padding(dense, others, chain)
                depths.append(len(chain))
    assert len(depths) > 10
    assert max(depths) > 1


def test_a_repeated_irrational_eigenvalue_is_counted_exactly():
    """Two alike families give each eigenvalue twice, and the smallest is irrational."""
    layout = {(a, b, c): n for a in (1, 2) for b, c, n in [(1, 1, 1), (2, 1, 2), (3, 1, 4)]}
    backend = symbolic_backend("A + (1|A:B) + (1|A:B:C)", None, None, layout, 3, (), False)
    _, middle, finest = backend.forms.model.terms
    others = backend.forms.others(middle, sparing=[finest])
    assert backend.padding_ranks(middle, others, [finest]) == [2]
