"""How often the 95% intervals for variance components hold the true value, on known layouts.

Run from the repository root: ``python -m benchmarks.coverage [--sets 4000] [--ss 3]``. Layouts
whose file is absent are left out. The error variance is 1. The random terms' variances are all
0, 0.1, 1 or 10, and then each is 10 in turn while the others are 0.1.
"""

import argparse
from collections.abc import Iterator

import numpy as np

from derive.model.layout import Layout
from derive.model.terms import RESIDUAL, Model, parse_model
from derive.options import ss_type
from numeric.analyses.variance_components.moments import Moments
from numeric.engine.kernel import Kernel, kernel_of
from numeric.inputs import read_rows
from tests.support import EXAMPLES, REFERENCE

LAYOUTS = [
    ("filaments", "tension ~ position*spool", ["spool"], False),
    ("filaments", "tension ~ position*spool", ["spool"], True),
    ("twoway_simulated", "y ~ A*B", ["A", "B"], False),
    ("machine_unbalanced", "rating ~ machine*person", ["person"], False),
    ("efficiency", "efficiency ~ plant/(worker*site)", ["plant"], False),
    ("hemmerle_hartley", "y ~ a*b", ["b"], False),
    ("rubber_cure", "cure ~ temp*lab + temp:lab:batch", ["lab"], False),
    ("turnip", "calcium ~ (1|plant/leaf)", [], False),
    ("coffee", "price ~ (1|state/city)", [], False),
    ("harville_lamb", "weight ~ line + damage + (1|sire)", [], False),
    ("montgomery_gauge", "y ~ part*operator", ["part"], False),
    ("montgomery_turbine", "drop ~ temp*operator*gauge", ["operator", "gauge"], True),
    ("yates_oats", "yield ~ variety*nitrogen + (1|block/variety)", [], False),
    ("searle_empty_cells", "weight ~ treatment*variety", ["treatment", "variety"], False),
    ("pesticide_residue", "residue ~ (1|plot/sample/subsample)", [], False),
    ("polymer_staggered", "strength ~ (1|lot/box/prep)", [], False),
    ("snee_staggered", "y ~ (1|day/machine/analyst/test)", [], False),
]


def layout_of(name: str, model: Model) -> Layout | None:
    """The layout of a data set with known answers, if its file is at hand."""
    paths = (folder / f"{name}.csv" for folder in (EXAMPLES, REFERENCE))
    return next((read_rows(model, path)[0] for path in paths if path.exists()), None)


def settings(terms: list[str]) -> Iterator[tuple[str, dict[str, float]]]:
    for value in (0, 0.1, 1, 10):
        yield f"all {value}", dict.fromkeys(terms, value) | {RESIDUAL: 1}
    for term in terms if len(terms) > 1 else ():
        yield f"{term} 10", dict.fromkeys(terms, 0.1) | {term: 10, RESIDUAL: 1}


def coverage(
    kernel: Kernel, variances: dict[str, float], sets: int, rng: np.random.Generator
) -> dict[str, float]:
    """The share of simulated data sets whose interval holds each component, and the total."""
    design, cells = kernel.design, kernel.design.layout.size
    covariance = sum(s * kernel.backend.covariance(k, np.eye(cells)) for k, s in variances.items())
    means = np.linalg.cholesky(covariance) @ rng.standard_normal((cells, sets))
    within = variances[RESIDUAL] * rng.gamma(kernel.backend.within_df / 2, 2, sets)
    sums = kernel.sums_of_squares(means, within)
    error = design.error_weights
    targets = {name: {name: 1.0} for name in variances if name not in error}
    targets |= {RESIDUAL: error, "Total": dict.fromkeys(variances, 1.0)}
    hits = dict.fromkeys(targets, 0)
    for column in range(sets):
        moments = Moments(kernel, {name: values[column] for name, values in sums.items()}, 0.95)
        for name, weights in targets.items():
            lower, upper, _ = moments.interval(weights)
            if lower is None or upper is None:
                hits.pop(name, None)
            else:
                hits[name] += lower <= sum(variances[part] for part in weights) <= upper
    return {name: count / sets for name, count in hits.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=4000)
    parser.add_argument("--ss", type=ss_type, default=3)
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    print("| layout | error | random terms | total | lowest |\n| --- | --- | --- | --- | --- |")
    for name, formula, random, restricted in LAYOUTS:
        model = parse_model(formula, random, restricted)
        if (layout := layout_of(name, model)) is None:
            continue
        kernel = kernel_of(model, layout, options.ss)
        found = [
            (share, target, label)
            for label, variances in settings(list(model.components[:-1]))
            for target, share in coverage(kernel, variances, options.sets, rng).items()
        ]
        groups = ([RESIDUAL], model.components[:-1], ["Total"])
        shares = [[share for share, target, _ in found if target in group] for group in groups]
        spans = [f"{min(each):.1%} to {max(each):.1%}" if each else "none" for each in shares]
        _, target, label = min(found)
        title = name + ", restricted" * restricted
        print(f"| {title} | {' | '.join(spans)} | {target}, at {label} |", flush=True)


if __name__ == "__main__":
    main()
