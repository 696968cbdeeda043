"""A test's label says what it tests, and nothing is called exact that is not."""

import numpy as np
import pandas as pd
import pytest

import numeric
from derive.errors import ModelError
from tests.support import fault, printed


@pytest.fixture(scope="module")
def dropouts():
    model = "y ~ base*visit + arm*visit + (0+visit|id)"
    return numeric.anova(model, fault("dropouts"), covariates="base")


def test_the_error_term_has_no_test(dropouts):
    assert dropouts["visit:id"].recommended is None and dropouts["visit:id"].test is None


def test_tables_that_differ_on_df_say_why(dropouts):
    line = dropouts["base:visit"]
    assert (line.df, line.recommended.df1) == (0, 2)
    assert any(note.startswith("base:visit has 0 df in the Type III") for note in dropouts.notes)


def test_an_error_with_unequal_variances_has_no_exact_interval_or_ratio(dropouts):
    assert not any(component.exact for component in dropouts.components)
    data = pd.read_csv(fault("dropouts")).assign(rater=lambda rows: np.arange(len(rows)) % 4)
    with pytest.raises(ModelError, match="are correlated"):
        numeric.ratio_test("y ~ visit + (visit|id) + (1|rater)", data, "rater")


@pytest.mark.parametrize(
    ("model", "ss", "p", "ending"),
    [
        ("y ~ batch*month", 1, "5.7e-10", "ignoring month"),
        ("y ~ month*batch", 1, None, "weighted by their counts)"),
        ("y ~ batch*month", 2, "0.6304", "at month = 0"),
        ("y ~ batch*month", 3, "0.6304", "at month = 0"),
    ],
)
def test_only_a_test_that_is_adjusted_for_the_slopes_is_at_zero(model, ss, p, ending):
    result = numeric.anova(model, fault("stability"), ss, covariates="month")
    assert p is None or result["batch"].p == printed(p)
    assert result["batch"].recommended.hypothesis.endswith(ending)
    assert ("month = 0" in str(result)) == (ss != 1)


def test_interactions_that_are_confounded_leave_no_marginal_mean():
    """At A = 1, B and C go together, so no weights give a mean over both of them."""
    cells = [(0, b, c) for b in range(2) for c in range(3)] + [(1, 0, 0), (1, 1, 1), (1, 1, 2)]
    data = dict(zip("ABC", np.repeat(cells, 2, axis=0).T, strict=True))
    result = numeric.anova("y ~ A/B + A*C", data | {"y": np.random.default_rng(0).normal(size=18)})
    assert "not the marginal hypothesis" in result["A"].recommended.hypothesis
    assert any(warning.startswith("The hypothesis of A has changed") for warning in result.warnings)
