"""How often the 95% Tukey intervals of `contrasts` hold all pairwise differences together.

Run from the repository root: ``python -m benchmarks.contrast_coverage [--sets 1000]``. The error
variance is 1, the random terms share one variance, and the true differences are zero.
"""

import argparse

import numpy as np

import numeric
from benchmarks.coverage import layout_of
from derive.model.layout import Layout
from derive.model.terms import Model, parse_model

LAYOUTS = [
    ("filaments", "y ~ position + (1|spool) + (1|position:spool)", "position"),
    ("machine_unbalanced", "y ~ machine + (1|person) + (1|machine:person)", "machine"),
    ("harville_lamb", "y ~ line + damage + (1|sire)", "line"),
    ("yates_oats", "y ~ variety*nitrogen + (1|block/variety)", "variety"),
]
VARIANCES = (0.1, 1)


def coverage(model: Model, layout: Layout, term: str, variance: float, sets: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    cell = np.repeat(np.arange(layout.size), layout.counts)
    data = {factor: codes[cell] for factor, codes in zip(layout.factors, layout.codes, strict=True)}
    groupings = [layout.grouping(random.factors) for random in model.random_terms]
    hits = np.zeros(2)
    for _ in range(sets):
        effects = sum(rng.standard_normal(group.size)[group.codes] for group in groupings)
        y = np.sqrt(variance) * effects[cell] + rng.standard_normal(len(cell))
        result = numeric.contrasts(model.formula, data | {"y": y}, term)
        kinds = result.contrasts, [line.guaranteed or line for line in result.contrasts]
        hits += [all(line.lower <= 0 <= line.upper for line in lines) for lines in kinds]
    return hits / sets


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000)
    sets = parser.parse_args().sets
    print("| layout | term | the lines' own | guaranteed |\n| --- | --- | --- | --- |")
    for name, formula, term in LAYOUTS:
        model = parse_model(formula)
        if layout := layout_of(name, model):
            found = np.array([coverage(model, layout, term, value, sets) for value in VARIANCES])
            shares = [", ".join(f"{100 * share:.1f}" for share in kind) for kind in found.T]
            print(f"| {name} | {term} | {' | '.join(shares)} |", flush=True)


if __name__ == "__main__":
    main()
