"""Every test that is labelled exact meets its conditions, at any covariance that the model allows.

The models come from `tests.random_models`. A new method needs a line in `CHECKS`, or this fails.
For a longer run: ``EXACTF_SEEDS=3000 pytest`` on this file.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.linalg import matrix_rank
from scipy.linalg import block_diag, null_space, orth
from scipy.optimize import nnls

from derive.errors import ModelError
from numeric.analyses.anova_table.explanations import hypothesis
from numeric.engine.kernel import kernel_of
from numeric.engine.methods import carry_out
from numeric.inputs import read_model_rows
from tests.numeric.engine.test_exactness import padded_covariance
from tests.random_models import Independent, bar, random_study, study_of, with_structured_errors
from tests.support import seeds

SEEDS = seeds(30)

MOST_ROWS = 90
"""Larger studies cost most of the time, and bring no new kind of model."""

TOLERANCE = 1e-7
"""Relative to the largest entry. A condition that fails at a random covariance is far beyond it."""


@dataclass
class Null:
    """The law of the rows under a null hypothesis: any mean in the span of `means`, and the sum of
    `parts` as covariance. `member` is the rows x cells incidence matrix."""

    means: np.ndarray
    parts: dict
    member: np.ndarray
    weights: np.ndarray

    def __post_init__(self):
        self.V = sum(self.parts.values())
        self.average = self.weights[:, None] * self.member / (self.weights @ self.member)

    def contrasts(self, backend, form, line=None):
        """Rows x df columns L, where the form's sum of squares is ``|L'y|^2``. A `line` of
        the errors includes the sum of squares within its cells."""
        root = self.average @ backend.evaluate(form).root(np.eye(self.member.shape[1])).T
        vectors, values, _ = np.linalg.svd(root, full_matrices=False)
        kept = values > 1e-8
        cells = backend.design.error_groups.get(line, np.full(len(root.T), line == "Residual"))
        inside, scale = self.member @ cells > 0, np.sqrt(self.weights)[:, None]
        replicates = null_space(np.vstack([(scale * self.member).T, np.diag(~inside)]))
        return np.hstack([vectors[:, kept] * values[kept], scale * replicates])

    def covariance(self, contrasts):
        """The covariance of some contrasts of the rows, which must have mean zero."""
        assert abs(orth(contrasts).T @ orth(self.means, 1e-9)).max() < TOLERANCE, "mean"
        return contrasts.T @ self.V @ contrasts


def assert_close(found, expected):
    assert abs(found - expected).max() < TOLERANCE * abs(found).max(), "covariance"


def check_f(test, plan, null):
    """The contrasts of the numerator and the denominator are independent, with one variance."""
    above = null.contrasts(test.backend, test.above)
    below = null.contrasts(test.backend, test.below, plan.against) * np.sqrt(test.weight)
    assert (above.shape[1], below.shape[1]) == (plan.df1, plan.df2)
    covariance = null.covariance(np.hstack([above, below]))
    assert_close(covariance, covariance[0, 0] * np.eye(len(covariance)))


def check_calibrated(test, plan, null):
    """The forms see a covariance that is among those over which the worst case is taken."""
    backend, cells = test.backend, np.eye(null.member.shape[1])
    blocks = [null.contrasts(backend, form) for form in test.numerators]
    blocks += [null.contrasts(backend, form, k) for k, form in plan.squares.items()]
    contrasts = np.hstack(blocks)
    in_cells = null.member.T @ contrasts
    errors = {name: null.member @ own for name, own in backend.design.error_groups.items()}
    errors["Residual"] = 1
    assumed = [
        contrasts.T * (errors[name] / null.weights) @ contrasts
        if name in errors
        else in_cells.T @ backend.covariance(name, cells) @ in_cells
        for name in plan.components
    ]
    covariance = null.covariance(contrasts)
    variances = nnls(np.array([part.ravel() for part in assumed]).T, covariance.ravel())[0]
    assert_close(covariance, np.tensordot(variances, assumed, 1))


def check_calibrated_fit(test, plan, null):
    """The canonical contrasts have mean zero, and a covariance of the calibrated family."""
    backend, model = test.backend, test.statistic.model
    used = [form for form in test.forms[:2] if backend.rank(form)]
    contrasts = null.average @ np.hstack(list(map(backend.contrasts, used)))
    family, plain = model.matrices, not backend.design.model.errors.has_parameters
    if plain:  # The other error contrasts must be independent of those, with the error's variance.
        contrasts = np.hstack([contrasts, null.contrasts(backend, test.forms.rest, "Residual")])
        rest = np.eye(round(model.n - model.m))
        family = np.array([block_diag(own, rest * (k == 0)) for k, own in enumerate(family)])
    covariance = null.covariance(contrasts)
    phi = np.linalg.lstsq(family.reshape(len(family), -1).T, covariance.ravel())[0]
    assert_close(covariance, np.tensordot(phi, family, 1))
    assert not plain or phi.min() > -TOLERANCE * phi.max()


def check_calibrated_units(test, plan, null):
    """Beyond the other fixed columns, the rows have mean zero and the covariance of some G."""
    model = test.statistic.model
    precisions = null.weights @ null.member
    whiten = np.sqrt(precisions) * null.average
    beyond = null_space(model.X[:, : -model.q].T)
    inside = null_space(null.member.T * np.sqrt(null.weights)) * np.sqrt(null.weights)[:, None]
    covariance = null.covariance(np.hstack([whiten @ beyond, inside]))
    first, second = np.split(np.vstack([beyond.T @ model.Z, 0 * inside.T @ whiten @ model.Z]), 2, 1)
    mixed = first @ second.T
    family = np.array([np.eye(len(mixed)), first @ first.T, second @ second.T, mixed + mixed.T])
    phi = np.linalg.lstsq(family.reshape(4, -1).T, covariance.ravel())[0]
    assert_close(covariance, np.tensordot(phi, family, 1))
    assert np.linalg.eigvalsh(phi[[[1, 3], [3, 2]]])[0] > -TOLERANCE * phi.max()
    assert model.n == len(covariance) - model.q


def scores_covariance(profiles, null):
    """The covariance of the p scores, which the hypothesis's and the error's df must all share."""
    between = np.hstack([profiles.between, null_space(profiles.fitted.T)])
    contrasts = null.average[:, profiles.grid.ravel()] @ np.kron(between, profiles.within)
    covariance, p = null.covariance(contrasts), profiles.sizes[0]
    assert_close(covariance, np.kron(np.eye(between.shape[1]), covariance[:p, :p]))
    return covariance[:p, :p]


def check_multivariate(test, plan, null):
    """The units' scores are independent, with one covariance."""
    scores_covariance(test.profiles, null)


