"""The table and its tests, where the errors have a variance for each group or are correlated."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import numeric
from derive import DataError, ModelError
from numeric.analyses.anova_table.diagnostics import standardized_residuals
from tests.dense import Dense, projector, random_case


def visits(arms=(5, 7), occasions=("week2", "week10", "week1"), seed=0):
    """Every unit on every occasion, with the rows shuffled."""
    rng, units = np.random.default_rng(seed), sum(arms)
    unit, visit = rng.permutation(np.indices((units, len(occasions))).reshape(2, -1), axis=1)
    arm = np.repeat(np.arange(len(arms)), arms)[unit]
    y = rng.normal(size=units)[unit] + rng.normal(size=len(unit)) * (1 + visit)
    data = {"arm": [f"a{a}" for a in arm], "id": unit, "visit": np.array(occasions)[visit], "y": y}
    return pl.DataFrame(data)


@pytest.mark.parametrize("seed", range(6))
def test_each_group_has_its_coefficient_and_its_own_residual(seed):
    case = random_case(seed, most_factors=3)
    case.layout = {
        cell: count + (place < 9) for place, (cell, count) in enumerate(case.layout.items())
    }
    dense, y = Dense(case), np.random.default_rng(seed).normal(size=len(case.rows))
    table = numeric.anova(f"{case.formula} + Residual(A)", case.data(y), **case.options)
    groups = {f"Residual[{a}]": own for a, own in enumerate(dense.incidence("A").T)}
    for name, (form, df, _) in dense.table(3).items():
        for group, own in groups.items():
            assert df * table[name].ems.get(group, 0) == pytest.approx(form.diagonal() @ own)
    for group, own in groups.items():
        form = dense.identity - projector(dense.one, *dense.Z.values(), np.diag(1 - own))
        assert (table[group].df, table[group].ss) == pytest.approx((form.trace(), y @ form @ y))


def test_two_groups_get_a_test_that_is_valid_where_students_is_not():
    data, rng = {"A": ["a"] * 3 + ["b"] * 12}, np.random.default_rng(0)
    Y = rng.normal(size=(15, 4000)) * np.repeat([10, 1], [3, 12])[:, None]
    tests = numeric.prepare("A + Residual(A)", data)(Y)
    assert tests.recommended_exact["A"]
    assert np.mean(tests.recommended_p["A"] < 0.05) == pytest.approx(0.05, abs=3 * 0.0035)
    assert np.mean(numeric.prepare("A", data)(Y).p["A"] < 0.05) > 0.3
    assert tests.classical_p["A"] == pytest.approx(
        stats.ttest_ind(Y[:3], Y[3:], equal_var=False)[1]
    )


def test_group_variances_are_the_same_from_a_lazy_frame():
    model, data = "y ~ arm + (1|id) + Residual(arm)", visits()
    eager, lazy = numeric.anova(model, data), numeric.anova(model, data.lazy())
    for name in ("Residual[a0]", "Residual[a1]"):
        assert lazy[name].ss == pytest.approx(eager[name].ss)
    assert lazy["arm"].recommended.p == pytest.approx(eager["arm"].recommended.p, rel=1e-6)


@pytest.mark.parametrize(
    ("errors", "same", "method"),
    [
        ("cs(visit|id)", "(1|id)", "ratio of mean squares"),
        ("us(visit|id)", "(0 + visit|id)", "Hotelling"),
        ("(1|id) + Residual(visit)", "(0 + visit|id)", "Hotelling"),
    ],
)
def test_complete_data_get_the_classical_exact_tests(errors, same, method):
    table, other = (numeric.anova(f"y ~ arm*visit + {part}", visits()) for part in (errors, same))
    assert table["visit"].recommended.method == method
    for name in ("arm", "visit", "arm:visit"):
        assert table[name].recommended.exact
        assert table[name].recommended.p == pytest.approx(other[name].recommended.p)


@pytest.mark.parametrize(("errors", "rows"), [("us(visit|id)", 35), ("us(visit|arm/id)", 36)])
def test_dropouts_or_unlike_arms_get_kenward_and_rogers_test(errors, rows):
    model, data = f"y ~ arm*visit + {errors}", visits().head(rows)
    table, fit = numeric.anova(model, data), numeric.fit(model, data)
    test = table["visit"].recommended
    assert (test.method, test.exact, table["visit"].classical) == ("Kenward-Roger", False, None)
    assert test.p == pytest.approx(fit.tests["visit"].p)
    assert not table.components


def test_occasions_take_their_natural_order():
    model = "y ~ arm + ar1h(visit|id)"
    table = numeric.anova(model, visits())
    assert any("week1, week2 and week10, in that order" in note for note in table.notes)
    assert not any("sorted" in warning for warning in table.warnings)
    warning = numeric.anova(model, visits(occasions=("start", "middle", "end"))).warnings[0]
    assert "sorted as end, middle and start" in warning


@pytest.mark.parametrize(
    ("errors", "change", "words"),
    [
        ("ar1(visit|id)", lambda d: pl.concat([d, d[4]]), "in rows 5 and 37"),
        (
            "Residual(id)",
            lambda d: pl.concat([d, d[0].with_columns(id=pl.col("id") + 99)]),
            "row 37",
        ),
        (
            "us(visit|id)",
            lambda d: d.filter(
                pl.col("visit") != pl.Series(np.where(d["id"] % 2, "week1", "week2"))
            ),
            "both visit week1 and visit week2",
        ),
        ("cs(visit|id)", lambda d: d.unique("id"), "nothing to correlate"),
    ],
)
def test_a_layout_that_cannot_carry_the_structure_is_refused(errors, change, words):
    with pytest.raises(DataError, match=words):
        numeric.anova(f"y ~ arm + {errors}", change(visits()))


def test_a_structure_is_never_ignored():
    with pytest.raises(ModelError, match="cannot be told apart"):
        numeric.anova("y ~ arm + (1|id) + cs(visit|id)", visits())
    with pytest.raises(ModelError, match=r"does not take Residual\(arm\)"):
        numeric.ratio_test("y ~ arm + (1|id) + Residual(arm)", visits(), "id")


def test_each_groups_residuals_are_on_one_scale():
    data = visits(arms=(6, 6)).with_columns(y=pl.col("y") * (1 + 99 * (pl.col("arm") == "a1")))
    table = numeric.anova("y ~ arm + Residual(arm)", data)
    found = standardized_residuals(table._design, table._cells).standardized
    scores = [stats.zscore(part["y"].to_numpy()) for part in data.partition_by("arm")]
    assert found == pytest.approx(np.sort(np.concatenate(scores)))


@pytest.mark.parametrize(
    ("model", "options", "offered"),
    [
        ("y ~ visit", {}, "y ~ visit + Residual(visit)"),
        ("y ~ arm*visit + (1|id)", {}, "y ~ arm + visit + arm:visit + us(visit|id)"),
        ("y ~ visit*id", {"random": "id"}, "y ~ visit + us(visit|id)"),
    ],
)
def test_a_warning_ends_with_a_formula_that_removes_it(model, options, offered):
    data = visits(arms=(20, 20), occasions=("v1", "v2", "v3", "v4", "v5"))
    [warning] = numeric.anova(model, data, **options).warnings
    assert warning.endswith(f"write: {offered}")
    assert not numeric.anova(offered, data, **options).warnings
