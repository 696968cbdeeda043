"""The worked derivation of a line."""

import pickle
import re
from itertools import product

import pytest

import derive
from tests.derive.display.test_display import compile_latex

MIXED = {"random": ["B"], "levels": {"A": "a", "B": "b"}}
BLOCKS = {"design": "bibd", "levels": {"trt": "v", "block": "b"}, "block_size": "k"}
REPEATED = {"levels": {"time": 3, "subject": "n"}, "covariance": {"subject": "ar1"}}
DESIGNS = [
    ("A*B", MIXED | {"population": {"B": "M"}}),
    ("row + col + trt", {"random": ["row"], "design": "latin", "levels": {"trt": "p"}}),
    ("trt + (1|block)", BLOCKS),
    ("(1|A/B)", {"design": "unbalanced", "ss": 1}),
    ("time + (1|subject)", REPEATED),
    ("x + (x|g)", {"covariates": ["x"], "layout": dict.fromkeys(product("ab", (0, 1, 3)), 2)}),
    ("(1|`a_b & 5% {x}\\ ^#~`)", {"layout": {"$": 2, "}": "n_1", "_": 1}}),
]


def steps(model, term, **options):
    found = derive.verify(model, **options).derivation(term).to_dict()["steps"]
    return {step["title"].partition(" ")[2]: step["lines"] for step in found}


def test_the_mixed_model_is_worked_from_its_form_to_its_test():
    worked = steps("A*B", "A", **MIXED)
    assert "V[A:B] = Z Z' = I[a] x I[b] x J[n]" in worked["The model"]
    assert "SS[A] = b*n sum_i(ybar[i..] - ybar[...])^2" in worked["The form"]
    assert "tr(M V[B]) = 0" in worked["Its expectation"]
    assert "c = var(Residual) + n var(A:B)" in worked["Is it a chi-square?"]
    assert "M V K[A:B] = c M K[A:B] = 0" in worked["Independence"]
    assert "F = MS[A] / MS[A:B] ~ F(a - 1, (a - 1)*(b - 1))" in worked["The test"]


def test_a_step_that_fails_says_when_it_would_hold():
    worked = steps("trt + (1|block)", "block", **BLOCKS)
    assert "It holds just when b = v." in worked["Is it a chi-square?"]
    worked = steps("time + (1|subject)", "time", **REPEATED)
    assert "(n - 2) / (2 * (n - 1)) T^2 ~ F(2, n - 2)" in worked["The test"]
    worked = steps("time + (1|subject)", "subject", **REPEATED)
    assert "no exact test is known" in worked["The test"][-1]


LETTERED = [
    ("V*I*J", {"random": ["I", "J"], "levels": {"V": 2, "I": "M", "J": 2}}),
    ("A + (1|A:B/C)", {"layout": {(i % 2, i % 3, i): 1 + i % 3 for i in range(9)}, "ss": 1}),
    ("X + (1|N)", {"design": "bibd", "levels": {"X": "v", "N": "b"}, "block_size": {"N": "k"}}),
    ("G*P + (1|G:S)", {"levels": {"G": 3, "P": 3, "S": "n"}, "covariance": {"S": "ar1"}}),
]


@pytest.mark.parametrize(("model", "options"), LETTERED)
def test_no_matrix_has_a_factors_letter_and_each_form_is_derived_before_its_use(model, options):
    proof = derive.verify(model, **options)
    factors = set(re.findall("[A-Z]", model))
    for term in proof.df:
        worked = proof.derivation(term)
        cells = [c for step in worked._worked.steps for line in step.passages for c in line.cells]
        for latex in (getattr(cell, "latex", "") for cell in cells):
            assert factors.isdisjoint(
                re.findall(r"\b[A-Z]\b|\b[A-Z](?=_)", re.sub(r"\\text\{.*?\}", "", latex))
            )
        derived = set()
        for line in (line for step in worked.to_dict()["steps"] for line in step["lines"]):
            derived |= set(re.findall(r"^SS\[(.*?)\] = y'", line))
            assert derived >= set(re.findall(r"[MS]S[\[(](.*?)[\])]", line)), line


def test_a_test_whose_weights_are_fitted_says_so():
    layout = {(unit, 3 * (unit * unit % 7) + row): 1 for unit in range(14) for row in range(2)}
    assert "REML fit" in steps("x + (1|g)", "x", layout=layout, covariates=["x"])["The test"][1]


def test_a_derivation_outlives_its_arguments():
    levels = {"A": "a"}
    proof = pickle.loads(pickle.dumps(derive.verify("(1|A)", levels=levels)))
    levels["A"] = 7
    assert "chi2(a - 1)" in str(proof.derivation("A"))
    assert r"\chi^2" in proof.derivation("A")._repr_html_()
    with pytest.raises(derive.ModelError, match="no term 'B'"):
        proof.derivation("B")


def test_every_line_of_every_family_compiles_and_fits_the_page(tmp_path):
    proofs = [derive.verify(model, **options) for model, options in DESIGNS]
    fragments = [proof.derivation(term).render("latex") for proof in proofs for term in proof.df]
    assert "Overfull" not in compile_latex(tmp_path, fragments)