def check_equalized(test, plan, null):
    """After the padding, the contrasts are independent, with one variance."""
    links = [stage.term for stage in plan.stages]
    assert abs(test.contrasts(null.average.T @ orth(null.means, 1e-9))).max() < TOLERANCE
    *_, errors = null.parts.values()
    variances = {"Residual": errors[0, 0] * null.weights[0]}
    for term in (*links, *filter(None, [test.backend.design.error_term])):
        unit = null.member @ test.backend.covariance(term.name, null.member.T)
        variance = null.parts[Independent(variables(term))].trace() / unit.trace()
        variances[term.name] = variance
        variances["Residual"] += variance * (term not in links)
    V = null.average.T @ null.V @ null.average
    *crossed, V = padded_covariance(test, [term.name for term in links], V, variances)
    contrasts = sum(test.equalizer.split(np.eye(len(V))))
    covariance = contrasts @ V @ contrasts.T
    assert max(abs(part).max() for part in crossed) < TOLERANCE * abs(V).max()
    assert_close(covariance, covariance.trace() / (plan.df1 + plan.df2) * contrasts)


CHECKS = {
    "ratio": check_f,
    "wald": check_f,
    "adjusted": check_f,
    "calibrated": check_calibrated,
    "weighted": check_calibrated,
    "calibrated kenward-roger": check_calibrated_fit,
    "calibrated units": check_calibrated_units,
    "hotelling": check_multivariate,
    "wilks": check_multivariate,
    "equalized": check_equalized,
}


