"""Published tables: SAS's, the textbooks' and the papers'. Each is matched to its last digit."""

import csv

import pytest

import numeric
from tests.support import printed, reference

EFFICIENCY = "efficiency ~ (1|plant) + (1|plant:worker) + (1|plant:site) + (1|plant:worker:site)"


def run(name, model, **options):
    return numeric.anova(model, reference(name), **options)


def check_ems(line, **coefficients):
    """Keywords spell a term with underscores for its colons."""
    expected = {name.replace("_", ":"): printed(value) for name, value in coefficients.items()}
    assert line.ems == expected | {"Residual": 1}


def estimates(result):
    return [component.estimate for component in result.components]


def all_printed(text):
    return [printed(figure) for figure in text.split()]


def test_filaments_unrestricted():
    """Lencina and Singer's data; the figures come from a separate dense implementation."""
    result = run("filaments", "tension ~ position*spool", random=["spool"])
    assert [line.df for line in result.terms] == [1, 11, 11, 54]
    assert [line.ss for line in result.terms] == all_printed(
        "245.38176 60.59398 37.62612 13.550833"
    )
    check_ems(result["position"], position_spool="3.03158")
    check_ems(result["spool"], position_spool="3.15679", spool="6.31358")
    check_ems(result["position:spool"], position_spool="3.15679")
    assert result["position:spool"].test.F == printed("13.630899")
    position, spool = result["position"].test, result["spool"].test
    assert (position.method, position.df1, position.df2) == ("equalized", 1, 11)
    assert (spool.method, spool.df1, spool.df2, spool.randomized) == ("equalized", 11, 11, True)
    # Quantiles of 4,000 draws carry a Monte Carlo error of about 0.005 and 1%.
    assert (spool.draws.p_lower, spool.draws.p_upper) == pytest.approx((0.17, 0.46), abs=0.015)
    from scipy.stats import f

    limits = f.isf([position.draws.p_upper, position.draws.p_lower], 1, 11)
    assert limits == pytest.approx([58.9, 84.1], rel=0.02)
    assert not result["spool"].classical.exact


def test_filaments_restricted():
    result = run("filaments", "tension ~ position*spool", random=["spool"], restricted=True)
    check_ems(result["spool"], spool="6.31358")
    test = result["spool"].test
    assert (test.F, test.df1, test.df2) == (printed("21.951518"), 11, 54)
    assert test.exact and not test.randomized and test == result["spool"].classical


def test_machine_type_three():
    """Milliken and Johnson, by SAS PROC GLM."""
    result = run("machine_unbalanced", "rating ~ machine*person", random=["person"])
    assert [line.df for line in result.terms] == [2, 5, 10, 26]
    sums = all_printed("1238.197626 1011.053834 404.315028 22.686667")
    assert [line.ss for line in result.terms] == sums
    check_ems(result["machine"], machine_person="2.137")
    check_ems(result["person"], machine_person="2.2408", person="6.7224")
    check_ems(result["machine:person"], machine_person="2.3162")
    for term, figures in [("machine", "16.57 10.036 .0007"), ("person", "5.17 10.015 .0133")]:
        test = result[term].classical
        assert [test.F, test.df2, test.p] == all_printed(figures)
    assert result["machine:person"].test.F == printed("46.34")
    assert estimates(result) == all_printed("24.2571 17.0791 0.8726")
    person = result["person"].test
    assert (person.df1, person.df2) == (5, 10)
    assert (person.draws.p_lower, person.draws.p_upper) == pytest.approx((0.0046, 0.022), rel=0.06)


def test_machine_type_one():
    result = run("machine_unbalanced", "rating ~ machine*person", random=["person"], ss=1)
    assert [line.ss for line in result.terms[:2]] == all_printed("1648.664722 1008.763583")
    check_ems(result["machine"], machine_person="2.6115", person="0.1569")
    check_ems(result["person"], machine_person="2.5866", person="7.219")
    assert result["machine"].fixed == ("machine",)
    assert "Type III" in result["machine"].test.hypothesis
    assert "Type I:" in result["machine"].classical.hypothesis


def test_efficiency():
    """Milliken and Johnson."""
    result = run("efficiency", EFFICIENCY)
    plant, worker, site, both, _ = result.terms
    assert [line.df for line in result.terms] == [2, 6, 9, 18, 82]
    squares = all_printed("1933.164549 324.942651 67.811366 106.738256 4.983134")
    assert [line.ms for line in result.terms] == squares
    check_ems(
        plant,
        plant_worker_site="2.2998",
        plant_site="6.8995",
        plant_worker="9.1993",
        plant="27.598",
    )
    check_ems(worker, plant_worker_site="2.3633", plant_worker="9.4533")
    check_ems(site, plant_worker_site="2.6823", plant_site="8.0468")
    check_ems(both, plant_worker_site="2.8569")
    for line, figures in [(plant, "6.71 4.7631"), (worker, "3.64 18.352"), (site, "0.67 18.11")]:
        assert [line.classical.F, line.classical.df2] == all_printed(figures)
    assert both.test.F == printed("21.42")
    assert estimates(result) == all_printed("59.6007 24.9422 -4.0644 35.6167 4.9831")
    assert not plant.test.exact and "no chain" in plant.test.reason
    assert worker.test.exact and site.test.exact
    assert any("Negative" in note and "plant:site" in note for note in result.notes)


