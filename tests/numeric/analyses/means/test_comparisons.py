"""Contrasts against closed forms, a row-level computation, and R.

The R figures are from R 4.2.2, lme4 1.1-31, lmerTest 3.1-3 and emmeans 1.8.4-1:

    library(lmerTest); library(emmeans); emm_options(lmer.df = "satterthwaite")
    read <- function(f) { d <- read.csv(f); k <- ncol(d); d[-k] <- lapply(d[-k], factor); d }
    tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
    show <- function(fit, term, ...) {
      m <- emmeans(fit, term); print(m); print(summary(pairs(m, ...), infer = TRUE))
    }
    fit <- lmer(rating ~ machine + (1|person) + (1|machine:person),
                read("machine_unbalanced.csv"), control = tight)
    show(fit, "machine"); show(fit, "machine", adjust = "holm")
    contrast(emmeans(fit, "machine"), list(c(1, -0.5, -0.5)))
    oats <- read("yates_oats.csv")
    f <- yield ~ variety*nitrogen + (1|block) + (1|block:variety)
    fit <- lmer(f, oats, control = tight)
    show(fit, "variety"); show(fit, "nitrogen"); show(fit, c("nitrogen", "variety"))
    fit <- lmer(f, oats[-c(1, 2, 7, 20, 41, 42, 43, 66), ], control = tight)
    show(fit, "variety"); show(fit, "nitrogen")

R finds the df by numerical derivatives and Tukey's quantile to about five figures.
"""

import csv
import io
import json
from itertools import product

import numpy as np
import pytest
from scipy import stats

import numeric
from derive.errors import LimitError, ModelError, OptionError
from numeric.distributions.studentized_range import all_pairs
from tests.dense import Dense, random_case
from tests.support import reference, seeds

MACHINE = "rating ~ machine + (1|person) + (1|machine:person)"
OATS = "yield ~ variety*nitrogen + (1|block) + (1|block:variety)"


def machine(**options):
    return numeric.contrasts(MACHINE, reference("machine_unbalanced"), "machine", **options)


def oats(term, lost=()):
    with open(reference("yates_oats"), newline="") as file:
        rows = [row for place, row in enumerate(csv.DictReader(file), 1) if place not in lost]
    rows.sort(key=lambda row: (row["variety"], row["nitrogen"]))
    data = {column: [row[column] for row in rows] for column in rows[0]}
    return numeric.contrasts(OATS, data | {"yield": list(map(float, data["yield"]))}, term)


def agree(lines, figures):
    """Rows of estimate, SE, df, and for a contrast its lower limit and p."""
    for line, row in zip(lines, figures.strip().splitlines(), strict=True):
        estimate, se, df, *rest = map(float, row.split())
        assert (line.estimate, line.se) == pytest.approx((estimate, se), rel=1e-6)
        assert line.df == pytest.approx(df, rel=1e-4)
        if rest:
            assert line.lower == pytest.approx(rest[0], abs=1e-4 * se)
            assert line.p == pytest.approx(rest[1], rel=1e-4, abs=1e-10)


def test_machines_against_r():
    result = machine()
    agree(
        result.means,
        """52.354000 2.4906154 8.7200016
        60.316445 2.4874067 8.6753440
        66.272222 2.4826083 8.6089044""",
    )
    agree(
        result.contrasts,
        """-7.9624453 2.2146973 10.198081 -14.014275 0.01201177031
        -13.9182221 2.2093546 10.102803 -19.964612 0.00022815836
        -5.9557768 2.2057368 10.037583 -11.998638 0.05333911892""",
    )
    assert result.adjust == "tukey-kramer" and "Tukey-Kramer" in repr(result)
    assert not any(line.exact for line in (*result.means, *result.contrasts))


def test_holm_against_r():
    agree(
        machine(adjust="holm").contrasts,
        """-7.9624453 2.2146973 10.198081 -14.294827 0.00947202058
        -13.9182221 2.2093546 10.102803 -20.246689 0.00025558933
        -5.9557768 2.2057368 10.037583 -12.281789 0.02223932371""",
    )


@pytest.mark.parametrize(
    "weights",
    [
        [1, -0.5, -0.5],
        np.array([[1, -0.5, -0.5]]),
        {1: 1, 2: -0.5, "3": -0.5},
        {"first - others": {"1": 1, "2": -0.5, "3": -0.5}},
    ],
)
def test_own_contrast_against_r(weights):
    (line,) = machine(weights=weights).contrasts
    agree([line], "-10.940334 1.9174846 10.1881")
    assert line.p == line.p_unadjusted == pytest.approx(0.00018340743, rel=1e-4)


