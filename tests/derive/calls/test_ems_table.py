"""Published tables of expected mean squares, and the arguments of `derive.ems`."""

import json
from collections import Counter
from csv import DictReader
from itertools import product

import pytest
import sympy
from sympy import Rational, Symbol, symbols, sympify

import derive
from derive.model.layout import layout_from_mapping
from tests.support import printed, reference

a, b, c, m, n, t = symbols("a b c m n t")
NESTED = "trt + (1|trt:unit)"


def counts_of(name, *factors):
    with reference(name).open() as file:
        return Counter(tuple(row[factor] for factor in factors) for row in DictReader(file))


def test_the_lecture_notes_table():
    table = derive.ems(NESTED, levels={"trt": "t", "unit": "n"}, replicates="m")
    assert table.df == {"trt": t - 1, "trt:unit": t * (n - 1), "Residual": t * n * (m - 1)}
    assert table.coefficients["trt"] == {"trt:unit": m, "Residual": 1}
    assert table.coefficients["trt:unit"] == {"trt:unit": m, "Residual": 1}
    assert table.denominators["trt"] == {"trt:unit": 1}
    assert table.estimators["trt:unit"] == {"trt:unit": 1 / m, "Residual": -1 / m}
    mu, i = sympy.Function("mu"), Symbol("i")
    deviations = sympy.Sum((mu(i) - mu(Symbol("dot"))) ** 2, (i, 1, t))
    assert table.fixed["trt"] == n * m / (t - 1) * deviations
    assert "m*n/(t - 1) sum_i(mu[i] - mu[.])^2" in str(table)


@pytest.mark.parametrize("ss", [1, 3])
def test_the_first_miniature_example(ss):
    table = derive.ems(NESTED, layout={(1, 1): 1, (1, 2): 1, (2, 1): 2}, ss=ss)
    assert table.coefficients["trt"] == {"trt:unit": Rational(3, 2), "Residual": 1}
    assert table.coefficients["trt:unit"] == {"trt:unit": 1, "Residual": 1}
    assert table.fixed["trt"] == (Symbol("trt[1]") - Symbol("trt[2]")) ** 2
    assert table.denominators["trt"] == {"trt:unit": Rational(3, 2), "Residual": Rational(-1, 2)}


@pytest.mark.parametrize(
    ("restricted", "lines"),
    [
        (
            True,
            "A: AB AC ABC | B: B BC | C: C BC | AB: AB ABC | AC: AC ABC | BC: BC | ABC: ABC",
        ),
        (
            False,
            "A: AB AC ABC | B: B AB BC ABC | C: C AC BC ABC | AB: AB ABC | AC: AC ABC "
            "| BC: BC ABC | ABC: ABC",
        ),
    ],
)
def test_both_textbook_tables_of_the_three_factor_mixed_design(restricted, lines):
    multiples = {"B": a * c, "C": a * b, "AB": c, "AC": b, "BC": a, "ABC": 1}
    levels = {"A": a, "B": b, "C": c}
    table = derive.ems(
        "A*B*C", random=["B", "C"], restricted=restricted, levels=levels, replicates=n
    )
    for term, components in (line.split(": ") for line in lines.split(" | ")):
        expected = {":".join(name): multiples[name] * n for name in components.split()}
        assert table.coefficients[":".join(term)] == expected | {"Residual": 1}
    assert table.denominators["A"] == {"A:B": 1, "A:C": 1, "A:B:C": -1}
    assert len(table.denominators["B"]) == (1 if restricted else 3)


@pytest.mark.parametrize("model", ["A*B + (1|C)", "A/B + (1|C)", "A:B + (1|C)"])
def test_the_balanced_quadratic_is_that_of_the_layout(model):
    sizes = {"A": 2, "B": 3, "C": 2}
    balanced = derive.ems(model, levels=sizes, replicates=4)
    parts = derive.matrices(model, levels=sizes, replicates=4)
    exact = derive.ems(model, layout=dict.fromkeys(parts.cells, 4))
    effects = {symbol: (place * place) % 11 for place, symbol in enumerate(parts.beta)}
    means = dict(zip(parts.cells, parts.mean.xreplace(effects), strict=True))

    def marginal(*levels):
        kept = [(place, level) for place, level in enumerate(levels) if level.is_Integer]
        chosen = [mean for cell, mean in means.items() if all(cell[p] == v for p, v in kept)]
        return sum(chosen) / len(chosen)

    for name, quadratic in balanced.fixed.items():
        value = quadratic.doit().replace(sympy.Function("mu"), marginal)
        assert value == exact.fixed[name].xreplace(effects)


@pytest.mark.parametrize("groups", [2, 3, 7])
def test_the_one_way_coefficient_comes_out_tidy(groups):
    sizes = symbols(f"n1:{groups + 1}")
    table = derive.ems("(1|A)", layout=dict(enumerate(sizes)))
    textbook = (sum(sizes) - sum(size**2 for size in sizes) / sum(sizes)) / (groups - 1)
    assert sympy.cancel(table.coefficients["A"]["A"] - textbook) == 0
    assert sympy.count_ops(table.coefficients["A"]["A"]) <= sympy.count_ops(textbook)


