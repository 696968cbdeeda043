"""Size and power of the exact tests for covariates, random slopes and repeated measures.

Fourteen units, in arms of 4 and 10, are seen at up to six times `x`; `z` is measured on whole units
and `w` on rows. The data are drawn here, with no help from the product. Each size is taken at
correlations of -1, 0 and 1 between a unit's intercept and slope, with their SDs at 0.3 and at 3
times the error's. Power is at a correlation of 0 and an SD of 1, beside Kenward and Roger's test
on the same data. Exits with 1 if a size is higher than Monte Carlo error allows. From the root:

    python -m benchmarks.slopes
"""

import argparse
import sys
from itertools import product

import numpy as np
from scipy import stats

import numeric

ALPHA, UNITS, TIMES = 0.05, 14, 6
DROPOUTS = np.array([6, 3, 6, 2, 6, 6, 4, 2, 6, 5, 3, 6, 6, 2])

CORRELATED, INDEPENDENT = "A*x + z + w + (x|g)", "A*x + z + w + (x||g)"
CASES = [
    *(("dropouts", CORRELATED, term) for term in ("A", "x", "A:x", "z", "w", "g", "x:g")),
    *(("dropouts", INDEPENDENT, term) for term in ("A", "x", "z")),
    *(("complete", "A*x + z + (x|g)", term) for term in ("A", "x", "z")),
    *(("complete", "A*t + (t|g)", term) for term in ("A", "t", "A:t")),
    ("three arms", "A*t + (t|g)", "A:t"),
]


def layout(kind):
    g, x = np.indices((UNITS, TIMES)).reshape(2, -1)
    if kind == "dropouts":
        g, x = g[x < DROPOUTS[g]], x[x < DROPOUTS[g]]
    rng = np.random.default_rng(0)
    arm = np.digitize(g, [4, 8] if kind == "three arms" else [4])
    data = {"A": [f"a{k}" for k in arm], "g": g, "x": x * 1.0, "t": [f"t{k}" for k in x]}
    return data | {"z": rng.normal(size=UNITS)[g], "w": rng.normal(size=len(g))}, arm


def noise(data, term, correlation, spread, sets, rng):
    """Under the null of a variance, that effect is absent."""
    starts, free = spread * rng.normal(size=(2, UNITS, sets))
    slopes = (correlation * starts if correlation else free) / 2
    g, x = data["g"], data["x"][:, None]
    errors = rng.normal(size=(len(g), sets))
    return errors + (term != "g") * starts[g] + (term != "x:g") * slopes[g] * x


def signal(data, arm, term, sets, rng):
    if term in ("g", "x:g"):
        own = rng.normal(size=(UNITS, sets))[data["g"]]
        return own if term == "g" else own * data["x"][:, None]
    parts = {"A": np.where(arm == 0, -1.0, 1.0), "t": data["x"] - 2.5}
    return np.prod([parts.get(name, data[name]) for name in term.split(":")], axis=0)[:, None]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=20_000, help="data sets for each size")
    parser.add_argument("--fits", type=int, default=500, help="data sets for each power")
    options = parser.parse_args()
    sets, chances = options.sets, []
    print("| data | model | term | test | size | power | Kenward-Roger's |\n" + "| --- " * 7 + "|")
    for number, (kind, model, term) in enumerate(CASES):
        (data, arm), rng = layout(kind), np.random.default_rng(number)
        named = {"covariates": [name for name in "xzw" if name in model]}
        prepared, formula = numeric.prepare(model, data, **named), f"y ~ {model}"

        def rate(responses, prepared=prepared, term=term):
            return np.mean(prepared(responses).recommended_p[term] <= ALPHA)

        settings = product([0] if model == INDEPENDENT else [-1, 0, 1], [0.3, 3])
        sizes = [rate(noise(data, term, *setting, sets, rng)) for setting in settings]
        chances += [stats.binom.sf(round(size * sets) - 1, sets, ALPHA) for size in sizes]
        base = noise(data, term, 0, 1, options.fits, rng)
        effect = 0.02 * signal(data, arm, term, options.fits, rng)
        while rate(base + effect) < 0.65:
            effect *= 1.2
        responses = noise(data, term, 0, 1, options.fits, rng) + effect
        test = numeric.anova(formula, data | {"y": base[:, 0]}, **named)[term].recommended
        assert test.exact
        theirs = ""
        if "g" not in term:
            fits = (numeric.fit(formula, data | {"y": y}, **named) for y in responses.T)
            theirs = f"{100 * np.mean([(fit.tests[term].p or 1) <= ALPHA for fit in fits]):.0f}"
        cells = [
            kind,
            f"`{model}`".replace("|", r"\|"),
            term,
            test.method.replace("ratio of mean squares", "F"),
        ]
        cells += [f"{100 * min(sizes):.1f} to {100 * max(sizes):.1f}"]
        print(f"| {' | '.join(cells)} | {100 * rate(responses):.0f} | {theirs} |", flush=True)
    print(f"\nThe least of {len(chances)} tests of those sizes has p = {min(chances):.2g}.")
    return 0 if min(chances) > 0.01 / len(chances) else 1


if __name__ == "__main__":
    sys.exit(main())
