"""Size and power of the exact tests for weighted, unequal and correlated errors.

Each case is tried at five variance ratios or correlations, beside the test of a model that ignores
them. The responses are drawn from the rows' covariance, which is written out here, and tested by
`numeric.prepare`. Power is at an effect that a test which knew that covariance would find four
times in five. Exits with 1 if a size is too high by more than Monte Carlo error. From the root:

    python -m benchmarks.unequal_errors
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

import numeric

RATIOS = (0.01, 0.1, 1, 10, 100)
STRUCTURES = (-0.5, -0.2, 0, 0.6, 0.95)
"""The middle one of each leaves the errors alike or independent."""


@dataclass
class Case:
    """The model is `terms` plus `errors`, and the plain one `terms` plus `instead`. `covariance`
    takes the data and a setting."""

    name: str
    terms: str
    errors: str
    tested: str
    data: dict
    covariance: Callable
    settings: tuple = RATIOS
    instead: str = ""


def table(names, rows):
    return dict(zip(names.split(), np.array(rows).T, strict=True))


def same(data, *factors):
    return np.prod([np.equal.outer(data[f], data[f]) for f in factors], axis=0)


def unequal(factor, *random):
    """The first level of `factor` has the ratio as its variance, and all else has variance 1."""
    return lambda data, ratio: (
        np.diag(np.where(data[factor] == 0, ratio, 1.0))
        + sum(same(data, *term.split(":")) for term in random)
    )


def correlated(kind, deviations=(1, 1, 1, 1)):
    """Four occasions can have no common correlation below -1/3, so "cs" stops at -0.3."""

    def covariance(data, rho):
        lags, scale = abs(np.subtract.outer(data["T"], data["T"])), np.take(deviations, data["T"])
        within = rho**lags if kind == "ar1" else np.where(lags, max(rho, -0.3), 1)
        return within * same(data, "id") * np.outer(scale, scale)

    return covariance


def groups(*sizes):
    return {"A": np.repeat(np.arange(len(sizes)), sizes)}


SIZES = ((2, 2, 3, 8), (3, 5, 5, 6, 9, 12))
CLUSTERS = table(
    "A g", [(a, 9 * a + g) for a in (0, 1) for g, n in enumerate(SIZES[a]) for _ in range(n)]
)
CROSSED = table(
    "A B", [(a, b) for a in (0, 1) for b in range(8) for _ in range(2 + (3 * a * b + 2 * a) % 5)]
)
BLOCKS = table("A B", [(a, b) for a in range(3) for b in range(10)])
VISITS = table("A id T", [(i >= 6, i, t) for i in range(16) for t in range(4)])
DROPOUTS = table(
    "A id T", [(i >= 8, i, t) for i in range(20) for t in range((4, 2, 4, 3, 1)[i % 5])]
)
MIXED, BY_A, REPEATED = (
    "A + (1|B) + (1|A:B)",
    "Residual(A)",
    {"settings": STRUCTURES, "instead": "(1|id)"},
)

CASES = [
    Case("two groups of 3 and 12", "A", BY_A, "A", groups(3, 12), unequal("A")),
    Case("two groups of 10 and 30", "A", BY_A, "A", groups(10, 30), unequal("A")),
    Case("three groups of 5, 10 and 20", "A", BY_A, "A", groups(5, 10, 20), unequal("A")),
    Case("arms of 4 and 6 clusters", "A + (1|g)", BY_A, "A", CLUSTERS, unequal("A", "g")),
    Case("their clusters' variance", "A + (1|g)", BY_A, "g", CLUSTERS, unequal("A")),
    Case("2 x 8 mixed, fixed term", MIXED, BY_A, "A", CROSSED, unequal("A", "B", "A:B")),
    Case("2 x 8 mixed, random term", MIXED, BY_A, "B", CROSSED, unequal("A", "A:B")),
    Case("2 x 8 mixed, interaction", MIXED, BY_A, "A:B", CROSSED, unequal("A", "B")),
    Case("the same, known weights", MIXED, "weights(w)", "A:B", CROSSED, unequal("A", "B")),
    Case("3 treatments in 10 blocks", "A + (1|B)", BY_A, "A", BLOCKS, unequal("A", "B")),
    Case("4 visits, `cs`", "A*T", "cs(T|id)", "T", VISITS, correlated("cs"), STRUCTURES),
    *(
        Case(f"{name}, `{kind}`", "A*T", f"{kind}(T|id)", term, data, correlated(kind), **REPEATED)
        for name, kind, term, data in [
            ("4 visits", "ar1", "T", VISITS),
            ("dropouts, visits", "ar1", "T", DROPOUTS),
            ("dropouts, arms", "ar1", "A", DROPOUTS),
            ("dropouts, visits", "cs", "T", DROPOUTS),
        ]
    ),
    Case(
        "4 visits, `us`, visits",
        "A*T",
        "us(T|id)",
        "T",
        VISITS,
        correlated("ar1", (1, 1, 2, 4)),
        **REPEATED,
    ),
    Case(
        "4 visits, `us`, arms",
        "A*T",
        "us(T|id)",
        "A",
        VISITS,
        correlated("ar1", (1, 1, 2, 4)),
        STRUCTURES,
    ),
]


def alternative(case, V, rng, sets):
    """What the effect adds to each of `sets` responses."""
    data, factors = case.data, case.tested.split(":")
    codes = np.unique([data[f] for f in factors], axis=1, return_inverse=True)[1].ravel()
    Z, root = np.eye(codes.max() + 1)[codes], np.linalg.cholesky(V)
    fixed = [np.eye(data[f].max() + 1)[data[f]] for f in "AT" if f in case.terms.split(" + ")[0]]
    if f"(1|{case.tested})" in case.terms:
        fixed += [np.eye(data[f].max() + 1)[data[f]] for f in factors if len(factors) > 1]
        values = np.linalg.svd(beyond(root, Z, np.hstack(fixed)), compute_uv=False) ** 2
        values = values[values > 1e-9 * values[0]]
        squares = rng.chisquare(1, (20_000, len(values)))
        critical = stats.chi2.isf(0.05, len(values))
        variance = optimize.brentq(
            lambda s: np.mean(squares @ (1 + s * values) > critical) - 0.8, 0, 1e6
        )
        return np.sqrt(variance) * Z @ rng.normal(size=(Z.shape[1], sets))
    effect, df = Z @ np.arange(Z.shape[1]), Z.shape[1] - 1
    null = np.hstack([np.ones((len(V), 1)), *(X for X in fixed if not np.array_equal(X, Z))])
    if "*" in case.terms:
        A, T = (X[:, 1:] - X[:, :1] for X in fixed)
        null = np.hstack([null, A * T])
    shift = optimize.brentq(lambda x: stats.ncx2.sf(stats.chi2.isf(0.05, df), df, x) - 0.8, 1, 99)
    return (effect * np.sqrt(shift) / np.linalg.norm(beyond(root, effect, null)))[:, None]


def beyond(root, columns, fixed):
    """The whitened columns, less their fit on the `fixed` ones."""
    columns, fixed = np.linalg.solve(root, columns), np.linalg.solve(root, fixed)
    return columns - fixed @ np.linalg.lstsq(fixed, columns)[0]


def rates(case, setting, sets, rng):
    """The method; the sizes at 5% and 0.1% and the power; and the plain test's size and power."""
    V = case.covariance(case.data, setting)
    data = case.data | {"w": np.where(case.data["A"] == 0, 1 / (setting or 1), 1)}
    Y = np.linalg.cholesky(V) @ rng.normal(size=(len(V), sets))
    Y = np.hstack([Y, Y[:, : sets // 4] + alternative(case, V, rng, sets // 4)])
    found = []
    for errors in (case.errors, case.instead):
        model = " + ".join(filter(None, [case.terms, errors]))
        null, shifted = np.split(numeric.prepare(model, data)(Y).recommended_p[case.tested], [sets])
        found.append([np.mean(null <= 0.05), np.mean(null <= 0.001), np.mean(shifted <= 0.05)])
    test = numeric.anova(f"y ~ {case.terms} + {case.errors}", data | {"y": Y[:, 0]})[case.tested]
    assert test.recommended.exact, case.name
    return test.recommended.method, found


def span(values, digits):
    return f"{100 * values.min():.{digits}f} to {100 * values.max():.{digits}f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=20_000)
    sets, least = parser.parse_args().sets, 1.0
    columns = "size at 5% | greatest at 0.1% | plain size | power | middle power, and plain"
    print(f"| layout | test | {columns} |")
    print("| --- " * 7 + "|")
    for seed, case in enumerate(CASES):
        rng = np.random.default_rng(seed)
        methods, found = zip(*(rates(case, s, sets, rng) for s in case.settings), strict=True)
        (size, tail, power), (plain, _, plain_power) = np.array(found).transpose(1, 2, 0)
        for rate, level in ((size, 0.05), (tail, 0.001)):
            least = min(least, stats.binom.sf(round(rate.max() * sets) - 1, sets, level))
        method = methods[0].replace("ratio of mean squares", "F")
        row = (
            case.name,
            method,
            span(size, 1),
            f"{100 * tail.max():.2f}",
            span(plain, 1),
            span(power, 0),
        )
        print(
            f"| {' | '.join(row)} | {100 * power[2]:.0f}, {100 * plain_power[2]:.0f} |", flush=True
        )
    checks = 2 * sum(len(case.settings) for case in CASES)
    print(f"\nOf {checks} checks that a size is not too high, the least p is {least:.2g}.")
    return int(least < 0.05 / checks)


if __name__ == "__main__":
    sys.exit(main())
