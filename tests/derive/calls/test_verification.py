"""Theorems that `derive.verify` must prove or refute, with its evidence checked independently."""

from itertools import product

import pytest
import sympy
from sympy import Rational, Symbol, symbols, sympify

import derive
from tests.dense import random_case

m, n, t = symbols("m n t")
NESTED = "trt + (1|trt:unit)"
UNIT, ERROR = Symbol("var(trt:unit)"), Symbol("var(Residual)")
SIX = {(i, j): f"n{i}{j}" for i in (1, 2) for j in (1, 2, 3)}


def terms_of(proof):
    return {term["term"]: term for term in proof.to_dict()["terms"]}


def design_of(term):
    return [term["test"][key] for key in ("method", "df1", "df2", "against")]


def test_the_three_chi_squares_of_the_lecture_notes():
    arguments = {"levels": {"trt": t, "unit": n}, "replicates": m}
    proof = derive.verify(NESTED, **arguments)
    assert all(proof.chi_square.values())
    assert all(proof.independent.values())
    assert list(proof.scale.values()) == [ERROR + m * UNIT, ERROR + m * UNIT, ERROR]
    (deviations,) = proof.noncentrality["trt"].atoms(sympy.Sum)
    assert proof.noncentrality["trt"] == n * m * deviations / (ERROR + m * UNIT)
    assert proof.noncentrality["trt:unit"] == 0
    assert design_of(terms_of(proof)["trt"]) == [
        "ratio of mean squares",
        "t - 1",
        "t*(n - 1)",
        "trt:unit",
    ]
    assert sympify(terms_of(proof)["trt:unit"]["null_scale"]) == ERROR


def test_the_first_miniature_example_has_chi_squares_of_unequal_scale():
    proof = derive.verify(NESTED, layout={(1, 1): 1, (1, 2): 1, (2, 1): 2}, ss=1)
    assert all(proof.chi_square.values())
    assert all(proof.independent.values())
    assert (proof.scale["trt"], proof.scale["trt:unit"]) == (ERROR + UNIT * 3 / 2, ERROR + UNIT)
    shift = (Symbol("trt[1]") - Symbol("trt[2]")) ** 2
    assert proof.noncentrality["trt"] == shift / (ERROR + UNIT * 3 / 2)
    assert terms_of(proof)["trt"]["test"]["method"] != "ratio of mean squares"


def test_the_second_miniature_example_has_the_notes_gls_weights():
    parts = derive.matrices(NESTED, layout={(1, 1): 2, (1, 2): 1, (2, 1): 1}, by="row")
    X, inverse = parts.X[:, 1:], parts.V.inv()
    weights = (X.T * inverse * X).inv() * X.T * inverse
    assert sympy.cancel(weights[0, 0] - (ERROR + UNIT) / (3 * ERROR + 4 * UNIT)) == 0
    assert sympy.cancel(weights[0, 2] - (ERROR + 2 * UNIT) / (3 * ERROR + 4 * UNIT)) == 0


def test_lencina_and_singers_theorem_for_six_symbolic_counts():
    proof = derive.verify("A*B", random=["B"], restricted=True, layout=SIX)
    B = terms_of(proof)["B"]
    assert (B["chi_square"], B["null_chi_square"]) == (False, True)
    assert sympify(B["null_scale"]) == proof.scale["Residual"] == ERROR
    assert B["null_noncentrality"] == "0"
    assert proof.independent["B", "Residual"]
    assert design_of(B) == [
        "ratio of mean squares",
        "2",
        "n11 + n12 + n13 + n21 + n22 + n23 - 6",
        "Residual",
    ]


def test_the_theorem_fails_in_the_unrestricted_model():
    B = terms_of(derive.verify("A*B", random=["B"], layout=SIX))["B"]
    assert B["null_chi_square"] is False
    assert B["test"]["method"] == "equalized"
    (witness,) = (found for found in B["witnesses"] if found["component"] == "A:B")
    layout = {cell: witness["at"][name] for cell, name in SIX.items()}
    parts = derive.matrices("A*B", random=["B"], layout=layout)
    assert entry_of(parts, "B", None, witness) == Rational(witness["entry"]) != 0


def entry_of(parts, first, second, witness):
    """The entry that a witness names, by plain SymPy products."""
    V = parts.V.diff(parts.variances[witness["component"]])
    A, B = parts.forms[first], parts.forms[second or first]
    cells = [[str(level) for level in cell] for cell in parts.cells]
    i, j = map(cells.index, witness["cells"])
    scale = 0 if second else (A * V).trace() / A.to_DM().rank()
    return (A[i, :] * V * B[:, j])[0] - scale * A[i, j]


@pytest.mark.parametrize("ss", [1, 2, 3, "unweighted"])
def test_every_witness_is_the_entry_that_it_claims_to_be(ss):
    witnesses = 0
    for case in (random_case(seed, most_factors=2) for seed in range(8)):
        arguments = {"layout": case.layout, "ss": ss, **case.options}
        found = derive.verify(case.formula, **arguments).to_dict()
        parts = derive.matrices(case.formula, **arguments)
        claims = [(term["term"], None, term) for term in found["terms"]]
        claims += [(*pair["terms"], pair) for pair in found["independent"]]
        for first, second, claim in claims:
            assert bool(claim["witnesses"]) == (
                claim.get("holds", claim.get("chi_square")) is False
            )
            for witness in claim["witnesses"]:
                assert entry_of(parts, first, second, witness) == Rational(witness["entry"]) != 0
                witnesses += 1
    assert witnesses > 5