def variables(term):
    return frozenset([*term.factors, *term.covariates])


def null_means(study, kernel, plan):
    """The means that meet the hypothesis that the test is said to have."""
    term = variables(plan.term)
    if plan.term.random:
        return study.means(study.fixed)
    if "Type III" in hypothesis(kernel, plan):
        return study.null_means(term, plan.estimable)
    order = list(map(variables, kernel.design.model.fixed_terms))
    return study.means(study.beside(term) if kernel.ss == 2 else order[: order.index(term)])


def check_study(study, seed):
    """Check each exact test and each check of sphericity, and yield its method."""
    rng = np.random.default_rng(seed)
    try:
        model, layout, rows, _ = read_model_rows(study.formula, study.data, **study.options)
        ss = {5: 2, 6: 2 if model.correlated else 1}.get(seed % 7, 3)
        kernel = kernel_of(model, layout, ss)
    except ModelError as error:
        assert "restricted model is not defined" in str(error) or "told apart" in str(error)
        return
    member = np.eye(layout.size)[rows.cell]
    weights = np.ones(study.size) if rows.weights is None else rows.weights
    for term in kernel.design.model.terms:
        tests = [carry_out(kernel.table, kernel.plain[term.name]), *kernel.parts(term.name)]
        tests += [kernel.papers[term.name], kernel.recommended[term.name]]
        parts = study.covariances(rng, variables(term))
        tests += filter(None, [tests[-1].fallback])
        for test in dict.fromkeys(test for test in tests if test.plan.exact):
            plan = test.plan
            CHECKS[plan.method](
                test, plan, Null(null_means(study, kernel, plan), parts, member, weights)
            )
            yield plan.method
        recommended = kernel.recommended[term.name].plan
        if model.extended and recommended.exact and not term.random:
            rest = study.means(study.beside(variables(term)))
            df = matrix_rank(np.hstack([rest, study.columns(variables(term))])) - matrix_rank(rest)
            assert recommended.df1 >= df, "part of the hypothesis is not tested"
        if not term.random and (profiles := kernel.repeated.spherical_profiles(term)):
            means = study.means(study.beside(variables(term)))
            covariance = scores_covariance(profiles, Null(means, parts, member, weights))
            assert_close(covariance, covariance[0, 0] * np.eye(len(covariance)))
            yield "sphericity"


@pytest.mark.parametrize("draw", [random_study, with_structured_errors])
def test_every_exact_test_meets_its_conditions(draw):
    seen = Counter()
    for seed in SEEDS:
        if (study := draw(seed)).size > MOST_ROWS:
            continue
        try:
            seen.update(check_study(study, seed))
        except AssertionError as error:
            pytest.fail(f"Seed {seed}, {study.formula}: {error}")
    assert seen.keys() >= {
        "ratio",
        "calibrated",
        "sphericity" if draw is random_study else "hotelling",
    }


@pytest.mark.parametrize(
    ("left", "intercept", "multivariate"),
    [("A", False, set()), ("A*T", True, set()), ("A + T", True, {"hotelling", "wilks"})],
)
def test_arms_with_their_own_covariances_are_not_pooled(left, intercept, multivariate):
    g, T = np.indices((20, 3)).reshape(2, -1)
    data = {"A": [f"a{arm}" for arm in np.digitize(g, [4, 9])], "g": g, "T": [f"t{t}" for t in T]}
    data |= {"b": 0 * g}
    methods = set(check_study(study_of(data, "A*T", [bar(left, "g", intercept)]), 0))
    assert methods & {"hotelling", "wilks"} == multivariate


def test_slopes_whose_variance_differs_by_arm_are_not_pooled():
    """At the mean of x the units' means have the variances of their arms' slopes."""
    g, x = np.indices((12, 4)).reshape(2, -1)
    data = {"A": [f"a{int(arm)}" for arm in g < 4], "g": g, "x": x + 1.0, "b": 0 * g}
    assert "adjusted" not in set(check_study(study_of(data, "A*poly(x, 2)", [bar("A:x", "g")]), 0))
