"""Exactness without simulation: the transformed vector has zero mean and scalar covariance."""

import numpy as np
import pytest

from derive.model.layout import layout_from_mapping
from derive.model.terms import parse_model
from numeric.engine import kernel as kernels
from numeric.engine.equalizing import equalizer
from numeric.engine.methods.equalized import Equalized
from tests.dense import Dense, projector, random_case
from tests.support import seeds


def null_moments(case, name, seed):
    """The cell means' covariance at arbitrary variances, and the means that the null allows."""
    dense, rng = Dense(case), np.random.default_rng(seed)
    member = np.array([[row == cell for row in case.rows] for cell in case.layout], float)
    average = member / member.sum(axis=1, keepdims=True)
    variances = {component: rng.uniform(0.5, 5) * (component != name) for component in dense.V}
    V = sum(variances[component] * V for component, V in dense.V.items())
    term = tuple(name.split(":"))
    means = dense.X
    if term in dense.fixed:
        X0 = [dense.one, *(dense.Z[t] for t in dense.fixed if not set(term) <= set(t))]
        X2 = np.hstack([0 * dense.one, *(dense.Z[t] for t in dense.fixed if set(term) < set(t))])
        means = np.hstack([*X0, X2 @ X2.T @ (dense.identity - projector(*X0, dense.Z[term]))])
    return variances, average @ V @ average.T, average @ means


def padded_covariance(test, links, V, variances):
    """Follow the covariance through the stages. The padding is a normal vector like any other."""
    error = variances["Residual"]
    for stage, link in zip(test.equalizer.stages, links, strict=True):
        identity = np.eye(len(V))
        estimate = stage.estimate(identity)
        noise = stage.fitted.reject(stage.root[:, None] * identity)
        assert noise @ V @ noise.T == pytest.approx(error * stage.fitted.reject(identity), abs=1e-9)
        spread = stage.spread(np.diag(stage.padded.astype(float)))
        yield noise @ V @ estimate.T
        V = estimate @ V @ estimate.T + error * spread @ spread.T
        error = variances[link] + stage.lam * error
    yield V


@pytest.mark.slow
@pytest.mark.parametrize("small", [300, 0], ids=["spectral", "by level"])
def test_every_exact_test_has_scalar_covariance_under_its_null(small, monkeypatch):
    monkeypatch.setattr(equalizer, "SMALL", small)
    kernels._kernels.cache_clear()
    seen = {"ratio": 0, "wald": 0, "equalized": 0, "deep": 0}
    for seed in seeds(130):
        case = random_case(seed)
        model = parse_model(case.formula, **case.options)
        kernel = kernels.kernel_of(
            model, layout_from_mapping(case.layout, model.factors), 1 + 2 * (seed % 2)
        )
        for name, test in kernel.papers.items():
            plan = test.plan
            if not plan.exact or (plan.method == "ratio" and kernel.ss == 1):
                continue
            seen[plan.method] += 1
            seen["deep"] += len(plan.stages) > 1
            variances, V, means = null_moments(case, name, seed)
            assert np.abs(test.contrasts(means)).max() < 1e-9
            if isinstance(test, Equalized):
                links = [stage.term.name for stage in plan.stages]
                *crossed, V = padded_covariance(test, links, V, variances)
                parts = test.equalizer.split(np.eye(len(V)))
                assert [np.trace(part) for part in parts] == pytest.approx([plan.df1, plan.df2])
                contrasts = sum(parts)
                expected = contrasts
                assert max(np.abs(c).max() for c in crossed) < 1e-9
            else:
                contrasts = test.contrasts(np.eye(len(V)))
                expected = projector(contrasts)
                assert np.trace(expected) == pytest.approx(plan.df1)
            covariance = contrasts @ V @ contrasts.T
            assert covariance == pytest.approx(test.scale(variances) * expected, abs=1e-8)
    kernels._kernels.cache_clear()
    assert seen["ratio"] > 30 and seen["wald"] > 30 and seen["equalized"] > 30 and seen["deep"] > 1
