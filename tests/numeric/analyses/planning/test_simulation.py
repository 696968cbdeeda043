"""Simulated data have the model's moments, and go wherever data go."""

import copy
import json
import pickle
from math import inf, nan

import numpy as np
import pandas as pd
import polars as pl
import pytest

import numeric
from derive.errors import ExactfError
from tests.dense import Dense, random_case

LAYOUT = {("low", 1): 2, ("low", 2): 3, ("low", 3): 1, ("high", 1): 4, ("high", 3): 2}
VARIANCES = {"B": 4, "A:B": 1, "Residual": 0.5}


def simulate(**changes):
    arguments = {"layout": LAYOUT, "variances": VARIANCES, "random": ["B"], "seed": 1}
    return numeric.simulate("y ~ A*B", **arguments | changes)


@pytest.mark.parametrize("seed", range(24))
def test_the_covariance_is_that_of_the_definition(seed):
    case = random_case(seed, most_factors=3)
    case.restricted = seed % 3 > 0
    dense, size = Dense(case), 20_000
    variances = {name: 0.5 + place % 3 for place, name in enumerate(dense.V)}
    data = numeric.simulate(case.formula, case.layout, variances=variances, seed=0, **case.options)
    assert list(zip(*(data[factor] for factor in case.factors), strict=True)) == case.rows
    draws = data.draw(size)
    expected = sum(variances[name] * V for name, V in dense.V.items())
    error = np.sqrt((np.outer(expected.diagonal(), expected.diagonal()) + expected**2) / size)
    assert np.abs((draws @ draws.T / size - expected) / error).max() < 5


def test_restricted_effects_sum_to_zero_over_each_fixed_factor():
    variances = {"C": 0, "A:C": 0, "B:C": 0, "A:B:C": 1, "Residual": 0}
    sizes = {"levels": {"A": 2, "B": 3, "C": 4}, "replicates": 1}
    data = numeric.simulate("A*B*C", variances=variances, random=["C"], restricted=True, **sizes)
    y = data["y"].reshape(2, 3, 4)
    assert np.allclose(y.sum(axis=0), 0) and np.allclose(y.sum(axis=1), 0)
    assert not np.allclose(y.sum(axis=2), 0)


@pytest.mark.parametrize(
    "effects",
    [
        {"A": [0, 10], "B": {1: 1, 2: 2, 3: 3}},
        {"A": {"2": 10, "1": 0}, "B": np.array([1, 2, 3])},
        {"A:B": [[1, 2, 3], [11, 12, 13]]},
        {"B:A": [[1, 11], [2, 12], [3, 13]]},
        {"B:A": {(b, a): 10 * (a - 1) + b for a in (1, 2) for b in (1, 2, 3)}},
        {"A:B": {f"{a}:{b}": 10 * (a - 1) + b for a in (1, 2) for b in (1, 2, 3)}},
    ],
)
def test_spellings_of_effects(effects):
    sizes = {"levels": {"A": 2, "B": 3}, "replicates": 1}
    data = numeric.simulate("A*B", variances={"Residual": 0}, effects=effects, mean=100, **sizes)
    assert data["y"].tolist() == [101, 102, 103, 111, 112, 113]


def test_seeds():
    assert simulate() == simulate() != simulate(seed=2)
    fresh = simulate(seed=None)
    assert fresh == simulate(seed=fresh.seed) != simulate(seed=None)
    assert np.array_equal(fresh.draw(2, seed=5), fresh.draw(2, seed=5))
    firsts = [fresh["y"][0], *(fresh.draw(1, seed=seed)[0, 0] for seed in (None, 0, fresh.seed))]
    assert len(set(firsts)) == 4


def test_the_result_is_data(tmp_path):
    data = simulate(effects=[0, 3])
    path = tmp_path / "data.csv"
    path.write_text(data.render("csv"))
    sources = data, pd.DataFrame(data), pl.DataFrame(data), path
    sources += (json.loads(data.render("json"))["data"], pickle.loads(pickle.dumps(data)))
    sums = [numeric.anova("y ~ A*B", each, random=["B"])["A"].ss for each in sources]
    assert sums == pytest.approx([sums[0]] * len(sums), rel=1e-12)
    assert pd.DataFrame(data).shape == (12, 3)
    assert copy.deepcopy(data) == data


def test_long_data_print_their_head_and_save_whole():
    data = simulate(layout=None, levels={"A": 2, "B": 10}, replicates=3)
    assert "The first 20 of 60 rows" in repr(data) == str(data)
    assert len(data.render("csv").splitlines()) == 61


def test_a_data_file_serves_as_the_layout():
    variances = {"spool": 1, "Residual": 1}
    data = numeric.simulate("position + (1|spool)", "examples/filaments.csv", variances=variances)
    assert len(data["y"]) == 78
    assert set(data["position"]) == {"left", "right"}


def test_a_factor_named_y_is_not_overwritten():
    data = numeric.simulate("y", {"a": 1, "b": 1}, variances={"Residual": 1})
    assert data["y"].tolist() == ["a", "b"] and data.response == "y_"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"variances": VARIANCES | {"B": -1}}, "variance of B must be .* not negative"),
        ({"variances": VARIANCES | {"B": nan}}, "variance of B must be"),
        ({"variances": {"B": 1, "Residual": 1}}, "variance of A:B, which is missing"),
        ({"variances": VARIANCES | {"C": 1}}, "no term 'C'"),
        ({"variances": VARIANCES | {"A": 1}}, "A is fixed"),
        ({"variances": VARIANCES | {"B:A": 1}}, "given twice"),
        ({"variances": [1, 1, 1]}, "Give variances by term"),
        ({"effects": [1, 2, 3]}, "2 levels but 3"),
        ({"effects": {"A": {"low": 1}}}, "leave out high"),
        ({"effects": {"A": {"low": 1, "hi": 2}}}, "no level 'hi'"),
        ({"effects": {"A": [1, inf]}}, "finite number"),
        ({"effects": {"A": "12"}}, "finite number"),
        ({"effects": {"B": [1, 2, 3]}}, "B is random"),
        ({"effects": [np.zeros((2, 2)), np.zeros((2, 3))]}, "2 levels but 10"),
        ({"effects": [1, 10**400]}, "finite number"),
        ({"variances": VARIANCES | {"B": 10**400}}, "Change the units"),
        ({"mean": "3"}, "mean must be"),
        ({"seed": -1}, "seed must be"),
        ({"layout": None}, "Give a layout"),
        ({"replicates": 2}, "one or the other"),
        ({"layout": {(1, 1): "n", (2, 2): 1}}, "symbol"),
        ({"layout": {(1, 1): 10**11, (2, 2): 1}}, "limit"),
        ({"layout": None, "levels": {"A": 2}, "replicates": 2}, "how many levels B"),
        ({"layout": None, "levels": {"A": 2, "B": "b"}, "replicates": 2}, "whole number"),
        ({"layout": None, "levels": {"A": 10**4, "B": 10**4}, "replicates": 2}, "cells"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ExactfError, match=message):
        simulate(**changes)
