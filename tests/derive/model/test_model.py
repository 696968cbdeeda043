"""The model language."""

import pytest

from derive import LimitError, ModelError
from derive.model.terms import parse_model


def spelled(formula, **options):
    terms = parse_model(formula, **options).terms
    return " ".join(f"({term.name})" if term.random else term.name for term in terms)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ A + (1|B) + (1|A:B)", "A (B) (A:B)"),
        ("(1|A/B/C)", "(A) (A:B) (A:B:C)"),
        ("~ A*B*C", "A B C A:B A:C B:C A:B:C"),
        ("A*B + C", "A B A:B C"),
        ("B:A + A", "B:A A"),
        ("A + B %in% A", "A A:B"),
        ("B %in% A + A", "A:B A"),
        ("A + B(A) + C(A, B)", "A A:B A:B:C"),
        ("A*B + C(A*B)", "A B A:B A:B:C"),
        ("(A+B)/C", "A B A:B:C"),
        ("A/B*C", "A C A:B A:C A:B:C"),
        ("(A+B+C)^2", "A B C A:B A:C B:C"),
        ("A*B*C - A:B:C - B:A", "A B C A:C B:C"),
        ("1 + A + A", "A"),
        ("`my y` ~ `my column`*lambda + N + pH.2", "my column lambda my column:lambda N pH.2"),
    ],
)
def test_terms(formula, terms):
    assert spelled(formula) == terms


def test_a_random_factor_makes_its_terms_random():
    assert spelled("A*B + A:B:C", random=["B"]) == "A (B) (A:B) (A:B:C)"
    assert spelled("lot + day", random="lot") == "(lot) day"


@pytest.mark.parametrize(
    ("formula", "centred"),
    [
        ("A + (1|B) + (1|A:B)", {"A:B": ("A",)}),
        ("A + (1|A:B)", {}),
        ("A*C + (1|A:S) + (1|A:S:C)", {"A:C:S": ("C",)}),
        ("A*C + (1|B) + (1|A:B) + (1|A:C:B)", {"A:B": ("A",), "A:C:B": ("A", "C")}),
    ],
)
def test_restrictions(formula, centred):
    terms = parse_model(formula, restricted=True).terms
    assert {term.name: term.centred for term in terms if term.centred} == centred


@pytest.mark.parametrize(
    ("formula", "words", "place"),
    [
        ("y ~ A + * B", "name of a factor", 8),
        ("y ~ A$B", "backticks", 5),
        ("y ~ A + (0|B)", "Nothing is left", 9),
        ("y ~ (A|A)", "both sides", 7),
        ("y ~ (1|log(x))", "must be a factor", 7),
        ("y ~ ns(x)", "no function", 4),
        ("y ~ log(abs(x))", "no function", 8),
        ("y ~ poly(x, 0)", "degree", 4),
        ("y ~ log(x, 2)", "one argument", 4),
        ("y ~ x^2", r"I\(x\^2\)", 6),
        ("y - z ~ A", "one column", 2),
        ("y ~ A:0", "name of a factor", 6),
        ("y ~ A:(1|B)", "only be added", 5),
        ("y ~ (A+B)^0", "whole number", 10),
        ("y ~ `A", "Close the backtick", 4),
    ],
)
def test_a_syntax_error_points_at_its_place(formula, words, place):
    with pytest.raises(ModelError, match=words) as caught:
        parse_model(formula)
    *_, shown, caret = str(caught.value).splitlines()
    assert (shown.strip(), caret.index("^") - 2) == (formula, place)


@pytest.mark.parametrize(
    ("formula", "random", "words"),
    [
        ("y ~ 1", [], "no terms"),
        ("y ~ y + A", [], "both the response"),
        ("y ~ Residual", [], "Rename"),
        ("y ~ spool", ["spol"], "Did you mean 'spool'"),
        ("y ~ A + (1|A)", [], "A is both fixed and random"),
        ("y ~ A*B + (1|A:B)", [], "A:B is both fixed and random"),
    ],
)
def test_mistakes(formula, random, words):
    with pytest.raises(ModelError, match=words):
        parse_model(formula, random)


@pytest.mark.parametrize(
    "formula",
    ["*".join(f"f{n}" for n in range(30)), "(" * 500 + "A" + ")" * 500, "A+" * 20_000 + "A"],
    ids=["terms", "depth", "length"],
)
def test_limits(formula):
    with pytest.raises(LimitError):
        parse_model(formula)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("x*A + B", "x A B x:A"),
        ("(x|g) + A*x", "A x A:x (g) (x:g)"),
        ("x + (1|g) + (0 + x|g)", "x (g) (x:g)"),
        ("x + (x|g/h)", "x (g) (x:g) (g:h) (x:g:h)"),
        ("x + (A - 1|g)", "x (g) (A:g)"),
        ("x + (A*B|g)", "x (g) (A:g) (B:g) (A:B:g)"),
        ("x + A + (1|g) + (1|A)", "x A (g)"),
        ("x + (1|x)", "x (factor(x))"),
        ("-1 + factor(x)*A + Error(g/A)", "factor(x) A factor(x):A (g) (A:g)"),
        ("log(y) ~ A + I(x**2+1) + (1|A/g)", "A I(x^2 + 1) (A:g)"),
    ],
)
def test_covariates_and_slopes(formula, terms):
    assert spelled(formula, covariates=["x"]) == terms


def test_a_call_is_nesting_where_it_can_be():
    assert spelled("y ~ C(A, Sum)*C(B)", columns=["y", "A", "B"]) == "C(A, Sum) C(B) C(A, Sum):C(B)"
    for columns in (None, ["y", "A", "B", "c"]):
        model = parse_model("y ~ C(A)*C(B)", columns=columns)
        assert ("C" in model.factors, "factor(A)" in model.notes[0]) == (True, True)
        assert not parse_model("y ~ A*B + C(A, B)", columns=columns).notes


def test_terms_are_found_however_they_are_written():
    model = parse_model("y ~ factor(n)*poly(day,4)")
    assert model.term(" poly( day,4 ) : n").name == "factor(n):poly(day, 4)"
    assert model.term("factor(n)") == model.term("n") == model.terms[0]
    assert [model.terms[2].contains(term) for term in model.terms] == [False, True, False]


def test_correlated_bars():
    formula = "A + (0 + x + A|g) + (x||h) + (0 + x|k) + (1|k)"
    model = parse_model(formula, restricted=True, covariates="x")
    [bar] = model.correlated
    assert (bar.factors, bar.terms, bar.intercept) == (("g",), ("x:g", "g", "A:g"), False)
    assert [effect.name for effect in bar.effects] == ["x", "A"]
    assert not any(term.centred for term in model.terms)


@pytest.mark.parametrize("formula", ["(A|g)", "x + x:A", "A:B + A:x", "A*x + (x|g)"])
def test_slopes_nest_nothing(formula):
    assert not parse_model(formula, covariates=["x"] if "x" in formula else []).nesting
