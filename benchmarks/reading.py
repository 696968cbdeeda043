"""How often the reader warns of clean data, and how often it finds summary rows that are planted.

Clean data are the models of ../shared/census, if that is present, and simulated tables. The planted
rows have made-up labels, so that only their arithmetic can give them away. From the root:

    python -m benchmarks.reading [tables of each kind]
"""

import io
import json
import sys
from collections import Counter

import numpy as np

from benchmarks.census import CENSUS
from numeric.inputs import read_model

RESPONSES = {
    "two decimals": lambda rng, size: rng.normal(20, 2, size).round(2),
    "whole": lambda rng, size: rng.normal(50, 8, size).round(),
    "skewed": lambda rng, size: rng.lognormal(2, 1, size).round(1),
    "counts": lambda rng, size: rng.poisson(3, size),
    "coarse gauge": lambda rng, size: rng.normal(rng.normal(20, 3), 0.05, size).round(1),
    "ratings": lambda rng, size: rng.integers(1, 6, size),
}
PLANTED = {
    "nothing": lambda name, y: [],
    "group totals": lambda name, y: [(f"{name} qux", y.sum())],
    "group means": lambda name, y: [(f"{name} qux", y.mean())],
    "grand total": lambda name, y: [("qux", y.sum())],
    "grand mean and SD": lambda name, y: [("qux", y.mean()), ("quy", y.std(ddof=1))],
}


def table(rng, response, planted):
    """From 3 to 8 groups of 3 to 10 rows. A clean table may also have groups of one or two."""
    sizes = rng.integers(1 if planted == "nothing" else 3, 11, rng.integers(3, 9))
    groups = [RESPONSES[response](rng, size) for size in sizes]
    rows = []
    for name, y in zip("ABCDEFGH", groups, strict=False):
        rows += [(name, value) for value in y]
        rows += PLANTED[planted](name, y) if planted.startswith("group") else []
    rows += PLANTED[planted]("", np.concatenate(groups)) if planted.startswith("grand") else []
    return io.StringIO("g,y\n" + "".join(f"{name},{value:.2f}\n" for name, value in rows))


def main(count=1000):
    if (CENSUS / "cases.json").exists():
        cases = json.loads((CENSUS / "cases.json").read_text())
        warned = 0
        for case in cases:
            data, covariates = CENSUS / case["file"], case["covariates"]
            warnings = read_model(case["formula"], data, covariates=covariates)[1].warnings
            warned += bool(warnings)
            for warning in warnings:
                print(f"{case['name']}: {warning}")
        print(f"Census: {warned} of {len(cases)} models get a warning.")
    rng = np.random.default_rng(1)
    for planted in PLANTED:
        found = Counter()
        for response in RESPONSES:
            for _ in range(count):
                _, cells = read_model("y ~ g", table(rng, response, planted))
                found[response] += bool(cells.warnings)
        print(f"{planted}:", ", ".join(f"{name} {found[name] / count:.1%}" for name in RESPONSES))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
