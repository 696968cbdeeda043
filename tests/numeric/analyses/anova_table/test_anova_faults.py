"""Faults that users of other tools report, and degenerate data."""

import json
from itertools import product

import numpy as np
import pytest

import derive
import numeric
from derive import DataError, ModelError, OptionError


def table(counts, factors="AB", seed=0):
    rows = [cell for cell, count in counts.items() for _ in range(count)]
    columns = {factor: [row[place] for row in rows] for place, factor in enumerate(factors)}
    return columns | {"y": np.random.default_rng(seed).normal(size=len(rows)).tolist()}


def crossed(a=3, b=4, low=2, high=5):
    rng = np.random.default_rng(1)
    return {cell: int(rng.integers(low, high)) for cell in product(range(a), range(b))}


def figures(result):
    return [
        value
        for line in result.terms
        for value in (
            line.df,
            line.ss,
            *sorted(line.ems.values()),
            line.test.p if line.test else -1,
        )
    ]


def run(model, data, **options):
    """Every result must print in every format, and hold no NaN."""
    result = numeric.anova(model, data, **options)
    json.dumps(result.to_dict(), allow_nan=False)
    for format in ("text", "markdown", "latex", "html", "csv"):
        assert "nan" not in result.render(format).split()
    return result


def says(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.parametrize("ss", [1, 2, 3, "unweighted"])
@pytest.mark.parametrize("model", ["(1|A/B)", "(1|A) + (1|B)", "(1|B) + (1|A)", "(1|A) + (1|B(A))"])
def test_unique_nested_labels_give_the_same_table(model, ss):
    data = table(crossed())
    unique = data | {"B": [f"{a}-{b}" for a, b in zip(data["A"], data["B"], strict=True)]}
    result = run(f"y ~ {model}", unique, ss=ss)
    assert figures(result) == pytest.approx(figures(run("y ~ (1|A/B)", data, ss=ss)))
    assert says(result, "Nesting found") == ("(1|B)" in model)


def test_whole_plots_are_found_nested_in_their_treatment():
    data = table(dict.fromkeys(product(range(4), range(3), range(2)), 2), "BVN")
    data["plot"] = [
        (block + variety) % 3 for block, variety in zip(data["B"], data["V"], strict=True)
    ]
    by_plot = run("y ~ V*N + (1|B/plot)", data)
    assert figures(by_plot) == pytest.approx(figures(run("y ~ V*N + (1|B) + (1|B:V)", data)))


def test_numbers_are_labels():
    data = table(crossed())
    named = data | {"A": [f"level {9 - a}" for a in data["A"]]}
    assert run("y ~ A*B", data)["A"].df == 2
    assert figures(run("y ~ A*B", data)) == pytest.approx(figures(run("y ~ A*B", named)))


def test_type_three_ignores_the_order_of_terms_with_empty_cells():
    data = table(crossed() | {(0, 0): 0, (2, 1): 0})
    one, other = (run(m, data, random=["B"]) for m in ("y ~ A*B", "y ~ B:A + B + A"))
    for term in ("A", "B", "A:B"):
        assert one[term].ss == pytest.approx(other[term].ss)
        assert one[term].test.p == pytest.approx(other[term].test.p)
    assert says(one, "Empty cells: 2 of the 12")


def test_a_missing_response_is_an_absent_row():
    data = table(crossed() | {(0, 0): 1, (3, 0): 1})
    absent = {name: column[1:-1] for name, column in data.items()}
    missing = run("y ~ A*B", data | {"y": [None, *absent["y"], np.nan]}, random=["B"])
    assert figures(missing) == pytest.approx(figures(run("y ~ A*B", absent, random=["B"])))
    assert (missing.dropped, missing.n) == (2, len(absent["y"]))


def test_a_large_mean_costs_no_digits():
    data = table(crossed())
    data["y"] = np.round(np.array(data["y"]) * 64) / 64
    shifted = run("y ~ A*B", data | {"y": data["y"] + 1e12}, random=["B"])
    assert figures(shifted) == pytest.approx(figures(run("y ~ A*B", data, random=["B"])), rel=1e-12)


def test_a_factor_with_one_level():
    result = run("y ~ A + B", table(crossed(a=1)))
    assert (result["A"].df, result["A"].test, result["B"].test.exact) == (0, None, True)
    assert says(result, "A has only one level")


@pytest.mark.parametrize("random", [[], ["C"], ["A", "C"]])
def test_two_confounded_terms(random):
    data = table(crossed())
    result = run("y ~ A + B + C", data | {"C": data["A"]}, random=random)
    assert (result["A"].test, result["C"].test, result["B"].test.exact) == (None, None, True)
    assert says(result, "A is confounded with C")


def test_no_residual_df():
    data = table(crossed(low=1, high=2))
    fixed = run("y ~ A*B", data)
    assert all(line.test is None for line in fixed.terms) and says(fixed, "No residual df")
    mixed, additive = run("y ~ A*B", data, random=["B"]), run("y ~ A + B", data)
    assert [mixed[t].test.p for t in "AB"] == pytest.approx([additive[t].test.p for t in "AB"])
    restricted = run("y ~ A*B", data, random=["B"], restricted=True)
    assert restricted["A"].test.p == pytest.approx(additive["A"].test.p)
    assert restricted["B"].test is None


def test_a_disconnected_layout():
    counts = {(a, b): 2 for a, b in product(range(4), range(4)) if a // 2 == b // 2}
    result = run("y ~ A + B", table(counts))
    assert (result["A"].df, result["B"].df) == (2, 2)
    assert says(result, "disconnected for A: only 2 of its 3 df")
    assert "2 of its 3 df" in result["A"].test.hypothesis


def test_a_constant_response():
    data = table(crossed())
    result = run("y ~ A*B", data | {"y": [0.1] * len(data["y"])}, random=["B"])
    assert all(line.ss == 0 and line.test is None for line in result.terms)
    assert says(result, "constant")


def test_a_zero_residual():
    data = table(crossed())
    exact = [0.1 * a + 0.7 * b for a, b in zip(data["A"], data["B"], strict=True)]
    result = run("y ~ A + B", data | {"y": exact})
    assert result["A"].ss > 0 and result["A"].test is None
    assert says(result, "residual sum of squares is zero")


def test_a_denominator_that_is_not_positive():
    counts = dict.fromkeys(product(range(3), repeat=3), 2)
    data = table(counts, "ABC")
    data["y"] = [
        y + 9 * (a - 1) * (b - 1) * (c - 1) for a, b, c, y in zip(*data.values(), strict=True)
    ]
    result = run("y ~ A*B*C", data, random=["A", "B", "C"])
    line, ms = result["A"], {line.term: line.ms for line in result.terms}
    assert line.test is None and line.classical is None and not line.both_sides.exact
    assert line.both_sides.F == pytest.approx((ms["A"] + ms["A:B:C"]) / (ms["A:B"] + ms["A:C"]))
    assert says(result, "sums on both sides")


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"model": "y ~ A + (1|A)"}, ModelError, "both fixed and random"),
        ({"model": "y ~ Aa"}, ValueError, "Did you mean 'A'"),
        ({"model": "A*B"}, ValueError, "response"),
        ({"data": {"A": [], "B": [], "y": []}}, DataError, "no rows"),
        ({"data": {"A": [1, 2], "B": [1, 1], "y": [1, np.inf]}}, DataError, "inf"),
        ({"ss": 4}, OptionError, "1, 2, 3"),
        ({"level": 95}, OptionError, "between 0 and 1"),
        ({"seed": 1.5}, OptionError, "whole number"),
    ],
)
def test_mistakes(change, error, words):
    with pytest.raises(error, match=words):
        numeric.anova(**{"model": "y ~ A*B", "data": table(crossed())} | change)


