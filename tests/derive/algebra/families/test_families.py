"""With numbers put in, each family equals the exact backend of a layout that is written out."""

from fractions import Fraction
from itertools import combinations, product
from random import Random
from statistics import mean

import pytest
import sympy

import derive
from derive.display.formulas import AVERAGED, MARGINAL_MEAN
from derive.model.terms import parse_model
from tests.support import fixed_weights

VERDICTS = ("chi_square", "null_chi_square", "independent", "identifiable", "recommended")


def at(value, point):
    """A value, or a mapping of values, with numbers for its symbols."""
    if isinstance(value, dict):
        return {key: at(entry, point) for key, entry in value.items()}
    return value and sympy.sympify(value).subs(point).doit()


def tests_of(proof):
    found = (line["recommended"] for line in proof.to_dict()["terms"][:-1])
    return [(test["method"], test["against"], test["df1"], test["df2"]) for test in found]


tests_of.__test__ = False


def assert_same(model, family, point, layout, cells=None, verdicts=True, **options):
    """`cells` are those over which a marginal mean averages, if not the layout's own."""
    general, exact = (
        derive.ems(model, **family, **options),
        derive.ems(model, layout=layout, **options),
    )
    for name in ("df", "coefficients", "denominators", "estimators"):
        assert at(getattr(general, name), point) == getattr(exact, name), name
    assert at(general.n, point) == exact.n
    effects, marginal = fixed_effects(model, options, cells or layout)
    for name, quadratic in general.fixed.items():
        if not any(str(q).startswith("quadratic") for q in (quadratic, exact.fixed[name])):
            value = sympy.S.One * at(quadratic, point)
            assert value.replace(MARGINAL_MEAN, marginal) == exact.fixed[name].xreplace(effects)
    if verdicts:
        proofs = (
            derive.verify(model, **family, **options),
            derive.verify(model, layout=layout, **options),
        )
        for name in VERDICTS:
            assert getattr(proofs[0], name) == getattr(proofs[1], name), name
        for ours, theirs in zip(*map(tests_of, proofs), strict=True):
            assert ours[:2] == theirs[:2]
            assert [at(df, point) for df in ours[2:]] == [at(df, {}) for df in theirs[2:]]


def fixed_effects(model, options, cells):
    """Seeded effects by their symbols, and the marginal means that they give."""
    parsed, generator = parse_model(model, options.get("random")), Random(1)
    fixed = [f for f in parsed.factors if any(f in term.factors for term in parsed.fixed_terms)]
    effects, rows = {}, []
    for cell, count in cells.items():
        levels, total = dict(zip(parsed.factors, cell, strict=True)), 0
        for term in parsed.fixed_terms:
            name = f"{term.name}[{','.join(str(levels[f]) for f in term.factors)}]"
            total += effects.setdefault(sympy.Symbol(name), generator.randint(-9, 9))
        rows += [([levels[factor] for factor in fixed], Fraction(total))] * count

    def marginal(*wanted):
        matching = (
            y for at, y in rows if all(w in (AVERAGED, i) for w, i in zip(wanted, at, strict=True))
        )
        return sympy.Rational(mean(matching))

    return effects, marginal


def square(order, letters, seed):
    """A shuffled square with levels from 1. More than one set of letters needs a prime order."""
    generator = Random(seed)
    labels = [generator.sample(range(1, order + 1), order) for _ in range(letters + 2)]
    cells = (
        (i, j, *((i + step * j) % order for step in range(1, letters + 1)))
        for i, j in product(range(order), repeat=2)
    )
    return [tuple(label[i] for label, i in zip(labels, cell, strict=True)) for cell in cells]


@pytest.mark.parametrize(
    ("model", "random", "order", "count", "ss"),
    [
        ("row + col + trt", ["row", "col"], 3, 1, 3),
        ("row + col + trt", ["col"], 4, 2, 1),
        ("row + col + trt", [], 6, 1, 2),
        ("row + col + trt + (1|row:col)", ["row"], 4, 3, 3),
        ("row + col + trt + greek", ["row"], 5, 1, 3),
        ("row + col + trt + greek", ["greek", "col"], 7, 2, "unweighted"),
    ],
)
def test_squares(model, random, order, count, ss):
    letters = 1 + ("greek" in model)
    design = "graeco-latin" if "greek" in model else "latin"
    family = {"design": design, "levels": {"trt": "p"}, "replicates": 1 if count == 1 else "n"}
    layout = dict.fromkeys(square(order, letters, order), count)
    assert_same(model, family, {"p": order, "n": count}, layout, random=random, ss=ss)


