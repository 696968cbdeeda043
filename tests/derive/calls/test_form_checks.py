import json
import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy
from sympy import Matrix, Rational, Symbol, diag, eye, ones, sqrt, symbols, zeros

from derive import DataError, LimitError, check_form, check_independent, check_ratio

rho, mu, t = symbols("rho mu t")
e, u = symbols("e u", positive=True)


def centring(n):
    return eye(n) - ones(n) / n


def autoregressive(n, rho=rho):
    return Matrix(n, n, lambda i, j: rho ** abs(i - j))


def same(left, right):
    return sympy.simplify(left - right) == 0


def test_sample_variance_under_exchangeable_correlation():
    means = symbols("m1:5")
    check = check_form(centring(4), e * ((1 - rho) * eye(4) + rho * ones(4)), means)
    assert (check.is_chi_square, check.df, check.scale) == (True, 3, e * (1 - rho))
    assert same(check.noncentrality, sum((m - sum(means) / 4) ** 2 for m in means) / check.scale)
    assert [condition.identity for condition in check.conditions] == ["AVA = c A"]


def test_autoregression_breaks_it_with_a_true_witness_and_the_weights():
    A, V = centring(3), autoregressive(3)
    check = check_form(A, V)
    assert check.is_chi_square is False
    assert (check.df, check.scale, check.noncentrality) == (None, None, None)
    assert check.holds_if == ({rho: 0},)
    (condition,) = check.conditions
    product, place = A * V * A, tuple(index - 1 for index in condition.entry)
    assert same(condition.witness, (product - product[0, 0] / A[0, 0] * A)[place])
    expected = {sympy.expand(w): df for w, df in (A * V).eigenvals().items() if w != 0}
    assert {sympy.expand(w): df for w, df in check.weights.items()} == expected


def test_unequal_variances():
    s = symbols("s1:4", positive=True)
    V = diag(*s)
    check = check_form(centring(3), V)
    assert check.holds_if == ({s[1]: s[0], s[2]: s[0]},)
    assert same(sum(check.weights), (centring(3) * V).trace())
    assert same(sum(w**2 for w in check.weights), ((centring(3) * V) ** 2).trace())
    W = V.inv()
    weighted = check_form(W - W * ones(3) * W / W.trace(), V, mu)
    assert (weighted.df, weighted.scale, weighted.noncentrality) == (2, 1, 0)
    assert check_form(centring(2), diag(e, u)).scale == (e + u) / 2


def test_finds_the_sphericity_condition():
    V = Matrix(4, 4, lambda i, j: Symbol(f"v{min(i, j)}{max(i, j)}"))
    case = check_form(centring(4), V).holds_if[0]
    assert len(case) == 5
    V = V.subs(case)
    differences = {
        sympy.expand(V[i, i] + V[j, j] - 2 * V[i, j]) for i in range(4) for j in range(i)
    }
    assert len(differences) == 1


def test_pearsons_statistic_has_a_singular_covariance():
    p = Matrix([e, u, 1 - e - u])
    root = p.applyfunc(sqrt)
    for A, V in [(diag(*p).inv(), diag(*p) - p * p.T), (eye(3), eye(3) - root * root.T)]:
        check = check_form(A, V)
        assert (check.is_chi_square, check.df, check.scale) == (True, 2, 1)


def test_with_a_singular_covariance_the_mean_matters():
    a, b = symbols("a b")
    shifted = check_form(eye(2), diag(1, 0), [a, b])
    assert [c.holds for c in shifted.conditions] == [True, True, False]
    assert shifted.holds_if == ({b: 0},)
    assert check_form(eye(2), diag(1, 0), [a, 0]).noncentrality == a**2
    first, second = diag(1, 0), Matrix([[0, 1], [1, 0]])
    assert check_independent(first, second, first).holds is True
    assert check_independent(first, second, first, [0, 1]).holds is False
    linear = Matrix([[0, 0, 1], [0, 0, 0], [1, 0, 0]])
    assert check_independent(linear, linear, diag(1, 1, 0), [0, 0, 1]).holds is False


@pytest.mark.parametrize("seed", range(40))
def test_agrees_with_the_cumulants_on_random_singular_problems(seed):
    """The r-th cumulant over 2^(r-1) (r-1)! is tr((AV)^r) + r m'(AV)^(r-1)Am."""
    rng = np.random.default_rng(seed)
    L = rng.integers(-1, 2, (3, rng.integers(1, 4)))
    half = rng.integers(-1, 2, (3, 3)) * (rng.random((3, 3)) < 0.4)
    A = half + half.T if seed % 2 else half @ half.T
    V, m = L @ L.T, rng.integers(0, 2, 3) * (seed % 3 > 0)
    powers = [np.linalg.matrix_power((A @ V).astype(object), r) for r in range(9)]
    cumulants = [np.trace(powers[r]) + r * m @ powers[r - 1] @ A @ m for r in range(1, 9)]
    weights = [w for w in np.linalg.eigvalsh(L.T @ A @ L) if abs(w) > 1e-9]
    expected = bool(weights) and weights[0] > 0
    if expected:
        c, df = weights[0], len(weights)
        shift = cumulants[0] / c - df
        expected = np.allclose(
            np.array(cumulants, float), [c**r * (df + r * shift) for r in range(1, 9)]
        )
    check = check_form(A, V, m)
    assert check.is_chi_square is bool(expected)
    if expected:
        assert [check.df, float(check.scale), float(check.noncentrality)] == pytest.approx(
            [df, c, shift]
        )


