"""Partial eta squared, against each term's own error."""

import numpy as np
import pytest

import numeric
from tests.support import EXAMPLES

ID, TIME, DOSE = np.indices((11, 3, 2)).reshape(3, -1)
ROW = np.arange(66.0)
UNEQUAL_GROUPS = {
    "id": ID,
    "time": TIME,
    "dose": DOSE,
    "group": np.where(ID < 4, "p", "q"),
    "sex": np.where(ID % 3 == 0, "f", "m"),
    "y": np.round(3 * np.sin(ROW**2) + 2 * np.cos(ID**2) + ROW % 6 / 2 + (ID < 4), 2),
}
MODEL = "y ~ group*sex*time*dose + (1|id) + (1|id:time) + (1|id:dose)"

# afex 1.5.1, of Types III and II: aov_ez("id", "y", data, between = c("group", "sex"),
# within = c("time", "dose"), type = type, anova_table = list(es = "pes"))
AFEX = {
    "group": (0.000016280, 0.000093759),
    "sex": (0.061843143, 0.057527089),
    "group:sex": (0.005875185, 0.005875185),
    "time": (0.354118786, 0.331457733),
    "group:time": (0.122299336, 0.146992013),
    "dose": (0.709884008, 0.791349051),
    "sex:dose": (0.110254555, 0.009832969),
    "time:dose": (0.054991679, 0.009969162),
    "sex:time:dose": (0.443719501, 0.414995844),
    "group:sex:time:dose": (0.331208170, 0.331208170),
}


@pytest.mark.parametrize("ss", [3, 2])
def test_it_is_that_of_afex(ss):
    result = numeric.anova(MODEL, UNEQUAL_GROUPS, ss)
    for term, values in AFEX.items():
        assert result[term].eta_squared == pytest.approx(values[3 - ss], abs=1e-9), term
    assert result["id"].eta_squared is result["Residual"].eta_squared is None


def test_a_test_with_no_single_error_has_none():
    result = numeric.anova("tension ~ position*spool", EXAMPLES / "filaments.csv", random=["spool"])
    assert result["position"].recommended.method == "calibrated"
    assert result["position"].eta_squared is None
    assert "eta^2" not in result.render()
    result = numeric.anova("y ~ group*factor(time) + (factor(time)|id)", UNEQUAL_GROUPS)
    assert result["time"].recommended.method == "Hotelling"
    assert any("No partial eta squared for factor(time) and" in note for note in result.notes)
    frame = result.to_frame().set_index("term")
    assert np.isnan(frame["eta_squared"]["factor(time)"])
    assert frame["eta_squared"]["group"] == result["group"].eta_squared > 0
    assert frame["p"]["factor(time)"] == result["time"].p
    assert f"{result['group'].eta_squared:.3f}" in result.render()
    assert result.render("csv").splitlines()[0].endswith(",eta_squared")
