"""`verify` and `anova` choose the same test of every term, on random layouts and models."""

from collections import Counter
from itertools import product

import numpy as np
import pytest

import derive
from derive.errors import LimitError, ModelError
from derive.model.terms import parse_model
from numeric.engine.kernel import kernel_of
from numeric.inputs import read_model_rows
from tests.random_models import random_study
from tests.support import seeds

SEEDS = seeds(36)

MOST_ROWS = 56
"""Exact arithmetic is slow on larger layouts."""


def plans_of_anova(formula, data, **options):
    model, layout, *_ = read_model_rows(formula, data, **options)
    return {name: test.plan for name, test in kernel_of(model, layout).recommended.items()}


def plans_of_verify(formula, data, covariance=None, **options):
    model = parse_model(formula, **options)
    columns = (
        np.array(data[name]).tolist() for name in (*model.factors, *model.covariates.columns)
    )
    layout = Counter(zip(*columns, strict=True))
    proof = derive.verify(formula, layout=layout, covariance=covariance, **options)
    return proof._findings.recommended


def choice(plan):
    return plan.method, plan.df1, plan.df2, plan.against, [part.stratum for part in plan.parts]


def compare(formula, data, **options):
    proved, run = (plans(formula, data, **options) for plans in (plans_of_verify, plans_of_anova))
    assert {k: choice(plan) for k, plan in proved.items()} == {
        k: choice(plan) for k, plan in run.items()
    }, formula
    return {plan.method for plan in run.values()}


def test_on_random_models():
    methods = set()
    for study in (study for study in map(random_study, SEEDS) if study.size <= MOST_ROWS):
        try:
            methods |= compare(study.formula, study.data, **study.options)
        except (ModelError, LimitError):
            continue  # Some models have no derivation in symbols.
    assert methods >= {"ratio", "calibrated"}


def repeated(arms, occasions):
    """Complete units, in arms of these sizes."""
    units = np.repeat(np.arange(len(arms)), arms)
    rows = np.array(list(product(range(len(units)), *map(range, occasions.values())))).T
    labelled = zip(["A", "g", *occasions], [units[rows[0]], *rows], strict=True)
    return {name: [f"{name}{code}" for code in codes] for name, codes in labelled} | {"x": rows[1]}


@pytest.mark.parametrize("seed", range(3))
def test_with_correlated_slopes(seed):
    data = repeated(np.random.default_rng(seed).integers(2, 4, 2 + seed % 2), {"T": 3 + seed % 2})
    fixed = "A*T" if seed < 2 else "A*poly(x, 2)"
    methods = compare(f"{fixed} + (x + I(x^2)|g)", data, covariates=["x"])
    assert methods & {"hotelling", "wilks"}


@pytest.mark.parametrize("seed", range(len(SEEDS) // 12))
def test_with_an_unstructured_covariance(seed):
    """The covariance is an argument of `verify`, and a bar of the formula for `anova`."""
    rng = np.random.default_rng(seed)
    arms = np.resize(rng.integers(2, 5, 1 if seed % 2 else 3), 3 - seed % 3 // 2)
    occasions = [{"T": 3}, {"T": 2, "U": 3}, {"T": 4}][rng.integers(3)]
    data, within = repeated(arms, occasions), "*".join(occasions)
    fixed, covariance = f"A{rng.choice(['*', '*', ' + '])}{within}", {"g": "unstructured"}
    proofs = [plans_of_verify(f"{fixed} + (1|A:g)", data, covariance)]
    if np.ptp(arms) == 0:
        levels = {"A": len(arms), "g": int(arms[0]), **occasions}
        proof = derive.verify(f"{fixed} + (1|A:g)", levels=levels, covariance=covariance)
        proofs.append(proof._findings.recommended)
    for name, plan in plans_of_anova(f"{fixed} + ({within}|A:g)", data).items():
        for proved in [] if plan.term.random else (proof[name] for proof in proofs):
            assert proved.exact == plan.exact
            assert not plan.exact or (proved.df1, proved.df2) == (plan.df1, plan.df2)
            # With one contrast in a unit, the multivariate test is a ratio of mean squares.
            assert plan.method not in ("hotelling", "wilks") or proved.method == plan.method


@pytest.mark.parametrize("groups", [3, "g"])
def test_verify_shows_wilks_test(groups):
    levels, covariance = {"group": groups, "time": 3, "subject": "n"}, {"subject": "unstructured"}
    proof = derive.verify("group*time + (1|group:subject)", levels=levels, covariance=covariance)
    assert (proof.recommended["time"], proof.recommended["group:time"]) == ("Hotelling", "Wilks")
    assert not proof.exact["group:time"], "That field is about the papers' tests."
    assert "Wilks(2, " in str(proof.derivation("group:time"))
