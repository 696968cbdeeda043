"""Cells with covariates, against least squares on the rows."""

import datetime
import json
from fractions import Fraction

import dask
import numpy as np
import pandas as pd
import pytest
import sympy

import numeric
from derive.errors import DataError
from derive.model.design import make_design
from derive.model.layout import layout_from_mapping
from derive.model.terms import parse_model
from numeric.inputs import read_model, read_model_layout, read_model_rows
from numeric.inputs.checks.hints import numeric_factor_notes, reused_label_hints
from numeric.inputs.reduction import covariates
from tests.numeric.inputs.frames.test_lazy import ENGINES
from tests.support import REFERENCE


@pytest.fixture(params=["plain", "compressed", *ENGINES])
def source(request, monkeypatch):
    if request.param == "compressed":
        monkeypatch.setattr(covariates, "MOST_PLAIN_CELLS", 1)
    with dask.config.set(scheduler="synchronous"):
        yield ENGINES.get(request.param, lambda frame: frame)


# Dask takes seconds to plan each of these queries, whatever the number of rows.
without_dask = pytest.mark.parametrize(
    "source", ["plain", "compressed", "polars", "duckdb"], indirect=True
)


def sample(rows=1500):
    """Groups of 1 to over 512 rows, with a covariate of whole groups and one of two values."""
    rng = np.random.default_rng(5)
    g = np.minimum(rng.geometric(0.45, rows), 11)
    x, z = rng.integers(-(2**12), 2**12, rows) / 2**10, rng.uniform(1, 3, rows)
    frame = pd.DataFrame({"g": g, "x": x, "z": z, "u": g**2 / 7, "d": rng.integers(0, 2, rows)})
    return frame.assign(y=np.exp(0.1 * x * z + 0.1 * g + 0.2 * rng.normal(size=rows)))


def spread(codes, columns):
    return np.hstack([np.eye(codes.max() + 1)[codes] * c[:, None] for c in columns.T])


def sequential(blocks, y):
    """The rank and residual sum of squares as each block joins the model."""
    found = []
    for end in range(1, len(blocks) + 1):
        matrix = np.hstack(blocks[:end])
        matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
        solution, _, rank, _ = np.linalg.lstsq(matrix, y, rcond=1e-11)
        found.append((rank, np.sum((y - matrix @ solution) ** 2)))
    return np.array(found)


def from_cells(formula, data, names, centred=False):
    model, cells = read_model(formula, data, covariates=names)
    design, root = make_design(model, cells.layout), np.sqrt(cells.layout.counts)[:, None]
    blocks = [spread(design.grouping(t).codes, design.columns(t, centred)) for t in model.terms]
    found = sequential([root, *(root * block for block in blocks)], root[:, 0] * cells.means)
    return found + np.array([0, cells.within.sum()]), cells


def from_rows(y, *terms):
    blocks = [
        spread(np.unique(g + 0 * y, return_inverse=True)[1], np.column_stack(columns) + 0.0)
        for g, *columns in [(0, 1 + 0 * y), *terms]
    ]
    return sequential(blocks, np.asarray(y))


def test_cells_give_the_rows_least_squares(source):
    data = sample()
    data.loc[::50, "z"], data.loc[1::70, "g"] = np.nan, np.nan
    data.loc[1, "z"] = -1
    found, cells = from_cells("log(y) ~ u + x*log(z) + (x|g)", source(data), ["u", "x"])
    g, x, z, u, _, y = data.dropna().to_numpy().T
    terms = (0, u), (0, x), (0, np.log(z)), (0, x * np.log(z)), (g, 1 + 0 * x), (g, x)
    assert found == pytest.approx(from_rows(np.log(y), *terms), rel=1e-9)
    assert (cells.layout.rows, cells.dropped) == (len(y), len(data) - len(y))
    assert "30 rows dropped: z is missing." in cells.notes
    assert cells.layout.centres["x"] == pytest.approx(x.mean())
    assert cells.layout.counts @ cells.means / len(y) + cells.offset == pytest.approx(
        np.log(y).mean()
    )
    assert cells.compressed == (cells.rows is None) == (cells.layout.size < 60)


@without_dask
def test_a_timestamp_and_collinear_columns_without_any_factor(source):
    data = sample(300)
    moved = source(data.assign(x=data.x + 1e9, y=np.round(data.y * 2**16) + 1e9))
    found, _ = from_cells("y ~ x*d + I(d^2)", moved, ["x", "d"], centred=True)
    x, d = data.x, data.d
    expected = from_rows(np.round(data.y * 2**16), (0, x), (0, d), (0, d), (0, x * d))
    assert found == pytest.approx(expected, rel=1e-9)


@without_dask
def test_polynomials(source):
    data = sample(400)
    formula = "y ~ poly(x, 2)*poly(z, 2, raw=TRUE) + g"
    found, _ = from_cells(formula, source(data.assign(x=data.x + 1e9)), [])
    x, z = data.x, data.z
    terms = (
        (0, x, x * x),
        (0, z, z * z),
        (data.g, 1 + 0 * x),
        (0, x * z, x * x * z, x * z * z, (x * z) ** 2),
    )
    assert found == pytest.approx(from_rows(data.y, *terms), rel=1e-9)


