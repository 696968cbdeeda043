"""Are the tests that are called exact, exact? Sizes, power and interval coverage.

Data come from `numeric.simulate`, and p-values from `numeric.prepare` with its default seed; the
first of each batch is compared with `numeric.anova`. The nuisance variances are 0, 1 and 100
times the error's, all together and one at a time. Power is at an effect that the recommended test
finds about three times in four, with the nuisance variances at 0 and at 1. Exits with 1 if a test
or an interval is off by more than Monte Carlo error allows. From the root:

    python -m benchmarks.calibration
"""

import argparse
import sys
from itertools import product

import numpy as np
from scipy import stats

import numeric
from benchmarks import information, robust_calibration
from derive.model.terms import parse_model

ALPHAS = (0.05, 0.001)
GAPS = []
"""The relative differences between the p of a batch, which interpolates, and that of `anova`."""


def nested(*groups):
    return {(a, b): n for a, group in enumerate(groups) for b, n in enumerate(group)}


def unequal(*levels, counts=(1, 2, 3, 8), lost=0.0):
    rng = np.random.default_rng(sum(levels))
    cells = [cell for cell in product(*map(range, levels)) if rng.random() >= lost]
    return {cell: int(rng.choice(counts)) for cell in cells}


TWO_FOLD, MIXED, RANDOM = "(1|A/B)", "A + (1|B) + (1|A:B)", "(1|A*B)"
SPLIT_PLOT, THREE_WAY = "A*C + (1|B) + (1|A:B)", "(1|A*B*C)"
ONE_FIXED = "B + (1|A*C) + (1|A:B) + (1|B:C) + (1|A:B:C)"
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
    ("crossed, one row a cell", THREE_WAY, unequal(3, 4, 5, counts=(1,)), "A", False),
    ("crossed, empty cells", THREE_WAY, unequal(3, 4, 4, lost=0.15), "A", False),
    ("crossed, fixed term", "A + (1|B*C) + (1|A:B) + (1|A:C)", unequal(2, 5, 4), "A", False),
    ("crossed, restricted", "A + (1|B*C) + (1|A:B) + (1|A:C)", unequal(3, 4, 3), "A", True),
    ("restricted, one cell of 12 lost", ONE_FIXED, unequal(2, 2, 3, lost=0.15), "A", True),
    ("restricted, no df for A:B:C", ONE_FIXED, unequal(2, 3, 3, lost=0.25), "A", True),
]
INTERVALS = [
    ("one-way, 1 to 30 rows", "(1|A)", {0: 1, 1: 1, 2: 2, 3: 5, 4: 30}, "A", False),
    ("two-way random, empty cells", RANDOM, unequal(4, 5, lost=0.25), "A:B", False),
    ("two-way restricted", MIXED, unequal(3, 5), "B", True),
]


def draw(model, layout, term, restricted, nuisance, size, sets, seed):
    """A data set and `sets` more responses, with the tested variance or squared effect `size`."""
    parsed = parse_model(model)
    if not isinstance(nuisance, dict):
        nuisance = {t.name: nuisance for t in parsed.random_terms}
    variances = {t.name: 0 for t in parsed.random_terms} | nuisance | {"Residual": 1}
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


def p_values(model, layout, term, restricted, *population):
    """Those of the recommended test, the papers' and the classical one; and the table's line."""
    data, responses = draw(model, layout, term, restricted, *population)
    batch = numeric.prepare(model, data, restricted=restricted)(responses)
    line = numeric.anova(f"y ~ {model}", {**data, "y": responses[:, 0]}, restricted=restricted)[
        term
    ]
    assert line.recommended.exact
    GAPS.append(abs(batch.recommended_p[term][0] / line.p - 1))
    none = np.full(responses.shape[1], np.nan)
    tests = batch.recommended_p, batch.p, batch.classical_p
    return np.array([test.get(term, none) for test in tests]), line


def powers(case, nuisance, sets, seed):
    size = 0.01
    while np.mean(p_values(*case, nuisance, size, 400, seed)[0][0] <= ALPHAS[0]) < 0.7:
        size *= 1.5
    return np.mean(p_values(*case, nuisance, size, sets, seed + 1)[0] <= ALPHAS[0], axis=1)


def size_and_power(sets):
    columns = "layout", "size at 5%", "greatest at 0.1%", "equalized size", "classical size"
    print(f"| {' | '.join(columns)} | power | equalized power | classical power |")
    print("| --- " * 8 + "|")
    chances = []
    for number, (name, *case) in enumerate(LAYOUTS):
        line = p_values(*case, 1, 0, 1, 0)[1]
        others = [key for key in line.ems if key not in (line.term, "Residual")]
        alone = [{key: value} for key in others for value in (1, 100)] * (len(others) > 1)
        sizes = []
        for setting, nuisance in enumerate([0, 1, 100, *alone]):
            p = p_values(*case, nuisance, 0, sets, 100 * number + setting)[0]
            sizes.append([np.mean(p <= alpha, axis=1) for alpha in ALPHAS])
            chances += [stats.binom.sf(np.sum(p[0] <= a) - 1, sets, a) for a in ALPHAS]
            chances += (
                [stats.kstest(p[1], "uniform").pvalue] if line.test and line.test.exact else []
            )
        least, most = 100 * np.min(sizes, axis=0), 100 * np.max(sizes, axis=0)
        spans = [f"{low:.1f} to {high:.1f}" for low, high in zip(least[0], most[0], strict=True)]
        found = 100 * np.array([powers(case, v, sets // 4, 100 * number + 50) for v in (0, 1)])
        gains = [f"{first:.0f}, {second:.0f}" for first, second in found.T]
        if not line.test or line.test.method != "equalized":
            spans[1] = gains[1] = ""
        if not line.classical:
            spans[2] = gains[2] = ""
        cells = [name, spans[0], f"{most[1, 0]:.2f}", *spans[1:], *gains]
        print(f"| {' | '.join(cells)} |", flush=True)
    print(f"\nThe least of {len(chances)} tests of those sizes has p = {min(chances):.2g}.")
    print(f"A batch's p is within {max(GAPS):.1e} of anova's, in {len(GAPS)} data sets.")
    return min(chances) > 0.01 / len(chances)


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
    parser.add_argument("--sets", type=int, default=20_000, help="data sets in each setting")
    parser.add_argument("--only", choices=["tests", "information", "intervals", "robust"])
    parser.add_argument("--release", help="a checkout whose power to show beside the information")
    options = parser.parse_args()
    sound = True
    if options.only in (None, "tests"):
        sound &= size_and_power(options.sets)
    if options.only in (None, "information"):
        sound &= information.main(options.sets, options.release)
    if options.only in (None, "intervals"):
        sound &= coverage(options.sets // 2)
    if options.only in (None, "robust"):
        print()
        robust_calibration.main(["--sets", str(options.sets // 2)])
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
