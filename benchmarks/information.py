"""Do the recommended tests hold their size, and use the information that Kenward and Roger's does?

The data are drawn row by row from the model's definition, and go through `numeric.prepare`. Size
is the greatest over ratios from 0 to 10,000, for all random terms together and for each alone,
and over correlations of a slope with its intercept.
Power is at ratios of 0, 0.1, 1 and 10, at effects of random direction that a test which knew the
variances would find 80% of the time. Exits with 1 if a size is too large for Monte Carlo error, or
the power falls short: by over 5 points for the calibrated Kenward-Roger test where theirs holds
its size, or by half for any other at ratios up to 1. From the root:

    python -m benchmarks.calibration --only information [--release A_CHECKOUT]
"""

import json
import os
import subprocess
import sys
import time
from itertools import product
from pathlib import Path

import numpy as np
from scipy import optimize, sparse, stats
from scipy.sparse.linalg import splu

import numeric

sys.path.append(str(Path(__file__).parent))  # A release's own benchmarks lack the layouts.
from information_layouts import clusters, named, seeded

RATIOS = 0, 0.1, 1, 10
NULL_RATIOS = 0, 0.03, 0.3, 1, 4, 30, 10_000
ALPHAS = 0.05, 0.001
POWER_SETS = 2_000
KNOWN_SHORT = {"an arm beside that age"}
"""Where the slopes are projected out, since the worst case of both effects is a narrow peak."""


def cases():
    return [*named(), *seeded(12)]


def alternatives(case):
    """Rows x sets, for each of the ratios in turn."""
    rng, tested, rows = np.random.default_rng(1), case.columns(case.term), case.effects[0].shape[0]
    X, q = np.hstack([tested, np.ones((rows, 1)), *map(case.columns, case.fixed)]), tested.shape[1]
    critical = stats.chi2.isf(0.05, q)
    shift = optimize.brentq(lambda ncp: stats.ncx2.sf(critical, q, ncp) - 0.8, 1, 200) ** 0.5
    Z, found = case.effects, []
    for ratio in RATIOS:
        V = sparse.csc_array(sparse.eye_array(rows) + ratio * sum(own @ own.T for own in Z))
        root = np.linalg.cholesky(np.linalg.inv(X.T @ splu(V).solve(X))[:q, :q])
        directions = rng.standard_normal((q, POWER_SETS))
        effects = shift * root @ (directions / np.linalg.norm(directions, axis=0))
        found.append(tested @ effects + case.noise([ratio] * len(Z), POWER_SETS, rng))
    return np.hstack(found)


def recommended(case):
    prepared = numeric.prepare(case.formula, case.data, covariates=case.covariates)
    return lambda y: prepared(y).recommended_p[case.term]


def kenward_roger(case):
    """The usual test, with no random term projected out, for many responses at once."""
    from dataclasses import replace

    from numeric.engine.cells import summarize
    from numeric.engine.kernel import kernel_of
    from numeric.engine.methods import carry_out
    from numeric.inputs import read_model_rows

    model, layout, rows, _ = read_model_rows(case.formula, case.data, (), False, case.covariates)
    kernel = kernel_of(model, layout)
    chosen, forms = kernel.recommended[case.term], kernel.backend.forms
    plan = replace(
        chosen.plan,
        method="calibrated units" if case.sloped else "calibrated kenward-roger",
        components=tuple(forms.components),
        null=forms.marginal_null(chosen.term),
    )
    test = carry_out(kernel.table, plan)
    return chosen, lambda y: test.run(kernel.responses(*summarize(y, rows.grouping))).tail()


def powers(p):
    return 100 * (p.reshape(len(RATIOS), -1) <= 0.05).mean(axis=1)


