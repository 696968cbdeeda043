"""The compiled kernel against the dense computation and the other backends, on random layouts."""

import numpy as np
import pytest

import derive
import numeric
from derive.model.layout import layout_from_mapping
from derive.model.terms import parse_model
from numeric.engine import kernel as kernels
from numeric.engine.projections import spans
from tests.dense import Case, Dense, projector, random_case
from tests.support import seeds

TYPES = [1, 2, 3, "unweighted"]


@pytest.fixture(params=["svd", "cholesky"])
def factorization(request, monkeypatch):
    """Run small layouts through the operators of large ones too."""
    if request.param == "cholesky":
        monkeypatch.setattr(spans, "SVD_WORK", 0)
    kernels._kernels.cache_clear()
    yield
    kernels._kernels.cache_clear()


@pytest.mark.parametrize("seed", seeds(16))
def test_tables_agree_with_the_dense_computation(seed, factorization):
    case = random_case(seed)
    dense = Dense(case)
    y = np.random.default_rng(seed).normal(size=len(case.rows))
    for ss in TYPES:
        result = numeric.anova(case.formula, case.data(y), ss=ss, **case.options)
        for name, (form, df, ems) in dense.table(ss).items():
            line = result[name]
            assert line.df == df
            assert line.ss == pytest.approx(y @ form @ y, rel=1e-9, abs=1e-11)
            assert line.ems == pytest.approx(ems, rel=1e-9)
            assert bool(line.fixed) == (np.abs(form @ dense.X).max() > 1e-9)
        if ss == 1:
            assert sum(line.ss for line in result.terms) == pytest.approx(len(y) * y.var())


@pytest.mark.slow
def test_a_large_layout_whose_null_is_written_out():
    """The null of S's test has dense columns, and they are eliminated beside the groupings."""
    rng = np.random.default_rng(0)
    cells = map(tuple, np.argwhere(rng.random((30, 20, 4)) < 0.6).tolist())
    terms = [("S",), ("Y",), ("S", "Y"), ("G",), ("G", "Y")]
    case = Case(
        tuple("GSY"), terms, ["G"], {k: set() for k in "GSY"}, dict.fromkeys(cells, 1), False
    )
    dense, y = Dense(case), rng.normal(size=len(case.rows))
    test = numeric.anova(case.formula, case.data(y), ss=1, **case.options)["S"].recommended
    residuals = y - projector(dense.Z["S", "Y"], dense.Z["G", "Y"]) @ y
    expected = y @ dense.form(("S",), 3) @ y / 19 / (residuals @ residuals / test.df2)
    assert (test.F, test.df1, test.df2) == pytest.approx((expected, 19, len(y) - 196))


@pytest.mark.parametrize("seed", seeds(12))
def test_the_three_backends_agree(seed):
    case, ss = random_case(seed, balanced=seed % 3 == 0), TYPES[seed % 4]
    y = np.random.default_rng(seed).normal(size=len(case.rows))
    compiled = numeric.anova(case.formula, case.data(y), ss=ss, **case.options)
    designs = [{"layout": case.layout}]
    if seed % 3 == 0:
        levels = dict(zip(case.factors, np.add(max(case.layout), 1).tolist(), strict=True))
        designs.append({"levels": levels, "replicates": max(case.layout.values())})
    for design in designs:
        table = derive.ems(case.formula, ss=ss, **design, **case.options)
        for line in compiled.terms:
            exact = {name: float(value) for name, value in table.coefficients[line.term].items()}
            assert (line.df, line.ems) == (table.df[line.term], pytest.approx(exact, rel=1e-11))
    proof = derive.verify(case.formula, ss=ss, **designs[-1], **case.options).to_dict()
    for line, proved in zip(compiled.terms[:-1], proof["terms"], strict=False):
        if line.test and line.test.exact:
            keys = ("method", "exact", "randomized", "df1", "df2")
            assert [str(proved["test"][k]) for k in keys] == [
                str(getattr(line.test, k)) for k in keys
            ]
        else:
            assert not proved["test"]["exact"]


@pytest.mark.parametrize("seed", seeds(20))
def test_a_ratio_is_called_exact_just_when_the_conditions_hold(seed):
    case = random_case(seed, balanced=seed % 6 == 0)
    dense = Dense(case)
    model = parse_model(case.formula, **case.options)
    layout = layout_from_mapping(case.layout, model.factors)
    rng = np.random.default_rng(seed)
    for ss in TYPES:
        table = dense.table(ss)
        for name, test in kernels.kernel_of(model, layout, ss).papers.items():
            plan = test.plan
            if plan.denominator is None or len(plan.denominator) > 1:
                assert plan.method != "ratio"
                continue
            V = sum(rng.uniform(1, 2) * V for component, V in dense.V.items() if component != name)
            (against,) = plan.denominator
            (A, df1, _), (B, df2, _) = table[name], table[against]
            scales = np.sum(A * V) / df1, np.sum(B * V) / df2
            assert scales[0] == pytest.approx(plan.denominator[against] * scales[1])
            errors = A @ V @ A - scales[0] * A, B @ V @ B - scales[1] * B, A @ V @ B
            assert (plan.method == "ratio") == (np.abs(errors).max() < 1e-9 and not plan.lopsided)


def test_one_lost_row_in_a_hundred_million_is_seen():
    model = parse_model("A*B", random=["B"])
    counts = {(a, b): 100_000 for a in range(10) for b in range(100)}
    balanced = kernels.kernel_of(model, layout_from_mapping(counts, model.factors))
    counts[0, 0] -= 1
    lost = kernels.kernel_of(model, layout_from_mapping(counts, model.factors))
    assert [test.plan.method for test in balanced.papers.values()] == ["ratio"] * 3
    assert [test.plan.method for test in lost.papers.values()] == [
        "equalized",
        "equalized",
        "ratio",
    ]


def test_a_model_is_compiled_once():
    from derive.theory.lambdification import lambdified

    def analyse(counts):
        groups = np.repeat(["a", "b", "c"], counts)
        numeric.anova("y ~ (1|g)", {"g": groups, "y": np.sin(np.arange(len(groups)))})
        return lambdified.cache_info().misses

    assert analyse([2, 3, 4]) == analyse([5, 2, 2])


@pytest.mark.parametrize("groups", [4, 200])
@pytest.mark.parametrize("lost", [0, 1])
def test_one_row_lost_in_a_billion_is_seen_to_spoil_an_identity(groups, lost):
    model = parse_model("y ~ (1|A/B)")
    counts = {(a, b): 10**9 // (3 * groups) for a in range(groups) for b in range(3)}
    counts[0, 0] -= lost
    plan = kernels.kernel_of(model, layout_from_mapping(counts, model.factors)).plain["A"]
    assert plan.is_classical == (not lost)