def test_each_oats_factor_gets_its_own_error_term():
    variety, nitrogen = oats("variety"), oats("nitrogen")
    agree(variety.means[:1], "104.5 7.7975394 8.8689803")
    agree(variety.contrasts[2:], "12.1666667 7.0789038 10 -7.2386978 0.24583014")
    agree(nitrogen.means[:1], "79.388889 7.1747102 6.7920508")
    agree(nitrogen.contrasts[:1], "-19.5 4.4357554 45 -31.333262 3.7643063e-04")
    assert {line.against for line in variety.contrasts} == {"variety:block"}
    assert {line.against for line in nitrogen.contrasts} == {"Residual"}
    assert variety.adjust == nitrogen.adjust == "tukey"
    assert not variety.means[0].exact


def test_oats_cells_are_exact_only_within_a_variety():
    result = oats("nitrogen:variety")
    lines = [result.contrasts[place] for place in (0, 3, 4)]
    agree(
        lines,
        """-18.5 7.6829537 45 -44.967730 0.42184627
        -6.6666667 9.7150251 30.230781 -40.999485 0.99989019
        -28.5 9.7150251 30.230781 -62.832818 0.17918408""",
    )
    assert [line.exact for line in lines] == [True, False, False]
    assert result.adjust == "tukey-kramer"


def test_oats_with_lost_plots_against_r():
    lost = (1, 2, 7, 20, 41, 42, 43, 66)
    variety, nitrogen = oats("variety", lost), oats("nitrogen", lost)
    agree(variety.means[:2], "102.400718 7.7201025 9.9840848\n109.791667 7.4578223 8.8122540")
    agree(
        [*variety.contrasts, nitrogen.contrasts[3]],
        """-7.3909483 7.5340439 9.1716340 -28.3537213 0.60590652
        4.8672920 7.6121974 9.5107377 -16.1773540 0.80250798
        12.2582403 7.3445179 8.4720471 -8.4851736 0.27125988
        -11.689961 4.7884526 36.905957 -24.571257 8.6826503e-02""",
    )


def gridded(y, *names):
    return dict(zip(names, np.indices(y.shape).reshape(y.ndim, -1), strict=False)) | {
        "y": y.ravel()
    }


@pytest.mark.parametrize("unit_sd", [0, 2])
def test_balanced_subsampling_formulas(unit_sd):
    """A difference has variance 2 MS(unit) / (n m) on t (n - 1) df, even where MS(unit) < MSE."""
    t, n, m = 3, 4, 2
    rng = np.random.default_rng(4)
    y = 1e6 + rng.normal(size=(t, n, m)) + unit_sd * rng.normal(size=(t, n, 1))
    square = m * y.mean(axis=2).var(axis=1, ddof=1).mean()
    data = gridded(y, "trt", "unit")
    result = numeric.contrasts("y ~ trt + (1|trt:unit)", data, "trt", adjust="none", level=0.9)
    mean, line = result.means[0], result.contrasts[0]
    difference, se = y[0].mean() - y[1].mean(), np.sqrt(2 * square / (n * m))
    assert (mean.estimate, mean.se) == pytest.approx((y[0].mean(), se / np.sqrt(2)))
    assert (line.estimate, line.se, line.df) == pytest.approx((difference, se, t * (n - 1)))
    assert (line.lower, line.upper) == pytest.approx(stats.t.interval(0.9, 9, difference, se))
    assert line.p == pytest.approx(2 * stats.t.sf(abs(difference) / se, 9))
    assert mean.exact and line.exact and line.against == "trt:unit"


@pytest.mark.parametrize("sizes", [(4, 4, 4), (3, 5, 8)])
def test_one_way_against_scipy(sizes):
    rng = np.random.default_rng(0)
    groups = [rng.normal(size=size) + place for place, size in enumerate(sizes)]
    data = {"A": np.repeat([0, 1, 2], sizes), "y": np.concatenate(groups)}
    result, expected = numeric.contrasts("y ~ A", data, "A"), stats.tukey_hsd(*groups)
    pairs = np.triu_indices(3, 1)
    assert [line.p for line in result.contrasts] == pytest.approx(expected.pvalue[pairs])
    limits = expected.confidence_interval().low[pairs]
    assert [line.lower for line in result.contrasts] == pytest.approx(limits)
    assert result.adjust == ("tukey" if len(set(sizes)) == 1 else "tukey-kramer")


