"""Huh and Li's tests, against their paper and a dense computation."""

import numpy as np
import pytest
from scipy import stats

import numeric
from derive import ModelError, OptionError
from tests.dense import Dense, projector, random_case
from tests.support import printed, reference

TWO_WAY = "y ~ (1|A) + (1|B) + (1|A:B)", reference("twoway_simulated")


def test_the_papers_example():
    joint = numeric.joint_ratio_test(*TWO_WAY, {"A": 1, "B": 1, "A:B": 0})
    assert (joint.F, joint.df1, joint.df2) == (printed("0.60431"), 19, 33)
    assert joint.p == pytest.approx(2 * stats.f.cdf(joint.F, 19, 33))
    assert numeric.ratio_test(*TWO_WAY, "A:B", 0).F == printed("0.589965")
    half = numeric.ratio_test(*TWO_WAY, "B:A", 0.5)
    assert (half.F, half.df1, half.df2) == (printed("0.267143"), 12, 33)
    assert (half.lower, half.upper, half.icc_upper) == (0, printed("0.296810"), None)


@pytest.mark.parametrize(
    ("term", "restricted", "lower", "upper"),
    [("position:spool", False, "1.63331", "13.05108"), ("spool", True, "1.24253", "9.25337")],
)
def test_filament_intervals(term, restricted, lower, upper):
    model, data = "tension ~ position*spool", reference("filaments")
    result = numeric.ratio_test(model, data, term, random=["spool"], restricted=restricted)
    assert (result.lower, result.upper) == (printed(lower), printed(upper))


def test_the_intraclass_correlation_beside_fixed_terms():
    result = numeric.ratio_test(
        "weight ~ line + damage + (1|sire)", reference("harville_lamb"), "sire"
    )
    assert (result.F, result.df1, result.df2) == (printed("1.614496"), 18, 37)
    assert (result.lower, result.upper) == (0, printed("1.799002"))
    assert result.icc_upper == pytest.approx(1.799002 / 2.799002)


def generalized_ss(y, X, V):
    W = np.linalg.inv(np.linalg.cholesky(V))
    return np.sum(np.square(W @ y - projector(W @ X) @ W @ y))


@pytest.mark.parametrize("seed", [s for s in range(40) if random_case(s).random])
def test_both_tests_are_generalized_sums_of_squares(seed):
    case, rng = random_case(seed), np.random.default_rng(seed)
    dense, y = Dense(case), rng.normal(size=len(case.rows))
    random = {name: V for name, V in dense.V.items() if name != "Residual"}
    arguments = case.formula, case.data(y)
    _, df2, _ = dense.table(1)["Residual"]
    mse = y @ dense.forms(1)["Residual"] @ y / df2
    outside = generalized_ss(y, np.hstack([dense.X, *random.values()]), dense.identity)

    ratios = {name: float(rng.choice([0, 0.3, 50])) for name in random}
    joint = numeric.joint_ratio_test(*arguments, ratios, **case.options)
    V = dense.identity + sum(ratios[name] * random[name] for name in random)
    assert joint.F * joint.df1 * mse == pytest.approx(generalized_ss(y, dense.X, V) - outside)

    *others, finest = random
    X = np.hstack([dense.X, *(random[name] for name in others)])
    if np.allclose(projector(X) @ random[finest], random[finest]):
        with pytest.raises(ModelError, match="absorbed"):
            numeric.ratio_test(*arguments, finest, **case.options)
        return
    single = numeric.ratio_test(*arguments, finest, 2.5, **case.options)
    numerator = generalized_ss(y, X, dense.identity + 2.5 * random[finest]) - outside
    assert single.F * single.df1 * mse == pytest.approx(numerator)
    if single.upper:
        assert numeric.ratio_test(
            *arguments, finest, single.upper, **case.options
        ).p == pytest.approx(0.975)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: numeric.ratio_test(*TWO_WAY, "A", 1), ModelError, "A is absorbed by A:B"),
        (lambda: numeric.ratio_test(*TWO_WAY, "A:C", 1), ModelError, "Did you mean 'A:B'"),
        (lambda: numeric.ratio_test(*TWO_WAY, "A:B", -1), OptionError, "not negative"),
        (lambda: numeric.ratio_test("y ~ A + (1|B)", TWO_WAY[1], "A"), ModelError, "fixed"),
        (lambda: numeric.joint_ratio_test(*TWO_WAY, {"A": 1}), OptionError, "Add B and A:B"),
    ],
)
def test_mistakes(call, error, words):
    with pytest.raises(error, match=words):
        call()
