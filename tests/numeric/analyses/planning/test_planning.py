"""Sample sizes against a scan of the balanced formulas, and against `power` on the layout meant."""

import json
from itertools import count

import pytest
from scipy import stats

import numeric
from derive.errors import ExactfError

MODEL, VARIANCES = "(1|A/B/C)", {"A": 1, "A:B": 1, "A:B:C": 2, "Residual": 12}
SIZES = {"A": 14, "B": 3, "C": 2, "replicates": 1}


def nested_power(A, B, C, replicates):
    df, below = (A - 1, A * (B - 1)), 1 + 2 / C + 12 / (C * replicates)
    return stats.f.sf(stats.f.isf(0.05, *df) / (1 + B / below), *df)


def plan(vary, **changes):
    levels = {factor: SIZES[factor] for factor in "ABC" if factor != vary}
    arguments = {"levels": levels, "replicates": 1, "variances": VARIANCES, "vary": vary}
    return numeric.sample_size(MODEL, term="A", **arguments | changes)


@pytest.mark.parametrize("vary", SIZES)
def test_the_size_is_the_least_that_will_do(vary):
    least = next(n for n in count(2) if nested_power(**SIZES | {vary: n}) >= 0.55)
    result = plan(vary, power=0.55)
    assert result.size == least
    assert result.n == 14 * 3 * 2 * least // SIZES[vary]
    assert result.power == pytest.approx(nested_power(**SIZES | {vary: least}))


@pytest.mark.parametrize("vary", ["replicates", "C"])
def test_what_lies_above_is_never_averaged_out(vary):
    result = plan(vary, power=0.95)
    assert (result.size, result.n, result.power) == (None, None, None)
    assert result.limit == pytest.approx(nested_power(**SIZES | {vary: 1e14}))
    assert "can never reach" in result.notes[0] and "levels of A or B" in result.notes[0]
    assert json.loads(result.render("json"))["size"] is None and "never" in repr(result)


def test_a_two_sample_t_test():
    """R: power.t.test(delta = 0.5, power = 0.8) gives n = 63.77."""
    result = numeric.sample_size(
        "y ~ A", term="A", levels={"A": 2}, effects=[0, 0.5], variances={"Residual": 1}
    )
    assert (result.size, result.n, result.limit) == (64, 128, 1)


def test_replicates_cannot_make_up_for_few_levels_in_a_ratio_test():
    arguments = {"term": "A", "variances": {"A": 2, "Residual": 1}, "ratio": 1}
    result = numeric.sample_size("(1|A)", levels={"A": 5}, **arguments)
    assert result.size is None
    assert result.limit == pytest.approx(stats.chi2.sf(stats.chi2.isf(0.05, 4) / 2, 4))
    size = numeric.sample_size("(1|A)", replicates=3, vary="A", **arguments).size
    short, enough = (
        numeric.power("(1|A)", levels={"A": a}, replicates=3, **arguments).power
        for a in (size - 1, size)
    )
    assert short < 0.8 <= enough


@pytest.mark.parametrize("model", ["(1|A/B)", "(1|A) + (1|B)"])
def test_an_unbalanced_layout_is_repeated_in_turn(model):
    pattern = [(4,), (3, 3), (2, 1, 2)]
    variances = {"A": 2, "A:B" if "/" in model else "B": 1, "Residual": 1}

    def layout(size):
        return {(a, f"{a}.{b}"): n for a in range(size) for b, n in enumerate(pattern[a % 3])}

    result = numeric.sample_size(model, layout(3), "A", variances=variances, vary="A")
    powers = [
        numeric.power(model, layout(size), "A", variances=variances).power
        for size in range(3, result.size + 1)
    ]
    assert max(powers[:-1]) < 0.8 <= powers[-1] == pytest.approx(result.power)


def test_an_approximate_test_is_simulated():
    model = "A + (1|A:B) + (1|A:C) + (1|A:B:C)"
    arguments = {"term": "A", "replicates": 2, "effects": [0, 3], "simulations": 400}
    arguments["variances"] = {"A:B": 2, "A:C": 0.5, "A:B:C": 1, "Residual": 1}
    result = numeric.sample_size(model, levels={"A": 2, "C": 4}, vary="B", **arguments)
    again = numeric.power(model, levels={"A": 2, "B": result.size, "C": 4}, **arguments)
    assert (result.exact, result.simulations) == (False, 400)
    assert result.power == pytest.approx(again.power, abs=6 * again.standard_error)


@pytest.mark.parametrize(
    ("vary", "changes", "message"),
    [
        ("D", {}, "no such factor"),
        ("A", {"power": 1}, "power must lie"),
        ("A", {"power": 0.05}, "more than 0.05"),
        ("A", {"variances": VARIANCES | {"A": 0}}, "meets the null hypothesis"),
        ("A", {"replicates": None}, "both levels and replicates"),
    ],
)
def test_bad_input(vary, changes, message):
    with pytest.raises(ExactfError, match=message):
        plan(vary, **changes)


def test_the_levels_that_have_effects_cannot_vary():
    with pytest.raises(ExactfError, match="effects fix the levels of A"):
        numeric.sample_size(
            "A", {1: 2, 2: 2}, "A", effects=[0, 1], variances={"Residual": 1}, vary="A"
        )
