"""Any text gives a model or one of our own errors, and models obey the algebra of formulas."""

from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from derive.errors import LimitError, ModelError
from derive.model.expansion import MAX_TERMS
from derive.model.formula import MAX_FACTORS, MAX_LENGTH
from derive.model.terms import parse_model
from derive.model.tokens import MAX_DEPTH

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=80)

TOKENS = [*"ABCy()()+-*/:^~|,.012` ", "%in%", "||", "(1|", "`a b`", "``", "log", "Residual", "²"]
TOKENS += ["log(", "I(", "poly(", "factor(", "Error(", "(A|", "=", "1e", "pi"]
NAMES = ["A", "B", "C", "N", "lambda", "`my column`"]

expressions = st.recursive(
    st.sampled_from(NAMES),
    lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from([*"+*/:", "%in%"]), inner),
    max_leaves=6,
)


@st.composite
def mistyped(draw):
    text = f"y ~ {draw(expressions)} + (1|{draw(expressions)})"
    place = draw(st.integers(0, len(text)))
    return text[:place] + draw(st.sampled_from(["", *TOKENS])) + text[place + draw(st.booleans()) :]


def terms(formula, **options):
    model = parse_model(formula, **options)
    return {(frozenset(term.factors), term.random) for term in model.terms}


@pytest.mark.slow
@settings(seeded, max_examples=400)
@given(
    st.text(max_size=20) | st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | mistyped(),
    st.lists(st.sampled_from(NAMES), max_size=1),
    st.booleans(),
)
def test_any_text(formula, random, restricted):
    try:
        model = parse_model(formula, random, restricted)
    except (ModelError, LimitError):
        return
    assert {factor for term in model.terms for factor in term.factors} == set(model.factors)
    assert len({(frozenset(t.factors), t.covariates) for t in model.terms}) == len(model.terms)
    assert all(model.term(term.name) == term for term in model.terms)


@seeded
@given(expressions, expressions)
def test_operators_expand_as_in_r(left, right):
    assert terms(f"{left}*{right}") == terms(f"{left} + {right} + {left}:{right}")
    assert terms(f"{left}/{right}") == terms(f"{left} + {right} %in% {left}")
    assert terms(f"{left}:{right}") == terms(f"{right}:{left}")
    assert terms(f"Z + {left} - {right}") == terms(f"Z + {left}") - terms(right)


@seeded
@given(expressions)
def test_both_spellings_of_random_terms_agree(expression):
    factors = parse_model(expression).factors
    assert terms(f"y ~ (1|{expression})") == terms(f"y ~ {expression}", random=factors)


@seeded
@given(st.integers(2, 6), st.integers(1, 7))
def test_a_power_gives_every_interaction_up_to_its_order(count, order):
    names = "ABCDEF"[:count]
    subsets = {frozenset(s) for size in range(1, order + 1) for s in combinations(names, size)}
    assert terms(f"({'+'.join(names)})^{order}") == {(subset, False) for subset in subsets}


@pytest.mark.parametrize(
    "formula",
    [
        "(" * (MAX_DEPTH + 1) + "A" + ")" * (MAX_DEPTH + 1),
        "B(" * 1000,
        "+".join(f"F{i}" for i in range(MAX_FACTORS + 1)),
        "*".join(f"F{i}" for i in range(MAX_TERMS.bit_length() + 1)),
        "(" + "+".join(f"F{i}" for i in range(MAX_FACTORS)) + ")^999999",
        "A+" * MAX_LENGTH + "A",
    ],
    ids=["depth", "nested depth", "factors", "terms", "power", "length"],
)
def test_limits(formula):
    with pytest.raises(LimitError):
        parse_model(formula)


def test_the_deepest_formula_allowed_fits_the_stack():
    formula = "A+A*A%in%A:(" * MAX_DEPTH + "A" + ")" * MAX_DEPTH
    assert parse_model(formula).factors == ("A",)
