"""A study, drawn as cell summaries, against closed forms and against simulated rows."""

import json

import numpy as np
import pytest
from scipy import stats

import numeric
from derive.errors import ExactfError

LOPSIDED = {(1, 1): 1, (1, 2): 1, (2, 1): 1, (2, 2): 1, (3, 1): 30, (3, 2): 30}
VARIANCES = {"A": 2, "A:B": 1, "Residual": 1}


def test_balanced_rates_match_the_closed_forms():
    result = numeric.study(
        "A + (1|A:B)",
        levels={"A": 3, "B": 4},
        replicates=2,
        variances={"A:B": 0.5, "Residual": 1},
        effects=[-1, 0, 1],
    )
    powers = {
        "A": stats.ncf.sf(stats.f.isf(0.05, 2, 9), 2, 9, 8 * 2 / 2),
        "A:B": stats.f.sf(stats.f.isf(0.05, 9, 12) / 2, 9, 12),
    }
    for name, power in powers.items():
        rates = result[name].test
        assert rates == result[name].classical
        assert abs(rates.size - 0.05) < 4 * rates.size_error
        assert abs(rates.power - power) < 4 * rates.power_error
        assert rates.power_error == pytest.approx(np.sqrt(power * (1 - power) / 10_000), rel=0.02)


def test_the_classical_test_misses_its_size_as_it_does_on_rows():
    line = numeric.study("(1|A/B)", LOPSIDED, "A", variances=VARIANCES)["A"]
    data = numeric.simulate("(1|A/B)", LOPSIDED, variances=VARIANCES | {"A": 0}, seed=1)
    on_rows = np.mean(numeric.prepare("(1|A/B)", data)(data.draw(10_000)).classical_p["A"] <= 0.05)
    assert abs(line.classical.size - on_rows) < 6 * line.classical.size_error
    assert abs(line.classical.size - 0.05) > 6 * line.classical.size_error
    assert abs(line.test.size - 0.05) < 4 * line.test.size_error
    assert (line.test.exact, line.classical.exact) == (True, False)


def test_it_is_seeded_and_renders():
    first, again, other = (
        numeric.study("(1|A/B)", LOPSIDED, variances=VARIANCES, simulations=500, seed=seed)
        for seed in (None, None, 1)
    )
    assert first == again and first.terms != other.terms
    assert [line["term"] for line in json.loads(first.render("json"))["terms"]] == ["A", "A:B"]
    assert len(first.render("csv").splitlines()) == 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"simulations": 0}, "simulations must be"),
        ({"alpha": 1}, "alpha must lie"),
        ({"term": "C"}, "no term 'C'"),
        ({"variances": VARIANCES | {"Residual": 0}}, "some error"),
        ({"variances": VARIANCES | {"A": 1e30}}, "too extreme"),
        ({"term": "A:B", "layout": dict.fromkeys(LOPSIDED, 1)}, "A:B has no test"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ExactfError, match=message):
        numeric.study("(1|A/B)", **{"layout": LOPSIDED, "variances": VARIANCES} | changes)