@pytest.mark.parametrize("seed", range(24))
def test_independence_agrees_with_the_whitened_forms(seed):
    """With y = m + Lz, the forms are independent if their gradients in z are always orthogonal."""
    rng = np.random.default_rng(seed)
    L, m = rng.integers(0, 2, (4, 3)) * (rng.random((4, 3)) < 0.6), rng.integers(0, 2, 4)
    A, B = (x + x.T for x in (rng.random((2, 4, 4)) < 0.15).astype(int))
    y = m + rng.integers(-50, 50, (8, 3)) @ L.T
    expected = not np.any((y @ A @ L) @ (y @ B @ L).T)
    assert check_independent(A, B, L @ L.T, m).holds is expected


def test_the_lecture_notes_ratios():
    units, treatments = diag(*[ones(2)] * 4), diag(ones(4), ones(4))
    V = u * units + e * eye(8)
    trt, unit, error = treatments / 4 - ones(8) / 8, units / 2 - treatments / 4, eye(8) - units / 2
    mean = [mu] * 4 + [mu + t] * 4
    check = check_ratio(trt, unit, V, mean)
    assert (check.is_f, check.df1, check.df2, check.multiplier) == (True, 1, 2, 1)
    assert same(check.noncentrality, 2 * t**2 / (e + 2 * u))
    scaled = check_ratio(unit, error, V, mean)
    assert (scaled.is_f, scaled.multiplier, scaled.holds_if) == (False, (e + 2 * u) / e, ({u: 0},))
    upside_down = check_ratio(unit, trt, V, mean)
    assert (upside_down.is_f, upside_down.multiplier) == (False, None)
    assert upside_down.holds_if == ({t: 0},)
    assert check_ratio(trt, trt + unit, V).is_f is False


def test_the_first_miniature_example_is_a_multiple_of_an_f():
    between, within = Matrix([1, 1, -1, -1]) / 2, Matrix([1, -1, 0, 0])
    V = e * eye(4) + u * diag(1, 1, ones(2))
    check = check_ratio(between * between.T, within * within.T / 2, V)
    assert check.is_f is False
    assert same(check.multiplier, (Rational(3, 2) * u + e) / (u + e))


@pytest.mark.parametrize(
    ("entry", "verdict"),
    [
        (sympy.sin(t) ** 2 + sympy.cos(t) ** 2, True),
        ((1 + sqrt(2)) * (sqrt(2) - 1), True),
        (sqrt(3 + 2 * sqrt(2)) - sqrt(2), True),
        (sympy.exp(t), False),
        (sqrt(2), False),
        (sympy.exp(-Rational(2469, 2000)), False),
        (sympy.Function("f")(t), False),
        (1 + Rational(1, 10**40), False),
        (1 + sympy.besselj(1, t), None),
        (sympy.Abs(t) - t + 1, None),
    ],
    ids=str,
)
def test_roots_and_functions(entry, verdict):
    check = check_form(eye(2), diag(1, entry))
    assert check.is_chi_square is verdict
    assert ("could not decide" in repr(check)) == (verdict is None)


@pytest.mark.parametrize(
    ("A", "V", "words"),
    [
        (-centring(3), t * eye(3), "never positive"),
        (diag(1, -1), diag(0, e), "never positive"),
        (zeros(2), eye(2), "no df"),
        (centring(3), ones(3), "no df"),
        ([[0, 1], [0, 0]], eye(2), "not symmetric"),
    ],
)
def test_forms_that_are_no_chi_square_say_why(A, V, words):
    check = check_form(A, V)
    assert check.is_chi_square is False
    assert any(words in note for note in check.notes)


@pytest.mark.parametrize(
    "A",
    [
        [[0.5, -0.5], [Fraction(-1, 2), Rational(1, 2)]],
        np.array([[0.5, -1], [0, 0.5]], dtype=np.float32),
        Matrix([[0.5, -0.5], [-0.5, 0.5]]),
        sympy.Identity(2) - sympy.OneMatrix(2, 2) / 2,
    ],
)
def test_takes_any_kind_of_matrix(A):
    check = check_form(A, 0.1 * np.eye(2), np.array([1, 3]))
    assert (check.df, check.scale, check.noncentrality) == (1, Rational(1, 10), 20)
    assert any("rationals that they spell" in note for note in check.notes)