def test_a_pooled_line_has_unequal_weights():
    proof = derive.verify("(1|A:B) + (1|A:C) + (1|B:C)", levels={"A": 2, "B": 3, "C": 4}, ss=1)
    pooled = terms_of(proof)["A:B"]
    assert pooled["null_chi_square"] is False
    assert pooled["witnesses"][0]["weights"] == [
        {"weight": "3*n", "df": "1"},
        {"weight": "0", "df": "4"},
    ]


def test_the_one_way_sum_of_squares_needs_equal_counts():
    proof = derive.verify("(1|A)", layout={1: "n1", 2: "n2", 3: "n3"})
    assert "just when  n1 = n2 = n3" in str(proof)
    assert terms_of(proof)["A"]["condition"]["necessary"]
    condition = terms_of(derive.verify("(1|A)", layout={1: "n", 2: 2, 3: 2}))["A"]["condition"]
    assert condition == {"equations": ["Eq(n, 2)"], "necessary": True}
    condition = terms_of(derive.verify("(1|A)", layout={1: "n", 2: 2, 3: 3}))["A"]["condition"]
    assert condition == {"equations": ["False"], "necessary": True}


@pytest.mark.parametrize("ss", [1, 2, 3, "unweighted"])
def test_each_condition_holds_for_just_the_counts_that_it_says(ss):
    layout = {(1, 1): "p", (1, 2): "q", (1, 3): 2, (2, 1): 2, (2, 2): "r", (2, 3): 2}
    general = derive.verify("A*B", random=["B"], layout=layout, ss=ss).to_dict()
    met = 0
    for values in [*product((2, 4), repeat=3), (1, 3, 6), (2, 3, 1)]:
        point = dict(zip("pqr", values, strict=True))
        counts = {cell: point.get(count, count) for cell, count in layout.items()}
        special = derive.verify("A*B", random=["B"], layout=counts, ss=ss).to_dict()
        for table, key in [("terms", "chi_square"), ("independent", "holds")]:
            for claim, instance in zip(general[table], special[table], strict=True):
                if condition := claim["condition"]:
                    holds = all(sympify(e, locals=point) for e in condition["equations"])
                    met += holds
                    if holds or condition["necessary"]:
                        assert instance[key] == holds
    assert met


def test_a_zero_at_the_first_sample_is_not_taken_for_a_proof():
    """The first sample has n = 2, where these counts are equal."""
    A = terms_of(derive.verify("(1|A)", layout={1: "n", 2: 2, 3: 2}))["A"]
    assert A["chi_square"] is False
    assert A["witnesses"][0]["at"]["n"] != 2


def test_khuris_layouts_and_one_with_just_enough_residual_df():
    def top(*families):
        layout = {(i, j): k for i, family in enumerate(families) for j, k in enumerate(family)}
        return terms_of(derive.verify("(1|A/B)", layout=layout))["A"]

    assert design_of(top((4, 4), (2,), (2,), (2,), (2,))) == ["equalized", "4", "1", "A:B"]
    stages = top((4,), (3, 3), (2, 2, 2), (1, 1, 1, 1))["test"]["stages"]
    assert stages == [{"term": "A:B", "padding_rank": "6", "noise_df": "10"}]
    short = top((2, 2), (2, 1), (1, 1))["test"]
    assert (short["method"], short["stages"][0]["padding_rank"]) == ("equalized", "3")


def test_estimability_and_identifiability():
    gappy = {(1, 1): 2, (1, 2): 2, (2, 1): 2, (2, 2): 1, (3, 1): 2}
    terms = terms_of(derive.verify("A*B", layout=gappy))
    assert [terms[name]["estimable"] for name in ("A", "B", "A:B")] == [False, False, False]
    assert terms["A:B"]["estimable_df"] == "1"
    single = derive.verify("A*B", random=["B"], levels={"A": "a", "B": "b"}, replicates=1)
    assert single.identifiable == {"B": True, "A:B": False, "Residual": False}
    assert terms_of(single)["A:B"]["confounded_with"] == ["Residual"]
    assert single.chi_square["Residual"] is None
    aliased = derive.verify("A + (1|B)", layout={(1, 1): 2, (2, 2): 3})
    assert aliased.identifiable == {"B": False, "Residual": True}
    assert not aliased.exact["B"]


def test_crossed_nuisance_terms_leave_no_exact_test():
    proof = derive.verify("A*B*C", random=["B", "C"], levels={"A": "a", "B": "b", "C": "c"})
    assert [name for name, exact in proof.exact.items() if not exact] == ["A", "B", "C"]
    assert "no chain" in terms_of(proof)["A"]["test"]["obstacles"][-1]


@pytest.mark.parametrize(
    "counts",
    [
        "n, n, n + d",
        "n, n + d, n + 2*d",
        "n, n, n + d**2",
        "n, n, n*d",
        "n, n, n + 1",
        "n, 2*n, n + d",
        "n + d, n + e, n",
        "n, n, 2*n + d",
        "n - d, n + d, 3",
        "3, 3, 3 + d",
        "n, d, n + d",
    ],
)
def test_a_symbol_inside_a_count_may_be_zero_or_negative(counts):
    """One-way groups give a chi-square just when they are equal, if there are three."""
    counts = sympy.sympify(counts)
    line = derive.verify("(1|A)", layout=dict(enumerate(counts))).to_dict()["terms"][0]
    assert line["condition"]["necessary"]
    equations = sympy.Tuple(*sympy.sympify(line["condition"]["equations"]))
    symbols = sorted(sympy.Tuple(*counts).free_symbols, key=str)
    for values in product(range(-3, 4), repeat=len(symbols)):
        point = dict(zip(symbols, sympy.sympify(values), strict=True))
        numbers = [count.xreplace(point) for count in counts]
        if min(numbers) > 0:
            assert all(equations.xreplace(point)) == (len(set(numbers)) == 1)
