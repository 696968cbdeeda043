"""The matrices as SymPy objects, `derive.lambdify`, and every format of the symbolic results."""

import json
import shutil
import subprocess

import numpy as np
import pytest
import sympy
from sympy import Symbol

import derive

MIXED = {"model": "A*B + A:C", "random": ["B"], "restricted": True}


@pytest.mark.parametrize("by", ["cell", "row"])
def test_kronecker_products_equal_the_matrices_written_out(by):
    general = derive.matrices(**MIXED, levels={"A": "a", "B": "b", "C": 2}, replicates="n", by=by)
    special = derive.matrices(**MIXED, levels={"A": 2, "B": 3, "C": 2}, replicates=2, by=by)
    point = {"a": 2, "b": 3, "n": 2, "var(B)": 5, "var(A:B)": 7, "var(Residual)": 3}
    pairs = [(general.X, special.X), (general.V, special.V)]
    for name in ("Z", "G", "forms"):
        pairs += zip(getattr(general, name).values(), getattr(special, name).values(), strict=True)
    for pair in pairs:
        product, written = (derive.lambdify(matrix, list(point))(**point) for matrix in pair)
        assert product == pytest.approx(written)
    effects = {"mu": 1, "A[]": [2, 3], "A:C[]": [4, 5, 6, 7], "a": 2, "b": 3, "n": 2}
    mean = derive.lambdify(general.mean, list(effects))(**effects)
    assert mean.ravel() == pytest.approx(np.array(special.X, float) @ np.arange(1, 8))
    assert sympy.sympify(general.to_dict()["mean"]) == general.mean


def test_ols_is_gls_when_balanced():
    """That is so just when V maps the span of X into itself."""
    parts = derive.matrices("trt + (1|trt:unit)", levels={"trt": 2, "unit": 3}, replicates="m")
    hat = parts.X * parts.X.pinv()
    assert (hat * parts.V - parts.V * hat).expand().is_zero_matrix


def test_symbolic_counts_are_arguments_and_arrays_broadcast():
    layout = {(1, 1): "lambda", (1, 2): "N", (2, 1): 2, (2, 2): 3}
    form = derive.lambdify(derive.matrices("A*B", layout=layout, ss=2).forms["A"])
    stack = form(np.array([4, 10**6]), 1)
    for count, matrix in zip([4, 10**6], stack, strict=True):
        numbers = derive.matrices("A*B", layout=layout | {(1, 1): 1, (1, 2): count}, ss=2)
        assert matrix == pytest.approx(np.array(numbers.forms["A"], float))


def test_a_name_is_never_code():
    name = "print('run') or 1"
    assert derive.lambdify(sympy.Matrix([Symbol(name) + 1]))(**{name: 2}).tolist() == [[3]]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: derive.lambdify("x + 1"), "SymPy matrix"),
        (lambda: derive.lambdify(Symbol("x") + Symbol("y"), ["x"]), "depends on y"),
        (lambda: derive.lambdify(Symbol("x"))(1, 2), "one value for each"),
        (lambda: derive.lambdify(Symbol("x"))("one"), "must be a number"),
        (lambda: derive.lambdify(sympy.Identity(Symbol("x")))(2.5), "whole number"),
        (lambda: derive.lambdify(sympy.Identity(Symbol("x")))(10**6), "smaller sizes"),
        (lambda: derive.lambdify(sympy.Function("f")(1)), "cannot be evaluated"),
        (lambda: derive.matrices("A", layout={1: "n", 2: 2}, by="row"), "needs a number"),
        (lambda: derive.matrices("A", layout={1: 999, 2: 2}, by="row"), "by='cell'"),
        (lambda: derive.matrices("A", levels={"A": 999}, replicates=2), "as symbols"),
        (lambda: derive.matrices("A", layout={1: 2}, by="rows"), "'cell' or 'row'"),
    ],
)
def test_a_mistake_names_its_remedy(call, words):
    with pytest.raises(derive.ExactfError, match=words):
        call()


@pytest.fixture(scope="module")
def results():
    odd = {"model": "`a_b & 50%` * `x^2 {#$~\\}`", "random": ["x^2 {#$~\\}"]}
    designs = [
        {"levels": {"a_b & 50%": "lambda", "x^2 {#$~\\}": "n_x_y"}, "replicates": "N"},
        {"layout": {("l_1", 1): "n11", ("l_1", 2): 2, ("$", 1): "n21", ("$", 2): 3, ("$", 3): 1}},
    ]
    functions = (derive.ems, derive.verify, derive.matrices)
    return [function(**odd, **design) for function in functions for design in designs]


def test_every_format_renders_and_text_fits_80_columns(results, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    for result in results:
        assert max(map(len, str(result).splitlines())) <= 80
        assert json.loads(result.render("json"))["schema"] == 1
        assert "| :--- |" in result.render("markdown")
        assert "\\(" in result._repr_html_()
        assert result.render("csv").count("\n") >= 4


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(results, tmp_path):
    body = "\n\n".join(result.render("latex") for result in results)
    preamble = r"\documentclass{article}\usepackage{amsmath}\begin{document}"
    (tmp_path / "all.tex").write_text(f"{preamble}\n{body}\n\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert run.returncode == 0, run.stdout[-800:]
