"""Are the tests that are called exact, exact? Null p-values, power and interval coverage.

Data come from `numeric.simulate`, and p-values from `numeric.prepare` with its default seed; the
first few of each batch are checked against `numeric.anova`. Exits with 1 if a test or an interval
is off by more than Monte Carlo error allows. From the root:

    python -m benchmarks.calibration
"""

import argparse
import sys
from itertools import product

import numpy as np
from scipy import stats

import numeric
from benchmarks import robust_calibration
from derive.model.terms import parse_model

ALPHA = 0.05
NUISANCE = (0, 1, 100)


def nested(*groups):
    return {(a, b): n for a, group in enumerate(groups) for b, n in enumerate(group)}


def unequal(*levels, counts=(1, 2, 3, 8), lost=0.0):
    rng = np.random.default_rng(sum(levels))
    cells = [cell for cell in product(*map(range, levels)) if rng.random() >= lost]
    return {cell: int(rng.choice(counts)) for cell in cells}


TWO_FOLD, MIXED, RANDOM = "(1|A/B)", "A + (1|B) + (1|A:B)", "(1|A*B)"
SPLIT_PLOT = "A*C + (1|B) + (1|A:B)"
LAYOUTS = [
    ("Khuri's first", TWO_FOLD, nested((4, 4), (2,), (2,), (2,), (2,)), "A", False),
    ("Khuri's second", TWO_FOLD, nested((4,), (3, 3), (2, 2, 2), (1, 1, 1, 1)), "A", False),
    ("(1,1) (1,1) (30,30)", TWO_FOLD, nested((1, 1), (1, 1), (30, 30)), "A", False),
    ("three-fold nested", "(1|A/B/C)", unequal(4, 3, 4, lost=0.3), "A", False),
    ("three-fold nested, middle", "(1|A/B/C)", unequal(4, 3, 4, lost=0.3), "A:B", False),
    ("four-fold nested", "(1|A/B/C/D)", unequal(3, 2, 3, 4, lost=0.25), "A", False),
    ("fixed over subsampled units", "A + (1|A:B)", nested((1, 9), (2, 1, 1), (12, 7)), "A", False),
    ("two-way random", RANDOM, unequal(3, 4, counts=(1, 1, 20)), "A", False),
    ("two-way mixed, fixed term", MIXED, unequal(3, 5), "A", False),
    ("two-way mixed, random term", MIXED, unequal(3, 5), "B", False),
    ("two-way restricted", MIXED, unequal(3, 5), "B", True),
    ("empty cells, random", RANDOM, unequal(4, 5, lost=0.25), "B", False),
    ("empty cells, restricted", MIXED, unequal(3, 8, lost=0.15), "B", True),
    ("split-plot, lost plots", SPLIT_PLOT, unequal(3, 4, 4, counts=(1,), lost=0.2), "A", False),
    ("600 nested units", TWO_FOLD, unequal(150, 4), "A", False),
    ("split-plot, 360 plots", SPLIT_PLOT, unequal(3, 3, 120, counts=(1,), lost=0.1), "A", False),
]
INTERVALS = [
    ("one-way, 1 to 30 rows", "(1|A)", {0: 1, 1: 1, 2: 2, 3: 5, 4: 30}, "A", False),
    ("two-way random, empty cells", RANDOM, unequal(4, 5, lost=0.25), "A:B", False),
    ("two-way restricted", MIXED, unequal(3, 5), "B", True),
]


def draw(model, layout, term, restricted, nuisance, size, sets, seed):
    """A data set and `sets` more responses, with the tested variance or squared effect `size`."""
    parsed = parse_model(model)
    variances = {t.name: nuisance for t in parsed.random_terms} | {"Residual": 1}
    effects = None
    if parsed.term(term).random:
        variances[term] = size
    else:
        levels = len({cell[0] for cell in layout})
        effects = {term: list(size**0.5 * np.linspace(-1, 1, levels))}
    data = numeric.simulate(
        model, layout, variances=variances, effects=effects, seed=0, restricted=restricted
    )
    return data, data.draw(sets, seed=seed)


def p_values(model, data, responses, term, restricted):
    batch = numeric.prepare(model, data, restricted=restricted)(responses)
    for column in range(3):
        line = numeric.anova(
            f"y ~ {model}", {**data, "y": responses[:, column]}, restricted=restricted
        )[term]
        assert line.test.exact and np.isclose(line.test.p, batch.p[term][column])
    return line.test.method, batch.p[term], batch.classical_p[term]


def size_and_power(sets):
    print("| layout | term | test | size | classical size | least KS p | power | classical power |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    least = 1.0
    for number, (name, model, layout, term, restricted) in enumerate(LAYOUTS):
        rates, uniform = [], []
        for setting, (nuisance, size) in enumerate([*((n, 0) for n in NUISANCE), (1, 2)]):
            seed = 10 * number + setting
            data, responses = draw(model, layout, term, restricted, nuisance, size, sets, seed)
            method, exact, classical = p_values(model, data, responses, term, restricted)
            rates.append([f"{100 * np.mean(p <= ALPHA):.1f}" for p in (exact, classical)])
            uniform.append(stats.kstest(exact, "uniform").pvalue)
        sizes = [", ".join(column) for column in zip(*rates[:-1], strict=True)]
        least = min(least, *uniform[:-1])
        cells = [name, term, method.split()[0], *sizes, f"{min(uniform[:-1]):.3f}", *rates[-1]]
        print(f"| {' | '.join(cells)} |", flush=True)
    return least > 0.01 / (len(LAYOUTS) * len(NUISANCE))


def coverage(sets):
    print("\n| layout | term | coverage at a ratio of 0.1, 1, 10 |\n| --- | --- | --- |")
    worst = 0.0
    for number, (name, model, layout, term, restricted) in enumerate(INTERVALS):
        rates = []
        for setting, ratio in enumerate((0.1, 1, 10)):
            seed = 1000 + 10 * number + setting
            data, responses = draw(model, layout, term, restricted, 1, ratio, sets, seed)
            tests = (
                numeric.ratio_test(f"y ~ {model}", {**data, "y": y}, term, restricted=restricted)
                for y in responses.T
            )
            rates.append(np.mean([test.lower <= ratio <= test.upper for test in tests]))
        worst = max(worst, *(abs(rate - 0.95) for rate in rates))
        print(f"| {name} | {term} | {', '.join(f'{100 * r:.1f}' for r in rates)} |", flush=True)
    return worst < 3.3 * (0.95 * 0.05 / sets) ** 0.5


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=10_000, help="data sets in each setting")
    parser.add_argument("--only", choices=["tests", "intervals", "robust"])
    options = parser.parse_args()
    sound = True
    if options.only in (None, "tests"):
        sound &= size_and_power(options.sets)
    if options.only in (None, "intervals"):
        sound &= coverage(options.sets)
    if options.only in (None, "robust"):
        print()
        robust_calibration.main(["--sets", str(options.sets)])
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
