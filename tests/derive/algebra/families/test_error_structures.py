"""Weights, group variances and correlated errors in symbols. The backends agree with each other,
and `verify` with `anova`."""

from collections import Counter
from itertools import product

import numpy as np
import pytest
import sympy

import derive
import numeric
from derive import ExactfError, LimitError, ModelError
from derive.model.correlations import STRUCTURES
from derive.model.terms import parse_model
from numeric.engine.kernel import kernel_of
from numeric.inputs import read_model_rows
from tests.random_models import with_structured_errors
from tests.support import seeds

SEEDS = seeds(38)
MIXED = "A + (1|B) + (1|A:B)"


def full(levels, replicates):
    return dict.fromkeys(product(*(range(1, n + 1) for n in levels.values())), replicates)


def test_equal_expectations_do_not_save_the_classical_f():
    """Gaugler and Akritas's setting: each level of A has its own error variance."""
    sizes = {"levels": {"A": 3, "B": "b"}, "replicates": "n"}
    table, proof = (call(f"{MIXED} + Residual(A)", **sizes) for call in (derive.ems, derive.verify))
    b, n, third = *sympy.symbols("b n"), sympy.Rational(1, 3)
    assert table.coefficients["A"] == {"A:B": n, **{f"Residual[{i}]": third for i in (1, 2, 3)}}
    assert table.denominators["A"] == {"A:B": 1}
    assert sympy.expand(table.df["Residual[1]"]) == b * n - b
    assert not proof.null_chi_square["A"] and proof.chi_square["Residual[1]"]
    assert proof.survives_if["A"] and proof.recommended["A"] == "calibrated"
    assert "weighted sum" in str(proof.derivation("A"))
    two = derive.verify(f"{MIXED} + Residual(A)", levels={"A": 2, "B": "b"}, replicates="n")
    assert two.survives_if["A"] == () and two.recommended["A"] == "ratio of mean squares"


@pytest.mark.parametrize(
    ("model", "levels", "replicates"),
    [
        (f"{MIXED} + Residual(A:B)", {"A": 2, "B": 3}, 2),
        ("A + (1|B) + Residual(A)", {"A": 2, "B": 4}, 1),
        ("A + (1|B) + Residual(A)", {"A": 3, "B": 3}, 1),
        ("A*C + (1|A:B) + Residual(A)", {"A": 2, "C": 3, "B": 2}, 1),
        ("A*C + (1|A:B) + Residual(C)", {"A": 2, "C": 3, "B": 2}, 1),
    ],
)
def test_the_balanced_and_exact_backends_agree(model, levels, replicates):
    ways = {"levels": levels, "replicates": replicates}, {"layout": full(levels, replicates)}
    tables, proofs = ([call(model, **way) for way in ways] for call in (derive.ems, derive.verify))
    for name in ("df", "coefficients", "denominators", "estimators"):
        assert getattr(tables[0], name) == getattr(tables[1], name)
    assert dict(tables[0].estimator_variance) == dict(tables[1].estimator_variance)
    for name in ("chi_square", "null_chi_square", "independent", "identifiable", "survives_if"):
        assert getattr(proofs[0], name) == getattr(proofs[1], name)
    assert all(str(proof.derivation(line)) for proof in proofs for line in proof.df)


def test_symbolic_counts_give_welchs_denominator():
    table = derive.ems("A + Residual(A)", layout={"a": "m", "b": "n"})
    m, n = sympy.symbols("m n")
    assert table.denominators["A"] == {"Residual[a]": n / (m + n), "Residual[b]": m / (m + n)}


def test_weights_enter_the_coefficients_but_not_the_df():
    layout = {("a", 2): 3, ("b", 0.5): 1, ("b", 1): 2}
    table = derive.ems("(1|A) + weights(w)", layout=layout)
    assert table.df == {"A": 1, "Residual": 4}
    assert table.coefficients["A"]["A"] == sympy.Rational(2 * 6 * 5, 17)  # 2 W1 W2 / (W1 + W2)


@pytest.mark.parametrize("kind", STRUCTURES)
def test_the_formula_and_the_argument_are_one_covariance(kind):
    terms, levels = "arm*visit + (1|arm:id)", {"arm": 2, "visit": 3, "id": "n"}
    written = derive.ems(f"{terms} + {kind}(visit|id)", levels=levels)
    given = derive.ems(terms, levels=levels, covariance={"id": kind})
    assert written.coefficients == given.coefficients
    cells = {"layout": full({"arm": 1, "visit": 3, "id": 2}, 1)}
    assert (
        derive.matrices(f"{terms} + {kind}(visit|id)", **cells).V
        == derive.matrices(terms, covariance={"id": kind}, **cells).V
    )
    symbols = written.coefficients["visit"]["Residual"].free_symbols
    assert len(symbols) == {"ar1": 1, "cs": 1, "toep": 2, "toeph": 4, "us": 6}.get(kind, 3)


@pytest.mark.parametrize("kind", ["cs", "us"])
def test_a_balanced_design_gets_the_tests_of_its_data(kind):
    model, levels = f"y ~ arm*visit + {kind}(visit|id)", {"arm": 3, "visit": 3, "id": 3}
    data = numeric.simulate(model, levels=levels, variances={"Residual": 1, "rho": 0.3}, seed=0)
    table, proof = numeric.anova(model, data), derive.verify(model, levels=levels)
    assert proof.recommended == {name: table[name].recommended.method for name in proof.recommended}
    assert all(str(proof.derivation(line)) for line in proof.df)


def choices(plans):
    return {name: (plan.method, plan.df1, plan.df2, plan.against) for name, plan in plans.items()}


def test_verify_and_anova_choose_alike():
    compared = 0
    for study in (s for s in map(with_structured_errors, SEEDS) if s.size <= 48):
        model = parse_model(study.formula, **study.options)
        columns = (
            np.array(study.data[c]).tolist() for c in (*model.factors, *model.measured_columns)
        )
        layout = Counter(sorted(zip(*columns, strict=True)))
        try:
            proof = derive.verify(study.formula, layout=layout, **study.options)
            kernel = kernel_of(*read_model_rows(study.formula, study.data, **study.options)[:2])
        except (ModelError, LimitError):
            continue  # Redundant, or too large for symbols.
        run = {name: test.plan for name, test in kernel.recommended.items()}
        assert choices(proof._findings.recommended) == choices(run), study.formula
        compared += 1
    assert compared


@pytest.mark.parametrize(
    ("call", "model", "options", "words"),
    [
        (derive.ems, "A + Residual(A)", {"levels": {"A": "a"}}, "needs a number"),
        (derive.ems, "A + weights(w)", {"levels": {"A": 2}}, "values of w"),
        (derive.ems, "A + us(t|A/g)", {"levels": {"A": 2, "t": 2, "g": 3}}, "Give a layout"),
        (
            derive.ems,
            "(1|A) + Residual(A)",
            {"levels": {"A": 2}, "design": "unbalanced"},
            "not take",
        ),
        (derive.blue, "A + Residual(A)", {"levels": {"A": 2}}, "not take"),
        (derive.matrices, "A + weights(w)", {"layout": {(1, 2): 1, (2, 3): 2}}, "not take"),
    ],
)
def test_what_cannot_be_derived_is_refused(call, model, options, words):
    with pytest.raises(ExactfError, match=words):
        call(model, **options)
