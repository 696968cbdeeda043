"""Guaranteed intervals, covariates, simple effects, ratios, and the order of weights."""

from unittest import mock

import numpy as np
import pytest
from scipy import stats

import numeric
from derive.errors import ModelError, OptionError
from tests.support import EXAMPLES, fault, fixed_weights, printed, reference

FILAMENTS = "tension ~ position + (1|spool) + (1|position:spool)"
SPLIT_PLOT = "mass ~ water*cultivar + Error(block/water)"


def test_the_guaranteed_interval_ends_where_the_recommended_test_turns():
    data = numeric.simulate(
        FILAMENTS, reference("filaments"), seed=1,
        variances={"spool": 1, "position:spool": 0.3, "Residual": 1},
    )  # fmt: skip
    (line,) = numeric.contrasts(FILAMENTS, data, "position").contrasts
    for end in (line.guaranteed.lower, line.guaranteed.upper):
        moved = {**data, "tension": data["tension"] - end * (data["position"] == "left")}
        assert 0.05 * (1 - 2e-3) < numeric.anova(FILAMENTS, moved)["position"].p < 0.05 * (1 + 1e-4)


def test_satterthwaites_df_come_from_the_exact_hessian():
    rows = np.genfromtxt(reference("filaments"), delimiter=",", names=True, dtype=None)
    y, X = rows["tension"], np.equal.outer(rows["position"], ["left", "right"]) * 1.0
    spool = np.equal.outer(rows["spool"], rows["spool"]) * 1.0
    parts, variances = np.array([spool, spool * (X @ X.T), np.eye(78)]), np.array([0.24, 1, 0.25])
    for _ in range(8):
        inverse = np.linalg.inv(np.tensordot(variances, parts, 1))
        estimators = inverse @ X @ np.linalg.inv(X.T @ inverse @ X)
        P = inverse - estimators @ X.T @ inverse
        u, moved = P @ y, P @ parts
        hessian = 2 * (parts @ u) @ (moved @ u).T - np.einsum("kab,lba->kl", moved, moved)
        variances -= np.linalg.solve(hessian, np.einsum("kaa->k", moved) - parts @ u @ u)
    slopes = parts @ estimators[:, 0] @ estimators[:, 0]
    df = (slopes @ variances) ** 2 / (slopes @ np.linalg.solve(hessian, slopes))
    ours = numeric.contrasts(FILAMENTS, reference("filaments"), "position").means[0].df
    assert ours == pytest.approx(df, rel=1e-7)


@pytest.mark.parametrize("fixed_part", ["t", "t*log(x)"])
def test_within_blocks_the_guaranteed_interval_is_the_classical_one(fixed_part):
    pairs = [(i, j) for i in range(4) for j in range(i)] * 2
    data = {"t": np.ravel(pairs), "b": np.repeat(np.arange(12), 2)}
    data["y"] = np.random.default_rng(0).normal(size=24)
    data["x"] = np.random.default_rng(1).uniform(2, 9, 24)
    with fixed_weights(), mock.patch("derive.theory.information._BLIND", 0):
        mixed = numeric.contrasts(f"y ~ {fixed_part} + (1|b)", data, "t", adjust="holm")
        mixed.to_dict()
    fixed = numeric.contrasts(f"y ~ {fixed_part} + b", data, "t", adjust="holm")
    for ours, theirs in zip(mixed.contrasts, fixed.contrasts, strict=True):
        assert theirs.guaranteed is None
        ends = theirs.estimate, theirs.lower, theirs.upper
        assert tuple(vars(ours.guaranteed).values()) == pytest.approx(ends)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [0, 4])
def test_guaranteed_intervals_cover(variance):
    layout = {(0, 0): 1, (0, 1): 12, (1, 0): 1, (1, 1): 2, (1, 2): 20}
    model, sets = "y ~ A + (1|A:B)", 150
    data = numeric.simulate(model, layout, variances={"A:B": variance, "Residual": 1}, seed=0)
    covered = np.zeros(3)
    for y in data.draw(sets).T:
        result = numeric.contrasts(model, {**data, "y": y}, "A", level=0.7)
        lines = (*result.means, *result.contrasts)
        covered += [line.guaranteed.lower < 0 < line.guaranteed.upper for line in lines]
    assert np.all(abs(covered / sets - 0.72) < 0.02 + 3.3 * (0.21 / sets) ** 0.5)


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_means_are_at_the_covariates_means_and_slopes_are_compared(origin):
    rng = np.random.default_rng(1)
    a, x, y = np.repeat([0, 1, 2], [5, 8, 6]), rng.integers(40, size=19) / 4, rng.normal(size=19)
    data = {"A": a, "x": x + origin, "y": y + 1e3}
    lines = [np.polyfit(x[a == k] - x.mean(), y[a == k], 1, cov="unscaled") for k in range(3)]
    error = numeric.anova("y ~ A*x", data, covariates="x")["Residual"].ms
    for term, place, shift in (("A", 1, 1e3), ("A:x", 0, 0)):
        result = numeric.contrasts("y ~ A*x", data, term, covariates="x")
        for mean, (fit, covariance) in zip(result.means, lines, strict=True):
            assert (mean.estimate - shift, mean.exact) == (pytest.approx(fit[place], 1e-5), True)
            assert mean.se**2 == pytest.approx(error * covariance[place, place], 1e-5)