def test_values_are_those_of_r():
    x = np.arange(1.0, 6)
    formula = "y ~ poly(x, 3) + scale(x) + center(x):sin(2*pi*x/12) + I(-x^2 + 1e-1)"
    model, cells = read_model(formula, {"x": x, "y": x})
    design = make_design(model, cells.layout)
    polynomials = np.array([[-2, -1, 0, 1, 2], [2, -1, -2, -1, 2], [-1, 2, 0, -2, 1]]).T
    expected = {
        "poly(x, 3)": polynomials / np.linalg.norm(polynomials, axis=0),
        "scale(x)": (x - 3) / x.std(ddof=1),
        "I(-x^2 + 1e-1)": 0.1 - x**2,
        "center(x):sin(2 * pi * x/12)": (x - 3) * np.sin(np.pi * x / 6),
    }
    assert [term.name for term in model.terms] == list(expected)
    for name, values in expected.items():
        assert design.columns(model.term(name))[cells.rows.cell].squeeze() == pytest.approx(values)
    assert cells.covariates["poly(x, 3)"] == pytest.approx(expected["poly(x, 3)"])


def test_rows_are_never_compressed_and_compressed_cells_keep_the_combinations(monkeypatch):
    monkeypatch.setattr(covariates, "MOST_PLAIN_CELLS", 1)
    data = sample(200)
    model, layout, rows, _ = read_model_rows("y ~ g + d", data, covariates="d")
    assert layout.size == len(data.groupby(["g", "d"]))
    assert layout.columns(["d"])[rows.cell, 0] == pytest.approx(data.d)
    cells = read_model(model.formula, data, covariates="d")[1]
    members = cells.layout.grouping(["g"]).members[cells.combinations.cell]
    assert [int(cells.layout.cell(cell)[0]) for cell in members] == data.g.tolist()


def test_a_given_layout_stays_exact():
    model = parse_model("A + x*z", covariates=["x", "z"])
    cells = {("a", 1, "t"): 2, ("a", Fraction(1, 3), 2): "n", ("b", 0.1, 5): 1}
    design = make_design(model, layout_from_mapping(cells, model.factors, model.covariates))
    t, n = sympy.symbols("t n")
    assert design.columns(model.term("z:x"))[:, 0].tolist() == [t, sympy.S(2) / 3, sympy.S.Half]
    half = design.columns(model.term("x:z"), centred=["z"])[1, 0]
    assert sympy.cancel(half - (2 - (2 * t + 2 * n + 5) / (n + 3)) / 3) == 0
    table = {"A": ["a", "a", "b"], "x": [0, 4, 1], "n": [3, 1, 4]}
    for given in (table, {("a", 0): 3, ("a", 4): 1, ("b", 1): 4}):
        layout = read_model_layout("A + poly(x, 1)", given)[1]
        assert layout.columns(["poly(x, 1)"])[:, 0] * 12**0.5 == pytest.approx([-1, 3, 0])


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ log(x)", r"above 0, but x is -2 in (row 3|a row)"),
        ("sqrt(x) ~ A", "0 or more, but x is -2"),
        ("y ~ I(1/(x - 1))", "infinite or undefined"),
        ("y ~ poly(x, 3)", "there are 3. Use a degree of 2"),
        ("y ~ I(k)", "same value in every row"),
        ("y ~ scale(k)", "same value in every row"),
        ("y ~ sqrt(A)", "A must hold numbers"),
        ("y ~ I(far)", "is infinite"),
    ],
)
@pytest.mark.parametrize("source", ["plain", "polars"], indirect=True)
def test_bad_covariates(source, formula, words):
    data = {"A": list("aabb"), "x": [1, 5, -2, 1], "k": [0.1] * 4, "far": [1, np.inf, 2, 3]}
    with pytest.raises(DataError, match=words):
        read_model(formula, source(pd.DataFrame(data | {"y": [1, 2, 3, 5]})))


def test_summaries_cannot_serve():
    data = {"x": [1, 2], "n": [3, 3], "mean": [1, 2], "sd": [1, 1]}
    with pytest.raises(DataError, match="x needs the observations"):
        read_model("y ~ x", data, covariates="x")


@pytest.mark.parametrize("source", ["plain", "polars", "duckdb"], indirect=True)
def test_dates(source, saved):
    days = [datetime.datetime(1970, 1, day) for day in (2, 3, 7)]
    frame = source(pd.DataFrame({"t": days, "y": [1, 2, 4]}))
    for data in (frame, saved("t,y\n1970-01-02,1\n1970-01-03,2\n1970-01-07,4\n")):
        cells = read_model("y ~ t", data, covariates="t")[1]
        assert cells.layout.centres["t"] == pytest.approx(3)
        assert "days since 1970-01-01" in cells.notes[-1]


