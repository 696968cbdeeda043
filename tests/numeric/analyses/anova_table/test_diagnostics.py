"""Standardized residuals against the textbook formula on the rows' own hat matrix."""

import numpy as np
import pytest

import numeric
from derive.errors import DataError
from numeric.analyses.anova_table import diagnostics


def residuals_of(model, data):
    result = numeric.anova(model, data)
    return diagnostics.standardized_residuals(result._design, result._cells)


def crossed(seed, rows, levels):
    random = np.random.default_rng(seed)
    a, b = random.integers(levels, size=(2, rows))
    return {"a": a, "b": b, "y": 100 + a + random.normal(size=rows)}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", ["y ~ a + (1|b)", "y ~ a*b"])
def test_they_match_the_hat_matrix(model, seed):
    data = crossed(seed, 30, 5)
    codes = [data["a"], data["b"]] if "+" in model else [5 * data["a"] + data["b"]]
    X = np.hstack([np.eye(25)[code] for code in codes])
    hat = X @ np.linalg.pinv(X)
    raw, free = data["y"] - hat @ data["y"], hat.diagonal() < 1 - 1e-9
    variance = raw @ raw / (30 - np.linalg.matrix_rank(X))
    wanted = raw[free] / np.sqrt(variance * (1 - hat.diagonal()[free]))
    found = residuals_of(model, data)
    assert found.standardized == pytest.approx(np.sort(wanted), abs=1e-9)
    assert found.pinned == np.sum(~free)


def test_averaged_leverages_are_close_and_pin_the_same_rows(monkeypatch):
    data = crossed(0, 600, 20)
    data["a"][0] = 99
    exact = residuals_of("y ~ (1|a) + (1|b)", data)
    monkeypatch.setattr(diagnostics, "_EXACT_CELLS", 0)
    rough = residuals_of("y ~ (1|a) + (1|b)", data)
    assert rough.pinned == exact.pinned == 1
    assert rough.standardized == pytest.approx(exact.standardized, abs=0.1)


def test_a_term_that_serves_as_the_error_gives_the_residuals():
    data = {"a": list("xxyy"), "b": list("pqpq"), "y": [1, 3, 5, 7]}
    assert residuals_of("y ~ (1|a/b)", data).standardized == pytest.approx([-1, -1, 1, 1])


@pytest.mark.parametrize(
    ("model", "message"), [("y ~ a*b", "no df"), ("y ~ a + b", "Every residual is zero")]
)
def test_a_perfect_fit_is_refused(model, message):
    with pytest.raises(DataError, match=message):
        residuals_of(model, {"a": list("xxyy"), "b": list("pqpq"), "y": [0.1, 0.3, 0.5, 0.7]})