def null_settings(case):
    """The ratios, each with the correlation of a unit's intercept and slope."""
    count = len(case.effects)
    alone = [ratio * own for own in np.eye(count) for ratio in (0.5, 30)] * (count > 1)
    found = [(ratios, 0) for ratios in (*([ratio] * count for ratio in NULL_RATIOS), *alone)]
    joint = product([(4, 4), (100, 10), (10, 100)], [-0.9, 0.9, 1])
    return found + list(joint) * case.sloped


def unequal_clusters(sets):
    """Print the sizes where small clusters vary more than large ones, which the model denies."""
    sizes, rng = np.rint(np.geomspace(10, 220, 40)).astype(int), np.random.default_rng(3)
    case = clusters("", sizes)
    effects = np.where(sizes < 50, 6, 3.5)[:, None] * rng.standard_normal((len(sizes), sets))
    y = effects[case.data["g"]] + 8 * rng.standard_normal((sizes.sum(), sets))
    ours, theirs = (np.mean(p(y) <= 0.05) for p in (recommended(case), kenward_roger(case)[1]))
    print(f"Where small clusters vary more: {ours:.1%}, and {theirs:.1%} for Kenward and Roger's.")


def main(sets, release=None):
    before = {}
    if release:
        environment = os.environ | {"PYTHONPATH": release}
        command = [sys.executable, __file__]
        before = json.loads(subprocess.check_output(command, env=environment, cwd=release))
    columns = "layout", "test", "seconds", "size at 5%", "at 0.1%", "power", "Kenward-Roger's"
    columns += "its size", *["the release's"] * bool(release)
    print(f"| {' | '.join(columns)} |\n" + "| --- " * len(columns) + "|")
    tails, short, errors = [], [], []
    for case in cases():
        rng, start = np.random.default_rng(2), time.process_time()
        ours = recommended(case)
        ours(case.noise([1] * len(case.effects), 1, rng))
        seconds = time.process_time() - start
        (chosen, theirs), count = kenward_roger(case), min(sets, sets * 200 // len(case.data["A"]))
        sizes, liberal = [], 0
        for ratios, correlation in null_settings(case):
            y = case.noise(ratios, count, rng, correlation)
            rejections = (ours(y)[:, None] <= ALPHAS).sum(axis=0)
            tails += stats.binom.sf(rejections - 1, count, ALPHAS).tolist()
            sizes.append(100 * rejections / count)
            liberal = max(liberal, 100 * np.mean(theirs(y[:, :5000]) <= 0.05))
        y = alternatives(case)
        found, usual = powers(ours(y)), powers(theirs(y))
        if is_new := chosen.plan.name == "calibrated Kenward-Roger":
            errors.append(chosen.curve.error(np.array(0.05)) / chosen.curve.p(np.array(0.05)) / 4)
        if (found < usual - 5).any() and liberal < 6 if is_new else (found < usual / 2)[:3].any():
            short.append(case.name)
        label = "weighted" if chosen.plan.method == "weighted" else chosen.plan.name
        cells = [case.name, label + " (large-sample)" * (not chosen.exact), f"{seconds:.1f}"]
        cells += [f"{np.max(sizes, axis=0)[0]:.1f}", f"{np.max(sizes, axis=0)[1]:.2f}"]
        cells += [listed(found), listed(usual), f"{liberal:.1f}"]
        cells += [listed(before[case.name])] if release else []
        print(f"| {' | '.join(cells)} |", flush=True)
    print(f"\nThe least of {len(tails)} tests of those sizes has p = {min(tails):.2g}.")
    print(f"The integration's standard error at 0.05 is at most {max(errors):.1%} of p.")
    print(f"The power falls short on: {', '.join(short) or 'none'}.")
    unequal_clusters(sets // 2)
    return min(tails) > 0.01 / len(tails) and set(short) <= KNOWN_SHORT and max(errors) <= 0.02


def listed(values):
    return ", ".join(f"{value:.0f}" for value in values)


if __name__ == "__main__":  # As another checkout runs it, for its own powers.
    found = {case.name: powers(recommended(case)(alternatives(case))).tolist() for case in cases()}
    print(json.dumps(found))