def test_the_data_settle_slopes_and_calls(saved):
    path = saved("plant height,soil type,week,g\n1,a,1,1\n2,b,2,1\n4,a,3,2\n3,b,5,2\n")
    model = read_model("plant height ~ C(soil type) + week + (week + soil type|g)", path)[0]
    assert (list(model.covariates), model.factors) == (["week"], ("soil type", "g"))
    assert not read_model("plant height ~ (factor(week)|g)", path)[0].covariates
    with pytest.raises(DataError, match=r"Did you mean week \+ g"):
        read_model("plant height ~ week g", path)


def test_arithmetic_that_looks_like_nesting(tmp_path):
    data = sample(20)
    data.to_parquet(path := tmp_path / "data.parquet")
    for text, values in [("x - z", data.x - data.z), ("-x", -data.x), ("y/z", data.y / data.z)]:
        cells = read_model(f"y ~ I({text})", path)[1]
        assert cells.covariates[f"I({text})"][:, 0] == pytest.approx(values)


def hints(formula, data):
    model, cells = read_model(formula, data)
    design = make_design(model, cells.layout)
    return *numeric_factor_notes(design), reused_label_hints(design, cells)


def test_hints():
    rng = np.random.default_rng(0)
    arm, rat, visit = np.indices((3, 6, 2)).reshape(3, -1)
    data = {"arm": arm + 1, "rat": rat, "visit": visit, "start": rng.integers(20, 70, 36)}
    blocks = data | {"y": 3 * rng.normal(size=6)[rat] + rng.normal(size=36)}
    notes, [warning], reused = hints("y ~ arm + factor(visit) + start + (1|rat)", blocks)
    assert ([note.split()[0] for note in notes], reused) == (["arm"], ())
    assert 'covariates=["start"] (--covariate start)' in warning
    assert hints("y ~ arm*visit + (1|rat)", blocks)[2] == ()
    units = data | {"y": 3 * rng.normal(size=(3, 6))[arm, rat] + rng.normal(size=36)}
    [hint] = hints("y ~ arm*visit + (1|rat)", units)[2]
    assert "(1|arm:rat)" in hint
    assert hints("y ~ arm*visit + (1|arm:rat)", units)[2] == ()


def test_published_models_get_the_names_and_order_of_r():
    if not (folder := REFERENCE.parent / "census").exists():
        pytest.skip("The census is not in ../shared/census")
    for case in json.loads((folder / "cases.json").read_text()):
        if case["covariates"]:
            path, known = folder / case["file"], case["lmerTest"]
            model, cells = read_model(case["formula"], path, covariates=case["covariates"])
            assert [term.name for term in model.fixed_terms] == list(known["satterthwaite"])
            assert cells.layout.rows == known["n"]


def test_stand_ins_replace_many_cells_but_not_the_occasions_of_repeated_measures():
    rng = np.random.default_rng(3)
    unit, time = np.divmod(np.arange(600), 10)
    data = {"g": unit, "time": time, "x": rng.normal(size=600), "y": rng.normal(size=600)}
    assert read_model("y ~ x + (x|g)", data)[1].layout.size == 120
    assert read_model("y ~ time + (time|g)", data)[1].layout.size == 600


def test_unweighted_sums_of_squares_count_the_true_cells(source):
    data = sample(400)
    cells = data.groupby(["g", "d"]).y.agg(["mean", "size"]).reset_index()
    harmonic = 1 / (1 / cells["size"]).mean()
    expected = harmonic * np.cov(cells.d, cells["mean"])[0, 1] ** 2 / cells.d.var()
    table = numeric.anova("y ~ d + g", source(data), ss="unweighted", covariates="d")
    assert table["d"].ss == pytest.approx(expected * (len(cells) - 1), rel=1e-9)


@pytest.mark.parametrize(("low", "outside"), [(-1, False), (0.5, True)])
@without_dask
def test_a_zero_lies_outside_the_rows_and_not_outside_their_stand_ins(source, low, outside):
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"A": list("abc") * 100, "x": rng.uniform(low, 10, 300)})
    table = numeric.anova("y ~ A*x", source(data.assign(y=rng.normal(size=300))), covariates="x")
    assert any("outside the data" in warning for warning in table.warnings) == outside


@without_dask
def test_stand_ins_have_the_spread_of_the_rows(source):
    data = sample()
    layout = read_model("y ~ g + x", source(data), covariates="x")[1].layout
    assert layout.spread("x") == pytest.approx([data.x.std(ddof=0)])


def test_unequal_variances_are_seen_in_the_true_cells():
    rng = np.random.default_rng(0)
    g, dose = np.divmod(np.repeat(np.arange(300), rng.integers(1, 8, 300)), 10)
    data = {"g": g, "dose": dose, "y": rng.normal(size=len(g)) * np.exp(0.2 * dose)}
    assert read_model("y ~ dose + (1|g)", data, covariates="dose")[1].compressed
    table = numeric.anova("y ~ dose + (1|g)", data, covariates="dose")
    assert any("Bartlett" in warning for warning in table.warnings)
