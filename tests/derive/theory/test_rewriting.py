"""`Marginal` equals the expression that it replaces, in every backend."""

import numpy as np
import pytest

from derive.algebra.arguments import symbolic_backend
from derive.model.design import make_design
from derive.model.layout import layout_from_mapping
from derive.model.terms import parse_model
from derive.theory.forms import Marginal, forms_of
from numeric.engine.compiled import CompiledBackend
from numeric.engine.projections import spans
from tests.dense import random_case
from tests.support import seeds

CASES = [case for case in map(random_case, seeds(14)) if len(case.terms) > 2]
every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.formula)


def rewritten(forms):
    pairs = [(form, forms.rewrite(form)) for form in forms.sums_of_squares(3).values()]
    return [(form, other) for form, other in pairs if isinstance(other, Marginal)]


def test_just_the_type_three_forms_of_contained_terms_are_rewritten():
    forms = forms_of(parse_model("A*B + C"))
    changed = [
        (ss, name)
        for ss in (1, 2, 3, "unweighted")
        for name, form in forms.sums_of_squares(ss).items()
        if forms.rewrite(form) != form
    ]
    assert changed == [(3, "A"), (3, "B")]


@every_case
def test_the_balanced_backend(case):
    levels = {factor: factor.lower() for factor in case.factors}
    backend = symbolic_backend(case.formula, levels, "n", None, 3, **case.options)
    for form, other in rewritten(backend.forms):
        assert backend.evaluate(form) == backend.evaluate(other)


@every_case
def test_the_exact_backend(case):
    backend = symbolic_backend(case.formula, None, None, case.layout, 3, **case.options)
    for pair in rewritten(backend.forms):
        first, second = map(backend.evaluate, pair)
        assert all(first.column(cell) == second.column(cell) for cell in range(backend.cells))


def test_the_exact_backend_with_symbols_for_counts():
    counts = {(i, j): f"n{i}{j}" for i in (1, 2) for j in (1, 2)}
    backend = symbolic_backend("A*B", None, None, counts, 3, (), False)
    for pair in rewritten(backend.forms):
        first, second = map(backend.evaluate, pair)
        assert not any(first.column(cell) - second.column(cell) for cell in range(4))


@every_case
@pytest.mark.parametrize("svd_work", [spans.SVD_WORK, 0], ids=["small", "large"])
def test_the_compiled_backend(case, svd_work, monkeypatch):
    monkeypatch.setattr(spans, "SVD_WORK", svd_work)
    model = parse_model(case.formula, **case.options)
    backend = CompiledBackend(make_design(model, layout_from_mapping(case.layout, model.factors)))
    unit = np.eye(len(case.layout))
    for pair in rewritten(backend.forms):
        first, second = (backend.as_written(expr).apply(unit) for expr in pair)
        assert first == pytest.approx(second, abs=1e-9)
