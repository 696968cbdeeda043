"""Calls whose roles, inputs or surroundings are easy to mistake."""

import re
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import polars as pl
import pytest
import sympy
from sympy import Integral, Product, Sum, diag, eye, ones, symbols

import derive

i, n, p = symbols("i n p")


@pytest.mark.parametrize(
    ("model", "levels"),
    [
        ("period + (1|trt) + subject", {"trt": "p", "subject": "n"}),
        ("period + trt + subject", {"trt": "p", "subject": "n"}),
        ("period + (1|drug) + horse", {"drug": "p", "horse": "n"}),
        ("period + (1|T) + S", {"T": "p", "period": "p", "S": "n"}),
    ],
)
def test_the_subjects_of_a_crossover_need_not_be_random(model, levels):
    table = derive.ems(model, design="crossover", levels=levels)
    assert (table.df["period"], table.df["Residual"]) == (p - 1, (n - 2) * (p - 1))
    assert "Warning" not in table.render()


def test_sizes_show_the_subjects_of_a_crossover():
    assert derive.ems("P + (1|T) + S", design="crossover", levels={"T": 3, "S": 6}).df["P"] == 2


@pytest.mark.parametrize("call", [derive.ems, derive.verify])
def test_a_guess_at_the_roles_stands_before_the_tables(call):
    blocks = {"design": "bibd", "levels": {"judge": "b", "wine": "v"}}
    guessed = call("judge + (1|wine)", **blocks, block_size="k").render()
    assert guessed.index("The blocks are the levels of wine") < guessed.index("Term")
    stated = call("judge + (1|wine)", **blocks, block_size={"judge": "k"})
    assert stated.notes[0].startswith("The blocks are the levels of judge")
    crossover = call("P + T + (1|S)", design="crossover", levels={"T": "p", "S": "n"}).render()
    assert crossover.index("S is the subjects is a guess") < crossover.index("Term")


def test_an_index_may_also_be_a_free_symbol():
    forms = ones(2) / 2, eye(2) - ones(2) / 2
    total = Sum(i, (i, 1, n))
    assert derive.check_independent(*forms, diag(total - i, 1)).holds is False
    assert derive.check_independent(*forms, diag(total - i, n * (n + 1) / 2 - i)).holds
    for bound in (Sum(1 / i, (i, 1, n)), Product(i, (i, 1, n)), Integral(i**i, (i, 1, n))):
        assert derive.check_independent(*forms, (bound - i) * eye(2)).holds


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pl.LazyFrame, dict])
def test_a_layout_may_be_a_table(table):
    model, cells = "y ~ (1|A/B)", {("u", 1): 2, ("u", 2): 1, ("v", 1): 1}
    expected = derive.ems(model, layout=cells).coefficients
    rows = {"A": list("uuuvv"), "B": [1, 1, 2, 1, 2], "y": [1, 2, 3, 4, None], "n": [1, 2, 1, 1, 1]}
    by_row = derive.ems(model, layout=table(rows))
    assert by_row.coefficients == expected
    assert "1 row(s) with a missing value were dropped." in by_row.notes
    counts = {"A": list("uuv"), "B": [1, 2, 1], "n": [2, 1, 1]}
    assert derive.ems(model, layout=table(counts)).coefficients == expected
    assert derive.ems("(1|A)", layout=table({"A": [1, 2], "count": ["n", "n"]})).n == 2 * n
    with pytest.raises(derive.DataError, match="no column 'C'"):
        derive.ems("(1|A/C)", layout=table(counts))


def test_stars_in_a_name_are_no_emphasis():
    table = derive.ems("`*a*` + (1|`*b*`)", layout={("*x*", 1): 2, ("y", 1): 1, ("y", 2): 2})
    formulas = re.findall(r"\$(.*?)\$", table.render("markdown"))
    assert any(r"{\ast}\text{b}{\ast}" in formula for formula in formulas)
    assert not any("*" in formula for formula in formulas)


def test_threads_get_the_serial_answers():
    def work(size):
        layout = {k: f"n{k}" for k in range(size)}
        parts = derive.matrices("(1|A)", layout=layout)
        values = derive.lambdify(parts.V)(*range(1, size + 3)).tolist()
        checked = derive.check_form(parts.forms["A"], parts.V).to_dict()
        return derive.verify("(1|A)", layout=layout).to_dict(), values, checked

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(work, [2, 3] * 2))
    finally:
        sys.setswitchinterval(interval)
    assert together == [work(2), work(3)] * 2


def test_the_callers_sympy_settings_do_not_matter_and_are_kept():
    with sympy.evaluate(False):
        table = derive.ems("(1|A)", levels={"A": "p"})
        assert sympy.Add(n, n).args == (n, n)
    assert table.df["Residual"] == p * (n - 1)