def test_slopes_with_random_slopes_agree_with_the_fit():
    model, data = "height ~ feed*week + (week|plant)", EXAMPLES / "growth.csv"
    (line,) = numeric.contrasts(model, data, "feed:week").contrasts
    test = numeric.fit(model, data, df="satterthwaite").tests["feed:week"]
    assert (line.t**2, line.df) == pytest.approx((test.F, test.df2), rel=1e-4)
    assert line.guaranteed.lower < line.estimate < line.guaranteed.upper < 0
    with pytest.raises(ModelError, match="fit"):
        numeric.contrasts(model, data, "week")


def test_with_random_slopes_the_interval_agrees_with_the_test_at_the_mean():
    data = EXAMPLES / "growth.csv"
    p = numeric.anova("height ~ feed*center(week) + (center(week)|plant)", data)["feed"].p
    result = numeric.contrasts("height ~ feed*week + (week|plant)", data, "feed", level=1 - p)
    interval = result.contrasts[0].guaranteed
    assert abs(interval.upper) < 1e-3 * abs(interval.estimate)


def test_simple_effects():
    result = numeric.contrasts(SPLIT_PLOT, fault("split_plot"), "cultivar", within="water")
    line = result.contrasts[0]
    assert (line.name, line.within, line.exact) == ("k - l | high", "high", True)
    assert (line.estimate, line.se) == (printed("-1.78000"), printed("0.565672"))
    assert (line.p, result.adjust, len(result.contrasts)) == (printed("0.0327458"), "tukey", 6)
    assert numeric.contrasts(SPLIT_PLOT, fault("split_plot"), "cultivar | water") == result
    own = numeric.contrasts(SPLIT_PLOT, fault("split_plot"), "cultivar|water", weights=[1, -1, 0])
    assert [c.estimate for c in own.contrasts] == pytest.approx(
        [c.estimate for c in result.contrasts[::3]]
    )


@pytest.mark.parametrize("within", ["block", "cultivar", "wter"])
def test_within_needs_another_fixed_factor(within):
    with pytest.raises(OptionError, match="within names"):
        numeric.contrasts(SPLIT_PLOT, fault("split_plot"), "cultivar", within=within)


def test_a_logged_response_gives_ratios_in_any_base():
    data = {"g": list("aabb"), "y": [1, 4, 8, 32]}
    natural, common = (numeric.contrasts(f"{f}(y) ~ g", data, "g") for f in ("log", "log10"))
    assert [mean.ratio.estimate for mean in natural.means] == pytest.approx([2, 16])
    ratio = natural.contrasts[0].ratio
    assert (ratio.estimate, ratio.upper) == pytest.approx(
        (1 / 8, np.exp(natural.contrasts[0].upper))
    )
    assert vars(common.contrasts[0].ratio) == pytest.approx(vars(ratio))
    assert numeric.contrasts("y ~ g", data, "g").contrasts[0].ratio is None


@pytest.mark.parametrize(
    "labels",
    [
        ["week 2", "week 4", "week 12"],
        ["9/1/2024", "10/1/2024", "11/1/2024"],
        ["30.11.23", "01.12.23", "05.01.24"],
        ["Low", "Medium", "High"],
        ["Dec 2023", "Jan 2024", "Feb 2024"],
        ["0.5 mg", "2 mg", "10 mg"],
    ],
)
def test_weights_by_order_are_shown_and_doubted(labels):
    data = {"g": labels * 2, "y": [1, 2, 4, 2, 2, 5]}
    result = numeric.contrasts("y ~ g", data, "g", weights={"trend": [-1, 0, 1]})
    assert result.weights == {"trend": dict(zip(sorted(labels), [-1, 0, 1], strict=True))}
    assert f"may be {labels[0]}, {labels[1]} and {labels[2]}" in result.warnings[0]
    named = numeric.contrasts("y ~ g", data, "g", weights={labels[0]: -1, labels[2]: 1})
    assert not named.warnings and named.contrasts[0].estimate == pytest.approx(3)


def test_a_line_with_hardly_any_df_is_warned_of_and_spares_the_others():
    cell = np.repeat(np.arange(8), [2, 2, 1, 300, 300, 2, 300, 1])
    data = {"A": cell // 4, "B": cell % 4, "y": np.random.default_rng(27).normal(size=len(cell))}
    result = numeric.contrasts("y ~ B + (1|A)", data, "B")
    poorest, *_, best = sorted(result.contrasts, key=lambda line: line.df)
    assert poorest.df < 0.05 and poorest.p == 1
    assert poorest.guaranteed.upper - poorest.guaranteed.lower < 10
    assert best.p == pytest.approx(stats.studentized_range.sf(2**0.5 * abs(best.t), 4, best.df))
    assert "df is under 1" in result.warnings[0] and "e+151" not in repr(result)


def test_guaranteed_intervals_with_independent_slopes_on_a_covariate_far_from_zero():
    rng = np.random.default_rng(0)
    g = rng.integers(0, 6, 24)
    data = {"g": g, "A": g % 2, "x": rng.normal(2000, 1, 24), "y": rng.normal(size=24)}
    for line in numeric.contrasts("y ~ A*x + (x||g)", data, "A").means:
        assert -np.inf < line.guaranteed.lower < line.estimate < line.guaranteed.upper < np.inf