@pytest.mark.parametrize(
    ("model", "random", "residual"),
    [
        ("rep + row + col + trt", ["rep"], "(p - 1)*(s*(p + 1) - 3)"),
        ("rep/row + col + trt", ["row"], "(p - 1)*(s*p - 2)"),
        ("rep/(row + col) + trt", ["rep", "row", "col"], "(p - 1)*(s*(p - 1) - 1)"),
        ("rep/(row + col) + trt + rep:trt", ["rep", "row", "col"], "s*(p - 1)*(p - 2)"),
    ],
)
@pytest.mark.parametrize(("order", "squares"), [(3, 4), (4, 2)])
def test_replicated_squares(model, random, residual, order, squares):
    """The first three residuals are those of Montgomery's three cases."""
    family = {"design": "latin", "levels": {"rep": "s", "trt": "p"}}
    assert sympy.expand(derive.ems(model, **family).df["Residual"] - sympy.sympify(residual)) == 0
    cells = ((rep, *cell) for rep in range(1, squares + 1) for cell in square(order, 1, rep))
    assert_same(model, family, {"p": order, "s": squares}, dict.fromkeys(cells, 1), random=random)


@pytest.mark.parametrize(("order", "each"), [(2, 4), (3, 2), (4, 3)])
def test_crossovers(order, each):
    cells = [(copy, *cell) for copy in range(each) for cell in square(order, 1, 5)]
    layout = {(period, trt, order * copy + row): 1 for copy, row, period, trt in cells}
    family = {"design": "crossover", "levels": {"trt": "p", "subject": "n"}}
    assert_same("period + trt + (1|subject)", family, {"p": order, "n": order * each}, layout)
    if order > 2:
        layout = {(period, trt, row, copy + 1): 1 for copy, row, period, trt in cells}
        model = "period + trt + seq + (1|seq:subject)"
        assert_same(model, family, {"p": order, "n": each}, layout)


def test_the_two_period_crossover_has_its_textbook_table():
    levels = {"trt": 2, "subject": "n"}
    table = derive.ems("seq + (1|seq:subject) + period + trt", design="crossover", levels=levels)
    n = sympy.Symbol("n")
    assert list(table.df.values()).count(2 * n - 2) == 2
    assert table.denominators["seq"] == {"seq:subject": 1}


def cyclic(treatments, first):
    return [[(i + shift) % treatments for i in first] for shift in range(treatments)]


BLOCKS = [
    list(combinations(range(4), 2)),
    list(combinations(range(5), 3)),
    cyclic(7, (0, 1, 3)),
    cyclic(4, (0, 1, 2)) * 2,
]


@pytest.mark.parametrize("blocks", BLOCKS, ids=["4,6,2", "5,10,3", "7,7,3", "4,8,3"])
@pytest.mark.parametrize(
    ("model", "count", "ss"),
    [
        ("trt + (1|block)", 1, 3),
        ("trt + (1|block)", 1, 1),
        ("trt + block", 1, 1),
        ("(1|trt) + (1|block)", 2, 1),
        ("trt + (1|block) + (1|trt:block)", 2, 3),
    ],
)
@fixed_weights()
def test_incomplete_blocks(blocks, model, count, ss):
    """Only a layout in numbers can choose the calibrated Kenward-Roger test."""
    layout = {(trt + 1, j): count for j, block in enumerate(blocks, 1) for trt in block}
    v, b = (len(set(labels)) for labels in zip(*layout, strict=True))
    levels = {"trt": "v", "block": "v" if b == v else "b"}
    family = {"design": "bibd", "levels": levels, "block_size": "k", "replicates": count}
    grid = dict.fromkeys(product(range(1, v + 1), range(1, b + 1)), 1)
    assert_same(model, family, {"v": v, "b": b, "k": len(blocks[0])}, layout, grid, ss=ss)


def test_adjusted_blocks_are_a_chi_square_only_in_a_symmetric_design():
    family = {"design": "bibd", "levels": {"trt": "v", "block": "b"}, "block_size": "k"}
    line = derive.verify("trt + (1|block)", **family).to_dict()["terms"][1]
    assert line["ems"]["block"] == "(b*k - v)/(b - 1)"
    assert line["condition"] == {"equations": ["Eq(b, v)"], "necessary": True}


def nest(depth, generator):
    """Ragged lists of counts, and the same as a layout with levels from 0."""
    if depth == 0:
        count = generator.randint(1, 5)
        return count, {(): count}
    parts = [nest(depth - 1, generator) for _ in range(generator.randint(2, 3 + (depth < 3)))]
    cells = {(i, *cell): n for i, (_, part) in enumerate(parts) for cell, n in part.items()}
    return [counts for counts, _ in parts], cells


@pytest.mark.parametrize(
    ("model", "depth", "seed"),
    [
        ("(1|A)", 1, 0),
        ("(1|A/B)", 2, 0),
        ("(1|A/B)", 2, 5),
        ("A + (1|A:B)", 2, 9),
        ("A/B + (1|A:B:C)", 3, 0),
        ("(1|A/B/C)", 3, 5),
        ("(1|A/B/C/D)", 4, 3),
    ],
)
def test_unbalanced_nests_lambdify_onto_their_counts(model, depth, seed):
    counts, layout = nest(depth, Random(seed))
    general = derive.ems(model, design="unbalanced", ss=1)
    exact = derive.ems(model, layout=layout, ss=1)
    for name in ("coefficients", "denominators", "estimators"):
        for term, weights in getattr(general, name).items():
            assert list(weights or ()) == list(getattr(exact, name)[term] or ())
            for key, weight in (weights or {}).items():
                value = derive.lambdify(weight, ["n"])(counts)
                assert value == float(getattr(exact, name)[term][key])
    assert derive.lambdify(general.df["Residual"])(n=layout) == int(exact.df["Residual"])
    if depth < 4:
        ours = derive.verify(model, design="unbalanced", ss=1)
        theirs = derive.verify(model, layout=layout, ss=1)
        assert [getattr(ours, v) for v in VERDICTS] == [getattr(theirs, v) for v in VERDICTS]


