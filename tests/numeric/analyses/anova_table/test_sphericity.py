"""Sphericity with several factors within subjects.

afex_sphericity.csv holds ``summary(aov_car(model, data))`` of afex 1.5.1, less the `dropped` rows.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import numeric
from tests.support import fault

AFEX = pd.read_csv(fault("afex_sphericity"), dtype={"dropped": str}).fillna({"dropped": ""})
CASES = dict(list(AFEX.groupby(["data", "dropped", "model"])))


def mauchly_p(W, p, df, slip):
    """Box's expansion for p contrasts. For `slip`, which should be p, afex counts occasions."""
    rho = 1 - (2 * p**2 + p + 2) / (6 * p * df)
    weight = (p + 2) * (p - 1) * (p - 2) * (2 * p**3 + 6 * p**2 + 3 * slip + 2) / 288
    first, second = stats.chi2.sf(-df * rho * np.log(W), p * (p + 1) / 2 + np.array([-1, 3]))
    return first + weight / (df * p * rho) ** 2 * (second - first)


@pytest.mark.parametrize(("name", "dropped", "model"), CASES)
def test_every_term_within_subjects_is_as_in_afex(name, dropped, model):
    data = pd.read_csv(fault(name)).drop([int(row) - 1 for row in dropped.split()])
    result, expected = numeric.anova(model, data), CASES[name, dropped, model]
    occasions = data[[factor for factor in "ABC" if factor in model]].nunique()
    assert sum(line.sphericity is not None for line in result.terms) == len(expected)
    for row in expected.itertuples():
        check = result[row.term].sphericity
        p = np.prod([size - 1 for factor, size in occasions.items() if factor in row.term])
        assert check.unit == "id"
        assert (
            *(check.F, check.greenhouse_geisser, check.greenhouse_geisser_p),
            *(check.huynh_feldt, check.huynh_feldt_p),
        ) == pytest.approx((row.F, row.gg, row.gg_p, min(row.hf, 1), row.hf_p), rel=1e-6, abs=0)
        tails = [mauchly_p(row.W, p, check.df2 / p, slip) for slip in (p, occasions.prod())]
        assert [check.p, row.mauchly] == pytest.approx(tails, rel=1e-6, abs=0)


def test_the_remedy_frees_every_factor_within_subjects():
    (warning,) = numeric.anova("y ~ A*B + Error(id/(A*B))", fault("two_within_3x4")).warnings
    assert "(A*B|id)" in warning
    assert numeric.anova("y ~ A*B + (A*B|id)", fault("two_within_3x4"))["A:B"].recommended.exact


def test_a_factor_left_out_of_the_bar_is_still_checked():
    result = numeric.anova("y ~ A*B + (A|id) + (1|B:id)", fault("two_within_3x4"))
    assert result["A"].sphericity is None
    assert result["B"].sphericity.greenhouse_geisser == pytest.approx(
        CASES["two_within_3x4", "", "y ~ A*B + Error(id/(A*B))"].set_index("term").gg["B"]
    )


def test_a_subplot_factor_is_checked_within_the_whole_plots():
    result = numeric.anova("mass ~ water*cultivar + Error(block/water)", fault("split_plot"))
    line = result["cultivar"]
    assert line.sphericity.unit == "water:block"
    assert line.sphericity.df2 == line.recommended.df2