def test_rounding_never_makes_a_no():
    assert check_form(np.eye(3) - 1 / 3, np.eye(3)).df == 2
    X = np.random.default_rng(0).normal(size=(6, 2))
    hat = X @ np.linalg.pinv(X)
    assert check_form(hat, np.eye(6)).is_chi_square is None
    assert check_independent(hat, np.eye(6) - hat, np.eye(6)).holds is None
    assert check_form(np.eye(6), hat).is_chi_square is None
    assert check_form(hat, np.diag(np.arange(1.0, 7))).is_chi_square is False


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([["1 + 1"]], [[1]]), "never evaluated"),
        (([[1]], [[1]], "mu"), "never evaluated"),
        (("eye(2)", eye(2)), "square matrix"),
        (([[1, 2], [3]], eye(2)), "square matrix"),
        ((ones(2, 3), eye(2)), "square matrix"),
        (([], []), "square matrix"),
        ((eye(3), eye(2)), "one size"),
        ((eye(2), eye(2), [1, 2, 3]), "Give 2 values"),
        ((eye(2), [[1, 1], [0, 1]]), "must be symmetric"),
        ((eye(2), [[1, 2], [2, 1]]), "no covariance"),
        ((eye(2), diag(-e, u)), "no covariance"),
        (([[np.nan]], [[1]]), "finite real"),
        (([[sympy.oo]], [[1]]), "finite real"),
        (([[sympy.I * t]], [[1]]), "finite real"),
        (([[1j]], [[1]]), "real numbers"),
        (([[1 / ((t + 1) ** 2 - t**2 - 2 * t - 1)]], [[1]]), "divides"),
        ((sympy.Identity(Symbol("n")), eye(2)), "symbolic size"),
        ((eye(2), diag(e, Symbol("e"))), "both named 'e'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(DataError, match=message):
        check_form(*arguments)


def test_limits():
    with pytest.raises(LimitError, match="limit is 200"):
        check_form(sympy.Identity(10**6), sympy.Identity(10**6))
    with pytest.raises(LimitError, match="too large"):
        check_form(eye(2), diag(t ** (10**9), 1))
    with pytest.raises(LimitError, match="too large"):
        check_form(eye(2), diag(sum(symbols("x:300")) ** 50, 1))


def test_results_are_plain_data():
    A, B, V = ones(3) / 3, centring(3), autoregressive(3)
    for check in (check_form(B, V), check_independent(A, B, V), check_ratio(A, B, V, mu)):
        assert json.loads(check.render("json")) == check.to_dict()
        assert {"rho": "0"} in check.to_dict()["holds_if"]
        assert pickle.loads(pickle.dumps(check)) == check
        assert r"\rho" in check._repr_html_()
        assert r"\rho" in check._repr_markdown_()


_S, _T = sympy.symbols("s t")
_CENTRING = sympy.eye(3) - sympy.ones(3) / 3


@pytest.mark.parametrize("assumed", [{}, {"real": True}])
@pytest.mark.parametrize(
    ("multiple", "variance"),
    [
        (-1 / _S**2, _T**2),
        (-1 / _S**2, _T),
        (-(_S**2) - _T**2, 1),
        (-(_S**2 - _S * _T + _T**2), 1),
        (-1 / (_S**2 - _S + 1), _T),
        (-sympy.exp(_S), _T**2),
        (-1 / _T, _T**3),
    ],
)
def test_a_scale_that_is_never_positive_is_a_no(multiple, variance, assumed):
    same = {x: sympy.Symbol(x.name, **assumed) for x in (_S, _T)}
    A, V = (multiple * _CENTRING).xreplace(same), (variance * sympy.eye(3)).xreplace(same)
    assert check_form(A, V).is_chi_square is False
    assert check_ratio(A, sympy.ones(3) / 3, V).is_f is False
    assert check_form(-A, V).is_chi_square is True


def test_a_scale_is_positive_somewhere_or_the_verdict_is_open():
    assert check_form((_S - 1000) * _CENTRING, sympy.eye(3)).is_chi_square is True
    motzkin = _S**4 * _T**2 + _S**2 * _T**4 - 3 * _S**2 * _T**2 + 1
    assert check_form(-motzkin * _CENTRING, sympy.eye(3)).is_chi_square is None
    with pytest.raises(DataError, match="no covariance"):
        check_form(_CENTRING, -(_T**2) * sympy.eye(3))


@pytest.mark.parametrize(("start", "degree"), [(101, 2), (1001, 2), (101, 3)])
def test_an_ill_conditioned_hat_matrix_is_undecided(start, degree):
    X = np.vander(np.arange(start, start + 8.0), degree + 1)
    hat, identity = X @ np.linalg.inv(X.T @ X) @ X.T, np.eye(8)
    check = check_form(hat, identity)
    assert check.is_chi_square is None
    assert "sympy.Rational" in " ".join(check.notes)
    assert check_independent(hat, identity - hat, identity).holds is None
    assert check_form(identity, identity - hat).is_chi_square is None
    assert check_form(hat, np.diag(np.arange(1.0, 9))).is_chi_square is False
    X = sympy.Matrix(X.astype(int))
    assert check_form(X * (X.T * X).inv() * X.T, identity).df == degree + 1
