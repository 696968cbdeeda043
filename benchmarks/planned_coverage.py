"""The coverage of Dunnett's intervals, trends, chosen values and predictions, and the size of the
test of equivalence.

Run from the repository root: ``python -m benchmarks.planned_coverage [--sets 600]``. The error
variance is 1, each random effect's is 0.5, and every fixed effect is zero. The df are Kenward and
Roger's. A family of intervals covers only if all of them do.
"""

import argparse

import numpy as np
import pandas as pd

import numeric
from benchmarks.coverage import EXAMPLES

SD = 0.5**0.5
OPTIONS = {"df": "kenward-roger", "guaranteed": False}


def effects(rng, *columns):
    """Each row's normal effect, shared by the rows with the same levels."""
    codes = pd.MultiIndex.from_arrays(columns).factorize()[0]
    return SD * rng.standard_normal(codes.max() + 1)[codes]


def covers(lines):
    return all(line.lower <= 0 <= line.upper for line in lines)


def blocks(rng):
    """Four doses in six complete blocks, and the same with five plots lost."""
    block, dose = np.divmod(np.arange(24), 4)
    y = effects(rng, block) + rng.standard_normal(24)
    data = pd.DataFrame({"block": block, "dose": 2**dose, "y": y})
    model, holed = "y ~ dose + (1|block)", data.drop([0, 5, 6, 12, 19])
    yield (
        "Dunnett, complete blocks (exact)",
        covers(numeric.contrasts(model, data, "dose", control=1, **OPTIONS).contrasts),
    )
    yield (
        "Dunnett, 5 of 24 plots lost",
        covers(numeric.contrasts(model, holed, "dose", control=1, **OPTIONS).contrasts),
    )
    yield (
        "linear trend, the same",
        covers(numeric.contrasts(model, holed, "dose", trend=True, **OPTIONS).contrasts[:1]),
    )


def growth(rng):
    """Random lines for twelve plants, of which four drop out early."""
    plant, week = np.divmod(np.arange(60), 5)
    y = effects(rng, plant) + week * effects(rng, plant) + rng.standard_normal(60)
    data = pd.DataFrame({"plant": plant, "feed": plant % 2, "week": week, "y": y})
    data = data[(plant > 3) | (week < 3)]
    result = numeric.contrasts(
        "y ~ feed*week + (week|plant)", data, "feed", at={"week": 4}, **OPTIONS
    )
    yield "difference at the last week, random slopes with dropouts", covers(result.contrasts)


def crossover(rng):
    """A 2 x 2 crossover of 24 subjects, with three dropouts, whose ratio is on the margin."""
    subject, period = np.divmod(np.arange(48), 2)
    new = (subject + period) % 2
    y = np.exp(0.15 * (effects(rng, subject) + rng.standard_normal(48))) * 1.25**new
    data = pd.DataFrame({"id": subject, "period": period, "new": new, "y": y}).drop([1, 3, 7])
    options = {"control": 0, "margins": (0.8, 1.25), "level": 0.9, **OPTIONS}
    (line,) = numeric.contrasts("log(y) ~ period + new + (1|id)", data, "new", **options).contrasts
    yield "equivalence declared at the margin (should be 5)", line.equivalence.equivalent


def spools(rng):
    """The filaments' layout, with one more row for a known spool and one for a new spool."""
    layout = pd.read_csv(EXAMPLES / "filaments.csv")[["position", "spool"]]
    new = pd.DataFrame({"position": "left", "spool": [1, 99]})
    rows = pd.concat([layout, new], ignore_index=True)
    means = effects(rng, rows["spool"]) + effects(rng, rows["spool"], rows["position"])
    y = means + rng.standard_normal(len(rows))
    fit = numeric.fit("y ~ position + (1|spool) + (1|position:spool)", layout.assign(y=y[:-2]))
    for interval, truths in (("confidence", [means[-2], 0]), ("prediction", y[-2:])):
        found = fit.predict(new, interval=interval)
        hits = (found.lower <= truths) & (truths <= found.upper)
        yield f"{interval} interval, a known spool", hits[0]
        yield f"{interval} interval, a new spool", hits[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=600)
    sets = parser.parse_args().sets
    print("| interval or test | percent |\n| --- | --- |")
    for study in (blocks, growth, crossover, spools):
        rng = np.random.default_rng(0)
        for name, share in pd.DataFrame([dict(study(rng)) for _ in range(sets)]).mean().items():
            print(f"| {name} | {100 * share:.1f} |", flush=True)


if __name__ == "__main__":
    main()
