"""The tail of a sum of chi-squares against closed forms, from the centre out to 1e-100."""

from fractions import Fraction
from math import inf, nan, prod

import mpmath
import numpy as np
import pytest
from scipy import special, stats

from derive.errors import ExactfError, OptionError
from numeric import chi_square_sum_tail

TAILS = [1 - 1e-6, 0.9, 0.5, 0.3, 0.05, 1e-4, 1e-8, 1e-12, 1e-30]


def agrees(tail, exact, relative=1e-9):
    assert tail.p == pytest.approx(exact, rel=relative, abs=0)
    assert tail.error < min(1e-9, 1e-6 * exact)


@pytest.mark.parametrize("df", [0.5, 1, 2, 3, 11, 1000, 10**6])
@pytest.mark.parametrize("weight", [1, 1e-150, 3e150])
def test_chi_square_tails(df, weight):
    for p in [*TAILS, 1e-100]:
        x = special.chdtri(df, p)
        agrees(chi_square_sum_tail([weight], weight * x, df), special.chdtrc(df, x))


@pytest.mark.parametrize("df", [1, 2, 7, 1000])
def test_lower_tails_through_a_negative_weight(df):
    for p in TAILS:
        x = 2 * special.gammaincinv(df / 2, p)
        agrees(chi_square_sum_tail([-1], -x, df), special.chdtr(df, x))


@pytest.mark.parametrize("df1", [1, 2, 5, 300, 10**5])
@pytest.mark.parametrize("df2", [1, 2, 5, 300, 10**5])
def test_f_tails(df1, df2):
    for p in TAILS:
        share = special.betaincinv(df2 / 2, df1 / 2, p)
        if share < 1:
            tail = chi_square_sum_tail([share, share - 1], 0, [df1, df2])
            agrees(tail, special.betainc(df2 / 2, df1 / 2, share))


@pytest.mark.parametrize("df2", [10**7, 10**9, 10**12])
@pytest.mark.parametrize("f", [0.01, 1, 3, 28])
def test_two_df_over_a_huge_df(df2, f):
    exact = np.exp(-df2 / 2 * np.log1p(2 * f / df2))
    agrees(chi_square_sum_tail([1 / 2, -f / df2], 0, [2, df2]), exact)


def partial_fractions(weights, x):
    """On 2 df each, the sum is a signed mixture of exponentials. Computed to 120 digits."""
    weights = [Fraction(weight) for weight in weights]
    with mpmath.workdps(120):
        total = mpmath.mpf(0)
        for w in weights:
            if (w > 0) == (x >= 0):
                share = prod(w / (w - other) for other in weights if other != w)
                decay = mpmath.exp(-mpmath.mpf(x) / (2 * float(w)))
                total += decay * share.numerator / share.denominator
        return float(total if x >= 0 else 1 - total)


@pytest.mark.parametrize("seed", range(40))
def test_widely_spread_weights_of_both_signs_and_the_error_estimate(seed):
    rng = np.random.default_rng(seed)
    size, decades = rng.integers(2, 9), rng.choice([0.2, 2, 12])
    weights = rng.choice([-1, 1], size) * 10 ** rng.uniform(-decades, decades, size)
    weights[0] = abs(weights[0])
    for x in [0, *(rng.choice(weights, 3) * 10 ** rng.uniform(-3, 1, 3)), 55 * weights.max()]:
        tail, exact = chi_square_sum_tail(weights, x, 2), partial_fractions(weights, x)
        if exact > 1e-300:
            agrees(tail, exact)
            assert abs(tail.p - exact) <= tail.error


@pytest.mark.parametrize("x", [10, 17, 30, 75])
def test_thousands_of_weights(x):
    """The largest of n exponentials is a sum of exponentials with weights 1/k (Renyi)."""
    size = 3000
    exact = -np.expm1(size * np.log1p(-np.exp(-x / 2)))
    agrees(chi_square_sum_tail(1 / np.arange(1, size + 1), x, 2), exact)


@pytest.mark.parametrize(
    ("weights", "x", "p"),
    [
        ([], -1, 1),
        ([0, 0], 0, 0),
        ([1, 2], 0, 1),
        ([-1, -2], 0, 0),
        ([1, -1], inf, 0),
        ([1, -1], -inf, 1),
        ([1, -1], 1e300, 0),
        ([-1], -inf, 1),
        ([1, 0, -1], 0, 0.5),
    ],
)
def test_edges(weights, x, p):
    assert chi_square_sum_tail(weights, x).p == pytest.approx(p, abs=1e-12)


@pytest.mark.parametrize(
    "arguments",
    [
        (["a"], 0),
        ([1, nan], 0),
        ([1], nan),
        ([1], None),
        ([[1, 2]], 0),
        ([1, 2], 0, [1, 2, 3]),
        ([1], 0, -1),
        ([1e-200, -1e200], 0),
    ],
)
def test_bad_input(arguments):
    with pytest.raises(ExactfError):
        chi_square_sum_tail(*arguments)


@pytest.mark.parametrize("df", [0.3, 1, 50])
@pytest.mark.parametrize("noncentrality", [0.01, 3, 1e4])
def test_both_tails_of_a_noncentral_chi_square(df, noncentrality):
    law = stats.ncx2(df, noncentrality)
    for sign, x in ((1, law.isf(0.3)), (1, law.isf(1e-30)), (-1, law.ppf(1e-10))):
        tail = chi_square_sum_tail([sign], sign * x, df, noncentrality=noncentrality)
        known = law.sf(x) if sign > 0 else law.cdf(x)
        assert abs(tail.p - known) <= tail.error + 1e-11 * known
        assert tail.error < 1e-7 * known


@pytest.mark.parametrize("x", [-9, 0, 60])
def test_a_noncentral_sum_is_a_poisson_mixture_of_central_ones(x):
    weights, df = [2, 0.3, -1], np.array([1, 1, 3])
    for shifted in np.eye(3):
        tails = [chi_square_sum_tail(weights, x, df + 2 * k * shifted).p for k in range(35)]
        mixture = stats.poisson.pmf(range(35), 1) @ tails
        assert chi_square_sum_tail(weights, x, df, noncentrality=2 * shifted).p == pytest.approx(
            mixture, 1e-10
        )
    with pytest.raises(OptionError, match="noncentrality"):
        chi_square_sum_tail(weights, x, df, noncentrality=-1)
