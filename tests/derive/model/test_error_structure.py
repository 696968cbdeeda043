"""What a formula says of the errors."""

import pytest

from derive import ModelError
from derive.model.correlations import STRUCTURES
from derive.model.error_structure import ErrorStructure
from derive.model.terms import parse_model


@pytest.mark.parametrize(
    ("written", "errors", "factors"),
    [
        ("weights(n)", ErrorStructure(weights="n"), ()),
        ("Residual(A)", ErrorStructure(groups=("A",)), ()),
        ("Residual(A:`a site?`)", ErrorStructure(groups=("A", "a site?")), ("a site?",)),
        ("us(t|A/id)", ErrorStructure(None, (), "us", "t", ("A", "id"), ("A",)), ("t", "id")),
        *[
            (f"{name}(t|g:id)", ErrorStructure(None, (), name, "t", ("g", "id")), ("t", "id"))
            for name in STRUCTURES
        ],
    ],
)
def test_a_term_of_the_errors_adds_factors_but_no_line(written, errors, factors):
    plain = parse_model("y ~ A + (1|g)")
    assert not plain.errors
    for formula in (f"y ~ A + (1|g) + {written}", f"y ~ {written} + A + (1|g)"):
        model = parse_model(formula)
        assert model.errors and model.errors == errors
        assert list(errors.written.values()) == [written]
        assert (model.terms, model.nesting) == (plain.terms, plain.nesting)
        assert model.factors == ("A", "g", *factors)


@pytest.mark.parametrize(
    ("formula", "columns", "nested"),
    [
        ("A + weights(A)", None, True),
        ("A + weights(A)", ["A", "weights"], True),
        ("A + weights(weights)", ["A", "weights"], False),
        ("A + weights(n)", ["A", "n"], False),
        ("A + Residual(A)", ["A", "Residual"], True),
        ("A + Residual(A)", ["A"], False),
        ("A + cs(A)", None, True),
        ("A + cs(A|id)", ["A", "id", "cs"], False),
    ],
)
def test_a_column_of_that_name_is_a_nested_factor(formula, columns, nested):
    model = parse_model(formula, columns=columns)
    assert (len(model.terms) == 2, not model.errors) == (nested, nested)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ A*ar1(t|id)", "only be added"),
        ("y ~ A + ar1(t|id):B", "only be added"),
        ("y ~ A - weights(n)", "only be added"),
        ("y ~ A + (Residual(A)|id)", "only be added"),
        ("y ~ A + weights(1/n)", "one column"),
        ("y ~ A + ar1(0 + t|id)", r"Write ar1\(visit\|id\)"),
        ("y ~ A + ar1(t)", r"Write ar1\(visit\|id\)"),
        ("y ~ A + ar1(t|id) + cs(t|id)", r"already has ar1\(t\|id\)"),
        ("y ~ A + Residual(A) + Residual(B)", "Cross the factors"),
        ("y ~ A + us(t|t)", "both sides"),
        ("y ~ A + Residual(y)", "both the response"),
    ],
)
def test_a_mistake_is_named(formula, words):
    with pytest.raises(ModelError, match=words):
        parse_model(formula, columns=["y", "A", "B", "t", "id", "n"])


def test_a_lone_random_term_needs_no_parentheses():
    assert parse_model("Yield ~ 1|Batch/cask").terms == parse_model("(1|Batch/cask)").terms
    with pytest.raises(ModelError, match="in parentheses"):
        parse_model("Yield ~ A + 1|Batch")


def test_a_misspelt_structure_is_told_the_names():
    with pytest.raises(ModelError, match="ar1, ar1h, cs"):
        parse_model("y ~ A + ar(t|id)")