def test_a_covariate_is_refused():
    data = table(crossed())
    with pytest.raises(ValueError, match="covariate"):
        numeric.anova("y ~ A + x", data | {"x": np.linspace(0.1, 0.9, len(data["y"]))})


def test_residual_df_that_run_short():
    """A split-plot that has lost so many sub-plots that nothing is left to pad with."""
    counts = dict.fromkeys(product(range(2), range(2), range(2)), 1)
    del counts[0, 0, 0], counts[1, 1, 1]
    counts |= {(2, 0, 0): 1, (2, 1, 1): 1}
    result = run("y ~ A + N + (1|A:B)", table(counts, "ABN"))
    assert "run short" in result["A"].test.reason and not result["A"].test.exact


def test_a_restriction_follows_nesting_that_only_the_labels_show():
    counts = {(*cell, b): count for cell, count in crossed(2, 3).items() for b in range(3)}
    data = table(counts, "PAB")
    unique = data | {"A": [10 * p + a for p, a in zip(data["P"], data["A"], strict=True)]}
    found = run("y ~ P + A + (1|B) + (1|P:B) + (1|A:B)", unique, restricted=True)
    written = run("y ~ P/A + (1|B) + (1|P:B) + (1|P:A:B)", data, restricted=True)
    assert figures(found) == pytest.approx(figures(written))