def test_the_filaments_and_a_staggered_design():
    layout = counts_of("filaments", "position", "spool")
    spool = derive.ems("position*spool", random=["spool"], layout=layout).coefficients["spool"]
    assert float(spool["spool"]) == printed("6.31358")
    assert float(spool["position:spool"]) == printed("3.15679")
    steps = {(1, 1): 2, (1, 2): 1, (2, 1): 1}
    layout = {(lot, *cell): count for lot in range(5) for cell, count in steps.items()}
    lot = derive.ems("(1|lot/box/prep)", layout=layout, ss=1).coefficients["lot"]
    assert list(lot.values()) == [4, Rational(5, 2), Rational(3, 2), 1]


def test_empty_cells_give_the_published_coefficients():
    layout = counts_of("searle_empty_cells", "treatment", "variety")
    table = derive.ems("treatment*variety", random=["treatment", "variety"], layout=layout)
    found = [float(line["treatment:variety"]) for line in list(table.coefficients.values())[:3]]
    assert found == [printed("2.016807"), printed("2.058524"), printed("1.984127")]


def test_a_latin_square_and_incomplete_blocks():
    square = {(i, j, (i + j) % 4): 1 for i, j in product(range(4), repeat=2)}
    table = derive.ems("(1|row) + (1|column) + trt", layout=square)
    assert (table.df["Residual"], table.coefficients["row"]["row"]) == (6, 4)
    blocks = {(trt, block): 1 for trt, block in product(range(4), repeat=2) if trt != block}
    table = derive.ems("trt + (1|block)", layout=blocks)
    assert table.coefficients["block"]["block"] == Rational(12 - 4, 4 - 1)


def test_one_replicate_makes_the_finest_random_term_the_error():
    table = derive.ems("A*B", random=["B"], levels={"A": a, "B": b}, replicates=1)
    assert (table.df["Residual"], table.estimators["Residual"]) == (0, None)
    assert table.denominators["A"] == table.estimators["A:B"] == {"A:B": 1}


@pytest.mark.parametrize("name", ["N", "S", "E", "I", "lambda", "gamma", "sum", "mu", "größe", "i"])
def test_json_reads_back_whatever_a_size_is_named(name):
    for arguments in (
        {"levels": {"A": name, "B": "3"}, "replicates": "n"},
        {"layout": {(1, 1): name, (1, 2): 2, (2, 1): "n", (2, 2): 1}},
    ):
        table = derive.ems("A*B", random=["B"], **arguments)
        for line in json.loads(table.render("json"))["terms"]:
            term = line["term"]
            pairs = [(line["df"], table.df[term]), (line["fixed"] or "0", table.fixed[term])]
            pairs += [(line["ems"][k], value) for k, value in table.coefficients[term].items()]
            assert all(sympy.expand(sympify(text) - value) == 0 for text, value in pairs)
        assert Symbol(name) in table.n.free_symbols


def test_symbols_polynomials_and_a_ready_layout_are_kept():
    own = Symbol("r", positive=True, integer=True)
    assert derive.ems("(1|A)", levels={"A": 3}, replicates=own).coefficients["A"]["A"] == own
    layout = layout_from_mapping({1: own, 2: 2 * own}, ["A"])
    assert derive.ems("(1|A)", layout=layout).coefficients["A"]["A"] == 4 * own / 3


def square(side):
    return {(i, j): f"n{i}_{j}" for i, j in product(range(side), repeat=2)}


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({}, derive.OptionError, "number of levels"),
        ({"levels": {"A": 2}}, derive.OptionError, "lacks B"),
        ({"levels": {"A": 2, "B": 2, "b": 2}}, derive.OptionError, "Did you mean 'B'"),
        ({"levels": {"A": 2, "B": 0}}, derive.OptionError, "whole number"),
        ({"levels": {"A": 2, "B": 2.5}}, derive.OptionError, "whole number"),
        ({"levels": {"A": 2, "B": "2*n"}}, derive.OptionError, "whole number"),
        ({"levels": {"A": 2, "B": 1 / n}}, derive.OptionError, "cannot be a size"),
        ({"levels": {"A": 2, "B": -n}}, derive.OptionError, "cannot be a size"),
        ({"levels": {"A": "n", "B": Symbol("n", real=True)}}, derive.OptionError, "different"),
        ({"levels": {"A": 2, "B": 2}, "layout": {}}, derive.OptionError, "not both"),
        ({"layout": "plan.csv"}, derive.DataError, "--layout FILE"),
        ({"layout": {(1, 1): 0.5 * n}}, derive.DataError, "cannot be a size"),
        ({"layout": {(1, 1): n - m, (1, 2): m - n}}, derive.DataError, "positive"),
        ({"layout": dict.fromkeys(square(15), 1)}, derive.LimitError, "numeric.anova"),
        ({"layout": square(4)}, derive.LimitError, "Put numbers"),
        ({"layout": square(7)}, derive.LimitError, "Put numbers"),
    ],
)
def test_a_mistake_or_an_excess_names_its_remedy(arguments, error, words):
    with pytest.raises(error, match=words):
        derive.ems("A*B", **arguments)


def test_the_work_budget_stops_what_was_not_foreseen(monkeypatch):
    monkeypatch.setattr("derive.algebra.rational_functions.BUDGET", 100_000)
    with pytest.raises(derive.LimitError, match="grow too long"):
        derive.verify("A*B", random=["B"], layout=square(3))