def test_hemmerle_hartley():
    """SAS PROC VARCOMP."""
    result = run("hemmerle_hartley", "y ~ a*b", random=["b"], ss=1)
    assert estimates(result) == all_printed("1448.4 27.42659 78.63333")


def test_turnip():
    """Snedecor and Cochran."""
    result = run("turnip", "calcium ~ (1|plant/leaf)")
    assert [line.test.F for line in result.terms[:2]] == all_printed("7.67 49.41")
    assert estimates(result) == all_printed("0.365223 0.161060 0.006654")
    assert all(line.test == line.classical and line.test.exact for line in result.terms[:2])


def test_coffee():
    """Milliken and Johnson."""
    state, city, _ = run("coffee", "price ~ (1|state/city)", ss=1).terms
    check_ems(state, state_city="5.3113", state="14.967")
    check_ems(city, state_city="4.9518")
    assert [state.classical.F, state.classical.df2] == all_printed("2.40 9.9")


def test_lamb_weights():
    """Harville and Fenech's data: the sires are nested in the lines by their labels alone."""
    result = run("harville_lamb", "weight ~ line + damage + (1|sire)")
    test = result["sire"].test
    assert (test.F, test.df1, test.df2) == (printed("1.614496"), 18, 37)
    assert result["line"].df == 4 and result["line"].test.exact


def test_gauge():
    """Montgomery."""
    free = run("montgomery_gauge", "y ~ part*operator", random=["part"])
    tied = run("montgomery_gauge", "y ~ part*operator", random=["part"], restricted=True)
    assert [free["part"].test.F, tied["part"].test.F] == all_printed("87.65 62.92")
    assert estimates(free)[1] == printed("-0.1399")


def test_turbine():
    """Montgomery."""
    options = {"model": "drop ~ temp*operator*gauge", "random": ["operator", "gauge"]}
    tied = run("montgomery_turbine", restricted=True, **options)
    ratios = [tied[term].test.F for term in ("operator", "gauge", "operator:gauge")]
    assert ratios == all_printed("4.05 0.10 1.63")
    for test, figures in [
        (tied["temp"].test, "2.30 2 6.97"),
        (run("montgomery_turbine", **options)["operator"].test, "0.63 3 7.09"),
    ]:
        assert [test.F, test.df1, test.df2] == all_printed(figures)
        assert not test.exact


def test_oats():
    """Yates."""
    result = run("yates_oats", "yield ~ variety*nitrogen + (1|block) + (1|block:variety)")
    tests = [line.test for line in result.terms[:3]]
    assert [test.F for test in tests] == all_printed("1.485 37.686 0.303")
    assert (tests[0].df1, tests[0].df2) == (2, 10)


def test_empty_cells():
    """Searle's data, by R's sasLM."""
    fixed = run("searle_empty_cells", "weight ~ treatment*variety")
    assert [line.ss for line in fixed.terms[:3]] == all_printed("12.471 34.872 34.714")
    assert [line.df for line in fixed.terms[:3]] == [2, 3, 2]
    assert any(note.startswith("Empty cells: 4 of the 12") for note in fixed.notes)
    free = run("searle_empty_cells", "weight ~ treatment*variety", random=["treatment", "variety"])
    coefficients = [line.ems["treatment:variety"] for line in free.terms[:3]]
    assert coefficients == all_printed("2.016807 2.058524 1.984127")


def test_pesticide():
    """Sahai and Ojeda, by R's sasLM."""
    model = "residue ~ (1|plot/sample/subsample)"
    assert run("pesticide_residue", model, ss=1)["plot"].ss == printed("1.84041")
    result = run("pesticide_residue", model)
    sums = [result[term].ss for term in ("plot", "plot:sample", "Residual")]
    assert sums == all_printed("1.78686 0.99175 0.22085")


def test_staggered_polymer():
    """Lawson."""
    lot, box, prep, _ = run("polymer_staggered", "strength ~ (1|lot/box/prep)", ss=1).terms
    assert list(lot.ems.values()) == pytest.approx([4, 5 / 2, 3 / 2, 1])
    assert list(box.ems.values()) == pytest.approx([3 / 2, 7 / 6, 1])
    assert list(prep.ems.values()) == pytest.approx([4 / 3, 1])


def test_staggered_without_residual():
    """Snee, by R's sasLM."""
    result = run("snee_staggered", "y ~ (1|day/machine/analyst/test)", ss=1)
    assert [line.ss for line in result.terms[:4]] == all_printed("365.58 196.59 118.80 70.30")
    assert (result["Residual"].df, result["Residual"].ms) == (0, None)
    assert result.terms[2].test.exact and result.terms[3].test is None
    assert any("cannot be told apart" in note for note in result.notes)


@pytest.mark.parametrize("sample", range(1, 10))
def test_assay(sample):
    """The realData set of R's VCA, against SAS's Type I components."""

    def rows(name):
        with reference(name).open() as file:
            return [row for row in csv.DictReader(file) if row["PID"] == str(sample)]

    observed = rows("assay")
    data = {column: [row[column] for row in observed] for column in observed[0]}
    result = numeric.anova("y ~ (1|lot/calibration/day/run)", data, ss=1)
    assert estimates(result) == [printed(row["Estimate"]) for row in rows("assay_sas")]