@pytest.mark.parametrize("lost", [0, 1])
def test_an_interaction_does_not_pass_for_a_main_effect(lost):
    """Unequal groups of subjects: Type III's weights on B are then unequal."""
    groups = {(0, 0): 2, (0, 1): 10, (1, 0): 2, (1, 1): 10}
    counts = {(*cell, s): 3 for cell, size in groups.items() for s in range(size)}
    counts[0, 1, 0] -= lost
    data, model = table(counts, "ABS"), "y ~ A*B + (1|A:B:S)"
    crossing = 10 * (2 * np.array(data["A"]) - 1) * (2 * np.array(data["B"]) - 1)
    result = run(model, data | {"y": data["y"] + crossing})
    test, classical = result["A"].test, result["A"].classical
    assert test.exact and "(marginal" in test.hypothesis and test.p > 0.05
    assert classical.p < 1e-6 and not classical.exact and "not the marginal" in classical.hypothesis
    assert (
        derive.verify(model, layout=counts).to_dict()["terms"][0]["test"]["method"] == "equalized"
    )
    assert any("not the marginal" in note for note in derive.ems(model, layout=counts).notes)
    if not lost:
        subjects = table(dict.fromkeys(counts, 1), "ABS")
        means = run("y ~ A*B", subjects | {"y": np.reshape(data["y"], (-1, 3)).mean(axis=1)})
        assert test.p == pytest.approx(means["A"].test.p) and not test.randomized


def test_an_interaction_confounded_with_blocks_is_tested_between_them():
    plots = product(range(3), *[range(2)] * 3)
    counts = {(n, p, k, 2 * rep + (n + p + k) % 2): 1 for rep, n, p, k in plots}
    data, model = table(counts, "NPKB"), "y ~ N*P*K + (1|B)"
    result, textbook = run(model, data), run(model, data, ss=1)["N:P:K"].classical
    test = result["N:P:K"].test
    assert (test.df1, test.df2, test.p) == (1, 4, pytest.approx(textbook.p))
    assert test.exact and textbook.exact and says(result, "It is tested between them")
    assert derive.verify(model, layout=counts).exact["N:P:K"]


def test_a_long_thin_layout_with_very_unequal_counts():
    levels, n = np.arange(400), np.random.default_rng(0).choice([1, 1000], 800)
    chain = {"A": np.r_[levels, levels], "B": np.r_[levels, levels + 1]}
    result = run("y ~ A + B", chain | {"n": n, "mean": np.sin(np.arange(800)), "sd": 1.0 * (n > 1)})
    assert [(line.df, line.classical.exact) for line in result.terms[:2]] == [
        (399, True),
        (400, True),
    ]


def test_a_cell_that_is_projected_out_does_not_set_the_padding():
    counts = {(0, a, b): 20 + (a == 0) for a in range(160) for b in range(2)} | {(1, 0, 0): 1}
    result = run("y ~ G + (1|G:A) + (1|G:A:B)", table(counts, "GAB"))
    assert result["G:A"].test.draws.padding < 0.01