def row_level_means(case, dense, term):
    """Each marginal mean as weights on the columns of X, or None if it needs an empty cell."""
    fixed = [factor for factor in case.factors if factor not in case.random]
    grid = [({}, 1.0)]
    for factor in sorted(fixed, key=lambda factor: len(case.parents[factor])):
        above, longer = sorted(case.parents[factor]), []
        for point, weight in grid:
            keys = set(dense.keys([*above, factor]))
            levels = [key[-1] for key in keys if key[:-1] == tuple(point[f] for f in above)]
            share = 1 if factor in term else 1 / max(len(levels), 1)
            longer += [(point | {factor: level}, weight * share) for level in levels]
        grid = longer
    means = {}
    for level in sorted(set(dense.keys(term))):
        points = [(p, w) for p, w in grid if tuple(p[factor] for factor in term) == level]
        blocks = [
            [
                sum(w for p, w in points if tuple(p[factor] for factor in other) == key)
                for key in sorted(set(dense.keys(other)))
            ]
            for other in dense.fixed
        ]
        complete = np.allclose([sum(block) for block in blocks], 1)
        means[":".join(map(str, level))] = np.concatenate([[1], *blocks]) if complete else None
    return means


def has_a_fixed_factor(seed, balanced):
    case = random_case(seed, balanced, most_factors=3)
    return len(case.random) < len(case.factors)


@pytest.mark.parametrize(
    ("seed", "balanced"), [s for s in product(seeds(14), [False, True]) if has_a_fixed_factor(*s)]
)
def test_against_the_rows(seed, balanced):
    """An exact line meets the conditions of Student's t; any other is GLS at the REML fit."""
    case = random_case(seed, balanced, most_factors=3)
    dense, rng = Dense(case), np.random.default_rng(seed)
    term = dense.fixed[rng.integers(len(dense.fixed))]
    y = sum(V @ rng.normal(size=len(V)) for V in dense.V.values())
    data, X = case.data(y), dense.X
    result = numeric.contrasts(case.formula, data, ":".join(term), **case.options)
    estimates = numeric.components(case.formula, data, **case.options).estimates
    V = sum(estimates[name] * part for name, part in dense.V.items())
    inverse = np.linalg.pinv(X.T @ np.linalg.solve(V, X), rcond=1e-11)
    means, squares = row_level_means(case, dense, term), dense.table(3)
    for line in (*result.means, *result.contrasts):
        parts = [means[name] for name in line.name.split(" - ")]
        if any(part is None for part in parts):
            assert line.estimate is None or len(parts) == 2
            continue
        function = parts[0] - sum(parts[1:])
        a = np.linalg.solve(V, X @ inverse @ function)
        if not np.allclose(a @ X, function):
            assert line.estimate is None
            continue
        assert line.estimate == pytest.approx(a @ y)
        if not line.exact:
            assert line.se**2 == pytest.approx(a @ V @ a)
            continue
        form, df, ems = squares[line.against]
        assert (line.se**2, line.df) == pytest.approx((a @ a * (y @ form @ y) / df, df))
        assert np.allclose(form @ X, 0)
        for name, part in dense.V.items():
            assert a @ part @ a == pytest.approx(a @ a * ems.get(name, 0), abs=1e-10)
            assert np.allclose(form @ part @ a, 0)
            assert np.allclose(form @ part @ form, ems.get(name, 0) * form)


