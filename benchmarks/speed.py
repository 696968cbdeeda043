"""exactf beside its peers, in one run. Needs the bench extra, and R with lmerTest.

A time is the median of up to five runs, each on a model and a layout that no cache has seen, with
every recommended test read. Imports and the reading of files are left out on both sides, except for
the command. Peak memory is a whole process's, data included. From the root (it takes minutes):

    python -m benchmarks.speed
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import numeric
from benchmarks.speed_cases import CASES, MIXED, NESTED, instructor_ratings, rscript, two_way
from benchmarks.speed_peers import against_peers, anova, seconds

FILAMENTS = "examples/filaments.csv"

LMER = """
suppressMessages(library(lmerTest))
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1])
for (name in setdiff(names(d), "y")) d[[name]] <- factor(d[[name]])
cat(system.time({
  fit <- eval(bquote(lmer(.(as.formula(arguments[2])), d)))
  anova(fit)
  ranova(fit)
})[["elapsed"]])
"""


def lmer_seconds(model, frame):
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "data.csv", index=False)
        return float(rscript(LMER, path, model))


def statsmodels_table(formula, frame):
    from statsmodels.formula.api import ols
    from statsmodels.stats.anova import anova_lm

    return anova_lm(ols(formula, frame).fit(), typ=3)


def report(case, peer, ours, theirs, goal):
    verdict = "met" if theirs / ours >= goal else "MISSED"
    figures = f"{ours:.3g} s | {peer} | {theirs:.3g} s | {theirs / ours:,.1f} | {goal} | {verdict}"
    print(f"| {case} | {figures} |", flush=True)


def against_r():
    for case, model, frame, goal in [
        ("1,000,000 rows, mixed 10 x 200", MIXED, two_way(10**6, 10, 200, True), 200),
        ("1,000,000 rows, 5,000 groups of 10", NESTED, two_way(10**6, 5000, 10, False), 100),
        ("InstEval, 2,972 x 1,128 levels", "y ~ (1|s) + (1|d)", instructor_ratings(), 5),
    ]:
        ours = seconds(lambda model=model, frame=frame: anova(model, frame))
        report(case, "lmerTest", ours, lmer_seconds(model, frame), goal)


def against_statsmodels():
    frame = two_way(20_000, 10, 50, True)
    theirs = seconds(lambda: statsmodels_table("y ~ C(A, Sum) * C(B, Sum)", frame), 3)
    report(
        "20,000 rows, 10 x 50",
        "statsmodels",
        seconds(lambda: anova(MIXED, frame)),
        theirs,
        20,
    )

    frame, model = pd.read_csv(FILAMENTS), "tension ~ position + (1|spool) + (1|position:spool)"
    Y = np.random.default_rng(0).normal(size=(len(frame), 10_000))
    ours = seconds(lambda: numeric.prepare(model, frame)(Y))
    formula = "tension ~ C(position, Sum) * C(spool, Sum)"
    loop = seconds(
        lambda: [statsmodels_table(formula, frame.assign(tension=y)) for y in Y.T[:500]], 1
    )
    report("10,000 responses", "statsmodels (500 timed, times 20)", ours, 20 * loop, 500)

    def process(*arguments):
        command = [sys.executable, *arguments]
        return seconds(lambda: subprocess.run(command, capture_output=True, check=True), 9)

    ours = process("-m", "exactf", "anova", FILAMENTS, model)
    report(
        "the command, whole process",
        "importing statsmodels",
        ours,
        process("-c", "import statsmodels.formula.api"),
        1,
    )


def measure(rows, a, b, crossed):
    frame = two_way(rows, a, b, crossed)
    ours = seconds(lambda: anova(MIXED if crossed else NESTED, frame), 3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return ours, seconds(lambda: frame.groupby(["A", "B"])["y"].mean()), peak


def growth():
    print("\n| rows | layout | anova | times one pandas group-by | peak memory |")
    print("| --- | --- | --- | --- | --- |")
    for rows, a, b, crossed in [
        (10**6, 10, 200, True),
        (10**7, 10, 200, True),
        (10**6, 5_000, 10, False),
        (10**7, 5_000, 10, False),
        (10**7, 50_000, 10, False),
    ]:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            ours, group_by, peak = pool.submit(measure, rows, a, b, crossed).result()
        layout = f"mixed {a} x {b}" if crossed else f"{a:,} groups of {b}"
        print(f"| {rows:,} | {layout} | {ours:.3g} s | {ours / group_by:.1f} | {peak:,.0f} MB |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["peers", "r", "statsmodels", "growth"])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES, help="beside the peers")
    parser.add_argument("--cpu", action="store_true", help="time those cases by processor time")
    options = parser.parse_args()
    only = options.only
    if only in (None, "peers"):
        against_peers(options.cases, time.process_time if options.cpu else time.perf_counter)
    if only in (None, "growth"):
        growth()
    if only in (None, "statsmodels", "r"):
        print("\n| case | exactf | peer | peer's time | times faster | goal | verdict |")
        print("| --- | --- | --- | --- | --- | --- | --- |")
    if only in (None, "statsmodels"):
        against_statsmodels()
    if only in (None, "r"):
        against_r()


if __name__ == "__main__":
    main()
