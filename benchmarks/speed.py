"""`numeric.anova` beside its peers, in one run. Needs the bench extra, and R with lmerTest.

Each of our times is the median of five runs, each on a layout that no cache has seen. Imports and
the reading of files are left out on both sides, except in the last case. Peak memory is that of a
whole process, the data included. From the root (lmerTest takes minutes):

    python -m benchmarks.speed
"""

import argparse
import resource
import statistics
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
from numeric.engine import kernel

FILAMENTS = "examples/filaments.csv"
MIXED, NESTED = "y ~ A + (1|B) + (1|A:B)", "y ~ (1|A/B)"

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


def two_way(rows, a, b, crossed):
    rng = np.random.default_rng(rows + a)
    weights = rng.uniform(0.3, 1.7, a * b)
    cell = rng.choice(a * b, rows, p=weights / weights.sum())
    coarse = cell % b if crossed else cell // b
    y = rng.normal(size=rows) + rng.normal(size=a * b)[cell] + rng.normal(size=max(a, b))[coarse]
    return pd.DataFrame({"A": cell // b, "B": cell % b, "y": y})


def seconds(job, repeats=5):
    def once():
        kernel._kernels.cache_clear()
        start = time.perf_counter()
        job()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(repeats))


def lmer_seconds(model, frame):
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "data.csv", index=False)
        return float(rscript(LMER, path, model))


def rscript(code, *arguments):
    command = ["Rscript", "-e", code.strip().replace("{\n", "{").replace("\n", ";"), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def instructor_ratings():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ratings.csv"
        rscript('write.csv(lme4::InstEval[c("s", "d", "y")], commandArgs(TRUE)[1])', path)
        return pd.read_csv(path, index_col=0)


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
        ours = seconds(lambda model=model, frame=frame: numeric.anova(model, frame))
        report(case, "lmerTest", ours, lmer_seconds(model, frame), goal)


def against_statsmodels():
    frame = two_way(20_000, 10, 50, True)
    theirs = seconds(lambda: statsmodels_table("y ~ C(A, Sum) * C(B, Sum)", frame), 3)
    report(
        "20,000 rows, 10 x 50",
        "statsmodels",
        seconds(lambda: numeric.anova(MIXED, frame)),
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
    ours = seconds(lambda: numeric.anova(MIXED if crossed else NESTED, frame), 3)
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
    parser.add_argument("--only", choices=["r", "statsmodels", "growth"])
    only = parser.parse_args().only
    if only in (None, "growth"):
        growth()
    if only != "growth":
        print("\n| case | exactf | peer | peer's time | times faster | goal | verdict |")
        print("| --- | --- | --- | --- | --- | --- | --- |")
    if only in (None, "statsmodels"):
        against_statsmodels()
    if only in (None, "r"):
        against_r()


if __name__ == "__main__":
    main()