def test_matching_expectations_are_not_enough():
    """Units of 2 and 2 rows, and of 1, 1 and 4 in the other group: MS(unit) is no chi-square."""
    units = np.repeat(np.arange(5), [2, 2, 1, 1, 4])
    y = np.random.default_rng(0).normal(size=10) + units**2
    result = numeric.contrasts(
        "y ~ A + (1|unit)", {"A": units // 2 > 0, "unit": units, "y": y}, "A"
    )
    assert not any(line.exact for line in (*result.means, *result.contrasts))


def test_an_empty_cell_spoils_only_what_needs_it():
    y = np.random.default_rng(0).normal(size=(3, 2, 2))
    data = {name: column[:-2] for name, column in gridded(y, "A", "B").items()}
    result = numeric.contrasts("y ~ A*B", data, "A")
    assert [line.estimate is None for line in result.means] == [False, False, True]
    assert [line.estimate is None for line in result.contrasts] == [False, True, True]
    assert "not estimable" in repr(result) and result.adjust == "none"
    assert json.loads(result.render("json"))["contrasts"][1]["p"] is None


def test_an_empty_cell_of_other_factors_cancels_in_a_difference():
    y = np.random.default_rng(0).normal(size=(2, 2, 2, 2))
    data = {name: column[:-4] for name, column in gridded(y, "B", "C", "A").items()}
    result = numeric.contrasts("y ~ A + B*C", data, "A")
    kept = y.reshape(4, 2, 2)[:3]
    assert [line.estimate for line in result.means] == [None, None]
    assert result.contrasts[0].estimate == pytest.approx(kept[:, 0].mean() - kept[:, 1].mean())


def test_nested_fixed_labels_may_be_unique():
    inner = np.repeat([0, 1, 2, 3, 4], [2, 3, 2, 2, 4])
    y = np.random.default_rng(0).normal(size=13)
    result = numeric.contrasts("y ~ A + B", {"A": (inner > 1) * 1, "B": inner, "y": y}, "A")
    cells = np.bincount(inner, y) / np.bincount(inner)
    assert [line.estimate for line in result.means] == pytest.approx(
        [cells[:2].mean(), cells[2:].mean()]
    )


def test_unreplicated_treatments_have_no_error_term():
    y = np.random.default_rng(0).normal(size=(3, 4))
    data = gridded(y, "A")
    result = numeric.contrasts("y ~ A + (1|plot)", data | {"plot": data["A"] + 10}, "A")
    line = result.contrasts[0]
    assert line.estimate == pytest.approx(y[0].mean() - y[1].mean())
    assert line.se is line.p is None and "no error term" in repr(result)


@pytest.mark.parametrize("restricted", [False, True])
def test_one_row_in_each_block_and_treatment_is_a_paired_t(restricted):
    y = np.random.default_rng(0).normal(size=(2, 6)) + np.arange(6)
    result = numeric.contrasts(
        "y ~ A*B", gridded(y, "A", "B"), "A", random="B", restricted=restricted
    )
    assert result.contrasts[0].exact
    assert result.contrasts[0].p == pytest.approx(stats.ttest_rel(*y).pvalue)
    assert result.means[0].se == pytest.approx(np.sqrt(y.var(axis=1, ddof=1).mean() / 6))


def test_own_contrasts_get_holm_and_csv_holds_every_line():
    result = machine(weights={"a": [1, -1, 0], "b": [0, 1, -1], "sum": [1, 1, 0]})
    assert result.adjust == "holm"
    assert result.contrasts[2].estimate == pytest.approx(52.354 + 60.316445)
    assert any("sum do not sum to zero" in note for note in result.notes)
    rows = list(csv.DictReader(io.StringIO(result.render("csv"))))
    assert [row["kind"] for row in rows] == ["mean"] * 3 + ["contrast"] * 3


def test_studentized_range():
    q, df = np.array([0.0, 1, 4, 9, 60]), np.array([3, 0.8, 12.5, 400, 30])
    t = q / 2**0.5
    assert all_pairs(2).tail(t, df) == pytest.approx(2 * stats.t.sf(t, df), rel=1e-9, abs=0)
    assert all_pairs(40).tail(t, df) == pytest.approx(
        stats.studentized_range.sf(q, 40, df), abs=1e-9
    )
    df = np.geomspace(1, 1e5, 100)
    assert all_pairs(7).tail(all_pairs(7).quantile(0.01, df), df) == pytest.approx(0.01)
    t, df = np.linspace(0, 14, 4_001), np.full(4_001, 30.0)
    assert all_pairs(99).tail(t, df)[::7] == pytest.approx(
        all_pairs(99).tail(t[::7], df[::7]), 1e-8
    )


@pytest.mark.parametrize(
    ("term", "options", "error", "words"),
    [
        ("spool", {}, ModelError, "is random"),
        ("positon", {}, ModelError, "Did you mean 'position'"),
        (None, {}, ModelError, "Name a term"),
        ("position", {"adjust": "scheffe"}, OptionError, "holm"),
        ("position", {"level": 0}, OptionError, "between 0 and 1"),
        ("position", {"weights": "left"}, OptionError, "maps a name"),
        ("position", {"weights": []}, OptionError, "maps a name"),
        ("position", {"weights": [1, -1, 0]}, OptionError, "needs 2 weights"),
        ("position", {"weights": [0, 0]}, OptionError, "all zero"),
        ("position", {"weights": [1, np.nan]}, OptionError, "finite"),
        ("position", {"weights": {"lift": 1}}, OptionError, "Did you mean 'left'"),
    ],
)
def test_mistakes(term, options, error, words):
    with pytest.raises(error, match=words):
        numeric.contrasts(
            "tension ~ position*spool", reference("filaments"), term, random="spool", **options
        )


def test_too_many_pairs_are_refused_but_a_contrast_is_not():
    y = np.random.default_rng(0).normal(size=(400, 2))
    with pytest.raises(LimitError, match="as weights"):
        numeric.contrasts("y ~ A", gridded(y, "A"), "A")
    (line,) = numeric.contrasts("y ~ A", gridded(y, "A"), "A", weights={7: 1, 399: -1}).contrasts
    assert line.estimate == pytest.approx(y[7].mean() - y[399].mean())