def test_the_quadratic_of_a_nest_weighs_by_the_counts():
    layout = {(0, 0): 2, (0, 1): 3, (1, 0): 1, (1, 1): 4, (2, 0): 2, (2, 1): 1}
    quadratic = derive.ems("A + (1|A:B)", design="unbalanced", ss=1).fixed["A"]
    n, b = sympy.IndexedBase("n"), sympy.IndexedBase("b")
    written = quadratic.replace(lambda x: x.is_Indexed and x.base == b, lambda x: 2).subs("a", 3)
    written = written.doit().xreplace({n[cell]: count for cell, count in layout.items()})
    effects, marginal = fixed_effects("A + (1|A:B)", {}, layout)
    exact = derive.ems("A + (1|A:B)", layout=layout, ss=1).fixed["A"]
    assert written.replace(MARGINAL_MEAN, marginal) == exact.xreplace(effects)


def test_a_nest_prints_as_the_textbooks_do_and_reads_back():
    table = derive.ems("(1|A/B)", design="unbalanced", ss=1)
    assert "(n[..] - sum_i(n[i.]^2)/n[..])/(a - 1)" in str(table)
    assert "(n[..] - sum_i(sum_j(n[ij]^2)/n[i.]))/(b[.] - a)" in str(table)
    read = sympy.sympify(table.to_dict()["terms"][0]["ems"]["A:B"])
    assert derive.lambdify(read)([[2, 3], [1, 4, 2]]) == 83 / 30


@pytest.mark.parametrize(
    ("counts", "message"),
    [([2, 3], "nested lists"), ([[2, 1.5], [1]], "whole numbers"), ([[2, 3]], "no df")],
)
def test_counts_that_do_not_fit_a_nest_are_refused(counts, message):
    coefficient = derive.ems("(1|A/B)", design="unbalanced", ss=1).coefficients["A"]["A"]
    with pytest.raises(derive.OptionError, match=message):
        derive.lambdify(coefficient)(counts)


ODD = 2 * sympy.Symbol("n") + 1


def blocks_of(v, b, k):
    return {"design": "bibd", "levels": {"trt": v, "block": b}, "block_size": k}


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("trt + (1|block)", blocks_of(5, 7, 3), "r = 21/5 replicates"),
        ("trt + (1|block)", blocks_of(6, 6, 3), "lambda = 6/5"),
        ("trt + (1|block)", blocks_of(16, 8, 6), "Fisher"),
        ("trt + (1|block)", blocks_of(22, 22, 7), "Bruck"),
        ("trt + (1|block)", blocks_of(43, 43, 7), "Bruck"),
        ("trt + (1|block)", blocks_of(15, 21, 5), "Hall and Connor"),
        ("trt + (1|block)", blocks_of(5, 7, "k"), "any k from 2 to 4"),
        ("trt + (1|block)", blocks_of(4, 4, 4), "not be incomplete"),
        ("trt + (1|block)", blocks_of("v", "b", None), "block_size"),
        ("r + c + t + g", {"design": "graeco-latin", "levels": {"t": 6}}, "of order 6"),
        ("r + c + t + g", {"design": "graeco-latin", "levels": {"t": 2}}, "of order 2"),
        ("r + c + t", {"design": "latin", "levels": {"t": 3, "r": 4}}, "no Latin square"),
        ("r*c + t", {"design": "latin", "levels": {"t": "p"}}, "confounded"),
        ("p + t + (1|s)", {"design": "crossover", "levels": {"t": 3, "s": 7}}, "multiple of 3"),
        ("p + t + (1|s)", {"design": "crossover", "levels": {"t": 2, "s": ODD}}, "multiple of 2"),
        ("p + t + carry + (1|s)", {"design": "crossover", "levels": {"t": 3}}, "no carry-over"),
        ("r + c + t", {"design": "latn", "levels": {"t": 3}}, "Did you mean 'latin'"),
        ("(1|A/B)", {"design": "unbalanced"}, "ss=1"),
        ("(1|A*B)", {"design": "unbalanced", "ss": 1}, "nested in the one before"),
        ("(1|A)", {"levels": {"A": 5}, "population": {"A": 4}}, "population of 4"),
        ("A", {"levels": {"A": 5}, "population": {"A": 9}}, "A is fixed"),
    ],
)
def test_what_cannot_exist_is_refused_by_name(model, options, message):
    with pytest.raises(derive.ExactfError, match=message):
        derive.ems(model, **options)


def test_three_equal_sizes_are_said_to_be_a_factorial():
    table = derive.ems("row + col + trt", levels=dict.fromkeys(["row", "col", "trt"], "p"))
    assert any("full factorial" in note and "design='latin'" in note for note in table.notes)
